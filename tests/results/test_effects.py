"""Effects, subgroups and the methods paragraph, against standardisation written out."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.duration.survfunc import SurvfuncRight

import guardstats
from guardstats import baselines, graphics
from guardstats.exceptions import BorrowedWholeWarning, DataWarning, InputError
from guardstats.inference.quantity import Difference
from guardstats.models.families import Binomial
from tests.samples import clinics, events, fit, model
from tests.survival import cohorts

DATA = events(n=1500, n_labeled=1500).assign(w=lambda d: 1 + d.index % 3)
OWN = DATA.query("site == 'a'")
FAMILIES = {"gaussian": "y", "binomial": "event", "poisson": "count"}


def by_hand(glm, rows, name, value, reference):
    changed, base = (rows.assign(**{name: v}) for v in (value, reference))
    one, zero = (np.average(glm.predict(r), weights=rows["w"]) for r in (changed, base))
    linear = glm.predict(changed, which="linear") - glm.predict(base, which="linear")
    return [one, one - zero, one / zero, np.average(linear, weights=rows["w"])]


def own_glm(formula, family, rows=OWN):
    kind = getattr(sm.families, family.title())()
    return smf.glm(formula, rows, family=kind, var_weights=rows["w"]).fit()


@pytest.mark.parametrize("family", FAMILIES)
def test_every_measure_is_standardisation_on_statsmodels_fit(family):
    formula = f"{FAMILIES[family]} ~ arm * sex + age + I(age**2 / 100) + age:sex"
    results = model(DATA, formula, family=family, weights="w").fit(penalty=np.inf)
    glm = own_glm(formula, family)
    for name, value, reference, at in (("arm", "z", "y", None), ("age", 70, 45, [30, 70])):
        for fitted in (results, baselines.target_only(results)):
            frame = fitted.get_effects(name, at=at, reference=reference, by="sex").summary_frame()
            found = frame.sort_index().loc[("M", value), "estimate"]
            expected = by_hand(glm, OWN.query("sex == 'M'"), name, value, reference)
            measures = ["mean", "difference", "ratio", "coefficient"]
            np.testing.assert_allclose(found[measures], expected, rtol=0.015, atol=0.002)


def test_the_errors_are_those_of_a_bootstrap_of_the_rows():
    data = DATA.assign(y=DATA["y"] + 2 * DATA["lab"] * DATA["smoker"], w=1)
    rows, formula = data.query("site == 'a'")[:400], "y ~ smoker * lab"
    own = baselines.target_only(model(pd.concat([rows, data[1500:]]), formula))
    limits = own.get_effects("smoker").summary_frame().loc[True][["ci_lower", "ci_upper"]]
    draws = [
        by_hand(own_glm(formula, "gaussian", again), again, "smoker", True, False)
        for again in (rows.sample(frac=1, replace=True, random_state=k) for k in range(250))
    ]
    np.testing.assert_allclose(np.ptp(limits, axis=1) / 3.93, np.std(draws, axis=0), rtol=0.12)


def test_heterogeneity_and_non_linearity_are_the_f_tests_of_their_terms():
    formula = "y ~ arm * sex + age + I(age**2) + I(age**3)"
    results = model(DATA, formula).fit()
    ols = smf.ols(formula, OWN).fit(cov_type="HC3", use_t=True)
    tests = results.get_effects("arm", by="sex").heterogeneity
    assert tests.loc["difference", "df"] == 2
    wanted = ols.wald_test_terms(scalar=True).table.loc["arm:sex", "pvalue"]
    np.testing.assert_allclose(tests.loc[["difference", "coefficient"], "pvalue"], wanted)
    bend = ols.f_test(np.eye(len(ols.params))[-2:]).pvalue
    assert f"2 restriction(s): p = {bend:.3f}" in str(results.get_effects("age"))


@pytest.mark.parametrize(
    "formula",
    [
        "event ~ arm + sex",
        "event ~ arm + age",
        "event ~ arm * age",
        "event ~ age + I(1 * (arm == 'x')):sex",
    ],
)
def test_subgroups_that_no_term_crosses_with_the_exposure_are_refused(formula):
    with pytest.raises(InputError, match=r"arm \* C\(sex\)"):
        fit(DATA, formula, family="binomial").get_effects("arm", by="sex")


def test_subgroups_may_be_given_as_values_but_bands_need_terms_of_their_own():
    results = fit(DATA, "y ~ arm * (sex + age)")
    by_name, by_value = (
        results.get_effects("arm", by=by) for by in ("sex", DATA["sex"].to_numpy())
    )
    np.testing.assert_allclose(by_name.summary_frame(), by_value.summary_frame())
    with pytest.raises(InputError, match=r"arm \* C\(age_band\)"):
        results.get_effects("arm", by=pd.cut(DATA["age"], [0, 50, 120]))
    banded = fit(DATA, "y ~ age + arm * C(age > 50)").get_effects("arm", by="age > 50")
    assert banded.heterogeneity["pvalue"].notna().all()


def test_a_column_that_is_computed_from_two_others_cannot_change_alone():
    rng = np.random.default_rng(0)
    data = DATA.assign(height=rng.normal(1.7, 0.1, len(DATA)).round(2))
    data["mass"] = (data["bmi"] * data["height"] ** 2).round(1)
    assert fit(data, "y ~ mass + height").get_effects("mass").summary_frame().size
    with pytest.raises(InputError, match="'mass', 'height', 'bmi' follow from each other"):
        fit(data, "y ~ mass + height + bmi").get_effects("mass")


@pytest.mark.parametrize(
    ("column", "exposure"),
    [
        ("age**2 // 10 / 10", "age"),
        ("age**2", "other"),
        ("log(bmi)", "bmi"),
        ("1 * (bmi > 30)", "bmi"),
        ("1 * (bmi > 30)", "other"),
        ("age * bmi", "bmi"),
        ("smoker * bmi", "smoker"),
        ("smoker * (10 + index % 3)", "other"),
    ],
)
def test_a_column_that_cannot_change_alone_is_refused(column, exposure):
    data = DATA.assign(other=DATA.eval(column, engine="python"))
    with warnings.catch_warnings(action="ignore"):
        results = fit(data, "y ~ age + bmi + smoker + lab + other")
    for ask in (lambda: results.get_effects(exposure), results.get_margeff):
        with pytest.raises(InputError, match="cannot change alone"):
            ask()
    assert results.get_effects("lab", at=[0, 1]).summary_frame().loc[
        (1, "difference"), "estimate"
    ] == pytest.approx(results.params["lab"])


def test_one_dummy_of_a_category_is_set_with_the_others_at_zero():
    data = DATA.assign(arm_y=1 * (DATA["arm"] == "y"), arm_z=1 * (DATA["arm"] == "z"))
    coded, by_hand = (
        fit(data, f"event ~ age + {terms}", family="binomial").get_margeff().summary_frame()
        for terms in ("arm", "arm_y + arm_z")
    )
    np.testing.assert_allclose(by_hand.loc["arm_y", "own"], coded.loc["arm[T.y]", "own"])


def test_effects_at_several_times_are_those_at_each():
    results = cohorts.model(cohorts.cohorts(), horizon=8).fit()
    both = results.get_effects("male", times=[2, 6]).summary_frame()
    assert both.index.names == ["time", "value", "measure"]
    for time in (2, 6):
        pd.testing.assert_frame_equal(
            both.loc[time], results.get_effects("male", times=time).summary_frame()
        )


def test_an_exposure_with_no_event_has_a_risk_with_length_in_a_linear_model():
    data = DATA.assign(event=DATA["event"] * (DATA["sex"] == "F"))
    n_men = data.query("site == 'a' and sex == 'M'")["event"].count()
    frame = model(data.query("site == 'a'"), "event ~ sex").fit().get_effects("sex").summary_frame()
    upper = frame.loc[("M", "mean"), "ci_upper"]
    assert upper == pytest.approx(1 - 0.025 ** (1 / n_men), rel=0.05)


def test_a_hazard_ratio_is_the_coefficient_and_a_risk_the_mean_prediction():
    data = cohorts.cohorts()
    results = cohorts.model(data, horizon=8).fit()
    frame = results.get_effects("male", times=4).summary_frame().loc[1]
    np.testing.assert_allclose(frame.loc["coefficient"][1:3], results.conf_int().loc["male"])
    men = results.predict(data.query("site == 0").assign(male=1), times=4).mean()
    assert frame.loc["mean", "estimate"] == pytest.approx(men)
    margin = results.get_margeff(times=4).margeff["male"]
    assert frame.loc["difference", "estimate"] == pytest.approx(margin)


@pytest.mark.filterwarnings("ignore:Check the imputations")
def test_pooling_a_fit_with_itself_changes_no_effect():
    single = model(events(), "event ~ arm * sex", family="binomial").fit()
    frames = (r.get_effects("arm", by="sex") for r in (single, guardstats.pool([single] * 2)))
    pd.testing.assert_frame_equal(*(f.summary_frame() for f in frames), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.LabelingWarning")
def test_values_out_of_range_and_cells_without_a_label_are_marked():
    data = clinics()
    data.loc[data.eval("site == 'a' and sex == 'M' and arm == 'z'"), "y"] = np.nan
    with pytest.warns(BorrowedWholeWarning):
        results = fit(data, "y ~ arm * sex + age")
    with pytest.warns(DataWarning, match="effects at 200 are extrapolations"):
        results.get_effects("age", at=[30, 200])
    with pytest.warns(BorrowedWholeWarning, match="sex = M, arm = z"):
        rows = results.get_effects("arm", by="sex").summary().tables[0].table.rows
    assert {tuple(row[1:3]) for row in rows if row[-1] == "*"} == {("M", "z")}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exposure": "sex[T.M]"}, "must name a column"),
        ({"exposure": "sex", "reference": "X"}, "no level 'X'"),
        ({"exposure": "age", "at": ["old"]}, "is a number"),
        ({"exposure": "sex", "by": "sex"}, "by is the exposure"),
        ({"exposure": "sex", "by": "lab"}, "pd.cut"),
    ],
)
def test_bad_arguments_are_named(results, arguments, message):
    with pytest.raises(InputError, match=message):
        results.get_effects(**arguments)


def test_effects_are_compared_and_drawn_as_their_frame_has_them():
    results = fit(events(), "event ~ age + arm", family="binomial")
    both = {"ours": results, "own": baselines.target_only(results)}
    effects = {name: fitted.get_effects("arm") for name, fitted in both.items()}
    (row, _) = guardstats.compare(effects, terms=["coefficient"]).tables[0].table.rows
    assert row[:2] == ["odds ratio", "y"]
    assert float(row[3].split()[0]) == pytest.approx(np.exp(both["own"].params.iloc[1]), abs=0.05)
    points = graphics.plot_effects(effects["ours"]).axes[0].lines[0].get_xdata()
    np.testing.assert_allclose(points, np.exp(results.params[1:3]))
    curve = graphics.plot_effects(results.get_effects("age", at=[60, 30, 40], reference=40))
    x, y = curve.axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, np.exp(results.params["age"] * (x - 40)))
    plt.close("all")


def coded(n_labeled):
    """A code that is right nine times in ten, and that the formula does not have."""
    data, rng = events(n=1000, n_labeled=1000), np.random.default_rng(1)
    data["code"] = np.where(rng.random(len(data)) < 0.1, 1 - data["event"], data["event"])
    truth = data[:1000].groupby("code")["event"].mean()
    data.loc[n_labeled:999, "event"] = np.nan
    return data, truth


@pytest.mark.parametrize("surrogates", [None, "code"])
def test_a_subgroup_outside_the_formula_has_its_own_prevalence(surrogates):
    data, truth = coded(300)
    results = fit(data, "event ~ age", family="binomial", surrogates=surrogates)
    found = results.get_prediction(average=True, by="code").summary_frame()
    assert truth.between(found["mean_ci_lower"], found["mean_ci_upper"]).all()
    assert (found["mean_ci_upper"] - found["mean_ci_lower"] < 0.2).all()


def test_with_every_row_labeled_that_is_the_subgroups_mean():
    data, truth = coded(1000)
    found = fit(data, "event ~ age", family="binomial").get_prediction(average=True, by="code")
    np.testing.assert_allclose(found.predicted_mean, truth)


def test_a_subgroup_that_is_a_term_has_the_models_average(results):
    rows = clinics().query("site == 'a'")
    found = results.get_prediction(average=True, by="sex").predicted_mean
    np.testing.assert_allclose(found, results.predict(rows).groupby(rows["sex"]).mean())


def test_a_subgroup_without_labels_has_no_interval(results):
    with pytest.warns(BorrowedWholeWarning, match="labels of True give no average"):
        found = results.get_prediction(average=True, by=np.arange(800) > 100).summary_frame()
    assert found.isna().any(axis=1).tolist() == [False, True]


def test_a_subgroups_risk_is_kaplan_and_meiers():
    data = cohorts.cohorts().assign(odd=lambda d: d.index % 2)
    found = cohorts.model(data, horizon=8).fit().get_prediction(average=True, by="odd", times=5)
    rows = data.query("site == 0 and odd == 1")
    curve = SurvfuncRight(rows["time"], rows["dead"])
    assert found.predicted_mean[1] == pytest.approx(1 - curve.surv_prob[curve.surv_times <= 5][-1])


def test_the_slim_table_has_references_a_folded_spline_and_no_intercept_among_ratios():
    results = fit(events(), "event ~ bs(age, 4) + arm + bmi", family="binomial")
    summary = results.summary(slim=True, exponentiate=True, labels={"arm[x]": "Placebo"})
    rows = {row[0]: row[1:] for row in summary.tables[1].table.rows}
    assert list(rows) == ["Placebo", "arm[T.y]", "arm[T.z]", "bs(age, 4)", "bmi"]
    joint = results.wald_test_terms().table.loc["bs(age, 4)", "pvalue"]
    assert float(rows["bs(age, 4)"][6].lstrip("<>")) == pytest.approx(joint, abs=1e-3)
    assert all(len({len(c.split(".")[1]) for c in rows[k][:6]}) == 1 for k in ("arm[T.y]", "bmi"))
    assert f"Events: {results.model.endog.sum():.0f} " in " ".join(str(summary).split())
    (cells,) = results.t_test("bmi").summary(exponentiate=True).table.rows
    assert float(cells[1]) == pytest.approx(np.exp(results.params["bmi"]), abs=1e-3)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize(
    ("options", "of_fit", "said"),
    [
        ({"family": "binomial"}, {}, "a logistic regression"),
        ({"weights": "w"}, {}, "sampling weights"),
        ({"groups": "id"}, {}, "50 labeled clusters"),
        ({"surrogates": "lab"}, {}, "used lab as surrogates"),
        ({"target_specific": "0 + sex"}, {}, "did not borrow sex[T.M]"),
        ({"labeling": "mar"}, {}, "inverse chance"),
        ({}, {"penalty": "cp"}, "Mallows"),
        ({}, {"n_folds": 3}, "3 folds"),
        ({"subset": ~events().eval("site == 'a' and sex == 'M' and y == y")}, {}, "borrowed whole"),
    ],
)
def test_the_methods_paragraph_says_what_this_fit_did(options, of_fit, said, tmp_path):
    data = events().assign(w=lambda d: 1 + d.index % 3, id=lambda d: d.index // 2)
    results = model(data, "event ~ age + sex", **options).fit(**of_fit)
    assert said in results.methods_text()
    assert said not in fit(data, "event ~ age + sex").methods_text()
    results.save(tmp_path / "fit")
    assert guardstats.load(tmp_path / "fit").methods_text() == results.methods_text()


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
def test_an_exact_interval_of_a_risk_difference_does_not_follow_the_blend():
    rng, site = np.random.default_rng(0), np.repeat([0, 1, 2], [400, 3000, 3000])
    rows = pd.DataFrame({"site": site, "x": rng.integers(0, 2, len(site))})
    rows["y"] = 1.0 * (rng.random(len(site)) < np.where(site, 0.03, 0.07) * (1 + rows["x"]))
    built = guardstats.GUARD.from_formula("y ~ x", rows, domain="site", target=0, family="binomial")
    limits = [
        built.fit(penalty=penalty).get_effects("x").summary_frame() for penalty in (0, np.inf)
    ]
    pooled, alone = (f.loc[(1, "difference"), ["ci_lower", "ci_upper"]] for f in limits)
    np.testing.assert_allclose(pooled, alone, atol=0.1 * np.ptp(alone))


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.SeparationWarning")
@pytest.mark.parametrize(
    ("family", "n_events"),
    [
        ("binomial", 0),
        ("binomial", 1),
        ("binomial", 8),
        ("poisson", 0),
        ("poisson", 1),
        ("gaussian", 0),
    ],
)
def test_a_risk_difference_with_few_exposed_events_is_no_surer_than_newcombes(family, n_events):
    y = np.concatenate([np.arange(1_000) < 50, np.arange(40) < n_events])
    rows = pd.DataFrame({"y": 1.0 * y, "x": np.repeat([0, 1], [1_000, 40])})
    results = guardstats.GUARD.from_formula("y ~ x", rows, family=family).fit()
    found = results.get_effects("x").summary_frame().loc[(1, "difference")]
    limits = found[["ci_lower", "ci_upper"]].to_numpy(float)
    wanted = sm.stats.confint_proportions_2indep(n_events, 40, 50, 1_000, method="newcomb")
    assert (found["pvalue"] < 0.05) == (limits[0] > 0) == (n_events == 8)
    assert 0.8 < np.ptp(limits) / np.ptp(wanted) < 2
    np.testing.assert_allclose(results.get_margeff().conf_int().loc["x"], limits, atol=1e-4)


@pytest.mark.parametrize("z", [0.1, 2, 60, 5_000])
def test_a_difference_keeps_its_estimate_within_limits_of_any_width(z):
    found = Difference(Binomial(), np.array([-1.0, -2.0]), np.array([[9, 9], [9, 9.01]]))
    ((lower, upper),) = found.limits(np.array([[-z, z]]))
    assert -1 <= lower < found.share[0] < upper <= 1


def test_one_exposed_cluster_does_not_discard_the_targets_labels():
    rng, site = np.random.default_rng(0), np.repeat([0, 1, 2], 4_000)
    rows = pd.DataFrame({"site": site, "ward": np.arange(12_000) // 100})
    rows["x"] = 1 * np.where(site, rows["ward"] % 3 == 0, rows["ward"] == 0)
    rows["y"] = 1.0 * (rng.random(12_000) < np.array([0.8, 0.57, 0.67])[site])
    options = {"domain": "site", "target": 0, "groups": "ward", "family": "binomial"}
    with pytest.warns(UserWarning, match="Leverage is 1"):
        results = guardstats.GUARD.from_formula("y ~ x", rows, **options).fit()
    assert results.get_prediction(average=True).predicted_mean.item() == pytest.approx(
        0.8, abs=0.02
    )


def test_an_offset_that_depends_on_the_exposure_is_refused():
    results = model(events(), "y ~ bmi + sex", offset="-0.5 * bmi").fit()
    with pytest.raises(InputError, match="offset depends on 'bmi'"):
        results.get_effects("bmi")


def test_a_time_before_any_event_is_refused_and_a_truth_value_has_a_reference():
    data = cohorts.cohorts(0).assign(man=lambda rows: rows["male"] == 1)
    results = cohorts.model(data, "time ~ age + man").fit()
    with pytest.raises(InputError, match="every risk is 0"):
        results.get_effects("man", times=0)
    assert "man[False] reference reference man[T.True]" in " ".join(
        str(results.summary(slim=True)).split()
    )


def test_a_terms_risk_is_that_of_its_own_follow_up_where_hazards_cross():
    rng, male = np.random.default_rng(0), np.arange(3000) % 2
    wait = np.where(male, 10 * rng.weibull(0.6, 3000), 8 * rng.weibull(2, 3000))
    data = pd.DataFrame({"site": np.arange(3000) // 1000, "male": male, "dead": wait < 9})
    results = cohorts.model(data.assign(time=np.minimum(wait, 9)), "time ~ male").fit()
    found = results.get_prediction(average=True, by="male", times=2)
    truth, (low, high) = -np.expm1([-((2 / 8) ** 2), -((2 / 10) ** 0.6)]), found.conf_int().T
    assert ((low < truth) & (truth < high) & (high - low < 0.12)).all()
    assert (abs(found.predicted_mean - truth) < 0.05).all()


def test_cutting_follow_up_in_two_leaves_a_subgroups_risk_as_it_was():
    data = cohorts.two_causes().assign(id=np.arange(800), entry=0.0)
    late = data[data["time"] > 3]
    halves = data.drop(late.index), late.assign(time=3, cause="censored"), late.assign(entry=3.0)
    found = [
        cohorts.competing_model(rows, entry="entry", subject="id", horizon=8)
        .fit()
        .get_prediction(average=True, by="w", times=5)
        .summary_frame()
        for rows in (data, pd.concat(halves[::-1]))
    ]
    assert found[0].notna().all(axis=None)
    pd.testing.assert_frame_equal(*found)


def test_by_takes_one_column(results):
    with pytest.raises(InputError, match="by takes one column"):
        results.get_effects("age", by=["sex", "arm"])
