"""The simulator against brute force, ANTs and the BIDS validator."""

import json
import tomllib

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bids_validator import BIDSValidator
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import cKDTree

from laminarflow.simulate import sheet
from laminarflow.simulate.dataset import SimulatedDataset
from laminarflow.simulate.phantom import GREY, Phantom
from laminarflow.simulate.scanner import Scanner, acquire, wander
from laminarflow.simulate.signals import depth_signal, drain, event_response, pattern_signal

PERFECT = Scanner(tsnr=np.inf, drift_percent=0, motion_mm=0)


@pytest.fixture(scope="module")
def phantom():
    return Phantom(["a", "b"], shape=(36, 36, 14), region_radius_mm=4.5)


def scan(phantom, motion, signals=(), scanner=PERFECT):
    rng = np.random.default_rng(0)
    return acquire(phantom, phantom.slab_affine, motion, signals, scanner, rng).astype(float)


def at_slab_voxels(phantom, fine):
    to_fine = np.linalg.inv(phantom.affine) @ phantom.slab_affine
    return ndimage.affine_transform(
        fine.astype(float), to_fine, output_shape=phantom.shape, order=1
    )


def test_distance_is_that_to_the_nearest_point_of_the_surface():
    xy = np.mgrid[-12:12:0.05, -12:12:0.05].reshape(2, -1)
    surface = np.vstack([xy, -sheet.height_above(np.vstack([xy, 0 * xy[0]]))])
    points = np.random.default_rng(0).uniform(-9, 9, (3, 2000))
    points = points[:, (np.abs(sheet.height_above(points)) < 2.6)]
    nearest = cKDTree(surface.T).query(points.T)[0]
    assert np.abs(np.abs(sheet.locate(points)[0]) - nearest)[nearest > 0.2].max() < 0.01


@pytest.mark.parametrize("x", [3.35, -5.65], ids=["crown", "fundus"])
def test_layers_have_equal_volume_within_a_curved_column(x):
    points = np.random.default_rng(0).uniform(-1, 1, (3, 300_000)) * [[2.5], [2.5], [5]]
    points[0] += x
    points = points[:, np.abs(sheet.height_above(points)) < 2.2]
    distance, depth, foot = sheet.locate(points)
    column = (np.abs(distance) < 1.5) & (np.hypot(foot[0] - x, foot[1]) < 1.4)
    assert np.histogram(depth[column], 3)[0] / column.sum() == pytest.approx([1 / 3] * 3, abs=0.01)
    assert np.ptp(np.histogram(distance[column], 3)[0] / column.sum()) > 0.05


def test_a_signal_has_its_stated_size_and_stays_in_its_region(phantom):
    series = scan(phantom, np.zeros((2, 6)), [depth_signal(phantom, "a", np.array([0, 10.0]))])
    pure = at_slab_voxels(phantom, phantom.blur(phantom.region_mask("a"))) > 0.999
    assert np.mean(series[pure, 1] / series[pure, 0]) == pytest.approx(1.1, abs=0.001)
    other = at_slab_voxels(phantom, phantom.region_mask("b")) > 0
    assert np.array_equal(series[other, 0], series[other, 1])


def test_patterns_follow_their_seed(phantom):
    maps = [pattern_signal(phantom, "a", np.ones((1, 1)), seed).maps[0] for seed in (1, 1, 2)]
    assert np.array_equal(maps[0], maps[1])
    assert abs(np.corrcoef(maps[0], maps[2])[0, 1]) < 0.5


def test_a_shift_of_one_voxel_moves_the_image_by_one_voxel(phantom):
    series = scan(phantom, np.array([[0.0] * 6, [0.9, 0, 0, 0, 0, 0]]))
    assert np.abs(series[1:, :, :, 1] - series[:-1, :, :, 0]).max() <= 1


def test_motion_starts_at_rest_and_is_centred_on_it():
    motion = wander(np.random.default_rng(0), 200, 0.4)
    assert np.abs(motion[:5]).max() == 0
    assert np.abs(motion.mean(axis=0)).max() < 1e-9
    assert np.abs(motion).max(axis=0) == pytest.approx([0.4] * 6)


def test_noise_has_the_stated_size_and_autocorrelation(phantom):
    scanner = Scanner(tsnr=25, autocorrelation=0.4, drift_percent=0)
    clean = scan(phantom, np.zeros((1, 6)))
    noise = (scan(phantom, np.zeros((30, 6)), scanner=scanner) - clean)[clean[..., 0] > 500]
    assert noise.std() == pytest.approx(40, rel=0.02)
    assert np.mean(noise[:, 1:] * noise[:, :-1]) / noise.var() == pytest.approx(0.4, abs=0.02)


def test_responses_peak_when_told_and_veins_drain_upwards_only():
    times = np.arange(0, 80, 0.1)
    assert times[event_response(0, 0.1, times, peak_s=6).argmax()] == pytest.approx(6, abs=0.15)
    assert event_response([0], [70], times)[600] == pytest.approx(1)
    assert drain(np.array([[0, 1.0, 0]]), 0.3)[0] == pytest.approx([0, 1, 0.3])


def write(root, phantom, seed):
    dataset = SimulatedDataset(root, "profile", phantom, seed)
    events = pd.DataFrame({"trial_type": ["go"], "onset": [2.0], "duration": [1.0]})
    run = dataset.add_participant("01", age=30).add_run(
        "tap", 2.0, 4, events=events, run=1, ses="a"
    )
    return run, dataset.finish("[depth]\nn_layers = 3", {"effect": 1})


def test_the_dataset_is_valid_bids_and_repeatable(tmp_path, phantom):
    run, study_file = write(tmp_path / "one", phantom, 3)
    assert run.read_bytes() == write(tmp_path / "two", phantom, 3)[0].read_bytes()
    assert run.read_bytes() != write(tmp_path / "three", phantom, 4)[0].read_bytes()
    raw = [path for path in (tmp_path / "one").glob("sub-*/**/*") if path.is_file()]
    assert len(raw) == 4
    assert all(BIDSValidator().is_bids(f"/{path.relative_to(tmp_path / 'one')}") for path in raw)
    assert nib.load(run).get_data_dtype() == np.int16
    assert tomllib.loads(study_file.read_text())["depth"] == {"n_layers": 3}
    assert json.loads(study_file.with_name("truth.json").read_text()) == {"effect": 1}


def test_ants_reads_the_transform_and_masks_cover_their_regions(tmp_path, phantom):
    import ants

    write(tmp_path, phantom, 0)
    truth = tmp_path / "derivatives" / "truth"
    rim = nib.load(truth / "sub-01/anat/sub-01_desc-rim_dseg.nii.gz")
    voxels = np.argwhere(phantom.region_mask("a"))[::50]
    assert (np.asarray(rim.dataobj)[tuple(voxels.T)] == GREY).all()
    in_mni = apply_affine(phantom.to_mni @ phantom.affine, voxels)
    transform = ants.read_transform(str(next(truth.glob("sub-01/anat/*_xfm.txt"))))
    flip = np.array([-1, -1, 1])
    moved = np.array([transform.apply_to_point(tuple(point * flip)) for point in in_mni]) * flip
    assert moved == pytest.approx(apply_affine(rim.affine, voxels), abs=1e-3)
    mask = nib.load(next(truth.glob("*label-a_mask.nii.gz")))
    nearest = np.rint(apply_affine(np.linalg.inv(mask.affine), in_mni)).astype(int)
    assert np.asarray(mask.dataobj)[tuple(nearest.T)].mean() > 0.9
