"""A folded sheet of cortex whose equivolume depth is known in closed form.

The mid-surface is a sum of two sine waves, and the ribbon lies within half a thickness of it.
Between parallel surfaces the area at distance s grows as 1 - 2Hs + Ks² (H and K: mean and
Gaussian curvature), so the volume below a point of a column is a cubic in s.
"""

import numpy as np
from numpy.typing import NDArray

THICKNESS_MM = 3.0
# The radii of curvature, 4.1 and 7.4 mm, exceed half the thickness, so columns never cross.
_AMPLITUDE_MM = np.array([[2.0], [1.0]])
_WAVENUMBER = 2 * np.pi / np.array([[18.0], [17.0]])
_PHASE = np.array([[0.4], [1.3]])
RELIEF_MM = float(_AMPLITUDE_MM.sum())


def _surface(xy: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Height (N,), slopes (2, N) and second derivatives (2, N) of the mid-surface."""
    angle = (_WAVENUMBER * xy + _PHASE).astype(np.float32)
    waves = _AMPLITUDE_MM * np.sin(angle)
    return waves.sum(axis=0), _AMPLITUDE_MM * _WAVENUMBER * np.cos(angle), -(_WAVENUMBER**2) * waves


def height_above(points: NDArray) -> NDArray:
    """Vertical distance in mm of points (3, N) from the mid-surface."""
    return points[2] - _surface(points[:2])[0]


def locate(points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Place points that lie within about 2.5 mm of the mid-surface on their cortical column.

    Parameters
    ----------
    points : (3, N) array, mm

    Returns
    -------
    distance : (N,) array
        Signed distance from the mid-surface in mm, positive towards the pial surface.
    depth : (N,) array
        Equivolume depth, 0 at white matter and 1 at the pial surface, clipped to that range.
    foot : (2, N) array
        x and y at which the column crosses the mid-surface.
    """
    foot = points[:2].copy()
    for _ in range(7):
        height, slope, bend = _surface(foot)
        rise = points[2] - height
        gradient = foot - points[:2] - rise * slope
        diagonal = np.maximum(1 - rise * bend, 0.3) + slope**2
        cross = slope[0] * slope[1]
        foot -= (diagonal[::-1] * gradient - cross * gradient[::-1]) / (diagonal.prod(0) - cross**2)
    height, slope, bend = _surface(foot)
    stretch = 1 + (slope**2).sum(axis=0)
    distance = (points[2] - height) * np.sqrt(stretch)
    mean = ((1 + slope[::-1] ** 2) * bend).sum(axis=0) / (2 * stretch**1.5)
    gaussian = bend.prod(axis=0) / stretch**2

    def volume(s: NDArray | float) -> NDArray:
        return s - mean * s**2 + gaussian * s**3 / 3

    half = THICKNESS_MM / 2
    below = volume(np.clip(distance, -half, half)) - volume(-half)
    return distance, below / (volume(half) - volume(-half)), foot
