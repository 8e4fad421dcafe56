"""The log-linear model's metric, its dispersion and its units."""

import numpy as np
import pytest
from scipy import stats

from guardstats import baselines
from guardstats.exceptions import DataWarning, SeparationWarning
from tests.samples import (
    assert_same_but_for_draws,
    guided_fit,
    lengths,
    model,
    numbers,
    sites,
    tables,
    without_folds,
)

USUAL = [0.0, 0.3, 0.3]


def poisson(data, formula="y ~ u + v", **options):
    return guided_fit(data, formula, family="poisson", **options)


def assert_distances_are_taken_at(pilot, results, data):
    design = data.assign(one=1)[["one", "u", "v"]].to_numpy()
    gaps = design @ results.library.sub(results.library[0], axis=0).to_numpy()
    expected = np.exp(design @ pilot) @ gaps**2 / len(data)
    np.testing.assert_allclose(results.diagnostics.domains["distance"], expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The slopes of 'table 3' are far")
def test_the_pilot_has_the_usual_sources_slopes_and_the_targets_level():
    data = sites([[1, 0.3, 0.3]], n_labeled=40, family="poisson")
    columns = np.array([[0, 0.2, 0.3], [0, 0.3, 0.4], [0, 0.4, 0.2], [0, 9, 0]])
    slopes, labeled = columns[:3, 1:].mean(axis=0), data.dropna()
    # Firth's fit of a level adds half an event.
    level = np.log((labeled["y"].sum() + 0.5) / np.exp(labeled[["u", "v"]] @ slopes).sum())
    with pytest.warns(DataWarning, match="table 3"):
        results = poisson(data, fitted_sources=tables(columns, 0.05))
    assert_distances_are_taken_at([level, *slopes], results, data)


def test_a_pilot_that_the_labels_reject_gives_way_to_their_own_fit():
    data = sites([[1, -1, 0.3]], n_labeled=100, family="poisson")
    results = poisson(data, fitted_sources=tables([[-1, 1.5, 0.3]] * 3, 0.05))
    assert_distances_are_taken_at(baselines.target_only(results).params, results, data)
    assert (lengths(results) < 1.5 * lengths(baselines.target_only(results))).all()


def test_labels_with_no_event_are_not_read_at_a_steep_pilot():
    data = sites([[-30, 0, 0], USUAL], n_labeled=20, family="poisson")
    with pytest.warns(SeparationWarning, match="no event"):
        results = poisson(data[:300], fitted_sources=tables([[-2, 4, 0]] * 5, 0.05))
        own = baselines.target_only(poisson(data))
    assert (lengths(results) < 2.5 * lengths(own)).all()


def test_a_target_with_no_event_is_as_uncertain_as_in_a_logistic_model():
    """For rare events the two likelihoods are the same."""
    data = sites([USUAL], n_labeled=200).assign(y=lambda d: 0 * d["y"])
    rare = tables([[-5.5, 0.1, 0.3], [-5, 0.3, 0.5], [-6, 0.5, 0.1]], 0.05)
    with pytest.warns(SeparationWarning, match="no event"):
        rates, odds = (
            guided_fit(data, family=f, fitted_sources=rare) for f in ("poisson", "binomial")
        )
    np.testing.assert_allclose(lengths(rates), lengths(odds), rtol=0.1)


def test_a_target_with_no_event_takes_the_sources_dispersion():
    """Five times a Poisson count has a dispersion of five."""
    data = sites([[-30, 0, 0], USUAL, USUAL], n_labeled=40, family="poisson")
    data["y"] *= 5
    data.loc[300, "y"] = 1
    with pytest.warns(SeparationWarning, match="no event"):
        fives = baselines.target_only(poisson(data, "y ~ 1"))
        ones = baselines.target_only(poisson(data.assign(y=np.ceil(data["y"] / 5)), "y ~ 1"))
    assert (fives.bse / ones.bse).item() ** 2 == pytest.approx(5, rel=0.3)


def test_under_separation_neither_the_currency_nor_its_cents_matter():
    data = sites([USUAL] * 3, n_labeled=60, family="poisson")
    data["y"] *= np.random.default_rng(0).gamma(2, 500, len(data))
    data.loc[data.eval("site == 0 and v > 0"), "y"] *= 0
    with pytest.warns(SeparationWarning):
        cents, thousands = (
            numbers(poisson(data.assign(y=data["y"].round(2) / unit)))[1:] for unit in (1, 1_000)
        )
        rounded = [
            without_folds(model(data.round({"y": n}), "y ~ u + v", target=0, family="poisson"), 1e3)
            for n in (0, 2)
        ]
    np.testing.assert_allclose(thousands, cents, rtol=1e-4, atol=1e-8)
    assert_same_but_for_draws(*rounded, rtol=0.01)


def test_the_unit_of_exposure_does_not_matter_when_a_source_lacks_a_level():
    data = sites([USUAL] * 3, n_labeled=60, family="poisson")
    data = data.assign(time=np.exp(data["v"]), old=data["v"] > 0).query("site != 1 or old")
    years, days = (
        poisson(data.assign(time=data["time"] * unit), "y ~ u + old", exposure="time")
        for unit in (1, 365)
    )
    np.testing.assert_allclose(years.params - days.params, [np.log(365), 0, 0], atol=1e-5)
    np.testing.assert_allclose(lengths(days), lengths(years), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("rate", [0.5, 1.5, 5])
@pytest.mark.parametrize("factor", [10, 100, 1_000])
def test_about_ten_labels_overrule_a_source_in_other_units(rate, factor):
    for seed, n_labeled in enumerate([6, 6, 8, 10, 10, 14]):
        data = sites([[np.log(rate), 0.3, 0]] * 2, n_labeled, n=200, family="poisson", seed=seed)
        data.loc[200:, "y"] *= factor
        expected = model(data, "y ~ u + v", target=0, family="poisson").fit(n_draws=2).predict()
        # This is the exact upper 99% limit for the mean of a Poisson count.
        assert expected.sum() < stats.gamma(data["y"][:200].sum() + 1).ppf(0.995)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("factor", [50, 1_000])
def test_filling_in_a_slope_leaves_the_level_where_the_labels_put_it(factor):
    """The three labels with v = 0 say little of its effect, and their own fit has a wild slope."""
    data = sites([[-1, 0.3, 0]] * 2, n_labeled=10, family="poisson")
    data["v"] = 1.0 * (data["v"] > 0)
    data.loc[:9, "u"] = [0.3, 0.8, 0.3, -1.3, 0.9, 0.4, -0.5, 0.6, 0.4, 0.3]
    data.loc[:9, ["v", "y"]] = np.transpose([np.arange(10) < 7, np.bincount([1, 4, 4], None, 10)])
    data.loc[300:, "y"] *= factor
    assert poisson(data).predict().sum() == pytest.approx(3, abs=np.sqrt(3))
