"""The cerebral cortex of a T1-like image, as a rim with voxels finer than the image's."""

import numpy as np
from scipy import ndimage

from laminarflow.anatomy.bias import brain_only
from laminarflow.anatomy.growth import find_sulci, grow
from laminarflow.anatomy.placement import place_template
from laminarflow.anatomy.tissues import denoise, tissue_scale
from laminarflow.anatomy.volumes import fill_holes, finer_grid, large_parts, regrid
from laminarflow.anatomy.zones import Zone, find_zones
from laminarflow.depth.rim import CSF, GREY, WHITE
from laminarflow.io.grids import Image
from laminarflow.typing import NDArray

P = dict(
    sm=0, sharp=0.0, ssig=0.8, wt=1.5, pt=0.5, reach=4.5, drag=3.0, rise=0.15, thin=1.7, facing=-0.6
)


def ribbon(tissue: Image, mask: NDArray, zones: NDArray, voxel_mm: float) -> Image:
    size = tissue.grid.voxel_size
    grid = finer_grid(tissue.grid, voxel_mm)
    data = ndimage.gaussian_filter(tissue.data, P["sm"] / size)
    fine = regrid(Image(data, tissue.affine), grid, order=3).data
    blade = np.maximum(data - ndimage.gaussian_filter(data, P["ssig"] / size), 0)
    boosted = regrid(Image(data + P["sharp"] * blade, tissue.affine), grid, order=3).data
    zone = regrid(
        Image(np.where(mask, zones, Zone.OUTSIDE).astype(np.uint8), tissue.affine), grid, order=0
    ).data
    cerebrum = zone == Zone.CEREBRUM
    white = large_parts((cerebrum & (boosted > P["wt"])) | (zone == Zone.DEEP), 0.05)
    white = fill_holes(white)
    free = np.zeros_like(white)
    free[1:-1, 1:-1, 1:-1] = (cerebrum & ~white & (fine > P["pt"]))[1:-1, 1:-1, 1:-1]
    start, time = grow(white, free, fine, voxel_mm, P["reach"], P["drag"], P["rise"])
    grey = free & np.isfinite(time)
    if P["facing"] > -1:
        grey &= ~find_sulci(grey, start, time, P["thin"] / voxel_mm, P["facing"])
    rim = np.zeros(grid.shape, np.uint8)
    rim[cerebrum] = CSF
    rim[white] = WHITE
    rim[grey] = GREY
    return Image(rim, grid.affine)


def find_cortex(image: Image, mask: Image, voxel_mm: float = 0.5, seed: int = 0) -> Image:
    """Segment a bias-corrected T1-like image into a rim."""
    brain, inside = brain_only(image, mask)
    tissue = tissue_scale(denoise(brain, inside), inside)
    tissue = Image(np.where(inside, tissue.data, 0), tissue.affine, tissue.source)
    placement = place_template(brain)
    zones = (
        find_zones(tissue, placement, seed).data if placement else np.zeros_like(inside, np.uint8)
    )
    return ribbon(tissue, inside, zones, min(voxel_mm, float(image.grid.voxel_size.min())))
