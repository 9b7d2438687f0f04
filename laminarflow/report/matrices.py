"""Matrices side by side on one colour scale."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from numpy.typing import NDArray

from laminarflow.io.tables import depth_columns
from laminarflow.report.style import new_figure, save_figure
from laminarflow.typing import PathLike

_PANELS_PER_ROW = 3
_MOST_CELLS_WITH_NUMBERS = 9


def plot_matrices(
    matrices: Mapping[str, NDArray],
    row_labels: Sequence[str],
    column_labels: Sequence[str],
    path: PathLike,
    value_label: str,
    marked: Mapping[str, NDArray] | None = None,
    row_title: str = "",
    column_title: str = "",
    limits: tuple[float, float] | None = None,
) -> Path:
    """Draw a panel per titled matrix, as `draw_matrix` does, with one colour bar.

    `marked` gives, by title, the cells that get a dot. Colours diverge from zero unless `limits`
    is given.
    """
    columns = min(len(matrices), _PANELS_PER_ROW)
    rows = -(-len(matrices) // columns)
    cells = max(len(row_labels), len(column_labels))
    per_cell = 0.33 if cells <= _MOST_CELLS_WITH_NUMBERS else 0.16
    side = float(np.clip(1.6 + per_cell * cells, 3.2, 7))
    figure, axes = new_figure(rows, columns, (side * columns + 1, side * rows), squeeze=False)
    limits = limits or symmetric_limits(list(matrices.values()))
    for ax, (title, matrix) in zip(axes.flat, matrices.items(), strict=False):
        image = draw_matrix(
            ax, matrix, row_labels, column_labels, limits, (marked or {}).get(title)
        )
        ax.set(title=title, xlabel=column_title, ylabel=row_title)
    for ax in axes.flat[len(matrices) :]:
        ax.set_visible(False)
    figure.colorbar(image, ax=axes, label=value_label, shrink=0.75 / rows**0.5)
    return save_figure(figure, path)


def symmetric_limits(matrices: Sequence[NDArray]) -> tuple[float, float]:
    """Colour limits about zero that hold every finite value."""
    values = np.abs(np.concatenate([np.ravel(matrix) for matrix in matrices]).astype(float))
    largest = float(values[np.isfinite(values)].max(initial=0)) or 1.0
    return -largest, largest


def draw_matrix(
    ax: Any,
    matrix: NDArray,
    row_labels: Sequence[str],
    column_labels: Sequence[str],
    limits: tuple[float, float],
    marked: NDArray | None = None,
) -> Any:
    """Draw one matrix, NaN in grey, and return its image for a colour bar.

    Labels of the form ``<roi>_depth<k>`` are grouped by region, and such rows run upwards, so
    that the pial surface is on top. A small matrix also shows its numbers. A cell gets a dot
    where `marked` is true or 1, and a diamond where it is 2.
    """
    matrix = np.asarray(matrix, dtype=float)
    name = "RdBu_r" if limits[0] == -limits[1] else "viridis"
    colours = matplotlib.colormaps[name].with_extremes(bad="0.8")
    origin = "lower" if depth_columns(row_labels) else "upper"
    image = ax.imshow(matrix, colours, vmin=limits[0], vmax=limits[1], origin=origin)
    ax.spines[:].set_visible(True)
    _label_axis(ax, "x", column_labels)
    _label_axis(ax, "y", row_labels)
    inks = np.where(image.to_rgba(matrix)[..., :3] @ [0.3, 0.6, 0.1] < 0.5, "white", "black")
    marks = np.isfinite(matrix) * np.asarray(0 if marked is None else marked, dtype=int)
    if max(matrix.shape) <= _MOST_CELLS_WITH_NUMBERS:
        digits = 2 if max(map(abs, limits)) <= 2 else 1
        for row, column in np.argwhere(np.isfinite(matrix)):
            text = f"{matrix[row, column]:.{digits}f}{['', '•', '◆'][marks[row, column]]}"
            ax.text(column, row, text, color=inks[row, column], ha="center", va="center", size=7)
    else:
        for level, marker, area in ((1, "o", 3), (2, "D", 12)):
            rows, columns = np.nonzero(marks == level)
            ax.scatter(columns, rows, area, list(inks[rows, columns]), marker=marker, linewidths=0)
    return image


def _label_axis(ax: Any, which: str, labels: Sequence[str]) -> None:
    axis = ax.xaxis if which == "x" else ax.yaxis
    region_of = {name: roi for roi, names in depth_columns(labels).items() for name in names}
    if not region_of:
        slanted = which == "x" and max(map(len, labels)) > 3
        options = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        axis.set_ticks(range(len(labels)), labels, **options)
        return
    depths = [name.rpartition("_depth")[2] if name in region_of else "" for name in labels]
    axis.set_ticks(range(len(labels)), depths, fontsize=7 if len(labels) <= 24 else 5)
    centres, names, start = [], [], 0
    for roi, members in groupby(region_of.get(name, name) for name in labels):
        if start:
            (ax.axvline if which == "x" else ax.axhline)(start - 0.5, color="black", linewidth=0.8)
        count = len(list(members))
        centres.append(start + (count - 1) / 2)
        names.append(roi)
        start += count
    axis.remove_overlapping_locs = False
    upright = {"rotation": 90, "va": "center"} if which == "y" else {}
    axis.set_ticks(centres, names, minor=True, **upright)
    axis.set_tick_params(which="minor", length=0, pad=16)
