"""Realignment of the real 7 T slab moved by known amounts: error, speed beside AFNI, and memory.

Name parts to run only those: ``python tests/benchmarks/bench_motion.py error activation``.
"""

import shutil
import subprocess
import sys
import tempfile
from functools import cache
from itertools import cycle, islice
from pathlib import Path
from unittest import mock

import numpy as np

from laminarflow.functional.motion import activation_bias
from laminarflow.functional.motion.between_runs import link_runs
from laminarflow.functional.motion.realignment import realign
from laminarflow.functional.motion.within_run import estimate_motion
from laminarflow.functional.series.frames import Frames
from laminarflow.io.images import read_image
from laminarflow.io.series import SeriesWriter
from measure import DATA, LAMINARFLOW, report, time_process

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support.active_sheet import task_locked_errors
from support.moving_slab import activated_slab_series, displacement_errors

PEER = shutil.which("3dvolreg")
N_MOVES, SHORT_RUN, TIMED_RUN, LONG_RUN = 12, 50, 120, 500
SEEDS = (20, 21, 22)


@cache
def moved_slab(folder, activation):
    path = folder / f"moved-{activation}.nii"
    slab = read_image(DATA / "epi-slab/mean_epi.nii.gz")
    return path, *activated_slab_series(path, slab, N_MOVES, activation)


@cache
def scanner_file(folder, n_volumes):
    """The moved slab repeated to any length, as compressed 16-bit integers."""
    frames, path = Frames.of(moved_slab(folder, 0)[0]), folder / f"raw-{n_volumes}.nii.gz"
    with SeriesWriter(path, frames.grid, n_volumes, 2.0, np.int16) as writer:
        for volume in islice(cycle(frames), n_volumes):
            writer.write(volume)
    return path


def error(folder):
    for name, activation in (("without", 0), ("with 8%", 0.08)):
        path, moves, points = moved_slab(folder, activation)
        found = link_runs([estimate_motion(Frames.of(path))])[0]
        errors = displacement_errors(found, moves, points)[1:]
        report(
            f"Mean displacement error, {name} activation", errors.mean(), at_most=0.03, unit=" mm"
        )


def activation(folder):
    """The worst case for false motion: one sheet of cortex, all of which responds."""
    for name, veins in (("without", 0.0), ("with", 0.3)):
        for label, fewest in (("", activation_bias.FEWEST_VOLUMES), (", uncorrected", np.inf)):
            with mock.patch.object(activation_bias, "FEWEST_VOLUMES", fewest):
                errors = [task_locked_errors(folder / "sheet.nii", veins, seed) for seed in SEEDS]
            shift, change = np.mean(errors, axis=0)
            report(f"Task-locked false motion {name} veins{label}", shift, unit=" mm")
            report("  its effect on the worst layer's response", change, unit=" percentage points")


def speed(folder):
    if not PEER:
        print("3dvolreg is not on PATH, so there is nothing to compare with.")
        return
    realign(scanner_file(folder, N_MOVES), folder / "out")  # only a first run compiles the kernels
    series = scanner_file(folder, TIMED_RUN)
    command = [*LAMINARFLOW, "realign", series, "-o", folder / "out"]
    before = time_process(command)
    outputs = ["-prefix", folder / "peer.nii", "-1Dfile", folder / "peer.1D", "-overwrite"]
    peer = time_process([PEER, "-heptic", *outputs, series], stderr=subprocess.DEVNULL)
    ours = max(before, time_process(command), key=lambda cost: cost.seconds)
    print(f"laminarflow realign, the slower of two: {ours}\n3dvolreg -heptic: {peer}")
    report("times faster", peer.seconds / ours.seconds, at_least=6)
    report("times less processor time", peer.cpu_seconds / ours.cpu_seconds)


def memory(folder):
    peaks = []
    for n_volumes in (SHORT_RUN, LONG_RUN):
        command = [*LAMINARFLOW, "realign", scanner_file(folder, n_volumes), "-o", folder / "out"]
        peaks.append(time_process(command).peak_gb)
        report(f"Peak memory, {n_volumes} volumes", peaks[-1], at_most=1.5, unit=" GB")
    report("Peak memory, long over short", peaks[1] / peaks[0])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (error, activation, speed, memory)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or parts:
            parts[name](Path(scratch))
