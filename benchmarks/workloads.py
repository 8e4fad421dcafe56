"""The data of the benchmarks, and the bare learners that they are measured against."""

import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from xgboost import XGBRegressor

from guardstats import GUARD


def bare_learners(x, y, domain, target):
    """For each source and each of two folds, fit and predict the paper's two learners."""
    fold = np.random.default_rng(0).integers(0, 2, len(x))
    for source in np.unique(domain[domain != target]):
        for k in (0, 1):
            own, other = ((domain == d) & (fold == k) for d in (source, target))
            labeled = own & ~np.isnan(y)
            trees = XGBRegressor(n_estimators=200, max_depth=3, n_jobs=1).fit(
                x[labeled], y[labeled]
            )
            trees.predict(x[(domain == target) & (fold != k)])
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                LogisticRegression().fit(x[own | other], other[own | other])


def records(n_rows, n_sources, n_terms=33, labeled=0.05):
    """Health records: about ten rows for each patient, across years; 100 target labels."""
    rng = np.random.default_rng(0)
    year, patient = rng.integers(0, n_sources + 1, n_rows), rng.integers(0, n_rows // 10, n_rows)
    columns = {f"x{j}": rng.normal(size=n_rows) + 0.1 * year / n_sources for j in range(1, n_terms)}
    y = sum(columns.values()) / 6 + np.abs(columns["x1"]) + rng.normal(size=n_rows)
    y += rng.normal(size=n_rows // 10)[patient] + 0.1 * year / n_sources
    has_label = (rng.random(n_rows) < labeled) & (year > 0)
    has_label[np.flatnonzero(year == 0)[:100]] = True
    extra = {"year": year, "patient": patient, "y": np.where(has_label, y, np.nan)}
    return pd.DataFrame(columns | extra, copy=False), "y ~ " + " + ".join(columns)


def fit_records(data, formula, family=None):
    design = {"domain": "year", "target": 0, "groups": "patient"}
    results = GUARD.from_formula(formula, data, family=family, **design).fit()
    results.summary().as_text()
    return results


def cohorts(n_rows):
    """Weibull times in five sources. The target has a tenth of the patients, and 200 labels."""
    rng = np.random.default_rng(0)
    x, row = rng.normal(size=(n_rows, 15)), np.arange(n_rows)
    site = np.where(row < n_rows // 10, 0, rng.integers(1, 6, n_rows))
    time = 5 * (rng.exponential(size=n_rows) / np.exp(x @ np.linspace(-0.3, 0.3, 15) - 1)) ** 0.77
    censored, unknown = rng.uniform(2, 15, n_rows), np.where((site > 0) | (row < 200), 0, np.nan)
    follow_up = {"time": np.minimum(time, censored) + unknown, "event": (time < censored) + unknown}
    return pd.DataFrame(x).add_prefix("x").assign(site=site, **follow_up)
