"""Tables with a header row: reading them as people save them, and writing them as BIDS TSV."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from laminarflow.errors import InputError, did_you_mean, warn
from laminarflow.io.cells import (
    Row,
    is_missing,
    is_number,
    read_rows,
    refuse_ambiguous_commas,
    to_numbers,
)
from laminarflow.io.files import atomic_path
from laminarflow.typing import PathLike

_DEPTH_COLUMN = re.compile(r"(.+)_depth(\d+)", re.IGNORECASE | re.DOTALL)
_OWN_ENDING = re.compile(r"_(depth\d+|wm|csf)$", re.IGNORECASE)
_FORMULA_STARTS = ("=", "+", "-", "@")
_TITLE_ROWS = 20


def read_table(
    path: PathLike,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    numeric: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a delimited table. Columns of numbers become numeric, and missing cells NaN.

    Parameters
    ----------
    required, optional
        Columns found whatever their case or padding, and renamed to these spellings.
    text
        Columns kept as strings even if they look like numbers, such as labels.
    numeric
        Columns in which anything but a number or ``n/a`` is an error.
    """
    known = {_folded(name): name for name in (*required, *optional, *text, *numeric)}
    names, body = _header_and_body(path, read_rows(path), required)
    names = [known.get(_folded(name), name) for name in names]
    for name in required:
        if name not in names:
            raise InputError(
                path, f"has no column '{name}'", f"Add or rename it. {did_you_mean(name, names)}"
            )
    return _frame(path, names, body, set(text), set(numeric))


def read_timeseries(path: PathLike) -> pd.DataFrame:
    """Read a table of numbers with a row per volume or sample; ``n/a`` becomes NaN."""
    names, body = _header_and_body(path, read_rows(path), ())
    names = [_OWN_ENDING.sub(lambda match: match[0].lower(), name) for name in names]
    if not body:
        raise InputError(path, "has a header but no rows", "Give a row for each volume")
    remarks = {name for index, name in enumerate(names) if name and _is_all_text(body, index)}
    if remarks == set(names) - {""}:
        raise InputError(path, "has no column of numbers", "Give a table of time courses")
    if remarks:
        warn(f"{path}: columns of text are left out: {', '.join(sorted(remarks))}.")
    table = _frame(path, names, body, remarks, set(names) - remarks)
    table = table.drop(columns=list(remarks)).astype(np.float64)
    infinite = np.argwhere(np.isinf(table.to_numpy()))
    if infinite.size:
        line = body[infinite[0, 0]].line
        raise InputError(path, f"line {line} has an infinite value", "Write n/a if it is missing")
    return table


def write_table(path: PathLike, table: pd.DataFrame) -> Path:
    """Write a TSV with ``n/a`` for missing values and no index.

    Text that a spreadsheet would run as a formula gains an apostrophe, which `read_table` drops.
    """
    table = table.rename(columns=_as_text)
    for name in table.columns[[dtype.kind == "O" for dtype in table.dtypes]]:
        table[name] = table[name].map(_as_text)
    with atomic_path(path) as partial:
        table.to_csv(
            partial, sep="\t", index=False, na_rep="n/a", float_format="%.10g", lineterminator="\n"
        )
    return Path(path)


def depth_column(roi: str, depth: int) -> str:
    """The depth table's name for a region's layer; 1 is the deepest."""
    return f"{roi}_depth{depth}"


def depth_columns(columns: Iterable[str]) -> dict[str, list[str]]:
    """Each region's depth columns, deepest first; regions in order of appearance."""
    regions: dict[str, list[tuple[int, str]]] = {}
    for name in columns:
        if match := _DEPTH_COLUMN.fullmatch(name):
            regions.setdefault(match[1], []).append((int(match[2]), name))
    return {roi: [name for _, name in sorted(found)] for roi, found in regions.items()}


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name.casefold())


def _as_text(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS) and not is_number(value):
        return f"'{value}"
    return value


def _from_text(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell


def _header_and_body(
    path: PathLike, rows: list[Row], required: Sequence[str]
) -> tuple[list[str], list[Row]]:
    if not rows:
        raise InputError(path, "has no rows", "Give a table with a header row")
    start = _header_index(rows, required)
    names = [_from_text(cell) for cell in rows[start].cells]
    if not required and _is_data(names):
        warn(f"{path}: there is no header row, so the columns are named by their position.")
        return [f"column{n + 1}" for n in range(len(names))], rows[start:]
    body = rows[start + 1 :]
    for row in body:
        if row.cells == rows[start].cells and not _is_counting(names):
            raise InputError(path, f"line {row.line} repeats the header", "Remove that line")
    return names, body


def _header_index(rows: list[Row], required: Sequence[str]) -> int:
    """The first row that is no title: it has the wanted names, or is as full as the body."""
    head = rows[:_TITLE_ROWS]
    wanted = {_folded(name) for name in required}
    for index, row in enumerate(head):
        if wanted and wanted <= {_folded(cell) for cell in row.cells}:
            return index
    filled = [sum(map(bool, row.cells)) for row in head]
    if max(filled) == 1:
        first_number = next((i for i, row in enumerate(head) if any(map(is_number, row.cells))), 0)
        return max(first_number - 1, 0)
    for index, row in enumerate(head):
        under_row_numbers = not row.cells[0] and filled[index] == max(filled) - 1
        if under_row_numbers or filled[index] > max(1, max(filled) // 2):
            return index
    return 0


def _is_all_text(body: list[Row], index: int) -> bool:
    """Whether a column has words, and no cell that even holds a digit."""
    has_words = False
    for cell in (row.cells[index] for row in body if index < len(row.cells)):
        if any(map(str.isdigit, cell)) or cell.casefold().lstrip("+-") == "inf":
            return False
        has_words |= not is_missing(cell)
    return has_words


def _is_counting(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2… or 1, 2, 3…, as a data frame's default header is."""
    cells = [cell for cell in cells if cell]
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _is_data(cells: list[str]) -> bool:
    return all(is_number(cell) or is_missing(cell) for cell in cells) and not _is_counting(cells)


def _frame(
    path: PathLike, names: list[str], body: list[Row], text: set[str], numeric: set[str]
) -> pd.DataFrame:
    width = max((index + 1 for index, name in enumerate(names) if name), default=0)
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise InputError(
                path,
                f"line {row.line} has {len(row.cells)} cells, but the header has {width}",
                "Give every row a cell in each column, with n/a for a missing value",
            )
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(path, f"has two columns named '{repeated[0]}'", "Rename one of them")
    refuse_ambiguous_commas(path, body)
    columns: dict[str, Any] = {}
    for index, name in enumerate(names):
        if not name:  # a spacer, or the row numbers that pandas and R write
            continue
        cells = [row.cells[index] for row in body]
        numbers = None if name in text else to_numbers(cells)
        if numbers is None and name in numeric:
            row = next(row for row in body if to_numbers([row.cells[index]]) is None)
            raise InputError(
                path,
                f"line {row.line} has '{row.cells[index]}' in column '{name}', which is no number",
                "Write a plain number there, or n/a",
            )
        if numbers is None:
            strings = [np.nan if cell in ("", "n/a") else _from_text(cell) for cell in cells]
            columns[name] = pd.Series(strings, dtype=object)
        else:
            whole = all(cell.lstrip("-").isdigit() and len(cell) < 16 for cell in cells)
            columns[name] = numbers.astype(np.int64) if whole else numbers
    return pd.DataFrame(columns)
