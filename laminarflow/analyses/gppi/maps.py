"""Whole-brain gPPI: a region's depths as seeds, every voxel as a target."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Literal, get_args

from laminarflow.analyses.gppi.terms import (
    SeedTerms,
    coupling_contrast,
    interaction_contrast,
    product_name,
)
from laminarflow.io.grids import Image
from laminarflow.registration.mni import MniResampler
from laminarflow.stats.design import Design
from laminarflow.stats.glm import Noise
from laminarflow.stats.glm_maps import EffectMaps, fit_series
from laminarflow.typing import NDArray, PathLike

MapKind = Literal["interaction", "difference", "coupling", "product"]


@dataclass(frozen=True)
class MapName:
    """What a whole-brain map shows.

    ``interaction`` is one seed's task-dependent coupling, and ``difference`` that of one seed minus
    another's. ``coupling`` is a seed's task-independent coupling, ``product`` that of two seeds'
    product.
    """

    kind: MapKind
    seeds: tuple[str, ...]
    contrast: str = ""

    def order(self) -> tuple[int, str, tuple[str, ...]]:
        """Return a sort key that puts the task-dependent maps first."""
        return get_args(MapKind).index(self.kind), self.contrast, self.seeds

    def __str__(self) -> str:
        if self.kind == "coupling":
            return f"{self.seeds[0]}, task-independent"
        if self.kind == "product":
            return " × ".join(self.seeds)
        return f"{' minus '.join(self.seeds)}, {self.contrast}"


def fit_gppi_maps(
    series: Sequence[PathLike],
    terms: SeedTerms,
    seeds: Mapping[str, NDArray],
    contrasts: Mapping[str, Mapping[str, float]],
    to_mni: MniResampler,
    noise: Noise = "ar1",
) -> dict[MapName, EffectMaps]:
    """Fit one model with all seeds, their interactions and their products to every MNI voxel.

    This is the whole-brain model of Sharoh et al. (2019). Volumes are moved to MNI space and
    smoothed as they are read, so no MNI series is written. Effects are in percent of the voxel's
    mean per unit of the seed.

    Parameters
    ----------
    series : the runs, on the functional grid
    terms : the runs' task design, with the way to form interactions
    seeds : unsmoothed time courses over all runs, by name
    contrasts : by name, a weight for each condition
    to_mni : resamples and smooths one volume
    """
    design = terms.design_with(seeds, products=True)
    weights = map_contrasts(design, list(seeds), contrasts)
    maps = fit_series(
        series,
        design,
        {repr(name): contrast for name, contrast in weights.items()},
        mask=Image(to_mni.coverage, to_mni.grid.affine),
        noise=noise,
        percent=True,
        prepare=to_mni,
        prepared_grid=to_mni.grid,
    )
    return {name: maps[repr(name)] for name in weights}


def map_contrasts(
    design: Design, seeds: Sequence[str], contrasts: Mapping[str, Mapping[str, float]]
) -> dict[MapName, NDArray]:
    """Return the weights of each map, over the columns of a whole-brain gPPI design."""
    weights = {}
    for label, contrast in contrasts.items():
        own = {seed: design.weights(interaction_contrast(seed, contrast)) for seed in seeds}
        for seed in seeds:
            weights[MapName("interaction", (seed,), label)] = own[seed]
        for first, second in combinations(seeds, 2):
            weights[MapName("difference", (first, second), label)] = own[first] - own[second]
    for seed in seeds:
        weights[MapName("coupling", (seed,))] = design.weights(coupling_contrast(seed, design))
    for pair in combinations(seeds, 2):
        weights[MapName("product", pair)] = design.weights({product_name(*pair): 1.0})
    return weights
