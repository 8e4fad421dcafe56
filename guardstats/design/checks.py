"""Refusals that need the assembled design."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.formula.evaluation import Factor, Value
from guardstats.design.geometry import collinear_sets, second_moment_root
from guardstats.design.limits import MAX_LIBRARY
from guardstats.design.study import Study
from guardstats.exceptions import InputError


def check_target_has_labels(label: Any, n_labeled: int, n_dropped: int) -> None:
    """Require at least one labeled target row."""
    if n_labeled == 0:
        dropped = f" ({n_dropped:,} of its rows were dropped)" if n_dropped else ""
        raise InputError(
            f"The target {listing([label])} has no labeled rows{dropped}. GUARD needs target rows "
            "with an outcome and every covariate: label some, or choose another target."
        )


def check_counts(labels: Sequence[Any], n_labeled: Array, n_terms: int) -> None:
    """Require enough labels in each domain, and a library that fits in memory."""
    if n_labeled[0] <= n_terms:
        raise InputError(
            f"The target {listing(labels[:1])} has {n_labeled[0]} labeled rows for {n_terms} "
            "coefficients, and needs more rows than coefficients. Label more, or drop terms."
        )
    if len(labels) * n_terms > MAX_LIBRARY:
        raise InputError(
            f"{len(labels)} domains times {n_terms} coefficients exceeds the limit of "
            f"{MAX_LIBRARY:,}. Merge domains, choose some with sources=, or drop terms."
        )


def check_levels(factor: Factor, value: Value, labeled_target: Array) -> None:
    """Require two levels in the target, and a label at each."""
    levels = value.levels or []
    if len(levels) < 2:
        raise InputError(
            f"The term {factor.name!r} is always {listing(levels)} in the target, so it is "
            "collinear with the intercept there. Take it out of the formula."
        )
    unlabeled = [levels[i] for i in np.flatnonzero(~value.used_levels(labeled_target))]
    if unlabeled:
        raise InputError(
            f"No labeled target row has the level {listing(unlabeled)} of {factor.name!r}, though "
            "unlabeled ones do. Merge it with another level, label such rows, or leave them "
            "out with subset=."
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
    """Require A to have full rank in the target, and in its labeled rows."""
    target = study.target
    labeled = second_moment_root(study.labeled_design(target), target.weights[: target.n_labeled])
    for root, where in ((study.root, "rows"), (labeled, "labeled rows")):
        findings = collinear_sets(root, study.names[: study.n_terms])
        if findings:
            spline = any(re.search(r"\b(cr|cc|te)\((?!.*constraints)", f) for f in findings)
            raise InputError(
                f"Terms are collinear in the target's {where}: {'; '.join(findings)}. "
                + (
                    'A cr(), cc() or te() spline holds a constant: give it constraints="center".'
                    if spline
                    else "Drop one term of each set, or merge levels."
                )
            )
    if len(np.unique(target.units[: target.n_labeled])) < 2:
        raise InputError(
            "All of the target's labels are in one cluster of groups, which leaves no "
            "covariance to estimate. Use a finer cluster, such as the patient."
        )
