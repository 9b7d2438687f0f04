"""The memory, threads and time that each node asks for."""

from dataclasses import dataclass

from nipype import Node, Workflow
from nipype.interfaces.utility import IdentityInterface, Merge, Select, Split

from laminarflow.interfaces.base import Step
from laminarflow.io.grids import Grid
from laminarflow.workflows.engine.graphs import walk
from laminarflow.workflows.engine.nipype_internals import set_memory

INTERPRETER_GB = 0.4
"""Python with the scientific libraries and the compiled kernels loaded."""
_BRAIN_BOX_MM3 = 4e6
_TABLES_GB = 0.07
_NIPYPE_DEFAULT_GB = 0.2
_MOST_USEFUL_THREADS = 8
_BASE_MINUTES = 15
_MINUTES_PER_GB = 30


@dataclass(frozen=True)
class Request:
    memory_gb: float
    threads: int
    minutes: float


def brain_share(grid: Grid) -> float:
    """How much of the box around a whole brain a field of view can hold, from 0 to 1."""
    return min(1.0, grid.n_voxels * float(grid.voxel_size.prod()) / _BRAIN_BOX_MM3)


def assign_resources(workflow: Workflow, threads: int, is_shared: bool = False) -> None:
    """Give threaded steps up to `threads`, and keep trivial ones out of the queue.

    If all nodes share those threads, a step's runs divide them, which leaves none waiting.
    """
    for _, node in walk(workflow):
        if isinstance(node.interface, IdentityInterface | Merge | Select | Split):
            # They only pass names on, which is cheaper to redo than to hash by content.
            node.overwrite = node.run_without_submitting = True
            node.config = {"execution": {"hash_method": "timestamp"}}
            continue
        node.run_without_submitting |= getattr(node.interface, "trivial", False)
        if getattr(node.interface, "threaded", False):
            share = threads // _n_copies(node) if is_shared else threads
            node.n_procs = min(max(share, 1), _MOST_USEFUL_THREADS)
        if not hasattr(node, "arrays_gb"):
            node.arrays_gb = _TABLES_GB if _has_no_estimate(node) else node.mem_gb
            set_memory(node, node.arrays_gb + INTERPRETER_GB)


def _n_copies(node: Node) -> int:
    values = (getattr(node.inputs, name) for name in getattr(node, "iterfield", ()))
    return max((len(x) for x in values if isinstance(x, list) and x), default=1)


def _has_no_estimate(node: Node) -> bool:
    """Steps that hold only tables and figures give none."""
    return isinstance(node.interface, Step) and node.mem_gb == _NIPYPE_DEFAULT_GB


def request_of(node: Node, data_gb: float) -> Request:
    """What to ask a scheduler for; `data_gb` is the size of the series that the graph reads."""
    minutes = _BASE_MINUTES + _MINUTES_PER_GB * max(node.mem_gb, data_gb)
    return Request(max(node.mem_gb, INTERPRETER_GB), node.n_procs, minutes)
