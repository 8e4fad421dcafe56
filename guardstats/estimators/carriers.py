"""The way in which a source's column is made, as an object that the family chooses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from itertools import zip_longest
from typing import Any, ClassVar

import numpy as np

from guardstats._parallel import in_threads
from guardstats.data.study import Domain, Study
from guardstats.estimators.columns.parts import Column, OutcomeModel
from guardstats.estimators.columns.pooled import Plain
from guardstats.estimators.columns.solve import Columns, estimate_columns
from guardstats.estimators.columns.sources import (
    Overlap,
    model_of_fit,
    model_of_rows,
    own_fit,
    shrunk_column,
    target_span,
)
from guardstats.estimators.columns.surrogates import with_surrogates
from guardstats.estimators.learners.crossfit import Nuisances
from guardstats.estimators.learners.outcome import OutcomeLearner, additive_then_trees
from guardstats.models.families import Family
from guardstats.models.geometry import completed_root
from guardstats.models.regression import Regression
from guardstats.models.rows import Sample


@dataclass(frozen=True)
class Carried:
    """The sources with rows, carried to the target: all the work that its labels have no part in.

    `fits` are the working model's fits to the sources' own labels, as columns that are steps from
    zero. A source that has none is carried in full. If some sources are pooled, `plains` has the
    own fit of every source, carried or not.
    """

    nuisances: Nuisances
    models: list[OutcomeModel]
    overlaps: list[Overlap]
    fits: Sequence[Any]
    plains: Sequence[Plain] = ()


class Carrier:
    """Double machine learning: an outcome model, corrected by its reweighted residuals.

    `refusal` says why the paper's options and a user's outcome learner do not apply, if so.
    """

    refusal: ClassVar[str] = ""

    def outcome_learner(self, family: Family) -> OutcomeLearner:
        """Give the default learner of E[Y | X]."""
        return partial(additive_then_trees, family=family)

    def carry(self, study: Study, nuisances: Nuisances, n_jobs: int | None) -> Carried:
        """Reweight each source's rows, and fit its own labels. No target label is used."""
        learned = study.for_learners()
        span = target_span(learned)
        parts = list(zip(learned.sources, study.sources, nuisances.transports, strict=True))
        found = list(in_threads(lambda of: model_of_rows(learned, span, *of), parts, n_jobs))
        fits = list(in_threads(partial(own_fit, study), study.sources, n_jobs))
        return Carried(nuisances, [of[0] for of in found], [of[1] for of in found], fits)

    def columns(
        self, study: Study, sample: Sample, regression: Regression, carried: Carried
    ) -> Columns:
        """Give every column, from the target's labeled `sample` and the `regression` on it."""
        rows, weights = study.for_learners().population(), study.target.weights
        fitted = [model_of_fit(study.family, source, rows, weights) for source in study.fitted]
        columns = estimate_columns(study, rows, sample, regression, carried.models + fitted)
        if study.surrogates:
            columns = with_surrogates(study, columns, carried.models)
        return _shrunk(study, columns, carried.fits)

    def plain(self, study: Study, source: Domain) -> tuple[Study, Column | None]:
        """Give a source's own fit, and a study that whitens by its rows, whatever the target."""
        design = study.labeled_design(source)
        root = study.family.root(design, np.ones(len(design)))
        root = completed_root(root, lambda: np.where(root.any(axis=0), np.abs(root).max(axis=0), 1))
        labeled = replace(source, matrix=design, weights=np.ones(len(design)))
        study = replace(study, domains=(labeled, source), root=root)
        return study, own_fit(study, source)

    def domain_facts(self, study: Study, domain: Domain) -> dict[str, Any]:
        """Give what the summary counts in a domain, beside its rows."""
        events = study.family.count_events(domain.outcome)
        return {} if events is None else {"n_events": events}

    def timing(self, study: Study, columns: Columns) -> Any:
        """Give what the target's labels say beyond the coefficients, if anything."""
        return None


def _shrunk(study: Study, columns: Columns, fits: Sequence[Column | None]) -> Columns:
    """Shrink each column to its source's own fit, in the target's metric at the mean of those."""
    if not (steps := [fit.step for fit in fits if fit is not None]):
        return columns
    root = study.family.metric(columns.population, np.mean(steps, axis=0))
    about = study, columns.carried, root.T @ root, columns.regression.coefficients
    sources = [
        column if fit is None else shrunk_column(*about, column, fit)
        for column, fit in zip_longest(columns.sources, fits)
    ]
    return replace(columns, sources=sources)


@singledispatch
def carrier_for(family: Family) -> Carrier:
    """Give the carrier that suits a working model."""
    return Carrier()
