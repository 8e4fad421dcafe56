"""Clusters, weights, selective labels, and terms that are not borrowed."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from guardstats import GUARD, datasets
from guardstats.exceptions import (
    FewClustersWarning,
    FewLabelsWarning,
    InputError,
    SmallSourceWarning,
)
from guardstats.model import inputs_of
from tests.samples import (
    assert_same,
    assert_same_but_for_draws,
    clinics,
    fit,
    lengths,
    model,
    without_folds,
)


def test_clusters_of_one_row_change_nothing(data):
    fits = (without_folds(model(data, groups=groups), 9) for groups in (data.index, None))
    assert_same_but_for_draws(*fits)


def test_duplicating_rows_within_clusters_does_not_shorten_intervals():
    ratios = []
    for data in map(clinics, range(3)):
        copies = data.loc[data.index.repeat(5)]
        once, clustered = fit(data), fit(copies, groups=copies.index)
        own = [results.cov_library().loc["a", "a"] for results in (once, clustered)]
        np.testing.assert_allclose(*own)
        ratios.append([lengths(clustered) / lengths(once), lengths(fit(copies)) / lengths(once)])
    with_groups, without = np.mean(ratios, axis=(0, 2))
    assert with_groups > 0.97
    assert without < 0.75


def test_a_cluster_that_spans_domains_is_one_unit(data):
    twins = pd.concat([data[:400], data[200:400].assign(site="twin")])
    uncertainty = fit(twins, groups=twins.index).uncertainty
    assert uncertainty.loc["b", "twin"] > 0.97 * uncertainty.loc["b", "b"]
    assert fit(twins).uncertainty.loc["b", "twin"] < 0.2 * uncertainty.loc["b", "b"]


def test_few_clusters_are_named(data):
    with pytest.warns(FewClustersWarning, match="'a' has 16"):
        fit(data, groups=data.index // 5)


def test_the_scale_of_weights_within_a_domain_does_not_matter(data, results):
    weights = np.random.default_rng(0).uniform(1, 3, 800)
    rescaled = weights * np.repeat([1e-4, 1, 30, 1e6], 200)
    assert_same(fit(data, weights=rescaled), fit(data, weights=weights), rtol=1e-5)
    assert_same(fit(data, weights=np.full(800, 7.0)), results, rtol=1e-5)


def test_a_zero_weight_leaves_its_row_out(data):
    data["w"] = (data.index % 9).astype(float)
    results = fit(data, "y ~ center(age) + bmi", weights="w")
    assert_same(results, fit(data[data["w"] > 0], "y ~ center(age) + bmi", weights="w"))
    assert results.diagnostics.domains["n_zero_weight"].sum() == 89


def test_weights_recover_the_population_in_every_column():
    # In the population x is N(0, 1) and y = x² + u, so both columns are (1, 0).
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, 80_000))
    chance = 0.1 + 0.8 * expit(2 * x + 2 * u)
    data = pd.DataFrame(
        {"site": rng.choice(["a", "b"], len(x)), "x": x, "y": x**2 + u, "w": 1 / chance}
    )
    data = data[rng.random(len(x)) < chance]
    truth = np.array([[1], [0]])
    assert np.abs(fit(data, "y ~ x", weights="w").library - truth).max(axis=None) < 0.08
    assert (np.abs(fit(data, "y ~ x").library - truth).max() > 0.25).all()


def test_skewed_weights_that_leave_few_effective_labels_warn():
    data = datasets.load_crashes().query("year <= 1998")
    hidden = data[data["year"] == 1998].sample(frac=1, random_state=0).index[100:]
    data = data.assign(severity=data["severity"].mask(data.index.isin(hidden)))
    built = GUARD.from_formula("severity ~ age", data, domain="year", target=1998, weights="weight")
    with pytest.warns(FewLabelsWarning, match="labels count as"):
        built.fit()


def test_inverse_propensities_remove_the_bias_of_selective_labels():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 40_000))
    y = np.where(rng.random(len(x)) < expit(-1 + 0.8 * x), x + x**2 / 2 + noise, np.nan)
    data = pd.DataFrame({"site": rng.choice(["a", "b"], len(x)), "x": x, "y": y})
    weighted = fit(data, "y ~ x")
    assert sm.OLS.from_formula("y ~ x", data).fit().params["x"] > 1.3
    assert "Labels follow 'x'" in weighted.summary().as_text()
    pd.testing.assert_series_equal(weighted.params, fit(data, "y ~ x", labeling="mar").params)
    np.testing.assert_allclose(weighted.library.loc["x"], 1, atol=0.1)
    assert abs(weighted.diagnostics.balance.loc[("a", "x"), "after"]) < 0.05


RULES = {
    "over a threshold": lambda d: np.where(d["x"] > 1, 0.8, 0.04),
    "in both tails": lambda d: np.where(d["x"].abs() > 1.5, 0.8, 0.04),
    "in one stratum": lambda d: np.where(d["stratum"] == 2, 0.6, 0.04),
    "with a high weight": lambda d: np.where(d["w"] > 1, 0.6, 0.04),
}


def reviewed_by(rule, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=6_000), "stratum": rng.integers(0, 5, 6_000)})
    data["w"] = 1.0 + (data["stratum"] == 4)
    truth = data["x"] ** 2 + 2 * data["stratum"].isin([2, 4]) + rng.normal(size=len(data))
    data["y"] = truth.where(rng.random(len(data)) < rule(data))
    built = GUARD.from_formula("y ~ x", data, strata="stratum", weights="w")
    read = data.dropna()
    return built, np.average(truth, weights=data["w"]), np.average(read["y"], weights=read["w"])


@pytest.mark.parametrize("rule", RULES)
def test_labels_that_were_chosen_by_a_rule_are_weighted_for_it(rule):
    for seed in range(3):
        built, truth, naive = reviewed_by(RULES[rule], seed)
        found = built.fit().get_prediction(average=True).summary_frame().iloc[0]
        assert abs(found["mean"] - truth) < 3 * found["mean_se"] < abs(naive - truth)


def test_labels_from_a_middle_band_alone_are_refused():
    with pytest.raises(InputError, match="hardly a chance of a label"):
        reviewed_by(lambda d: 0.3 * (d["x"].abs() < 0.7), 0)


def test_with_its_own_intercept_a_constant_in_the_target_moves_nothing_else(data):
    before = fit(data, target_specific="1")
    after = fit(data.assign(y=data["y"] + 100 * (data["site"] == "a")), target_specific="1")
    step = [100, 0, 0, 0]
    np.testing.assert_allclose(after.params - step, before.params, atol=1e-8)
    np.testing.assert_allclose(after.conf_int().sub(step, axis=0), before.conf_int(), atol=1e-8)
    np.testing.assert_allclose(after.bse, before.bse)


def test_a_named_exposure_follows_the_target_however_far_it_is(data):
    before = without_folds(model(data, target_specific="1 + sex"), 9)
    moved = data["y"] + 50 * ((data["site"] == "a") & (data["sex"] == "M"))
    after = without_folds(model(data.assign(y=moved), target_specific="sex"), 9)
    np.testing.assert_allclose(
        after.conf_int().sub([0, 50, 0, 0], axis=0), before.conf_int(), atol=1e-8
    )
    assert "not borrowed: 'Intercept', 'sex[T.M]'" in after.summary().as_text()


def test_terms_not_borrowed_are_the_projection_of_the_formula(data, results):
    design = inputs_of(model(data)).recipe.matrix(data[:200]).to_numpy()
    sigma, pick = design.T @ design, np.eye(4)[:, [2]]
    projection = pick @ np.linalg.solve(pick.T @ sigma @ pick, pick.T @ sigma)
    library = results.library.to_numpy()
    expected = library + projection @ (library[:, :1] - library)
    np.testing.assert_allclose(fit(data, target_specific="0 + age").library, expected)


def test_when_nothing_is_borrowed_the_fit_is_the_targets_own():
    results = fit(clinics(), target_specific="age + bmi + sex")
    np.testing.assert_allclose(results.params, results.library["a"])
    assert not results.summary_frame()["conflict"].any()
    assert results.diagnostics.rank == 0


def hospitals(data, sizes):
    """Site "b" has clusters of these sizes. Every other row is its own."""
    data = data.assign(id=1_000 + data.index)
    data.loc[200:399, "id"] = np.repeat(np.arange(len(sizes)), sizes)
    return data


@pytest.mark.filterwarnings("ignore:Labels come from few clusters")
@pytest.mark.parametrize("seed", range(6))
def test_unequal_clusters_are_split_by_row_whatever_the_seed(data, results, seed):
    built = model(hospitals(data, [190, 7, 1, 1, 1]), groups="id")
    with pytest.warns(FewClustersWarning, match="clusters of 'b' are too few or too unequal"):
        found = built.fit(rng=seed)
    assert found.uncertainty.loc["b", "b"] > 0.7 * results.uncertainty.loc["b", "b"]


def test_a_source_with_one_cluster_is_used_if_it_is_named_or_the_only_one(data, results):
    data = hospitals(data, [200])
    with pytest.warns(SmallSourceWarning, match="'b' has 200 labeled rows, all .* in one cluster"):
        assert "b" not in fit(data, groups="id").library
    for rows, sources in ((data, ["b", "c"]), (data[:400], None)):
        with pytest.warns(FewClustersWarning):
            found = fit(rows, groups="id", sources=sources).uncertainty.loc["b", "b"]
        # Its residuals sum to nothing, so it is given the variance of independent rows.
        assert found == pytest.approx(results.uncertainty.loc["b", "b"], rel=0.3)
