"""Cumulative incidences, against R's multi-state Cox model, closed forms and the plain fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import guardstats
from guardstats import baselines, evaluation, fit_each, graphics, load
from guardstats.exceptions import InputError
from tests.survival.cohorts import competing_model, model, two_causes

DATA = two_causes(2)
TARGET = DATA[DATA["site"] == 0]
PATIENTS = pd.DataFrame({"age": [50, 70], "male": [0, 1]})
QUIET = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")


@pytest.fixture(scope="module")
def results():
    return competing_model(DATA).fit()


def aalen_johansen(rows, time):
    curves = CumIncidenceRight(
        rows["time"], rows["cause"].map({"relapse": 1, "death": 2}).fillna(0)
    )
    return curves.cinc[0][curves.times <= time][-1]


def test_without_borrowing_the_incidences_are_those_of_r():
    """R 4, survival 3.5: `survfit(coxph(Surv(time, cause) ~ age + male, id = id), new)`.

    It gives no errors for these, so they are from 1,600 bootstrap samples of the target.
    """
    data = two_causes(1, (1500, 400, 400), (0.4, -0.3))
    assert (data["cause"][:1500] == "relapse").sum() == 697, "R saw another cohort"
    expected = np.reshape(
        [0.06809, 0.28246, 0.25491, 0.64972, 0.05808, 0.1369, 0.1385, 0.23384], (2, 2, 2)
    )
    at_horizon = np.reshape([0.39428, 0.71897, 0.16244, 0.24328], (2, 2))
    its_errors = np.reshape([0.0208, 0.0233, 0.0147, 0.021], (2, 2))
    fit = competing_model(data, horizon=8).fit(penalty=np.inf)
    for cause, results in enumerate((fit, fit.competing)):
        early, late = (results.get_prediction(PATIENTS, times=t).summary_frame() for t in (2, 6))
        last = results.get_prediction(PATIENTS, times=8).summary_frame()
        assert (abs(last["mean"] - at_horizon[cause]) < 0.25 * its_errors[cause]).all()
        np.testing.assert_allclose(last["mean_se"], its_errors[cause], rtol=0.15)
        # Within a step, the hazard's shape is the sources', and R's is the target's.
        for k, found in enumerate((early, late)):
            assert (abs(found["mean"] - expected[cause, :, k]) < found["mean_se"]).all()


def test_the_two_incidences_and_survival_sum_to_one(results):
    times = [0, 0.01, 1.3, 5, 8]
    parts = [fit.predict(TARGET, times=times) for fit in (results, results.competing)]
    total = sum(parts) + results.predict(TARGET, which="survival", times=times)
    np.testing.assert_allclose(total, 1, atol=1e-12)
    assert (np.diff(parts[0], axis=1) >= 0).all()
    np.testing.assert_allclose(results.get_prediction(TARGET, times=5).predicted_mean, parts[0][5])


@QUIET
@pytest.mark.parametrize("preset", [None, "adaptive"])
def test_each_causes_ratios_are_those_of_its_plain_fit(preset):
    both = competing_model(DATA).fit(preset=preset)
    for results, cause in ((both, "relapse"), (both.competing, "death")):
        plain = model(DATA, status=f"cause == {cause!r}").fit(preset=preset)
        pd.testing.assert_frame_equal(results.summary_frame(), plain.summary_frame())


@pytest.mark.parametrize("estimand", ["target", "guard"])
def test_an_interval_stays_between_zero_and_one(results, estimand):
    rows = pd.DataFrame({"age": [0, 30, 60, 90, 120], "male": 1})
    for which in ("risk", "survival"):
        found = results.get_prediction(rows, which=which, times=6, estimand=estimand)
        low, high = found.conf_int().T
        assert ((low >= 0) & (low <= found.predicted_mean) & (found.predicted_mean <= high)).all()
        assert (high <= 1).all()


@pytest.mark.parametrize("fit", [baselines.target_only, lambda m: m.fit(penalty=np.inf)])
def test_copies_of_a_row_in_one_cluster_add_nothing(fit):
    once = DATA.assign(id=np.arange(len(DATA)))
    errors = [
        fit(competing_model(rows, groups="id", horizon=7))
        .get_prediction(PATIENTS, which=which, times=7)
        .se_mean
        for which in ("risk", "survival")
        for rows in (once, pd.concat([once] * 3, ignore_index=True))
    ]
    np.testing.assert_allclose(errors[::2], errors[1::2], rtol=0.1)


@QUIET
def test_a_frailty_that_a_cluster_shares_makes_the_causes_errors_covary():
    data = two_causes(3, (1200, 300, 300))
    # Clusters of like times have many events of both kinds, or few.
    data["clinic"] = data.groupby("site")["time"].rank().astype(int) // 20 + 1000 * data["site"]
    both = competing_model(data, "time ~ 1", groups="clinic").fit(penalty=np.inf)
    found = both.get_prediction(PATIENTS[:1], which="survival", times=4).se_mean
    plain = model(data, "time ~ 1", status="cause != 'censored'", groups="clinic")
    expected = plain.fit(penalty=np.inf).get_prediction(PATIENTS[:1], times=4).se_mean
    np.testing.assert_allclose(found, expected, rtol=0.12)


def test_the_average_is_near_aalen_and_johansens():
    data = two_causes(4, (1500, 300, 300), (0.5, 0.5))
    found = baselines.target_only(competing_model(data)).get_prediction(average=True, times=8)
    expected = pytest.approx(aalen_johansen(data[:1500], 8), abs=0.5 * found.se_mean.item())
    assert found.predicted_mean.item() == expected


def test_the_restricted_mean_is_the_area_under_survival(results):
    grid = np.linspace(0, 6, 2001)
    for fit in (results, model(DATA, status="cause != 'censored'").fit()):
        area = np.trapezoid(fit.predict(PATIENTS, which="survival", times=grid), grid)
        np.testing.assert_allclose(
            fit.predict(PATIENTS, which="restricted_mean", times=6), area, 1e-5
        )


def test_effects_and_margins_are_those_of_the_incidence(results):
    def mean(**values):
        return results.predict(TARGET.assign(**values), times=5).mean()

    effects = results.get_effects("male", times=5).summary_frame()["estimate"]
    assert effects[1, "difference"] == pytest.approx(mean(male=1) - mean(male=0))
    slope = (mean(age=TARGET["age"] + 0.01) - mean(age=TARGET["age"] - 0.01)) / 0.02
    assert results.get_margeff(times=5).summary_frame().loc["age"].iloc[0] == pytest.approx(
        slope, 1e-3
    )


@QUIET
def test_pooling_and_saving_keep_both_causes(results, tmp_path):
    pooled = guardstats.pool([results, competing_model(DATA).fit()])
    pooled.save(tmp_path / "f")
    loaded = guardstats.load(tmp_path / "f")
    for found, expected in ((loaded, results), (loaded.competing, results.competing)):
        frames = [r.get_prediction(PATIENTS, times=5).summary_frame() for r in (found, expected)]
        np.testing.assert_allclose(*frames, rtol=0.02)


def test_the_plot_shows_the_incidence(results):
    (line, *_) = graphics.plot_survival(results, PATIENTS[:1], which="risk").axes[0].lines
    times, risks = line.get_data()
    np.testing.assert_allclose(risks, results.predict(PATIENTS[:1], times=times).iloc[0], atol=1e-9)


def test_validation_scores_the_incidence(results):
    new = two_causes(5, (1500,)).query("cause != 'censored' or time >= 5")
    risk, event = results.predict(new, times=5), (new["cause"] == "relapse") & (new["time"] <= 5)
    found = evaluation.validate(results, data=new, times=5, threshold=0.3).summary_frame()
    found = found.loc["guard", "estimate"]
    assert found["brier"] == pytest.approx(((risk - event) ** 2).mean())
    assert found["observed_expected"] == pytest.approx(aalen_johansen(new, 5) / risk.mean())
    benefit = ((risk >= 0.3) * (event - (1 - event) * 0.3 / 0.7)).mean()
    assert found["net_benefit"] == pytest.approx(benefit)


def test_a_backtest_scores_the_incidence():
    causes = {"status": "cause == 'relapse'", "competing": "cause == 'death'"}
    found = evaluation.backtest(
        "time ~ age + male", two_causes(6, (900, 500, 500)), domain="site", targets=[0],
        n_labeled=150, n_splits=2,
        borrow="others", times=6, methods=["adaptive", "pooled"], **causes,
    ).summary("observed_expected", by=[])  # fmt: skip
    assert found["mean"].between(0.8, 1.25).all()


def test_the_risk_of_one_cause_among_several_needs_the_others_named_or_waived(tmp_path):
    status = {"status": "cause == 'relapse'"}
    plain, waived = model(DATA, **status).fit(), model(DATA, **status, competing=False).fit()
    sites = fit_each("time ~ age + male", DATA, domain="site", **status)
    coded = model(DATA.assign(dead=1 * (DATA["cause"] == "relapse"))).fit()
    waived.save(tmp_path / "waived")
    plain.save(tmp_path / "plain")
    sites.save(tmp_path / "sites")
    for fit in (waived, load(tmp_path / "waived")):
        np.testing.assert_allclose(fit.predict(PATIENTS, times=3), coded.predict(PATIENTS, times=3))
    np.testing.assert_allclose(plain.conf_int(), coded.conf_int())
    assert "cause-specific" in str(plain.summary()) and len(sites.summary_frame(term="age")) == 3
    outputs = [
        lambda: plain.predict(PATIENTS, times=[3, 5]),
        lambda: plain.get_prediction(PATIENTS, times=3).summary_frame(),
        lambda: plain.get_prediction(average=True, times=3),
        lambda: plain.get_effects("male", times=3),
        lambda: plain.equation("sql", times=3),
        lambda: graphics.plot_survival(plain, PATIENTS),
        lambda: plain.get_margeff(times=3),
        lambda: load(tmp_path / "plain").predict(PATIENTS),
        lambda: sites.predict(DATA),
        lambda: load(tmp_path / "sites").summary_frame(),
        lambda: evaluation.validate(plain),
        lambda: evaluation.backtest("time ~ age", DATA, domain="site", **status),
    ]
    for output in outputs:
        with pytest.raises(InputError, match="competing=False"):
            output()


def test_a_status_made_of_a_measurement_has_no_causes():
    data = DATA.assign(marker=np.where(DATA["cause"] == "relapse", 5, 0) + DATA["age"] / 100)
    assert model(data, status="marker > 4").fit().predict(PATIENTS, times=3).notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"competing": "cause != 'censored'"}, "are both .* mark only that one"),
        ({"competing": "age > 200"}, "marks no event .* leave competing out"),
        ({"status": None}, "competing.* status"),
    ],
)
def test_causes_that_make_no_sense_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        competing_model(DATA, **options).fit()


def test_a_site_that_records_no_causes_is_refused_unless_trusted():
    data = DATA.copy()
    data.loc[(data["site"] == 2) & (data["cause"] == "death"), "cause"] = "relapse"
    with pytest.raises(InputError, match="events in 2 is a competing cause"):
        competing_model(data)
    competing_model(data, trust="cause")


@QUIET
@pytest.mark.parametrize("cause", ["relapse", "death"])
def test_a_target_without_one_kind_of_event_still_has_risks(cause):
    data = DATA[(DATA["site"] > 0) | ((DATA["cause"] != cause) & (DATA.index < 30))]
    results = competing_model(data).fit()
    found = results.get_prediction(PATIENTS, times=3, estimand="guard").summary_frame()
    assert found.drop(columns="own").stack().between(0, 1, inclusive="neither").all()


def test_a_fitted_source_lends_to_the_cause_of_interest_only(tmp_path):
    rows, theirs = DATA[DATA["site"] < 2], DATA[DATA["site"] == 2]
    cox = smf.phreg("time ~ age + male", theirs, status=1 * (theirs["cause"] == "relapse")).fit()
    lent, alone = (competing_model(rows, fitted_sources=s).fit() for s in ({"cox": cox}, None))
    assert "cause of interest only" in " ".join(str(lent.summary()).split())
    assert "cox" in lent.methods_text() and "from cox" not in lent.competing.methods_text()
    assert abs(lent.params["male"] - alone.params["male"]) > 1e-3
    pd.testing.assert_frame_equal(lent.competing.summary_frame(), alone.competing.summary_frame())
    pd.testing.assert_series_equal(lent.competing.domain_weights, alone.competing.domain_weights)
    lent.save(tmp_path / "fit.guard")
    risks = (
        f.get_prediction(PATIENTS).conf_int()
        for f in (lent, guardstats.load(tmp_path / "fit.guard"))
    )
    np.testing.assert_allclose(*risks)


@QUIET
def test_a_small_subgroups_incidences_are_aalen_and_johansens_even_with_no_event(results):
    relapsed, first = TARGET["cause"] == "relapse", np.arange(len(TARGET)) < 25
    band = pd.Series(
        np.where(first & ~relapsed, "none", np.where(TARGET["w"] == 1, "a", "b")), TARGET.index
    )
    found = results.get_prediction(average=True, by=band, times=5).summary_frame()
    assert found.loc["a", "mean"] == pytest.approx(aalen_johansen(TARGET[band == "a"], 5))
    assert found.loc["none", "mean"] == 0
    assert found.loc["none", "mean_ci_upper"] >= 1 - 0.025 ** (1 / (band == "none").sum())


def test_the_other_causes_results_can_be_validated_and_compared(results):
    swapped = competing_model(DATA, status="cause == 'death'", competing="cause == 'relapse'")
    own = (
        baselines.target_only(m).predict(PATIENTS, times=5) for m in (results.competing, swapped)
    )
    np.testing.assert_allclose(*own)
    found = evaluation.validate(results.competing, times=5, n_folds=3).summary_frame()
    assert 0.8 < found.loc[("guard", "observed_expected"), "estimate"] < 1.25


@QUIET
def test_fits_with_and_without_competing_causes_cannot_be_pooled(results):
    plain = competing_model(DATA, competing=None).fit()
    for fits in ([results, plain], [plain, results]):
        with pytest.raises(InputError, match="differ in competing"):
            guardstats.pool(fits)


def test_a_row_after_a_patients_competing_event_is_refused():
    first = DATA.assign(id=DATA.index, entry=0.0)
    later = first[first["cause"] == "death"][:3].assign(entry=7.9, time=8.0, cause="censored")
    with pytest.raises(InputError, match=r"3 row.* come after the patient's competing"):
        competing_model(pd.concat([first, later]), entry="entry", subject="id")


@QUIET
def test_with_few_events_the_averages_are_free_of_firths_pull_and_still_sum_to_one():
    ratios = []
    for seed in range(8):
        data = two_causes(seed, (250, 300, 300), (-1.8, 0.0))
        own = baselines.target_only(competing_model(data, horizon=7))
        found = own.get_prediction(average=True, times=7).predicted_mean.item()
        ratios.append(found / aalen_johansen(data[:250], 7))
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
    fit = competing_model(data, horizon=7).fit()
    parts = (fit, "risk"), (fit.competing, "risk"), (fit, "survival")
    averages = (one.get_prediction(average=True, which=w).predicted_mean for one, w in parts)
    assert sum(averages).item() == pytest.approx(1)


@QUIET
@pytest.mark.parametrize("how", ["enters late", "leaves early", "recurs", "changes subgroup"])
def test_a_subgroups_risk_is_of_the_first_event_in_those_who_start_in_it(how):
    data = DATA.assign(id=np.arange(len(DATA)), entry=0.0, odd=DATA["w"] == 1)
    late = data["odd"] & (data["time"] > 3)
    first, rest = data[late].assign(time=3, cause="censored"), data[late].assign(entry=3.0)
    parts = {
        "enters late": [data[~data["odd"]], rest],
        "leaves early": [data[~late], first],
        "recurs": [data[~late], first.assign(cause="relapse"), rest],
        "changes subgroup": [data[~late], first, rest.assign(odd=False)],
    }
    options = {"status": "cause == 'relapse'", "entry": "entry", "subject": "id"}
    results = model(pd.concat(parts[how]), competing=False, **options).fit()
    found = results.get_prediction(average=True, by="odd", times=5)
    is_seen = how in ("recurs", "changes subgroup")
    assert list(np.isfinite(found.conf_int()[:, 0])) == [True, is_seen]
    if is_seen:
        whole = data if how == "changes subgroup" else pd.concat([data[~late], parts[how][1]])
        rows = whole.query("site == 0 and odd")
        curve = SurvfuncRight(rows["time"], rows["cause"] == "relapse")
        assert 1 - found.predicted_mean[True] == pytest.approx(
            curve.surv_prob[curve.surv_times <= 5][-1]
        )
    assert ("changes within a patient" in str(found.summary())) == (how == "changes subgroup")
