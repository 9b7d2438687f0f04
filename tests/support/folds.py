"""An oblique slab of folded cortex whose borders are known exactly, under a sheet of dura."""

from functools import cache

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from laminarflow.io.grids import Grid, Image

THICKNESS = 2.5
CSF, CORTEX, WHITE, DURA = 25, 70, 110, 65
# Between blades 3 mm thick, one sulcus keeps 0.3 mm of CSF and the next one 2 mm.
_BLADES, _PERIOD, _HEIGHT = (0.0, 8.3, 18.3), 18.3, 12.0
CLOSED_SULCUS = 8.3 / 2
DURA_FROM = _HEIGHT + 1.5 + THICKNESS + 1.0
_TURN = Rotation.from_euler("xyz", [8, 12, 20], degrees=True).as_matrix()
GRID = Grid((56, 36, 46), from_matvec(0.8 * _TURN, _TURN @ [-22, -14, -18] + [0, 0, 9]))


def height(points):
    """Signed distance from the white surface, in mm."""
    x, z = points[..., 0] % _PERIOD, points[..., 2]
    above = np.maximum(z - _HEIGHT, 0)
    return np.min([z, *(np.hypot(x - blade, above) - 1.5 for blade in _BLADES)], axis=0)


def centres(grid):
    return grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))


@cache
def _noiseless():
    fine = Grid(3 * np.array(GRID.shape), GRID.affine @ from_matvec(np.eye(3) / 3, [-1 / 3] * 3))
    points = centres(fine)
    depth, z = height(points), points[..., 2]
    layers = [depth < 0, depth < THICKNESS, z < DURA_FROM, z < DURA_FROM + 1]
    data = np.select(layers, [WHITE, CORTEX, CSF, DURA], 5.0)
    return ndimage.gaussian_filter(data, 1.2)[1::3, 1::3, 1::3]


def folded_slab(noise=3.0, seed=0):
    """The T1-weighted image, and a brain mask that takes in the dura."""
    data = np.abs(_noiseless() + np.random.default_rng(seed).normal(0, noise, GRID.shape))
    mask = centres(GRID)[..., 2] < DURA_FROM + 1.5
    return Image(data.astype(np.float32), GRID.affine), Image(mask, GRID.affine)


def border_points(rim, other):
    """World positions of the faces between cortex and the label `other`."""
    points = []
    for step in np.eye(3, dtype=int):
        first = rim.data[tuple(slice(None, -d or None) for d in step)]
        second = rim.data[tuple(slice(d, None) for d in step)]
        faces = ((first == 3) & (second == other)) | ((first == other) & (second == 3))
        points.append(np.argwhere(faces) + step / 2)
    return rim.grid.to_world(np.concatenate(points))


def border_errors(rim):
    """How far outside the true white and pial surfaces each face of the rim lies, in mm."""
    return height(border_points(rim, 2)), height(border_points(rim, 1)) - THICKNESS
