"""Tests and intervals across participants.

Participants run along axis 0 everywhere. NaN marks a missing participant and is left out, cell by
cell; a cell with too little left to test is NaN.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special, stats

Alternative = Literal["two-sided", "greater", "less"]

# Spread below this fraction of the mean is rounding error, and would give an absurd t.
_ROUNDING = 1e-12
_BLOCK_VALUES = 4_000_000

MIN_BOOTSTRAP = 6
"""No resampled mean leaves the sample's range, and below this size that range is under 95%."""


@dataclass(frozen=True)
class TTest:
    """A t test per cell; `low` and `high` bound the two-sided confidence interval of `mean`."""

    n: NDArray
    mean: NDArray
    sem: NDArray
    low: NDArray
    high: NDArray
    t: NDArray
    p: NDArray

    def to_frame(self) -> pd.DataFrame:
        """One row per cell, in C order, with columns n, mean, sem, low, high, t and p."""
        return pd.DataFrame({name: np.ravel(value) for name, value in vars(self).items()})


def one_sample_t(
    values: ArrayLike,
    null_mean: float = 0.0,
    alternative: Alternative = "two-sided",
    confidence: float = 0.95,
) -> TTest:
    """Test the participants' mean against `null_mean`.

    Parameters
    ----------
    values : array, shape (participants, ...)
    null_mean : float
    alternative : {"two-sided", "greater", "less"}
    confidence : float
        Coverage of the interval, which is two-sided whatever the alternative.

    Returns
    -------
    TTest
        Fields of shape (...). t and p are NaN with fewer than two values or with no spread.
    """
    data = np.asarray(values, dtype=np.float64)
    present = np.isfinite(data)
    n = present.sum(axis=0)
    df = np.where(n > 1, n - 1, np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(present, data, 0.0).sum(axis=0) / n
        sem = np.sqrt((np.where(present, data - mean, 0.0) ** 2).sum(axis=0) / df / n)
        t = np.where(sem > _ROUNDING * np.abs(mean), (mean - null_mean) / sem, np.nan)
    # One quantile per sample size rather than per cell: a map has a million cells.
    quantiles = stats.t.ppf(0.5 + confidence / 2, np.arange(len(data) + 1) - 1)
    margin = quantiles[n] * sem
    return TTest(n, mean, sem, mean - margin, mean + margin, t, _t_to_p(t, df, alternative))


def _t_to_p(t: NDArray, df: NDArray, alternative: Alternative) -> NDArray:
    if alternative == "two-sided":
        return 2 * special.stdtr(df, -np.abs(t))
    if alternative in ("greater", "less"):
        return special.stdtr(df, -t if alternative == "greater" else t)
    raise ValueError(f"alternative is 'two-sided', 'greater' or 'less', not {alternative!r}.")


def shapiro_p(values: ArrayLike) -> NDArray:
    """The Shapiro-Wilk p value per cell of (participants, ...); small means not normal."""
    data = np.asarray(values, dtype=np.float64)
    cells, counts = _sorted_cells(data)
    p = np.full(len(counts), np.nan)
    for n in np.unique(counts[counts >= 3]):
        testable = (counts == n) & (cells[n - 1] > cells[0])
        if testable.any():
            p[testable] = stats.shapiro(cells[:n, testable], axis=0).pvalue
    return p.reshape(data.shape[1:])


def _sorted_cells(data: NDArray) -> tuple[NDArray, NDArray]:
    """(participants, cells), rising in each cell with NaN last, and each cell's count."""
    present = np.isfinite(data).reshape(len(data), -1)
    return np.sort(np.where(present, data.reshape(present.shape), np.nan), axis=0), present.sum(0)


def jzs_bayes_factor(t: ArrayLike, n: ArrayLike, scale: float = 0.707) -> NDArray:
    """BF10 of a two-sided one-sample or paired t test (Rouder et al. 2009).

    Parameters
    ----------
    t, n : array
        The t values and their numbers of participants.
    scale : float
        Width of the Cauchy prior on the standardised effect.
    """
    t_values = np.asarray(t, dtype=np.float64)[..., None]
    sizes = np.asarray(n, dtype=np.float64)[..., None]
    df = np.where(sizes > 1, sizes - 1, np.nan)
    # The integral over the prior variance g is smooth in log g, where an even grid converges
    # geometrically; summing logarithms keeps very large factors finite.
    log_g, step = np.linspace(-8.0, 40.0, 481, retstep=True)
    spread = 1 + sizes * scale**2 * np.exp(log_g)
    log_prior = -0.5 * (np.log(2 * np.pi) + log_g + np.exp(-log_g))
    log_ratio = -0.5 * np.log(spread) - (df + 1) / 2 * (
        np.log1p(t_values**2 / (spread * df)) - np.log1p(t_values**2 / df)
    )
    with np.errstate(invalid="ignore", over="ignore"):
        return np.exp(special.logsumexp(log_ratio + log_prior, axis=-1)) * step


def bootstrap_interval(
    values: ArrayLike, n_draws: int = 5000, confidence: float = 0.95, seed: int = 0
) -> tuple[NDArray, NDArray]:
    """A bootstrap interval of the mean, resampling participants with replacement.

    The plain percentile interval is too narrow for a small group, so the percentiles are widened
    to match Student's t (the expanded percentile interval of Hesterberg 2015). A cell with fewer
    than `MIN_BOOTSTRAP` participants gets Student's interval itself.

    Parameters
    ----------
    values : array, shape (participants, ...)

    Returns
    -------
    low, high : array, shape (...)
    """
    data = np.asarray(values, dtype=np.float64)
    cells, counts = _sorted_cells(data)  # so that the draws ignore the participants' order
    student = one_sample_t(cells, confidence=confidence)
    bounds = np.array([student.low, student.high])
    for n in np.unique(counts[counts >= MIN_BOOTSTRAP]):
        weights = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), n_draws) / n
        tail = special.ndtr(np.sqrt(n / (n - 1)) * special.stdtrit(n - 1, (1 - confidence) / 2))
        columns = np.flatnonzero(counts == n)
        for block in np.array_split(columns, 1 + len(columns) * n_draws // _BLOCK_VALUES):
            bounds[:, block] = np.quantile(weights @ cells[:n, block], [tail, 1 - tail], axis=0)
    low, high = bounds.reshape(2, *data.shape[1:])
    return low, high
