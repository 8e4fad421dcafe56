"""What every comparator does first: find the model, and see that it applies."""

from typing import Any

from guardstats._doubts import Doubt
from guardstats.design.study import Study
from guardstats.dml.balance import measure_balance
from guardstats.dml.doubts import target_doubts
from guardstats.dml.learners.propensity import effective_size, label_shares
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.families.family import Family
from guardstats.fitting.regression import Regression
from guardstats.model import GUARD, inputs_of, model_from
from guardstats.record import Record
from guardstats.results.base import fit_of
from guardstats.results.guard import GUARDResults, record_of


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


def labeling_doubts(study: Study, regression: Regression) -> tuple[Doubt, ...]:
    """With no source there is no fit to doubt the target's labels, so a comparator does."""
    if len(study.labels) > 1:
        return ()
    share = label_shares(study, study.target)
    balance = measure_balance(study.for_learners(), share, [])
    return target_doubts(study, regression, effective_size(share), balance)


def record_for(given: GUARD | GUARDResults, seed: int) -> Record:
    """Give what GUARD finds, fitting it if that has not been done."""
    return record_of(given if isinstance(given, GUARDResults) else given.fit(rng=seed))
