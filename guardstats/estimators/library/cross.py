"""The covariance between the libraries of two outcomes in the same rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from guardstats._typing import Array
from guardstats.data.study import Study
from guardstats.estimators.carriers import Carried
from guardstats.estimators.columns.pooled import Blending, member_weights
from guardstats.estimators.columns.raked import raked_fit
from guardstats.estimators.learners.propensity import labeled_sample
from guardstats.estimators.library.library import Library
from guardstats.models.geometry import unwhiten
from guardstats.models.regression import regress


@dataclass(frozen=True)
class Influences:
    """For each column: its labeled `units`, as the model numbers them, and their influence `rows`.

    Those are whitened by `root`.
    """

    root: Array
    units: Sequence[Array]
    rows: Sequence[Array]

    @classmethod
    def of_target(cls, study: Study) -> "Influences":
        """Give those of the fit to the target's labels."""
        if study.target.review and study.target.n_labeled:
            errors = raked_fit(study, study.target)[1].by_unit()
            return cls(study.root, [errors.units], [errors.influence])
        own = regress(study.family, labeled_sample(study, study.target, study.root))
        return cls(study.root, [own.units], [own.influence])

    @classmethod
    def of(cls, study: Study, numbers: Array, carried: Carried, library: Library) -> "Influences":
        """Take the sources' from their columns, in which only their own labels may have a part.

        `numbers` has the `study`'s number for each of the model's units.
        """
        own = cls.of_target(study)
        old = np.flatnonzero(numbers >= 0)[np.argsort(numbers[numbers >= 0])]
        found = [(old[own.units[0]], own.rows[0])]
        found += [(old[column.errors.units], column.errors.influence) for column in carried.fits]
        found += [(old[:0], study.root[:0])] * len(study.fitted)
        if study.pooled and (pool := library.pool):
            how = Blending.of(pool, study.root, member_weights(pool), np.eye(study.n_terms)[None])
            units, rows = how.influence(study.pooled, carried.plains)
            found.append((units, rows @ study.root.T))
        return cls(study.root, *zip(*found, strict=True))


def cross_covariance(study: Study, first: Influences, second: Influences, as_first: Array) -> Array:
    """Give cov(β̂¹_ℓ, β̂²_ℓ') in the user's units, (k₁, p₁, k₂, p₂), before any refit to the target.

    `as_first` has the number in the first `study` of each unit of the second.
    """
    size = len(first.root)
    found = np.zeros((len(first.units), size, len(second.units), len(second.root)))
    others = [
        (as_first[units], rows) for units, rows in zip(second.units, second.rows, strict=True)
    ]
    place = np.empty(study.n_units, dtype=int)
    for k, (units, rows) in enumerate(zip(first.units, first.rows, strict=True)):
        place[:], place[units] = -1, np.arange(len(units))
        for j, (theirs, their_rows) in enumerate(others):
            if not (shared := place[theirs] >= 0).any():
                continue
            both = np.hstack([rows[place[theirs[shared]]], their_rows[shared]]).astype(float)
            block = study.sampling.covariance(theirs[shared], both)[:size, size:]
            found[k, :, j] = unwhiten(unwhiten(block, first.root).T, second.root).T
    return found


def matching_units(first: Study, second: Study) -> Array:
    """Give the first study's number for each unit of the second, which has the same rows."""
    found = np.zeros(second.n_units, dtype=int)
    for one, other in zip(first.domains, second.domains, strict=True):
        found[other.units] = one.units
    return found
