"""Finding a participant's own rims, masks, transforms and FreeSurfer subject in other folders."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from laminarflow.errors import InputError
from laminarflow.io.files import require_file
from laminarflow.io.headers import read_header
from laminarflow.io.names import RUN_ENTITIES, applies_to, split_name
from laminarflow.io.participants import Supplied

_IMAGES = (".nii", ".nii.gz", ".mgz")
_TRANSFORMS = (".txt", ".tfm", ".mat", ".h5", ".nii", ".nii.gz", ".npz")
_SEARCH_DEPTH = 2
_FUNCTIONAL_SPACES = ("func", "bold", "boldref", "epi")
_ANATOMICAL_SPACES = ("anat", "t1w", "unit1")


class DerivativeFolders:
    """Folders of supplied derivatives. For each kind of file, the first that has one wins.

    The folder `skip` is not searched: a run's own output may lie among the others.
    """

    def __init__(self, roots: Sequence[Path], skip: Path | None = None) -> None:
        self.roots = list(roots)
        for root in self.roots:
            if not root.is_dir():
                raise InputError(root, "is not a folder of derivatives", "Check the path")
        self._entries = [_entries_by_subject(root, skip) for root in self.roots]

    def supplied(self, label: str) -> Supplied:
        rim = self._one(label, "rim", lambda path: _is_native_image(path, "rim"))
        layers = self._one(label, "layer mask", _is_drawn_layers)
        masks = {
            functional: self._one(label, "brain mask", _is_brain_mask(functional))
            for functional in (False, True)
        }
        for image in filter(None, (rim, layers, *masks.values())):
            read_header(image)
        drawn = layers or rim
        return Supplied(
            rim=rim,
            layers=layers,
            in_functional_space=drawn is not None and _is_functional(drawn),
            anatomy_mask=masks[False],
            functional_mask=masks[True],
            freesurfer=self._freesurfer(label),
            transforms=self._transforms(label, initial=False),
            initial_transforms=self._transforms(label, initial=True),
        )

    def of_run(self, run: dict[str, str], desc: str, suffixes: Sequence[str]) -> Path | None:
        """A run's ``desc-preproc`` series or ``desc-confounds`` table, if not in a template."""

        def is_wanted(path: Path) -> bool:
            entities, suffix, extension = split_name(path)
            own = {key: value for key, value in entities.items() if key in RUN_ENTITIES}
            return (
                (entities.get("desc"), suffix in suffixes) == (desc, True)
                and extension in (*_IMAGES, ".tsv")
                and _space(entities.get("space", "func")) in ("func", "anat")
                and len(own) == len(run)
                and applies_to(own, run)
            )

        return self._one(run["sub"], f"desc-{desc} file for one run", is_wanted)

    def _one(self, label: str, kind: str, is_wanted: Callable[[Path], bool]) -> Path | None:
        for entries in self._entries:
            found = [path for path in _files(entries.get(label, [])) if is_wanted(path)]
            if len(found) > 1:
                raise InputError(
                    found[0], f"is not the only {kind}: there is also {found[1]}", "Keep one"
                )
            if found:
                return require_file(found[0])
        return None

    def _freesurfer(self, label: str) -> Path | None:
        for entries in self._entries:
            found = [path for path in entries.get(label, []) if _is_freesurfer(path)]
            if len(found) > 1:
                raise InputError(
                    found[0], f"is not the only FreeSurfer subject: there is {found[1]}", "Keep one"
                )
            if found:
                return found[0]
        return None

    def _transforms(self, label: str, initial: bool) -> dict[tuple[str, str], Path]:
        spaces = ("func", "anat", "mni")
        found = {
            link: self._one(label, "transform", _is_transform(link, initial))
            for link in ((a, b) for a in spaces for b in spaces if a != b)
        }
        return {link: path for link, path in found.items() if path}


def _entries_by_subject(root: Path, skip: Path | None) -> dict[str, list[Path]]:
    """Files and folders named ``sub-<label>…``, in `root` or just below, as ``freesurfer/``."""
    entries: dict[str, list[Path]] = {}

    def visit(path: Path, depth: int) -> None:
        if path == skip:
            return
        match = re.match(r"sub-([^_.]+)", path.name)
        if match:
            entries.setdefault(match[1], []).append(path)
        elif depth <= _SEARCH_DEPTH and path.is_dir() and not _is_freesurfer(path):
            for child in _visible(path):
                visit(child, depth + 1)
        elif _is_freesurfer(path):
            entries.setdefault(path.name, []).append(path)

    visit(root, 0)
    return entries


def _visible(folder: Path) -> list[Path]:
    names = sorted(os.listdir(folder)) if os.access(folder, os.R_OK) else []
    return [folder / name for name in names if not name.startswith(".") and name != "work"]


def _files(paths: Sequence[Path]) -> Iterator[Path]:
    for path in paths:
        if not path.is_dir():
            yield path
        elif path.name not in ("mri", "surf", "label", "figures"):
            yield from _files(_visible(path))


def _is_freesurfer(path: Path) -> bool:
    marks = ("mri/aseg.mgz", "mri/ribbon.mgz", "surf/lh.white", "surf/rh.white")
    return any(os.path.lexists(path / mark) for mark in marks)


def _space(name: str) -> str:
    name = name.casefold()
    if name in _FUNCTIONAL_SPACES:
        return "func"
    if name in _ANATOMICAL_SPACES:
        return "anat"
    return "mni" if name.startswith("mni") else name


def _is_functional(path: Path) -> bool:
    default = "func" if path.parent.name == "func" else "anat"
    return _space(split_name(path)[0].get("space", default)) == "func"


def _is_native_image(path: Path, word: str) -> bool:
    """Whether `path` is ``…_desc-<word>_dseg``, ``…_<word>`` or the like, outside any template."""
    entities, suffix, extension = split_name(path)
    return (
        extension in _IMAGES
        and word in (suffix, entities.get("desc"), entities.get("label"), entities.get("seg"))
        and _space(entities.get("space", "anat")) in ("func", "anat")
    )


def _is_drawn_layers(path: Path) -> bool:
    return _is_native_image(path, "drawnlayers")


def _is_brain_mask(functional: bool) -> Callable[[Path], bool]:
    def is_wanted(path: Path) -> bool:
        entities, suffix, _ = split_name(path)
        named = _is_native_image(path, "brainmask") or (
            suffix == "mask" and _is_native_image(path, "brain")
        )
        # Other pipelines write a mask for every run, each on that run's own pose.
        return named and "task" not in entities and _is_functional(path) == functional

    return is_wanted


def _is_transform(link: tuple[str, str], initial: bool) -> Callable[[Path], bool]:
    def is_wanted(path: Path) -> bool:
        entities, suffix, extension = split_name(path)
        return (
            suffix == "xfm"
            and extension in _TRANSFORMS
            and "task" not in entities
            and (_space(entities.get("from", "")), _space(entities.get("to", ""))) == link
            and (entities.get("desc") == "initial") == initial
        )

    return is_wanted
