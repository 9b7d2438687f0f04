"""Clusters of voxels: labelling, extent thresholds and tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage

_RANKS = {6: 1, 18: 2, 26: 3}


def neighbourhood(connectivity: int) -> NDArray:
    """The 3x3x3 mask of voxels that share a face (6), also an edge (18), also a corner (26)."""
    if connectivity not in _RANKS:
        raise ValueError(f"connectivity is 6, 18 or 26, not {connectivity}.")
    return ndimage.generate_binary_structure(3, _RANKS[connectivity])


def label_clusters(mask: NDArray, connectivity: int = 18, min_voxels: int = 1) -> NDArray:
    """Number the clusters of a 3D mask from 1, largest first; those under `min_voxels` get 0."""
    labels, count = ndimage.label(mask, neighbourhood(connectivity))
    return rank_by_size(labels, count, min_voxels)


def rank_by_size(labels: NDArray, count: int, min_voxels: int = 1) -> NDArray:
    """Renumber labels 1..count so that 1 is the largest, dropping those under `min_voxels`."""
    sizes = np.bincount(labels.ravel(), minlength=count + 1)[1:]
    order = np.argsort(-sizes, kind="stable")
    kept = order[sizes[order] >= max(min_voxels, 1)]
    new_labels = np.zeros(count + 1, dtype=np.int32)
    new_labels[kept + 1] = np.arange(1, len(kept) + 1)
    return new_labels[labels]


def cluster_table(
    statistic: NDArray,
    labels: NDArray,
    affine: NDArray,
    p_fwe: Sequence[float] | NDArray | None = None,
) -> pd.DataFrame:
    """Describe each cluster in world coordinates.

    Parameters
    ----------
    statistic, labels : array, shape (X, Y, Z)
    affine : array, shape (4, 4)
    p_fwe : optional
        The corrected p value of label k at position k - 1.

    Returns
    -------
    DataFrame
        cluster, voxels, volume_mm3, peak (the value farthest from zero), its position x, y, z and
        the cluster's centre_x, centre_y, centre_z in mm; p_fwe if given.
    """
    voxel_mm3 = abs(np.linalg.det(affine[:3, :3]))
    rows = []
    for label, voxels in sorted(ndimage.value_indices(labels, ignore_value=0).items()):
        values = statistic[voxels]
        peak = np.nanargmax(np.abs(values))
        points = np.column_stack(voxels) @ affine[:3, :3].T + affine[:3, 3]
        size = len(values)
        rows.append(
            [
                int(label),
                size,
                size * voxel_mm3,
                values[peak],
                *points[peak],
                *points.mean(0),
            ]
        )
    columns = [
        "cluster",
        "voxels",
        "volume_mm3",
        "peak",
        "x",
        "y",
        "z",
        "centre_x",
        "centre_y",
        "centre_z",
    ]
    table = pd.DataFrame(rows, columns=columns)
    if p_fwe is not None:
        table["p_fwe"] = np.asarray(p_fwe, dtype=float)[table["cluster"].to_numpy(int) - 1]
    return table
