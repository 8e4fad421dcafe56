"""The domains: their weights, their covariance, and their overlap with the target."""

from typing import Any

import numpy as np

from guardstats.data.sample.domains import find_domain
from guardstats.estimators.mixture import guide_gaps
from guardstats.exceptions import NotApplicableError
from guardstats.graphics import canvas
from guardstats.inference.record import Record
from guardstats.reports.summary import domain_names, domain_rows
from guardstats.results.guard import GUARDResults, record_of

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
    each = record_of(results).by_domain(record_of(results).union.weights)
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
    weights = record.by_domain(path.weights, -1)
    ax = canvas.axes(ax, 8.5, 5)
    order = [0, *(np.argsort(-weights[:, 1:].max(axis=0), kind="stable") + 1)]
    named, others = sorted(order[:_NAMED_LINES]), order[_NAMED_LINES:]
    grey = ax.plot(path.penalties, weights[:, others], color="#BBBBBB", lw=0.8) if others else []
    handles = [
        ax.plot(path.penalties, weights[:, j], **canvas.style(i))[0] for i, j in enumerate(named)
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


def plot_overlap(results: GUARDResults, *, ax: Any = None) -> Any:
    """Draw each source's labels against their effective number, beside its mean density ratio.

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
    record = borrowing_record(results, "plot_overlap")
    facts = {name: values[1:] for name, values in record.evidence.domains.items()}
    ax = canvas.row_axes(ax, domain_names(record)[1:], width=6.0)
    y = np.arange(len(facts["n_labeled"]))
    ax.hlines(y, facts["effective_size"], facts["n_labeled"], color=canvas.GREY, linewidth=1)
    (before,) = ax.plot(facts["n_labeled"], y, "s", color=canvas.ORANGE, mfc="white")
    (after,) = ax.plot(facts["effective_size"], y, "o", color=canvas.BLUE)
    canvas.legend(ax, [after, before], ["effective, after weighting", "all"])
    ax.set(xlabel="Labels", xlim=(0, None))
    right = ax.secondary_yaxis("right")
    right.set_yticks(
        y, [f"{value:#.2g}".replace("nan", "no rows") for value in facts["mean_ratio"]]
    )
    right.set_ylabel("Mean ratio (1 is good)")
    return canvas.figure_of(ax)


def plot_balance(results: GUARDResults, *, source: Any = None, ax: Any = None) -> Any:
    """Draw the sources' standardised differences from the target, before and after weighting.

    Parameters
    ----------
    results : GUARDResults
        The fit.
    source : object, optional
        One source; by default there is a mark for each. Naming the target compares its labeled
        with its unlabeled rows, which is the default with no source.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    evidence = record_of(results).evidence
    balance, labels = evidence.balance, list(evidence.labels)
    if source is None and len(labels) == 1:
        source = labels[0]
    rows = slice(1, None) if source is None else [find_domain(source, labels, "source")]
    before, after = balance.before[rows], balance.after[rows]
    ax = canvas.row_axes(ax, balance.names, 0.38)
    y = np.tile(np.arange(len(balance.names)), len(before))
    band = ax.axvspan(-0.1, 0.1, color="#E8E8E8")
    ax.axvline(0, color="black", linewidth=0.6)
    (raw,) = ax.plot(before.ravel(), y - 0.17, "s", color=canvas.ORANGE, mfc="none", ms=5)
    (weighted,) = ax.plot(after.ravel(), y + 0.17, "o", color=canvas.BLUE, ms=5)
    canvas.legend(ax, [raw, weighted, band], ["before weighting", "after", "within 0.1"])
    whose = "Each source" if source is None else canvas.wrapped(source)
    ax.set_xlabel(f"{whose}: difference from the target, in SDs", **canvas.AS_TEXT)
    return canvas.figure_of(ax)
