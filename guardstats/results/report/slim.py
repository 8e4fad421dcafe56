"""The content of the slim summary: the table for a paper."""

import pandas as pd

from guardstats.record import Record
from guardstats.results.report.gists import warning_lines
from guardstats.results.report.summary import (
    TITLE,
    coefficient_row,
    every_doubt,
    head_facts,
    limit_names,
    paired,
)
from guardstats.results.report.wording import wording_for
from guardstats.results.selection import selection_notes
from guardstats.typesetting.tables import Document, Table

_LEFT = ("Outcome", "Target", "Labeled rows", "Surrogates", "Family", "Patients", "Events")
_RIGHT = ("Method", "Estimand", "Sources", "With them, worth", "Imputations", "Horizon")


def slim_table(frame: pd.DataFrame, alpha: float, ratio: str | None) -> Table:
    """Lay out one interval and its p-value, but no standard error, which does not give them."""
    marks = frame.get("conflict", [False] * len(frame))
    rows = []
    for cells, conflict in zip(frame.itertuples(), marks, strict=True):
        name, estimate, _, pvalue, *limits = coefficient_row(*cells[:6], ratio=ratio)
        rows.append([name, estimate, *limits, pvalue, "!" if conflict else ""])
    return Table([["", ratio or "coef", *limit_names(alpha), "p-value", ""]], rows, "lrrrrl")


def _assumption(record: Record, alpha: float) -> str:
    if record.estimand == "target" and record.options.adaptive:
        return (
            f"These are {100 * (1 - alpha):g}% intervals for the target, whatever the sources do."
        )
    if record.estimand == "target":
        return (
            "Intervals and p-values are for the target's own coefficients, however it differs "
            f"from the sources ({100 * (1 - alpha):g}% nominal, "
            f"{max(100 * (1 - 2 * alpha), 0):g}% guaranteed in large samples)."
        )
    if record.mixture.guide is None:
        holds = "are for the blend of target and sources, which may be biased for the target"
    else:
        holds = "hold for the target if it differs from the sources as they differ among themselves"
    return f"Intervals and p-values {holds}; for a claim, use estimand='target'."


def slim_document(
    record: Record,
    frame: pd.DataFrame,
    alpha: float,
    title: str | None,
    outcome: str | None,
    ratio: str | None,
) -> Document:
    """Assemble a few facts, the fit's own estimand, what that assumes, and the warnings."""
    left, right = head_facts(record, alpha, outcome)
    facts = dict(left + right)
    head = paired(*([(k, facts[k]) for k in side if k in facts] for side in (_LEFT, _RIGHT)))
    notes = [_assumption(record, alpha), *selection_notes(record.recipe.chosen)]
    if frame["conflict"].any():
        notes.append("! marks a conflict between the target's own labels and the sources.")
    notes += wording_for(record.family).slim_notes(record)
    return Document(
        TITLE if title is None else title,
        [head, slim_table(frame, alpha, ratio)],
        notes + warning_lines(every_doubt(record, alpha)),
    )
