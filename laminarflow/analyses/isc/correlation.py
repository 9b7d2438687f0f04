"""Correlations between and within participants.

Data have the shape (participants, volumes, units), a unit being a voxel or a depth bin. NaN marks
what a participant lacks: a whole unit, or single volumes of it.
"""

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

MIN_VOLUMES = 3
"""Two points always correlate perfectly, so a correlation needs at least this many."""

MIN_PARTICIPANTS = 3
"""Two participants have the same leave-one-out ISC, so a test needs at least this many."""

_UNITS_PER_TASK = 256
_ROUNDING = 1e-12  # a variance below this fraction of the mean square is a constant signal


def leave_one_out_isc(data: ArrayLike) -> NDArray:
    """Correlate each participant with the mean of all the others (Nastase et al. 2019).

    Parameters
    ----------
    data : array, shape (participants, volumes, units)
        Standardised, so that every participant weighs the same in the mean. A participant who
        lacks some volumes is correlated over the rest, where BrainIAK gives NaN.

    Returns
    -------
    array, shape (participants, units)
        Pearson r; NaN where the participant, or all the others, are missing or constant.
    """
    return _leave_one_out(np.ascontiguousarray(_three_axes(data)))


def leave_one_out_isfc(data: ArrayLike, directed: bool = False) -> NDArray:
    """Intersubject functional connectivity (Simony et al. 2016).

    Parameters
    ----------
    data : array, shape (participants, volumes, units)
        As for `leave_one_out_isc`.
    directed : bool
        Keep the two directions apart instead of averaging their r values. A direction says whose
        time course is whose, and nothing about causes.

    Returns
    -------
    array, shape (participants, units, units)
        Element [s, a, b] correlates unit a of participant s with unit b of the others' mean.
        The diagonal is the ISC.
    """
    values = _three_axes(data).astype(np.float64)
    present = np.isfinite(values)
    total, count = np.where(present, values, 0).sum(axis=0), present.sum(axis=0)
    matrices = []
    for own, has in zip(values, present, strict=True):
        n_others = np.where(count > has, count - has, np.nan)
        matrices.append(correlate_columns(own, (total - np.where(has, own, 0)) / n_others))
    r = np.stack(matrices)
    return r if directed else (r + r.transpose(0, 2, 1)) / 2


def within_connectivity(data: ArrayLike) -> NDArray:
    """Each participant's own correlation matrix, as (participants, units, units)."""
    return np.stack([correlate_columns(own, own) for own in _three_axes(data)])


def correlate_columns(first: NDArray, second: NDArray) -> NDArray:
    """Pearson r of each column of `first` with each of `second`, over the rows that both have."""
    has_x, has_y = np.isfinite(first).astype(float), np.isfinite(second).astype(float)
    x, y = np.nan_to_num(standardise(first)), np.nan_to_num(standardise(second))
    n = has_x.T @ has_y
    n[n < MIN_VOLUMES] = np.nan
    sum_x, sum_y = x.T @ has_y, has_x.T @ y
    scatter = ((x**2).T @ has_y - sum_x**2 / n) * (has_x.T @ y**2 - sum_y**2 / n)
    return (x.T @ y - sum_x * sum_y / n) / np.sqrt(np.where(scatter > _ROUNDING, scatter, np.nan))


def standardise(series: NDArray, axis: int = 0) -> NDArray:
    """Zero mean and unit variance along `axis`, skipping NaN; constant series become NaN."""
    present = np.isfinite(series)
    n = present.sum(axis=axis, keepdims=True)
    count = np.where(n >= MIN_VOLUMES, n, np.nan)
    mean = np.where(present, series, 0).sum(axis=axis, keepdims=True, dtype=np.float64) / count
    centred = np.where(present, series - mean, np.nan)
    variance = np.nansum(centred**2, axis=axis, keepdims=True) / count
    return centred / np.sqrt(np.where(variance > _ROUNDING * mean**2, variance, np.nan))


def fisher_z(r: NDArray) -> NDArray:
    """Fisher's transform, kept finite for a perfect correlation."""
    return np.arctanh(np.clip(r, -1 + 1e-7, 1 - 1e-7))


def _three_axes(data: ArrayLike) -> NDArray:
    values = np.asarray(data)
    if values.ndim != 3:
        raise ValueError(f"Expected (participants, volumes, units), not shape {values.shape}.")
    return values if values.dtype == np.float32 else values.astype(np.float64, copy=False)


@numba.njit(cache=True, parallel=True)
def _leave_one_out(data: NDArray) -> NDArray:
    n_participants, _, n_units = data.shape
    r = np.empty((n_participants, n_units))
    for task in numba.prange((n_units + _UNITS_PER_TASK - 1) // _UNITS_PER_TASK):
        first = task * _UNITS_PER_TASK
        last = min(first + _UNITS_PER_TASK, n_units)
        r[:, first:last] = _correlation_from_sums(_sums_with_others(data, first, last))
    return r


@numba.njit(cache=True, error_model="numpy")
def _sums_with_others(data: NDArray, first: int, last: int) -> NDArray:
    """n, x, y, xx, yy and xy per participant and unit, y being the mean of the others."""
    n_participants, n_volumes, _ = data.shape
    width = last - first
    sums = np.zeros((6, n_participants, width))
    total, count = np.empty(width), np.empty(width)
    for volume in range(n_volumes):
        total[:], count[:] = 0.0, 0.0
        for who in range(n_participants):
            row = data[who, volume, first:last]
            for unit in range(width):
                present = np.isfinite(row[unit])
                total[unit] += row[unit] if present else 0.0
                count[unit] += 1.0 if present else 0.0
        for who in range(n_participants):
            row = data[who, volume, first:last]
            for unit in range(width):
                if count[unit] > 1 and np.isfinite(row[unit]):
                    x = np.float64(row[unit])
                    y = (total[unit] - x) / (count[unit] - 1)
                    sums[0, who, unit] += 1
                    sums[1, who, unit] += x
                    sums[2, who, unit] += y
                    sums[3, who, unit] += x * x
                    sums[4, who, unit] += y * y
                    sums[5, who, unit] += x * y
    return sums


@numba.njit(cache=True)
def _correlation_from_sums(sums: NDArray) -> NDArray:
    _, n_participants, n_units = sums.shape
    r = np.full((n_participants, n_units), np.nan)
    for who in range(n_participants):
        for unit in range(n_units):
            n, x, y, xx, yy, xy = sums[:, who, unit]
            if n >= MIN_VOLUMES:
                scatter_x, scatter_y = xx - x * x / n, yy - y * y / n
                if scatter_x > _ROUNDING * xx and scatter_y > _ROUNDING * (xx + yy):
                    r[who, unit] = (xy - x * y / n) / np.sqrt(scatter_x * scatter_y)
    return r
