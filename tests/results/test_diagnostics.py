import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from guardstats.model import inputs_of
from tests.samples import FORMULA, clinics, fit, labeled_target, model


@pytest.fixture(scope="module")
def shifted():
    """The source's x is N(0.5, 1), so ESS/n = exp(−0.25); x explains half of the variance."""
    rng = np.random.default_rng(0)
    site = np.repeat(["a", "b"], 8_000)
    x = rng.normal(size=len(site)) + 0.5 * (site == "b")
    y = x + rng.normal(size=len(site))
    y[2_000:8_000] = np.nan
    return fit(pd.DataFrame({"site": site, "x": x, "y": y}), "y ~ x").diagnostics


def test_the_domain_table_matches_closed_forms(shifted):
    source = shifted.domains.loc["b"]
    assert source["effective_size"] / 8_000 == pytest.approx(np.exp(-0.25), abs=0.03)
    assert source["mean_ratio"] == pytest.approx(1, abs=0.02)
    assert source["r_squared"] == pytest.approx(0.5, abs=0.02)
    # The line is true, so the source keeps its own fit, whose leverage is 1 + E(x − 0.5)².
    theta = 2.25
    assert source["uncertainty"] * 8_000 == pytest.approx(theta, rel=0.15)
    assert shifted.n_mix == pytest.approx(2_000 + 8_000 * 2 / theta, rel=0.15)


def test_weighting_balances_the_covariates(shifted):
    np.testing.assert_allclose(shifted.balance.loc[("b", "x")], [0.5, 0], atol=0.04)


def test_labeled_rows_are_compared_with_unlabeled_ones(data, results):
    ages = data["age"][:200]
    expected = (ages[:80].mean() - ages[80:].mean()) / ages.std(ddof=0)
    assert results.diagnostics.balance.loc[("a", "age"), "before"] == pytest.approx(expected)


def test_distances_and_the_condition_number_follow_from_the_predictions(data, results):
    design = inputs_of(model(data)).recipe.matrix(data[:200]).to_numpy()
    gaps = design @ results.library.sub(results.library["a"], axis=0).to_numpy()
    diagnostics = results.diagnostics
    np.testing.assert_allclose(diagnostics.domains["distance"], (gaps**2).mean(axis=0))
    searched = ((np.random.default_rng(0).dirichlet([0.3] * 3, 20_000) @ gaps.T[1:]) ** 2).mean(
        axis=1
    )
    assert diagnostics.hull_distance == pytest.approx(searched.min(), rel=0.01)
    assert diagnostics.condition_number == pytest.approx(np.linalg.cond(design.T @ design))
    assert diagnostics.rank == 3
    assert fit(data, "y ~ age").diagnostics.rank == 2


def test_the_shift_without_a_source_is_that_of_a_fit_without_it(data, results):
    results = results.refit(penalty="cp")
    without = model(data, sources=["c", "d"]).fit(penalty=results.penalty)
    expected = ((without.params - results.params) / results.bse).abs().max()
    assert expected > 0.01
    assert results.diagnostics.domains.loc["b", "shift_without"] == pytest.approx(expected)


def test_target_only_columns_are_statsmodels(data, results):
    alone = smf.ols(FORMULA, labeled_target(data)).fit(cov_type="HC3", use_t=True)
    table = results.diagnostics.coefficients
    np.testing.assert_allclose(table["target_only"], alone.params)
    np.testing.assert_allclose(
        table["target_only_length"], np.ptp(alone.conf_int().to_numpy(), axis=1)
    )


def test_the_tuning_has_a_row_for_each_set_of_weights(results):
    tuning = results.diagnostics.tuning
    assert tuning["penalty"].to_dict() == {
        "level": results.level_penalty,
        "slopes": results.penalty,
    }
    assert results.refit(penalty=2).diagnostics.tuning["penalty"].to_dict() == {"all": 2}


def test_the_summary_says_when_the_sources_are_far():
    near, far = (" ".join(str(fit(clinics(drift=d)).diagnostics).split()) for d in (0, 3))
    assert "borrowing is plausible" in near
    assert "expect little gain" in far


def test_sensitivity_is_the_cauchy_schwarz_bound_and_tips_where_it_says(data, results):
    design = inputs_of(model(data)).recipe.matrix(data[:200]).to_numpy()
    bias = np.sqrt(0.02 * np.diag(np.linalg.inv(design.T @ design / 200)))
    table = results.sensitivity(0.02)
    np.testing.assert_allclose(table["upper"], results.conf_int(estimand="guard")[1] + bias)
    tipped = results.sensitivity(table.loc["age", "tipping_point"])
    assert tipped.loc["age", "lower"] == pytest.approx(0, abs=1e-12)


def test_a_finding_that_is_not_there_tips_at_zero(nhanes):
    pvalues = nhanes.refit(estimand="guard").pvalues
    assert ((nhanes.sensitivity(1)["tipping_point"] == 0) == (pvalues >= 0.05)).all()
