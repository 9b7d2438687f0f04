"""A region chosen from a participant's own t maps by written rules (Sharoh et al. 2019).

A rule compares two sides with ``<``, ``<=``, ``>`` or ``>=``. A side is a number, a signed sum of
t maps and ``threshold``, or ``abs(...)`` of such a sum. Rules are parsed, never evaluated as code.
"""

import operator
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from laminarflow.errors import InputError
from laminarflow.stats.clusters import label_clusters
from laminarflow.stats.contrasts import NUMBER, parse_contrast
from laminarflow.typing import NDArray

THRESHOLD = "threshold"
_THRESHOLD_STEP = 0.05
_COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}


@dataclass(frozen=True)
class _Side:
    weights: Mapping[str, float]
    number: float = 0.0
    absolute: bool = False

    def value(self, maps: Mapping[str, NDArray | float]) -> NDArray | float:
        total = self.number + sum(weight * maps[name] for name, weight in self.weights.items())
        return np.abs(total) if self.absolute else total


@dataclass(frozen=True)
class Rule:
    """One comparison between t maps; make it with `parse_rule`."""

    left: _Side
    comparison: str
    right: _Side

    @property
    def maps(self) -> set[str]:
        """The names of the t maps that the rule reads."""
        return {*self.left.weights, *self.right.weights} - {THRESHOLD}

    def holds(self, t_maps: Mapping[str, NDArray], threshold: float) -> NDArray:
        """Return where the comparison is true; it is false where a map is NaN."""
        values: dict[str, NDArray | float] = {**t_maps, THRESHOLD: threshold}
        return _COMPARISONS[self.comparison](self.left.value(values), self.right.value(values))


@dataclass(frozen=True)
class RegionChoice:
    """The chosen voxels and how they were reached.

    ``shares`` is the fraction of them that meets each composition rule, and ``satisfied`` says
    whether the size and all shares lie in their wanted ranges.
    """

    mask: NDArray
    threshold: float
    shares: dict[str, float]
    satisfied: bool


def parse_rule(text: str, names: Collection[str], source: str = "the study file") -> Rule:
    """Parse a rule such as ``abs(word - pseudoword) < word`` over the t maps ``names``."""
    error = InputError(
        source,
        f"the rule {text!r} does not compare a t map with anything",
        "Write, for example, 'word > threshold', 'word > 2' or 'abs(word - noise) <= word'.",
    )
    # A condition's name may itself hold < or >, so every position is tried.
    for match in re.finditer("<=|>=|<|>", text):
        try:
            left = _parse_side(text[: match.start()], names, source)
            right = _parse_side(text[match.end() :], names, source)
        except InputError as unknown:
            error = unknown
            continue
        if (rule := Rule(left, match[0], right)).maps:
            return rule
    raise error


def choose_region(
    t_maps: Mapping[str, NDArray],
    rules: Sequence[str],
    bound: NDArray | None = None,
    threshold: float = 2.0,
    threshold_limits: Sequence[float] = (1.0, 3.0),
    voxels: Sequence[int] = (100, 400),
    composition: Mapping[str, Sequence[float]] | None = None,
    contiguous: bool = True,
) -> RegionChoice:
    """Choose the voxels that meet every rule, adapting the threshold to the wanted size.

    The threshold moves from its start in steps of 0.05, and the nearest one whose region has the
    wanted size and composition is taken. If there is none, the result is the region closest to
    the wanted size, then composition, and is marked as not satisfied.

    Parameters
    ----------
    t_maps : 3D t maps on one grid, by name
    rules : comparisons that a voxel must all meet
    bound : 3D bool array, the anatomical limit of the search
    threshold, threshold_limits : start, lowest and highest value of ``threshold`` in the rules
    voxels : smallest and largest wanted size
    composition : for a further rule, the lowest and highest fraction of the region to meet it
    contiguous : keep only the largest cluster, whose voxels touch at least by a corner
    """
    required = [parse_rule(text, t_maps) for text in rules]
    composition = composition or {}
    counted = {text: parse_rule(text, t_maps) for text in composition}
    shape = next(iter(t_maps.values())).shape
    bound = np.ones(shape, dtype=bool) if bound is None else np.asarray(bound, dtype=bool)
    inside = {name: t_map[bound] for name, t_map in t_maps.items()}
    best: tuple[tuple[float, float], RegionChoice] | None = None
    for candidate in _thresholds_by_distance(threshold, *threshold_limits):
        mask = np.zeros(shape, dtype=bool)
        mask[bound] = np.all([rule.holds(inside, candidate) for rule in required], axis=0)
        if contiguous:
            mask = label_clusters(mask, connectivity=26) == 1
        size = int(mask.sum())
        shares = {
            text: float(rule.holds(inside, candidate)[mask[bound]].mean()) if size else np.nan
            for text, rule in counted.items()
        }
        miss = (
            _outside(size, *voxels) if size else np.inf,
            sum(_outside(shares[text], *composition[text]) for text in shares) if size else 0.0,
        )
        if best is None or miss < best[0]:
            best = miss, RegionChoice(mask, candidate, shares, satisfied=miss == (0, 0))
        if best[1].satisfied:
            break
    assert best is not None
    return best[1]


def _parse_side(text: str, names: Collection[str], source: str) -> _Side:
    text, known = text.strip(), [*names, THRESHOLD]
    if re.fullmatch(f"[+-]?{NUMBER}", text) and text not in names:
        return _Side({}, number=float(text))
    if text not in names and (inner := re.fullmatch(r"abs\s*\((.*)\)", text)):
        return _Side(parse_contrast(inner[1], known, source), absolute=True)
    return _Side(parse_contrast(text, known, source))


def _thresholds_by_distance(start: float, lowest: float, highest: float) -> list[float]:
    reach = int(np.ceil((highest - lowest) / _THRESHOLD_STEP))
    steps = sorted(range(-reach, reach + 1), key=lambda step: (abs(step), -step))
    values = np.clip(start + _THRESHOLD_STEP * np.array(steps), lowest, highest)
    return list(dict.fromkeys(np.round(values, 6).tolist()))


def _outside(value: float, lowest: float, highest: float) -> float:
    return max(lowest - value, value - highest, 0)
