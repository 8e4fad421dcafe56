"""Absolute risks, and how they are scored under censoring."""

import re
import warnings

import duckdb
import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from guardstats import evaluation, load
from guardstats.exceptions import BorrowedWholeWarning, GUARDWarning, InputError
from tests.survival.cohorts import TERMS, cohorts, cumulative, model

DATA = cohorts()
TARGET, PATIENTS = DATA[:200], pd.DataFrame({"age": [40, 60, 80], "male": [0, 1, 1]})


@pytest.fixture(scope="module")
def results():
    return model(DATA, horizon=8).fit()


def kaplan_meier(data, time, status=None):
    curve = SurvfuncRight(data["time"], data["dead"] if status is None else status)
    return np.append(1.0, curve.surv_prob)[np.searchsorted(curve.surv_times, time, side="right")]


def test_a_risk_follows_from_the_baseline_and_the_ratios(results):
    baseline, linear = results.baseline_cumulative_hazard, PATIENTS @ results.params[TERMS]
    survival = np.exp(-np.interp(5, baseline.index, baseline) * np.exp(linear))
    np.testing.assert_allclose(results.predict(PATIENTS, which="linear"), linear)
    np.testing.assert_allclose(results.predict(PATIENTS, which="survival", times=5), survival)
    risks = results.predict(PATIENTS, times=[0, 5])
    np.testing.assert_allclose(risks, np.column_stack([np.zeros(3), 1 - survival]))


def test_intervals_for_risk_and_survival_mirror_each_other(results):
    risk, survival = (
        results.get_prediction(PATIENTS, which=which, times=5).conf_int()
        for which in ("risk", "survival")
    )
    np.testing.assert_allclose(risk, 1 - np.asarray(survival)[:, ::-1])
    (lower, upper), truth = np.asarray(risk).T, -np.expm1(-cumulative(PATIENTS, 5))
    assert ((lower > 0) & (lower < truth) & (truth < upper) & (upper < 1)).all()


def test_the_average_risks_target_interval_is_near_greenwoods(results):
    curve, gaps = SurvfuncRight(TARGET["time"], TARGET["dead"]), []
    for time in range(2, 8):  # Before that, too few events for a symmetric interval.
        at = np.searchsorted(curve.surv_times, time) - 1
        theirs = 1 - curve.surv_prob[at] + np.array([-1.96, 1.96]) * curve.surv_prob_se[at]
        average = results.get_prediction(average=True, times=time, estimand="target")
        gaps.append(np.abs(average.conf_int() - theirs) / curve.surv_prob_se[at])
        mean = results.predict(TARGET, times=time).mean()
        np.testing.assert_allclose(average.predicted_mean, mean, atol=0.005)
    assert np.mean(gaps) < 0.5


@pytest.mark.parametrize("power", [0.4, 2.5])
def test_an_early_risks_target_interval_does_not_trust_the_sources_shape(power, tmp_path):
    data = cohorts(2, (600, 600, 600))
    data.loc[data["site"] > 0, "time"] = 8 * (data["time"] / 8) ** power
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        model(data, horizon=8, n_intervals=2).fit().save(tmp_path / "fit")
    loaded, truth = load(tmp_path / "fit"), -np.expm1(-cumulative(PATIENTS, 0.6))[1]
    found = loaded.get_prediction(PATIENTS, times=0.6, estimand="target")
    lower, upper = found.conf_int()[1]
    assert lower < truth < upper and abs(np.log(found.predicted_mean[1] / truth)) > np.log(1.5)


def test_a_risk_that_began_before_the_targets_entry_is_borrowed():
    data = DATA.assign(entry=np.where(DATA["site"] == 0, 3.0, 0.5)).query("time > entry")
    with pytest.warns(BorrowedWholeWarning):
        late = model(data, entry="entry", horizon=8).fit()
        assert np.isnan(late.get_prediction(PATIENTS, times=5, estimand="target").conf_int()).all()
    with pytest.raises(InputError, match=r"before the start, 0\.5"):
        late.predict(PATIENTS, times=0.2)


def test_a_marginal_effect_is_the_standardised_risk_difference(results):
    men, women = (results.predict(TARGET.assign(male=m), times=5).mean() for m in (1, 0))
    effects = results.get_margeff(times=5).summary_frame()
    assert effects.loc["male", "margeff"] == pytest.approx(men - women)


def test_the_equation_gives_the_risk_in_sql(results):
    query = f"SELECT {results.equation('sql', times=5)} FROM patients"
    found = duckdb.connect().register("patients", PATIENTS).execute(query).fetchall()
    np.testing.assert_allclose(np.ravel(found), results.predict(PATIENTS, times=5))


def test_a_term_far_from_zero_changes_no_risk(results):
    moved = model(DATA.assign(age=DATA["age"] + 3e4), horizon=8).fit()
    np.testing.assert_allclose(
        moved.get_prediction(PATIENTS.assign(age=PATIENTS["age"] + 3e4), times=5).summary_frame(),
        results.get_prediction(PATIENTS, times=5).summary_frame(),
        rtol=1e-4,
    )


def test_a_risk_beyond_the_targets_follow_up_is_borrowed_whole():
    short = model(cohorts(sizes=(400, 900, 900), end=2.5), horizon=8).fit()
    assert "follow-up ends at 2.5" in " ".join(str(short.summary()).split())
    assert np.isfinite(short.get_prediction(PATIENTS, times=2, estimand="target").conf_int()).all()
    with pytest.warns(BorrowedWholeWarning, match="baseline at 7"):
        guard, target = (
            short.get_prediction(PATIENTS, times=7, estimand=estimand).conf_int()
            for estimand in ("guard", "target")
        )
    truth = -np.expm1(-cumulative(PATIENTS, 7))
    assert np.isnan(target).all() and ((guard[:, 0] < truth) & (truth < guard[:, 1])).all()


@pytest.mark.parametrize(
    ("times", "message"), [(9, "beyond the horizon, 8"), (-1, "0 or more"), ([1, 2], "one time")]
)
def test_a_bad_time_is_refused(results, times, message):
    with pytest.raises(InputError, match=message):
        results.get_prediction(PATIENTS, times=times)


def test_validation_weights_by_the_chance_of_being_followed(results):
    new = cohorts(5, (300,)).set_axis(range(1_000, 1_300))
    found = evaluation.validate(results, new, times=5).summary_frame()["estimate"]["guard"]
    risk, time, dead = results.predict(new, times=5).to_numpy(), *new[["time", "dead"]].T.to_numpy()
    event = (time <= 5) * dead
    weights = np.maximum(event, time > 5) / kaplan_meier(new, np.minimum(time, 5), 1 - dead)
    assert found["brier"] == pytest.approx(np.mean(weights * (event - risk) ** 2))
    assert found["observed_expected"] == pytest.approx((1 - kaplan_meier(new, 5)) / risk.mean())
    comparable = (time[:, None] < time) & (dead[:, None] > 0)
    assert found["concordance"] == pytest.approx((risk[:, None] > risk)[comparable].mean())


def test_in_a_backtest_of_alike_sites_borrowing_beats_the_target_alone():
    scores = evaluation.backtest(
        "time ~ age + male",
        cohorts(3, (700, 600, 600)),
        status="dead",
        domain="site",
        targets=[2],
        n_labeled=60,
        n_splits=3,
        methods=["guard", "target_only", "pooled", "mixed"],
    )
    excess = scores.groupby("method")["excess_risk"].mean()
    assert (excess.drop("target_only").abs() < excess["target_only"] / 2).all()
    assert (
        scores["concordance"].between(0.55, 0.75).all() and scores["brier"].between(0.1, 0.3).all()
    )


def test_an_early_risks_observed_over_expected_is_shown_since_no_level_fixes_it(results):
    early, late = (str(evaluation.validate(results, times=t, n_folds=3)) for t in (2, 8))
    data = cohorts()[:200]
    assert "*" in late and "*" not in early
    assert re.search(rf"Events by then: +{data['dead'][data['time'] <= 2].sum():.0f}\b", early)
