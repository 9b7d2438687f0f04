"""The terms that a seed adds to a task design in a generalised psychophysiological interaction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from laminarflow.stats.design import Design, condition_timing
from laminarflow.stats.hrf import RESPONSE_SECONDS, impulse_response
from laminarflow.typing import NDArray

CONDITION_THRESHOLD = 1e-4
_NEURAL_STEP_S = 0.25
_INSTANT_EVENT_S = 1.0
_NOISE_RATIOS = np.logspace(-3, 2, 51)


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
    """Remove each run's mean, drift and other nuisance terms; censored volumes become 0."""
    detrended = np.zeros(len(course))
    filtered = design.filter(_centre(course, design)[:, None])[:, 0]
    starts = [design.n_task_columns, *(constant + 1 for constant in design.constants)]
    for rows, first, last in zip(design.runs, starts, design.constants, strict=False):
        kept = rows.start + np.flatnonzero(design.keep[rows])
        detrended[kept] = _residuals(filtered[kept], design.matrix[kept, first : last + 1])
    return detrended


class SeedTerms:
    """Builds gPPI designs from one task design (McLaren et al. 2012).

    By default an interaction term is the detrended seed times the condition's binary vector,
    which is 1 wherever its regressor exceeds ``threshold`` in size (Sharoh et al. 2019).

    Given the runs' ``events``, the interaction is instead formed from the seed's estimated
    neural activity and convolved again (Gitelman et al. 2003), which suits brief events.
    """

    def __init__(
        self,
        design: Design,
        threshold: float = CONDITION_THRESHOLD,
        events: Sequence[pd.DataFrame | None] | None = None,
    ) -> None:
        self.design = design
        self.vectors = np.abs(design.responses) > threshold
        self._runs = None
        if events is not None:
            self._runs = [
                _NeuralRun.of(design, number, table)
                for number, table in enumerate(events)
                if design.keep[design.runs[number]].any()
            ]

    def design_with(self, seeds: Mapping[str, NDArray], products: bool = False) -> Design:
        """Return the task design plus each seed, its interactions and, if asked, their products.

        Volumes in which a seed has no value are censored.
        """
        design = self.design.censoring(~np.isfinite(list(seeds.values())).all(axis=0))
        detrended = {seed: detrend(course, design) for seed, course in seeds.items()}
        terms = {}
        for seed, course in seeds.items():
            terms[seed_name(seed)] = _centre(course, design)
            if self._runs is None:
                interactions = detrended[seed][:, None] * self.vectors
            else:
                terms[_neural_name(seed)], interactions = _deconvolved(course, design, self._runs)
            for condition, column in zip(design.conditions, interactions.T, strict=True):
                terms[interaction_name(seed, condition)] = column
        if products:
            for first, second in combinations(seeds, 2):
                terms[product_name(first, second)] = detrended[first] * detrended[second]
        return design.extended(terms)

    def overlap(self, contrast: Mapping[str, float]) -> float:
        """Return the share of a contrast's binary-vector volumes that all its conditions claim.

        For a single condition it is the share of all volumes. Near 1, the contrast is undetermined.
        """
        columns = [self.design.conditions.index(name) for name in contrast]
        vectors = self.vectors[self.design.keep][:, columns]
        claimed = len(vectors) if len(columns) == 1 else vectors.any(axis=1).sum()
        return float(vectors.all(axis=1).sum() / max(claimed, 1))


@dataclass(frozen=True)
class _NeuralRun:
    """One run's linear map from finely sampled neural activity to its kept volumes."""

    rows: slice
    kept: NDArray
    convolution: sparse.csr_array  # (volumes, fine steps)
    stimulation: NDArray  # (fine steps, conditions), the share of each step that is in an event
    variances: NDArray  # eigenvalues and eigenvectors of the covariance that white neural
    modes: NDArray  # activity gives the kept volumes

    @classmethod
    def of(cls, design: Design, number: int, events: pd.DataFrame | None) -> "_NeuralRun":
        rows = design.runs[number]
        times = np.asarray(design.nuisances[number].frame_times, dtype=float)
        steps = np.arange(times[0] - RESPONSE_SECONDS, times[-1] + _NEURAL_STEP_S, _NEURAL_STEP_S)
        convolution = _convolution(times, steps)
        kept = np.flatnonzero(design.keep[rows])
        variances, modes = np.linalg.eigh((convolution[kept] @ convolution[kept].T).toarray())
        shares = [_stimulated(steps, *condition_timing(events, c)) for c in design.conditions]
        return cls(rows, kept, convolution, np.column_stack(shares), variances.clip(0), modes)


def _deconvolved(
    course: NDArray, design: Design, runs: list[_NeuralRun]
) -> tuple[NDArray, NDArray]:
    """Return the seed without its measurement noise, and its interactions (volumes, conditions).

    Neural activity is the posterior mean under a white prior, whose ratio to the noise maximises
    the marginal likelihood. The seed's mean task response is removed first: times a condition,
    it is that condition's own regressor. The denoised seed enters the model so that coupling
    which never changes cannot be taken for an interaction.
    """
    fluctuation = np.zeros(len(course))
    filtered = design.filter(_centre(course, design)[:, None])[design.keep, 0]
    fluctuation[design.keep] = _residuals(filtered, design.matrix[design.keep])
    spectra = [run.modes.T @ fluctuation[run.rows][run.kept] for run in runs]
    ridge = _likeliest_ridge(np.concatenate([r.variances for r in runs]), np.concatenate(spectra))
    denoised, interactions = np.zeros(len(course)), np.zeros(design.responses.shape)
    for run, spectrum in zip(runs, spectra, strict=True):
        neural = run.convolution[run.kept].T @ (run.modes @ (spectrum / (run.variances + ridge)))
        denoised[run.rows] = run.convolution @ neural
        interactions[run.rows] = run.convolution @ (run.stimulation * neural[:, None])
    return denoised, interactions


def _likeliest_ridge(variances: NDArray, spectrum: NDArray) -> float:
    ridges = _NOISE_RATIOS * variances.mean()
    expected = variances + ridges[:, None]
    deviance = np.log(np.mean(spectrum**2 / expected, axis=1)) + np.log(expected).mean(axis=1)
    return float(ridges[np.argmin(deviance)])


def _convolution(times: NDArray, steps: NDArray) -> sparse.csr_array:
    width = round(RESPONSE_SECONDS / _NEURAL_STEP_S)
    columns = np.maximum(np.searchsorted(steps, times)[:, None] - 1 - np.arange(width), 0)
    weights = impulse_response(times[:, None] - steps[columns]) * _NEURAL_STEP_S
    rows = np.repeat(np.arange(len(times)), width)
    shape = (len(times), len(steps))
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), shape=shape)


def _stimulated(steps: NDArray, onsets: NDArray, durations: NDArray) -> NDArray:
    shares = np.zeros(len(steps))
    for onset, duration in zip(onsets, durations, strict=True):
        end = onset + (duration or _INSTANT_EVENT_S)
        half = _NEURAL_STEP_S / 2
        shares += (np.minimum(steps + half, end) - np.maximum(steps - half, onset)).clip(0)
    return np.minimum(shares / _NEURAL_STEP_S, 1)


def _neural_name(seed: str) -> str:
    return f"{seed} (denoised seed)"


def _centre(course: NDArray, design: Design) -> NDArray:
    centred = np.zeros(len(course))
    for rows in design.runs:
        run, keep = course[rows], design.keep[rows]
        if keep.any():
            centred[rows] = np.where(np.isfinite(run), run - run[keep].mean(), 0)
    return centred


def _residuals(values: NDArray, matrix: NDArray) -> NDArray:
    if not len(values):
        return values
    norms = np.linalg.norm(matrix, axis=0)
    scaled = matrix / np.where(norms > 0, norms, 1)
    return values - scaled @ np.linalg.lstsq(scaled, values, rcond=1e-9)[0]
