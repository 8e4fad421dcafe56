"""Refusals that need the assembled design."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.design.formula.evaluation import Factor, Value
from guardstats.design.formula.recipe import BASELINE
from guardstats.design.geometry import collinear_sets
from guardstats.design.limits import MAX_LIBRARY
from guardstats.design.study import Study
from guardstats.exceptions import InputError, ManyTermsWarning
from guardstats.samples.rows import distinct_units

_MANY_TERMS, _LABELS_PER_TERM = 25, 10
_USE_CANDIDATES = "Keep the terms that you need in the formula, and pass the others as candidates=."


def check_target_has_rows(label: Any, n_rows: int, n_dropped: int) -> None:
    """Require at least one target row, labeled or not."""
    if n_rows == 0:
        raise InputError(
            f"All {n_dropped:,} rows of the target {listing([label])} were dropped, for a missing "
            "covariate or a zero weight. Drop any term that it never recorded."
        )


def check_size(labels: Sequence[Any], n_terms: int) -> None:
    """Require a library that fits in memory."""
    if len(labels) * n_terms > MAX_LIBRARY:
        raise InputError(
            f"{len(labels)} domains times {n_terms} coefficients exceeds the limit of "
            f"{MAX_LIBRARY:,}. Merge domains, choose some with sources=, or drop terms."
        )


def size_doubts(n_labeled: Array, n_terms: int) -> tuple[Doubt, ...]:
    """Doubt a long formula that no source, with these numbers of labels, can support."""
    if n_terms < _MANY_TERMS or not 0 < n_labeled.max(initial=0) < _LABELS_PER_TERM * n_terms:
        return ()
    return doubt(
        ManyTermsWarning,
        [f"{n_terms} coefficients, and its largest source {n_labeled.max():,} labels"],
        f"The model has {{}}, so what it borrows is mostly noise. {_USE_CANDIDATES}",
    )


def check_levels(factor: Factor, value: Value) -> None:
    """Require two levels in the target."""
    levels = value.levels or []
    if len(levels) < 2:
        raise InputError(
            f"The term {factor.name!r} is always {listing(levels)} in the target, so it is "
            "collinear with the intercept there. Take it out of the formula."
        )


def reference_findings(factor: Factor, value: Value, levels: list[Any]) -> list[str]:
    """Catch ``Treatment(2)`` where 2 is not among the target's `levels`: patsy takes a position."""
    wanted = getattr(value.contrast, "reference", getattr(value.contrast, "omit", None))
    every = value.levels or []
    if wanted is None or wanted in levels:
        return []
    if wanted in every:
        raise InputError(
            f"The term {factor.name!r} takes {wanted!r} as its reference, but the target lacks "
            f"that level. Choose one that it has: {listing(levels)}."
        )
    if not isinstance(wanted, int) or not 0 <= wanted < len(levels):
        return []
    if levels[wanted] == every[wanted] and not isinstance(levels[wanted], Real):
        return []
    return [
        f"{wanted} is not a level of {factor.name}, so it is read as a position, which makes "
        f"{listing([levels[wanted]])} the reference: name the level that you want"
    ]


def check_rank(study: Study) -> None:
    """Require A to have full rank in the target's rows, labeled or not."""
    findings = collinear_sets(study.root, study.names[: study.n_terms])
    if findings:
        advice = "Drop one term of each set, or merge levels."
        if any(re.search(r"\b(cr|cc|te)\((?!.*constraints)", f) for f in findings):
            advice = 'A cr(), cc() or te() spline holds a constant: give it constraints="center".'
        elif any(f"'{BASELINE}[" in finding for finding in findings):
            advice += " The baseline takes the place of a constant, so leave any constant out."
        if study.n_terms >= _MANY_TERMS:
            advice += f" {_USE_CANDIDATES}"
        raise InputError(
            f"Terms are collinear in the target's rows: {'; '.join(findings)}. {advice}"
        )
    target = study.target
    if target.n_labeled > 1 and len(distinct_units(target.units[: target.n_labeled])) < 2:
        raise InputError(
            "All of the target's labels are in one cluster of groups, which leaves no "
            "covariance to estimate. Use a finer cluster, such as the patient."
        )
