"""The learners of E[Y | X], and a memory of their fits that many targets can share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import joblib
import numpy as np

from guardstats._memory import Memory, digest_of
from guardstats._typing import Array
from guardstats.estimators.learners.additive import (
    AdditiveFit,
    Scaler,
    fit_additive,
    working_residuals,
)
from guardstats.models.families import FAMILIES, Family

Predictor = Callable[[Array], Array]

_TREES = {"max_depth": 3, "eta": 0.2, "min_child_weight": 5, "max_bin": 64, "base_score": 0.0}
_ROUNDS_PER_CHECK = 5
_PATIENCE = 2
_MAX_ROUNDS = 300
_VALIDATION_SHARE = 0.2
_MIN_UNITS_FOR_TREES = 50


class OutcomeLearner(Protocol):
    """Fits m(X) = E[Y | X] on a source's labeled rows. `weights` is None without weights."""

    def __call__(
        self, x: Array, y: Array, weights: Array | None, units: Array, seed: int
    ) -> Predictor:
        """Fit, and give the function that predicts."""


@dataclass(frozen=True)
class Constant:
    """The prediction when there is nothing to predict from."""

    value: float

    def __call__(self, x: Array) -> Array:
        """Repeat the value."""
        return np.full(len(x), self.value)


@dataclass(frozen=True)
class _AdditiveThenTrees:
    family: Family
    scaler: Scaler
    center: float
    spread: float
    additive: AdditiveFit
    trees: Any
    tree_scale: float
    ceiling: float

    def __call__(self, x: Array) -> Array:
        standard = self.scaler(x)
        out = self.additive(standard)
        if self.trees is not None:
            out += self.tree_scale * self.trees.inplace_predict(_single(standard)).astype(float)
        return self.center + self.spread * self.family.mean(np.minimum(out, self.ceiling))


def _single(x: Array) -> Array:
    return np.ascontiguousarray(x, dtype=np.float32)


def additive_then_trees(
    x: Array,
    y: Array,
    weights: Array | None,
    units: Array,
    seed: int,
    family: Family = FAMILIES["gaussian"],
) -> Predictor:
    """Fit the additive ridge, then early-stopped boosted trees on its standardised residuals.

    From x, (n, d), and y, (n,), m̂ = g(η + trees), where η is the ridge's fit, and the trees fit
    (Y − g(η)) / g′ with weights g′. Trees alone fit a mostly linear signal badly and extrapolate
    flat, which is where transport needs them most.
    """
    weights = np.ones(len(y)) if weights is None else weights / weights.mean()
    if np.ptp(y) == 0:
        return Constant(float(np.average(y, weights=weights)))
    scaler, (center, spread) = Scaler.fit(x, weights), family.standardization(y, weights)
    standard, y = scaler(x), (y - center) / spread
    additive = fit_additive(standard, y, weights, family)
    linear = additive(standard)
    # With a link, the trees take one Newton step.
    variance, residual = working_residuals(family, y, linear)
    weights = weights * (variance / np.average(variance, weights=weights))
    scale = float(np.sqrt(np.average(residual**2, weights=weights)))
    trees = None
    if scale > 1e-6:
        trees = _boost(_single(standard), residual / scale, weights, units, seed)
    # One outlying covariate must not give an astronomical mean.
    ceiling = linear.max() + family.headroom
    return _AdditiveThenTrees(family, scaler, center, spread, additive, trees, scale, ceiling)


def _boost(x: Array, y: Array, weights: Array, units: Array, seed: int) -> Any:
    """Add trees while they help on held-out units; give None if none does."""
    import xgboost

    distinct, unit = np.unique(units, return_inverse=True)
    if len(distinct) < _MIN_UNITS_FOR_TREES:
        return None
    place = np.random.default_rng(seed).permutation(len(distinct))[unit]
    held = place < _VALIDATION_SHARE * len(distinct)
    train = xgboost.DMatrix(x[~held], y[~held], weight=weights[~held], nthread=1)
    check = xgboost.DMatrix(x[held], nthread=1)
    booster = xgboost.Booster({**_TREES, "nthread": 1, "seed": seed}, [train, check])
    best_loss, best_rounds = weights[held] @ y[held] ** 2, 0
    for done in range(_ROUNDS_PER_CHECK, _MAX_ROUNDS + 1, _ROUNDS_PER_CHECK):
        for step in range(done - _ROUNDS_PER_CHECK, done):
            booster.update(train, step)
        loss = weights[held] @ (y[held] - booster.predict(check, validate_features=False)) ** 2
        if loss < best_loss:
            best_loss, best_rounds = loss, done
        elif done - best_rounds >= _PATIENCE * _ROUNDS_PER_CHECK:
            break
    return booster[:best_rounds] if best_rounds else None


def plain_boosting(x: Array, y: Array, weights: Array | None, units: Array, seed: int) -> Predictor:
    """Fit gradient boosting alone, as the paper does: here 200 trees of depth 3."""
    from xgboost import XGBRegressor

    model = XGBRegressor(n_estimators=200, max_depth=3, n_jobs=1, random_state=seed)
    return model.fit(x, y, sample_weight=weights).predict


def remembering(learner: OutcomeLearner, memory: Memory, context: object) -> OutcomeLearner:
    """Give the learner that looks in the memory first. `context` is all else that it depends on."""
    about = joblib.hash(context)

    def learn(x: Array, y: Array, weights: Array | None, units: Array, seed: int) -> Predictor:
        # A learner sees only the order of the units' numbers.
        given = digest_of(x, y, weights, np.unique(units, return_inverse=True)[1])
        return memory.recall((about, seed, given), lambda: learner(x, y, weights, units, seed))

    return learn
