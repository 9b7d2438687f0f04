"""Family-wise error control of cluster extent by flipping participants' signs."""

from dataclasses import dataclass
from typing import Literal

import numba
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from laminarflow.stats.clusters import (
    cluster_table,
    label_clusters,
    neighbourhood,
    rank_by_size,
)
from laminarflow.stats.group import one_sample_t

_BLOCK_VALUES = 4_000_000  # flipped sums held at once


@dataclass(frozen=True)
class ClusterTest:
    """A group t map with its clusters, numbered from 1 by falling size.

    `p_fwe[k - 1]` belongs to label k. `smallest_p` is the floor that the number of sign patterns
    sets: no cluster can do better, which matters below about eight participants.
    """

    t: NDArray
    n: NDArray
    labels: NDArray
    p_fwe: NDArray
    null_sizes: NDArray
    smallest_p: float

    def significant(self, alpha: float = 0.05) -> NDArray:
        """The mask of the clusters with a corrected p of at most `alpha`."""
        return np.concatenate([[False], self.p_fwe <= alpha])[self.labels]

    def table(self, affine: NDArray) -> pd.DataFrame:
        """Every cluster, significant or not, as `cluster_table` describes it."""
        return cluster_table(self.t, self.labels, affine, self.p_fwe)


def sign_flip_clusters(
    maps: NDArray,
    voxel_p: float = 0.001,
    alternative: Literal["two-sided", "greater"] = "two-sided",
    connectivity: int = 18,
    min_participants: int = 3,
    n_draws: int = 5000,
    seed: int = 0,
) -> ClusterTest:
    """One-sample cluster-extent test with family-wise error control (Nichols and Holmes 2002).

    Parameters
    ----------
    maps : array, shape (participants, X, Y, Z)
        One effect map per participant, NaN where that participant has no data. The maps must be
        independent, and symmetric about zero under the null hypothesis.
    voxel_p : float
        Cluster-forming threshold, at each voxel's own degrees of freedom. With "two-sided" each
        tail gets half, and positive and negative clusters stay apart.
    min_participants : int
        Voxels that fewer participants cover are not tested.
    n_draws : int
        Sign patterns to draw. All 2**participants are used when they are no more than this.
    """
    if alternative not in ("two-sided", "greater"):
        raise ValueError(f"alternative is 'two-sided' or 'greater', not {alternative!r}.")
    maps = np.asarray(maps)
    two_sided = alternative == "two-sided"
    n_map = np.isfinite(maps).sum(axis=0)
    covered = n_map >= max(min_participants, 2)
    t_map = np.full(covered.shape, np.nan, dtype=np.float32)
    t_map[covered] = one_sample_t(maps[:, covered]).t
    tested = np.isfinite(t_map)
    scaled = _scale_to_threshold(maps[:, tested], voxel_p / 2 if two_sided else voxel_p)

    observed = np.zeros(tested.shape)
    observed[tested] = scaled.sum(axis=0)
    labels = label_clusters(observed > 1, connectivity)
    if two_sided:
        negative = label_clusters(observed < -1, connectivity)
        labels = labels + np.where(negative > 0, negative + labels.max(), 0)
        labels = rank_by_size(labels, int(labels.max()))

    signs = sign_patterns(len(maps), n_draws, seed)
    null_sizes = _largest_under_flips(scaled, signs, tested, connectivity, two_sided)
    sizes = np.bincount(labels.ravel())[1:]
    as_large = len(null_sizes) - np.searchsorted(np.sort(null_sizes), sizes)
    # Flipping every sign leaves a two-sided test unchanged, so two patterns always tie.
    floor = max(1 / len(signs), (2 if two_sided else 1) / 2 ** len(maps))
    return ClusterTest(t_map, n_map, labels, as_large / len(signs), null_sizes, floor)


def _scale_to_threshold(values: NDArray, tail: float) -> NDArray:
    """Scale each voxel so that t passes its threshold exactly when the values sum to over 1.

    Flipping signs leaves the sum of squares Q alone, and t rises with the sum S through
    t^2 = S^2 (n - 1) / (n Q - S^2), so a permutation costs one matrix product.
    """
    present = np.isfinite(values)
    n = present.sum(axis=0)
    filled = np.where(present, values, 0).astype(np.float64)
    t = stats.t.isf(tail, np.arange(len(values) + 1) - 1)[n]
    return filled / (t * np.sqrt(n * (filled**2).sum(axis=0) / (n - 1 + t**2)))


def sign_patterns(n: int, n_draws: int, seed: int) -> NDArray:
    """Rows of +1 and -1, the first being the data as observed; all 2**n if `n_draws` allows."""
    if 2**n <= n_draws:
        flipped = (np.arange(2**n)[:, None] >> np.arange(n)) & 1
    else:
        flipped = np.random.default_rng(seed).integers(2, size=(n_draws + 1, n))
        flipped[0] = 0
    return 1.0 - 2.0 * flipped


def _largest_under_flips(
    scaled: NDArray, signs: NDArray, tested: NDArray, connectivity: int, two_sided: bool
) -> NDArray:
    # A margin of one voxel lets neighbours be found by flat offsets, without bounds checks.
    padded = np.pad(tested, 1)
    strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
    offsets = (np.argwhere(neighbourhood(connectivity)) - 1) @ strides
    positions = np.flatnonzero(padded)
    block = max(1, _BLOCK_VALUES // max(len(positions), 1))
    return np.concatenate(
        [
            _largest_clusters(
                signs[start : start + block] @ scaled,
                positions,
                offsets,
                padded.size,
                two_sided,
            )
            for start in range(0, len(signs), block)
        ]
    )


@numba.njit(cache=True)
def _largest_clusters(
    sums: NDArray, positions: NDArray, offsets: NDArray, grid_size: int, two_sided: bool
) -> NDArray:
    """Per row of `sums`, the size of the largest cluster beyond 1 (or -1), by flood fill."""
    largest = np.zeros(len(sums), dtype=np.int64)
    side = np.zeros(grid_size, dtype=np.int8)
    seeds = np.empty(len(positions), dtype=np.int64)
    queue = np.empty(len(positions), dtype=np.int64)
    for row in range(len(sums)):
        n_seeds = 0
        for voxel in range(len(positions)):
            value = sums[row, voxel]
            if value > 1 or (two_sided and value < -1):
                side[positions[voxel]] = 1 if value > 0 else -1
                seeds[n_seeds] = positions[voxel]
                n_seeds += 1
        for start in seeds[:n_seeds]:
            sign = side[start]
            if sign == 0:
                continue
            side[start], queue[0] = 0, start
            visited, size = 0, 1
            while visited < size:
                for offset in offsets:
                    neighbour = queue[visited] + offset
                    if side[neighbour] == sign:
                        side[neighbour], queue[size] = 0, neighbour
                        size += 1
                visited += 1
            largest[row] = max(largest[row], size)
    return largest
