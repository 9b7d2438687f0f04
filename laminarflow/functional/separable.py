"""Separable filters as one matrix product per axis, several times faster than convolution."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter

from laminarflow.typing import Array

BAND_ROWS = 32
VOXELS_IN_CACHE = 60_000


def apply_along_axes(data: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each axis of a volume by its matrix; the result is float32 in NIfTI memory order."""
    along_i, along_j, along_k = matrices
    slices = np.ascontiguousarray(data.T, dtype=np.float32)
    n_slices, n_rows, n_columns = slices.shape
    bands_i = [(out, used, np.ascontiguousarray(band.T)) for out, used, band in _bands(along_i)]
    bands_j = _bands(along_j)
    count = min(n_slices, max(1, VOXELS_IN_CACHE // (n_rows * n_columns)))
    scratch = np.empty((count, n_rows, len(along_i)), np.float32)
    planes = np.empty((n_slices, len(along_j), len(along_i)), np.float32)
    for start in range(0, n_slices, count):
        some = slices[start : start + count]
        halfway = scratch[: len(some)]
        for out, used, band in bands_i:
            np.matmul(some[:, :, used], band, out=halfway[:, :, out])
        for out, used, band in bands_j:
            np.matmul(band, halfway[:, used], out=planes[start : start + count, out])
    lines = planes.reshape(n_slices, -1)
    result = np.empty((len(along_k), lines.shape[1]), np.float32)
    for out, used, band in _bands(along_k):
        np.matmul(band, lines[used], out=result[out])
    return result.reshape(-1, *planes.shape[1:]).T


def apply_in_own_order(data: Array, matrices: Sequence[Array]) -> Array:
    """`apply_along_axes`, but a volume in C order stays in it, which spares turning it twice."""
    if abs(data.strides[0]) > abs(data.strides[2]):
        return apply_along_axes(data.T, matrices[::-1]).T
    return apply_along_axes(data, matrices)


def _bands(matrix: Array) -> list[tuple[slice, slice, Array]]:
    """Blocks of rows, each without the columns of zeros to its left and right."""
    bands = []
    for start in range(0, len(matrix), BAND_ROWS):
        rows = slice(start, start + BAND_ROWS)
        used = np.flatnonzero(matrix[rows].any(axis=0))
        columns = slice(used[0], used[-1] + 1)
        bands.append((rows, columns, matrix[rows, columns]))
    return bands


def as_filter(matrix: Array) -> Array:
    """Round a matrix to float32, without the tiny entries that make processors crawl."""
    return np.where(np.abs(matrix) < 1e-9, 0, matrix).astype(np.float32)


@lru_cache(maxsize=256)
def gaussian_matrix(length: int, sigma: float, step: int = 1) -> Array:
    """Gaussian smoothing that keeps every `step`-th sample, renormalised at the ends."""
    distances = np.arange(0, length, step)[:, None] - np.arange(length)
    weights = np.exp(-0.5 * (distances / max(sigma, 1e-3)) ** 2)
    return as_filter(weights / weights.sum(axis=1, keepdims=True))


def blur(data: Array, sigma: float | Array) -> Array:
    """Smooth a finite volume with a Gaussian of `sigma` voxels (one value, or one per axis)."""
    sigmas = np.broadcast_to(sigma, 3)
    return apply_along_axes(
        data, [gaussian_matrix(n, float(s)) for n, s in zip(data.shape, sigmas, strict=True)]
    )


def gaussian(
    data: Array, sigma: float | Array, mode: str = "reflect", truncate: float = 4.0
) -> Array:
    """SciPy's ``gaussian_filter`` of a finite volume, in float32."""
    sizes = zip(data.shape, np.broadcast_to(sigma, 3).tolist(), strict=True)
    return apply_in_own_order(data, [_scipy_matrix(n, s, mode, truncate) for n, s in sizes])


@lru_cache(maxsize=64)
def _scipy_matrix(length: int, sigma: float, mode: str, truncate: float) -> Array:
    return as_filter(gaussian_filter(np.eye(length), (sigma, 0), mode=mode, truncate=truncate))


def local_mean(data: Array, where: Array, sigma: float | Array) -> Array:
    """Gaussian-weighted mean of the voxels in `where`; 0 far from all of them."""
    return blur(np.where(where, data, 0), sigma) / np.maximum(blur(where, sigma), 1e-6)
