"""A survival fit at one time, where it is an ordinary fit with a link."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from guardstats._arguments import one_of
from guardstats._doubts import Doubt, announce, doubt, listing
from guardstats._typing import Array
from guardstats.dml.library.library import OwnAverage
from guardstats.dml.samples import labeled_sample
from guardstats.exceptions import (
    BorrowedWholeWarning,
    DataWarning,
    InputError,
    NotApplicableError,
)
from guardstats.families.clock import BEFORE_START
from guardstats.families.hazard import Hazard, Risk, Survival
from guardstats.inference.estimands import GuardEstimand, TargetEstimand, target_only
from guardstats.results.averages import TargetPart, as_risk
from guardstats.results.prediction import Fit
from guardstats.results.report.follow_up import extent
from guardstats.results.standardised import Estimates, target_means

_WHICH = ("risk", "survival", "linear", "mean")
_LOG_OF_NOTHING = float(np.log(BEFORE_START))
# A count of events that is less likely than this contradicts the fit.
_UNLIKELY = 0.001


def hazard_of(fit: Fit, what: str) -> Hazard:
    """Require a fit to times to an event."""
    if not isinstance(fit.family, Hazard):
        raise NotApplicableError(f"{what} is for times to an event. Fit with status=.")
    return fit.family


def read_times(fit: Fit, times: Any) -> Array:
    """Check one time or several, and warn of any that the target's follow-up does not reach."""
    family = hazard_of(fit, "times")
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
    )
    return values


def _start_doubts(fit: Fit, family: Hazard, times: Array) -> tuple[Doubt, ...]:
    """Find the times by which the fit expects far fewer events than the target had at the start."""
    if not fit.inputs or not fit.inputs[0].study.target.n_labeled:
        return ()
    target, start = fit.inputs[0].study.target, family.clock.knots[0]
    entered, left = np.asarray(target.times).T
    if not (count := target.outcome @ (family.clock.covers(left) & (left <= start))):
        return ()
    linear = at_time(fit, 0.0, "linear")[0].linear(None)[0].to_numpy()[entered <= start]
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


def one_time(fit: Fit, times: Any, which: str = "risk") -> float | None:
    """Read `times` where one is wanted. Give None where none is."""
    if not isinstance(fit.family, Hazard) and times is None:
        return None
    hazard_of(fit, "times")
    one_of("which", which, _WHICH)
    if which == "linear":
        return 0.0
    if np.size(times) != 1:
        raise InputError(f"times must be one time here; got {times!r}. Only predict takes a list.")
    return read_times(fit, times).item()


def _log_parts(family: Hazard, params: Array, time: float) -> Array:
    """Give log H_k, (K,), of which the first is finite even before the clock starts."""
    parts = family.log_parts(params, np.array([time]))[0]
    parts[0] = max(parts[0], params[0] + _LOG_OF_NOTHING)
    return parts


def at_time(fit: Fit, time: float | None, which: str = "risk") -> tuple[Fit, str]:
    """Give the fit whose mean is the risk or the survival at a time, and what to ask it for.

    With H_k, (K,), the steps' parts in the cumulative hazard, and π = H / ΣH, to first order

        log H(t | x) = πᵀa + xᵀβ + shift.

    So the row (π, x) is an ordinary contrast. For the linear predictor xᵀβ, π is zero.
    """
    if time is None or not isinstance(family := fit.family, Hazard):
        return fit, which
    if which == "linear":
        return replace(fit, family=Risk(0.0), shares=np.zeros(family.n_steps)), "linear"
    parts = _log_parts(family, fit.params, time)
    shares = special.softmax(parts)
    shift = float(special.logsumexp(parts) - shares @ fit.params[: family.n_steps])
    noise = float(shares**2 @ family.clock.noise(time))
    link = Survival(shift) if which == "survival" else Risk(shift)
    return replace(fit, family=link, shares=shares, noise=noise), "mean"


def predictions(fit: Fit, linear: pd.Series, which: str, times: Any) -> pd.Series | pd.DataFrame:
    """Give 1 − exp(−H₀(t) exp(xᵀβ)), or its complement, from xᵀβ: a frame for several times."""
    one_of("which", which, _WHICH)
    if which == "linear":
        return linear
    values = read_times(fit, times)
    logs = hazard_of(fit, "times").log_baseline(fit.params, values)
    hazards = fit.family.mean(linear.to_numpy()[:, None] + logs)
    found = np.exp(-hazards) if which == "survival" else -np.expm1(-hazards)
    if np.ndim(times) == 0:
        return pd.Series(found[:, 0], linear.index)
    return pd.DataFrame(found, linear.index, pd.Index(list(times), name="time"))


def with_intercept(fit: Fit, time: float) -> Fit:
    """Give the fit for the risk at a time, with log H₀(t) as its intercept."""
    family, recipe = hazard_of(fit, "times"), fit.recipe
    size, (level,) = family.n_steps, family.log_baseline(fit.params, np.array([time]))
    params = np.append(max(level, fit.params[0] + _LOG_OF_NOTHING), fit.params[size:])
    recipe = replace(
        recipe,
        outcome=f"an event by time {time:.12g}",
        names=("Intercept", *recipe.names[size:]),
        terms=(replace(recipe.terms[0], width=1), *recipe.terms[1:]),
    )
    return Fit(recipe, Risk(0.0), np.eye(len(params)), params, (), binary=True)


def martingale_residuals(fit: Fit) -> pd.Series:
    """Give each labeled row's event less its cumulative hazard, up to the horizon."""
    family, inputs = hazard_of(fit, "resid"), fit.inputs[0]
    target = inputs.study.target
    exposure, events = family.clock.split(np.asarray(target.times), target.outcome)
    linear = at_time(fit, 0.0, "linear")[0].linear(None)[0]
    hazards = family.mean(linear.to_numpy()[:, None] + fit.params[: family.n_steps])
    return pd.Series((events - exposure * hazards).sum(axis=1), linear.index)


def _shifted(timed: Fit, shift: float) -> Fit:
    """Multiply the cumulative hazard of a fit at one time by exp(`shift`)."""
    link = cast(Risk, timed.family)
    return replace(timed, family=replace(link, shift=link.shift + shift))


def _events_by_step(fit: Fit, params: Array) -> Array:
    """Give the target's observed events, and those that `params` expect: (2, K)."""
    found = []
    for study in (inputs.study for inputs in fit.inputs):
        cells = labeled_sample(study, study.target, study.root)
        counts = cells.outcome, fit.family.predict(cells, study.root @ params)
        found.append(
            [np.bincount(cells.design.step, cells.weights * n, fit.family.n_steps) for n in counts]
        )
    return np.mean(found, axis=0)


def with_own_risk(part: TargetPart, fit: Fit, timed: Fit, time: float) -> TargetPart:
    """Add the target's own average risk at a time, and the fit's without Firth's pull.

    Step k of β̂₀ is multiplied by r_k = O_k / E_k, its observed over its expected events, as in
    Breslow's baseline. That undoes Firth's pull, which is half an event for each coefficient. The
    fit has the target's share s of that pull in its level, and u in its shape. So its steps are
    multiplied by qˢ(1 − u + u r_k / r), where r is the ratio over all steps, and q is that ratio
    for the fit with β̂₀'s level. A step with no event then loses no more than the target's share.

    A guided fit takes its level from all the steps together, and fills in those with few patients.
    So it has none of the pull on the shape.
    """
    if not (fit.inputs and part.freedom):
        return part
    own_fit, timed = replace(fit, coefficients=part.column), as_risk(timed)
    observed, expected = _events_by_step(fit, own_fit.params)
    if not observed.any():
        return part
    overall = observed.sum() / expected.sum()
    by_step = np.divide(observed, expected, out=np.full_like(expected, overall), where=expected > 0)
    family, link = hazard_of(fit, "times"), cast(Risk, timed.family)

    def average(of: Fit, ratios: Array) -> Estimates:
        level = special.logsumexp(_log_parts(family, of.params, time), b=ratios)
        shift = level - link.shift - np.asarray(timed.shares) @ of.params[: family.n_steps]
        moved = _shifted(replace(timed, coefficients=of.coefficients), shift)
        return target_means(moved).linked(link, timed.noise)

    has_event, own = by_step @ np.asarray(timed.shares) > 0, None
    if has_event and not family.is_borrowed(time):
        linked = average(own_fit, by_step)
        variance = linked.covariance(part.covariance).item()
        own = OwnAverage(linked.values.item(), variance, part.freedom)
    share = part.share(target_means(timed).linked(link, timed.noise))
    shape_share = float(np.clip(share, 0, 1)) if has_event and not part.guided else 0.0
    of_level = observed.sum() / _events_by_step(fit, part.with_own_level(fit).params)[1].sum()
    corrected = average(fit, of_level**share * (1 - shape_share + shape_share * by_step / overall))
    return replace(part, average=own, corrected=corrected.values.item())


def with_own_hazard(
    intervals: GuardEstimand, timed: Fit, found: Estimates, estimate: Callable[[Fit], Estimates]
) -> GuardEstimand:
    """Work out the own piece of the "target" interval anew, at each end of the target's departure.

    `found` is `estimate` of the fit. A difference of small risks is proportional to the hazard, so
    it is far from linear in the log of a large departure.
    """
    if not isinstance(intervals, TargetEstimand) or not intervals.departure.upper:
        return intervals
    departure, pieces = intervals.departure, []
    for shift in dict.fromkeys([departure.lower, departure.upper]):
        moved = estimate(_shifted(timed, shift))
        center, variance = target_only(intervals.library, moved.gradients)
        levers = moved.gradients @ np.asarray(intervals.library.constant)
        variance += np.diag(moved.noise) + levers**2 * departure.variance
        pieces.append([center + moved.intercepts(timed) - found.intercepts(timed), variance])
    centers, variances = np.swapaxes(pieces, 0, 1)
    return replace(intervals, departed=(centers, variances))
