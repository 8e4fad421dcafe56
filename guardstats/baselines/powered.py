"""The target's column with surrogates, which borrows no coefficient."""

from dataclasses import dataclass

import numpy as np

from guardstats._arguments import seed_of
from guardstats._doubts import Doubt, announce
from guardstats._typing import Array, Seed
from guardstats.baselines.arguments import labeling_doubts, model_of, record_for
from guardstats.baselines.results import BaselineResults, Estimate, Pieces, target_scale
from guardstats.design.study import Study
from guardstats.dml.carriers import carrier_for, target_columns
from guardstats.dml.doubts import surrogate_doubts
from guardstats.dml.samples import labeled_sample
from guardstats.exceptions import NotApplicableError
from guardstats.model import GUARD
from guardstats.record import Record
from guardstats.results.averages import TargetPart
from guardstats.results.guard import GUARDResults


@dataclass(frozen=True)
class _Own:
    """The target's column with its covariance, whitened by `root`."""

    root: Array
    center: Array
    covariance: Array
    freedom: int
    part: TargetPart | None
    doubts: tuple[Doubt, ...]

    def target_part(self) -> TargetPart | None:
        return self.part

    def inference(self) -> tuple[Pieces, Array]:
        return Pieces(self.center[None], self.covariance[None], self.freedom), self.covariance


def _from_library(record: Record) -> _Own:
    library, evidence = record.observed, record.evidence
    freedom = library.labels.degrees_of_freedom if library.labels.identify_all else 0
    part = None if library.constant is None else TargetPart.of(library, library.constant)
    own = library.target, library.covariance[0, :, 0], freedom
    return _Own(library.root, *own, part, evidence.data_doubts + evidence.doubts)


def _without_sources(study: Study) -> _Own:
    """Sum the influence of the labels, and that of all the rows, within each unit."""
    columns = target_columns(study)
    column, alone, rows = columns.target, columns.regression, columns.carried
    distinct, unit = np.unique(study.target.units, return_inverse=True)
    totals = np.zeros((len(distinct), study.n_terms))
    np.add.at(totals, np.searchsorted(distinct, column.errors.units), column.errors.influence)
    if column.transported is not None:
        np.add.at(totals, unit, rows.design * (rows.share * column.transported.gaps)[:, None])
    floor, inverse = column.errors.independent, column.to_coefficients
    covariance = (
        inverse @ (study.sampling.covariance(distinct, totals) + floor.T @ floor) @ inverse.T
    )
    freedom = 0 if alone.unidentified.size else columns.imputation[1].degrees_of_freedom
    own, part = (alone.coefficients + column.step, covariance, freedom), None
    if (constant := study.constant(study.root)) is not None:
        average = carrier_for(study.family).own_average(study, columns.sample, *columns.imputation)
        part = TargetPart(average, *own, constant, constant)
    doubts = surrogate_doubts(columns) + labeling_doubts(study, alone)
    announce(doubts)
    return _Own(study.root, *own, part, study.doubts + doubts)


def prediction_powered(model: GUARD | GUARDResults, *, rng: Seed = 0) -> BaselineResults:
    """Estimate the target's coefficients from its labels and its surrogates, with t intervals.

    The sources only teach how to combine the surrogates, so this is consistent whatever they do.
    With no source, each surrogate gets a coefficient of its own.

    Parameters
    ----------
    model : GUARD or GUARDResults
        A model with `surrogates`. Results save the work of fitting the sources' learners again.
    rng : int, Generator or None
        The seed of those learners.

    Returns
    -------
    BaselineResults
        The fit: the first column of the model's library.
    """
    built, study = model_of(model)
    if not study.surrogate_names:
        raise NotApplicableError(
            "prediction_powered needs a model that was built with surrogates=."
        )
    own = None
    if len(study.labels) > 1:
        own = _from_library(record_for(model, seed_of(rng)))
    elif study.identified:
        own = _without_sources(study)
    if own is None or not own.freedom:
        raise NotApplicableError(
            f"The target's {study.target.n_labeled} labels do not identify every coefficient. Drop "
            "terms, or label more rows."
        )
    target = labeled_sample(study, study.target, own.root)
    estimate = Estimate(
        method="prediction-powered",
        note="The target's labels, with its surrogates. Its intervals are for the target.",
        root=own.root,
        coefficients=own.center,
        scale=target_scale(target, own.center, study.n_terms),
        inference=own.inference,
        doubts=own.doubts,
        target_part=own.target_part,
    )
    return BaselineResults(built, estimate)
