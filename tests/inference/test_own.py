"""The degrees of freedom of the target's own estimates."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from guardstats import GUARD, baselines


def wards(n_exposed):
    rng, ward = np.random.default_rng(0), np.arange(600) // 15
    data = pd.DataFrame({"ward": ward, "z": 1 * (ward < n_exposed), "x": rng.normal(size=600)})
    return data.assign(y=rng.normal(size=600) + rng.normal(size=40)[ward])


def freedom(results, term):
    quantile = np.ptp(results.conf_int().loc[term]) / 2 / results.bse[term]
    return optimize.brentq(lambda df: stats.t.ppf(0.975, df) - quantile, 0.5, 1e4)


@pytest.mark.parametrize("n_exposed", [2, 3, 5, 10, 20])
def test_an_exposure_of_clusters_has_about_welchs_degrees_of_freedom(n_exposed):
    # For two groups of equal clusters, Bell and McCaffrey's are Welch's.
    m, n = n_exposed, 40 - n_exposed
    welch = (1 / m + 1 / n) ** 2 / (1 / (m**2 * (m - 1)) + 1 / (n**2 * (n - 1)))
    with warnings.catch_warnings(action="ignore"):
        model = GUARD.from_formula("y ~ z + x", wards(n_exposed), groups="ward")
        for results in (model.fit(), baselines.target_only(model)):
            assert freedom(results, "z") == pytest.approx(welch, rel=0.2)
            assert freedom(results, "x") > 25
