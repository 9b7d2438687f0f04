"""The shifted participant bootstrap of the median ISC."""

import numpy as np
from numpy.typing import NDArray

from laminarflow.analyses.isc.correlation import MIN_PARTICIPANTS


def bootstrap_median(isc: NDArray, n_draws: int = 5000, seed: int = 0) -> tuple[NDArray, NDArray]:
    """Test the median ISC against zero by resampling participants (Chen et al. 2016).

    The bootstrap distribution is shifted by the observed median to stand for the null. A resampled
    median depends only on which ranks were drawn, so ranks are drawn once and each unit needs one
    sort instead of `n_draws` medians. Only the participants that a unit has are resampled.

    Leave-one-out values are not independent, and this test rejects far too often at small p.

    Parameters
    ----------
    isc : array, shape (participants, units)
        NaN where a participant is missing.

    Returns
    -------
    median, p : array, shape (units,)
        p is two-sided and at least ``1 / (n_draws + 1)``; NaN with fewer than three participants.
    """
    ordered = np.sort(isc, axis=0)  # NaN sorts last
    n_present = np.isfinite(isc).sum(axis=0)
    median, p = np.full((2, isc.shape[1]), np.nan)
    for n in np.unique(n_present[n_present >= MIN_PARTICIPANTS]):
        units = n_present == n
        values = ordered[:n, units]
        middle = [(n - 1) // 2, n // 2]
        observed = values[middle].mean(axis=0)
        ranks = np.sort(np.random.default_rng(seed).integers(n, size=(n_draws, n)), axis=1)
        as_extreme = np.zeros(len(observed))
        for pair, draws in zip(
            *np.unique(ranks[:, middle], axis=0, return_counts=True), strict=True
        ):
            as_extreme += draws * (np.abs(values[pair].mean(axis=0) - observed) >= np.abs(observed))
        median[units], p[units] = observed, (as_extreme + 1) / (n_draws + 1)
    return median, p
