"""Regridding, smoothing and morphology in millimetres, along an image's own axes."""

import itertools

import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from scipy import ndimage

from laminarflow.functional.separable import apply_in_own_order, gaussian
from laminarflow.io.grids import Grid, Image
from laminarflow.typing import NDArray

_WHOLE_HEAD_MM = 100.0


def is_whole_head(grid: Grid) -> bool:
    """Whether a grid is thick enough, in every direction, to be no slab."""
    return bool(np.min(grid.shape * grid.voxel_size) >= _WHOLE_HEAD_MM)


def to_ras_order(image: Image) -> Image:
    """Swap and flip the axes to lie nearest RAS, so that storage order cannot affect a result."""
    image = _reordered(image, io_orientation(image.affine))
    return Image(np.ascontiguousarray(image.data), image.affine, image.source)


def _reordered(image: Image, orientation: NDArray) -> Image:
    data = apply_orientation(image.data, orientation)
    return Image(data, image.affine @ inv_ornt_aff(orientation, image.data.shape), image.source)


def crop_to_mask(image: Image, mask: NDArray, margin_mm: float) -> Image:
    """The box around a mask, which is on the image's grid and not empty."""
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    margin = np.ceil(margin_mm / np.asarray(image.grid.voxel_size)).astype(int)
    box = [slice(max(s.start - m, 0), s.stop + m) for s, m in zip(box, margin, strict=True)]
    affine = image.affine.copy()
    affine[:, 3] = image.affine @ [*(s.start for s in box), 1]
    return Image(image.data[tuple(box)].copy(), affine, image.source)


def cubic_grid(grid: Grid, voxel_mm: float) -> Grid:
    """A grid of cubic voxels with the same axes, centre and extent."""
    step = voxel_mm / np.asarray(grid.voxel_size)
    shape = np.maximum(np.round(np.array(grid.shape) / step), 1).astype(int)
    scaling = np.diag([*step, 1.0])
    scaling[:3, 3] = (np.array(grid.shape) - 1 - (shape - 1) * step) / 2
    return Grid((int(shape[0]), int(shape[1]), int(shape[2])), grid.affine @ scaling)


def centre_aligned_grid(grid: Grid, voxel_mm: float) -> Grid:
    """Cubic voxels from the first voxel's centre to the last one's, so that centres coincide."""
    step = voxel_mm / grid.voxel_size
    shape = np.round((np.array(grid.shape) - 1) / step).astype(int) + 1
    return Grid(tuple(shape), grid.affine @ np.diag([*step, 1.0]))


def regrid(image: Image, grid: Grid, order: int = 1) -> Image:
    """Move to a grid whose axes are parallel to the image's, in any order, an axis at a time.

    This is many times faster than general resampling. With ``order`` above 0, coarser voxels
    average what they cover. Edge values continue beyond the image.
    """
    image = _reordered(image, io_orientation(np.linalg.inv(grid.affine) @ image.affine))
    mapping = np.linalg.inv(image.affine) @ grid.affine
    data, matrices = image.data, []
    for axis, (step, size) in enumerate(zip(np.diag(mapping), data.shape, strict=False)):
        positions = np.clip(mapping[axis, 3] + step * np.arange(grid.shape[axis]), 0, size - 1)
        if order == 0:
            data = data.take(np.floor(positions + 0.499).astype(int), axis)
        else:
            matrices.append(_weights(positions, size, step, order))
    data = apply_in_own_order(data, matrices) if order else data
    return Image(np.ascontiguousarray(data), grid.affine, image.source)


def _weights(positions: NDArray, size: int, step: float, order: int) -> NDArray:
    """The (new, old) matrix of one axis."""
    if step > 1.01:
        weights = np.clip((step + 1) / 2 - np.abs(positions[:, None] - np.arange(size)), 0, 1)
        return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    columns = [
        ndimage.map_coordinates(impulse, [positions], order=order, mode="nearest")
        for impulse in np.eye(size)
    ]
    weights = np.stack(columns, axis=1)
    weights[np.abs(weights) < 1e-6] = 0  # denormal products are very slow
    return weights.astype(np.float32)


def coarsen(image: Image, voxel_mm: float) -> Image:
    """Average into cubic voxels."""
    return regrid(image, cubic_grid(image.grid, voxel_mm))


def local_mean_mm(image: Image, where: NDArray, sigma_mm: float) -> NDArray:
    """The Gaussian-weighted mean of the chosen voxels around every voxel.

    Far from any chosen voxel it tends to their overall mean.
    """
    voxel_mm = sigma_mm / 2
    weight = coarsen(Image(where, image.affine), voxel_mm)
    total = coarsen(Image(np.where(where, image.data, 0), image.affine), voxel_mm).data
    overall = total.sum() / max(weight.data.sum(), 1e-12)
    pull = 1e-3
    mean = (gaussian(total, 2.0) + pull * overall) / (gaussian(weight.data, 2.0) + pull)
    return regrid(Image(mean, weight.affine), image.grid).data


def dilate(mask: NDArray, radius_mm: float, voxel_size: NDArray | float) -> NDArray:
    """Grow by a ball, with 0.01 mm² of slack for voxel sizes that a header has rounded."""
    sizes = np.broadcast_to(voxel_size, 3)
    x, y, z = (np.arange(int(radius_mm / size + 1e-3) + 1) * size for size in sizes)
    ball = x[:, None, None] ** 2 + y[:, None] ** 2 + z**2 <= radius_mm**2 + 1e-2
    lengths = ball.sum(axis=2)  # the ball is made of rods along z, where a byte holds eight voxels
    (nx, ny, nz), (rx, ry) = mask.shape, lengths.shape
    packed = np.pad(np.packbits(mask.astype(bool, copy=False), axis=2), [(rx,), (ry,), (0,)])
    grown = np.zeros((nx, ny, packed.shape[2]), np.uint8)
    for length in range(lengths.max(), 0, -1):
        longer = grown | (grown * np.uint8(2)) | (grown >> 1)
        longer[..., :-1] |= grown[..., 1:] >> 7
        longer[..., 1:] |= grown[..., :-1] * np.uint8(128)
        grown = longer
        for dx, dy in np.argwhere(lengths == length).tolist():
            for i, j in itertools.product({rx - dx, rx + dx}, {ry - dy, ry + dy}):
                grown |= packed[i : i + nx, j : j + ny]
    return np.unpackbits(grown, axis=2, count=nz).view(bool)


def erode(mask: NDArray, radius_mm: float, voxel_size: NDArray | float) -> NDArray:
    """Shrink by a ball; the edge of the image does not count as outside."""
    return ~dilate(~mask, radius_mm, voxel_size)


def large_parts(mask: NDArray, share: float = 1.0, diagonal: bool = False) -> NDArray:
    """The connected parts that have at least this share of the largest one's size."""
    labels, _ = ndimage.label(mask, np.ones((3, 3, 3)) if diagonal else None)
    sizes = np.bincount(labels[mask], minlength=1)
    return (sizes >= max(share * sizes.max(), 1))[labels]


def without_specks(
    mask: NDArray, voxel_size: NDArray | float, least_mm3: float, diagonal: bool = False
) -> NDArray:
    """The connected parts that have at least this volume."""
    labels, _ = ndimage.label(mask, np.ones((3, 3, 3)) if diagonal else None)
    sizes = np.bincount(labels[mask], minlength=1)
    return (sizes * np.broadcast_to(voxel_size, 3).prod() >= least_mm3)[labels]


def parts_touching(mask: NDArray, seeds: NDArray) -> NDArray:
    """The connected parts that hold a seed."""
    labels, count = ndimage.label(mask)
    chosen = np.zeros(count + 1, dtype=bool)
    chosen[labels[seeds & mask]] = True
    return chosen[labels]


def fill_holes(mask: NDArray) -> NDArray:
    """Fill cavities; those that a slab cuts open count as cavities too."""
    return ~large_parts(~mask, share=0.05)
