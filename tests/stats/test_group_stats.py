import numpy as np
import pandas as pd
import pingouin
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from laminarflow.stats.anova import repeated_anova
from laminarflow.stats.group import (
    bootstrap_interval,
    jzs_bayes_factor,
    one_sample_t,
    shapiro_p,
)
from laminarflow.stats.multiple import fdr


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_t_tests_match_scipy_with_missing_participants(alternative):
    first, second = np.random.default_rng(0).normal(0.3, 1, (2, 9, 4))
    first[0, 1] = second[3, 1] = second[5, 2] = np.nan
    expected = stats.ttest_rel(first, second, nan_policy="omit", alternative=alternative)
    result = one_sample_t(first - second, alternative=alternative)
    np.testing.assert_allclose([result.t, result.p], [expected.statistic, expected.pvalue])
    assert result.n.tolist() == [9, 7, 8, 9]


def test_interval_matches_scipy():
    values = np.random.default_rng(1).normal(size=7)
    expected = stats.ttest_1samp(values, 0.5)
    row = one_sample_t(values, null_mean=0.5, confidence=0.9).to_frame().iloc[0]
    np.testing.assert_allclose([row.low, row.high], expected.confidence_interval(0.9))
    assert row.t == pytest.approx(expected.statistic)


def test_untestable_cells_are_nan():
    values = np.array([[0.1, 1.0, np.nan], [0.1, np.nan, np.nan], [0.1, np.nan, np.nan]])
    assert np.isnan(one_sample_t(values).p).all()
    assert np.isnan(shapiro_p(values)).all()
    assert np.isnan(jzs_bayes_factor([np.nan, 2.0], [9, 1])).all()


def test_shapiro_skips_missing_participants():
    values = np.random.default_rng(2).exponential(size=(12, 2))
    values[0, 1] = np.nan
    expected = [stats.shapiro(values[:, 0]).pvalue, stats.shapiro(values[1:, 1]).pvalue]
    np.testing.assert_allclose(shapiro_p(values), expected)


@pytest.mark.parametrize(("t", "n"), [(0.0, 9), (-2.0, 3), (9.33, 9), (4.0, 200), (25.0, 12)])
def test_bayes_factor_matches_pingouin(t, n):
    assert jzs_bayes_factor(t, n) == pytest.approx(pingouin.bayesfactor_ttest(t, n), rel=1e-5)


def test_bootstrap_interval_covers_the_mean_of_small_groups():
    samples = np.random.default_rng(3).normal(size=(9, 1000))
    low, high = bootstrap_interval(samples, n_draws=1000)
    assert 0.925 < np.mean((low < 0) & (high > 0)) < 0.97


@pytest.mark.parametrize("n", [2, 3, 5])
def test_groups_too_small_to_resample_still_get_their_coverage(n):
    low, high = bootstrap_interval(np.random.default_rng(n).normal(size=(n, 4000)))
    assert np.mean((low < 0) & (high > 0)) == pytest.approx(0.95, abs=0.012)


def test_fdr_matches_statsmodels_and_does_not_count_nan():
    p = np.random.default_rng(4).uniform(size=20) ** 3
    q = fdr(np.append(p, [np.nan] * 4).reshape(4, 6)).ravel()
    np.testing.assert_allclose(q[:20], multipletests(p, method="fdr_bh")[1])
    assert np.isnan(q[20:]).all()


@pytest.mark.parametrize("levels", [(5,), (4, 3), (6, 2)])
def test_anova_matches_pingouin(levels):
    rng = np.random.default_rng(5)
    values = rng.normal(size=(11, *levels)).cumsum(axis=1) + rng.normal(size=levels)
    factors = ["depth", "condition"][: len(levels)]
    index = pd.MultiIndex.from_product(map(range, values.shape), names=["who", *factors])
    long = pd.DataFrame({"y": values.ravel()}, index).reset_index()
    expected = pingouin.rm_anova(long, "y", factors, "who", correction=True, effsize="np2")
    expected.columns = expected.columns.str.replace("-", "_")
    incomplete = np.full((1, *levels), 50.0)
    incomplete.flat[0] = np.nan
    result = repeated_anova(np.concatenate([values, incomplete]), factors)
    np.testing.assert_allclose(
        result[["F", "epsilon", "p_uncorrected", "p", "partial_eta2"]],
        expected[["F", "eps", "p_unc", "p_GG_corr", "np2"]],
    )


def test_anova_holds_its_level_without_sphericity():
    draws = np.random.default_rng(6).normal(size=(600, 12, 6)).cumsum(axis=2)
    p = np.array([repeated_anova(values, ["depth"])["p"].item() for values in draws])
    assert 0.025 < np.mean(p < 0.05) < 0.075


def test_anova_of_one_participant_or_one_level():
    result = repeated_anova(np.arange(3.0).reshape(1, 3, 1), ["depth", "condition"])
    assert result["effect"].tolist() == ["depth"]
    assert result["p"].isna().all()
