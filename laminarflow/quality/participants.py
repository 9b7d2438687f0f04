"""One row of quality measures for each participant, and who stands out from the others."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from laminarflow.io.derivatives.outputs import ParticipantOutputs
from laminarflow.io.tables import read_table

FEWEST_TO_COMPARE = 5
_ROBUST_Z = 3.5  # Iglewicz and Hoaglin (1993)
_MOTION, _TSNR, _RESIDUAL = "motion (mm)", "temporal SNR", "registration error (mm)"
_DOUBTFUL, _VERDICT = "doubtful cortex (%)", "registration"
# Where people hardly differ, any difference is many robust SDs; it must also be this large.
_WORSE_BY = {_MOTION: 0.1, _RESIDUAL: 0.1, _DOUBTFUL: 10.0}
_SMALLER_BY_SHARE = 0.25


def review_participants(
    participants: Sequence[ParticipantOutputs], studies: Sequence[str]
) -> pd.DataFrame:
    """Of several runs, sessions or studies the worst counts. What was not measured is missing."""
    rows = {f"sub-{outputs.label}": _measures(outputs, studies) for outputs in participants}
    return pd.DataFrame.from_dict(rows, orient="index").dropna(axis=1, how="all")


def find_outliers(review: pd.DataFrame) -> pd.DataFrame:
    """True where a participant is much worse than the others, or was registered badly."""
    marks = pd.DataFrame(False, review.index, review.columns)
    for name in review.columns.drop(["runs", "warnings", _VERDICT], errors="ignore"):
        values = review[name].astype(float)
        if values.count() >= FEWEST_TO_COMPARE:
            worse = (values - values.median()) * (1 if name in _WORSE_BY else -1)
            least = _WORSE_BY.get(name, _SMALLER_BY_SHARE * values.median())
            marks[name] = worse > max(_ROBUST_Z * 1.4826 * worse.abs().median(), least)
    if _VERDICT in review:
        marks[_VERDICT] = review[_VERDICT].str.contains("rough|poor", na=False)
    return marks


def _measures(outputs: ParticipantOutputs, studies: Sequence[str]) -> dict[str, Any]:
    def column(role: str, name: str, index: str) -> pd.Series:
        paths = (path for study in studies for path in replace(outputs, study=study).files(role))
        tables = [read_table(path, text=[index]) for path in dict.fromkeys(paths)]
        found = [table.set_index(index)[name] for table in tables if name in table]
        return pd.concat(found).dropna() if found else pd.Series(dtype=float)

    def worst(values: pd.Series, pick: Callable[[pd.Series], Any]) -> Any:
        return pick(values) if len(values) else np.nan

    verdicts = column("registration_scores", "verdict", "registration")
    sizes = pd.concat([
        column("doubtful_shares", "cortical_voxels", "region"),
        column("region_choices", "voxels", "roi"),
    ])  # fmt: skip
    return {
        "runs": len(outputs.participant.runs),
        "warnings": len(outputs.manifest["Warnings"]),
        _MOTION: worst(column("run_quality", "mean_displacement_mm", "run"), max),
        _TSNR: worst(column("run_quality", "median_tsnr", "run"), min),
        _VERDICT: ", ".join(verdicts.unique()) or None,
        _RESIDUAL: worst(column("registration_scores", "median_residual_mm", "registration"), max),
        _DOUBTFUL: worst(column("doubtful_shares", "doubtful", "region"), max),
        **{f"{name} (voxels)": int(x.min()) for name, x in sizes.groupby(level=0, sort=False)},
    }
