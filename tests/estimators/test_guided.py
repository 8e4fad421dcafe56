"""The guided rule, and targets whose labels do not identify every term."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression

import guardstats
from guardstats import GUARD, baselines, datasets
from guardstats.exceptions import BorrowedWholeWarning, InputError, NotApplicableError
from guardstats.results.guard import record_of
from tests.samples import (
    FORMULA,
    assert_same,
    clinics,
    fit,
    guided_fit,
    labeled_target,
    model,
    sites,
)

few = pytest.mark.filterwarnings("ignore::guardstats.exceptions.BorrowedWholeWarning")
label_counts = pytest.mark.parametrize("n_labeled", [0, 3, 8, 80])


def without_smoking_men(data):
    return data.assign(
        y=data["y"].mask((data["site"] == "a") & data["smoker"] & (data["sex"] == "M"))
    )


def test_refit_goes_from_cp_to_the_default_also_after_loading(data, results, tmp_path):
    by_cp = model(data).fit(penalty="cp")
    by_cp.save(tmp_path / "f")
    for start in (by_cp, guardstats.load(tmp_path / "f")):
        assert_same(start.refit(penalty="guided"), results, rtol=0)
    pd.testing.assert_series_equal(by_cp.level_weights, by_cp.domain_weights)


def test_the_level_and_the_slopes_are_each_a_blend(data):
    results, target = fit(data), data[:200]
    design = smf.ols("lab ~ age + bmi + sex", target).exog
    means = design.mean(axis=0) @ results.library
    assert results.predict(target).mean() == pytest.approx(means @ results.level_weights)
    np.testing.assert_allclose(results.params[1:], (results.library @ results.domain_weights)[1:])


def test_sources_that_differ_in_level_lend_their_slopes_only():
    results = fit(clinics(n=1_000, drift=1))
    assert results.level_weights["a"] > 0.9
    assert results.domain_weights["a"] < 0.15
    level, slopes = record_of(results).mixture.guide.spreads
    assert 0.5 < level < 1.2
    assert slopes < 0.1


@few
def test_periods_lean_on_the_nearest():
    rng, year = np.random.default_rng(0), np.repeat(np.arange(8), 600)
    x, walk = rng.normal(size=(len(year), 8)), rng.normal(0, 0.2, (8, 8)).cumsum(axis=0)
    y = np.where(year < 7, (x * walk[year]).sum(axis=1) + rng.normal(size=len(year)), np.nan)
    ordered, sites = (GUARD(y, x, domain=year, target=7, ordered=o).fit() for o in (True, False))
    assert ordered.domain_weights.idxmax() == 6
    assert ordered.domain_weights[6] > 2 * sites.domain_weights[6]


@few
@pytest.mark.parametrize(
    ("n_labeled", "factor", "shift"), [(0, 1e-6, 900), (3, 1e6, -0.5), (8, 3, -700), (80, 1e6, 40)]
)
def test_units_only_scale_the_fit(n_labeled, factor, shift):
    data = clinics(n_labeled=n_labeled)
    before = fit(data)
    after = fit(data.assign(y=(data["y"] + shift) * factor, bmi=data["bmi"] * 7 + shift))
    scale = np.array([1, 1, 1 / 7]) * factor
    np.testing.assert_allclose(after.params[1:], before.params[1:] * scale, rtol=1e-4)
    np.testing.assert_allclose(after.bse[1:], before.bse[1:] * scale, rtol=1e-4)
    for estimand in ("guard", "target"):
        old, new = (results.conf_int(estimand=estimand)[1:] for results in (before, after))
        np.testing.assert_allclose(new, old * scale[:, None], rtol=1e-3)
    np.testing.assert_allclose(after.level_weights, before.level_weights, atol=1e-4)


@few
@label_counts
@pytest.mark.parametrize(
    "terms", ["0 + sex + age + bmi", "C(sex, Sum) + I(age - bmi) + center(bmi)"]
)
def test_the_coding_of_terms_does_not_matter(n_labeled, terms):
    """The learners are given the same functions, so that only the rule is on trial."""
    data, learners = (
        clinics(n_labeled=n_labeled),
        {"outcome_learner": LinearRegression(), "ratio_learner": DummyClassifier()},
    )
    one, other = (
        model(data, formula).fit(**learners).get_prediction(data[:9]).summary_frame()
        for formula in (FORMULA, f"y ~ {terms}")
    )
    np.testing.assert_allclose(one, other, rtol=1e-5)


@few
@pytest.mark.parametrize(("n_labeled", "names"), [(0, "zyxw"), (3, "xwzy"), (80, "yzwx")])
def test_names_of_sites_and_the_stacking_of_their_rows_do_not_matter(n_labeled, names):
    data = clinics(n_labeled=n_labeled)
    interleaved = data.iloc[np.argsort(data.index % 200, kind="stable")]
    renamed = interleaved.replace({"site": dict(zip("abcd", names, strict=True))})
    assert_same(fit(renamed, target=names[0]), fit(data), rtol=1e-5)


def test_an_empty_cell_is_borrowed_whole_and_the_rest_is_as_ols_has_it(data):
    data, term = without_smoking_men(data), "sex[T.M]:smoker[T.True]"
    with pytest.warns(BorrowedWholeWarning, match=r"identify 'sex\[T.M\]:smoker\[T.True\]', which"):
        results = fit(data, "y ~ sex * smoker")
    table = results.diagnostics.coefficients
    alone = smf.ols("y ~ sex + smoker", labeled_target(data)).fit(cov_type="HC3", use_t=True)
    np.testing.assert_allclose(table["target_only"][:3], alone.params)
    np.testing.assert_allclose(table["target_only_length"][:3], np.ptp(alone.conf_int(), axis=1))
    assert table.loc[term, ["target_only", "target_length", "conflict_pvalue"]].isna().all()
    assert np.isnan(results.wald_test(np.eye(4)[2:]).pvalue)
    assert results.pvalues.isna().tolist() == [False] * 3 + [True]
    # No source knows it better than their pooled fit does.
    assert results.bse[term] > baselines.pooled(results).bse[term]
    assert "nan" not in results.summary().as_text() + results.diagnostics.summary().as_text()


@pytest.mark.parametrize("n_labeled", [0, 1, 2, 4])
def test_a_target_with_too_few_labels_has_only_guards_interval(n_labeled):
    with pytest.warns(BorrowedWholeWarning):
        results = fit(clinics(n_labeled=n_labeled, drift=0))
    limits = results.conf_int(estimand="guard")
    assert results.provenance["options"]["penalty"] == "guided"
    assert ((limits[0] < [5, 0.5, 0.03, 0.1]) & (limits[1] > [5, 0.5, 0.03, 0.1])).all()
    assert results.conf_int().isna().all(axis=None)
    assert results.scale == pytest.approx(1.09, rel=0.2)
    assert n_labeled or results.domain_weights["a"] < 1e-9
    for refused in ({"penalty": "cp"}, {"penalty": 1}, {"radius": 1}):
        with pytest.raises(InputError, match="penalty='guided'"):
            results.refit(**refused)
    with pytest.raises(NotApplicableError):
        baselines.target_only(results)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("second_label", ["an outlier", "a copy"])
def test_labels_with_no_residual_to_judge_by_do_not_overrule_the_sources_slopes(second_label):
    is_copy = second_label == "a copy"
    data = sites([[0, 1, 1]] * 5, 3 + is_copy, n=3_000)
    data.loc[:2, ["u", "v", "y"]] = [[0, 0, 1], [0.3, 0, -1], [0, 0.3, 1 if is_copy else 10]]
    if is_copy:
        data.loc[3] = data.loc[2]
    np.testing.assert_allclose(guided_fit(data).params[["u", "v"]], 1, atol=0.5)


def test_a_term_that_nothing_identifies_is_refused(data):
    with pytest.raises(InputError, match=r"Nothing identifies 'Intercept'.*target_specific"):
        fit(clinics(n_labeled=0), target_specific="1")
    data.loc[150:160, "sex"] = "X"
    with pytest.raises(InputError, match=r"Nothing identifies 'sex\[T.X\]'"):
        fit(data)


def test_what_is_not_borrowed_is_no_evidence_for_the_guide(data):
    """Counting the sources' copies of the target's estimate would make this far too small."""
    results = fit(data, target_specific="sex")
    guide = record_of(results).mixture.guide
    axis = record_of(results).axes[1]
    alone = smf.ols(FORMULA, labeled_target(data)).fit()
    assert np.sqrt(axis @ guide.covariance @ axis) == pytest.approx(alone.bse.iloc[1], rel=0.15)


def test_copies_of_each_row_in_one_cluster_add_no_information(data):
    copies = pd.concat([data.assign(id=data.index)] * 4)
    once, clustered = (record_of(r).mixture.guide for r in (fit(data), fit(copies, groups="id")))
    assert np.trace(clustered.covariance) == pytest.approx(np.trace(once.covariance), rel=0.25)


@pytest.mark.parametrize(
    "other", [{"preset": "paper"}, {"bias_correction": True}, {"retune": True}, {"radius": 1}]
)
def test_the_papers_options_refuse_the_guided_rule(data, other):
    with pytest.raises(InputError, match=next(iter(other))):
        model(data).fit(penalty="guided", **other)


def test_every_choice_of_labels_fits_the_cell_that_may_be_empty():
    with pytest.warns(guardstats.exceptions.GUARDWarning) as caught:
        for seed in range(6):
            data = datasets.load_nhanes(100, rng=seed)
            results = GUARD.from_formula(
                "hdl ~ sex * smoker", data, domain="ethnicity", target="Asian"
            ).fit()
            assert np.isfinite(results.conf_int(estimand="guard")).all(axis=None)
    assert BorrowedWholeWarning in {warning.category for warning in caught}
