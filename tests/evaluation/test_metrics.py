import itertools
import math

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from guardstats import baselines, evaluation, load
from guardstats.evaluation.review import nearest_without_replacement
from guardstats.exceptions import InputError, LabelingWarning
from tests.samples import clinics, fit


def test_excess_risk_is_the_papers():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(50, 3))
    y, predicted = design.sum(axis=1) + rng.normal(size=50), design[:, 0]
    noise = sm.OLS(y, design).fit().scale
    expected = np.mean((y - predicted) ** 2) - noise
    assert evaluation.excess_risk(y, predicted, design) == pytest.approx(expected)
    repeated = np.hstack([design, design])
    assert evaluation.excess_risk(y, predicted, repeated, relative=True) == pytest.approx(
        expected / noise
    )


def test_weighted_excess_risk_is_unbiased():
    rng = np.random.default_rng(0)
    design, weights = rng.normal(size=(40, 5)), rng.exponential(size=40)
    values = [
        evaluation.excess_risk(y, np.zeros(40), design, weights=weights)
        for y in rng.normal(size=(3_000, 40))
    ]
    assert np.mean(values) == pytest.approx(0, abs=0.015)


def test_regret_is_a_difference_of_squared_distances():
    assert evaluation.regret([1, 0], [[0, 0], [3, 1]], [0, 1], np.diag([2, 1])).tolist() == [
        2 - 1,
        9 - 18,
    ]


def test_correlation_and_auc_match_scipy():
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=200), rng.integers(1, 4, 200)
    predicted = y + rng.normal(size=200)
    wide = np.repeat(y, weights), np.repeat(predicted, weights)
    assert evaluation.correlation(y, predicted, weights=weights) == pytest.approx(
        stats.pearsonr(*wide)[0]
    )
    low, high = predicted[y < 0.3], predicted[y >= 0.3]
    expected = stats.mannwhitneyu(high, low).statistic / (len(low) * len(high))
    assert evaluation.auc(y, predicted, threshold=0.3) == pytest.approx(expected)
    assert np.isnan(evaluation.auc(y, predicted, threshold=99))


def test_coverage_and_the_winkler_score_by_hand():
    limits, truth = ([0, 0, 0], [2, 2, 2]), [2, -1, 4]
    assert evaluation.coverage(*limits, truth) == pytest.approx(1 / 3)
    assert evaluation.winkler_score(*limits, truth, alpha=0.1) == pytest.approx((2 + 22 + 42) / 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluation.correlation([1, np.nan], [1, 2]), "outcome must be.*finite"),
        (lambda: evaluation.correlation([1, 2, 3], [1, 2]), "outcome has 3, predicted has 2"),
        (lambda: evaluation.auc([1, 2], [1, 2]), "threshold="),
        (lambda: evaluation.coverage([1], [0], [0]), "lower exceeds upper"),
        (lambda: evaluation.excess_risk([1, 2], [1, 2], np.eye(2)), "more rows than coefficients"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_contributions_are_shapley_values_by_enumeration(data, tmp_path):
    results = fit(data, "y ~ age + arm + np.log(bmi)")
    players, row = ["arm", "age", "bmi"], data.iloc[300]

    def value(known):
        return results.predict(data[:200].assign(**{name: row[name] for name in known})).mean()

    expected = [
        sum(
            value(order[: order.index(p) + 1]) - value(order[: order.index(p)])
            for order in itertools.permutations(players)
        )
        / math.factorial(3)
        for p in players
    ]
    parts = evaluation.shapley_contributions(results, data)
    assert list(parts.columns) == ["baseline", "arm", "age", "np.log(bmi)"]
    np.testing.assert_allclose(parts.iloc[300], [value(()), *expected])
    results.save(tmp_path / "f")
    np.testing.assert_allclose(evaluation.shapley_contributions(load(tmp_path / "f"), data), parts)
    other = baselines.recalibration(results, score="age")
    for options in ({}, {"background": data}):
        np.testing.assert_allclose(
            evaluation.shapley_contributions(other, data, **options).sum(axis=1),
            other.predict(data),
        )


def test_intervals_by_extremity_follow_the_leverage(data, results):
    rows = data[:200]
    table = evaluation.intervals_by_extremity(results, rows, outcome=rows["y"])
    assert table["n"].tolist() == [20] * 10
    # Over the target's own rows, the mean of AᵀΣ⁻¹A is the number of terms.
    assert table["extremity"].mean() == pytest.approx(4)
    assert table["extremity"].is_monotonic_increasing
    assert table["mean_length"].iloc[-1] > 1.3 * table["mean_length"].iloc[0]
    assert table["coverage"].mean() > 0.85


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 25), st.integers(1, 4))
def test_matching_is_the_greedy_nearest_neighbour(seed, n_seekers, n_pool, n_matches):
    rng = np.random.default_rng(seed)
    seekers, pool = rng.normal(size=n_seekers), rng.normal(size=n_pool)
    owner = np.full(n_pool, -1)
    for seeker in (list(range(n_seekers)) * n_matches)[:n_pool]:
        owner[np.where(owner < 0, np.abs(pool - seekers[seeker]), np.inf).argmin()] = seeker
    np.testing.assert_array_equal(nearest_without_replacement(seekers, pool, n_matches), owner)


def test_matching_balances_labeled_and_unlabeled_rows():
    data = clinics(n=5_000, n_labeled=5_000)
    chance = np.exp((data["age"] - 80) / 30) / 20
    data["y"] = data["y"].where(np.random.default_rng(0).random(len(data)) < chance)
    matched = evaluation.propensity_match("y ~ age + sex", data, domain="site", n_matches=5)
    before, after = (
        np.ptp(d.groupby(d["y"].isna())["age"].mean().to_numpy()) for d in (data, matched)
    )
    assert before > 7
    assert after < 0.5
    assert (matched.groupby("site").size() == 6 * data.groupby("site")["y"].count()).all()
    with pytest.warns(LabelingWarning, match="Too few unlabeled rows.*'a' has"):
        evaluation.propensity_match("y ~ age", data, domain="site", n_matches=500)
