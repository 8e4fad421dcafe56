"""Intervals and p-values for each of the two estimands.

There are q contrasts a of p terms: `contrasts` is (q, p), and `nulls` is (q,).
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.aggregation.guide.forecast import Forecast
from guardstats.aggregation.mixture import Mixture
from guardstats.dml.library.library import Library, OwnAverage
from guardstats.inference.fab import fab_limits, fab_pvalues
from guardstats.inference.own import OwnFit
from guardstats.inference.union import (
    Noise,
    ScreenedUnion,
    hull_of,
    standardized,
    variances_of,
    wald_statistic,
)


@dataclass(frozen=True)
class Departure:
    """How the target's own level differs from β̂₀'s: the least and most shift, and a variance."""

    lower: float = 0.0
    upper: float = 0.0
    variance: float = 0.0


@dataclass(frozen=True)
class GuardEstimand:
    """β*, the population GUARD coefficient at this λ: the hull of the screened union."""

    union: ScreenedUnion
    own: OwnFit

    def interval(self, contrasts: Array, alpha: float, noise: Noise = 0.0) -> Array:
        """Give lower and upper limits, (q, 2)."""
        return self.union.hull(contrasts, alpha, noise)

    def exclusion_alphas(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> Array:
        """Give the α beyond which each null is below the interval, and above it: (2, q)."""
        return self.union.exclusion_alphas(contrasts, nulls, noise)

    def pvalues(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> Array:
        """Give the smallest α at which each interval excludes its null, (q,)."""
        return np.minimum(self.exclusion_alphas(contrasts, nulls, noise).min(axis=0), 1.0)

    def joint_pvalue(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> float:
        """Test several restrictions at once. Any `noise` is a covariance, (q, q)."""
        return self.union.joint_pvalue(contrasts, nulls, noise)

    def average(
        self, contrast: Array, rest: float, noise: float, own: OwnAverage | None, alpha: float
    ) -> Array:
        """Give the limits, (1, 2), of an average that is `contrast` @ β + `rest`."""
        return self.interval(contrast, alpha, noise) + rest


@dataclass(frozen=True)
class TargetEstimand(GuardEstimand):
    """β₀: the hull of the union and of aᵀβ̂₀ ± t(1 − α) × its standard error.

    This is Pratt's interval with GUARD as the guess, hence the one-sided quantile. For a risk at a
    time, the own estimate has the target's `departure` from the sources' clock. Where that does not
    act linearly, `departed` holds what `_own` would give.
    """

    departure: Departure = field(default_factory=Departure)
    departed: tuple[Array, Array] | None = None

    def _own(self, contrasts: Array, noise: Noise) -> tuple[Array, Array]:
        """Give the own estimate at each end of the departure, (2, q), and its variance."""
        if self.departed is not None:
            return self.departed
        center, variance = self.own.estimate(contrasts)
        lever, departure = contrasts @ self.own.constant, self.departure
        shifts = np.outer([departure.lower, departure.upper], lever)
        return center + shifts, variance + lever**2 * departure.variance + noise

    def interval(self, contrasts: Array, alpha: float, noise: Noise = 0.0) -> Array:
        """Give lower and upper limits, (q, 2)."""
        lower, upper = super().interval(contrasts, alpha, noise).T
        centers, variance = self._own(contrasts, noise)
        quantile = np.maximum(self.own.quantile(contrasts, alpha), 0.0)
        low, high = hull_of(centers, quantile * np.sqrt(variance)).T
        return np.column_stack([np.minimum(lower, low), np.maximum(upper, high)])

    def exclusion_alphas(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> Array:
        """Give the α beyond which each null is below the interval, and above it: (2, q)."""
        centers, variance = self._own(contrasts, noise)
        t = standardized(centers - nulls, variance)
        t = np.array([t.min(axis=0), -t.max(axis=0)])
        own = np.where(t <= 0, 1.0, special.stdtr(self.own.freedom(contrasts), -t))
        return np.maximum(super().exclusion_alphas(contrasts, nulls, noise), own)

    def joint_pvalue(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> float:
        """Reject only if the target's own F test rejects too; Pratt's gain has no joint form."""
        own = self._own_joint_pvalue(contrasts, nulls, noise)
        return float(np.maximum(super().joint_pvalue(contrasts, nulls, noise), own))

    def _own_joint_pvalue(self, contrasts: Array, nulls: Array, noise: Noise) -> float:
        """With the contrasts K and the gap d = Kβ̂₀ − nulls, F = dᵀ(KC₀₀Kᵀ + noise)⁻¹d / q."""
        own = self.own
        if not own.estimable(contrasts).all():
            return np.nan
        covariance = contrasts @ own.covariance @ contrasts.T + noise
        statistic = wald_statistic(contrasts @ own.center - nulls, covariance) / len(nulls)
        return float(special.fdtrc(len(nulls), np.min(own.freedom(contrasts)), statistic))

    def average(
        self, contrast: Array, rest: float, noise: float, own: OwnAverage | None, alpha: float
    ) -> Array:
        """Take the target's `own` estimate of its average, if there is one, in place of aᵀβ̂₀."""
        if own is None:
            return super().average(contrast, rest, noise, own, alpha)
        ((lower, upper),) = self.union.hull(contrast, alpha, noise) + rest
        own = replace(own, variance=own.variance + self.departure.variance)
        ((low, high),) = own.interval(min(alpha, 0.5))
        low, high = low + self.departure.lower, high + self.departure.upper
        return np.array([[min(lower, low), max(upper, high)]])


@dataclass(frozen=True, kw_only=True)
class FabEstimand(TargetEstimand):
    """β₀: the FAB interval, in which the sources' `forecast` only splits α between the tails."""

    forecast: Forecast

    def _prior(
        self, contrasts: Array, center: Array, variance: Array, noise: Noise
    ) -> tuple[Array, Array, Array]:
        """Give the own error s, and the prior's centre less y and its variance, in units of s.

        If the forecast μ covaries with y, let κ = cov(μ, y) / s². Then (μ − κy) / (1 − κ) is
        independent of y, and has the variance (τ² − κ²s²) / (1 − κ)². `noise` is in both, unless
        the target has its own departure.
        """
        forecast, variance = self.forecast, np.maximum(variance, 1e-300)
        spread, shared = (
            variances_of(contrasts, forecast.covariance[None])[0] + noise,
            np.einsum("ip,ip->i", contrasts @ forecast.shared, contrasts),
        )
        kappa = (shared + (noise if self.departure == Departure() else 0.0)) / variance
        rest, error = np.maximum(1 - kappa, 1e-3), np.sqrt(variance)
        gaps = (contrasts @ forecast.mean - center) / error / rest
        variances = np.maximum(spread / variance - kappa**2, 0) / rest**2
        return error, np.clip(gaps, -1e8, 1e8), np.minimum(variances, 1e16)

    def _limits(
        self,
        contrasts: Array,
        center: Array,
        variance: Array,
        noise: Noise,
        freedom: Any,
        alpha: float,
    ) -> Array:
        error, gaps, variances = self._prior(contrasts, center, variance, noise)
        return center[:, None] + error[:, None] * fab_limits(gaps, variances, freedom, alpha)

    def _ends(self, contrasts: Array, noise: Noise) -> list[tuple[Array, Array]]:
        """Give the own estimate and its variance, at each distinct end of the departure."""
        centers, variances = np.broadcast_arrays(*self._own(contrasts, noise))
        ends = list(zip(centers, variances, strict=True))
        return ends[:1] if self.departure.lower == self.departure.upper else ends

    def interval(self, contrasts: Array, alpha: float, noise: Noise = 0.0) -> Array:
        """Give lower and upper limits, (q, 2)."""
        freedom = self.own.freedom(contrasts)
        limits = np.array(
            [
                self._limits(contrasts, *own, noise, freedom, alpha)
                for own in self._ends(contrasts, noise)
            ]
        )
        return np.column_stack([limits[:, :, 0].min(axis=0), limits[:, :, 1].max(axis=0)])

    def pvalues(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> Array:
        """Give the smallest α at which each interval excludes its null, (q,)."""
        pvalues, sides = [], []
        for center, variance in self._ends(contrasts, noise):
            error, *prior = self._prior(contrasts, center, variance, noise)
            z = np.clip((center - nulls) / error, -1e8, 1e8)
            pvalues.append(fab_pvalues(z, prior[0], prior[1], self.own.freedom(contrasts)))
            sides.append(np.sign(z))
        # A null between the ends of a departure is never excluded.
        return np.where(np.ptp(sides, axis=0) > 0, 1.0, np.max(pvalues, axis=0))

    def joint_pvalue(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> float:
        """Give the target's own F test."""
        return self._own_joint_pvalue(contrasts, nulls, noise)

    def average(
        self, contrast: Array, rest: float, noise: float, own: OwnAverage | None, alpha: float
    ) -> Array:
        """Take the target's `own` estimate of its average, if there is one, in place of aᵀβ̂₀."""
        if own is None:
            return self.interval(contrast, alpha, noise) + rest
        departure = self.departure
        centers = own.center - rest + np.array([departure.lower, departure.upper])
        variances, contrasts = np.full(2, own.variance + departure.variance), contrast[[0, 0]]
        limits = self._limits(contrasts, centers, variances, noise, own.degrees_of_freedom, alpha)
        return np.diag(limits)[None] + rest


ESTIMANDS = ("guard", "target")


def choose_intervals(
    estimand: str, union: ScreenedUnion, own: OwnFit, forecast: Forecast | None
) -> GuardEstimand:
    """Give the inference for an estimand. With a `forecast`, the target's is exact."""
    if estimand == "guard":
        return GuardEstimand(union, own)
    return (
        TargetEstimand(union, own)
        if forecast is None
        else FabEstimand(union, own, forecast=forecast)
    )


def conflict_test(library: Library, mixture: Mixture, contrasts: Array) -> tuple[Array, Array]:
    """Give z for GUARD less target-only, and its p-value after Holm's adjustment, each (q,).

    The difference is aᵀB̂(γ̂ − e₀), with variance (γ̂ − e₀)ᵀV(a)(γ̂ − e₀).
    """
    weights, projectors, own = mixture.weights, mixture.projectors, OwnFit.of(library)
    on_sources = weights[:, 1:].sum(axis=1, keepdims=True)
    covariance = library.mix_covariance(np.hstack([-on_sources, weights[:, 1:]])[None], projectors)
    variance = variances_of(contrasts, covariance)[0]
    # Where nothing is borrowed, the difference and its variance are both rounding.
    real = variance > 1e-12 * on_sources.max() ** 2 * own.estimate(contrasts)[1]
    z = standardized(np.where(real, contrasts @ library.step(weights, projectors), 0.0), variance)
    tested = own.estimable(contrasts)
    order = np.flatnonzero(tested)[np.argsort(-np.abs(z[tested]))]
    stepped = 2 * special.ndtr(-np.abs(z[order])) * np.arange(len(order), 0, -1)
    adjusted = np.full(len(z), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(stepped), 1.0)
    return np.where(tested, z, np.nan), adjusted
