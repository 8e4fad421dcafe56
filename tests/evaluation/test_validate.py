"""Validation, against statsmodels, scikit-learn and refitting by hand."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from sklearn import metrics
from sklearn.dummy import DummyClassifier, DummyRegressor

import guardstats
from guardstats import GUARD, baselines
from guardstats.evaluation import validate
from guardstats.exceptions import DataWarning, InputError
from tests.samples import FORMULA, clinics, events, fit, model

EVENT = "event ~ age + sex"


def scored(seed=0, **options):
    """The events, with a deployed risk that is too high by 1 on the logit scale."""
    data = events(seed, **options)
    risk = special.expit(0.03 * (data["age"] - 50) + 0.6 * (data["sex"] == "M") + 0.2)
    return data.assign(risk=risk, w=1 + data.index % 3, pair=data.index // 2)


@pytest.fixture(scope="module")
def update():
    return fit(scored(n_labeled=200), EVENT, family="binomial", weights="w", groups="pair")


@pytest.fixture(scope="module")
def validation(update):
    return validate(update, score="risk", by="sex", threshold=0.4, n_folds=5)


@pytest.mark.parametrize("method", ["guard", "deployed", "recalibration"])
def test_each_figure_is_that_of_the_held_out_predictions(validation, method):
    rows = validation.predictions
    y, p, w = rows["observed"], rows[method], rows["weight"]
    glm = {"family": sm.families.Binomial(), "var_weights": w}
    expected = {
        "brier": metrics.brier_score_loss(y, p, sample_weight=w),
        "auc": metrics.roc_auc_score(y, p.round(12), sample_weight=w),  # rounding breaks no tie
        "deviance": 2 * metrics.log_loss(y, p, sample_weight=w),
        "net_benefit": (w @ (y * (p >= 0.4)) - w @ ((1 - y) * (p >= 0.4)) * 0.4 / 0.6) / w.sum(),
        "calibration_intercept": sm.GLM(y, y * 0 + 1, offset=special.logit(p), **glm)
        .fit()
        .params.iloc[0],
        "calibration_slope": sm.GLM(y, sm.add_constant(special.logit(p)), **glm)
        .fit()
        .params.iloc[1],
        "observed_expected": (w @ y) / (w @ p),
    }
    found = validation.summary_frame().loc["all"].loc[method]
    assert found["estimate"][list(expected)].to_dict() == pytest.approx(
        expected, rel=1e-6, abs=1e-8
    )
    guard = validation.summary_frame().loc["all"].loc["guard", "estimate"]
    np.testing.assert_allclose(found["vs_guard"], found["estimate"] - guard, atol=1e-12)


def test_a_subgroup_is_scored_by_itself(validation):
    rows = validation.predictions[scored()["sex"][:200] == "F"]
    expected = metrics.roc_auc_score(rows["observed"], rows["guard"], sample_weight=rows["weight"])
    assert validation.summary_frame()["estimate"]["F", "guard", "auc"] == pytest.approx(expected)


def test_folds_keep_clusters_whole_and_spread_the_events(validation):
    rows = validation.predictions
    assert (rows.groupby(rows.index // 2)["fold"].nunique() == 1).all()
    assert np.ptp(rows.groupby("fold")["observed"].sum()) <= 3


def test_each_fold_is_a_fit_without_its_labels():
    # Learners that learn nothing make the sources' columns the same in any folds.
    data = clinics()
    options = {
        "outcome_learner": DummyRegressor(strategy="constant", constant=9.0),
        "ratio_learner": DummyClassifier(strategy="uniform"),
    }
    rows = validate(model(data, "y ~ age").fit(**options), n_folds=3).predictions
    for _, held in rows.groupby("fold"):
        without = model(data.assign(y=data["y"].drop(held.index)), "y ~ age")
        refits = {"guard": without.fit(**options), "mixed": baselines.mixed(without)}
        refits["target_only"] = smf.ols("y ~ age", data[:80].drop(held.index)).fit()
        for name, refit in refits.items():
            np.testing.assert_allclose(held[name], refit.predict(data.loc[held.index]), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"surrogates": "lab"}, {"labeling": "mar"}])
@pytest.mark.usefixtures("by_position")
def test_no_label_reaches_its_own_prediction(data, options):
    before = validate(fit(data, **options), score="bmi", n_folds=4).predictions
    data.loc[5, "y"] += 3
    after = validate(fit(data, **options), score="bmi", n_folds=4).predictions
    same = before["fold"] == before["fold"][5]
    pd.testing.assert_frame_equal(*(t[same].drop(columns="observed") for t in (before, after)))
    assert not np.allclose(before["guard"][~same], after["guard"][~same])


def test_on_new_rows_a_difference_has_the_clustered_jackknifes_interval(update, tmp_path):
    new = scored(1, n_labeled=300)[:300]
    update.save(tmp_path / "f")
    live, loaded = (
        validate(results, new, score="risk").summary_frame()
        for results in (update, guardstats.load(tmp_path / "f"))
    )
    pd.testing.assert_frame_equal(loaded, live.loc[loaded.index], rtol=1e-6)
    assert list(loaded.index.unique("method")) == ["guard", "target_only", "deployed"]

    gaps = (new["event"] - new["risk"]) ** 2 - (new["event"] - update.predict(new)) ** 2
    mean = np.average(gaps, weights=new["w"])
    others = (new["pair"] != pair for pair in range(150))
    error = np.linalg.norm([np.average(gaps[k], weights=new["w"][k]) - mean for k in others])
    found = live.loc[("deployed", "brier"), ["vs_guard_lower", "vs_guard_upper"]]
    np.testing.assert_allclose(found, stats.t.interval(0.95, 149, mean, error))

    with pytest.raises(InputError, match="Pass weights= to validate"):
        validate(update, new.drop(columns="w"))
    with pytest.warns(DataWarning, match="groups \\('pair'\\).*intervals ignore"):
        validate(update, new.drop(columns="pair"))


def test_the_auc_has_delongs_error():
    new = scored(1, n=2_000, n_labeled=2_000)[:2_000]
    found = validate(fit(scored(), EVENT, family="binomial"), new, score="risk").summary_frame()
    cases, controls = (new.loc[new["event"] == k, "risk"].to_numpy() for k in (1, 0))
    wins = (np.sign(cases[:, None] - controls) + 1) / 2
    error = np.sqrt(
        wins.mean(1).var(ddof=1) / len(cases) + wins.mean(0).var(ddof=1) / len(controls)
    )
    limits = found.loc[("deployed", "auc"), ["ci_lower", "ci_upper"]]
    assert np.ptp(limits) / 2 == pytest.approx(1.96 * error, rel=0.01)


def test_a_small_gain_has_the_fits_own_noise_in_its_interval():
    # Against the true rule, the usual variance is 4σ⁴p/n² on average, and the true one twice that.
    ratios = []
    for seed in range(6):
        data = clinics(seed, n_labeled=100)
        data["true"] = 5 + 0.03 * data["age"] + 0.1 * data["bmi"] + 0.5 * (data["sex"] == "M")
        found = validate(model(data).fit(penalty=np.inf), score="true")
        rows, frame = found.predictions, found.summary_frame()
        gaps = (rows["observed"] - rows["deployed"]) ** 2 - (rows["observed"] - rows["guard"]) ** 2
        half = np.ptp(frame.loc[("deployed", "mse"), ["vs_guard_lower", "vs_guard_upper"]]) / 2
        quantile = stats.t.ppf(0.975, min(200 / (stats.kurtosis(gaps) + 2), 99))
        ratios.append(((half / quantile) ** 2 - gaps.sem() ** 2) / (4 * 1.09**2 * 4 / 100**2))
    assert np.mean(ratios) == pytest.approx(1, abs=0.4)


def test_a_refitted_level_is_not_presented_as_evidence():
    results = model(scored(), EVENT, family="binomial").fit(penalty=np.inf)
    found = validate(results, score="risk")
    estimate, lower, upper = found.summary_frame().loc["guard", "observed_expected"].iloc[:3]
    y = found.predictions["observed"]
    assert estimate == pytest.approx(1, abs=0.03)
    assert np.log(upper / lower) / 2 == pytest.approx(1.98 * y.sem() / y.mean(), rel=0.15)
    line = next(s for s in str(found).splitlines() if s.startswith("observed_expected"))
    assert line.split()[1:3] == ["guard", "*"]


def test_a_mean_squared_error_allows_for_the_tails_that_the_sources_show(data):
    data.loc[200::40, "y"] += 8
    noise = data["y"][200:400] - smf.ols(FORMULA, data[200:400]).fit().predict()
    found = validate(fit(data), n_folds=3).summary_frame().loc["guard", "mse"]
    least = 1.99 * np.sqrt((stats.kurtosis(noise) + 2) / 80)
    assert np.log(found["ci_upper"] / found["estimate"]) > 0.8 * least


def test_the_summary_ends_with_the_verdict(update, validation):
    def verdict(found):
        return " ".join(str(found).partition("Verdict: ")[2].split())

    assert verdict(validation).startswith("update.")
    assert verdict(validation).endswith("the fit is better than the deployed score.")
    data = scored(n_labeled=200)
    oracle = 0.1 + 0.8 * data["event"]
    assert "worse than the deployed" in verdict(validate(update, score=oracle, n_folds=3))
    true = special.expit(special.logit(data["risk"]) - 1).to_numpy()
    assert verdict(validate(update, score=true, n_folds=3)).startswith("keep.")
    assert "too few labels to tell" in verdict(validate(update, score=true, tolerance=0, n_folds=3))


def test_pooled_fits_add_the_variance_between_imputations(data):
    frames = [data.assign(lab=data["lab"] + m * np.sin(data.index)) for m in (-1, 1)]
    fits = [fit(frame.assign(score=9 + frame["lab"]), "y ~ lab") for frame in frames]
    pooled, *each = (
        validate(results, score="score", n_folds=3).summary_frame().loc["deployed", "mse"]
        for results in (guardstats.pool(fits), *fits)
    )
    assert pooled["estimate"] == pytest.approx(np.mean([one["estimate"] for one in each]))
    assert pooled["ci_upper"] / pooled["ci_lower"] > min(
        o["ci_upper"] / o["ci_lower"] for o in each
    )


def test_bad_requests_are_named(data, update):
    results, percent = fit(data), scored()["risk"] * 100
    for given, options, message in [
        (results, {"score": "nothing"}, "no column 'nothing'"),
        (results, {"by": "lab"}, "pd.cut"),
        (results, {"threshold": 0.5}, "outcome of 0 and 1"),
        (results, {"score": data["bmi"].mask(data.index == 3)}, "missing in 1 row"),
        (update, {"score": percent}, "Divide a percentage"),
        (model(data), {}, "GUARD.fit"),
        (baselines.transglm(results), {}, "cannot be cross-validated"),
    ]:
        with pytest.raises(InputError, match=message):
            validate(given, n_folds=2, **options)
    results.remove_data()
    with pytest.raises(InputError, match="Pass new labeled rows"):
        validate(results)


def test_with_an_exposure_a_rate_and_an_expected_count_score_alike():
    data = events().assign(rate=lambda d: np.exp(0.03 * (d["age"] - 50) - 0.5))
    data["expected"] = data["rate"] * data["time"]
    results = fit(data, "count ~ np.log(rate) + sex", family="poisson", exposure="time")
    for score in ("rate", "np.log(rate)", "expected"):
        found = validate(results, score=score, n_folds=2).predictions["deployed"]
        np.testing.assert_allclose(found, data["expected"][:100])


def test_a_code_or_a_percentage_is_not_taken_for_a_prediction():
    data = scored()
    for family, score in [
        ("poisson", 100 * data["risk"]),
        ("binomial", data["risk"].mask(data.index == 3, -9)),
    ]:
        with pytest.raises(InputError, match="does not predict this outcome"):
            validate(fit(data, EVENT, family=family), score=score)


def test_the_training_rows_are_not_taken_for_new_ones(results, data):
    for rows, n in [(data, 200), (data[200:250], 50)]:
        with pytest.raises(InputError, match=f"{n} of these rows are of 'b', and the fit borrowed"):
            validate(results, rows)
    with pytest.warns(DataWarning, match="50 belong to 'b'"):
        validate(results, clinics(1)[200:250])
    for rows in (data[:40], data[:50].sample(frac=1, random_state=0, ignore_index=True)):
        with pytest.raises(InputError, match=f"{len(rows)} of these rows are the fit's own"):
            validate(results, rows)


def test_new_rows_that_repeat_old_values_by_chance_are_new():
    old, new = (
        events(seed).assign(event=1.0 * (np.arange(1200) % k == 0))
        for seed, k in [(0, 40), (1, 39)]
    )
    found = validate(fit(old, "event ~ 1", family="binomial"), new[:300])
    assert len(found.predictions) == 300


KINDS = {
    "linear": ("y ~ age + sex", {}),
    "few kinds of row": ("event ~ sex", {"family": "binomial"}),
    "clusters": (EVENT, {"family": "binomial", "groups": "pair", "strata": "ward", "weights": "w"}),
    "surrogates": ("y ~ age", {"surrogates": "lab"}),
    "times": ("time ~ age", {"status": "event"}),
    "causes": ("time ~ age", {"status": "event", "competing": "other"}),
}


def of_every_kind(seed=0):
    data = scored(seed).assign(ward=lambda d: d.index // 20 % 2)
    noise = np.random.default_rng(seed).normal(size=(2, len(data)))
    lab, known = 0.03 * data["age"] + noise[0], data["event"] * 0
    other = (1 - data["event"]) * (data["w"] == 1)
    return data.assign(lab=lab, y=lab + noise[1] + known, time=data["time"] + known, other=other)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("kind", [*KINDS, "imputations", "sites"])
def test_the_order_of_the_rows_changes_no_figure(kind):
    formula, options = KINDS.get(kind, KINDS["linear"])

    def figures(data):
        if kind == "sites":
            results = guardstats.fit_each(formula, data, domain="site", targets=["a", "b"])
        elif kind == "imputations":
            frames = (data.assign(age=data["age"] + m * np.sin(data.index)) for m in (-1, 1))
            results = guardstats.pool([model(frame, formula).fit() for frame in frames])
        else:
            results = model(data, formula, **options).fit()
        times = 1.0 if "status" in options else None
        by = "w" if kind == "few kinds of row" else None
        return validate(results, score="risk", by=by, times=times, n_folds=2).summary_frame()

    data = of_every_kind()
    pd.testing.assert_frame_equal(
        figures(data), figures(data.sample(frac=1, random_state=1)), rtol=1e-4, atol=1e-6
    )


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "few kinds of row"])
def test_a_loaded_fit_knows_its_own_labels(kind, tmp_path):
    (formula, options), data = KINDS[kind], of_every_kind()
    fits = guardstats.fit_each(formula, data, domain="site", targets=["a", "b"], **options)
    fits.save(tmp_path / "f")
    loaded, own = guardstats.load(tmp_path / "f"), data[:600].sample(frac=1, random_state=0)
    with pytest.raises(InputError, match="At 'a': 100 of these rows are the fit's own"):
        validate(loaded, own)
    with pytest.raises(InputError, match="300 of these rows are the fit's own"):
        validate(loaded["b"], own[own["site"] == "b"])
    assert len(validate(loaded, of_every_kind(1)[:600]).predictions) == 400


def test_a_fit_with_no_source_is_cross_validated_as_least_squares_is(data):
    found = validate(GUARD.from_formula(FORMULA, data[:200]).fit(), n_folds=3)
    assert list(found.summary_frame().index.unique("method")) == ["guard"]
    assert "mixed model" not in str(found)
    for _, held in found.predictions.groupby("fold"):
        refit = smf.ols(FORMULA, data[:80].drop(held.index)).fit()
        np.testing.assert_allclose(held["guard"], refit.predict(data.loc[held.index]))


@pytest.mark.parametrize(
    ("name", "method", "formula", "n_rows"),
    [
        ("target_only", baselines.target_only, FORMULA, 80),
        ("pooled", baselines.pooled, FORMULA, 800),
        (
            "pooled_intercepts",
            partial(baselines.pooled, domain_intercepts=True),
            FORMULA + " + site",
            800,
        ),
        ("recalibration", partial(baselines.recalibration, score="bmi"), "y ~ bmi", 80),
    ],
)
def test_a_comparator_is_validated_under_its_own_name(
    data, name, method, formula, n_rows, tmp_path
):
    results, new = method(model(data)), clinics(1)[:80]
    found = validate(results, score="bmi", n_folds=3)
    methods = found.summary_frame().xs("mse", level="metric").index
    assert methods[0] == name and methods.is_unique and "guard" not in str(found)
    for _, held in found.predictions.groupby("fold"):
        refit = smf.ols(formula, data[:n_rows].drop(held.index)).fit()
        np.testing.assert_allclose(held["guard"], refit.predict(data.loc[held.index]))
    error = ((new["y"] - smf.ols(formula, data[:n_rows]).fit().predict(new)) ** 2).mean()
    results.save(tmp_path / "f")
    for one in (results, guardstats.load(tmp_path / "f")):
        figures = validate(one, new).summary_frame()["estimate"]
        assert figures[name, "mse"] == pytest.approx(error)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("surrogates", baselines.prediction_powered),
        ("causes", baselines.mixed),
        ("causes", baselines.target_only),
        ("times", partial(baselines.recalibration, score="age")),
    ],
)
def test_other_comparators_are_scored_by_their_own_predictions(kind, method):
    (formula, options), new = KINDS[kind], of_every_kind(1)[:100]
    results = method(model(of_every_kind(), formula, **options))
    when = {"times": 1.0} if "status" in options else {}
    found = validate(results, new, **when).predictions["guard"]
    np.testing.assert_allclose(found, results.predict(new, **when), rtol=1e-6)
    held_out = validate(results, n_folds=3, **when).predictions["guard"]
    whole = results.predict(of_every_kind()[:100], **when)
    assert 0 < (held_out - whole).abs().mean() < 0.3 * whole.abs().mean()


def test_only_a_better_fit_is_an_update():
    # The score knows a strong predictor that the fit lacks, and is too high.
    data, rng = scored(n=1500, n_labeled=1500), np.random.default_rng(0)
    linear = 2 * rng.normal(size=len(data)) - 1
    data = data.assign(
        event=rng.binomial(1, special.expit(linear)), risk=special.expit(linear + 0.9)
    )
    for terms, verdict in [("age", "recalibrate"), ("logit(risk)", "update")]:
        found = validate(fit(data, f"event ~ {terms}", family="binomial"), score="risk", n_folds=3)
        gain = found.summary_frame().loc[("deployed", "brier"), "vs_guard_lower"]
        assert (found.verdict, gain > 0) == (verdict, verdict == "update")


def test_a_recalibration_cannot_be_told_from_its_score_by_the_auc():
    for seed in range(4):
        results = fit(scored(seed, n_labeled=60), "event ~ logit(risk)", family="binomial")
        table = validate(results, score="risk").summary_frame().xs("auc", level="metric")
        assert table["vs_guard_lower"].max() <= 0 <= table["vs_guard_upper"].min()


def test_on_new_rows_the_recalibration_is_statsmodels(update):
    data, new = scored(n_labeled=200), scored(1, n_labeled=300)[:300]
    own = smf.glm(
        "event ~ special.logit(risk)", data[:200], family=sm.families.Binomial(),
        var_weights=data["w"][:200],
    ).fit()  # fmt: skip
    found = validate(update, new, score="risk").predictions["recalibration"]
    np.testing.assert_allclose(found, own.predict(new), rtol=1e-6)
    assert "no recalibration" in str(validate(update, new, score=new["risk"]))


def test_a_reversed_score_is_refused(update):
    new = scored(1, n=900, n_labeled=900)[:900]
    with pytest.raises(InputError, match=r"its auc is 0.[34].*one less it"):
        validate(update, new, score=1 - new["risk"])


@pytest.mark.parametrize("rare", [0, 1])
@pytest.mark.parametrize("n_rare", [0, 1, 2, 3])
def test_under_three_events_or_non_events_give_no_interval_and_no_verdict(update, rare, n_rare):
    new = scored(1, n=900, n_labeled=900)[:900].assign(w=1, pair=np.arange(900))
    is_rare = new["event"] == rare
    found = validate(update, pd.concat([new[is_rare][:n_rare], new[~is_rare][:60]]), score="risk")
    brier = found.summary_frame().loc["deployed", "brier"]
    assert brier.notna().tolist() == [True, n_rare > 2, n_rare > 2] * 2
    assert n_rare > 2 or "too few labels to tell" in str(found).splitlines()[-1]


def test_labels_that_the_score_chose_are_refused_unless_the_fit_knows():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=3_000), "score": rng.normal(size=3_000)})
    truth = rows["score"] + rng.normal(size=3_000)
    rows["y"] = truth.where(rng.random(3_000) < np.where(rows["score"] > 1, 0.5, 0.05))
    with pytest.raises(InputError, match="labels follow the score"):
        validate(GUARD.from_formula("y ~ x", rows).fit(), score="score")
    found = validate(GUARD.from_formula("y ~ x", rows, auxiliary="score").fit(), score="score")
    assert found.summary_frame().loc[("deployed", "mse"), "estimate"] == pytest.approx(1, abs=0.25)
