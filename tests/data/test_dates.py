"""A date means the same in new rows, whatever its resolution or time zone."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from guardstats import GUARD, evaluation, load
from guardstats.exceptions import InputError

TICKS = "y ~ I(seen.astype('int64') / 1e15)"


def visits(dtype="datetime64[us]", seed=0):
    rng = np.random.default_rng(seed)
    hours = rng.integers(0, 20_000, 200)
    seen = pd.Series(pd.Timestamp("2019-03-01") + pd.to_timedelta(hours, "h"))
    y = hours / 5000 + hours % 24 / 10 + rng.normal(size=200)
    return pd.DataFrame({"seen": seen.astype(dtype), "y": y, "site": np.tile(["a", "b"], 100)})


def fit(formula, data):
    return GUARD.from_formula(formula, data, domain="site", target="a").fit()


@pytest.fixture(scope="module")
def trend():
    return fit(TICKS, visits())


@pytest.mark.parametrize(
    "dtype", ["datetime64[s]", "datetime64[ns]", "object", "category", "timestamp[ms][pyarrow]"]
)
def test_ticks_are_counted_in_the_resolution_of_the_fit(trend, dtype, tmp_path):
    if "arrow" in dtype:
        pytest.importorskip("pyarrow")
    rows = visits("datetime64[ns]").astype({"seen": dtype})
    seconds = (visits()["seen"] - pd.Timestamp("1970-01-01")).dt.total_seconds()
    expected = trend.params.iloc[0] + trend.params.iloc[1] * seconds / 1e9
    trend.save(tmp_path / "fit")
    for results in (trend, load(tmp_path / "fit")):
        np.testing.assert_allclose(results.predict(rows), expected, atol=1e-8)


def test_a_duration_keeps_the_resolution_of_the_fit():
    data = visits().assign(seen=lambda d: (d["seen"] - d["seen"].min()).astype("timedelta64[ns]"))
    results = fit(TICKS, data)
    coarse = data.astype({"seen": "timedelta64[s]"})
    np.testing.assert_allclose(results.predict(coarse), results.predict(data))


def test_the_hour_is_read_in_the_time_zone_of_the_fit():
    data = visits().assign(seen=lambda d: d["seen"].dt.tz_localize("Asia/Tokyo"))
    results = fit("y ~ seen.dt.hour", data)
    expected = results.params.iloc[0] + results.params.iloc[1] * visits()["seen"].dt.hour
    for seen in (data["seen"].dt.tz_convert("UTC"), visits()["seen"]):
        np.testing.assert_allclose(results.predict(data.assign(seen=seen)), expected)


def test_an_outcome_in_new_rows_is_counted_in_the_resolution_of_the_fit():
    def stays(unit, seed):
        rows = visits(seed=seed)
        stay = (rows["seen"] - pd.Timestamp("2019-01-01")).astype(f"timedelta64[{unit}]")
        return rows.assign(stay=stay)

    results, new = fit("I(stay.astype('int64') / 1e13) ~ y", stays("us", 0)), stays("s", 1)
    new = new[new["site"] == "a"]
    errors = new["stay"].dt.total_seconds() / 1e7 - results.predict(new)
    found = evaluation.validate(results, new).summary_frame().loc[("guard", "mse"), "estimate"]
    assert found == pytest.approx((errors**2).mean())


def test_a_table_is_doubted_only_if_a_term_counts_ticks():
    def borrow(formula):
        source = smf.ols(formula, visits(seed=1)).fit()
        table = source.params, source.cov_params()
        return GUARD.from_formula(formula, visits(), target="a", fitted_sources={"b": table})

    borrow("y ~ I(seen.dt.hour.astype('int64'))")
    with pytest.raises(InputError, match="depends on the resolution of the dates"):
        borrow(TICKS)


def test_a_fitted_sources_dates_must_be_dates_in_the_target():
    sources = {"b": smf.ols(TICKS, visits(seed=1)).fit()}
    with pytest.raises(InputError, match=r"'seen' is datetime64\[us\] there, and int64"):
        GUARD.from_formula("y ~ 1", visits("int64"), target="a", fitted_sources=sources)


@pytest.mark.parametrize("dtype", ["datetime64[ns]", "object", "category"])
def test_a_fitted_source_counts_ticks_in_its_own_resolution(dtype):
    source, target = smf.ols(TICKS, visits("datetime64[ms]", 1)).fit(), visits(dtype)
    model = GUARD.from_formula("y ~ 1", target, target="a", fitted_sources={"b": source})
    read = model._inputs.study.fitted[0]
    np.testing.assert_allclose(read.design @ read.params, source.predict(visits("datetime64[ms]")))


def test_numbers_in_place_of_dates_are_refused(trend):
    with pytest.raises(InputError, match=r"'seen' held dates.*plain numbers"):
        trend.predict(pd.DataFrame({"seen": [1_600_000_000_000]}))
    assert trend.predict(pd.DataFrame({"seen": [np.nan]})).isna().all()


def test_a_date_that_the_fits_resolution_cannot_hold_is_refused():
    far = pd.DataFrame({"seen": np.array(["9999-12-31"], dtype="datetime64[s]")})
    with pytest.raises(InputError, match="'seen' had the resolution 'ns'"):
        fit(TICKS, visits("datetime64[ns]")).predict(far)


def test_a_zone_of_dateutil_is_the_zone_of_the_same_name():
    data = visits().assign(seen=lambda d: d["seen"].dt.tz_localize("dateutil/UTC"))
    results = fit("y ~ seen.dt.hour", data)
    moved = data.assign(seen=data["seen"].dt.tz_convert("Asia/Tokyo"))
    np.testing.assert_allclose(results.predict(moved), results.predict(data))


def test_domains_in_different_time_zones_are_refused_by_name():
    frames = {
        zone: visits().assign(seen=visits()["seen"].dt.tz_localize(zone))
        for zone in ("UTC", "Asia/Tokyo")
    }
    with pytest.raises(InputError, match=r"'seen'.*one time zone"):
        GUARD.from_formula(TICKS, frames, target="UTC")
