"""Points on the white-matter boundary of a rim, with their outward normals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminarflow.io.grids import Grid, Image
from laminarflow.registration.chains import Chain
from laminarflow.registration.features import crop_around

_WHITE, _GREY = 2, 3
_MAX_POINTS = 40_000


@dataclass(frozen=True)
class Surface:
    """``(N, 3)`` world points, and unit normals that point from white into grey matter."""

    points: NDArray
    normals: NDArray

    def __len__(self) -> int:
        return len(self.points)

    def select(self, which: NDArray) -> "Surface":
        """Return some of the points."""
        return Surface(self.points[which], self.normals[which])


def white_surface(rim: Image, grid: Grid, to_rim: Chain, seed: int = 0) -> Surface:
    """Sample the boundary between white and grey matter within a functional grid.

    The rim's white-matter label may be a thin border or the whole tissue. The result is in the
    world coordinates of ``grid``, which ``to_rim`` maps to those of the rim.
    """
    rim = crop_around(rim, grid, to_rim)
    labels = rim.data
    faces = _faces(labels == _WHITE, labels == _GREY)
    from_rim = to_rim.inverse()
    points = from_rim.map_points(rim.grid.to_world(faces))
    voxels = grid.to_voxels(points)
    chosen = np.flatnonzero(((voxels > -1) & (voxels < grid.shape)).all(axis=1))
    if not len(chosen):
        return Surface(np.empty((0, 3)), np.empty((0, 3)))
    chosen = np.sort(np.random.default_rng(seed).permutation(chosen)[:_MAX_POINTS])
    faces, points = faces[chosen], points[chosen]

    normals = _unit(_outward_gradient(labels, faces, rim) @ np.linalg.inv(rim.affine[:3, :3]))
    tips = from_rim.map_points(rim.grid.to_world(faces) + normals)
    return Surface(points, _unit(tips - points)).select(np.linalg.norm(normals, axis=1) > 0)


def _faces(white: NDArray, grey: NDArray) -> NDArray:
    """Return the voxel coordinates of the centres of faces between the two tissues."""
    faces = []
    for axis in range(3):
        before = (slice(None),) * axis + (slice(None, -1),)
        after = (slice(None),) * axis + (slice(1, None),)
        touching = (white[before] & grey[after]) | (grey[before] & white[after])
        faces.append(np.argwhere(touching) + np.eye(3)[axis] / 2)
    return np.concatenate(faces)


def _outward_gradient(labels: NDArray, faces: NDArray, rim: Image) -> NDArray:
    sides = np.array([0, 1, -1, 1], dtype=np.float32)[labels.astype(np.uint8)]
    sigma = np.maximum(0.7 / np.asarray(rim.grid.voxel_size), 0.7)
    field = ndimage.gaussian_filter(sides, sigma, truncate=2.5)

    def at(voxels: NDArray) -> NDArray:
        return ndimage.map_coordinates(field, voxels.T, order=1, mode="nearest")

    return np.column_stack([at(faces + step) - at(faces - step) for step in np.eye(3) / 2])


def _unit(vectors: NDArray) -> NDArray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
