"""A pair from two tables of samples and a table of labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from laminarflow.analyses.hyperclassification.pair import Pair
from laminarflow.errors import InputError, did_you_mean, warn
from laminarflow.io.tables import read_table, read_timeseries
from laminarflow.typing import Array, PathLike

_LARGE_RUN_SHARE = 0.5


def read_pair(
    actor: PathLike,
    observer: PathLike,
    labels: PathLike,
    ignore: Sequence[str] = (),
    detrend: bool = False,
) -> Pair:
    """Read a pair, without the samples whose label is in ``ignore`` or that are all ``n/a``.

    With ``detrend``, each run loses its own mean and linear trend before any sample is dropped.
    """
    design = _read_design(labels, ignore)
    tables = [read_timeseries(path) for path in (actor, observer)]
    for path, table in zip((actor, observer), tables, strict=True):
        if len(table) != len(design):
            cause = f"has {len(table)} rows, but {labels} has {len(design)}"
            raise InputError(path, cause, "Give a row for each sample in both")
    if set(tables[0]) == set(tables[1]):
        tables[1] = tables[1][tables[0].columns]
    complete = (
        design["label"].notna() & tables[0].notna().any(axis=1) & tables[1].notna().any(axis=1)
    )
    if not complete.all():
        warn(f"{labels}: {(~complete).sum()} samples without a label or values are left out.")
    design, runs = design[complete], design["run"][complete].to_numpy()
    brains = [table[complete].to_numpy(float) for table in tables]
    if detrend:
        brains = [_detrended(values, runs, design.index.to_numpy()) for values in brains]
    wanted = ~design["label"].isin(ignore).to_numpy()
    pair = Pair.of(
        brains[0][wanted],
        brains[1][wanted],
        design["label"].to_numpy(str)[wanted],
        runs[wanted],
        design["trial"].to_numpy()[wanted] if "trial" in design else None,
        source=labels,
    )
    for path, values in ((actor, pair.actor), (observer, pair.observer)):
        _warn_of_run_offsets(path, values, pair.runs)
    return pair


def _read_design(path: PathLike, ignore: Sequence[str]) -> pd.DataFrame:
    design = read_table(path, required=["label", "run"], optional=["trial"], text=["label"])
    if design["run"].isna().any():
        raise InputError(path, "has a sample without a run", "Give every sample its run")
    names = design["label"].dropna().unique()
    for name in ignore:
        if name not in names:
            raise InputError(path, f"has no label '{name}'", did_you_mean(name, names))
    return design


def _detrended(values: Array, runs: Array, rows: Array) -> Array:
    result = np.empty_like(values)
    for run in np.unique(runs):
        own = values[runs == run]
        basis = np.linalg.qr(np.vander(rows[runs == run].astype(float), 2))[0]
        own = own - own[0]  # so that a constant column becomes exactly 0, not rounding error
        result[runs == run] = own - basis @ (basis.T @ own)
    return result


def _warn_of_run_offsets(path: PathLike, values: Array, runs: Array) -> None:
    within = sum(np.sum(runs == run) * values[runs == run].var(axis=0) for run in np.unique(runs))
    share = np.median(1 - within / (len(runs) * values.var(axis=0)))
    if share > _LARGE_RUN_SHARE:
        warn(
            f"{path}: differences between runs make up {share:.0%} of the variance; try --detrend."
        )
