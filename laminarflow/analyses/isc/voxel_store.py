"""A participant's joined voxel time courses on disk, to be read a block of voxels at a time."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
from numpy.typing import NDArray

from laminarflow.io.files import atomic_path
from laminarflow.typing import PathLike

_BLOCK_VALUES = 2**23
_ITEM_BYTES = 4


class VoxelStore:
    """A file of flat voxel indices in rising order, then one float32 time course for each.

    Reads are plain, not memory-mapped, so that the pages read do not count as the job's memory.
    """

    def __init__(self, path: PathLike):
        self.path = Path(path)
        with self.path.open("rb") as stream:
            self.voxels: NDArray = np.load(stream)
            self.n_volumes = int(np.load(stream))
            self._start = stream.tell()

    @classmethod
    def write(
        cls, path: PathLike, voxels: NDArray, n_volumes: int, blocks: Iterable[NDArray]
    ) -> "VoxelStore":
        """Store `blocks`, each (volumes, some voxels), which together cover `voxels` in order."""
        with atomic_path(path) as partial, partial.open("wb") as stream:
            np.save(stream, voxels)
            np.save(stream, n_volumes)
            for block in blocks:
                stream.write(np.ascontiguousarray(block.T, np.float32).data)
        return cls(path)

    def read(self, voxels: NDArray) -> NDArray:
        """The (volumes, voxels) of rising indices `voxels`; NaN for those that are not stored."""
        courses = np.full((len(voxels), self.n_volumes), np.nan, np.float32)
        rows = np.searchsorted(self.voxels, voxels)
        stored = np.flatnonzero(rows < len(self.voxels))
        stored = stored[self.voxels[rows[stored]] == voxels[stored]]
        # Voxels that are neighbours both here and in the file are read in one call.
        breaks = np.flatnonzero((np.diff(stored) > 1) | (np.diff(rows[stored]) > 1)) + 1
        with self.path.open("rb") as stream:
            for stretch in filter(len, np.split(stored, breaks)):
                stream.seek(self._start + int(rows[stretch[0]]) * self.n_volumes * _ITEM_BYTES)
                _fill(stream, courses[stretch[0] : stretch[-1] + 1])
        return courses.T


def store_runs(
    path: PathLike,
    runs: Sequence[Iterable[NDArray]],
    mask: NDArray,
    join: Callable[[list[NDArray]], NDArray],
    n_volumes: int,
) -> VoxelStore:
    """Turn streams of volumes into a store, holding neither a run nor the result in memory.

    Parameters
    ----------
    runs : for each run, its 3D volumes
    mask : the voxels to keep
    join : maps the runs' (volumes, voxels) blocks to one block of (`n_volumes`, voxels)
    """
    voxels = np.flatnonzero(mask)
    with ExitStack() as stack:
        spooled = []
        for volumes in runs:
            stream = stack.enter_context(TemporaryFile(dir=Path(path).parent))
            count = 0
            for volume in volumes:
                stream.write(volume.take(voxels).astype(np.float32).data)
                count += 1
            spooled.append((stream, count))
        step = max(1, _BLOCK_VALUES // sum(count for _, count in spooled))
        spans = (range(len(voxels))[start : start + step] for start in range(0, len(voxels), step))
        blocks = (
            join([_read_columns(stream, count, len(voxels), span) for stream, count in spooled])
            for span in spans
        )
        return VoxelStore.write(path, voxels, n_volumes, blocks)


def _read_columns(stream: IO[bytes], n_rows: int, row_length: int, span: range) -> NDArray:
    block = np.empty((n_rows, len(span)), np.float32)
    for row in range(n_rows):
        stream.seek((row * row_length + span.start) * _ITEM_BYTES)
        _fill(stream, block[row])
    return block


def _fill(stream: IO[bytes], target: NDArray) -> None:
    target[...] = np.frombuffer(stream.read(target.nbytes), np.float32).reshape(target.shape)
