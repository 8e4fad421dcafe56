"""Candidates that must not be chosen, and what is doubtful in those that were."""

from dataclasses import replace

import numpy as np

from guardstats._typing import Array
from guardstats.design.assemble import Inputs
from guardstats.design.candidates.arguments import Offered
from guardstats.design.candidates.coding import IN_FORMULA, Coded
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
            f"The candidate {feature.column!r} gives the outcome away, so it seems to be a copy of "
            "it. Take it out of candidates."
        )


def outcome_findings(problem: Problem, coded: Coded, offered: Offered, rows: Array) -> list[str]:
    """Refuse a copy of the sources' labels, in the data's `rows`, and describe a near copy."""
    explained = problem.statistics() ** 2 / len(rows)
    suspects = np.argsort(-explained)[:_SUSPECTS]
    for feature in (coded.features[j] for j in suspects):
        refuse_copy(feature, _raw(feature, offered)[rows], problem.sample.outcome)
    return [
        f"{coded.features[j].name!r} nearly determines the outcome: is it known beforehand"
        for j in suspects[explained[suspects] > _NEARLY_ALL]
    ]


def refuse_determined(problem: Problem, coded: Coded, weights: Array, name: str) -> None:
    """Refuse an exposure of which the lasso's `weights` leave almost nothing."""
    exposure, share = problem.sample.outcome, problem.sample.share
    before, after = (
        share @ problem.residuals(values, share) ** 2
        for values in (exposure, exposure - problem.matrix @ weights)
    )
    if after < _LEAST_LEFT * before:
        chief = coded.features[np.argmax(np.abs(weights) * problem.spreads)].column
        raise InputError(
            f"The candidates, chiefly {chief!r}, determine {name!r} in the target, so its effect "
            "cannot be told from theirs. Take its copies and its parts out of candidates."
        )


def chosen_findings(terms: list[Derived], offered: Offered, inputs: Inputs) -> list[str]:
    """Describe codes for missing values, and other units, in the candidates that became terms."""
    findings, labels = [], inputs.study.labels
    for (feature,) in (term.features for term in terms):
        values = _raw(feature, offered)
        own, name = Column("float", values, np.isnan(values)), feature.name
        codes = missing_codes(name, own, np.concatenate(inputs.rows), is_outcome=False)
        findings += codes or other_units(name, own, inputs.rows, labels)
    return findings
