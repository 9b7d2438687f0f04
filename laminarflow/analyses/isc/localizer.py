"""The first ISC: where in a common space participants respond alike (Cerliani et al. 2022, 2.7)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from laminarflow.analyses.isc.bootstrap import bootstrap_median
from laminarflow.analyses.isc.correlation import MIN_PARTICIPANTS, fisher_z, leave_one_out_isc
from laminarflow.analyses.isc.time_shift import time_shift_map
from laminarflow.analyses.isc.voxel_store import VoxelStore
from laminarflow.errors import InputError
from laminarflow.io.grids import Grid, Image, resample
from laminarflow.regions.masks import Regions
from laminarflow.stats.clusters import label_clusters
from laminarflow.stats.group import one_sample_t
from laminarflow.typing import PointMap

TESTS = ("bootstrap", "t", "time-shift")
_BLOCK_VALUES = 2**24


@dataclass(frozen=True)
class IscMap:
    """One condition's median ISC and its p by each test; NaN where too few slabs overlap."""

    median: NDArray
    p: dict[str, NDArray]

    def clusters(
        self, test: str, voxel_p: float = 0.001, min_voxels: int = 50, connectivity: int = 18
    ) -> NDArray:
        """Labels of the large enough clusters of positive ISC, the largest first."""
        return label_clusters(
            (self.p[test] < voxel_p) & (self.median > 0), connectivity, min_voxels
        )


def isc_maps(
    stores: Sequence[VoxelStore],
    conditions: Mapping[str, slice],
    grid: Grid,
    tests: Sequence[str] = TESTS,
    min_overlap: float = 0.8,
    n_draws: int = 5000,
    seed: int = 0,
) -> dict[str, IscMap]:
    """Voxelwise leave-one-out ISC per condition, read from disk a block of voxels at a time.

    Parameters
    ----------
    stores : one per participant, with flat indices into `grid`
    conditions : each condition's rows of the stored time courses
    tests : any of "bootstrap" and "t" (two-sided), and "time-shift" (one-sided)
    min_overlap : the share of a condition's participants whose slabs must cover a voxel
    """
    covering = sum(np.bincount(store.voxels, minlength=grid.n_voxels) for store in stores)
    voxels = np.flatnonzero(np.asarray(covering) >= MIN_PARTICIPANTS)
    isc = {name: np.empty((len(stores), len(voxels)), np.float32) for name in conditions}
    p_shift = {name: np.empty(len(voxels)) for name in conditions}
    step = max(1, _BLOCK_VALUES // (len(stores) * stores[0].n_volumes))
    for start in range(0, len(voxels), step):
        span = slice(start, start + step)
        block = np.stack([store.read(voxels[span]) for store in stores])
        for name, rows in conditions.items():
            isc[name][:, span] = leave_one_out_isc(block[:, rows])
            if "time-shift" in tests:
                p_shift[name][span] = time_shift_map(block[:, rows], n_draws, seed)

    maps = {}
    for name, r in isc.items():
        enough = _enough_overlap(name, np.isfinite(r), min_overlap)
        median, p_bootstrap = bootstrap_median(r[:, enough], n_draws, seed)
        p = {"bootstrap": p_bootstrap, "time-shift": p_shift[name][enough]}
        if "t" in tests:
            p["t"] = one_sample_t(fisher_z(r[:, enough])).p
        maps[name] = IscMap(
            _on_grid(median, voxels[enough], grid),
            {test: _on_grid(p[test], voxels[enough], grid) for test in tests},
        )
    return maps


def _enough_overlap(condition: str, present: NDArray, min_overlap: float) -> NDArray:
    needed = max(MIN_PARTICIPANTS, int(np.ceil(min_overlap * present.any(axis=1).sum() - 1e-9)))
    enough = present.sum(axis=0) >= needed
    if not enough.any():
        raise InputError(
            f"condition '{condition}'",
            f"has no voxel that the slabs of {needed} participants cover in MNI space",
            "Check the registration in the participants' reports, or lower min_overlap",
        )
    return enough


def _on_grid(values: NDArray, voxels: NDArray, grid: Grid) -> NDArray:
    flat = np.full(grid.n_voxels, np.nan, np.float32)
    flat[voxels] = values
    return flat.reshape(grid.shape)


def compare_tests(clusters: Mapping[tuple[str, str], NDArray], n_draws: int) -> pd.DataFrame:
    """What each test finds, from cluster labels by (condition, test)."""
    rows = [
        (
            *key,
            labels.max(),
            np.count_nonzero(labels),
            np.nan if key[1] == "t" else 1 / (n_draws + 1),
        )
        for key, labels in clusters.items()
    ]
    return pd.DataFrame(rows, columns=["condition", "test", "clusters", "voxels", "smallest_p"])


def within_localizer(
    regions: Regions, localizer: Image, to_localizer: PointMap | None = None
) -> Regions:
    """The part of each region inside the localizer, on the regions' grid.

    `to_localizer` maps points of the regions' space into the localizer's, such as MNI space.
    """
    inside = resample(localizer, regions.grid, order=0, map_points=to_localizer).data > 0
    return Regions({name: mask & inside for name, mask in regions.items()}, regions.grid)
