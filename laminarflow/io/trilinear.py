"""Trilinear interpolation, compiled: it is ten times faster than SciPy's general splines."""

import numpy as np
from numba import njit

from laminarflow.typing import Array

_SAME_PLACE = np.eye(4)


def interpolate(volume: Array, points: Array, to_voxels: Array = _SAME_PLACE) -> Array:
    """Float64 values (N,) at `points` (N, 3), which the 4x4 `to_voxels` maps into the volume.

    The edge voxels' values continue beyond it.
    """
    volume = np.asarray(volume, np.float32)
    if not volume.flags.forc:
        volume = volume.copy()
    steps = tuple(stride // volume.itemsize for stride in volume.strides)
    places = np.ascontiguousarray(points, np.float64), np.array(to_voxels, np.float64, order="C")
    return _interpolate(volume.ravel(order="A"), volume.shape, steps, *places)


def interpolate_on_grid(volume: Array, shape: tuple[int, ...], to_voxels: Array) -> Array:
    """`interpolate` at each voxel of a grid, as float32."""
    volume = np.ascontiguousarray(volume, np.float32)
    result, matrix = np.empty(shape, np.float32), np.array(to_voxels, np.float64)
    plane = np.ascontiguousarray(np.indices((1, *shape[1:]), np.float64).reshape(3, -1).T)
    for values in result:
        values[:] = interpolate(volume, plane, matrix).reshape(values.shape)
        matrix[:3, 3] += matrix[:3, 0]
    return result


@njit(cache=True, nogil=True)
def _interpolate(
    flat: Array, shape: tuple[int, ...], steps: tuple[int, ...], points: Array, matrix: Array
) -> Array:
    def locate(n: int, axis: int) -> tuple[int, int, float]:
        """The offset of the voxel before a point, the step to the next, and that one's weight."""
        place = matrix[axis, 3]
        for column in range(3):
            place += matrix[axis, column] * points[n, column]
        inside = min(place, shape[axis] - 1.0) if place > 0 else 0.0
        before = int(inside)
        weight = np.nan if np.isnan(place) else inside - before
        return before * steps[axis], steps[axis] * (weight > 0), weight

    def line(at: int, step: int, weight: float) -> float:
        return (1 - weight) * flat[np.uint64(at)] + weight * flat[np.uint64(at + step)]

    values = np.empty(len(points))
    for n in range(len(points)):
        (i, di, u), (j, dj, v), (k, dk, w) = locate(n, 0), locate(n, 1), locate(n, 2)
        at = i + j + k
        near = (1 - v) * line(at, dk, w) + v * line(at + dj, dk, w)
        far = (1 - v) * line(at + di, dk, w) + v * line(at + di + dj, dk, w)
        values[n] = (1 - u) * near + u * far
    return values
