"""The nighres functions of Cerliani et al. (2022, section 2.5), each on images in world space.

Settings that differ from nighres's defaults are those of that study's published scripts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from laminarflow.anatomy.mp2rage.protocol import Mp2rageProtocol
from laminarflow.anatomy.mp2rage.t1_map import phase_difference
from laminarflow.anatomy.nighres.bridge import Nighres
from laminarflow.anatomy.nighres.inputs import Brain, on_grid, working_mask
from laminarflow.anatomy.volumes import crop_to_mask
from laminarflow.errors import InputError, LaminarflowError
from laminarflow.io.grids import Image
from laminarflow.typing import NDArray

ITERATIONS = 500
"""The most steps that MGDM takes at each scale."""
CORTEX_LABELS = (26, 27)
WHITE_LABELS = (47, 48)
"""MGDM's labels for the left and right cerebrum."""
_HEMISPHERES = ("left_cerebrum", "right_cerebrum")
_HEMISPHERE_BORDER_VOXELS = 6
_STRIP_MARGIN_MM = 2.0
_DURA_DEPTH_MM = 3.0
_RIDGE_OFFSET = 2.0  # MGDM reads 0..1 as dura and 2..3 as sulcal CSF
_UNI_SCALE = 4000.0


class Tissues(NamedTuple):
    """MGDM's labels, the distance to their borders, and each voxel's six likeliest labels."""

    segmentation: Image
    distance: Image
    memberships: Image
    labels: Image


class Surfaces(NamedTuple):
    """Signed distances in mm to the white-matter and pial surfaces, negative inside."""

    inner: Image
    outer: Image


def map_t1(
    magnitudes: Sequence[Image],
    phases: Sequence[Image],
    protocol: Mp2rageProtocol,
    nighres: Nighres,
) -> tuple[Image, Image]:
    """nighres's T1 in seconds, and its UNI from -0.5 to 0.5.

    Its signal model is not exact: see `t1_from_uni` for one that is.
    """
    if protocol.shots[0] != protocol.shots[1]:
        raise InputError(
            "NumberShots",
            f"is {list(protocol.shots)}, but nighres cannot model partial Fourier",
            "Use `laminarflow t1map`, or the EstimateT1 interface",
        )
    difference = phase_difference(magnitudes, phases)

    def framed(values: NDArray) -> Image:
        # nighres takes the range of each phase image for one turn, so two more slices span it.
        ends = ((0, 0), (0, 0), (1, 1))
        return Image(np.pad(values, ends, constant_values=(-np.pi, np.pi)), magnitudes[0].affine)

    wrapped = (np.nan_to_num(difference) + np.pi) % (2 * np.pi) - np.pi
    t1, uni = nighres.call(
        "intensity.mp2rage_t1_mapping",
        ["t1", "uni"],
        first_inversion=[framed(np.nan_to_num(magnitudes[0].data)), framed(wrapped)],
        second_inversion=[framed(np.nan_to_num(magnitudes[1].data)), framed(0 * wrapped)],
        inversion_times=[float(time) for time in protocol.inversion_times],
        flip_angles=[float(angle) for angle in protocol.flip_angles],
        inversion_TR=float(protocol.preparation_tr),
        excitation_TR=[float(protocol.excitation_tr)] * 2,
        N_excitations=round(sum(protocol.shots)),
        efficiency=float(protocol.inversion_efficiency),
    )
    return (
        Image(t1.data[:, :, 1:-1] / 1000, magnitudes[0].affine),
        Image(uni.data[:, :, 1:-1] / _UNI_SCALE - 0.5, magnitudes[0].affine),
    )


def threshold_brain(inv2: Image, nighres: Nighres, t1map: Image | None = None) -> Image:
    """The largest body that stands out from the noise of INV2, which must be free of bias.

    With a T1 map, the outline then moves to take in the CSF around the cortex.
    """
    extra = t1map and Image(np.nan_to_num(on_grid(t1map, inv2.grid)), inv2.affine)
    (mask,) = nighres.call(
        "brain.intensity_based_skullstripping",
        ["brain_mask"],
        main_image=inv2,
        extra_image=extra,
        iterate=True,
        dilate_mask=round(_STRIP_MARGIN_MM / float(inv2.grid.voxel_size.min())),
    )
    return Image(mask.data > 0, inv2.affine)


def find_dura(inv2: Image, anatomy: Image, mask: Image, nighres: Nighres) -> Image:
    """The probability of dura: bright sheets and dark voxels of INV2 just inside the mask."""
    mask = working_mask(anatomy, mask)
    (dura,) = nighres.call(
        "brain.mp2rage_dura_estimation",
        ["result"],
        second_inversion=Image(np.nan_to_num(on_grid(inv2, mask.grid)), mask.affine),
        skullstrip_mask=mask,
        background_distance=_DURA_DEPTH_MM,
    )
    return Image(dura.data, mask.affine)


def find_ridges(brain: Brain, nighres: Nighres) -> Image:
    """The probability of a thin sheet of CSF, as between the banks of a tight sulcus."""
    (ridges,) = nighres.call(
        "filtering.filter_ridge_structures",
        ["result"],
        input_image=brain.image,
        structure_intensity="bright" if brain.contrast == "T1map7T" else "dark",
    )
    return Image(ridges.data * brain.mask.data, brain.mask.affine)


def segment_tissues(
    brain: Brain,
    nighres: Nighres,
    ridges: Image | None = None,
    dura: Image | None = None,
    iterations: int = ITERATIONS,
) -> Tissues:
    """Fit nighres's atlas of 30 structures with MGDM (Bogovic et al. 2013; Bazin et al. 2014)."""
    grid = brain.mask.grid
    sulcal, dural = (
        np.nan_to_num(on_grid(prior, grid)) if prior else np.zeros(grid.shape, np.float32)
        for prior in (ridges, dura)
    )
    filters = np.where(sulcal > dural, sulcal + _RIDGE_OFFSET, dural) * brain.mask.data
    images = nighres.call(
        "brain.mgdm_segmentation",
        Tissues._fields,
        contrast_image1=brain.image,
        contrast_type1=brain.contrast,
        contrast_image2=Image(filters, grid.affine),
        contrast_type2="Filters",
        max_iterations=iterations,
    )
    return Tissues(*(Image(image.data, grid.affine) for image in images))


def find_surfaces(tissues: Tissues, nighres: Nighres) -> Surfaces:
    """Reconstruct each hemisphere's cortex with CRUISE (Han et al. 2004), and join the two."""
    grid = tissues.segmentation.grid
    size = float(grid.voxel_size[0])
    joined = np.full((2, *grid.shape), _HEMISPHERE_BORDER_VOXELS * size, np.float32)
    for region, cortex, white in zip(_HEMISPHERES, CORTEX_LABELS, WHITE_LABELS, strict=True):
        own = np.isin(tissues.segmentation.data, (cortex, white))
        if not own.any():
            raise LaminarflowError(f"MGDM found no {region.replace('_', ' ')}. Check the mask.")
        part = Tissues(
            *(crop_to_mask(image, own, _HEMISPHERE_BORDER_VOXELS * size) for image in tissues)
        )
        start = np.round(grid.to_voxels(part.distance.affine[:3, 3])).astype(int)
        box = tuple(slice(a, a + n) for a, n in zip(start, part.distance.data.shape, strict=True))
        for surface, voxels in zip(joined, _cruise(part, region, nighres), strict=True):
            np.minimum(surface[box], voxels.data * size, out=surface[box])
    return Surfaces(Image(joined[0], grid.affine), Image(joined[1], grid.affine))


def _cruise(tissues: Tissues, region: str, nighres: Nighres) -> list[Image]:
    start, white, grey, csf = nighres.call(
        "brain.extract_brain_region",
        ["inside_mask", "inside_proba", "region_proba", "background_proba"],
        segmentation=tissues.segmentation,
        levelset_boundary=tissues.distance,
        maximum_membership=tissues.memberships,
        maximum_label=tissues.labels,
        extracted_region=region,
    )
    return nighres.call(
        "cortex.cruise_cortex_extraction",
        ["gwb", "cgb"],
        init_image=start,
        wm_image=white,
        gm_image=grey,
        csf_image=csf,
        normalize_probabilities=True,
    )


def layer_cortex(surfaces: Surfaces, nighres: Nighres, n_layers: int = 4) -> tuple[Image, Image]:
    """Equivolume depth and layers (Waehnert et al. 2014); both are 0 outside the cortex."""
    inner, outer = surfaces
    sizes = inner.grid.voxel_size
    if not outer.grid.matches(inner.grid) or np.ptp(sizes) > 0.01 * sizes[0]:
        raise InputError(
            inner.source or "the level sets",
            "and the outer surface are not on one grid of cubic voxels",
            "Give the two level sets of one CRUISE run",
        )
    depth, layers = nighres.call(
        "laminar.volumetric_layering",
        ["depth", "layers"],
        inner_levelset=Image(inner.data / sizes[0], inner.affine),
        outer_levelset=Image(outer.data / sizes[0], inner.affine),
        n_layers=n_layers,
    )
    cortex = (inner.data >= 0) & (outer.data < 0)
    return (
        Image(np.where(cortex, depth.data, np.float32(0)), inner.affine),
        Image(np.where(cortex, layers.data, 0).astype(np.uint8), inner.affine),
    )
