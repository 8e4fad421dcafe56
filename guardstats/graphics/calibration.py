"""Predicted against observed outcomes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from guardstats._arguments import whole_number
from guardstats.design.columns.frames import aligned
from guardstats.design.formula.outcome import outcome_in
from guardstats.design.sample.rows import numbers_of
from guardstats.exceptions import InputError
from guardstats.graphics import canvas
from guardstats.results.base import fit_of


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
    """Draw the observed mean against the predicted one, in equally large groups of rows.

    Parameters
    ----------
    results : GUARDResults or BaselineResults
        The fit.
    data : DataFrame, optional
        Labeled rows that the fit did not see. The default is the target's own labeled rows, on
        which a fit looks better than it is.
    outcome : array_like, optional
        Their outcomes, if the formula cannot find them in `data`.
    offset, exposure : optional
        As in :meth:`GUARDResults.predict`.
    n_bins : int
        The number of groups. Rows with equal predictions stay together.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure. Its 95% intervals, Wilson's for a risk, take the rows as independent and
        unweighted.
    """
    fit = fit_of(results)
    predicted = results.predict(data, offset=offset, exposure=exposure)
    if outcome is not None:
        observed = numbers_of("outcome", aligned(predicted.index, outcome, "outcome"))
    elif data is None:
        observed = fit.require_data("Pass the rows to draw.")[0].study.target.outcome
    else:
        observed = outcome_in(fit.recipe, data)
    rows = pd.DataFrame({"x": predicted.to_numpy(), "y": observed}).dropna()
    if len(rows) < 2 * whole_number("n_bins", n_bins, 1):
        raise InputError(f"There are {len(rows)} labeled rows for {n_bins} groups. Lower n_bins.")
    groups = rows.groupby((rows["x"].rank(method="min") - 1) * n_bins // len(rows))
    x, y, n = groups["x"].mean(), groups["y"].mean(), groups.size()
    z = special.ndtri(0.975)
    center, half = y, z * groups["y"].sem()
    if fit.binary:
        center = (n * y + z**2 / 2) / (n + z**2)
        half = z * np.sqrt(n * y * (1 - y) + z**2 / 4) / (n + z**2)

    ax = canvas.axes(ax, 5, 5)
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    (ideal,) = ax.plot(ends, ends, "--", color=canvas.GREY, linewidth=1)
    ax.vlines(x, center - half, center + half, color=canvas.BLUE, linewidth=1)
    (points,) = ax.plot(x, y, "o", color=canvas.BLUE)
    canvas.legend(ax, [points, ideal], ["groups, with 95% intervals", "perfect"])
    name = "risk" if fit.binary else "mean"
    ax.set(xlabel=f"Predicted {name}", ylabel=f"Observed {name}")
    return canvas.figure_of(ax)
