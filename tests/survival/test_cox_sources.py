import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.duration.hazard_regression import PHReg

from guardstats import GUARD, baselines, load
from guardstats.exceptions import DataWarning, InputError, NotBorrowedWarning

TERMS = "age + year + male"
SLOPES = pd.Series({"age": 0.05, "year": -0.04, "male": 0.5})
CENTRE = pd.Series({"age": 60, "year": 2010, "male": 0})


def cohort(seed, n, rate=0.02, end=8.0):
    """The cumulative hazard is rate × t^1.5 at the centre."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.normal(60, 10, n),
            "year": rng.uniform(2000, 2020, n),
            "male": rng.integers(0, 2, n),
            "arm": rng.choice(list("abc"), n),
        }
    )
    time = (rng.exponential(size=n) / rate / np.exp(linear(data))) ** (1 / 1.5)
    censored = np.minimum(rng.uniform(0, 3 * end, n), end)
    return data.assign(time=np.minimum(time, censored), dead=1 * (time < censored))


def linear(data):
    return (data[SLOPES.index] - CENTRE) @ SLOPES


TARGET, SITE = cohort(0, 150), cohort(1, 300, rate=0.06)
# Few distinct times keep PHReg quick.
SITE["time"] = np.ceil(SITE["time"])


def phreg(data=SITE, terms=TERMS, fit=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = PHReg.from_formula(f"time ~ {terms}", data, status="dead", ties="efron", **options)
        return model.fit(**fit or {})


def pair(results):
    names = results.model.exog_names
    return pd.Series(results.params, names), pd.DataFrame(results.cov_params(), names, names)


def model(source, data=TARGET, terms=TERMS, **options):
    sources = source if isinstance(source, dict) else {"paper": source}
    return GUARD.from_formula(
        f"time ~ {terms}", data, status="dead", target="new", fitted_sources=sources, **options
    )


def lent(source, **options):
    """Give the source as it was read, and its log hazards and their covariance in five rows."""
    read = model(source, **options)._inputs.study.fitted[0]
    errors = read.errors @ read.design[:5].T
    return read, np.vstack([read.design[:5] @ read.params, errors.T @ errors])


def by_hand(params, covariance):
    rows = (TARGET[params.index] - TARGET[params.index].mean()).to_numpy()[:5]
    return np.vstack([rows @ params, rows @ np.asarray(covariance) @ rows.T])


@pytest.fixture(scope="module")
def paper():
    return phreg()


@pytest.fixture(scope="module")
def lifelines():
    return pytest.importorskip("lifelines")


def test_exact_slopes_are_borrowed_and_the_baseline_stays_the_targets():
    exact = SLOPES, pd.DataFrame(np.diag([1e-8, 1e-8, 1e-6]), SLOPES.index, SLOPES.index)
    data = cohort(2, 4000)
    results = model(dict.fromkeys("abc", exact), data).fit()
    alone = baselines.target_only(results.model)
    assert (results.bse[SLOPES.index] < 0.8 * alone.bse[SLOPES.index]).all()
    np.testing.assert_allclose(results.params[SLOPES.index], SLOPES, rtol=0.1)
    truth = -np.expm1(-0.02 * 5**1.5 * np.exp(linear(data[:20])))
    np.testing.assert_allclose(results.predict(data[:20], which="risk", times=5), truth, rtol=0.1)


def test_risks_depend_on_neither_origins_nor_units(paper):
    def moved(data):
        return data.assign(age=(data["age"] - 60) / 10, year=data["year"] - 2010)

    first = model(paper).fit().get_prediction(TARGET[:3], times=4)
    other = phreg(moved(SITE).assign(time=SITE["time"] * 365))
    second = model(other, moved(TARGET)).fit().get_prediction(moved(TARGET)[:3], times=4)
    np.testing.assert_allclose(first.summary_frame(), second.summary_frame(), rtol=1e-5)


def test_phreg_is_read_in_all_its_forms(paper):
    arrays = PHReg(SITE["time"], SITE[SLOPES.index], SITE["dead"], ties="efron").fit()
    robust = phreg(fit={"groups": SITE.index // 3}, strata="arm")
    for results in (paper, arrays, robust, phreg(entry=SITE["time"].to_numpy() // 2)):
        read, found = lent(results)
        np.testing.assert_allclose(found, by_hand(*pair(results)), atol=1e-10)
        assert (read.n_labeled, read.n_events) == (300, SITE["dead"].sum())


def test_a_formula_may_have_its_own_coding():
    expected = lent(pair(phreg(terms="age + arm")), terms="age + arm")[1]
    other = phreg(terms="center(age) + C(arm, Treatment('c'))")
    np.testing.assert_allclose(lent(other, terms="age + arm")[1], expected, atol=1e-8)


def test_a_lifelines_fit_needs_only_its_two_tables(paper):
    params, covariance = pair(paper)
    stand_in = type("CoxPHFitter", (), {"params_": params, "variance_matrix_": covariance})()
    np.testing.assert_allclose(lent(stand_in)[1], by_hand(params, covariance), atol=1e-10)


@pytest.mark.filterwarnings("ignore::UserWarning:lifelines", "ignore::RuntimeWarning:lifelines")
def test_lifelines_agrees_with_phreg(lifelines, paper):
    columns = SITE.drop(columns="arm")
    split = pd.concat(
        [
            columns.assign(start=0.0, time=0.01, dead=0, id=SITE.index),
            columns.assign(start=0.01, id=SITE.index),
        ]
    )
    fits = [
        lifelines.CoxPHFitter().fit(columns, "time", "dead"),
        lifelines.CoxPHFitter().fit(SITE, "time", "dead", formula="center(age) + year + C(male)"),
        lifelines.CoxTimeVaryingFitter().fit(split, "dead", stop_col="time", id_col="id"),
    ]
    for fitter in fits:
        read, found = lent(fitter)
        np.testing.assert_allclose(found, by_hand(*pair(paper)), atol=1e-4)
        assert (read.n_labeled, read.n_events) == (300, SITE["dead"].sum())
    steps = lifelines.CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[2, 5])
    steps.fit(SITE[:200], "time", "dead", formula="age")
    expected = by_hand(
        steps.params_["beta_"][["age"]], [[steps.standard_errors_["beta_"].age ** 2]]
    )
    np.testing.assert_allclose(lent(steps)[1], expected, atol=1e-10)


def test_the_robust_errors_of_lifelines_are_used_and_its_penalty_is_refused(lifelines):
    copies = pd.concat([SITE[:60]] * 4).reset_index()
    fitter = lifelines.CoxPHFitter().fit(copies, "time", "dead", formula=TERMS, cluster_col="index")
    errors = np.linalg.norm(lent(fitter)[0].errors, axis=0)
    np.testing.assert_allclose(errors, fitter.standard_errors_.sort_index())
    assert (errors**2 > 2 * np.diag(fitter.variance_matrix_)[[0, 2, 1]]).all()
    with pytest.raises(InputError, match="penalised"):
        model(lifelines.CoxPHFitter(penalizer=0.1).fit(SITE, "time", "dead", formula=TERMS))


def test_another_sites_steps_are_not_lent(paper):
    own = baselines.target_only(model(paper, SITE))
    params, covariance = own.params.copy(), own.cov_params()
    params["baseline[6]"] = np.nan
    expected = by_hand(params[SLOPES.index], covariance.loc[SLOPES.index, SLOPES.index])
    np.testing.assert_allclose(lent((params, covariance))[1], expected, atol=1e-10)


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("robust", [False, True])
def test_a_level_with_no_event_is_not_lent_and_the_rest_is(level, robust):
    data = SITE.assign(dead=SITE["dead"].where(SITE["arm"] != level, 0))
    fit = {"maxiter": 18, "groups": np.arange(300) if robust else None}
    with pytest.warns(DataWarning, match=r"separated in 'arm\[T.[bc]\]'"):
        read = lent(pair(phreg(data, "age + arm", fit)), terms="age + arm")[0]
    assert read.unknown.shape[1] == 1
    assert abs(np.corrcoef(read.design @ read.unknown[:, 0], TARGET["arm"] == level)[0, 1]) > 0.9999
    rest = phreg(data[data["arm"] != level], "age + arm")
    assert read.params[0] == pytest.approx(rest.params[-1], rel=1e-4)
    assert np.abs(read.design @ read.params).max() < 3


def test_a_huge_variance_or_other_units_are_not_lent(paper):
    params, covariance = pair(paper)
    vague = covariance.copy()
    vague.loc["male", "male"] = 1e6
    with pytest.warns(DataWarning, match="did not estimate 'male'"):
        model((params, vague))
    with pytest.warns(DataWarning, match="beyond belief"):
        model((params, covariance), TARGET.assign(age=TARGET["age"] * 365))


def test_hazard_ratios_are_not_taken_for_their_logarithms(paper):
    params, covariance = pair(paper)
    with pytest.raises(InputError, match="like hazard ratios"):
        model((np.exp(params), covariance))
    # Per standard deviation they are believable, and only the target's labels can tell.
    data, names = TARGET.assign(age=TARGET["age"] / 10), ["age", "male"]
    params, covariance = pd.Series(0.5, names), covariance.loc[names, names]
    model((params, covariance), data)
    with pytest.warns(DataWarning, match="like hazard ratios"):
        model((np.exp(params), covariance), data)


def test_what_is_no_sound_cox_model_is_refused(paper):
    glm = smf.logit("dead ~ age", SITE).fit(disp=0)
    refused = {
        "must be a Cox model.*Logit": glm,
        "must be a Cox model.*WeibullAFTFitter": type("WeibullAFTFitter", (), {"params_": 0})(),
        "has no intercept": (glm.params, glm.cov_params()),
        "did not converge": phreg(fit={"maxiter": 1}),
        "has an offset": phreg(terms="age", offset="male"),
        "status is not 0 and 1": phreg(SITE.assign(dead=SITE["dead"] + 1), "age"),
    }
    for message, source in refused.items():
        with pytest.raises(InputError, match=message):
            model(source)
    with pytest.raises(InputError, match=r"is a Cox model.*status="):
        GUARD.from_formula(
            "dead ~ age", TARGET, family="binomial", target="new", fitted_sources={"a": paper}
        )


def test_a_time_in_other_units_is_the_same_time_and_one_in_another_order_is_not(paper):
    options = {"status": "dead", "target": "new", "fitted_sources": {"a": paper}}
    GUARD.from_formula("days ~ age", TARGET.assign(days=TARGET["time"] * 365), **options)
    relapsed = TARGET.assign(relapse=TARGET["time"] / (1 + TARGET["male"]))
    with pytest.raises(InputError, match="the time 'time', and the model 'relapse'"):
        GUARD.from_formula("relapse ~ age", relapsed, **options)


def test_a_source_is_not_held_to_the_status_of_a_competing_cause(paper):
    data = TARGET.assign(other=(1 - TARGET["dead"]) * (TARGET.index % 2))
    found = lent(paper, data=data, competing="other")[1]
    np.testing.assert_allclose(found, by_hand(*pair(paper)), atol=1e-10)


def test_an_omitted_term_is_named():
    with pytest.warns(NotBorrowedWarning, match=": 'male' from 'paper'"):
        model(phreg(terms="age + year")).fit()


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.BorrowedWholeWarning")
def test_beside_rows_and_short_follow_up_and_after_loading(paper, tmp_path):
    data = pd.concat([cohort(3, 200, end=3).assign(site="new"), cohort(4, 400).assign(site="old")])
    sources = {"paper": paper, "table": pair(phreg(SITE[:150]))}
    results = model(sources, data, domain="site").fit()
    counts = results.summary2().tables[2]
    assert counts.loc["paper", ["n_patients", "n_events"]].tolist() == [300, SITE["dead"].sum()]
    assert counts.loc["table", ["n_patients", "n_events"]].isna().all()
    assert "A Cox model lends only its slopes" in " ".join(str(results.summary()).split())
    # The target was followed for 3 years, so only a borrowed risk has limits at 7.
    new, late = CENTRE.to_frame().T, {"times": 7, "estimand": "guard"}
    frame = results.get_prediction(new, **late).summary_frame()
    assert frame["mean_ci_lower"].item() < -np.expm1(-0.02 * 7**1.5) < frame["mean_ci_upper"].item()
    results.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert str(loaded.summary()) == str(results.summary())
    assert loaded.get_prediction(new, **late).summary_frame().equals(frame)
