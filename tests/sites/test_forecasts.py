"""Later periods, and sites by periods."""

import itertools
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import guardstats
from guardstats import GUARD, evaluation
from guardstats.data.sample.periods import Calendar
from guardstats.estimators.guide.kernels import _Grid
from guardstats.exceptions import DataWarning, InputError, NotApplicableError

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
LEVELS = {"a": -0.5, "b": 0.0, "c": 0.2, "d": 0.6}


def panel(years=range(2001, 2009), n=60, trend=0.3, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([LEVELS, years, range(n)], names=["site", "year", "id"])
    data = data.to_frame(index=False).assign(x=rng.normal(size=len(data)))
    truth = data["site"].map(LEVELS) + trend * (data["year"] - 2008) + 0.5 * data["x"]
    return data.assign(truth=truth, y=truth + rng.normal(size=len(data)))


def series(data, target=2008):
    return GUARD.from_formula("y ~ x", data, domain="year", target=target, ordered=True).fit()


def cell(data, target="b", formula="y ~ x", **options):
    options |= {"domain": "site", "period": "year", "target": target}
    return GUARD.from_formula(formula, data, **options).fit()


def error(results, rows):
    return ((results.predict(rows) - rows["truth"]) ** 2).mean()


@pytest.fixture(scope="module")
def results():
    return series(panel())


@pytest.fixture(scope="module")
def fits():
    return guardstats.fit_each("y ~ x", panel(), domain="site", period="year")


def test_kriging_by_site_is_that_of_the_whole_covariance():
    rng = np.random.default_rng(0)
    sites, times = np.divmod(rng.permutation(15)[:11], 5)
    times, columns, noise = times - 4.0, rng.normal(size=(11, 2)), rng.uniform(0.05, 0.3, 11)
    grid = _Grid(columns, noise, sites, times)
    found, (variances, _) = grid.predict(np.array([2.0]), 2), grid.choices(2)
    sites, kernels = np.append(sites, 0), grid.kernels_at(np.append(times, 2.0))
    for j in (0, -1):
        other, own, shared = np.einsum("d,kdtu->ktu", variances[j], kernels)
        whole = shared + (sites[:, None] == sites) * np.where(sites == 0, own, other)
        ones = np.ones((11, 1))
        system = np.block([[whole[:11, :11] + np.diag(noise), ones], [ones.T, 0]])
        solved = np.linalg.solve(system, right := np.append(whole[:11, 11], 1))
        np.testing.assert_allclose(found.means[j, 0], solved[:11] @ columns)
        variance = found.between[j, 0] + found.sampling[j, 0]
        assert variance == pytest.approx(whole[11, 11] - solved @ right)


def test_a_forecast_follows_a_trend_and_widens_with_the_horizon(results):
    near, far = results.forecast(1), results.forecast(3)
    assert near.params["Intercept"] - results.params["Intercept"] == pytest.approx(0.3, abs=0.12)
    lower, upper = far.conf_int().loc["Intercept"]
    assert lower < np.mean([*LEVELS.values()]) + 0.9 < upper
    assert upper - lower > 2 * np.ptp(near.conf_int().loc["Intercept"])
    assert "No label checks" in " ".join(str(far.summary()).split())


def test_where_nothing_drifts_the_forecast_is_the_pooled_fit():
    data = panel(trend=0)
    pooled = smf.ols("y ~ x", data).fit()
    assert ((series(data).forecast(2).params - pooled.params).abs() < 2 * pooled.bse).all()


def test_periods_count_by_their_true_gaps():
    data = panel([2000, 2001, 2002, 2003, 2004, 2008])
    step = series(data).forecast(1).params["Intercept"] - series(data).forecast(0.01).params.iloc[0]
    assert step == pytest.approx(0.3, abs=0.12)


def test_later_rows_keep_the_fits_rule_and_get_wider_limits(results):
    rows = pd.DataFrame({"x": 0.0, "year": [2008, 2009, 2012]})
    frame = results.get_prediction(rows).summary_frame()
    np.testing.assert_allclose(frame["mean"], results.params["Intercept"])
    assert frame["obs_ci_upper"].diff().dropna().gt(0.1).all()
    assert frame["mean_ci_upper"].iloc[-1] > np.mean([*LEVELS.values()]) + 1.2
    now = results.get_prediction(rows[["x"]]).summary_frame()
    pd.testing.assert_series_equal(frame.iloc[0], now.iloc[0])


def test_a_later_periods_noise_is_not_that_of_a_target_that_is_quiet_by_chance():
    data = panel(n=15, trend=0)
    data["y"] = data["y"].where(data["year"] < 2008, (data["truth"] + data["y"]) / 2)
    later = panel([2009], n=500, trend=0, seed=1)
    limits = series(data).forecast().get_prediction(later).conf_int(obs=True)
    assert later["y"].between(*limits.T).mean() > 0.9


def test_a_forecast_is_validated_on_its_period(results):
    later = panel([2009], seed=1)
    found = evaluation.validate(results.forecast(), data=later)
    np.testing.assert_allclose(found.predictions["guard"], results.forecast().predict(later))
    assert "forecast" in str(found.summary())


def test_what_cannot_be_forecast_is_named(results):
    with pytest.raises(InputError, match="Too few periods"):
        series(panel([2007, 2008])).forecast()
    with pytest.raises(InputError, match="ahead is a number"):
        results.forecast(0)
    plain = guardstats.fit_each("y ~ x", panel([2008]), domain="site", targets="a")
    with pytest.raises(NotApplicableError, match="period="):
        plain.forecast()
    with pytest.raises(NotApplicableError, match="ordered=True"):
        plain["a"].forecast()


def test_the_own_estimate_is_of_the_site_in_that_period_and_the_fit_is_nearer_the_truth(fits):
    last, of_own = panel().query("year == 2008"), []
    for site, rows in last.groupby("site"):
        own = smf.ols("y ~ x", rows).fit()
        np.testing.assert_allclose(fits[site].own_params, own.params)
        of_own.append(error(own, rows))
    assert error(fits, last) < 0.6 * np.mean(of_own)


def test_a_pair_borrows_from_no_later_period():
    data = panel()
    early = cell(data.query("year <= 2005"))
    pd.testing.assert_frame_equal(cell(data, ("b", 2005)).summary_frame(), early.summary_frame())


def test_a_period_with_no_label_is_known_from_the_sites_past_and_the_others_present():
    data = panel()
    last = data.query("site == 'd' and year == 2008")
    results = cell(data.assign(y=data["y"].drop(last.index)), "d")
    assert error(results, last) < 0.03 and results.own_params.isna().all()


def test_sites_may_join_late_leave_early_and_see_patients_again():
    data = panel().query("~(site == 'a' and year < 2008) and ~(site == 'c' and year > 2006)")
    data = data.query("~(site == 'b' and year == 2004)").eval("patient = id // 2")
    data["patient"] = data["site"] + data["patient"].astype(str)
    fits = guardstats.fit_each("y ~ x", data, domain="site", period="year", groups="patient")
    later = panel([2009], seed=1)
    # Every site's forecast is for the same period, though one left before the last.
    assert (later.groupby("site")[[*later]].apply(lambda r: error(fits.forecast(), r)) < 0.1).all()


def test_a_site_that_left_is_not_compared_with_the_later_period_of_the_rest(tmp_path):
    data = panel(range(2004, 2009), trend=-1).query("site != 'b' or year < 2006")
    fits = guardstats.fit_each("y ~ x", data, domain="site", period="year")
    with pytest.warns(DataWarning, match="no rows in the last period, 'b'"):
        table = fits.standardized()
    assert table.loc["b"].isna().all() and table.drop("b").notna().all(axis=None)
    level = smf.ols("y ~ x", data.query("year == 2008")).fit().params["Intercept"]
    assert fits.overall().loc["Intercept", "estimate"] == pytest.approx(level, abs=0.02)
    frame = fits.summary_frame()
    assert frame["period"].tolist() == [2008, 2005, 2008, 2008] and frame.attrs["df"] == 2


def test_a_file_keeps_the_forecast_and_not_a_lone_labels_outcome(tmp_path):
    data = panel(n=20).eval("rare = 1.0 * (id < 3) * (year < 2008)")
    data.loc[lone := data.index[-1], "rare"] = 1.0
    fit = cell(data, "d", "y ~ x + rare")
    fit.save(tmp_path / "fit")
    loaded = guardstats.load(tmp_path / "fit")
    pd.testing.assert_series_equal(loaded.forecast(2).params, fit.forecast(2).params)
    data.loc[lone, "y"] += 3
    other = cell(data, "d", "y ~ x + rare")
    np.testing.assert_allclose(other.forecast().params, fit.forecast().params, atol=1e-4)


@pytest.mark.parametrize(
    ("known", "new"), [([202111, 202112, 202201], 202203), ([202150, 202151, 202152], 202202)]
)
def test_months_and_weeks_run_on_into_the_next_year_as_any_kind_of_number(known, new):
    for kind, other in itertools.product([int, float, str], repeat=2):
        labels = list(map(kind, known))
        calendar = Calendar.of(pd.Series(labels), labels, labels[-1])
        np.testing.assert_allclose(calendar.times, [-2, -1, 0], atol=1e-9)
        assert calendar.place(pd.Series([other(new)])) == pytest.approx(2)


def test_the_sites_forecasts_route_rows_in_python_in_sql_and_from_a_file(fits, tmp_path):
    later, forecasts = panel([2009], seed=1), fits.forecast(1)
    assert error(forecasts, later) < 0.5 * error(fits, later)
    pd.testing.assert_series_equal(
        forecasts.params.loc["c"], fits["c"].forecast().params, check_names=False
    )
    limits = forecasts.summary_frame(term="x").loc["c", ["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(limits, forecasts["c"].conf_int().loc["x"])
    assert str(forecasts.summary()).count("Intercept") == 4
    with closing(sqlite3.connect(":memory:")) as database:
        later.to_sql("later", database)
        found = pd.read_sql(f"SELECT {forecasts.equation('sql')} FROM later", database)
    np.testing.assert_allclose(found.iloc[:, 0], forecasts.predict(later))
    forecasts.save(tmp_path / "next")
    loaded = guardstats.load(tmp_path / "next")
    pd.testing.assert_series_equal(loaded.predict(later), forecasts.predict(later))
    scored = evaluation.validate(forecasts, data=later).predictions
    np.testing.assert_allclose(scored.loc[later.index, "guard"], forecasts.predict(later))


def test_a_site_that_opens_later_moves_as_the_others_do(fits):
    today, later = fits.typical, fits.forecast(2).typical
    assert later.params["Intercept"] - today.params["Intercept"] == pytest.approx(0.6, abs=0.2)
    assert (np.ptp(later.conf_int(), axis=1) > np.ptp(today.conf_int(), axis=1)).all()
    new = pd.DataFrame({"site": ["z"], "x": 0.0})
    found = fits.forecast(2).predict(new, unknown="typical")
    assert found.item() == pytest.approx(later.params["Intercept"])
