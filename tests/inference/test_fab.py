"""The FAB interval, against its closed form and by integration."""

import numpy as np
import pytest
from scipy import stats

from guardstats.inference import fab

RNG = np.random.default_rng(0)
Z, GAPS, VARIANCES = RNG.normal(0, 2, 40), RNG.normal(0, 3, 40), RNG.exponential(1, 40) + 0.05


@pytest.mark.parametrize("freedom", [4, 60])
def test_with_a_normal_prior_the_pvalue_is_hoffs(monkeypatch, freedom):
    monkeypatch.setattr(fab, "_WIDENINGS", np.zeros(1))
    monkeypatch.setattr(fab, "_CHANCES", np.ones(1))
    t = stats.t(freedom)
    published = 1 - np.abs(t.cdf(Z + 2 * (GAPS + Z) / VARIANCES) - t.cdf(-Z))
    np.testing.assert_allclose(fab.fab_pvalues(Z, GAPS, VARIANCES, freedom), published, atol=1e-6)


@pytest.mark.parametrize("freedom", [3, 95, RNG.uniform(5, 50, 40)])
@pytest.mark.parametrize("alpha", [0.5, 0.05, 1e-4])
def test_the_pvalue_at_each_limit_is_alpha(freedom, alpha):
    for limit in fab.fab_limits(GAPS, VARIANCES, freedom, alpha).T:
        found = fab.fab_pvalues(-limit, GAPS, VARIANCES, freedom)
        np.testing.assert_allclose(found, alpha, rtol=1e-4)


@pytest.mark.parametrize("center", [0, 1, 3, 8, 500])
@pytest.mark.parametrize("variance", [0, 0.3, 1e6])
def test_pvalues_are_uniform_wherever_the_prior_is(center, variance):
    z = stats.t(20).ppf((np.arange(1000) + 0.5) / 1000)
    found = fab.fab_pvalues(z, center - z, np.full(1000, variance), 20)
    np.testing.assert_allclose(np.sort(found), (np.arange(1000) + 0.5) / 1000, atol=0.002)


def test_a_flat_prior_gives_the_t_interval_and_a_right_one_a_shorter():
    flat, sharp = fab.fab_limits(np.zeros(2), np.array([1e12, 0.01]), 50, 0.05)
    np.testing.assert_allclose(flat, stats.t(50).ppf([0.025, 0.975]), rtol=1e-6)
    np.testing.assert_allclose(sharp, stats.t(50).ppf([0.05, 0.95]), rtol=0.01)


def test_many_rows_get_the_limits_that_few_do():
    gaps, variances = RNG.normal(0, 3, 3000), np.exp(RNG.normal(0, 3, 3000))
    together = fab.fab_limits(gaps, variances, 50, 0.05)[:500]
    np.testing.assert_allclose(
        together, fab.fab_limits(gaps[:500], variances[:500], 50, 0.05), atol=5e-4
    )
