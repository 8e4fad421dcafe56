"""Averages of times to an event: early risk differences, and a target with few followed for long.

The hazard is constant. There are 300 patients in the target, and 500 in each of two sources.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import numpy as np
import pandas as pd
from reporting import mean_with_error, start

from guardstats import GUARD
from guardstats.exceptions import GUARDWarning

TIMES = {"a week": 1 / 52, "a month": 1 / 12, "five years": 5.0}


def hazard(rows):
    return 0.1 * np.exp(0.5 * rows["marker"] + 0.7 * rows["exposed"])


def risk(rows, time):
    return -np.expm1(-time * hazard(rows)).mean()


def study(seed, n_long=None):
    """Give the target's rows and the fit. With `n_long`, the others leave within two years."""
    warnings.simplefilter("ignore", GUARDWarning)
    rng, site = np.random.default_rng(seed), np.repeat([0, 1, 2], [300, 500, 500])
    size = len(site)
    data = pd.DataFrame({"marker": rng.normal(size=size), "exposed": rng.integers(2, size=size)})
    time, end = rng.exponential(1 / hazard(data)), rng.uniform(0, 15, size)
    if n_long is not None:
        end[:n_long], end[n_long:300] = 10, rng.uniform(1, 2, 300 - n_long)
    data = data.assign(site=site, time=np.minimum(time, end), event=time <= end)
    options = {"domain": "site", "target": 0, "status": "event"}
    return data[:300], GUARD.from_formula("time ~ marker + exposed", data, **options).fit(rng=seed)


def differences(seed):
    (target, results), record = study(seed), {}
    for name, time in TIMES.items():
        truth = risk(target.assign(exposed=1), time) - risk(target.assign(exposed=0), time)
        found = results.get_margeff(times=time).summary_frame().loc["exposed"]
        for estimand, prefix in (("guard", "guard_"), ("target", "")):
            lower, upper = found[[f"{prefix}ci_lower", f"{prefix}ci_upper"]]
            record[f"coverage of the difference at {name}, {estimand}"] = lower <= truth <= upper
    yield record


def few_followed(n_long, seed):
    target, results = study(seed, n_long)
    truth = risk(target, 8)
    average = results.get_prediction(average=True, times=8, estimand="target")
    ((lower, upper),) = average.conf_int()
    record = {
        "absolute error of the average": abs(average.predicted_mean.item() - truth),
        "absolute error of predict's mean": abs(results.predict(target, times=8).mean() - truth),
        "coverage, target": np.nan if np.isnan(lower) else float(lower <= truth <= upper),
    }
    yield {f"{n_long} followed for long: {name}": value for name, value in record.items()}


def main():
    run = start(__doc__)
    studies = {"differences": differences, "few-followed": partial(few_followed, 3)}
    records = [run.replicate(f"averages-{name}", study, 100) for name, study in studies.items()]
    figures = pd.concat(records).drop(columns=["replication", "seed"], errors="ignore")
    run.write("averages", figures.agg(mean_with_error).rename_axis("figure").to_frame("value"))


if __name__ == "__main__":
    main()
