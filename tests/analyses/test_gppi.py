import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.outliers_influence import variance_inflation_factor

from laminarflow.analyses.gppi import fit_gppi
from laminarflow.analyses.gppi_terms import SeedTerms
from laminarflow.errors import InputError, collect_warnings
from laminarflow.simulate.signals import autocorrelated, convolve, event_response
from laminarflow.stats.design import build_design
from laminarflow.stats.glm import fit_glm
from laminarflow.stats.group import one_sample_t
from support.task_runs import ar1_covariance, blocks, nuisance

TR = 2.0
CONTRAST = {"a - b": "a - b"}


def evoked(events, name, n_volumes, **shape):
    """The simulator's response, whose shape differs from the model's."""
    own = events[events["trial_type"] == name]
    return event_response(own["onset"], own["duration"], np.arange(n_volumes) * TR, **shape)


def pair(table, seed, target):
    return table.set_index(["seed", "target"]).loc[seed, target]


@pytest.mark.parametrize("noise", ["ols", "ar1"])
def test_estimates_match_statsmodels_on_a_design_written_out_by_hand(noise):
    rng = np.random.default_rng(0)
    runs = [nuisance(120, TR, rng, 2, censored=[7, 8, 60]), nuisance(100, TR, rng, 2)]
    events = [blocks(["a", "b", "c"], len(run.keep), TR) for run in runs]
    design = build_design(events, runs, "time+dispersion")
    values = 100 + autocorrelated(rng, (220, 3), 0.4) @ rng.uniform(size=(3, 3))
    table = pd.DataFrame(values, columns=["deep", "middle", "top"])
    result = fit_gppi([table[:120], table[120:]], design, CONTRAST, noise=noise)
    assert len(result) == 6
    for row in result.itertuples():
        seed, target = table[row.seed].to_numpy(), table[row.target].to_numpy()
        detrended = np.zeros(220)
        for rows, run in zip(design.runs, runs, strict=True):
            confounds = sm.add_constant(run.regressors.to_numpy())[run.keep]
            detrended[rows][run.keep] = sm.OLS(seed[rows][run.keep], confounds).fit().resid
        vectors = np.abs(design.matrix[:, :3]) > 1e-4
        matrix = np.column_stack([detrended[:, None] * vectors, seed, design.matrix])[design.keep]
        rho = fit_glm(target, SeedTerms(design).design_with({"s": seed}), noise).rho[0]
        peer = sm.GLS(target[design.keep], matrix, ar1_covariance(design, rho)).fit()
        test = peer.t_test(np.r_[1, -1, np.zeros(matrix.shape[1] - 2)])
        expected = [test.effect.item(), test.tvalue.item(), test.pvalue.item(), test.df_denom]
        np.testing.assert_allclose([row.effect, row.t, row.p, row.dof], expected, rtol=1e-8)


def test_a_change_of_slope_is_recovered_with_its_size():
    rng = np.random.default_rng(1)
    events = blocks(["a", "b"], 1500, TR, duration=40, rest=36)
    design = build_design([events], [nuisance(1500, TR)])
    seed = autocorrelated(rng, 1500, 0.3)
    slope = 0.5 - 0.4 * (np.abs(design.responses[:, 0]) > 1e-4)
    target = slope * seed + 2 * design.responses[:, 1] + 0.1 * rng.standard_normal(1500)
    table = pd.DataFrame({"x": seed, "y": target, "other": rng.standard_normal(1500)})
    result = fit_gppi([table], design, CONTRAST)
    assert pair(result, "x", "y")["effect"] == pytest.approx(-0.4, abs=0.02)
    assert pair(result, "x", "other")["p"] > 0.01


def null_effects(rng, n_participants, n_targets, deconvolve=False):
    """Unequal task responses, a response shape of each one's own, shared noise, no interaction."""
    effects = []
    for _ in range(n_participants):
        events = blocks(["a", "b"], 200, TR, duration=20, rest=20, rng=rng)
        shape = {"peak_s": rng.uniform(4.5, 6.0)}
        a, b = (evoked(events, name, 200, **shape) for name in "ab")
        shared = autocorrelated(rng, 200, 0.5)
        seed = 2 * a + b + shared + 0.7 * autocorrelated(rng, 200, 0.2)
        targets = (a + 2.5 * b + shared)[:, None] + 0.7 * autocorrelated(rng, (200, n_targets), 0.2)
        design = build_design([events], [nuisance(200, TR)], "time+dispersion")
        terms = SeedTerms(design, events=[events] if deconvolve else None)
        contrast = {"s x a (interaction)": 1, "s x b (interaction)": -1}
        effects.append(fit_glm(targets, terms.design_with({"s": seed})).contrast(contrast).effect)
    return np.array(effects)


@pytest.mark.slow
def test_the_group_test_holds_its_level_without_an_interaction():
    rng = np.random.default_rng(2)
    p = [one_sample_t(null_effects(rng, 10, 1)).p[0] for _ in range(600)]
    print(f"rejected {np.mean(np.array(p) < 0.05):.1%} of 600 null studies")
    assert 0.03 <= np.mean(np.array(p) < 0.05) <= 0.07


def event_related(rng, gain_in_a):
    """Brief events, during which a neural coupling changes, seen through the response."""
    dt, n_volumes = 0.5, 300
    onsets = np.cumsum(rng.choice([3.0, 4.0, 6.0], 200))
    onsets = onsets[onsets < n_volumes * TR - 10]
    names = rng.choice(["a", "b"], len(onsets), p=[0.65, 0.35])
    events = pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": names})
    lag = np.arange(0, n_volumes * TR, dt)[:, None] - onsets
    a, b = (((lag >= 0) & (lag < 2))[:, names == name].any(axis=1) for name in "ab")
    seed = 2.0 * a + b + 2 * autocorrelated(rng, len(a), 0.5)
    target = (0.6 + gain_in_a * a) * seed + b + autocorrelated(rng, len(a), 0.5)
    bold = convolve(np.column_stack([seed, target]), dt)[:: round(TR / dt)]
    bold += 0.2 * rng.standard_normal(bold.shape)
    design = build_design([events], [nuisance(n_volumes, TR)], "time+dispersion")
    return [pd.DataFrame(bold, columns=["x", "y"])], design, [events]


def test_deconvolution_finds_a_neural_interaction_that_binary_vectors_miss():
    rng = np.random.default_rng(3)
    neural, binary = [], []
    with collect_warnings() as warned:
        for _ in range(12):
            tables, design, events = event_related(rng, gain_in_a=0.8)
            neural.append(fit_gppi(tables, design, CONTRAST, deconvolve=events)["effect"][0])
            binary.append(fit_gppi(tables, design, CONTRAST)["effect"][0])
    print(f"t = {one_sample_t(neural).t:.1f} deconvolved, {one_sample_t(binary).t:.1f} binary")
    assert one_sample_t(neural).t > 5
    assert np.mean(neural) == pytest.approx(0.8, rel=0.4)
    assert one_sample_t(binary).t < one_sample_t(neural).t / 2
    assert any("Turn on deconvolution" in message for message in warned)


@pytest.mark.slow
def test_deconvolution_does_not_take_steady_coupling_for_an_interaction():
    rng = np.random.default_rng(4)
    effects = []
    for _ in range(200):
        tables, design, events = event_related(rng, gain_in_a=0.0)
        effects.append(
            fit_gppi(tables, design, CONTRAST, seeds=["x"], deconvolve=events)["effect"][0]
        )
    assert one_sample_t(effects).p > 0.01


def two_regions(rng):
    """Only the first region's deep layer drives the second, though its layers correlate."""
    events = blocks(["a", "b"], 800, TR, duration=30, rest=34)
    design = build_design([events], [nuisance(800, TR)])
    deep = rng.standard_normal(800)
    upper = 0.8 * deep + 0.6 * rng.standard_normal(800)
    driven = 0.7 * deep * (np.abs(design.responses[:, 0]) > 1e-4) + 0.4 * rng.standard_normal(800)
    columns = ["V1_depth1", "V1_depth2", "V2_depth1", "V1_wm"]
    values = np.column_stack([deep, upper, driven, rng.standard_normal(800)])
    return pd.DataFrame(values, columns=columns), design


def test_the_joint_model_credits_the_right_depth_and_reports_the_collinearity():
    table, design = two_regions(np.random.default_rng(5))
    separate = fit_gppi([table], design, CONTRAST)
    joint = fit_gppi([table], design, CONTRAST, joint_depths=True)
    assert "V1_wm" not in set(joint["seed"]) | set(joint["target"])
    assert pair(separate, "V1_depth2", "V2_depth1")["t"] > 5
    assert abs(pair(joint, "V1_depth2", "V2_depth1")["t"]) < 2.5
    driver = pair(joint, "V1_depth1", "V2_depth1")
    assert driver["effect"] == pytest.approx(0.7, abs=0.12)
    assert driver["seed_r"] == pytest.approx(0.8, abs=0.03)
    assert driver["vif"] == pytest.approx(1 / (1 - 0.8**2), rel=0.15)
    within = ("V1_depth1", "V1_depth2")
    assert pair(joint, *within)["t"] == pytest.approx(pair(separate, *within)["t"])


def test_the_variance_inflation_matches_statsmodels():
    table, design = two_regions(np.random.default_rng(6))
    ours = pair(
        fit_gppi([table], design, {"a": "a"}, seeds=["V1_depth1"]), "V1_depth1", "V2_depth1"
    )["vif"]
    extended = SeedTerms(design).design_with({"s": table["V1_depth1"].to_numpy()})
    column = extended.columns.index("s x a (interaction)")
    assert ours == pytest.approx(variance_inflation_factor(extended.matrix, column))


@pytest.mark.parametrize("deconvolve", [False, True])
def test_dead_and_gapped_columns_are_named_and_spare_the_rest(deconvolve):
    rng = np.random.default_rng(7)
    events = blocks(["a", "b"], 150, TR, duration=20, rest=30)
    design = build_design([events], [nuisance(150, TR)])
    table = pd.DataFrame(rng.standard_normal((150, 4)), columns=["x", "y", "gap", "dead"])
    options = {"deconvolve": [events] if deconvolve else None}
    clean = fit_gppi([table], design, CONTRAST, **options)
    table.loc[10:12, "gap"], table["dead"] = np.nan, 0.0
    with collect_warnings() as warned:
        result = fit_gppi([table], design, CONTRAST, **options)
    dead = (result["seed"] == "dead") | (result["target"] == "dead")
    assert result["effect"].isna().equals(dead)
    assert pair(result, "x", "y")["t"] == pytest.approx(pair(clean, "x", "y")["t"])
    assert pair(result, "gap", "y")["dof"] == pair(result, "x", "y")["dof"] - 3
    assert all(any(message.endswith(f"{name}.") for message in warned) for name in ("gap", "dead"))


def test_an_unknown_seed_gets_the_nearest_match():
    table, design = two_regions(np.random.default_rng(8))
    with pytest.raises(InputError, match="Did you mean 'V1_depth1'"):
        fit_gppi([table], design, CONTRAST, seeds=["V1_dept1"])
