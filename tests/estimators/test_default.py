"""The default fit: its columns, its intervals, and its indifference to the order of rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import guardstats
from guardstats import baselines
from guardstats.estimators.guide.point import Forecast
from guardstats.results.guard import record_of
from tests.samples import assert_same, clinics, events, fit, lengths, model, sites

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")


def untidy():
    data, i = events(n=150, n_labeled=90), np.arange(600)
    data["until"], data["proxy"] = data["time"].where(data["y"].notna()), data["lab"].round()
    return data.assign(id=i % 170, stratum=i % 170 % 9, w=1 + i % 3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ age + sex * arm", {}),
        ("event ~ sex + arm", {"family": "binomial"}),
        ("count ~ age + arm", {"family": "poisson", "exposure": "time", "weights": "w"}),
        ("y ~ bmi + arm", {"groups": "id", "strata": "stratum"}),
        ("event ~ sex + arm", {"family": "binomial", "groups": "id"}),
        ("y ~ bmi + arm", {"surrogates": "proxy", "labeling": "mar"}),
        ("until ~ age + arm", {"status": "event"}),
    ],
)
def test_the_order_of_the_rows_changes_nothing(formula, options):
    data = untidy()
    first, second = (
        fit(rows, formula, **options) for rows in (data, data.sample(frac=1, random_state=1))
    )
    assert_same(first, second, rtol=1e-6)
    pd.testing.assert_series_equal(first.fittedvalues, second.fittedvalues.sort_index(), rtol=1e-6)


def test_units_and_the_names_of_levels_change_no_prediction():
    data = clinics(n=60, n_labeled=40)
    other = data.assign(
        y=9 * data["y"] + 2, age=data["age"] * 12, arm=data["arm"].replace("y", "zz")
    )
    first, second = (fit(rows, "y ~ age + arm").predict() for rows in (data, other))
    np.testing.assert_allclose(9 * first + 2, second, rtol=1e-3)


def test_a_source_is_carried_only_where_the_working_model_is_wrong():
    rng, site = np.random.default_rng(0), np.repeat([0, 1, 2], 1500)
    u = rng.normal(0.7 * (site > 0), 1)
    y = u + u**2 * (site == 1) + rng.normal(size=len(u))
    data = pd.DataFrame({"site": site, "u": u, "y": y})
    results = fit(data, "y ~ u", target=0)
    curved, straight = results.diagnostics.domains.loc[[1, 2], "carried"]
    assert curved > 0.95 and straight < 0.7
    assert results.library.loc["u", 1] == pytest.approx(1, abs=0.25)
    own = smf.ols("y ~ u", data[site == 2]).fit().params
    carried = model(data, "y ~ u", target=0).fit(bias_correction=True).library[2]
    assert np.abs(results.library[2] - own).sum() < np.abs(carried - own).sum()
    assert "carried" in str(results.diagnostics)


def test_a_small_sources_column_has_its_own_event_rate():
    data = events(n=60, n_labeled=40)
    results = fit(data, "event ~ age + bmi + sex", family="binomial")
    carried = results.diagnostics.domains["carried"]
    for name in carried.index[carried == 0]:
        rows = data[data["site"] == name]
        linear = np.column_stack([np.ones(60), rows["sex"] == "M", rows[["age", "bmi"]]])
        risks = 1 / (1 + np.exp(-linear @ results.library[name]))
        assert risks.mean() == pytest.approx(rows["event"].mean())
    assert (carried == 0).any()


def test_the_forecast_uses_no_target_label():
    data = clinics(n=60, n_labeled=40)
    moved = data.assign(y=data["y"] + 3 * (data["site"] == "a") * (data["sex"] == "M"))
    first, second = (Forecast.of(record_of(fit(rows)).observed) for rows in (data, moved))
    errors = np.sqrt(np.diag(first.covariance))
    assert (np.abs(first.mean - second.mean) < 0.3 * errors).all()


def test_like_sources_shorten_the_interval_and_wrong_ones_hardly_lengthen_it():
    for gap, least, most in ((0, 0.8, 0.95), (5, 0.9, 1.15)):
        results = fit(sites([[0, gap, gap]] + [[0, 0, 0]] * 5, 60), "y ~ u + v", target=0)
        ratios = lengths(results) / lengths(baselines.target_only(results))
        assert ((least < ratios[1:]) & (ratios[1:] < most)).all()


def test_what_is_not_borrowed_has_the_targets_own_interval_and_test():
    results = fit(clinics(), target_specific="1 + age + bmi + sex")
    own = baselines.target_only(results)
    np.testing.assert_allclose(results.conf_int(), own.conf_int(), rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(results.diagnostics.coefficients["target_only_se"], own.bse)


def test_a_joint_test_is_the_targets_own_f_test():
    data = clinics()
    rows = data.query("site == 'a'").dropna()
    ols = smf.ols("y ~ age + bmi + sex", rows).fit(cov_type="HC3", use_t=True)
    both = "age = 0.02, bmi = 0.1"
    assert fit(data).f_test(both).pvalue == pytest.approx(ols.f_test(both).pvalue)


def test_a_blend_outside_its_interval_is_a_conflict():
    frames = (fit(clinics(seed, drift=0.3)).summary_frame(0.5) for seed in range(4))
    frame = pd.concat(frames)
    outside = ~frame["coef"].between(frame["ci_lower"], frame["ci_upper"])
    assert outside.any() and frame["conflict"][outside].all()


def test_a_surrogates_shared_error_does_not_lean_on_the_estimate():
    """With a perfect surrogate, the sources' columns repeat the target's error."""
    data = clinics(n_labeled=200)
    data = data.assign(proxy=data["y"] + 0.05 * data["lab"])
    data.loc[60:199, "y"] = np.nan
    results = fit(data, surrogates="proxy")
    own = results.diagnostics.coefficients
    assert (own["target_length"] > 2 * stats.t(55).ppf(0.95) * own["target_only_se"]).all()
    library = record_of(results).observed
    assert np.trace(Forecast.of(library).shared) > 0.3 * library.uncertainty[0, 0]


@pytest.mark.parametrize("swapped", [False, True])
def test_fewer_events_than_terms_get_a_floor_under_their_errors(swapped):
    """With d = 2 events and p = 6 terms it is the model's covariance times (2d + p) / (2d + 1)."""
    data = events(n_labeled=100)
    data.loc[:99, "event"] = 1.0 * ((np.arange(100) < 2) ^ swapped)
    formula = "event ~ age + bmi + lab + sex + smoker"
    own = fit(data, formula, family="binomial").diagnostics.coefficients
    logit = smf.logit(formula, data[:100])
    by_model = np.sqrt(np.diag(np.linalg.inv(-logit.hessian(own["target_only"].to_numpy()))))
    ratios = own["target_only_se"] / by_model / np.sqrt(10 / 5)
    assert ratios.between(1 - 1e-6, 1.5).all()


def test_the_adaptive_preset_is_the_default_and_survives_pooling(data, results):
    for preset in ("adaptive", None):
        assert_same(model(data).fit(preset=preset), results, rtol=0)
    np.testing.assert_allclose(guardstats.pool([results] * 2).conf_int(), results.conf_int(), 1e-6)
    assert results.estimand == "target"
