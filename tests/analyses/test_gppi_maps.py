import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from nibabel.affines import from_matvec
from scipy import ndimage

from laminarflow.analyses.gppi_group import network_edges
from laminarflow.analyses.gppi_maps import MapName, fit_gppi_maps, map_contrasts
from laminarflow.analyses.gppi_terms import SeedTerms
from laminarflow.io.grids import Image
from laminarflow.registration.chains import Chain
from laminarflow.registration.mni import MniResampler
from laminarflow.simulate.profile import block_responses
from laminarflow.simulate.signals import autocorrelated
from laminarflow.stats.design import build_design
from laminarflow.stats.glm import fit_glm
from laminarflow.stats.sign_flip import sign_flip_clusters
from support.task_runs import blocks, nuisance

CONTRASTS = {"x": {"a": 1.0, "b": -1.0}}


def test_every_map_matches_statsmodels_at_its_place_in_mni_space(tmp_path):
    rng = np.random.default_rng(0)
    run = nuisance(160, 2.0)
    design = build_design([blocks(["a", "b"], 160, 2.0, rest=40)], [run])
    data = rng.normal(500, 5, (4, 5, 3, 160)).astype(np.float32)
    affine = from_matvec(4 * np.eye(3), [-20, 8, 12])
    nib.save(nib.Nifti1Image(data, affine), tmp_path / "bold.nii")
    to_mni = MniResampler(Image(np.ones((4, 5, 3)), affine), Chain.identity(), voxel_mm=4)
    seeds = dict(zip(["deep", "middle"], rng.standard_normal((2, 160)), strict=True))
    maps = fit_gppi_maps(
        [tmp_path / "bold.nii"], SeedTerms(design), seeds, CONTRASTS, to_mni, "ols"
    )

    drift = sm.add_constant(run.regressors.to_numpy())
    deep, middle = (sm.OLS(course, drift).fit().resid for course in seeds.values())
    a, b = (np.abs(design.responses) > 1e-4).T
    added = [deep * a, deep * b, middle * a, middle * b, deep, middle, deep * middle]
    peer = sm.OLS(data[1, 3, 2].astype(float), np.column_stack([*added, design.matrix])).fit()
    expected = {
        MapName("interaction", ("deep",), "x"): "x1 - x2",
        MapName("interaction", ("middle",), "x"): "x3 - x4",
        MapName("difference", ("deep", "middle"), "x"): "x1 - x2 - x3 + x4",
        MapName("coupling", ("deep",)): "x5",
        MapName("coupling", ("middle",)): "x6",
        MapName("product", ("deep", "middle")): "x7",
    }
    assert set(maps) == set(expected)
    voxel = tuple(np.rint(to_mni.grid.to_voxels([-16, 20, 20])).astype(int))
    for name, hypothesis in expected.items():
        test = peer.t_test(hypothesis)
        assert maps[name].t.data[voxel] == pytest.approx(test.tvalue.item(), rel=1e-6)
        percent = 100 * test.effect.item() / peer.params[-1]
        assert maps[name].effect.data[voxel] == pytest.approx(percent, rel=1e-6)
        assert np.isfinite(maps[name].t.data).sum() == 4 * 5 * 3


def null_map(rng, noise_bank, gains):
    """Task responses and noise shared with the seeds in every voxel, but no interaction."""
    events = blocks(["a", "b"], 100, 3.0, duration=21, rest=24, rng=rng)
    a, b = block_responses(events, ["a", "b"], np.arange(100) * 3.0).T
    shared = autocorrelated(rng, 100, 0.5)
    deep, middle = 2 * a + b + shared + 0.7 * rng.standard_normal((2, 100))
    noise = noise_bank[rng.choice(len(noise_bank), 100, replace=False)]
    voxels = np.column_stack([a, b, shared]) @ gains + noise
    task = build_design([events], [nuisance(100, 3.0)], "time+dispersion")
    design = SeedTerms(task).design_with({"deep": deep, "middle": middle}, products=True)
    weights = map_contrasts(design, ["deep"], CONTRASTS)[MapName("interaction", ("deep",), "x")]
    return fit_glm(voxels, design).contrast(weights).effect


@pytest.mark.slow
def test_cluster_inference_holds_its_level_without_an_interaction():
    rng = np.random.default_rng(1)
    shape, n_studies = (12, 12, 8), 300
    fields = ndimage.gaussian_filter(rng.standard_normal((4003, *shape)), (0, 1, 1, 1), mode="wrap")
    fields = fields.reshape(len(fields), -1) / fields.std()
    gains = np.array([[1.0], [2.0], [0.5]]) + 0.5 * fields[:3]
    rejections = 0
    for _ in range(n_studies):
        maps = np.array([null_map(rng, fields[3:], gains) for _ in range(8)]).reshape(8, *shape)
        rejections += sign_flip_clusters(maps, voxel_p=0.001).significant(0.05).any()
    print(f"a false cluster in {rejections / n_studies:.1%} of {n_studies} null studies")
    assert 0.01 <= rejections / n_studies <= 0.07


def test_a_distant_cluster_points_at_its_depth_and_the_seeds_own_does_not():
    pairs = pd.DataFrame(
        {"seed": ["d1", "d2"], "target": ["d2", "d1"], "significant": [True, False]}
    ).assign(contrast="x", t=-5.0, p=0.001)
    clusters = pd.DataFrame(
        {
            "kind": ["interaction", "interaction", "interaction", "coupling"],
            "significant": [True, True, False, True],
            "in_seed": [False, True, False, False],
            "x": [-50.0, 1, 2, 3],
        }
    ).assign(seed="d1", contrast="x", y=-40.0, z=4.0, peak_t=8.0, p_fwe=0.01)
    edges = network_edges(pairs, clusters)[["source", "target", "t"]]
    assert edges.to_numpy().tolist() == [["d1", "d2", -5], ["(-50, -40, 4) mm", "d1", 8]]
