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


def refuse_outcome(
    problem: Problem, coded: Coded, offered: Offered, rows: Array, name: str
) -> None:
    """Refuse a candidate that puts the sources' labels, in the data's `rows`, in their order."""
    for j in np.argsort(-np.abs(problem.correlations()))[:_SUSPECTS]:
        values = _raw(coded.features[j], offered)[rows]
        values, outcome = values[~np.isnan(values)], problem.sample.outcome[~np.isnan(values)]
        n_above = (outcome > outcome.min(initial=np.inf)).sum()
        is_enough = min(n_above, len(outcome) - _LEAST_EACH) >= _LEAST_EACH
        if is_enough and gives_the_label(values, outcome):
            raise InputError(
                f"The candidate {coded.features[j].column!r} gives the outcome {name!r} away in "
                "the sources, so it seems to be a copy of it. Take it out of candidates."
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
