"""Null distributions from shifting each participant's time course around a circle.

A shift keeps a participant's autocorrelation and breaks the alignment with the others. Every
participant is shifted in every draw and all leave-one-out values are computed again, so the null
distribution carries their dependence. Cross-correlations at all lags come from one FFT, which
makes a draw a handful of look-ups.

Between two units, one unit is shifted against the other by the same amount in everyone. Each then
keeps its own shared signal, without which the null distribution of ISFC is too narrow.
"""

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from laminarflow.analyses.isc.correlation import MIN_PARTICIPANTS, standardise

_ENOUGH_EXCEEDANCES = 50


def draw_shifts(
    n_participants: int, n_volumes: int, n_draws: int, seed: int | list[int]
) -> NDArray:
    """Shifts in volumes, shape (1 + n_draws, participants); the first row shifts nobody."""
    shifts = np.random.default_rng(seed).integers(n_volumes, size=(n_draws + 1, n_participants))
    shifts[0] = 0
    return shifts


class ShiftedCorrelations:
    """Leave-one-out correlations of (participants, volumes, units) under each row of `shifts`.

    Missing volumes count as zeros, in the unshifted row as in the others.
    """

    def __init__(self, data: NDArray, shifts: NDArray):
        self._shifts, self._n_volumes = shifts, data.shape[1]
        series = np.nan_to_num(standardise(data, axis=1)).transpose(2, 0, 1)
        self._spectra = fft.rfft(series)
        energy = (series**2).sum(axis=2)
        self._own_norm = _norm(energy)
        self._others = self._spectra.sum(axis=1, keepdims=True) - self._spectra
        self._others_norm = _norm(((series.sum(axis=1, keepdims=True) - series) ** 2).sum(axis=2))
        self._energy = energy

    def directed(self, own_unit: int, others_unit: int) -> NDArray:
        """r of each participant's `own_unit` with the others' `others_unit`, per row of shifts.

        Of two units, the later one is shifted, by the row's first amount.
        """
        if own_unit == others_unit:
            return self._within(own_unit)
        spectra = self._spectra[own_unit] * self._others[others_unit].conj()
        lags = self._shifts[:, 0] * (1 if others_unit > own_unit else -1)
        norms = self._own_norm[own_unit] * self._others_norm[others_unit]
        return fft.irfft(spectra, self._n_volumes).T[lags] / norms

    def _within(self, unit: int) -> NDArray:
        spectra, own = self._spectra[unit], self._energy[unit]
        by_lag = fft.irfft(spectra[:, None] * spectra[None].conj(), self._n_volumes)
        products = _sum_over_others(by_lag, self._shifts)
        others = own.sum() - own + products.sum(axis=1, keepdims=True) - 2 * products
        return products / (self._own_norm[unit] * _norm(others))


def _norm(energy: NDArray) -> NDArray:
    return np.sqrt(np.where(energy > 1e-6, energy, np.nan))


def time_shift_p(values: NDArray) -> float:
    """Two-sided p of the t statistic of row 0 among those of all rows of (shifts, participants).

    The t statistic is compared rather than the mean, because the mean's null distribution is too
    narrow once clips are standardised one by one or participants differ in their effect.
    """
    values = values[:, np.isfinite(values[0])]
    if values.shape[1] < MIN_PARTICIPANTS:
        return np.nan
    # |t| rises with this ratio, which needs no centring.
    size = values.sum(axis=1) ** 2 / np.maximum(np.einsum("ij,ij->i", values, values), 1e-300)
    return float(np.mean(~(size < size[0])))


def time_shift_map(data: NDArray, n_draws: int = 5000, seed: int = 0) -> NDArray:
    """One-sided p, per unit, that participants are no more alike than when shifted in time.

    The statistic is the t of the products of all pairs of participants. Drawing stops early at a
    unit that is plainly not significant, which leaves p valid (Besag and Clifford 1991).

    Parameters
    ----------
    data : array, shape (participants, volumes, units)
        Standardised; NaN where missing.
    """
    n_participants, n_volumes, n_units = data.shape
    first, second = np.triu_indices(n_participants, 1)
    shifts = draw_shifts(n_participants, n_volumes, n_draws, seed)
    lags = (shifts[:, second] - shifts[:, first]) % n_volumes
    p = np.empty(n_units)
    step = max(1, 2_000_000 // (len(first) * n_volumes))
    for start in range(0, n_units, step):
        series = np.nan_to_num(data[:, :, start : start + step].transpose(2, 0, 1))
        spectra = fft.rfft(series.astype(np.float32, order="C"))
        by_lag = fft.irfft(spectra[:, first] * spectra[:, second].conj(), n_volumes)
        p[start : start + step] = _sequential_p(by_lag, lags)
    return np.where(np.isfinite(data).any(axis=1).sum(axis=0) >= MIN_PARTICIPANTS, p, np.nan)


@numba.njit(cache=True)
def _sum_over_others(by_lag: NDArray, shifts: NDArray) -> NDArray:
    n_draws, n_participants = shifts.shape
    sums = np.zeros((n_draws, n_participants))
    for own in range(n_participants):
        for other in range(n_participants):
            if other != own:
                products = by_lag[own, other]
                for draw in range(n_draws):
                    # A negative lag indexes from the end, as the circle requires.
                    sums[draw, own] += products[shifts[draw, other] - shifts[draw, own]]
    return sums


@numba.njit(cache=True, parallel=True)
def _sequential_p(by_lag: NDArray, lags: NDArray) -> NDArray:
    p = np.empty(len(by_lag))
    for unit in numba.prange(len(by_lag)):
        observed, exceedances, draw = 0.0, 0, 0
        while draw < len(lags) and exceedances <= _ENOUGH_EXCEEDANCES:
            total, squares = 0.0, 1e-300
            for pair in range(lags.shape[1]):
                product = by_lag[unit, pair, lags[draw, pair]]
                total += product
                squares += product * product
            statistic = total / np.sqrt(squares)
            if draw == 0:
                observed = statistic
            exceedances += statistic >= observed
            draw += 1
        p[unit] = exceedances / draw
    return p
