"""The scores of a fit on rows that it did not see."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt
from guardstats._typing import Array
from guardstats.design.formula.recipe import Prepared
from guardstats.design.inputs import Inputs
from guardstats.evaluation import metrics
from guardstats.evaluation.deployed import deployed_predictions
from guardstats.evaluation.validation import measures
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.families.family import Family
from guardstats.fitting.newton import maximum_likelihood
from guardstats.fitting.rank import split_directions
from guardstats.results.base import Results, fit_of
from guardstats.samples.rows import Sample

_OF_INTERVALS = ("coverage", "length", "winkler")
_WITH_A_LINK = ("deviance", "brier", "calibration_intercept", "calibration_slope")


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
        deviance = float(share @ measures.deviance(self.family, y, predicted))
        scores = {
            "excess_risk": deviance - floor,
            "relative_excess_risk": (deviance - floor) / dispersion,
            "correlation": correlation,
        }
        if self.threshold is not None:
            scores["auc"] = metrics.auc(y, predicted, threshold=self.threshold, weights=weights)
        if not self.family.linear:
            brier = share @ (y - predicted) ** 2 if np.isin(y, (0, 1)).all() else np.nan
            return scores | {"deviance": deviance, "brier": brier} | self._calibration(predicted)
        if np.isnan(predictions[1:]).any():
            return scores
        return scores | {
            "coverage": metrics.coverage(lower, upper, y, weights=weights),
            "length": float(share @ (upper - lower)),
            "winkler": metrics.winkler_score(lower, upper, y, alpha=self.alpha, weights=weights),
        }

    def _calibration(self, predicted: Array) -> dict[str, float]:
        """Give the calibration intercept and slope, as `validate` does."""
        sample = self.sample
        about = sample.units, self.family.log_exposure(sample.offset), sample.sampling
        rows = measures.Labeled(self.family, sample.outcome, sample.weights, *about)
        found = rows.measures(0.5)
        return {name: found[name](rows, predicted)[0] for name in _WITH_A_LINK[2:]}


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
    findings: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()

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
