"""Refusals that need the assembled design."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.factors import Factor, Value
from guardstats.design.geometry import collinear_sets, second_moment_root
from guardstats.design.limits import MAX_LIBRARY, MIN_SOURCE_LABELS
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
    few = [i for i in range(1, len(labels)) if n_labeled[i] < MIN_SOURCE_LABELS]
    if few:
        found = ", ".join(f"{listing([labels[i]])} has {n_labeled[i]}" for i in few[:20])
        raise InputError(
            f"Too few labeled rows to cross-fit: source {found}; each needs {MIN_SOURCE_LABELS} "
            "with every covariate. Merge small domains, or leave them out with sources=."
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


def check_rank(study: Study) -> None:
    """Require A to have full rank in the target, and in its labeled rows."""
    target = study.target
    labeled = second_moment_root(study.labeled_design(target), target.weights[: target.n_labeled])
    for root, where in ((study.root, "rows"), (labeled, "labeled rows")):
        findings = collinear_sets(root, study.names[: study.n_terms])
        if findings:
            raise InputError(
                f"Terms are collinear in the target's {where}: {'; '.join(findings)}. Drop one "
                "term of each set, or merge levels."
            )
    if len(np.unique(target.units[: target.n_labeled])) < 2:
        raise InputError(
            "All of the target's labels are in one cluster of groups, which leaves no "
            "covariance to estimate. Use a finer cluster, such as the patient."
        )
