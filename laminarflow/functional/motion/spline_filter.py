"""From samples to B-spline coefficients, by the recursive filters of Unser et al. (1993)."""

from functools import lru_cache
from math import comb, factorial
from typing import Any

import numpy as np
from numba import njit

from laminarflow.typing import Array

PADDING = 3  # coefficients that a quintic spline reaches before the first voxel
MARGIN = 8  # both ends' padding together, which leaves room to read whole vectors
_NEGLIGIBLE = np.float32(1e-25)  # tails that fade further would make processors crawl


def spline_coefficients(data: Array, order: int) -> Array:
    """The (k, j, i) float32 coefficients of a finite (i, j, k) volume, padded by reflection."""
    slices = np.ascontiguousarray(data.T, dtype=np.float32)
    coefficients = np.empty([n + MARGIN for n in slices.shape], np.float32)
    _filter_volume(slices, _poles(order), coefficients)
    return coefficients


def basis(order: int, x: Array) -> Array:
    """The centred B-spline at `x`."""
    ramps = np.maximum(x[..., None] + (order + 1) / 2 - np.arange(order + 2), 0) ** order
    return ramps @ [(-1) ** k * comb(order + 1, k) for k in range(order + 2)] / factorial(order)


@lru_cache(maxsize=8)
def _poles(order: int) -> Array:
    roots = np.roots(basis(order, np.arange(-(order // 2), order // 2 + 1)))
    return roots[np.abs(roots) < 1].astype(np.float32)


@njit(cache=True, nogil=True)
def _filter_volume(slices: Array, poles: Array, out: Array) -> None:
    n_k, n_j, n_i = slices.shape
    _, rows, columns = out.shape
    flat = out.ravel()
    turned = np.empty((columns, n_j), np.float32)  # so that neighbouring rows fill a vector
    for k in range(n_k):
        _transpose(slices[k], turned[PADDING : PADDING + n_i])
        _filter_lines(turned.ravel(), n_i, n_j, n_j, poles)
        _transpose(turned, out[PADDING + k, PADDING : PADDING + n_j])
        _filter_lines(flat[(PADDING + k) * rows * columns :], n_j, columns, columns, poles)
    for j in range(0, rows, 4):
        width = columns * min(4, rows - j)
        _filter_lines(flat[j * columns :], n_k, rows * columns, width, poles)


@njit(cache=True, nogil=True, inline="always")
def _transpose(source: Array, target: Array) -> None:
    n_rows, n_columns = source.shape
    for first in range(0, n_rows - 3, 4):
        a, b, c, d = source[first], source[first + 1], source[first + 2], source[first + 3]
        at = np.uint64(first)
        for column in range(n_columns):
            target[column, at], target[column, at + np.uint64(1)] = a[column], b[column]
            target[column, at + np.uint64(2)] = c[column]
            target[column, at + np.uint64(3)] = d[column]
    for row in range(n_rows - n_rows % 4, n_rows):
        for column in range(n_columns):
            target[column, row] = source[row, column]


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _filter_lines(flat: Array, length: int, stride: int, width: int, poles: Array) -> None:
    """Filter `width` lines side by side, in place, and fill the padding at their ends."""

    def start(n: int) -> int:
        """Where sample `n` lies; beyond either end the samples are reflected."""
        n %= 2 * length
        return (PADDING + min(n, 2 * length - 1 - n)) * stride

    def combine(target: int, own: Any, source: int, weight: Any) -> None:
        into, other = flat[target : target + width], flat[source : source + width]
        for x in range(width):
            value = own * into[x] + weight * other[x]
            into[x] = np.float32(0) if abs(value) < _NEGLIGIBLE else value

    one = np.float32(1)
    for pole in poles:
        gain = (one - pole) * (one - pole)
        flat[:width] = 0  # the first line of padding sums what went before the first sample
        weight, n = gain, 0
        while abs(weight) > 1e-8:
            combine(0, one, start(n), weight)
            weight, n = weight * pole, n + 1
        combine(start(0), gain, 0, pole)
        at = PADDING * stride
        for _ in range(1, length):
            at += stride
            combine(at, gain, at - stride, pole)
        combine(at, one / (one - pole), 0, np.float32(0))
        for _ in range(1, length):
            at -= stride
            combine(at, one, at + stride, pole)
    for line in range(MARGIN):
        n = line - PADDING if line < PADDING else length + line - PADDING
        into, other = flat[(PADDING + n) * stride :], flat[start(n) :]
        for x in range(width):
            into[x] = other[x]
