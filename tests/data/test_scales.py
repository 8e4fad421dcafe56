"""Exposures, offsets and outcomes on the wrong scale are refused, and right ones pass."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from guardstats.exceptions import InputError
from tests.samples import events, model

DATA = events()
TIME, SITE = DATA["time"], DATA["site"]
CODED, DAYS_AT_C = TIME.mask(DATA.index % 40 == 0, 999), TIME.mask(SITE == "c", 365 * TIME)


def rates(data=DATA, formula="count ~ age + sex", **options):
    return model(data, formula, family="poisson", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": CODED}, "exposure.* is 999 in 30 rows"),
        ({"offset": np.log(CODED)}, "offset.* is 999 in 30 rows"),
        ({"exposure": DAYS_AT_C}, "in 'c' and .*units"),
        ({"offset": np.log(DAYS_AT_C)}, "in 'c' and .*units"),
        ({"exposure": TIME.mask(SITE == "a", TIME / 12)}, "in 'a' and .*units"),
        ({"offset": TIME}, "pass it as exposure="),
        ({"exposure": np.log(365 * TIME)}, "pass it as offset="),
    ],
)
def test_a_doubtful_exposure_is_refused_unless_trusted(options, message):
    with pytest.raises(InputError, match=message):
        rates(**options)
    rates(**options, trust=list(options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": 365 * TIME}, "offset.* runs from.*exposure="),
        ({"offset": 12 * TIME}, "offset.* has the quartiles.*exposure="),
        ({"exposure": np.log(TIME)}, "negative.*offset="),
        ({"exposure": pd.to_timedelta(TIME, unit="D")}, "pd.Timedelta"),
        ({"exposure": pd.to_timedelta(TIME, unit="D").astype(object)}, "pd.Timedelta"),
        ({"offset": DATA[["time", "age"]]}, "offset must have one value"),
    ],
)
def test_an_impossible_exposure_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        rates(**options)


def test_a_risk_as_offset_is_refused_and_its_logit_is_not():
    logit = 0.03 * (DATA["age"] - 50)
    model(DATA, "event ~ sex", family="binomial", offset=logit)
    with pytest.raises(InputError, match="predicted risk"):
        model(DATA, "event ~ sex", family="binomial", offset=expit(logit))


@pytest.mark.parametrize("seed", range(5))
def test_sites_of_any_size_and_follow_up_that_ends_at_the_event_pass(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"site": np.repeat(list("abcd"), 30), "age": np.tile(range(30), 4)})
    size = np.repeat(10 ** rng.uniform(3, 6, 4), 30) * np.exp(-table["age"] / 15)
    table["count"] = rng.poisson(size * 0.002 * np.exp(table["age"] / 12))
    rates(table, "count ~ age", exposure=size)
    rates(table, "count ~ age", offset=np.log(size))
    days = np.ceil(rng.exponential(900, len(DATA))).clip(max=1_000)
    rates(DATA.assign(count=1 * (days < 1_000)), offset=np.log(days))
    rates(DATA.assign(count=1 * (days < 1_000)), exposure=days / 365)


def test_a_yes_no_outcome_in_other_codes_is_refused():
    with pytest.raises(InputError, match=r"'event' is only ever 1 or 2.*I\(event == 1\)"):
        rates(DATA.assign(event=2 - DATA["event"]), "event ~ sex")
    with pytest.raises(InputError, match="1 or 2 in 'b'"):
        rates(DATA.assign(event=DATA["event"] + (SITE == "b")), "event ~ sex")
    stray = DATA.assign(event=DATA["event"].mask(DATA.index == 500, 8))
    with pytest.raises(InputError, match="'event' is 8 in 1 row"):
        rates(stray, "event ~ sex")
    with pytest.raises(InputError, match="code for missing"):
        model(stray, "event ~ sex", family="binomial")
