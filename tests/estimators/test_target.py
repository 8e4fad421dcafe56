"""The target's own column, against statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from guardstats.exceptions import LeverageWarning
from tests.samples import FORMULA, fit, labeled_target


def assert_matches(results, expected):
    np.testing.assert_allclose(results.library["a"], expected.params)
    np.testing.assert_allclose(results.cov_library().loc["a", "a"], expected.cov_params())


def test_it_is_ols_with_hc3(data, results):
    assert_matches(results, smf.ols(FORMULA, labeled_target(data)).fit(cov_type="HC3"))


def test_with_weights_it_is_wls_with_hc3(data):
    data["w"] = np.random.default_rng(0).uniform(1, 4, len(data))
    rows = labeled_target(data)
    assert_matches(
        fit(data, weights="w"), smf.wls(FORMULA, rows, weights=rows["w"]).fit(cov_type="HC3")
    )


def test_with_groups_it_is_the_cluster_covariance_crv3(data):
    data["id"] = np.random.default_rng(0).integers(0, 45, len(data))
    rows = labeled_target(data)
    options = {"groups": rows["id"].to_numpy(), "use_correction": False}
    expected = smf.ols(FORMULA, rows).fit(cov_type="cluster-crv3", cov_kwds=options)
    results = fit(data, groups="id")
    assert_matches(results, expected)
    plain = smf.ols(FORMULA, rows).fit(cov_type="cluster", cov_kwds={"groups": rows["id"]})
    ratio = np.sqrt(np.diag(results.cov_library().loc["a", "a"])) / plain.bse
    assert ratio.between(1, 1.15).all()


def test_with_groups_and_weights_it_is_the_delete_one_cluster_jackknife(data):
    data = data.assign(id=data.index // 2, w=1.0 + data.index % 5)
    rows = labeled_target(data)

    def params(part):
        return smf.wls(FORMULA, part, weights=part["w"]).fit().params

    moves = np.array([params(rows[rows["id"] != g]) - params(rows) for g in rows["id"].unique()])
    np.testing.assert_allclose(
        fit(data, groups="id", weights="w").cov_library().loc["a", "a"], moves.T @ moves
    )


def test_a_row_with_leverage_one_gets_the_pooled_residual_variance(data):
    data["rare"] = (data.index == 0) | ((data.index >= 80) & (data.index % 10 == 0))
    with pytest.warns(LeverageWarning, match="1 labeled target row"):
        results = fit(data, "y ~ rare")
    expected = smf.ols("y ~ rare", labeled_target(data)).fit()
    variance = np.diag(results.cov_library().loc["a", "a"])
    assert variance[1] == pytest.approx(expected.scale + variance[0])


def test_a_huge_penalty_gives_the_target_only_fit(data, results):
    expected = smf.ols(FORMULA, labeled_target(data)).fit(cov_type="HC3")
    for alone in (
        results.refit(penalty=1e12),
        results.refit(penalty=np.inf),
        results.refit(radius=0),
    ):
        np.testing.assert_allclose(alone.params, expected.params)
        np.testing.assert_allclose(alone.cov_params(), expected.cov_params(), rtol=1e-6)
        np.testing.assert_allclose(alone.resid, expected.resid, atol=1e-8)
        assert alone.scale == pytest.approx(expected.scale)
        assert alone.nobs == expected.nobs


def test_a_tiny_penalty_gives_the_minimum_variance_mix(results):
    precision = np.linalg.solve(results.uncertainty, np.ones(4))
    weights = results.refit(penalty=1e-10).domain_weights
    np.testing.assert_allclose(weights, precision / precision.sum(), atol=1e-8)
