"""Motion correction from files to files, for use outside a workflow."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from laminarflow.errors import InputError
from laminarflow.functional.frames import Frames, count_unsteady
from laminarflow.functional.motion import estimate_motion
from laminarflow.functional.resampling import resample_series
from laminarflow.functional.rigid import motion_table
from laminarflow.functional.runs import average_runs, link_runs
from laminarflow.io.images import ImageLike, read_header, read_mask, write_image
from laminarflow.io.tables import write_table
from laminarflow.typing import PathLike


def realign(
    series: PathLike | Sequence[PathLike],
    out_dir: PathLike,
    *,
    mask: ImageLike | None = None,
    reference: str = "first",
    order: int = 5,
    drop_volumes: int | str = 0,
    fill: float = np.nan,
) -> list[Path]:
    """Correct head motion within and across runs, with one spline interpolation.

    Parameters
    ----------
    series : path or list of paths
        4D images of one contrast. All go onto the grid of the first.
    out_dir : path
        Gets ``bold.nii.gz`` and ``motion.tsv`` (with several runs ``run-1_bold.nii.gz`` and so
        on), and ``mean.nii.gz``.
    mask : image, optional
        The voxels to align a run's volumes by. By default, the brain.
    reference : {"first", "middle"}
        The volume of the first run whose head position all others take.
    order : {1, 3, 4, 5}
        Order of the B-spline.
    drop_volumes : int or "auto"
        Volumes to drop from the start of each run; "auto" drops those before steady state.
    fill : float
        The mark for voxels that left the slab.

    Returns
    -------
    list of Path
        The files written.
    """
    if reference not in ("first", "middle") or order not in (1, 3, 4, 5):
        cause = f"got reference={reference!r} and order={order!r}"
        raise InputError("realign", cause, 'Give "first" or "middle", and 1, 3, 4 or 5')
    paths = [Path(series)] if isinstance(series, str | os.PathLike) else list(map(Path, series))
    prefixes = [f"run-{n + 1}_" if len(paths) > 1 else "" for n in range(len(paths))]
    outputs = [Path(out_dir, f"{prefix}bold.nii.gz") for prefix in prefixes]
    runs = [_steady_frames(path, drop_volumes, outputs) for path in paths]
    Path(out_dir).mkdir(parents=True, exist_ok=True)
    region = None if mask is None else read_mask(mask)
    motions = [estimate_motion(frames, region) for frames in runs]
    linked = link_runs(motions, 0, len(runs[0]) // 2 if reference == "middle" else 0)
    grid, means, written = runs[0].grid, [], []
    for frames, transforms, output, prefix in zip(runs, linked, outputs, prefixes, strict=True):
        tr = read_header(frames.path).tr
        means.append(resample_series(frames, transforms, grid, output, tr, order, fill=fill))
        table = motion_table(transforms, grid)
        written += [output, write_table(Path(out_dir, f"{prefix}motion.tsv"), table)]
    return [*written, write_image(Path(out_dir, "mean.nii.gz"), average_runs(means))]


def _steady_frames(path: Path, drop_volumes: int | str, outputs: list[Path]) -> Frames:
    frames = Frames.of(path)
    if len(frames) < 2:
        raise InputError(path, "has one volume, so it is no series", "Give a 4D image")
    if path.resolve() in [output.resolve() for output in outputs]:
        raise InputError(path, "would be overwritten by the result", "Choose another folder")
    return frames.without_first(
        count_unsteady(frames) if drop_volumes == "auto" else int(drop_volumes)
    )
