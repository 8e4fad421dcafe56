"""The mixed model is statsmodels' MixedLM, once the terms are whitened in the target."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from guardstats import GUARD, baselines
from guardstats.exceptions import ConvergenceWarning


@pytest.fixture(scope="module")
def sites():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(12), 60)
    x = rng.normal(size=(720, 2))
    x -= x[:60].mean(axis=0)
    x = x @ np.linalg.inv(np.linalg.cholesky(x[:60].T @ x[:60] / 60)).T
    slopes = rng.normal(1, 0.3, (12, 2))[site]
    y = rng.normal(0, 0.8, 12)[site] + (x * slopes).sum(axis=1) + rng.normal(size=720)
    y[20:60] = np.nan
    return pd.DataFrame({"site": site, "u": x[:, 0], "v": x[:, 1], "y": y})


def ours(data, formula, **options):
    return baselines.mixed(GUARD.from_formula(formula, data, domain="site", target=0, **options))


@pytest.mark.parametrize(
    ("formula", "slopes"), [("y ~ 1", None), ("y ~ u + v", {"s": "0 + u + v"})]
)
def test_it_predicts_what_mixedlm_does(sites, formula, slopes):
    theirs = smf.mixedlm(formula, sites.dropna(), groups="site", re_formula="1", vc_formula=slopes)
    theirs = theirs.fit(reml=False, gtol=1e-9, method="bfgs")
    results = ours(sites, formula)
    np.testing.assert_allclose(
        results.params, theirs.fe_params + theirs.random_effects[0].to_numpy(), atol=1e-4
    )
    assert results.scale == pytest.approx(theirs.scale, rel=1e-4)
    assert results.domain_weights.sum() == pytest.approx(1)


def test_it_does_not_depend_on_units_or_coding(sites):
    moved = ours(sites.assign(y=1e6 + 50 * sites["y"]), "y ~ I(u + v + 9) + I(1000 * v)")
    expected = 1e6 + 50 * ours(sites, "y ~ u + v").predict(sites)
    np.testing.assert_allclose(moved.predict(sites), expected, atol=1e-3)


def test_copies_in_one_cluster_do_not_shorten_its_intervals(sites):
    copies = pd.concat([sites.assign(id=sites.index)] * 4)
    once = ours(sites, "y ~ u + v")
    assert (ours(copies, "y ~ u + v", groups="id").bse / once.bse).between(1, 1.2).all()
    assert (ours(copies, "y ~ u + v").bse < 0.7 * once.bse).all()


def test_with_a_link_it_reaches_lme4s_fit_for_a_target_far_from_the_rest():
    """R: coef(glmer(cbind(events, n - events) ~ 1 + (1 | site), family = binomial))."""
    events, n = np.array([30, 18, 20, 22, 25]), np.array([100, 1_000, 1_000, 1_000, 1_000])
    y = np.concatenate([1.0 * (np.arange(size) < k) for k, size in zip(events, n, strict=True)])
    data = pd.DataFrame({"site": np.repeat(np.arange(5), n), "y": y})
    assert ours(data, "y ~ 1", family="binomial").params.item() == pytest.approx(-0.9276, abs=0.01)


def test_it_warns_if_it_does_not_converge(sites):
    data = sites.assign(y=(sites["u"] > 0).where(sites["y"].notna()).astype(float))
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        ours(data, "y ~ u", family="binomial")
