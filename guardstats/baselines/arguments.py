"""What every comparator does first: find the model, and see that it applies."""

from typing import Any

from guardstats.design.study import Study
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.families.family import Family
from guardstats.model import GUARD, inputs_of
from guardstats.record import Record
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
    if needs_rows and study.fitted:
        raise NotApplicableError(
            f"{needs_rows} needs every source's rows. Leave out fitted_sources."
        )
    return model, study


def record_for(given: GUARD | GUARDResults, seed: int) -> Record:
    """Give what GUARD finds, fitting it if that has not been done."""
    return record_of(given if isinstance(given, GUARDResults) else given.fit(rng=seed))
