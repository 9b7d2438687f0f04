"""A demo's results beside the simulated truth."""

import math
import textwrap

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from laminarflow.report.style import COLORS, new_figure

_COLUMNS = 3


def truth_figure(comparison: pd.DataFrame) -> Figure:
    """One plot per ``panel``: ``truth``, ``estimate`` and ``low`` to ``high``, by ``label``."""
    panels = list(comparison.groupby("panel", sort=False))
    columns = min(len(panels), _COLUMNS)
    rows = math.ceil(len(panels) / columns)
    figure, grid = new_figure(rows, columns, (0.6 + 3.8 * columns, 0.4 + 3.2 * rows), squeeze=False)
    for axes, (title, panel) in zip(grid.flat, panels, strict=False):
        x = np.arange(len(panel))
        values = panel[["truth", "estimate", "low", "high"]].astype(float)
        axes.axhline(0, color="0.85", linewidth=1)
        axes.plot(x, values["truth"], "_", color="black", markersize=22, mew=2, label="truth")
        axes.vlines(x, values["low"], values["high"], color=COLORS[0])
        axes.plot(x, values["estimate"], "o", color=COLORS[0], label="estimate")
        missed = ~panel["ok"].to_numpy(bool)
        axes.plot(x[missed], values["estimate"][missed], "x", color=COLORS[1], markersize=11, mew=2)
        labels = [textwrap.fill(str(label), 26) for label in panel["label"]]
        crowded = max(map(len, labels)) * len(labels) > 40
        axes.set_xticks(
            x, labels, rotation=35 if crowded else 0, ha="right" if crowded else "center"
        )
        axes.set_xlim(-0.6, len(panel) - 0.4)
        axes.set_title(textwrap.fill(str(title), 42))
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    figure.legend(*grid.flat[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
