"""Arrays kept in a temporary file, for work that needs a series more than once.

Reading them back takes a tenth of the time that decompressing the series again would.
"""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from laminarflow.typing import Array, PathLike

_folders: list[Path] = []  # not a context variable, which threads would not see


@contextmanager
def scratch_in(folder: PathLike) -> Iterator[None]:
    """Keep the block's scratch files in `folder`; a cluster's own /tmp is often small."""
    own = Path(folder).absolute()
    _folders.append(own)
    try:
        yield
    finally:
        _folders.remove(own)


def scratch_file() -> IO[bytes]:
    """A file without a name, so that not even a killed process leaves it behind."""
    folder = [None, *_folders][-1]
    while folder and not folder.is_dir():  # bad input must not leave an empty output folder
        folder = folder.parent
    return tempfile.TemporaryFile(dir=folder)


class Spool:
    """Arrays of one shape and type, which are read back as new arrays in Fortran order."""

    def __init__(self) -> None:
        self._count = 0

    def __enter__(self) -> "Spool":
        self._file = scratch_file()
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def recording(self, arrays: Iterable[Array]) -> Iterator[Array]:
        """Keep each array, and pass it on."""
        for array in arrays:
            self._shape, self._dtype = array.shape, array.dtype
            self._file.write(array.ravel(order="F").data)
            self._count += 1
            yield array

    def __getitem__(self, index: int) -> Array:
        array = np.empty(self._shape[::-1], self._dtype)
        self._file.seek(index * array.nbytes)
        self._file.readinto(array.data)  # type: ignore[attr-defined]
        return array.T

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(self._count))
