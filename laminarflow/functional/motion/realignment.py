"""Motion correction: estimate within runs, link the runs, resample once.

`realign` takes these three steps in one go. A study takes each in a node of its own, so that its
runs are worked on in parallel.
"""

from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from laminarflow.errors import InputError, warn
from laminarflow.functional.motion.between_runs import average_runs, link_runs, trust_headers
from laminarflow.functional.motion.resampling import resample_series
from laminarflow.functional.motion.rigid import motion_table
from laminarflow.functional.motion.within_run import RunMotion, estimate_motion, no_motion
from laminarflow.functional.series.sources import RunSource
from laminarflow.functional.series.timing import SliceTiming, Timing
from laminarflow.functional.vaso.runs import lone_series_timing
from laminarflow.io.files import write_json
from laminarflow.io.grids import Grid, Image
from laminarflow.io.images import ImageLike, as_files, read_header, read_mask, write_image
from laminarflow.io.spool import scratch_in
from laminarflow.io.tables import write_table
from laminarflow.typing import Array, PathLike


def realign(
    series: ImageLike | Sequence[ImageLike],
    out_dir: PathLike,
    *,
    mask: ImageLike | None = None,
    reference: str = "first",
    order: int = 5,
    drop_volumes: int | str = "auto",
    fill: float = np.nan,
    slice_timing: bool = True,
) -> list[Path]:
    """Correct head motion within and across runs, with one spline interpolation.

    The steps and defaults are those of a study's motion stage. Nothing is filtered.

    Parameters
    ----------
    series : image or list of images
        4D, of one contrast. All go onto the grid of the first. One that is only in memory is first
        saved in `out_dir`.
    out_dir : path
        Gets ``bold.nii.gz`` and ``motion.tsv`` (with several runs ``run-1_bold.nii.gz`` and so
        on), and ``mean.nii.gz``. The ``StartTime`` in ``bold.json`` is the moment that the first
        volume stands for, in seconds from the start of the raw run.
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
    slice_timing : bool
        Correct slice timing if the sidecar beside a series lists ``SliceTiming``.

    Returns
    -------
    list of Path
        The files written.
    """
    if reference not in ("first", "middle") or order not in (1, 3, 4, 5):
        cause = f"got reference={reference!r} and order={order!r}"
        raise InputError("realign", cause, 'Give "first" or "middle", and 1, 3, 4 or 5')
    paths = as_files(series, out_dir)
    prefixes = [f"run-{n + 1}_" if len(paths) > 1 else "" for n in range(len(paths))]
    outputs = [Path(out_dir, f"{prefix}bold.nii.gz") for prefix in prefixes]
    sources = [_source(path, slice_timing, outputs) for path in paths]
    region = None if mask is None else read_mask(mask)
    means, written = [], []
    with scratch_in(out_dir), ExitStack() as stack:
        runs = [stack.enter_context(source.unpacked()) for source in sources]
        timings, motions = zip(*(estimate_run(x, drop_volumes, region) for x in runs), strict=True)
        linked, grid = link_to_reference(motions, volume=reference)
        for run, timing, moves, path, prefix in zip(
            runs, timings, linked, outputs, prefixes, strict=True
        ):
            mean, table = resample_run(run, timing, moves, grid, path, order=order, fill=fill)
            _record_clock(run, timing, Path(out_dir, f"{prefix}bold.json"), drop_volumes)
            means.append(mean)
            written += [path, write_table(Path(out_dir, f"{prefix}motion.tsv"), table)]
    return [*written, write_image(Path(out_dir, "mean.nii.gz"), average_runs(means))]


def estimate_run(
    source: RunSource, drop_volumes: int | str, mask: Image | None = None
) -> tuple[Timing, RunMotion]:
    """Choose the volumes to keep, and find the head's position in each."""
    with nullcontext(source) if source.is_aligned else source.unpacked() as series:
        timing = series.timing(drop_volumes)
        frames = series.frames(timing)
        return timing, no_motion(frames) if source.is_aligned else estimate_motion(frames, mask)


def link_to_reference(
    motions: Sequence[RunMotion], run: int = 0, volume: str = "first", realign: bool = True
) -> tuple[list[Array], Grid]:
    """For each run, the matrices from the reference to its volumes; and the reference's grid."""
    index = len(motions[run].transforms) // 2 if volume == "middle" else 0
    linked = link_runs(motions, run, index) if realign else trust_headers(motions, run)
    return linked, motions[run].template.grid


def resample_run(
    source: RunSource, timing: Timing, moves: Array, grid: Grid, out_path: PathLike, **options: Any
) -> tuple[Image, pd.DataFrame]:
    """Write a run on `grid`; give its mean and motion table. `options` go to `resample_series`."""
    options |= {"slice_timing": source.slice_timing, "echoes": source.echo_frames(timing)}
    tr = timing.tr or None
    mean = resample_series(source.frames(timing), moves, grid, out_path, tr, **options)
    return mean, source.earlier_motion(timing) if source.is_aligned else motion_table(moves, grid)


def _source(path: Path, slice_timing: bool, outputs: list[Path]) -> RunSource:
    """A series with the clock of its sidecar or header. Its TR is 0 if neither has one."""
    header = read_header(path)
    if header.n_volumes < 2:
        raise InputError(path, "has one volume, so it is no series", "Give a 4D image")
    # With another ending than .nii.gz, it would still lose its sidecar.
    if path.with_name(f"{path.name.partition('.')[0]}.nii.gz").resolve() in map(
        Path.resolve, outputs
    ):
        raise InputError(path, "would be overwritten by the result", "Choose another folder")
    tr, metadata = lone_series_timing(path)
    slices = None
    if tr and slice_timing and not metadata.get("SliceTimingCorrected"):
        try:
            slices = SliceTiming.from_metadata(metadata, header.grid, tr, path)
        except InputError as error:
            remedy = "Correct the sidecar, or give --no-slice-timing"
            raise InputError(path, error.cause, remedy) from None
    return RunSource(path, tr or 0.0, offset=slices.target if slices else 0.0, slice_timing=slices)


def _record_clock(source: RunSource, timing: Timing, sidecar: Path, asked: int | str) -> None:
    """Write when the volumes were taken, and warn if the clock moved without being asked to."""
    clock = {"RepetitionTime": timing.tr, "StartTime": timing.start} if timing.tr else {}
    steps = {"VolumesDropped": timing.n_dropped, "SliceTimingCorrected": bool(source.slice_timing)}
    write_json(sidecar, {"Sources": [source.path], **clock, **steps})
    changes = ["slice timing was corrected"] * bool(source.slice_timing)
    if timing.n_dropped and asked == "auto":
        changes.insert(0, f"the first {timing.n_dropped} volumes were unsteady and are dropped")
    if changes:
        remedy = f" Subtract {timing.start:g} s from the onsets of your events." * bool(timing.tr)
        warn(f"{source.path.name}: {', and '.join(changes)}.{remedy}")
