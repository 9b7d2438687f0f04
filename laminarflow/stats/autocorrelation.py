"""First-order autoregressive noise over runs with censored volumes.

Two kept volumes that lie ``g`` volumes apart in one run correlate by ``rho ** g``; runs are
independent. The process stays Markov across gaps, so whitening is exact and needs one lag only.
"""

import numpy as np

from laminarflow.typing import NDArray

RHO_GRID = np.round(np.arange(-0.95, 0.9501, 0.01), 2)


class Ar1Noise:
    """The AR(1) noise model of the kept volumes of consecutive runs."""

    def __init__(self, keep: NDArray, runs: list[slice]) -> None:
        self._volumes = [np.flatnonzero(keep[rows]) for rows in runs if keep[rows].any()]
        # The gap to the previous kept volume; 0 at the start of a run.
        gaps = np.concatenate([np.diff(kept, prepend=kept[0]) for kept in self._volumes])
        self._breaks = np.flatnonzero(gaps != 1)
        self._break_gaps = gaps[self._breaks, None]
        self._adjacent = gaps == 1

    def whiten(self, values: NDArray, rho: NDArray | float) -> NDArray:
        """Return the innovations of (volumes, series) values; ``rho`` is one or one per series."""
        carry, scale = self._at_breaks(rho)
        white = np.empty_like(values)
        np.multiply(values[:-1], -rho, out=white[1:])
        white[1:] += values[1:]
        white[self._breaks] = scale * (values[self._breaks] - carry * values[self._breaks - 1])
        return white

    def whiten_transposed(self, white: NDArray, rho: NDArray) -> NDArray:
        """Apply the transpose of `whiten`; the two in turn multiply by the noise precision."""
        carry, scale = self._at_breaks(rho)
        result = np.empty_like(white)
        np.multiply(white[1:], -rho, out=result[:-1])
        result[-1] = 0
        scaled = scale * white[self._breaks]
        result[self._breaks - 1] = -carry * scaled
        result += white
        result[self._breaks] += scaled - white[self._breaks]
        return result

    def lag_one_products(self, residuals: NDArray) -> NDArray:
        """Return, per series, the sum of products of volumes that follow each other directly."""
        total = np.einsum("tv,tv->v", residuals[1:], residuals[:-1])
        breaks = self._breaks[1:]
        return total - np.einsum("tv,tv->v", residuals[breaks], residuals[breaks - 1])

    def expected_autocorrelation(self, basis: NDArray) -> NDArray:
        """Return the lag-one autocorrelation that residuals show for each rho of `RHO_GRID`.

        Fitting a design, here its orthonormal ``basis``, lowers the autocorrelation of the
        residuals. Inverting this curve removes that bias (after Worsley et al. 2002, who keep
        only the first lag of the noise; here all lags count).
        """
        neighbours = np.zeros_like(basis)
        pairs = np.flatnonzero(self._adjacent)
        neighbours[pairs] += basis[pairs - 1] / 2
        neighbours[pairs - 1] += basis[pairs] / 2
        # With R = I - QQ' and D the lag operator, R D R = D + Q M' + M Q'.
        mixed = basis @ (basis.T @ neighbours) / 2 - neighbours
        n_lags = max(2, *(int(kept[-1] - kept[0]) + 1 for kept in self._volumes))
        variance, covariance = np.zeros(n_lags), np.zeros(n_lags)
        variance[0], covariance[1] = len(basis), len(pairs)
        start = 0
        for kept in self._volumes:
            rows = slice(start, start + len(kept))
            lags = np.abs(kept[:, None] - kept).ravel()
            variance -= np.bincount(lags, (basis[rows] @ basis[rows].T).ravel(), n_lags)
            covariance += 2 * np.bincount(lags, (basis[rows] @ mixed[rows].T).ravel(), n_lags)
            start = rows.stop
        powers = np.vander(RHO_GRID, n_lags, increasing=True)
        return np.maximum.accumulate((powers @ covariance) / (powers @ variance))

    def _at_breaks(self, rho: NDArray | float) -> tuple[NDArray, NDArray]:
        carry = np.where(self._break_gaps > 0, np.power(rho, self._break_gaps), 0.0)
        return carry, np.sqrt((1 - np.square(rho)) / (1 - carry**2))
