"""One split of the paper's real-data protocol, on each of the bundled data sets."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from reporting import HDL
from sklearn.ensemble import HistGradientBoostingRegressor

from guardstats import GUARD, baselines, datasets, evaluation
from guardstats.exceptions import GUARDWarning

CRASHES = "severity ~ score + frontal + airbag + belted + sex + age + role + vehicle_age"
METHODS = ["guard", "adaptive", "target_only", "pooled", "pooled_intercepts", "recalibration"]
METHODS += ["transglm", "maximin", "rifl", "mixing"]
PAPER = {"preset": "paper", "estimand": "guard"}


@cache
def scored_crashes():
    """Give the years from 1998 on, with the score of a model that was fitted on 1997."""
    data = datasets.load_crashes()
    features = pd.get_dummies(data.drop(columns=["year", "vehicle", "weight", "severity"]))
    first = (data["year"] == 1997) & data["severity"].notna()
    deployed = HistGradientBoostingRegressor(max_depth=3, random_state=0)
    deployed.fit(features[first], data.loc[first, "severity"])
    return data.assign(score=deployed.predict(features))[data["year"] > 1997]


def one_split(formula, data, seed, **options):
    methods = [name for name in METHODS if name != "recalibration" or "score" in options]
    # Warnings and failures are columns of the result, and the tables report the failures.
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        scores = evaluation.backtest(
            formula, data, n_splits=1, methods=methods, fit_options=PAPER, rng=seed, **options
        )
    return scores.drop(columns="split").to_dict("records")


def nhanes(quick, seed):
    data = datasets.load_nhanes()
    options = {"targets": "Asian" if quick else None, "borrow": "others", "threshold": 40}
    return one_split(HDL, data, seed, domain="ethnicity", **options)


def crashes(quick, seed):
    # The paper takes rows as independent, so the vehicles are not made clusters.
    options = {"score": "score", "threshold": 3}
    targets = [1999] if quick else [1999, 2000, 2001]
    return one_split(CRASHES, scored_crashes(), seed, domain="year", targets=targets, **options)


def extremity(seed):
    """Give interval lengths by decile, in the Asian adults whose HDL is hidden."""
    data, truth = datasets.load_nhanes(n_labeled=100, rng=seed), datasets.load_nhanes()["hdl"]
    hidden = data[data["hdl"].isna() & truth.notna() & (data["ethnicity"] == "Asian")]
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        model = GUARD.from_formula(HDL, data, domain="ethnicity", target="Asian")
        results = model.fit(rng=seed, **PAPER)
        fits = {
            "paper": results,
            "default": model.fit(rng=seed, estimand="guard"),
            "target-only": baselines.target_only(results),
            "maximin": baselines.maximin(results, rng=seed),
            "mixing": baselines.mixing(results, rng=seed),
        }
    own = np.ptp(fits["target-only"].conf_int().to_numpy(), axis=1)
    for method, fit in fits.items():
        table = evaluation.intervals_by_extremity(fit, hidden, outcome=truth[hidden.index])
        relative = np.mean(np.ptp(fit.conf_int().to_numpy(), axis=1) / own)
        yield from table.reset_index().assign(method=method, relative=relative).to_dict("records")
