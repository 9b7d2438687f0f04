"""A scan compared with its own look-alike, painted from the anatomy.

The look-alike is a mixture of channels of the anatomy, with weights that are fitted to the scan.
It can therefore have any contrast, and borders that lie further in or out than the anatomy's, as
long as they do so on all sides of a fold. What remains is a shift.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from nibabel.affines import from_matvec
from numpy.typing import NDArray

from laminarflow.depth.solver.threads import run_together
from laminarflow.functional.separable import blur
from laminarflow.io.grids import Grid, Image
from laminarflow.io.trilinear import interpolate
from laminarflow.registration.features import no_finer_than, voxel_mm_of
from laminarflow.registration.refinement.channels import brightness_ramps, log_signal
from laminarflow.registration.transforms.chains import TransformChain

MIN_VOXELS = 500
"""Images that share fewer voxels are not compared."""

# Gaussian sigmas, in voxels.
_SHARP, _SOFT, _BACKGROUND, _NEIGHBOURHOOD = 0.5, 1.2, 2.5, 8.0
_LEVELS_MM = (2.5, 1.5)
_FINEST_MM = 0.7
_CELL_MM = 4.0
_OUTLIER_SD = 2.4  # Cauchy weights, 95% efficient for normal noise
_MIXTURE_SAMPLES = 50_000


@dataclass(frozen=True)
class Pulls:
    """The normal equations of a shift, summed over small cells of the scan.

    A cell would match best if the anatomy were looked up ``solve(stiffness, force)`` further on.

    Attributes
    ----------
    grid : Grid
        The cells, in the scan's world.
    force : (X, Y, Z, 3) array
    stiffness : (X, Y, Z, 3, 3) array
    correlation : float
        Of the scan's detail with that of its look-alike.
    """

    grid: Grid
    force: NDArray
    stiffness: NDArray
    correlation: float

    @property
    def filled(self) -> NDArray:
        """Which cells hold tissue of both images."""
        return np.einsum("...ii", self.stiffness) > 0


class Comparison:
    """A scan and channels of the anatomy, ready to be compared under any transform.

    Parameters
    ----------
    scan : Image
        NaN where it is not compared.
    channels : list of Image
        On one grid, with one outline.
    is_robust : bool
        Whether voxels that fit badly, such as veins, count for less.
    """

    def __init__(self, scan: Image, channels: list[Image], is_robust: bool = True):
        self.voxel_mm, self._is_robust = voxel_mm_of(scan), is_robust
        channels = run_together(*(partial(no_finer_than, x, self.voxel_mm, 2) for x in channels))
        self.scan, self.channel_grid = scan, channels[0].grid
        self._channels = [np.nan_to_num(channel.data) for channel in channels]
        self._known = np.isfinite(channels[0].data).astype(np.float32)
        self._inside = np.isfinite(scan.data)
        self._points = scan.grid.to_world(np.argwhere(self._inside))
        self._voxel = self.voxel_mm / scan.grid.voxel_size

    def pulls(self, chain: TransformChain) -> Pulls | None:
        """Compare under a chain from scan to anatomy points; None if they share too little."""
        shared, channels = self._look_up(chain)
        if shared.sum() < MIN_VOXELS:
            return None
        mean = _MaskedMean(shared, self._voxel)

        def details(image: NDArray, *sigmas: float) -> list[NDArray]:
            background = mean.trend(image)
            return [mean(image, sigma) - background for sigma in sigmas]

        jobs = (partial(details, channel, _SHARP, _SOFT) for channel in channels)
        (seen,), *pairs = run_together(partial(details, self.scan.data, _SHARP), *jobs)
        features = [feature for pair in pairs for feature in pair]
        expected = _mixture(features, seen, shared)
        if not (expected[shared].std() > 0 and seen[shared].std() > 0):
            return None
        correlation = float(np.corrcoef(seen[shared], expected[shared])[0, 1])

        gain, weight = np.ones(1, np.float32), shared / seen[shared].var()
        if self._is_robust:
            # Contrast differs between areas, and noise between the near and far side of the coil.
            power = mean(expected**2, _NEIGHBOURHOOD) + 1e-3 * expected[shared].var()
            gain = np.clip(mean(seen * expected, _NEIGHBOURHOOD) / power, 0.5, 2.0)
            misses = np.abs(seen - gain * expected)
            spread = 1.25 * mean(misses, _BACKGROUND) + 0.05 * seen[shared].std()
            weight = shared / (spread**2 + (misses / _OUTLIER_SD) ** 2)
        slopes = [gain * slope for slope in _slopes(expected, shared, self.scan.grid)]
        return _sum_cells(self.scan.grid, slopes, seen - gain * expected, weight, correlation)

    def _look_up(self, chain: TransformChain) -> tuple[NDArray, list[NDArray]]:
        voxels = self.channel_grid.to_voxels(chain.map_points(self._points))
        within = ((voxels >= 0) & (voxels <= np.array(self._known.shape) - 1)).all(axis=1)

        def pull(values: NDArray) -> NDArray:
            volume = np.zeros(self._inside.shape, np.float32, order="F")
            volume[self._inside] = within * interpolate(values, voxels)
            return volume

        known, *channels = run_together(*(partial(pull, x) for x in (self._known, *self._channels)))
        return known > 0.9, [values / np.maximum(known, 0.9) for values in channels]


def compare_tissues(source: Image, target: Image) -> list[Comparison]:
    """Prepare comparisons of brightness, from coarse voxels down to the source's own."""
    ramps, finest_mm = brightness_ramps(target), max(voxel_mm_of(source), _FINEST_MM)
    sizes = [mm for mm in _LEVELS_MM if mm > 1.4 * finest_mm] + [finest_mm]
    return [Comparison(log_signal(no_finer_than(source, mm)), ramps) for mm in sizes]


class _MaskedMean:
    """Gaussian means within one outline, whose edge then affects all images alike."""

    def __init__(self, inside: NDArray, voxel: NDArray):
        self.inside, self.voxel = inside, voxel
        self.weights: dict[float, NDArray] = {}

    def __call__(self, values: NDArray, sigma: float) -> NDArray:
        if sigma not in self.weights:
            self.weights[sigma] = np.maximum(blur(self.inside, sigma * self.voxel), 1e-6)
        return blur(np.where(self.inside, values, 0), sigma * self.voxel) / self.weights[sigma]

    def trend(self, values: NDArray) -> NDArray:
        """The slow part of an image.

        At an edge, such as a slab's face, one mean lags behind a slope of brightness and leaves a
        band that looks like displaced cortex. Smoothing what it left over takes most of that away.
        """
        trend = self(values, _BACKGROUND)
        return trend + self(values - trend, _BACKGROUND)


def _mixture(features: list[NDArray], seen: NDArray, inside: NDArray) -> NDArray:
    """The weighted sum of the features that is most like ``seen``, with veins as outliers."""
    where = np.nonzero(inside)
    sample = tuple(index[:: 1 + len(index) // _MIXTURE_SAMPLES] for index in where)
    design = np.column_stack([feature[sample] for feature in features]).astype(float)
    values, weights = seen[sample], np.ones(len(design))
    for _ in range(3):
        weighted = design.T * weights
        shares = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-8)[0]
        misses = np.abs(values - design @ shares)
        weights = 1 / (1 + (misses / (1.48 * _OUTLIER_SD * np.median(misses) + 1e-12)) ** 2)
    return sum((share * f for share, f in zip(shares.tolist(), features, strict=True)), 0 * seen)


def _slopes(volume: NDArray, inside: NDArray, grid: Grid) -> NDArray:
    """The world gradient, ``(3, X, Y, Z)``, from differences that stay within the outline."""
    along = np.zeros((3, *volume.shape), np.float32)
    for axis in range(3):
        slope, values, known = (np.moveaxis(a, axis, 0) for a in (along[axis], volume, inside))
        slope[1:-1] = (values[2:] - values[:-2]) / 2 * (known[2:] & known[:-2])
    return np.tensordot(np.linalg.inv(grid.affine[:3, :3]).T.astype(np.float32), along, 1)


def _sum_cells(
    grid: Grid, slopes: list[NDArray], residual: NDArray, weight: NDArray, correlation: float
) -> Pulls:
    steps = np.maximum(np.round(_CELL_MM / grid.voxel_size), 1).astype(int)

    def total(values: NDArray) -> NDArray:
        for axis, step in enumerate(steps):
            values = np.add.reduceat(values, np.arange(0, grid.shape[axis], step), axis)
        return values.astype(float)

    force = np.stack([total(weight * residual * slope) for slope in slopes], axis=-1)
    stiffness = np.empty((*force.shape, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        stiffness[..., i, j] = stiffness[..., j, i] = total(weight * slopes[i] * slopes[j])
    cells = Grid(force.shape[:3], grid.affine @ from_matvec(np.diag(steps), (steps - 1) / 2))
    return Pulls(cells, force, stiffness, correlation)
