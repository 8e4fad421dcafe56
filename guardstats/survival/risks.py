"""A survival fit: its predictions, its `Response` at one time, and its test of proportionality."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import linalg, special

from guardstats._arguments import one_of
from guardstats._doubts import announce, doubt, listing
from guardstats._typing import Array
from guardstats.data.formula.recipe import Recipe
from guardstats.data.study import Domain, Study
from guardstats.equations.write import Equation
from guardstats.estimators.learners.propensity import label_rows
from guardstats.exceptions import BorrowedWholeWarning, InputError, NotApplicableError
from guardstats.inference.own import OwnFit
from guardstats.models.families import FAMILIES
from guardstats.models.regression import regress
from guardstats.quantities.fit import Fit, linear_in, over_rows
from guardstats.quantities.response import Response
from guardstats.survival.clock import Departure
from guardstats.survival.hazard import LOG_OF_NOTHING, Hazard, Risk
from guardstats.survival.incidence import (
    Cause,
    blanks,
    by_stratum,
    ends_until,
    incidences,
    require_followed,
    restricted_means,
    stratum_shares,
)
from guardstats.survival.report import extent
from guardstats.survival.responses import LogHazardRatio, RestrictedMean, RiskAt
from guardstats.survival.strata import strata_factors
from guardstats.survival.window import Cohort

_MOST_STEPS, _EVENTS_PER_STEP = 10, 3
_WHICH = ("risk", "survival", "linear", "mean", "restricted_mean")
_N_MOMENTS = 12


def _scores(study: Study, domain: Domain) -> tuple[Array, Array]:
    """Give a domain's units, and their efficient scores, (units, q), for the terms x_j g(t).

    g rises evenly over steps with equally many of its own events. With Z the cells' x_j g, less
    their projection on A, a cell's score is wZ(D − M).
    """
    family, times = cast(Hazard, study.family), np.asarray(domain.times)
    n_events = int(domain.outcome @ family.clock.covers(times[:, 1]))
    terms = study.labeled_design(domain)[:, family.terms]
    if n_events < 2 * _EVENTS_PER_STEP:
        return domain.units[:0], terms[:0]
    rows, size = (
        label_rows(study, domain, study.root),
        min(n_events // _EVENTS_PER_STEP, _MOST_STEPS),
    )
    strata, slopes = family.strata_of(rows.design), rows.design[:, family.terms]
    cohort = Cohort(times, domain.outcome, rows.weights, np.ones(len(times), dtype=bool))
    whole = cohort.clock((family.clock.knots[0], family.clock.horizon), size)
    clocks = cohort.stratum_clocks(strata, len(family.strata), whole, size)
    own = tuple(replace(s, clock=c) for s, c in zip(family.strata, clocks, strict=True))
    family, terms = Hazard(clock=whole, strata=own), terms - rows.share @ terms
    design = np.hstack([np.sqrt(family.constants(strata)), slopes])
    sample = family.cells(replace(rows, design=design), times)
    if len(sample.outcome) == 0:
        return domain.units[:0], terms[:0]
    cells, fit = sample.design, regress(family, sample, always_firth=False)
    trends = np.concatenate([(np.arange(k) + 0.5) / k - 0.5 for k in family.members.sum(axis=1)])
    mean, trend = family.predict(sample, fit.coefficients), trends[cells.step]
    residuals, by_row = sample.weights * (sample.outcome - mean), cells.totals
    terms = terms[: cells.row[-1] + 1]
    cross = by_row(sample.weights * mean * trend, cells.row).T @ terms
    projection = np.linalg.lstsq(cells.gram(sample.weights * mean), cross, rcond=1e-12)[0]
    raw = terms * np.bincount(cells.row, residuals * trend)[:, None]
    scores = raw - by_row(residuals, cells.row) @ projection
    # What is left of a term that the domain holds constant, or with one step, is rounding.
    scores *= (np.ptp(terms, axis=0) > 0) & trends.any()
    return rows.units[: len(scores)], scores


def proportional_pvalues(study: Study, domains: Sequence[Domain]) -> Array:
    """Give P(χ²₁ > U² / V) for each term, (q,), with U the sum of the scores and V its sandwich.

    It is NaN for a term on which the domains say nothing.
    """
    found = [_scores(study, domain) for domain in domains]
    pvalues = np.full(study.n_terms - study.family.terms.start, np.nan)
    if any(len(units) for units, _ in found):
        units, scores = map(np.concatenate, zip(*found, strict=True))
        for j, column in enumerate(scores.T):
            if (variance := study.sampling.variance(units, column)) > 0:
                pvalues[j] = special.chdtrc(1, column.sum() ** 2 / variance)
    return pvalues


@dataclass(frozen=True)
class HazardFit(Fit):
    """A fit whose first K coefficients are the steps of the baseline."""

    family: Hazard

    @property
    def causes(self) -> list[Cause]:
        """Each cause that ends a row's follow-up."""
        fits: list[Any] = [self, *([self.partner.fit] if self.partner else [])]
        return [Cause(fit.family, fit.params) for fit in fits]

    def response(self, times: Any = None, which: str = "mean") -> Response:
        one_of("which", which, _WHICH)
        root, coefficients, pull, own = self.root, self.coefficients, self.pull, self.own
        if which == "linear":
            about = root, coefficients, pull, (own,) if own else ()
            return LogHazardRatio(
                FAMILIES["gaussian"], *about, is_outcome=False, n_steps=self.family.n_steps
            )
        time, start = self.one_time(times), self.family.clock.knots[0]
        if (partner := self.partner) is not None:
            other = partner.fit
            root, pull = linalg.block_diag(root, other.root), np.append(pull, other.pull)
            coefficients = np.append(coefficients, other.coefficients)
            own = own and other.own and own.joined(other.own, partner.of_own)
        kind, moments, weights = RiskAt, np.array([time]), np.ones(1)
        if which == "restricted_mean":
            if time <= start:
                raise InputError(f"A restricted mean needs a time after the start, {start:g}.")
            # It is a mean of risks, so it has the mean of their errors, by their sizes.
            kind, moments = (
                RestrictedMean,
                start + (time - start) * (np.arange(_N_MOMENTS) + 0.5) / _N_MOMENTS,
            )
            weights = self.family.clock.read(moments) + 1e-300
        causes = self.causes[: None if which in ("survival", "restricted_mean") else 1]
        each = [[_clock_noise(own, t) for t in moments] for own, _ in by_stratum(causes)]
        noises = np.average(each, axis=1, weights=weights)
        counts = [np.interp(time, clock.knots, clock.counts) + 0.5 for clock in self.family.clocks]
        noise = float(np.average(noises, weights=counts))
        if own and any(lost := [s.lacks(time, own=True) for s in self.family.strata]):
            # The level of such a stratum is no more the target's to give than a term that it lacks.
            levels = root[:, : self.family.n_steps] @ self.family.members[lost].T
            own = replace(own, unidentified=linalg.orth(np.hstack([own.unidentified, levels])))
        owns = () if self.family.is_borrowed(time) else self._reshaped(own, moments, weights)
        return kind(
            Risk(),
            root,
            coefficients,
            pull,
            owns,
            noise,
            hazard=self.family,
            partner=partner,
            time=time,
            noises=noises,
            inputs=self.inputs,
            is_survival=which == "survival",
        )

    def _reshaped(self, own: OwnFit | None, moments: Array, weights: Array) -> tuple[OwnFit, ...]:
        """Give the own fit with the shape of the target's hazard, at each end of its range."""
        if own is None or self.timing is None:
            return (own,) if own else ()
        cause = self.causes[0]
        each = [self.timing.departure(self.family.clock, _shares(cause, t), t) for t in moments]
        departure = Departure(*np.average(each, axis=0, weights=weights))
        if departure == Departure():
            return (own,)
        return tuple(
            own.reshaped(shift, departure.variance) for shift in dict.fromkeys(departure[:2])
        )

    def one_time(self, times: Any) -> float:
        """Read `times` where one is wanted."""
        if np.size(times) != 1:
            raise InputError(
                f"times must be one time here; got {times!r}. predict and get_effects take a list."
            )
        return read_times(self, times).item()

    def predict(self, exog: Any, which: str, times: Any, **offsets: Any) -> Any:
        """Give a frame for several times."""
        one_of("which", which, _WHICH)
        if which == "linear":
            return linear_in(self, self.response(None, which), exog, offsets)[0]
        if any(value is not None for value in offsets.values()):
            raise InputError("With status the time is the exposure. Leave out offset and exposure.")
        values = read_times(self, times)
        found = over_rows(
            self, exog, len(values), lambda design: self._at_times(design, values, which)
        )
        if np.ndim(times) == 0:
            return found[0].rename(None)
        return found.set_axis(pd.Index(list(times), name="time"), axis=1)

    def _at_times(self, design: Array, times: Array, which: str) -> Array:
        """Give what `which` asks for, (n, times)."""
        if not self.family.strata:
            return _at_times(self.causes, design, times, which)
        found, shares = np.zeros((len(design), len(times))), stratum_shares(self.family, design).T
        for (causes, _), share in zip(by_stratum(self.causes), shares, strict=True):
            if (rows := share != 0).any():
                found[rows] += share[rows, None] * _at_times(causes, design[rows], times, which)
        return found + blanks(self.family, design, times)

    def fitted_values(self) -> pd.Series:
        return self.predict(None, "linear", None)

    def residuals(self) -> pd.Series:
        """Give each labeled row's event less its cumulative hazard, up to the horizon."""
        family, target, linear = self.family, self.inputs[0].study.target, self.fitted_values()
        strata = family.strata_of(target.matrix[: target.n_labeled])
        exposure, events = family.split(np.asarray(target.times), target.outcome, strata)
        hazards = family.mean(linear.to_numpy()[:, None] + self.params[: family.n_steps])
        return pd.Series((events - exposure * hazards).sum(axis=1), linear.index)

    def for_equation(self, times: Any) -> Equation:
        """Give the risk with log H₀(t) as its intercept. With two causes, t is the horizon."""
        time, recipe, size = self.one_time(times), self.recipe, self.family.n_steps
        event = (
            "the event by time {:.12g}, before any other"
            if self.partner
            else "an event by time {:.12g}"
        )
        recipe = replace(recipe, outcome=event.format(time))
        if self.family.strata:
            return self._stratified_equation(recipe, time)
        names, blocks = ("Intercept", *recipe.names[size:]), recipe.terms
        recipe = replace(recipe, names=names, terms=(replace(blocks[0], width=1), *blocks[1:]))
        if self.partner is None:
            return Equation(recipe, Risk(), _with_intercept(self.causes[0], time))
        own, other = (_with_intercept(cause, self.family.clock.horizon) for cause in self.causes)
        ends = ends_until([cause.family for cause in self.causes], time)
        shares = [
            cause.hazards(-params[:1], ends)[:, 0]
            for cause, params in zip(self.causes, (own, other), strict=True)
        ]
        return Equation(recipe, Risk(), own, other, np.array(shares))

    def _stratified_equation(self, recipe: Recipe, time: float) -> Equation:
        """Give each stratum an intercept."""
        family, size = self.family, len(self.family.strata)
        if self.partner is not None:
            raise NotApplicableError(
                "An equation cannot hold both strata() and competing causes. Use predict; or fit "
                "each stratum apart, with subset=."
            )
        require_followed(family, time)
        factors = [recipe.factors[i] for i in strata_factors(recipe.factors)]
        if math.prod(len(factor.levels or ()) for factor in factors) > size:
            raise NotApplicableError(
                "The target lacks some combinations of the levels of strata(), which an equation "
                "could not tell from the rest. Join those columns into one, and refit."
            )
        levels = [_with_intercept(own, time)[0] for (own,), _ in by_stratum(self.causes)]
        names = (*(stratum.name for stratum in family.strata), *recipe.names[family.terms])
        blocks = (*family.blocks(recipe, [1] * size), *recipe.terms[size:])
        recipe = replace(recipe, names=names, terms=blocks)
        return Equation(recipe, Risk(), np.append(levels, self.params[family.terms]))

    def baseline_hazard(self) -> Any:
        """Give a frame with strata, which has a column for each."""
        knots = np.unique(np.concatenate([clock.knots for clock in self.family.clocks]))
        each = [c.family.log_baseline(c.params, knots) for (c,), _ in by_stratum(self.causes[:1])]
        names = [stratum.name for stratum in self.family.strata] or ["baseline_cumulative_hazard"]
        frame = pd.DataFrame(np.exp(each).T, pd.Index(knots, name="time"), names)
        if not self.family.strata:
            return frame[names[0]]
        return frame.mask(np.column_stack([s.lacks(knots) for s in self.family.strata]))

    def proportional_pvalues(self) -> pd.DataFrame:
        studies = [i.study for i in self.require_data("Run the test before you save.")]
        found = {
            f"{name}_pvalue": np.median(
                [proportional_pvalues(s, s.domains[which]) for s in studies], axis=0
            )
            for name, which in (("target", slice(1)), ("sources", slice(1, None)))
        }
        return pd.DataFrame(found, index=pd.Index(self.recipe.names[self.family.terms]))


def _at_times(causes: list[Cause], design: Array, times: Array, which: str) -> Array:
    """Give what `which` asks for in one stratum. The survival is exp(−Σ H₀(t) exp(xᵀβ))."""
    if which == "restricted_mean":
        return restricted_means(causes, design, times)
    if causes[1:] and which != "survival":
        return incidences(causes, design, times)
    hazards = sum(
        c.family.mean(c.linear(design)[:, None] + c.family.log_baseline(c.params, times))
        for c in causes
    )
    return np.exp(-hazards) if which == "survival" else -np.expm1(-hazards)


def _shares(cause: Cause, time: float) -> Array:
    """Give each step's share, (K,), in a cause's cumulative hazard at a time."""
    return special.softmax(cause.family.finite_log_parts(cause.params, time))


def _clock_noise(causes: list[Cause], time: float) -> float:
    """Give the variance of the log of these causes' total hazard that comes from their clocks."""
    each = [_shares(cause, time) ** 2 @ cause.family.clock.noise(time) for cause in causes]
    sizes = np.array([cause.family.clock.read(np.array([time]))[0] for cause in causes])
    return float((sizes / max(sizes.sum(), 1e-300)) ** 2 @ each if causes[1:] else each[0])


def _with_intercept(cause: Cause, time: float) -> Array:
    (level,) = cause.family.log_baseline(cause.params, np.array([time]))
    return np.append(max(level, cause.params[0] + LOG_OF_NOTHING), cause.params[cause.family.terms])


def read_times(fit: "HazardFit", times: Any) -> Array:
    """Check one time or several, and warn of any that the target's follow-up does not reach."""
    family, clock = fit.family, fit.family.clock
    family.require_risks()
    given = np.atleast_1d(np.asarray(family.horizon if times is None else times, dtype=object))
    numeric = all(isinstance(t, Real) and not isinstance(t, bool) for t in given)
    if not (len(given) and numeric and (given.astype(float) >= 0).all()):
        raise InputError(f"times must be numbers, 0 or more, in the fit's unit; got {times!r}.")
    values = given.astype(float)
    if (late := ~clock.covers(values) & (values > clock.horizon)).any():
        raise InputError(
            f"The time {listing(given[late], 5)} is beyond the horizon, {clock.horizon:g}, where "
            "the model ends. Check the unit, or fit with a later horizon=."
        )
    if (early := ~clock.covers(values)).any():
        raise InputError(
            f"The time {listing(given[early], 5)} is before the start, {clock.knots[0]:g}, when "
            "enough patients are at risk. times counts from the origin of the outcome, such as "
            "birth, and not from entry."
        )
    borrowed = [f"{time:g}" for time in values if family.is_borrowed(time)]
    announce(
        doubt(
            BorrowedWholeWarning,
            borrowed if len(borrowed) < 3 else [f"{borrowed[0]} to {borrowed[-1]}"],
            f"The target's follow-up {extent(family)}, so the baseline at {{}} is borrowed whole, "
            "and has no 'target' interval.",
        )
    )
    return values
