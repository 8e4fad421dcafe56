"""The checks of a Cox model that is given as a fitted source."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.fitted import separation
from guardstats.design.fitted.checks import SourceChecks
from guardstats.design.fitted.description import COX, Description, HeldRows
from guardstats.design.fitted.lending import Loan, loan_without
from guardstats.design.fitted.scale import RATIOS
from guardstats.design.fitted.target_rows import INTERCEPTS
from guardstats.design.formula.recipe import Recipe
from guardstats.design.study import Domain
from guardstats.exceptions import InputError
from guardstats.survival.hazard import Hazard

# So many rows without a censored one are rarely chance.
_MANY_ROWS = 50
# Of log hazards about their median: 4 puts a hazard ratio of 3,000 between the quartiles.
_ABSURD_SPREAD = 4.0


@dataclass(frozen=True)
class CoxChecks(SourceChecks):
    """`status` is that of the target's rows."""

    family: Hazard
    status: pd.Series

    def wrong_kind(self, got: str) -> InputError:
        return InputError(
            "with status=, it must be a Cox model after .fit(): statsmodels' PHReg, or lifelines' "
            "CoxPHFitter or CoxTimeVaryingFitter; or a pair (params, covariance) of log hazard "
            f"ratios. Got {got}."
        )

    def check_family(self, fit: Description, kind: str) -> None:
        if fit.family not in (None, COX):
            raise self.wrong_kind(kind)

    def outcome_findings(
        self, fit: Description, names: list[str], recipe: Recipe, frame: Callable[[], pd.DataFrame]
    ) -> list[str]:
        _check_slopes(names)
        return _event_findings(fit, recipe, self.status, frame)

    def loan(
        self, fit: Description, design: Array, table: Any, rows: HeldRows | None
    ) -> tuple[Array, Loan, list[str]]:
        # Less its first row, a term that is constant here is exactly zero.
        design = design - design[0]
        design -= design.mean(axis=0)
        params, target = table.params, self.target
        findings = [] if fit.family else _hazard_ratio_findings(design, params, self.family, target)
        return design, _sound_slopes(design, params, table.covariance, target), findings


def _check_slopes(names: list[str]) -> None:
    """Refuse an intercept among log hazard ratios."""
    if intercept := INTERCEPTS.intersection(names):
        raise InputError(
            f"it has {listing(sorted(intercept))}, and a Cox model has no intercept. Fit it "
            "without one; or if the other coefficients are log hazard ratios, send only those."
        )


def _is_absurd_spread(linear: Array) -> bool:
    """Say whether log hazards, which have no level, differ beyond belief in most rows."""
    return bool(np.median(np.abs(linear - np.median(linear))) > _ABSURD_SPREAD)


def _hazard_ratio_findings(
    design: Array, params: Array, family: Hazard, target: Domain
) -> list[str]:
    """Do as `ratio_findings` for slopes alone, by the target's deviance at its own level.

    With E a row's time on the clock, that is −2 Σ wD (η − log Σ wE exp η), plus a constant.
    """
    if not (params > 0).all() or _is_absurd_spread(logged := design @ np.log(params)):
        return []
    message = RATIOS.replace("odds ratios or rate ratios", "hazard ratios")
    if _is_absurd_spread(sent := design @ params):
        raise InputError(f"{message}.")
    n, cells = target.n_labeled, family.clock.split(np.asarray(target.times), target.outcome)
    exposure, events = (part.sum(axis=1) for part in cells)
    if not events.any():
        return []
    weights = target.weights[:n] / target.weights[:n].mean()
    as_sent, as_logged, flat = (
        -2 * (weights * events) @ (linear - special.logsumexp(linear, b=weights * exposure))
        for linear in (sent[:n], logged[:n], np.zeros(n))
    )
    return [message] if as_logged < min(as_sent - 10, flat + 4) else []


def _sound_slopes(design: Array, params: Array, covariance: Array, target: Domain) -> Loan:
    """Do as `sound_part` for a Cox model, whose `design` is centred."""
    idle, unknown, separated = separation.from_slopes(design, params, covariance)
    cause = "separated" if separated else "collinear"
    unknown = np.hstack([idle, unknown])
    if (separated and unknown.shape[1] < len(params)) or not _is_absurd_spread(design @ params):
        loan = loan_without(unknown, cause, design, params, covariance, target)
        if loan is not None and not _is_absurd_spread(design @ loan.params):
            # What moves no row of the target's is no loss.
            lost = loan.unknown[:, idle.shape[1] :]
            return replace(loan, unknown=lost, cause=cause if lost.size else "")
    else:
        cause = "absurd"
    return Loan(np.zeros_like(params), np.zeros_like(covariance), np.eye(len(params)), cause)


def _event_findings(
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
