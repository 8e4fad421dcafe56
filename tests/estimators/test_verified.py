"""A review that verifies a covariate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.duration.survfunc import SurvfuncRight

import guardstats
from guardstats import GUARD, baselines, evaluation
from guardstats.estimators.columns.raked import Completions, raked_fit
from guardstats.estimators.learners.propensity import label_chances, labeled_sample
from guardstats.exceptions import DataWarning, InputError, SmallSourceWarning, SurrogateWarning
from guardstats.model import inputs_of
from guardstats.models.raking import Raking
from guardstats.models.regression import regress
from guardstats.results.base import fit_of
from guardstats.results.guard import record_of
from tests.samples import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.FewDrawsWarning")
OUTCOMES = {"gaussian": "y", "binomial": "event", "poisson": "count", "hazard": "time"}


def study(seed=0, n=2_000, n_source=0):
    """Every outcome has 0.7 x + 0.4 z, and the code for x is wrong in a tenth of the rows."""
    rng, size = np.random.default_rng(seed), n + n_source
    z = rng.normal(size=size)
    x = 1.0 * (rng.random(size) < expit(z / 2 - 0.5))
    linear, stop = 0.7 * x + 0.4 * z, rng.uniform(0.5, 1.5, size)
    wait = rng.exponential(np.exp(2 - linear))
    columns = {
        "site": np.where(np.arange(size) < n, "a", "b"),
        "z": z,
        "x": x,
        "code": np.where(rng.random(size) < 0.1, 1 - x, x),
        "y": linear + rng.normal(size=size),
        "event": 1 * (rng.random(size) < expit(linear - 1.5)),
        "count": rng.poisson(np.exp(linear)),
        "time": np.minimum(wait, stop),
        "died": 1 * (wait < stop),
        "luck": rng.random(size),
    }
    return pd.DataFrame(columns)


def reviewed(data, chance=0.1, columns=("x",)):
    is_unread = (data["luck"] > chance) & (data["site"] == "a")
    return data.assign(**{name: data[name].mask(is_unread) for name in columns})


def model(data, kind="gaussian", terms="x + z", **options):
    options = {"verified": ["x"], "surrogates": "code"} | options
    options |= {"status": "died"} if kind == "hazard" else {"family": kind}
    return GUARD.from_formula(
        f"{OUTCOMES[kind]} ~ {terms}", data, domain="site", target="a", **options
    )


def whole_fit(data, kind, terms="x + z"):
    """Give the coefficients and errors that a review of every row would have given."""
    if kind == "hazard":
        fit = smf.phreg(f"time ~ {terms}", data, status="died").fit()
        return (pd.Series(v, fit.model.exog_names) for v in (fit.params, fit.bse))
    family = getattr(sm.families, kind.title())()
    fit = smf.glm(f"{OUTCOMES[kind]} ~ {terms}", data, family=family).fit()
    return fit.params, fit.bse


# From survey 4: twophase(id = list(~1, ~1), subset = ~read), then calibrate(phase = 2, calfun =
# "raking") on the auxiliaries below, and svyglm. Each has the coefficients and their errors.
IN_R = {
    "gaussian": [[0.092929, 0.509376, 0.417394], [0.052605, 0.088899, 0.033094]],
    "binomial": [[-1.503, 0.618912, 0.549009], [0.140676, 0.230731, 0.082412]],
    "poisson": [[-0.022572, 0.791919, 0.346195], [0.054926, 0.07749, 0.033894]],
}


@pytest.mark.parametrize("kind", IN_R)
def test_it_agrees_with_twophase_and_calibrate_in_r(kind):
    built, (params, errors) = model(reviewed(study(n=1_200), 0.25), kind), np.array(IN_R[kind])
    arrays = inputs_of(built).study
    target, labels = arrays.target, labeled_sample(arrays, arrays.target, arrays.root)
    auxiliaries = Completions.of(arrays, target).auxiliaries(regress(arrays.family, labels))
    raking = Raking.of(auxiliaries, target.weights, target.units, labels.share, ridge=0)
    family = getattr(sm.families, kind.title())()
    plain = sm.GLM(built.endog, built.exog, family, var_weights=raking.weights).fit(tol=1e-12)
    np.testing.assert_allclose(plain.params, params, atol=1e-5)

    # The ridge, and the equation's remainder, are of the second order. R takes the first phase's
    # variance from the labels, which is noisier.
    results = built.fit()
    np.testing.assert_allclose((results.params - params) / errors, 0, atol=0.1)
    np.testing.assert_allclose(results.bse, errors, rtol=0.15)


@pytest.mark.parametrize("kind", OUTCOMES)
def test_its_error_is_between_that_of_the_labels_and_that_of_a_whole_review(kind):
    data = study()
    built, (params, errors) = model(reviewed(data), kind), whole_fit(data, kind)
    results, terms = built.fit(), ["x", "z"]
    alone = baselines.target_only(built).bse[terms]
    assert (results.bse[terms] > 0.9 * errors[terms]).all()
    assert (results.bse[terms] < [0.85, 0.5] * alone).all()
    assert ((results.params - params)[terms].abs() < 2.5 * results.bse[terms]).all()


def test_the_errors_are_of_the_right_size_when_the_sources_reverse_the_surrogate():
    gaps = []
    for seed in range(60):
        data = reviewed(study(seed, 600, 100), 0.2)
        data["code"] = data["code"].where(data["site"] == "a", 1 - data["code"])
        arrays = inputs_of(model(data)).study
        found, errors = raked_fit(arrays, arrays.target)
        rows = np.vstack([errors.influence, errors.independent])
        gap = found - arrays.root @ [0, 0.7, 0.4]
        gaps.append(gap @ np.linalg.solve(rows.T @ rows, gap))
    assert np.mean(gaps) == pytest.approx(3, abs=3 * np.sqrt(6 / 60))


@pytest.mark.parametrize("kind", ["binomial", "hazard"])
@pytest.mark.parametrize("is_known", [False, True])
def test_a_review_of_every_case_is_weighted_for_it(kind, is_known):
    data, options = study(), {"times": 1.0} if kind == "hazard" else {}
    chance = np.where(data["died" if options else "event"] == 1, 1.0, 0.1)
    results = model(reviewed(data, chance), kind, label_chance=chance if is_known else None).fit()
    params, _ = whole_fit(data, kind)
    assert ((results.params - params).dropna().abs() < 2 * results.bse[params.index]).all()

    curve = SurvfuncRight(data["time"], data["died"])
    risk = 1 - curve.surv_prob[curve.surv_times <= 1][-1] if options else data["event"].mean()
    own = results.get_prediction(average=True, **options).summary_frame()["own"].item()
    assert own == pytest.approx(risk)
    whole = model(data, kind, verified=None, surrogates=None).fit()
    for ask in (
        lambda fit: fit.get_prediction(average=True, by="x", **options).summary_frame(),
        lambda fit: fit.get_effects("x", **options).summary_frame().loc[[(0, "mean"), (1, "mean")]],
    ):
        found = ask(results)
        length = np.ptp(found.filter(regex="^(mean_)?ci_").to_numpy(), axis=1)
        assert ((found["own"] - ask(whole)["own"]).abs() < 0.75 * length).all()
    assert (length < 0.6 * found["own"]).all()


@pytest.mark.parametrize(("unread", "name"), [("event == 0", "event"), ("z > 1.2", "z")])
def test_a_kind_of_row_that_was_never_reviewed_is_refused(unread, name):
    data = study()
    with pytest.raises(InputError, match=f"stand out in {name} was reviewed"):
        model(reviewed(data, np.where(data.eval(unread), 0, 0.2)), "binomial")


@pytest.mark.parametrize("also", [(), ("y",)])
def test_several_columns_serve_in_any_terms_with_or_without_the_outcome(also):
    data, rng = study(), np.random.default_rng(1)
    data["grade"] = np.where(data["x"] == 1, rng.choice(["II", "III"], len(data)), "I")
    data["dose"] = np.exp(data["z"] + rng.normal(0, 0.3, len(data)))
    data["guess"] = data["y"] + rng.normal(0, 0.4, len(data))
    terms, named = "grade * np.log(dose)", ["grade", "dose"]
    options = {"verified": named, "surrogates": "code + z + guess"}
    built = model(reviewed(data, columns=[*named, *also]), terms=terms, **options)
    results, (params, _) = built.fit(), whole_fit(data, "gaussian", terms)
    assert results.nobs == (data["luck"] <= 0.1).sum()
    assert ((results.params - params).abs() < 3 * results.bse).all()
    assert (results.bse / baselines.target_only(built).bse).mean() < 0.8
    mean = results.get_prediction(average=True).summary_frame().iloc[0]
    assert abs(mean["own"] - data["y"].mean()) < 2 * mean["mean_se"] < 0.1


def test_copies_of_a_row_in_one_cluster_add_nothing():
    data = reviewed(study(n=1_000), 0.2).assign(patient=range(1_000))
    once, thrice = model(data).fit(), model(pd.concat([data] * 3), groups="patient").fit()
    np.testing.assert_allclose(thrice.bse, once.bse, rtol=0.1)


def test_sampling_weights_give_the_weighted_population():
    data = study(n=4_000).assign(w=lambda d: 1 + 4 * (d["z"] > 0), y=lambda d: d["y"] + d["z"] ** 2)
    results = model(reviewed(data), weights="w").fit()
    params = smf.wls("y ~ x + z", data, weights=data["w"]).fit().params
    assert ((results.params - params).abs() < 2 * results.bse).all()
    assert abs(params["z"] - 0.4) > 5 * results.bse["z"]


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.DataWarning")
@pytest.mark.parametrize("kind", ["gaussian", "hazard"])
def test_a_source_that_was_reviewed_in_part_lends_its_other_rows(kind):
    data = study(n=300, n_source=2_000)
    part = data.assign(x=data["x"].mask((data["site"] == "b") & (data["luck"] > 0.1)))
    kept, dropped = (
        model(part, kind, surrogates=None, verified=named).fit(n_draws=2) for named in ("x", None)
    )
    variances = [record_of(fit).observed.uncertainty[1, 1] for fit in (kept, dropped)]
    assert variances[0] < 0.7 * variances[1]


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("kind", ["gaussian", "hazard"])
def test_so_do_sources_that_are_too_many_to_carry(kind):
    data = study(n=300, n_source=4_000).assign(patient=lambda d: d.index // 2)
    part = data.assign(x=data["x"].mask((data["site"] == "b") & (data["luck"] > 0.3)))
    part.loc[300:, "site"] = (part.index[300:] // 250).astype(str)
    variances = [
        record_of(model(rows, kind, groups="patient").fit(n_draws=2)).observed.uncertainty[-1, -1]
        for rows in (part, part.dropna())
    ]
    assert variances[0] < 0.7 * variances[1]


def test_a_source_with_no_review_is_left_out():
    data = reviewed(study(n=500, n_source=200), 0.3)
    with pytest.warns(SmallSourceWarning):
        built = model(pd.concat([data, data[:100].assign(site="c", x=np.nan)]))
    assert_same(built.fit(), model(data).fit())


def test_arrays_and_another_order_of_the_rows_give_the_same_fit():
    data = reviewed(study(n=600, n_source=200), 0.2)
    before, results = data.copy(), model(data).fit()
    pd.testing.assert_frame_equal(data, before)
    assert_same(model(data.sample(frac=1, random_state=0)).fit(), results)
    options = {"domain": data["site"], "target": "a", "surrogates": data["code"], "verified": "x"}
    assert_same(GUARD(data["y"], sm.add_constant(data[["x", "z"]]), **options).fit(), results)


def test_a_verified_subgroups_risk_in_a_case_cohort_has_limits_as_long_as_its_error():
    data = study(n=3_000)
    chance, found = np.where(data["died"] == 1, 1.0, 0.1), []
    for seed in range(200):
        rows = data.sample(frac=1, replace=True, random_state=seed)
        weights = (np.random.default_rng(seed).random(len(rows)) < chance[rows.index]) / chance[
            rows.index
        ]
        rows = rows.assign(w=weights).query("w > 0 and x == 0")
        curve = SurvfuncRight(rows["time"], rows["died"], freq_weights=rows["w"])
        found.append(curve.surv_prob[curve.surv_times <= 1][-1])
    results = model(reviewed(data, chance), "hazard", label_chance=chance).fit()
    limits = results.get_prediction(average=True, by="x", times=1.0).conf_int()
    assert 0.8 < np.ptp(np.asarray(limits)[0]) / (3.92 * np.std(found)) < 1.4


def test_the_reports_tell_the_reviewed_patients_from_the_cohort():
    data = reviewed(study(n=600, n_source=300), 0.2)
    size, data = data["x"][:600].count(), data.assign(trial=3 + (data["site"] == "a"))
    options = {"domain": "trial", "target": 4, "status": "died", "verified": ["x"]}
    results = GUARD.from_formula("time ~ x + z", data, **options).fit()
    assert f"Labeled patients: {size}" in " ".join(str(results.summary()).split())
    for words in (f"had {size} labeled patients", "target's 600 records", "patients of trial 3"):
        assert words in results.methods_text()


def test_the_reports_name_it_and_a_prediction_needs_it(tmp_path):
    data = reviewed(study(n=600), 0.2)
    model(data).fit().save(tmp_path / "fit")
    results = guardstats.load(tmp_path / "fit")
    assert "Verified:" in results.summary().as_text() and "raking" in results.methods_text()
    assert results.predict(data).isna().equals(data["x"].isna())


@pytest.mark.parametrize("kind", ["gaussian", "hazard"])
def test_a_plan_foretells_the_length_and_reads_the_rows_that_say_most(kind):
    data = study(n=2_000, n_source=1_000)
    plan = evaluation.plan_review(model(reviewed(data, 0), kind), n_labels=300, aim="x")
    far = data[:2_000].eval("died == 1" if kind == "hazard" else "abs(y - 0.4 * z - 0.3) > 1.5")
    assert plan.chances[far].mean() > 1.5 * plan.chances[~far].mean()
    chosen = reviewed(data, 1.0 * data.index.isin(plan.draw()))
    limits = model(chosen, kind, label_chance=plan.chances).fit(n_draws=2).conf_int()
    assert np.ptp(limits.loc["x"]) == pytest.approx(plan.summary_frame()["planned"][300], rel=0.25)
    with pytest.raises(InputError, match="Every row has the outcome"):
        evaluation.plan_review(model(reviewed(data)), n_labels=100)


def test_validation_and_the_backtest_score_the_reviewed_rows():
    data = study(n=600, n_source=100)
    found = evaluation.validate(model(reviewed(data, 0.2)).fit(n_draws=2), n_folds=3)
    assert found.predictions.index.sort_values().equals(reviewed(data, 0.2)[:600].dropna().index)

    options = {"domain": "site", "targets": "a", "borrow": "others", "n_splits": 4, "n_labeled": 20}
    options |= {
        "verified": ["x"],
        "surrogates": "code",
        "methods": ["prediction_powered", "target_only"],
    }
    scores = evaluation.backtest("y ~ x + z", data, **options).summary()["mean"]
    assert scores[0, "prediction_powered"] < scores[0, "target_only"]


@pytest.mark.parametrize(("kind", "event"), [("binomial", "event"), ("hazard", "died")])
def test_scores_are_weighted_for_a_review_of_every_case(kind, event):
    data = study(n=3_000, n_source=300)
    part, options = reviewed(data, 0.15 + data[event]), {"n_splits": 1, "n_labeled": 60}
    options |= {"domain": "site", "targets": "a", "borrow": "others", "methods": ["pooled"]}
    options |= {"status": "died", "times": 1.0} if kind == "hazard" else {"family": kind}
    formula = f"{OUTCOMES[kind]} ~ x + z"
    found = evaluation.backtest(formula, part, verified=["x"], surrogates="code", **options)
    whole = evaluation.backtest(formula, data, **options)
    assert found["brier"].item() == pytest.approx(whole["brier"].item(), rel=0.15)


def test_new_rows_from_such_a_review_need_their_chances():
    data, new = study(n=600), study(1, n=600)
    results = model(reviewed(data, 0.2 + data["event"]), "binomial").fit()
    with pytest.raises(InputError, match="Pass their label_chance"):
        evaluation.validate(results, reviewed(new, 0.2 + new["event"]))


def test_a_sites_last_period_is_raked_as_if_it_stood_alone():
    data = reviewed(study(n=1_500), 0.3).assign(site=lambda d: np.array([*"abc"])[d.index % 3])
    data["year"] = 2020 + data.index % 2
    results = model(data, period="year").fit(n_draws=2)
    alone = model(data.query("site == 'a' and year == 2021")).fit()
    np.testing.assert_allclose((results.own_params - alone.params) / alone.bse, 0, atol=0.5)
    assert (np.ptp(results.conf_int().to_numpy(), axis=1) < 1.1 * 4 * alone.bse).all()


def test_rows_without_the_outcome_are_dropped_if_many_unreviewed_rows_have_it():
    data = reviewed(study())
    data["y"] = data["y"].mask(data.index % 10 < 6)
    assert_same(model(data).fit(), model(data.dropna(subset="y")).fit())


def test_unreviewed_rows_that_are_marked_by_a_value_get_a_warning():
    with pytest.warns(DataWarning, match="no row lacks that"):
        model(reviewed(study(n=300)).fillna({"x": 0}))


def test_a_surrogate_that_was_filled_in_from_the_review_is_refused_or_set_aside():
    data = reviewed(study(n_source=500))
    with pytest.raises(InputError, match="'code' is 'x' wherever"):
        model(data.assign(code=data["x"].where(data["site"] == "a").fillna(data["code"])))
    # With no source to judge it by, it may just be a very good one.
    few = reviewed(study())
    few["code"] = few["x"].fillna(few["code"])
    with pytest.warns(SurrogateWarning, match="may be chance"):
        built = model(few)
    assert_same(built.fit(), model(few, surrogates=None).fit())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"verified": None}, r"pass verified=\['x'\]"),
        ({"verified": None, "kind": "hazard"}, "name it in verified="),
        ({"freq_weights": "count"}, "cannot go with counts"),
        ({"verified": "code"}, "which the formula does not use"),
        ({"terms": "I(x - x.mean()) + z"}, "depends on the other rows"),
        ({"terms": "strata(x) + z", "kind": "hazard"}, "Make it a plain term"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        model(reviewed(study()), **options)


def test_a_verified_outcome_alone_is_a_plain_label():
    data = reviewed(study(n=600), 0.2, columns=["y"])
    assert_same(model(data, verified="y").fit(), model(data, verified=None).fit())


def test_naming_a_column_that_every_row_has_changes_nothing():
    data = study()
    data = reviewed(data, np.where((data["event"] == 1) & (data["z"] > 0), 0.9, 0.1))
    plain = model(data, "binomial").fit()
    for names in (["x", "event"], ["x", "z"]):
        assert_same(model(data, "binomial", verified=names).fit(), plain)


def test_a_review_of_the_flagged_cases_is_weighted_by_both_columns_together():
    data = study(n=4_000)
    chances = np.where((data["event"] == 1) & (data["code"] == 1), 0.9, 0.1)
    found = fit_of(model(reviewed(data, chances), "binomial").fit()).inputs[0].study
    known = pd.DataFrame(found.target.review.known, columns=found.target.review.names)
    cells = known.assign(p=label_chances(found, found.target)).groupby(["code", "event"])["p"]
    np.testing.assert_allclose(cells.mean(), [0.1, 0.1, 0.1, 0.9], atol=0.04)


@pytest.mark.parametrize("named", [None, ["x"]])
def test_a_column_of_a_case_control_review_that_is_not_named_is_an_error(named):
    data = study()
    data = reviewed(data, np.where(data["event"] == 1, 1, 0.1), ["x", "z"][: 1 + bool(named)])
    with pytest.raises(InputError, match=r"other outcomes.*pass verified=\['x'"):
        model(data, "binomial", verified=named, surrogates=None)


def test_an_outcome_that_is_recorded_mostly_for_the_unreviewed_cases_is_an_error():
    data = reviewed(study())
    data["event"] = data["event"].where(data["x"].notna() | (data["event"] == 1))
    with pytest.raises(InputError, match="unlike that of the reviewed rows"):
        model(data, "binomial")
