"""A map's threshold: an uncorrected p, the false discovery rate and a cluster size."""

from dataclasses import dataclass

from laminarflow.stats.clusters import label_clusters
from laminarflow.stats.multiple import fdr
from laminarflow.typing import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Thresholds:
    voxel_p: float = 0.001
    fdr_q: float = 0.05
    min_voxels: int = 10

    def passing(self, p: FloatArray) -> BoolArray:
        """The voxels below both thresholds; NaN marks a voxel that was not tested."""
        return (p < self.voxel_p) & (fdr(p) < self.fdr_q)

    def clusters(self, mask: BoolArray) -> IntArray:
        """The clusters that are large enough, numbered from the largest."""
        return label_clusters(mask, min_voxels=self.min_voxels)

    def __str__(self) -> str:
        return f"p < {self.voxel_p:g}, FDR q < {self.fdr_q:g} and at least {self.min_voxels} voxels"
