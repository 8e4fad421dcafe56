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


def two_causes(seed=0, sizes=(200, 300, 300), levels=(0.0, 0.0)):
    """Add a competing cause with a constant hazard. `levels` move the target's two log hazards."""
    data = cohorts(seed, sizes)
    rng, own = np.random.default_rng([seed, 1]), (data["site"] == 0).to_numpy()
    first = (rng.exponential(size=len(data)) / cumulative(data, 1.0) / np.exp(levels[0] * own)) ** (
        1 / 1.5
    )
    second = rng.exponential(size=len(data)) / other_hazard(data) / np.exp(levels[1] * own)
    times = np.column_stack([np.minimum(rng.uniform(0, 24, len(data)), 8), first, second])
    cause = np.array(["censored", "relapse", "death"])[times.argmin(axis=1)]
    return data.assign(time=times.min(axis=1), cause=cause).drop(columns="dead")


def other_hazard(data):
    return 0.08 * np.exp(0.08 * (data["age"] - 60) - 0.3 * data["male"])


def incidence(data, time, levels=(0.0, 0.0)):
    """Integrate S dH₁ on a fine grid, for each row."""
    grid = np.linspace(0, time, 801)
    first = np.outer(cumulative(data, 1.0), grid**1.5) * np.exp(levels[0])
    survival = np.exp(-first - np.outer(other_hazard(data), grid) * np.exp(levels[1]))
    return np.trapezoid(survival, first)


def competing_model(data, formula="time ~ age + male", **options):
    causes = {"status": "cause == 'relapse'", "competing": "cause == 'death'"}
    return model(data, formula, **causes | options)


def model(data, formula="time ~ age + male", **options):
    options = {"domain": "site", "target": 0, "status": "dead"} | options
    return GUARD.from_formula(formula, data, **options)


def staged(seed=0, sizes=(500, 600, 600)):
    """Each stage has a hazard of its own shape, and more treated patients. It is `by_stage`."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    n, stage = len(site), rng.integers(0, 3, len(site))
    data = pd.DataFrame({"site": site, "stage": stage, "x": rng.normal(0.5 * stage)})
    data = data.assign(z=rng.binomial(1, 0.2 + 0.3 * stage), sex=rng.choice(["f", "m"], n))
    time = (rng.exponential(size=n) / by_stage(data, 1.0)) ** (1 / _SHAPES[stage])
    censored, other = np.minimum(rng.uniform(0, 24, n), 8), rng.exponential(10, n)
    data = data.assign(time=np.minimum(time, censored), dead=1.0 * (time < censored))
    cause = np.where(other < data["time"], "other", np.where(data["dead"], "cancer", "alive"))
    entry = np.where(rng.random(n) < 0.5, 0, rng.uniform(0, 2, n))
    first = np.minimum(other, data["time"])
    return data.assign(first=first, cause=cause, entry=entry, ward=100 * site + np.arange(n) % 60)


_SHAPES, _LEVELS = np.array([2.5, 1.0, 0.5]), np.array([0.005, 0.1, 0.3])


def by_stage(data, time):
    stage = data["stage"].to_numpy()
    return _LEVELS[stage] * time ** _SHAPES[stage] * np.exp(0.4 * data["x"].to_numpy())
