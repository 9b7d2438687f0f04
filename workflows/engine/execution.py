"""Running any graph of steps on this machine or on SLURM."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx
from nipype import Node, Workflow

from laminarflow.errors import InputError, LaminarflowError, did_you_mean
from laminarflow.io.derivatives.checksums import STORE_VARIABLE
from laminarflow.io.headers import read_header
from laminarflow.machine import available_memory_gb, available_processors
from laminarflow.study.slurm import SlurmSettings
from laminarflow.typing import PathLike
from laminarflow.workflows.engine.failures import clear_failures, read_failures
from laminarflow.workflows.engine.fingerprint import external_files
from laminarflow.workflows.engine.local import LocalPlugin
from laminarflow.workflows.engine.nipype_internals import members, run_by_engine, settings_by_user
from laminarflow.workflows.engine.resources import assign_resources
from laminarflow.workflows.engine.results import Results, keep_outputs, repeat_warnings
from laminarflow.workflows.engine.sbatch import Queue
from laminarflow.workflows.engine.slurm import SlurmGraphPlugin, SlurmPlugin

PLUGINS = ("MultiProc", "Linear", "SLURM", "SLURMGraph")
StatusCallback = Callable[[Node, str], None]
_CLUSTER_THREADS = 4


@dataclass(frozen=True)
class Execution:
    """How to run a graph.

    Attributes
    ----------
    plugin
        MultiProc, Linear (one node at a time, in this process), SLURM or SLURMGraph.
    nprocs, mem_gb
        Processors and memory to use; by default what the machine, container or job allows.
        On SLURM, `nprocs` is the most threads for one job.
    slurm
        The study file's ``[slurm]`` section, or a dictionary with its keys.
    """

    plugin: str = "MultiProc"
    nprocs: int | None = None
    mem_gb: float | None = None
    slurm: SlurmSettings | dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.plugin not in PLUGINS:
            raise InputError(
                "--plugin", f"cannot be '{self.plugin}'", did_you_mean(self.plugin, PLUGINS)
            )
        for flag, value in {"--nprocs": self.nprocs, "--mem-gb": self.mem_gb}.items():
            if value is not None and not value > 0:
                raise InputError(flag, f"cannot be {value}", "Give a number above 0")

    @property
    def is_cluster(self) -> bool:
        return self.plugin.startswith("SLURM")

    @property
    def processors(self) -> int:
        return self.nprocs or (_CLUSTER_THREADS if self.is_cluster else available_processors())


def run_workflow(
    workflow: Workflow, work_dir: PathLike, execution: Execution | None = None
) -> Results:
    """Run a Nipype workflow with its cache in `work_dir`, and return each node's outputs.

    What you have set in ``workflow.config`` holds. The steps' warnings are raised here at the end.

    Raises
    ------
    LaminarflowError
        If a node failed, with the reason. The nodes that do not depend on it have run.
    """
    execution = execution or Execution()
    folder = Path(work_dir).resolve()
    workflow.base_dir = str(folder)
    workflow = deepcopy(workflow)
    clear_failures(folder / workflow.name)
    keep_outputs(workflow)
    assign_resources(workflow, execution.processors, execution.plugin == "MultiProc")
    try:
        graph = execute(workflow, folder, execution)
    except NodesFailed as error:
        reasons = "\n".join(read_failures(folder / workflow.name))
        raise LaminarflowError(reasons or str(error)) from None
    repeat_warnings(graph)
    return Results(graph)


class NodesFailed(Exception):
    """Some nodes failed, and left their reasons in their folders."""


def execute(
    workflow: Workflow, work_dir: Path, execution: Execution, status: StatusCallback | None = None
) -> nx.DiGraph:
    """Run a graph whose resources are assigned, and return the graph of the nodes that ran."""
    workflow.base_dir = str(work_dir)
    ours = {
        "hash_method": "content",
        "remove_unnecessary_outputs": False,
        "create_report": False,
        "crashdump_dir": str(work_dir / "crashes"),
        "crashfile_format": "txt",
        "poll_sleep_duration": 0.25 if execution.is_cluster else 0.02,
    }
    workflow.config = {**workflow.config, "execution": ours | settings_by_user(workflow)}
    gc.freeze()  # Nipype collects often, and need not look through every library's objects
    try:
        with run_by_engine(), sharing_checksums(work_dir):
            plugin = _plugin(workflow, work_dir, execution, {"status_callback": status})
            plugin.plugin_args = {}  # Nipype pickles these into every MapNode, callback and all
            return workflow.run(plugin)
    except RuntimeError as error:
        last_line = str(error.__cause__ or error).strip().rpartition("\n")[2].strip()
        raise NodesFailed(last_line) from error
    finally:
        gc.unfreeze()


@contextmanager
def sharing_checksums(work_dir: Path) -> Iterator[None]:
    """Let all processes of a run, and later runs, read each large file once for its checksum."""
    before = os.environ.get(STORE_VARIABLE)
    os.environ[STORE_VARIABLE] = str(work_dir / "checksums")
    try:
        yield
    finally:
        del os.environ[STORE_VARIABLE]
        if before is not None:
            os.environ[STORE_VARIABLE] = before


def _plugin(
    workflow: Workflow, work_dir: Path, execution: Execution, arguments: dict[str, Any]
) -> Any:
    if execution.is_cluster:
        settings = SlurmSettings.model_validate(execution.slurm)
        queue = Queue(settings, work_dir, _series_gb(workflow))
        if execution.plugin == "SLURMGraph":
            return SlurmGraphPlugin(queue, work_dir, arguments)
        return SlurmPlugin(queue, arguments)
    limits = {
        "n_procs": execution.processors,
        "memory_gb": execution.mem_gb or available_memory_gb(),
    }
    return LocalPlugin({**arguments, **limits}, in_process=execution.plugin == "Linear")


def _series_gb(workflow: Workflow) -> float:
    """The most image data that one participant's or the group's graph starts from."""
    parts = [member for member in members(workflow) if isinstance(member, Workflow)] or [workflow]
    return max(
        sum(read_header(p).size_gb for p in external_files(part) if p.endswith((".nii", ".nii.gz")))
        for part in parts
    )
