"""Putting a T1-like brain on one scale: CSF 0, grey matter 1, white matter 2."""

import itertools

import numpy as np
from scipy import ndimage

from laminarflow.anatomy.volumes import dilate, erode, local_mean
from laminarflow.errors import InputError
from laminarflow.io.grids import Image
from laminarflow.typing import NDArray

_WHITE_SIGMA_MM = 8.0
_GREY_SIGMA_MM = 8.0
_N_ROUNDS = 3
_MAD_TO_SD = 1.4826


def tissue_scale(image: Image, mask: NDArray) -> Image:
    """Rescale by the local levels of white matter and cortex.

    White matter is sampled away from its border, and cortex in a shell 1 to 2 mm outside it.
    Local levels absorb the bias that N4 leaves, and the brighter cortex of myelinated areas.

    Parameters
    ----------
    image
        T1-like, roughly free of bias.
    mask : bool array on the image's grid
        The brain, from which the levels are taken.
    """
    size = image.grid.voxel_size
    step = max(size.min(), 1.0)
    smooth = ndimage.gaussian_filter(image.data, 0.5 / size)
    _require(mask, image)
    core = _core(smooth, mask, size)
    csf, grey, white = _overall_levels(smooth[core])
    for _ in range(_N_ROUNDS):
        is_white = core & (smooth > (grey + white) / 2) & (smooth < 2 * white - grey)
        pure_white = erode(is_white, step, size) & (smooth > white - 0.3 * (white - grey))
        _require(pure_white, image)
        new_white = local_mean(image, pure_white, _WHITE_SIGMA_MM)
        grey, white = grey * new_white / white, new_white
        cortex = dilate(is_white, 2 * step, size) & ~dilate(is_white, step, size) & mask
        cortex &= (smooth > (csf + grey) / 2) & (smooth < (grey + white) / 2)
        _require(cortex, image)
        relative = Image(image.data / white, image.affine)
        grey = local_mean(relative, cortex, _GREY_SIGMA_MM) * white
    csf = np.percentile((smooth / white)[core], 1).astype(np.float32) * white
    # UNI saturates in CSF, so the step down is taken to be about the step up to white matter.
    down = np.clip(white - grey, 0.9 * (grey - csf), 1.4 * (grey - csf))
    contrast = np.maximum(np.where(image.data > grey, white - grey, down), 1e-3 * white)
    return Image(np.clip(1 + (image.data - grey) / contrast, -0.5, 4), image.affine, image.source)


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
