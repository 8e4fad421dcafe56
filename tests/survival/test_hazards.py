"""Hazard ratios, against R's survival, statsmodels and a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

from guardstats import baselines, load, pool
from guardstats.exceptions import GUARDWarning, InputError
from guardstats.models.matrices import squared_lengths
from guardstats.results.guard import record_of
from guardstats.survival.cells import Cells
from tests.survival.cohorts import TERMS, cohorts, model

ENTERED = cohorts(1, (600, 600)).query("time > entry")
ROUNDED = ENTERED.assign(time=np.ceil(4 * ENTERED["time"]) / 4)
DATA = cohorts()


@pytest.mark.parametrize(
    ("data", "options", "params", "errors", "risks"),
    [
        (ENTERED, {}, [0.051845, 0.665977], [0.006785, 0.123820], [0.20406, 0.62353]),
        (ROUNDED, {}, [0.052020, 0.664826], [0.006824, 0.123989], [0.20339, 0.62199]),
        (
            ENTERED,
            {"entry": "entry"},
            [0.050613, 0.673951],
            [0.006772, 0.123811],
            [0.26317, 0.65722],
        ),
        (
            ENTERED,
            {"entry": "entry", "weights": "w"},
            [0.050984, 0.662513],
            [0.007214, 0.134383],
            [0.24881, 0.65917],
        ),
    ],
)
def test_an_infinite_penalty_gives_coxs_fit(data, options, params, errors, risks):
    """The values are from R's survival 3.5: coxph(robust = TRUE) with Efron's ties, and survfit."""
    results = model(data, horizon=8, **options).fit(penalty=1e9)
    assert (abs(results.params[TERMS] - params) < 0.15 * np.array(errors)).all()
    np.testing.assert_allclose(results.bse[TERMS], errors, rtol=0.03)
    found = results.predict({"age": 70, "male": 1}, times=[2, 5])
    np.testing.assert_allclose(found.iloc[0], risks, atol=0.01)


def test_cells_act_as_the_matrix_that_they_stand_for():
    rng = np.random.default_rng(0)
    row, step = np.nonzero(rng.random((30, 3)) < 0.7)
    rows, steps, (scale, weights) = (
        *np.split(rng.normal(size=(33, 5)), [30]),
        rng.random((2, len(row))),
    )
    cells, dense = Cells(rows, steps, row, step, scale), (rows[row] + steps[step]) * scale[:, None]
    np.testing.assert_allclose(cells @ rows[0], dense @ rows[0])
    np.testing.assert_allclose(weights @ cells, weights @ dense)
    np.testing.assert_allclose(cells.gram(weights), dense.T * weights @ dense)
    np.testing.assert_allclose(squared_lengths(cells), (dense**2).sum(axis=1))
    totals = pd.DataFrame(dense * weights[:, None]).groupby(step).sum()
    np.testing.assert_allclose(cells.totals(weights, step), totals)


def test_the_pooled_fit_is_poissons_on_the_split_rows():
    results = model(DATA, horizon=8).fit()
    exposure, events = record_of(results).family.clock.split(
        np.column_stack([np.zeros(len(DATA)), DATA["time"]]), DATA["dead"].to_numpy()
    )
    row, step = np.nonzero(exposure)
    design = np.column_stack([np.eye(6)[step], DATA[TERMS].to_numpy()[row]])
    theirs = sm.GLM(
        1.0 * events[row, step], design, sm.families.Poisson(), exposure=exposure[row, step]
    ).fit()
    np.testing.assert_allclose(baselines.pooled(results).params, theirs.params, atol=1e-6)


@pytest.mark.parametrize("unit", [365.25, 1e-3])
def test_the_unit_of_time_does_not_matter(unit):
    other = ROUNDED.assign(time=ROUNDED["time"] * unit, entry=ROUNDED["entry"] * unit)
    first, second = (model(data, entry="entry").fit() for data in (ROUNDED, other))
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame(), rtol=1e-6)
    np.testing.assert_allclose(first.predict(times=3), second.predict(times=3 * unit))


def test_cutting_a_patients_row_in_two_changes_no_fit_of_the_labels():
    data = DATA.assign(id=DATA.index, entry=0.0)
    early = data.assign(time=data["time"] / 3, dead=0.0)
    cut = pd.concat([early, data.assign(entry=early["time"])], ignore_index=True)
    whole, parts = (model(d, entry="entry", groups="id", horizon=8).fit() for d in (data, cut))
    for method in (baselines.target_only, baselines.pooled):
        np.testing.assert_allclose(method(whole).params, method(parts).params, atol=1e-6)
        np.testing.assert_allclose(method(whole).bse, method(parts).bse, rtol=1e-4)
    assert "Patients: 200" in " ".join(str(parts.summary()).split())


def cut_at(data, time):
    data = data.assign(id=data.index, entry=0.0, late=0)
    early = data.assign(
        time=data["time"].clip(upper=time), dead=data.eval("dead * (time <= @time)")
    )
    return pd.concat(
        [early, data.query("time > @time").assign(entry=time, late=1)], ignore_index=True
    )


def test_an_effect_that_changes_is_coxs_if_centred_and_refused_if_not():
    data, options = cut_at(cohorts(4, (900, 900)), 3.0), {"entry": "entry", "groups": "id"}
    formula = "time ~ age + male + I((age - 60) * late)"
    rows = data.query("site == 0")
    cox = smf.phreg(formula, rows, status="dead", entry=rows["entry"] + 1e-9).fit()
    results = model(data, formula, horizon=8, **options).fit(penalty=1e9)
    assert (np.abs(results.params[-3:] - cox.params) < 0.25 * cox.bse).all()
    with pytest.raises(InputError, match="with time itself"):
        model(data, "time ~ age + male + age:late", **options)


def test_rows_that_overlap_give_no_average():
    data = cut_at(DATA, 3.0)
    data.loc[data.index[-1], "entry"] = 2.0
    with pytest.raises(InputError, match=r"1 row\(s\) begin before"):
        model(data, entry="entry", groups="id", target=2).fit().get_prediction(average=True)


@pytest.mark.parametrize(
    ("words", "message"), [(["alive", "Dead"], "'Dead'"), (["0", "1"], "coded in two ways")]
)
def test_a_site_that_writes_its_status_otherwise_is_refused(words, message):
    dead = DATA["dead"].astype(int)
    state = np.where(DATA["site"] == 2, np.take(words, dead), np.take(["alive", "dead"], dead))
    with pytest.raises(InputError, match=message):
        model(DATA.assign(state=state), status="state == 'dead'")
    model(DATA.assign(state=state), status="state == 'dead'", trust="state")


def test_a_wrong_model_is_carried_to_the_targets_covariates():
    """The log hazard is x²/2 − 2, so its best line is flat in the source and not in the target."""
    rng = np.random.default_rng(0)
    site = np.repeat([0, 1], 10_000)
    x = rng.normal(np.where(site, 0, 0.7), 0.7)
    time = rng.exponential(np.exp(2 - x**2 / 2))
    data = pd.DataFrame({"site": site, "x": x, "time": time.clip(max=1), "dead": 1.0 * (time < 1)})
    truth = baselines.target_only(model(data, "time ~ x")).params["x"]
    data.loc[site == 0, ["time", "dead"]] = np.nan
    with pytest.warns(GUARDWarning):
        results = model(data, "time ~ x").fit()
    assert abs(results.params["x"] - truth) < 0.25 < truth - baselines.pooled(results).params["x"]


def test_the_test_of_proportional_hazards_finds_the_term_that_fades():
    data = cohorts(2, (150, 900, 900))
    late = (data["male"] == 1) & (data["time"] > 3) & (data["site"] > 0) & (data.index % 3 > 0)
    pvalues = model(data.assign(dead=data["dead"].mask(late, 0))).fit().test_proportional_hazards()
    assert pvalues.loc["male", "sources_pvalue"] < 1e-4
    assert (pvalues.stack().drop(("male", "sources_pvalue")) > 0.01).all()


def test_the_test_of_proportional_hazards_is_near_cox_zph():
    pvalues = model(ENTERED, horizon=8).fit().test_proportional_hazards()["target_pvalue"]
    np.testing.assert_allclose(special.ndtri(pvalues / 2), special.ndtri([0.39, 0.22]), atol=0.15)


def test_the_summary_has_ratios_and_counts_but_no_step():
    results = model(DATA, horizon=6).fit()
    text = " ".join(str(results.summary(exponentiate=True)).split())
    events = DATA.query("site == 0 and time <= 6")["dead"].sum()
    assert "hazard ratio" in text and f"0 (target) 200 {events:.0f} " in text
    assert "baseline[" not in text and "Horizon: 6 " in text
    assert list(results.params.index) == [f"baseline[{k}]" for k in range(1, 7)] + TERMS


def test_a_saved_fit_gives_the_same_risks(tmp_path):
    results = model(ENTERED, entry="entry").fit()
    results.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert str(loaded.summary()) == str(results.summary())
    frames = (r.get_prediction(DATA[:3], times=4).summary_frame() for r in (loaded, results))
    pd.testing.assert_frame_equal(*frames)
    pd.testing.assert_series_equal(*(r.baseline_cumulative_hazard for r in (loaded, results)))


def test_imputations_pool_unless_their_times_differ():
    fits = [model(DATA.assign(age=DATA["age"] + m * np.sin(DATA.index))).fit() for m in (0, 2)]
    np.testing.assert_allclose(pool(fits).params, (fits[0].params + fits[1].params) / 2, rtol=0.02)
    with pytest.raises(InputError, match="horizon"):
        pool([fits[0], model(DATA, horizon=5).fit()])


def first_row(**values):
    return DATA.assign(**{k: DATA[k].mask(DATA.index == 0, v) for k, v in values.items()})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(dead=DATA["dead"] + 1), {}, 'status="dead == 2".*2 is the event'),
        (first_row(dead=2), {}, 'status="dead == 2" or status="dead == 1"'),
        (DATA.assign(dead=np.where(DATA["dead"], "yes", "no")), {}, "dead == 'yes'"),
        (first_row(dead=np.nan), {}, "1 row.* have a time .* but no status"),
        (first_row(time=np.nan), {}, "1 row.* have a status .* but no time"),
        (first_row(time=-1), {}, "'time' is negative"),
        (DATA, {"entry": "entry"}, "after the time 'time'"),
        (DATA.assign(time=pd.to_timedelta(DATA["time"], "D")), {}, "Timedelta"),
        (DATA.assign(time=pd.to_datetime(DATA["time"], unit="D")), {}, "'time'.*date"),
        (DATA.assign(dead=DATA["dead"] * (DATA["site"] == 0)), {}, "no event in the sources"),
        (DATA, {"horizon": 9}, "follow-up ends at 8"),
        (DATA, {"horizon": "8"}, "horizon must be a positive number"),
        (DATA, {"family": "poisson"}, "Leave out family"),
        (DATA, {"strata": "male"}, r"strata\(male\) in the formula .* weights= or groups="),
        (DATA, {"competing": True}, "or be False"),
        (DATA, {"status": None, "horizon": 8}, "Pass status="),
    ],
)
def test_bad_follow_up_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        model(data, **options)


def test_a_site_in_another_unit_is_refused_unless_trusted():
    data = DATA.assign(time=DATA["time"] * np.where(DATA["site"] == 2, 12, 1))
    with pytest.raises(InputError, match=r"runs to 96 in 2 .* trust='time'"):
        model(data)
    model(data, trust="time")


def test_times_that_drift_far_among_the_domains_are_no_other_unit():
    data = cohorts(sizes=[100] * 5)
    stretch = np.array([8.0, 16, 4, 8, 1])[data["site"]]
    model(data.assign(time=data["time"] * stretch))
    with pytest.raises(InputError, match="runs to 8 in 4 but to 56 in"):
        model(data.assign(time=data["time"] * np.where(data["site"] == 4, 1, 7)))


def test_a_short_follow_up_of_a_falling_hazard_is_no_other_unit():
    data = DATA.assign(time=DATA["time"] ** 5)
    late = (data["site"] > 0) & (data["time"] > 500)
    model(data.assign(time=data["time"].mask(late, 500), dead=data["dead"].mask(late, 0)))


def test_with_no_source_the_fit_is_that_of_the_target_alone():
    built = model(DATA[:60], domain=None, target=None)
    results = built.fit()
    np.testing.assert_allclose(results.params, baselines.target_only(built).params, atol=1e-8)
    assert abs(results.resid.sum()) < 1.5  # Half an event for each term, and not for each step.


def test_an_event_at_time_zero_counts():
    data = first_row(time=0.0, dead=1.0)
    text = " ".join(str(model(data, horizon=8).fit().summary()).split())
    assert f"Events: {data['dead'][:200].sum():.0f} " in text and "1 row(s) end as they" in text


def test_one_cause_of_several_is_noted():
    cause = np.where(DATA["dead"], np.where(DATA.index % 2, "cancer", "heart"), "alive")
    data = DATA.assign(cause=cause)
    one, every = (model(data, status=s).fit() for s in ("cause == 'cancer'", "cause != 'alive'"))
    assert "overstates" in str(one.summary()) and "overstates" not in str(every.summary())


@pytest.mark.parametrize("spared", ["site == 0", "site == 0 and male == 1"])
def test_a_target_or_a_level_with_no_event_gets_finite_ratios(spared):
    with pytest.warns(GUARDWarning, match="no event"):
        results = model(DATA.assign(dead=DATA["dead"].mask(DATA.eval(spared), 0))).fit()
    assert np.isfinite(results.conf_int(estimand="guard")).all(axis=None)
    risk = results.predict(DATA.query(spared)).mean()
    assert risk < 0.1 if spared == "site == 0" else results.summary_frame().loc["male", "conflict"]


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("n_labeled", [0, 2, 20])
def test_labels_with_no_event_leave_a_rare_levels_ratio_to_the_sources(n_labeled):
    is_target = DATA["site"] == 0
    is_rare = (DATA.index % 10 == 0) & (DATA.index >= 20) | (DATA.index < n_labeled)
    data = DATA.assign(rare=1 * is_rare, dead=DATA["dead"].mask(is_rare | is_target, 0))
    data.loc[is_target & (data.index >= 20), ["time", "dead"]] = np.nan
    # With half an event, Firth's ratio is a half over the events that the level would expect.
    expected = data.loc[~is_target, "dead"].sum() / 9
    found = model(data, "time ~ age + rare").fit().params["rare"]
    assert abs(found - np.log(0.5 / expected)) < 1.5
    if not n_labeled:
        with pytest.raises(InputError, match="Nothing identifies 'rare'"):
            model(data.assign(rare=data["rare"] * is_target), "time ~ age + rare").fit()
