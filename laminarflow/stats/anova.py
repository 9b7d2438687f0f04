"""Repeated-measures ANOVA with the Greenhouse-Geisser correction."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, stats

COLUMNS = [
    "effect",
    "n",
    "F",
    "df1",
    "df2",
    "epsilon",
    "p_uncorrected",
    "p",
    "partial_eta2",
]


def repeated_anova(values: ArrayLike, factors: Sequence[str]) -> pd.DataFrame:
    """Test every main effect and interaction of a fully within-participant design.

    Parameters
    ----------
    values : array, shape (participants, levels of factor 1[, levels of factor 2, ...])
        A participant with any NaN is left out, as the design must be complete.
    factors : names of the axes after the first
        A factor with a single level has no effects and gets no rows.

    Returns
    -------
    DataFrame
        A row per effect, with an interaction named "a x b". `p` is corrected by `epsilon`
        (Greenhouse and Geisser 1959); `df1` and `df2` are uncorrected. With fewer than two
        complete participants, or no error variance, the statistics are NaN.
    """
    data = np.asarray(values, dtype=np.float64)
    levels = data.shape[1:]
    if len(levels) != len(factors):
        raise ValueError(f"{len(factors)} factors were named for an array of shape {data.shape}.")
    cells = data.reshape(len(data), int(np.prod(levels)))
    cells = cells[np.isfinite(cells).all(axis=1)]
    varied = [axis for axis, count in enumerate(levels) if count > 1]
    rows = []
    for order in range(1, len(varied) + 1):
        for axes in combinations(varied, order):
            name = " x ".join(factors[axis] for axis in axes)
            scores = cells @ _orthonormal_contrasts(levels, axes).T
            rows.append({"effect": name, **_test_scores(scores, floor=1e-24 * np.sum(cells**2))})
    return pd.DataFrame(rows, columns=COLUMNS)


def _orthonormal_contrasts(levels: Sequence[int], axes: Sequence[int]) -> NDArray:
    """Contrasts along `axes`, averaged over the other factors."""
    parts = [
        linalg.helmert(count) if axis in axes else np.full((1, count), count**-0.5)
        for axis, count in enumerate(levels)
    ]
    return reduce(np.kron, parts)


def _test_scores(scores: NDArray, floor: float) -> dict[str, float]:
    """Test whether contrast scores (participants, contrasts) have zero mean."""
    n, df1 = scores.shape
    df2 = df1 * max(n - 1, 0)
    row: dict[str, float] = {"n": n, "df1": df1, "df2": df2}
    if n < 2:
        return row
    mean = scores.mean(axis=0)
    scatter = (scores - mean).T @ (scores - mean)
    effect, error = n * mean @ mean, np.trace(scatter)
    if error <= floor:
        return row
    f_value = (effect / df1) / (error / df2)
    epsilon = error**2 / (df1 * np.sum(scatter**2))
    return row | {
        "F": f_value,
        "epsilon": epsilon,
        "p_uncorrected": stats.f.sf(f_value, df1, df2),
        "p": stats.f.sf(f_value, epsilon * df1, epsilon * df2),
        "partial_eta2": effect / (effect + error),
    }
