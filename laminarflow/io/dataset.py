"""From a dataset's files and the study's ``[input]`` section to checked participants."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import pandas as pd

from laminarflow.errors import Findings, InputError, collect_warnings, did_you_mean, warn
from laminarflow.io.events import check_events, no_events, read_events
from laminarflow.io.headers import LONGEST_TR_SECONDS, Header, read_header
from laminarflow.io.layout import Layout
from laminarflow.io.names import (
    RUN_ENTITIES,
    build_name,
    fill_placeholders,
    run_order,
    same_value,
    split_name,
)
from laminarflow.io.participants import Participant, Run, Scan, Supplied
from laminarflow.io.supplied import DerivativeFolders
from laminarflow.study.input import InputSettings, Selector

_FUNCTIONAL_SUFFIXES = ("bold", "cbv")
_LONG_NAMES = {"subject": "sub", "session": "ses", "acquisition": "acq", "direction": "dir"}
_TR_TOLERANCE = 1e-3


class Dataset:
    """A BIDS dataset, with the folders of supplied derivatives."""

    def __init__(
        self,
        root: Path,
        settings: InputSettings,
        labels: Sequence[str] | None = None,
        derivatives: Sequence[Path] = (),
        out_dir: Path | None = None,
    ) -> None:
        self.layout = Layout(root, labels)
        self.derivatives = DerivativeFolders([*derivatives, *settings.derivatives], out_dir)
        self._settings = settings
        self._attributes = self.layout.attributes()

    def participant(self, label: str) -> Participant:
        """Gather and check one participant's files; all findings are raised together."""
        findings = Findings()
        runs, anatomical, supplied = [], [], Supplied()
        for path in self._functional_images(label):
            with findings.check():
                scan = self.layout.scan(path)
                if self._is_selected(scan):
                    runs.append(self._run(scan))
        for path in self.layout.images(label, "anat") + self.layout.images(label, "fmap"):
            with findings.check():
                scan = self.layout.scan(path)
                if _matches(scan, self._settings.select_anatomy):
                    anatomical.append(scan)
        with findings.check():
            supplied = self.derivatives.supplied(label)
        findings.raise_any()
        runs.sort(key=lambda run: run_order(run.entities))
        attributes = self._attributes.get(label, {})
        return Participant(label, runs, anatomical, supplied, attributes, lambda: self._conditions)

    def check_selectors(self) -> None:
        """Refuse a filter's key that no run has, since a misspelt filter would do nothing."""
        settings = self._settings
        selectors = [settings.select, *settings.exclude, *(e.where for e in settings.events)]
        known = {*RUN_ENTITIES, *_LONG_NAMES, "suffix"}
        unknown = {key for selector in selectors for key in selector} - known
        scans = self._all_scans()
        while unknown and (scan := next(scans, None)):
            known |= {*scan.entities, *scan.metadata}
            unknown -= known
        for key in sorted(unknown):
            raise InputError(
                "[input]", f"no run has the entity or sidecar key '{key}'", did_you_mean(key, known)
            )

    def _all_scans(self) -> Iterator[Scan]:
        """Every participant's readable series; a broken one is reported with its participant."""
        is_whole = self.layout.labels == self.layout.all_labels
        layout = self.layout if is_whole else Layout(self.layout.root)
        for label in layout.labels:
            for path in self._functional_images(label, layout):
                with suppress(InputError):
                    yield layout.scan(path)

    @cached_property
    def _conditions(self) -> set[str]:
        conditions: set[str] = set()
        with collect_warnings():
            for scan in filter(self._is_selected, self._all_scans()):
                with suppress(InputError):
                    conditions.update(self._events(scan)[0]["trial_type"])
        return conditions

    def _functional_images(self, label: str, layout: Layout | None = None) -> list[Path]:
        paths = (layout or self.layout).images(label, "func")
        named = ((path, *split_name(path)) for path in paths)
        return [
            path
            for path, entities, suffix, _ in named
            if suffix in _FUNCTIONAL_SUFFIXES and entities.get("part", "mag") == "mag"
        ]

    def _is_selected(self, scan: Scan) -> bool:
        excluded = any(selector and _matches(scan, selector) for selector in self._settings.exclude)
        return _matches(scan, self._settings.select) and not excluded

    def _run(self, scan: Scan) -> Run:
        entities = {key: value for key, value in scan.entities.items() if key in RUN_ENTITIES}
        findings = Findings()
        events = no_events()
        event_files: list[Path] = []
        with findings.check():
            events, event_files = self._events(scan)
        with findings.check():
            header = read_header(scan.path)
            if header.n_volumes < 2:
                raise InputError(
                    scan.path, "has one volume, so it is no series", "List it in [input] exclude"
                )
            tr = _repetition_time(scan, header, self._settings.repetition_time)
            check_events(events, header.n_volumes * tr, ", ".join(map(str, event_files)))
        findings.raise_any()
        recordings = self.layout.inherited(scan.path, "physio", ".tsv.gz", free="recording")
        return Run(
            **{**vars(scan), "entities": entities},
            tr=tr,
            grid=header.grid,
            n_volumes=header.n_volumes,
            events=events,
            event_files=tuple(event_files),
            physio=tuple(self.layout.scan(path) for path in recordings),
            preprocessed=self.derivatives.of_run(entities, "preproc", [scan.suffix]),
            confounds=self.derivatives.of_run(entities, "confounds", ["timeseries", "regressors"]),
        )

    def _events(self, scan: Scan) -> tuple[pd.DataFrame, list[Path]]:
        named: list[tuple[Path, str | None]] = []
        for source in self._settings.events:
            if _matches(scan, source.where):
                named += [(source.file, None)] if source.file else []
                named += [(path, condition) for condition, path in source.conditions.items()]
        named = [(fill_placeholders(path, scan.entities), name) for path, name in named]
        if not named:
            named = [(p, None) for p in self.layout.inherited(scan.path, "events", ".tsv")[-1:]]
        if not named:
            return no_events(), []
        tables = [read_events(path, name, self._settings.condition_column) for path, name in named]
        events = pd.concat(tables).sort_values("onset", kind="stable", ignore_index=True)
        return events, [path for path, _ in named]


def _matches(scan: Scan, selector: Selector) -> bool:
    values: Mapping[str, object] = {**scan.metadata, **scan.entities, "suffix": scan.suffix}
    for name, wanted in selector.items():
        key = _LONG_NAMES.get(name, name)
        options = (option.removeprefix(f"{key}-") for option in wanted)
        if key not in values or not any(same_value(values[key], option) for option in options):
            return False
    return True


def _repetition_time(scan: Scan, header: Header, overruled: float | None) -> float:
    given = {"study file": overruled, "sidecar": _sidecar_tr(scan), "header": header.tr}
    known = [(source, tr) for source, tr in given.items() if tr is not None]
    if not known:
        raise InputError(
            scan.path,
            "has no repetition time in its sidecar or header",
            "Add RepetitionTime to the sidecar, or set repetition_time under [input]",
        )
    source, tr = known[0]
    others = [
        f"{t:g} s in the {s}" for s, t in known if not math.isclose(t, tr, rel_tol=_TR_TOLERANCE)
    ]
    if others:
        warn(
            f"{build_name(scan.entities)}: the repetition time is {tr:g} s in the {source} but "
            f"{' and '.join(others)}; {tr:g} s is used."
        )
    return tr


def _sidecar_tr(scan: Scan) -> float | None:
    tr = scan.metadata.get("RepetitionTime")
    if tr is None:
        return None
    if isinstance(tr, bool) or not isinstance(tr, int | float) or not 0 < tr < math.inf:
        raise InputError(
            scan.sidecars[-1], f"has the RepetitionTime {tr!r}", "Give it as a number of seconds"
        )
    if tr >= LONGEST_TR_SECONDS:
        warn(f"{scan.sidecars[-1].name}: RepetitionTime {tr:g} is read as milliseconds.")
        return tr / 1000
    return float(tr)
