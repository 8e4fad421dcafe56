"""Average predictions, as the user gets them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level
from guardstats._doubts import announce, label_text
from guardstats._typing import Array
from guardstats.exceptions import NotApplicableError
from guardstats.inference.laws import Inference
from guardstats.inference.quantity import Quantity
from guardstats.results.fit import Fit
from guardstats.results.means import Averaging, find_averages
from guardstats.results.report.answers import answers_table, distinct_answers, promises
from guardstats.results.report.summary import numbered
from guardstats.results.response import Response
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document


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
    ) -> None:
        index, found, self._doubts = find_averages(fit, response, exog, offsets, request)
        self._found, self._response, self._inference = found, response, inference
        means, errors = (
            np.concatenate([q.estimates for q in found]),
            np.concatenate(list(map(inference.errors, found))),
        )
        centers = np.concatenate(
            [(q if q.borrows or not q.owns else q.owns[0]).values for q in found]
        )
        unit = abs(response.reported(1.0) - response.reported(0.0))
        errors *= unit * response.family.variance(response.family.mean(centers))
        self.predicted_mean = pd.Series(response.reported(means), index)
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
        return np.sort(self._response.reported(np.vstack(limits)))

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
            frame[pair] = np.sort(frame[pair].to_numpy())
    return frame.set_axis(results.predicted_mean.index)


def quantities_of(results: AverageResults) -> list[Quantity]:
    """Give other parts of the package each average."""
    return results._found  # noqa: SLF001
