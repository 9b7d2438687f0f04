"""The fast filters, morphology and interpolation give what SciPy gives."""

import numpy as np
import pytest
from scipy import ndimage

from laminarflow.anatomy.volumes import dilate
from laminarflow.functional.separable import gaussian
from laminarflow.io.trilinear import interpolate, interpolate_on_grid

DATA = np.random.default_rng(0).normal(100, 20, (37, 9, 43)).astype(np.float32)
each_layout = pytest.mark.parametrize(
    "data", [DATA, np.asfortranarray(DATA), DATA[::-1, ::2], DATA[:, :1]], ids=list("CFvs")
)


@each_layout
@pytest.mark.parametrize("radius", [0, 0.4, 1, 2.3, 7])
@pytest.mark.parametrize("size", [(1, 1, 1), (0.65, 1.2, 0.5)])
def test_dilation_reaches_the_voxels_within_the_radius(data, radius, size):
    mask = data > np.percentile(data, 99.8)
    expected = ndimage.distance_transform_edt(~mask, size) ** 2 <= radius**2 + 0.01
    np.testing.assert_array_equal(dilate(mask, radius, np.array(size)), expected)


@each_layout
@pytest.mark.parametrize("options", [{}, {"mode": "constant", "truncate": 2.5}])
def test_gaussian_filter(data, options):
    sigma = np.array([3.0, 0.0, 0.7])
    expected = ndimage.gaussian_filter(data, sigma, **options)
    np.testing.assert_allclose(gaussian(data, sigma, **options), expected, rtol=1e-5)


@each_layout
def test_trilinear_interpolation(data):
    points = np.random.default_rng(1).uniform(-3, np.array(data.shape) + 3, (3000, 3))
    expected = ndimage.map_coordinates(data, points.T, float, order=1, mode="nearest")
    np.testing.assert_allclose(interpolate(data, points), expected, rtol=1e-12)
    assert np.isnan(interpolate(data, np.array([[1, np.nan, 2]])))

    matrix = np.array([[0.9, 0.1, 0, -2], [-0.1, 1.1, 0.05, 0.3], [0, 0.2, 1.3, 1], [0, 0, 0, 1]])
    expected = ndimage.affine_transform(data, matrix, 0, (30, 11, 35), order=1, mode="nearest")
    np.testing.assert_allclose(interpolate_on_grid(data, (30, 11, 35), matrix), expected, rtol=1e-6)
