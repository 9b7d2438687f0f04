"""Functional voxels over a spherical cortex, mixed by brute-force sampling of the closed form."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

from laminarflow.io.grids import Grid
from support.cortices import centred_grid, shell_depth, world_points


def oblique_grid(voxel=0.9):
    grid = centred_grid((12, 12, 12), voxel, (0.2, 0.4, 0.1))
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", (20, -12, 33), degrees=True).as_matrix()
    return Grid(grid.shape, turn @ grid.affine)


def true_fractions(grid, n_layers=3, shape="sphere", fold="gyrus", samples=8):
    """(x, y, z, n_layers + 2) shares of white matter, each layer, and CSF."""
    centres, shares = world_points(grid), np.zeros((*grid.shape, n_layers + 2))
    for step in itertools.product((np.arange(samples) + 0.5) / samples - 0.5, repeat=3):
        depth = shell_depth(centres + grid.affine[:3, :3] @ step, shape, fold)
        tissue = np.clip(np.ceil(depth * n_layers), 0, n_layers + 1)
        shares += tissue[..., None] == np.arange(n_layers + 2)
    return shares / samples**3
