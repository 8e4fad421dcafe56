"""A seeded slice of the ordinary studies. `benchmarks/ordinary.py` draws hundreds."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.checks import QUANTITIES, RUNAWAY, faults, mean_over_studies, measure, scored
from tests.ordinary import PACKAGES, draw

OUTCOMES = ["number", "event", "count", "cost", "time"]
# One source is cheap. Its rows are sound, so that no study is refused.
CHEAP = {"sources": 1, "given_as": "rows", "corruption": None, "candidates": False}


def measured(studies):
    each = [measure(study).assign(seed=seed) for seed, study in enumerate(studies)]
    return scored(pd.concat(each, ignore_index=True))


@pytest.fixture(scope="module")
def numbers():
    """Studies with enough events that an interval of the wrong length shows."""
    ample = CHEAP | {"labels": 300, "event_rate": 0.3, "levels_apart": 0.3, "rarest_level": 0.25}
    return measured(draw(s, 300, outcome=OUTCOMES[s % 5], clusters=0, **ample) for s in range(20))


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_each_quantity_covers_its_truth_and_is_about_as_long_as_the_labels_own(numbers, quantity):
    own = numbers[numbers["quantity"] == quantity]
    assert len(own) and own[["covers", "guard_covers", "length"]].notna().all(axis=None)
    # A study's numbers may all miss together, so the error is that of a count of studies.
    assert own["covers"].mean() >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / own["seed"].nunique())
    assert 0.75 < own["length"].median() < 1.25
    assert (own[["own_error", "blend_error"]].abs() < RUNAWAY).all(axis=None)


def test_all_numbers_together_cover_and_their_standard_errors_are_of_the_right_size(numbers):
    share, error = mean_over_studies(numbers["covers"], numbers["seed"])
    assert share + 2 * error >= 0.95 and error < 0.025
    square, error = mean_over_studies(numbers["own_error"] ** 2, numbers["seed"])
    assert abs(square - 1) < 3 * error < 0.6


def test_the_own_averages_of_a_rare_event_are_not_pulled_toward_one_half():
    """Firth's five half events would double a risk of 0.04 in 60 labels."""
    rare = {"outcome": "event", "labels": 60, "event_rate": 0.03, "levels_apart": 0.0}
    found = measured(draw(seed, 300, clusters=0, **rare, **CHEAP) for seed in range(10))
    for quantity in ("average", "subgroup, a term", "subgroup, no term"):
        own = found[found["quantity"] == quantity]
        bias, error = mean_over_studies(own["own"] - own["truth"], own["seed"])
        assert abs(bias) < 3 * error and own["covers"].mean() >= 0.9


def test_the_monte_carlo_error_counts_studies_and_not_their_numbers():
    values = pd.Series([0.0, 1, 1, 0, 1])
    copies = pd.concat([values] * 7)
    found = mean_over_studies(copies.reset_index(drop=True), pd.Series(copies.index))
    np.testing.assert_allclose(found, [values.mean(), values.sem()])


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_an_ordinary_study_has_no_fault(seed):
    study = draw(seed, 200, outcome=OUTCOMES[seed], sources=seed % 3 + 1, corruption=None)
    assert faults(study) == []


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize(
    ("seed", "largest"),
    [
        pytest.param(2529543809081640, 1_000, id="kernels that the cells cannot tell apart"),
        pytest.param(4116298420887900, 1_000, id="a verified level that is separated"),
        pytest.param(2395, 400, id="unreviewed rows that differ only in their clusters"),
    ],
)
def test_the_order_of_the_rows_breaks_no_tie(seed, largest):
    study = draw(seed, largest)
    shuffled = {name: site.sample(frac=1, random_state=0) for name, site in study.sites.items()}
    first, second = (one.model().fit() for one in (study, replace(study, sites=shuffled)))
    assert ((first.params - second.params).abs() < 1e-4 * first.bse).all()


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
def test_a_level_with_no_event_in_any_source_has_about_the_error_of_half_an_event():
    # Two small sources of counts have the level, and one of them has a wild carried fit.
    error = draw(2159, 400).model().fit().bse["region[T.west]"]
    assert 1 < error / np.sqrt(2) < 4


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("package", PACKAGES)
def test_a_source_in_its_own_package_and_terms_gives_the_same_fit(package):
    if not PACKAGES[package]:
        pytest.skip(f"{package} is not available.")
    fixed = {"sources": 2, "corruption": None, "package": package, "given_as": "rows/model"}
    # With enough events, each package's fit has a finite maximum to agree on.
    fixed |= {"labels": 100, "event_rate": 0.3, "rarest_level": 0.25, "levels_apart": 0.0}
    studies = (draw(seed, 200, **fixed) for seed in itertools.count())
    study = next(s for s in studies if package in s.given_as.values() and s.facts["dates"])
    forms = {name: "model" if form == package else form for name, form in study.given_as.items()}
    own, usual = (s.model().fit() for s in (study, replace(study, given_as=forms)))
    np.testing.assert_allclose((own.params - usual.params) / usual.bse, 0, atol=0.01)
