"""Cross-fitting, double robustness, and the user's own learners."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import (
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import SVC

from guardstats.estimators.learners.outcome import additive_then_trees
from guardstats.estimators.learners.propensity import fit_density_ratio, logistic_odds
from guardstats.exceptions import InputError
from guardstats.model import inputs_of
from tests.samples import assert_same, model, numbers

QUADRATIC = make_pipeline(PolynomialFeatures(2), LinearRegression())


@pytest.fixture(scope="module")
def shifted():
    """m(x) = x + x² projects on (1, x) as (1, 1) in the target, and otherwise in the source."""
    rng = np.random.default_rng(0)
    site = np.repeat(["a", "b"], 40_000)
    x = rng.normal(size=len(site)) + 0.6 * (site == "b")
    y = x + x**2 + rng.normal(size=len(site))
    y[200:40_000] = np.nan
    return model(pd.DataFrame({"site": site, "x": x, "y": y}), "y ~ x")


@pytest.mark.parametrize(
    ("outcome", "ratio", "finds_truth"),
    [
        (None, None, True),
        (LinearRegression(), None, True),
        (DummyRegressor(), LogisticRegression(), True),
        (QUADRATIC, DummyClassifier(), True),
        (LinearRegression(), DummyClassifier(), False),
    ],
)
def test_one_right_nuisance_is_enough(shifted, outcome, ratio, finds_truth):
    source = shifted.fit(outcome_learner=outcome, ratio_learner=ratio).library["b"]
    error = abs(source - 1).max()
    assert error < 0.15 if finds_truth else error > 1


class Spy(BaseEstimator):
    """Fails on being asked about a value of the last column that it was trained on."""

    asked = 0

    def fit(self, x, y):
        self.seen_ = set(x[:, -1])
        return self

    def _check(self, x):
        assert self.seen_.isdisjoint(x[:, -1])
        type(self).asked += len(x)


class SpyRegressor(RegressorMixin, Spy):
    def predict(self, x):
        self._check(x)
        return np.zeros(len(x))


class SpyClassifier(ClassifierMixin, Spy):
    def predict_proba(self, x):
        self._check(x)
        return np.full((len(x), 2), 0.5)


@pytest.mark.parametrize("clustered", [False, True])
def test_no_row_or_cluster_is_predicted_by_a_learner_that_saw_it(data, clustered):
    data["id"] = np.random.default_rng(0).permutation(800) // (5 if clustered else 1)
    SpyRegressor.asked = SpyClassifier.asked = 0
    model(data, auxiliary="id", groups="id" if clustered else None).fit(
        outcome_learner=SpyRegressor(), ratio_learner=SpyClassifier(), n_folds=3, n_repeats=2
    )
    assert SpyClassifier.asked == 2 * 600
    assert SpyRegressor.asked == 2 * (600 + 3 * 200)


def test_learners_see_the_design_its_raw_variables_and_the_auxiliary_terms(data):
    study = inputs_of(model(data, "y ~ I(bmi > 30) + age:sex", auxiliary="lab")).study
    seen = [study.names[j] for j in study.sources[0].features]
    assert seen == [
        "I(bmi > 30)[T.True]",
        "age:sex[F]",
        "age:sex[M]",
        "bmi",
        "age",
        "sex[M]",
        "lab",
    ]


def test_an_unseeded_learner_is_cloned_and_seeded(data):
    forest = RandomForestRegressor(5)
    learner = make_pipeline(StandardScaler(), forest)
    assert_same(*(model(data).fit(outcome_learner=learner) for _ in range(2)), rtol=0)
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")


def test_a_learners_own_seed_is_kept(data):
    fits = [
        model(data).fit(outcome_learner=RandomForestRegressor(5, random_state=s)) for s in (1, 2)
    ]
    assert not np.allclose(*map(numbers, fits))


def test_weights_reach_the_last_step_of_a_pipeline(data):
    weighted = model(data.assign(w=1.0 + data.index % 4), weights="w")
    piped = weighted.fit(outcome_learner=make_pipeline("passthrough", Ridge()))
    assert_same(piped, weighted.fit(outcome_learner=Ridge()))
    with pytest.raises(InputError, match=r"KNeighborsRegressor.*sample_weight"):
        weighted.fit(outcome_learner=KNeighborsRegressor())


def test_weights_reach_an_ensemble_inside_a_search(data):
    weighted = model(data.assign(w=1.0 + data.index % 4), weights="w")
    forest = RandomForestRegressor(5, random_state=0)
    searched = weighted.fit(outcome_learner=GridSearchCV(forest, {}, cv=2))
    assert_same(searched, weighted.fit(outcome_learner=forest))


def test_a_learner_that_returns_nan_is_named(data):
    class Broken(LinearRegression):
        def predict(self, x):
            return np.full(len(x), np.nan)

    with pytest.raises(InputError, match="source 'b': outcome_learner returned NaN"):
        model(data).fit(outcome_learner=Broken())


def test_a_classifier_is_no_outcome_learner(data):
    with pytest.raises(InputError, match="must be a regressor"):
        model(data).fit(outcome_learner=LogisticRegression())


def test_repeats_make_the_seed_matter_less(data):
    def spread(n_repeats):
        options = {"outcome_learner": LinearRegression(), "n_repeats": n_repeats}
        return np.std([model(data).fit(rng=s, **options).library for s in range(8)], axis=0).sum()

    assert spread(6) < 0.65 * spread(1)


@pytest.mark.parametrize(
    ("rule", "tolerance"),
    [
        (lambda x: x[:, 0] - 2 * x[:, 1], 0.002),
        (lambda x: x[:, 0] + np.abs(x[:, 1]), 0.02),
        (lambda x: 2.0 * (x[:, 0] > 0.5) * (x[:, 1] > 0), 0.05),
    ],
    ids=["linear", "curved", "interaction"],
)
def test_the_default_learner_finds_the_rule(rule, tolerance):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 2_000, 4))
    predict = additive_then_trees(
        x, rule(x) + 0.3 * rng.normal(size=2_000), None, np.arange(2_000), 0
    )
    assert np.mean((predict(new) - rule(new)) ** 2) < tolerance


def test_the_ratio_of_two_normals_has_its_closed_form():
    rng = np.random.default_rng(0)
    source, target = rng.normal(1, 1, (30_000, 1)), rng.normal(0, 1, (10_000, 1))
    x = np.linspace(-1, 2, 5)
    fitted = fit_density_ratio(logistic_odds, source, target, None, 0)(x[:, None])
    np.testing.assert_allclose(fitted, 0.5 - x, atol=0.06)


def test_stacks_and_votes_are_learners_with_and_without_weights(data):
    regressors, classifiers = [("r", Ridge())], [("c", LogisticRegression(max_iter=500))]
    for built in (model(data), model(data.assign(w=1.0 + data.index % 4), weights="w")):
        alone = built.fit(outcome_learner=Ridge(), ratio_learner=classifiers[0][1])
        voted = built.fit(
            outcome_learner=VotingRegressor(regressors),
            ratio_learner=VotingClassifier(classifiers, voting="soft"),
        )
        assert_same(voted, alone)
        stacked = built.fit(
            outcome_learner=StackingRegressor(regressors, cv=2),
            ratio_learner=make_pipeline(StackingClassifier(classifiers, cv=2)),
        )
        assert (abs(stacked.params - alone.params) < alone.bse).all()


@pytest.mark.parametrize("learner", [SVC(), make_pipeline(SVC()), GridSearchCV(SVC(), {})])
@pytest.mark.parametrize("argument", ["outcome_learner", "ratio_learner"])
def test_a_classifier_without_probabilities_is_refused_at_once(data, argument, learner):
    with pytest.raises(InputError, match=f"^{argument}"):
        model(data).fit(**{argument: learner})


def test_estimators_inside_a_grid_are_seeded(data):
    forest = RandomForestRegressor(3)
    search = GridSearchCV(make_pipeline(Ridge()), {"ridge": [forest]}, cv=2)
    assert_same(model(data).fit(outcome_learner=search), model(data).fit(outcome_learner=forest), 0)
    assert forest.random_state is None
