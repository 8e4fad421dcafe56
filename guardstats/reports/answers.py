"""The one table: GUARD's estimate with its interval, and the target's own with the exact one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import one_of
from guardstats._doubts import label_text, listing
from guardstats._typing import Array
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.syntax import describe
from guardstats.exceptions import InputError
from guardstats.inference.laws import Inference, Pratt
from guardstats.inference.quantity import Quantity
from guardstats.inference.union import ScreenedUnion
from guardstats.models.families import FAMILIES, Poisson
from guardstats.quantities.fit import Fit
from guardstats.reports.summary import limit_names
from guardstats.typesetting.tables import Span, Table
from guardstats.typesetting.text import probability, ratio_row, to_precision

# Each estimand's columns in a frame of answers, and its name in print.
COLUMNS = {"guard": ["estimate", "lower", "upper"], "target": ["own", "own_lower", "own_upper"]}
NAMES = {"guard": "GUARD", "target": "target alone"}
_SPLINES = {"bs", "cr", "cc", "te"}


def average_name(fit: Fit, time: float | None) -> str:
    """Say what the average of a fit's predictions is, for each unit of any exposure."""
    if fit.recipe.offsets and isinstance(fit.family, Poisson):
        return "rate for a unit of exposure"
    return "average" if time is None else f"risk by time {time:g}"


def ratio_name(fit: Fit, exponentiate: bool, *, of_means: bool = False) -> str | None:
    """Name an exponentiated coefficient, or a ratio `of_means`; None if none was asked for."""
    one_of("exponentiate", exponentiate, (False, True))
    if not exponentiate:
        return None
    if of_means and not isinstance(fit.family, Poisson):
        return "risk ratio" if fit.binary else "ratio"
    name = fit.family.ratio_name(of_risks=fit.binary and not fit.recipe.offsets)
    if name is None:
        raise InputError(
            "exponentiate=True needs a model with a link: a linear model's coefficients are "
            "differences. For ratios, fit with family='binomial' or 'poisson'."
        )
    return name


def without_steps(frame: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """Leave the baseline's steps out of a table of coefficients, unless they are all of it."""
    return own if len(own := frame.iloc[fit.family.terms]) else frame


def exponential(logs: Any) -> Any:
    """Give exp, within the range of floating point."""
    return FAMILIES["poisson"].mean(np.maximum(logs, -700))


def as_ratios(frame: pd.DataFrame) -> pd.DataFrame:
    """Exponentiate estimates and limits. The standard errors follow by the delta method."""
    logs = [frame.columns[0], *(name for name in frame if "ci_" in name or name == "own")]
    ratios = frame.assign(**{name: exponential(frame[name]) for name in logs})
    return ratios.assign(std_err=frame["std_err"] * ratios[logs[0]])


def has_two_answers(inference: Inference) -> bool:
    """Say whether this is GUARD's fit, with some source."""
    return inference.estimand is not None and isinstance(inference.law("guard"), ScreenedUnion)


def answers(
    inference: Inference, quantity: Quantity, alpha: float, *, tested: bool = True
) -> pd.DataFrame:
    """Give `Inference.answers`. With no source, both are the target's own."""
    frame = inference.answers(quantity, alpha, tested=tested)
    if "own" in frame and not has_two_answers(inference):
        frame["estimate"] = frame["own"]
    return frame


def distinct_answers(frame: pd.DataFrame) -> dict[str | None, Array]:
    """Give each estimand's estimates and limits, (q, 3). A comparator's are under None.

    Where a row borrows nothing, GUARD's are NaN, and if no row borrows they are left out.
    """
    if "own" not in frame:
        return {None: frame[COLUMNS["guard"]].to_numpy(dtype=float)}
    blend, own = (frame[columns].to_numpy(dtype=float) for columns in COLUMNS.values())
    is_own = np.isclose(blend, own, rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
    # A row with no width, such as a reference against itself, has nothing to borrow.
    hidden = is_own & (own[:, 1] < own[:, 2])
    if hidden.any() and is_own.all():
        return {"target": own}
    return {"guard": np.where(hidden[:, None], np.nan, blend), "target": own}


def promise(inference: Inference, estimand: str | None) -> str:
    """Finish a sentence about an estimand's interval, by saying when it holds."""
    law = inference.law(estimand)
    if isinstance(law, Pratt):
        return "holds whatever the sources do, with 90% guaranteed for a nominal 95%"
    if not isinstance(law, ScreenedUnion):
        return "holds whatever the sources do"
    if law.guide is None:
        return "is for the blend of target and sources, which may be biased for the target"
    return "holds if the target differs from the sources as they differ among themselves"


def promises(inference: Inference) -> list[str]:
    """Say when each of the two intervals holds. With one answer there is nothing to choose."""
    if not has_two_answers(inference):
        return []
    return [
        f"GUARD's interval {promise(inference, 'guard')}. That of the target alone "
        f"{promise(inference, 'target')}."
    ]


def _cells(numbers: Array, word: str, *, is_ratio: bool) -> Sequence[str]:
    """Round estimates, each before its two limits, to suit the shortest interval."""
    if word:
        return [word, "", ""] * (len(numbers) // 3)
    if is_ratio:
        return ratio_row(numbers.tolist())
    lengths = np.abs(numbers[2::3] - numbers[1::3])
    return to_precision(numbers, lengths[lengths > 0].min(initial=np.inf) / 4, 2)


def answers_table(
    frame: pd.DataFrame,
    keys: Sequence[str],
    names: Sequence[Sequence[str]],
    alpha: float,
    heading: str,
    *,
    ratios: bool | Sequence[bool] = False,
    words: Sequence[str] = (),
    marks: Sequence[str] = (),
) -> Table:
    """Lay out a frame of `answers`. Each row begins with its `names`, under the `keys`.

    All rows or some may be `ratios`. A row's word, such as "reference", takes the place of its
    estimates and limits, and its mark comes last.
    """
    words, marks = (each or [""] * len(frame) for each in (words, marks))
    shown = distinct_answers(frame)
    each = zip(
        np.hstack(list(shown.values())), words, np.broadcast_to(ratios, len(frame)), strict=True
    )
    cells = [_cells(numbers, word, is_ratio=is_ratio) for numbers, word, is_ratio in each]
    tests = [map(probability, frame["pvalue"])] if "pvalue" in frame else []
    flags = [marks] if any(marks) else []
    rows = [
        [*name, *row, *rest] for name, row, *rest in zip(names, cells, *tests, *flags, strict=True)
    ]
    header = [*keys, *[heading, *limit_names(alpha)] * len(shown), *("p-value" for _ in tests)]
    starts = range(len(keys), len(header), 3)[: len(shown)]
    spans = [
        Span(NAMES[estimand], start, stop)
        for estimand, start, stop in zip(shown, starts, [*starts[1:], len(header)], strict=True)
        if estimand
    ]
    align = "l" * len(keys) + "r" * (len(header) - len(keys)) + "l" * len(flags)
    return Table([header + [""] * len(flags)], rows, align, spans)


def exponentiated(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn answers about logarithms into answers about ratios."""
    return frame.assign(**{name: exponential(frame[name]) for name in frame if name != "pvalue"})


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
