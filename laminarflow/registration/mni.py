"""The MNI template, its grids, and series resampled to them a volume at a time."""

from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Literal

import numpy as np
from nibabel.affines import from_matvec
from numpy.typing import NDArray
from scipy import sparse

from laminarflow.errors import InputError
from laminarflow.functional.smoothing import Smoother
from laminarflow.io.grids import Grid, Image
from laminarflow.io.images import read_image
from laminarflow.registration.transforms.chains import TransformChain

_LOWER_MM = np.array([-78.0, -112.0, -72.0])
_UPPER_MM = np.array([78.0, 78.0, 88.0])
_MAX_SAMPLES_PER_AXIS = 3


def mni_grid(voxel_mm: float = 2.0) -> Grid:
    """Return the RAS grid around the template's brain, with a voxel centred on the origin."""
    first, last = np.floor(_LOWER_MM / voxel_mm), np.ceil(_UPPER_MM / voxel_mm)
    nx, ny, nz = (int(n) for n in last - first + 1)
    return Grid((nx, ny, nz), from_matvec(np.eye(3) * voxel_mm, first * voxel_mm))


def mni_template(kind: Literal["t1", "gm", "wm"] = "t1") -> Image:
    """Return the 1 mm brain-only T1 template or a tissue probability map, scaled to 0-1.

    These are nilearn's copies of ICBM152 2009a symmetric (Fonov et al. 2011), read directly
    because importing nilearn takes longer than reading them.
    """
    spec = find_spec("nilearn")
    assert spec is not None and spec.origin is not None
    name = f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"
    image = read_image(Path(spec.origin).parent / "datasets" / "data" / name)
    return Image(image.data / image.data.max(), image.affine, "the MNI template")


class MniResampler:
    """Move volumes of one functional grid to ``mni_grid(voxel_mm)``.

    The transform is evaluated once and kept as a sparse matrix of trilinear weights. An MNI voxel
    larger than the functional ones is the mean of up to 27 samples within it, so that thermal
    noise averages out instead of being picked at one point.

    Parameters
    ----------
    brain_mask : Image
        On the functional grid. Only its voxels contribute, and an MNI voxel whose centre lies
        outside it is NaN.
    mni_to_func : Chain
    voxel_mm, fwhm_mm : float
        Size of the MNI voxels, and Gaussian smoothing applied there.
    """

    def __init__(
        self,
        brain_mask: Image,
        mni_to_func: TransformChain,
        voxel_mm: float = 2.0,
        fwhm_mm: float = 0.0,
    ):
        self.grid = mni_grid(voxel_mm)
        mask = brain_mask.data > 0
        centres = self.grid.to_world(np.indices(self.grid.shape).reshape(3, -1).T)
        voxels = brain_mask.grid.to_voxels(mni_to_func.map_points(centres))
        covered = _in_mask(np.rint(voxels).astype(int), mask)
        if not covered.any():
            raise InputError(
                brain_mask.source or "the functional scan",
                "lies outside MNI space after registration",
                "Check the registration figures and any supplied transform.",
            )
        self.coverage = covered.reshape(self.grid.shape)
        self._weights = sparse.csr_array((int(covered.sum()), mask.size), dtype=np.float32)
        for offset in _sample_offsets(voxel_mm, float(min(brain_mask.grid.voxel_size))):
            points = mni_to_func.map_points(centres[covered] + offset)
            self._weights += _trilinear_weights(brain_mask.grid.to_voxels(points), mask)
        self._total = self._weights @ np.ones(mask.size, dtype=np.float32)
        self._smoother = Smoother(self.coverage, [voxel_mm] * 3, fwhm_mm) if fwhm_mm else None

    def __call__(self, volume: NDArray) -> NDArray:
        """Return one volume on the MNI grid; an MNI voxel made mostly of NaN is NaN."""
        flat = volume.ravel(order="F").astype(np.float32, copy=False)
        values, weight = self._weights @ flat, self._total
        if not np.isfinite(values).all():
            finite = np.isfinite(flat)
            values = self._weights @ np.where(finite, flat, np.float32(0))
            weight = self._weights @ finite.astype(np.float32)
        result = np.full(self.grid.shape, np.nan, dtype=np.float32)
        result[self.coverage] = values / np.where(weight > 0.5 * self._total, weight, np.nan)
        return self._smoother(result) if self._smoother else result


def _sample_offsets(voxel_mm: float, functional_mm: float) -> NDArray:
    count = int(np.clip(round(voxel_mm / functional_mm), 1, _MAX_SAMPLES_PER_AXIS))
    steps = ((np.arange(count) + 0.5) / count - 0.5) * voxel_mm
    return np.array(list(product(steps, repeat=3)))


def _in_mask(indices: NDArray, mask: NDArray) -> NDArray:
    inside = np.asarray(((indices >= 0) & (indices < mask.shape)).all(axis=1))
    inside[inside] = mask[tuple(indices[inside].T)]
    return inside


def _trilinear_weights(voxels: NDArray, mask: NDArray) -> sparse.csr_array:
    """Return the (points, Fortran-ordered voxels) weights of the corners inside ``mask``."""
    base = np.floor(voxels).astype(int)
    fraction = voxels - base
    rows, columns, weights = [], [], []
    for corner in product((0, 1), repeat=3):
        weight = np.where(corner, fraction, 1 - fraction).prod(axis=1)
        used = np.flatnonzero(_in_mask(base + corner, mask) & (weight > 0))
        rows.append(used)
        columns.append(np.ravel_multi_index(tuple((base[used] + corner).T), mask.shape, order="F"))
        weights.append(weight[used].astype(np.float32))
    entries = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(len(voxels), mask.size))
