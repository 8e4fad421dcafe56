"""The table of coefficients, for GUARD and the comparators: its rows, and their names."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from guardstats._doubts import label_text, listing
from guardstats.design.formula.recipe import Recipe
from guardstats.design.formula.syntax import describe
from guardstats.exceptions import InputError
from guardstats.inference.laws import Inference
from guardstats.results.fit import Fit
from guardstats.results.report.answers import answers, answers_table, exponentiated
from guardstats.results.report.ratios import without_steps
from guardstats.typesetting.tables import Table

_SPLINES = {"bs", "cr", "cc", "te"}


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


def coefficient_answers(fit: Fit, inference: Inference, alpha: float) -> pd.DataFrame:
    """Give both answers for each coefficient, by its name."""
    return answers(inference, fit.contrasts(fit.axes), alpha).set_axis(list(fit.recipe.names))


def coefficient_table(
    fit: Fit,
    inference: Inference,
    alpha: float,
    ratio: str | None,
    labels: Mapping[str, str],
    *,
    slim: bool,
    conflicts: pd.Series | None = None,
) -> tuple[Table, list[str]]:
    """Lay out the coefficients after their reference levels, and give the notes that they need.

    A `slim` table folds each spline into one row, and has no intercept among ratios.
    """
    frame = without_steps(coefficient_answers(fit, inference, alpha), fit)
    if ratio and slim and len(frame) > 1:
        frame = frame.drop(index=["Intercept", "const"], errors="ignore")
    frame = exponentiated(frame) if ratio else frame
    references, splines = _references(fit.recipe), _splines(fit.recipe) if slim else {}
    folded = {fit.recipe.names[j]: term for term, own in splines.items() for j in own}
    words: dict[str, str] = {}
    for name in frame.index:
        if name in references:
            words[references[name]] = "reference"
        words[folded.get(name, name)] = "spline" if name in folded else ""
    in_conflict = [] if conflicts is None else conflicts.index[conflicts]
    marked = {folded.get(name, name) for name in in_conflict} & set(words)
    frame = frame.reindex(list(words))
    exact = replace(inference, estimand=inference.estimand and "target")
    for term, own in splines.items():
        frame.loc[term, "pvalue"] = exact.joint_pvalue(fit.contrasts(fit.axes[own], joint=True))
    table = answers_table(
        frame,
        [""],
        [[label_text(labels.get(name, name))] for name in words],
        alpha,
        ratio or "coef",
        ratios=bool(ratio),
        words=list(words.values()),
        marks=["!" if name in marked else "" for name in words],
    )
    notes = {
        "! marks a conflict between the target's labels and the sources: quote the target alone.": (
            marked
        ),
        "A spline has one joint test. For its curve, use get_effects.": splines,
    }
    return table, [note for note, applies in notes.items() if applies]
