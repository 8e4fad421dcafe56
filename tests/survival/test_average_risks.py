"""Average risks and risk differences: Firth's pull, the clock's noise, and pooling."""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from guardstats import baselines, pool
from guardstats.exceptions import GUARDWarning
from guardstats.results.base import fit_of
from tests.survival.cohorts import cohorts, competing_model, cumulative, model, two_causes

DATA = cohorts()


def quietly(action, *args, **options):
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        return action(*args, **options)


def fit(data, **options):
    return quietly(lambda: model(data, horizon=8).fit(n_draws=30, **options))


def average(results, time, **options):
    return results.get_prediction(average=True, times=time, **options).summary_frame().iloc[0]


def with_survivors(count):
    """The target's follow-up ends at 3, but for a few patients who live to 8."""
    data = cohorts(1, (300, 500, 500), end=3.0)
    data.loc[data.index[data["dead"] == 0][:count], "time"] = 8.0
    return data


def with_deaths_at_once(sites):
    data = cohorts(4, (300, 300, 300))
    data.loc[data["site"].isin(sites) & (data.index % 8 == 0), ["time", "dead"]] = 0.0, 1.0
    return data


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8])
def test_a_few_survivors_leave_a_guided_average_at_the_mean_prediction(count):
    data = with_survivors(count)
    results = fit(data)
    predicted = results.predict(data[:300], times=7.5).mean()
    assert average(results, 7.5)["mean"] == pytest.approx(predicted, abs=0.015)


@pytest.mark.parametrize("penalty", [0.1, 1])
def test_steps_without_an_event_take_no_more_than_the_targets_share_of_the_hazard(penalty):
    data = with_survivors(3)
    results = fit(data, penalty=penalty)
    predicted = results.predict(data[:300], times=7.5).mean()
    kept = np.log1p(-average(results, 7.5)["mean"]) / np.log1p(-predicted)
    assert 1 - results.domain_weights.iloc[0] - 0.02 < kept < 1


@pytest.mark.parametrize("data", [DATA, with_survivors(3)], ids=["followed", "three survivors"])
def test_with_no_borrowing_the_average_risk_is_the_labels_own(data):
    results = fit(data, penalty=np.inf)
    found, alone = average(results, 8), average(quietly(baselines.target_only, results), 8)
    np.testing.assert_allclose(found[["mean", "mean_se"]], alone[["mean", "mean_se"]], rtol=1e-6)


def test_the_own_average_risk_is_kaplan_and_meiers():
    curve = SurvfuncRight(DATA["time"][:200], DATA["dead"][:200])
    found = average(fit(DATA), 8)
    assert found["own"] == pytest.approx(1 - curve.surv_prob[-1])
    length = found["mean_ci_upper"] - found["mean_ci_lower"]
    assert length == pytest.approx(2 * 1.96 * curve.surv_prob_se[-1], rel=0.2)


def test_the_own_restricted_mean_is_the_area_under_kaplan_and_meiers_curve():
    curve = SurvfuncRight(DATA["time"][:200], DATA["dead"][:200])
    area = np.diff([0, *np.minimum(curve.surv_times, 6), 6]) @ np.append(1, curve.surv_prob)
    found = average(fit(DATA), 6, which="restricted_mean")
    assert found["own"] == pytest.approx(area)
    assert found["mean_ci_lower"] < area < found["mean_ci_upper"] < area + 0.5


@pytest.mark.parametrize("competing", [False, True])
def test_a_restricted_means_error_is_the_delta_methods(competing):
    data = two_causes() if competing else DATA
    results = quietly(lambda: (competing_model if competing else model)(data, horizon=8).fit())
    found = results.get_prediction(data[:3], which="restricted_mean", times=6).summary_frame()
    np.testing.assert_allclose(
        found["mean"], results.predict(data[:3], which="restricted_mean", times=6)
    )
    assert found["mean"].between(found["mean_ci_lower"] - 0.2, found["mean_ci_upper"] + 0.2).all()
    response = fit_of(results).response(6, "restricted_mean")
    design = fit_of(results).recipe.matrix(data[:3]).to_numpy()
    steps = 1e-6 * np.eye(len(response.root))
    moved = [
        response.at(response.coefficients + response.root @ step).linearise(design)[0]
        for step in steps
    ]
    linear, gradient = response.linearise(design)
    np.testing.assert_allclose((moved - linear).T / 1e-6, gradient, rtol=1e-3, atol=1e-6)


def test_a_treatment_that_starts_later_leaves_the_average_risk_the_share_who_died():
    data = cohorts(0, (600, 300, 300)).assign(id=lambda d: d.index, entry=0.0, on=0)
    late = data[(data["time"] > 2) & (data.index % 2 == 0)]
    rows = data.drop(late.index), late.assign(time=2.0, dead=0), late.assign(entry=2.0, on=1)
    built = quietly(model, pd.concat(rows), "time ~ male + on", entry="entry", subject="id")
    curve = SurvfuncRight(data["time"][:600], data["dead"][:600])
    assert 1 - average(quietly(built.fit), 5)["mean"] == pytest.approx(
        curve.surv_prob[curve.surv_times <= 5][-1]
    )


def test_between_yearly_visits_the_own_risk_is_between_theirs():
    results = fit(DATA.assign(time=np.ceil(DATA["time"])))
    first, between, second = (average(results, time)["own"] for time in (1, 1.5, 2))
    assert between == pytest.approx((first + second) / 2)


def test_an_early_risk_difference_is_no_better_known_than_the_baseline():
    results, time = fit(DATA), 0.2
    # A count of d events has the relative error 1 / √d, and the sources' events time the baseline.
    count = DATA.query("site > 0 and time <= @time")["dead"].sum()
    early, late = (results.get_margeff(times=t).summary_frame().loc["age"] for t in (time, 8))
    assert early["std_err"] / early["margeff"] > 0.7 / np.sqrt(count + 1)
    assert late["std_err"] / late["margeff"] < 1.1 * results.bse["age"] / results.params["age"]
    # A ratio of small risks is free of the baseline.
    ratio = results.get_margeff("ratio", times=time).conf_int().loc["male"]
    np.testing.assert_allclose(ratio, np.exp(results.conf_int().loc["male"]), rtol=0.02)


@pytest.mark.parametrize("estimand", ["guard", "target"])
def test_an_early_differences_pvalue_inverts_its_interval(estimand):
    effects = fit(DATA, estimand=estimand).get_margeff(times=0.3)
    pvalue = effects.pvalues["male"]
    assert effects.conf_int(0.98 * pvalue).loc["male", 0] < 0
    assert effects.conf_int(1.02 * pvalue).loc["male", 0] > 0


def test_an_early_differences_target_interval_does_not_trust_the_sources_shape():
    data = cohorts(2, (600, 600, 600))
    data.loc[data["site"] > 0, "time"] = 8 * (data["time"] / 8) ** 0.4
    results = quietly(lambda: model(data, horizon=8, n_intervals=2).fit())
    men, women = (-np.expm1(-cumulative(data[:600].assign(male=m), 1)).mean() for m in (1, 0))
    found = results.get_margeff(times=1).summary_frame().loc["male"]
    assert found["guard_ci_upper"] < men - women < found["target_ci_upper"]


@pytest.mark.parametrize("options", [{}, {"penalty": 2}, {"penalty": np.inf}])
def test_pooling_a_fit_with_itself_changes_no_average_or_margin(options):
    single = fit(DATA, estimand="target", **options)
    pooled = quietly(pool, [single, single])
    for time in (0.5, 6):
        pd.testing.assert_series_equal(average(pooled, time), average(single, time), rtol=1e-6)
        pd.testing.assert_frame_equal(
            *(r.get_margeff(times=time).summary_frame() for r in (pooled, single)), rtol=1e-6
        )


def test_the_order_of_the_imputations_does_not_move_an_early_target_interval():
    noise = np.random.default_rng(0).normal(0, 6, (2, len(DATA)))
    fits = [fit(DATA.assign(age=DATA["age"] + e), penalty=np.inf, estimand="target") for e in noise]
    one, other = (pool(order).get_margeff(times=0.5).conf_int() for order in (fits, fits[::-1]))
    np.testing.assert_allclose(one, other, rtol=1e-6)


@pytest.mark.parametrize("time", [0, 0.01])
def test_deaths_at_once_in_the_target_alone_are_in_its_risks(time):
    results = fit(with_deaths_at_once([0]), estimand="target")
    found, survival = average(results, time), average(results, time, which="survival")
    effects = results.get_margeff(times=time).conf_int()
    assert results.predict(times=time).mean() == pytest.approx(38 / 300, abs=0.01)
    assert survival["mean_ci_lower"] == pytest.approx(1 - found["mean_ci_upper"])
    assert found["mean_ci_lower"] < 38 / 300 < found["mean_ci_upper"] < 0.25
    assert np.isfinite(effects).all(axis=None) and effects.loc["male", 1] > 0.01


def test_deaths_at_once_at_every_site_are_the_risk_at_time_zero():
    found = average(fit(with_deaths_at_once([0, 1, 2]), estimand="target"), 0)
    assert found["mean"] == pytest.approx(1 / 8, abs=0.025)
    assert found["mean_ci_lower"] < 1 / 8 < found["mean_ci_upper"]


def test_without_such_deaths_nothing_has_happened_at_time_zero():
    results = fit(DATA, estimand="target")
    np.testing.assert_allclose(average(results, 0)[["mean", "own"]], 0, atol=1e-12)
    np.testing.assert_allclose(results.get_margeff(times=0).conf_int(), 0, atol=1e-12)
