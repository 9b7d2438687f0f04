"""The first-level general linear model, with white or AR(1) noise, for many series at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from scipy.special import stdtr, stdtrit

from laminarflow.errors import InputError
from laminarflow.stats.autocorrelation import RHO_GRID, Ar1Noise
from laminarflow.stats.design import Contrast, Design
from laminarflow.stats.runwise import RunwiseBasis
from laminarflow.typing import NDArray

Noise = Literal["ar1", "ols"]

# Below this ratio of resting signal to noise the data were centred or scaled, or the depth's
# estimate is unstable, and a percentage of it means nothing.
LOWEST_BASELINE_TO_NOISE = 3.0
_RANK_TOLERANCE = 1e-9
_WHITE = int(np.flatnonzero(RHO_GRID == 0)[0])


@dataclass(frozen=True)
class Effect:
    """A contrast's estimate and standard error per series; NaN where there is none."""

    effect: NDArray
    se: NDArray
    dof: Any  # one number, or one for each series

    @property
    def t(self) -> NDArray:
        """The t statistic."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.effect / self.se

    @property
    def p(self) -> NDArray:
        """The two-sided p value."""
        return 2 * stdtr(self.dof, -np.abs(self.t))

    def interval(self, level: float = 0.95) -> tuple[NDArray, NDArray]:
        """Return the lower and upper confidence limits."""
        margin = stdtrit(self.dof, 0.5 + level / 2) * self.se
        return self.effect - margin, self.effect + margin


class Glm:
    """A design, factorised once and then fitted to any number of blocks of series.

    The fit is exact generalised least squares for each series' AR(1) coefficient, which is
    estimated from the least-squares residuals, corrected for bias and rounded to 0.01. It is
    computed as a correction to the least-squares fit in an orthonormal basis of the design, so
    all series share three matrix products whatever their coefficient. Redundant columns are
    allowed; a contrast that they leave undetermined is NaN.
    """

    def __init__(self, design: Design, noise: Noise = "ar1") -> None:
        self.design = design
        self.noise = noise
        matrix = design.matrix[design.keep]
        norms = np.linalg.norm(matrix, axis=0)
        self._column_norms = np.where(norms > 0, norms, 1.0)
        left, singular, right = np.linalg.svd(matrix / self._column_norms, full_matrices=False)
        rank = int(np.sum(singular > _RANK_TOLERANCE * singular.max(initial=0)))
        self.dof = len(matrix) - rank
        if self.dof < 2:
            raise InputError(
                "the first-level model",
                f"{len(matrix)} uncensored volumes are too few for {len(design.columns)} terms",
                "Use fewer nuisance regressors, derivatives or conditions, or censor less.",
            )
        self.basis = np.ascontiguousarray(left[:, :rank])
        self._row_space = right[:rank]
        self.to_betas = (right[:rank].T / singular[:rank]) / self._column_norms[:, None]
        edges = np.cumsum([0, *(design.keep[rows].sum() for rows in design.runs)])
        self._kept_runs = [slice(start, stop) for start, stop in pairwise(edges)]
        self._by_run = RunwiseBasis(self.basis, matrix / self._column_norms, self._kept_runs)
        self._variances: dict[tuple[bytes, int], float] = {}
        self._covariances = {_WHITE: np.eye(rank)}
        if noise == "ar1":
            self._ar1 = Ar1Noise(design.keep, design.runs)
            self._expected = self._ar1.expected_autocorrelation(self.basis)

    def fit(self, data: NDArray, scale_runs: bool = False) -> "GlmFit":
        """Fit (volumes, series) data. A series that is constant or holds NaN gives NaN.

        With ``scale_runs`` the fit is that of the `equalised` data.
        """
        residuals, valid = self._prepared(data, scale_runs)
        means = residuals.mean(axis=0)
        coordinates = self._by_run.coordinates(residuals)
        self._by_run.subtract(coordinates, residuals)
        squares = np.einsum("tv,tv->v", residuals, residuals)
        rho_index = np.full(len(squares), _WHITE)
        if self.noise == "ar1":
            observed = self._ar1.lag_one_products(residuals) / np.where(squares > 0, squares, 1)
            steps = np.interp(observed, self._expected, np.arange(len(RHO_GRID)))
            rho_index[valid] = np.rint(steps[valid])
            squares = self._correct_for_noise(coordinates, residuals, rho_index)
        coordinates[:, ~valid] = np.nan
        variance = np.where(valid, np.maximum(squares, 0) / self.dof, np.nan)
        return GlmFit(self, coordinates, variance, rho_index, means)

    def equalised(self, data: NDArray) -> NDArray:
        """Return (volumes, series) data with each run scaled to the runs' mean resting signal.

        A brighter run has a larger response in the scanner's units, which one coefficient for
        all runs would blame on the conditions that it holds. A series whose resting signal is
        not clearly above zero in every run, as after centring, stays as it is.
        """
        factors = self._run_factors(self.prepared(data))
        values = np.array(data, dtype=float).reshape(len(data), -1)
        _scale_rows(values, self.design.runs, factors)
        return values.reshape(np.shape(data))

    def prepared(self, data: NDArray, scale_runs: bool = False) -> NDArray:
        """Return the data as `fit` sees them: filtered, and without the censored volumes."""
        return self._prepared(data, scale_runs)[0]

    def whiten(self, values: NDArray, rho_index: int) -> NDArray:
        """Return the innovations of (kept volumes, series) values."""
        if rho_index == _WHITE:
            return values
        return self._ar1.whiten(values, float(RHO_GRID[rho_index]))

    def is_estimable(self, weights: NDArray) -> bool:
        """Return whether the design determines this combination of its coefficients."""
        scaled = weights / self._column_norms
        outside = scaled - self._row_space.T @ (self._row_space @ scaled)
        return bool(np.linalg.norm(outside) < 1e-6 * np.linalg.norm(scaled))

    def covariance(self, rho_index: int) -> NDArray:
        """Return the covariance of the basis coordinates per unit of innovation variance."""
        if rho_index not in self._covariances:
            white = self.whiten(self.basis, rho_index)
            self._covariances[rho_index] = np.linalg.inv(white.T @ white)
        return self._covariances[rho_index]

    def variance(self, in_basis: NDArray, rho_index: int) -> float:
        """Return the variance of a weighted sum of the coordinates, in the same unit."""
        key = in_basis.tobytes(), rho_index
        if key not in self._variances:
            self._variances[key] = in_basis @ self.covariance(rho_index) @ in_basis
        return self._variances[key]

    def _prepared(self, data: NDArray, scale_runs: bool) -> tuple[NDArray, NDArray]:
        keep = self.design.keep
        if len(data) != len(keep):
            raise InputError(
                "the first-level model",
                f"the data have {len(data)} volumes and the design has {len(keep)}",
                "Give the same runs, in the same order, for both.",
            )
        values = np.asarray(data).reshape(len(keep), -1)
        kept = values if keep.all() else values[keep]
        spread = kept.max(axis=0).astype(float) - kept.min(axis=0)
        valid = np.isfinite(spread) & (spread > 0)
        if not valid.all():
            values = np.where(valid, values, 0)
        if not keep.all() and not np.isfinite(values[~keep]).all():
            values = self._bridged(values)
        filtered = self.design.filter(values)
        kept = filtered if keep.all() else filtered[keep]
        if scale_runs:
            _scale_rows(kept, self._kept_runs, self._run_factors(kept))
        return kept, valid

    def _run_factors(self, kept: NDArray) -> NDArray:
        """The factors (runs, series) that bring the `prepared` runs to one resting signal."""
        factors = np.ones((len(self._kept_runs), kept.shape[1]))
        used = [run for run, rows in enumerate(self._kept_runs) if rows.stop > rows.start]
        if len(used) < 2:
            return factors
        runs = [kept[self._kept_runs[run]] for run in used]
        if self._to_run_levels is not None:
            levels = self._to_run_levels[used] @ kept
        else:  # the conditions leave no rest
            levels = np.array([run.mean(axis=0) for run in runs])
        spreads = np.array([run.std(axis=0) for run in runs])
        clear = (levels > LOWEST_BASELINE_TO_NOISE * spreads).all(axis=0)
        factors[np.ix_(used, clear)] = levels[:, clear].mean(axis=0) / levels[:, clear]
        return factors

    @cached_property
    def _to_run_levels(self) -> NDArray | None:
        """(runs, kept volumes) weights that give each run's constant, if the design tells them."""
        constants = np.eye(len(self.design.columns))[list(self.design.constants)]
        used = constants[[rows.stop > rows.start for rows in self._kept_runs]]
        return (
            constants @ self.to_betas @ self.basis.T if all(map(self.is_estimable, used)) else None
        )

    def _bridged(self, values: NDArray) -> NDArray:
        """Fill gaps in censored volumes with the run's mean, so that no filter spreads them."""
        values = values.copy()
        for rows in self.design.runs:
            run, keep = values[rows], self.design.keep[rows]
            np.copyto(run, run[keep].mean(axis=0) if keep.any() else 0, where=~np.isfinite(run))
        return values

    def _correct_for_noise(
        self, coordinates: NDArray, residuals: NDArray, rho_index: NDArray
    ) -> NDArray:
        """Move ``coordinates`` to the GLS solution and return its whitened sum of squares."""
        rho = RHO_GRID[rho_index]
        white = self._ar1.whiten(residuals, rho)
        gradient = self._by_run.coordinates(self._ar1.whiten_transposed(white, rho))
        step = np.empty_like(gradient)
        for index in np.unique(rho_index):
            series = np.flatnonzero(rho_index == index)
            step[:, series] = self.covariance(int(index)) @ gradient[:, series]
        coordinates += step
        return np.einsum("tv,tv->v", white, white) - np.einsum("kv,kv->v", gradient, step)


def _scale_rows(values: NDArray, runs: list[slice], factors: NDArray) -> None:
    for rows, factor in zip(runs, factors, strict=True):
        values[rows] *= factor


@dataclass(frozen=True)
class GlmFit:
    """A fitted `Glm`. Each array's last axis runs over the series."""

    model: Glm
    coordinates: NDArray
    innovation_variance: NDArray
    rho_index: NDArray
    means: NDArray

    @property
    def betas(self) -> NDArray:
        """The coefficients, shape (columns, series)."""
        return self.model.to_betas @ self.coordinates

    @property
    def rho(self) -> NDArray:
        """The AR(1) coefficient that each series was whitened with."""
        return RHO_GRID[self.rho_index]

    @property
    def baseline(self) -> NDArray:
        """The signal at rest: the mean of the runs' constants, or failing that, of the series."""
        weights = self.model.design.baseline_weights()
        if not self.model.is_estimable(weights):
            return self.means
        return weights @ self.model.to_betas @ self.coordinates

    def contrast(self, contrast: Contrast) -> Effect:
        """Estimate ``"a - b"``, ``{column: weight}`` or a weight vector, in the data's units."""
        weights = self.model.design.weights(contrast)
        in_basis = weights @ self.model.to_betas
        if not self.model.is_estimable(weights):
            in_basis = np.full_like(in_basis, np.nan)
        indices, inverse = np.unique(self.rho_index, return_inverse=True)
        factors = np.array([self.model.variance(in_basis, index) for index in indices.tolist()])
        se = np.sqrt(factors[inverse] * self.innovation_variance)
        return Effect(in_basis @ self.coordinates, se, self.model.dof)

    def percent_change(self, contrast: Contrast) -> Effect:
        """Estimate a contrast in percent of `baseline`; NaN where that is not positive.

        The design's ``scaling`` says which response the percentage refers to.
        """
        return self.in_percent(self.contrast(contrast))

    def in_percent(self, raw: Effect) -> Effect:
        """Express an effect of this fit in percent of `baseline`."""
        baseline = self.baseline
        factor = 100 / np.where(baseline > 0, baseline, np.nan)
        return Effect(raw.effect * factor, raw.se * factor, raw.dof)


def fit_glm(data: NDArray | Sequence[NDArray], design: Design, noise: Noise = "ar1") -> GlmFit:
    """Fit a design to time series.

    Parameters
    ----------
    data : (volumes, series) array over all runs, or a list with one such array per run
        Unfiltered, censored volumes included.
    design : from `laminarflow.stats.design.build_design`
    noise : ``"ar1"`` for first-order autoregressive noise, ``"ols"`` for white noise

    Returns
    -------
    GlmFit
        Ask it for ``contrast("a - b")`` or ``percent_change("a")``.
    """
    stacked = data if isinstance(data, np.ndarray) else np.concatenate(data)
    return Glm(design, noise).fit(stacked)
