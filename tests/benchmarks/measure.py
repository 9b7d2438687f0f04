"""What the benchmarks share: timing a call or a whole process, and printing a ratio."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

DATA = Path(
    os.environ.get("LAMINARFLOW_TEST_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")
)
LAMINARFLOW = [sys.executable, "-m", "laminarflow"]

# A child's peak starts at its parent's, so a small process in between launches the measured one.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[2:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
cost = time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20
os.write(int(sys.argv[1]), " ".join(map(str, cost)).encode())
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_gb: float = float("nan")


def time_call(function, *args, **kwargs):
    """Return (result, Cost) of one call in this process."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*args, **kwargs)
    return result, Cost(time.perf_counter() - wall, time.process_time() - cpu)


def time_process(command, **options):
    """The Cost of a whole process, with its peak resident memory."""
    read_end, write_end = os.pipe()
    launcher = [sys.executable, "-S", "-c", _LAUNCHER, str(write_end), *map(str, command)]
    with os.fdopen(read_end) as pipe:
        try:
            subprocess.run(launcher, check=True, pass_fds=[write_end], **options)
        finally:
            os.close(write_end)
        return Cost(*map(float, pipe.read().split()))


def watch(command, **options):
    """Seconds, and the peak of all the processes' memory together, shared pages counted once."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, **options) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_full_info().pss for member in family))
            time.sleep(0.5)
    assert process.returncode == 0
    return time.perf_counter() - start, peak / 2**30


def report(name, value, *, at_least=None, at_most=None, unit=""):
    """Print a figure beside its target."""
    line = f"{name}: {value:.3g}{unit}"
    if at_least is not None:
        line += f" (target at least {at_least:g}{unit}: {'met' if value >= at_least else 'MISSED'})"
    if at_most is not None:
        line += f" (target at most {at_most:g}{unit}: {'met' if value <= at_most else 'MISSED'})"
    print(line, flush=True)
