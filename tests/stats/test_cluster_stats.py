from itertools import product

import numpy as np
import pytest
from scipy import ndimage, stats

from laminarflow.stats.clusters import cluster_table, label_clusters
from laminarflow.stats.sign_flip import sign_flip_clusters


def smooth_maps(rng, n, shape=(12, 12, 8)):
    maps = ndimage.gaussian_filter(rng.normal(size=(n, *shape)), (0, 1.2, 1.2, 1.2), mode="wrap")
    maps /= maps.std()
    maps[0, :4] = maps[1, :, :3] = np.nan
    return maps


@pytest.mark.parametrize(("connectivity", "count"), [(6, 3), (18, 2), (26, 1)])
def test_connectivity(connectivity, count):
    mask = np.zeros((4, 4, 4), bool)
    mask[0, 0, 0] = mask[1, 1, 0] = mask[2, 2, 1] = True
    assert label_clusters(mask, connectivity).max() == count


def test_extent_threshold_and_table_in_millimetres():
    values = np.zeros((12, 5, 5))
    values[0, 0, :2], values[3, 1, :3], values[6:8, 2:4, 2] = 9, 1, -2
    values[7, 3, 2] = -5
    labels = label_clusters(values != 0, min_voxels=3)
    affine = np.diag([-2.0, 2, 3, 1])
    affine[:3, 3] = 10, 0, -6
    table = cluster_table(values, labels, affine)
    assert table["voxels"].tolist() == [4, 3]
    assert table.iloc[0, 2:].tolist() == pytest.approx([48, -5, -4, 6, 0, -3, 5, 0])


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_null_distribution_matches_brute_force(alternative):
    maps = smooth_maps(np.random.default_rng(0), 6)
    n = np.isfinite(maps).sum(axis=0)
    expected = []
    for signs in product([1, -1], repeat=6):
        flipped = maps * np.reshape(signs, (6, 1, 1, 1))
        t = np.nanmean(flipped, 0) / np.nanstd(flipped, 0, ddof=1) * np.sqrt(n)
        tails = [t, -t] if alternative == "two-sided" else [t]
        passing = [stats.t.sf(tail, n - 1) < 0.02 / len(tails) for tail in tails]
        expected.append(max((label_clusters(mask) == 1).sum() for mask in passing))
    result = sign_flip_clusters(maps, 0.02, alternative)
    assert sorted(result.null_sizes) == sorted(expected)
    assert result.p_fwe[0] == np.mean(np.array(expected) >= expected[0])


def test_finds_a_planted_cluster():
    maps = smooth_maps(np.random.default_rng(1), 14)
    maps[:, 2:7, 4:9, 2:6] -= 2.5
    result = sign_flip_clusters(maps, n_draws=999)
    assert result.significant()[2:7, 4:9, 2:6].mean() > 0.9
    assert result.significant().sum() < 110
    # A random draw can repeat the observed signs or their mirror image, and then ties.
    assert 0.001 == result.smallest_p <= result.table(np.eye(4))["p_fwe"][0] < 0.005


def test_family_wise_error_on_null_maps():
    rng = np.random.default_rng(2)
    found = [
        sign_flip_clusters(smooth_maps(rng, 10), 0.01, n_draws=199, seed=seed).significant().any()
        for seed in range(400)
    ]
    assert 0.02 < np.mean(found) < 0.075


def test_nothing_to_test():
    result = sign_flip_clusters(np.full((4, 3, 3, 3), np.nan))
    assert result.table(np.eye(4)).empty
    assert not result.significant().any()
