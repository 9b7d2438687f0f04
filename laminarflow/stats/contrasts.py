"""Contrasts written by condition name, such as ``0.5*face + 0.5*body - house``.

The text is matched against the known names and is never evaluated as code.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

from laminarflow.errors import InputError, did_you_mean, warn

MOST_CONDITIONS_TO_PAIR = 4
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PREFIX = rf"\s*(?P<sign>[+-])?\s*(?:(?P<factor>{NUMBER})(?:\s*/\s*(?P<over>[1-9]\d*))?\s*\*\s*)?"


def parse_contrast(
    text: str, conditions: Iterable[str], source: str = "the study file"
) -> dict[str, float]:
    """Return the weight of each condition named in a signed sum.

    A term is a condition's name with an optional factor in front: ``a - b``, ``2*a - b - c``,
    ``1/2*a + 1/2*b``. Names may hold spaces, digits and hyphens; the longest match wins.
    """
    names = sorted(conditions, key=len, reverse=True)
    alternatives = "|".join(map(re.escape, names)) or "(?!)"
    term = re.compile(rf"{_PREFIX}(?P<name>{alternatives})\s*(?=[+-]|$)")
    weights: dict[str, float] = {}
    position = 0
    while position < len(text) or not weights:
        match = term.match(text, position)
        if match is None:
            raise _unknown_term(text, position, names, source)
        weight = float(match["factor"] or 1) / float(match["over"] or 1)
        signed = -weight if match["sign"] == "-" else weight
        weights[match["name"]] = weights.get(match["name"], 0.0) + signed
        position = match.end()
    if not any(weights.values()):
        raise InputError(
            source, f"the terms of {text!r} cancel out", "Compare two different conditions."
        )
    return weights


def _unknown_term(text: str, position: int, names: list[str], source: str) -> InputError:
    rest = re.sub(f"^{_PREFIX}", "", text[position:])
    word = re.split(r"\s[+-]|[+-]\s", rest)[0].strip()
    remedy = f"{did_you_mean(word, sorted(names))} Write a signed sum, as in '0.5*a + 0.5*b - c'"
    return InputError(source, f"{word!r} in {text!r} is not a condition", remedy)


def pairwise_contrasts(conditions: Sequence[str]) -> dict[str, dict[str, float]]:
    """Return every difference of two conditions, or none if there are too many conditions."""
    if len(conditions) > MOST_CONDITIONS_TO_PAIR:
        return {}
    return {f"{a} - {b}": {a: 1.0, b: -1.0} for a, b in combinations(sorted(conditions), 2)}


def available_contrasts(
    written: Mapping[str, str], conditions: Sequence[str]
) -> dict[str, dict[str, float]]:
    """Parse named contrasts, leaving out with a warning those that one participant cannot have."""
    contrasts = {}
    for name, text in written.items():
        try:
            contrasts[name] = parse_contrast(text, conditions)
        except InputError:
            warn(
                f"The contrast {name} ({text}) is left out: these runs have only the "
                f"conditions {', '.join(conditions)}."
            )
    return contrasts
