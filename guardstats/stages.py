"""From a model's inputs to the record of a fit: the second, third and fourth stages in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.aggregation.guide.forecast import Forecast
from guardstats.aggregation.guide.point import guide_to_keep
from guardstats.aggregation.mixture import choose_mixture
from guardstats.aggregation.tuning import Tuning
from guardstats.design.inputs import Inputs
from guardstats.design.ordering import in_order_of_content
from guardstats.dml.carriers import Carried
from guardstats.dml.cross import Influences, cross_covariance, matching_units
from guardstats.dml.learners.memory import Memory
from guardstats.dml.procedure import Options, Procedure, choose_procedure
from guardstats.inference.screen import screen_draws
from guardstats.record import Companion, Record, package_versions

# Gives the work on the sources, if that has been done already.
Supplier = Callable[[Procedure, Inputs], Carried]


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit`, checked."""

    options: Options
    tuning: Tuning
    estimand: str
    learners: tuple[Any, Any]
    n_jobs: int | None
    progress: bool | None
    memory: Memory | None


def run_stages(inputs: Inputs, settings: Settings, supplier: Supplier | None) -> Record:
    """Fit the outcome, and any partner's."""
    record, influences, numbers = _one_outcome(inputs, settings, supplier)
    if inputs.partner is None:
        return record
    other, of_other, its_numbers = _one_outcome(inputs.partner, settings, None)
    units = numbers[matching_units(inputs.study, inputs.partner.study)][np.argsort(its_numbers)]
    cross = cross_covariance(influences(), of_other(), units)
    return replace(record, companion=Companion.of(other, cross))


def _one_outcome(
    inputs: Inputs, settings: Settings, supplier: Supplier | None
) -> tuple[Record, Callable[[], Influences], Array]:
    """Give the record, a way to its influence rows, and the number that each unit has in those."""
    study, options, numbers = inputs.study, settings.options, np.arange(inputs.study.n_units)
    procedure = choose_procedure(study, options, *settings.learners)
    if settings.memory:
        learner = settings.memory.around(procedure.plan.outcome_learner, study.imputer)
        procedure = replace(procedure, plan=replace(procedure.plan, outcome_learner=learner))
    if supplier:
        carried = supplier(procedure, inputs)
    else:
        if not procedure.as_published:
            study, numbers = in_order_of_content(study)
        carried = procedure.carry(study, settings.n_jobs, settings.progress)
    library, evidence = procedure.library(study, carried, settings.n_jobs)
    guide, library = guide_to_keep(library), replace(library, rows=None)
    mixture = choose_mixture(library, settings.tuning, guide)
    record = Record(
        recipe=inputs.recipe,
        family=study.family,
        options=options,
        versions=package_versions(),
        observed=library,
        evidence=evidence,
        mixture=mixture,
        union=screen_draws(library, mixture),
        estimand=settings.estimand,
        guide=guide,
        forecast=Forecast.of(library) if library.has_sources else None,
    )
    return record, lambda: Influences.of(study, carried.fits), numbers
