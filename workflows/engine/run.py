"""Running a study's participant or group level: plan, lock, run, and say what became of each."""

import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from nipype import Node, Workflow

from laminarflow.errors import InputError, did_you_mean, warn
from laminarflow.interfaces.base import Step
from laminarflow.io.derivatives.outputs import GROUP, manifest_path, read_manifest
from laminarflow.io.derivatives.publication import prepare_output_folder
from laminarflow.study.loading import load_study
from laminarflow.typing import PathLike
from laminarflow.workflows.engine.execution import (
    Execution,
    NodesFailed,
    execute,
    sharing_checksums,
)
from laminarflow.workflows.engine.failures import clear_failures, discard_altered, read_failures
from laminarflow.workflows.engine.graphs import walk
from laminarflow.workflows.engine.job import Job, PlannedGraph
from laminarflow.workflows.engine.planning import Plan, plan_group, plan_participants
from laminarflow.workflows.engine.resources import assign_resources
from laminarflow.workflows.engine.sbatch import POLL_SECONDS, earlier_jobs, require_slurm
from laminarflow.workflows.registry import Stages

_PLANNERS = {"participant": plan_participants, "group": plan_group}
# Nipype's scheduler slows with the square of a graph's size, and each lock holds a file open.
_PARTICIPANTS_PER_GRAPH = 50

Progress = Callable[[int, int, str], None]
"""Is told the steps done, the steps in all, and what has just happened."""


@dataclass
class Summary:
    """What became of each owner: ``sub-<label>`` or ``group``.

    Attributes
    ----------
    finished, unchanged
        Whose results were written now, and whose were current already.
    failures
        The reason for each owner that failed.
    warnings
        For each owner with results, the warnings in its report.
    """

    finished: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)


def run_study(
    bids_dir: PathLike,
    out_dir: PathLike,
    level: str = "participant",
    *,
    study: PathLike | Mapping[str, Any] | None = None,
    participant_labels: Sequence[str] | None = None,
    derivatives: Sequence[PathLike] = (),
    work_dir: PathLike | None = None,
    execution: Execution | None = None,
    clean_work: bool = False,
    stages: Stages | None = None,
) -> Summary:
    """Run the ``participant`` or ``group`` level, as the BIDS command does.

    `study` is a study file, or a dictionary with its content. A participant's failure is in the
    summary; an error that concerns the whole run is raised as `LaminarflowError`. `stages` are
    your own, as in `init_participant_wf`; give the same ones at both levels.
    """
    job = make_job(bids_dir, out_dir, study, participant_labels, derivatives, work_dir, level)
    job = replace(job, stages=stages or {})
    return run_plan(job, make_plan(job, level), execution or Execution(), clean_work)


def init_group_wf(
    bids_dir: PathLike,
    out_dir: PathLike,
    study: PathLike | Mapping[str, Any] | None = None,
    participant_labels: Sequence[str] | None = None,
    derivatives: Sequence[PathLike] = (),
) -> Workflow:
    """Build the group's graph on the participants whose results `run_study` left in `out_dir`.

    Each study is a workflow within it, named as its section of the study file.
    """
    job = make_job(bids_dir, out_dir, study, participant_labels, derivatives, None, GROUP)
    (planned,) = plan_group(job).tasks
    for message, severe in planned.notes.items():
        warn(message, severe)
    return planned.workflow


def make_job(
    bids_dir: PathLike,
    out_dir: PathLike,
    study: PathLike | Mapping[str, Any] | None,
    labels: Sequence[str] | None,
    derivatives: Sequence[PathLike],
    work_dir: PathLike | None,
    level: str = "participant",
) -> Job:
    folders = [
        Path(path).resolve() for path in (bids_dir, out_dir, work_dir or Path(out_dir, "work"))
    ]
    supplied = [derivatives] if isinstance(derivatives, str | Path) else derivatives
    if study is None and level == GROUP and _ran_with_first_defaults(folders[1]):
        study = {}
    return Job(
        folders[0],
        folders[1],
        folders[2],
        load_study(study),
        [labels] if isinstance(labels, str) else labels,
        [Path(path).resolve() for path in supplied],
    )


def _ran_with_first_defaults(out_dir: Path) -> bool:
    """Whether the participants ran without a study file when that meant format version 1."""
    owners = sorted(path.name for path in out_dir.glob("sub-*") if path.is_dir())
    manifest = next(filter(None, (read_manifest(out_dir, owner) for owner in owners)), None)
    return manifest is not None and manifest["StudyFile"] == {}


def make_plan(job: Job, level: str, dry_run: bool = False) -> Plan:
    if level not in _PLANNERS:
        raise InputError("level", f"cannot be '{level}'", did_you_mean(level, _PLANNERS))
    with ExitStack() as stack:
        if not dry_run:
            stack.enter_context(sharing_checksums(job.work_dir))
        return _PLANNERS[level](job)


def run_plan(
    job: Job,
    plan: Plan,
    execution: Execution,
    clean_work: bool = False,
    progress: Progress = lambda *_: None,
) -> Summary:
    summary = Summary(failures=dict(plan.failures))
    if execution.is_cluster:
        require_slurm()
        if not execution.slurm:
            execution = Execution(**{**vars(execution), "slurm": job.study.slurm})
    if plan.tasks:
        prepare_output_folder(job.out_dir, job.bids_dir)
    for start in range(0, len(plan.tasks), _PARTICIPANTS_PER_GRAPH):
        tasks = plan.tasks[start : start + _PARTICIPANTS_PER_GRAPH]
        with sharing_checksums(job.work_dir), ExitStack() as locks:
            for task in tasks:
                _lock(task, locks, progress)
            due = [task for task in tasks if task.reasons_to_run()]
            summary.unchanged += [task.owner for task in tasks if task not in due]
            if due:
                _run_tasks(due, execution, clean_work, progress, summary)
            for task in (task for task in tasks if task.owner not in summary.failures):
                manifest = read_manifest(job.out_dir, task.owner) or {}
                summary.warnings[task.owner] = list(manifest["Warnings"])
                if clean_work:
                    shutil.rmtree(task.folder, ignore_errors=True)
    return summary


def _lock(task: PlannedGraph, locks: ExitStack, progress: Progress) -> None:
    """Wait for any other run of this owner. The system frees a lock when its process dies."""
    beside_manifest = manifest_path(task.job.out_dir, task.owner).with_name(".lock")
    for path in (beside_manifest, task.folder.with_suffix(".lock")):
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path)
        try:
            locks.enter_context(lock.acquire(timeout=0))
        except Timeout:
            progress(0, 0, f"{task.owner}: waiting for another run to finish")
            locks.enter_context(lock.acquire())
    if running := earlier_jobs(task.folder):
        progress(0, 0, f"{task.owner}: waiting for the SLURM jobs {', '.join(sorted(running))}")
        while earlier_jobs(task.folder):
            time.sleep(5 * POLL_SECONDS)


def _run_tasks(
    tasks: list[PlannedGraph],
    execution: Execution,
    clean_work: bool,
    progress: Progress,
    summary: Summary,
) -> None:
    workflow = Workflow("laminarflow")
    workflow.add_nodes([task.finished_workflow() for task in tasks])
    is_shared = execution.plugin == "MultiProc"
    side_by_side = len(tasks) if is_shared else 1
    assign_resources(workflow, max(1, execution.processors // side_by_side), is_shared)
    for task in tasks:
        clear_failures(task.folder)
        discard_altered(task.folder)
    follower = _Follower(tasks, workflow, progress, clean_work)
    error = ""
    try:
        execute(workflow, tasks[0].job.work_dir, execution, follower)
    except NodesFailed as failure:
        error = str(failure)
    for task in tasks:
        if task.owner in follower.published:
            summary.finished.append(task.owner)
        else:
            summary.failures[task.owner] = "\n".join(read_failures(task.folder)) or error


class _Follower:
    """Nipype's status callback: counts steps, and notes who has been published."""

    def __init__(
        self, tasks: list[PlannedGraph], workflow: Workflow, progress: Progress, clean_work: bool
    ) -> None:
        self._tasks = {task.workflow.name: task for task in tasks}
        self._waiting = {name for name, node in walk(workflow) if isinstance(node.interface, Step)}
        self._total = len(self._waiting)
        self._progress, self._clean_work = progress, clean_work
        self.published: set[str] = set()

    def __call__(self, node: Node, status: str) -> None:
        name = node.fullname.partition(".")[2]
        if status == "start" or name not in self._waiting:
            return
        self._waiting.remove(name)
        folder, _, step = name.partition(".")
        task = self._tasks[folder]
        outcome = "" if status == "end" else " failed"
        self._progress(
            self._total - len(self._waiting), self._total, f"{task.owner} {step}{outcome}"
        )
        if step == "publish" and status == "end":
            self.published.add(task.owner)
            if self._clean_work:
                shutil.rmtree(task.folder, ignore_errors=True)
