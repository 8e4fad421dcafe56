"""Risk and survival over time: of a few patients, or of the target at each level of an exposure."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from guardstats._arguments import error_level, one_of
from guardstats._doubts import announce, collecting, listing
from guardstats._typing import Array
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.graphics import canvas
from guardstats.quantities.effects import Exposure
from guardstats.reports.answers import COLUMNS, NAMES
from guardstats.results.base import fit_of
from guardstats.results.effects import effect_answers
from guardstats.results.guard import GUARDResults, record_of
from guardstats.results.hypotheses import Estimand
from guardstats.survival.hazard import Hazard
from guardstats.survival.incidence import require_followed

# As many as there are colours.
_MOST_CURVES = 8
_N_TIMES = 41


def _of_patients(
    results: GUARDResults, new: Any, times: Array, which: Any, estimand: Any, alpha: float
) -> tuple[list[Any], Array]:
    """Give the rows' names, and their estimates and limits, (rows, times, 3)."""
    new = record_of(results).recipe.as_frame(new)
    if not 1 <= len(new) <= _MOST_CURVES:
        raise InputError(
            f"new must have 1 to {_MOST_CURVES} rows, one for each curve; got {len(new):,}. Choose "
            "a few typical patients, or use predict(new, times=[...])."
        )
    if (missing := results.predict(new, which="linear").isna().to_numpy()).any():
        raise InputError(
            f"A covariate is missing in the row(s) {listing(new.index[missing])} of new. Fill it "
            "in, or leave those out."
        )
    columns = ["mean" if estimand == "guard" else "own", "mean_ci_lower", "mean_ci_upper"]
    found = (results.get_prediction(new, which=which, times=t, estimand=estimand) for t in times)
    return list(new.index), np.stack([one.summary_frame(alpha)[columns] for one in found], axis=1)


def _of_levels(
    results: GUARDResults, by: Any, times: Array, which: str, estimand: str, alpha: float
) -> tuple[list[Any], Array]:
    """Give an exposure's levels, and the standardised estimates and limits, (levels, times, 3)."""
    fit, record = fit_of(results), record_of(results)
    fit.require_data("Standardised curves need the target's rows. Pass some patients as new.")
    if len(values := Exposure.of(fit, by, None, None).values) > _MOST_CURVES:
        raise InputError(
            f"by must have at most {_MOST_CURVES} values, one for each curve, and {by!r} has more. "
            "Use plot_effects(results.get_effects(...)), or pass some patients as new."
        )
    if which == "survival" and record.companion is not None:
        raise NotApplicableError(
            "With competing causes, standardised curves are incidences. Use which='risk'."
        )
    # Until the model's first event, every risk is 0. A stratum that has none leaves a gap.
    family: Any = record.family
    has_risk, curves = family.clock.read(times) > 0, np.zeros((len(values), len(times), 3))
    for stratum in family.strata:
        has_risk &= ~stratum.lacks(times)
        curves[:, stratum.lacks(times)] = np.nan
    if not has_risk.any():
        require_followed(family, times[-1])
    risks = effect_answers(results.get_effects(by, times=times[has_risk].tolist()), alpha)
    by_time = risks.xs("mean", level="measure")[COLUMNS[estimand]].to_numpy()
    curves[:, has_risk] = by_time.reshape(has_risk.sum(), -1, 3)[:, : len(values)].swapaxes(0, 1)
    names = [f"{by} = {value}" for value in values]
    return names, 1 - curves[..., [0, 2, 1]] if which == "survival" else curves


def plot_survival(
    results: GUARDResults,
    new: Any = None,
    *,
    by: str | None = None,
    which: Literal["risk", "survival"] = "risk",
    alpha: float = 0.05,
    estimand: Estimand | None = None,
    labels: Sequence[Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw risks up to the horizon, with pointwise bands. With `competing`, they are incidences.

    Times beyond the target's follow-up are hatched. There the baseline is borrowed whole, and
    the target alone has no curve.

    Parameters
    ----------
    results : GUARDResults
        A fit with `status`.
    new : DataFrame, dict or array_like, optional
        One to eight patients, as in :meth:`~guardstats.GUARDResults.predict`.
    by : str, optional
        In place of `new`, an exposure with up to eight levels. Each gets the curve that is
        standardised over all the target's rows, as in :meth:`~guardstats.GUARDResults.get_effects`.
    which : {"risk", "survival"}
        The chance of an event by each time, or of none.
    alpha : float
        One less the confidence level.
    estimand : {"guard", "target"}, optional
        GUARD's curves, which is the default, or those of the target alone. Each has its own band.
    labels : list, optional
        A name for each curve; by default, the row's index or the level.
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
    one_of("estimand", estimand, (None, *NAMES))
    if (new is None) == (by is None):
        raise InputError("Pass either new, some patients' rows, or by, the name of an exposure.")
    shown = (estimand or "guard") if record.observed.has_sources else "target"
    start, horizon = family.clock.knots[[0, -1]]
    first, last = np.clip(family.own_times, start, horizon)
    times = np.union1d(np.linspace(start, horizon, _N_TIMES), [first, last])
    with collecting() as doubts:
        find, whom = (_of_patients, new) if by is None else (_of_levels, by)
        names, curves = find(results, whom, times, which, shown, alpha)
    # The hatching takes the place of a warning for each borrowed time.
    kept = [d for d in doubts if d.kind != "BorrowedWholeWarning" or "no label for" in d.message]
    announce(tuple(dict.fromkeys(kept)))
    given = names if labels is None else [labels] if isinstance(labels, str) else labels
    if len(given) != len(names):
        raise InputError(f"labels needs {len(names)} name(s), one a curve; got {len(given)}.")

    ax, handles = canvas.axes(ax, 7.5, 4.5), []
    for position, (mean, lower, upper) in enumerate(curves.swapaxes(1, 2)):
        look = canvas.style(position)
        handles += ax.plot(times, mean, markevery=(4, 7), **look)
        ax.fill_between(times, lower, upper, color=look["color"], **canvas.BAND)
    handles += ax.fill([], [], color=canvas.GREY, **canvas.BAND)
    names = [*given, f"{NAMES[shown]}, with {100 * (1 - alpha):g}% bands"]
    hatched = {"facecolor": "none", "edgecolor": "#CCCCCC", "hatch": "//", "zorder": 0}
    spans = [ax.axvspan(a, b, **hatched) for a, b in ((start, first), (last, horizon)) if a < b]
    if spans:
        handles.append(spans[0])
        names.append("borrowed whole: beyond the target's follow-up")
    canvas.legend(ax, handles, names, beside=True)
    ax.set(xlim=(start, horizon), ylim=(0, 1 if which == "survival" else min(ax.get_ylim()[1], 1)))
    ax.set_xlabel(canvas.wrapped(record.recipe.outcome), **canvas.AS_TEXT)
    name = "cumulative incidence" if which == "risk" and record.companion else which
    ax.set_ylabel((name if by is None else f"standardised {name}").capitalize())
    return canvas.figure_of(ax)
