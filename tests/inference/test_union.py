import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2, norm
from statsmodels.stats.multitest import multipletests

from guardstats.estimators.simplex import penalized_weights
from guardstats.exceptions import FewDrawsWarning, InputError
from guardstats.inference.screen import mixture_covariance
from guardstats.results.guard import record_of
from tests.samples import FORMULA, clinics, fit, labeled_target, model


@pytest.fixture(scope="module")
def nhanes(nhanes):
    return nhanes.refit(penalty="cp", estimand="guard")


@pytest.fixture(scope="module")
def results(results):
    return results.refit(penalty="cp", estimand="guard")


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.3])
def test_the_interval_is_the_hull_of_the_screened_pieces(nhanes, alpha):
    library, gamma = record_of(nhanes).library, nhanes.domain_weights.to_numpy()
    draws = list(zip(library.draws.uncertainty, library.draws.distance, strict=True))
    u = np.array(
        [
            (v - library.uncertainty + nhanes.penalty * (g - library.distance)) @ gamma
            for v, g in draws
        ]
    )
    u -= u.mean(axis=1, keepdims=True)
    kept = np.abs(u / u.std(axis=0, ddof=1)).max(axis=1) <= norm.ppf(1 - alpha / 5 / 12)
    weights = np.array([gamma, *(penalized_weights(v, g, nhanes.penalty) for v, g in draws)])[
        np.r_[True, kept]
    ]
    centers = weights @ nhanes.library.loc["bmi"].to_numpy()
    half = norm.ppf(1 - 0.4 * alpha) * np.sqrt(
        ((weights @ nhanes.cov_library("bmi").to_numpy()) * weights).sum(axis=1)
    )
    np.testing.assert_allclose(
        nhanes.conf_int(alpha).loc["bmi"], [(centers - half).min(), (centers + half).max()]
    )
    assert record_of(nhanes).union.n_kept(alpha) == kept.sum()


@given(st.integers(0, 10**6), st.floats(-6, 6), st.sampled_from(["guard", "target"]))
def test_a_pvalue_is_the_level_at_which_the_interval_lets_go(results, seed, distance, estimand):
    contrast = np.random.default_rng(seed).normal(size=(1, 4)) / results.bse.to_numpy()
    centre = results.t_test(contrast)
    null = centre.effect + distance * centre.sd
    test = results.t_test((contrast, null), estimand=estimand)
    for alpha in (min(test.pvalue, 0.999) * (1 - 1e-3), test.pvalue * (1 + 1e-3)):
        if 0 < alpha < 1:
            lower, upper = test.conf_int(alpha)[0]
            assert (lower <= null[0] <= upper) == (alpha < test.pvalue)


def test_tests_of_one_coefficient_agree_with_the_table(nhanes):
    for term in ("exercise[T.Yes]", "I(age ** 2 / 100)"):
        test = nhanes.t_test(f"{term} = 0")
        assert test.pvalue == pytest.approx(nhanes.pvalues[term])
        assert test.tvalue[0] == pytest.approx(nhanes.tvalues[term])
        assert nhanes.wald_test(f"{term} = 0").pvalue == pytest.approx(nhanes.pvalues[term])
        np.testing.assert_allclose(test.summary_frame().iloc[0, -2:], nhanes.conf_int().loc[term])
        assert "Test for Constraints" in str(test)


def test_with_one_piece_the_joint_test_is_walds(data, results):
    alone = smf.ols(FORMULA, labeled_target(data)).fit(cov_type="HC3")
    restrictions, single = "age = 0.02, bmi = 0.05", results.refit(penalty=np.inf)
    statistic = alone.wald_test(restrictions, scalar=True).statistic
    assert single.wald_test(restrictions).statistic == pytest.approx(statistic)
    assert single.wald_test(restrictions).pvalue == pytest.approx(chi2.sf(statistic, 2) / 0.8)
    own = alone.f_test(restrictions).pvalue
    assert results.wald_test(restrictions, estimand="target").pvalue == pytest.approx(own)


@pytest.mark.parametrize(
    "restriction", ["height = 0", np.ones(3), np.zeros(4), "age = 0, 2 * age = 0"]
)
def test_a_bad_restriction_is_refused(results, restriction):
    with pytest.raises(InputError, match="restriction"):
        results.wald_test(restriction)


@pytest.mark.parametrize("alpha", [0, 1, 95, np.nan])
def test_a_bad_level_is_refused(results, alpha):
    with pytest.raises(InputError, match="alpha must lie between 0 and 1"):
        results.conf_int(alpha)


def test_retuning_gives_each_draw_its_own_least_cp(data, results):
    retuned = model(data).fit(retune=True)
    np.testing.assert_array_equal(retuned.params, results.params)
    draws = record_of(retuned).library.draws
    for v, g, weights in zip(
        draws.uncertainty, draws.distance, record_of(retuned).union.weights[1:, 0], strict=True
    ):
        path = [penalized_weights(v, g, penalty) for penalty in results.path.index]
        np.testing.assert_allclose(
            weights, min(path, key=lambda w: w @ g @ w + 2 * v[0] @ w), atol=1e-8
        )


def test_few_kept_draws_warn(data):
    with pytest.warns(FewDrawsWarning, match="of 10 draws"):
        results = model(data).fit(n_draws=10)
    assert "FewDrawsWarning" in results.summary().as_text()


def test_standard_errors_include_the_weights_with_little_monte_carlo_noise(nhanes):
    record = record_of(nhanes)
    covariances = [mixture_covariance(record.library, record.mixture, seed) for seed in range(20)]
    errors = np.sqrt([np.diag(record.axes @ c @ record.axes.T) for c in covariances])
    assert (errors.std(axis=0) / errors.mean(axis=0)).max() < 0.03

    rng, sigma = np.random.default_rng(0), record.library.root.T @ record.library.root
    drawn = rng.multivariate_normal(
        nhanes.library.T.to_numpy().ravel(), nhanes.cov_library(), 4_000
    )
    drawn = drawn.reshape(-1, 6, 9)
    gaps = drawn - drawn[:, :1]
    weights = penalized_weights(
        nhanes.uncertainty.to_numpy(), gaps @ sigma @ gaps.transpose(0, 2, 1), nhanes.penalty
    )
    np.testing.assert_allclose(
        errors.mean(axis=0), np.einsum("mk,mkp->mp", weights, drawn).std(axis=0), rtol=0.04
    )


def test_a_coefficient_that_differs_from_the_sources_is_marked():
    data = clinics(n=600, n_labeled=300, drift=0)
    data["y"] += 0.1 * (data["bmi"] - 27) * (data["site"] == "a")
    results = fit(data)
    table = results.diagnostics.coefficients
    step = results.domain_weights - [1, 0, 0, 0]
    z = results.library.loc["bmi"] @ step / np.sqrt(step @ results.cov_library("bmi") @ step)
    assert table.loc["bmi", "conflict_z"] == pytest.approx(z)
    holm = multipletests(2 * norm.sf(table["conflict_z"].abs()), method="holm")[1]
    np.testing.assert_allclose(table["conflict_pvalue"], holm)
    assert table["conflict"][["sex[T.M]", "age", "bmi"]].tolist() == [False, False, True]
    marked = [
        line.split()[0] for line in results.summary().as_text().splitlines() if line.endswith("!")
    ]
    assert marked == list(table.index[table["conflict"]])


def test_the_residual_variance_spends_freedom_only_as_far_as_the_target_has_weight(data, results):
    labeled, own = labeled_target(data), results.uncertainty["a"]
    squares = ((labeled["y"] - results.predict(labeled)) ** 2).sum()
    used = 4 * (own @ results.domain_weights) / own["a"]
    assert results.scale == pytest.approx(squares / (80 - used))
