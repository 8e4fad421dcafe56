"""A coefficient or the average over the periods: their own estimates, the fit and the forecast."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from guardstats._arguments import error_level, whole_number
from guardstats._doubts import collecting, listing
from guardstats._typing import Array
from guardstats.baselines.periods import label_places, one_period
from guardstats.data.sample.periods import Calendar
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.graphics import canvas
from guardstats.inference.quantity import Quantity
from guardstats.model import model_from
from guardstats.quantities.response import Rows, standardise
from guardstats.reports.answers import average_name, ratio_name
from guardstats.results.base import Results, fit_of, inference_of
from guardstats.results.guard import GUARDResults

_MOST_TICKS = 16
# The fit stands this far from the target's own estimate, and the fan starts as far again.
_BESIDE = 0.15


def _average(results: Results, rows: Rows, alpha: float, times: Any, estimand: str | None) -> Array:
    """Give the mean prediction in some fixed rows, and its limits: (3,)."""
    response = fit_of(results).response(times)
    tangent = standardise(response, [rows]).linked(response).linear(response.coefficients)
    found = Quantity.of(tangent, response.coefficients, response.owns)
    found = replace(found, back=response.family.mean)
    limits = response.inference(inference_of(results)).limits(found, alpha, estimand)
    return response.reported(np.append(found.estimates, limits))


def plot_periods(
    results: GUARDResults,
    term: str | None = None,
    ahead: int = 3,
    *,
    alpha: float = 0.05,
    times: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw each period's own estimate with its interval, then GUARD's, and the forecast's fan.

    A period is blank if its labels cannot give every coefficient, or if it is a fitted source.

    Parameters
    ----------
    results : GUARDResults
        A fit with ``ordered=True``, or one site's with `period`. It must still hold its data.
    term : str, optional
        A coefficient, which with a link is drawn as a ratio. By default, the average prediction,
        or with an exposure the rate. That is always over the target's rows, so a change in the mix
        of patients does not move it.
    ahead : int
        How many periods to forecast. With 0 there is no fan.
    alpha : float
        One less the confidence level. The fan also has a darker band of 50%.
    times : float, optional
        With `status`, the average is the risk by this time.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    if not isinstance(results, GUARDResults):
        raise InputError(
            f"results must be one fit, such as fits[site]; got {type(results).__name__}."
        )
    fit, alpha, ahead = fit_of(results), error_level(alpha), whole_number("ahead", ahead, 0)
    inputs, *others = fit.require_data("Each period's own estimate needs them, so fit again.")
    if others:
        raise NotApplicableError("plot_periods needs one fit. Pass that of one imputation.")
    if term is not None and term not in fit.recipe.names:
        raise InputError(f"There is no term {term!r}. Choose from {listing(fit.recipe.names)}.")
    study, (sites, at) = inputs.study, label_places(inputs.study)
    ratio = None if fit.family.linear or term in (None, "Intercept") else ratio_name(fit, True)
    rows = Rows.of(study.target, slice(None), study.target.matrix[:, : study.n_terms])

    target = study.target
    exposure = np.average(np.exp(fit.family.log_exposure(target.offset)), weights=target.weights)

    def numbers(of: Any, level: float = alpha) -> Array:
        # The fit's estimate goes with GUARD's interval.
        how = {"estimand": "guard"} if of is results else {}
        if term is None:
            return _average(of, rows, level, times, how.get("estimand")) / exposure
        found = np.append(of.params[term], of.conf_int(level, **how).loc[term])
        return np.exp(found) if ratio else found

    now, own = numbers(results), {}
    for time in np.unique(at[sites == 0]):
        with suppress(NotApplicableError), collecting():
            own[time] = numbers(one_period(model_from(inputs), time=time))
    steps = np.append(2 * _BESIDE, np.arange(1, ahead + 1)) if ahead else np.zeros(0)
    forecasts = [results.forecast(step) for step in steps]
    calendar = cast(Calendar, study.calendar)
    x = steps + (calendar.latest if study.has_cells else 0.0)

    ax, (estimates, lower, upper) = canvas.axes(ax, 8, 4.5), np.reshape([*own.values()], (-1, 3)).T
    ax.vlines(list(own), lower, upper, color=canvas.ORANGE, linewidth=1.2)
    (marks,) = ax.plot(list(own), estimates, "s", color=canvas.ORANGE, mfc="white", markersize=5)
    ax.vlines(_BESIDE, *now[1:], color=canvas.BLUE, linewidth=2.5, zorder=3)
    (dot,) = ax.plot(_BESIDE, now[0], "o", color=canvas.BLUE, zorder=3)
    keys = {marks: "each period alone", dot: "the fit"}
    for level in (alpha, 0.5) if ahead else ():
        fan = np.array([numbers(of, level) for of in forecasts]).T
        band = ax.fill_between(x, *fan[1:], color=canvas.BLUE, **canvas.BAND)
    if ahead:
        keys[ax.plot(x, fan[0], "--", color=canvas.BLUE)[0], band] = "the forecast"
    canvas.legend(ax, list(keys), keys.values())
    ticks = dict(zip(calendar.times, calendar.labels, strict=True))
    ticks = {time: label for time, label in ticks.items() if time <= max(at.max(initial=0), 0)}
    ticks = {time: f"+{step}" for step, time in enumerate(x[1:], 1)} | ticks
    shown = sorted(ticks)[:: -(-len(ticks) // _MOST_TICKS)]
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(shown, [canvas.wrapped(ticks[time]) for time in shown], **canvas.AS_TEXT, **slant)
    # Over a short range, a logarithmic axis looks the same and has no labelled tick.
    if ratio and ax.dataLim.ymax > 4 * ax.dataLim.ymin:
        canvas.log_axis(ax, "y")
    name = average_name(fit, times or fit.family.horizon).capitalize()
    name = name if term is None else canvas.wrapped(term)
    title = f"{name}{f', {ratio}' if ratio else ''}, with {100 * (1 - alpha):g}% intervals"
    ax.set_ylabel(title, **canvas.AS_TEXT)
    ax.set_xlabel("Period")
    return canvas.figure_of(ax)
