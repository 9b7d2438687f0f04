"""The look that all figures share. Figures are plain objects; pyplot is never used."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from laminarflow.io.files import atomic_path
from laminarflow.typing import PathLike

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#B8A900")
"""Told apart under the common colour-vision deficiencies."""

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLORS),
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a user's name stays a $
    "pdf.fonttype": 42,  # journals ask for embedded TrueType
}
_SCREEN_DPI = 110
_PRINT_DPI = 300


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as `pyplot.subplots` returns them; `size` is in inches."""
    matplotlib.rcParams.update(_STYLE)
    figure = Figure(figsize=size or (1 + 3.4 * columns, 0.4 + 2.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save_figure(figure: Figure, path: PathLike, for_print: bool = True) -> Path:
    """Write a PNG and, if `for_print`, a vector PDF of the same name beside it."""
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=_SCREEN_DPI)
    if for_print:
        figure.set_layout_engine("none")  # laid out already, which is half of a save's time
        with atomic_path(Path(path).with_suffix(".pdf")) as partial:
            figure.savefig(partial, dpi=_PRINT_DPI, metadata={"CreationDate": None})
    return Path(path)


def depth_axis(axes: Any, n_layers: int) -> None:
    """Label an x axis whose positions are the layers 1 (deepest) to `n_layers`."""
    axes.set_xticks(range(1, n_layers + 1, 1 + (n_layers - 1) // 12))
    axes.set_xlim(0.5, n_layers + 0.5)
    axes.set_xlabel("Layer (white matter → pial surface)")


def depth_colors(n_layers: int) -> list[Any]:
    """One colour for each layer, from dark (deepest) to light."""
    colormap = matplotlib.colormaps["viridis"]
    return [colormap(0.9 * index / max(n_layers - 1, 1)) for index in range(n_layers)]
