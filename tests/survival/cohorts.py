"""Small cohorts with a known hazard."""

import numpy as np
import pandas as pd

from guardstats import GUARD

TERMS = ["age", "male"]


def cohorts(seed=0, sizes=(200, 300, 300), end=8.0):
    """Site 0 is the target, and is followed to `end`. The cumulative hazard is `cumulative`."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    n = len(site)
    data = pd.DataFrame({"site": site, "age": rng.normal(60 + site, 10), "male": rng.random(n)})
    data["male"] = 1 * (data["male"] < 0.5)
    time = (rng.exponential(size=n) / cumulative(data, 1.0)) ** (1 / 1.5)
    censored = np.minimum(rng.uniform(0, 24, n), np.where(site == 0, end, 8.0))
    data = data.assign(time=np.minimum(time, censored), dead=1.0 * (time < censored))
    entry = np.where(rng.random(n) < 0.5, 0, rng.uniform(0, 3, n))
    return data.assign(entry=entry, w=rng.integers(1, 4, n))


def cumulative(data, time):
    return 0.03 * time**1.5 * np.exp(0.05 * (data["age"] - 60) + 0.5 * data["male"])


def model(data, formula="time ~ age + male", **options):
    options = {"domain": "site", "target": 0, "status": "dead"} | options
    return GUARD.from_formula(formula, data, **options)
