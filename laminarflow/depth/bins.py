"""Layers as bins of depth."""

import numpy as np
from numpy.typing import NDArray

from laminarflow.errors import InputError

MOST_LAYERS = 1000


def check_layer_count(n_layers: int) -> None:
    """Refuse a number of layers that cannot be meant."""
    if not 1 <= n_layers <= MOST_LAYERS:
        raise InputError(
            "n_layers", f"cannot be {n_layers}", f"Ask for between 1 and {MOST_LAYERS} layers"
        )


def layer_of(depth: NDArray, n_layers: int) -> NDArray:
    """The layer of each depth, 1 the deepest; 0 outside the cortex, where depth is 0."""
    check_layer_count(n_layers)
    return np.ceil(depth * n_layers).astype(np.uint8 if n_layers < 256 else np.int16)


def layer_bounds(n_layers: int, gap: float = 0.0) -> NDArray:
    """(n_layers, 2) lower and upper depths, with ``gap`` of depth left out between neighbours."""
    check_layer_count(n_layers)
    if not 0 <= gap < 1 / n_layers:
        raise InputError(
            "gap",
            f"a gap of {gap:g} does not fit between {n_layers} layers",
            f"Choose a gap from 0 to below {1 / n_layers:.3g}",
        )
    edges = np.linspace(0, 1, n_layers + 1)
    bounds = np.column_stack([edges[:-1], edges[1:]])
    bounds[1:, 0] += gap / 2
    bounds[:-1, 1] -= gap / 2
    return bounds
