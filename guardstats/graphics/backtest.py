"""The figure of a backtest."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats.evaluation.scores import BacktestScores
from guardstats.graphics import canvas

_BOLD = {"lw": 2.5, "linestyle": "-", "markersize": 8, "zorder": 3}
_LOOKS = {"guard": _BOLD | {"color": canvas.BLUE}, "guided": _BOLD | {"color": canvas.ORANGE}}


def plot_backtest(scores: pd.DataFrame, *, metric: str = "excess_risk", ax: Any = None) -> Any:
    """Draw each method's mean score by horizon, with two standard errors either side.

    Parameters
    ----------
    scores : DataFrame
        What :func:`guardstats.evaluation.backtest` returned.
    metric : str
        The column to show.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure. The legend names any method with failed fits.
    """
    # A table that went through a CSV file has NaN where there was no failure.
    table = BacktestScores(scores.fillna({"failure": ""})).summary(metric).reset_index()
    ax = canvas.axes(ax, 8, 4.2)
    methods = list(table.groupby("method", sort=False))
    handles, labels = [], []
    for i, (method, rows) in enumerate(methods):
        rows = rows.sort_values("horizon")
        x = rows["horizon"] + 0.03 * (i - (len(methods) - 1) / 2)
        look = canvas.style(i) | _LOOKS.get(method, {"color": canvas.GREY, "lw": 0.8, "mfc": "w"})
        handles.append(ax.errorbar(x, rows["mean"], 2 * rows["se"].fillna(0), **look).lines[0])
        failed = rows["n_failed"].sum() / rows["n_fits"].sum()
        labels.append(f"{method} ({failed:.1%} failed)" if failed else method)
    # Panels of one figure share a legend, if they show the same methods.
    legends = filter(None, (panel.get_legend() for panel in ax.figure.axes))
    if list(map(canvas.wrapped, labels)) not in ([t.get_text() for t in b.texts] for b in legends):
        canvas.legend(ax, handles, labels, beside=True)
    ax.set_xticks(np.unique(table["horizon"]))
    name = "AUC" if metric == "auc" else metric.replace("_", " ").capitalize()
    ax.set(xlabel="Periods after the target", ylabel=name)
    return canvas.figure_of(ax)
