"""Finding the brain in a T1-like head image, by fitting the MNI template to it.

The template has no skull and a head can be anywhere in its image, so the fit starts from an
exhaustive search: every translation at once by masked correlation in the Fourier domain
(Padfield 2012), for a few tilts and sizes.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import fft, ndimage, optimize
from scipy.spatial.transform import Rotation

from laminarflow.anatomy.segmentation.bias import flatten
from laminarflow.anatomy.volumes import coarsen, dilate, is_whole_head
from laminarflow.errors import InputError
from laminarflow.io.grids import Grid, Image
from laminarflow.io.trilinear import interpolate
from laminarflow.registration.mni import mni_template
from laminarflow.typing import NDArray

_SEARCH_MM = 6.0
_FIT_MM = 3.0
_DARK_SHELL_MM = 5.0  # CSF and skull: dark in a head, as in the template
_CENTRE = np.array([0.0, -18.0, 10.0])
_REACH_MM = 102.0
_SIZES = (0.8, 0.93)
_TILTS_DEGREES = [(pitch, 0, 0) for pitch in (-45, -30, -15, 0, 15, 30, 45)] + [
    (pitch, *other) for pitch in (-15, 15) for other in ((25, 0), (-25, 0), (0, 25), (0, -25))
]
_BRIGHTEST = 1.4  # times the local tissue level; only fat is brighter
_THINNEST_MM = 60.0
_POOREST_FIT = 0.6  # heads reach about 0.8
_POOREST_SLAB_FIT = 0.75  # a part of a brain fits wrong places more easily
_N_STARTS = 3
_SHAPE_PENALTY = 0.3


@dataclass(frozen=True)
class Placement:
    """An affine fit: the matrix from MNI to image points, and the correlation it reaches."""

    mni_to_image: NDArray
    correlation: float


def can_hold_template(grid: Grid) -> bool:
    """Whether a grid is thick enough for a fit to be tried."""
    return bool(np.min(grid.shape * grid.voxel_size) >= _THINNEST_MM)


def place_template(image: Image) -> Placement | None:
    """Fit the template to a T1-like image, with or without skull and bias field.

    Returns None for a slab that is too thin, or shows too little, to place.
    """
    if not can_hold_template(image.grid):
        return None
    flat = flatten(coarsen(image, _FIT_MM))
    best = _fit(flat)
    if best.correlation < _POOREST_FIT:  # one pass leaves much of a many-channel coil's bias
        best = max(best, _fit(flatten(flat)), key=lambda placement: placement.correlation)
    if not is_whole_head(image.grid):
        return best if best.correlation >= _POOREST_SLAB_FIT else None
    if best.correlation < _POOREST_FIT:
        raise InputError(
            image.source,
            f"does not look like a T1-weighted human brain (r = {best.correlation:.2f} with the "
            "MNI template)",
            "Check its contrast, and that its header gives the true orientation and voxel size; "
            "or supply a rim.",
        )
    return best


def _fit(flat: Image) -> Placement:
    flat = Image(np.clip(flat.data, 0, _BRIGHTEST), flat.affine)
    starts = _search(coarsen(flat, _SEARCH_MM))
    rough = [_refine(flat, start, _SEARCH_MM) for start in starts]
    best = max(rough, key=lambda placement: placement.correlation)
    return _refine(flat, best.mni_to_image, _FIT_MM)


@cache
def _target() -> tuple[Image, NDArray]:
    """The coarse template, and where it is compared."""
    template = mni_template()
    padded = template.affine @ from_matvec(np.eye(3), [-9, -9, -9])
    coarse = coarsen(Image(np.pad(template.data, 9), padded), _FIT_MM)
    window = dilate(coarse.data > 0.15, _DARK_SHELL_MM, _FIT_MM)
    return Image(coarse.data**2, coarse.affine), window  # squared: a usual grey-white contrast


def _search(image: Image) -> list[NDArray]:
    """The best few matrices from MNI to image points."""
    template, window = _target()
    radius = round(_REACH_MM / _SEARCH_MM)
    shape = [fft.next_fast_len(size + radius) for size in image.data.shape]
    shape = [max(size, 2 * radius + 1) for size in shape]
    powers = [fft.rfftn(image.data.astype(float) ** k, shape) for k in range(3)]
    offsets = np.mgrid[(slice(-radius, radius + 1),) * 3].reshape(3, -1).T
    smooth = ndimage.gaussian_filter(template.data, 0.7)
    found = []
    for linear in (size * turn for size in _SIZES for turn in _turns()):
        points = offsets @ (np.linalg.inv(linear) @ image.affine[:3, :3]).T + _CENTRE
        voxels = template.grid.to_voxels(points).T
        kernels = np.zeros((2, *shape))
        kernels[0][tuple(offsets.T)] = ndimage.map_coordinates(window, voxels, order=0)
        kernels[1][tuple(offsets.T)] = ndimage.map_coordinates(smooth, voxels, order=1)
        score = _masked_correlation(powers, kernels[0], kernels[1])
        score = score[tuple(slice(size) for size in image.data.shape)]
        peak = apply_affine(image.affine, np.unravel_index(score.argmax(), score.shape))
        found.append((score.max(), from_matvec(linear, peak - linear @ _CENTRE)))
    return [matrix for _, matrix in sorted(found, key=lambda item: -item[0])[:_N_STARTS]]


def _turns() -> NDArray:
    return Rotation.from_euler("xyz", _TILTS_DEGREES, degrees=True).as_matrix()


def _masked_correlation(powers: list[NDArray], window: NDArray, values: NDArray) -> NDArray:
    """Pearson's r at every shift, weighted by how much of the window lies in the image."""
    kernels = [np.conj(fft.rfftn(window * values**k)) for k in range(3)]
    n, x, xx, y, yy, xy = (
        fft.irfftn(powers[i] * kernels[j], window.shape)
        for i, j in ((0, 0), (1, 0), (2, 0), (0, 1), (0, 2), (1, 1))
    )
    n = np.maximum(n, 1)
    spread = np.maximum(xx - x * x / n, 0.01 * n) * np.maximum(yy - y * y / n, 1e-3 * n)
    return (xy - x * y / n) / np.sqrt(spread) * (n / window.sum()) ** 0.25


def _refine(image: Image, start: NDArray, spacing_mm: float) -> Placement:
    """Maximise the correlation over all 12 parameters, with a mild prior against distortion."""
    template, window = _target()
    step = (slice(None, None, round(spacing_mm / _FIT_MM)),) * 3
    sigma = 0.5 * spacing_mm / _FIT_MM
    data = ndimage.gaussian_filter(image.data, sigma)
    used = np.zeros_like(window)
    used[step] = window[step]
    points = template.grid.to_world(np.argwhere(used))
    wanted = ndimage.gaussian_filter(template.data, sigma)[used]
    inside = _is_inside(image.grid, apply_affine(start, points))
    points, wanted = points[inside], _unit(wanted[inside])

    def matrix(change: NDArray) -> NDArray:
        linear = change[:9].reshape(3, 3) / 60  # so that each parameter is about a millimetre
        return start @ from_matvec(np.eye(3) + linear, change[9:] - linear @ _CENTRE)

    def residuals(change: NDArray) -> NDArray:
        fitted = matrix(change)
        seen = interpolate(data, points, np.linalg.inv(image.affine) @ fitted)
        stretch = fitted[:3, :3].T @ fitted[:3, :3]
        distortion = (stretch / np.trace(stretch) * 3 - np.eye(3)).ravel()
        return np.concatenate([_unit(seen) - wanted, _SHAPE_PENALTY * distortion])

    fit = optimize.least_squares(residuals, np.zeros(12), method="trf", max_nfev=25, ftol=1e-3)
    return Placement(matrix(fit.x), 1 - float(np.sum(fit.fun[:-9] ** 2)) / 2)


def _is_inside(grid: Grid, points: NDArray) -> NDArray:
    voxels = grid.to_voxels(points)
    return np.all((voxels > -0.5) & (voxels < np.array(grid.shape) - 0.5), axis=1)


def _unit(values: NDArray) -> NDArray:
    centred = values - values.mean()
    return centred / max(np.linalg.norm(centred), 1e-12)
