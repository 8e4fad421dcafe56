"""How well methods predict: a backtest's scores, and decision curves."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.evaluation.measures import Labeled, net_benefit
from guardstats.evaluation.report import Validation, events_of
from guardstats.evaluation.scorer import BacktestScores
from guardstats.exceptions import InputError
from guardstats.graphics import canvas

_BOLD = {"lw": 2.5, "linestyle": "-", "markersize": 8, "zorder": 3}
_COLOURS = {"guard": canvas.BLUE, "guided": canvas.ORANGE, "forecast": canvas.GREEN}
_LOOKS = {method: _BOLD | {"color": colour} for method, colour in _COLOURS.items()}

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


def _read_thresholds(given: Any) -> Array:
    try:
        thresholds = np.unique(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        thresholds = np.zeros(0)
    if len(thresholds) < 2 or not ((thresholds >= 0) & (thresholds < 1)).all():
        raise InputError(
            "thresholds must be two or more risks, from 0 to below 1, such as "
            f"np.linspace(0.05, 0.5, 46); got {given!r}."
        )
    return thresholds


def _variance(rows: Labeled, risks: Array, threshold: float) -> float:
    """Give the design's variance, or Σ w²p(1 − p) / (1 − t)² over the treated if that is larger.

    Where the few who are treated had no event, the first alone would claim certainty.
    """
    treated, risk = risks >= threshold, np.clip(risks, 0, 1)
    binomial = rows.share**2 @ (treated * risk * (1 - risk)) / (1 - threshold) ** 2
    return max(rows.variance(net_benefit(rows, risks, threshold)[1]), binomial)


def plot_decision_curve(validation: Validation, *, thresholds: Any = None, ax: Any = None) -> Any:
    """Draw the net benefit of treating everyone whose risk reaches a threshold.

    At the threshold t it is the true positives for each row, less t / (1 − t) times the false
    ones. The curves are the fit's, any deployed score's as it is and recalibrated, and those of
    treating all and none.

    Parameters
    ----------
    validation : Validation
        What :func:`guardstats.evaluation.validate` returned, for an outcome of 0 and 1.
    thresholds : array_like, optional
        The risks at which one might treat. By default, from 0 to where almost no one is treated.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure. The fit's pointwise 95% band follows the weights, clusters and strata. The
        curves share their rows, so read their difference in ``validate(threshold=)``.
    """
    if not isinstance(validation, Validation):
        raise InputError(
            f"validation must come from evaluation.validate; got {type(validation).__name__}."
        )
    rows, predictions = events_of(validation), validation.predictions
    if not rows.is_binary:
        raise InputError(
            "A decision curve needs an outcome of 0 and 1, with no time at risk. For this one, use "
            "plot_calibration, or fit an event such as I(y > 10) with family='binomial'."
        )
    methods = [method for method in canvas.METHODS if method in predictions]
    if thresholds is None:
        highest = np.quantile(predictions[methods], 0.99, axis=0).max()
        thresholds = np.linspace(0, np.clip(highest, 0.001, 0.95), 100)
    thresholds = _read_thresholds(thresholds)

    def benefits(risks: Array) -> Array:
        return np.array([net_benefit(rows, risks, t)[0] for t in thresholds])

    ax = canvas.axes(ax, 7.5, 4.5)
    curves = {method: benefits(predictions[method].to_numpy()) for method in methods}
    lines = [ax.plot(thresholds, curves[m], **canvas.METHODS[m])[0] for m in methods]
    everyone = benefits(np.ones(len(predictions)))
    lines += ax.plot(thresholds, everyone, color=canvas.GREY, lw=1, ls=":", label="treat all")
    lines += ax.plot(thresholds, np.zeros_like(thresholds), "k", lw=0.8, label="treat none")
    risks = predictions["guard"].to_numpy()
    variances = [_variance(rows, risks, t) for t in thresholds]
    half = rows.quantile(0.05) * np.sqrt(variances)
    lower, upper = curves["guard"] - half, curves["guard"] + half
    band = ax.fill_between(thresholds, lower, upper, color=canvas.BLUE, **canvas.BAND)
    labels = [line.get_label() for line in lines]
    canvas.legend(ax, [*lines, band], [*labels, "the fit's 95% band"], beside=True)
    # Harm has no bound, and would flatten the part that decides.
    top = np.nanmax([upper, everyone, *curves.values()])
    top = top if top > 0 else 0.01
    ax.set(xlim=thresholds[[0, -1]], ylim=(-0.25 * top, 1.05 * top))
    ax.set(xlabel="Risk at which to treat", ylabel="Net benefit")
    return canvas.figure_of(ax)
