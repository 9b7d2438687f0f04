"""Where a run's volumes come from, raw or preprocessed elsewhere, and on which clock."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from laminarflow.errors import InputError, warn
from laminarflow.functional.confounds.table import TISSUE_COLUMNS
from laminarflow.functional.motion.rigid import MOTION_COLUMNS, framewise_displacement
from laminarflow.functional.series.echoes import echo_time
from laminarflow.functional.series.frames import Frames, count_unsteady
from laminarflow.functional.series.levels import count_noise, head_levels
from laminarflow.functional.series.timing import SliceTiming, Timing
from laminarflow.io.bids.clocks import acquisition_seconds, require_even_clock, volume_onsets
from laminarflow.io.bids.participants import Run
from laminarflow.io.files import read_json
from laminarflow.io.images import read_header
from laminarflow.io.tables import read_table


@dataclass(frozen=True, eq=False)
class RunSource:
    """The series that preprocessing starts from.

    Attributes
    ----------
    is_aligned
        Whether its motion has been corrected already.
    confounds
        The fMRIPrep-style table that came with such a series, if any.
    n_missing
        Raw volumes that another pipeline took from its start.
    offset, physio_offset
        Seconds from a volume's onset to the moment it stands for, and to mid-acquisition.
    slice_timing
        The correction still to be made, if any.
    echoes
        The time and file of each echo, if there are several. Motion is estimated on the first.
    n_early_confounds
        Rows at the start of `confounds` that belong to volumes which the series lacks.
    """

    path: Path
    tr: float
    is_aligned: bool = False
    confounds: Path | None = None
    n_missing: int = 0
    offset: float = 0.0
    physio_offset: float = 0.0
    slice_timing: SliceTiming | None = None
    echoes: tuple[tuple[float, Path], ...] = ()
    n_early_confounds: int = 0
    spooled: Frames | None = None

    @contextmanager
    def unpacked(self) -> Iterator["RunSource"]:
        """The same source, whose series is decompressed once however often the block reads it."""
        with self._whole().unpacked() as frames:
            yield replace(self, spooled=frames)

    def timing(self, drop_volumes: int | str) -> Timing:
        """The clock without `drop_volumes` raw volumes, or "auto", and without trailing noise."""
        frames = self._whole()
        n_noise = count_noise(head_levels(frames))
        frames = frames.select(range(len(frames) - n_noise))
        if drop_volumes == "auto":
            n_dropped = self.n_missing + self._count_unsteady(frames)
        else:
            n_dropped = max(self.n_missing, int(drop_volumes))
        n_kept = len(frames.without_first(n_dropped - self.n_missing))
        start, middle = (n_dropped * self.tr + x for x in (self.offset, self.physio_offset))
        return Timing(self.tr, n_kept, start, n_dropped, middle, n_noise)

    def frames(self, timing: Timing) -> Frames:
        return self._whole().select(self._kept(timing))

    def echo_frames(self, timing: Timing) -> dict[float, Frames]:
        return {time: Frames.of(path, self._kept(timing)) for time, path in self.echoes}

    def _whole(self) -> Frames:
        return self.spooled or Frames.of(self.path)

    def _kept(self, timing: Timing) -> range:
        first = timing.n_dropped - self.n_missing
        return range(first, first + timing.n_volumes)

    def earlier_motion(self, timing: Timing) -> pd.DataFrame:
        """The motion that another pipeline corrected, with its tissue signals; NaN if unknown."""
        if self.confounds is None:
            table = pd.DataFrame(index=range(timing.n_volumes), columns=MOTION_COLUMNS, dtype=float)
        else:
            table = self._own_confounds().iloc[self._kept(timing)].reset_index(drop=True)
            table = table.filter([*MOTION_COLUMNS, *TISSUE_COLUMNS])
        displacement = framewise_displacement(table[MOTION_COLUMNS].to_numpy(float))
        return table.assign(framewise_displacement=displacement)

    def _own_confounds(self) -> pd.DataFrame:
        return _read_confounds(self.confounds).iloc[self.n_early_confounds :]

    def _count_unsteady(self, frames: Frames) -> int:
        if self.confounds is not None:
            flags = self._own_confounds().filter(like="non_steady_state_outlier")
            if flags.shape[1]:
                return int(flags.head(len(frames)).any(axis=1).cummin().sum())
        return 0 if self.n_missing else count_unsteady(frames)


def source_of(
    run: Run, realign: bool, slice_timing: bool, time_reference: float | None
) -> RunSource:
    """Choose between a run's raw and supplied series, and check all that headers can show."""
    if run.is_vaso:
        cause = "is VASO, where a series of one contrast is needed"
        raise InputError(run.path, cause, "Give its not-nulled volumes as a _bold run of their own")
    if not run.has_given_tr and (onsets := volume_onsets(run, run.n_volumes)) is not None:
        require_even_clock(run, onsets, run.tr)
    is_corrected = bool(run.preprocessed) or run.metadata.get("SliceTimingCorrected") is True
    try:
        axis = read_header(run.path).slice_axis
        slices = SliceTiming.from_metadata(run.metadata, run.grid, run.tr, run.path, axis)
    except InputError:
        if slice_timing and not is_corrected:
            raise
        slices = None
    middle = acquisition_seconds(run, run.tr) / 2
    offset, physio_offset = (slices.target,) * 2 if slices else (0.0, middle)
    if time_reference is not None:
        offset = time_reference * run.tr
    elif is_corrected and type(run.metadata.get("StartTime")) in (int, float):
        offset = run.metadata["StartTime"]
    path, n_missing = run.preprocessed or run.path, 0
    if run.preprocessed:
        n_missing, offset = _supplied_clock(run, path, offset)
    if slices and slice_timing and not is_corrected:
        slices, physio_offset = SliceTiming(slices.times, slices.axis, run.tr, offset), offset
    else:
        slices = None
    is_aligned = bool(run.preprocessed) or not realign
    confounds = run.confounds if is_aligned else None
    n_rows = len(_read_confounds(confounds)) if confounds else None
    if confounds and n_rows not in (run.n_volumes, read_header(path).n_volumes):
        cause = f"does not have one row for each volume of {path.name}"
        raise InputError(confounds, cause, "Give the table that belongs to this series")
    return RunSource(
        path,
        run.tr,
        is_aligned,
        confounds,
        n_missing,
        offset,
        physio_offset,
        slices,
        echoes=() if run.preprocessed else tuple((echo_time(x), x.path) for x in run.echoes),
        n_early_confounds=n_missing if n_rows == run.n_volumes else 0,
    )


def _supplied_clock(run: Run, path: Path, offset: float) -> tuple[int, float]:
    """How many first volumes a supplied series lacks, and the moment that its volumes stand for."""
    n_missing = run.n_volumes - read_header(path).n_volumes
    if not 0 <= n_missing <= run.n_volumes / 4:
        cause = f"has {run.n_volumes - n_missing} volumes, but its raw run has {run.n_volumes}"
        raise InputError(path, cause, "Give the series that was made from this run")
    sidecar = path.with_name(path.name.partition(".")[0] + ".json")
    metadata = read_json(sidecar) if sidecar.exists() else {}
    if n_missing and metadata.get("VolumesDropped") != n_missing:
        raw, kept = (count_noise(head_levels(Frames.of(x))) for x in (run.path, path))
        n_missing -= min(max(raw - kept, 0), n_missing)
    if n_missing and metadata.get("VolumesDropped") != n_missing:
        warn(
            f"{path.name} has {n_missing} volumes fewer than its raw run; taken as the first ones."
        )
    if isinstance(start := metadata.get("StartTime"), int | float):
        offset = start - n_missing * run.tr if start >= n_missing * run.tr else start
    return n_missing, offset


def _read_confounds(path: Any) -> pd.DataFrame:
    return read_table(path, required=MOTION_COLUMNS, numeric=[*MOTION_COLUMNS, *TISSUE_COLUMNS])
