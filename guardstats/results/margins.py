"""Average marginal effects over the target's rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.formula.interventions import Change, Interventions
from guardstats.design.geometry import whiten
from guardstats.design.inputs import Inputs
from guardstats.design.study import Domain
from guardstats.exceptions import InputError
from guardstats.families.family import Binomial, Family
from guardstats.results.prediction import Fit, Intervals, standard_errors
from guardstats.results.report.follow_up import time_text
from guardstats.results.report.ratios import as_ratios, exponential, ratio_name
from guardstats.results.report.summary import coefficient_table, numbered, other_estimand
from guardstats.results.selection import without_effect
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document


def _moments(family: Family, change: Change, params: Array, target: Domain) -> Array:
    """Give the two means behind an effect, each followed by its gradient in β.

    They are those at the reference and at the changed level; or the mean, and its slope.
    """
    share, found = target.patient_weights / target.n_rows, []
    for design in (change.reference,) if change.is_slope else (change.reference, change.changed):
        mean = family.mean(design @ params + target.offset)
        weights = share * family.variance(mean)
        found.append([share @ mean, *(weights @ design)])
    if change.is_slope:
        slope = change.changed @ params
        bend = (weights * family.variance_slope(mean) * slope) @ change.reference
        found.append([weights @ slope, *(weights @ change.changed + bend)])
    return np.array(found)


def _effect(change: Change, first: Array, second: Array, as_ratio: bool) -> Array:
    """Give a difference or the log of a ratio, followed by its gradient."""
    if not as_ratio:
        return second if change.is_slope else second - first
    if first[0] <= 0 or (second[0] <= 0 and not change.is_slope):
        raise InputError(f"A ratio needs positive means, which {change.name!r} does not give.")
    if change.is_slope:
        relative = second[0] / first[0]
        return np.append(relative, (second[1:] - relative * first[1:]) / first[0])
    return np.append(np.log(second[0] / first[0]), second[1:] / second[0] - first[1:] / first[0])


def _effects(fit: Fit, inputs: Inputs, as_ratio: bool) -> pd.DataFrame:
    """Give a row for each effect: whether it is a difference of risks, itself, its gradient."""
    target, found = inputs.study.target, {}
    held = without_effect(fit.recipe.chosen)
    for change in Interventions(fit.recipe, inputs.variables, target.n_rows):
        if change.name in held:
            continue
        reference, changed = map(fit.in_time, (change.reference, change.changed))
        timed = replace(change, reference=reference, changed=changed)
        first, second = _moments(fit.family, timed, fit.params, target)
        bounded = isinstance(fit.family, Binomial) and not (as_ratio or change.is_slope)
        found[change.name] = [bounded, *_effect(change, first, second, as_ratio)]
    if not found:
        raise InputError("The formula has no variable, so there is no marginal effect.")
    return pd.DataFrame(found, dtype=float).T


class MarginalEffects:
    """Average marginal effects, as returned by ``get_margeff``."""

    def __init__(
        self,
        fit: Fit,
        contrast: str,
        intervals: Mapping[str, Intervals],
        estimand: str,
        covariance: Array,
        time: float | None = None,
    ) -> None:
        one_of("contrast", contrast, ("difference", "ratio"))
        self._ratio = ratio_name(fit, contrast == "ratio", of_means=True)
        inputs = fit.require_data("Marginal effects need the target's rows.")
        table = pd.concat(_effects(fit, rows, bool(self._ratio)) for rows in inputs)
        table = table.groupby(level=0, sort=False).mean()
        self._effects, self._bounded = table[1].rename(None), table[[0]].to_numpy(dtype=bool)
        gradients = whiten(table.to_numpy()[:, 2:], fit.root)
        self._errors = standard_errors(gradients, covariance)
        # A difference of risks gets its interval on the scale of atanh, so it stays within ±1.
        risks = np.clip(table[1].to_numpy() * self._bounded[:, 0], -0.999999, 0.999999)
        self._contrasts = gradients / (1 - risks**2)[:, None]
        # To first order, an effect is a contrast of β plus this.
        self._rest = np.where(self._bounded[:, 0], np.arctanh(risks), table[1])
        self._rest -= self._contrasts @ fit.coefficients
        self._intervals, self._estimand, self._time = intervals, estimand, time
        self._held = sorted(without_effect(fit.recipe.chosen))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _limits(self, alpha: float, estimand: str) -> Array:
        limits = self._intervals[estimand].interval(self._contrasts, error_level(alpha))
        limits = limits + self._rest[:, None]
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
        pvalues = self._intervals[self._estimand].pvalues(self._contrasts, -self._rest)
        return pd.Series(pvalues, self._effects.index)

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
        when = "" if self._time is None else f" on the Risk by Time {time_text(self._time)}"
        return Summary(Document(f"Average Marginal Effects{when}", [table], numbered([note])))
