"""Prevalence and means."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from guardstats import GUARD, baselines
from guardstats.exceptions import DataWarning, GUARDWarning, InputError, SeparationWarning
from tests.samples import FORMULA, clinics, events, fit, model


def test_a_linear_average_over_given_rows_is_the_prediction_at_their_mean(results, data):
    rows, weights = data[:50].assign(w=np.arange(50)), np.arange(50)
    mean_row = [
        1,
        *(np.average(v, weights=weights) for v in (rows["sex"] == "M", rows["age"], rows["bmi"])),
    ]
    for estimand in ("guard", "target"):
        found = results.get_prediction(rows, average=True, agg_weights="w", estimand=estimand)
        expected = results.t_test(np.array(mean_row), estimand=estimand)
        np.testing.assert_allclose(found.predicted_mean, expected.effect)
        np.testing.assert_allclose(found.conf_int(), expected.conf_int())


def test_an_average_risk_has_the_delta_methods_error():
    data = events()
    pooled = baselines.pooled(model(data, "event ~ age + sex", family="binomial"))
    theirs = smf.logit("event ~ age + sex", data).fit(disp=0)
    theirs._results.cov_params_default = pooled.cov_params().to_numpy()
    expected = theirs.get_prediction(data[:80], average=True)
    found = pooled.get_prediction(data[:80], average=True)
    np.testing.assert_allclose(found.predicted_mean, expected.predicted, rtol=1e-6)
    np.testing.assert_allclose(found.se_mean, expected.se, rtol=1e-4)


def test_the_targets_own_rows_are_a_sample_too():
    # The labels fix the line almost exactly, so the error is that of the mean of 200 rows.
    data = clinics(drift=0)
    data["y"] = data["y"] * 1e-3 + data["age"]
    expected = data["age"][:200].std(ddof=0) / np.sqrt(200)
    average = fit(data).get_prediction(average=True)
    assert average.se_mean.item() == pytest.approx(expected, rel=1e-3)
    assert np.ptp(average.conf_int()) / 2 == pytest.approx(
        stats.t.ppf(0.975, 79) * expected, rel=1e-2
    )

    paired = data.assign(pair=data.index // 2, age=data["age"][::2].repeat(2).to_numpy())
    paired["y"] = clinics(drift=0)["y"] * 1e-3 + paired["age"]
    expected = paired["age"][:200].std(ddof=0) / np.sqrt(100)
    average = fit(paired, groups="pair").get_prediction(average=True)
    assert average.se_mean.item() == pytest.approx(expected, rel=1e-3)


def test_sampling_weights_weigh_the_targets_rows(data):
    data["w"] = data["age"] ** 2
    results = fit(data, weights="w")
    expected = np.average(results.predict(data[:200]), weights=data["w"][:200])
    assert results.get_prediction(average=True).predicted_mean.item() == pytest.approx(expected)


def test_a_prevalence_is_free_of_firths_pull_and_has_the_exact_binomial_interval():
    data = events(n=100)
    data.loc[:99, "event"] = (np.arange(100) % 20 == 0) * 1.0
    built = model(data, "event ~ age + bmi + sex", family="binomial")
    for results in (baselines.target_only(built), built.fit(penalty=np.inf)):
        assert results.predict().mean() > 0.06
        assert results.get_prediction(average=True).predicted_mean.item() == pytest.approx(0.05)
    (limits,) = baselines.target_only(built).get_prediction(average=True).conf_int()
    np.testing.assert_allclose(limits, stats.binomtest(5, 100).proportion_ci())


def test_no_event_in_a_hundred_allows_the_rule_of_three():
    data = events()
    data.loc[:99, "event"] = 0
    with pytest.warns(SeparationWarning):
        results = fit(data, "event ~ age", family="binomial")
    lower, upper = results.get_prediction(average=True, estimand="target").conf_int()[0]
    assert lower < 0.005 and 0.03 < upper < 0.2


def test_a_common_level_without_a_label_leaves_no_own_average(data):
    data.loc[(data.index < 80) & (data["arm"] == "z"), "arm"] = "x"
    with pytest.warns(UserWarning):
        results = fit(data.assign(y=data["y"] + 3 * (data["site"] != "a")), FORMULA + " + arm")
    assert np.isnan(results.get_prediction(average=True, estimand="target").conf_int()).all()
    assert np.isfinite(results.get_prediction(average=True, estimand="guard").conf_int()).all()


@pytest.mark.parametrize(("low", "high"), [(1, 2), (0, 100)])
def test_labels_that_all_agree_have_an_interval_with_length(data, low, high):
    rare = np.random.default_rng(0).random(len(data)) < 0.03 * (data["site"] != "a")
    results = fit(data.assign(y=data["y"] * 0 + np.where(rare, high, low)), "y ~ age")
    for estimand in ("guard", "target"):
        lower, upper = results.get_prediction(average=True, estimand=estimand).conf_int()[0]
        assert lower < low + 0.02 * (high - low) < upper


def test_labels_that_mildly_follow_an_auxiliary_flag_do_not_bias_the_own_mean():
    errors = []
    for rng in map(np.random.default_rng, range(20)):
        rows = pd.DataFrame({"x": rng.normal(size=1_500), "flag": rng.random(1_500) < 0.15})
        truth = 3 * rows["flag"] + rng.normal(size=1_500)
        rows["y"] = truth.where(rng.random(1_500) < 0.06 * (1 + rows["flag"]))
        found = (
            GUARD.from_formula("y ~ x", rows, auxiliary="flag").fit().get_prediction(average=True)
        )
        errors.append(np.array([found.predicted_mean.item(), rows["y"].mean()]) - truth.mean())
    assert abs(np.mean(errors, axis=0)[0]) < 0.08 < 0.25 < np.mean(errors, axis=0)[1]


def test_bad_requests_are_named(results, data):
    with pytest.warns(DataWarning, match="leaves out 1 of 200"):
        results.get_prediction(data[:200].assign(age=data["age"][1:200]), average=True)
    for arguments, message in [
        ({"exog": data, "agg_weights": "age"}, "average=True"),
        ({"average": True, "agg_weights": "age"}, "needs the rows"),
        ({"exog": data, "average": True, "agg_weights": -data["age"]}, "agg_weights.* negative"),
        ({"exog": data[:0], "average": True}, "no row"),
    ]:
        with pytest.raises(InputError, match=message):
            results.get_prediction(**arguments)


def test_an_average_says_how_many_of_the_targets_rows_were_dropped():
    data = clinics()
    target = data.index[data["site"] == data["site"].iloc[0]]
    results = fit(data.assign(bmi=data["bmi"].mask(data.index.isin(target[-7:]))))
    message = f"leaves out 7 of the target's {len(target)} rows"
    for ask in (lambda: results.get_prediction(average=True), results.get_margeff):
        with pytest.warns(DataWarning, match=message):
            found = ask()
        assert message in " ".join(str(found.summary()).split())


def test_without_a_constant_among_the_terms_the_average_is_the_labels_own(data):
    found = model(data[data["y"].notna()], "y ~ 0 + age").fit().get_prediction(average=True)
    own = sm.stats.DescrStatsW(data["y"][:80])
    np.testing.assert_allclose(
        [*found.predicted_mean, *found.conf_int()[0]], [own.mean, *own.tconfint_mean()]
    )
    by_level, usual = (
        model(data, formula).fit(penalty=np.inf).get_prediction(average=True).summary_frame()
        for formula in ("y ~ 0 + sex + age", "y ~ sex + age")
    )
    np.testing.assert_allclose(by_level, usual, rtol=1e-5)


def alone(data, formula, **options):
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        return GUARD.from_formula(formula, data, **options).fit()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(("count", "size"), [(0, 36), (1, 36), (3, 9), (20, 20)])
def test_a_subgroups_count_has_clopper_and_pearsons_limits_under_any_family(family, count, size):
    rng = np.random.default_rng(size)
    data = pd.DataFrame({"x": rng.normal(size=size + 100), "g": np.arange(size + 100) < size})
    data["y"] = np.append(np.arange(size) < count, rng.random(100) < 0.3) * 1.0
    for formula in ("y ~ x", "y ~ x + g"):
        found = alone(data, formula, family=family).get_prediction(average=True, by="g")
        assert found.summary_frame().loc[True, "own"] == pytest.approx(count / size)
        np.testing.assert_allclose(
            found.conf_int()[1], stats.binomtest(count, size).proportion_ci(), atol=1e-9
        )


def test_no_event_in_forty_clusters_is_no_event_in_forty():
    data = pd.DataFrame({"x": np.sin(np.arange(200)), "y": 0.0, "ward": np.arange(200) // 5})
    found = alone(data, "y ~ x", family="binomial", groups="ward").get_prediction(average=True)
    assert found.conf_int()[0, 1] == pytest.approx(
        stats.binomtest(0, 40).proportion_ci().high, rel=0.05
    )


def test_an_own_average_is_the_mean_prediction_plus_the_mean_residual(data, results):
    target = data[:200]
    predicted = smf.ols(FORMULA, target).fit().predict(target)
    expected = (
        predicted.groupby(target["arm"]).mean()
        + (target["y"] - predicted).groupby(target["arm"]).mean()
    )
    found = results.get_prediction(average=True, by="arm").summary_frame()
    np.testing.assert_allclose(found[["mean", "own"]].T, [expected] * 2)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"groups": "pair"}])
def test_labels_whose_covariate_is_missing_count_in_the_mean(options):
    data = events(n=600, n_labeled=600).assign(
        w=lambda d: 1 + d.index % 3, pair=lambda d: d.index // 2
    )
    data["age"] = data["age"].mask((data["event"] == 1) & (data.index % 2 == 0))
    results, target = fit(data, "event ~ age + sex", family="binomial", **options), data[:600]
    weights = target[options["weights"]] if "weights" in options else np.ones(600)
    for by, rows in ((None, target.index), ("sex", target.index[target["sex"] == "F"])):
        found = results.get_prediction(average=True, by=by).summary_frame().iloc[0]
        expected = np.average(target["event"][rows], weights=weights[rows])
        assert found["own"] == pytest.approx(expected)
        assert found["mean"] == pytest.approx(expected, abs=0.03)
        plain = 2 * 1.96 * np.sqrt(expected * (1 - expected) / len(rows))
        assert 0.8 < (found["mean_ci_upper"] - found["mean_ci_lower"]) / plain < 1.35
