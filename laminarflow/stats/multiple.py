"""Corrections for multiple comparisons."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats


def fdr(p: ArrayLike) -> NDArray:
    """Benjamini-Hochberg q values, in the shape of `p`.

    All of `p` is one family. A NaN is a test that was not made: it stays NaN and is not counted.
    For one family per group of rows, use ``table.groupby("roi")["p"].transform(fdr)``.
    """
    values = np.asarray(p, dtype=np.float64)
    tested = ~np.isnan(values)
    q = np.full(values.shape, np.nan)
    if tested.any():
        q[tested] = stats.false_discovery_control(values[tested])
    return q
