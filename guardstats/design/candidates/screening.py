"""Candidates that must not be chosen, and what is doubtful in those that were."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from guardstats._typing import Array
from guardstats.design.assemble import Inputs
from guardstats.design.candidates.arguments import Offered
from guardstats.design.candidates.coding import CHANCE, IN_FORMULA, Coded
from guardstats.design.candidates.problem import Problem, unexplained
from guardstats.design.columns.kinds import Column
from guardstats.design.columns.plausibility import missing_codes, other_units
from guardstats.design.formula.derived import Derived, Feature
from guardstats.design.surrogates import gives_the_label
from guardstats.exceptions import InputError

# So many of the strongest candidates are compared with the outcome.
_SUSPECTS = 5
# With fewer rows at the outcome's least value or above it, agreement could be chance.
_LEAST_EACH = 10
# Shares of variance: of the outcome's, that one candidate explains; of an exposure's, that is left.
_NEARLY_ALL, _LEAST_LEFT = 0.95, 0.01


def without_copies(coded: Coded, inputs: Inputs) -> Coded:
    """Set aside the features that the formula's terms determine, in every domain alike."""
    study, rows = inputs.study, np.concatenate(inputs.rows)
    design = np.vstack([domain.matrix[:, : study.n_terms] for domain in study.domains])
    in_use, placed = np.zeros(inputs.n_rows), np.ones((inputs.n_rows, study.n_terms + 1))
    in_use[rows], placed[rows, 1:] = 1.0, design
    kept = np.flatnonzero(unexplained(coded.matrix, placed, in_use))
    features = [coded.features[j] for j in kept]
    left = {feature.column for feature in features}
    candidates = tuple(
        c if c.reason or c.name in left else replace(c, reason=IN_FORMULA) for c in coded.candidates
    )
    return Coded(candidates, features, coded.centers[kept], coded.matrix[:, kept], coded.findings)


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


def _is_cut(values: Array, outcome: Array) -> bool:
    """Say whether the known values, which may be few, only rise or only fall with the outcome."""
    ordered = values[np.argsort(outcome)]
    ordered = ordered[~np.isnan(ordered)]
    steps = np.diff(ordered)
    n_apart = np.count_nonzero(ordered != ordered[len(ordered) // 2 :][:1])
    return bool(n_apart >= _LEAST_EACH and ((steps >= 0).all() or (steps <= 0).all()))


def outcome_findings(problem: Problem, coded: Coded, offered: Offered, rows: Array) -> list[str]:
    """Refuse a copy of the sources' labels, in the data's `rows`, and describe a near copy."""
    explained, outcome = problem.statistics() ** 2 / len(rows), problem.sample.outcome
    findings = []
    for j in np.argsort(-explained)[:_SUSPECTS]:
        feature = coded.features[j]
        refuse_copy(feature, values := _raw(feature, offered)[rows], outcome)
        # A cause of death is missing for the survivors.
        gaps = offered[feature.column].isna().to_numpy(float)[rows]
        refuse_copy(feature, gaps, 1.0 * (outcome > outcome.min()))
        if explained[j] > _NEARLY_ALL or (explained[j] > 0 and _is_cut(values, outcome)):
            findings.append(
                f"{feature.name!r} nearly determines the outcome, so may not be known beforehand"
            )
    return findings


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
                changes[j] = sparse.csc_array(
                    (problem.residuals(values, share) * recorded)[:, None]
                )
    if not changes:
        return problem
    columns = [changes.get(j, matrix[:, j : j + 1]) for j in range(matrix.shape[1])]
    return replace(problem, matrix=sparse.hstack(columns, format="csc"))


def unvarying_findings(score: Derived, coded: Coded, inputs: Inputs) -> list[str]:
    """Describe the score's numbers that never vary in the target, if chance does not explain it."""
    own, places = coded.matrix[inputs.rows[0]], {f: j for j, f in enumerate(coded.features)}
    n_rows, names = sum(map(len, inputs.rows)), []
    for feature in (f for f in score.features if f.level is None):
        j = places[feature]
        if np.ptp(values := own[:, j : j + 1].toarray()[:, 0]) == 0:
            entries = coded.matrix[:, j : j + 1].data
            n_alike = (entries == values[0]).sum() if values[0] else n_rows - len(entries)
            if (n_alike / n_rows) ** len(values) < CHANCE:
                names.append(feature.name)
    advice = "never varies in the target, so set it to NaN there if it is not recorded"
    return [f"{name!r} {advice}" for name in names]


def chosen_findings(terms: list[Derived], offered: Offered, inputs: Inputs) -> list[str]:
    """Describe codes for missing values, and other units, in the candidates that became terms."""
    findings, labels = [], inputs.study.labels
    for (feature,) in (term.features for term in terms):
        values = _raw(feature, offered)
        own, name = Column("float", values, np.isnan(values)), feature.name
        codes = missing_codes(name, own, np.concatenate(inputs.rows), is_outcome=False)
        findings += codes or other_units(name, own, inputs.rows, labels)
    return findings
