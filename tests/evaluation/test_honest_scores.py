"""A fit never sees what it is scored on, and the scored rows stand for the target."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

from guardstats.evaluation import backtest, validate
from guardstats.evaluation.scorer import Scorer
from guardstats.exceptions import DataWarning, InputError
from tests.samples import FORMULA, clinics, events, fit
from tests.survival import cohorts

EVENT = "event ~ age + sex"


def with_assay(data):
    return data.assign(assay=data["y"].fillna(9.5) + 0.3 * np.sin(data.index))


@pytest.mark.parametrize("role", ["surrogates", "auxiliary"])
@pytest.mark.usefixtures("by_position")
def test_no_held_out_rows_surrogate_reaches_its_own_prediction(role):
    data = with_assay(clinics(n_labeled=180))
    before = validate(fit(data, **{role: "assay"}), n_folds=4).predictions
    same = before["fold"] == 0
    data.loc[before.index[same], "assay"] += 0.3
    after = validate(fit(data, **{role: "assay"}), n_folds=4).predictions
    # The density ratios are learned once, from all rows. They only weigh the sources' residuals.
    moved = (after["guard"] - before["guard"]).abs()
    assert moved[same].mean() < 0.1 * moved[~same].mean()


def test_a_backtest_scores_each_hidden_row_by_a_fit_that_lacks_it(monkeypatch):
    data, scored = with_assay(clinics(n_labeled=200)), []
    monkeypatch.setattr(
        Scorer, "score", lambda s, found: scored.append(pd.Series(found[0], s.rows.frame.index))
    )
    options = {"domain": "site", "targets": "d", "borrow": "others", "n_labeled": 60, "n_splits": 1}
    backtest(FORMULA, data, surrogates="assay", methods=["guard"], **options)
    data.loc[row := scored[0].index[0], "assay"] += 2
    backtest(FORMULA, data, surrogates="assay", methods=["guard"], **options)
    moved = (scored[1] - scored[0]).abs()
    assert moved[row] < 0.1 * moved.quantile(0.75)


def test_unlabeled_rows_whose_surrogates_the_fit_saw_are_not_new():
    everyone = with_assay(clinics(n_labeled=200))
    data = everyone.assign(y=everyone["y"].drop(range(80, 200)))
    with pytest.raises(InputError, match="120 of these rows are among the fit's unlabeled"):
        validate(fit(data, surrogates="assay"), everyone[80:200])


def reviewed(data):
    """Older patients of site "a" are far more often labeled."""
    chance = special.expit((data["age"] - 55) / 12)
    drawn = np.random.default_rng(0).random(len(data)) < chance
    return data.assign(event=data["event"].where(drawn | (data["site"] != "a")))


def test_new_rows_labeled_by_age_stand_for_all_the_rows():
    results = fit(reviewed(events(n_labeled=300)), EVENT, family="binomial", labeling="mar")
    everyone = events(1, n=20_000, n_labeled=20_000)[:20_000]
    some = reviewed(everyone)
    losses = (everyone["event"] - results.predict(everyone)) ** 2
    found = validate(results, some).summary_frame().loc["guard", "brier"]
    assert found["ci_lower"] < losses.mean() < found["ci_upper"] < losses[some["event"] >= 0].mean()
    assert "for rows like these" in str(validate(results, some.dropna()))


def test_the_true_risks_are_calibrated_in_survivors_who_enter_late():
    rng = np.random.default_rng(0)
    x, entry = rng.normal(size=30_000).clip(max=2), rng.uniform(-0.1, 1.5, 30_000).clip(0)
    time = np.sqrt(rng.exponential(size=len(x)) / np.exp(1.5 * x))
    data = pd.DataFrame({"x": x, "entry": entry, "risk": -np.expm1(-np.exp(1.5 * x))})
    data = data.assign(time=np.minimum(time, entry + 1), dead=1 * (time < entry + 1))[time > entry]
    old = data[:1200].assign(site=np.arange(1200) % 3)
    results = cohorts.model(old, "time ~ x", entry="entry").fit()
    new = data[1200:7000]
    frame = validate(results, new, score="risk", times=1).summary_frame()
    assert frame["estimate"]["deployed", "observed_expected"] == pytest.approx(1, abs=0.04)
    assert data["risk"].mean() < 0.85 * np.mean(-np.expm1(-np.exp(1.5 * x)))


@pytest.mark.parametrize("edge", [0, 1])
def test_one_certain_score_leaves_the_calibration_slope_as_it_was(edge):
    results, new = fit(events(), EVENT, family="binomial"), events(1, n=900, n_labeled=900)[:900]
    risk = special.expit(0.03 * (new["age"] - 50) + 0.6 * (new["sex"] == "M") - 0.8)
    glm = sm.GLM(new["event"], sm.add_constant(special.logit(risk)), sm.families.Binomial())
    wrong = risk.mask(new.index == new.index[new["event"] != edge][0], edge)
    with pytest.warns(DataWarning, match=f"exactly {edge} in 1 row"):
        found = validate(results, new, score=wrong).summary_frame()["estimate"]
    assert found["deployed", "calibration_slope"] == pytest.approx(
        glm.fit().params.iloc[1], abs=0.1
    )


def test_scores_need_to_be_told_that_other_causes_count_as_censoring():
    data = cohorts.cohorts()
    data["cause"] = np.where(data["dead"] == 0, "none", np.where(data["w"] > 1, "heart", "other"))
    with pytest.raises(InputError, match="competing=False"):
        validate(cohorts.model(data, status="cause == 'heart'").fit(), n_folds=2)
