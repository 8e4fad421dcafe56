"""What the results of GUARD and of the comparators share: a linear rule with intervals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from guardstats._arguments import error_level
from guardstats._typing import Array
from guardstats.design.formula.recipe import Recipe
from guardstats.design.geometry import unwhiten, whiten
from guardstats.exceptions import InputError

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Intervals(Protocol):
    """Inference for whitened contrasts."""

    def interval(self, contrasts: Array, alpha: float, noise: float = 0.0) -> Array:
        """Give lower and upper limits, contrasts × 2, with `noise` added to the variance."""

    def pvalues(self, contrasts: Array, nulls: Array) -> Array:
        """Give the smallest α at which each interval excludes its null."""


@dataclass(frozen=True)
class ModelNames:
    """What remains of the model once its data are gone."""

    formula: str | None
    endog_names: str
    exog_names: list[str]


class LinearResults(ABC):
    """A coefficient vector, held in whitened coordinates, and the recipe for its design."""

    def __init__(self, model: Any, recipe: Recipe, root: Array, coefficients: Array) -> None:
        self.model: Any = model or ModelNames(recipe.formula, recipe.outcome, list(recipe.names))
        self._recipe, self._root, self._coefficients = recipe, root, coefficients

    @abstractmethod
    def _intervals(self, estimand: str | None = None) -> Intervals:
        """Give the inference for an estimand."""

    @abstractmethod
    def _covariance(self) -> Array:
        """Give the whitened covariance of the coefficients."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The residual variance in the target's labeled rows."""

    @cached_property
    def _axes(self) -> Array:
        return whiten(np.eye(len(self._coefficients)), self._root)

    def _by_term(self, values: Array) -> pd.Series:
        return pd.Series(values, index=list(self._recipe.names))

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._by_term(unwhiten(self._coefficients, self._root))

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the coefficients.

        Returns
        -------
        DataFrame
            Terms by terms. For GUARD it allows for the randomness of the domain weights.
        """
        names = list(self._recipe.names)
        covariance = self._axes @ self._covariance() @ self._axes.T
        return pd.DataFrame((covariance + covariance.T) / 2, index=names, columns=names)

    def _standard_errors(self, contrasts: Array) -> Array:
        return np.sqrt(np.maximum(((contrasts @ self._covariance()) * contrasts).sum(axis=1), 0))

    @property
    def bse(self) -> pd.Series:
        """The standard errors, from :meth:`cov_params`."""
        return self._by_term(self._standard_errors(self._axes))

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``. The p-values come from the intervals, not from these."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The smallest `alpha` at which each coefficient's interval excludes zero."""
        return self._by_term(self._intervals().pvalues(self._axes, np.zeros(len(self._axes))))

    def _conf_int(self, alpha: float, estimand: str | None) -> pd.DataFrame:
        limits = self._intervals(estimand).interval(self._axes, error_level(alpha))
        return pd.DataFrame(limits, index=list(self._recipe.names))

    def _coefficient_frame(self, alpha: float) -> pd.DataFrame:
        limits = self._conf_int(alpha, None)
        columns = {"coef": self.params, "std_err": self.bse, "pvalue": self.pvalues}
        return pd.DataFrame(columns | {"ci_lower": limits[0], "ci_upper": limits[1]})

    def _labeled_target(self) -> tuple[pd.Index, Array, Array] | None:
        """Give the index, A and Y of the target's labeled rows, while the data are here."""
        if isinstance(self.model, ModelNames):
            return None
        study = self.model._study
        return self.model._labeled_index, study.labeled_design(study.target), study.target.outcome

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The predictions for the target's labeled rows; None once the data are removed."""
        rows = self._labeled_target()
        return None if rows is None else pd.Series(rows[1] @ self.params.to_numpy(), rows[0])

    @property
    def resid(self) -> pd.Series | None:
        """The residuals of the target's labeled rows; None once the data are removed."""
        rows = self._labeled_target()
        if rows is None:
            return None
        return pd.Series(rows[2] - rows[1] @ self.params.to_numpy(), rows[0])

    def _design(self, exog: Any) -> tuple[pd.Index, Any]:
        """Give the rows' index, and chunks of (positions, A)."""
        if exog is not None:
            return self._recipe.chunks(exog)
        rows = self._labeled_target()
        if rows is None:
            raise InputError("These results hold no data. Pass the rows to predict.")
        return rows[0], [(slice(None), rows[1])]

    def predict(self, exog: Any = None) -> pd.Series:
        """Predict the outcome.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows, or one row, with the formula's covariates. By default, the target's
            labeled rows.

        Returns
        -------
        Series
            A value for each row, on its index; NaN where a covariate is missing.
        """
        index, chunks = self._design(exog)
        params = self.params.to_numpy()
        out = np.full(len(index), np.nan)
        for rows, design in chunks:
            out[rows] = design @ params
        return pd.Series(out, index=index, copy=False)

    def _prediction(self, exog: Any, estimand: str | None) -> "PredictionResults":
        if isinstance(exog, pd.DataFrame | pd.Series | dict | np.ndarray):
            # The intervals are formed later, and must not follow later edits of the rows.
            exog = (
                exog.copy(deep=False)
                if _COPY_ON_WRITE and isinstance(exog, pd.DataFrame)
                else exog.copy()
            )
        return PredictionResults(self, exog, self._intervals(estimand))


class PredictionResults:
    """Predictions with their intervals, as returned by ``get_prediction``.

    Attributes
    ----------
    predicted_mean : Series
        The predictions.
    """

    def __init__(self, results: LinearResults, exog: Any, intervals: Intervals) -> None:
        self._results, self._exog, self._intervals = results, exog, intervals
        self.predicted_mean = results.predict(exog)

    def _by_chunk(self, width: int, compute: Any) -> Array:
        index, chunks = self._results._design(self._exog)
        out = np.full((len(index), width), np.nan)
        for rows, design in chunks:
            out[rows] = compute(whiten(design, self._results._root))
        return out

    @property
    def se_mean(self) -> pd.Series:
        """The standard errors of the predictions."""
        errors = self._by_chunk(1, lambda a: self._results._standard_errors(a)[:, None])
        return pd.Series(errors[:, 0], index=self.predicted_mean.index)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Give intervals for the mean response, or for a new observation.

        Parameters
        ----------
        obs : bool
            Add the target's residual variance to each piece of the union.
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            Lower and upper limits, a row for each prediction.
        """
        alpha, noise = error_level(alpha), self._results.scale if obs else 0.0
        return self._by_chunk(2, lambda a: self._intervals.interval(a, alpha, noise))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the predictions with both kinds of interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``, ``obs_ci_lower`` and
            ``obs_ci_upper``.
        """
        mean, obs = self.conf_int(False, alpha), self.conf_int(True, alpha)
        columns = {
            "mean": self.predicted_mean.to_numpy(),
            "mean_se": self.se_mean.to_numpy(),
            "mean_ci_lower": mean[:, 0],
            "mean_ci_upper": mean[:, 1],
            "obs_ci_lower": obs[:, 0],
            "obs_ci_upper": obs[:, 1],
        }
        return pd.DataFrame(columns, index=self.predicted_mean.index)
