"""Average marginal effects over the target's rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import announce, label_text, listing
from guardstats._typing import Array
from guardstats.exceptions import InputError
from guardstats.inference.laws import ESTIMANDS, Inference
from guardstats.inference.quantity import Quantity
from guardstats.quantities.averages import dropped_doubts
from guardstats.quantities.fit import Fit
from guardstats.quantities.response import (
    Estimates,
    Response,
    Rows,
    over_imputations,
    standardise,
)
from guardstats.reports.answers import (
    answers,
    answers_table,
    exponential,
    promises,
    ratio_name,
)
from guardstats.reports.selection import without_effect
from guardstats.reports.summary import numbered
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document

_SLIGHT = 1e-4


def _means(fit: Fit, response: Response) -> dict[str, tuple[Estimates, bool]]:
    """Give each variable's two means, or the mean and its slope; and say if it is a slope."""
    held, found, is_slope = without_effect(fit.recipe.chosen), dict[str, list[Estimates]](), {}
    for inputs in fit.inputs:
        for change in inputs.interventions(fit.recipe):
            if change.name in held:
                continue
            reference = Rows.of(inputs.study.target, slice(None), change.reference)
            other = replace(reference, **{"slope" if change.is_slope else "design": change.changed})
            found.setdefault(change.name, []).append(standardise(response, [reference, other]))
            is_slope[change.name] = change.is_slope
    return {name: (over_imputations(each), is_slope[name]) for name, each in found.items()}


def _effects(fit: Fit, response: Response, *, as_ratio: bool) -> dict[str, Quantity]:
    """Give a difference of two means, or a mean's slope; or the same for the log of the mean."""
    known: dict[bytes, dict[str, tuple[Estimates, bool]]] = {}

    def under(of: Response) -> dict[str, tuple[Estimates, bool]]:
        if (key := of.coefficients.tobytes()) not in known:
            known[key] = _means(fit, of)
        return known[key]

    def effect(name: str, is_slope: bool) -> Quantity:
        def pair(of: Response) -> Estimates:
            return under(of)[name][0]

        if not is_slope:
            return response.contrast(pair, as_ratio=as_ratio)
        if as_ratio:
            return response.quantity(lambda of: pair(of).quotient(), exponential)
        return response.quantity(lambda of: pair(of).combined(np.eye(2)[1:]), np.asarray)

    first = under(response.at(response.coefficients + response.pull))
    return {name: effect(name, is_slope) for name, (_, is_slope) in first.items()}


class MarginalEffects:
    """Average marginal effects, as returned by ``get_margeff``."""

    def __init__(self, fit: Fit, response: Response, inference: Inference, contrast: str) -> None:
        one_of("contrast", contrast, ("difference", "ratio"))
        self._ratio = ratio_name(fit, contrast == "ratio", of_means=True)
        fit.require_data("Marginal effects need the target's rows.")
        self._found, self._inference = (
            _effects(fit, response, as_ratio=bool(self._ratio)),
            inference,
        )
        if not self._found:
            raise InputError("The formula has no variable, so there is no marginal effect.")
        if undefined := list(self.margeff.index[self.margeff.isna()]):
            needs = "A ratio needs positive means" if self._ratio else "An effect needs two means"
            raise InputError(f"{needs}, which {listing(undefined)} does not give.")
        self._when, self._held = response.when, sorted(without_effect(fit.recipe.chosen))
        self._doubts = dropped_doubts(fit)
        announce(self._doubts)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _each(self, figure: Callable[[Quantity], Array]) -> pd.DataFrame:
        rows = [np.ravel(figure(found)) for found in self._found.values()]
        return pd.DataFrame(rows, list(self._found))

    @property
    def margeff(self) -> pd.Series:
        """The effects: differences, or ratios."""
        return self._each(lambda found: found.estimates)[0].rename(None)

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors."""

        def error(found: Quantity) -> Array:
            # The delta method, from the scale of the interval.
            step = _SLIGHT * self._inference.errors(found)
            return (found.back(found.values + step) - found.back(found.values - step)) / 2 / _SLIGHT

        return self._each(error)[0].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """The smallest `alpha` at which each interval excludes no effect."""
        return self._each(self._inference.pvalues)[0].rename(None)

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
        return self._each(partial(self._inference.limits, alpha=error_level(alpha)))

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
        columns = {"margeff": self.margeff, "std_err": self.margeff_se, "pvalue": self.pvalues}
        frame = pd.DataFrame(columns)
        frame[["ci_lower", "ci_upper"]] = self.conf_int(alpha)
        for name in ESTIMANDS:
            limits = partial(self._inference.limits, alpha=alpha, estimand=name)
            frame[[f"{name}_ci_lower", f"{name}_ci_upper"]] = self._each(limits)
        return frame.assign(own=self._each(lambda found: found.own_estimates)[0])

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
        each = (answers(self._inference, q, error_level(alpha)) for q in self._found.values())
        frame, names = pd.concat(each, ignore_index=True), [[label_text(n)] for n in self._found]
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
