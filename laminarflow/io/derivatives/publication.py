"""Copying the steps' derivatives into the output folder, with sidecars and a manifest."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from laminarflow import __version__
from laminarflow.errors import InputError, warn
from laminarflow.io.bids.names import as_label, build_name, split_name
from laminarflow.io.bids.spaces import MNI_SPACE
from laminarflow.io.derivatives.checksums import checksum, share_checksum
from laminarflow.io.derivatives.descriptions import README, default_fields
from laminarflow.io.derivatives.lineage import Lineage
from laminarflow.io.derivatives.outputs import (
    FORMAT_VERSION,
    GROUP,
    SHARED,
    manifest_path,
    read_manifest,
)
from laminarflow.io.derivatives.records import Derivative, Record
from laminarflow.io.files import (
    PARTIAL_PREFIX,
    copy_file,
    link_file,
    read_json,
    write_json,
    write_text,
)

SUPERSEDED = "superseded"
_SUFFIXES_NOT_IN_BIDS = (
    *("activation", "boldmap", "boldref", "chain", "choices", "clips", "depth", "depthmodel"),
    *("design", "gppi", "nuisance", "profile", "qc", "regions", "relmat", "responses", "samples"),
    *("statmap", "stats", "timeseries", "timing", "trials", "xfm"),
    *("midthickness", "pial", "thickness", "white"),
)
# BIDS wants a task in every name in func/, but these serve all of a participant's tasks.
_SUFFIXES_WITHOUT_TASK = ("dseg", "mask", "probseg")
NOT_BIDS = (
    *("*.html", "logs", "figures", GROUP, "work", SUPERSEDED),
    *(f"*_{suffix}.*" for suffix in _SUFFIXES_NOT_IN_BIDS),
    *(f"**/func/*_{suffix}.*" for suffix in _SUFFIXES_WITHOUT_TASK),
)


def prepare_output_folder(out_dir: Path, bids_dir: Path) -> None:
    """Make `out_dir` a derivative dataset; concurrent runs write the same content."""
    description = {
        "Name": "laminarflow",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "laminarflow", "Version": __version__}],
        "DatasetLinks": {"raw": bids_dir.as_uri()},
        "LaminarflowFormatVersion": FORMAT_VERSION,
    }
    write_json(out_dir / "dataset_description.json", description)
    if not any(out_dir.glob("README*")):  # the user may have written in it
        write_text(out_dir / "README", README)
    write_text(out_dir / ".bidsignore", "\n".join(NOT_BIDS) + "\n")


def _is_series(derivative: Derivative) -> bool:
    """A series is too large to store twice, so it shares its bytes with the step's own file."""
    return derivative.suffix in ("bold", "cbv") and derivative.path.endswith(".nii.gz")


@dataclass
class Publication:
    """One participant's or the group's files in the output folder.

    `records` pairs each step's record with its scope: the study's name, or ``shared``. Steps
    call the common space `MNI_SPACE`; in file names it is the `template` that was really used.
    """

    out_dir: Path
    bids_dir: Path
    owner: str
    records: Sequence[tuple[str, Record]]
    template: str = MNI_SPACE
    files: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._targets: dict[Path, tuple[str, Record, Derivative]] = {}
        for scope, record in self.records:
            for derivative in record.derivatives:
                target = self._target(scope, derivative)
                if target in self._targets:
                    raise InputError(
                        target,
                        "would be written twice",
                        "Give regions, conditions and contrasts names that differ in their "
                        "letters or digits",
                    )
                self._targets[target] = scope, record, derivative
        published = {item.path: target for target, (_, _, item) in self._targets.items()}
        self.lineage = Lineage([r for _, r in self.records], published, self.bids_dir, self.out_dir)

    def withdraw_earlier(self) -> None:
        """Remove what an earlier run left, so that old and new files never stand together.

        Another study's results and files edited by hand are moved aside, not deleted.
        """
        manifest = manifest_path(self.out_dir, self.owner)
        withdrawn = manifest.with_name("withdrawn.json")
        if read_manifest(self.out_dir, self.owner):
            os.replace(manifest, withdrawn)
        scopes = {SHARED, *(scope for scope, _ in self.records)}
        moved = []
        for entry in read_json(withdrawn)["Files"] if withdrawn.exists() else []:
            path = self.out_dir / entry["Path"]
            if not path.is_file() or not path.resolve().is_relative_to(self.out_dir):
                continue
            found = checksum(path)
            if found != entry["SHA256"] or entry["Scope"] not in scopes:
                aside = self.out_dir / SUPERSEDED / entry["Path"]
                if aside.exists():
                    aside = aside.with_name(f"{found[:8]}_{aside.name}")
                os.renames(path, aside)
                moved.append(path.name)
            elif path not in self._targets or found != checksum(self._targets[path][2].path):
                path.unlink()
        for folder in (self.out_dir / self.owner, manifest.parent):
            for partial in folder.rglob(f"{PARTIAL_PREFIX}*"):
                partial.unlink()
        withdrawn.unlink(missing_ok=True)
        if moved:
            warn(
                f"{len(moved)} earlier files ({moved[0]}, …) were edited by hand or belong to "
                f"another study; they are now in {SUPERSEDED}/."
            )

    def write_derivatives(self) -> None:
        for target, (scope, record, derivative) in self._targets.items():
            sidecar = {
                **derivative.metadata,
                "Sources": self.lineage.sources(record),
                "Step": record.step,
                "Parameters": record.parameters,
            }
            if target.suffix == ".json":
                content = read_json(derivative.path)
                write_json(target, {**sidecar, **content} if isinstance(content, dict) else content)
            else:
                known = checksum(derivative.path)
                if not target.is_file() or checksum(target) != known:
                    (link_file if _is_series(derivative) else copy_file)(derivative.path, target)
                    share_checksum(target, known)
                    share_checksum(derivative.path, known)
                beside = target.with_name(f"{target.name.partition('.')[0]}.json")
                if beside not in self._targets:
                    fields = default_fields(derivative.suffix, derivative.entities)
                    self.add(write_json(beside, fields | sidecar), scope)
            self.add(target, scope, derivative.role, derivative.entities)

    def write_figures(self) -> None:
        """Each figure of the report as a file of its own: PNG, and PDF where there is one."""
        taken: set[Path] = set()
        for scope, record in self.records:
            for exhibit in (exhibit for exhibit in record.exhibits if exhibit.figure):
                folder = self._folder(scope) / "figures"
                stem = build_name({**record.entities, "desc": as_label(exhibit.title)[:60]})
                names = (folder / f"{stem}{n if n > 1 else ''}" for n in range(1, len(taken) + 2))
                target = next(name for name in names if name not in taken)
                taken.add(target)
                for ending in (".png", ".pdf"):
                    source = Path(str(exhibit.figure)).with_suffix(ending)
                    if source.exists():
                        self.add(copy_file(source, target.with_suffix(ending)), scope)

    def add(
        self,
        path: Path,
        scope: str = SHARED,
        role: str | None = None,
        entities: Mapping[str, str] | None = None,
    ) -> None:
        """List a written file in the manifest."""
        self.files.append(
            {
                "Path": path.relative_to(self.out_dir).as_posix(),
                "SHA256": checksum(path),
                "Scope": scope,
                "Role": role,
                "Entities": entities or {},
            }
        )

    def finish(self, facts: Mapping[str, Any]) -> Path:
        """Write the manifest, which marks the results as whole."""
        for folder, _, _ in os.walk(self.out_dir / self.owner, topdown=False):
            with suppress(OSError):
                os.rmdir(folder)
        files = list({entry["Path"]: entry for entry in self.files}.values())
        manifest = {"FormatVersion": FORMAT_VERSION, **facts, "Files": files}
        return write_json(manifest_path(self.out_dir, self.owner), manifest)

    def _folder(self, scope: str) -> Path:
        is_study_at_group = self.owner == GROUP and scope != SHARED
        return self.out_dir / self.owner / (scope if is_study_at_group else "")

    def _target(self, scope: str, derivative: Derivative) -> Path:
        entities = {
            k: self.template if v == MNI_SPACE else v for k, v in derivative.entities.items()
        }
        folder = self._folder(scope)
        if self.owner != GROUP:
            session = f"ses-{entities['ses']}" if "ses" in entities else ""
            folder = folder / session / derivative.datatype
        elif "sub" in entities:
            folder = folder / f"sub-{entities['sub']}"
        return folder / build_name(entities, derivative.suffix, split_name(derivative.path)[2])
