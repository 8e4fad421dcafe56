"""The guide, against closed forms. With no label, it is the target's column of the library."""

import numpy as np
import pytest
from scipy import stats

from guardstats import GUARD, baselines
from guardstats.results.guard import record_of
from tests.samples import guided_fit, lengths, sites, tables

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.BorrowedWholeWarning")

# A slope of 1 makes s = 1 for tables alone, as it is for rows.
USUAL = [0.0, 1.0, 0.0]


def unlabeled(coefficients, errors=1e-4):
    return guided_fit(sites([USUAL], n_labeled=0), fitted_sources=tables(coefficients, errors))


def guide_variances(results):
    return np.diag(results.cov_library().loc[0, 0])


def at_levels(deviation, count):
    """Coefficients whose intercepts have mean 0 and exactly this standard deviation."""
    levels = deviation * stats.zscore(np.arange(count), ddof=1)
    return [[level, *USUAL[1:]] for level in levels]


def test_a_target_may_differ_from_sources_that_all_agree():
    any_direction, level = np.mean(np.square([0, 0.02, 0.06, 0.2])), np.mean(np.square([0, 0.15]))
    expected = 0.35 * (any_direction + np.array([level, 0, 0]))
    np.testing.assert_allclose(guide_variances(unlabeled([USUAL] * 8)), expected, rtol=0.01)


def test_a_target_may_differ_from_its_sources_by_more_than_they_do():
    results = unlabeled(at_levels(1, 30))
    exchangeable = np.dot([1, 4, 16], [0.75, 0.2, 0.05]) * (1 + 1 / 30)
    expected = 0.65 * exchangeable + 0.35 * np.mean([0.1, 0.5, 2])
    assert guide_variances(results)[0] == pytest.approx(expected, rel=0.05)


def test_with_no_label_the_errors_intervals_and_joint_tests_are_the_posteriors():
    results = unlabeled(at_levels(1, 8)).refit(estimand="guard")
    deviations = np.sqrt(guide_variances(results))
    np.testing.assert_allclose(results.bse, deviations, rtol=0.01)
    np.testing.assert_allclose(lengths(results), 2 * stats.norm.ppf(0.98) * deviations, rtol=0.01)
    joint = results.wald_test((np.eye(3), USUAL + 1.5 * deviations))
    assert joint.pvalue == pytest.approx(stats.chi2(3).sf(3 * 1.5**2) / 0.8, rel=0.01)


def test_the_guide_goes_halfway_to_the_mixed_model():
    """The prior weighs these two alike. A mixed model weighs each slope by its own precision."""
    columns = np.array([USUAL, [0, 1.05, 0.05]])
    errors = np.array([[0.1, 0.05, 0.1], [0.1, 0.1, 0.05]])
    mixed = np.average(columns, axis=0, weights=errors**-2)
    guide = unlabeled(columns, errors).library[0]
    np.testing.assert_allclose(guide, (columns.mean(axis=0) + mixed) / 2, atol=1e-4)


def test_a_target_on_the_line_through_its_sources_is_predicted_to_stay_on_it():
    """Each site has ten equal slopes. A mixed model would give the unseen one their mean, 0."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(5), 300)
    x = rng.normal(size=(len(site), 10))
    x[:100, -1] = 0
    y = np.array([1, -1, -0.5, 0.5, 1])[site] * x.sum(axis=1) + rng.normal(size=len(site))
    y[100:300] = np.nan
    guide = GUARD(y, x, domain=site, target=0).fit().library[0]
    assert guide.iloc[-1] == pytest.approx(1, abs=0.2)


def test_the_guide_stands_in_for_fewer_than_three_labels():
    two, three = (sites([[1, 0, 0]] * 6, n_labeled) for n_labeled in (2, 3))
    two.loc[:1, "y"] = [1, 3]
    assert guided_fit(two, "y ~ 1").library.iloc[0, 0] == pytest.approx(1, abs=0.2)
    assert guided_fit(three, "y ~ 1").library.iloc[0, 0] == pytest.approx(three["y"][:3].mean())


def test_each_block_takes_the_fit_that_is_nearest_the_guide():
    """Cp would follow these few labels, whose slope is off by chance."""
    data = sites([USUAL], n_labeled=12)
    data["y"] += 0.5 * data["v"] - (data["y"] * data["v"]).mean() * data["v"]
    results = guided_fit(data, fitted_sources=tables([USUAL] * 8, 0.01))
    assert results.params["v"] == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("as_rows", [True, False], ids=["rows", "tables"])
def test_sites_five_deviations_apart_show_it_and_cover_a_target_with_no_label(as_rows):
    sources = at_levels(5, 8)
    results = guided_fit(sites([USUAL, *sources], 0)) if as_rows else unlabeled(sources)
    assert record_of(results).mixture.guide.spreads[0] == pytest.approx(5, rel=0.3)
    # A new site is N(0, 5²), wherever this one happens to be.
    limits = results.conf_int(estimand="guard").loc["Intercept"]
    assert np.diff(stats.norm(0, 5).cdf(limits)) > 0.95


@pytest.mark.parametrize("level", [10, 1_000])
def test_a_target_far_from_all_its_sources_keeps_its_own_level(level):
    results = guided_fit(sites([[level, 1, 0], *[USUAL] * 8], n_labeled=20))
    own = baselines.target_only(results)
    assert results.params.iloc[0] == pytest.approx(own.params.iloc[0], abs=2 * own.bse.iloc[0])
    assert lengths(results)[0] < 2 * lengths(own)[0]
