import numpy as np
import pytest
from scipy import ndimage

from laminarflow.functional.motion.splines import Spline
from laminarflow.io.grids import Grid
from support.moving_slab import move

DATA = np.random.default_rng(0).normal(100, 20, (17, 20, 15)).astype(np.float32)


@pytest.mark.parametrize("order", [1, 3, 4, 5])
def test_values_equal_scipys_up_to_the_outer_faces(order):
    points = np.random.default_rng(1).uniform(-0.5, np.array(DATA.shape) - 0.5, (2000, 3))
    expected = ndimage.map_coordinates(DATA, points.T, order=order, mode="reflect")
    np.testing.assert_allclose(
        Spline(DATA, order).at_points(points, np.eye(4)), expected, atol=1e-3
    )


def test_a_grid_is_nan_exactly_beyond_the_outer_faces():
    grid = Grid(DATA.shape, np.eye(4))
    matrix = move(grid, (0.4, -1.2, 0.7), (3, -2, 5))
    positions = np.moveaxis(np.indices(DATA.shape), 0, -1) @ matrix[:3, :3].T + matrix[:3, 3]
    inside = ((positions >= -0.5) & (positions < np.array(DATA.shape) - 0.5)).all(axis=-1)
    values = Spline(DATA, 5).on_grid(DATA.shape, matrix)
    np.testing.assert_array_equal(np.isfinite(values), inside)
    expected = ndimage.affine_transform(DATA, matrix, order=5, mode="reflect")
    np.testing.assert_allclose(values[inside], expected[inside], atol=1e-3)


def test_a_missing_voxel_neither_spreads_nor_rings():
    data = np.full((9, 9, 9), 100, np.float32)
    data[4, 4, 4] = np.nan
    values = Spline(data, 5).on_grid(data.shape, move(Grid(data.shape, np.eye(4)), (0.7, 0, 0)))
    assert np.argwhere(np.isnan(values[:-1])).tolist() == [[3, 4, 4]]
    np.testing.assert_allclose(values[np.isfinite(values)], 100, atol=1e-3)


@pytest.mark.parametrize("order", [1, 3, 4, 5])
def test_points_along_a_row_get_the_values_that_they_get_one_by_one(order):
    data = np.random.default_rng(2).normal(100, 20, (600, 7, 6)).astype(np.float32)
    matrix = move(Grid(data.shape, np.eye(4)), (0.4, 0.3, -0.2), (0.5, -0.3, 0.6))
    points = np.argwhere(np.ones(data.shape)).astype(float, order="C")  # no two share a row
    one_by_one = Spline(data, order).at_points(points, matrix).reshape(data.shape)
    assert np.isfinite(one_by_one).mean() > 0.5
    np.testing.assert_allclose(Spline(data, order).on_grid(data.shape, matrix), one_by_one, 1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 2, 1), (3, 5, 2)])
@pytest.mark.parametrize("order", [3, 4, 5])
def test_the_spline_passes_through_the_samples_of_a_thin_volume(shape, order):
    data = DATA[: shape[0], : shape[1], : shape[2]]
    np.testing.assert_allclose(Spline(data, order).on_grid(shape, np.eye(4)), data, atol=1e-3)
