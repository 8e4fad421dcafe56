"""An exposure's effects: a forest plot for a category, and a curve for a number."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import label_text
from guardstats.exceptions import InputError
from guardstats.graphics import canvas
from guardstats.results.effects.table import Effects, Layout, layout_of, printed_frame


def plot_effects(
    effects: Effects,
    *,
    measure: Literal["mean", "difference", "ratio", "coefficient"] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw a category's effects as a forest plot, or a number's as a curve with a pointwise band.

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
    frame = printed_frame(effects, alpha).xs(chosen, level="measure")
    if frame["estimate"].isna().all():
        raise InputError("There is no ratio to draw, since a mean is not positive.")
    is_ratio = chosen in layout.ratios
    null = None if chosen == "mean" else float(is_ratio)
    title = f"{layout.names[chosen].capitalize()}, with {100 * (1 - alpha):g}% intervals"
    if null is not None:
        title += f"\nagainst {canvas.wrapped(layout.exposure.reference)}"
    draw = _forest if layout.exposure.levels else _curves
    return canvas.figure_of(draw(ax, frame, layout, null, title, is_ratio))


def _forest(
    ax: Any, frame: pd.DataFrame, layout: Layout, null: float | None, title: str, is_ratio: bool
) -> Any:
    if null is not None:
        frame = frame[frame.index.get_level_values("value") != layout.exposure.reference]
    keys = frame.index.to_frame().map(label_text).itertuples(index=False)
    ax = canvas.row_axes(ax, [": ".join(key) for key in keys])
    canvas.forest(
        ax, np.arange(len(frame)), frame["estimate"], frame["ci_lower"], frame["ci_upper"]
    )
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
    ax, handles = canvas.axes(ax, 6.5, 4.5), []
    is_grouped = frame.index.nlevels > 1
    parts = dict(list(frame.groupby(level="group", sort=False))) if is_grouped else {"": frame}
    for position, part in enumerate(parts.values()):
        x, look = part.index.get_level_values("value").to_numpy(float), canvas.style(position)
        x, rows = np.sort(x), part.iloc[np.argsort(x)]
        handles += ax.plot(x, rows["estimate"], markevery=max(len(x) // 8, 1), **look)
        ax.fill_between(x, rows["ci_lower"], rows["ci_upper"], color=look["color"], **canvas.BAND)
    if is_grouped:
        canvas.legend(ax, handles, list(parts), beside=True)
    if null is not None:
        ax.axhline(null, color="black", linewidth=0.6)
    if is_ratio:
        canvas.log_axis(ax, "y")
    ax.set_xlabel(canvas.wrapped(layout.exposure.name), **canvas.AS_TEXT)
    ax.set_ylabel(title, **canvas.AS_TEXT)
    return ax
