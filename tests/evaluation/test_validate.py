"""Validation, against statsmodels, scikit-learn and refitting by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from sklearn import metrics
from sklearn.linear_model import Ridge

import guardstats
from guardstats import baselines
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
        "auc": metrics.roc_auc_score(y, p, sample_weight=w),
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
    # A linear learner and exact overlap make the sources' columns the same in any folds.
    data = pd.concat([clinics()[:200].assign(site=site) for site in "abc"], ignore_index=True)
    data.loc[200:, "y"] = 8 + 0.03 * data["age"] + 0.2 * (data["site"] == "b")
    options = {"outcome_learner": Ridge(1e-9), "penalty": "guided"}
    rows = validate(model(data, "y ~ age").fit(**options), n_folds=3).predictions
    for _, held in rows.groupby("fold"):
        without = model(data.assign(y=data["y"].drop(held.index)), "y ~ age")
        refits = {"guard": without.fit(**options), "mixed": baselines.mixed(without)}
        refits["target_only"] = smf.ols("y ~ age", data[:80].drop(held.index)).fit()
        for name, refit in refits.items():
            np.testing.assert_allclose(held[name], refit.predict(data.loc[held.index]), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"surrogates": "lab"}, {"labeling": "mar"}])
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

    with pytest.warns(DataWarning, match="weights \\('w'\\)"):
        validate(update, new.drop(columns="w"))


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
    oracle = 0.1 + 0.8 * data["event"].fillna(0)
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
        (baselines.pooled(results), {}, "GUARD.fit"),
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
    with pytest.warns(
        DataWarning, match=r"600 belong to 'b', 'c', 'd', .*; 80 seem to be the fit's own"
    ):
        validate(results, data)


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


def test_a_reversed_score_is_doubted(update):
    new = scored(1, n=900, n_labeled=900)[:900]
    with pytest.warns(DataWarning, match="falls as the score rises: its auc is 0.[34]"):
        assert "one less it" in str(validate(update, new, score=1 - new["risk"]))


@pytest.mark.parametrize("rare", [0, 1])
@pytest.mark.parametrize("n_rare", [0, 1, 2, 3])
def test_under_three_events_or_non_events_give_no_interval_and_no_verdict(update, rare, n_rare):
    new = scored(1, n=900, n_labeled=900)[:900].assign(w=1, pair=np.arange(900))
    is_rare = new["event"] == rare
    found = validate(update, pd.concat([new[is_rare][:n_rare], new[~is_rare][:60]]), score="risk")
    brier = found.summary_frame().loc["deployed", "brier"]
    assert brier.notna().tolist() == [True, n_rare > 2, n_rare > 2] * 2
    assert n_rare > 2 or "too few labels to tell" in str(found).splitlines()[-1]
