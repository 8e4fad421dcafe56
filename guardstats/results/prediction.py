"""Predictions for rows, with their intervals."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level
from guardstats._typing import Array
from guardstats.exceptions import NotApplicableError
from guardstats.inference.laws import Inference
from guardstats.inference.quantity import Quantity
from guardstats.results.fit import Fit, linear_in, over_rows
from guardstats.results.response import Response

_DEEP = int(pd.__version__.split(".")[0]) < 3  # From pandas 3 on, a shallow copy is safe.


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
        response: Response,
        inference: Inference,
        exog: Any,
        offsets: Mapping[str, Any],
        scale: float,
    ) -> None:
        if isinstance(exog, pd.DataFrame | pd.Series | dict | np.ndarray):
            # The intervals are formed later, and must not follow later edits of the rows.
            exog = copy.copy(exog) if not isinstance(exog, pd.DataFrame) else exog.copy(_DEEP)
        self._fit, self._response, self._inference = fit, response, inference
        self._exog, self._scale = exog, scale
        linear, self._offset = linear_in(fit, response, exog, offsets)
        self._means: Any = response.family.mean(linear + self._offset)
        self.predicted_mean = response.reported(self._means)

    def _by_chunk(self, width: int, noise: float, compute: Callable[[Quantity], Array]) -> Array:
        def of_design(design: Array) -> Array:
            return compute(self._response.of_rows(design, noise))

        return over_rows(self._fit, self._exog, width, of_design).to_numpy()

    def _reported(self, linear: Array) -> Array:
        return self._response.reported(self._response.family.mean(linear + self._offset[:, None]))

    @property
    def se_mean(self) -> pd.Series:
        """The standard errors of the predictions; with a link, by the delta method."""
        response = self._response
        errors = self._by_chunk(1, response.noise, self._inference.errors)[:, 0]
        unit = abs(response.reported(1.0) - response.reported(0.0))
        return pd.Series(
            unit * errors * response.family.variance(self._means.to_numpy()), self._means.index
        )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Give intervals for the mean response, or for a new observation.

        Parameters
        ----------
        obs : bool
            Add the target's residual variance.
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            Lower and upper limits, a row for each prediction. With a link they are formed on its
            scale, so a risk's stay between 0 and 1.
        """
        if obs and not self._fit.family.linear:
            raise NotApplicableError("Only the linear model has intervals for a new observation.")
        alpha, noise = error_level(alpha), self._scale if obs else self._response.noise
        limits = self._by_chunk(2, noise, lambda rows: self._inference.limits(rows, alpha))
        # Survival falls as its predictor rises.
        return np.sort(self._reported(limits))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the predictions with both kinds of interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``; for the linear model
            ``obs_ci_lower`` and ``obs_ci_upper``; and ``own``, the target's own estimate, about
            which the "target" interval is built.
        """
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for kind in ("mean", "obs") if self._fit.family.linear else ("mean",):
            lower, upper = self.conf_int(kind == "obs", alpha).T
            columns |= {f"{kind}_ci_lower": lower, f"{kind}_ci_upper": upper}
        if self._inference.estimand:
            own = self._by_chunk(1, 0.0, lambda rows: rows.own_estimates)
            columns["own"] = self._reported(own)[:, 0]
        return pd.DataFrame(columns, index=self.predicted_mean.index)
