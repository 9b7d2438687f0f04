"""Directed graphs of influence between regions: built from a table, drawn, saved as GraphML."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from laminarflow.io.files import atomic_path
from laminarflow.report.style import new_figure, save_figure

POSITIVE_COLOUR, NEGATIVE_COLOUR = "#b2182b", "#2166ac"
_DEPTH_NODE = re.compile(r"(?P<roi>.+)_depth(?P<depth>\d+)")
_MAX_COLUMNS = 3

Positions = dict[str, tuple[float, float]]


def directed_graph(
    edges: pd.DataFrame,
    weight: str,
    nodes: Iterable[str] = (),
    source: str = "source",
    target: str = "target",
) -> nx.DiGraph:
    """Build a graph with an edge for every row of a table.

    Parameters
    ----------
    edges
        One row per edge. Its other columns become edge attributes; missing values are left out.
    weight
        The column that is also stored as ``weight``, which sets an arrow's width and colour.
    nodes
        Nodes to include even without an edge. A node named ``<roi>_depth<k>`` gets the
        attributes ``roi`` and ``depth``.
    source, target
        The columns that name each edge's two ends.
    """
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    for row in edges.dropna(subset=[weight]).to_dict("records"):
        start, end = str(row.pop(source)), str(row.pop(target))
        graph.add_edge(start, end)
        graph.edges[start, end].update(
            {key: value for key, value in row.items() if not pd.isna(value)},
            weight=float(row[weight]),
        )
    for name, attributes in graph.nodes(data=True):
        if match := _DEPTH_NODE.fullmatch(name):
            attributes.update(roi=match["roi"], depth=int(match["depth"]))
    return graph


def write_graphml(path: str | Path, graph: nx.DiGraph) -> Path:
    """Save a graph with all its attributes, for Cytoscape, Gephi or ``networkx.read_graphml``."""
    with atomic_path(path) as temporary:
        nx.write_graphml(graph, temporary)
    return Path(path)


def plot_networks(
    graphs: Mapping[str, nx.DiGraph], path: str | Path, weight_label: str = "weight"
) -> Path:
    """Draw each graph in a panel titled by its key, with one scale of arrow widths for all."""
    n_columns = min(len(graphs), _MAX_COLUMNS)
    n_rows = -(-len(graphs) // n_columns)
    width = 4.2 if n_columns > 1 else 7.0
    figure, axes = new_figure(n_rows, n_columns, (width * n_columns, 3.8 * n_rows), squeeze=False)
    weights = [w for graph in graphs.values() for *_, w in graph.edges(data="weight")]
    largest = max(map(abs, weights), default=0.0) or 1.0
    for ax in axes.flat[len(graphs) :]:
        ax.set_axis_off()
    for ax, (title, graph) in zip(axes.flat, graphs.items(), strict=False):
        draw_network(ax, graph, largest)
        ax.set_title(title if graph.number_of_edges() else f"{title} (no edge)")
    handles = [
        Line2D([], [], color=colour, lw=_width(1.0), label=f"{weight_label} = {sign * largest:.3g}")
        for sign, colour in ((1, POSITIVE_COLOUR), (-1, NEGATIVE_COLOUR))
        if any(sign * w > 0 for w in weights)
    ]
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return save_figure(figure, path)


def draw_network(ax: Axes, graph: nx.DiGraph, largest_weight: float = 1.0) -> None:
    """Draw a graph: depths stacked from white matter upwards or, without depths, a circle."""
    by_depth = any("depth" in data for _, data in graph.nodes(data=True))
    positions = _lay_out_depths(ax, graph) if by_depth else _lay_out_circle(ax, graph)
    for x, y in positions.values():
        ax.plot(x, y, "o", ms=13, mfc="0.88", mec="0.25", zorder=3)
    for start, end, weight in graph.edges(data="weight"):
        # Arrows within a region bend more, to pass the depths that lie between their ends.
        in_one_column = by_depth and positions[start][0] == positions[end][0]
        arrow = FancyArrowPatch(
            positions[start],
            positions[end],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={0.4 if in_one_column else 0.12}",
            mutation_scale=14,
            shrinkA=9,
            shrinkB=10,
            lw=_width(abs(weight) / largest_weight),
            color=POSITIVE_COLOUR if weight >= 0 else NEGATIVE_COLOUR,
            alpha=0.85,
        )
        ax.add_patch(arrow)


def _width(relative_weight: float) -> float:
    return 0.6 + 2.9 * relative_weight


def _lay_out_depths(ax: Axes, graph: nx.DiGraph) -> Positions:
    """Give each region a column; nodes without a depth share one more, at the left."""
    depths = {name: data for name, data in graph.nodes(data=True) if "depth" in data}
    rois = list(dict.fromkeys(data["roi"] for data in depths.values()))
    n_depths = max(data["depth"] for data in depths.values())
    positions: Positions = {name: (rois.index(d["roi"]), d["depth"]) for name, d in depths.items()}
    others = [name for name in graph if name not in depths]
    for number, name in enumerate(others):
        positions[name] = x, y = -1.0, 0.5 + n_depths * (number + 0.5) / len(others)
        ax.annotate(name, (x, y), (0, -10), textcoords="offset points", ha="center", va="top")
    ax.set_xticks(range(len(rois)), rois)
    ax.set_yticks(range(1, n_depths + 1))
    ax.set(xlim=(-0.6 - bool(others), len(rois) - 0.4), ylim=(0.5, n_depths + 0.5))
    ax.set_ylabel("Layer (white matter → pial surface)")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.grid(False)
    return positions


def _lay_out_circle(ax: Axes, graph: nx.DiGraph) -> Positions:
    angles = np.pi - 2 * np.pi * np.arange(len(graph)) / max(len(graph), 1)
    positions = {name: (np.cos(a), np.sin(a)) for name, a in zip(graph, angles, strict=True)}
    for name, (x, y) in positions.items():
        above = y > -0.01
        side = "center" if len(graph) <= 6 or abs(x) < 0.2 else "left" if x > 0 else "right"
        ax.text(x, y + (0.14 if above else -0.14), name, ha=side, va="bottom" if above else "top")
    ax.set(xlim=(-1.6, 1.6), ylim=(-1.45, 1.45), aspect="equal")
    ax.set_axis_off()
    return positions
