"""Images prepared for comparison across contrasts and receive fields.

An image here is NaN wherever it should not be compared.
"""

from itertools import product

import numpy as np
from nibabel.affines import from_matvec
from numpy.typing import NDArray
from scipy import ndimage

from laminarflow.anatomy.volumes import erode
from laminarflow.errors import InputError
from laminarflow.functional.motion.landmarks import slab_axis
from laminarflow.functional.separable import gaussian
from laminarflow.functional.smoothing import smooth
from laminarflow.io.grids import Grid, Image, resample
from laminarflow.io.trilinear import interpolate_on_grid
from laminarflow.registration.transforms.chains import TransformChain

SHOWS_VESSELS_MM = 1.3
"""Voxels up to this size show single vessels."""

_BACKGROUND_VOXELS = 7.0  # FWHM of the local mean that is removed
_SPREAD_VOXELS = 12.0  # FWHM of the neighbourhood whose contrast is evened out
_MARGIN_MM = 4.0
_MOST_DIM_SLICES = 12
_MOST_GAIN = 5.0  # a dimmer slice holds little but noise
_RIM_BRIGHTNESS = np.array([np.nan, 0.2, 1.0, 0.6], dtype=np.float32)


def masked(image: Image, mask: Image | None = None) -> Image:
    """Set the image to NaN outside ``mask`` (by default, where it is 0) and crop it."""
    valid = _valid(image, mask)
    box = ndimage.find_objects(valid.astype(np.uint8))[0]
    data = np.where(valid[box], image.data[box], np.nan).astype(np.float32)
    corner = from_matvec(np.eye(3), np.array([part.start for part in box]))
    return Image(data, image.affine @ corner, image.source)


def tissue_only(image: Image, mask: Image | None = None) -> Image:
    """Like :func:`masked`, but without air if no mask is given, and without the outermost voxels.

    Those hold the step down to bone or air, which one image's mask may keep and the other's not.
    """
    valid = _valid(image, mask)
    if mask is None:
        low, high = np.percentile(image.data[valid], [2, 98])
        level = ndimage.uniform_filter(np.nan_to_num(image.data), 3)
        valid = ndimage.binary_fill_holes(valid & (level > low + 0.1 * (high - low)))
    core = erode(erode(valid, 1, 1), 1, 1)
    return masked(image, Image(core if core.sum() > valid.sum() / 3 else valid, image.affine))


def without_slab_profile(image: Image) -> Image:
    """Brighten the outer slices of a scan, which the slab's excitation leaves dim.

    Their fall in brightness is no border of the anatomy, but would be matched with one.
    """
    if np.nanmin(image.data) < 0:
        return image
    data = image.data.copy()
    slices = np.moveaxis(data, slab_axis(image.grid), 0)
    outer = min(len(slices) // 4, _MOST_DIM_SLICES)
    for side in (slices, slices[::-1]):
        for index in reversed(range(outer)):
            both = (side[index] > 0) & (side[index + 1] > 0)
            gain = np.median(side[index + 1][both] / side[index][both]) if both.any() else 1.0
            side[index] *= gain if gain < _MOST_GAIN else np.nan
    return Image(data, image.affine, image.source)


def rim_as_anatomy(rim: Image) -> Image:
    """Paint a rim's tissues with T1-like values, for when no anatomical image comes with it."""
    return masked(Image(_RIM_BRIGHTNESS[rim.data.astype(np.uint8)], rim.affine, rim.source))


def crop_around(image: Image, grid: Grid, to_image: TransformChain) -> Image:
    """Keep the box of an image that a functional grid reaches into; it may be empty."""
    lattice = np.array(list(product(*(np.linspace(0, n - 1, 4) for n in grid.shape))))
    voxels = image.grid.to_voxels(to_image.map_points(grid.to_world(lattice)))
    margin = _MARGIN_MM / np.asarray(image.grid.voxel_size)
    lower = np.maximum(voxels.min(axis=0) - margin, 0).astype(int)
    upper = np.maximum(voxels.max(axis=0) + margin + 1, 0).astype(int)
    box = tuple(slice(a, b) for a, b in zip(lower, upper, strict=True))
    return Image(image.data[box], image.affine @ from_matvec(np.eye(3), lower), image.source)


def isotropic_grid(grid: Grid, voxel_mm: float, margin: int = 0) -> Grid:
    """Return cubic voxels along the axes of ``grid``, without shear, over the same volume."""
    size = np.asarray(grid.voxel_size)
    axes = grid.orthogonal().affine[:3, :3] / size * voxel_mm
    shape = np.maximum(np.round(np.array(grid.shape) * size / voxel_mm), 1) + 2 * margin
    centre = grid.to_world((np.array([grid.shape]) - 1) / 2)[0]
    nx, ny, nz = (int(n) for n in shape)
    return Grid((nx, ny, nz), from_matvec(axes, centre - axes @ ((shape - 1) / 2)))


def coarsen_with_gaps(image: Image, voxel_mm: float, grid: Grid | None = None) -> Image:
    """Average down to cubic voxels; one that is mostly outside the image is NaN."""
    grid = grid or isotropic_grid(image.grid, voxel_mm)
    size = np.asarray(image.grid.voxel_size)
    sigma = 0.45 * np.sqrt(np.maximum(voxel_mm**2 - size**2, 0)) / size
    to_padded = from_matvec(np.eye(3), np.ones(3)) @ np.linalg.inv(image.affine) @ grid.affine

    def pull(values: NDArray) -> NDArray:
        blurred = np.pad(gaussian(values, sigma, truncate=2.5), 1)  # fades to 0 beyond the edge
        return interpolate_on_grid(blurred, grid.shape, to_padded)

    valid = np.isfinite(image.data)
    weight = pull(valid)
    data = pull(np.where(valid, image.data, 0)) / np.where(weight >= 0.5, weight, np.nan)
    return Image(data, grid.affine, image.source)


def voxel_mm_of(image: Image) -> float:
    """Return the middle one of a voxel's three sides."""
    return float(np.median(image.grid.voxel_size))


def no_finer_than(image: Image, voxel_mm: float, oversampling: int = 1) -> Image:
    """Like `coarsen_with_gaps`, but an image that is about that coarse stays as it is."""
    if voxel_mm_of(image) > 0.8 * voxel_mm:
        return image
    spacing_mm = max(voxel_mm / oversampling, voxel_mm_of(image))
    return coarsen_with_gaps(image, voxel_mm, isotropic_grid(image.grid, spacing_mm))


def detail(volume: NDArray) -> NDArray:
    """Remove the local mean and even out the local contrast; unit variance, outliers clipped."""
    fine = _high_pass(volume)
    power = smooth(fine**2, (1, 1, 1), _SPREAD_VOXELS)
    return np.clip(fine / np.sqrt(power + 0.05 * np.nanmedian(power) + 1e-20), -2.5, 2.5)


def tissue_channels(volume: NDArray) -> NDArray:
    """Return two uncorrelated detail images, ``(2, X, Y, Z)``, with 0 outside the image.

    They come from the intensity and its square. Together these can order white matter, grey matter
    and CSF in any way, so some mixture of them looks like the other image, whatever its contrast.
    """
    valid = np.isfinite(volume)
    low, high = np.percentile(volume[valid], [1, 99])
    scaled = (np.clip(volume, low, high) - (low + high) / 2) / max(high - low, 1e-20)
    first, second = (np.nan_to_num(_high_pass(values)) for values in (scaled, scaled**2))
    first /= first[valid].std() + 1e-20
    second -= first * (first[valid] * second[valid]).mean()
    return np.stack([first, second / (second[valid].std() + 1e-6)])


def _valid(image: Image, mask: Image | None) -> NDArray:
    valid = np.isfinite(image.data)
    if mask is None:
        valid &= image.data != 0
    elif mask.grid.matches(image.grid):
        valid &= mask.data > 0
    else:
        valid &= resample(Image(mask.data.astype(np.uint8), mask.affine), image.grid, 0).data > 0
    values = image.data[valid]
    if not values.size or values.min() == values.max():
        raise InputError(
            image.source or "the image",
            "has no contrast inside its brain mask, so it cannot be registered",
            "Check the image, and that its mask overlaps it.",
        )
    return valid


def _high_pass(volume: NDArray) -> NDArray:
    return volume - smooth(volume, (1, 1, 1), _BACKGROUND_VOXELS)
