"""Drawing both borders of the cortex on a grid finer than the image's."""

import numpy as np
from scipy import ndimage

from laminarflow.anatomy.segmentation.growth import THICKEST_MM, grow_cortex
from laminarflow.anatomy.segmentation.meninges import find_meninges
from laminarflow.anatomy.segmentation.zones import Zone
from laminarflow.anatomy.volumes import (
    centre_aligned_grid,
    dilate,
    large_parts,
    parts_touching,
    regrid,
    without_specks,
)
from laminarflow.depth.rim import CSF, GREY, UNKNOWN, WHITE
from laminarflow.functional.separable import gaussian
from laminarflow.io.grids import Image
from laminarflow.typing import NDArray

# On the tissue scale CSF is 0, cortex 1 and white matter 2, so a border lies at the half.
_PIAL_LEVEL = 0.5
_WHITE_LEVELS = (1.4, 1.8)
_LEVEL_SIGMA_MM = 2.5
_CLEAR_MM = 1.5  # from CSF, whose own slope must not count
_FAT_LEVEL = 2.8  # fat and flowing blood
_FAINT = 1e-4  # weight of the half-way level, which holds where no border is near
_COVER_MM = 1.0  # white matter lies under at least this much cortex
_SURE_MM = 1.25  # nearer to white matter, a second contrast does not overrule the first
_EXPOSED_MM = 7.0  # from the edge of the mask, which has a margin
_SMALLEST_CUT_MM3 = 200.0
_BARE_MM = 1.2
_CROWN_MM = 2.3
_MARROW_MM = 5.0
_WALL_MM = 0.75
_SPECK_MM3 = 30.0


def draw_rim(
    tissue: Image, zones: NDArray, voxel_mm: float, no_cortex: NDArray | None = None
) -> Image:
    """Label white matter, cortex and CSF. All else, and what the image cuts off, is unknown.

    Parameters
    ----------
    tissue
        Scaled so that CSF is 0, cortex 1 and white matter 2.
    zones : array on the same grid
        Each voxel's `Zone`.
    voxel_mm
        Voxel size of the rim. Borders follow the image's cubic interpolation between voxels.
    no_cortex : bool array on the same grid, optional
        Where another contrast shows dura or a vessel.
    """
    grid = centre_aligned_grid(tissue.grid, voxel_mm)

    def finer(data: NDArray, order: int = 0) -> NDArray:
        return regrid(Image(data, tissue.affine), grid, order).data

    size = tissue.grid.voxel_size
    unseen = _cut_off(tissue, zones)
    # Not the voxels of CSF that happen to be exactly 0, which count as outside too.
    skull = large_parts(zones == Zone.OUTSIDE, share=0.05) & ~unseen
    near_cut = dilate(unseen | _on_faces(zones != Zone.OUTSIDE), THICKEST_MM, size)
    # There a gyrus may be joined to the rest beyond the cut; what lies near the skull is marrow.
    cut_gyri = near_cut & ~dilate((zones == Zone.OUTSIDE) & ~unseen, _MARROW_MM, size)
    # The voxels beside a cut are interpolated with nothing, which would draw borders there.
    unseen = finer(dilate(unseen, 1, 1))
    zone, level = finer(zones), finer(tissue.data, order=3)
    cerebrum, dark = (zone == Zone.CEREBRUM) & ~unseen, level < _PIAL_LEVEL
    deep = (zone == Zone.DEEP) & ~unseen

    bright = (cerebrum | deep) & (level > finer(_white_level(tissue), order=1))
    bright &= ~finer(_under_surface(tissue, zones, skull))
    white = _white_matter(bright, dark | (level > _FAT_LEVEL), finer(cut_gyri), voxel_mm)
    cerebrum &= ~_enclosed(white | deep | (zone == Zone.HIPPOCAMPUS))
    if no_cortex is not None:
        dark |= (finer(no_cortex, order=1) > 0.5) & ~dilate(white, _SURE_MM, voxel_mm)
    grown, sulci, start = grow_cortex(white, cerebrum & ~dark, level, voxel_mm)
    exposed = finer(dilate(skull | (zones == Zone.HINDBRAIN), _EXPOSED_MM, size))
    sulci |= find_meninges(grown & ~sulci, start, level, exposed, voxel_mm)
    # Between white matter and a ventricle, mixed voxels have the intensity of cortex.
    walls = dilate(white, _WALL_MM, voxel_mm) & dilate(dark, _WALL_MM, voxel_mm)
    grey = without_specks(grown & ~sulci & ~walls, voxel_mm, _SPECK_MM3)

    beyond = ((zone == Zone.OUTSIDE) | (zone == Zone.HINDBRAIN)) & ~unseen
    rim = np.full(grid.shape, UNKNOWN, np.uint8)
    # Near a cut, tissue that no front reached may be the cortex of white matter beyond it.
    rim[cerebrum & ~grown & (dark | ~finer(near_cut))] = CSF
    rim[sulci | (beyond & dilate(grey, 2 * voxel_mm, voxel_mm))] = CSF
    rim[grey] = GREY
    rim[white] = WHITE
    return Image(rim, grid.affine)


def _cut_off(tissue: Image, zones: NDArray) -> NDArray:
    """Where the mask or the data end inside the brain, as shown by white matter that is bare."""
    outside, size = zones == Zone.OUTSIDE, tissue.grid.voxel_size
    solid = (zones == Zone.CEREBRUM) & (np.abs(tissue.data - 2) < 0.3)
    bare = large_parts(solid, share=0.05) & dilate(outside, 1, 1)
    if np.any(zones == Zone.DEEP):  # in a whole brain, a small patch is bright cortex and no cut
        bare = without_specks(bare, size, _SMALLEST_CUT_MM3, diagonal=True)
    return outside & dilate(bare, THICKEST_MM + size.max(), size)


def _on_faces(mask: NDArray) -> NDArray:
    faces = mask.copy()
    faces[1:-1, 1:-1, 1:-1] = False
    return faces


def _under_surface(tissue: Image, zones: NDArray, skull: NDArray) -> NDArray:
    """The brain's outer millimetres where they are bright to the very surface: still cortex."""
    size = tissue.grid.voxel_size
    fluid = (zones == Zone.CEREBRUM) & (tissue.data < _PIAL_LEVEL)
    surface = (skull | fluid) & dilate(skull, _MARROW_MM, size)
    cerebrum, half = zones == Zone.CEREBRUM, size.min() / 2
    bare = cerebrum & (tissue.data > 1.5) & dilate(surface, _BARE_MM + half, size)
    return cerebrum & dilate(surface, _CROWN_MM + half, size) & dilate(bare, _CROWN_MM, size)


def _white_level(tissue: Image) -> NDArray:
    """The level at which the image is steepest nearby, away from CSF.

    That is half-way in most places, higher under the bright, myelinated motor cortex, and lower
    around thin blades of white matter, which blur dims.
    """
    data, size = tissue.data, tissue.grid.voxel_size
    slopes = np.gradient(gaussian(data, 0.5 / size), *size.astype(np.float32))
    border = (np.abs(data - 1.5) < 0.5) & ~dilate(data < 0.7, _CLEAR_MM, size)
    weight = border * sum(slope**2 for slope in slopes)
    total, weight = (gaussian(values, _LEVEL_SIGMA_MM / size) for values in (weight * data, weight))
    return np.clip((total + 1.5 * _FAINT) / (weight + _FAINT), *_WHITE_LEVELS)


def _white_matter(bright: NDArray, other: NDArray, seeds: NDArray, voxel_mm: float) -> NDArray:
    """The bright voxels that hang together without passing next to `other`: CSF, fat and blood.

    That leaves out vessels and dura. Separate parts are kept if they hold one of the `seeds`.
    """
    covered = bright & ~dilate(other, _COVER_MM, voxel_mm)
    core = large_parts(covered, share=0.05)
    if seeds.any():
        core |= without_specks(parts_touching(covered & ~core, seeds), voxel_mm, _SPECK_MM3)
    return core | (bright & ~covered & dilate(core, _COVER_MM, voxel_mm))


def _enclosed(wall: NDArray) -> NDArray:
    """The wall and its cavities. One that the image cuts open may be a sulcus, so it is not one."""
    labels, _ = ndimage.label(np.pad(~wall, 1, constant_values=True))
    return labels[1:-1, 1:-1, 1:-1] != labels[0, 0, 0]
