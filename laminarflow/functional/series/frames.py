"""A selection of a file's volumes, read one at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count, islice
from pathlib import Path
from typing import TypeVar

import numpy as np
from numba import njit

from laminarflow.depth.solver.threads import thread_count
from laminarflow.errors import InputError
from laminarflow.functional.repeatable import serial_blas
from laminarflow.functional.series.levels import finite_mean
from laminarflow.io.files import is_gzipped
from laminarflow.io.grids import Grid
from laminarflow.io.images import read_header
from laminarflow.io.series import iter_stored_volumes, iter_volumes
from laminarflow.io.spool import Spool
from laminarflow.progress import counted
from laminarflow.typing import Array, PathLike

MOST_THREADS = 4  # each holds a few volumes, and reading and writing soon set the pace
SMALLEST_THREADED_GRID = 100_000
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Frames:
    """Some of a series' volumes, in the file's order. Iterating reads them as float32 arrays."""

    path: Path
    grid: Grid
    indices: tuple[int, ...]
    spool: Spool | None = None

    @classmethod
    def of(cls, path: PathLike, indices: Iterable[int] | None = None) -> "Frames":
        """The volumes of `path` at the increasing `indices`, by default all."""
        header = read_header(path)
        frames = cls(Path(path), header.grid, tuple(range(header.n_volumes)))
        return frames if indices is None else frames.select(indices)

    def select(self, positions: Iterable[int]) -> "Frames":
        """The volumes at increasing `positions` within this selection."""
        chosen = [int(position) for position in positions]
        if not chosen:
            raise InputError(self.path, "has no volumes left to work on", "Drop fewer volumes")
        if chosen != sorted(set(chosen)) or chosen[0] < 0 or chosen[-1] >= len(self):
            raise ValueError(f"Volumes must increase and lie between 0 and {len(self) - 1}")
        return replace(self, indices=tuple(self.indices[position] for position in chosen))

    def without_first(self, count: int) -> "Frames":
        return self.select(range(count, len(self)))

    @contextmanager
    def unpacked(self) -> Iterator["Frames"]:
        """The same volumes, decompressed once for work that goes through them several times."""
        if self.spool or not is_gzipped(self.path):
            yield self
            return
        with Spool() as spool:
            deque(spool.recording(iter_stored_volumes(read_header(self.path))), maxlen=0)
            yield replace(self, spool=spool)

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[Array]:
        if self.spool:
            for index in counted(self.indices, f"{self.path.name}, volume"):
                yield self.spool[index].astype(np.float32, copy=False)
            return
        wanted = set(self.indices)
        for index, volume in enumerate(iter_volumes(self.path)):
            if index in wanted:
                yield volume
            elif index > self.indices[-1]:
                return


def count_unsteady(frames: Frames, most: int = 10) -> int:
    """How many volumes at the start are brighter than the steady state.

    A volume counts if its mean exceeds the median of the first 40 by 3.5 robust standard
    deviations, as in fMRIPrep, and by 1%, so that a quiet run does not lose volumes to its task.
    """
    first = frames.select(range(min(40, len(frames))))
    means = np.array([finite_mean(volume) for volume in first])
    level = np.median(means)
    excess = max(3.5 * 1.4826 * np.median(np.abs(means - level)), 0.01 * abs(level))
    return min(int(np.argmin(means > level + excess)), most)


def map_volumes(
    function: Callable[[Item], Result], items: Iterable[Item], grid: Grid
) -> Iterator[Result]:
    """``map`` on as many threads as numba may use, in order and reading only a little ahead."""
    n_threads = min(thread_count(), MOST_THREADS)
    if n_threads == 1 or grid.n_voxels < SMALLEST_THREADED_GRID:
        with serial_blas():
            yield from map(function, items)
        return
    stream = ((item,) for item in items)  # an empty tuple marks the end

    def work(read: Future[tuple[Item, ...]]) -> list[Result]:
        return [function(item) for item in read.result()]

    # Reading has a thread of its own, so that the caller can write meanwhile.
    with serial_blas(), ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(n_threads) as pool:
        started = (pool.submit(work, reader.submit(next, stream, ())) for _ in count())
        pending = deque(islice(started, n_threads + 1))
        while results := pending.popleft().result():
            pending.append(next(started))
            yield results.pop()


class RunningMean:
    """The mean of volumes, each voxel over those in which it is finite."""

    def __init__(self, grid: Grid) -> None:
        self._total = np.zeros(grid.shape, np.float64, order="F")
        self._count = np.zeros(grid.shape, np.int32, order="F")

    def add(self, volume: Array) -> None:
        if volume.shape != self._total.shape:
            raise ValueError(f"A volume of shape {volume.shape} does not fit {self._total.shape}")
        values = volume.ravel(order="F").astype(np.float32, copy=False)
        _add_finite(values, self._total.ravel(order="F"), self._count.ravel(order="F"))

    def result(self) -> Array:
        return (self._total / np.where(self._count, self._count, np.nan)).astype(np.float32)


@njit(cache=True, nogil=True)
def _add_finite(values: Array, total: Array, count: Array) -> None:
    for n in range(len(values)):
        known = np.isfinite(values[n])
        total[n] += values[n] if known else 0.0
        count[n] += known
