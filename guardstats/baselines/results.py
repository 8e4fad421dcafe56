"""What every comparator shares: finding its model, and gathering its results."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from guardstats._doubts import Doubt, collecting
from guardstats._typing import Array
from guardstats.data.formula.recipe import Recipe
from guardstats.data.inputs import Inputs
from guardstats.data.study import Study
from guardstats.estimators.library.cross import Influences, cross_covariance, matching_units
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.inference.laws import Law
from guardstats.inference.own import OwnFit, correlation_of
from guardstats.inference.record import Comparator
from guardstats.model import GUARD, inputs_of, model_from
from guardstats.models.families import Family
from guardstats.models.rows import Sample
from guardstats.results.base import fit_of, inference_of
from guardstats.results.comparator import BaselineResults, Errors, comparator_of
from guardstats.results.guard import GUARDResults


def is_least_squares(family: Family, *, has_offset: bool) -> bool:
    """Say whether the comparators that know only plain least squares apply."""
    return family.linear and not has_offset


def model_of(
    given: Any, linear_only: str | None = None, needs_rows: str | None = None
) -> tuple[GUARD, Study]:
    """Accept a model, or results that still hold theirs.

    A method gives its name as `linear_only`, or as `needs_rows` if it cannot use fitted sources.
    """
    model = given.model if isinstance(given, GUARDResults) else given
    if isinstance(given, GUARDResults) and len(every := fit_of(given).inputs) == 1:
        model = model if isinstance(model, GUARD) else model_from(every[0])
    if not isinstance(model, GUARD):
        raise InputError(
            "model must be a GUARD model, or results that still hold their data; got "
            f"{type(given).__name__}. Build one with GUARD.from_formula."
        )
    study = inputs_of(model).study
    if linear_only and not is_least_squares(study.family, has_offset=study.has_offset):
        used = (
            "status"
            if "status" in inputs_of(model).recipe.roles
            else f"family={study.family.name!r}"
        )
        raise NotApplicableError(
            f"{linear_only} is implemented for the linear model only, without an offset. With "
            f"{used}, use target_only, pooled, recalibration or mixed."
        )
    if (method := needs_rows or linear_only) and len(study.labels) == 1:
        raise NotApplicableError(
            f"{method} needs a source, and the model has none. Use target_only."
        )
    if needs_rows and study.fitted:
        raise NotApplicableError(
            f"{needs_rows} needs every source's rows. Leave out fitted_sources."
        )
    return model, study


def results_of(
    model: GUARD,
    *,
    method: str,
    note: str,
    root: Array,
    coefficients: Array,
    scale: float,
    law: Law | None = None,
    covariance: Array | None = None,
    costly_errors: Errors | None = None,
    refusal: str = "",
    weights: Array | None = None,
    doubts: tuple[Doubt, ...] = (),
    predicts_intervals: bool = True,
    own: OwnFit | None = None,
    fitted_alone: tuple[Array, ...] | None = None,
    recipe: Recipe | None = None,
    inputs: Inputs | None = None,
) -> BaselineResults:
    """Gather what a comparator found, in the coordinates whitened by `root`.

    It gives its `law` and `covariance`; or `costly_errors`, which is called when they are first
    needed; or a `refusal`. A method that borrows nothing has its fit as `own`. `fitted_alone` has
    the whitened design of each set of labels that it fits with no help from others; by default,
    all the domains' together. The `recipe` and the `inputs` are by default the model's.
    """
    inputs = inputs or inputs_of(model)
    study = inputs.study
    record = Comparator(
        method=method,
        note=note,
        recipe=recipe or inputs.recipe,
        family=study.family,
        labels=study.labels,
        nobs=study.target.n_labeled,
        binary=study.binary,
        has_all_terms=recipe is None,
        root=root,
        coefficients=coefficients,
        scale=scale,
        weights=np.eye(len(study.labels))[0] if weights is None else weights,
        doubts=doubts,
        predicts_intervals=predicts_intervals,
        own=own,
        law=law,
        covariance=covariance,
        refusal=refusal,
    )
    return BaselineResults(model, record, (inputs,), costly_errors, fitted_alone)


def fitted(given: GUARD | GUARDResults, seed: int) -> GUARDResults:
    """Give what GUARD finds, fitting it if that has not been done."""
    return given if isinstance(given, GUARDResults) else given.fit(rng=seed)


def with_partner(method: Callable[..., BaselineResults]) -> Any:
    """Make a comparator fit a model's second outcome too, as competing causes need.

    The two fits' errors are taken as independent, unless both are the target's own.
    """

    @wraps(method)
    def both(model: Any, **options: Any) -> BaselineResults:
        results = method(model, **options)
        if (inputs := inputs_of(results.model)).partner is None:
            return results
        with collecting():
            other = method(model_from(inputs.partner), **options)
        first, second = fit_of(results), fit_of(other)
        pair = inference_of(results).covariance(), inference_of(other).covariance()
        cross = np.zeros((len(pair[0]), len(pair[1])))
        if results.method == "target-only":
            studies = inputs.study, inputs.partner.study
            found = cross_covariance(
                studies[0],
                Influences.of_target(studies[0]),
                Influences.of_target(studies[1]),
                matching_units(*studies),
            )
            cross = first.root @ found[0, :, 0] @ second.root.T
        results._join(comparator_of(other), correlation_of(*pair, cross))  # noqa: SLF001
        return results

    return both


def target_scale(sample: Sample, coefficients: Array, used: float) -> float:
    """Give the target's residual sum of squares over n less the degrees of freedom `used`."""
    residuals = sample.outcome - sample.offset - sample.design @ coefficients
    return (
        float(sample.weights @ residuals**2 / (len(residuals) - used))
        if len(residuals) > used
        else np.nan
    )
