"""One bad source must not spoil a fit."""

import numpy as np
import pandas as pd
import pytest

from guardstats import baselines
from guardstats.exceptions import DataWarning, GUARDWarning
from tests.samples import guided_fit, lengths, model, sites, tables

USUAL = [0.0, 0.3, 0.3]
WILD = tables([[0, 8, 0]], 0.05)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.BorrowedWholeWarning")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_outlying_source_is_named_and_takes_no_part_in_the_guide(family):
    data = sites([USUAL] * 4, n_labeled=0, family=family)
    without = guided_fit(data, family=family)
    with pytest.warns(DataWarning, match="coefficients of 'table 0' are far"):
        results = guided_fit(data, family=family, fitted_sources=WILD)
    np.testing.assert_allclose(results.library[0], without.library[0], atol=0.01)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.DataWarning")
def test_a_wild_source_does_not_carry_off_the_interval():
    data = sites([USUAL] * 3, n_labeled=200, family="poisson")
    results = guided_fit(data, family="poisson", fitted_sources=WILD)
    own = baselines.target_only(guided_fit(data, family="poisson"))
    assert (lengths(results, estimand="target") < 1.5 * lengths(own)).all()


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
def test_one_source_in_other_units_does_not_set_the_residual_variance():
    data = sites([USUAL] * 4, n_labeled=0)
    data.loc[data["site"] == 3, "y"] *= 100
    assert guided_fit(data, trust="y").scale == pytest.approx(1, rel=0.2)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.DataWarning")
def test_labels_refute_the_variance_of_sources_that_are_all_in_other_units():
    data = sites([USUAL] * 4, n_labeled=40)
    data.loc[data["site"] > 0, "y"] *= 100
    results = guided_fit(data, trust="y")
    assert (lengths(results) < 1.5 * lengths(baselines.target_only(results))).all()


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("seed", range(4))
def test_small_tables_of_rates_give_intervals_like_the_targets_own(seed):
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([range(4), range(-3, 4), (0, 1), (0, 1)])
    data = cells.to_frame(index=False, name=["site", "u", "v", "sex"])
    data["years"] = 2_000 * np.exp(-(data["u"] ** 2) / 1.5) * rng.uniform(0.5, 1.5, len(data))
    data["y"] = rng.poisson(data["years"] * np.exp(-2 + 0.4 * data["u"] + 0.7 * data["v"]))
    results = guided_fit(data, family="poisson", exposure="years")
    own = baselines.target_only(results)
    assert (lengths(results, estimand="target") < 2 * lengths(own)).all()


def test_no_warning_lists_hundreds_of_terms():
    data = sites([USUAL] * 2, n_labeled=8, n=600).assign(ward=lambda d: d.index % 200)
    with pytest.warns(GUARDWarning) as caught:
        guided_fit(data, "y ~ C(ward)")
    longest = max((str(warning.message) for warning in caught), key=len)
    assert "C(ward)" in longest
    assert len(longest) < 600


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.SeparationWarning")
@pytest.mark.filterwarnings("ignore::guardstats.exceptions.FewLabelsWarning")
def test_a_source_with_its_events_swapped_gets_no_weight():
    data = sites([[-2.5, 0.8, 0.8]] * 6, n_labeled=30, n=1_500)
    noise = np.random.default_rng(1).normal(size=len(data))
    events = data["y"] + 1.5 * noise > 0
    data["y"] = (events ^ (data["site"] == 5)).astype(float).where(data["y"].notna())
    without = guided_fit(data[data["site"] < 5], family="binomial")
    with pytest.warns(DataWarning, match="coefficients of 5 are far"):
        results = guided_fit(data, family="binomial")
    assert results.domain_weights[5] == results.level_weights[5] == 0
    np.testing.assert_allclose(results.params, without.params, atol=0.02)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
def test_no_event_in_thirty_outweighs_sources_with_a_high_risk():
    data = sites([[0.4, 0.2, 0.2]] * 3, n_labeled=30)
    data["y"] = ((data["y"] > 0) & (data["site"] > 0)).astype(float).where(data["y"].notna())
    # The exact upper limit for 0 of 30 is 0.116.
    assert guided_fit(data, family="binomial").predict().mean() < 0.116


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("factor", [10, 100, 1_000])
def test_ten_measurements_overrule_a_source_in_other_units(factor):
    for seed in range(4):
        data = sites([[3, 0.5, 0.5]] * 2, n_labeled=10, n=200, seed=seed)
        data.loc[200:, "y"] *= factor
        # The labels' own errors are about 1 / √10.
        found = guided_fit(data, trust="y").params
        np.testing.assert_allclose(found, [3, 0.5, 0.5], atol=3 / np.sqrt(10))


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize(
    "rule", [{}, {"penalty": "cp"}, {"penalty": 0.1}, {"radius": 1}, {"retune": True}]
)
def test_sources_that_lend_nothing_get_no_weight(rule):
    built = model(sites([USUAL] * 3, 60), "y ~ u + v", target=0, target_specific="1 + u + v")
    results = built.fit(**rule)
    assert results.domain_weights.tolist() == results.level_weights.tolist() == [1, 0, 0]


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("penalty", ["guided", "cp"])
def test_a_source_with_no_event_gets_no_weight_beside_one_that_lends(penalty):
    data = sites([USUAL, [-30, 0, 0], USUAL], n_labeled=60, family="poisson")
    results = model(data, "y ~ u + v", target=0, family="poisson").fit(penalty=penalty)
    assert results.domain_weights[1] == results.level_weights[1] == 0
    assert results.domain_weights[2] > 0.3
