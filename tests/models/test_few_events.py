"""Targets with fewer events than terms, where Firth's half events outnumber the real ones."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import guardstats
from guardstats import GUARD, baselines
from guardstats.exceptions import SeparationWarning

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")

NAMES = [f"x{j}" for j in range(20)]


def rare(seed):
    """100 target rows with about five events, and three sources that are just like them."""
    rng, site = np.random.default_rng(seed), np.repeat([0, 1, 2, 3], [100, 400, 400, 400])
    data = pd.DataFrame(rng.normal(size=(len(site), 20)), columns=NAMES).assign(site=site)
    rate = 0.1 * np.exp(0.5 * data["x0"])
    time, end = rng.exponential(1 / rate), np.where(site == 0, 0.5, 8.0)
    return data.assign(rate=rate, time=np.minimum(time, end), dead=1.0 * (time < end))


def built(data, outcome, names=NAMES, **options):
    formula = f"{outcome} ~ {' + '.join(names)}"
    return GUARD.from_formula(formula, data, domain="site", target=0, **options)


@pytest.mark.parametrize("seed", range(4))
def test_half_events_do_not_raise_a_risk(seed, tmp_path):
    data = rare(seed)
    results = built(data, "time", status="dead").fit()
    truth = -np.expm1(-4 * data["rate"][:100]).mean()
    assert results.predict(data[:100], times=4).mean() == pytest.approx(truth, rel=0.3)
    results.save(tmp_path / "fit")
    again = guardstats.load(tmp_path / "fit").refit(penalty="guided")
    np.testing.assert_allclose(again.params, results.params)


def test_no_event_lowers_a_rate_however_many_terms_there_are():
    data = rare(0)
    counts = np.random.default_rng(1).poisson(data["rate"]) * (data["site"] > 0)
    results = built(data.assign(count=counts), "count", family="poisson").fit()
    assert results.predict().mean() < counts[100:].mean()


def test_a_hazard_ratio_from_few_events_has_about_the_error_of_coxs():
    ratios = []
    for data in map(rare, range(12)):
        own = data[:100]
        if own["dead"].sum() >= 4:
            cox = sm.PHReg(own["time"], own[NAMES[:2]], status=own["dead"]).fit()
            errors = baselines.target_only(built(data, "time", NAMES[:2], status="dead")).bse
            ratios.extend(errors[NAMES[:2]] / cox.bse)
    assert len(ratios) > 10 and min(ratios) > 0.8 and np.median(ratios) < 1.3


def low_risk(seed, n_events, n_labeled=1000):
    """Sources with a risk of 8%, and a target with a few events, wherever its covariates are."""
    rng, site = np.random.default_rng(seed), np.repeat([0, 1, 2, 3], [n_labeled, 800, 800, 800])
    data = pd.DataFrame(rng.normal(size=(len(site), 3)), columns=NAMES[:3]).assign(site=site)
    dead = (rng.random(len(site)) < special.expit(data["x0"] - data["x1"] / 2 - 3)) & (site > 0)
    dead[:n_events] = True
    return data.assign(dead=1.0 * dead)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("n_events", [0, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_expects_no_more_events_than_the_labels_allow(family, n_events, seed):
    results = built(low_risk(seed, n_events), "dead", NAMES[:3], family=family).fit()
    exact = stats.binomtest(n_events, 1000).proportion_ci(0.99)
    assert exact.low < results.predict().mean() < exact.high
    assert exact.low < results.get_prediction(average=True).predicted_mean.item() < exact.high


def test_nor_more_non_events():
    data = low_risk(0, 1)
    results = built(data, "I(1 - dead)", NAMES[:3], family="binomial").fit()
    assert (1 - results.predict()).mean() < stats.binomtest(1, 1000).proportion_ci(0.99).high


def with_times(data):
    """Each event comes at some time in a year of follow-up."""
    moments = np.random.default_rng(0).uniform(0.01, 1, len(data))
    return data.assign(time=np.where(data["dead"] == 1, moments, 1.0))


@pytest.mark.parametrize("family", ["binomial", "poisson", None])
@pytest.mark.parametrize("seed", range(2))
def test_expected_events_rise_with_the_observed(family, seed):
    counts, expected = [0, 1, 2, 3, 4, 6, 9, 14, 24], []
    for count in counts:
        data = with_times(low_risk(seed, count, n_labeled=280))
        options = {"family": family} if family else {"status": "dead", "horizon": 1}
        results = built(data, "dead" if family else "time", NAMES[:3], **options).fit(n_draws=2)
        expected.append(results.predict(data[:280]).sum())
    # The noise of a count is its root.
    assert (np.maximum.accumulate(expected) - expected < np.sqrt(np.add(counts, 1))).all()
    bounds = [280 * stats.binomtest(count, 280).proportion_ci(0.99).high for count in counts]
    assert (np.array(expected) < bounds).all()


@pytest.mark.parametrize("family", ["binomial", "poisson", None])
@pytest.mark.parametrize("n_events", [4, 8, 15])
def test_a_level_that_is_not_borrowed_averages_to_the_labels(family, n_events):
    data = rare(1)
    own = rare(2)[100:].assign(site=0, dead=1.0 * (np.arange(1200) < n_events))
    data = with_times(pd.concat([own, data[100:]], ignore_index=True))
    options = {"family": family} if family else {"status": "dead", "horizon": 1}
    model = built(data, "dead" if family else "time", NAMES[:8], target_specific="1", **options)
    average = model.fit().get_prediction(average=True).predicted_mean.item()
    assert 1200 * average == pytest.approx(n_events, abs=0.4 * np.sqrt(n_events))


@pytest.mark.parametrize("n_labeled", [0, 30])
def test_a_level_that_always_has_the_event_is_estimated_with_a_warning(n_labeled):
    data = low_risk(0, 12, n_labeled=200)
    data["coma"] = (data.index % 25 == 0) & (data.index >= 30)
    data.loc[data["coma"], "dead"] = 1.0
    data.loc[n_labeled:199, "dead"] = np.nan
    with pytest.warns(SeparationWarning, match="Only sources that are separated in 'coma"):
        results = built(data, "dead", ["x0", "coma"], family="binomial").fit()
    assert results.params["coma[T.True]"] > 2
    assert results.predict(data[data["coma"]]).min() > 0.7


def test_labels_that_miss_a_heavy_tail_do_not_overrule_the_sources():
    levels = []
    for seed in range(8):
        rng, site = np.random.default_rng(seed), np.repeat(range(4), [500, 3000, 3000, 3000])
        data = pd.DataFrame(rng.normal(size=(len(site), 2)), columns=NAMES[:2]).assign(site=site)
        large = (rng.random(len(site)) < 0.01) & (data.index >= 100)
        data["cost"] = 1.0 * rng.poisson(np.where(large, 120, 2))
        data.loc[100:499, "cost"] = np.nan
        levels.append(built(data, "cost", NAMES[:2], family="poisson").fit().predict().mean())
    assert np.mean(levels) > 0.82 * (0.99 * 2 + 0.01 * 120)
