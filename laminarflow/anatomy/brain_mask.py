"""Skull stripping of a T1-like image."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from laminarflow.anatomy.bias import correct_bias, flatten
from laminarflow.anatomy.placement import Placement, place_template
from laminarflow.anatomy.tissues import tissue_scale
from laminarflow.anatomy.volumes import (
    coarsen,
    crop,
    dilate,
    erode,
    fill_holes,
    large_parts,
    parts_touching,
    regrid,
    to_ras_order,
)
from laminarflow.errors import InputError
from laminarflow.io.grids import Image, resample
from laminarflow.registration.mni import mni_template
from laminarflow.typing import NDArray

_VOXEL_MM = 1.25
_BRIDGE_MM = 2.6  # radius of the thickest bridge between brain and scalp that is cut
_MARGIN_MM = 2.6  # beyond the tissue, so that the pial border and some CSF are inside
_TEMPLATE_SLACK_MM = 9.0
_SULCUS_MM = 6.0


def strip_skull(image: Image) -> Image:
    """A brain mask on the image's grid that errs on the generous side.

    Tissue is thresholded after N4, cut loose from the scalp by erosion and grown back. The
    template, if placed, bounds the result from inside and outside.
    """
    head = coarsen(to_ras_order(image), _VOXEL_MM)
    placement = place_template(head)
    if placement is None:
        head = flatten(head)
        core = large_parts(erode(head.data > 0.7, 2 * _BRIDGE_MM, _VOXEL_MM), share=0.3)
        _require_tissue(core, image)
        expected = dilate(core, 2 * _BRIDGE_MM, _VOXEL_MM)
        allowed = np.ones_like(core)
    else:
        head = crop(head, _template_mask(head, placement), 2 * _TEMPLATE_SLACK_MM)
        expected = _template_mask(head, placement)
        core = erode(expected, _TEMPLATE_SLACK_MM, _VOXEL_MM)
        allowed = dilate(expected, _TEMPLATE_SLACK_MM, _VOXEL_MM)
    head = correct_bias(head, Image(expected, head.affine))
    scaled = ndimage.gaussian_filter(tissue_scale(head, expected).data, 0.5)
    solid = allowed & (scaled > 0.7) & (scaled < 2.6)
    tissue = allowed & (scaled > 0.4) & (scaled < 2.6)
    brain = large_parts(parts_touching(erode(solid, _BRIDGE_MM, _VOXEL_MM), core), share=0.1)
    _require_tissue(brain, image)
    brain = ndimage.binary_dilation(dilate(brain, _BRIDGE_MM, _VOXEL_MM), iterations=4, mask=tissue)
    brain = dilate(brain | core, _SULCUS_MM + _MARGIN_MM, _VOXEL_MM)
    brain = erode(fill_holes(brain), _SULCUS_MM, _VOXEL_MM)
    mask = regrid(Image(brain, head.affine), image.grid)
    return Image(mask.data > 0.5, image.affine)


def _template_mask(image: Image, placement: Placement) -> NDArray:
    to_mni = np.linalg.inv(placement.mni_to_image)
    coarse = coarsen(image, 3.0).grid
    moved = resample(mni_template(), coarse, map_points=lambda xyz: apply_affine(to_mni, xyz))
    return regrid(Image(moved.data > 0.1, moved.affine), image.grid).data > 0.5


def _require_tissue(mask: NDArray, image: Image) -> None:
    if not mask.any():
        raise InputError(
            image.source, "shows no brain that could be told from the skull", "Supply a brain mask."
        )
