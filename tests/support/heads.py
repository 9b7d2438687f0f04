"""The real heads, and simulated slabs inside them with a known position."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from laminarflow.io.grids import Image
from laminarflow.io.images import read_image, read_labels
from laminarflow.registration.features import tissue_only
from laminarflow.simulate import head_phantom as phantom


@dataclass(frozen=True)
class Head:
    t1: Image
    aseg: Image
    rim: Image
    brain: Image


@cache
def load_head(data_dir, name):
    folder = data_dir / "heads" / name / "mri"
    t1, aseg = read_image(folder / "T1.mgz"), read_labels(folder / "aseg.mgz")
    tissues = [np.isin(aseg.data, phantom.CORTEX_LABELS), np.isin(aseg.data, phantom.WHITE_LABELS)]
    rim = np.select([*tissues, aseg.data == 0], [3, 2, 1]).astype(np.uint8)
    mask = Image(ndimage.binary_closing(aseg.data > 0, iterations=3), aseg.affine)
    return Head(t1, aseg, Image(rim, aseg.affine), tissue_only(t1, mask))


@cache
def _t2star(data_dir, name, levels):
    head = load_head(data_dir, name)
    return phantom.t2star_head(head.t1, head.aseg, np.random.default_rng(0), levels)


@dataclass(frozen=True)
class Case:
    """A slab's mean EPI, masked roughly enough to keep some scalp, and its true position."""

    head: Head
    slab: phantom.Slab
    epi: Image

    def error_mm(self, func_to_anat):
        """The median distance from the true position, over the slab's cortex."""
        grid, rim = self.slab.grid, self.head.rim
        shares = np.random.default_rng(0).uniform(0, 1, (20_000, 3))
        points = grid.to_world(shares * (np.array(grid.shape) - 1))
        truth = self.slab.to_head(points)
        cortex = ndimage.map_coordinates(rim.data, rim.grid.to_voxels(truth).T, order=0) == 3
        misses = func_to_anat.map_points(points[cortex]) - truth[cortex]
        return float(np.median(np.linalg.norm(misses, axis=1)))


def slab_case(
    data_dir,
    name,
    seed,
    *errors,
    shape=(180, 200, 30),
    levels=phantom.T2STAR_LEVELS,
    snr=25,
    **pose,
):
    """``errors`` are the offset in mm, the offset in degrees and the distortion in mm."""
    head, rng = load_head(data_dir, name), np.random.default_rng(seed)
    slab = phantom.place_slab(head.aseg, shape, 0.8, rng, *errors, **pose)
    epi = phantom.mean_epi(_t2star(data_dir, name, levels), slab, rng, snr)
    mask = Image(ndimage.gaussian_filter(epi.data, 2) > 300, epi.affine)
    return Case(head, slab, tissue_only(epi, mask))
