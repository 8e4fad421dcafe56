"""Whether a source is a sound fit of the model's outcome. Every kind of source comes here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.design.fitted.description import COX, Description, HeldRows
from guardstats.design.fitted.lending import Loan, sound_part
from guardstats.design.fitted.scale import ratio_findings
from guardstats.design.fitted.separation import is_at_maximum
from guardstats.design.formula.recipe import Recipe
from guardstats.design.study import Domain
from guardstats.exceptions import InputError
from guardstats.families.family import Family

_NOT_CONVERGED = (
    "it did not converge, so its coefficients are not estimates. Refit it with a larger maxiter= "
    "or another method=, with covariates of like size, or with fewer terms."
)


@dataclass(frozen=True)
class SourceChecks:
    """The checks of a fitted source that depend on the kind of outcome."""

    family: Family
    target: Domain

    def wrong_kind(self, got: str) -> InputError:
        """Refuse what the model cannot borrow from."""
        return InputError(
            "it must be a fitted statsmodels model, from .fit(), or a pair (params, covariance); "
            f"got {got}."
        )

    def check_family(self, fit: Description, kind: str) -> None:
        """Refuse a fit on another scale than the model's. `kind` is the name of its class."""
        if fit.family == COX:
            raise InputError(
                "it is a Cox model, and the model has no times to an event. Pass status=."
            )
        if fit.family not in (None, self.family.name):
            raise InputError(
                f"its family is {fit.family}, and the model's is {self.family.name} with the "
                f"{self.family.link_name} link. Fit it with the same family and link; or if its "
                "coefficients do mean the same, pass them as a pair (params, covariance)."
            )

    def outcome_findings(
        self, fit: Description, names: list[str], recipe: Recipe, frame: Callable[[], pd.DataFrame]
    ) -> list[str]:
        """Describe a fit of another outcome. `frame` gives the target's rows."""
        return _outcome_findings(fit, recipe)

    def loan(
        self, fit: Description, design: Array, table: Any, rows: HeldRows | None
    ) -> tuple[Array, Loan, list[str]]:
        """Give its design in the target, the part of its `table` that is sound, and findings."""
        # Only a source that does not state its family can have been sent as ratios.
        about = self.family, self.target
        findings = [] if fit.family else ratio_findings(design, table.params, *about)
        return design, sound_part(design, table.params, table.covariance, rows, *about), findings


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


def check_settled(loan: Loan, rows: HeldRows | None, family: Family, params: Array) -> None:
    """Refuse a fit that stopped early, unless only in the directions that it does not lend."""
    if rows is None:
        excused = loan.cause == "separated"
    else:
        is_open = loan.cause in ("separated", "collinear")
        excused = is_open and (loan.is_empty or is_at_maximum(rows, family, params))
    if not excused:
        raise InputError(_NOT_CONVERGED)


def _outcome_findings(fit: Description, recipe: Recipe) -> list[str]:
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
