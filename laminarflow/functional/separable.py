"""Separable filters as one matrix product per axis, several times faster than convolution."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from laminarflow.typing import Array


def apply_along_axes(data: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each axis of a volume by its matrix; the result is float32 in NIfTI memory order."""
    along_i, along_j, along_k = matrices
    slices = np.ascontiguousarray(data.T, dtype=np.float32)
    n_slices, n_rows, n_columns = slices.shape
    slices = (slices.reshape(-1, n_columns) @ along_i.T).reshape(n_slices, n_rows, -1)
    slices = along_j @ slices
    return (along_k @ slices.reshape(n_slices, -1)).reshape(-1, *slices.shape[1:]).T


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


def local_mean(data: Array, where: Array, sigma: float | Array) -> Array:
    """Gaussian-weighted mean of the voxels in `where`; 0 far from all of them."""
    return blur(np.where(where, data, 0), sigma) / np.maximum(blur(where, sigma), 1e-6)
