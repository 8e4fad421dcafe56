"""Intervals and p-values for each of the two estimands.

There are q contrasts a of p terms: `contrasts` is (q, p), and `nulls` is (q,).
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.aggregation.mixture import Mixture
from guardstats.dml.library.library import Library, OwnAverage
from guardstats.dml.rubin import barnard_rubin, share_between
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
    library: Library

    def interval(self, contrasts: Array, alpha: float, noise: Noise = 0.0) -> Array:
        """Give lower and upper limits, (q, 2)."""
        return self.union.hull(contrasts, alpha, noise)

    def exclusion_alphas(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> Array:
        """Give the α beyond which each null is below the interval, and above it: (2, q)."""
        return self.union.exclusion_alphas(contrasts, nulls, noise)

    def pvalues(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> Array:
        """Give the smallest α at which each interval excludes its null, (q,)."""
        return np.minimum(self.exclusion_alphas(contrasts, nulls, noise).min(axis=0), 1.0)

    def joint_pvalue(self, contrasts: Array, nulls: Array) -> float:
        """Test several restrictions at once."""
        return self.union.joint_pvalue(contrasts, nulls)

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
        center, variance = target_only(self.library, contrasts)
        constant, departure = self.library.constant, self.departure
        lever = np.zeros(len(center)) if constant is None else contrasts @ constant
        shifts = np.outer([departure.lower, departure.upper], lever)
        return center + shifts, variance + lever**2 * departure.variance + noise

    def interval(self, contrasts: Array, alpha: float, noise: Noise = 0.0) -> Array:
        """Give lower and upper limits, (q, 2)."""
        lower, upper = super().interval(contrasts, alpha, noise).T
        centers, variance = self._own(contrasts, noise)
        quantile = np.maximum(target_only_quantile(self.library, contrasts, alpha), 0.0)
        low, high = hull_of(centers, quantile * np.sqrt(variance)).T
        return np.column_stack([np.minimum(lower, low), np.maximum(upper, high)])

    def exclusion_alphas(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> Array:
        """Give the α beyond which each null is below the interval, and above it: (2, q)."""
        centers, variance = self._own(contrasts, noise)
        t = standardized(centers - nulls, variance)
        t = np.array([t.min(axis=0), -t.max(axis=0)])
        own = np.where(t <= 0, 1.0, special.stdtr(target_freedom(self.library, contrasts), -t))
        return np.maximum(super().exclusion_alphas(contrasts, nulls, noise), own)

    def joint_pvalue(self, contrasts: Array, nulls: Array) -> float:
        """Reject only if the target's own F test rejects too; Pratt's gain has no joint form.

        With the contrasts K and the gap d = Kβ̂₀ − nulls, F = dᵀ(KC₀₀Kᵀ)⁻¹d / q.
        """
        library = self.library
        if not library.labels.estimable(contrasts).all():
            return np.nan
        covariance = contrasts @ library.covariance[0, :, 0] @ contrasts.T
        statistic = wald_statistic(contrasts @ library.target - nulls, covariance) / len(nulls)
        own = special.fdtrc(len(nulls), np.min(target_freedom(library, contrasts)), statistic)
        return max(super().joint_pvalue(contrasts, nulls), float(own))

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


ESTIMANDS = {"guard": GuardEstimand, "target": TargetEstimand}


def target_only(library: Library, contrasts: Array) -> tuple[Array, Array]:
    """Give aᵀβ̂₀ and aᵀC₀₀a, each (q,), or NaN where the labels do not give them."""
    variance = np.einsum("ip,ip->i", contrasts @ library.covariance[0, :, 0], contrasts)
    unknown = np.where(library.labels.estimable(contrasts), 0.0, np.nan)
    return contrasts @ library.target + unknown, np.maximum(variance, 0) + unknown


def target_freedom(library: Library, contrasts: Array) -> Any:
    """Give the degrees of freedom of aᵀβ̂₀: after imputation, Barnard and Rubin's."""
    if library.between is None:
        return library.labels.degrees_of_freedom
    share = share_between(library.between[:, 0], contrasts, target_only(library, contrasts)[1])
    return barnard_rubin(share, len(library.between), library.labels.degrees_of_freedom)


def target_only_quantile(library: Library, contrasts: Array, tail: float) -> Any:
    """Give the t quantile that leaves `tail` above it."""
    return -special.stdtrit(target_freedom(library, contrasts), tail)


def conflict_test(library: Library, mixture: Mixture, contrasts: Array) -> tuple[Array, Array]:
    """Give z for GUARD less target-only, and its p-value after Holm's adjustment, each (q,).

    The difference is aᵀB̂(γ̂ − e₀), with variance (γ̂ − e₀)ᵀV(a)(γ̂ − e₀).
    """
    weights, projectors = mixture.weights, mixture.projectors
    on_sources = weights[:, 1:].sum(axis=1, keepdims=True)
    covariance = library.mix_covariance(np.hstack([-on_sources, weights[:, 1:]])[None], projectors)
    variance = variances_of(contrasts, covariance)[0]
    # Where nothing is borrowed, the difference and its variance are both rounding.
    real = variance > 1e-12 * on_sources.max() ** 2 * target_only(library, contrasts)[1]
    z = standardized(np.where(real, contrasts @ library.step(weights, projectors), 0.0), variance)
    tested = library.labels.estimable(contrasts)
    order = np.flatnonzero(tested)[np.argsort(-np.abs(z[tested]))]
    stepped = 2 * special.ndtr(-np.abs(z[order])) * np.arange(len(order), 0, -1)
    adjusted = np.full(len(z), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(stepped), 1.0)
    return np.where(tested, z, np.nan), adjusted
