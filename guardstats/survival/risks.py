"""Predictions from a survival fit. At one time, it is an ordinary fit with a link."""

from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from guardstats._arguments import one_of
from guardstats._doubts import Doubt, announce, doubt, listing
from guardstats._typing import Array
from guardstats.design.formula.recipe import outcome_in
from guardstats.design.study import Study
from guardstats.dml.library.library import OwnAverage
from guardstats.exceptions import (
    BorrowedWholeWarning,
    DataWarning,
    InputError,
)
from guardstats.inference.estimands import GuardEstimand, TargetEstimand
from guardstats.results.averages import TargetPart
from guardstats.results.equation.write import Equation
from guardstats.results.prediction import Fit, Partner
from guardstats.survival.averages import observed_risk, with_own_risk
from guardstats.survival.follow_up import checked_times
from guardstats.survival.hazard import LOG_OF_NOTHING, Hazard, Risk, Survival
from guardstats.survival.incidence import Cause, restricted_means
from guardstats.survival.proportional import proportional_pvalues
from guardstats.survival.report import extent, time_text
from guardstats.survival.status import read_follow_up
from guardstats.survival.timing import EventTiming

_WHICH = ("risk", "survival", "linear", "mean")
# A count of events that is less likely than this contradicts the fit.
_UNLIKELY = 0.001


def parts_of(fit: Fit, **changes: Any) -> dict[str, Any]:
    """Give the fields that every fit has, to build one of another class."""
    return {field.name: getattr(fit, field.name) for field in fields(Fit)} | changes


@dataclass(frozen=True)
class HazardFit(Fit):
    """A fit whose first K coefficients are the steps of the baseline."""

    family: Hazard

    @property
    def causes(self) -> list[Cause]:
        """Each cause that ends a row's follow-up."""
        return [Cause(self.family, self.params)]

    def with_partner(self, partner: Partner) -> Fit:
        from guardstats.survival.competing import CompetingFit  # It is a subclass of this one.

        return CompetingFit(**parts_of(self), partner=partner)

    def at(self, times: Any, which: str = "mean") -> tuple[Fit, str]:
        if which == "restricted_mean":
            raise InputError("The restricted mean has no interval. Get it from predict.")
        one_of("which", which, _WHICH)
        if which == "linear":
            parts = parts_of(self, family=Risk(0.0))
            return _SharedSteps(**parts, shares=np.zeros(self.family.n_steps)), "linear"
        return self.at_time(self.one_time(times), which), "mean"

    def one_time(self, times: Any) -> float:
        """Read `times` where one is wanted."""
        if np.size(times) != 1:
            raise InputError(
                f"times must be one time here; got {times!r}. Only predict takes a list."
            )
        return read_times(self, times).item()

    def at_time(self, time: float, which: str = "risk") -> "RiskFit":
        """Give the fit whose mean is the risk or the survival at a time.

        With H_k, (K,), the steps' parts in the cumulative hazard, and π = H / ΣH, to first order

            log H(t | x) = πᵀa + xᵀβ + shift.

        So the row (π, x) is an ordinary contrast.
        """
        logs = self.family.finite_log_parts(self.params, time)
        shares = special.softmax(logs)
        shift = float(special.logsumexp(logs) - shares @ self.params[: len(shares)])
        link = Survival(shift) if which == "survival" else Risk(shift)
        noise = float(shares**2 @ self.family.clock.noise(time))
        parts = parts_of(self, family=link, noise=noise)
        return RiskFit(**parts, shares=shares, hazard=self.family, time=time)

    def predict(self, exog: Any, which: str, times: Any, **offsets: Any) -> Any:
        """Give a frame for several times."""
        one_of("which", which, (*_WHICH, "restricted_mean"))
        if which == "linear":
            return self.at(None, "linear")[0].linear(exog, **offsets)[0]
        if any(value is not None for value in offsets.values()):
            raise InputError("With status the time is the exposure. Leave out offset and exposure.")
        values = read_times(self, times)
        found = self.over_rows(
            exog, len(values), lambda design: self._at_times(design, values, which)
        )
        if np.ndim(times) == 0:
            return found[0].rename(None)
        return found.set_axis(pd.Index(list(times), name="time"), axis=1)

    def _at_times(self, design: Array, times: Array, which: str) -> Array:
        if which == "restricted_mean":
            return restricted_means(self.causes, design, times)
        return self.chances(design, times, which)

    def chances(self, design: Array, times: Array, which: str) -> Array:
        """Give 1 − exp(−H₀(t) exp(xᵀβ)), (n, times), or for "survival" its complement."""
        logs = self.family.log_baseline(self.params, times)
        hazards = self.family.mean(self.causes[0].linear(design)[:, None] + logs)
        return np.exp(-hazards) if which == "survival" else -np.expm1(-hazards)

    def fitted_values(self) -> pd.Series:
        return self.predict(None, "linear", None)

    def residuals(self) -> pd.Series:
        """Give each labeled row's event less its cumulative hazard, up to the horizon."""
        family, target, linear = self.family, self.inputs[0].study.target, self.fitted_values()
        exposure, events = family.clock.split(np.asarray(target.times), target.outcome)
        hazards = family.mean(linear.to_numpy()[:, None] + self.params[: family.n_steps])
        return pd.Series((events - exposure * hazards).sum(axis=1), linear.index)

    def for_equation(self, times: Any) -> Equation:
        return self.with_intercept(self.one_time(times)).for_equation(None)

    def with_intercept(self, time: float) -> Fit:
        """Give the fit for the risk at a time, with log H₀(t) as its intercept."""
        recipe, size = self.recipe, self.family.n_steps
        (level,) = self.family.log_baseline(self.params, np.array([time]))
        params = np.append(max(level, self.params[0] + LOG_OF_NOTHING), self.params[size:])
        recipe = replace(
            recipe,
            outcome=f"an event by time {time:.12g}",
            names=("Intercept", *recipe.names[size:]),
            terms=(replace(recipe.terms[0], width=1), *recipe.terms[1:]),
        )
        return Fit(recipe, Risk(0.0), np.eye(len(params)), params, (), binary=True)

    def baseline_hazard(self) -> pd.Series:
        knots = self.family.clock.knots
        values = np.exp(self.family.log_baseline(self.params, knots))
        return pd.Series(
            values, pd.Index(knots, name="time", copy=True), name="baseline_cumulative_hazard"
        )

    def proportional_pvalues(self) -> pd.DataFrame:
        studies = [i.study for i in self.require_data("Run the test before you save.")]
        horizon = self.family.clock.horizon
        found = {
            f"{name}_pvalue": np.median(
                [proportional_pvalues(s, s.domains[which], horizon) for s in studies], axis=0
            )
            for name, which in (("target", slice(1)), ("sources", slice(1, None)))
        }
        return pd.DataFrame(found, index=pd.Index(self.recipe.names[self.family.terms]))


@dataclass(frozen=True, kw_only=True)
class _SharedSteps(Fit):
    """A fit in which a row's constant is spread over the steps by `shares`, (K,)."""

    shares: Array

    def linearised(self, design: Array) -> tuple[Array, Array]:
        steps, terms = np.split(design, [len(self.shares)], axis=-1)
        rows = np.concatenate([steps.sum(axis=-1, keepdims=True) * self.shares, terms], axis=-1)
        return rows @ self.params, rows


@dataclass(frozen=True, kw_only=True)
class RiskFit(_SharedSteps):
    """The risk or the survival at one `time`. Its `noise` is the clock's."""

    family: Risk
    hazard: Hazard
    time: float

    @property
    def when(self) -> str:
        return f" on the Risk by Time {time_text(self.time)}"

    @property
    def terms_match_means(self) -> bool:
        # A term matches its subgroup's events over the whole follow-up, not by each time.
        return False

    @property
    def why_no_own_mean(self) -> str:
        return (
            "they hold no event by that time, their follow-up starts too late or ends too early, "
            "or a patient's covariates or subgroup change, or events recur"
        )

    @property
    def is_before_events(self) -> bool:
        return not self.hazard.clock.read(np.array([self.time])).any()

    def shifted(self, shift: float) -> "RiskFit":
        """Multiply the cumulative hazard by exp(`shift`)."""
        return replace(self, family=replace(self.family, shift=self.family.shift + shift))

    def for_average(self) -> Fit:
        # Early on, a survival would round to 1.
        return replace(self, family=Risk(self.family.shift))

    def residuals_in(self, rows: pd.DataFrame, **offsets: Any) -> tuple[Array, Array]:
        """Give the martingale residuals up to the time, and the events that are expected."""
        read = {
            k: self.recipe.read_again(rows, k)
            for k in ("status", "entry")
            if k in self.recipe.roles
        }
        if None in read.values():
            raise InputError("The rows do not give their status.")
        follow_up, exits = read_follow_up(cast(dict[str, Any], read)), outcome_in(self.recipe, rows)
        everyone = np.ones(len(rows), dtype=bool)
        times, status, _ = checked_times(
            follow_up, self.recipe.outcome, exits, everyone, rows.index
        )
        logs = (self.hazard.log_baseline(self.params, t) for t in np.fmin(times, self.time).T)
        params = self.params[: len(self.recipe.names)]
        linear = Cause(self.hazard, params).linear(self.recipe.matrix(rows).to_numpy())
        entered, left = (self.hazard.mean(linear + log) for log in logs)
        return status * (exits <= self.time) - (left - entered), left - entered

    def own_means(self, study: Study, groups: list[Array]) -> list[OwnAverage | None]:
        return [observed_risk(self, study, rows) for rows in groups]

    def own_part(self, part: TargetPart) -> TargetPart:
        return with_own_risk(replace(part, borrows_shape=part.guided), self)

    def adapt(self, intervals: GuardEstimand, timing: EventTiming | None) -> GuardEstimand:
        if not isinstance(intervals, TargetEstimand):
            return intervals
        if timing and not self.hazard.is_borrowed(self.time):
            departure = timing.departure(self.hazard.clock, self.shares, self.time)
            return replace(intervals, departure=departure)
        # The labels say nothing of that time, even if they reach the step that it is in.
        return replace(intervals, own=intervals.own.unknown())


def competing_doubts(*, has_competing: bool) -> tuple[Doubt, ...]:
    """Say what a risk means where other events count as censoring."""
    return doubt(
        DataWarning,
        ["the others count as censoring"] if has_competing else [],
        "The status picks one of several causes, and {}. If they are competing events, this is the "
        "risk in a world without them, which overstates the cumulative incidence. Name them all "
        "with competing=.",
    )


def read_times(fit: "HazardFit", times: Any) -> Array:
    """Check one time or several, and warn of any that the target's follow-up does not reach."""
    family = fit.family
    clock = family.clock
    given = np.atleast_1d(np.asarray(clock.horizon if times is None else times, dtype=object))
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
            f"The time {listing(given[early], 5)} is before the first entry, {clock.knots[0]:g}. "
            "times counts from the origin of the outcome, such as birth, and not from entry."
        )
    borrowed = [f"{time:g}" for time in values if family.is_borrowed(time)]
    announce(
        doubt(
            BorrowedWholeWarning,
            borrowed if len(borrowed) < 3 else [f"{borrowed[0]} to {borrowed[-1]}"],
            f"The target's follow-up {extent(family)}, so the baseline at {{}} is borrowed whole, "
            "and has no 'target' interval.",
        )
        + _start_doubts(fit, family, values)
        + competing_doubts(has_competing=family.competing)
    )
    return values


def _start_doubts(fit: "HazardFit", family: Hazard, times: Array) -> tuple[Doubt, ...]:
    """Find the times by which the fit expects far fewer events than the target had at the start."""
    if not fit.inputs or not fit.inputs[0].study.target.n_labeled:
        return ()
    target, start = fit.inputs[0].study.target, family.clock.knots[0]
    entered, left = np.asarray(target.times).T
    if not (count := target.outcome @ (family.clock.covers(left) & (left <= start))):
        return ()
    linear = fit.fitted_values().to_numpy()[entered <= start]
    expected = family.mean(special.logsumexp(linear) + family.log_baseline(fit.params, times))
    early = times[special.pdtrc(count - 1, expected) < _UNLIKELY]
    return doubt(
        DataWarning,
        [f"{early.max():g}"] if early.size else [],
        f"The target has {count:,.0f} event(s) at time {start:g}, far more than the fit expects by "
        "time {}, since it takes the hazard's early shape from the sources. So early risks are too "
        "low, and only GUARD's 'target' interval allows for that. Check that every site records "
        "such events alike.",
    )
