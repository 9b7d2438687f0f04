"""The group test of a source's causality maps, its clusters, and the graph that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage

from laminarflow.analyses.granger.minimum_t import minimum_t_test
from laminarflow.analyses.granger.networks import in_volume
from laminarflow.analyses.granger.thresholds import Thresholds
from laminarflow.errors import warn
from laminarflow.io.grids import Grid
from laminarflow.stats.clusters import cluster_table, label_clusters
from laminarflow.stats.multiple import fdr
from laminarflow.typing import Array, BoolArray, FloatArray, IntArray

DIRECTIONS = ("outgoing", "incoming")
CLUSTER_COLUMNS = [
    "condition", "source", "direction", "target", "cluster", "voxels", "volume_mm3",
    "x", "y", "z", "min_t", "p", "q", "p_fwe", "dgc", "participants",
]  # fmt: skip


@dataclass(frozen=True)
class Direction:
    """The test of one direction as volumes, NaN outside the target; ``clusters`` passed it."""

    t: FloatArray
    p: FloatArray
    p_fwe: FloatArray
    clusters: IntArray


@dataclass(frozen=True)
class SourceTest:
    """One source in one condition or contrast. ``dgc`` is the mean of all the maps."""

    source: str
    condition: str
    n_participants: int
    dgc: FloatArray
    directions: dict[str, Direction]

    @property
    def significant(self) -> BoolArray:
        return np.any([direction.clusters > 0 for direction in self.directions.values()], axis=0)


def map_source(
    source: str,
    condition: str,
    maps: Array,
    target: BoolArray,
    thresholds: Thresholds,
    n_flips: int = 10_000,
    seed: int = 0,
) -> SourceTest:
    """Test the global null in both directions, for maps (participants, source voxels, targets)."""
    usable = np.isfinite(maps).any(axis=2).all(axis=0)
    if not usable.all():
        warn(
            f"{(~usable).sum()} voxels of the source '{source}' lack data in someone and "
            "are left out."
        )
        maps = maps[:, usable] if usable.any() else maps
    directions = {}
    for name, test in zip(DIRECTIONS, minimum_t_test(maps, n_flips, seed), strict=True):
        t, p, p_fwe = (in_volume(values, target) for values in (test.t, test.p, test.p_fwe))
        directions[name] = Direction(t, p, p_fwe, thresholds.clusters(thresholds.passing(p)))
    if untested := int(np.isnan(test.p).sum()):
        warn(
            f"{untested} target voxels of the source '{source}' lack data in someone and "
            "are not tested."
        )
    return SourceTest(
        source, condition, len(maps), in_volume(maps.mean(axis=(0, 1)), target), directions
    )


def tabulate_clusters(
    test: SourceTest, targets: Mapping[str, BoolArray], grid: Grid
) -> pd.DataFrame:
    """A row for each cluster: its size, peak, mean dGC and the target it mostly lies in."""
    rows = []
    for name, direction in test.directions.items():
        q = fdr(direction.p)
        # A significant minimum t can be negative, and the peak is then the value nearest zero.
        height = direction.t - np.nanmin(direction.t, initial=0)
        for row in cluster_table(height, direction.clusters, grid.affine).to_dict("records"):
            cluster = direction.clusters == row["cluster"]
            peak = tuple(
                np.rint(grid.to_voxels(np.array([[row[c] for c in "xyz"]]))[0]).astype(int)
            )
            row.update(condition=test.condition, source=test.source, direction=name)
            row.update(
                min_t=direction.t[peak], p=direction.p[peak], q=q[peak], p_fwe=direction.p_fwe[peak]
            )
            row.update(target=_mostly_in(cluster, targets), dgc=test.dgc[cluster].mean())
            rows.append({**row, "participants": test.n_participants})
    return pd.DataFrame(rows, columns=CLUSTER_COLUMNS)


def significant_voxels(test: SourceTest) -> pd.DataFrame:
    """A row for each voxel of a cluster: condition, source, direction, voxel, dgc, p, is_peak."""
    tables = []
    for name, direction in test.directions.items():
        voxels = np.flatnonzero(direction.clusters)
        keys = {"condition": test.condition, "source": test.source, "direction": name}
        values = {"voxel": voxels, "dgc": test.dgc.flat[voxels], "p": direction.p.flat[voxels]}
        size = np.where(direction.clusters > 0, np.abs(test.dgc), 0)
        values["is_peak"] = (size == ndimage.maximum_filter(size, 3)).flat[voxels]
        tables.append(pd.DataFrame(keys | values))
    return pd.concat(tables, ignore_index=True)


def influence_edges(
    voxels: Sequence[pd.DataFrame], targets: Mapping[str, BoolArray], grid: Grid, min_voxels: int
) -> pd.DataFrame:
    """Edges along the influence (condition, source, target, dgc, voxels, p) from all tests.

    A node is a connected part of one target that is significant in any test, so that the graphs
    of different conditions share their nodes. A cluster that spans several nodes has an edge to
    its largest part, and to every other of ``min_voxels`` or more that has a peak of its own;
    smoothing alone carries an effect into the neighbouring target.

    Parameters
    ----------
    voxels
        Each test's `significant_voxels`.
    """
    names = _place_names([index for table in voxels for index in table["voxel"]], targets, grid)
    edges = []
    for table in voxels:
        for (condition, source, direction), rows in table.groupby(
            ["condition", "source", "direction"], sort=False
        ):
            parts = rows.groupby(rows["voxel"].map(names))
            largest = parts.size().max()
            for place, part in parts:
                if len(part) == largest or (len(part) >= min_voxels and part["is_peak"].any()):
                    ends = (source, place) if direction == DIRECTIONS[0] else (place, source)
                    edges.append(
                        (condition, *ends, abs(part["dgc"].mean()), len(part), part["p"].min())
                    )
    return pd.DataFrame(edges, columns=["condition", "source", "target", "dgc", "voxels", "p"])


def _place_names(voxels: list[int], targets: Mapping[str, BoolArray], grid: Grid) -> dict[int, str]:
    """Name each voxel by its target and its part's centre; of overlapping targets, the smallest."""
    unnamed = np.zeros(grid.shape, bool)
    unnamed.flat[voxels] = True
    names: dict[int, str] = {}
    for target in sorted(targets, key=lambda name: targets[name].sum()):
        places = label_clusters(unnamed & targets[target])
        unnamed &= ~targets[target]
        for place in (places == label for label in range(1, places.max() + 1)):
            x, y, z = np.rint(grid.to_world(np.argwhere(place)).mean(axis=0)).astype(int)
            names |= dict.fromkeys(np.flatnonzero(place).tolist(), f"{target} ({x}, {y}, {z})")
    return names


def _mostly_in(cluster: BoolArray, targets: Mapping[str, BoolArray]) -> str:
    return max(targets, key=lambda name: targets[name][cluster].sum())
