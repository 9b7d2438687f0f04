"""Voxelwise trial responses: maps for display, and the score by which a region is chosen."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from laminarflow.analyses.trials import Span, TrialClock, no_baseline, points_in, trial_weights
from laminarflow.analyses.trials_summary import TrialQuestions
from laminarflow.functional.nuisance import Nuisance
from laminarflow.functional.vaso_division import Interpolation, correct_bold, division_floor
from laminarflow.functional.vaso_layout import VasoLayout
from laminarflow.io.headers import read_header
from laminarflow.io.series import iter_volumes

_VOLUMES_PER_BLOCK = 8


@dataclass(frozen=True)
class SeriesRun:
    """One run: its realigned series, their clock, their noise model and the trials."""

    nulled: Path
    not_nulled: Path
    layout: VasoLayout
    nuisance: Nuisance
    events: pd.DataFrame


@dataclass(frozen=True)
class ResponseMaps:
    """Change from baseline, each of shape (trial types, periods, X, Y, Z), as in `cut_trials`."""

    conditions: list[str]
    n_trials: NDArray
    vaso: NDArray
    bold: NDArray

    @property
    def covered(self) -> NDArray:
        """The voxels that have signal, in both contrasts, throughout every run."""
        return np.isfinite(self.vaso).any(axis=(0, 1))

    def effects(self, questions: TrialQuestions) -> dict[str, dict[tuple[str, str], NDArray]]:
        """Each signal's maps by (contrast, period); without contrasts, by trial type."""
        contrasts = questions.contrasts_among(self.conditions)
        effects = {}
        for signal, stack in (("vaso", self.vaso), ("bold", self.bold)):
            own = dict(zip(self.conditions, stack, strict=True))
            named = {name: own[a] - own[b] for name, (a, b) in contrasts.items()} or own
            effects[signal] = {
                (name, period): volume
                for name, volumes in named.items()
                for period, volume in zip(questions.periods, volumes, strict=True)
            }
        return effects

    def pooled_bold(self) -> NDArray:
        """The BOLD response of all trials together, averaged over the periods.

        Every trial has the same weight, which leaves this map uncorrelated under the null with
        any difference between trial types, however unequal their counts.
        """
        present = np.isfinite(self.bold).any(axis=(2, 3, 4)).all(axis=1)
        if not present.any():
            return np.full(self.covered.shape, np.nan)
        return np.average(self.bold[present].mean(axis=1), axis=0, weights=self.n_trials[present])


def _run_weights(
    run: SeriesRun, conditions: list[str], clock: TrialClock, method: Interpolation
) -> tuple[NDArray, NDArray]:
    """Sums over each type's trials (2, types, time points, pairs), and the counts behind them."""
    onsets, types = run.events["onset"].to_numpy(), run.events["trial_type"].to_numpy(str)
    weights = np.stack(
        [
            trial_weights(run.layout.times(contrast), onsets, clock, method, run.nuisance.keep)
            for contrast in (run.layout.nulled, run.layout.not_nulled)
        ]
    )
    usable = np.isfinite(weights).all(axis=(0, 3))
    members = (types == np.array(conditions)[:, None]).astype(float)
    sums = np.einsum("cn,sntp->sctp", members, np.where(usable[..., None], weights, 0))
    # Cleaning is linear, so it can be applied to the weights instead of to every voxel.
    return sums @ run.nuisance.clean(np.eye(run.layout.n_pairs)), members @ usable


def _blocks(path: Path) -> Iterator[NDArray]:
    volumes = iter_volumes(path)
    while block := list(islice(volumes, _VOLUMES_PER_BLOCK)):
        yield np.stack(block)


def _add_weighted(total: NDArray, path: Path, weights: NDArray) -> None:
    """Add ``weights`` (..., pairs) times the series; NaN in voxels that ever left the slab."""
    start = 0
    for block in _blocks(path):
        part = weights[..., start : start + len(block)].astype(np.float32)
        total += np.tensordot(part, block, axes=1)
        start += len(block)


def response_maps(
    runs: Sequence[SeriesRun],
    clock: TrialClock,
    periods: Mapping[str, Span],
    interpolation: Interpolation = "polynomial",
) -> ResponseMaps:
    """Average each voxel over trials and periods in one pass, then divide the contrasts."""
    runs = [run for run in runs if len(run.events)]
    conditions = sorted({name for run in runs for name in run.events["trial_type"]})
    per_run = [_run_weights(run, conditions, clock, interpolation) for run in runs]
    counts = np.sum([count for _, count in per_run], axis=0)
    if not counts[:, clock.at_baseline].any():
        raise no_baseline("the events")
    spans = [clock.at_baseline, *(points_in(clock.times, s, n) for n, s in periods.items())]
    # (types, spans, time points): every time point that has data counts equally in its span.
    points = np.array(spans) * (counts > 0)[:, None]
    shares = correct_bold(
        points, points.sum(axis=2, keepdims=True) * np.maximum(counts, 1)[:, None]
    )
    shape = (*shares.shape[:2], *read_header(runs[0].nulled).grid.shape)
    nulled, bold = np.zeros((2, *shape), np.float32)
    for run, (sums, _) in zip(runs, per_run, strict=True):
        _add_weighted(nulled, run.nulled, shares @ sums[0])
        _add_weighted(bold, run.not_nulled, shares @ sums[1])
    at_rest = points[:, 0].any(axis=1)
    resting_bold = bold[at_rest, 0].mean(axis=0)
    floor = division_floor(resting_bold)
    ratio = correct_bold(nulled, bold, floor)
    return ResponseMaps(
        conditions,
        counts.max(axis=1),
        -100 * (ratio[:, 1:] - ratio[at_rest, 0].mean(axis=0)),
        100 * correct_bold(bold[:, 1:], resting_bold, floor) - 100,
    )
