"""Calibration plots, with their smooth curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special

from guardstats._arguments import whole_number
from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.frames import aligned
from guardstats.data.formula.recipe import outcome_in
from guardstats.data.sample.rows import numbers_of
from guardstats.evaluation.measures import Labeled
from guardstats.evaluation.report import Validation, events_of, trial_of
from guardstats.exceptions import InputError
from guardstats.graphics import canvas
from guardstats.models.families import Binomial, Family, Gaussian
from guardstats.models.regression import model_covariance, regress
from guardstats.models.rows import Sample
from guardstats.models.sampling import SamplingDesign
from guardstats.quantities.fit import linear_in
from guardstats.results.base import fit_of

# The knots' quantiles (Harrell's), by the least events, or rows, that can bear them.
_KNOTS = {200: (0.05, 0.35, 0.65, 0.95), 10: (0.1, 0.5, 0.9), 0: ()}
FEW_VALUES = 6
# The share of the axes' height that the distribution takes.
_STRIP = 0.14


@dataclass(frozen=True)
class Curve:
    """The mean outcome at some predictions, with a pointwise 95% band; each is (m,)."""

    predicted: Array
    observed: Array
    lower: Array
    upper: Array


def _family_of(rows: Labeled) -> Family:
    """Keep a risk within 0 and 1, whichever model predicted it."""
    if rows.is_binary:
        return Binomial()
    edges = rows.family.edges
    return rows.family if len(edges) == 1 and rows.outcome.min() >= edges[0] else Gaussian()


def _finite_link(family: Family, predicted: Array) -> Array:
    """Give the link; a prediction at or past an edge goes one unit beyond all the others."""
    linear, inside = family.link(predicted), family.variance(predicted) > 1e-10
    if not inside.any():
        return np.sign(linear)
    return np.clip(linear, linear[inside].min() - 1, linear[inside].max() + 1)


def _natural_spline(x: Array, knots: Array) -> Array:
    """Give a basis of the natural cubic splines; with fewer than three knots, of the lines."""
    if len(knots) < 3:
        return np.column_stack([np.ones(len(x)), x])
    return patsy.cr(x, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])


def _knots(family: Family, outcome: Array, x: Array) -> Array:
    size = min((np.count_nonzero(outcome != edge) for edge in family.edges), default=len(x))
    quantiles = next(places for least, places in _KNOTS.items() if size >= least)
    return np.unique(np.quantile(x, quantiles, method="inverted_cdf"))


def calibration_curve(rows: Labeled, predicted: Array) -> Curve:
    """Give g(bᵀγ ± t √(bᵀCb)) over the middle 98% of the predictions, or at each of a few.

    b is the spline of a prediction's link, γ its coefficients, and C their covariance under the
    design. For a risk the variance is at least the binomial one, since a stretch without events
    has no residuals to go by.
    """
    family, grid = _family_of(rows), np.unique(predicted)
    if len(grid) > FEW_VALUES:
        low, high = np.quantile(predicted, [0.01, 0.99])
        grid = np.linspace(low, high, 100)
    linear = _finite_link(family, predicted)
    at = np.clip(family.link(grid), linear.min(), linear.max())
    x, at = ((values - linear.mean()) / (np.ptp(linear) or 1.0) for values in (linear, at))
    knots, weights = _knots(family, rows.outcome, x), rows.share * len(x)
    design, basis = _natural_spline(x, knots), _natural_spline(at, knots)
    sample = Sample(design, rows.outcome, weights, rows.units, np.zeros(len(x)), rows.sampling)
    fit = regress(family, sample, always_firth=False)
    variance = ((basis @ fit.covariance) * basis).sum(axis=1)
    if family.fixed_dispersion:
        binomial = ((basis @ model_covariance(sample, fit)) * basis).sum(axis=1)
        variance = np.maximum(variance, binomial)
    center, half = basis @ fit.coefficients, rows.quantile(0.05) * np.sqrt(np.maximum(variance, 0))
    return Curve(grid, *map(family.mean, (center, center - half, center + half)))


def plot_calibration(
    results: Any,
    data: Any = None,
    *,
    outcome: Any = None,
    offset: Any = None,
    exposure: Any = None,
    n_bins: int = 10,
    ax: Any = None,
) -> Any:
    """Draw the observed mean against the predicted one, over the distribution of the predictions.

    A validation gives a smooth curve for the fit's held-out predictions, and one for any deployed
    score: after the update, and before. A fit gives its curve, and equally large groups of rows.

    Parameters
    ----------
    results : Validation, GUARDResults or BaselineResults
        What :func:`guardstats.evaluation.validate` returned, which has its own rows; or a fit.
    data : DataFrame, optional
        Labeled rows that the fit did not see. The default is the target's own labeled rows, on
        which a fit looks better than it is; the figure then says "in-sample".
    outcome : array_like, optional
        Their outcomes, if the formula cannot find them in `data`.
    offset, exposure : optional
        As in :meth:`GUARDResults.predict`.
    n_bins : int
        The number of groups, for a fit. Rows with equal predictions stay together.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure. A validation's pointwise 95% bands follow its weights, clusters and strata. A
        fit's band and intervals, Wilson's for a risk, take the rows as independent and unweighted.

    Notes
    -----
    A curve is a regression, logistic for a risk, on a natural cubic spline of the prediction's
    link. It has three knots; four from 200 events, or rows of a linear model; and none below 10.
    It spans the middle 98% of the predictions. Six distinct values or fewer are drawn as points.
    """
    if isinstance(results, Validation):
        given = {"data": data, "outcome": outcome, "offset": offset, "exposure": exposure}
        if extra := [name for name, value in given.items() if value is not None]:
            raise InputError(
                f"A validation has its own rows, so leave out {listing(extra)}. For new rows, "
                "draw evaluation.validate(results, data)."
            )
        return _of_validation(results, ax)
    fit = fit_of(results)
    if "status" in fit.recipe.roles:
        raise InputError("With status, draw evaluation.validate(results, data, times=...).")
    predicted = results.predict(data, offset=offset, exposure=exposure)
    if outcome is not None:
        observed = numbers_of("outcome", aligned(predicted.index, outcome, "outcome"))
    elif data is None:
        observed = fit.require_data("Pass the rows to draw.")[0].study.target.outcome
    else:
        observed = outcome_in(fit.recipe, data)
    given = {"offset": offset, "exposure": exposure}
    held = fit.family.log_exposure(linear_in(fit, fit.response(), data, given)[1])
    table = pd.DataFrame({"x": predicted.to_numpy(), "y": observed, "exposure": held})
    table = table[np.isfinite(table).all(axis=1)]
    if (n := len(table)) < 2 * whole_number("n_bins", n_bins, 1):
        raise InputError(f"There are {n} labeled rows for {n_bins} groups. Lower n_bins.")
    x, y, held = table.to_numpy().T
    rows = Labeled(fit.family, y, np.ones(n), np.arange(n), held, SamplingDesign())
    means, observed, lower, upper = _groups(table, n_bins, binary=fit.binary)

    ax = canvas.axes(ax, 5.5, 5.8)
    curve = calibration_curve(rows, x)
    marks = np.concatenate([means, observed, lower, upper])
    ideal = _draw_frame(ax, [curve], marks, binary=fit.binary and rows.is_binary)
    ax.vlines(means, lower, upper, color="black", linewidth=0.7)
    (points,) = ax.plot(means, observed, "o", color="black", markersize=4, zorder=4)
    handle = _draw_curve(ax, curve, "guard")
    _draw_distributions(ax, {"guard": x}, rows.share)
    canvas.legend(
        ax, [points, handle, ideal], ["groups, 95% intervals", "curve, 95% band", "perfect"]
    )
    if data is None:
        _caption(ax, "These rows are in-sample, which flatters the fit")
    return canvas.figure_of(ax)


def _groups(table: pd.DataFrame, n_bins: int, *, binary: bool) -> tuple[Any, Any, Any, Any]:
    """Give each group's mean prediction, and its mean outcome with the 95% limits."""
    groups = table.groupby((table["x"].rank(method="min") - 1) * n_bins // len(table))
    x, y, n = groups["x"].mean(), groups["y"].mean(), groups.size()
    z = special.ndtri(0.975)
    center, half = y, z * groups["y"].sem()
    if binary:
        center = (n * y + z**2 / 2) / (n + z**2)
        half = z * np.sqrt(n * y * (1 - y) + z**2 / 4) / (n + z**2)
    return x, y, center - half, center + half


def _of_validation(validation: Validation, ax: Any) -> Any:
    trial, rows, table = trial_of(validation), events_of(validation), validation.predictions
    predicted = {m: table[m].to_numpy() for m in ("deployed", "guard") if m in table}
    curves = {m: calibration_curve(rows, values) for m, values in predicted.items()}
    ax = canvas.axes(ax, 5.5, 5.8)
    ideal = _draw_frame(ax, list(curves.values()), np.zeros(0), binary=rows.is_binary)
    handles = [_draw_curve(ax, curve, method) for method, curve in curves.items()]
    _draw_distributions(ax, predicted, trial.rows.share)
    labels = ["before: deployed score", "after: the fit"] if len(curves) > 1 else ["the fit"]
    canvas.legend(ax, [*handles, ideal], [*labels, "perfect"])
    _caption(ax, f"{'New rows' if trial.folds is None else 'Cross-validated'}, with 95% bands")
    return canvas.figure_of(ax)


def _draw_frame(ax: Any, curves: list[Curve], marks: Array, *, binary: bool) -> Any:
    """Give both axes one range, with room below for the distribution, and draw the diagonal."""
    shown = np.concatenate([marks, *(v for c in curves for v in (c.predicted, c.observed))])
    low, high = np.nanmin(shown), np.nanmax(shown)
    # A band may widen the range by half: where events are few, it has almost no bound.
    limits = np.concatenate([shown, *(v for c in curves for v in (c.lower, c.upper))])
    reach = (high - low) / 2 if high > low else np.inf
    low, high = max(np.nanmin(limits), low - reach), min(np.nanmax(limits), high + reach)
    margin = 0.03 * (high - low or 1.0)
    bottom, top = low - margin, high + margin
    ax.set(xlim=(bottom, top), ylim=(bottom, top))
    ax.set_yticks([tick for tick in ax.get_yticks() if bottom <= tick <= top])
    ax.set_ylim(top - (top - bottom) / (1 - _STRIP), top)
    name = "risk" if binary else "mean"
    ax.set(xlabel=f"Predicted {name}", ylabel=f"Observed {name}")
    return ax.plot([low, high], [low, high], ":", color=canvas.GREY, linewidth=1.2)[0]


def _draw_curve(ax: Any, curve: Curve, method: str) -> Any:
    look, band = canvas.METHODS[method], (curve.predicted, curve.lower, curve.upper)
    if len(curve.predicted) > FEW_VALUES:
        ax.fill_between(*band, color=look["color"], **canvas.BAND)
    else:
        ax.vlines(*band, color=look["color"], linewidth=6, alpha=0.3)
        look = look | {"marker": "o" if method == "guard" else "s"}
    return ax.plot(curve.predicted, curve.observed, **look)[0]


def _draw_distributions(ax: Any, predicted: dict[str, Array], share: Array) -> None:
    """Draw weighted histograms along the bottom. The end bars hold any rows beyond the axis."""
    left, right = ax.get_xlim()
    edges = np.linspace(left, right, 41)
    place = {"transform": ax.get_xaxis_transform(), "zorder": 2}
    ax.fill_between(edges[[0, -1]], 0, _STRIP, color="white", linewidth=0, **place)
    ax.axhline(ax.get_ylim()[0] + _STRIP * np.ptp(ax.get_ylim()), color=canvas.GREY, linewidth=0.5)
    heights = {
        method: np.histogram(np.clip(values, edges[0], edges[-1]), edges, weights=share)[0]
        for method, values in predicted.items()
    }
    unit = 0.9 * _STRIP / np.max(list(heights.values()))
    for method, height in heights.items():
        filled = {"fill": True, "alpha": 0.45} if method == "guard" else {}
        ax.stairs(unit * height, edges, color=canvas.METHODS[method]["color"], **filled, **place)


def _caption(ax: Any, text: str) -> None:
    ax.text(0.02, 0.98, text, transform=ax.transAxes, va="top", fontsize="small", zorder=5)
