"""An exposure's effects: a forest plot for a category, and a curve for a number."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import label_text
from guardstats.exceptions import InputError
from guardstats.graphics import canvas
from guardstats.reports.answers import NAMES, distinct_answers
from guardstats.results.effects import Effects, Layout, effect_answers, layout_of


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
    draw = _forest if layout.exposure.levels else _curves
    return canvas.figure_of(draw(ax, frame, layout, null, title, is_ratio))


def _row_names(index: pd.Index) -> list[str]:
    """Join each row's time, subgroup and value."""
    return [
        ": ".join(("time " if k == "time" else "") + label_text(v) for k, v in at.items())
        for at in index.to_frame().to_dict("records")
    ]


def _forest(
    ax: Any, frame: pd.DataFrame, layout: Layout, null: float | None, title: str, is_ratio: bool
) -> Any:
    if null is not None:
        frame = frame[frame.index.get_level_values("value") != layout.exposure.reference]
    ax = canvas.row_axes(ax, _row_names(frame.index), 0.4)
    canvas.forest_of_answers(ax, frame)
    if null is not None:
        ax.axvline(null, color="black", linewidth=0.6)
    if is_ratio:
        canvas.log_axis(ax)
    ax.set_xlabel(title, **canvas.AS_TEXT)
    ax.set_ylabel(canvas.wrapped(layout.exposure.name), **canvas.AS_TEXT)
    return ax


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
