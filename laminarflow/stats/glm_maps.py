"""Voxelwise first-level fits of series on disk, in bounded memory."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from laminarflow.errors import InputError
from laminarflow.functional.series.frames import map_volumes
from laminarflow.io.grids import Grid, Image, resample
from laminarflow.io.images import read_header
from laminarflow.io.series import iter_volumes
from laminarflow.io.spool import scratch_file
from laminarflow.stats.design import Contrast, Design
from laminarflow.stats.glm import Glm, Noise
from laminarflow.typing import NDArray, PathLike

_VALUES_PER_READ = 16_000_000
_VALUES_PER_FIT = 500_000


@dataclass(frozen=True)
class EffectMaps:
    """A contrast's estimate and t statistic in every voxel; NaN where nothing was fitted."""

    effect: Image
    t: Image
    dof: int


@dataclass(frozen=True)
class VoxelMaps(Mapping[str, NDArray]):
    """Named maps, held as the values of some voxels and made into volumes when asked for."""

    grid: Grid
    voxels: NDArray  # flat indices in Fortran order
    rows: dict[str, NDArray]

    def __getitem__(self, name: str) -> NDArray:
        volume = np.full(self.grid.n_voxels, np.nan, dtype=np.float32)
        volume[self.voxels] = self.rows[name]
        return volume.reshape(self.grid.shape, order="F")

    def __iter__(self) -> Iterator[str]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)


@dataclass(frozen=True)
class TaskMaps:
    """Each contrast's t and percent signal change, and its t with each run left out in turn."""

    t: VoxelMaps
    percent: VoxelMaps
    dof: int
    t_without_run: list[VoxelMaps]


def fit_task_maps(
    series: Sequence[PathLike],
    design: Design,
    contrasts: Mapping[str, Contrast],
    mask: Image,
    noise: Noise = "ar1",
    prepare: Callable[[NDArray], NDArray] | None = None,
    leave_out_in: NDArray | None = None,
) -> TaskMaps:
    """Fit a task to every voxel as the depth profiles are fitted, each run on its own scale.

    Within the mask ``leave_out_in``, the model is fitted again without each run. The series are
    read once all the same. The other parameters are those of `fit_series`.
    """
    grid, prepare = _common_grid(series, design), prepare or np.asarray
    voxels = _chosen_voxels([], design, grid, mask)
    weights = [design.weights(contrast) for contrast in contrasts.values()]
    model, folds, refitted = Glm(design, noise), [], np.zeros(len(voxels), bool)
    if leave_out_in is not None:
        volumes = np.arange(len(design.keep))
        folds = [Glm(design.censoring(np.isin(volumes, volumes[r])), noise) for r in design.runs]
        refitted = leave_out_in.ravel(order="F")[voxels]
    places = np.cumsum(refitted) - 1
    t, percent = np.full((2, len(weights), len(voxels)), np.nan, np.float32)
    fold_t = np.full((len(folds), len(weights), refitted.sum()), np.nan, np.float32)

    def fit_block(columns: slice, block: NDArray) -> None:
        fit, again = model.fit(block, scale_runs=True), refitted[columns]
        effects = [fit.contrast(vector) for vector in weights]
        t[:, columns] = [effect.t for effect in effects]
        percent[:, columns] = [fit.in_percent(effect).effect for effect in effects]
        for fold, values in zip(folds if again.any() else [], fold_t, strict=False):
            fit = fold.fit(block[:, again], scale_runs=True)
            values[:, places[columns][again]] = [fit.contrast(vector).t for vector in weights]

    _for_each_block(fit_block, series, design, voxels, grid, prepare)

    def named(values: NDArray, where: NDArray = voxels) -> VoxelMaps:
        return VoxelMaps(grid, where, dict(zip(contrasts, values, strict=True)))

    without = [named(values, voxels[refitted]) for values in fold_t]
    return TaskMaps(named(t), named(percent), model.dof, without)


def fit_series(
    series: Sequence[PathLike],
    design: Design,
    contrasts: Mapping[str, Contrast],
    mask: Image | None = None,
    noise: Noise = "ar1",
    percent: bool = False,
    prepare: Callable[[NDArray], NDArray] | None = None,
    prepared_grid: Grid | None = None,
) -> dict[str, EffectMaps]:
    """Fit one design to every voxel of a participant's runs.

    Each series is read once, a volume at a time, into a scratch file of 4 bytes a value, which is
    then fitted in blocks of voxels. Memory holds a few blocks and the maps, however long the runs.

    Parameters
    ----------
    series : the runs' 4D images, on one grid and in the design's order
    contrasts : by name, each ``"a - b"``, ``{column: weight}`` or a weight vector
    mask : the voxels to fit, on any grid; by default all that the scan covers
    percent : give effects in percent of the voxel's mean, not in the data's units
    prepare : applied to each 3D volume first, for example a smoother
    prepared_grid : the grid of the maps, if ``prepare`` moves the volumes to another one
    """
    own_grid = _common_grid(series, design)
    grid, prepare = prepared_grid or own_grid, prepare or np.asarray
    voxels = _chosen_voxels(map(prepare, iter_volumes(series[0])), design, grid, mask)
    model = Glm(design, noise)
    weights = {name: design.weights(contrast) for name, contrast in contrasts.items()}
    values = np.full((len(weights), 2, int(np.prod(grid.shape))), np.nan, dtype=np.float32)

    def fit_block(columns: slice, block: NDArray) -> None:
        fit = model.fit(block)
        scale = 100 / np.where(fit.means > 0, fit.means, np.nan) if percent else 1
        for row, vector in zip(values, weights.values(), strict=True):
            found = fit.contrast(vector)
            row[:, voxels[columns]] = scale * found.effect, found.t

    _for_each_block(fit_block, series, design, voxels, grid, prepare)

    def image(flat: NDArray) -> Image:
        return Image(flat.reshape(grid.shape, order="F"), grid.affine)

    return {
        name: EffectMaps(image(effect), image(t), model.dof)
        for name, (effect, t) in zip(weights, values, strict=True)
    }


def _common_grid(series: Sequence[PathLike], design: Design) -> Grid:
    grid = read_header(series[0]).grid
    for path, rows in zip(series, design.runs, strict=True):
        header, expected = read_header(path), rows.stop - rows.start
        if not header.grid.matches(grid):
            cause = f"it is on another grid than {Path(series[0]).name}"
            raise InputError(path, cause, "Realign all runs to one reference first.")
        if header.n_volumes != expected:
            cause = f"it has {header.n_volumes} volumes and its design has {expected}"
            raise InputError(path, cause, "Give the same runs, in the same order, for both.")
    return grid


def _chosen_voxels(
    volumes: Iterable[NDArray], design: Design, grid: Grid, mask: Image | None
) -> NDArray:
    """Return flat indices, in the order voxels have on disk."""
    if mask is not None:
        on_grid = mask if mask.grid.matches(grid) else resample(mask, grid, order=0)
        return np.flatnonzero(np.ravel(on_grid.data > 0, order="F"))
    for volume, kept in zip(volumes, design.keep, strict=False):
        if kept:
            return np.flatnonzero(np.isfinite(np.ravel(volume, order="F")))
    return np.arange(np.prod(grid.shape))


def _for_each_block(
    fit: Callable[[slice, NDArray], None],
    series: Sequence[PathLike],
    design: Design,
    voxels: NDArray,
    grid: Grid,
    prepare: Callable[[NDArray], NDArray],
) -> None:
    """Call `fit` with each block's columns among `voxels`, and its (volumes, voxels) values."""
    # Indexing a volume in its own memory order spares a transposed copy of it.
    in_c_order = np.ravel_multi_index(np.unravel_index(voxels, grid.shape, order="F"), grid.shape)
    writing = threading.Lock()

    def store(run: int) -> None:
        for row, volume in enumerate(
            map(prepare, iter_volumes(series[run])), design.runs[run].start
        ):
            values = volume.take(in_c_order) if volume.flags.c_contiguous else volume.T.take(voxels)
            with writing:
                spool.seek(4 * row * len(voxels))
                spool.write(values.astype(np.float32, copy=False).data)

    with scratch_file() as spool:
        list(map_volumes(store, range(len(series)), grid))
        blocks = _blocks(spool, len(design.keep), len(voxels))
        list(map_volumes(lambda block: fit(*block), blocks, grid))


def _blocks(spool: IO[bytes], n_volumes: int, n_voxels: int) -> Iterator[tuple[slice, NDArray]]:
    """Yield (volumes, voxels) blocks: large reads spare the disk, small fits stay in cache."""
    per_read, per_fit = (max(64, n // n_volumes) for n in (_VALUES_PER_READ, _VALUES_PER_FIT))
    for start in range(0, n_voxels, per_read):
        width = min(per_read, n_voxels - start)
        block = np.empty((n_volumes, width), dtype=np.float32)
        for volume in range(n_volumes):
            spool.seek(4 * (volume * n_voxels + start))
            spool.readinto(block[volume].data)  # type: ignore[attr-defined]
        for offset in range(0, width, per_fit):
            stop = min(offset + per_fit, width)
            yield slice(start + offset, start + stop), block[:, offset:stop]
