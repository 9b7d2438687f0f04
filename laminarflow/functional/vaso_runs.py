"""From a dataset's files to VASO runs, which may be stored one contrast to a file."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from laminarflow.errors import InputError, did_you_mean, warn
from laminarflow.functional.vaso_layout import First, PairTiming, is_interleaved
from laminarflow.io.files import read_json
from laminarflow.io.headers import LONGEST_TR_SECONDS, read_header
from laminarflow.io.names import run_order, split_name
from laminarflow.io.participants import Run


@dataclass(frozen=True)
class VasoSource:
    """A run's one or two series, and the arguments that `find_layout` takes with them."""

    files: list[Path]
    timing: PairTiming
    first: First = "auto"
    nulled_file: int | None = None
    noise_volumes: int | None = None


def _label(run: Run) -> str:
    return split_name(run.path)[0].get("acq", run.suffix)


def _joined(first: Run, second: Run) -> Run:
    """One run, named without the ``acq-`` that tells its files apart."""
    if abs(first.tr - second.tr) > 1e-3 * first.tr:
        raise InputError(
            second.path,
            f"has a TR of {second.tr:g} s, but its other contrast has {first.tr:g} s",
            "Set repetition_time under [input] to the pair TR",
        )
    if not len(first.events):
        first, second = second, first
    shared = {key: x for key, x in first.entities.items() if second.entities.get(key) == x}
    return replace(first, entities=shared, partner=second)


def _parts(run: Run) -> list[Run]:
    return [run] if run.partner is None else [run, run.partner]


def join_split_runs(runs: Sequence[Run]) -> list[Run]:
    """Pair the files that hold one contrast each and differ only in ``acq-`` or their suffix.

    Interleaved files stay runs of their own, whatever their names.
    """
    namesakes = defaultdict(list)
    for run in runs:
        namesakes[str(run_order({**run.entities, "acq": ""}))].append(run)
    joined: list[Run] = []
    for group in namesakes.values():
        single = [run for run in group if len(group) > 1 and not is_interleaved(run.path)]
        if len(single) > 2:
            raise InputError(
                single[0].path,
                f"is one of {len(single)} files of a run that hold a single contrast "
                f"({', '.join(map(_label, single))})",
                "Keep the nulled and the not-nulled one, with select or exclude under [input]",
            )
        if len(single) == 2:
            group = [_joined(*single), *(run for run in group if run not in single)]
        joined += group
    return sorted(joined, key=lambda run: run_order(run.entities))


def files_of(run: Run) -> list[Path]:
    """A run's one or two series; those preprocessed elsewhere, if they were supplied."""
    parts = _parts(run)
    if len({part.preprocessed is None for part in parts}) > 1:
        raise InputError(
            run.name, "has only one of its two contrasts preprocessed", "Supply both or neither"
        )
    for part in parts:
        if part.preprocessed and read_header(part.preprocessed).n_volumes != part.n_volumes:
            raise InputError(
                part.preprocessed,
                f"does not have the {part.n_volumes} volumes of its raw VASO run",
                "Supply the whole series, with its contrasts in the order of the raw one",
            )
    return [part.preprocessed or part.path for part in parts]


def nulled_file(run: Run, label: str | None) -> int | None:
    """Which of a split run's files has the ``acq-`` label, or else the suffix, ``label``."""
    if label is None or run.partner is None:
        return None
    for names in ([_label(part) for part in _parts(run)], [part.suffix for part in _parts(run)]):
        if names.count(label) == 1:
            return names.index(label)
    raise InputError(
        "[vaso_trials] nulled_label",
        f"'{label}' does not name one of the two files of {run.name}",
        did_you_mean(label, map(_label, _parts(run))),
    )


def lone_series_timing(path: Path) -> tuple[float | None, dict[str, Any]]:
    """The TR of a series outside a dataset, from the sidecar beside it or else its header."""
    sidecar = path.with_name(path.name.partition(".")[0] + ".json")
    in_header = read_header(path).tr
    metadata = read_json(sidecar) if sidecar.exists() else {}
    tr = metadata.get("RepetitionTime") if isinstance(metadata, dict) else None
    if not isinstance(tr, int | float) or not tr > 0:
        return in_header, {}
    tr = tr / 1000 if tr >= LONGEST_TR_SECONDS else tr
    if in_header and abs(in_header / tr - 1) > 1e-3:
        warn(
            f"{path.name}: the sidecar's TR of {tr:g} s is used, not the header's {in_header:g} s."
        )
    return tr, metadata
