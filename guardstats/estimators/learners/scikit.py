"""The user's scikit-learn estimators, in place of the built-in learners."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import has_fit_parameter

from guardstats._typing import Array
from guardstats.estimators.learners.outcome import Constant, Predictor
from guardstats.exceptions import InputError


def check_estimator(estimator: Any, argument: str, method: str, weighted: bool) -> None:
    """Refuse, before any work, an estimator that cannot do the job."""
    if isinstance(estimator, type) or not (
        hasattr(estimator, "get_params") and hasattr(estimator, "fit")
    ):
        raise InputError(
            f"{argument} must be a scikit-learn estimator instance with get_params, fit and "
            f"{method}; got {estimator!r}."
        )
    name = type(estimator).__name__
    if method == "predict" and classifies(estimator):
        raise InputError(
            f"{argument} must be a regressor here, and {name} is a classifier. A classifier needs "
            "a 0/1 outcome, with family='binomial', or 'poisson' and no offset or exposure."
        )
    if not _will_have(estimator, method):
        raise InputError(
            f"{argument} ({name}) has no {method}. For probabilities, use a classifier that gives "
            "them, wrap it in CalibratedClassifierCV, or give a vote voting='soft'."
        )
    if weighted and _weight_keyword(estimator) is None:
        raise InputError(
            f"{argument} ({type(estimator).__name__}) does not accept sample_weight, which "
            "weights= needs, as does a Poisson offset or exposure. Choose a learner that does."
        )


def classifies(estimator: Any) -> bool:
    """Say whether an estimator is a classifier, also one without scikit-learn's tags."""
    if isinstance(estimator, type):
        return False
    try:
        return bool(is_classifier(estimator)) or hasattr(estimator, "predict_proba")
    except AttributeError:
        return hasattr(estimator, "predict_proba")


def _inner(estimator: Any) -> Any:
    if hasattr(estimator, "steps"):
        return estimator.steps[-1][1]
    return getattr(estimator, "estimator", getattr(estimator, "regressor", None))


def _will_have(estimator: Any, method: str) -> bool:
    """Say whether a method exists after fitting. A stack hides those of its default last step."""
    if hasattr(estimator, method):
        return True
    if not hasattr(type(estimator), method):
        return False
    if getattr(estimator, "final_estimator", False) is None:
        return True
    inner = _inner(estimator)
    # A search may put any estimator in the place of a stand-in.
    return inner is not None and (isinstance(inner, str) or _will_have(inner, method))


def _weight_keyword(estimator: Any) -> str | None:
    """Give the keyword under which fit takes weights, looking into pipelines and searches."""
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if hasattr(estimator, "estimators"):
        members = [member for _, member in estimator.estimators if not isinstance(member, str)]
        return (
            "sample_weight" if all(_weight_keyword(m) == "sample_weight" for m in members) else None
        )
    inner = _inner(estimator)
    keyword = None if inner is None else _weight_keyword(inner)
    if keyword and hasattr(estimator, "steps") and not get_config()["enable_metadata_routing"]:
        return f"{estimator.steps[-1][0]}__{keyword}"
    return keyword


def _seed(value: Any, seed: int) -> None:
    """Seed every estimator and splitter inside a clone, those in a parameter grid too."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            _seed(item, seed)
    elif isinstance(value, type | FrozenEstimator):
        # A frozen estimator is not copied by clone, so it is still the caller's.
        return
    elif hasattr(value, "get_params"):
        parameters = value.get_params(deep=False)
        if parameters.get("random_state", 0) is None:
            value.set_params(random_state=seed)
        _seed(parameters, seed)
    elif hasattr(value, "split") and getattr(value, "random_state", 0) is None:
        value.random_state = seed


def _fit_clone(estimator: Any, x: Array, y: Array, weights: Array | None, seed: int) -> Any:
    model = clone(estimator)
    _seed(model, seed)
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


def _mean(model: Any, new: Array) -> Array:
    values = np.asarray(model.predict_proba(new))[:, 1] if classifies(model) else model.predict(new)
    return _finite(values, len(new), "outcome_learner")


def _log_odds(model: Any, new: Array) -> Array:
    if not hasattr(model, "predict_proba"):
        raise InputError("ratio_learner has no predict_proba once fitted. Use one that has.")
    chance = _finite(np.asarray(model.predict_proba(new))[:, 1], len(new), "ratio_learner")
    with np.errstate(divide="ignore"):
        return np.log(chance) - np.log1p(-chance)


@dataclass(frozen=True)
class Regressor:
    """A scikit-learn regressor, or a classifier with probabilities, as an outcome learner."""

    estimator: Any

    def __call__(
        self, x: Array, y: Array, weights: Array | None, units: Array, seed: int
    ) -> Predictor:
        """Fit a seeded clone."""
        if classifies(self.estimator) and np.ptp(y) == 0:
            return Constant(float(y[0]))
        model = _fit_clone(self.estimator, x, y, weights, seed)
        return partial(_mean, model)


@dataclass(frozen=True)
class Classifier:
    """A scikit-learn classifier as an odds learner."""

    estimator: Any

    def __call__(self, x: Array, label: Array, weights: Array | None, seed: int) -> Predictor:
        """Fit a seeded clone. A probability of 1 gives infinite log odds."""
        return partial(_log_odds, _fit_clone(self.estimator, x, label, weights, seed))
