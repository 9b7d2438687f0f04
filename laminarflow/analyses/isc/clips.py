"""Cut clips out of runs and join them in one order for all participants.

A participant's *presentations* are a table with a row per showing of a clip, in time order:
``run`` (position in their list of runs), ``condition``, ``clip``, ``start`` (in volumes of that run,
not rounded) and ``n_volumes``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median_low

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from laminarflow.analyses.isc.correlation import MIN_VOLUMES, standardise
from laminarflow.errors import InputError, did_you_mean, warn

CLIP_COLUMNS = ("stim_file", "clip", "stimulus", "movie", "muvi")
_SLOT = ["condition", "clip", "repeat"]


def clips_in_run(
    events: pd.DataFrame,
    frame_times: NDArray,
    tr: float,
    run_name: str,
    clip_column: str | None = None,
    delay_s: float = 0.0,
    skip_s: float = 0.0,
) -> pd.DataFrame:
    """One run's presentations, without the ``run`` column, from its events.

    Parameters
    ----------
    frame_times
        When each volume was sampled, in seconds on the events' clock.
    run_name
        The run's entities without the participant. Events that name no clip are matched between
        participants by this name and their place in the run.
    delay_s, skip_s
        Seconds by which each window is moved, and seconds left out at its start.
    """
    clips = pd.DataFrame(
        {
            "condition": events["trial_type"],
            "clip": _clip_names(events, run_name, clip_column),
            "start": (events["onset"] + delay_s + skip_s - frame_times[0]) / tr,
            "n_volumes": np.floor((events["duration"] - skip_s) / tr + 0.5 + 1e-6).astype(int),
        }
    )
    usable = clips["clip"].notna() & (clips["n_volumes"] >= MIN_VOLUMES)
    if not usable.all():
        kinds = ", ".join(clips.loc[~usable, "condition"].unique())
        warn(
            f"{run_name}: {(~usable).sum()} events ({kinds}) name no clip or last under "
            f"{MIN_VOLUMES} volumes, and are left out."
        )
    clips = clips[usable].reset_index(drop=True)
    outside = np.maximum(-clips["start"], clips["start"] + clips["n_volumes"] - len(frame_times))
    for clip, volumes in zip(clips["clip"], outside, strict=True):
        if volumes > 0.5:
            warn(f"{run_name}: clip '{clip}' reaches {volumes:.0f} volumes beyond the run.")
    return clips


def _clip_names(events: pd.DataFrame, run_name: str, clip_column: str | None) -> pd.Series:
    by_folded = {name.casefold(): name for name in events.columns}
    if clip_column and clip_column.casefold() not in by_folded:
        raise InputError(
            f"the events of {run_name}",
            f"have no column '{clip_column}'",
            did_you_mean(clip_column, events.columns),
        )
    for name in [clip_column.casefold()] if clip_column else CLIP_COLUMNS:
        if name in by_folded:
            names = events[by_folded[name]].map(str, na_action="ignore").astype(object)
            return names.replace(r"^(\d+)\.0$", r"\1", regex=True)
    place = events.groupby("trial_type").cumcount() + 1
    warn(
        "The events name no clips, so they are matched between participants by run and order. If "
        "the order differed, add a stim_file column or set clip_column.",
        severe=bool((place > 1).any()),
    )
    return place.map(lambda number: f"{run_name} #{number}")


@dataclass(frozen=True)
class ClipOrder:
    """The common order of clips, and where each participant's lie.

    Attributes
    ----------
    slots
        A row per clip and repeat, in the order of joining: condition, clip, repeat, n_volumes.
    cuts
        Per participant, the slots that they have, with ``run``, the whole volume ``start``, the
        number of volumes ``taken``, and ``offset``, the slot's first row in the joined series.
    """

    slots: pd.DataFrame
    cuts: dict[str, pd.DataFrame]

    @classmethod
    def of(cls, presentations: Mapping[str, pd.DataFrame]) -> "ClipOrder":
        """Order the clips by condition, name and repeat, given each participant's presentations.

        A repeat counts as a clip of its own. A clip's length is the median of its presentations':
        a longer one is trimmed, and a shorter one ends in NaN, so one bad log costs nobody else.
        """
        shown = pd.concat(presentations, names=["participant"]).reset_index("participant")
        shown = shown.reset_index(drop=True)
        shown["repeat"] = shown.groupby(["participant", "condition", "clip"]).cumcount() + 1
        shown["start"] = _whole_volumes(shown["start"].to_numpy(float))
        slots = shown.groupby(_SLOT).size().rename("participants").reset_index()
        lengths = shown.groupby(["condition", "clip"])["n_volumes"].agg(median_low)
        slots = _shared_slots(slots.join(lengths, on=["condition", "clip"]))
        slots["offset"] = slots["n_volumes"].cumsum() - slots["n_volumes"]
        cuts = {}
        for label in presentations:
            own = shown[shown["participant"] == label].rename(columns={"n_volumes": "logged"})
            cut = slots.merge(own[[*_SLOT, "run", "start", "logged"]], on=_SLOT, how="left")
            _report_gaps(label, cut)
            cut = cut.dropna(subset="run").astype({"run": int, "start": int, "logged": int})
            cuts[label] = cut.assign(taken=np.minimum(cut["logged"], cut["n_volumes"]))
        return cls(slots, cuts)

    @property
    def rows(self) -> dict[str, slice]:
        """Each condition's rows in a joined series."""
        return {
            str(name): slice(int(s["offset"].min()), int((s["offset"] + s["n_volumes"]).max()))
            for name, s in self.slots.groupby("condition", sort=False)
        }

    def join(self, participant: str, runs: Sequence[NDArray]) -> NDArray:
        """Cut, standardise and join the clips of one participant's runs, each (volumes, units).

        Returns float32 (volumes of all conditions, units), NaN where the participant has no data.
        """
        joined = np.full((self.slots["n_volumes"].sum(), runs[0].shape[1]), np.nan, np.float32)
        cuts = self.cuts[participant][["run", "start", "taken", "offset"]]
        for run, start, taken, offset in cuts.itertuples(index=False):
            first, last = max(start, 0), min(start + taken, len(runs[run]))
            if first < last:
                rows = slice(offset + first - start, offset + last - start)
                joined[rows] = standardise(runs[run][first:last])
        return joined


def _whole_volumes(starts: NDArray) -> NDArray:
    """Round about the starts' common phase.

    Clips locked to the scanner's trigger can all start half-way between two sampling times, where
    plain rounding would let a millisecond of jitter move a clip by a whole volume.
    """
    phase = np.angle(np.exp(2j * np.pi * starts).sum()) / (2 * np.pi)
    return np.rint(starts - (phase if phase < 0.45 else phase - 1)).astype(int)


def _shared_slots(slots: pd.DataFrame) -> pd.DataFrame:
    shared = slots["participants"] > 1
    if not shared.any():
        raise InputError(
            "the events",
            "name no clip that two participants saw",
            "Give a clip the same name for everyone, in stim_file or the column clip_column names",
        )
    if not shared.all():
        warn(f"Left out, as only one participant has them: {_named(slots[~shared])}.")
    return slots[shared].reset_index(drop=True)


def _report_gaps(label: str, cut: pd.DataFrame) -> None:
    difference = cut["logged"] - cut["n_volumes"]
    for rows, problem in (
        (cut["run"].isna(), "lacks"),
        (difference < -1, "has only the start of"),
        (difference > 1, "has extra volumes, which are cut off, after"),
    ):
        if rows.any():
            warn(f"sub-{label} {problem} {rows.sum()} of {len(cut)} clips: {_named(cut[rows])}.")


def _named(slots: pd.DataFrame) -> str:
    names = [f"{c}/{clip} (showing {k})" for c, clip, k in slots[_SLOT].itertuples(index=False)]
    return ", ".join(names[:4]) + (", …" if len(names) > 4 else "")
