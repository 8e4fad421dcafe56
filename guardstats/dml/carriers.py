"""The way in which a source's column is made, as an object that the family or a preset chooses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from typing import Any, ClassVar

from guardstats._parallel import in_threads
from guardstats.design.study import Domain, Study
from guardstats.dml.columns.fitted import model_of_fit
from guardstats.dml.columns.parts import Column, OutcomeModel
from guardstats.dml.columns.reweighting import Overlap, model_of_rows, target_span
from guardstats.dml.columns.solve import Columns, estimate_columns
from guardstats.dml.columns.surrogates import with_surrogates
from guardstats.dml.crossfit import Nuisances
from guardstats.dml.learners.outcome import OutcomeLearner, additive_then_trees
from guardstats.dml.library.assembly import source_moments
from guardstats.dml.library.average import own_average
from guardstats.dml.library.covariance import Moments
from guardstats.dml.library.library import OwnAverage
from guardstats.families.family import Family
from guardstats.fitting.regression import Regression
from guardstats.samples.rows import Population, Sample


@dataclass(frozen=True)
class Carried:
    """The sources with rows, carried to the target: all the work that its labels have no part in.

    `moments` is their labels' part of C and of the draws, if that has been set aside. `fits` are
    the working model's fits to the sources' own labels, as columns that are steps from zero.
    """

    nuisances: Nuisances
    models: list[OutcomeModel]
    overlaps: list[Overlap]
    moments: Moments | None = None
    fits: Sequence[Column] = ()

    def for_reuse(self, study: Study, n_draws: int, seed: int) -> "Carried":
        """Set the moments aside too, unless a link's metric or shared units let a label in."""
        if not (study.family.linear and study.sampling.independent_rows and self.models):
            return self
        return replace(self, moments=source_moments(study, self.models, n_draws, seed))


class Carrier:
    """Double machine learning: an outcome model, corrected by its reweighted residuals.

    `refusal` says why the paper's options and a user's outcome learner do not apply, if so.
    """

    refusal: ClassVar[str] = ""

    def outcome_learner(self, family: Family) -> OutcomeLearner:
        """Give the default learner of E[Y | X]."""
        return partial(additive_then_trees, family=family)

    def carry(self, study: Study, nuisances: Nuisances, n_jobs: int | None) -> Carried:
        """Reweight each source's rows. No target label is used."""
        learned = study.for_learners()
        span = target_span(learned)
        parts = list(zip(learned.sources, study.sources, nuisances.transports, strict=True))
        found = list(in_threads(lambda of: model_of_rows(learned, span, *of), parts, n_jobs))
        return Carried(nuisances, [model for model, _ in found], [overlap for _, overlap in found])

    def columns(
        self, study: Study, sample: Sample, regression: Regression, carried: Carried
    ) -> Columns:
        """Give every column, from the target's labeled `sample` and the `regression` on it."""
        rows, weights = study.for_learners().population(), study.target.weights
        fitted = [model_of_fit(study.family, source, rows, weights) for source in study.fitted]
        columns = estimate_columns(study, rows, sample, regression, carried.models + fitted)
        return with_surrogates(study, columns, carried.models) if study.surrogates else columns

    def own_average(
        self, study: Study, sample: Sample, rows: Population, fit: Regression
    ) -> OwnAverage | None:
        """Give the target's own estimate of its mean outcome, from a `fit` to its labels."""
        return own_average(study, rows, sample, fit)

    def domain_facts(self, study: Study, domain: Domain) -> dict[str, Any]:
        """Give what the summary counts in a domain, beside its rows."""
        events = study.family.count_events(domain.outcome)
        return {} if events is None else {"n_events": events}

    def timing(self, study: Study, columns: Columns) -> Any:
        """Give what the target's labels say beyond the coefficients, if anything."""
        return None


@singledispatch
def carrier_for(family: Family) -> Carrier:
    """Give the carrier that suits a working model."""
    return Carrier()
