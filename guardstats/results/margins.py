"""Average marginal effects over the target's rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import announce, listing
from guardstats._typing import Array
from guardstats.design.formula.interventions import Change, Interventions
from guardstats.design.study import Domain
from guardstats.exceptions import InputError
from guardstats.inference.estimands import GuardEstimand
from guardstats.results.prediction import Fit
from guardstats.results.report.ratios import as_ratios, exponential, ratio_name
from guardstats.results.report.summary import coefficient_table, numbered, other_estimand
from guardstats.results.selection import without_effect
from guardstats.results.standardised import (
    Estimates,
    Inferred,
    Rows,
    bounded_difference,
    over_imputations,
    stacked,
    standardise,
    target_doubts,
    with_own_piece,
)
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document


def _effect(fit: Fit, target: Domain, change: Change, as_ratio: bool) -> Estimates:
    """Give a difference of two means, or a mean's slope; or the same for the log of the mean."""
    reference = Rows.of(target, slice(None), change.reference)
    changed = replace(reference, **{"slope" if change.is_slope else "design": change.changed})
    if change.is_slope and not as_ratio:
        return standardise(fit, [changed])
    means = standardise(fit, [reference, changed])
    if not as_ratio:
        return means.difference()
    if means.values[0] <= 0 or (means.values[1] <= 0 and not change.is_slope):
        raise InputError(f"A ratio needs positive means, which {change.name!r} does not give.")
    return means.quotient() if change.is_slope else means.log_ratio()


def _effects(fit: Fit, as_ratio: bool) -> tuple[Estimates, pd.Series]:
    """Give every effect, and by name whether it is a difference of risks."""
    found: dict[str, list[Estimates]] = {}
    held, bounded = without_effect(fit.recipe.chosen), {}
    for inputs in fit.inputs:
        target = inputs.study.target
        for change in Interventions(fit.recipe, inputs.variables, target.n_rows):
            if change.name in held:
                continue
            found.setdefault(change.name, []).append(_effect(fit, target, change, as_ratio))
            is_difference = not (as_ratio or change.is_slope)
            bounded[change.name] = is_difference and fit.family.edges == (0.0, 1.0)
    if not found:
        raise InputError("The formula has no variable, so there is no marginal effect.")
    return stacked([over_imputations(each) for each in found.values()]), pd.Series(bounded)


class MarginalEffects:
    """Average marginal effects, as returned by ``get_margeff``."""

    def __init__(
        self,
        fit: Fit,
        contrast: str,
        intervals: Mapping[str, GuardEstimand],
        estimand: str,
        covariance: Array,
    ) -> None:
        one_of("contrast", contrast, ("difference", "ratio"))
        self._ratio = ratio_name(fit, contrast == "ratio", of_means=True)
        as_ratio = bool(self._ratio)
        fit.require_data("Marginal effects need the target's rows.")
        effects, bounded = _effects(fit, as_ratio)
        self._doubts = target_doubts(fit)
        announce(self._doubts)
        self._effects = pd.Series(effects.values, bounded.index)
        self._errors, self._bounded = effects.errors(covariance), bounded.to_numpy()[:, None]

        def estimate(other: Fit) -> Estimates:
            return bounded_difference(_effects(other, as_ratio)[0], bounded.to_numpy())

        scaled = bounded_difference(effects, bounded.to_numpy())
        self._inferred = {
            name: Inferred.of(fit, scaled, with_own_piece(given, fit, scaled, estimate))
            for name, given in intervals.items()
        }
        self._estimand, self._when = estimand, fit.when
        self._held = sorted(without_effect(fit.recipe.chosen))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _limits(self, alpha: float, estimand: str) -> Array:
        limits = self._inferred[estimand].limits(error_level(alpha))
        return np.where(self._bounded, np.tanh(limits), limits)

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
        return pd.Series(self._inferred[self._estimand].pvalues(), self._effects.index)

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
        limits = pd.DataFrame(self._limits(alpha, self._estimand), self._effects.index)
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
        other = other_estimand(self._estimand)
        frame = pd.DataFrame(
            {"margeff": self._effects, "std_err": self._errors, "pvalue": self.pvalues}
        )
        frame[["ci_lower", "ci_upper"]] = self._limits(alpha, self._estimand)
        frame[[f"{other}_ci_lower", f"{other}_ci_upper"]] = self._limits(alpha, other)
        return as_ratios(frame) if self._ratio else frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay out the effects, with the intervals of both estimands.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        table = coefficient_table(
            self.summary_frame(alpha), self._estimand, alpha, "difference", self._ratio
        )
        note = (
            "Averaged over all the target's rows, which are taken as fixed. A level is compared "
            "with its reference, a 0/1 variable at 1 with 0, and any other number is per unit."
        )
        if self._held:
            note += f" Left out, as they cannot change alone: {listing(self._held)}."
        notes = numbered([note, *map(str, self._doubts)])
        return Summary(Document(f"Average Marginal Effects{self._when}", [table], notes))
