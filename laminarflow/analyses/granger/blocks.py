"""Which volumes a condition's autoregressive models may use."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from laminarflow.functional.nuisance import Nuisance
from laminarflow.stats.design import build_design
from laminarflow.typing import IntArray

UNUSED = -1
_ROUNDING = 1e-6  # seconds; keeps a volume that falls exactly on a border on its proper side


def block_spans(
    events: pd.DataFrame, condition: str, merge_gap: float | None = None
) -> list[tuple[float, float]]:
    """Start and end (s) of each block; events at most ``merge_gap`` s apart form one block."""
    spans: list[tuple[float, float]] = []
    own = events[events["trial_type"] == condition].sort_values("onset")
    for onset, duration in zip(own["onset"], own["duration"], strict=True):
        if spans and merge_gap is not None and onset - spans[-1][1] <= merge_gap + _ROUNDING:
            spans[-1] = (spans[-1][0], max(spans[-1][1], onset + duration))
        else:
            spans.append((onset, onset + duration))
    return spans


def steady_blocks(
    events: Sequence[pd.DataFrame],
    nuisances: Sequence[Nuisance],
    condition: str,
    skip: float = 10.0,
    merge_gap: float | None = None,
) -> IntArray:
    """Number the steady part of each block, over all runs laid end to end.

    Parameters
    ----------
    events, nuisances
        One of each per run.
    skip
        Seconds left out after each onset, while the haemodynamic response rises.

    Returns
    -------
    (volumes,) int
        A number that only the volumes of one block share; -1 elsewhere and where censored.
    """
    runs, count = [], 0
    for run_events, nuisance in zip(events, nuisances, strict=True):
        times = nuisance.frame_times + _ROUNDING
        blocks = np.full(len(times), UNUSED)
        for start, end in block_spans(run_events, condition, merge_gap):
            blocks[(times >= start + skip) & (times < end) & nuisance.keep] = count
            count += 1
        runs.append(blocks)
    return np.concatenate(runs)


def with_evoked_responses(nuisance: Nuisance, events: pd.DataFrame) -> Nuisance:
    """The run's noise model, with each condition's mean response as a further term.

    A response has not settled 10 s into its block, and slow regressors fitted without it carry it
    all through the run. What is left of it would predict itself from one region to another.
    """
    design = build_design([events], [replace(nuisance, highpass_sigma=None)], "time+dispersion")
    task = pd.DataFrame(design.matrix[:, : design.n_task_columns]).add_prefix("evoked")
    regressors = pd.concat([nuisance.regressors.reset_index(drop=True), task], axis=1)
    return replace(nuisance, regressors=regressors)


def predictable_volumes(blocks: IntArray, order: int) -> IntArray:
    """The volumes whose ``order`` predecessors all lie in their own block."""
    volumes = np.flatnonzero(blocks != UNUSED)
    volumes = volumes[volumes >= order]
    for lag in range(1, order + 1):
        volumes = volumes[blocks[volumes - lag] == blocks[volumes]]
    return volumes


def residual_freedom(blocks: IntArray, order: int) -> int:
    """Degrees of freedom that the full model leaves."""
    volumes = predictable_volumes(blocks, order)
    return len(volumes) - len(np.unique(blocks[volumes])) - 2 * order
