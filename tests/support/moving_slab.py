"""Series made by moving a still image by known amounts, with SciPy alone."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from laminarflow.io.grids import Grid, Image
from laminarflow.io.series import SeriesWriter


def textured_slab(shape=(40, 40, 14), seed=0):
    """An oblique slab that lies wholly inside tissue."""
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.3)
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xz", [20, -10], degrees=True).as_matrix() * [-0.8, 0.8, 1]
    affine[:3, 3] = [30, -20, 10]
    return Image((1000 + 150 * texture / texture.std()).astype(np.float32), affine)


def move(grid, translation=(0, 0, 0), degrees=(0, 0, 0)):
    """The 4x4 that turns the head about the middle of the grid, then shifts it."""
    centre = grid.to_world((np.array(grid.shape) - 1) / 2)
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = translation + centre - matrix[:3, :3] @ centre
    return matrix


def random_moves(grid, count, mm, degrees, seed=0):
    """Independent head positions; the first is the still one."""
    rng = np.random.default_rng(seed)
    draws = rng.uniform(-1, 1, (count - 1, 2, 3))
    return np.array([np.eye(4), *(move(grid, mm * shift, degrees * turn) for shift, turn in draws)])


def inner_grid(grid, margin):
    """The grid without `margin` voxels at each side, so that motion brings in real tissue."""
    affine = grid.affine.copy()
    affine[:3, 3] = grid.to_world(np.array(margin))
    return Grid(np.array(grid.shape) - 2 * np.array(margin), affine)


def scan(head, position, grid, order=3):
    """What `grid` shows once the head has moved by the 4x4 `position`."""
    matrix = np.linalg.inv(head.affine) @ np.linalg.inv(position) @ grid.affine
    return ndimage.affine_transform(
        head.data, matrix, output_shape=grid.shape, order=order, mode="nearest"
    )


def write_series(path, volumes, grid, noise=0.0, seed=0, tr=2.0):
    rng = np.random.default_rng(seed)
    with SeriesWriter(path, grid, len(volumes), tr) as writer:
        for volume in volumes:
            writer.write(volume + noise * rng.standard_normal(grid.shape, dtype=np.float32))
    return path


def displacement_errors(estimated, true, points):
    """For each volume, the mean distance in mm between estimated and true positions of `points`."""
    return np.array(
        [
            np.linalg.norm(points @ error[:3, :3].T + error[:3, 3], axis=1).mean()
            for error in np.asarray(estimated) - np.asarray(true)
        ]
    )


def activated_slab_series(path, slab, count, activation, seed=0):
    """Write a real slab moved by up to 2 mm and 1°, at a temporal SNR of 15.

    In blocks of three volumes, the outer 3 mm of one half of the brain brighten by the fraction
    `activation`. Returns the true moves, and points in the brain.
    """
    brain = ndimage.binary_opening(slab.data > 0.25 * np.percentile(slab.data, 98), iterations=2)
    shell = brain & ~ndimage.binary_erosion(brain, iterations=4)
    shell[: len(shell) // 2] = False
    active = Image(slab.data * (1 + activation * shell).astype(np.float32), slab.affine)
    moves = random_moves(slab.grid, count, mm=2, degrees=1, seed=seed)
    volumes = [scan(active if n // 3 % 2 else slab, m, slab.grid) for n, m in enumerate(moves)]
    write_series(path, volumes, slab.grid, slab.data[brain].mean() / 15, seed)
    return moves, slab.grid.to_world(np.argwhere(brain)[::50])
