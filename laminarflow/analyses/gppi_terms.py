"""The terms that a seed adds to a task design in a generalised psychophysiological interaction."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from laminarflow.analyses.gppi_deconvolution import Deconvolver
from laminarflow.errors import warn
from laminarflow.stats.design import Design, condition_timing
from laminarflow.stats.hrf import SPLINE_LAGS, spline_basis
from laminarflow.typing import NDArray

CONDITION_THRESHOLD = 1e-4
_HIGH_OVERLAP = 0.9


def seed_name(seed: str) -> str:
    """Return the design column of a seed's own time course."""
    return f"{seed} (seed)"


def interaction_name(seed: str, condition: str) -> str:
    """Return the design column of a seed's interaction with a condition."""
    return f"{seed} x {condition} (interaction)"


def product_name(first: str, second: str) -> str:
    """Return the design column of the product of two seeds."""
    return f"{first} x {second} (product)"


def interaction_contrast(seed: str, contrast: Mapping[str, float]) -> dict[str, float]:
    """Carry a contrast of conditions over to a seed's interaction terms."""
    return {interaction_name(seed, condition): weight for condition, weight in contrast.items()}


def coupling_contrast(seed: str, design: Design) -> dict[str, float]:
    """Return the weights of a seed's task-independent coupling."""
    names = (seed_name(seed), _neural_name(seed))
    return {name: 1.0 for name in names if name in design.columns}


def detrend(course: NDArray, design: Design) -> NDArray:
    """Remove each run's mean, drift and other nuisance terms; censored volumes become 0.

    The trend is fitted together with the task. Fitted alone it would follow the task response,
    and put the same false slow wave into the interactions of every depth.
    """
    nuisance = slice(design.n_task_columns, design.constants[-1] + 1)
    return _centre(_without(course, design, slice(nuisance.stop), nuisance), design) * design.keep


def with_flexible_responses(design: Design) -> Design:
    """Return the design with splines after each condition's onsets, and after its offsets.

    A strong response that the canonical shape misses leaves a misfit in seed and target alike,
    in the same conditions in every participant, which the group test takes for an interaction.
    These terms absorb a mean response of any shape, for events of any duration.
    """
    terms: dict[str, NDArray] = {}
    clocks = [np.asarray(nuisance.frame_times, dtype=float) for nuisance in design.nuisances]
    for condition in design.conditions:
        timings = [condition_timing(events, condition) for events in design.events]
        edges = {
            "onset": [onsets for onsets, _ in timings],
            "offset": [(onsets + durations)[durations > 0] for onsets, durations in timings],
        }
        for edge, moments in edges.items():
            basis = np.vstack(list(map(spline_basis, clocks, moments)))
            for lag, column in zip(SPLINE_LAGS, basis.T, strict=True):
                if column.any():
                    terms[f"{condition} ({lag:g} s after {edge})"] = column
    if 2 * len(terms) > design.keep.sum() - len(design.columns):
        warn(
            "There are too few volumes to fit each condition's own response shape, so the gPPI "
            "has only the canonical one. A strong response of another shape can then pass for "
            "an interaction.",
            severe=True,
        )
        return design
    return design.extended(terms) if terms else design


class SeedTerms:
    """Builds gPPI designs from one task design (McLaren et al. 2012).

    By default an interaction term is the detrended seed times the condition's binary vector,
    which is 1 wherever its regressor exceeds ``threshold`` in size (Sharoh et al. 2019).

    With ``deconvolve``, the interaction is instead formed from the seed's estimated neural
    activity and convolved again (Gitelman et al. 2003), which suits brief events.

    ``flexible`` adds the terms of `with_flexible_responses`, which the published model lacks.
    """

    def __init__(
        self,
        design: Design,
        threshold: float = CONDITION_THRESHOLD,
        deconvolve: bool = False,
        flexible: bool = True,
    ) -> None:
        self.design = with_flexible_responses(design) if flexible else design
        self.vectors = np.abs(design.responses) > threshold
        self._deconvolver = Deconvolver(design) if deconvolve else None

    def design_with(self, seeds: Mapping[str, NDArray], products: bool = False) -> Design:
        """Return the task design plus each seed, its interactions and, if asked, their products.

        Volumes in which a seed has no value are censored.
        """
        design = self.design.censoring(~np.isfinite(sum(seeds.values())))
        detrended = {seed: detrend(course, design) for seed, course in seeds.items()}
        terms = {}
        for seed, course in seeds.items():
            terms[seed_name(seed)] = _centre(course, design)
            if self._deconvolver is None:
                interactions = detrended[seed][:, None] * self.vectors
            else:
                # The mean task response goes: times a condition, it is that condition's regressor.
                fluctuation = _without(course, design, slice(None), slice(None)) * design.keep
                denoised, interactions = self._deconvolver(fluctuation)
                # The denoised seed keeps coupling that never changes out of the interactions.
                terms[_neural_name(seed)] = denoised
            for condition, column in zip(design.conditions, interactions.T, strict=True):
                terms[interaction_name(seed, condition)] = column
        if products:
            for first, second in combinations(seeds, 2):
                terms[product_name(first, second)] = detrended[first] * detrended[second]
        return design.extended(terms)

    def warn_of_overlap(self, contrasts: Mapping[str, Mapping[str, float]]) -> None:
        """Warn when events follow each other too closely for binary vectors to tell them apart."""
        for name, contrast in contrasts.items():
            if self._deconvolver is None and (overlap := self._overlap(contrast)) > _HIGH_OVERLAP:
                warn(
                    f"The binary vectors for {name} are 1 together in {overlap:.0%} of their "
                    "volumes, since a response lasts about 30 s. The interaction is weakly "
                    "determined or not at all. Turn on deconvolution, or raise the condition "
                    "threshold.",
                    severe=True,
                )

    def _overlap(self, contrast: Mapping[str, float]) -> float:
        """Return the share of a contrast's binary-vector volumes that all its conditions claim.

        For a single condition it is the share of all volumes. Near 1, the contrast is undetermined.
        """
        columns = [self.design.conditions.index(name) for name in contrast]
        vectors = self.vectors[self.design.keep][:, columns]
        claimed = len(vectors) if len(columns) == 1 else vectors.any(axis=1).sum()
        return float(vectors.all(axis=1).sum() / max(claimed, 1))


def _without(course: NDArray, design: Design, fitted: slice, removed: slice) -> NDArray:
    """Fit some columns of the design to a course, and subtract the share of some of those."""
    filtered = design.filter(_centre(course, design)[:, None])[:, 0]
    norms = np.linalg.norm(design.matrix[design.keep], axis=0)
    matrix = design.matrix / np.where(norms > 0, norms, 1)
    betas = np.linalg.lstsq(matrix[design.keep, fitted], filtered[design.keep], rcond=1e-9)[0]
    return filtered - matrix[:, removed] @ betas[removed]


def _neural_name(seed: str) -> str:
    return f"{seed} (denoised seed)"


def _centre(course: NDArray, design: Design) -> NDArray:
    centred = np.zeros(len(course))
    for rows in design.runs:
        run, keep = course[rows], design.keep[rows]
        if keep.any():
            centred[rows] = np.where(np.isfinite(run), run - run[keep].mean(), 0)
    return centred
