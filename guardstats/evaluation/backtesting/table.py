"""The table that a backtest returns."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from guardstats._arguments import one_of

_KEYS = ("target", "split", "method", "period", "horizon", "n_scored")
_METRICS = ("excess_risk", "relative_excess_risk")
_LAST = ("warnings", "failure", "n_labeled")
_CAVEAT = "Standard errors describe the splits only, not the sampling of new data."


def columns_for(scores: Sequence[str]) -> tuple[str, ...]:
    """Give the columns of a backtest's table, with these scores beside the excess risk."""
    return (*_KEYS, *_METRICS, *scores, *_LAST)


class _SplitSummary(pd.DataFrame):
    """A DataFrame that says, when shown, what its standard errors mean."""

    @property
    def _constructor(self) -> Any:
        return _SplitSummary

    def __repr__(self) -> str:
        return f"{pd.DataFrame(self)!r}\n{_CAVEAT}"

    def _repr_html_(self) -> str | None:
        table = pd.DataFrame(self)._repr_html_()
        return table and f"{table}<p>{_CAVEAT}</p>"


class BacktestScores(pd.DataFrame):
    """A DataFrame with a row for each target, split, method and scored period.

    Its columns are those four; ``horizon``, 0 for the hidden labels; ``n_scored``;
    ``excess_risk`` and ``relative_excess_risk``; ``correlation``; ``auc``; the ``coverage``,
    ``length`` and ``winkler`` score of the prediction intervals; ``warnings``, the names of
    those that the fit raised; ``failure``, the error if there was one, else empty; and
    ``n_labeled``.

    With a link, the excess risk is in mean deviance, and is made relative by the dispersion. In
    place of the intervals' scores come the mean ``deviance``; ``brier``, for a 0/1 outcome;
    ``calibration_intercept``, ideally 0; and ``calibration_slope``, ideally 1.

    With `status`, the excess risk is followed by ``deviance``, ``concordance``, ``brier``,
    ``calibration_slope``, ``observed_expected`` and ``net_benefit``, as in :func:`validate`.
    """

    @property
    def _constructor(self) -> Any:
        return BacktestScores

    def summary(
        self, metric: str = "excess_risk", *, by: str | Sequence[str] = "horizon"
    ) -> pd.DataFrame:
        """Average a metric for each method.

        Parameters
        ----------
        metric : str
            One of the metric columns.
        by : str or list of str
            The columns to keep apart, such as ``"target"``. Several numbers of labels always are.

        Returns
        -------
        DataFrame
            ``mean`` and its ``se``; ``vs_guard``, the paired difference from "guard", or without
            that from "adaptive", and ``vs_guard_se``; and the counts ``n_fits`` and ``n_failed``.
            The standard errors measure the variation over splits of these data, not the sampling of
            new data.
        """
        one_of("metric", metric, [name for name in self if name not in (*_KEYS, *_LAST)])
        counts = ["n_labeled"] if "n_labeled" in self and self["n_labeled"].nunique() > 1 else []
        keys = list(dict.fromkeys([*counts, *([by] if isinstance(by, str) else by), "method"]))
        scores = pd.DataFrame(self).assign(value=self[metric], failed=self["failure"] != "")
        ours = "guard" if (scores["method"] == "guard").any() else "adaptive"
        guard = scores["value"].where(scores["method"] == ours)
        same_rows = [scores[name] for name in ("target", "split", "horizon", *counts)]
        scores["gap"] = scores["value"] - guard.groupby(same_rows, sort=False).transform("first")
        # Periods that share a fit are not independent, so each split counts once.
        by_split = scores.groupby([*keys, "split"], sort=False)[["value", "gap"]].mean()
        splits = by_split.groupby(keys, sort=False)
        cells = scores.groupby(keys, sort=False)
        columns = {
            "mean": splits["value"].mean(),
            "se": splits["value"].sem(),
            "vs_guard": splits["gap"].mean(),
            "vs_guard_se": splits["gap"].sem(),
            "n_fits": cells.size(),
            "n_failed": cells["failed"].sum(),
        }
        return _SplitSummary(columns)
