"""4D series, read and written a volume at a time so that memory does not grow with length."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.typing import DTypeLike

from laminarflow.errors import InputError
from laminarflow.io.files import atomic_path
from laminarflow.io.grids import Grid
from laminarflow.io.headers import Header, open_voxels, read_header, truncated
from laminarflow.progress import counted
from laminarflow.typing import Array, PathLike

_BYTES_PER_CALL = 2**22
_NIFTI1_LONGEST_AXIS = 32767


def iter_volumes(path: PathLike) -> Iterator[Array]:
    """Yield each volume of a 3D or 4D image as a new float32 array, in Fortran order."""
    for volume in iter_stored_volumes(read_header(path)):
        yield volume.astype(np.float32, copy=False)


def iter_stored_volumes(header: Header) -> Iterator[Array]:
    """Yield each volume in its stored type, or as float32 if the header scales it."""
    with open_voxels(header) as stream:
        for _ in counted(range(header.n_volumes), f"{header.path.name}, volume"):
            volume = _read_volume(stream, header)
            if header.slope != 1 or header.intercept != 0:
                volume = volume.astype(np.float32, copy=False)
                volume *= header.slope
                volume += header.intercept
            yield volume
        stream.read(1)  # reaching the end makes gzip verify its checksum


def _read_volume(stream: Any, header: Header) -> Array:
    raw = np.empty(header.volume_bytes, np.uint8)
    filled = 0
    while filled < raw.size:
        count = stream.readinto(raw[filled : filled + _BYTES_PER_CALL].data)
        if not count:
            raise truncated(header.path)
        filled += count
    volume = raw.view(header.dtype).reshape(header.grid.shape, order="F")
    return volume.astype(header.dtype.newbyteorder("="), copy=False)


class SeriesWriter:
    """Streams volumes into a NIfTI file, which appears only when all are written.

    ``n_volumes=None`` writes one volume as a 3D image.
    """

    def __init__(
        self,
        path: PathLike,
        grid: Grid,
        n_volumes: int | None,
        tr: float | None = None,
        dtype: DTypeLike = np.float32,
    ) -> None:
        self.path = Path(path)
        if not self.path.name.endswith((".nii", ".nii.gz")):
            raise InputError(path, "is not a NIfTI file name", "End it in .nii.gz or .nii")
        self._grid, self._dtype = grid, np.dtype(dtype)
        self._header = _nifti_header(grid, n_volumes, tr, self._dtype)
        self._remaining = 1 if n_volumes is None else n_volumes

    def __enter__(self) -> "SeriesWriter":
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(
                stack.enter_context(atomic_path(self.path)).open("wb")
            )
            if self.path.suffix == ".gz":
                # No name or time in the gzip header: equal images must give equal checksums.
                zipped: Any = igzip.IGzipFile("", "wb", compresslevel=2, fileobj=stream, mtime=0)
                stream = stack.enter_context(zipped)
            stream.write(self._header.binaryblock + bytes(4))
            stack.push(self._refuse_incomplete)
            self._stream, self._stack = stream, stack.pop_all()
        return self

    def write(self, volume: Array) -> None:
        if volume.shape != self._grid.shape:
            raise ValueError(f"A volume of shape {volume.shape} does not fit {self._grid.shape}")
        slices_per_call = max(1, _BYTES_PER_CALL // volume[:, :, 0].nbytes)
        for start in range(0, volume.shape[2], slices_per_call):
            block = volume[:, :, start : start + slices_per_call]
            self._stream.write(block.astype(self._dtype, copy=False).tobytes(order="F"))
        self._remaining -= 1

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def _refuse_incomplete(self, error_type: Any, *_: Any) -> None:
        if error_type is None and self._remaining:
            raise ValueError(f"{self.path} is {self._remaining} volumes short of its header")


def _nifti_header(grid: Grid, n_volumes: int | None, tr: float | None, dtype: Any) -> Any:
    shape = grid.shape if n_volumes is None else (*grid.shape, n_volumes)
    header = nib.Nifti1Header() if max(shape) <= _NIFTI1_LONGEST_AXIS else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_qform(grid.affine, code=1 if grid.shear < 1e-4 else 0)
    header.set_sform(grid.affine, code=1)
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    header["pixdim"][4] = tr or 0
    header["vox_offset"] = header.single_vox_offset
    return header
