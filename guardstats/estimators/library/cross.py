"""The covariance between the libraries of two outcomes in the same rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from guardstats._typing import Array
from guardstats.data.study import Study
from guardstats.estimators.columns.parts import Column
from guardstats.estimators.columns.solve import labels_column
from guardstats.estimators.learners.propensity import labeled_sample
from guardstats.models.geometry import unwhiten
from guardstats.models.regression import regress


@dataclass(frozen=True)
class Influences:
    """For each domain with rows: its labeled `units`, and their influence `rows` on its column.

    Those are whitened by the `study`'s root.
    """

    study: Study
    units: Sequence[Array]
    rows: Sequence[Array]

    @classmethod
    def of(cls, study: Study, sources: Sequence[Column] = ()) -> "Influences":
        """Take the sources' from their columns, in which only their own labels may have a part."""
        own = regress(study.family, labeled_sample(study, study.target, study.root))
        errors = [labels_column(own).errors, *(column.errors for column in sources)]
        return cls(study, [e.units for e in errors], [e.influence for e in errors])


def cross_covariance(first: Influences, second: Influences, as_first: Array) -> Array:
    """Give cov(β̂¹_ℓ, β̂²_ℓ') in the user's units, (k₁, p₁, k₂, p₂), before any refit to the target.

    `as_first` has the first study's number for each unit of the second.
    """
    study, other = first.study, second.study
    found = np.zeros((len(study.labels), study.n_terms, len(other.labels), other.n_terms))
    others = [
        (as_first[units], rows) for units, rows in zip(second.units, second.rows, strict=True)
    ]
    place = np.empty(study.n_units, dtype=int)
    for k, (units, rows) in enumerate(zip(first.units, first.rows, strict=True)):
        place[:], place[units] = -1, np.arange(len(units))
        for j, (theirs, their_rows) in enumerate(others):
            shared = place[theirs] >= 0 if j == k or study.sampling.clustered else np.zeros(0, bool)
            if not shared.any():
                continue
            both = np.hstack([rows[place[theirs[shared]]], their_rows[shared]]).astype(float)
            block = study.sampling.covariance(theirs[shared], both)[
                : study.n_terms, study.n_terms :
            ]
            found[k, :, j] = unwhiten(unwhiten(block, study.root).T, other.root).T
    return found


def matching_units(first: Study, second: Study) -> Array:
    """Give the first study's number for each unit of the second, which has the same rows."""
    found = np.zeros(second.n_units, dtype=int)
    for one, other in zip(first.domains, second.domains, strict=True):
        found[other.units] = one.units
    return found
