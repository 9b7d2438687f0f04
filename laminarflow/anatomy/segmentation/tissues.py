"""Putting a T1-like brain on one scale: CSF 0, grey matter 1, white matter 2."""

import itertools

import numpy as np
from scipy import ndimage

from laminarflow.anatomy.volumes import dilate, erode, large_parts, local_mean_mm
from laminarflow.errors import InputError
from laminarflow.functional.separable import gaussian
from laminarflow.io.grids import Image
from laminarflow.typing import NDArray

_WHITE_SIGMA_MM = 8.0
_GREY_SIGMA_MM = 8.0
_UPPER_SIGMA_MM = 3.0
_SHALLOW_MM = 1.5  # from CSF: nothing but cortex
_SURFACE_MM = 6.0  # from the mask's edge: no ventricle
_SULCUS_MM = 3.0
_SULCUS_DEPTH = 0.15  # of the step from CSF to white matter
_DARKER = 0.15  # of the step from cortex to CSF
_LEAST_CONTRAST = 0.6  # of the usual step from cortex to white matter
_SLACK = 0.2  # of that step: myelinated cortex is this much brighter, and needs no help
_FULL_SUPPORT = 0.12  # share of the voxels nearby that lie just under CSF
_N_ROUNDS = 3
_MAD_TO_SD = 1.4826


def tissue_scale(image: Image, mask: NDArray, cortical: NDArray | None = None) -> Image:
    """Rescale by the local levels of white matter and cortex.

    White matter is sampled away from its border, and cortex in a shell 1 to 2 mm outside it.
    Local levels absorb the bias that N4 leaves, and the brighter cortex of myelinated areas.

    Parameters
    ----------
    image
        T1-like, roughly free of bias.
    mask : bool array on the image's grid
        The brain, from which the levels are taken.
    cortical : bool array on the image's grid, optional
        Where all CSF lies on cortex. There the tissue just under CSF sets a floor to the level of
        cortex, so that a patch as bright as white matter is elsewhere still counts as cortex.
    """
    size = image.grid.voxel_size
    step = max(size.min(), 1.0)
    smooth = gaussian(image.data, 0.5 / size)
    _require(mask, image)
    core = _core(smooth, mask, size)
    csf, grey, white = _overall_levels(smooth[core])
    fluid = np.zeros_like(mask)
    if cortical is not None:
        fluid = _pial_fluid(smooth, mask, cortical, size, (csf, grey, white))
    shallow = dilate(fluid, max(_SHALLOW_MM, size.min()), size) & ~fluid & mask
    density = local_mean_mm(Image(shallow, image.affine), np.ones_like(mask), _UPPER_SIGMA_MM)
    support = np.minimum(density / _FULL_SUPPORT, 1)  # far from CSF, a few stray samples would rule
    for _ in range(_N_ROUNDS):
        is_white = core & (smooth > (grey + white) / 2) & (smooth < 2 * white - grey)
        pure_white = (
            erode(is_white, step, size) & ~shallow & (smooth > white - 0.3 * (white - grey))
        )
        _require(pure_white, image)
        new_white = local_mean_mm(image, pure_white, _WHITE_SIGMA_MM)
        grey, white = grey * new_white / white, new_white
        cortex = dilate(is_white, 2 * step, size) & ~dilate(is_white, step, size) & mask
        cortex &= (smooth > (csf + grey) / 2) & (smooth < (grey + white) / 2)
        _require(cortex, image)
        upper = shallow & (smooth > (csf + grey) / 2) & (smooth < 1.5 * white - 0.5 * grey)
        relative = Image(image.data / white, image.affine)
        grey = local_mean_mm(relative, cortex, _GREY_SIGMA_MM)
        if upper.any():
            usual_step = np.median(1 - grey[cortex])
            excess = local_mean_mm(relative, upper, _UPPER_SIGMA_MM) - grey
            excess *= support
            grey += np.clip(2 * (excess - _SLACK * usual_step), 0, np.maximum(excess, 0))
            raised = np.maximum(grey + _LEAST_CONTRAST * usual_step, 1)
            grey, white = grey / raised, white * raised
        grey = grey * white
    csf = np.percentile((smooth / white)[core], 1).astype(np.float32) * white
    # UNI saturates in CSF, so the step down is taken to be about the step up to white matter.
    down = np.clip(white - grey, 0.9 * (grey - csf), 1.4 * (grey - csf))
    contrast = np.maximum(np.where(image.data > grey, white - grey, down), 1e-3 * white)
    return Image(np.clip(1 + (image.data - grey) / contrast, -0.5, 4), image.affine, image.source)


def _pial_fluid(
    data: NDArray, mask: NDArray, cortical: NDArray, voxel_size: NDArray, levels: tuple
) -> NDArray:
    """The CSF that lies on cortex, found without knowing how bright each patch of it is."""
    csf, grey, white = levels
    width = 2 * np.maximum(np.round(_SULCUS_MM / voxel_size / 2 - 0.01), 1).astype(int) + 1
    sulci = ndimage.grey_closing(data, tuple(width)) - data > _SULCUS_DEPTH * (white - csf)
    surface = (data < csf + 0.3 * (white - csf)) & ~erode(mask, _SURFACE_MM, voxel_size)
    fluid = mask & cortical & (sulci | surface)
    # Thin cortex is a dark line in white matter too, but no darker than most of what lines CSF.
    lining = data[dilate(fluid, 1, 1) & ~fluid & mask & (data > (csf + grey) / 2)]
    usual = max(grey, np.median(lining)) if lining.size else grey
    fluid &= data < usual - _DARKER * (usual - csf)
    return large_parts(fluid, share=0.05, diagonal=True)  # without veins and the ventricles' tips


def _core(data: NDArray, mask: NDArray, voxel_size: NDArray) -> NDArray:
    """The mask without its edge, where bone and fat lie, unless only the edge holds any CSF."""
    dark, bright = np.percentile(data[mask], [1, 90])
    for depth_mm in (3.0, 1.5):
        core = erode(mask, depth_mm, voxel_size)
        if core.any() and np.percentile(data[core], 1) < dark + 0.35 * (bright - dark):
            return core
    return mask


def _overall_levels(values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """CSF, grey and white matter by k-medians, since their shares vary widely among slabs."""
    values = np.sort(values[:: max(len(values) // 50_000, 1)])
    csf, white = np.percentile(values, [1, 90]).astype(np.float32)
    grey = (csf + white) / 2
    for _ in range(8):
        low, high = np.searchsorted(values, [(csf + grey) / 2, (grey + white) / 2])
        grey, white = values[(low + high) // 2], values[(high + len(values) - 1) // 2]
    return csf, grey, white


def _require(samples: NDArray, image: Image) -> None:
    if np.count_nonzero(samples) < 20:
        raise InputError(
            image.source,
            "does not show white matter, cortex and CSF, from bright to dark",
            "Check its contrast and brain mask, or supply a rim.",
        )


def denoise(image: Image, mask: NDArray) -> Image:
    """Non-local means (Buades et al. 2005) over each voxel's 26 neighbours.

    Its strength follows the noise measured in the brighter part of the mask, so a clean image
    stays as it is.
    """
    data = image.data
    residual = (data - ndimage.uniform_filter(data, 3))[mask]
    bright = (data[mask] - residual) > np.percentile(data[mask], 70)
    if not bright.any():
        return image
    sigma = _MAD_TO_SD * np.median(np.abs(residual[bright] - np.median(residual[bright])))
    if sigma == 0:
        return image
    total, weights = data.copy(), np.ones_like(data)
    for offset in list(itertools.product((-1, 0, 1), repeat=3))[:13]:
        here = tuple(
            slice(max(-d, 0), n - max(d, 0)) for d, n in zip(offset, data.shape, strict=True)
        )
        there = tuple(
            slice(max(d, 0), n - max(-d, 0)) for d, n in zip(offset, data.shape, strict=True)
        )
        excess = ndimage.uniform_filter(((data[here] - data[there]) / sigma) ** 2, 3) - 2
        weight = np.exp(-np.clip(excess, 0, 40) / 2)
        for target, source in ((here, there), (there, here)):
            total[target] += weight * data[source]
            weights[target] += weight
    return Image(total / weights, image.affine, image.source)
