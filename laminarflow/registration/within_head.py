"""Registration between two images of one head, either of which may be a thin slab."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from laminarflow.errors import InputError
from laminarflow.functional.smoothing import smooth
from laminarflow.io.grids import Image
from laminarflow.registration.antspy import Transform, register, repeatable
from laminarflow.registration.features import (
    coarsen_with_gaps,
    crop_around,
    detail,
    isotropic_grid,
    voxel_mm_of,
)
from laminarflow.registration.scoring import Score, score_alignment
from laminarflow.registration.search import search_poses
from laminarflow.registration.transforms.chains import TransformChain

LinkTransform = Literal["rigid", "affine", "syn"]

_WORKING_VOXEL_MM = 1.5
_FINE_VOXEL_MM = 0.8
_SEARCH_VOXELS_MM = (3.0, 2.0)
_SCORE_NOISE = 0.001  # of correlation; a gain of a tenth of a millimetre is lost in it
_STAY_PUT_MM = 0.1
_CLEARLY_FOUND = 0.75  # share in place at which no other start is tried
_ROUGH_VOXEL_MM = 2.5  # a scale at which uncorrected distortion does not hide the right pose


@dataclass(frozen=True)
class Alignment:
    """The result of one registration.

    Attributes
    ----------
    chain : Chain
        Source points to target points.
    score : Score
    steps : tuple of str
        What was done, in order.
    distortion_mm : float
        95th percentile of the distortion that was absorbed along the phase-encoding axis.
    """

    chain: TransformChain
    score: Score
    steps: tuple[str, ...]
    distortion_mm: float = 0.0


@repeatable
def align_intensities(
    source: Image,
    target: Image,
    start: NDArray | None = None,
    transform: LinkTransform = "rigid",
    search_degrees: float = 24.0,
    seed: int = 0,
) -> Alignment:
    """Register by mutual information, from the headers and, if that fails, from a wider search.

    Parameters
    ----------
    source, target : Image
        NaN outside the brain (see ``features.masked``). The source is the smaller or noisier one.
    start : (4, 4) array, optional
        Source to target points; by default the headers are the start.
    transform : {"rigid", "affine", "syn"}
    search_degrees : float
        The largest rotation searched; 0 turns the search off. Translation is unlimited.
    seed : int
    """
    pair = _Pair(source, target, seed)
    origin = "headers" if start is None else "initial transform"
    first = pair.scored(
        TransformChain.identity() if start is None else TransformChain.from_matrix(start), (origin,)
    )
    best = pair.improve(first, "rigid")
    if best.score.in_place < _CLEARLY_FOUND and search_degrees > 0:
        for pose in _searched_poses(source, target, first.chain.matrix, search_degrees):
            found = pair.improve(
                pair.scored(TransformChain.from_matrix(pose), ("search",)), "rigid"
            )
            if _strength(found.score) > 1.05 * _strength(best.score):
                best = found
            if pair.is_roughly_right(best):
                break
    if transform == "rigid" and not pair.is_roughly_right(best):
        # Nothing matched. The start is at least what the user expects, and it is flagged as poor.
        return first
    if transform != "rigid":
        best = pair.improve(best, "affine")
    return pair.improve(best, "syn", (20, 10)) if transform == "syn" else best


@repeatable
def refine_intensities(
    alignment: Alignment, source: Image, target: Image, seed: int = 0
) -> Alignment:
    """Repeat the rigid stage at the source's own resolution, for when no boundary fit follows."""
    pair = _Pair(source, crop_around(target, source.grid, alignment.chain), seed, _FINE_VOXEL_MM)
    # This close to the answer, a filter on one image alone would pull the fit aside.
    pair.moving = Image(detail(pair.moving.data), pair.moving.affine, target.source)
    refined = pair.improve(alignment, "rigid", iterations=(40,), slack=_SCORE_NOISE)
    if "rigid" in alignment.steps:
        return replace(refined, steps=alignment.steps)
    return refined


def stay_put(
    alignment: Alignment, source: Image, target: Image, start: TransformChain
) -> Alignment:
    """Return ``start`` itself if registration moved the image by less than its own precision."""
    if alignment.chain.is_linear and movement_mm(source, start, alignment.chain) < _STAY_PUT_MM:
        score = score_alignment(source, target, start)
        return Alignment(start, score, (alignment.steps[0], "already aligned"))
    return alignment


def movement_mm(
    image: Image, before: TransformChain, after: TransformChain, percentile: float = 50
) -> float:
    """Return a percentile of the distance between where two chains put the finite voxels."""
    voxels = np.argwhere(np.isfinite(image.data))
    points = image.grid.to_world(voxels[:: max(1, len(voxels) // 5000)])
    distances = np.linalg.norm(after.map_points(points) - before.map_points(points), axis=1)
    return float(np.percentile(distances, percentile))


def _searched_poses(
    source: Image, target: Image, start: NDArray, max_degrees: float
) -> Iterator[NDArray]:
    """Yield candidates lazily, so that the slower, finer search runs only if it is needed."""
    for voxel_mm in _SEARCH_VOXELS_MM:
        yield from search_poses(source, target, start, max_degrees, voxel_mm)


def _strength(score: Score) -> float:
    """Evidence for a pose: a small overlap reaches a high correlation by chance."""
    return score.correlation * score.overlap**0.5


class _Pair:
    """Two images, with the bias-free working copies that ANTs sees."""

    def __init__(
        self, source: Image, target: Image, seed: int, voxel_mm: float = _WORKING_VOXEL_MM
    ):
        self.source, self.target, self.seed = source, target, seed
        voxel_mm = max(voxel_mm, voxel_mm_of(source))
        # Coarse images need large patches, if the right place is to stand out from chance.
        self.scale = max(1.0, voxel_mm_of(source), voxel_mm_of(target))
        fixed = coarsen_with_gaps(source, voxel_mm, isotropic_grid(source.grid, voxel_mm, margin=3))
        moving = coarsen_with_gaps(
            target, voxel_mm, isotropic_grid(target.grid, voxel_mm, margin=3)
        )
        self.fixed = Image(detail(fixed.data), fixed.affine, source.source)
        background = smooth(moving.data, moving.grid.voxel_size, 20.0)
        self.moving = Image(moving.data - background, moving.affine, target.source)

    def scored(self, chain: TransformChain, steps: tuple[str, ...]) -> Alignment:
        return Alignment(chain, score_alignment(self.source, self.target, chain, self.scale), steps)

    def is_roughly_right(self, alignment: Alignment) -> bool:
        if not alignment.score.is_poor:
            return True
        scale = max(self.scale, _ROUGH_VOXEL_MM)
        rough = score_alignment(self.source, self.target, alignment.chain, scale)
        return rough.in_place >= 0.5

    def improve(
        self,
        current: Alignment,
        transform: Transform,
        iterations: tuple[int, ...] = (60, 25),
        slack: float = 0.0,
    ) -> Alignment:
        """Run one ANTs stage, and keep its result if the images match better, or within `slack`."""
        if current.score.overlap < 0.05:
            return current
        try:
            chain = register(
                self.fixed,
                self.moving,
                transform,
                start=current.chain.matrix,
                fixed_mask=Image(np.isfinite(self.fixed.data), self.fixed.affine),
                iterations=iterations,
                seed=self.seed,
                total_sigma=1.0,  # within one head, only smooth deformations are real
            )
        except InputError:  # ANTs gives up when a bad start drifts out of overlap
            return current
        result = self.scored(chain, (*current.steps, transform))
        return result if result.score.correlation > current.score.correlation - slack else current
