"""The voxels of a template that show motion best, and the rigid step that their values ask for."""

import numpy as np
from numba import njit

from laminarflow.functional.motion.rigid import grid_centre
from laminarflow.functional.motion.splines import derivative_matrix
from laminarflow.functional.separable import blur
from laminarflow.io.grids import Grid, Image
from laminarflow.typing import Array

FEWEST_SLICES = 5  # thinner slabs say too little about motion through their plane
MAD_TO_SIGMA = 1.4826


def slab_axis(grid: Grid) -> int:
    """The voxel axis along which a grid is thinnest."""
    if min(grid.shape) < FEWEST_SLICES:
        return int(np.argmin(grid.shape))
    return 2 - int(np.argmin((np.array(grid.shape) * grid.voxel_size)[::-1]))


def is_thin(grid: Grid) -> bool:
    """Whether a grid has too few slices to be aligned through its plane."""
    return min(grid.shape) < FEWEST_SLICES


class Landmarks:
    """The steepest voxels of a template inside a mask, grouped in tiles.

    Every tile has a free gain. That keeps what is fixed to the scanner (the slab profile, coil
    sensitivity, drift, slice-wise fluctuations) from being explained as motion.

    Parameters
    ----------
    template : Image
        Finite everywhere.
    mask : bool array
        Where landmarks may lie.
    tile_shape : (3,) int array
        Largest tile, in voxels.
    limit : int
        Most landmarks to keep.
    """

    def __init__(self, template: Image, mask: Array, tile_shape: Array, limit: int) -> None:
        grid = template.grid
        voxels = np.argwhere(mask.T)[:, ::-1]  # in memory order
        # Residuals are weighed by the gradient of a smoothed template: as insensitive to
        # aliasing as smoothing each volume, but nothing is blurred across the slab's edge.
        smooth_gradient = _world_gradient(blur(template.data, 0.5), grid, voxels)
        steepest = np.arange(len(voxels))
        if len(voxels) > limit:
            steepest = np.argpartition(-(smooth_gradient**2).sum(axis=1), limit)[:limit]
        tiles = _tile_numbers(voxels[steepest], np.array(grid.shape), tile_shape)
        chosen = steepest[np.lexsort((steepest, tiles))]
        voxels = voxels[chosen]

        self._grid, self._voxels = grid, tuple(voxels.T)
        self.tile_bounds = np.flatnonzero(np.diff(np.sort(tiles), prepend=-1, append=-1))
        self.centre = grid_centre(grid)
        self.points = np.ascontiguousarray(grid.to_world(voxels), dtype=np.float64)
        self.values = template.data[tuple(voxels.T)].astype(np.float32)
        arms = self.points - self.centre
        self.radius = float(np.sqrt((arms**2).sum(axis=1).mean())) if len(arms) else 1.0
        self.jacobian = _rigid_jacobian(_world_gradient(template.data, grid, voxels), arms)
        self._smooth_jacobian = _rigid_jacobian(smooth_gradient[chosen], arms)
        self._discount_artefacts(template.data, voxels)
        self._directions = _free_directions(grid, self.radius)

    def __len__(self) -> int:
        return len(self.values)

    def residuals(self, values: Array, weights: Array) -> Array:
        """What the template, scaled tile by tile, leaves unexplained of `values`."""
        return _tile_residuals(values, weights, self.values, self.tile_bounds)

    def agreement(self, values: Array) -> float:
        """Correlation of `values` with the template, once each tile's mean is taken from both."""
        known = np.isfinite(values).astype(np.float32)
        ones = np.ones_like(known)
        first, second = (
            known * _tile_residuals(np.nan_to_num(x), known, ones, self.tile_bounds)
            for x in (values, self.values)
        )
        spread = float(np.linalg.norm(first)) * float(np.linalg.norm(second))
        return float(first @ second) / spread if spread > 0 else 0.0

    def sensitivity(self, values: Array, weights: Array) -> Array:
        """The 6x6 matrix that `step` needs; it changes little once the fit is close."""
        matrix = _normal_matrix(
            values, weights, self.values, self.jacobian, self._smooth_jacobian, self.tile_bounds
        )
        matrix = self._directions.T @ matrix @ self._directions
        # The ridge holds still any direction along which the image has no features.
        matrix += np.eye(len(matrix)) * (1e-4 * abs(np.trace(matrix)) + 1e-30)
        return self._directions @ np.linalg.solve(matrix, self._directions.T)

    def step(self, values: Array, weights: Array, sensitivity: Array) -> Array:
        """The six rigid parameters by which to move the template so that it shows `values`."""
        return sensitivity @ ((weights * self.residuals(values, weights)) @ self._smooth_jacobian)

    def sum_nearby(self, values: Array) -> Array:
        """For each landmark, a Gaussian-weighted sum of `values` over it and its neighbours."""
        volume = np.zeros(self._grid.shape, np.float32, order="F")
        volume[self._voxels] = values
        return blur(volume, 0.7)[self._voxels]

    def step_length(self, step: Array) -> float:
        """How far a step moves a typical landmark, in mm."""
        return float(np.sqrt(step[:3] @ step[:3] + self.radius**2 * (step[3:] @ step[3:])))

    def _discount_artefacts(self, data: Array, voxels: Array) -> None:
        """Make steps blind to changes of shading and sharpness, which shift one-sided edges."""
        changes = list(self.values * (self.points - self.centre).T.astype(np.float32))
        last = np.array(data.shape) - 1
        for offset in np.vstack([np.eye(3, dtype=int), 2 * np.eye(3, dtype=int)]):
            ahead, behind = (data[tuple(np.clip(voxels + o, 0, last).T)] for o in (offset, -offset))
            changes.append(ahead + behind - 2 * self.values)
        everywhere = np.ones_like(self.values)
        basis = np.column_stack([self.residuals(np.array(x), everywhere) for x in changes])
        self._smooth_jacobian -= basis @ np.linalg.lstsq(basis, self._smooth_jacobian, 1e-5)[0]


def robust_weights(residuals: Array, prior: Array, width: float) -> Array:
    """Geman-McClure weights times `prior`; a residual of `width` robust SDs gets a quarter."""
    some = slice(None, None, 1 + len(residuals) // 2000)
    sizes = np.abs(residuals[some][prior[some] > 0])
    if not sizes.any():
        return prior
    sigma = MAD_TO_SIGMA * np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]
    scale = np.float32(width * max(sigma, 0.1 * sizes.mean()))
    return prior / (1 + (residuals / scale) ** 2) ** 2


def _tile_numbers(voxels: Array, shape: Array, tile_shape: Array) -> Array:
    counts = -(-shape // tile_shape)
    return np.ravel_multi_index(tuple((voxels * counts // shape).T), tuple(counts))


def _world_gradient(data: Array, grid: Grid, voxels: Array) -> Array:
    along_i, along_j, along_k = map(derivative_matrix, data.shape)
    slices = np.ascontiguousarray(data.T, dtype=np.float32)
    flat = np.ravel_multi_index(tuple(voxels.T), data.shape, order="F")
    slopes = [
        slope.ravel()[flat]
        for slope in (
            slices @ along_i.T,
            along_j @ slices,
            along_k @ slices.reshape(len(slices), -1),
        )
    ]
    return np.column_stack(slopes) @ np.linalg.inv(grid.affine[:3, :3])


def _rigid_jacobian(gradient: Array, arms: Array) -> Array:
    return np.ascontiguousarray(np.hstack([gradient, np.cross(arms, gradient)]), dtype=np.float32)


def _free_directions(grid: Grid, radius: float) -> Array:
    """Columns that span the motions to estimate, each about 1 mm long."""
    scales = np.repeat([1, 1 / max(radius, 1e-3)], 3)[:, None]
    if not is_thin(grid):
        return np.eye(6) * scales
    first, second = np.delete(grid.affine[:3, :3] / grid.voxel_size, slab_axis(grid), axis=1).T
    directions = np.zeros((6, 3))
    directions[:3, 0], directions[:3, 1], directions[3:, 2] = first, second, np.cross(first, second)
    return directions * scales


@njit(cache=True, nogil=True)
def _tile_residuals(values: Array, weights: Array, template: Array, bounds: Array) -> Array:
    residuals = np.empty_like(values)
    for tile in range(len(bounds) - 1):
        product, power = 0.0, 1e-30
        for n in range(bounds[tile], bounds[tile + 1]):
            product += weights[n] * template[n] * values[n]
            power += weights[n] * template[n] * template[n]
        for n in range(bounds[tile], bounds[tile + 1]):
            residuals[n] = values[n] - product / power * template[n]
    return residuals


@njit(cache=True, nogil=True)
def _normal_matrix(
    values: Array,
    weights: Array,
    template: Array,
    jacobian: Array,
    smooth_jacobian: Array,
    bounds: Array,
) -> Array:
    """The Gauss-Newton matrix of the six parameters, with each tile's gain eliminated."""
    left, right = np.empty_like(jacobian), np.empty_like(jacobian)
    overlap = np.empty(6, np.float32)
    for tile in range(len(bounds) - 1):
        product, power, overlap[:] = 0.0, 1e-30, 0
        for n in range(bounds[tile], bounds[tile + 1]):
            weighted = weights[n] * template[n]
            product += weighted * values[n]
            power += weighted * template[n]
            for column in range(6):
                overlap[column] += weighted * jacobian[n, column]
        for column in range(6):  # first, since 1 / power overflows where a tile has no weight
            overlap[column] /= power
        for n in range(bounds[tile], bounds[tile + 1]):
            scale = np.float32(weights[n] * product / power)
            for column in range(6):
                left[n, column] = scale * smooth_jacobian[n, column]
                right[n, column] = jacobian[n, column] - template[n] * overlap[column]
    return left.T @ right
