"""The steps in which a Cox model, as a fitted source, differs from a regression."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.fitted.lending import Loan, column_norms, lend, run_off, split
from guardstats.data.fitted.sources import (
    SourceChecks,
    another_column,
    known_pairs,
    outcome_in_target,
)
from guardstats.data.fitted.table import COX, INTERCEPTS, Table
from guardstats.data.fitted.terms import TargetRows
from guardstats.data.formula.recipe import BASELINE
from guardstats.exceptions import InputError
from guardstats.survival.hazard import Hazard

# If a site would censor this many rows at the target's rate, none is no chance.
_MANY_CENSORED = 15
# Of log hazards about their median: 4 puts a hazard ratio of 3,000 between the quartiles.
_ABSURD_SPREAD = 4.0
# The standard error of a log hazard ratio, for one standard deviation in the target.
_NO_INFORMATION = 5.0


@dataclass(frozen=True)
class CoxChecks(SourceChecks):
    """Log hazards have no level. `status` is that of the target's rows."""

    offset_advice, ratios = "Refit it with that as a term", "hazard ratios"

    family: Hazard
    status: pd.Series

    def suits(self, family: str | None) -> bool:
        return family in (None, COX)

    def refusal(self, table: Table | None, got: str) -> InputError:
        return InputError(
            "with status=, it must be a Cox model after .fit(): statsmodels' PHReg, or lifelines' "
            "CoxPHFitter or CoxTimeVaryingFitter; or a pair (params, covariance) of log hazard "
            f"ratios. Got {got}."
        )

    def is_nuisance(self, name: str) -> bool:
        # Another site's steps are on its own clock, so they say nothing of ours.
        return bool(re.match(rf"{BASELINE}\[\d+\]", name))

    def check(self, table: Table, ours: TargetRows) -> None:
        if intercept := INTERCEPTS.intersection(table.names):
            raise InputError(
                f"it has {listing(sorted(intercept))}, and a Cox model has no intercept. Fit it "
                "without one; or if the other coefficients are log hazard ratios, send only those."
            )
        if (status := table.outcome) is None or _is_competing(ours):
            return
        if not np.isin(status, (0, 1)).all():
            raise InputError(
                "its status is not 0 and 1. Refit it with 1 for the event, and else 0."
            )
        censored = (self.target.outcome == 0).sum() / max(self.target.n_labeled, 1)
        if status.all() and censored * len(status) >= _MANY_CENSORED:
            raise InputError(
                "every row of the fit is an event, unlike the target's, as when a status is left "
                "out or coded 1 and 2. Refit it with 1 for the event, and else 0; or if no one was "
                "censored there, pass its table as a pair (params, covariance)."
            )

    def outcome_faults(
        self, table: Table, ours: TargetRows, label: Any
    ) -> Iterator[tuple[str, str]]:
        if _is_competing(ours):
            return
        if (theirs := outcome_in_target(table, ours)) is not None:
            # Hazard ratios need only the order of the times, so units and rounding do no harm.
            theirs, exits = known_pairs(theirs, np.asarray(self.target.times)[:, 1])
            if (np.diff(exits[np.lexsort((exits, theirs))]) < 0).any():
                name = ours.recipe.outcome
                yield name, another_column("time", table.outcomes[0], repr(name))
        shared, name = [n for n in table.status_names if n in ours.frame], self.status.name
        if shared and name not in shared and not any(self._marks(ours.frame[n]) for n in shared):
            own = "another" if name is None else repr(name)
            yield shared[0], another_column("status", shared[0], own)

    def _marks(self, column: pd.Series) -> bool:
        """Say whether a column is nonzero at just the target's events."""
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        theirs, ours = known_pairs(numbers.to_numpy(float, na_value=np.nan), self.status.to_numpy())
        return np.array_equal(theirs != 0, ours != 0)

    def levelled(self, design: Array) -> Array:
        # Less its first row, a term that is constant here is exactly zero.
        design = design - design[0]
        return design - design.mean(axis=0)

    def is_absurd(self, linear: Array, limit: float = _ABSURD_SPREAD) -> bool:
        return bool(np.median(np.abs(linear - np.median(linear))) > limit)

    def is_believable(self, linear: Array) -> bool:
        return not self.is_absurd(linear)

    def stand_in(self, design: Array) -> Array:
        return np.zeros(design.shape[1])

    def labels(self) -> tuple[Array, Array]:
        """Give each row's events, and the logarithm of its time on the clock."""
        family, target = self.family, self.target
        strata = family.strata_of(target.matrix[: target.n_labeled])
        cells = family.split(np.asarray(target.times), target.outcome, strata)
        exposure, events = (part.sum(axis=1) for part in cells)
        return events, self.family.link(exposure)

    def deviance(self, linear: Array, *, refit_level: bool) -> float:
        return super().deviance(linear, refit_level=True)

    def loan(self, table: Table, design: Array, params: Array, covariance: Array) -> Loan:
        """Leave out the directions that have run off, and those with a huge variance.

        The second are eigenvectors of TCTᵀ, where T takes β to the coefficients of the whitened
        design. A sandwich can hide those, so the first are needed too.
        """
        (whitener, idle), linear = split(design), design @ params
        # About their median, log hazards can run off either way, as log odds do.
        with_level = np.column_stack([np.ones(len(design)), design])
        centred = np.append(-np.median(linear), params)
        runs = run_off(with_level, np.zeros(1), centred, both_ways=True)[1:]
        to_white = (design @ whitener).T @ design / len(design)
        variances, axes = np.linalg.eigh(to_white @ covariance @ to_white.T)
        axes = axes[:, variances > _NO_INFORMATION**2]
        moved = to_white @ (runs / (column_norms(design) @ np.abs(runs) + 1e-300))
        # Both signs usually point to the same direction, to within the optimiser's tolerance.
        further, sizes, _ = np.linalg.svd(moved - axes @ (axes.T @ moved), full_matrices=False)
        unknown = np.hstack([idle, whitener @ axes, whitener @ further[:, sizes > 1e-2]])
        cause, attempts = "separated" if runs.size else "collinear", [unknown]
        if self.is_absurd(linear) and not (runs.size and unknown.shape[1] < len(params)):
            cause, attempts = "absurd", []
        loan = lend(
            attempts, cause, design, params, covariance, self.target.weights, self.is_absurd
        )
        if loan.is_empty:
            return loan
        # The `idle` directions move no row of the target's, so they are no loss.
        lost = loan.unknown[:, idle.shape[1] :]
        return replace(loan, unknown=lost, cause=cause if lost.size else "")


def _is_competing(ours: TargetRows) -> bool:
    """Say whether the rows are being read for the other causes, to which no fit lends anything."""
    return cast(Any, ours.arguments.outcome).argument == "competing"
