"""A backtest's scores: of a fit or a deployed score on hidden rows, and their table."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from guardstats import baselines
from guardstats._arguments import one_of
from guardstats._doubts import Doubt, listing
from guardstats._typing import Array
from guardstats.data.formula.recipe import Prepared
from guardstats.data.inputs import Inputs
from guardstats.data.sample.offsets import total_offset
from guardstats.evaluation import metrics
from guardstats.evaluation.measures import (
    Labeled,
    certainty_doubts,
    deployed_predictions,
    mean_deviance,
)
from guardstats.evaluation.trials import own_rows
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.model import GUARD, inputs_of
from guardstats.models.families import Family
from guardstats.models.geometry import split_directions
from guardstats.models.newton import maximum_likelihood
from guardstats.models.rows import Sample
from guardstats.results.base import Results, fit_of

_OF_INTERVALS = ("coverage", "length", "winkler")
_CALIBRATION = ("calibration_intercept", "calibration_slope")
_WITH_A_LINK = ("deviance", "brier", *_CALIBRATION)
_KEYS = ("target", "split", "method", "period", "horizon", "n_scored")
_METRICS = ("excess_risk", "relative_excess_risk")
_LAST = ("warnings", "failure", "n_labeled")
_CAVEAT = "Standard errors describe the splits only, not the sampling of new data."


@dataclass(frozen=True)
class Scorer:
    """One period's rows: to predict, and as a `sample` with the model's whitened design."""

    family: Family
    rows: Prepared
    sample: Sample
    threshold: float | None
    alpha: float

    @cached_property
    def _floor(self) -> tuple[float, float]:
        """Give the mean deviance of the rows' own fit, less its optimism; and the dispersion."""
        family, sample, share = self.family, self.sample, self.sample.share
        if family.linear:
            noise = metrics.least_squares_noise(
                sample.outcome - sample.offset, sample.design, share
            )
            return noise, noise
        design = sample.design @ split_directions(sample.design)[0]
        if len(design) <= design.shape[1]:
            raise InputError(
                f"Excess risk needs more rows than coefficients; there are {len(design)}."
            )
        own = maximum_likelihood(family, replace(sample, design=design))[0]
        mean = family.mean(design @ own + sample.offset)
        dispersion = family.dispersion(sample.outcome, mean, share)
        optimism = dispersion * design.shape[1] * (share @ share)
        return share @ family.deviance(sample.outcome, mean) + optimism, dispersion or np.nan

    def predict(self, results: Any) -> Array:
        """Give the predictions of anything with ``predict``, and any limits for them: (3, n)."""
        new = self.rows if isinstance(results, Results) else self.rows.frame
        predicted = np.full((3, len(self.sample.outcome)), np.nan)
        # A later period's rows are meant to get this target's model, so they need no warning.
        own = isinstance(results, Results) and fit_of(results)
        predicted[0] = np.asarray(own.predict(new, "mean", None) if own else results.predict(new))
        if self.family.linear and hasattr(results, "get_prediction"):
            with suppress(NotApplicableError):
                predicted[1:] = results.get_prediction(new).conf_int(obs=True, alpha=self.alpha).T
        return predicted

    def score(self, predictions: Array) -> dict[str, float]:
        """Score what `predict` gives."""
        y, weights, share = self.sample.outcome, self.sample.weights, self.sample.share
        floor, dispersion = self._floor
        predicted, lower, upper = predictions
        correlation = metrics.correlation(y, predicted, weights=weights)
        labeled = Labeled.from_sample(self.family, self.sample)
        deviance = mean_deviance(labeled, predicted)[0]
        scores = {
            "excess_risk": deviance - floor,
            "relative_excess_risk": (deviance - floor) / dispersion,
            "correlation": correlation,
        }
        if self.threshold is not None:
            scores["auc"] = metrics.auc(y, predicted, threshold=self.threshold, weights=weights)
        if not self.family.linear:
            brier = share @ (y - predicted) ** 2 if np.isin(y, (0, 1)).all() else np.nan
            of_validate = labeled.measures(0.5)
            scores |= {name: of_validate[name](labeled, predicted)[0] for name in _CALIBRATION}
            return scores | {"deviance": deviance, "brier": brier}
        if np.isnan(predictions[1:]).any():
            return scores
        return scores | {
            "coverage": metrics.coverage(lower, upper, y, weights=weights),
            "length": float(share @ (upper - lower)),
            "winkler": metrics.winkler_score(lower, upper, y, alpha=self.alpha, weights=weights),
        }


@dataclass(frozen=True)
class HiddenOutcome:
    """The outcome in each of a backtest's N rows, and how to score predictions of it.

    `family` is that of a prediction, and `exposure` is the log of any time at risk. `columns` are
    arguments that belong to the outcome, which are hidden with it. `options` go to every model.
    """

    family: Family
    values: Array
    exposure: Array
    columns: dict[str, Array] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def scores(self) -> tuple[str, ...]:
        """The names of the scores beside the excess risk."""
        return "correlation", "auc", *(_OF_INTERVALS if self.family.linear else _WITH_A_LINK)

    def read_score(self, values: pd.Series, *, on_link: bool = False) -> Array:
        """Put a deployed score in some rows on the outcome's scale."""
        outcome, exposure = self.values[values.index], self.exposure[values.index]
        return deployed_predictions(self.family, values, outcome, exposure, on_link=on_link)[0]

    def scorer(
        self,
        inputs: Inputs,
        prepared: Prepared,
        sample: Sample,
        rows: Array,
        threshold: float | None,
        alpha: float,
    ) -> Any:
        """Give an object with `predict` and `score` for some `rows`, as a model coded them."""
        return Scorer(inputs.study.family, prepared, sample, threshold, alpha)

    def unscored(self, scores: pd.DataFrame) -> list[str]:
        """Say what could not be scored, and what to do."""
        return []


@dataclass(frozen=True)
class _Predictor:
    predict: Callable[[pd.DataFrame], Array]


@dataclass(frozen=True)
class Incumbent:
    """A score's name; and, if it is a column, its values in the rows that may be scored.

    `column` has the index of the backtest's frame.
    """

    outcome: HiddenOutcome
    name: Any
    column: pd.Series | None = None

    @cached_property
    def predictions(self) -> pd.Series | None:
        """The column on the outcome's scale, read once so that every split reads it alike."""
        if self.column is None:
            return None
        return pd.Series(self.outcome.read_score(self.column), self.column.index)

    def doubts(self) -> tuple[Doubt, ...]:
        """Doubt a column that is certain of some outcome."""
        with suppress(InputError):
            if self.predictions is not None:
                return certainty_doubts(self.outcome.family.edges, self.predictions.to_numpy())
        return ()

    def untouched(self, model: GUARD) -> _Predictor:
        """Predict by the score itself. A term that is no column is on the link's scale."""
        inputs, known = inputs_of(model), self.predictions
        if inputs.outcome.transforms:
            raise NotApplicableError(
                "A deployed score is not on the scale of an outcome that each fit centres anew."
            )
        if known is not None:
            return _Predictor(lambda new: known.loc[new.index].to_numpy())
        if self.name not in inputs.recipe.names:
            raise InputError(
                f"score must be a column or a term; got {self.name!r}. The terms are "
                f"{listing(inputs.recipe.names)}."
            )

        def predict(new: pd.DataFrame) -> Array:
            term = inputs.recipe.matrix(new)[self.name]
            return self.outcome.read_score(term, on_link=True)

        return _Predictor(predict)

    def recalibration(self, model: GUARD) -> Any:
        """Fit an intercept and a slope: on a term as it is, or on another column's link."""
        inputs, family = inputs_of(model), self.outcome.family
        if self.name in inputs.recipe.names or (known := self.predictions) is None:
            return baselines.recalibration(model, score=str(self.name))
        if "status" in inputs.recipe.roles:
            raise NotApplicableError("With status, recalibration needs the score among the terms.")
        rows = own_rows(inputs, None)
        scores = known.loc[inputs.index[: len(rows.outcome)]].to_numpy()
        if len(np.unique(scores)) < 2:
            raise NotApplicableError("Recalibration needs target labels at two scores or more.")

        def predict(new: pd.DataFrame) -> Array:
            given, everyone = inputs.recipe.offset_columns(new, {}), np.ones(len(new), bool)
            exposure = family.log_exposure(total_offset(family, given, everyone))
            return family.mean(rows.recalibrated(scores, known.loc[new.index].to_numpy(), exposure))

        return _Predictor(predict)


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
    ``n_labeled``. With `period`, a ``target`` is a pair of a site and a period.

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
