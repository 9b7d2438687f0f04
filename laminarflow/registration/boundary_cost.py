"""The boundary-based cost (Greve and Fischl 2009), with its gradient."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminarflow.functional.smoothing import FWHM_PER_SIGMA, smooth
from laminarflow.io.grids import Image
from laminarflow.registration.white_surface import Surface


class BoundaryContrast:
    """Rewards each surface point for the step in log intensity across it.

    Departures from the paper: the sign and size of the expected step are measured on the image, so
    any contrast works, and both samples lie at a fixed distance from the boundary.

    Parameters
    ----------
    image : Image
        NaN outside the brain.
    surface : Surface
        At its present position in the image.
    blur_mm : float
        Standard deviation of the smoothing applied to the image.
    reach_mm : float
        Distance of the two samples from the boundary.
    """

    def __init__(self, image: Image, surface: Surface, blur_mm: float, reach_mm: float):
        self._log = _log_intensity(image, blur_mm)
        self._to_voxels = np.linalg.inv(image.affine)
        self._reach = reach_mm * surface.normals
        steps = self._steps(surface.points)[0]
        size = 1.5 * np.median(np.abs(steps)) + 1e-12
        self._gain = np.copysign(1 / size, np.tanh(steps / size).mean())

    def __call__(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return each point's reward, -1 to 1, and its ``(N, 3)`` gradient per mm."""
        steps, slopes = self._steps(points)
        reward = np.tanh(self._gain * steps)
        return reward, slopes * (self._gain * (1 - reward**2))[:, None]

    def _steps(self, points: NDArray) -> tuple[NDArray, NDArray]:
        block, origin = self._to_voxels[:3, :3], self._to_voxels[:3, 3:]
        outer, outer_slope = _trilinear(self._log, block @ (points + self._reach).T + origin)
        inner, inner_slope = _trilinear(self._log, block @ (points - self._reach).T + origin)
        return outer - inner, (outer_slope - inner_slope).T @ block


def inside_image(image: Image, surface: Surface, reach_mm: float) -> NDArray:
    """Tell which points have both their samples among the image's finite voxels."""
    valid = np.isfinite(image.data).astype(np.float32)
    inside = np.ones(len(surface), dtype=bool)
    for side in (-reach_mm, reach_mm):
        voxels = image.grid.to_voxels(surface.points + side * surface.normals)
        inside &= ndimage.map_coordinates(valid, voxels.T, order=1) > 0.99
    return inside


def _log_intensity(image: Image, blur_mm: float) -> NDArray:
    """Smooth, take the logarithm, and continue beyond the mask so that its edge is no boundary."""
    data = smooth(image.data, image.grid.voxel_size, blur_mm * FWHM_PER_SIGMA)
    low, high = np.nanpercentile(data, [1, 99])
    # A signed image, such as a UNI or a phase-sensitive inversion recovery, is lifted above 0.
    data = np.log(np.maximum(data - min(low, 0.0), 0) + 0.05 * (high - low) + 1e-12)
    valid = np.isfinite(data)
    total = ndimage.uniform_filter(np.where(valid, data, 0), 5)
    weight = ndimage.uniform_filter(valid.astype(np.float32), 5)
    data = np.where(valid, data, (total + 1e-3 * np.nanmedian(data)) / (weight + 1e-3))
    return np.ascontiguousarray(np.pad(data, [(0, 1)] * 3, mode="edge"), dtype=np.float32)


def _trilinear(volume: NDArray, voxels: NDArray) -> tuple[NDArray, NDArray]:
    """Interpolate at ``(3, N)`` voxel coordinates, with the derivative along each axis."""
    clamped = np.clip(voxels, 0, np.array(volume.shape)[:, None] - 2)
    base = clamped.astype(np.intp)
    x, y, z = (clamped - base).astype(np.float32)
    strides = np.array(volume.strides) // volume.itemsize
    corners = np.tensordot(strides, np.indices((2, 2, 2)), 1)
    cube = volume.ravel()[corners[..., None] + strides @ base]
    along_x = cube[1] - cube[0]
    plane = cube[0] + x * along_x
    along_y = plane[1] - plane[0]
    line = plane[0] + y * along_y
    along_x = along_x[0] + y * (along_x[1] - along_x[0])
    slopes = np.stack([d[0] + z * (d[1] - d[0]) for d in (along_x, along_y)] + [line[1] - line[0]])
    return line[0] + z * slopes[2], slopes * (clamped == voxels)
