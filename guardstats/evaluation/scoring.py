"""The scores of a fit on rows that it did not see."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.design.formula.recipe import Prepared
from guardstats.design.geometry import unwhiten
from guardstats.evaluation import metrics
from guardstats.evaluation.validation import measures
from guardstats.evaluation.validation.followed import Followed, risks_alone
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.families.family import Family
from guardstats.families.hazard import Risk
from guardstats.families.newton import maximum_likelihood
from guardstats.families.rank import split_directions
from guardstats.families.sample import Sample
from guardstats.results.base import Results, fit_of

OF_INTERVALS = ("coverage", "length", "winkler")
WITH_A_LINK = ("deviance", "brier", "calibration_intercept", "calibration_slope")
OF_TIMES = ("deviance", "concordance", "brier", "calibration_slope", "observed_expected")


def own_scores(family: Family) -> tuple[str, ...]:
    """Name the scores that only some families have."""
    if isinstance(family, Risk):
        return OF_TIMES
    return "correlation", "auc", *(OF_INTERVALS if family.linear else WITH_A_LINK)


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
        predicted[0] = np.asarray(results.predict(new))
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
        """Regress the outcome on the predictions' link: with the slope held at 1, and free."""
        family, sample = self.family, self.sample
        linear, ones = measures.link_of(family, predicted), np.ones((len(predicted), 1))
        level, unbounded = maximum_likelihood(family, replace(sample, design=ones, offset=linear))
        scores = {"calibration_intercept": np.nan if unbounded.size else level[0]}
        held = family.log_exposure(sample.offset)
        score = linear - held
        if score.std() > 1e-9:
            design = np.column_stack([ones, (score - score.mean()) / score.std()])
            line, unbounded = maximum_likelihood(
                family, replace(sample, design=design, offset=held)
            )
            scores["calibration_slope"] = np.nan if unbounded.size else line[1] / score.std()
        return scores


@dataclass(frozen=True)
class TimesScorer:
    """One period's rows with times: to predict, as followed, and as whitened `cells`."""

    rows: Prepared
    followed: Followed
    cells: Sample
    root: Array

    def _predicted(self, design: Array, params: Array) -> Array:
        return self.followed.predicted(self.followed.linear(design, params, np.zeros(0)))

    @cached_property
    def _floor(self) -> float:
        """Give the mean deviance of the rows' own fit, less its optimism."""
        span, share = split_directions(self.cells.design)[0], self.followed.share
        if (n_events := self.followed.outcome.sum()) <= span.shape[1]:
            raise InputError(f"Excess risk needs more events than coefficients; got {n_events:g}.")
        own = replace(self.cells, design=self.cells.design @ span)
        params = unwhiten(span @ maximum_likelihood(self.followed.family, own)[0], self.root)
        return share @ self._predicted(self.rows.design, params)[1] + span.shape[1] * share @ share

    def predict(self, results: Any) -> Array:
        """Take a fit of this package; or anything whose ``predict`` gives the risk by the time."""
        if not isinstance(results, Results):
            return risks_alone(np.asarray(results.predict(self.rows.frame)))
        fit = fit_of(results)
        return self._predicted(fit.recipe.matrix(self.rows).to_numpy(), fit.params)

    def score(self, predicted: Array) -> dict[str, float]:
        """Score what `predict` gives."""
        found = self.followed.measures(np.nan)
        scores = {name: measure(self.followed, predicted)[0] for name, measure in found.items()}
        excess = scores["deviance"] - self._floor
        return scores | {"excess_risk": excess, "relative_excess_risk": excess}
