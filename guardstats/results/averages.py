"""The average of the predictions over some rows: a prevalence, or a mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import announce, doubt
from guardstats._typing import Array
from guardstats.design.columns.frames import column
from guardstats.design.geometry import whiten
from guardstats.design.sample.rows import read_weights
from guardstats.dml.library.library import Library, OwnAverage
from guardstats.exceptions import DataWarning, InputError, NotApplicableError
from guardstats.families.family import FAMILIES, Family
from guardstats.families.sample import Population
from guardstats.results.prediction import Fit, Intervals, standard_errors


@dataclass(frozen=True)
class TargetPart:
    """The target's own estimate of its average, and its part in a fit.

    `column` is β̂₀, (p,), with its `covariance` and degrees of `freedom`. When it moves by the
    `constant` function, the fit moves by `influence`. With a status, `average` waits for a time.
    """

    average: OwnAverage | None
    column: Array
    covariance: Array
    freedom: int
    constant: Array
    influence: Array

    @classmethod
    def of(cls, library: Library, influence: Array) -> "TargetPart":
        """Read it from a library that has a constant."""
        own, freedom = library.covariance[0, :, 0], library.labels.degrees_of_freedom
        constant = np.asarray(library.constant)
        return cls(library.average, library.target, own, freedom, constant, influence)


def _given_rows(fit: Fit, exog: Any, agg_weights: Any, offsets: dict[str, Any]) -> Population:
    linear, offset = fit.linear(exog, **offsets)
    known, weights = linear.notna().to_numpy(), np.ones(len(linear))
    if agg_weights is not None:
        given = column(fit.recipe.as_frame(exog), agg_weights, "agg_weights")
        weights = read_weights(given, known, "agg_weights")
    if not weights[known].sum() > 0:
        raise InputError("There is no row to average: none has every covariate and a weight.")
    announce(
        doubt(
            DataWarning,
            [] if known.all() else [f"{(~known).sum():,} of {len(known):,}"],
            "The average leaves out {} rows, which lack a covariate.",
        )
    )
    design = fit.over_rows(exog, len(fit.root), lambda a: whiten(a, fit.root)).to_numpy()
    return Population(design[known], weights[known] / weights[known].mean(), offset[known])


def _target_rows(fit: Fit, offsets: dict[str, Any]) -> list[Population]:
    """Give the target's rows in each imputation."""
    if any(value is not None for value in offsets.values()):
        raise InputError("To average at another offset or exposure, pass the rows as exog.")
    every = fit.require_data(
        "Rows given as exog are taken as fixed, so find the target's own average before you save."
    )
    return [
        Population(
            whiten(fit.in_time(fit.own_columns(i.study, t.matrix)), fit.root),
            t.patient_weights,
            t.offset,
        )
        for i, t in ((inputs, inputs.study.target) for inputs in every)
    ]


def _mean_and_gradient(family: Family, rows: list[Population], coefficients: Array) -> Array:
    """Give mean g(Aᵀβ), followed by mean g′A: (1 + p,)."""
    parts = []
    for some in rows:
        mean = family.predict(some, coefficients)
        parts.append([some.share @ mean, *((some.share * family.variance(mean)) @ some.design)])
    return np.mean(parts, axis=0)


class AverageResults:
    """An average prediction with its interval, as returned by ``get_prediction(average=True)``.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        The average, and its standard error. Each has one row.
    """

    def __init__(
        self,
        fit: Fit,
        exog: Any,
        agg_weights: Any,
        intervals: Intervals,
        covariance: Array,
        which: str,
        offsets: dict[str, Any],
        part: TargetPart | None,
    ) -> None:
        # On the link's scale, the average is to first order `_contrast` @ β + `_rest`.
        one_of("which", which, ("mean", "linear"))
        self._family = family = fit.family if which == "mean" else FAMILIES["gaussian"]
        self._intervals, self._noise, self._own = intervals, fit.noise, None
        if exog is not None:
            rows = [_given_rows(fit, exog, agg_weights, offsets)]
        elif agg_weights is None:
            rows = _target_rows(fit, offsets)
        else:
            raise InputError(
                "agg_weights needs the rows, as exog. The target's own rows have the fit's weights."
            )
        mean, *gradient = _mean_and_gradient(family, rows, fit.coefficients)
        self._contrast = np.array([gradient]) / family.variance(mean)
        center, share = family.link(mean), 0.0
        if exog is None:
            study, each = fit.inputs[0].study, family.predict(rows[0], fit.coefficients)
            influence = rows[0].share * (each - rows[0].share @ each) / family.variance(mean)
            self._noise += study.sampling.variance(study.target.units, influence)
        if exog is None and part is not None and part.average and family == fit.family:
            self._own = part.average
            pull = family.link(_mean_and_gradient(family, rows, part.column)[0]) - self._own.center
            share = (self._contrast[0] @ part.influence) / (self._contrast[0] @ part.constant)
            center -= share * pull
        self._rest = center - self._contrast[0] @ fit.coefficients
        error = np.sqrt(standard_errors(self._contrast, covariance) ** 2 + self._noise)
        if self._own is not None and np.isclose(share, 1):
            error = np.sqrt([self._own.variance])
        self.predicted_mean = pd.Series([family.mean(center)], index=["average"])
        self.se_mean = pd.Series(
            error * abs(family.variance(family.mean(center))), index=["average"]
        )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Give the average's interval, formed on the link's scale.

        Parameters
        ----------
        obs : bool
            Must be false: an average is no observation.
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            One row, with the lower and the upper limit.
        """
        if obs:
            raise NotApplicableError("An average has no interval for a new observation.")
        limits = self._intervals.average(
            self._contrast, self._rest, self._noise, self._own, error_level(alpha)
        )
        return np.sort(self._family.mean(limits))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the average with its interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            One row: ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        frame = pd.DataFrame({"mean": self.predicted_mean, "mean_se": self.se_mean})
        frame[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(alpha=alpha)
        return frame
