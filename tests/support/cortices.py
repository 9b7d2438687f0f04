"""Cortices whose depth is known in closed form, digitised by their voxel centres."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from laminarflow.io.grids import Grid, Image

INNER, OUTER = 2.0, 5.0


@dataclass
class Cortex:
    rim: Image
    equivolume: np.ndarray
    equidistant: np.ndarray
    thickness: np.ndarray

    @property
    def grey(self):
        return self.rim.data == 3

    def error(self, image, truth="equivolume", where=True):
        """Mean absolute error over the grey matter."""
        return float(np.abs(image.data - getattr(self, truth))[self.grey & where].mean())


def centred_grid(extent, voxel, offset=(0, 0, 0)):
    """A grid of about `extent` mm around the origin, moved by `offset` voxels."""
    voxel = np.broadcast_to(voxel, 3).astype(float)
    shape = 2 * np.ceil(np.asarray(extent) / voxel / 2).astype(int) + 1
    affine = np.diag([*voxel, 1.0])
    affine[:3, 3] = (np.asarray(offset) - (shape - 1) / 2) * voxel
    return Grid(shape, affine)


def world_points(grid):
    return grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))


def labelled(depth, affine):
    return Image(np.where(depth < 0, 2, np.where(depth > 1, 1, 3)).astype(np.uint8), affine)


def thinned(rim):
    """The same rim with only the border voxels that share a face with grey matter."""
    return Image(rim.data * ndimage.binary_dilation(rim.data == 3), rim.affine)


def shell_depth(points, shape="sphere", fold="gyrus", method="equivolume"):
    dimensions = 3 if shape == "sphere" else 2
    radius = np.linalg.norm(points[..., :dimensions], axis=-1)
    power = dimensions if method == "equivolume" else 1
    outwards = (radius**power - INNER**power) / (OUTER**power - INNER**power)
    return outwards if fold == "gyrus" else 1 - outwards


def shell(shape="sphere", fold="gyrus", voxel=0.4, offset=(0, 0, 0), grid=None):
    grid = grid or centred_grid((13, 13, 13 if shape == "sphere" else 4), voxel, offset)
    points = world_points(grid)
    depths = [shell_depth(points, shape, fold, method) for method in ("equivolume", "equidistant")]
    return Cortex(labelled(depths[1], grid.affine), *depths, np.full(grid.shape, OUTER - INNER))


def flat_sheet(grid, normal, thickness=3.0):
    depth = world_points(grid) @ (np.array(normal) / np.linalg.norm(normal)) / thickness + 0.5
    return Cortex(labelled(depth, grid.affine), depth, depth, np.full(grid.shape, thickness))


def folded_sheet(voxel=0.4):
    """Straight columns, 2 to 3.2 mm long, through a wavy middle surface.

    At height h above the middle, a column's width is proportional to 1 - curvature * h.
    """
    grid = centred_grid((32, 13, 2), voxel, (0.3, 0.2, 0))
    x, wave = np.linspace(-24, 24, 20001), 2 * np.pi / 16
    y, rise = 2.5 * np.sin(wave * x), 2.5 * wave * np.cos(wave * x)
    points = world_points(grid)[..., :2]
    distance, foot = cKDTree(np.column_stack([x, y])).query(points)
    height = distance * np.sign(points[..., 1] - y[foot])
    curvature = (-(wave**2) * y / (1 + rise**2) ** 1.5)[foot]
    thickness = 2.6 + 0.6 * np.sin(wave * x[foot] / 1.5 + 1)
    equidistant = height / thickness + 0.5
    volume = height + thickness / 2 - curvature * (height**2 - thickness**2 / 4) / 2
    return Cortex(labelled(equidistant, grid.affine), volume / thickness, equidistant, thickness)


def domes_and_saddles(voxel=0.4, seed=0):
    """Like `folded_sheet`, but wavy both ways, 2.1 to 3.1 mm thick, tilted and moved at random."""
    rng = np.random.default_rng(seed)
    grid = centred_grid((26, 26, 15), voxel, rng.random(3))
    points = world_points(grid) @ Rotation.from_rotvec(0.12 * rng.normal(size=3)).as_matrix()
    wave, foot = 2 * np.pi / np.array([15, 19]), points[..., :2].copy()
    for _ in range(25):  # walk to the nearest point of the middle surface
        above = points[..., 2] - 1.6 * np.sin(wave * foot).sum(axis=-1)
        rise, aside = 1.6 * wave * np.cos(wave * foot), points[..., :2] - foot
        metric, pull = 1 + (rise**2).sum(axis=-1), aside + rise * above[..., None]
        foot += 0.6 * (pull - rise * ((rise * pull).sum(axis=-1) / metric)[..., None])
    height = np.sign(above) * np.hypot(np.linalg.norm(aside, axis=-1), above)
    bend = -1.6 * wave**2 * np.sin(wave * foot)
    curvature_sum = ((1 + rise[..., ::-1] ** 2) * bend).sum(axis=-1) / metric**1.5
    curvature_product = bend.prod(axis=-1) / metric**2
    thickness = 2.6 + 0.5 * np.sin(foot[..., 0] / 4 + 1) * np.cos(foot[..., 1] / 5)
    white, own, pial = (
        h - curvature_sum * h**2 / 2 + curvature_product * h**3 / 3
        for h in (-thickness / 2, height, thickness / 2)
    )
    equidistant = height / thickness + 0.5
    rim = labelled(equidistant, grid.affine)
    return Cortex(rim, (own - white) / (pial - white), equidistant, thickness)


def sulcus(gap, voxel=0.25, thickness=(2.5, 2.5), offset=(0.5, 0.5, 0)):
    """Two flat banks `gap` mm apart that open at y = 10; the truth holds for -3 < y < 4."""
    grid = centred_grid((12, 24, 1), voxel, offset)
    x, y, _ = np.moveaxis(world_points(grid), -1, 0)
    local = np.where(x < 0, *thickness)
    from_middle = np.hypot(x, np.minimum(y + 7, 0))
    depth = 1 - np.minimum(from_middle - gap / 2, 10 - y) / local
    return Cortex(labelled(depth, grid.affine), depth, depth, local)
