"""Figures of how well the sources cover the target."""

from typing import Any

import numpy as np

from guardstats.design.sample.domains import find_domain
from guardstats.graphics import canvas
from guardstats.graphics.mixture import borrowing_record
from guardstats.results.guard import GUARDResults, record_of
from guardstats.results.report.summary import domain_names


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
