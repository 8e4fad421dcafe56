"""A baseline for each stratum, against R's coxph and a known truth."""

import duckdb
import numpy as np
import pandas as pd
import pytest

from guardstats import baselines, evaluation, fit_each, graphics, load, pool
from guardstats.exceptions import BorrowedWholeWarning, DataWarning, InputError, OverlapWarning
from tests.survival.cohorts import by_stage, model, staged

DATA, FORMULA = staged(), "time ~ x + z + strata(stage)"
NEW = pd.DataFrame({"x": [0, 0.5, 1], "z": 1, "stage": [0, 1, 2], "sex": "f"})


@pytest.fixture(scope="module")
def results():
    return model(DATA, FORMULA).fit()


@pytest.mark.parametrize(
    ("strata", "options", "params", "errors", "risks"),
    [
        ("stage", {}, [0.483516, -0.045023], [0.062048, 0.143486], [0.30211, 0.57333, 0.69861]),
        (
            "stage, sex",
            {},
            [0.474782, -0.067184],
            [0.062567, 0.142638],
            [0.30686, 0.51749, 0.61424],
        ),
        (
            "stage",
            {"entry": "entry", "groups": "ward"},
            [0.444506, -0.060546],
            [0.068080, 0.157817],
            [0.30049, 0.57218, 0.67269],
        ),
    ],
)
def test_the_targets_own_fit_is_coxs(strata, options, params, errors, risks):
    """The values are from R's survival 3.5: coxph with robust errors, and survfit at time 6."""
    data = DATA.query("time > entry") if options else DATA
    own = model(data, f"time ~ x + z + strata({strata})", **options).fit(penalty=1e9)
    assert (abs(own.params[["x", "z"]] - params) < 0.1 * np.array(errors)).all()
    np.testing.assert_allclose(own.bse[["x", "z"]], errors, rtol=0.1)
    np.testing.assert_allclose(own.predict(NEW, times=6), risks, atol=0.045)


@pytest.mark.parametrize("time", [0.5, 2, 6])
def test_each_stratum_has_the_risks_of_its_own_shape(results, time):
    found = results.get_prediction(NEW, times=time, estimand="guard")
    (lower, upper), truth = found.conf_int().T, -np.expm1(-by_stage(NEW, time))
    assert ((lower < truth) & (truth < upper) & (upper < lower + 0.25)).all()
    np.testing.assert_allclose(found.predicted_mean, results.predict(NEW, times=time))


def test_the_baselines_the_equation_and_a_saved_fit_give_the_same_risks(results, tmp_path):
    risks, baseline = results.predict(NEW, times=3), results.baseline_cumulative_hazard
    hazards = [np.interp(3, baseline.index, baseline[stage]) for stage in "012"]
    linear = results.predict(NEW, which="linear")
    np.testing.assert_allclose(1 - np.exp(-np.exp(linear) * hazards), risks)
    query = f"SELECT {results.equation('sql', times=3)} FROM rows"
    found = duckdb.connect().register("rows", NEW).execute(query).fetchall()
    np.testing.assert_allclose(np.ravel(found), risks)
    results.save(tmp_path / "fit")
    np.testing.assert_allclose(load(tmp_path / "fit").predict(NEW, times=3), risks)


def test_averages_and_effects_keep_each_row_in_its_stratum(results):
    target = DATA[:500]
    averages = results.get_prediction(average=True, by="stage", times=3).predicted_mean
    expected = results.predict(target, times=3).groupby(target["stage"]).mean()
    np.testing.assert_allclose(averages, expected, atol=0.01)
    treated, others = (results.predict(target.assign(z=z), times=3).mean() for z in (1, 0))
    effects = results.get_margeff(times=3).summary_frame()["margeff"]
    assert effects["z"] == pytest.approx(treated - others, abs=1e-3)


def test_strata_have_a_risk_ratio_but_no_hazard_ratio(results):
    effects = results.get_effects("stage", times=2)
    found = effects.summary_frame().iloc[:, 0]
    assert found[2, "ratio"] > 5 and np.isnan(found[2, "coefficient"])
    assert "risk ratio" in str(effects.summary())


def test_new_rows_are_scored_by_their_strata(results):
    new = staged(1, (300,)).set_axis(range(5_000, 5_300)).query("dead == 1 or time > 3")
    found = evaluation.validate(results, new, times=3).summary_frame()["estimate"]["guard"]
    errors = (new["time"] <= 3) - results.predict(new, times=3)
    assert found["brier"] == pytest.approx((errors**2).mean())


def test_the_shapes_of_the_strata_are_no_failure_of_proportional_hazards(results):
    assert (results.test_proportional_hazards() > 0.05).all(axis=None)
    assert (
        model(DATA, "time ~ x + z + C(stage)").fit().test_proportional_hazards().min(axis=None)
        < 1e-6
    )


def test_incidences_follow_each_causes_strata():
    causes = {"status": "cause == 'cancer'", "competing": "cause == 'other'"}
    results = model(DATA, "first ~ x + z + strata(stage)", **causes).fit()
    grid = np.linspace(0, 2, 401) ** 2
    hazards = np.array([by_stage(NEW, time) for time in grid]).T
    truth = np.trapezoid(np.exp(-hazards - grid / 10), hazards)
    found = results.get_prediction(NEW, times=4)
    assert ((found.conf_int()[:, 0] < truth) & (truth < found.conf_int()[:, 1])).all()
    np.testing.assert_allclose(found.predicted_mean, results.predict(NEW, times=4))
    with pytest.raises(InputError, match="both strata"):
        results.equation(times=4)


def test_validation_scores_each_row_by_its_stratum(results):
    plain = model(DATA, "time ~ x + z").fit()
    own, blind = (
        evaluation.validate(r, times=1, n_folds=2).summary_frame()["estimate"]["guard"]
        for r in (results, plain)
    )
    assert own["brier"] < blind["brier"] and own["observed_expected"] == pytest.approx(1, abs=0.15)
    scores = evaluation.backtest(
        FORMULA, DATA, domain="site", status="dead", targets=2, n_splits=1, times=3
    )
    assert scores["observed_expected"].between(0.75, 1.3).all()


def test_a_source_that_lacks_a_stratum_and_a_stratum_with_no_event_do_no_harm(results):
    data = DATA.query("site != 1 or stage != 0")
    rare = data.assign(stage=data["stage"].mask((data["dead"] == 0) & (data.index % 20 == 0), 3))
    with pytest.warns(OverlapWarning):
        fit = model(rare, FORMULA).fit()
    for found in (fit, baselines.pooled(fit)):
        np.testing.assert_allclose(found.params[["x", "z"]], results.params[["x", "z"]], atol=0.08)
    assert fit.predict(NEW.assign(stage=3), times=6).max() < 0.2


def test_a_published_stratified_fit_lends_every_slope():
    table = pd.Series({"x": 0.4, "z": 0.0}), pd.DataFrame(np.eye(2) / 1e3, ["x", "z"], ["x", "z"])
    fit = model(DATA[:500], FORMULA, fitted_sources={"trial": table}).fit()
    assert 0.4 < fit.params["x"] < fit.own_params["x"] - 0.02


def test_fits_pool_unless_the_strata_were_imputed(results):
    fits = fit_each(
        FORMULA,
        DATA.assign(x=DATA["x"] + np.sin(DATA.index) / 20),
        domain="site",
        status="dead",
        targets=[0],
    )
    np.testing.assert_allclose(
        pool([results, fits[0]]).predict(NEW), results.predict(NEW), rtol=0.01
    )
    other = model(DATA.assign(stage=DATA["stage"].mask(DATA.index % 50 == 0, 1)), FORMULA).fit()
    with pytest.raises(InputError, match=r"strata.* a term"):
        pool([results, other])


def test_a_combination_that_the_target_lacks_has_no_risk():
    data = DATA.query("site > 0 or stage > 0 or sex == 'm'")
    fit = model(data, "time ~ x + strata(stage) + strata(sex)").fit()
    assert fit.predict(NEW[1:]).notna().all()
    for output in (
        lambda: fit.predict(NEW),
        lambda: fit.get_prediction(NEW).conf_int(),
        fit.equation,
    ):
        with pytest.raises(InputError, match=r"strata\(\)"):
            output()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("time ~ x * strata(stage)", {}, "must stand alone"),
        ("time ~ x + strata()", {}, "must stand alone"),
        ("time ~ C(stage) + strata(stage)", {}, "both a term and in strata"),
        ("time ~ x + strata(ward % 100)", {}, "60 strata; the limit"),
        ("time ~ x", {"auxiliary": "strata(stage)"}, "must stand alone"),
        (FORMULA, {"status": None}, "needs status="),
    ],
)
def test_strata_that_make_no_sense_are_refused(formula, options, message):
    with pytest.raises(InputError, match=message):
        model(DATA, formula, **options)


def ending_early(rows):
    late = rows & (DATA["stage"] == 1) & (DATA["time"] > 2)
    return DATA.assign(time=DATA["time"].mask(late, 2), dead=DATA["dead"].mask(late, 0))


@pytest.mark.parametrize("unseen", ["late", "early"])
def test_a_stratum_has_no_risk_at_a_time_to_which_nobody_is_followed(unseen, tmp_path):
    late_entry = DATA.assign(entry=3.0 * (DATA["stage"] == 1)).query("time > entry")
    data, entry = (ending_early(True), None) if unseen == "late" else (late_entry, "entry")
    fit = model(data, FORMULA, entry=entry).fit()
    fit.save(tmp_path / "fit")
    for output in (
        lambda: load(tmp_path / "fit").predict(NEW, times=6),
        lambda: fit.predict(NEW, times=6, which="restricted_mean"),
        lambda: fit.get_prediction(NEW, times=6).conf_int()[:, 0],
        lambda: fit.get_prediction(NEW, times=6, estimand="guard").conf_int()[:, 0],
    ):
        with pytest.warns(DataWarning, match="'1' has"):
            assert np.isnan(output()).tolist() == [False, True, False]
    with pytest.warns(DataWarning, match="'1' has"):
        assert np.isnan(fit.get_prediction(NEW, average=True, times=6).conf_int()).all()
    for output in (
        lambda: fit.get_effects("z", times=6),
        lambda: fit.equation(times=6),
        lambda: evaluation.validate(fit, times=6, n_folds=2),
    ):
        with pytest.raises(InputError, match=r"'1' has .* merge strata"):
            output()
    with pytest.warns(DataWarning, match="'1' has"), pytest.raises(InputError, match="'1' has"):
        fit.get_margeff(times=6)
    assert fit.baseline_cumulative_hazard.iloc[-1].isna().tolist() == [False, True, False]
    others = NEW.drop(1)
    np.testing.assert_allclose(
        fit.predict(others, times=6), -np.expm1(-by_stage(others, 6)), atol=0.06
    )
    if unseen == "late":
        assert fit.predict(NEW, times=2)[1] == pytest.approx(1 - np.exp(-0.244), abs=0.05)
        curve = graphics.plot_survival(fit, by="z").axes[0].lines[0].get_ydata()
        assert curve[5] > 0 and np.isnan(curve[-1])


@pytest.mark.parametrize("n_intervals", [1, 6])
def test_a_stratum_that_only_the_sources_follow_is_borrowed_whole(n_intervals):
    fit = model(ending_early(DATA["site"] == 0), FORMULA, n_intervals=n_intervals).fit()
    with pytest.warns(BorrowedWholeWarning, match="strata '1'"):
        found = fit.get_prediction(NEW, times=6).summary_frame()
    assert found["own"].isna().tolist() == [False, True, False]
    assert found["mean"][1] == pytest.approx(-np.expm1(-by_stage(NEW, 6))[1], abs=0.08)
