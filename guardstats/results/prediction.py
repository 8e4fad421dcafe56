"""Predictions with their intervals: for each row, or as averages."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level
from guardstats._doubts import announce, label_text
from guardstats._typing import Array
from guardstats.exceptions import NotApplicableError
from guardstats.inference.laws import Inference
from guardstats.inference.quantity import Quantity
from guardstats.quantities.averages import Averaging, find_averages
from guardstats.quantities.fit import Fit, linear_in, over_rows
from guardstats.quantities.response import Response
from guardstats.reports.answers import answers_table, distinct_answers, promises
from guardstats.reports.summary import numbered
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document

_DEEP = int(pd.__version__.split(".")[0]) < 3  # From pandas 3 on, a shallow copy is safe.

# For each period after the target's: marks on its rows, and its forecast's results for all.
Later = Sequence[tuple[Array, Any]]


def _with_drift(own: Any, forecast: Any) -> Array:
    """Give the root mean squared error of the target's predictions, as a forecast has it."""
    return np.hypot(
        forecast.se_mean.to_numpy(), (forecast.predicted_mean - own.predicted_mean).to_numpy()
    )


def _widened(limits: Array, later: Iterable[tuple[Any, Array]]) -> Array:
    """Stretch limits, (n, 2), to hold some others in the rows that each marks."""
    for rows, others in later:
        limits[rows, 0] = np.minimum(limits, others)[rows, 0]
        limits[rows, 1] = np.maximum(limits, others)[rows, 1]
    return limits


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
        later: Later = (),
    ) -> None:
        if isinstance(exog, pd.DataFrame | pd.Series | dict | np.ndarray):
            # The intervals are formed later, and must not follow later edits of the rows.
            exog = copy.copy(exog) if not isinstance(exog, pd.DataFrame) else exog.copy(_DEEP)
        self._fit, self._response, self._inference = fit, response, inference
        self._exog, self._scale, self._later = exog, scale, later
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
        errors = unit * errors * response.family.variance(self._means.to_numpy())
        for rows, forecast in self._later:
            errors[rows] = np.maximum(errors, _with_drift(self, forecast))[rows]
        return pd.Series(errors, self._means.index)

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
        later = ((rows, forecast.conf_int(obs, alpha)) for rows, forecast in self._later)
        return _widened(np.sort(self._reported(limits)), later)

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


class AverageResults:
    """Average predictions with their intervals, as returned by ``get_prediction(average=True)``.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        The average, and its standard error: one row, or with `by` one for each subgroup.
    """

    def __init__(
        self,
        fit: Fit,
        response: Response,
        inference: Inference,
        exog: Any,
        offsets: Mapping[str, Any],
        request: Averaging,
        later: Later = (),
    ) -> None:
        index, found, self._doubts = find_averages(fit, response, exog, offsets, request)
        self._found, self._response, self._inference = found, response, inference
        means = np.concatenate([q.estimates for q in found])
        errors = np.concatenate(list(map(inference.errors, found)))
        centers = np.concatenate(
            [(q if q.borrows or not q.owns else q.owns[0]).values for q in found]
        )
        unit = abs(response.reported(1.0) - response.reported(0.0))
        errors *= unit * response.family.variance(response.family.mean(centers))
        self.predicted_mean = pd.Series(response.reported(means), index)
        # An average over several periods is given the limits of each.
        self._later = [forecast for _, forecast in later]
        errors = np.max([errors, *(_with_drift(self, other) for other in self._later)], axis=0)
        self.se_mean = pd.Series(errors, index)
        announce(self._doubts)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Give the average's interval.

        Parameters
        ----------
        obs : bool
            Must be false: an average is no observation.
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            The lower and the upper limit of each average.
        """
        if obs:
            raise NotApplicableError("An average has no interval for a new observation.")
        limits = [self._inference.limits(found, error_level(alpha)) for found in self._found]
        later = ((slice(None), forecast.conf_int(alpha=alpha)) for forecast in self._later)
        return _widened(np.sort(self._response.reported(np.vstack(limits))), later)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the average with its interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``mean`` and ``mean_se``; ``own``, the target's own estimate, about which the "target"
            interval is built; and ``mean_ci_lower`` and ``mean_ci_upper``, for the estimand.
        """
        frame = pd.DataFrame({"mean": self.predicted_mean, "mean_se": self.se_mean})
        if self._inference.estimand:
            own = np.concatenate([found.own_estimates for found in self._found])
            frame["own"] = self._response.reported(own)
        frame[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(alpha=alpha)
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay out the average, with a note on any rows that it leaves out.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        frame = average_answers(self, error_level(alpha))
        names = [[label_text(name)] for name in frame.index]
        table = answers_table(frame, [str(frame.index.name or "")], names, alpha, "mean")
        notes = numbered(
            [
                *(promises(self._inference) if "guard" in distinct_answers(frame) else []),
                *map(str, self._doubts),
            ]
        )
        return Summary(Document("Average Prediction", [table], notes))


def average_answers(results: AverageResults, alpha: float) -> pd.DataFrame:
    """Give both answers for each average, as `Inference.answers` does, without the p-value."""
    found, response = quantities_of(results), results._response  # noqa: SLF001
    each = (results._inference.answers(one, alpha, tested=False) for one in found)  # noqa: SLF001
    frame = response.reported(pd.concat(each).drop(columns="pvalue"))
    for pair in (["lower", "upper"], ["own_lower", "own_upper"]):
        if pair[0] in frame:
            later = [(slice(None), one.conf_int(alpha=alpha)) for one in results._later]  # noqa: SLF001
            frame[pair] = _widened(np.sort(frame[pair].to_numpy()), later)
    return frame.set_axis(results.predicted_mean.index)


def quantities_of(results: AverageResults) -> list[Quantity]:
    """Give other parts of the package each average."""
    return results._found  # noqa: SLF001
