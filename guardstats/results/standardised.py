"""Standardised means, with their errors: the one computation behind averages and margins.

There are q estimates, p coefficients, N rows, and u independent units among those rows.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from guardstats._doubts import Doubt, doubt, note
from guardstats._typing import Array
from guardstats.design.geometry import whiten
from guardstats.design.study import Domain, Study
from guardstats.exceptions import DataWarning, FormulaWarning
from guardstats.families.family import Family
from guardstats.inference.estimands import FabEstimand, TargetEstimand
from guardstats.results.prediction import Fit, Intervals
from guardstats.samples.designs import SamplingDesign


@dataclass(frozen=True)
class Rows:
    """One version of some rows: as they are, with a variable changed, or weighted to a subgroup.

    `design` is A in the user's units, (N, p), and the `weights` and `offset` are (N,). With
    `slope`, which is ∂A/∂x, the rows stand for the mean's derivative in x. `units` are those of the
    target's rows.
    """

    design: Array
    weights: Array
    offset: Array
    slope: Array | None = None
    units: Array | None = None

    @classmethod
    def of(cls, target: Domain, rows: Any, design: Array) -> "Rows":
        """Give some of the target's rows, with this design."""
        weights, offset = target.patient_weights[rows], target.offset[rows]
        return cls(design, weights, offset, units=target.units[rows])


@dataclass(frozen=True)
class Estimates:
    """Some smooth functions of a fit, with each source of their errors to first order.

    Attributes
    ----------
    values, gradients : ndarray
        The estimates, (q,), and their gradients in the whitened coefficients, (q, p).
    level_errors : ndarray
        (q,): how far each moves with one standard error of the fit's `noise` in the level.
    row_errors : ndarray
        (q, u): the influence of each of the `units`, drawn by `sampling`. Fixed rows have none.
    """

    values: Array
    gradients: Array
    level_errors: Array
    row_errors: Array
    units: Array
    sampling: SamplingDesign

    @property
    def noise(self) -> Array:
        """The covariance, (q, q), that is not the coefficients': the level's and the rows'."""
        of_rows = self.sampling.covariance(self.units, self.row_errors.T)
        return np.outer(self.level_errors, self.level_errors) + of_rows

    def covariance(self, of_coefficients: Array) -> Array:
        """Give GΩGᵀ + `noise`, (q, q), for the gradients G and the coefficients' covariance Ω."""
        return self.gradients @ of_coefficients @ self.gradients.T + self.noise

    def errors(self, of_coefficients: Array) -> Array:
        """Give the standard errors, (q,)."""
        return np.sqrt(np.maximum(np.diag(self.covariance(of_coefficients)), 0))

    def intercepts(self, fit: Fit) -> Array:
        """Give c, (q,), such that to first order the estimates are c + Gβ."""
        return self.values - self.gradients @ fit.coefficients

    def transformed(self, values: Array, jacobian: Array) -> "Estimates":
        """Give functions of the estimates, (r,), from their Jacobian, (r, q): the delta method."""
        errors = {name: jacobian @ getattr(self, name) for name in _ERRORS}
        return replace(self, values=values, **errors)

    def difference(self) -> "Estimates":
        """Give the second of two estimates less the first."""
        return self.transformed(np.diff(self.values), np.array([[-1.0, 1.0]]))

    def log_ratio(self) -> "Estimates":
        """Give the log of the second of two positive estimates over the first."""
        first, second = self.values
        return self.transformed(np.log([second / first]), np.array([[-1 / first, 1 / second]]))

    def quotient(self) -> "Estimates":
        """Give the second of two estimates over the first."""
        first, second = self.values
        jacobian = np.array([[-second / first, 1.0]]) / first
        return self.transformed(np.array([second / first]), jacobian)

    def linked(self, family: Family, level_noise: float) -> "Estimates":
        """Put means on the link's scale, where each has the level's noise as a prediction does."""
        linked = self.transformed(
            family.link(self.values), np.diag(1 / family.variance(self.values))
        )
        return replace(linked, level_errors=np.full(len(self.values), np.sqrt(level_noise)))


_ERRORS = ("gradients", "level_errors", "row_errors")


def standardise(fit: Fit, versions: Iterable[Rows], sampled_in: Study | None = None) -> Estimates:
    """Give the weighted mean of the predictions in each version of the rows, one at a time.

    With η = Aᵀβ + offset, a row's prediction is m = g(η), and its gradient is g′A. For a slope,
    with s = βᵀ∂A/∂x, they are m = g′s and g″sA + g′∂A/∂x. The fit's `noise` moves every η alike.

    For a risk, `fit` is the fit at that time. The rows are fixed, unless they are those of the
    target of `sampled_in`. Then a row with the share w has the influence w(m − mean m).
    """
    family, values, gradients, levers, influences = fit.family, [], [], [], []
    units, sampling = np.zeros(0, dtype=int), SamplingDesign()
    if sampled_in is not None:
        units, sampling = sampled_in.target.distinct_units, sampled_in.sampling
    for rows in versions:
        (linear, design), share = fit.linearised(rows.design), rows.weights / rows.weights.sum()
        mean = family.mean(linear + rows.offset)
        each, derivative = mean, share * family.variance(mean)
        gradient = np.zeros(len(fit.params))
        if rows.slope is not None:
            change, slope = fit.along(rows.design, rows.slope)
            gradient = derivative @ slope
            each = family.variance(mean) * change
            derivative = derivative * family.variance_slope(mean) * change
        values.append(share @ each)
        gradients.append(gradient + derivative @ design)
        levers.append(derivative.sum())
        if sampled_in is not None:
            influence = share * (each - values[-1])
            influences.append(np.bincount(np.asarray(rows.units), influence, units[-1] + 1)[units])
    return Estimates(
        values=np.array(values),
        gradients=whiten(np.array(gradients), fit.root),
        level_errors=np.array(levers) * np.sqrt(fit.noise),
        row_errors=np.reshape(influences, (len(values), len(units))),
        units=units,
        sampling=sampling,
    )


def over_imputations(each: Sequence[Estimates]) -> Estimates:
    """Average the estimates from each imputed frame. The first stands for the rows' sampling."""
    names = ("values", "gradients", "level_errors")
    return replace(each[0], **{n: np.mean([getattr(e, n) for e in each], axis=0) for n in names})


def stacked(parts: Sequence[Estimates]) -> Estimates:
    """Join estimates from the same rows."""
    names = ("values", *_ERRORS)
    joined: dict[str, Any] = {n: np.concatenate([getattr(p, n) for p in parts]) for n in names}
    return replace(parts[0], **joined)


def target_means(fit: Fit, some: Sequence[Array] | None = None) -> Estimates:
    """Give the mean prediction over the target's rows, or `some` of each imputation's."""
    each = []
    for i, study in enumerate(inputs.study for inputs in fit.inputs):
        target, rows = study.target, slice(None) if some is None else some[i]
        design = fit.own_columns(study, target.matrix[rows])
        each.append(standardise(fit, [Rows.of(target, rows, design)], study))
    return over_imputations(each)


def bounded_difference(effects: Estimates, of_risks: Array) -> Estimates:
    """Put the marked differences on the scale of atanh, so that their limits stay within ±1."""
    risks = np.clip(effects.values * of_risks, -0.999999, 0.999999)
    values = np.where(of_risks, np.arctanh(risks), effects.values)
    return effects.transformed(values, np.diag(1 / (1 - risks**2)))


def at_own(fit: Fit, intervals: Intervals) -> Fit:
    """Give the fit at which to take the delta method: for an exact interval, the target's own."""
    if isinstance(intervals, FabEstimand):
        return replace(fit, coefficients=intervals.own.center)
    return fit


def with_own_piece(
    intervals: Intervals, fit: Fit, found: Estimates, estimate: Callable[[Fit], Estimates]
) -> Intervals:
    """Work out the own piece of the "target" interval anew. `found` is `estimate` of the fit.

    A difference of small risks is proportional to their level, so the blend's gradient gives the
    wrong error where the target's level is another. So it is taken `at_own`, and at each end of any
    departure of the target's hazard.
    """
    own_fit = at_own(fit, intervals)
    if not isinstance(intervals, TargetEstimand) or (
        own_fit is fit and not intervals.departure.upper
    ):
        return intervals
    departure, pieces = intervals.departure, []
    for shift in dict.fromkeys([departure.lower, departure.upper]):
        moved = estimate(own_fit.shifted(shift) if shift else own_fit)
        center, variance = intervals.own.estimate(moved.gradients)
        levers = moved.gradients @ intervals.own.constant
        variance += np.diag(moved.noise) + levers**2 * departure.variance
        pieces.append([center + moved.intercepts(own_fit) - found.intercepts(fit), variance])
    centers, variances = np.swapaxes(pieces, 0, 1)
    return replace(intervals, departed=(centers, variances))


@dataclass(frozen=True)
class Inferred:
    """Estimates with their intervals, on a scale from which `back` returns.

    To first order each is a contrast of β, (q, p), plus `rest`, with the further variance `noise`.
    """

    values: Array
    contrasts: Array
    rest: Array
    noise: Array
    intervals: Intervals
    back: Callable[[Array], Array]

    @classmethod
    def of(
        cls,
        fit: Fit,
        found: Estimates,
        intervals: Intervals,
        back: Callable[[Array], Array] = np.asarray,
    ) -> "Inferred":
        """Keep what the intervals need, and let go of the rows' influence."""
        noise = np.diag(found.noise)
        return cls(found.values, found.gradients, found.intercepts(fit), noise, intervals, back)

    @property
    def estimates(self) -> Array:
        """The estimates, (q,)."""
        return self.back(self.values)

    def limits(self, alpha: float) -> Array:
        """Give the lower and upper limits, (q, 2)."""
        return self.back(
            self.intervals.interval(self.contrasts, alpha, self.noise) + self.rest[:, None]
        )

    def pvalues(self) -> Array:
        """Give the smallest α at which each interval excludes zero on its scale, (q,)."""
        return self.intervals.pvalues(self.contrasts, -self.rest, self.noise)


def target_doubts(fit: Fit, *, of_contrasts: bool = False) -> tuple[Doubt, ...]:
    """Say why a mean over the target's rows may not be the target's mean.

    For `of_contrasts`, the rows that were dropped get a note, and no warning.
    """
    study = fit.inputs[0].study
    dropped, kept = study.target.n_missing, study.target.n_rows
    # A comparator may add an intercept of its own.
    has_constant = study.constant(study.root) is not None or any(
        name not in study.names for name in fit.recipe.names
    )
    say = note if of_contrasts else partial(doubt, DataWarning)
    return say(
        [f"{dropped:,} of the target's {dropped + kept:,}"] if dropped else [],
        "The average leaves out {} rows, which were dropped for a missing covariate. It describes "
        "the complete rows, which may differ from the rest. To cover all, impute and use pool.",
    ) + doubt(
        FormulaWarning,
        [] if has_constant else ["no intercept"],
        "The formula has {}, so its average prediction need not be near the target's mean, and no "
        "interval allows for that. Add an intercept.",
    )
