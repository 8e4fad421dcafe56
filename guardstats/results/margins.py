"""Average marginal effects over the target's rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import announce, label_text, listing
from guardstats._typing import Array
from guardstats.data.formula.interventions import Change
from guardstats.data.study import Domain
from guardstats.exceptions import InputError
from guardstats.inference.laws import ESTIMANDS, Inference
from guardstats.quantities.averages import dropped_doubts
from guardstats.quantities.fit import Fit
from guardstats.quantities.response import (
    Estimates,
    Response,
    Rows,
    over_imputations,
    stacked,
    standardise,
)
from guardstats.reports.answers import (
    answers,
    answers_table,
    as_ratios,
    exponential,
    exponentiated,
    promises,
    ratio_name,
)
from guardstats.reports.selection import without_effect
from guardstats.reports.summary import numbered
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document


def _effect(response: Response, target: Domain, change: Change, as_ratio: bool) -> Estimates:
    """Give a difference of two means, or a mean's slope; or the same for the log of the mean."""
    reference = Rows.of(target, slice(None), change.reference)
    changed = replace(reference, **{"slope" if change.is_slope else "design": change.changed})
    if change.is_slope and not as_ratio:
        return standardise(response, [changed])
    means = standardise(response, [reference, changed])
    if not as_ratio:
        return means.difference()
    if change.is_slope and not means.values[0] > 0:
        return means.log_ratio()
    return means.quotient() if change.is_slope else means.log_ratio()


def _changes(fit: Fit) -> Iterator[tuple[Domain, Change]]:
    """Yield each imputation's target with each change of a variable in it."""
    held = without_effect(fit.recipe.chosen)
    for inputs in fit.inputs:
        target = inputs.study.target
        for change in inputs.interventions(fit.recipe):
            if change.name not in held:
                yield target, change


class MarginalEffects:
    """Average marginal effects, as returned by ``get_margeff``."""

    def __init__(self, fit: Fit, response: Response, inference: Inference, contrast: str) -> None:
        one_of("contrast", contrast, ("difference", "ratio"))
        self._ratio = ratio_name(fit, contrast == "ratio", of_means=True)
        fit.require_data("Marginal effects need the target's rows.")
        as_ratio, bounded = bool(self._ratio), dict[str, bool]()
        of_risks = response.family.edges == (0.0, 1.0) and not as_ratio

        def estimate(of: Response) -> Estimates:
            found: dict[str, list[Estimates]] = {}
            for target, change in _changes(fit):
                found.setdefault(change.name, []).append(_effect(of, target, change, as_ratio))
                bounded[change.name] = of_risks and not change.is_slope
            if not found:
                raise InputError("The formula has no variable, so there is no marginal effect.")
            each = stacked([over_imputations(one) for one in found.values()])
            return each.bounded(np.array(list(bounded.values())))

        def back(values: Array) -> Array:
            return np.where(list(bounded.values()), np.tanh(values), values)

        self._found, self._inference = response.quantity(estimate, back), inference
        self._effects = pd.Series(self._found.estimates, list(bounded))
        if undefined := list(self._effects.index[self._effects.isna()]):
            raise InputError(
                f"A ratio needs positive means, which {listing(undefined)} does not give."
            )
        slopes = np.where(list(bounded.values()), 1 - self._effects**2, 1.0)
        self._errors = inference.errors(self._found) * slopes
        self._when, self._held = response.when, sorted(without_effect(fit.recipe.chosen))
        self._doubts = dropped_doubts(fit)
        announce(self._doubts)

    def __repr__(self) -> str:
        return self.summary().as_text()

    @property
    def margeff(self) -> pd.Series:
        """The effects: differences, or ratios."""
        return exponential(self._effects) if self._ratio else self._effects.copy()

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors."""
        return self.summary_frame()["std_err"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """The smallest `alpha` at which each interval excludes no effect."""
        return pd.Series(self._inference.pvalues(self._found), self._effects.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the effects' intervals, for the estimand of the fit.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        limits = pd.DataFrame(
            self._inference.limits(self._found, error_level(alpha)), self._effects.index
        )
        return exponential(limits) if self._ratio else limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the table of effects.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``margeff``, then the columns that the coefficients' table has, but ``conflict``.
        """
        found, inference = self._found, self._inference
        frame = pd.DataFrame(
            {"margeff": self._effects, "std_err": self._errors, "pvalue": self.pvalues}
        )
        frame[["ci_lower", "ci_upper"]] = inference.limits(found, error_level(alpha))
        for name in ESTIMANDS:
            frame[[f"{name}_ci_lower", f"{name}_ci_upper"]] = inference.limits(found, alpha, name)
        frame["own"] = found.own_estimates
        return as_ratios(frame) if self._ratio else frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay out the effects, GUARD's and the target's own.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        frame = answers(self._inference, self._found, error_level(alpha))
        frame = exponentiated(frame) if self._ratio else frame
        names = [[label_text(name)] for name in self._effects.index]
        table = answers_table(
            frame, [""], names, alpha, self._ratio or "difference", ratios=bool(self._ratio)
        )
        note = (
            "Averaged over all the target's rows, which are taken as fixed. A level is compared "
            "with its reference, a 0/1 variable at 1 with 0, and any other number is per unit."
        )
        if self._held:
            note += f" Left out, as they cannot change alone: {listing(self._held)}."
        notes = numbered([note, *promises(self._inference), *map(str, self._doubts)])
        return Summary(Document(f"Average Marginal Effects{self._when}", [table], notes))
