"""The labeled rows of a model, as the comparators need them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.design.geometry import whiten
from guardstats.design.study import Domain, Study
from guardstats.dml.learners.propensity import label_shares
from guardstats.exceptions import InputError
from guardstats.families.gaussian import Gaussian
from guardstats.families.least_squares import Regression
from guardstats.model import GUARD, inputs_of
from guardstats.results.guard import GUARDResults


@dataclass(frozen=True)
class Sample:
    """Labeled rows, with weights that average 1 in each domain."""

    design: Array
    outcome: Array
    weights: Array
    units: Array
    family: Gaussian = field(kw_only=True)

    def take(self, rows: Array) -> "Sample":
        """Give some of the rows."""
        parts = self.design, self.outcome, self.weights, self.units
        return Sample(*(part[rows] for part in parts), family=self.family)

    def regress(self) -> Regression:
        """Fit the working model, with its sandwich covariance."""
        share = self.weights / self.weights.sum()
        return self.family.regress(self.design, self.outcome, share, self.units)

    def design_effect(self) -> float:
        """Give the factor by which weights and clusters multiply the variance."""
        if len(np.unique(self.units)) < len(self.units):
            return self.regress().design_effect
        return max(float(self.weights @ self.weights) / max(len(self.units), 1), 1.0)

    def folds(self, n_folds: int, rng: np.random.Generator) -> Array:
        """Deal the rows into folds, keeping each cluster whole."""
        distinct, unit = np.unique(self.units, return_inverse=True)
        return (rng.permutation(len(distinct)) % n_folds)[unit]


def labeled_sample(study: Study, domain: Domain, root: Array | None) -> Sample:
    """Give a domain's labeled rows, whitened by `root` if there is one."""
    design = study.labeled_design(domain)
    return Sample(
        design if root is None else whiten(design, root),
        domain.outcome,
        label_shares(study, domain) * domain.n_labeled,
        domain.units[: domain.n_labeled],
        family=study.family,
    )


def stack(samples: Sequence[Sample]) -> Sample:
    """Pool samples."""
    parts = zip(*((s.design, s.outcome, s.weights, s.units) for s in samples), strict=True)
    return Sample(*map(np.concatenate, parts), family=samples[0].family)


def model_of(given: Any) -> tuple[GUARD, Study]:
    """Accept a model, or results that still hold theirs."""
    model = given.model if isinstance(given, GUARDResults) else given
    if not isinstance(model, GUARD):
        raise InputError(
            "model must be a GUARD model, or results that still hold their data; got "
            f"{type(given).__name__}. Build one with GUARD.from_formula."
        )
    return model, inputs_of(model).study
