"""Steps in a source's column and its variance, each against a closed form or a known truth."""

from unittest import mock

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression

from guardstats.exceptions import OverlapWarning
from tests.samples import model, sites

USUAL = [5.0, 0.5, 0.5]


def source_facts(data, formula="y ~ u + v", **options):
    return model(data, formula, target=0, **options).fit().diagnostics.domains.loc[1]


def test_learners_that_know_nothing_give_the_sources_mean_and_its_variance():
    """Even odds make ŵ = 2 until it is scaled, since the source has twice the target's rows."""
    data = sites([USUAL] * 2, n_labeled=200).drop(index=range(150, 300))
    results = model(data, "y ~ 1", target=0, auxiliary="u").fit(
        outcome_learner=DummyRegressor(strategy="constant", constant=0),
        ratio_learner=DummyClassifier(strategy="uniform"),
    )
    y = data.query("site == 1")["y"]
    assert results.library[1].item() == pytest.approx(y.mean())
    assert results.uncertainty.loc[1, 1] == pytest.approx(y.sem() ** 2, rel=0.01)


def test_a_source_too_small_for_trees_learns_a_curve():
    data = sites([USUAL] * 2, n_labeled=90, n=90)
    data["u"] = np.resize(np.linspace(-2, 2, 90), 180)
    data["y"] += 3 * data["u"] ** 2
    assert source_facts(data)["r_squared"] > 0.8


def test_a_source_too_small_for_trees_learns_effects_that_multiply():
    data = sites([USUAL] * 2, n_labeled=90, n=90)
    data[["u", "v"]] = np.random.default_rng(0).uniform(-1, 1, (180, 2))
    data["y"] = np.random.default_rng(1).poisson(np.exp(7 + 2 * data["u"] + 2 * data["v"]))
    assert source_facts(data, family="poisson")["r_squared"] > 0.98


def test_an_outlying_row_gets_no_enormous_ratio():
    """Four deviations out, the true ratio for a shift of a half is exp(4 / 2 − 1 / 8) = 6.5."""
    data = sites([[5, 0, 0]] * 2, n_labeled=300)
    data.loc[:299, "u"] += 0.5
    data.loc[300, "u"] = 15
    assert source_facts(data)["max_ratio"] < 2 * 6.5


def test_a_ratio_is_fitted_on_ten_thousand_rows_of_a_large_target():
    data = sites([USUAL] * 2, n_labeled=100, n=30_000)[:30_200]
    fit = LogisticRegression.fit
    with mock.patch.object(LogisticRegression, "fit", autospec=True, side_effect=fit) as spy:
        model(data, "y ~ u + v", target=0).fit(ratio_learner=LogisticRegression())
    assert [len(call.args[1]) for call in spy.call_args_list] == [10_000 + 100] * 2


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.DataWarning")
def test_a_narrow_source_is_no_more_precise_than_its_own_ols_in_the_target():
    data = sites([[5, 0, 0]] * 2, n_labeled=100)
    data.loc[300:, "u"] /= 20
    with pytest.warns(OverlapWarning):
        results = model(data, "y ~ u + v", target=0, trust="u").fit(
            outcome_learner=DummyRegressor()
        )
    own = smf.ols("y ~ u + v", data[300:]).fit()
    assert results.uncertainty.loc[1, 1] == pytest.approx(np.trace(own.cov_params()), rel=0.1)
