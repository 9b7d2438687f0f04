"""Submitting nodes to SLURM and following them. No path ever passes through a shell unquoted."""

import math
import os
import secrets
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from nipype import Node
from nipype.utils.filemanip import savepkl

from laminarflow.errors import InputError, LaminarflowError
from laminarflow.study.slurm import SlurmSettings
from laminarflow.workflows.failures import leave_failure, read_failures
from laminarflow.workflows.node_job import done_marker
from laminarflow.workflows.resources import request_of

POLL_SECONDS = 1.0
_SLOWEST_POLL_SECONDS = 30.0
_SHARED_DISK_DELAY_SECONDS = 5.0
_SQUEUE_TRIES = 10
_BATCH_FOLDER = "batch"


@dataclass(frozen=True, eq=False)
class Submitted:
    job_id: str
    nodes: Sequence[Node]
    nodes_file: Path

    @property
    def log(self) -> Path:
        return self.nodes_file.with_suffix(".log")


class Queue:
    """The jobs of one run, whose graph reads `data_gb` of series."""

    def __init__(self, settings: SlurmSettings, work_dir: Path, data_gb: float) -> None:
        require_slurm()
        self._settings, self._work_dir, self._data_gb = settings, work_dir, data_gb
        self._active: set[str] = set()
        self._last_poll = self._last_change = time.monotonic()

    def submit(self, nodes: Sequence[Node], after: Sequence[str] = ()) -> Submitted:
        """Run `nodes` in order in one job, once the jobs `after` have succeeded."""
        folder = owner_folder(nodes[0], self._work_dir) / _BATCH_FOLDER
        folder.mkdir(parents=True, exist_ok=True)
        name = min(nodes, key=lambda node: node.run_without_submitting).name
        nodes_file = folder / f"{name}-{secrets.token_hex(4)}.pklz"
        savepkl(str(nodes_file), list(nodes))
        command = [sys.executable, "-m", "laminarflow.workflows.node_job", str(nodes_file)]
        arguments = [
            *self._resources(nodes),
            f"--job-name={folder.parent.name}.{name}",
            f"--chdir={folder}",
            f"--output={nodes_file.stem}.log",
        ]
        if after:
            arguments += [f"--dependency=afterok:{':'.join(after)}", "--kill-on-invalid-dep=yes"]
        for flag in self._settings.flags:
            arguments += shlex.split(flag)
        script = f"#!/bin/sh\nexec {shlex.join(command)}\n"
        answer = _call(["sbatch", "--parsable", *arguments], script)
        if answer.returncode:
            reason = f"sbatch refused the job: {answer.stderr.strip()}. Check the [slurm] settings."
            raise LaminarflowError(reason)
        job_id = answer.stdout.split()[-1].partition(";")[0]
        (folder / f"{job_id}.job").touch()
        self._active.add(job_id)
        self._last_change = time.monotonic()
        return Submitted(job_id, nodes, nodes_file)

    def is_active(self, job_id: str) -> bool:
        """One call of squeue serves all jobs, and calls thin out while nothing changes."""
        now = time.monotonic()
        interval = min(max(POLL_SECONDS, (now - self._last_change) / 10), _SLOWEST_POLL_SECONDS)
        if now - self._last_poll >= interval:
            still_active = self._active & _queued_jobs()
            if still_active != self._active:
                self._active, self._last_change = still_active, now
            self._last_poll = now
        return job_id in self._active

    def succeeded(self, job: Submitted) -> bool:
        """Whether an ended job ran all its nodes; if not, the reason is left with them."""
        deadline = time.monotonic() + _SHARED_DISK_DELAY_SECONDS
        while done_marker(job.nodes_file).name not in os.listdir(job.nodes_file.parent):
            if time.monotonic() > deadline:
                if not any(read_failures(Path(node.output_dir())) for node in job.nodes):
                    leave_failure(
                        job.nodes[0],
                        f"SLURM job {job.job_id} was cancelled or ran out of time or memory (see "
                        f"{job.log}). Run the command again; [slurm] has time_factor and "
                        "memory_factor.",
                    )
                return False
            time.sleep(POLL_SECONDS / 4)
        return True

    def cancel_active(self) -> None:
        if self._active:
            _call(["scancel", *sorted(self._active)])

    def _resources(self, nodes: Sequence[Node]) -> list[str]:
        settings = self._settings
        requests = [request_of(node, self._data_gb) for node in nodes]
        megabytes = 1024 * settings.memory_factor * max(r.memory_gb for r in requests)
        minutes = settings.time_factor * max(request.minutes for request in requests)
        return [
            "--ntasks=1",
            f"--cpus-per-task={max(request.threads for request in requests)}",
            f"--mem={math.ceil(megabytes)}M",
            f"--time={math.ceil(minutes)}",
            *([f"--partition={settings.partition}"] if settings.partition else []),
            *([f"--account={settings.account}"] if settings.account else []),
        ]


def require_slurm() -> None:
    if not (shutil.which("sbatch") and shutil.which("squeue")):
        raise InputError(
            "--plugin", "sbatch is not on the PATH", "Run on a SLURM login node, or use MultiProc"
        )


def earlier_jobs(folder: Path) -> set[str]:
    """Jobs still at work in `folder` for a run that was itself killed."""
    noted = {path.stem for path in (folder / _BATCH_FOLDER).glob("*.job")}
    return noted & _queued_jobs() if noted and shutil.which("squeue") else set()


def owner_folder(node: Node, work_dir: Path) -> Path:
    """The folder of the participant or group that a node belongs to."""
    parts = Path(node.output_dir()).relative_to(work_dir).parts
    return Path(work_dir, *parts[: min(2, len(parts) - 1)])


def _queued_jobs() -> set[str]:
    for _ in range(_SQUEUE_TRIES):
        answer = _call(["squeue", "--noheader", "--all", f"--user={os.getuid()}", "--format=%A"])
        if not answer.returncode:
            return set(answer.stdout.split())
        time.sleep(3 * POLL_SECONDS)
    raise LaminarflowError(f"squeue does not answer: {answer.stderr.strip()}")


def _call(command: list[str], script: str = "") -> "subprocess.CompletedProcess[str]":
    # Inside a job, SLURM's and the user's own variables would overrule or clash with the flags.
    inherited = ("SLURM_MEM_", "SLURM_CPUS_", "SQUEUE_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(inherited)}
    return subprocess.run(command, input=script, capture_output=True, text=True, env=environment)
