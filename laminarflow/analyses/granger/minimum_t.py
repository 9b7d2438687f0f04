"""The global null over several maps per participant: minimum t, by sign-flipping."""

from dataclasses import dataclass

import numpy as np

from laminarflow.stats.sign_flip import sign_patterns
from laminarflow.typing import Array, FloatArray

_CHUNK_VALUES = 2**21
_TIES = 1e-5  # statistics lie in -1..1, and single precision must not break a tie


@dataclass(frozen=True)
class MinimumT:
    """One direction of the test, per voxel: the statistic, its p, and the family-wise p."""

    t: FloatArray
    p: FloatArray
    p_fwe: FloatArray


def minimum_t_test(maps: Array, n_flips: int = 10_000, seed: int = 0) -> tuple[MinimumT, MinimumT]:
    """Test whether any of several maps is above zero, and whether any is below.

    The statistic is the smallest of the maps' one-sample t values (Friston et al. 2005). Its
    textbook null assumes independent maps. Here all maps of a participant change sign together,
    which keeps their correlation, so the test is exact whatever that is.

    Parameters
    ----------
    maps : (participants, maps, voxels)
        A voxel with any NaN is not tested.
    n_flips
        How many sign patterns to draw; if there are no more than this, all are used.

    Returns
    -------
    above, below : MinimumT
        ``below`` is the same test on the negated maps.
    """
    n, n_maps, n_voxels = maps.shape
    signs = sign_patterns(n, n_flips, seed).astype(np.float32)
    tested = np.flatnonzero(np.isfinite(maps).all(axis=(0, 1)) & np.ptp(maps, axis=0).all(axis=0))
    observed, p, p_fwe = np.full((3, 2, n_voxels), np.nan)
    largest = np.full((2, len(signs)), -np.inf)
    step = max(1, _CHUNK_VALUES // (len(signs) * n_maps))
    for start in range(0, len(tested), step):
        voxels = tested[start : start + step]
        # Flips leave the sum of squares alone, so t only rises with this scaled sum.
        scaled = maps[:, :, voxels].astype(np.float64)
        scaled /= np.sqrt(n * np.sum(scaled**2, axis=0))
        sums = scaled.reshape(n, -1).T.astype(np.float32) @ signs.T
        sums = sums.reshape(n_maps, len(voxels), -1)
        exact = scaled.sum(axis=0)
        observed[:, voxels] = exact.min(axis=0), -exact.max(axis=0)
        for side, null in enumerate((sums.min(axis=0), -sums.max(axis=0))):
            p[side, voxels] = np.mean(null >= null[:, :1] - _TIES, axis=1)
            largest[side] = np.maximum(largest[side], null.max(axis=0))
    for side in range(2):
        smaller = np.searchsorted(np.sort(largest[side]), observed[side, tested] - _TIES)
        p_fwe[side, tested] = 1 - smaller / len(signs)
    t = observed * np.sqrt((n - 1) / np.maximum(1 - observed**2, 1e-15))
    return MinimumT(t[0], p[0], p_fwe[0]), MinimumT(t[1], p[1], p_fwe[1])


def smallest_p(n_participants: int, n_flips: int) -> float:
    """The least p value that the test can give."""
    return 1 / min(2**n_participants, n_flips + 1)
