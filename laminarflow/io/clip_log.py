"""One table of which clip ran when, for all participants and runs, counted in volumes."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from laminarflow.errors import InputError, warn
from laminarflow.io.tables import read_table
from laminarflow.typing import PathLike

CLIP_COLUMNS = ("stim_file", "clip", "stimulus", "movie", "muvi")
"""Names under which a table's clips are found, in order of preference."""

_REQUIRED = {
    "sub": ("sub", "participant_id", "participant", "subject"),
    "clip": CLIP_COLUMNS,
    "condition": ("condition", "trial_type", "contrast"),
    "start": ("start_volume", "start_tr"),
    "end": ("end_volume", "end_tr"),
}
_RUN_ENTITIES = {"ses": ("ses", "session"), "task": ("task",), "acq": ("acq",), "run": ("run",)}
_ENTITIES = ("sub", *_RUN_ENTITIES)


def read_clip_log(path: PathLike, clip_column: str | None = None) -> pd.DataFrame:
    """Read a log as sub, condition, clip, start, end, and whichever of ses, task, acq, run it has.

    `start` is the clip's first volume in the raw run, counted from 0, and `end` the first volume
    after it. Labels lose their prefix and padding, so that ``sub_02``, ``sub-02`` and 2 are one.
    """
    spellings = _REQUIRED | _RUN_ENTITIES | ({"clip": (clip_column,)} if clip_column else {})
    numeric = [*spellings["start"], *spellings["end"]]
    text = [name for names in spellings.values() for name in names if name not in numeric]
    table = read_table(path, text=text, numeric=numeric)
    log = pd.DataFrame()
    for key, names in spellings.items():
        if found := [name for name in names if name in table]:
            log[key] = table[found[0]]
        elif key in _REQUIRED:
            raise InputError(path, f"has no {key} column", f"Name it one of: {', '.join(names)}")
    bad = log[list(_REQUIRED)].isna().any(axis=1) | (log["end"] <= log["start"])
    if bad.any():
        raise InputError(
            path,
            f"row {bad.to_numpy().argmax() + 1} has an empty cell, or does not end after it starts",
            "Correct or remove that row",
        )
    for key in log.columns.intersection(_ENTITIES):
        log[key] = [_bare(key, label) for label in log[key]]
    return log


def events_from_clip_log(log: pd.DataFrame, entities: Mapping[str, str], tr: float) -> pd.DataFrame:
    """One run's rows as events: onset, duration, trial_type and clip; empty if it has none.

    `entities` are those of the run's name, such as ``{"sub": "02", "task": "film", "run": "1"}``.
    """
    log = _rows_of(log, entities).sort_values("start", ignore_index=True)
    return pd.DataFrame(
        {
            "onset": log["start"] * tr,
            "duration": (log["end"] - log["start"]) * tr,
            "trial_type": log["condition"],
            "clip": log["clip"],
        }
    )


def check_clip_log(log: pd.DataFrame, runs: Sequence[Mapping[str, str]], source: object) -> None:
    """Refuse a log whose rows cannot be given to exactly one of a participant's runs."""
    keys = [tuple(_bare(k, run[k]) for k in _shared_entities(log, run)) for run in runs]
    if len(set(keys)) < len(keys):
        raise InputError(
            source,
            f"does not tell the runs of sub-{runs[0]['sub']} apart",
            "Add the columns ses, task, acq or run, as in the file names",
        )
    if all(_rows_of(log, run).empty for run in runs):
        raise InputError(
            source,
            f"has no row for any run of sub-{runs[0]['sub']}",
            "Make its sub, ses, task and run columns match the file names",
        )
    unused = _rows_of(log, {"sub": runs[0]["sub"]})
    for run in runs:
        own = _rows_of(log, run)
        unused = unused.drop(own.index, errors="ignore")
        for key in log.columns.intersection(_ENTITIES).difference(list(run)):
            if own[key].nunique() > 1:
                raise InputError(
                    source,
                    f"has several values of {key} for one run of sub-{run['sub']}",
                    f"Make the log's columns match the file names, which have no {key}",
                )
    if len(unused):
        warn(
            f"{source}: {len(unused)} rows of sub-{runs[0]['sub']}, from row {unused.index[0] + 1} "
            "on, match none of the runs analysed and are left out."
        )


def _rows_of(log: pd.DataFrame, entities: Mapping[str, str]) -> pd.DataFrame:
    for key in _shared_entities(log, entities):
        log = log[log[key] == _bare(key, entities[key])]
    return log


def _shared_entities(log: pd.DataFrame, entities: Mapping[str, str]) -> list[str]:
    return [key for key in _ENTITIES if key in log and key in entities]


def _bare(key: str, label: object) -> str:
    text = re.sub(rf"^{key}[-_]", "", str(label))
    # A spreadsheet may write run 1 as 1.0.
    return str(int(match[1])) if (match := re.fullmatch(r"(\d+)(?:[.,]0+)?", text)) else text
