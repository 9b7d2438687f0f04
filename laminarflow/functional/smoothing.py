"""Gaussian smoothing in millimetres that leaves out missing voxels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminarflow.functional.separable import gaussian

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


class Smoother:
    """Smooth many volumes within one mask, by normalised convolution.

    Each voxel becomes the Gaussian-weighted mean of the finite voxels inside the mask, so the edge
    of a slab is not darkened. Voxels outside the mask, and missing ones, are NaN.

    Parameters
    ----------
    mask : (X, Y, Z) bool array
    voxel_size : three floats, mm
    fwhm_mm : float
        Full width at half maximum; 0 only masks.
    """

    def __init__(self, mask: NDArray, voxel_size: Sequence[float] | NDArray, fwhm_mm: float):
        mask = np.asarray(mask, dtype=bool)
        boxes = ndimage.find_objects(mask.astype(np.uint8))
        self._box = boxes[0] if boxes else (slice(None),) * 3
        self._mask = mask[self._box]
        self._sigma = fwhm_mm / FWHM_PER_SIGMA / np.asarray(voxel_size, dtype=float)
        self._weight = self._blur(self._mask)

    def __call__(self, volume: NDArray) -> NDArray:
        """Return the smoothed float32 volume."""
        values = volume[self._box]
        valid = self._mask & np.isfinite(values)
        weight = self._weight if np.array_equal(valid, self._mask) else self._blur(valid)
        result = np.full(volume.shape, np.nan, dtype=np.float32)
        np.divide(self._blur(np.where(valid, values, 0)), weight, result[self._box], where=valid)
        return result

    def _blur(self, values: NDArray) -> NDArray:
        return gaussian(values, self._sigma, mode="constant")


def smooth(
    volume: NDArray,
    voxel_size: Sequence[float] | NDArray,
    fwhm_mm: float,
    mask: NDArray | None = None,
) -> NDArray:
    """Smooth one volume; NaN voxels and those outside ``mask`` stay NaN and count for nothing."""
    valid = np.isfinite(volume) if mask is None else np.isfinite(volume) & (mask != 0)
    return Smoother(valid, voxel_size, fwhm_mm)(volume)
