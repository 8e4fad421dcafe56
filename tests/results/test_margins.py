"""Ratios, predicted risks and marginal effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import guardstats
from guardstats import baselines, evaluation, graphics
from guardstats.exceptions import InputError, NotApplicableError
from tests.samples import events, fit, model


@pytest.fixture(scope="module")
def rows():
    return events()


@pytest.fixture(scope="module")
def logistic(rows):
    return fit(
        rows, "event ~ age + I(age**2) + sex * bmi + C(arm, Treatment('y'))", family="binomial"
    )


@pytest.mark.parametrize(
    ("outcome", "options", "name"),
    [
        ("event", {"family": "binomial"}, "odds ratio"),
        ("event", {"family": "poisson"}, "risk ratio"),
        ("event", {"family": "poisson", "exposure": "time"}, "rate ratio"),
        ("count", {"family": "poisson"}, "rate ratio"),
    ],
)
def test_ratios_stand_under_their_name(rows, outcome, options, name):
    results = fit(rows, f"{outcome} ~ sex", **options)
    columns = ["coef", "ci_lower", "ci_upper", "guard_ci_lower", "guard_ci_upper", "own"]
    ratios = results.summary_frame(exponentiate=True)[columns]
    np.testing.assert_allclose(ratios, np.exp(results.summary_frame()[columns]))
    assert name in results.summary(exponentiate=True).tables[1].as_text()
    table = guardstats.compare([results, baselines.pooled(results)], exponentiate=True).as_text()
    assert f"{name.capitalize()} (95%" in table
    assert f"{ratios['coef'].iloc[1]:.2f} (" in table
    ax = graphics.plot_coefficients(results, exponentiate=True).axes[0]
    assert (ax.get_xscale(), ax.get_xlabel()[:10].lower()) == ("log", name)


def test_a_linear_model_has_no_ratios(results):
    with pytest.raises(InputError, match="family="):
        results.summary(exponentiate=True)


def test_a_risks_interval_is_that_of_its_log_odds(rows, logistic):
    new = rows[:5].assign(age=[-200, 0, 50, 100, 300])
    risk, linear = (logistic.get_prediction(new, which=w) for w in ("mean", "linear"))
    np.testing.assert_allclose(risk.conf_int(), special.expit(linear.conf_int()))
    assert list(risk.summary_frame()) == [
        "mean",
        "mean_se",
        "mean_ci_lower",
        "mean_ci_upper",
        "own",
    ]
    with pytest.raises(NotApplicableError):
        risk.conf_int(obs=True)


def test_effects_are_those_of_changing_the_variable_in_every_target_row(rows, logistic):
    target, effects = rows[:300], logistic.get_margeff().margeff

    def risk(**values):
        return logistic.predict(target.assign(**values)).mean()

    expected = {
        "sex[T.M]": risk(sex="M") - risk(sex="F"),
        "arm[T.x]": risk(arm="x") - risk(arm="y"),
        "arm[T.z]": risk(arm="z") - risk(arm="y"),
        **{
            v: (risk(**{v: target[v] + 1e-4}) - risk(**{v: target[v] - 1e-4})) / 2e-4
            for v in ("age", "bmi")
        },
    }
    assert effects.to_dict() == pytest.approx(expected, rel=1e-5)
    ratios = logistic.get_margeff(contrast="ratio")
    assert ratios.margeff["sex[T.M]"] == pytest.approx(risk(sex="M") / risk(sex="F"))
    assert (ratios.conf_int()[0] < ratios.margeff).all()


def test_effects_and_their_errors_are_statsmodels_on_a_large_target():
    rows = events(n=5_000, n_labeled=5_000)[:10_000]
    ours = model(rows, "event ~ age + sex", family="binomial").fit(penalty=np.inf).get_margeff()
    theirs = (
        smf.logit("event ~ age + sex", rows[:5_000])
        .fit(cov_type="HC0", disp=0)
        .get_margeff(dummy=True)
    )
    np.testing.assert_allclose(ours.margeff[["sex[T.M]", "age"]], theirs.margeff, rtol=0.003)
    np.testing.assert_allclose(ours.margeff_se[["sex[T.M]", "age"]], theirs.margeff_se, rtol=0.01)


def test_a_linear_models_effects_are_its_contrasts(rows):
    rows = rows.assign(flag=rows["smoker"] * 1)
    results = fit(rows, "y ~ flag + I(bmi > 27) + age + I(age**2) + bs(lab, 4)")
    effects = results.get_margeff().summary_frame()
    columns = effects.columns[1:]
    for name in ("flag", "I(bmi > 27)[T.True]"):
        np.testing.assert_allclose(
            effects.loc[name, columns], results.summary_frame().loc[name, columns].astype(float)
        )
    test = results.t_test(f"age + {2 * rows['age'][:300].mean()} * I(age ** 2)")
    np.testing.assert_allclose(
        effects.loc["age", ["ci_lower", "ci_upper"]], test.conf_int()[0], rtol=1e-5
    )
    assert set(effects.index) == {"flag", "I(bmi > 27)[T.True]", "age", "lab"}


def test_the_calibration_plot_shows_each_groups_means(rows):
    results, new = fit(rows, "I(event > 0) ~ sex", family="binomial"), rows[300:]
    points = graphics.plot_calibration(results, new).axes[0].lines[1].get_xydata()
    expected = new.assign(risk=results.predict(new)).groupby("sex")[["risk", "event"]].mean()
    np.testing.assert_allclose(points, expected)


def test_a_backtest_scores_events_as_statsmodels_does():
    rows, fits = events(n_labeled=300), []

    def pooled(built):
        fits.append(baselines.pooled(built))
        return fits[-1]

    rows["site"] = pd.Categorical(rows["site"], ordered=True)
    options = {"domain": "site", "targets": "c", "n_splits": 1, "family": "binomial"}
    row = evaluation.backtest("event ~ age + sex", rows, methods={"p": pooled}, **options).iloc[-1]
    y, risk = rows["event"][900:], fits[0].predict(rows[900:])
    family, score = sm.families.Binomial(), special.logit(risk)
    own = smf.glm("event ~ age + sex", rows[900:], family=family).fit()
    expected = {
        "deviance": family.deviance(y, risk) / 300,
        "excess_risk": (family.deviance(y, risk) - own.deviance - 3) / 300,
        "brier": ((y - risk) ** 2).mean(),
        "calibration_intercept": sm.GLM(y, np.ones(300), family, offset=score).fit().params.iloc[0],
        "calibration_slope": sm.GLM(y, sm.add_constant(score), family).fit().params.iloc[1],
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)
    options |= {"family": "poisson", "exposure": "time", "score": "age"}
    scores = evaluation.backtest("count ~ age + sex", rows, methods="all", **options)
    assert scores["method"].nunique() == 9
    assert scores["calibration_slope"].between(0.6, 1.6).all()


@pytest.fixture(scope="module")
def coded(rows):
    return rows.assign(code=np.where(rows["sex"] == "M", 2, 1), grade=rows["age"] % 3 + 1)


@pytest.mark.parametrize(
    ("step", "condition", "pattern"),
    [
        ("np.where(bmi >= 28.05, 1, 0)", "bmi >= 28.05", "sex + {}"),
        ("np.where(code == 2, 1, 0)", "code == 2", "age + {}"),
        ("np.where(grade == 2, 5, -5)", "grade == 2", "{}"),
        ("code.map({1: 0, 2: 1})", "code == 2", "{}"),
        ("I((age > 50).astype(int))", "age > 50", "age + {}"),
        ("np.sign(lab)", "lab > 0", "sex * {}"),
        ("np.digitize(age, [40])", "age >= 40", "bmi * {}"),
        ("I(1 * (age > 2 * bmi))", "age > 2 * bmi", "{}"),
    ],
)
def test_a_two_valued_step_has_the_effect_of_its_condition(coded, step, condition, pattern):
    numeric, logical = (
        model(coded, "y ~ " + pattern.format(term)).fit(penalty=np.inf).get_margeff()
        for term in (step, f"I({condition})")
    )
    np.testing.assert_allclose(numeric.margeff, logical.margeff, rtol=1e-6)
    assert any(name.startswith(step[:10]) for name in numeric.margeff.index)


@pytest.mark.parametrize(
    "term",
    [
        "I(1 * (bmi > 27) + 1 * (age > 50))",
        "np.floor(age / 10)",
        "I(age // 10)",
        "np.round(bmi)",
        "np.digitize(bmi, [25, 30])",
        "grade.map({1: 0, 2: 1, 3: 5})",
        "I(bmi * (bmi > 30))",
        "I(age * (bmi > 30))",
        "I(lab - 0.01 * (lab > 0.3))",
        "I(age % 7)",
        "I(smoker & (age >= 50)) + I(age >= 50)",
        "I(smoker * 1 * (bmi > 27)) + np.where(bmi > 27, 1, 0)",
    ],
)
def test_any_other_jump_is_refused_by_name(coded, term):
    with pytest.raises(InputError, match="jumps") as caught:
        fit(coded, f"y ~ {term}").get_margeff()
    assert term[:10] in str(caught.value)


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("np.maximum(age - 50.5, 0)", lambda d: d["age"] > 50.5),
        ("np.where(age > 50.5, age - 50.5, 0)", lambda d: d["age"] > 50.5),
        ("I((age > 50) * (age - 50) ** 2)", lambda d: 2 * (d["age"] - 50).clip(0)),
        ("I(age * (sex == 'M'))", lambda d: d["sex"] == "M"),
        ("np.power(age, 0.5)", lambda d: 0.5 / np.sqrt(d["age"])),
        ("np.power(age + 10 * lab + 20, 0.5)", lambda d: 0.5 / np.sqrt(d.eval("age+10*lab+20"))),
    ],
)
def test_a_continuous_term_has_its_derivative_however_it_is_spelled(rows, term, slope):
    results = fit(rows, f"y ~ {term}")
    expected = results.params.iloc[1] * slope(rows[:300]).mean()
    assert results.get_margeff().margeff["age"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("outcome", "options", "name"),
    [
        ("event", {"family": "binomial"}, "risk ratio"),
        ("event", {"family": "poisson"}, "risk ratio"),
        ("event", {"family": "poisson", "exposure": "time"}, "rate ratio"),
        ("count", {"family": "poisson"}, "rate ratio"),
    ],
)
def test_ratios_of_means_stand_under_their_name(rows, outcome, options, name):
    assert name in str(fit(rows, f"{outcome} ~ sex", **options).get_margeff("ratio").summary())


@pytest.mark.parametrize(("own", "other"), [("offset", "exposure"), ("exposure", "offset")])
def test_time_at_risk_cannot_count_twice(rows, own, other):
    rows = rows.assign(exposure=rows["time"], offset=np.log(rows["time"]))
    results = fit(rows, "count ~ age", family="poisson", **{own: own})
    for predict in (results.predict, results.get_prediction):
        with pytest.raises(InputError, match=f"has an {own}, not an {other}"):
            predict(rows, **{other: 1})
    rate = np.exp(results.params["Intercept"] + results.params["age"] * rows["age"])
    np.testing.assert_allclose(results.predict(rows, offset=0, exposure=2), 2 * rate)
