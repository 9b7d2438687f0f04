"""The one spatial interpolation of a functional series."""

from collections.abc import Iterable

import numpy as np

from laminarflow.functional.frames import Frames, RunningMean, map_volumes
from laminarflow.functional.splines import Spline
from laminarflow.functional.timing import SliceTiming
from laminarflow.io.grids import Grid, Image
from laminarflow.io.series import SeriesWriter
from laminarflow.typing import Array, PathLike

GREY_LEVELS = 4096  # at least as many up to bright tissue as a scanner stores in all


def resample_volume(image: Image, transform: Array, grid: Grid, order: int = 5) -> Array:
    """Sample `image` on `grid`, whose world the 4x4 `transform` maps into the image's."""
    if image.grid.matches(Grid(grid.shape, transform @ grid.affine), tolerance_mm=1e-4):
        return image.data
    to_voxels = np.linalg.inv(image.affine) @ transform @ grid.affine
    return Spline(image.data, order).on_grid(grid.shape, to_voxels)


def resample_series(
    frames: Frames,
    transforms: Array,
    grid: Grid,
    out_path: PathLike,
    tr: float | None,
    order: int = 5,
    slice_timing: SliceTiming | None = None,
    fill: float = np.nan,
) -> Image:
    """Write the realigned series, a volume at a time. Voxels that left the slab are NaN.

    Interpolated values are rounded to steps of at most 1/4096 of the brightest tissue, far below
    the noise of any scan, which makes the compressed file about 40% smaller.

    Parameters
    ----------
    frames : Frames
        The raw volumes.
    transforms : (T, 4, 4) array
        From the world coordinates of `grid` to each volume's.
    grid : Grid
        The grid to write on.
    out_path : path
        The NIfTI file to write.
    tr : float or None
        Seconds between volumes, for the header.
    order : int
        Order of the B-spline, 1 to 5.
    slice_timing : SliceTiming, optional
        Applied to the slices as they were acquired, before the spatial interpolation.
    fill : float
        Another mark than NaN for those voxels, in the file.

    Returns
    -------
    Image
        The mean of the written series; NaN where no volume reaches.
    """

    def realign(pair: tuple[Array, Array]) -> Array:
        volume = resample_volume(Image(pair[0], frames.grid.affine), pair[1], grid, order)
        return volume if volume is pair[0] else _rounded(volume)

    volumes: Iterable[Array] = slice_timing.correct(frames) if slice_timing else frames
    mean = RunningMean(grid)
    with SeriesWriter(out_path, grid, len(frames), tr) as writer:
        for volume in map_volumes(realign, zip(volumes, transforms, strict=True), grid):
            writer.write(volume if np.isnan(fill) else np.where(np.isnan(volume), fill, volume))
            mean.add(volume)
    return Image(mean.result(), grid.affine, str(frames.path))


def _rounded(volume: Array) -> Array:
    """Round in place to a power of two, so that the last bits, which hold only noise, are zero."""
    sizes = np.abs(volume[::3, ::3])
    sizes = sizes[sizes > 1e-6 * np.fmax.reduce(sizes, axis=None)]
    if sizes.size:
        step = np.float32(2 ** np.floor(np.log2(np.percentile(sizes, 98) / GREY_LEVELS)))
        volume /= step
        np.rint(volume, out=volume)
        volume *= step
    return volume
