"""B-spline interpolation of a volume (Unser 1999), compiled and free of the interpreter lock."""

from functools import lru_cache

import numpy as np
from numba import njit

from laminarflow.functional.motion.spline_filter import MARGIN, PADDING, basis, spline_coefficients
from laminarflow.functional.motion.spline_taps import LANES, sum_taps, sum_taps_along_row
from laminarflow.functional.separable import as_filter, local_mean
from laminarflow.typing import Array

_POINTS_IN_CACHE = 512
_SHORTEST_ROW = 3  # fewer points in a row are quicker one by one
Polynomials = tuple[tuple[np.float32, ...], ...]


class Spline:
    """A volume as a continuous function of voxel coordinates.

    Values equal SciPy's with ``mode="reflect"``. They are NaN where nothing was measured: beyond
    the outer faces of the edge voxels, and inside voxels that are not finite.
    """

    def __init__(self, data: Array, order: int) -> None:
        self.missing = np.zeros((0, 0, 0), dtype=bool)
        finite = np.isfinite(data)
        if not finite.all():
            # A smooth filling keeps the gap from ringing into the measured voxels around it.
            data = np.where(finite, data, local_mean(data, finite, 1.0))
            self.missing = np.ascontiguousarray(~finite.T)
        self.polynomials = _weight_polynomials(order)
        self.coefficients = spline_coefficients(data, order)

    def at_points(self, points: Array, to_voxels: Array) -> Array:
        """Values (N,) at `points` (N, 3), which the 4x4 `to_voxels` maps into this volume."""
        matrix = np.ascontiguousarray(to_voxels, dtype=np.float64)
        return _sample_points(self.coefficients, self.missing, self.polynomials, matrix, points)

    def on_grid(self, shape: tuple[int, ...], to_voxels: Array) -> Array:
        """Values on a grid whose voxel indices the 4x4 `to_voxels` maps into this volume."""
        result = np.empty(shape[::-1], dtype=np.float32)
        plane = _plane_indices(shape[0], shape[1])
        matrix = np.array(to_voxels, dtype=np.float64)
        for k in range(shape[2]):
            matrix[:3, 3] = to_voxels[:3, 3] + k * to_voxels[:3, 2]
            result[k] = self.at_points(plane, matrix).reshape(shape[1], shape[0])
        return result.T


@lru_cache(maxsize=64)
def derivative_matrix(length: int) -> Array:
    """Maps samples to the slope of their cubic spline at the same positions."""
    padded = np.pad(np.eye(length), ((1, 1), (0, 0)), mode="symmetric")
    samples = (padded[:-2] + 4 * padded[1:-1] + padded[2:]) / 6
    return as_filter((padded[2:] - padded[:-2]) / 2 @ np.linalg.inv(samples))


@lru_cache(maxsize=8)
def _plane_indices(n_columns: int, n_rows: int) -> Array:
    rows, columns = np.divmod(np.arange(n_rows * n_columns, dtype=np.float64), n_columns)
    return np.column_stack([columns, rows, np.zeros_like(rows)])


@lru_cache(maxsize=8)
def _weight_polynomials(order: int) -> Polynomials:
    """The taps' weights as polynomials in the fractional position: a row per power, highest first.

    Tuples, because numba knows their length when it compiles and so unrolls the loops.
    """
    fractions = np.linspace(0.05, 0.95, order + 1)
    weights = basis(order, fractions[:, None] + (order - 1) / 2 - np.arange(order + 1))
    return tuple(map(tuple, np.linalg.solve(np.vander(fractions), weights).astype(np.float32)))


@njit(cache=True, nogil=True, fastmath={"contract"})
def _sample_points(
    coefficients: Array,
    missing: Array,
    polynomials: Polynomials,
    matrix: Array,
    points: Array,
) -> Array:
    strides = coefficients.shape[2], coefficients.shape[2] * coefficients.shape[1]
    flat = coefficients.ravel()
    values = np.empty(len(points) + LANES, np.float32)
    corners = np.empty(_POINTS_IN_CACHE + 1, np.int64)
    fractions = np.zeros((3, _POINTS_IN_CACHE + LANES), np.float32)
    for first in range(0, len(points), _POINTS_IN_CACHE):
        some, out = points[first : first + _POINTS_IN_CACHE], values[first:]
        _locate(some, matrix, coefficients.shape, len(polynomials), missing, corners, fractions)
        n = 0
        while n < len(some):
            corner, count = corners[n], 1
            if corner < 0:
                out[n] = np.nan
                n += 1
                continue
            while count < LANES and corners[n + count] == corner + count:
                count += 1
            if count >= _SHORTEST_ROW:
                sum_taps_along_row(flat, corner, strides, fractions, n, polynomials, out)
                n += count
            else:
                out[n] = sum_taps(flat, corner, strides, fractions, n, polynomials)
                n += 1
    return values[: len(points)]


@njit(cache=True, nogil=True, fastmath={"contract"})
def _locate(
    points: Array,
    matrix: Array,
    shape: tuple[int, int, int],
    n_taps: int,
    missing: Array,
    corners: Array,
    fractions: Array,
) -> None:
    """Each point's first tap, or -1 where nothing was measured, and its place between knots."""
    n_k, n_j, n_i = shape
    shift = PADDING + 0.5 - n_taps / 2  # from a voxel's outer face to the first tap
    (ii, ij, ik, i0), (ji, jj, jk, j0), (ki, kj, kk, k0) = matrix[0], matrix[1], matrix[2]
    xyz, along_i, along_j, along_k = points.ravel(), fractions[0], fractions[1], fractions[2]

    def place(n: int) -> tuple[float, float, float]:
        x, y, z = xyz[3 * n], xyz[3 * n + 1], xyz[3 * n + 2]
        i = ii * x + ij * y + ik * z + i0 + 0.5
        j = ji * x + jj * y + jk * z + j0 + 0.5
        return i, j, ki * x + kj * y + kk * z + k0 + 0.5

    for n in range(len(points)):  # without a branch, so that it is vectorised
        i, j, k = place(n)
        inside = (i >= 0) & (j >= 0) & (k >= 0)
        inside &= (i < n_i - MARGIN) & (j < n_j - MARGIN) & (k < n_k - MARGIN)
        i, j, k = i + shift, j + shift, k + shift
        tap_i, tap_j, tap_k = np.floor(i), np.floor(j), np.floor(k)
        along_i[n], along_j[n], along_k[n] = i - tap_i, j - tap_j, k - tap_k
        corners[n] = np.int64((tap_k * n_j + tap_j) * n_i + tap_i if inside else -1.0)
    corners[len(points)] = -1
    for n in range(len(points) if missing.size else 0):
        i, j, k = place(n)
        if corners[n] >= 0 and missing[int(k), int(j), int(i)]:
            corners[n] = -1
