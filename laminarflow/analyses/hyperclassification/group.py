"""Accuracy and maps across pairs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from laminarflow.analyses.granger.minimum_t import minimum_t_test
from laminarflow.analyses.hyperclassification.evaluation import permutation_test
from laminarflow.stats.group import one_sample_t
from laminarflow.stats.multiple import fdr
from laminarflow.typing import FloatArray, IntArray

MIN_PAIRS_PER_VOXEL = 3
_UNITS = {"within_actor": ["actor"], "within_observer": ["observer"]}


def group_accuracy(pairs: pd.DataFrame) -> pd.DataFrame:
    """Mean accuracy with its 95% t interval, and the permutation test of that mean.

    Parameters
    ----------
    pairs
        `PairResult.accuracy` of each pair and region, with the further columns region, actor,
        observer and null (the permutations' accuracies). Within-brain analyses count a
        participant once, however many pairs they are in; a single one keeps its interval over runs.
    """
    rows = []
    for (region, analysis), table in pairs.dropna(subset="accuracy").groupby(
        ["region", "analysis"], sort=False
    ):
        units = [unit for _, unit in table.groupby(_UNITS.get(analysis, ["actor", "observer"]))]
        test = one_sample_t([unit["accuracy"].mean() for unit in units])
        low, high = (test.low, test.high) if len(units) > 1 else table[["low", "high"]].mean()
        null = np.mean([np.mean(list(unit["null"]), axis=0) for unit in units], axis=0)
        rows.append(
            {
                "region": region,
                "analysis": analysis,
                "n": len(units),
                "accuracy": float(test.mean),
                "low": float(np.maximum(low, 0)),
                "high": float(np.minimum(high, 1)),
                "chance": table["chance"].mean(),
                **permutation_test(float(test.mean), null),
            }
        )
    return pd.DataFrame(rows)


def group_gain(
    voxels: Sequence[IntArray], gains: Sequence[FloatArray], by_flips: bool, seed: int = 0
) -> pd.DataFrame:
    """Test, for each voxel that three pairs or more have, whether realignment raised a measure.

    Parameters
    ----------
    voxels, gains
        For each pair, its voxels' flat indices and their values after minus before.
    by_flips
        Take p from flipping the pairs' signs rather than from Student's distribution.

    Returns
    -------
    DataFrame
        effect, t, p (one-sided) and q, indexed by voxel.
    """
    table = pd.concat(
        [pd.Series(gain, index) for index, gain in zip(voxels, gains, strict=True)], axis=1
    )
    table = table[table.count(axis=1) >= MIN_PAIRS_PER_VOXEL].sort_index()
    values = table.to_numpy(float).T
    test = one_sample_t(values, alternative="greater")
    # A pair that lacks a voxel adds nothing to any pattern's sum, so the flips stay exact.
    p = minimum_t_test(np.nan_to_num(values)[:, None], seed=seed)[0].p if by_flips else test.p
    return pd.DataFrame({"effect": test.mean, "t": test.t, "p": p, "q": fdr(p)}, table.index)
