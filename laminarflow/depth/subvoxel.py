"""A rim that knows where its borders lie between voxel centres, and its file.

The distances travel in an extension of the NIfTI header, so other programs see a plain rim. They
carry a checksum of the labels, and are ignored once the rim has been edited or resampled.
"""

import os
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

from laminarflow.io.files import atomic_path
from laminarflow.io.grids import Image
from laminarflow.io.images import ImageLike, read_labels, write_image
from laminarflow.typing import Array, PathLike

DISTANCE_STEP_MM = 0.01
BORDER_ERROR_MM = 0.25
"""The standard deviation of a measured border about the true one, as on the simulated head."""
_MARK = b"laminarflow border distances 1\n"


@dataclass(frozen=True, eq=False)
class MeasuredRim(Image):
    """Rim labels, with the distance from each grey voxel at a border to that border.

    ``distances`` is uint8 on the same grid, in steps of `DISTANCE_STEP_MM`; 0 is not measured.
    """

    distances: Array = field(kw_only=True)


def load_rim(source: ImageLike, labels: Image | None = None) -> Image:
    """A rim with its distances, if it has any. ``labels`` is the same rim, already read."""
    if isinstance(source, MeasuredRim):
        return source
    labels = labels or read_labels(source)
    if isinstance(source, str | os.PathLike) and Path(source).is_file():
        source = nib.load(source)
    for extension in getattr(getattr(source, "header", None), "extensions", ()):
        if (distances := _unpacked(extension.content, labels.data)) is not None:
            return MeasuredRim(labels.data, labels.affine, labels.source, distances=distances)
    return labels


def write_rim(path: PathLike, rim: Image) -> Path:
    """Write a rim, with its distances if it has any, to a ``.nii.gz`` file."""
    if not isinstance(rim, MeasuredRim):
        return write_image(path, rim)
    with atomic_path(path) as partial:
        image = nib.Nifti1Image(rim.data.astype(np.uint8, copy=False), rim.affine)
        if rim.grid.shear < 1e-5:  # a qform cannot hold a shear
            image.set_qform(rim.affine, code="scanner")
        image.set_sform(rim.affine, code="scanner")
        image.header.set_xyzt_units("mm")
        # nibabel strips an extension's trailing zeros, so the content ends with the mark too.
        packed = zlib.compress(rim.distances.tobytes(order="F"), 1)
        content = _heading(rim.data) + packed + _MARK
        image.header.extensions.append(nib.nifti1.Nifti1Extension("ignore", content))
        partial.write_bytes(igzip.compress(image.to_bytes(), compresslevel=1, mtime=0))
    return Path(path)


def _heading(labels: Array) -> bytes:
    checksum = zlib.crc32(np.ascontiguousarray(labels.T, np.uint8).data)
    return _MARK + f"{labels.shape} {checksum}\n".encode()


def _unpacked(content: bytes, labels: Array) -> Array | None:
    if not content.startswith(_MARK) or not content.startswith(heading := _heading(labels)):
        return None
    try:
        stored = zlib.decompressobj().decompress(content[len(heading) :], labels.size)
        return np.frombuffer(stored, np.uint8).reshape(labels.shape, order="F")
    except (zlib.error, ValueError):
        return None
