"""Run compiled kernels on several cores.

The kernels release the interpreter lock and are shared out by plain threads, which also lets
unlike jobs run side by side. Numba's own setting (``NUMBA_NUM_THREADS``) says how many there
are; the results never depend on it.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from operator import call
from typing import Any, TypeVar

import numba

from laminarflow.machine import available_processors

Result = TypeVar("Result")

SMALLEST_SHARE = 20_000  # fewer items than this do not pay for a thread


def thread_count() -> int:
    """The number of cores the kernels may use. Numba overlooks a container's or a job's limit."""
    return min(int(numba.get_num_threads()), available_processors())


def run_together(*jobs: Callable[[], Result]) -> list[Result]:
    """Run independent jobs side by side and return their results in order."""
    return _run_on(thread_count(), jobs)


def run_split(kernel: Callable[..., None], n_items: int, *arguments: Any) -> None:
    """Call ``kernel(start, stop, *arguments)`` on shares of ``range(n_items)``."""
    most = n_items // SMALLEST_SHARE
    shares = min(thread_count(), most) if most > 1 else 1
    cuts = [n_items * share // shares for share in range(shares + 1)]
    _run_on(shares, [partial(kernel, *ends, *arguments) for ends in pairwise(cuts)])


def _run_on(n_threads: int, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    if n_threads == 1:
        return [job() for job in jobs]
    if len(jobs) > n_threads:
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(call, jobs))
    with ThreadPoolExecutor(n_threads - 1) as pool:
        others = [pool.submit(job) for job in jobs[1:]]
        return [jobs[0](), *(future.result() for future in others)]
