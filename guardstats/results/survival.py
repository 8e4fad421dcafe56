"""A survival fit at one time, where it is an ordinary fit with a link."""

from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from guardstats._arguments import one_of
from guardstats._doubts import announce, doubt, listing
from guardstats._typing import Array
from guardstats.design.geometry import unwhiten
from guardstats.dml.library.library import OwnAverage
from guardstats.dml.samples import labeled_sample
from guardstats.exceptions import BorrowedWholeWarning, InputError, NotApplicableError
from guardstats.families.hazard import Hazard, Risk, Survival
from guardstats.results.averages import TargetPart
from guardstats.results.prediction import Fit
from guardstats.results.report.follow_up import extent

_WHICH = ("risk", "survival", "linear", "mean")
# The logarithm of the clock before its first event.
_LOG_OF_NOTHING = -600.0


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
    )
    return values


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
    parts = family.log_parts(fit.params, np.array([time]))[0]
    parts[0] = max(parts[0], fit.params[0] + _LOG_OF_NOTHING)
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


def with_own_risk(part: TargetPart, fit: Fit, timed: Fit, time: float) -> TargetPart:
    """Add the target's own average risk at a time, over all its rows, if its labels give one.

    Each step is refitted so that its expected events are the observed ones, as in Breslow's
    baseline. That undoes Firth's pull, which is half an event for each coefficient.
    """
    family = hazard_of(fit, "times")
    if family.is_borrowed(time) or len(fit.inputs) != 1 or not part.freedom:
        return part
    study, params, size = fit.inputs[0].study, unwhiten(part.column, fit.root), family.n_steps
    sample = labeled_sample(study, study.target, study.root)
    observed, expected = (
        np.bincount(sample.design.step, sample.weights * values, size)
        for values in (sample.outcome, family.predict(sample, study.root @ params))
    )
    parts = family.log_parts(params, np.array([time]))[0]
    level = special.logsumexp(parts, b=observed / np.maximum(expected, 1e-300))
    if not np.isfinite(level):
        return part
    rows = study.target.matrix[:, : study.n_terms]
    share, link = study.target.patient_weights / len(rows), cast(Risk, timed.family)
    each = replace(link, shift=level).mean(rows[:, size:] @ params[size:])
    slope = link.variance(mean := share @ each)
    contrast = timed.in_time((share * link.variance(each) / slope) @ rows) @ fit.axes
    variance = study.sampling.variance(study.target.units, share * (each - mean) / slope)
    variance += contrast @ part.covariance @ contrast + timed.noise
    return replace(part, average=OwnAverage(float(link.link(mean)), float(variance), part.freedom))
