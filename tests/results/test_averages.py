"""Prevalence and means."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

from guardstats import baselines
from guardstats.exceptions import DataWarning, FormulaWarning, InputError, SeparationWarning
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
        stats.norm.ppf(0.98) * expected, rel=1e-2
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


def test_a_prevalence_is_free_of_firths_pull_and_has_the_logit_interval():
    data = events(n=100)
    data.loc[:99, "event"] = (np.arange(100) % 20 == 0) * 1.0
    built = model(data, "event ~ age + bmi + sex", family="binomial")
    for results in (baselines.target_only(built), built.fit(penalty=np.inf)):
        assert results.predict().mean() > 0.06
        assert results.get_prediction(average=True).predicted_mean.item() == pytest.approx(0.05)
    limits = special.logit(baselines.target_only(built).get_prediction(average=True).conf_int())
    assert limits.mean() == pytest.approx(special.logit(0.05))
    assert np.ptp(limits) / 2 == pytest.approx(1.985 / np.sqrt(100 * 0.05 * 0.95), rel=0.1)


def test_no_event_in_a_hundred_allows_the_rule_of_three():
    data = events()
    data.loc[:99, "event"] = 0
    with pytest.warns(SeparationWarning):
        results = fit(data, "event ~ age", family="binomial")
    lower, upper = results.get_prediction(average=True, estimand="target").conf_int()[0]
    assert lower < 0.005 and 0.03 < upper < 0.2


def test_the_target_interval_holds_the_labels_mean_when_a_level_has_no_label(data):
    data.loc[(data.index < 80) & (data["arm"] == "z"), "arm"] = "x"
    with pytest.warns(UserWarning):
        results = fit(data.assign(y=data["y"] + 3 * (data["site"] != "a")), FORMULA + " + arm")
    lower, upper = results.get_prediction(average=True, estimand="target").conf_int()[0]
    own = sm.stats.DescrStatsW(data["y"][:80]).tconfint_mean(0.1)
    assert lower <= own[0] and own[1] <= upper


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


def test_an_average_needs_a_constant_among_the_terms_by_any_name(data):
    with pytest.warns(FormulaWarning, match="no intercept"):
        model(data, "y ~ 0 + age + bmi").fit().get_prediction(average=True)
    by_level, usual = (
        model(data, formula).fit(penalty=np.inf).get_prediction(average=True).summary_frame()
        for formula in ("y ~ 0 + sex + age", "y ~ sex + age")
    )
    np.testing.assert_allclose(by_level, usual)
