"""Depth tables: a map or a series sampled by layer in each region."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from laminarflow.depth.bins import layer_bounds
from laminarflow.depth.extraction.model import DepthModel
from laminarflow.depth.extraction.resolution import can_unmix, warn_if_too_coarse
from laminarflow.depth.extraction.weights import Weights, bin_means, spatial_glm, weighted_means
from laminarflow.errors import InputError, did_you_mean, warn
from laminarflow.io.grids import Grid, Image
from laminarflow.io.headers import describe, read_header
from laminarflow.io.images import ImageLike, volumes_of
from laminarflow.io.spool import Spool
from laminarflow.io.tables import depth_column
from laminarflow.typing import Array

ExtractionMethod: TypeAlias = Literal["auto", "mean", "weighted", "glm"]

METHODS = ("auto", "mean", "weighted", "glm")
DEFAULT_REGION = "cortex"
ILL_CONDITIONED = 5.0  # noise gain; in a region of 3 mm voxels with 8, layers were off by 250%
MANY_LOST = 0.1  # of a region; less is usual at the faces of a slab, and is only counted
FEW_VOXELS = 5


@dataclass(frozen=True)
class Extraction:
    """A depth table and, for each region, the count of what went into it and what did not.

    Attributes
    ----------
    counts
        A row per region: its ``voxels``; those ``used``; those left out as ``outside_cortex``
        (or outside every layer), ``missing`` (NaN in some volume) or ``constant``; the voxels'
        worth of volume in each layer, ``depth1`` and up; and for the GLM the design's
        ``condition`` number and its ``noise_gain``: the noise of the worst layer, over that of a
        mean of as many pure voxels.
    """

    table: pd.DataFrame
    counts: pd.DataFrame


def extract_depth_table(
    series: ImageLike,
    model: DepthModel,
    regions: Mapping[str, Array] | None = None,
    n_layers: int = 3,
    method: ExtractionMethod = "auto",
    gap: float = 0.0,
    noise_fwhm_mm: float = 0.0,
) -> pd.DataFrame:
    """Sample a 3D map or a 4D series by layer, reading one volume at a time.

    Voxels that are NaN in any volume, or constant over a series, are left out of every volume.

    Parameters
    ----------
    series
        On the model's grid.
    regions
        Masks on the model's grid, by name; by default the one region ``cortex``.
    method
        ``mean`` averages the voxels centred in each layer. ``weighted`` weights every voxel by its
        volume in the layer, as averaging on a much finer grid would. ``glm`` is the spatial GLM
        of van Mourik et al. (2019), with columns for white matter and CSF. ``auto`` is ``glm`` for
        a series whose layers are at least half a voxel thick, neither drawn nor parted by a gap.
        Otherwise it is ``mean``.
    gap
        The share of depth left out between neighbouring layers; not for ``glm``.
    noise_fwhm_mm
        Above 0, ``glm`` uses generalised least squares, for noise whose correlation falls with
        distance as a Gaussian of this width.

    Returns
    -------
    A row per volume and columns ``<region>_depth<k>``, 1 the deepest; ``glm`` adds
    ``<region>_wm`` and ``<region>_csf``. A layer that cannot be estimated is NaN.
    """
    method = method_for(series, method)
    return DepthSampler(model, regions, n_layers, method, gap, noise_fwhm_mm).extract(series).table


def method_for(image: ImageLike, method: ExtractionMethod) -> ExtractionMethod:
    """``auto`` averages a 3D map, since values such as t do not mix in proportion to volume."""
    if isinstance(image, str | os.PathLike):
        n_volumes = read_header(image).n_volumes
    else:
        n_volumes = math.prod((image.data if isinstance(image, Image) else image).shape[3:])
    return "mean" if method == "auto" and n_volumes == 1 else method


def settle_method(
    method: ExtractionMethod, model: DepthModel, n_layers: int, gap: float = 0.0
) -> ExtractionMethod:
    """What ``auto`` means for a series on the model's grid. Pooled runs must all use the same."""
    if method != "auto":
        return method
    return "glm" if not (gap or model.drawn_layers) and can_unmix(model.grid, n_layers) else "mean"


class DepthSampler:
    """`extract_depth_table` for several series, with the counts of voxels as well."""

    def __init__(
        self,
        model: DepthModel,
        regions: Mapping[str, Array] | None = None,
        n_layers: int = 3,
        method: ExtractionMethod = "mean",
        gap: float = 0.0,
        noise_fwhm_mm: float = 0.0,
    ) -> None:
        if model.drawn_layers and model.drawn_layers != n_layers:
            warn(f"{model.drawn_layers} layers were drawn, and are used in place of {n_layers}.")
        self.model, self.n_layers = model, model.drawn_layers or n_layers
        self.method, self.gap, self.noise_fwhm_mm = method, gap, noise_fwhm_mm
        self._check_settings()
        self.method = settle_method(method, model, self.n_layers, gap)
        warn_if_too_coarse(model.grid, self.n_layers)
        regions = {DEFAULT_REGION: np.ones(model.grid.shape, bool)} if regions is None else regions
        self._sizes = {name: int(np.count_nonzero(mask)) for name, mask in regions.items()}
        self._rows = {name: model.rows_in(mask) for name, mask in regions.items()}
        self._latest: dict[str, tuple[Array, Weights]] = {}

    def extract(self, series: ImageLike, name: str = "") -> Extraction:
        """Sample one map or series; ``name`` stands for it in messages."""
        return self.with_warnings(self.sample(series, name), name)

    def with_warnings(self, result: Extraction, name: str) -> Extraction:
        """Warn of what is doubtful in a result of `sample`, and return it."""
        for count in result.counts.to_dict("records"):
            self._warn_of_doubts(_prefix(name), count["region"], count)
        return result

    def sample(self, series: ImageLike, name: str = "") -> Extraction:
        """The work of `extract`, which several threads may do at once."""
        self._check_grid(series, name)
        source = _prefix(name)
        with Spool() as spool:
            # Which voxels count is known only once all volumes are seen.
            cortex = (x.ravel(order="F").take(self.model.voxels) for x in volumes_of(series))
            stream = spool.recording(cortex)
            low = next(stream).copy()
            high = low.copy()
            for values in stream:
                np.minimum(low, values, out=low)
                np.maximum(high, values, out=high)
            missing = ~(np.isfinite(low) & np.isfinite(high))
            constant = _constant(low, high, missing, source) if len(spool) > 1 else missing & False
            weights = self._weights(~missing & ~constant)
            signals = [_signals(weights, values.astype(np.float64)) for values in spool]
        counts = pd.DataFrame([self._count(*item, missing, constant) for item in weights.items()])
        return Extraction(self._table(np.array(signals)), counts)

    def _check_settings(self) -> None:
        if self.method not in METHODS:
            cause = f"'{self.method}' is not an extraction method"
            raise InputError("method", cause, did_you_mean(self.method, METHODS))
        layer_bounds(self.n_layers, self.gap)
        if self.method == "glm" and (self.gap or self.model.drawn_layers):
            raise InputError(
                "the spatial GLM",
                "must account for all of a voxel, which gaps and drawn layers do not",
                "Extract by 'mean' or 'weighted', or give a rim and no gap",
            )

    def _check_grid(self, series: ImageLike, name: str) -> None:
        grid, own_name = _grid_and_name(series)
        if not grid.matches(self.model.grid):
            cause = "it is not on the grid that the depth model was made for"
            raise InputError(name or own_name, cause, "Make the depth model for this image's grid")

    def _weights(self, usable: Array) -> dict[str, Weights]:
        latest = dict(self._latest)
        for name, rows in self._rows.items():
            rows = rows[usable[rows]]
            if name not in latest or not np.array_equal(latest[name][0], rows):
                latest[name] = rows, self._fitted(rows)
        self._latest = latest
        return {name: weights for name, (_, weights) in latest.items()}

    def _fitted(self, rows: Array) -> Weights:
        if self.method == "glm":
            return spatial_glm(self.model, rows, self.n_layers, self.noise_fwhm_mm)
        means = bin_means if self.method == "mean" else weighted_means
        return means(self.model, rows, self.n_layers, self.gap)

    def _table(self, signals: Array) -> pd.DataFrame:
        fitted, shown = [], []
        for name in self._rows:
            layers = [depth_column(name, k) for k in range(1, self.n_layers + 1)]
            around = [f"{name}_wm", f"{name}_csf"] if self.method == "glm" else []
            fitted += [*around[:1], *layers, *around[1:]]
            shown += layers + around
        return pd.DataFrame(signals, columns=fitted)[shown]

    def _count(
        self, name: str, weights: Weights, missing: Array, constant: Array
    ) -> dict[str, Any]:
        rows = self._rows[name]
        if self.method == "mean":
            rows = rows[self.model.centre_depth[rows] > 0]
        lost = {"missing": int(missing[rows].sum()), "constant": int(constant[rows].sum())}
        layers = slice(1, -1) if self.method == "glm" else slice(None)
        volumes = weights.volumes[layers]
        gain = float(weights.noise_gains()[layers].max())
        stability = {"condition": round(weights.condition, 1), "noise_gain": round(gain, 1)}
        return {
            "region": name,
            "voxels": self._sizes[name],
            "used": len(weights.rows),
            "outside_cortex": self._sizes[name] - len(weights.rows) - sum(lost.values()),
            **lost,
            **{f"depth{k + 1}": round(float(volume), 2) for k, volume in enumerate(volumes)},
            **(stability if self.method == "glm" else {}),
        }

    def _warn_of_doubts(self, source: str, name: str, count: Mapping[Any, Any]) -> None:
        lost = count["missing"] + count["constant"]
        if lost > MANY_LOST * (lost + count["used"]):
            warn(
                f"{source}{lost:,} of the {lost + count['used']:,} cortical voxels of '{name}' "
                f"were left out: {count['missing']:,} NaN or outside the slab, "
                f"{count['constant']:,} constant. Check that the scan covers the region."
            )
        volumes = {k: count[f"depth{k}"] for k in range(1, self.n_layers + 1)}
        empty = ", ".join(str(k) for k, volume in volumes.items() if not volume)
        if not count["used"]:
            warn(f"'{name}' has no usable voxel in the cortex; its signals are n/a.", severe=True)
        elif empty:
            warn(
                f"Layer {empty} of '{name}' has no voxels to estimate it from, and is n/a. "
                "Use fewer layers, a larger region or the 'weighted' method."
            )
        elif min(volumes.values()) < FEW_VOXELS:
            warn(f"A layer of '{name}' rests on fewer than {FEW_VOXELS} voxels.")
        if count.get("noise_gain", 1) > ILL_CONDITIONED:
            warn(
                f"The spatial GLM of '{name}' is ill-conditioned: these voxels can hardly tell "
                f"{self.n_layers} layers apart, so noise and errors of the borders are amplified "
                f"{count['noise_gain']:.0f}-fold, and neighbouring layers err in opposite ways. "
                "Use fewer layers, a larger region or the 'mean' method.",
                severe=True,
            )


def _prefix(name: str) -> str:
    return f"{name}: " if name else ""  # not the file's own name, which may be one of the cache's


def _signals(weights: dict[str, Weights], values: Array) -> Array:
    return np.concatenate([region.apply(values) for region in weights.values()])


def _constant(low: Array, high: Array, missing: Array, source: str) -> Array:
    constant = (low == high) & ~missing
    if (constant | missing).all() and constant.any():
        warn(f"{source}No cortical voxel changes over time, so only the zeros were left out.")
        return constant & (low == 0)
    return constant


def _grid_and_name(series: ImageLike) -> tuple[Grid, str]:
    if isinstance(series, Image):
        return series.grid, series.source or "the image"
    if isinstance(series, str | os.PathLike):
        return read_header(series).grid, os.path.basename(series)
    return describe(series, "the image")[0], series.get_filename() or "the image"
