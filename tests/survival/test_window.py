"""The time that a fit covers, and the time that its hazard ratios are about."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from guardstats import evaluation, fit_each, pool
from tests.survival.cohorts import TERMS, cohorts, cumulative, model

PATIENT = pd.DataFrame({"age": [60], "male": [1]})


def censored(data, rows, time):
    late = rows & (data["time"] > time)
    return data.assign(time=data["time"].mask(late, time), dead=data["dead"].mask(late, 0))


def short_sources(end):
    data = cohorts(3, (500, 600, 600))
    return censored(data, data["site"] > 0, end)


@pytest.mark.parametrize("end", [1, 4, 7.5])
def test_the_target_keeps_its_events_however_short_the_sources_are(end):
    data = short_sources(end)
    results, own = model(data).fit(), data.query("site == 0")
    cox = smf.phreg("time ~ age + male", own, status="dead").fit()
    assert results.diagnostics.domains["n_events"].iloc[0] == own["dead"].sum()
    assert (abs(results.own_params[TERMS] - cox.params) < 0.1 * cox.bse).all()
    ((lower, upper),) = results.get_prediction(PATIENT, times=8).conf_int()
    assert lower < -np.expm1(-cumulative(PATIENT, 8)[0]) < upper < lower + 0.2


def test_short_sources_can_be_backtested_validated_pooled_and_fitted_in_turn():
    data, options = short_sources(2), {"domain": "site", "status": "dead"}
    scores = evaluation.backtest(
        "time ~ age + male", data, borrow="others", targets=0, n_labeled=200, n_splits=2, times=6,
        methods={"guard": None, "unshared": lambda built: built.fit()}, **options,
    ).groupby("method")[["brier", "observed_expected"]].mean()  # fmt: skip
    np.testing.assert_allclose(scores.loc["guard"], scores.loc["unshared"], rtol=0.01)
    assert 0.8 < scores.loc["guard", "observed_expected"] < 1.25
    fits = fit_each("time ~ age + male", data, targets=[0], **options)
    found = evaluation.validate(fits[0], times=6, n_folds=3).summary_frame()["estimate"]["guard"]
    assert found["observed_expected"] == pytest.approx(1, abs=0.05)
    pooled = pool([fits[0], model(data.assign(age=data["age"] + np.sin(data.index))).fit()])
    np.testing.assert_allclose(pooled.predict(PATIENT), fits[0].predict(PATIENT), rtol=0.01)


def test_a_thin_tail_is_in_the_fit_but_is_not_the_time_of_a_risk():
    rng, site = np.random.default_rng(0), np.repeat([0, 1], 400)
    data = pd.DataFrame({"site": site, "x": rng.normal(size=800), "dead": 1.0})
    results = model(data.assign(time=rng.exponential(size=800)), "time ~ x").fit()
    assert results.diagnostics.domains["n_events"].iloc[0] == 400
    assert results.predict(data).mean() == pytest.approx(0.9, abs=0.03)
    assert "Risks by time" in str(results.summary())


def by_age(own=(50, 60)):
    """The hazard is 0.02 exp(x / 2) at every age. The sources enter at 50 to 60."""
    rng, site = np.random.default_rng(0), np.repeat([0, 1, 2], 1000)
    entry = np.where(site == 0, rng.uniform(*own, 3000), rng.uniform(50, 60, 3000))
    x = rng.normal(size=3000)
    wait = rng.exponential(50 / np.exp(x / 2))
    frame = {"entry": entry, "time": entry + wait.clip(max=15), "dead": 1.0 * (wait < 15)}
    return pd.DataFrame({"site": site, "x": x, **frame})


@pytest.mark.parametrize("early", [[0], [2999], [0, 1, 2, 1500, 1501, 2999]])
def test_a_few_early_entrants_move_no_risk(early):
    data, risks = by_age(), []
    for entry in (data["entry"], data["entry"].mask(data.index.isin(early), 18)):
        results = model(data.assign(entry=entry), "time ~ x", entry="entry").fit()
        average = results.get_prediction(average=True, times=65).summary_frame()
        risks.append([results.predict({"x": 0}, times=65).item(), average["own"].item()])
    np.testing.assert_allclose(*risks, rtol=0.03)
    np.testing.assert_allclose(risks[0][0], 1 - np.exp(-0.02 * 15), rtol=0.15)


def test_a_target_that_enters_before_the_sources_keeps_those_years():
    data = by_age(own=(30, 45))
    results = model(data, "time ~ x", entry="entry").fit()
    assert results.diagnostics.domains["n_events"].iloc[0] >= data["dead"][:1000].sum() - 1
    assert results.predict({"x": 0}, times=45).item() == pytest.approx(1 - np.exp(-0.3), rel=0.2)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.BorrowedWholeWarning")
@pytest.mark.parametrize("end", [1, 2])
def test_a_ratio_is_about_the_targets_years_and_a_later_risk_is_still_right(end):
    """Until time 2 the ratio of z is 1, and then it is e."""
    rng, site = np.random.default_rng(1), np.repeat([0, 1, 2], [400, 2500, 2500])
    z, spent = rng.integers(0, 2, len(site)), 10 * rng.exponential(size=len(site))
    time = np.where(spent < 2, spent, 2 + (spent - 2) / np.exp(z))
    data = censored(pd.DataFrame({"site": site, "z": z, "time": time, "dead": 1.0}), True, 10)
    data = censored(data, site == 0, end)
    short, long = (model(data, "time ~ z", horizon=horizon).fit() for horizon in (end, 10))
    assert long.params["z"] == pytest.approx(short.params["z"], abs=0.02)
    widths = [np.ptp(fit.conf_int(estimand="guard").loc["z"]) for fit in (short, long)]
    assert abs(long.params["z"]) < 0.15 and widths[1] == pytest.approx(widths[0], rel=0.25)
    assert long.predict(times=8).mean() == pytest.approx((time < 8).mean(), abs=0.03)


@pytest.mark.parametrize("seen", ["yearly", "quarterly", "yearly in the target", "from time 1"])
def test_a_term_that_changes_while_no_event_is_seen_has_coxs_ratio(seen):
    rng, site = np.random.default_rng(0), np.repeat([0, 1], 1500)
    death, change = rng.exponential(4, 3000), rng.uniform(0, 3, 3000)
    death = {
        "yearly": np.ceil(death),
        "quarterly": np.ceil(4 * death) / 4,
        "yearly in the target": np.where(site == 0, np.ceil(death), death),
        "from time 1": death + 1,
    }[seen]
    whole = pd.DataFrame({"site": site, "id": range(3000), "time": death, "dead": 1.0})
    whole = censored(whole, True, 8)
    before = censored(whole, True, change).assign(entry=0.0, on=0)
    data = pd.concat([before, whole.assign(entry=change, on=1)[change < death]], ignore_index=True)
    own = data.query("site == 0")
    cox = smf.phreg("time ~ on", own, status="dead", entry="entry", ties="efron").fit()
    results = model(data, "time ~ on", entry="entry", subject="id").fit()
    assert abs(results.own_params["on"] - cox.params[0]) < 0.5 * cox.bse[0]


def test_two_early_entrants_in_the_target_do_not_move_its_own_average():
    data = by_age(own=(51, 60))
    two = pd.DataFrame({"site": 0, "x": 0.0, "entry": 50.1, "time": [50.5, 60], "dead": [1.0, 0]})
    owns = []
    for rows in (data, pd.concat([data, two], ignore_index=True)):
        results = model(rows, "time ~ x", entry="entry").fit()
        owns.append(results.get_prediction(average=True, times=70).summary_frame()["own"].item())
    assert owns[1] == pytest.approx(owns[0], abs=0.01)
    assert "own average risk counts from time 51" in " ".join(str(results.summary()).split())
