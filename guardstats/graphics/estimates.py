"""Estimates with their intervals: coefficients, one union's pieces, the sites, and effects."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from guardstats._arguments import error_level, one_of
from guardstats._doubts import announce, doubt, label_text, listing
from guardstats.data.sample.domains import as_list
from guardstats.exceptions import DataWarning, InputError
from guardstats.graphics import canvas
from guardstats.graphics.mixture import borrowing_record
from guardstats.inference.union import piece_quantile
from guardstats.reports.answers import NAMES, answers, distinct_answers, exponentiated, ratio_name
from guardstats.results.base import fit_of, inference_of
from guardstats.results.effects import Effects, Layout, effect_answers, layout_of
from guardstats.results.guard import GUARDResults
from guardstats.sites.results import SiteResults, estimate_name, site_answers, site_ratios

_NOT_IN_FUNNEL = "The funnel lacks the sites whose own figure is missing or was not saved: {}."


def _positions(results: GUARDResults, terms: Any) -> list[int]:
    names, wanted = list(results.params.index), as_list(terms)
    unknown = [term for term in wanted if term not in names]
    if unknown or not wanted:
        raise InputError(f"There is no term {listing(unknown)}. Choose from {listing(names)}.")
    return [names.index(term) for term in wanted]


def plot_coefficients(
    results: GUARDResults,
    *,
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    standardize: bool = False,
    exponentiate: bool = False,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw GUARD's coefficients above those of the target alone, each with its own interval.

    Parameters
    ----------
    results : GUARDResults
        The fit.
    terms : list of str, optional
        The coefficients to show; by default, all but the intercept or the baseline.
    labels : dict, optional
        New names for terms, such as ``{"sex[T.Male]": "Male"}``.
    standardize : bool
        Show each coefficient in target-only standard errors, so that all share one scale. A
        term that is borrowed whole has none, and is shown in its own.
    exponentiate : bool
        Show odds, risk, rate or hazard ratios, on a logarithmic axis.
    alpha : float
        One less the confidence level.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    names, fit = list(results.params.index), fit_of(results)
    slopes = names[fit.family.terms]
    default = [name for name in slopes if name not in ("Intercept", "const")] or names
    rows = _positions(results, default if terms is None else terms)
    if labels:
        _positions(results, list(labels))  # refuses a misspelt term
        names = [labels.get(name, name) for name in names]
    ratio = ratio_name(fit, exponentiate)
    if ratio and standardize:
        raise InputError("Give standardize or exponentiate, not both: a ratio has no other unit.")
    found = fit.contrasts(fit.axes[rows])
    frame = answers(inference_of(results), found, error_level(alpha))
    name = (ratio or "coefficient").capitalize()
    if standardize:
        errors = found.owns[0].errors
        frame = frame.div(np.where(np.isnan(errors), results.bse.to_numpy()[rows], errors), axis=0)
        name += " in standard errors of the target alone"
    ax = canvas.row_axes(ax, [names[j] for j in rows], 0.42, 6.0)
    title = f"{name}, with {100 * (1 - alpha):g}% intervals"
    frame, null = (exponentiated(frame), 1) if ratio else (frame, 0)
    canvas.forest(ax, frame, title, null, is_ratio=bool(ratio))
    return canvas.figure_of(ax)


def plot_union(results: GUARDResults, term: str, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Draw one coefficient's union, piece by piece: the draws kept, and those screened out.

    Parameters
    ----------
    results : GUARDResults
        The fit.
    term : str
        The coefficient.
    alpha : float
        One less the confidence level.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    union = borrowing_record(results, "plot_union").union
    contrast = fit_of(results).axes[_positions(results, [term])]
    found = fit_of(results).contrasts(contrast)
    centers, variances = (values[:, 0] for values in union.pieces(found.blend))
    half = piece_quantile(error_level(alpha), union.freedom(contrast)) * np.sqrt(variances)
    place = np.argsort(np.argsort(centers))
    kept, is_fit = union.kept(alpha), np.arange(len(centers)) == 0
    is_guide = np.arange(len(centers)) >= len(union.weights)

    ax = canvas.axes(ax, 6.5, 5)
    handles = [ax.axvspan(*union.interval(found, alpha)[0], color="#E8E8E8")]
    looks = [
        (is_fit, {"color": "black", "linewidth": 3.5}),
        (kept & ~is_fit & ~is_guide, {"color": canvas.BLUE, "linewidth": 1.2}),
        (~kept, {"color": canvas.ORANGE, "linewidth": 1.8, "linestyle": ":"}),
    ]
    if is_guide.any():
        looks.append((is_guide, {"color": canvas.GREEN, "linewidth": 3.5, "linestyle": "--"}))
    for which, look in looks:
        handles.append(
            ax.hlines(place[which], (centers - half)[which], (centers + half)[which], **look)
        )
    labels = [
        "union",
        "the fit's weights",
        f"kept ({union.n_kept(alpha)})",
        f"screened ({(~kept).sum()})",
    ]
    canvas.legend(ax, handles, [*labels, "the guide"][: len(handles)])
    ax.set_xlabel(canvas.wrapped(term), **canvas.AS_TEXT)
    ax.set(yticks=[], ylabel="Draws, in order of their estimates")
    return canvas.figure_of(ax)


def plot_sites(
    fits: SiteResults,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    times: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw GUARD's estimate for each site above the site's own, each with its interval, unranked.

    Parameters
    ----------
    fits : SiteResults
        From :func:`~guardstats.fit_each`.
    term : str, optional
        A coefficient, which with a link is drawn as a ratio. By default, the average.
    alpha : float
        One less the confidence level.
    times : float, optional
        With `status`, the average is the risk by this time.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    if not isinstance(fits, SiteResults):
        raise InputError(f"fits must come from fit_each; got {type(fits).__name__}.")
    is_linear = fit_of(next(iter(fits.values()))).family.linear
    is_ratio = not (is_linear or term in (None, "Intercept"))
    frame = site_answers(fits, term, error_level(alpha), times)
    ax = canvas.row_axes(ax, fits, 0.36)
    name = canvas.wrapped(estimate_name(fits, term, is_ratio, times))
    title = f"{name}, with {100 * (1 - alpha):g}% intervals"
    null = None if term is None else float(is_ratio)
    canvas.forest(ax, exponentiated(frame) if is_ratio else frame, title, null, is_ratio=is_ratio)
    return canvas.figure_of(ax)


def plot_funnel(
    fits: SiteResults, *, alpha: float = 0.05, times: float | None = None, ax: Any = None
) -> Any:
    """Draw each site's own standardised outcome against its precision.

    The inner funnel has the limits of chance for a typical site, and the outer one adds the spread
    between sites. Up to ten sites beyond it are named. GUARD's estimates are not drawn, since they
    are already pulled toward the middle.

    Parameters
    ----------
    fits : SiteResults
        From :func:`~guardstats.fit_each`.
    alpha, times : optional
        As in its ``standardized``.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    if not isinstance(fits, SiteResults):
        raise InputError(f"fits must come from fit_each; got {type(fits).__name__}.")
    frame, z = site_ratios(fits, alpha, times), special.ndtri(1 - alpha / 2)
    if (frame := frame.dropna(subset=["own", "precision"])).empty:
        raise InputError("No site's own labels give its mean outcome, so there is nothing to draw.")
    lacking = [site for site in fits if site not in frame.index]
    announce(doubt(DataWarning, [listing(lacking)] if lacking else [], _NOT_IN_FUNNEL))
    is_ratio = not fit_of(next(iter(fits.values()))).family.linear
    new, sides = frame[["pi_lower", "pi_upper"]].median().to_numpy(), np.array([-1, 1])

    def limits(precision: Any, spread: Any) -> Any:
        """Add in squares; for a ratio on the scale of its root, where a count is nearly normal."""
        chance = z / np.sqrt(np.c_[precision])
        if not is_ratio:
            return sides * np.hypot(chance, spread)
        roots = np.maximum(1 + sides * np.hypot(chance / 2, np.sqrt(spread) - 1), 0)
        # The last term gives it the skewness of Poisson's law, by Cornish and Fisher's expansion.
        return np.maximum(roots**2 - (z**2 + 2) / (12 * np.c_[precision]), 0)

    x, y, null = frame["precision"], frame["own"], float(is_ratio)
    grid, ax = np.geomspace(x.min() / 1.5, x.max() * 1.5, 200), canvas.axes(ax, 7, 5)
    handles = ax.plot(x, y, "o", color=canvas.BLUE, markersize=4, alpha=0.8)
    handles += ax.plot(grid, limits(grid, null), "--", color=canvas.GREY)[:1]
    handles += ax.plot(grid, limits(grid, new), color=canvas.ORANGE)[:1]
    ax.axhline(null, color="black", linewidth=0.6)
    lower, upper = limits(x, new).T
    excess = np.maximum(lower - y, y - upper)
    for i, site in enumerate(excess[excess > 0].nlargest(10).index):
        # Neighbours in rank are often neighbours in the plot, so their names go above and below.
        where = {
            "xytext": (4, -9 if i % 2 else 2),
            "textcoords": "offset points",
            "fontsize": "small",
        }
        ax.annotate(canvas.wrapped(site), (x.loc[site], y.loc[site]), **where, **canvas.AS_TEXT)
    level = f"{100 * (1 - alpha):g}%"
    canvas.legend(ax, handles, ["site", f"chance, {level}", f"chance and spread, {level}"])
    canvas.log_axis(ax)
    ax.set_xlabel("Precision, 1 / variance")
    ax.set_ylabel(f"Observed {'over' if is_ratio else 'less'} expected at a typical site")
    return canvas.figure_of(ax)


def plot_effects(
    effects: Effects,
    *,
    measure: Literal["mean", "difference", "ratio", "coefficient"] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw a category's effects as a forest plot, or a number's as a curve with a pointwise band.

    GUARD's estimate and that of the target alone each have their own interval. Subgroups, and the
    times of a list, each get their rows or their curve.

    Parameters
    ----------
    effects : Effects
        From :meth:`~guardstats.GUARDResults.get_effects`.
    measure : {"mean", "difference", "ratio", "coefficient"}, optional
        By default the difference for a linear model, and otherwise the coefficient, which is
        drawn as an odds, rate or hazard ratio.
    alpha : float
        One less the confidence level.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    if not isinstance(effects, Effects):
        raise InputError(f"effects must come from get_effects; got {type(effects).__name__}.")
    layout, alpha = layout_of(effects), error_level(alpha)
    one_of("measure", measure, (None, "mean", "difference", "ratio", "coefficient"))
    chosen = measure or "coefficient"
    chosen = chosen if chosen in layout.names else "difference"
    frame = effect_answers(effects, alpha).xs(chosen, level="measure")
    if frame["estimate"].isna().all():
        raise InputError("There is no ratio to draw, since a mean is not positive.")
    is_ratio = chosen in layout.ratios
    null = None if chosen == "mean" else float(is_ratio)
    title = f"{layout.names[chosen].capitalize()}, with {100 * (1 - alpha):g}% intervals"
    if null is not None:
        title += f"\nagainst {canvas.wrapped(layout.exposure.reference)}"
    if not layout.exposure.levels:
        return canvas.figure_of(_curves(ax, frame, layout, null, title, is_ratio))
    if null is not None:
        frame = frame[frame.index.get_level_values("value") != layout.exposure.reference]
    ax = canvas.row_axes(ax, _row_names(frame.index), 0.4)
    canvas.forest(ax, frame, title, null, is_ratio=is_ratio)
    ax.set_ylabel(canvas.wrapped(layout.exposure.name), **canvas.AS_TEXT)
    return canvas.figure_of(ax)


def _row_names(index: pd.Index) -> list[str]:
    """Join each row's time, subgroup and value."""
    return [
        ": ".join(("time " if k == "time" else "") + label_text(v) for k, v in at.items())
        for at in index.to_frame().to_dict("records")
    ]


def _curves(
    ax: Any, frame: pd.DataFrame, layout: Layout, null: float | None, title: str, is_ratio: bool
) -> Any:
    ax, keys = canvas.axes(ax, 7.5, 4.5), {}
    values, shown = frame.index.get_level_values("value").to_numpy(float), distinct_answers(frame)
    is_grouped = frame.index.nlevels > 1
    names = np.array(
        _row_names(frame.index.droplevel("value")) if is_grouped else [""] * len(frame)
    )
    (first, main), *second = shown.items()
    for position, name in enumerate(dict.fromkeys(names)):
        rows, look = np.flatnonzero(names == name), canvas.style(position)
        rows = rows[np.argsort(values[rows])]
        x, (estimate, lower, upper) = values[rows], main[rows].T
        (line,) = ax.plot(x, estimate, markevery=max(len(x) // 8, 1), **look)
        ax.fill_between(x, lower, upper, color=look["color"], **canvas.BAND)
        if is_grouped:
            keys[line] = name
        for _, own in second:
            ax.plot(x, own[rows, 0], color=look["color"], linewidth=0.9)
            ax.plot(x, own[rows, 1:], color=look["color"], linewidth=0.9, linestyle=":")
    if first is not None:
        keys[ax.fill([], [], color=canvas.GREY, **canvas.BAND)[0]] = f"{NAMES[first]}: marks, band"
    if second:
        (line,) = ax.plot([], [], color=canvas.GREY, linewidth=0.9, linestyle=":")
        keys[line] = f"{NAMES['target']}: thin line, dotted limits"
    if keys:
        canvas.legend(ax, list(keys), keys.values(), beside=True)
    if null is not None:
        ax.axhline(null, color="black", linewidth=0.6)
    if is_ratio:
        canvas.log_axis(ax, "y")
    ax.set_xlabel(canvas.wrapped(layout.exposure.name), **canvas.AS_TEXT)
    ax.set_ylabel(title, **canvas.AS_TEXT)
    return ax
