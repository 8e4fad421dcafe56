"""The figure of a backtest."""

from typing import Any

import pandas as pd

from guardstats.evaluation.scorer import BacktestScores
from guardstats.graphics import canvas

_BOLD = {"lw": 2.5, "linestyle": "-", "markersize": 8, "zorder": 3}
_LOOKS = {"guard": _BOLD | {"color": canvas.BLUE}, "guided": _BOLD | {"color": canvas.ORANGE}}

_AXIS_NAMES = {
    "n_labeled": "Labels in the target",
    "horizon": "Periods after the target",
    "target": "Target",
}


def _along(scores: pd.DataFrame) -> str:
    """Choose the column for the horizontal axis."""
    if "n_labeled" in scores and scores["n_labeled"].nunique() > 1:
        return "n_labeled"
    return "horizon" if scores["horizon"].any() else "target"


def plot_backtest(scores: pd.DataFrame, *, metric: str = "excess_risk", ax: Any = None) -> Any:
    """Draw each method's mean score by horizon, with two standard errors either side.

    For a backtest of several `n_labeled`, draw the score at horizon 0 against that number.
    Otherwise, if no later period was scored, as for sites, draw it for each target.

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
    along = _along(scores)
    by_target = along == "target"
    # A table that went through a CSV file has NaN where there was no failure.
    table = BacktestScores(scores.fillna({"failure": ""}))
    table = table.summary(metric, by=["horizon", along]).reset_index()
    if along == "n_labeled":
        table = table[table["horizon"] == table["horizon"].min()]
    table["place"], ticks = pd.factorize(table[along], sort=not by_target)
    ax = canvas.axes(ax, max(8, 2 + 0.6 * len(ticks)) if by_target else 8, 4.2)
    methods = list(table.groupby("method", sort=False))
    handles, labels = [], []
    for i, (method, rows) in enumerate(methods):
        rows = rows.sort_values("place")
        x = rows["place"] + (0.6 / len(methods) if by_target else 0.03) * (
            i - (len(methods) - 1) / 2
        )
        look = canvas.style(i) | _LOOKS.get(method, {"color": canvas.GREY, "lw": 0.8, "mfc": "w"})
        if by_target:
            look["linestyle"] = "none"  # sites have no order
        handles.append(ax.errorbar(x, rows["mean"], 2 * rows["se"].fillna(0), **look).lines[0])
        failed = rows["n_failed"].sum() / rows["n_fits"].sum()
        labels.append(f"{method} ({failed:.1%} failed)" if failed else method)
    # Panels of one figure share a legend, if they show the same methods.
    legends = filter(None, (panel.get_legend() for panel in ax.figure.axes))
    if list(map(canvas.wrapped, labels)) not in ([t.get_text() for t in b.texts] for b in legends):
        canvas.legend(ax, handles, labels, beside=True)
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if by_target else {}
    ax.set_xticks(range(len(ticks)), map(canvas.wrapped, ticks), **canvas.AS_TEXT, **slant)
    name = "AUC" if metric == "auc" else metric.replace("_", " ").capitalize()
    of_sites = by_target and scores.attrs.get("borrow") == "others"
    ax.set(xlabel="Target site" if of_sites else _AXIS_NAMES[along], ylabel=name)
    # With few labels, one method can be a thousand times worse than the rest.
    if along == "n_labeled" and table["mean"].max() > 20 * table["mean"].abs().median():
        ax.set_yscale("symlog", linthresh=2 * table["mean"].abs().median())
    return canvas.figure_of(ax)
