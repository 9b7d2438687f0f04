"""What a preprocessed series says about its own noise: temporal SNR, mean signals and outliers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numba import njit
from scipy import ndimage, stats

from laminarflow.errors import InputError
from laminarflow.functional.motion.landmarks import MAD_TO_SIGMA
from laminarflow.functional.series.frames import Frames
from laminarflow.io.grids import Image
from laminarflow.io.spool import Spool
from laminarflow.typing import Array

SAMPLE_VOXELS, TISSUE_SAMPLE_VOXELS = 20_000, 10_000
FEWEST_VOLUMES = 5
MAD_EFFICIENCY = 0.37  # a MAD of n values is as uncertain as an SD of 0.37 n
CSF, WHITE_MATTER, GREY_MATTER = 1, 2, 3


@dataclass(frozen=True, eq=False)
class TissueSample:
    """The (T, V) time courses of up to 10,000 voxels, spread over a tissue that has `n_voxels`."""

    courses: Array
    n_voxels: int


@dataclass(frozen=True, eq=False)
class RunSignals:
    """Summaries of a run, over the brain voxels that vary and stay in the slab throughout.

    Attributes
    ----------
    tsnr
        Mean over the standard deviation about a quadratic trend; NaN in all other voxels.
    table
        Per volume: ``global_signal``, a column per tissue mask, ``dvars`` and ``std_dvars``.
    sample
        (T, V) time courses of up to 20,000 voxels spread over the brain.
    sample_voxels
        (V, 3), their indices.
    fraction_lost
        The share of the brain that left the slab at some time.
    tissue_samples
        One for each mask that was to be sampled.
    """

    tsnr: Image
    table: pd.DataFrame
    sample: Array
    sample_voxels: Array
    fraction_lost: float
    tissue_samples: dict[str, TissueSample]


def tissue_masks(labels: Array, brain: Array) -> dict[str, Array]:
    """White matter and CSF from rim labels, without the voxels that touch grey matter."""
    clear = brain & ~ndimage.binary_dilation(labels == GREY_MATTER)
    return {"white_matter": clear & (labels == WHITE_MATTER), "csf": clear & (labels == CSF)}


def measure_signals(
    frames: Frames,
    brain: Array,
    masks: Mapping[str, Array],
    to_sample: Mapping[str, Array] | None = None,
) -> RunSignals:
    """Go through a series twice: for the voxels that can be used, then for their signals."""
    if len(frames) < FEWEST_VOLUMES:
        cause = f"has {len(frames)} volumes, too few to tell signal from noise"
        raise InputError(frames.path, cause, "Leave this run out in the study file")
    voxels = np.flatnonzero(brain.ravel(order="F"))
    with Spool() as spool:
        values = spool.recording(volume.ravel(order="F").take(voxels) for volume in frames)
        mean, deviation = _mean_and_deviation(values, len(frames), len(voxels))
        usable = deviation > 1e-7 * np.abs(mean)
        if not usable.any():
            cause = "has no brain voxel that varies and stays inside the slab"
            raise InputError(frames.path, cause, "Check its motion, or leave this run out")
        members, tissues = (
            {name: mask.ravel(order="F")[voxels] & usable for name, mask in named.items()}
            for named in ({"global_signal": brain, **masks}, to_sample or {})
        )
        sampled = _spread(usable, SAMPLE_VOXELS)
        picks = [sampled, *(_spread(own, TISSUE_SAMPLE_VOXELS) for own in tissues.values())]
        table, (sample, *others) = _time_courses(spool, len(frames), members, picks)
    tsnr = np.full(brain.size, np.nan, np.float32)
    tsnr[voxels[usable]] = mean[usable] / deviation[usable]
    table["std_dvars"] = table["dvars"] / _stationary_dvars(sample)
    table["dvars"] *= 1000 / (abs(np.median(mean[usable])) or np.nan)  # fMRIPrep's scale
    return RunSignals(
        Image(tsnr.reshape(brain.shape, order="F"), frames.grid.affine),
        table,
        sample,
        np.column_stack(np.unravel_index(voxels[sampled], brain.shape, order="F")),
        float(np.isnan(mean).mean()),
        {x: TissueSample(y, int(tissues[x].sum())) for x, y in zip(tissues, others, strict=True)},
    )


def outlier_fractions(sample: Array, tr: float, p: float = 0.001) -> Array:
    """For each volume, the share of voxels further from their trend than the two-sided `p` allows.

    After AFNI's 3dToutcount: a polynomial trend with a degree for each 150 s, and a spread from
    the median absolute deviation. Here `p` holds for one voxel in one volume and allows for the
    uncertainty of that spread, so clean runs give about `p`, and very short ones less.
    """
    n_volumes = len(sample)
    trends = polynomial_basis(n_volumes, min(1 + int(n_volumes * tr / 150), n_volumes // 10 + 1))
    weights = np.ones(n_volumes)
    limit = stats.t.isf(p / 2, MAD_EFFICIENCY * (n_volumes - trends.shape[1]))
    for _ in range(3):
        fit = (np.linalg.pinv(trends * weights[:, None]) * weights).astype(np.float32)
        distances = np.abs(sample - trends.astype(np.float32) @ (fit @ sample))
        spread = MAD_TO_SIGMA * np.median(distances, axis=0)
        varies = spread > 1e-6 * np.abs(sample[0])
        fractions = ((distances > limit * spread) & varies).sum(axis=1) / max(varies.sum(), 1)
        # Spoiled volumes must not bend the trend that the others are judged by.
        clean = fractions <= max(0.1, np.median(fractions))
        if np.array_equal(clean, weights):
            break
        weights = clean.astype(float)
    return fractions


def tsnr_by_depth(tsnr: Array, depth: Array, n_layers: int) -> pd.DataFrame:
    """Quartiles of temporal SNR in equal bins of `depth`; layer 1 is the deepest."""
    cortex = (depth > 0) & np.isfinite(tsnr)
    layers, values = np.minimum(depth[cortex] * n_layers, n_layers - 1).astype(int), tsnr[cortex]
    rows = []
    for layer in range(n_layers):
        inside = values[layers == layer]
        quartiles = np.percentile(inside, [25, 50, 75]) if len(inside) else [np.nan] * 3
        rows.append((layer + 1, len(inside), *quartiles))
    return pd.DataFrame(rows, columns=["layer", "n_voxels", "low", "median", "high"])


def polynomial_basis(n_volumes: int, degree: int) -> Array:
    """Orthonormal polynomials (T, degree + 1)."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, n_volumes), degree))[0]


def _spread(mask: Array, most: int) -> Array:
    numbers = np.flatnonzero(mask)
    return numbers[np.linspace(0, len(numbers) - 1, min(len(numbers), most)).astype(int)]


def _mean_and_deviation(
    series: Iterable[Array], n_volumes: int, n_voxels: int
) -> tuple[Array, Array]:
    trends = np.ascontiguousarray(polynomial_basis(n_volumes, 2))
    sums = np.zeros((4, n_voxels))
    for trend, values in zip(trends, series, strict=True):
        _accumulate(values, trend, sums)
    with np.errstate(invalid="ignore"):
        variance = np.maximum(sums[3] - (sums[:3] ** 2).sum(axis=0), 0) / (n_volumes - 3)
    return sums[0] * trends[0, 0], np.sqrt(variance)


@njit(cache=True, nogil=True)
def _accumulate(values: Array, trend: Array, sums: Array) -> None:
    """Add one volume to each voxel's projections on three trends, and to its sum of squares."""
    level, slope, bend = trend
    for n in range(len(values)):
        value = np.float64(values[n])
        sums[0, n] += level * value
        sums[1, n] += slope * value
        sums[2, n] += bend * value
        sums[3, n] += value * value


def _time_courses(
    series: Iterable[Array], n_volumes: int, members: Mapping[str, Array], picks: list[Array]
) -> tuple[pd.DataFrame, list[Array]]:
    samples = [np.empty((n_volumes, len(pick)), np.float32) for pick in picks]
    usable = members["global_signal"]
    rows, previous = [], np.full(len(usable), np.nan, np.float32)
    for index, values in enumerate(series):
        for sample, pick in zip(samples, picks, strict=True):
            sample[index] = values[pick]
        with np.errstate(invalid="ignore"):
            dvars = np.sqrt(_mean_within(np.square(values - previous), usable))
        rows.append([*(_mean_within(values, mask) for mask in members.values()), dvars])
        previous = values
    return pd.DataFrame(rows, columns=[*members, "dvars"]), samples


@njit(cache=True, nogil=True, fastmath={"reassoc"}, error_model="numpy")
def _mean_within(values: Array, mask: Array) -> float:
    total, count = 0.0, 0
    for n in range(len(values)):
        value = np.float64(values[n])
        total += value if mask[n] else 0.0
        count += mask[n]
    return total / count


def _stationary_dvars(sample: Array) -> float:
    """The DVARS that the voxels' robust spread and autocorrelation predict (Nichols 2013)."""
    sample = sample[:, :: 1 + sample.shape[1] // 4000]
    low, high = np.percentile(sample, [25, 75], axis=0)
    centred = sample - sample.mean(axis=0)
    rho = (centred[1:] * centred[:-1]).sum(axis=0) / np.maximum((centred**2).sum(axis=0), 1e-30)
    return float(np.mean(np.sqrt(2 * (1 - rho)) * (high - low) / 1.349)) or np.nan
