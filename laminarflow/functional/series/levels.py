"""The brightness of a series from volume to volume, which tells contrasts and noise apart."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
from numpy.typing import NDArray

# Ratios of mean signal in the head. A real 7 T pair has 0.6; plain BOLD is within 1% of 1.
_CLEARLY_DARKER = 0.95
_NOISE_LEVEL = 0.5


def head_levels(volumes: Iterable[NDArray], head: NDArray | None = None) -> NDArray:
    """Each volume's mean signal in the head; by default, where the first volume is bright."""
    stream = iter(volumes)
    first = next(stream)
    head = bright_voxels(first) if head is None else head
    voxels = np.flatnonzero(head.ravel(order="F"))
    return np.array([finite_mean(x.ravel(order="F").take(voxels)) for x in chain([first], stream)])


def finite_mean(values: NDArray) -> float:
    """The mean, with 0 for each value that is not finite."""
    with np.errstate(invalid="ignore"):
        mean = values.mean()
    return mean if np.isfinite(mean) else np.where(np.isfinite(values), values, 0).mean()


def bright_voxels(volume: NDArray) -> NDArray:
    volume = np.nan_to_num(volume)
    return volume >= min(volume.mean(), volume.max())


def even_over_odd(levels: NDArray) -> float:
    return float(np.median(levels[0::2]) / max(np.median(levels[1::2]), np.finfo(np.float32).tiny))


def differs(ratio: float) -> bool:
    """Whether two levels with this ratio belong to two contrasts."""
    return not _CLEARLY_DARKER < ratio < 1 / _CLEARLY_DARKER


def alternates(levels: NDArray) -> bool:
    """Whether dark and bright volumes take turns, which a fall to steady state does not mimic."""
    if len(levels) < 4 or levels.min() <= 0:
        return False
    rises = np.diff(levels) > 0
    turns = rises[1:] != rises[:-1]
    return bool(turns.mean() > 0.7) and differs(even_over_odd(levels))


def count_noise(levels: NDArray, stride: int = 1) -> int:
    """Trailing volumes taken without excitation, which are far darker than their contrast."""
    usual = np.array([np.median(levels[k::stride]) for k in range(min(stride, len(levels)))])
    if not (usual > 0).all() or np.median(np.abs(levels / np.resize(usual, len(levels)) - 1)) > 0.1:
        return 0  # a series without its mean has no level to fall from
    imaged = np.flatnonzero(levels >= _NOISE_LEVEL * np.resize(usual, len(levels)))
    return len(levels) - 1 - int(imaged[-1]) if imaged.size else 0
