import itertools
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso as ReferenceLasso
from sklearn.linear_model import LassoCV
from sklearn.model_selection import PredefinedSplit

from guardstats import GUARD, baselines, compare, load
from guardstats.baselines.transfer import Lasso, fold_products
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.inference.majority import largest_clique
from guardstats.model import inputs_of
from guardstats.models.rows import Sample
from tests.samples import FORMULA, clinics, labeled_target, model

METHODS = [
    baselines.target_only,
    baselines.pooled,
    baselines.transglm,
    baselines.maximin,
    baselines.mixing,
    baselines.rifl,
]


def sites(*coefficients, n=2_000, n_labeled=200, noise=0.5, seed=0):
    """A target and sources with standard normal covariates and the given coefficients."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(coefficients)), n)
    x = rng.normal(size=(len(site), len(coefficients[0])))
    y = (x * np.array(coefficients)[site]).sum(axis=1) + noise * rng.normal(size=len(site))
    y[n_labeled:n] = np.nan
    return GUARD(y, x, domain=site, target=0)


def assert_is_ols(ours, theirs):
    terms = ours.params.index
    np.testing.assert_allclose(ours.params, theirs.params[terms])
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1).loc[terms])
    np.testing.assert_allclose(ours.pvalues, theirs.pvalues[terms])
    np.testing.assert_allclose(ours.bse, theirs.bse[terms])


def ols(formula, data):
    return smf.ols(formula, data).fit(cov_type="HC3", use_t=True)


def test_the_least_squares_comparators_are_statsmodels(data):
    built, own = model(data), labeled_target(data)
    assert_is_ols(baselines.target_only(built), ols(FORMULA, own))
    assert_is_ols(baselines.pooled(built), ols(FORMULA, data))
    assert_is_ols(baselines.pooled(built, domain_intercepts=True), ols(FORMULA + " + site", data))
    frame = baselines.target_only(built).get_prediction(data).summary_frame()
    pd.testing.assert_frame_equal(frame, ols(FORMULA, own).get_prediction(data).summary_frame())


def test_recalibration_needs_only_the_score(data):
    ours, theirs = (
        baselines.recalibration(model(data), score="bmi"),
        ols("y ~ bmi", labeled_target(data)),
    )
    assert_is_ols(ours, theirs)
    np.testing.assert_allclose(ours.predict(data[["bmi"]]), theirs.predict(data))
    np.testing.assert_allclose(ours.resid, theirs.resid)
    with pytest.raises(InputError, match=r"score must name.*'age', 'bmi'"):
        baselines.recalibration(model(data))


def test_maximin_is_the_point_of_the_hull_nearest_zero():
    fit = baselines.maximin(sites([5, 5], [2, 0], [0, 1], [3, 3]))
    np.testing.assert_allclose(fit.params, [0.4, 0.8], atol=0.05)
    np.testing.assert_allclose(fit.domain_weights, [0, 0.2, 0.8, 0], atol=0.03)
    limits = fit.conf_int()
    assert (
        (limits[0] < [0.4, 0.8]) & (limits[1] > [0.4, 0.8]) & (limits[1] - limits[0] < 0.3)
    ).all()


def test_mixing_recovers_a_target_inside_the_hull_and_leaves_one_outside_alone():
    sources = np.eye(30)[:2] * 3
    inside = baselines.mixing(sites([0.25, 0.75] @ sources, *sources))
    np.testing.assert_allclose(
        inside.domain_weights[1:] / (1 - inside.domain_weights[0]), [0.25, 0.75], atol=0.04
    )
    outside = baselines.mixing(sites([-3, -3], [3, 0], [0, 3]))
    assert outside.domain_weights[0] > 0.97
    assert ((outside.conf_int()[0] < -3) & (outside.conf_int()[1] > -3)).all()


def test_mixing_refits_specific_terms_to_its_own_half(data):
    before = baselines.mixing(model(data, target_specific="1"))
    moved = data.assign(y=data["y"] + 9 * (data["site"] == "a"))
    after = baselines.mixing(model(moved, target_specific="1"))
    np.testing.assert_allclose(
        after.conf_int().sub([9, 0, 0, 0], axis=0), before.conf_int(), atol=1e-7
    )


def test_rifl_is_the_inverse_variance_mean_of_the_majority():
    built = sites([1, 2], [1, 2], [1, 2], [4, 0], [-3, 2])
    own = [
        ols(
            "y ~ 0 + a + b",
            pd.DataFrame(d.matrix[: d.n_labeled], columns=["a", "b"]).assign(y=d.outcome),
        )
        for d in inputs_of(built).study.domains[:3]
    ]
    precision = np.array([fit.bse**-2 for fit in own])
    fit = baselines.rifl(built)
    np.testing.assert_allclose(
        fit.params, np.average([f.params for f in own], axis=0, weights=precision)
    )
    np.testing.assert_allclose(fit.bse, precision.sum(axis=0) ** -0.5)
    np.testing.assert_allclose(fit.conf_int()[1], fit.params + 1.9818 * fit.bse, rtol=1e-5)


def test_rifl_says_when_there_is_no_majority():
    with pytest.raises(NotApplicableError, match="no majority of the 4 sites"):
        baselines.rifl(sites([1, 2], [1, 2], [4, 0], [-3, 2]))


@given(st.integers(0, 10**6), st.integers(1, 8), st.floats(0.2, 0.9))
def test_the_clique_search_matches_brute_force(seed, size, density):
    upper = np.triu(np.random.default_rng(seed).random((size, size)) < density)
    agree = upper | upper.T | np.eye(size, dtype=bool)
    subsets = (s for k in range(1, size + 1) for s in itertools.combinations(range(size), k))
    most = max(len(s) for s in subsets if agree[np.ix_(s, s)].all())
    found = largest_clique(agree, 1)
    assert len(found) == most
    assert agree[np.ix_(found, found)].all()
    assert largest_clique(agree, most + 1) == []


def test_the_lasso_from_cross_products_is_scikit_learns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 8)) @ rng.normal(size=(8, 8)) + 3
    y = x[:, 0] - x[:, 1] + 4 * rng.normal(size=300)
    sample = Sample(
        np.column_stack([np.ones(300), x]), y, np.ones(300), np.arange(300), np.zeros(300)
    )
    products, response = fold_products(sample, np.random.default_rng(1)), np.eye(11)[-2]
    lasso, standard = Lasso(np.arange(1, 9), 0), x / x.std(axis=0)
    for penalty in (1, 0.1, 0.001):
        expected = ReferenceLasso(penalty, tol=1e-12, max_iter=10**6).fit(standard, y)
        ours, *_ = lasso.path(products.sum(axis=0), response, np.array([penalty]))
        on_path = lasso.path(products.sum(axis=0), response, np.array([penalty, 1e-4]))[0]
        np.testing.assert_allclose(on_path, ours, atol=1e-5)
        np.testing.assert_allclose(
            ours[:9], [expected.intercept_, *expected.coef_ / x.std(axis=0)], atol=1e-6
        )
    folds = PredefinedSplit(sample.folds(10, np.random.default_rng(1)))
    tuned = LassoCV(eps=0.01, cv=folds).fit(standard, y)
    ours = lasso.fit(products, response, one_se=False, depth=0.01)
    np.testing.assert_allclose(ours[1:9], tuned.coef_ / x.std(axis=0), atol=0.02)


def test_transglm_keeps_the_like_sources_and_beats_the_target_alone():
    truth = np.r_[1, -1, 0.5, np.zeros(17)]
    built = sites(truth, truth, truth + 0.01, -truth)
    fit, alone = baselines.transglm(built), baselines.target_only(built)
    assert (fit.domain_weights > 0).tolist() == [True, True, True, False]
    assert ((fit.params - truth) ** 2).sum() < 0.5 * ((alone.params - truth) ** 2).sum()
    # With p/n = 0.1 the debiased lasso is least squares, to about √0.1 of a standard error.
    gaps = fit.conf_int().mean(axis=1) - alone.params
    assert np.sqrt(np.mean((gaps / alone.bse) ** 2)) < 0.5
    assert np.mean(fit.bse / alone.bse) == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_a_lasso_on_a_lassos_tied_residuals_adds_up_to_one_lasso(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(200, 12))
    sample = Sample(
        x, x.sum(axis=1) + rng.normal(size=200), np.ones(200), np.arange(200), np.zeros(200)
    )
    products, response = fold_products(sample, rng).sum(axis=0), np.eye(14)[-2]
    path = partial(Lasso(np.arange(12), None).path, products)
    first = path(response, np.array([0.2]))[0]
    second = path(response - first, np.array([0.05]))[0]
    np.testing.assert_allclose(first + second, path(response, np.array([0.05]))[0], atol=1e-6)


def test_transglm_has_no_intervals_for_clusters(data):
    fit = baselines.transglm(model(data, groups=data.index // 2))
    with pytest.raises(NotApplicableError, match="independent"):
        fit.conf_int()
    assert "(" not in compare([fit]).tables[0].data[1][1]


@pytest.mark.parametrize("method", METHODS)
def test_every_comparator_follows_the_units_and_agrees_with_itself(method):
    data = clinics(drift=0)
    before = method(model(data))
    after = method(model(data.assign(y=data["y"] * 1e-3, bmi=data["bmi"] * 50)))
    units = np.array([1e-3, 1e-3, 1e-3, 2e-5])
    np.testing.assert_allclose(after.params, before.params * units, rtol=1e-5)
    limits = pickle.loads(pickle.dumps(before)).conf_int(0.01)
    np.testing.assert_allclose(after.conf_int(0.01), limits.mul(units, axis=0), rtol=1e-5)
    assert ((limits[0] * limits[1] > 0) == (before.pvalues < 0.01)).all()
    np.testing.assert_allclose(before.predict(data[:80]), before.fittedvalues)


def test_a_comparator_needs_a_model(data):
    with pytest.raises(InputError, match="must be a GUARD model"):
        baselines.pooled(data)


def answers(results, new, **options):
    found = [results, results.summary(), results.summary(slim=True), results.equation("sql")]
    tables = [results.summary_frame(), results.cov_params(), results.domain_weights]
    tables.append(results.predict(new, **options))
    if results.method not in ("RIFL", "TransGLM"):
        tables.append(results.get_prediction(new, **options).summary_frame())
    return [*map(str, found), *(table.to_csv() for table in tables)]


def assert_outlives_its_data(results, new, path, **options):
    results.save(path)
    expected = answers(results, new, **options)
    assert answers(load(path), new, **options) == expected
    load(path).save(path.with_name("again"))
    assert path.with_name("again").read_bytes() == path.read_bytes()
    results.remove_data()
    assert answers(pickle.loads(pickle.dumps(results)), new, **options) == expected


@pytest.mark.parametrize(
    "method",
    [
        *METHODS,
        baselines.mixed,
        baselines.prediction_powered,
        partial(baselines.recalibration, score="bmi"),
    ],
)
def test_a_comparator_keeps_its_numbers_and_no_row(method, tmp_path):
    data = clinics(n_labeled=150).assign(name=lambda d: [f"Surname{i}" for i in d.index])
    options = {"surrogates": "lab"} if method is baselines.prediction_powered else {}
    built = model(data, "y ~ age + bmi", **options)
    # Nothing has asked for the errors yet, so the samples behind them are still held.
    bare = method(built)
    bare.remove_data()
    kept = pickle.dumps(bare)
    assert b"Surname" not in kept
    values = data[["y", "bmi"]].stack().dropna()
    assert not any(np.float64(value).tobytes() in kept for value in values)
    assert_outlives_its_data(method(built), data[:5], tmp_path / "f")
    assert answers(bare, data[:5]) == answers(load(tmp_path / "f"), data[:5])


@pytest.mark.parametrize("method", [baselines.target_only, baselines.pooled, baselines.mixed])
def test_a_comparator_of_competing_causes_is_saved(method, tmp_path):
    rng, data = np.random.default_rng(0), clinics(n_labeled=150)
    data = data.assign(time=rng.exponential(size=800), cause=rng.integers(3, size=800))
    built = model(data, "time ~ bmi", status="cause == 1", competing="cause == 2")
    assert_outlives_its_data(method(built), data[:5], tmp_path / "f", times=0.5)


def test_a_comparator_with_no_intervals_is_saved_with_the_reason(tmp_path):
    data = clinics()
    results = baselines.transglm(model(data, groups=data.index // 2))
    results.save(tmp_path / "f")
    pd.testing.assert_series_equal(load(tmp_path / "f").predict(data), results.predict(data))
    with pytest.raises(NotApplicableError, match="independent, unweighted rows"):
        load(tmp_path / "f").conf_int()


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.LeverageWarning")
def test_a_comparator_that_returns_one_outcome_is_not_saved(tmp_path):
    data = clinics(n_labeled=150)
    first = labeled_target(data).index[0]
    data["judge"] = 1.0 * ((data.index == first) | ((data["site"] != "a") & (data.index % 9 == 0)))
    built = model(data, "y ~ bmi + judge")
    baselines.pooled(built).save(tmp_path / "pooled")
    alone, bare = baselines.target_only(built), baselines.target_only(built)
    assert alone.predict(data)[first] == pytest.approx(data["y"][first])
    bare.remove_data()
    for results in (alone, bare, baselines.rifl(built)):
        with pytest.raises(InputError, match="One label alone determines 'judge' in"):
            results.save(tmp_path / "f")
    assert not (tmp_path / "f").exists()
