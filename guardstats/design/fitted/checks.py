"""Whether a source is a sound fit of the model's outcome. Every kind of source comes here."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.fitted.description import COX, Description, HeldRows
from guardstats.design.fitted.lending import Loan
from guardstats.design.fitted.separation import is_at_maximum
from guardstats.design.fitted.target_rows import INTERCEPTS
from guardstats.design.formula.recipe import Recipe
from guardstats.exceptions import InputError
from guardstats.families.family import Family
from guardstats.families.hazard import Hazard

_NOT_CONVERGED = (
    "it did not converge, so its coefficients are not estimates. Refit it with a larger maxiter= "
    "or another method=, with covariates of like size, or with fewer terms."
)
# So many rows without a censored one are rarely chance.
_MANY_ROWS = 50


def wrong_kind(family: Family, got: str) -> InputError:
    """Refuse what a model of this family cannot borrow from."""
    if isinstance(family, Hazard):
        return InputError(
            "with status=, it must be a Cox model after .fit(): statsmodels' PHReg, or lifelines' "
            "CoxPHFitter or CoxTimeVaryingFitter; or a pair (params, covariance) of log hazard "
            f"ratios. Got {got}."
        )
    return InputError(
        "it must be a fitted statsmodels model, from .fit(), or a pair (params, covariance); "
        f"got {got}."
    )


def check_family(fit: Description, family: Family, kind: str) -> None:
    """Refuse a fit on another scale than the model's. `kind` is the name of its class."""
    if fit.family in (None, COX if isinstance(family, Hazard) else family.name):
        return
    if isinstance(family, Hazard):
        raise wrong_kind(family, kind)
    if fit.family == COX:
        raise InputError("it is a Cox model, and the model has no times to an event. Pass status=.")
    raise InputError(
        f"its family is {fit.family}, and the model's is {family.name} with the {family.link_name} "
        "link. Fit it with the same family and link; or if its coefficients do mean the same, "
        "pass them as a pair (params, covariance)."
    )


def check_fit(fit: Description, recipe: Recipe) -> list[str]:
    """Refuse a fit whose coefficients cannot mean the model's, and describe doubtful errors."""
    if fit.has_offset is not None and fit.has_offset != bool(recipe.offsets):
        advice = "Refit it with that as a term" if fit.family == COX else "Give both the same one"
        raise InputError(
            f"it has {'an' if fit.has_offset else 'no'} offset or exposure, unlike the model. "
            f"{advice}."
        )
    if len(fit.outcomes) > 1 and fit.outcomes[0].endswith("]"):
        raise InputError(
            f"statsmodels took {fit.outcomes[0]} as its event, which is the first level. Fit it to "
            "a column of 0 and 1, with 1 for the event."
        )
    if fit.status is not None and not np.isin(fit.status, (0, 1)).all():
        raise InputError("its status is not 0 and 1. Refit it with 1 for the event, and else 0.")
    # Only in a regression can `check_settled` find an excuse, and only from a finite covariance.
    if not fit.converged and (fit.family == COX or not np.isfinite(fit.covariance).all(axis=None)):
        raise InputError(_NOT_CONVERGED)
    findings = []
    if fit.penalised:
        findings.append(
            "the fit is penalised, so its slopes are shrunk by more than its covariance shows: "
            "refit it without a penalty"
        )
    if fit.miscounts_weights:
        findings.append(
            "the fit has weights that are not counts, so its covariance is wrong: refit it with "
            "robust=True"
        )
    return findings


def check_slopes(names: list[str]) -> None:
    """Refuse an intercept among log hazard ratios."""
    if intercept := INTERCEPTS.intersection(names):
        raise InputError(
            f"it has {listing(sorted(intercept))}, and a Cox model has no intercept. Fit it "
            "without one; or if the other coefficients are log hazard ratios, send only those."
        )


def check_settled(loan: Loan, rows: HeldRows | None, family: Family, params: Array) -> None:
    """Refuse a fit that stopped early, unless only in the directions that it does not lend."""
    if rows is None:
        excused = loan.cause == "separated"
    else:
        is_open = loan.cause in ("separated", "collinear")
        excused = is_open and (loan.is_empty or is_at_maximum(rows, family, params))
    if not excused:
        raise InputError(_NOT_CONVERGED)


def outcome_findings(fit: Description, recipe: Recipe) -> list[str]:
    """Describe a regression whose outcome is named unlike the model's."""
    ours, theirs = "".join(recipe.outcome.split()), ["".join(n.split()) for n in fit.outcomes]
    # Events and non-events need not be named like one person's outcome.
    if len(theirs) > 1 and theirs[-1] == ours.split("+")[0]:
        first, last = fit.outcomes[0], fit.outcomes[-1]
        return [f"the fit counts {first!r} as its events, not {last!r}: are they swapped"]
    if len(theirs) == 1 and recipe.formula is not None and theirs[0] != ours:
        return [
            f"the fit has the outcome {fit.outcomes[0]!r}, and the model {recipe.outcome!r}: are "
            "they the same"
        ]
    return []


def event_findings(
    fit: Description, recipe: Recipe, status: pd.Series, frame: Callable[[], pd.DataFrame]
) -> list[str]:
    """Describe a Cox model of another event than `status`, which is of the target's rows.

    Sites may name their time and status as they like, so a name counts only where one side has
    both columns.
    """
    findings = []
    if fit.outcomes and recipe.formula is not None:
        time = fit.outcomes[0]
        if time != recipe.outcome and (time in frame() or recipe.outcome in fit.columns):
            findings.append(
                f"the fit has the time {time!r}, and the model {recipe.outcome!r}: is the event "
                "the same"
            )
    if fit.status_names and status.name not in fit.status_names:
        shared = [name for name in fit.status_names if name in frame()]
        same = any(_marks_events(frame()[name], status) for name in shared)
        if (shared or status.name in fit.columns) and not same:
            ours = "another" if status.name is None else repr(status.name)
            findings.append(
                f"the fit has the status {(shared or fit.status_names)[0]!r}, and the model "
                f"{ours}: is the event the same"
            )
    uncensored = fit.status is not None and len(fit.status) >= _MANY_ROWS and fit.status.all()
    if uncensored and (status == 0).any():
        findings.append(
            "every row of the fit is an event, unlike the target's: was its status left out, or "
            "coded 1 and 2"
        )
    return findings


def _marks_events(column: pd.Series, status: pd.Series) -> bool:
    """Say whether a column is nonzero at just the events, in the rows that have both."""
    theirs = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    ours = status.to_numpy(float)
    known = ~np.isnan(theirs + ours)
    return bool(known.any() and np.array_equal(theirs[known] != 0, ours[known] != 0))
