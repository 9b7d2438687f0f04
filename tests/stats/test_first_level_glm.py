import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from laminarflow.errors import InputError
from laminarflow.io.grids import Image
from laminarflow.simulate.signals import autocorrelated
from laminarflow.stats import glm_maps
from laminarflow.stats.design import build_design
from laminarflow.stats.glm import fit_glm
from support.task_runs import ar1_covariance, blocks, nuisance


def two_runs(rng, n_motion=3, **options):
    events = [blocks(["a", "b"], n, 2.0, rng=rng) for n in (90, 110)]
    runs = [
        nuisance(90, 2.0, rng, n_motion, censored=[0, 20, 21, 23, 89], **options),
        nuisance(110, 2.0, rng, n_motion, censored=[50], **options),
    ]
    return build_design(events, runs, "time+dispersion")


@pytest.mark.parametrize("noise", ["ols", "ar1"])
def test_estimates_match_statsmodels(noise):
    rng = np.random.default_rng(0)
    design = two_runs(rng)
    data = np.column_stack([autocorrelated(rng, 200, rho) for rho in (-0.4, 0.0, 0.3, 0.8)])
    data += 500 + design.responses @ rng.normal(size=(2, 4))
    fit = fit_glm(data, design, noise)
    ours = fit.contrast("a - b")
    for series in range(4):
        sigma = ar1_covariance(design, fit.rho[series])
        theirs = sm.GLS(data[design.keep, series], design.matrix[design.keep], sigma).fit()
        test = theirs.t_test(design.weights("a - b"))
        np.testing.assert_allclose(fit.betas[:, series], theirs.params, rtol=1e-8, atol=1e-9)
        np.testing.assert_allclose(ours.t[series], test.tvalue, rtol=1e-8)
        np.testing.assert_allclose(ours.p[series], test.pvalue, rtol=1e-7)
        np.testing.assert_allclose(np.array(ours.interval())[:, series], test.conf_int()[0])
    assert (np.ptp(fit.rho) > 0.9) == (noise == "ar1")


@pytest.mark.parametrize("rho", [0.0, 0.5])
def test_many_nuisance_terms_leave_rho_unbiased_and_the_test_at_its_level(rho):
    rng = np.random.default_rng(1)
    fit = fit_glm(100 + autocorrelated(rng, (200, 6000), rho), two_runs(rng, n_motion=12))
    assert fit.rho.mean() == pytest.approx(rho, abs=0.02)
    assert 0.04 < np.mean(fit.contrast("a - b").p < 0.05) < 0.065


@pytest.mark.parametrize("sigma", [None, 30.0])
def test_percent_change_refers_to_rest_and_ignores_censored_volumes(sigma):
    rng = np.random.default_rng(2)
    design = two_runs(rng, highpass_sigma=sigma)
    signal = 800 * (1 + design.responses @ [0.10, 0.04]) + 1e-3 * rng.standard_normal(200)
    data = np.column_stack([signal, signal])
    data[~design.keep] = [1e5, np.nan]
    fit = fit_glm(data, design)
    np.testing.assert_allclose(fit.percent_change("a").effect, 10, rtol=1e-4)
    np.testing.assert_allclose(fit.percent_change("a - b").effect, 6, rtol=1e-4)


def test_constant_and_missing_series_give_nan_and_spare_the_others():
    rng = np.random.default_rng(3)
    design = two_runs(rng)
    data = rng.normal(100, 1, (200, 4))
    alone = fit_glm(data[:, 3], design).contrast("a").t
    data[:, 0], data[5, 1], data[6, 2] = 7.0, np.nan, np.inf
    t = fit_glm(data, design).contrast("a").t
    assert np.isnan(t[:3]).all()
    assert t[3] == pytest.approx(alone[0])


def test_an_undetermined_contrast_is_nan():
    events = blocks(["a"], 100, 2.0)
    design = build_design(
        [pd.concat([events, events.assign(trial_type="b")])], [nuisance(100, 2.0)]
    )
    fit = fit_glm(np.random.default_rng(4).normal(size=100), design)
    assert np.isnan(fit.contrast("a - b").effect).all()
    assert np.isfinite(fit.contrast("a + b").t).all()


def test_too_few_volumes_are_refused():
    design = build_design([blocks(["a"], 20, 2.0)], [nuisance(20, 2.0, censored=range(16))])
    with pytest.raises(InputError, match="too few"):
        fit_glm(np.arange(20.0), design)


def test_streamed_maps_equal_the_fit_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(glm_maps, "_VALUES_PER_READ", 200 * 150)
    monkeypatch.setattr(glm_maps, "_VALUES_PER_FIT", 200 * 70)
    rng = np.random.default_rng(5)
    design = two_runs(rng)
    data = rng.normal(100, 1, (9, 8, 7, 200)).astype(np.float32)
    data[0] = np.nan
    paths = [tmp_path / "1.nii.gz", tmp_path / "2.nii"]
    for path, rows in zip(paths, design.runs, strict=True):
        nib.save(nib.Nifti1Image(data[..., rows], np.eye(4)), path)
    expected = fit_glm(data.reshape(-1, 200).T, design).contrast("a - b")
    percent = 100 * expected.effect / data[..., design.keep].mean(axis=-1).ravel()
    maps = glm_maps.fit_series(paths, design, {"x": "a - b"}, percent=True)["x"]
    np.testing.assert_allclose(maps.effect.data.ravel(), percent, rtol=1e-5)
    np.testing.assert_allclose(maps.t.data.ravel(), expected.t, rtol=1e-5)

    mask = rng.random((9, 8, 7)) > 0.5
    masked = glm_maps.fit_series(paths, design, {"x": "a - b"}, Image(mask, np.eye(4)))["x"]
    np.testing.assert_allclose(masked.t.data, np.where(mask, maps.t.data, np.nan), rtol=1e-5)
    with pytest.raises(InputError, match="110 volumes and its design has 90"):
        glm_maps.fit_series(paths[::-1], design, {"x": "a"})
