"""The target's column with surrogates, which borrows no coefficient."""

from functools import partial

from guardstats._arguments import seed_of
from guardstats._typing import Array, Seed
from guardstats.baselines.arguments import model_of, record_for
from guardstats.baselines.results import BaselineResults, Estimate, Pieces, target_scale
from guardstats.dml.library.library import Library
from guardstats.dml.samples import labeled_sample
from guardstats.exceptions import NotApplicableError
from guardstats.model import GUARD
from guardstats.results.averages import TargetPart
from guardstats.results.guard import GUARDResults


def _inference(library: Library) -> tuple[Pieces, Array]:
    covariance = library.covariance[0, :, 0]
    freedom = library.labels.degrees_of_freedom
    return Pieces(library.target[None], covariance[None], freedom), covariance


def _target_part(library: Library) -> TargetPart | None:
    return None if library.constant is None else TargetPart.of(library, library.constant)


def prediction_powered(model: GUARD | GUARDResults, *, rng: Seed = 0) -> BaselineResults:
    """Estimate the target's coefficients from its labels and its surrogates, with t intervals.

    The sources only teach how to combine the surrogates, so this is consistent whatever they do.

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
    record = record_for(model, seed_of(rng))
    library = record.observed
    if not (library.labels.identify_all and library.labels.degrees_of_freedom):
        raise NotApplicableError(
            f"The target's {library.labels.count} labels do not identify every coefficient. Drop "
            "terms, or label more rows."
        )
    target = labeled_sample(study, study.target, library.root)
    estimate = Estimate(
        method="prediction-powered",
        note="The target's labels, with its surrogates. Its intervals are for the target.",
        root=library.root,
        coefficients=library.target,
        scale=target_scale(target, library.target, study.n_terms),
        inference=partial(_inference, library),
        doubts=record.evidence.data_doubts + record.evidence.doubts,
        target_part=partial(_target_part, library),
    )
    return BaselineResults(built, estimate)
