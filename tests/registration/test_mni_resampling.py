import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from laminarflow.errors import InputError
from laminarflow.functional.smoothing import Smoother, smooth
from laminarflow.io.grids import Grid, Image, resample
from laminarflow.registration.mni import MniResampler, mni_grid, mni_template
from laminarflow.registration.transforms.chains import TransformChain

SLAB = Grid((44, 40, 24), from_matvec(Rotation.from_rotvec([0.3, 0.1, 0]).as_matrix(), [5, 9, 2]))
MASK = Image(np.ones(SLAB.shape, dtype=bool), SLAB.affine)
TO_FUNC = TransformChain.from_matrix(from_matvec(np.diag([1.1, 0.9, 1]), [20, 3, -8]))


def world(grid):
    return grid.to_world(np.indices(grid.shape).reshape(3, -1).T)


def test_grid_holds_the_whole_template():
    template, grid = mni_template(), mni_grid(3)
    voxels = grid.to_voxels(template.grid.to_world(np.argwhere(template.data > 0.3)))
    assert (voxels >= -0.5).all() and (voxels <= np.array(grid.shape) - 0.5).all()


def test_a_volume_lands_where_the_transform_says():
    slope = np.array([1.0, -2, 0.5])
    ramp = (world(SLAB) @ slope).reshape(SLAB.shape)
    to_mni, grid = MniResampler(MASK, TO_FUNC, 3), mni_grid(3)
    first, second = to_mni(ramp), to_mni(2 * ramp)
    assert to_mni.grid.matches(grid)
    points = TO_FUNC.map_points(world(grid))
    voxels = SLAB.to_voxels(points)
    interior = ((voxels > 2) & (voxels < np.array(SLAB.shape) - 3)).all(axis=1)
    np.testing.assert_allclose(first.ravel()[interior], points[interior] @ slope, atol=1e-3)
    np.testing.assert_allclose(second, 2 * first, atol=1e-3)
    covered = resample(MASK, grid, 0, TO_FUNC.map_points).data
    np.testing.assert_array_equal(np.isfinite(first), covered)


def test_large_voxels_average_the_noise():
    noise = np.random.default_rng(0).standard_normal(SLAB.shape)
    assert np.nanstd(MniResampler(MASK, TO_FUNC, 3)(noise)) < 0.25  # one sample would keep 0.54


def test_missing_voxels_neither_spread_nor_darken():
    volume = np.full(SLAB.shape, 7.0)
    volume[:, :, :8] = volume[20, 20, 15] = np.nan
    resampler = MniResampler(MASK, TO_FUNC, 3, fwhm_mm=6)
    result = resampler(volume)
    np.testing.assert_allclose(result[np.isfinite(result)], 7, rtol=1e-5)
    assert np.isfinite(result).sum() / resampler.coverage.sum() == pytest.approx(2 / 3, abs=0.04)


def test_a_slab_outside_mni_space_is_an_error():
    with pytest.raises(InputError, match="outside MNI space"):
        MniResampler(MASK, TransformChain.from_matrix(from_matvec(np.eye(3), [500.0, 0, 0])), 4)


def test_smoothing_has_the_stated_width_in_mm():
    impulse = np.zeros((41, 41, 21))
    impulse[20, 20, 10] = 1
    result = smooth(impulse, (0.5, 1, 2), fwhm_mm=4)
    halves = result[24, 20, 10], result[20, 22, 10], result[20, 20, 11]
    np.testing.assert_allclose(halves, result.max() / 2, rtol=0.01)


def test_smoothing_takes_nothing_from_outside_the_mask():
    volume, mask = np.full((12, 12, 12), 1000.0), np.zeros((12, 12, 12), dtype=bool)
    volume[3:9], mask[3:9] = 5, True
    result = Smoother(mask, (1, 1, 1), 4)(volume)
    np.testing.assert_allclose(result[mask], 5, rtol=1e-5)
    assert np.isnan(result[~mask]).all()
