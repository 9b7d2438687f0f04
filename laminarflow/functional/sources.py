"""Where a run's volumes come from, raw or preprocessed elsewhere, and on which clock."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from laminarflow.errors import InputError, warn
from laminarflow.functional.confounds import TISSUE_COLUMNS
from laminarflow.functional.frames import Frames, count_unsteady
from laminarflow.functional.rigid import MOTION_COLUMNS, framewise_displacement
from laminarflow.functional.timing import SliceTiming, Timing
from laminarflow.io.files import read_json
from laminarflow.io.images import read_header
from laminarflow.io.participants import Run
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
    """

    path: Path
    tr: float
    is_aligned: bool = False
    confounds: Path | None = None
    n_missing: int = 0
    offset: float = 0.0
    physio_offset: float = 0.0
    slice_timing: SliceTiming | None = None

    def timing(self, drop_volumes: int | str) -> Timing:
        """The run's clock once `drop_volumes` raw volumes, or "auto", are gone from its start."""
        frames = Frames.of(self.path)
        if drop_volumes == "auto":
            n_dropped = self.n_missing + self._count_unsteady(frames)
        else:
            n_dropped = max(self.n_missing, int(drop_volumes))
        n_kept = len(frames.without_first(n_dropped - self.n_missing))
        onset = n_dropped * self.tr
        return Timing(self.tr, n_kept, onset + self.offset, n_dropped, onset + self.physio_offset)

    def frames(self, timing: Timing) -> Frames:
        return Frames.of(self.path).without_first(timing.n_dropped - self.n_missing)

    def earlier_motion(self, timing: Timing) -> pd.DataFrame:
        """The motion that another pipeline corrected, with its tissue signals; NaN if unknown."""
        if self.confounds is None:
            table = pd.DataFrame(index=range(timing.n_volumes), columns=MOTION_COLUMNS, dtype=float)
        else:
            table = _read_confounds(self.confounds).tail(timing.n_volumes).reset_index(drop=True)
            table = table.filter([*MOTION_COLUMNS, *TISSUE_COLUMNS])
        displacement = framewise_displacement(table[MOTION_COLUMNS].to_numpy(float))
        return table.assign(framewise_displacement=displacement)

    def _count_unsteady(self, frames: Frames) -> int:
        if self.confounds is not None:
            flags = _read_confounds(self.confounds).filter(like="non_steady_state_outlier")
            if flags.shape[1]:
                return int(flags.tail(len(frames)).any(axis=1).cummin().sum())
        return 0 if self.n_missing else count_unsteady(frames)


def source_of(
    run: Run, realign: bool, slice_timing: bool, time_reference: float | None
) -> RunSource:
    """Choose between a run's raw and supplied series, and check all that headers can show."""
    try:
        slices = SliceTiming.from_metadata(run.metadata, run.grid, run.tr, run.path)
    except InputError:
        if slice_timing and not run.preprocessed:
            raise
        slices = None
    offset, physio_offset = (slices.target,) * 2 if slices else (0.0, run.tr / 2)
    if time_reference is not None:
        offset = time_reference * run.tr
    path, n_missing = run.path, 0
    if run.preprocessed:
        path, slices = run.preprocessed, None
        n_missing, offset = _supplied_clock(run, path, offset)
    if slices and slice_timing:
        slices, physio_offset = SliceTiming(slices.times, slices.axis, run.tr, offset), offset
    else:
        slices = None
    is_aligned = bool(run.preprocessed) or not realign
    confounds = run.confounds if is_aligned else None
    if confounds and len(_read_confounds(confounds)) not in (
        run.n_volumes,
        run.n_volumes - n_missing,
    ):
        cause = f"does not have one row for each volume of {path.name}"
        raise InputError(confounds, cause, "Give the table that belongs to this series")
    return RunSource(path, run.tr, is_aligned, confounds, n_missing, offset, physio_offset, slices)


def _supplied_clock(run: Run, path: Path, offset: float) -> tuple[int, float]:
    """How many volumes a supplied series lacks, and the moment that its volumes stand for."""
    n_missing = run.n_volumes - read_header(path).n_volumes
    if not 0 <= n_missing <= run.n_volumes / 4:
        cause = f"has {run.n_volumes - n_missing} volumes, but its raw run has {run.n_volumes}"
        raise InputError(path, cause, "Give the series that was made from this run")
    sidecar = path.with_name(path.name.partition(".")[0] + ".json")
    metadata = read_json(sidecar) if sidecar.exists() else {}
    if n_missing and metadata.get("VolumesDropped") != n_missing:
        warn(
            f"{path.name} has {n_missing} volumes fewer than its raw run; taken as the first ones."
        )
    if isinstance(start := metadata.get("StartTime"), int | float):
        offset = start - n_missing * run.tr if start >= n_missing * run.tr else start
    return n_missing, offset


def _read_confounds(path: Path) -> pd.DataFrame:
    return read_table(path, required=MOTION_COLUMNS, numeric=[*MOTION_COLUMNS, *TISSUE_COLUMNS])
