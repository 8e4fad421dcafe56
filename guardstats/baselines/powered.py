"""The target's column with surrogates, which borrows no coefficient."""

from functools import partial

from guardstats._arguments import seed_of
from guardstats._typing import Array, Seed
from guardstats.baselines.arguments import model_of
from guardstats.baselines.results import BaselineResults, Estimate, target_scale
from guardstats.dml.samples import label_rows, labeled_sample
from guardstats.exceptions import NotApplicableError
from guardstats.inference.laws import Law, Student
from guardstats.inference.own import OwnFit
from guardstats.model import GUARD
from guardstats.results.base import fit_of
from guardstats.results.guard import GUARDResults, record_of


def _errors(own: OwnFit) -> tuple[Law, Array]:
    return Student(), own.covariance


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
    if not study.identified:
        raise NotApplicableError(
            f"The target's {study.target.n_labeled} labels do not identify every coefficient. Drop "
            "terms, or label more rows."
        )
    results = model if isinstance(model, GUARDResults) else model.fit(rng=seed_of(rng))
    record, fit = record_of(results), fit_of(results)
    own, target = record.own, labeled_sample(study, study.target, fit.root)
    estimate = Estimate(
        method="prediction-powered",
        note="The target's labels, with its surrogates. Its intervals are for the target.",
        root=fit.root,
        coefficients=own.center,
        scale=target_scale(target, own.center, study.n_terms),
        inference=partial(_errors, own),
        doubts=record.evidence.data_doubts + record.evidence.doubts,
        own=own,
        fitted_alone=(label_rows(study, study.target, fit.root).design,),
    )
    return BaselineResults(built, estimate, inputs=fit.inputs[0])
