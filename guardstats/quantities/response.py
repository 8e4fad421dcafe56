"""A response, which is what a fit predicts of a row, and its mean over a population of rows.

Every reported number but a coefficient is a function of such means. There are q estimates, p
coefficients, N rows, and u independent units among those rows.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.data.inputs import Inputs
from guardstats.data.study import Domain, Study
from guardstats.estimators.averages import Mean, own_means
from guardstats.inference.laws import Inference
from guardstats.inference.own import OwnFit
from guardstats.inference.quantity import Difference, Linear, Own, Quantity
from guardstats.models.families import FAMILIES, Family
from guardstats.models.geometry import unwhiten, whiten
from guardstats.models.sampling import SamplingDesign


@dataclass(frozen=True)
class Response:
    """The mean g(η) of a row, with the `family`'s g. Here η is Aᵀβ; a risk has a subclass.

    Attributes
    ----------
    coefficients, pull : ndarray
        β, whitened by `root`, and the step that takes Firth's pull out of its means.
    owns : tuple of OwnFit
        The target's own fit, as `Quantity.owns` has its estimates.
    noise : float
        A variance of every η, beside that of the coefficients.
    is_outcome : bool
        Whether it is the outcome's mean, which the labels can also give directly.
    """

    family: Family
    root: Array
    coefficients: Array
    pull: Array
    owns: tuple[OwnFit, ...]
    noise: float = 0.0
    is_outcome: bool = True

    @cached_property
    def params(self) -> Array:
        """β in the user's units."""
        return unwhiten(self.coefficients, self.root)

    @property
    def when(self) -> str:
        """What a title must add to say which mean this is."""
        return ""

    def linearise(self, design: Array) -> tuple[Array, Array]:
        """Give η in rows of A, (N,), and its gradient in the user's coefficients, (N, p)."""
        return design @ self.params, design

    def along(self, design: Array, slope: Array) -> tuple[Array, Array]:
        """Give the derivatives of those two, as the rows move by their `slope`."""
        return self.linearise(slope)

    def reported(self, means: Any) -> Any:
        """Turn g(η) into the number that was asked for. The map is linear."""
        return means

    def inference(self, of_fit: Inference) -> Inference:
        """Give the errors of all the coefficients that η depends on, from the fit's own."""
        return of_fit

    def own_means(self, inputs: Inputs, groups: Sequence[Array]) -> list[Mean | None]:
        """Give the mean in some groups of the target's rows, from their own labels."""
        return own_means(inputs.study, inputs.imputers, groups)

    def describes_rows(self, study: Study, found: Quantity) -> bool:
        """Say whether its mean over some of a study's rows, `found`, is what happens to them."""
        return True

    def require_events(self) -> None:
        """Refuse to compare means that are zero by construction."""

    def at(self, coefficients: Array) -> Self:
        """Give the same response under other coefficients."""
        return replace(self, coefficients=coefficients)

    def of_rows(self, design: Array, noise: float) -> Quantity:
        """Give η in each row. Both estimates are by its tangent at the fit."""
        linear, gradients = self.linearise(design)
        gradients = whiten(gradients, self.root)
        tangent = Linear(gradients, linear - gradients @ self.coefficients, noise)
        return replace(Quantity.of(tangent, self.coefficients, self.owns), values=linear)

    def quantity(
        self, estimate: Callable[["Response"], "Estimates"], back: Callable[[Array], Array]
    ) -> Quantity:
        """Give some function of its means, worked out at the fit and at the target's own fit.

        Each gets its own gradient, since a difference of small risks is proportional to their
        level. Firth's pull is out of both.
        """
        found, owns = estimate(self.at(self.coefficients + self.pull)), []
        for own in map(OwnFit.without_pull, self.owns):
            owns.append(Own.of(own, estimate(self.at(own.center)).linear(own.center)))
        return Quantity(found.values, found.linear(self.coefficients), tuple(owns), back)

    def contrast(self, pair: Callable[["Response"], "Estimates"], *, as_ratio: bool) -> Quantity:
        """Give the second of a `pair` of means over the first, or less it.

        The blend's difference of risks is on the scale of atanh, so that its limits stay within ±1.
        """
        if as_ratio:
            return self.quantity(lambda of: pair(of).log_ratio(), FAMILIES["poisson"].mean)
        if 1 in self.family.edges:
            found = self.quantity(lambda of: pair(of).difference().bounded(), np.tanh)
        else:
            found = self.quantity(lambda of: pair(of).difference(), np.asarray)
        if self.family.linear:
            return found
        owns = []
        for own in map(OwnFit.without_pull, self.owns):
            linked = pair(at := self.at(own.center)).linked(at)
            covariance = linked.linear(own.center).spread(own.covariance)
            gap = Own.of(own, linked.difference().linear(own.center))
            exact = Difference(self.family, linked.values + 0 * gap.values, covariance)
            owns.append(replace(gap, count=exact))
        return replace(found, owns=tuple(owns))


@dataclass(frozen=True)
class Rows:
    """A population: some rows as they are, or with a variable changed.

    `design` is A in the user's units, (N, p), and the `weights` and `offset` are (N,). With
    `slope`, which is ∂A/∂x, the rows stand for the mean's derivative in x. `places` are those of
    the target's rows.
    """

    design: Array
    weights: Array
    offset: Array
    slope: Array | None = None
    places: Any = None

    @classmethod
    def of(cls, target: Domain, rows: Any, design: Array) -> "Rows":
        """Give some of the target's rows, with this design.

        If only its labels have every term, they stand for the others by their raked weights.
        """
        weights = target.patient_weights[rows]
        if raking := target.review and target.review.averaging:
            raked = np.pad(raking.weights, (0, target.n_rows - target.n_labeled))[rows]
            weights = raked if raked.any() else weights
        return cls(design, weights, target.offset[rows], places=rows)


@dataclass(frozen=True)
class Estimates:
    """Some smooth functions of one fit, with each source of their errors to first order.

    Attributes
    ----------
    values, gradients : ndarray
        The estimates, (q,), and their gradients in the whitened coefficients, (q, p).
    level_errors : ndarray
        (q,): how far each moves with one standard error of the response's `noise`.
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
    def _of_rows(self) -> Array:
        return self.sampling.covariance(self.units, self.row_errors.T)

    def linear(self, coefficients: Array) -> Linear:
        """Give c + Gβ + e, which has these values at these `coefficients`."""
        noise = np.outer(self.level_errors, self.level_errors) + self._of_rows
        return Linear(self.gradients, self.values - self.gradients @ coefficients, noise)

    def condensed(self) -> "Estimates":
        """Put q independent errors in place of the units', with the same covariance."""
        variances, axes = np.linalg.eigh(np.nan_to_num(self._of_rows))
        errors, units = axes * np.sqrt(np.maximum(variances, 0)), np.arange(len(axes))
        return replace(self, row_errors=errors, units=units, sampling=SamplingDesign())

    def transformed(self, values: Array, jacobian: Array) -> "Estimates":
        """Give functions of the estimates, (r,), from their Jacobian, (r, q): the delta method."""
        errors = {name: jacobian @ getattr(self, name) for name in _ERRORS}
        return replace(self, values=values, **errors)

    def combined(self, matrix: Array) -> "Estimates":
        """Give linear combinations of the estimates, one for each row of the matrix, (r, q)."""
        return self.transformed(matrix @ self.values, matrix)

    def difference(self) -> "Estimates":
        """Give the second of two estimates less the first."""
        return self.combined(np.array([[-1.0, 1.0]]))

    def log_ratio(self) -> "Estimates":
        """Give the log of the second of two estimates over the first; NaN unless positive."""
        first, second = self.values
        if not min(first, second) > 0:
            return self.transformed(np.array([np.nan]), np.zeros((1, 2)))
        return self.transformed(np.log([second / first]), np.array([[-1 / first, 1 / second]]))

    def quotient(self) -> "Estimates":
        """Give the second of two estimates over the first; NaN unless the first is positive."""
        first, second = self.values
        if not first > 0:
            return self.log_ratio()
        jacobian = np.array([[-second / first, 1.0]]) / first
        return self.transformed(np.array([second / first]), jacobian)

    def linked(self, response: Response) -> "Estimates":
        """Put means on the link's scale, where each has the response's noise as a row's η does."""
        family, values = response.family, self.values
        linked = self.transformed(family.link(values), np.diag(1 / family.variance(values)))
        return replace(linked, level_errors=np.full(len(values), np.sqrt(response.noise)))

    def bounded(self) -> "Estimates":
        """Put differences of risks on the scale of atanh."""
        risks = np.clip(self.values, -0.999999, 0.999999)
        return self.transformed(np.arctanh(risks), np.diag(1 / (1 - risks**2)))


_ERRORS = ("gradients", "level_errors", "row_errors")


def standardise(
    response: Response, versions: Iterable[Rows], sampled_in: Study | None = None
) -> Estimates:
    """Give the weighted mean of the response in each version of the rows, one at a time.

    With η at its offset, a row's prediction is m = g(η), and its gradient is g′A. For a slope,
    with s = βᵀ∂A/∂x, they are m = g′s and g″sA + g′∂A/∂x. The response's noise moves every η alike.

    The rows are fixed, unless they are those of the target of `sampled_in`. Then a row with the
    share w has the influence w(m − mean m), which raking spreads over the unreviewed rows too.
    """
    family, values, gradients, levers, influences = response.family, [], [], [], []
    units, sampling = np.zeros(0, dtype=int), SamplingDesign()
    if sampled_in is not None:
        units, sampling = sampled_in.target.distinct_units, sampled_in.sampling
    for rows in versions:
        (linear, design), share = response.linearise(rows.design), rows.weights / rows.weights.sum()
        mean = family.mean(linear + rows.offset)
        each, derivative = mean, share * family.variance(mean)
        gradient = np.zeros(len(response.params))
        if rows.slope is not None:
            change, slope = response.along(rows.design, rows.slope)
            gradient = derivative @ slope
            each = family.variance(mean) * change
            derivative = derivative * family.variance_slope(mean) * change
        values.append(share @ each)
        gradients.append(gradient + derivative @ design)
        levers.append(derivative.sum())
        if sampled_in is not None:
            target, influence = sampled_in.target, np.zeros(sampled_in.target.n_rows)
            influence[rows.places] = share * (each - values[-1])
            if raking := target.review and target.review.averaging:
                of_labels, influence[: target.n_labeled] = influence[: target.n_labeled].copy(), 0
                influence += raking.influence(of_labels[:, None])[:, 0]
            influences.append(np.bincount(target.units, influence)[units])
    return Estimates(
        values=np.array(values),
        gradients=whiten(np.array(gradients), response.root),
        level_errors=np.array(levers) * np.sqrt(response.noise),
        row_errors=np.reshape(influences, (len(values), len(units))),
        units=units,
        sampling=sampling,
    )


def over_imputations(each: Sequence[Estimates]) -> Estimates:
    """Average the estimates from each imputed frame. The first stands for the rows' sampling."""
    names = ("values", "gradients", "level_errors")
    return replace(each[0], **{n: np.mean([getattr(e, n) for e in each], axis=0) for n in names})


def stacked(parts: Sequence[Estimates], *, same_rows: bool = True) -> Estimates:
    """Join estimates from the same rows; or else condensed ones, whose rows are independent."""
    names = ("values", *_ERRORS[: 3 if same_rows else 2])
    joined: dict[str, Any] = {n: np.concatenate([getattr(p, n) for p in parts]) for n in names}
    if not same_rows:
        errors = linalg.block_diag(*(part.row_errors for part in parts))
        joined |= {"row_errors": errors, "units": np.arange(errors.shape[1])}
    return replace(parts[0], **joined)
