"""Axes, styles and labels that stay legible in grey, to the colour-blind, and with long names."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import label_text
from guardstats.reports.answers import NAMES, distinct_answers
from guardstats.typesetting.text import visible

# Okabe and Ito's colours. Colour never stands alone: each has its own marker and dashes.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#777777"
_COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000", GREY)
_MARKERS = "os^DvPX*<"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_BLEND, _OWN = {"color": BLUE, "marker": "o"}, {"color": ORANGE, "marker": "s", "mfc": "white"}
_WRAP = 34
# Users' text must not be read as mathematics or as TeX.
AS_TEXT = {"parse_math": False, "usetex": False}
BAND = {"alpha": 0.18, "linewidth": 0}
METHODS: dict[str, dict[str, Any]] = {
    "guard": {"label": "the fit", "color": BLUE, "linewidth": 2, "zorder": 3},
    "deployed": {"label": "deployed score", "color": ORANGE, "linestyle": "--"},
    "recalibration": {"label": "recalibrated score", "color": GREEN, "linestyle": "-."},
}


def axes(ax: Any, width: float, height: float) -> Any:
    """Give the caller's axes, or new ones."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with the 'plot' extra, guardstats[plot]. Install "
            "it with: pip install matplotlib"
        ) from error
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def style(position: int) -> dict[str, Any]:
    """Give the look of one line among several."""
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "marker": _MARKERS[position % len(_MARKERS)],
        "linestyle": _DASHES[position % len(_DASHES)],
        "markersize": 5,
    }


def wrapped(label: object) -> str:
    """Break a long name into lines; nothing is cut."""
    return textwrap.fill(visible(label_text(label)), _WRAP)


def row_axes(ax: Any, labels: Iterable[object], row_height: float = 0.3, width: float = 5.5) -> Any:
    """Give axes with a labelled row for each name, the first at the top."""
    texts = [wrapped(label) for label in labels]
    lines = max((text.count("\n") + 1 for text in texts), default=1)
    longest = max((len(line) for text in texts for line in text.splitlines()), default=0)
    height = 1.6 + len(texts) * max(row_height, 0.17 * lines + 0.05)
    ax = axes(ax, width + 0.08 * longest, height)
    ax.set_yticks(range(len(texts)), texts, **AS_TEXT)
    ax.set_ylim(max(len(texts), 1) - 0.5, -0.5)
    return ax


def forest(ax: Any, frame: pd.DataFrame, title: str, null: float | None, *, is_ratio: bool) -> None:
    """Draw a frame of answers, a row to each: every estimate with its own interval.

    A line marks any `null` value, and ratios get a logarithmic axis.
    """
    shown, handles = distinct_answers(frame), []
    for position, (estimand, numbers) in enumerate(shown.items()):
        rows = np.arange(len(frame)) + 0.3 * (position - (len(shown) - 1) / 2)
        look, (estimates, lower, upper) = _OWN if estimand == "target" else _BLEND, numbers.T
        ax.hlines(rows, lower, upper, color=look["color"], linewidth=1.5)
        handles += ax.plot(estimates, rows, linestyle="none", markersize=5, **look)
    if None not in shown:
        legend(ax, handles, [NAMES[str(estimand)] for estimand in shown])
    if null is not None:
        ax.axvline(null, color="black", linewidth=0.6)
    if is_ratio:
        log_axis(ax)
    ax.set_xlabel(title, **AS_TEXT)


def log_axis(ax: Any, which: str = "x") -> None:
    """Make one axis logarithmic, with plain numbers at its ticks."""

    def minor(x: float, _: int) -> str:
        # On a short axis, the few powers of ten are not enough.
        low, high = axis.get_view_interval()
        return f"{x:g}" if high < 100 * low and f"{x:e}"[0] in "235" else ""

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(minor)


def legend(
    ax: Any, handles: Sequence[Any], labels: Iterable[object], *, beside: bool = False
) -> None:
    """Put a legend outside the data: above it, or beside it."""
    place = (
        {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
        if beside
        else {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": len(handles)}
    )
    # matplotlib may skip a label that starts with an underscore, so the texts go in afterwards.
    box = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize="small", **place)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=wrapped(label), **AS_TEXT)


def figure_of(ax: Any) -> Any:
    """Give the Figure, also for axes inside a subfigure."""
    return ax.figure.figure
