"""From a participant's functional reference to their anatomy, through whatever images there are."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from laminarflow.errors import InputError, warn
from laminarflow.io.grids import Grid, Image
from laminarflow.registration.antspy import repeatable
from laminarflow.registration.chains import Chain
from laminarflow.registration.doubts import check_alignment, check_rim
from laminarflow.registration.features import tissue_only
from laminarflow.registration.scans import Scans
from laminarflow.registration.scoring import score_alignment
from laminarflow.registration.within_head import (
    Alignment,
    align_intensities,
    refine_intensities,
    refine_on_boundary,
    stay_put,
)
from laminarflow.study.registration import RegistrationSettings


@dataclass(frozen=True)
class Link:
    """One registration, for the report: ``image`` is the one whose points it maps."""

    name: str
    image: Image
    alignment: Alignment
    to_anatomy: Chain


@dataclass(frozen=True)
class Coregistration:
    """The chain from functional to anatomical points, and the links that it was made from."""

    chain: Chain
    links: list[Link] = field(default_factory=list)


@repeatable
def coregister(
    scans: Scans,
    settings: RegistrationSettings | None = None,
    supplied: Chain | None = None,
    start: NDArray | None = None,
    phase_direction: NDArray | None = None,
    seed: int = 0,
) -> Coregistration:
    """Register the functional reference to the anatomy, and warn if the result is poor.

    Parameters
    ----------
    scans : Scans
    settings : RegistrationSettings, optional
    supplied : Chain, optional
        Functional to anatomical points. It is scored and used as it is.
    start : (4, 4) array, optional
        The same, as a start in place of the headers.
    phase_direction : (3,) array, optional
        The phase-encoding direction in the reference's world.
    seed : int
    """
    settings = settings or RegistrationSettings.model_validate({})
    if scans.anatomy_is_t1epi:
        return Coregistration(Chain.identity())
    initial = Chain.identity() if start is None else Chain.from_matrix(start)
    if not scans.has_anatomical_space:
        result = Coregistration(Chain.identity())
    elif supplied is not None:
        result = _trust(scans, supplied, "supplied")
    elif settings.method == "header":
        result = _trust(scans, initial, "headers" if start is None else "initial transform")
    else:
        result = _register(scans, settings, start, phase_direction, seed)
    if result.links:
        check_alignment(result.links[-1].alignment, result.links[-1].image, supplied or initial)
    check_rim(scans, result.chain)
    return result


def _trust(scans: Scans, chain: Chain, origin: str) -> Coregistration:
    try:
        source, target = scans.sources[0], scans.target
    except InputError as error:
        warn(f"The alignment with the anatomy could not be scored. {error}")
        return Coregistration(chain)
    alignment = Alignment(chain, score_alignment(source, target, chain), (origin,))
    return Coregistration(chain, [Link("functional to anatomy", source, alignment, chain)])


def _register(
    scans: Scans,
    settings: RegistrationSettings,
    start: NDArray | None,
    phase_direction: NDArray | None,
    seed: int,
) -> Coregistration:
    attempts = []
    for links in _routes(scans, settings, start, seed):
        source, alignment = links[-1].image, links[-1].alignment
        if settings.method == "boundary" and not scans.rim_is_functional:
            axes = _phase_axes(source.grid, settings.distortion, phase_direction)
            spacing_mm = settings.distortion_spacing_mm
            alignment = refine_on_boundary(
                alignment, source, scans.target, scans.rim, axes, spacing_mm, seed
            )
        is_rigid = settings.transform == "rigid" and "boundary" not in alignment.steps
        if is_rigid and not alignment.score.is_poor:
            alignment = refine_intensities(alignment, source, scans.target, seed)
        initial = Chain.identity() if start is None else Chain.from_matrix(start)
        alignment = stay_put(alignment, source, scans.target, initial)
        attempts.append([*links[:-1], Link(links[-1].name, source, alignment, alignment.chain)])
        if not alignment.score.is_poor:
            break
    best = max(attempts, key=lambda links: links[-1].alignment.score.in_place)
    return Coregistration(best[-1].to_anatomy, best)


def _routes(
    scans: Scans, settings: RegistrationSettings, start: NDArray | None, seed: int
) -> Iterator[list[Link]]:
    """Yield ways to the anatomy, the most promising first; each ends with the whole chain."""
    degrees, transform = settings.search_degrees, settings.transform
    if scans.slab_anatomy is not None and start is None:
        source, slab = scans.sources[0], tissue_only(scans.slab_anatomy)
        first = align_intensities(source, slab, None, transform, degrees, seed)
        second = align_intensities(slab, scans.target, None, "rigid", degrees, seed)
        chain = first.chain.then(second.chain)
        steps = ("slab anatomy", *(first.steps[1:] or second.steps[1:]))
        whole = Alignment(chain, score_alignment(source, scans.target, chain), steps)
        yield [
            Link("functional to slab anatomy", source, first, chain),
            Link("slab anatomy to anatomy", slab, second, second.chain),
            Link("functional to anatomy", source, whole, chain),
        ]
    for source in scans.sources:
        direct = align_intensities(source, scans.target, start, transform, degrees, seed)
        yield [Link("functional to anatomy", source, direct, direct.chain)]


def _phase_axes(grid: Grid, choice: str, direction: NDArray | None) -> tuple[int, ...]:
    if choice != "auto":
        return () if choice == "none" else ("ijk".index(choice),)
    if direction is not None:
        return (int(np.abs(direction @ grid.affine[:3, :3] / grid.voxel_size).argmax()),)
    extent = np.array(grid.shape) * grid.voxel_size
    return tuple(axis for axis in range(3) if extent[axis] > 0.4 * extent.max())
