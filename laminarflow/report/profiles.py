"""Depth profiles with their uncertainty and, behind them, the participants."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from laminarflow.report.style import COLORS, depth_axis, new_figure

_DODGE = 0.04


def profile_figure(
    table: pd.DataFrame,
    value_label: str,
    participants: pd.DataFrame | None = None,
    panels_per_row: int = 3,
) -> Figure:
    """Draw values against depth, a panel for each region and a line for each condition.

    Parameters
    ----------
    table : a row per point
        Columns ``panel``, ``line``, ``depth`` (1 is the deepest) and ``value``. Optional are
        ``low`` and ``high``, an interval, and ``marked``, which puts a star above the point.
    value_label : the y axis, with its unit
    participants : a row per point, drawn as thin lines
        Columns ``panel``, ``line``, ``depth``, ``value`` and ``participant``.
    """
    panels, lines = list(table["panel"].unique()), list(table["line"].unique())
    columns = min(len(panels), panels_per_row)
    rows = -(-len(panels) // columns)
    size = (2.4 + 3.2 * columns, max(0.4 + 2.8 * rows, 0.2 * len(lines)))
    figure, grid = new_figure(rows, columns, size=size, squeeze=False)
    legend = {}
    for axes, panel in zip(grid.flat, panels, strict=False):
        own = None if participants is None else participants[participants["panel"] == panel]
        legend.update(draw_profiles(axes, table[table["panel"] == panel], own, lines))
        axes.set_title(panel)
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    for axes in grid[:, 0]:
        axes.set_ylabel(value_label)
    # matplotlib hides a label that starts with an underscore.
    labels = [f" {name}" for name in legend]
    figure.legend(list(legend.values()), labels, loc="outside right center")
    return figure


def draw_profiles(
    axes: Any,
    table: pd.DataFrame,
    participants: pd.DataFrame | None = None,
    lines: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Draw one panel of `profile_figure` and return its lines; ``lines`` fixes their colours."""
    lines = list(table["line"].unique() if lines is None else lines)
    n_layers = int(table["depth"].max())
    axes.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    handles = {}
    for name, points in table.sort_values("depth", kind="stable").groupby("line", sort=False):
        index = lines.index(name)
        color = _color(index, len(lines))
        shift = min(_DODGE, 0.4 / len(lines)) * (index - (len(lines) - 1) / 2)
        if participants is not None:
            own = participants[participants["line"] == name].sort_values("depth")
            for _, one in own.groupby("participant"):
                axes.plot(one["depth"] + shift, one["value"], color=color, alpha=0.25, lw=0.7)
        handles[name] = _draw_line(axes, points, points["depth"].to_numpy() + shift, color)
    if table["value"].isna().all():
        axes.text(0.5, 0.7, "no estimate", transform=axes.transAxes, ha="center", color="0.4")
    depth_axis(axes, n_layers)
    axes.margins(y=0.1)
    return handles


def _draw_line(axes: Any, points: pd.DataFrame, x: np.ndarray, color: Any) -> Any:
    value = points["value"].to_numpy(float)
    top = value
    if "low" in points:
        low, high = points["low"].to_numpy(float), points["high"].to_numpy(float)
        axes.fill_between(x, low, high, color=color, alpha=0.15, linewidth=0)
        axes.vlines(x, low, high, color=color, linewidth=1)
        top = np.fmax(value, high)
    if "marked" in points:
        marked = points["marked"].to_numpy(bool)
        for position in zip(x[marked], top[marked], strict=True):
            axes.annotate("*", position, color=color, ha="center", va="baseline", fontsize=13)
    return axes.plot(x, value, "o-", color=color, markersize=4, linewidth=1.8)[0]


def _color(index: int, count: int) -> Any:
    if count <= len(COLORS):
        return COLORS[index]
    return matplotlib.colormaps["turbo"](index / (count - 1))
