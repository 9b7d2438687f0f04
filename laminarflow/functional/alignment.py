"""Rigid alignment of volumes to a template of the same contrast, from coarse to fine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import ndimage

from laminarflow.errors import InputError
from laminarflow.functional.landmarks import (
    FEWEST_SLICES,
    Landmarks,
    robust_weights,
    slab_axis,
)
from laminarflow.functional.rigid import rigid_matrix
from laminarflow.functional.separable import apply_along_axes, gaussian_matrix, local_mean
from laminarflow.functional.splines import Spline
from laminarflow.io.grids import Grid, Image
from laminarflow.typing import Array

COARSE_FACTORS = (8, 4, 2)
COARSE_LANDMARKS = 6_000
FINE_LANDMARKS = 60_000
FEWEST_LANDMARKS = 30
MOST_ITERATIONS = 30
OUTLIER_WIDTH = 4.0  # robust SDs


@dataclass(frozen=True)
class Fit:
    """One volume aligned to the template."""

    transform: Array
    """4x4, from the template's world coordinates to the volume's."""
    values: Array
    """The volume at the finest landmarks; NaN outside its slab."""


class _Volume:
    """A moving volume at one resolution."""

    def __init__(self, image: Image, order: int) -> None:
        self.spline = Spline(image.data, order)
        self.from_world = np.linalg.inv(image.affine)
        self.shape = np.array(image.data.shape)

    def sample(self, landmarks: Landmarks, transform: Array) -> tuple[Array, Array]:
        """Values at the landmarks (0 where unknown), and weights that fade at the slab's edge."""
        to_voxels = self.from_world @ transform
        values = self.spline.at_points(landmarks.points, to_voxels)
        return values, _fade_at_edges(values, landmarks.points, to_voxels, self.shape)


class Aligner:
    """Finds where a template lies in other volumes.

    Inverse-compositional Gauss-Newton (Baker and Matthews 2004) on intensity differences, with
    the Geman-McClure weights that Freire and Mangin (2001) proposed against activation bias.

    Parameters
    ----------
    template : Image
        NaN where unknown.
    mask : bool array
        The brain, on the template's grid.
    tile_width : int
        In-plane width, in voxels, over which a slice's gain is taken to be constant.
    """

    def __init__(self, template: Image, mask: Array, tile_width: int = 32) -> None:
        grid = template.grid
        self.voxel_mm = float(min(grid.voxel_size))
        usable = mask & _interior(np.isfinite(template.data))
        template = _filled(template)
        tile_shape = np.full(3, tile_width)
        tile_shape[slab_axis(grid)] = 1
        limit = int(np.clip(usable.sum() // 2, 3_000, FINE_LANDMARKS))
        self.landmarks = Landmarks(template, usable, tile_shape, limit)
        if len(self.landmarks) < FEWEST_LANDMARKS or not self.landmarks.jacobian.any():
            raise InputError(
                template.source,
                "the image shows too little of a brain to estimate motion from",
                "check that it is a raw functional series, or set realign = false",
            )
        self._coarse: list[tuple[float, Landmarks]] = []
        for factor in COARSE_FACTORS:
            if max(grid.shape) >= 9 * factor:
                self._add_coarse_level(template, usable, factor * self.voxel_mm)

    def align(self, image: Image, starts: Sequence[Array] = (np.eye(4),)) -> Fit:
        """Align a volume, from whichever of the 4x4 `starts` fits it best."""
        filled = _filled(image)
        levels = [
            (spacing, landmarks, _Volume(_reduce(filled, spacing), 1))
            for spacing, landmarks in self._coarse
        ]
        finest = _Volume(image, 3)
        _, landmarks, volume = levels[0] if levels else (0, self.landmarks, finest)
        transform = min(starts, key=lambda start: _mismatch(landmarks, volume, start))
        for spacing, landmarks, volume in levels:
            transform, _ = _refine(landmarks, volume, transform, spacing, 0.03 * spacing)
        tolerance = 0.002 * self.voxel_mm
        return Fit(*_refine(self.landmarks, finest, transform, self.voxel_mm, tolerance))

    def _add_coarse_level(self, template: Image, usable: Array, spacing: float) -> None:
        reduced = _reduce(template, spacing)
        # Reaching a little beyond the brain brings in its outline, which guides from afar.
        near_brain = _reduce(Image(usable, template.affine), spacing).data > 0.2
        near_brain &= _interior(np.ones_like(near_brain))
        landmarks = Landmarks(reduced, near_brain, np.full(3, 12), COARSE_LANDMARKS)
        if len(landmarks) >= 5 * FEWEST_LANDMARKS:
            self._coarse.append((spacing, landmarks))


def _refine(
    landmarks: Landmarks, volume: _Volume, transform: Array, longest: float, tolerance: float
) -> tuple[Array, Array]:
    """Iterate until a step is under `tolerance` mm; also return the values at the result."""
    weights = None
    for _ in range(MOST_ITERATIONS):
        values, inside = volume.sample(landmarks, transform)
        residuals = landmarks.residuals(
            values, inside if weights is None else weights * (inside > 0)
        )
        weights = robust_weights(residuals, inside, OUTLIER_WIDTH)
        step = landmarks.step(values, weights)
        length = landmarks.step_length(step)
        step *= min(1.0, longest / max(length, 1e-12))
        transform = transform @ np.linalg.inv(rigid_matrix(step, landmarks.centre))
        if length < tolerance:
            break
    return transform, np.where(inside > 0, values, np.float32(np.nan))


def _mismatch(landmarks: Landmarks, volume: _Volume, transform: Array) -> float:
    """Unexplained share of the signal; infinite when little of the template is covered."""
    values, weights = volume.sample(landmarks, transform)
    power = weights @ values**2
    if power <= 0 or weights.mean() < 0.2:
        return np.inf
    return float(weights @ landmarks.residuals(values, weights) ** 2 / power)


def _reduce(image: Image, spacing: float) -> Image:
    """Smooth and subsample to about `spacing` mm, but less across a thin slab."""
    grid: Grid = image.grid
    matrices, steps = [], []
    for length, size in zip(grid.shape, grid.voxel_size, strict=True):
        steps.append(max(1, min(round(spacing / size), length // 9)))
        sigma = min(0.6 * spacing / size, length / 10)
        matrices.append(gaussian_matrix(length, round(float(sigma), 2), steps[-1]))
    return Image(apply_along_axes(image.data, matrices), image.affine @ np.diag([*steps, 1]))


def _filled(image: Image) -> Image:
    finite = np.isfinite(image.data)
    if finite.all():
        return image
    data = np.where(finite, image.data, local_mean(image.data, finite, 2.0))
    return Image(data, image.affine, image.source)


def _interior(known: Array) -> Array:
    """Known voxels whose neighbours are known too; a thin slab keeps its outer slices."""
    size = [3 if length >= FEWEST_SLICES else 1 for length in known.shape]
    return ndimage.minimum_filter(known, size=size, mode="constant", cval=False)


@njit(cache=True, nogil=True)
def _fade_at_edges(values: Array, points: Array, matrix: Array, shape: Array) -> Array:
    """Weights from 0 at the outermost voxel centres to 1 a voxel further in; zeroes NaN values."""
    weights = np.empty_like(values)
    for n in range(len(values)):
        weight = 1.0
        for axis in range(3):
            if shape[axis] >= FEWEST_SLICES:
                position = matrix[axis, 3]
                for column in range(3):
                    position += matrix[axis, column] * points[n, column]
                weight = min(weight, position, shape[axis] - 1 - position)
        if np.isnan(values[n]):
            values[n], weight = 0, 0
        weights[n] = max(weight, 0)
    return weights
