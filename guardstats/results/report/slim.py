"""The content of the slim summary: the table for a paper."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import label_text, listing
from guardstats.design.formula.recipe import Recipe
from guardstats.design.formula.syntax import describe
from guardstats.exceptions import InputError
from guardstats.inference.laws import Inference
from guardstats.record import Record
from guardstats.results.fit import Fit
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
from guardstats.typesetting.numbers import probability, same_decimals
from guardstats.typesetting.tables import Document, Table

_SPLINES = {"bs", "cr", "cc", "te"}
_LEFT = (
    "Outcome",
    "Target",
    "Labeled rows",
    "Surrogates",
    "Family",
    "Patients",
    "Events",
    "Competing events",
)
_RIGHT = ("Method", "Estimand", "Sources", "Worth, for coefficients", "Imputations", "Horizon")


def _references(recipe: Recipe) -> dict[str, str]:
    """Name each category's reference level, by the coefficient that it goes before."""
    found, start = {}, 0
    for block in recipe.terms:
        if len(block.term) == 1 and (coding := block.contrasts[0]) is not None:
            factor, unused = recipe.factors[block.term[0]], np.flatnonzero(~coding.any(axis=1))
            if set(np.unique(coding)) == {0, 1} and len(unused) == 1 and factor.levels:
                found[recipe.names[start]] = f"{factor.name}[{factor.levels[unused[0]]}]"
        start += block.width
    return found


def _splines(recipe: Recipe) -> dict[str, list[int]]:
    """Give the columns of each term that has a spline, whose coefficients mean nothing alone."""
    is_spline = [bool(_SPLINES & set(describe(f.code).functions)) for f in recipe.factors]
    marks = [any(is_spline[i] for i in b.term) for b in recipe.terms for _ in range(b.width)]
    return {term: own for term, own in recipe.term_columns().items() if marks[own[0]] and own[1:]}


def checked_labels(fit: Fit, labels: Mapping[str, str] | None) -> dict[str, str]:
    """Refuse new names for what is no coefficient, reference level or spline."""
    known = [*fit.recipe.names, *_references(fit.recipe).values(), *_splines(fit.recipe)]
    if unknown := [name for name in labels or {} if name not in known]:
        raise InputError(
            f"labels has {listing(unknown)}, which is no term. Use {listing(known, 30)}."
        )
    return {name: str(label) for name, label in (labels or {}).items()}


def slim_table(
    fit: Fit,
    frame: pd.DataFrame,
    alpha: float,
    ratio: str | None,
    inference: Inference,
    labels: Mapping[str, str],
) -> Table:
    """Lay out one interval and its p-value, but no standard error, which does not give them."""
    references, splines = _references(fit.recipe), _splines(fit.recipe)
    folded = {fit.recipe.names[j]: term for term, own in splines.items() for j in own}
    marks = frame.get("conflict", pd.Series(False, frame.index))
    if ratio and len(frame) > 1:
        # An exponentiated intercept is no ratio.
        frame = frame.drop(index=["Intercept", "const"], errors="ignore")
    plain, rows = frame[~frame.index.isin(folded)], {}
    cells = [coefficient_row(*row[:6]) for row in plain.itertuples()]
    numbers: list[Any] = [[row[1], *row[4:]] for row in cells]
    if ratio:
        numbers = same_decimals(plain[["coef", "ci_lower", "ci_upper"]].to_numpy())
    shown = {n: [*own, row[3]] for n, own, row in zip(plain.index, numbers, cells, strict=True)}
    for name in frame.index:
        if name in references:
            rows[references[name]] = ["reference", "", "", "", ""]
        if name not in folded:
            rows[name] = [*shown[name], "!" if marks[name] else ""]
        elif (term := folded[name]) not in rows:
            own = splines[term]
            pvalue = inference.joint_pvalue(fit.contrasts(fit.axes[own], joint=True))
            mark = "!" if any(marks[fit.recipe.names[j]] for j in own) else ""
            rows[term] = ["spline", "", "", probability(pvalue), mark]
    header = ["", ratio or "coef", *limit_names(alpha), "p-value", ""]
    body = [[label_text(labels.get(name, name)), *row] for name, row in rows.items()]
    return Table([header], body, "lrrrrl")


def _assumption(record: Record, alpha: float) -> str:
    if record.estimand == "target" and record.options.preset == "adaptive":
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
    record: Record, table: Table, alpha: float, title: str | None, outcome: str | None
) -> Document:
    """Assemble a few facts, the fit's own estimand, what that assumes, and the warnings."""
    left, right = head_facts(record, alpha, outcome)
    facts, counts = dict(left + right), record.evidence.domains
    if record.evidence.binary_outcome and "n_events" in counts:
        facts["Events"] = f"{counts['n_events'][0]:,.0f}"
    head = paired(*([(k, facts[k]) for k in side if k in facts] for side in (_LEFT, _RIGHT)))
    notes = [_assumption(record, alpha), *selection_notes(record.recipe.chosen)]
    if any(row[1] == "spline" for row in table.rows):
        notes.append("A spline has one joint test. For its curve, use get_effects.")
    if any(row[-1] for row in table.rows):
        notes.append("! marks a conflict between the target's own labels and the sources.")
    notes += wording_for(record.family).slim_notes(record)
    return Document(
        TITLE if title is None else title,
        [head, table],
        notes + warning_lines(every_doubt(record, alpha)),
    )
