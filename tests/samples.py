"""Small studies with a known truth."""

import numpy as np
import pandas as pd
from sklearn.dummy import DummyClassifier, DummyRegressor

from guardstats import GUARD

HDL = "hdl ~ age + I(age**2 / 100) + sex + bmi + waist + smoker + exercise + diabetes"
FORMULA = "y ~ age + bmi + sex"


def clinics(seed=0, n=200, n_labeled=80, drift=0.15):
    """Site "a" is the target, with its first rows labeled; "b", "c" and "d" drift from it."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(4), n)
    data = pd.DataFrame(
        {
            "site": np.array(list("abcd"))[site],
            "age": rng.integers(20, 80, len(site)) + site,
            "bmi": rng.normal(27 + 0.3 * site, 4).round(1),
            "sex": rng.choice(["F", "M"], len(site)),
            "arm": rng.choice(["x", "y", "z"], len(site)),
            "smoker": rng.random(len(site)) < 0.3,
            "lab": rng.normal(size=len(site)),
        }
    )
    mean = 5 + 0.03 * data["age"] + 0.1 * data["bmi"] + 0.5 * (data["sex"] == "M") + drift * site
    y = mean + 0.3 * data["lab"] + rng.normal(size=len(site))
    return data.assign(y=y.where((site > 0) | (np.arange(len(site)) < n_labeled)))


def model(data, formula=FORMULA, **options):
    options = {"domain": "site", "target": "a", "eval_env": 1} | options
    return GUARD.from_formula(formula, data, **options)


def fit(data, formula=FORMULA, **options):
    return model(data, formula, **({"eval_env": 2} | options)).fit()


def without_folds(built, level=0.0, **options):
    """Fit with learners that are the same in every fold, so that only the draws depend on those.

    Folds follow the content of the rows, so any edit to that content deals them anew.
    """
    return built.fit(
        outcome_learner=DummyRegressor(strategy="constant", constant=level),
        ratio_learner=DummyClassifier(strategy="uniform"),
        **options,
    )


def assert_same_but_for_draws(left, right, rtol=1e-6):
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(left, name), getattr(right, name), rtol, 1e-10)


def labeled_target(data):
    return data[(data["site"] == "a") & data["y"].notna()]


def numbers(results):
    return results.summary_frame().to_numpy(dtype=float)


def assert_same(left, right, rtol=1e-7):
    np.testing.assert_allclose(numbers(left), numbers(right), rtol=rtol, atol=1e-10)


def events(seed=0, n=300, n_labeled=100):
    """The clinics, with an event, a count over some follow-up, and a cost; NaN where y is."""
    data, rng = clinics(seed, n, n_labeled), np.random.default_rng(seed)
    linear = 0.03 * (data["age"] - 50) + 0.6 * (data["sex"] == "M") - 0.8
    data["time"] = rng.uniform(0.5, 4, len(data))
    outcomes = {
        "event": 1.0 * (rng.random(len(data)) < 1 / (1 + np.exp(-linear))),
        "count": rng.poisson(data["time"] * np.exp(linear)),
        "cost": rng.gamma(2, np.exp(linear)) * (rng.random(len(data)) < 0.8),
    }
    return data.assign(**{k: np.where(data["y"].isna(), np.nan, v) for k, v in outcomes.items()})


def sites(coefficients, n_labeled, n=300, family="gaussian", seed=0):
    """A site for each (intercept, slope of u, slope of v), with u, v and the noise all N(0, 1).

    Site 0 is the target. Its u and v are ±1 and balanced, so that Σ = I exactly.
    """
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(coefficients)), n)
    x = rng.normal(size=(len(site), 2))
    x[:n] = np.resize([[1, 1], [-1, -1], [1, -1], [-1, 1]], (n, 2))
    own = np.array(coefficients, dtype=float)[site]
    linear = own[:, 0] + (x * own[:, 1:]).sum(axis=1)
    y = rng.poisson(np.exp(linear)) if family == "poisson" else rng.normal(linear)
    y = np.where((site > 0) | (np.arange(len(site)) < n_labeled), y, np.nan)
    return pd.DataFrame({"site": site, "u": x[:, 0], "v": x[:, 1], "y": y})


def tables(coefficients, errors=1e-4):
    """Fitted sources for `sites`, with these coefficients and standard errors."""
    names, errors = ["Intercept", "u", "v"], np.broadcast_to(errors, np.shape(coefficients))
    return {
        f"table {k}": (pd.Series(params, names), pd.DataFrame(np.diag(se**2), names, names))
        for k, (params, se) in enumerate(zip(coefficients, errors, strict=True))
    }


def guided_fit(data, formula="y ~ u + v", **options):
    """Fit `sites` by the default, which is the guided rule."""
    return model(data, formula, target=0, **options).fit()


def lengths(results, **options):
    return np.ptp(results.conf_int(**options).to_numpy(), axis=1)
