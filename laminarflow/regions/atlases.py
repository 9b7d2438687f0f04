"""Atlases: a label image with its table of names, from files or from nilearn's fetchers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from fnmatch import fnmatchcase
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from laminarflow.errors import InputError
from laminarflow.io.grids import Image
from laminarflow.io.images import read_labels
from laminarflow.io.tables import read_table
from laminarflow.study.regions import is_fetched

# nilearn's function, and the variant used unless the name is followed by ``:variant``.
_FETCHERS = {
    "juelich": ("fetch_atlas_juelich", "maxprob-thr25-1mm"),
    "harvard-oxford": ("fetch_atlas_harvard_oxford", "cort-maxprob-thr25-1mm"),
}


@dataclass(frozen=True)
class Atlas:
    """A label image, and the name of each label (empty if there is no table)."""

    image: Image
    names: dict[int, str]
    source: str

    def mask(self, labels: Sequence[str | int]) -> Image:
        """Return the union of some labels, each given as :meth:`indices` takes it."""
        indices = [index for label in labels for index in self.indices(label)]
        return Image(np.isin(self.image.data, indices), self.image.affine, self.source)

    def indices(self, label: str | int) -> list[int]:
        """Look up a number, a name, whole words that occur in one name only, or a ``*`` pattern.

        Case and punctuation are ignored, so ``"PFt L"`` finds
        ``GM_Inferior_parietal_lobule_PFt_L``.
        """
        if isinstance(label, int):
            if label not in self.names and not (self.image.data == label).any():
                raise InputError(self.source, f"has no label {label}", "Check the atlas's table.")
            return [label]
        if not self.names:
            raise InputError(
                self.source,
                f"has no table of names in which to find {label!r}",
                "Put a .tsv with the columns index and name beside it, or give the label's number.",
            )
        found = self._matches(label)
        if not found:
            raise InputError(self.source, f"has no label {label!r}", self._suggestion(label))
        if len(found) > 1 and "*" not in label:
            listed = ", ".join(self.names[index] for index in found[:6])
            raise InputError(
                self.source,
                f"{len(found)} labels match {label!r}: {listed}{', ...' * (len(found) > 6)}",
                f"Give one of them, or '*{label}*' for all.",
            )
        return found

    def _matches(self, label: str) -> list[int]:
        wanted = _words(label)
        names = {index: _words(name) for index, name in self.names.items() if index}
        if "*" in wanted:
            return [index for index, name in names.items() if fnmatchcase(name, wanted)]
        exact = [index for index, name in names.items() if name == wanted]
        return exact or [index for index, name in names.items() if f" {wanted} " in f" {name} "]

    def _suggestion(self, label: str) -> str:
        """Names share long beginnings, so the label is compared with each run of as many words."""
        wanted = _words(label)
        length = len(wanted.split())

        def likeness(name: str) -> float:
            words = _words(name).split()
            runs = (" ".join(words[i : i + length]) for i in range(len(words)))
            return max((SequenceMatcher(None, wanted, run).ratio() for run in runs), default=0.0)

        return f"The nearest name is '{max(self.names.values(), key=likeness)}'."


def find_table(atlas: Path) -> Path | None:
    """Return the table of names beside an atlas image, if there is one."""
    stem = re.sub(r"\.(nii|nii\.gz|mgz)$", "", atlas.name)
    candidates = (atlas.with_name(stem + suffix) for suffix in (".tsv", ".csv", ".xml"))
    return next((path for path in candidates if path.exists()), None)


def load_atlas(atlas: str | Path, table: str | Path | None = None) -> Atlas:
    """Read a label image and its table, or fetch ``juelich`` or ``harvard-oxford`` by name."""
    if is_fetched(atlas):
        return _fetch(str(atlas))
    table = table or find_table(Path(atlas))
    return Atlas(read_labels(Path(atlas)), _read_names(Path(table)) if table else {}, str(atlas))


def _words(name: str) -> str:
    return " ".join(re.findall(r"(?:[^\W_]|\*)+", name.casefold()))


def _read_names(path: Path) -> dict[int, str]:
    remedy = "Give each label one row, with a whole number under 'index' and a 'name'."
    if path.suffix.lower() == ".xml":
        try:
            return _read_fsl_names(path)
        except (OSError, KeyError, ValueError, ElementTree.ParseError) as error:
            raise InputError(path, f"is not an FSL atlas description ({error})", remedy) from error
    table = read_table(path, required=("index", "name")).dropna(subset="name")
    indices = pd.to_numeric(table["index"], errors="coerce")
    if table.empty:
        raise InputError(path, "names no label", remedy)
    wrong = (indices % 1 != 0) | indices.duplicated()
    if wrong.any():
        cause = f"the index '{table['index'][wrong].iloc[0]}' is repeated or no whole number"
        raise InputError(path, cause, remedy)
    return {int(index): str(name) for index, name in zip(indices, table["name"], strict=True)}


def _read_fsl_names(path: Path) -> dict[int, str]:
    root = ElementTree.parse(path).getroot()
    # FSL numbers a probabilistic atlas by volume; its summary image holds that number plus 1.
    offset = int((root.findtext("header/type") or "").lower().startswith("prob"))
    labels = root.iter("label")
    return {int(label.attrib["index"]) + offset: (label.text or "").strip() for label in labels}


def _fetch(name: str) -> Atlas:
    from nilearn import datasets

    family, _, variant = name.partition(":")
    fetcher, default = _FETCHERS[family]
    if variant and "maxprob" not in variant:
        raise InputError(name, "is not a label atlas", f"Use a variant such as {family}:{default}.")
    try:
        fetched = getattr(datasets, fetcher)(variant or default, verbose=0)
    except (OSError, ValueError) as error:
        raise InputError(
            name,
            f"nilearn could not fetch this atlas ({error})",
            "Run once with internet access, set NILEARN_DATA to a folder that holds it, "
            "or give the path of an atlas file.",
        ) from error
    return Atlas(read_labels(fetched.maps), dict(enumerate(map(str, fetched.labels))), name)
