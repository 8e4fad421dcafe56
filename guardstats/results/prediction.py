"""Fitted coefficients applied to rows, with the intervals of the predictions."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from guardstats._arguments import error_level
from guardstats._typing import Array
from guardstats.design.assemble import Inputs
from guardstats.design.formula.recipe import Recipe
from guardstats.design.geometry import unwhiten, whiten
from guardstats.design.study import Study
from guardstats.exceptions import InputError
from guardstats.families.gaussian import Gaussian

_DEEP = int(pd.__version__.split(".")[0]) < 3  # From pandas 3 on, a shallow copy is safe.


class Intervals(Protocol):
    """Inference for whitened contrasts."""

    def interval(self, contrasts: Array, alpha: float, noise: float = 0.0) -> Array:
        """Give lower and upper limits, contrasts × 2, with `noise` added to the variance."""

    def pvalues(self, contrasts: Array, nulls: Array) -> Array:
        """Give the smallest α at which each interval excludes its null."""


@dataclass(frozen=True)
class Fit:
    """Coefficients, whitened by `root`, and the model's `inputs` while the data are here."""

    recipe: Recipe
    family: Gaussian
    root: Array
    coefficients: Array
    inputs: Inputs | None

    @cached_property
    def axes(self) -> Array:
        """The whitened contrast that picks each coefficient, one in each row."""
        return whiten(np.eye(len(self.root)), self.root)

    @cached_property
    def params(self) -> Array:
        """The coefficients in the user's units."""
        return unwhiten(self.coefficients, self.root)

    def target_design(self, study: Study, rows: slice) -> Array:
        """Give A in target rows. A comparator may use some columns only, and add an intercept."""
        matrix, names = study.target.matrix[rows], study.names[: study.n_terms]
        ones = np.ones(len(matrix))
        return np.column_stack(
            [matrix[:, names.index(n)] if n in names else ones for n in self.recipe.names]
        )

    def over_rows(self, exog: Any, width: int, compute: Callable[[Array], Array]) -> pd.DataFrame:
        """Apply a function of A to new rows, a chunk at a time, or to the labeled target rows."""
        chunks: Iterable[tuple[Any, Array]]
        if exog is not None:
            index, chunks = self.recipe.chunks(exog)
        elif self.inputs is not None:
            index = self.inputs.index
            chunks = [(slice(None), self.target_design(self.inputs.study, slice(len(index))))]
        else:
            raise InputError("These results hold no data. Pass the rows to predict.")
        out = np.full((len(index), width), np.nan)
        for rows, design in chunks:
            out[rows] = compute(design).reshape(-1, width)
        return pd.DataFrame(out, index, copy=False)

    def predict(self, exog: Any) -> pd.Series:
        """Give the mean outcome."""
        means = self.over_rows(exog, 1, lambda design: self.family.mean(design @ self.params))
        return means[0].rename(None)


def standard_errors(contrasts: Array, covariance: Array) -> Array:
    """Give √(aᵀΩa) for each contrast a."""
    return np.sqrt(np.maximum(((contrasts @ covariance) * contrasts).sum(axis=1), 0))


class PredictionResults:
    """Predictions with their intervals, as returned by ``get_prediction``.

    Attributes
    ----------
    predicted_mean : Series
        The predictions.
    """

    def __init__(
        self,
        fit: Fit,
        exog: Any,
        intervals: Intervals,
        covariance: Callable[[], Array],
        scale: float,
    ) -> None:
        if isinstance(exog, pd.DataFrame | pd.Series | dict | np.ndarray):
            # The intervals are formed later, and must not follow later edits of the rows.
            exog = copy.copy(exog) if not isinstance(exog, pd.DataFrame) else exog.copy(_DEEP)
        self._fit, self._exog, self._intervals = fit, exog, intervals
        self._covariance, self._scale = covariance, scale
        self.predicted_mean = fit.predict(exog)

    def _whitened(self, width: int, compute: Callable[[Array], Array]) -> pd.DataFrame:
        return self._fit.over_rows(self._exog, width, lambda a: compute(whiten(a, self._fit.root)))

    @property
    def se_mean(self) -> pd.Series:
        """The standard errors of the predictions."""
        return self._whitened(1, lambda a: standard_errors(a, self._covariance()))[0].rename(None)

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
        alpha, noise = error_level(alpha), self._scale if obs else 0.0
        return np.array(self._whitened(2, lambda a: self._intervals.interval(a, alpha, noise)))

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
