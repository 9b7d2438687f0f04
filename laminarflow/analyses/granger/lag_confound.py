"""How often a difference in haemodynamic lag alone passes for a direction of influence."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from laminarflow.analyses.granger.causality import paired_causality
from laminarflow.analyses.granger.tables import GrangerModel
from laminarflow.simulate.signals import convolve
from laminarflow.stats.group import one_sample_t
from laminarflow.typing import FloatArray

LAGS_S = (0.0, 0.25, 0.5, 1.0, 2.0)
ONE_CONDITION = "One condition"
EQUAL_CONTRAST = "Contrast, regions equally correlated in both"
UNEQUAL_CONTRAST = "Contrast, regions more correlated in one"

_CORRELATION, _LOWER_CORRELATION = 0.5, 0.25  # of the two regions' neural activity
_NOISE_SD = 1.0  # of the measurement, relative to the haemodynamic signal
_STEPS_PER_VOLUME = 3
_LEAD_IN_S = 32.0
_PEAK_S = 5.0
_POOL = 1000  # simulated participants, from whom the groups are drawn
_GROUPS = 4000


def false_direction_rates(
    tr: float,
    n_volumes: int,
    n_participants: int,
    model: GrangerModel,
    lags: Sequence[float] = LAGS_S,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate two regions that share activity without delay, so that neither drives the other.

    One region's response peaks later, by the same lag in everyone. Each condition has
    ``n_volumes`` steady volumes.

    Returns
    -------
    DataFrame
        lag_s, test, and rate: the share of groups whose dGC differs from 0 at p < 0.05.
    """
    rng = np.random.default_rng(seed)
    rows = []
    for lag in lags:
        first, second, weaker = (
            _simulated_dgc(rng, tr, n_volumes, model, lag, correlation)
            for correlation in (_CORRELATION, _CORRELATION, _LOWER_CORRELATION)
        )
        tests = {
            ONE_CONDITION: first,
            EQUAL_CONTRAST: first - second,
            UNEQUAL_CONTRAST: first - weaker,
        }
        groups = rng.integers(_POOL, size=(n_participants, _GROUPS))
        rows += [
            (lag, test, np.mean(one_sample_t(dgc[groups]).p < 0.05)) for test, dgc in tests.items()
        ]
    return pd.DataFrame(rows, columns=["lag_s", "test", "rate"])


def _simulated_dgc(
    rng: np.random.Generator,
    tr: float,
    n_volumes: int,
    model: GrangerModel,
    lag: float,
    correlation: float,
) -> FloatArray:
    step = tr / _STEPS_PER_VOLUME
    lead_in = round(_LEAD_IN_S / step)
    shared, *own = rng.standard_normal(
        (3, lead_in + n_volumes * _STEPS_PER_VOLUME, _POOL), np.float32
    )
    measured = []
    for private, peak in zip(own, (_PEAK_S, _PEAK_S + lag), strict=True):
        neural = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * private
        signal = convolve(neural, step, peak)[lead_in::_STEPS_PER_VOLUME]
        measured.append(signal / signal.std() + _NOISE_SD * rng.standard_normal(signal.shape))
    return paired_causality(measured[0], measured[1], model.order, model.measure).differential
