"""The laws that turn a quantity into limits and p-values. The screened union is one more."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy import linalg, special

from guardstats._typing import Array
from guardstats.estimators.guide.point import Forecast
from guardstats.inference.fab import fab_limits, fab_pvalues
from guardstats.inference.own import joint_covariance
from guardstats.inference.quantity import Own, Quantity, diagonal
from guardstats.inference.union import (
    ScreenedUnion,
    hull_of,
    standardized,
    variances_of,
    wald_statistic,
)

ESTIMANDS = ("guard", "target")


class Law(Protocol):
    """Inference for the q numbers of a quantity."""

    def interval(self, quantity: Quantity, alpha: float) -> Array:
        """Give lower and upper limits, (q, 2), on the scale that is reported."""

    def pvalues(self, quantity: Quantity) -> Array:
        """Give the smallest α at which each interval excludes the null, (q,)."""

    def joint_pvalue(self, quantity: Quantity) -> float:
        """Test all the numbers at once."""

    def joined(self, other: Any, correlation: Array) -> "Law":
        """Give the law of two fits' stacked coefficients, from the correlation of their errors."""


@dataclass(frozen=True)
class Student:
    """The t interval about the target's own estimate."""

    def offsets(self, own: Own, alpha: float) -> Array:
        """Give the limits less the estimate, in standard errors, (q, 2)."""
        quantile = -special.stdtrit(own.freedom, alpha / 2)
        return np.outer(np.broadcast_to(quantile, len(own.values)), [-1, 1])

    def tails(self, own: Own, z: Array) -> Array:
        """Give the p-values of estimates that are `z` standard errors above the null."""
        return 2 * special.stdtr(own.freedom, -np.abs(z))

    def interval(self, quantity: Quantity, alpha: float) -> Array:
        return quantity.own_limits(lambda own: self.offsets(own, alpha))

    def pvalues(self, quantity: Quantity) -> Array:
        return quantity.own_pvalues(self.tails)

    def joint_pvalue(self, quantity: Quantity) -> float:
        """Give the F test of yᵀS⁻¹y / q, for own estimates y with the covariance S."""
        if not quantity.owns or np.isnan((own := quantity.owns[-1]).values).any():
            return np.nan
        size = len(own.values)
        statistic = wald_statistic(own.values, own.spread) / size
        return float(special.fdtrc(size, np.min(own.freedom), statistic))

    def joined(self, other: Any, correlation: Array) -> Self:
        return self


@dataclass(frozen=True)
class Fab(Student):
    """The FAB interval, in which the sources' `forecast` only splits α between the two tails."""

    forecast: Forecast

    def _prior(self, own: Own) -> tuple[Array, Array]:
        """Give the prior's centre less the own estimate y, and its variance, in y's errors s.

        If the forecast μ covaries with y, let κ = cov(μ, y) / s². Then (μ − κy) / (1 − κ) is
        independent of y, and has the variance (τ² − κ²s²) / (1 − κ)².
        """
        forecast, model = self.forecast, own.model
        variance = np.maximum(diagonal(own.spread), 1e-300)
        shared = np.einsum("qp,qp->q", model.gradients @ forecast.shared, model.gradients)
        kappa = (shared + (diagonal(model.noise) if own.shares_noise else 0.0)) / variance
        rest = np.maximum(1 - kappa, 1e-3)
        gaps = (model.at(forecast.mean) - own.values) / np.sqrt(variance) / rest
        variances = np.maximum(model.errors(forecast.covariance) ** 2 / variance - kappa**2, 0)
        return np.clip(gaps, -1e8, 1e8), np.minimum(variances / rest**2, 1e16)

    def offsets(self, own: Own, alpha: float) -> Array:
        return fab_limits(*self._prior(own), own.freedom, alpha)

    def tails(self, own: Own, z: Array) -> Array:
        return fab_pvalues(z, *self._prior(own), own.freedom)

    def joined(self, other: "Fab", correlation: Array) -> Self:
        a, b = self.forecast, other.forecast
        blocks = (
            linalg.block_diag(a.covariance, b.covariance),
            linalg.block_diag(a.shared, b.shared),
        )
        return type(self)(Forecast(np.append(a.mean, b.mean), *blocks))


@dataclass(frozen=True)
class Pratt:
    """The hull of the union and the own estimate ± t(1 − α) errors, as files up to 0.4 hold."""

    union: ScreenedUnion

    def interval(self, quantity: Quantity, alpha: float) -> Array:
        union = self.union.interval(quantity, alpha)
        own = Student().interval(quantity, min(2 * alpha, 1))
        return np.column_stack([np.minimum(union, own)[:, 0], np.maximum(union, own)[:, 1]])

    def pvalues(self, quantity: Quantity) -> Array:
        def one_sided(side: int) -> Array:
            return quantity.own_pvalues(
                lambda own, z: np.where(side * z <= 0, 1.0, special.stdtr(own.freedom, -side * z))
            )

        each = np.maximum(
            self.union.exclusion_alphas(quantity.blend), [one_sided(1), one_sided(-1)]
        )
        return np.minimum(each.min(axis=0), 1.0)

    def joint_pvalue(self, quantity: Quantity) -> float:
        return float(
            np.maximum(self.union.joint_pvalue(quantity), Student().joint_pvalue(quantity))
        )

    def joined(self, other: "Pratt", correlation: Array) -> Self:
        return type(self)(self.union.joined(other.union, correlation))


@dataclass(frozen=True)
class Pieces:
    """The hull of t intervals about some `centers`, (m, p). A single piece is an ordinary one."""

    centers: Array
    covariances: Array
    degrees_of_freedom: float = np.inf

    def _variances(self, quantity: Quantity) -> Array:
        blend = quantity.blend
        return variances_of(blend.gradients, self.covariances) + diagonal(blend.noise)

    def interval(self, quantity: Quantity, alpha: float) -> Array:
        half = -special.stdtrit(self.degrees_of_freedom, alpha / 2) * np.sqrt(
            self._variances(quantity)
        )
        return quantity.back(hull_of(quantity.blend.at(self.centers), half).T).T

    def pvalues(self, quantity: Quantity) -> Array:
        gaps = quantity.blend.at(self.centers)
        return hull_pvalues(gaps, self._variances(quantity), self.degrees_of_freedom)

    def joint_pvalue(self, quantity: Quantity) -> float:
        """Give the largest p-value of the pieces' F tests."""
        blend, size = quantity.blend, len(quantity.values)
        least = min(
            map(wald_statistic, blend.at(self.centers), map(blend.spread, self.covariances))
        )
        return float(special.fdtrc(size, min(self.degrees_of_freedom, 1e9), least / size))

    def joined(self, other: "Pieces", correlation: Array) -> Self:
        return type(self)(
            np.hstack([self.centers, other.centers]),
            joint_covariance(self.covariances, other.covariances, correlation),
            min(self.degrees_of_freedom, other.degrees_of_freedom),
        )


def hull_pvalues(gaps: Array, variances: Array, degrees_of_freedom: float) -> Array:
    """Give the α beyond which the hull of t intervals, stacked on the first axis, excludes 0."""
    t = standardized(gaps, variances)
    tails = special.stdtr(degrees_of_freedom, np.array([-t.min(axis=0), t.max(axis=0)]))
    return np.minimum(2 * tails.min(axis=0), 1.0)


@dataclass(frozen=True)
class Inference:
    """A fit's errors: a `law` for each estimand, and the `covariance` of its coefficients.

    Both are found when first needed. `estimand` is the one in force; a comparator has one law, and
    None here.
    """

    law: Callable[[str | None], Law]
    covariance: Callable[[], Array]
    estimand: str | None

    def _law(self, quantity: Quantity, estimand: str | None) -> Law:
        return self.law(estimand or self.estimand) if quantity.borrows else Student()

    def limits(self, quantity: Quantity, alpha: float, estimand: str | None = None) -> Array:
        """Give lower and upper limits, (q, 2)."""
        return self._law(quantity, estimand).interval(quantity, alpha)

    def pvalues(self, quantity: Quantity, estimand: str | None = None) -> Array:
        """Give the smallest α at which each interval excludes the null, (q,)."""
        return self._law(quantity, estimand).pvalues(quantity)

    def joint_pvalue(self, quantity: Quantity) -> float:
        """Test all the numbers at once; NaN if there are none."""
        if len(quantity.values) < 2:
            return float(self.pvalues(quantity)[0]) if len(quantity.values) else np.nan
        return self._law(quantity, None).joint_pvalue(quantity)

    def errors(self, quantity: Quantity) -> Array:
        """Give the standard errors, (q,), on the scale of the intervals."""
        if quantity.borrows:
            return quantity.blend.errors(self.covariance())
        return quantity.owns[-1].errors if quantity.owns else np.full(len(quantity.values), np.nan)

    def answers(self, quantity: Quantity, alpha: float, *, tested: bool = True) -> pd.DataFrame:
        """Give the one table: the fit's estimate and limits, then the target's own and its p-value.

        A comparator has no second answer, so there the p-value is its own.
        """
        first, second = ESTIMANDS if self.estimand else (None, None)
        frame = pd.DataFrame({"estimate": quantity.estimates})
        frame[["lower", "upper"]] = self.limits(quantity, alpha, first)
        if second:
            frame["own"] = quantity.own_estimates
            frame[["own_lower", "own_upper"]] = self.limits(quantity, alpha, second)
        return frame.assign(pvalue=self.pvalues(quantity, second) if tested else np.nan)

    def joined(self, other: "Inference", correlation: Array) -> "Inference":
        """Give the inference for two fits' stacked coefficients."""
        return Inference(
            lambda estimand: self.law(estimand).joined(other.law(estimand), correlation),
            lambda: joint_covariance(self.covariance(), other.covariance(), correlation),
            self.estimand,
        )
