"""The user's scikit-learn estimators, in place of the built-in learners."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from guardstats._typing import Array
from guardstats.dml.outcome import Predictor
from guardstats.exceptions import InputError


def check_estimator(estimator: Any, argument: str, method: str, weighted: bool) -> None:
    """Refuse, before any work, an estimator that cannot do the job."""
    needed = ("get_params", "fit", method)
    if isinstance(estimator, type) or not all(hasattr(estimator, name) for name in needed):
        raise InputError(
            f"{argument} must be a scikit-learn estimator instance with {', '.join(needed)}; "
            f"got {estimator!r}."
        )
    if method == "predict" and hasattr(estimator, "predict_proba"):
        raise InputError(
            f"{argument} must be a regressor, also for a 0/1 outcome; "
            f"{type(estimator).__name__} is a classifier, whose predictions are classes."
        )
    if weighted and _weight_keyword(estimator) is None:
        raise InputError(
            f"{argument} ({type(estimator).__name__}) does not accept sample_weight, which "
            "weights= needs. Choose a learner that does."
        )


def _weight_keyword(estimator: Any) -> str | None:
    """Give the keyword under which fit takes weights, looking into pipelines and searches."""
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        keyword = _weight_keyword(last)
        return None if keyword is None else f"{name}__{keyword}"
    inner = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    return None if inner is None else _weight_keyword(inner)


def _fit_clone(estimator: Any, x: Array, y: Array, weights: Array | None, seed: int) -> Any:
    model = clone(estimator)
    for name, value in model.get_params(deep=True).items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            model.set_params(**{name: seed})
        elif hasattr(value, "split") and getattr(value, "random_state", 0) is None:
            # A splitter, as in cv=KFold(shuffle=True), is no estimator; clone copied it.
            value.random_state = seed
    options = {} if weights is None else {str(_weight_keyword(model)): weights / weights.mean()}
    model.fit(x, y, **options)
    return model


def _finite(values: Any, n_rows: int, argument: str) -> Array:
    values = np.asarray(values, dtype=float)
    if values.size != n_rows or not np.isfinite(values).all():
        fault = "NaN or infinite values" if values.size == n_rows else f"shape {values.shape}"
        raise InputError(
            f"{argument} returned {fault} for {n_rows:,} rows. Use a learner that gives one "
            "finite number for any row, or the default."
        )
    return values.ravel()


@dataclass(frozen=True)
class Regressor:
    """A scikit-learn regressor as an outcome learner."""

    estimator: Any

    def __call__(
        self, x: Array, y: Array, weights: Array | None, units: Array, seed: int
    ) -> Predictor:
        """Fit a seeded clone."""
        model = _fit_clone(self.estimator, x, y, weights, seed)
        return lambda new: _finite(model.predict(new), len(new), "outcome_learner")


@dataclass(frozen=True)
class Classifier:
    """A scikit-learn classifier as an odds learner."""

    estimator: Any

    def __call__(self, x: Array, label: Array, weights: Array | None, seed: int) -> Predictor:
        """Fit a seeded clone. A probability of 1 gives infinite log odds."""
        model = _fit_clone(self.estimator, x, label, weights, seed)

        def log_odds(new: Array) -> Array:
            chance = _finite(np.asarray(model.predict_proba(new))[:, 1], len(new), "ratio_learner")
            with np.errstate(divide="ignore"):
                return np.log(chance) - np.log1p(-chance)

        return log_odds
