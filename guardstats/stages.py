"""From a model's inputs to the record of a fit: the second, third and fourth stages in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from guardstats._memory import Memory
from guardstats._typing import Array
from guardstats.data.inputs import Inputs
from guardstats.estimators.carriers import Carried
from guardstats.estimators.evidence import lone_labels
from guardstats.estimators.guide.point import guide_to_keep
from guardstats.estimators.library.cross import Influences, cross_covariance, matching_units
from guardstats.estimators.mixture import Tuning
from guardstats.estimators.procedure import Options, Procedure, choose_procedure
from guardstats.inference.own import OwnFit, thin_contrasts
from guardstats.inference.record import Record, Setting, package_versions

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


def run_stages(
    inputs: Inputs, settings: Settings, supplier: Supplier | None
) -> tuple[Record, Inputs]:
    """Fit the outcome, and any partner's. Give the inputs too, with what the fit adds to them."""
    first = _one_outcome(inputs, settings, supplier)
    record, kept = (
        first.record,
        replace(inputs, learners=settings.learners, imputers=first.imputers),
    )
    if inputs.partner is None:
        return record, kept
    second = _one_outcome(inputs.partner, settings, None)
    units = matching_units(inputs.study, inputs.partner.study)
    cross = cross_covariance(inputs.study, first.influences(), second.influences(), units)
    return record.with_companion(second.record, cross), kept


@dataclass(frozen=True)
class _Fitted:
    """One outcome's record, and a way to its influence rows."""

    record: Record
    influences: Callable[[], Influences]
    imputers: Array | None


def _one_outcome(inputs: Inputs, settings: Settings, supplier: Supplier | None) -> _Fitted:
    study, options = inputs.study, settings.options
    procedure = choose_procedure(study, options, *settings.learners, settings.memory)
    if supplier:
        numbers, places = np.arange(study.n_units), np.arange(study.target.n_rows)
        study, carried = procedure.bounded(study), supplier(procedure, inputs)
    else:
        study, numbers, places = procedure.prepared(study)
        carried = procedure.carry(study, settings.n_jobs, settings.progress)
    library, evidence = procedure.library(study, carried, settings.n_jobs)
    if not supplier:
        # Only `save` needs these, and the fits that share their sources' work are never saved.
        evidence = replace(evidence, lone=lone_labels(study, carried.plains))
    setting = Setting(
        recipe=inputs.recipe,
        family=study.family,
        options=options,
        versions=package_versions(),
        observed=replace(library, rows=None, imputers=None),
        evidence=evidence,
        own=OwnFit.of(library, *thin_contrasts(study, library.root)),
        estimand=settings.estimand,
        guide=guide_to_keep(library),
    )
    imputers = None if library.imputers is None else library.imputers[np.argsort(places)]
    influences = partial(Influences.of, study, numbers, carried, library)
    return _Fitted(setting.mixed(settings.tuning), influences, imputers)
