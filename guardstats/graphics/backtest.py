"""The figure of a backtest."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats.evaluation.scores import BacktestScores
from guardstats.graphics import canvas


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
        x = rows["horizon"] + 0.04 * (i - (len(methods) - 1) / 2)
        errors = 2 * rows["se"].fillna(0)
        handles.append(ax.errorbar(x, rows["mean"], errors, **canvas.style(i)).lines[0])
        failed = rows["n_failed"].sum() / rows["n_fits"].sum()
        labels.append(f"{method} ({failed:.1%} failed)" if failed else method)
    canvas.legend(ax, handles, labels, beside=True)
    ax.set_xticks(np.unique(table["horizon"]))
    name = "AUC" if metric == "auc" else metric.replace("_", " ").capitalize()
    ax.set(xlabel="Periods after the target", ylabel=name)
    return canvas.figure_of(ax)
