"""Delimited text as rows of cells, and cells as numbers, however a spreadsheet saved them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from laminarflow.errors import InputError
from laminarflow.io.files import read_text
from laminarflow.io.limits import MAX_TABLE_CELLS
from laminarflow.typing import Array, PathLike

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null"})
_SEPARATORS = "\t;,|"
_SAMPLE_LINES = 40
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


def read_rows(path: PathLike) -> list[Row]:
    """The rows that hold anything, with their line numbers; cells are stripped of padding."""
    text = unicodedata.normalize("NFC", read_text(path))  # macOS may store é as e and an accent
    separator = _separator(text)
    if text.count(separator) + text.count("\n") > MAX_TABLE_CELLS:
        raise InputError(
            path, f"has more than the limit of {MAX_TABLE_CELLS:,} cells", "Split the table"
        )
    if separator == " ":
        split = (Row(n, line.split()) for n, line in enumerate(text.split("\n"), start=1))
        return [row for row in split if row.cells]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(
            path, f"cannot be read as a table at line {reader.line_num}", "Check its quotes"
        ) from error
    return [row for row in rows if any(row.cells)]


def _separator(text: str) -> str:
    lines = [line for line in text.split("\n", 1000)[:1000] if line.strip()][:_SAMPLE_LINES]
    for separator in _SEPARATORS:
        if 2 * sum(separator in line for line in lines) > len(lines):
            if separator == "," and _commas_are_decimal(lines):
                break
            return separator
    widths = Counter(len(line.split()) for line in lines if any(map(is_number, line.split())))
    return " " if 2 * (widths.total() - widths[1]) >= len(lines) > 0 else "\t"


def _commas_are_decimal(lines: list[str]) -> bool:
    """Whether the commas stand inside numbers: under a one-word header, or between blanks."""
    with_commas = [line.split() for line in lines if "," in line]
    if not all(is_number(word) for words in with_commas for word in words if "," in word):
        return False
    return "," not in lines[0] or all(len(words) > 1 for words in with_commas)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def to_numbers(cells: Sequence[str]) -> Array | None:
    """The cells as floats, with NaN for missing ones; None if any is neither."""
    if "_" not in "".join(cells):  # Python reads 1_2 as 12
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    if not all(is_number(cell) or is_missing(cell) for cell in cells):
        return None
    spelled = ("nan" if is_missing(c) else c.replace(",", ".").replace("−", "-") for c in cells)
    return np.array(list(spelled), dtype=np.float64)


def refuse_ambiguous_commas(path: PathLike, rows: Sequence[Row]) -> None:
    """Stop if every comma in a number could as well separate thousands."""
    first = None
    for row in rows:
        if "," not in "".join(row.cells):
            continue
        for cell in row.cells:
            if "," in cell and is_number(cell):
                if not _THOUSANDS.fullmatch(cell):
                    return
                first = first or (row.line, cell)
    if first:
        raise InputError(
            path,
            f"line {first[0]} has '{first[1]}', where the comma may mark decimals or thousands",
            "Write numbers with a decimal point and no thousands separator",
        )
