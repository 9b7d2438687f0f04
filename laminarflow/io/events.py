"""Event timings, from BIDS events tables and FSL three-column files."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from laminarflow.errors import InputError, did_you_mean, warn
from laminarflow.io.cells import Row, is_number, read_rows, refuse_ambiguous_commas, to_numbers
from laminarflow.io.tables import read_table
from laminarflow.typing import PathLike

UNNAMED_CONDITION = "event"
_FAR_PAST_THE_END = 2.0


def read_events(
    path: PathLike, condition: str | None = None, column: str = "trial_type"
) -> pd.DataFrame:
    """Read events as ``onset``, ``duration`` (seconds) and ``trial_type`` (text), sorted by onset.

    A duration of ``n/a`` is 0. Other columns of a BIDS table are kept.

    Parameters
    ----------
    condition
        The name for all of the file's events. A three-column file is otherwise named by its stem.
    column
        The column that names each event's condition.
    """
    rows = read_rows(path)
    if rows and all(map(is_number, filter(None, rows[0].cells))):
        events = _three_columns(path, rows)
        condition = condition or Path(path).name.split(".")[0]
    else:
        events = _bids_table(path, column)
    if condition is not None:
        events["trial_type"] = condition
    return _cleaned(events, path)


def no_events() -> pd.DataFrame:
    return pd.DataFrame({"onset": [], "duration": [], "trial_type": pd.Series([], dtype=object)})


def check_events(events: pd.DataFrame, run_seconds: float, source: object) -> None:
    """Refuse timings that cannot be seconds in a run of this length, and warn of late events."""
    if events.empty:
        return
    latest = max(events["onset"].max(), events["duration"].max())
    if latest > _FAR_PAST_THE_END * run_seconds:
        raise InputError(
            source,
            f"has a time of {latest:g}, far past the end of the run at {run_seconds:g} s",
            "If the times are in milliseconds, divide them by 1000; otherwise check the "
            "repetition time and that the file belongs to this run",
        )
    late = int((events["onset"] >= run_seconds).sum())
    if late:
        warn(f"{source}: {late} of {len(events)} events start after the run has ended.")


def require_conditions(wanted: list[str], available: list[str], source: object) -> None:
    """Refuse a condition name that no event has."""
    for name in wanted:
        if name not in available:
            raise InputError(source, f"has no condition '{name}'", did_you_mean(name, available))


def _bids_table(path: PathLike, column: str) -> pd.DataFrame:
    required = ["onset"] if column == "trial_type" else ["onset", column]
    events = read_table(path, required, text=[column], numeric=["onset", "duration"])
    if "duration" not in events:
        raise InputError(path, "has no column 'duration'", "Add it, with 0 for brief events")
    if column not in events and not events.empty:
        warn(f"{path}: there is no trial_type column, so all events are '{UNNAMED_CONDITION}'.")
    events["trial_type"] = events.get(column, UNNAMED_CONDITION)
    return events


def _three_columns(path: PathLike, rows: list[Row]) -> pd.DataFrame:
    refuse_ambiguous_commas(path, rows)
    values = []
    for row in rows:
        numbers = to_numbers([cell for cell in row.cells if cell])
        if numbers is None or len(numbers) != 3:
            raise InputError(
                path,
                f"has no header, and line {row.line} is not three numbers",
                "Give onset, duration and weight on each line, or a BIDS events table",
            )
        values.append(numbers)
    onset, duration, weight = np.array(values).T
    if len(set(weight[weight != 0])) > 1:
        warn(f"{path}: the weights in the third column differ, but all events count equally.")
    return pd.DataFrame({"onset": onset, "duration": duration})[weight != 0].copy()


def _cleaned(events: pd.DataFrame, path: PathLike) -> pd.DataFrame:
    usable = np.isfinite(events["onset"].astype(float)) & events["trial_type"].notna()
    if not usable.all():
        warn(f"{path}: {(~usable).sum()} events without an onset or a condition are left out.")
    events = events[usable].astype({"onset": float, "duration": float}).fillna({"duration": 0.0})
    if (events["duration"] < 0).any():
        raise InputError(path, "has a negative duration", "Give durations of 0 s or more")
    # A spreadsheet or pandas turns the condition 1 into 1.0.
    names = [re.sub(r"^(-?\d+)[.,]0+$", r"\1", name) for name in events["trial_type"]]
    _warn_of_lookalikes(names, path)
    events["trial_type"] = pd.Series(names, index=events.index, dtype=object)
    first = ["onset", "duration", "trial_type"]
    events = events[first + [name for name in events if name not in first]]
    return events.sort_values(["onset", "trial_type"], kind="stable", ignore_index=True)


def _warn_of_lookalikes(names: list[str], path: PathLike) -> None:
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(names):
        other = spellings.setdefault(re.sub(r"[\s_]+", "", name.casefold()).rstrip(".,;"), name)
        if other != name:
            warn(f"{path}: '{other}' and '{name}' count as two conditions. Is one a slip?")
