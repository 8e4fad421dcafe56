"""The order of domains in time."""

import numpy as np
import pandas as pd
import pytest

from guardstats import GUARD
from guardstats.data.sample.periods import order_in_time
from guardstats.exceptions import InputError, PeriodsWarning
from guardstats.model import inputs_of
from tests.samples import FORMULA, clinics, model


def ordered(labels, fitted=(), dtype=object):
    return order_in_time(pd.Series(labels, dtype=dtype), labels, fitted)


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "spelled",
    [
        "2|9|10",
        "round 2|Round 9|round 10",
        "visit-1|visit-2|visit-10",
        "day -7|day 0|day 14",
        "2018Q4|2019Q1|2019Q2",
        "Q3 2018|Q4 2018|Q1 2019",
        "2018-Q4|2019-Q1",
        "H2 2018|H1 2019",
        "Nov 2018|December 2018|Jan 2019",
        "February|Mar|April",
        "Dec-99|Jan-00",
        "Nov 30, 2018|Feb 1, 2019",
        "201812|201901",
        "Nov-18|Dec-18|Jan-19",
        "Jan-65|Jan-68|Jan-70|Jan-75",
        "1998-99|1999-00|2000-01",
        "1999-2000|2001-2002",
        "2018-9-30|2018-10-1",
        "2018.9|2018.10|2019.1",
        "11/2018|2/2019",
        "30NOV2018|01FEB2019",
        "2018-W9|2018-W10|2019-W1",
    ],
)
def test_usual_spellings_are_put_in_time(spelled, dtype):
    labels = spelled.split("|")
    assert ordered(labels[::-1], dtype=dtype) == (labels, False)


@pytest.mark.parametrize(
    "spelled",
    [
        "pre|post",
        "Peru|Chile|Mali",
        "01/02/2018|02/01/2018",
        "Winter 2018|Fall 2018",
        "6 months|1 year",
        "2 years ago|1 year ago",
        "wave1|wave01",
        "122018|012019",
        "Nov|Dec|Jan",
        "Q3|Q4|Q1",
        "Dec-05|Jan-20",
        "FY98|FY99|FY01",
        "FY2019 Dec|FY2019 Jan",
        "Dec 2018-19|Jan 2018-19",
    ],
)
def test_other_labels_are_refused(spelled):
    with pytest.raises(InputError, match="ordered categorical"):
        ordered(spelled.split("|")).settled()


def test_a_pair_is_ordered_by_its_year_wherever_that_stands():
    pairs = [(11, 2019), (3, 2020), (12, 2020), (1, 2021)]
    for labels in (pairs, [pair[::-1] for pair in pairs], [(f"Q{m // 4}", y) for m, y in pairs]):
        assert ordered(labels[::-1]).settled() == labels
    assert ordered([(3, 20), (1, 21)]).guessed


def test_an_order_of_the_users_stands():
    for labels, flag in ((["w10", "w2"], True), (["w3", "w2"], False)):
        assert ordered(labels, dtype=pd.CategoricalDtype(labels, flag)) == (labels, False)
    frames = dict(
        zip(["w1", "w10", "w2", "w3"], dict([*clinics().groupby("site")]).values(), strict=True)
    )
    built = GUARD.from_formula(FORMULA, frames, target="w1", ordered=True)
    assert inputs_of(built).study.periods.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("fitted", "target", "place"),
    [
        (["Q3 2018", "Q4 2018"], "Q1 2019", 2),
        (["w8", "w9", "w11"], "w10", 2),
        (["2017", "2019"], 2018, 1),
    ],
)
def test_the_target_is_placed_among_fitted_sources(fitted, target, place):
    assert ordered([target], fitted) == ([*fitted[:place], target, *fitted[place:]], False)


def test_a_model_ranks_its_periods_and_keeps_its_columns():
    data = clinics()
    data["site"] = data["site"].map({"a": "w11", "b": "w8", "c": "w9", "d": "w10"})
    study = inputs_of(model(data, target="w11", ordered=True)).study
    assert study.labels == ("w11", "w10", "w8", "w9")
    np.testing.assert_array_equal(study.periods, [0, -1, -3, -2])


def test_an_unknown_order_is_refused_only_if_it_is_used(data):
    model(data)
    with pytest.raises(InputError, match="'a', 'b', 'c', 'd' are taken as periods"):
        model(data, ordered=True)
    data["site"] = pd.Categorical(data["site"], list("dbca"), ordered=True)
    assert inputs_of(model(data, ordered=True)).study.periods.tolist() == [0, -3, -2, -1]


def test_cp_says_that_it_ignores_the_order(data):
    years = model(data.assign(site=3 - data.index // 200), target=3, ordered=True)
    guided = years.fit(penalty="guided")
    for by_cp in (lambda: years.fit(penalty="cp"), lambda: guided.refit(penalty="cp")):
        with pytest.warns(PeriodsWarning, match="ordered=True has no effect"):
            by_cp()
