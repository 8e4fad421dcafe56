"""Figures of the domain weights, and of what determines them."""

from typing import Any

import numpy as np

from guardstats.aggregation.mixture import guide_gaps
from guardstats.exceptions import NotApplicableError
from guardstats.graphics import canvas
from guardstats.record import Record
from guardstats.results.guard import GUARDResults, record_of
from guardstats.results.report.summary import domain_names, domain_rows

_NAMED_LINES = 7


def borrowing_record(results: GUARDResults, figure: str) -> Record:
    """Give a fit's record for a figure about its sources, or say that it has none."""
    if not (record := record_of(results)).observed.has_sources:
        raise NotApplicableError(
            f"{figure} is about the sources, and this fit has none. Use plot_coefficients."
        )
    return record


def plot_weights(results: GUARDResults, *, ax: Any = None) -> Any:
    """Draw the domain weights, with the middle 90% of their values over the draws.

    As in the summary, the sources come in order of weight, and those past the ten heaviest
    are added up.

    Parameters
    ----------
    results : GUARDResults
        The fit.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    labels, members = zip(*domain_rows(borrowing_record(results, "plot_weights")), strict=True)
    each = record_of(results).union.weights
    weights = np.stack([each[..., row].sum(axis=-1) for row in members], axis=-1)
    _, n_blocks, size = weights.shape
    ax = canvas.row_axes(ax, labels, 0.3 * n_blocks)
    looks = [{"color": "white", "hatch": "///"}, {"color": "#A9D3EE"}][-n_blocks:]
    bars = []
    for b, look in enumerate(looks):
        y = np.arange(size) + (b - (n_blocks - 1) / 2) * 0.7 / n_blocks
        bars.append(ax.barh(y, weights[0, b], 0.65 / n_blocks, edgecolor=canvas.BLUE, **look))
        spread = ax.hlines(y, *np.quantile(weights[1:, b], [0.05, 0.95], axis=0), color="black")
    names = ["weight"] if n_blocks == 1 else ["level", "slopes"]
    canvas.legend(ax, [*bars, spread], [*names, "middle 90% of the draws"])
    ax.set(xlabel="Weight", xlim=(0, None))
    return canvas.figure_of(ax)


def _strip_above(ax: Any) -> Any:
    """Give up the top quarter of the axes' place to a second panel."""
    if ax.get_subplotspec() is None:
        return ax.inset_axes((0, 1.04, 1, 0.3), sharex=ax)
    grid = ax.get_subplotspec().subgridspec(2, 1, height_ratios=(1, 3))
    ax.set_subplotspec(grid[1])
    return ax.figure.add_subplot(grid[0], sharex=ax)


def plot_path(results: GUARDResults, *, ax: Any = None) -> Any:
    """Draw the weights over the penalty, with Cp in a strip above and the fit's penalty marked.

    The target and the six heaviest sources are named; any others are grey. Under the guided rule
    the weights are the slopes', and the strip shows their distance from the guide.

    Parameters
    ----------
    results : GUARDResults
        The fit.
    ax : Axes, optional
        Where to draw the weights.

    Returns
    -------
    Figure
        The figure.
    """
    record = borrowing_record(results, "plot_path")
    path, names = record.slopes.path, domain_names(record)
    ax = canvas.axes(ax, 8.5, 5)
    order = [0, *(np.argsort(-path.weights[:, 1:].max(axis=0), kind="stable") + 1)]
    named, others = sorted(order[:_NAMED_LINES]), order[_NAMED_LINES:]
    grey = (
        ax.plot(path.penalties, path.weights[:, others], color="#BBBBBB", lw=0.8) if others else []
    )
    handles = [
        ax.plot(path.penalties, path.weights[:, j], **canvas.style(i))[0]
        for i, j in enumerate(named)
    ]
    labels = [names[j] for j in named] + ([f"{len(others)} other sources"] if others else [])
    handles += grey[:1]
    ax.set(xscale="log", xlabel="Penalty: larger stays closer to the target", ylabel="Weight")
    strip = _strip_above(ax)
    name, losses = "Cp", path.cp
    guide = record.mixture.guide
    if guide is not None:
        name, projector = "From the guide", record.slopes.projector
        losses = guide_gaps(record.observed, record.library, guide, projector, path)
        ax.set_xscale("symlog", linthresh=0.01, linscale=0.4)
        ax.set_xlim(-0.003, 1.5 * path.penalties[-1])
    strip.plot(path.penalties, losses, ".-", color="black")
    strip.set_ylabel(name)
    strip.tick_params(labelbottom=False)
    if guide is not None or 0 < results.penalty < np.inf:
        marks = [panel.axvline(results.penalty, color="black", lw=0.8) for panel in (ax, strip)]
        handles, labels = (
            [*handles, marks[0]],
            [*labels, f"the fit's penalty, {results.penalty:.3g}"],
        )
    canvas.legend(ax, handles, labels, beside=True)
    return canvas.figure_of(ax)


def plot_covariance(results: GUARDResults, *, contrast: Any = None, ax: Any = None) -> Any:
    """Draw the library's covariance: correlations as shades, and variances beside the names.

    Parameters
    ----------
    results : GUARDResults
        The fit.
    contrast : str or array_like, optional
        Show V(a) for this combination of coefficients, in place of V.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    record = borrowing_record(results, "plot_covariance")
    matrix = (results.uncertainty if contrast is None else results.cov_library(contrast)).to_numpy()
    size, spread = len(matrix), np.sqrt(np.diag(matrix))
    scale = np.outer(spread, spread)
    correlation = np.divide(matrix, scale, out=np.zeros_like(matrix), where=scale > 0)
    np.fill_diagonal(correlation, np.nan)
    names = [f"{i}. {name}" for i, name in enumerate(domain_names(record))]
    ax = canvas.row_axes(ax, names, 0.5 if size <= 8 else 0.25, max(6.5, 2.5 + 0.25 * size))
    shown = np.nan_to_num(correlation)
    # One ramp of lightness reads the same in grey.
    image = ax.imshow(
        correlation, cmap="cividis_r", aspect="auto", vmin=shown.min(), vmax=max(shown.max(), 0.5)
    )
    for (i, j), value in np.ndenumerate(correlation if size <= 12 else np.empty((0, 0))):
        if i != j:
            shade = "white" if image.norm(value) > 0.5 else "black"
            ax.text(j, i, f"{value:.2f}", ha="center", va="center", color=shade, fontsize="small")
    ax.set_xticks(range(size), map(str, range(size)), fontsize="small")
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(size), [f"{value:.3g}" for value in np.diag(matrix)])
    right.set_ylabel("Variance")
    label = "Correlation of the domains' errors"
    ax.figure.colorbar(image, ax=ax, location="bottom", label=label, aspect=40, pad=0.02)
    return canvas.figure_of(ax)
