"""Risk and survival over time, for a few patients."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from guardstats._arguments import error_level, one_of
from guardstats._doubts import announce, collecting, listing
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.graphics import canvas
from guardstats.results.guard import GUARDResults, record_of
from guardstats.results.members.hypotheses import Estimand
from guardstats.survival.hazard import Hazard
from guardstats.survival.risks import competing_doubts

# As many as there are colours.
_MOST_ROWS = 8
_N_TIMES = 61


def plot_survival(
    results: GUARDResults,
    new: Any,
    *,
    which: Literal["risk", "survival"] = "risk",
    alpha: float = 0.05,
    estimand: Estimand | None = None,
    labels: Sequence[Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw each patient's risk up to the horizon, with a pointwise band.

    Times beyond the target's follow-up are hatched. There the baseline is borrowed whole, and
    there is no "target" band.

    Parameters
    ----------
    results : GUARDResults
        A fit with `status`.
    new : DataFrame, dict or array_like
        One to eight patients, as in :meth:`~guardstats.GUARDResults.predict`.
    which : {"risk", "survival"}
        The chance of an event by each time, or of none.
    alpha : float
        One less the confidence level.
    estimand : {"guard", "target"}, optional
        By default, that of the fit.
    labels : list, optional
        A name for each row; by default, its index.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    if not isinstance(results, GUARDResults):
        raise InputError(f"results must come from GUARD.fit; got {type(results).__name__}.")
    record, alpha = record_of(results), error_level(alpha)
    if not isinstance(family := record.family, Hazard):
        raise NotApplicableError("plot_survival is for times to an event. Fit with status=.")
    one_of("which", which, ("risk", "survival"))
    new = record.recipe.as_frame(new)
    if not 1 <= len(new) <= _MOST_ROWS:
        raise InputError(
            f"new must have 1 to {_MOST_ROWS} rows, one for each curve; got {len(new):,}. Choose a "
            "few typical patients, or use predict(new, times=[...])."
        )
    if (missing := results.predict(new, which="linear").isna().to_numpy()).any():
        raise InputError(
            f"A covariate is missing in the row(s) {listing(new.index[missing])} of new. Fill it "
            "in, or leave those out."
        )
    names = list(new.index) if labels is None else [labels] if isinstance(labels, str) else labels
    if len(names) != len(new):
        raise InputError(f"labels needs {len(new)} name(s), one for each row; got {len(names)}.")

    start, horizon = family.clock.knots[[0, -1]]
    first, last = np.clip(family.own_times, start, horizon)
    times = np.union1d(np.linspace(start, horizon, _N_TIMES), [first, last])
    # The hatching takes the place of a warning for each borrowed time.
    with collecting():
        found = [
            results.get_prediction(new, which=which, times=time, estimand=estimand)
            for time in times
        ]
    announce(competing_doubts(has_competing=family.competing))
    means = np.transpose([each.predicted_mean for each in found])
    lower, upper = np.transpose([each.conf_int(alpha=alpha) for each in found])

    ax, handles = canvas.axes(ax, 7.5, 4.5), []
    for row, mean in enumerate(means):
        look = canvas.style(row)
        handles += ax.plot(times, mean, markevery=(5, 10), **look)
        ax.fill_between(times, lower[row], upper[row], color=look["color"], **canvas.BAND)
    handles += ax.fill([], [], color=canvas.GREY, **canvas.BAND)
    names = [*names, f"{100 * (1 - alpha):g}% '{estimand or results.estimand}' band"]
    hatched = {"facecolor": "none", "edgecolor": "#CCCCCC", "hatch": "//", "zorder": 0}
    spans = [ax.axvspan(a, b, **hatched) for a, b in ((start, first), (last, horizon)) if a < b]
    if spans:
        handles.append(spans[0])
        names.append("borrowed whole: beyond the target's follow-up")
    canvas.legend(ax, handles, names, beside=True)
    ax.set(xlim=(start, horizon), ylim=(0, 1 if which == "survival" else min(ax.get_ylim()[1], 1)))
    ax.set_xlabel(canvas.wrapped(record.recipe.outcome), **canvas.AS_TEXT)
    ax.set_ylabel(which.capitalize())
    return canvas.figure_of(ax)
