"""Candidates that must not be chosen, and the checks of those that were."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from guardstats._typing import Array
from guardstats.data.candidates.coding import (
    IN_FORMULA,
    UNVARYING,
    Coded,
    Offered,
    lacked_beyond_chance,
)
from guardstats.data.candidates.lasso import Problem, unexplained
from guardstats.data.checks import gives_the_label
from guardstats.data.columns.labels import read_labels
from guardstats.data.columns.plausibility import number_faults, refuse, typical_sizes
from guardstats.data.formula.derived import Candidate, Derived, Feature
from guardstats.data.inputs import Inputs
from guardstats.exceptions import InputError

# So many of the strongest candidates are compared with the outcome.
_SUSPECTS = 5
# With fewer rows at the outcome's least value or above it, agreement could be chance.
_LEAST_EACH = 10
# The share of an exposure's variance that the candidates must leave.
_LEAST_LEFT = 0.01


def without_copies(coded: Coded, inputs: Inputs) -> Coded:
    """Set aside the features that the formula's terms determine, in every domain alike."""
    study, rows = inputs.study, np.concatenate(inputs.rows)
    design = np.vstack([domain.matrix[:, : study.n_terms] for domain in study.domains])
    in_use, placed = np.zeros(inputs.n_rows), np.ones((inputs.n_rows, study.n_terms + 1))
    in_use[rows], placed[rows, 1:] = 1.0, design
    kept = np.flatnonzero(unexplained(coded.matrix, placed, in_use))
    features = [coded.features[j] for j in kept]
    candidates = _with_reason(coded.candidates, features, IN_FORMULA)
    return Coded(candidates, features, coded.centers[kept], coded.matrix[:, kept], coded.findings)


def _with_reason(
    candidates: Iterable[Candidate], left: Iterable[Feature], reason: str
) -> tuple[Candidate, ...]:
    """Give the reason to each candidate that has no feature `left`."""
    names = {feature.column for feature in left}
    return tuple(
        c if c.reason or c.name in names else replace(c, reason=reason) for c in candidates
    )


def find_unvarying(coded: Coded, inputs: Inputs) -> tuple[Coded, Array]:
    """Mark the features, (m,), that never vary in the target, if chance does not explain it."""
    own, n_rows = coded.matrix[inputs.rows[0]], sum(map(len, inputs.rows))
    marked = np.zeros(own.shape[1], dtype=bool)
    values = own.max(axis=0).toarray().ravel()
    for j in np.flatnonzero(values == own.min(axis=0).toarray().ravel()):
        entries = coded.matrix.data[slice(*coded.matrix.indptr[j : j + 2])]
        n_alike = (entries == values[j]).sum() if values[j] else n_rows - len(entries)
        marked[j] = lacked_beyond_chance(1 - n_alike / n_rows, own.shape[0])
    # A prediction then warns of a level that the target lacks, as of one that is new.
    lacked = compress(coded.features, marked & (values + coded.centers == 0))
    lost = {(feature.column, feature.level) for feature in lacked}
    candidates = (
        replace(c, levels=tuple(level for level in c.levels if (c.name, level) not in lost))
        for c in coded.candidates
    )
    left = compress(coded.features, ~marked)
    return replace(coded, candidates=_with_reason(candidates, left, UNVARYING)), marked


def _raw(feature: Feature, offered: Offered) -> Array:
    return feature.values(offered[feature.column].to_frame(feature.column))


def refuse_copy(feature: Feature, values: Array, outcome: Array) -> None:
    """Refuse a feature whose `values`, where they are known, put some labels in their order."""
    values, outcome = values[~np.isnan(values)], outcome[~np.isnan(values)]
    n_above = (outcome > outcome.min(initial=np.inf)).sum()
    n_others = len(outcome) - n_above if len(np.unique(outcome)) == 2 else n_above
    if min(n_above, n_others) >= _LEAST_EACH and gives_the_label(values, outcome):
        raise InputError(
            f"The candidate {feature.column!r} gives the outcome away, by its values or by where "
            "it is missing. Take it out of candidates."
        )


def _level_means(series: pd.Series, rows: Array, outcome: Array) -> Array:
    """Give each row its level's mean outcome, or NaN if the level is rare enough to fit by luck."""
    codes = read_labels(series).codes[rows] + 1
    sizes, totals = np.bincount(codes)[codes], np.bincount(codes, outcome)[codes]
    return np.where(sizes >= _LEAST_EACH, totals / sizes, np.nan)


def _is_cut(values: Array, outcome: Array) -> bool:
    """Say whether the known values, which may be few, only rise or only fall with the outcome."""
    ordered = values[np.argsort(outcome)]
    ordered = ordered[~np.isnan(ordered)]
    steps = np.diff(ordered)
    n_apart = np.count_nonzero(ordered != ordered[len(ordered) // 2 :][:1])
    return bool(n_apart >= _LEAST_EACH and ((steps >= 0).all() or (steps <= 0).all()))


def refuse_outcome(
    problem: Problem, coded: Coded, offered: Offered, rows: Array, trust: Collection[str]
) -> None:
    """Refuse a copy of the sources' labels, in the data's `rows`, or a cut of them."""
    explained, outcome = problem.statistics() ** 2 / len(rows), problem.sample.outcome
    for j in np.argsort(-explained)[:_SUSPECTS]:
        feature = coded.features[j]
        refuse_copy(feature, values := _raw(feature, offered)[rows], outcome)
        if feature.level is not None:
            refuse_copy(feature, _level_means(offered[feature.column], rows, outcome), outcome)
        # A cause of death is missing for the survivors.
        gaps = offered[feature.column].isna().to_numpy(float)[rows]
        refuse_copy(feature, gaps, 1.0 * (outcome > outcome.min()))
        if explained[j] > 0 and _is_cut(values, outcome):
            fault = f"{feature.name!r} is a cut of the outcome. Take it out of candidates"
            refuse(feature.column, [fault], trust)


def refuse_determined(
    problem: Problem, coded: Coded, weights: Array, name: str, offered: Offered, rows: Array
) -> None:
    """Refuse an exposure, in the data's `rows`, that the lasso's `weights` all but determine.

    Rows that lack the chief candidate do not count, or its gaps would hide a copy.
    """
    chief = coded.features[np.argmax(np.abs(weights) * problem.spreads)]
    share = problem.sample.share * offered[chief.column].notna().to_numpy(bool)[rows]
    exposure, predicted = problem.sample.outcome, problem.matrix @ weights
    before, after = (
        share @ p.residuals(exposure, share) ** 2 for p in (problem, problem.with_free(predicted))
    )
    if after < _LEAST_LEFT * before:
        raise InputError(
            f"The candidates, chiefly {chief.column!r}, determine {name!r} in the target, so its "
            "effect cannot be told from theirs. Take its copies and its parts out of candidates."
        )


def where_recorded(problem: Problem, coded: Coded, offered: Offered, rows: list[Array]) -> Problem:
    """Let a feature be judged by the sources that record it, whose `rows` are the problem's.

    It becomes its residual on the free columns in those, and zero in the others. Filled with its
    mean there, it would seem to add little to any term that it goes with.
    """
    sizes, matrix, every = list(map(len, rows)), problem.matrix, np.concatenate(rows)
    changes = {}
    # A rare code is filled with zeros, which do little harm, and it must stay sparse.
    for j in np.flatnonzero(np.diff(matrix.indptr) >= min(sizes)).tolist():
        if (feature := coded.features[j]).level is None:
            gaps = np.split(np.isnan(_raw(feature, offered)[every]), np.cumsum(sizes)[:-1])
            recorded = np.repeat([not of_source.all() for of_source in gaps], sizes)
            if recorded.any() and not recorded.all():
                values, share = problem.feature(j), problem.sample.share * recorded
                residuals = problem.residuals(values, share) * recorded
                changes[j] = sparse.csc_array(residuals[:, None])
    if not changes:
        return problem
    columns = [changes.get(j, matrix[:, j : j + 1]) for j in range(matrix.shape[1])]
    return replace(problem, matrix=sparse.hstack(columns, format="csc"))


def checked_sizes(
    terms: list[Derived], offered: Offered, inputs: Inputs
) -> dict[str, tuple[float, ...]]:
    """Refuse codes for missing, and other units, in the numbers that are used; and measure them."""
    sizes = {}
    for feature in dict.fromkeys(f for term in terms for f in term.features if f.level is None):
        if feature.name not in inputs.recipe.trust:
            name, values = feature.name, _raw(feature, offered)
            parts = [values[rows] for rows in inputs.rows]
            refuse(name, number_faults(name, parts, inputs.study.labels), ())
            sizes[name] = typical_sizes(np.concatenate(parts))
    return sizes
