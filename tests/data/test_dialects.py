"""Formulas in the habits of R and Stata work, or say what to write."""

import re

import numpy as np
import pandas as pd
import pytest

import guardstats
from guardstats import GUARD
from guardstats.exceptions import InputError
from tests.samples import assert_same, clinics, fit, model


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ I(age^2)", "I(age**2)"),
        ("y ~ age + age^2", "I(age**2)"),
        ("y ~ I(bmi^2)", "I(bmi**2)"),
        ("y ~ I(age^2 / 100)", "I(age**2 / 100)"),
        ("y ~ np.log(age ^ 3 + 1)", "np.log(age**3 + 1)"),
        ("y ~ I(2^age)", "**"),
        ("I(y^2) ~ age", "I(y**2)"),
        ("y ~ (age + bmi)^2", "(a + b)**2"),
        ("y ~ age**2 / 100", "inside I()"),
        ("y ~ age**0.5", "inside I()"),
        ("y ~ log(bmi)", "np.log(bmi)"),
        ("sqrt(y) ~ bmi", "np.sqrt(y)"),
        ("y ~ factor(arm)", "C(arm)"),
        ("y ~ as.factor(arm)", "C(arm)"),
        ("y ~ poly(age, 2)", "I(age**2)"),
        ("y ~ ns(age, 3)", 'cr(age, df=3, constraints="center")'),
        ("y ~ splines::ns(age, 3)", "cr(age"),
        ("y ~ ifelse(age > 50, 1, 0)", "np.where"),
        ("y ~ i.sex", "C(sex)"),
        ("y ~ c.age##i.sex", "a * b"),
        ("y ~ .", "age + bmi + sex"),
        ("y ~ . - site", "age + bmi + sex"),
        ("y ~ sample.yr", 'Q("sample.yr")'),
        ("y ~ np.log(age.yr)", 'Q("age.yr")'),
        ("y ~ `blood pressure`", 'Q("blood pressure")'),
        ("y ~ age + (1 | arm)", "groups="),
        ("y ~ I(age > 40 & bmi > 30)", "each in brackets"),
        ("y ~ cr(age, df=4)", 'constraints="center"'),
        ("y ~ cc(age, df=4)", 'constraints="center"'),
    ],
)
def test_the_message_gives_the_spelling_that_works(data, formula, advice):
    i = sample = 3  # noqa: F841  (stray variables must not change the advice)
    data[["sample.yr", "age.yr", "blood pressure"]] = 1.0
    with pytest.raises(InputError, match=re.escape(advice)):
        GUARD.from_formula(formula, data, domain="site", target="a")


def test_a_caret_is_refused_among_the_auxiliary_terms_too(data):
    with pytest.raises(InputError, match=r"\*\*"):
        model(data, auxiliary="I(age^2)")


def test_a_caret_between_truth_values_is_exclusive_or(data):
    expected = fit(data, "y ~ I(smoker != (age > 50))")
    assert_same(fit(data, "y ~ I(smoker ^ (age > 50))"), expected)
    flags = data.assign(a=data["smoker"] * 1, b=(data["age"] > 50) * 1)
    np.testing.assert_allclose(
        fit(flags, "y ~ I(a ^ b)").params, fit(flags, "y ~ I(a != b)").params
    )


@pytest.mark.parametrize("term", ["age**2", "(age)**3", "age:age", "age * age"])
def test_a_power_that_patsy_drops_is_refused(data, term):
    with pytest.raises(InputError, match=r"I\(age\*\*[23]\)"):
        model(data, f"y ~ age + {term}")


def test_a_change_as_the_outcome_needs_its_brackets(data):
    with pytest.raises(InputError, match=r"I\(y - lab\)"):
        model(data, "y - lab ~ age")
    assert model(data, "I(y - lab) ~ age - 1").exog_names == ["age"]


def test_one_negative_code_among_ages_is_refused(data):
    data.loc[3, "age"] = -99
    with pytest.raises(InputError, match="'age' is -99"):
        model(data, "y ~ age")


def test_the_square_of_a_sum_is_its_interactions(data):
    assert model(data, "y ~ (age + bmi)**2").exog_names == ["Intercept", "age", "bmi", "age:bmi"]


def test_adding_truth_values_is_not_counting(data):
    with pytest.raises(InputError, match="would mean 'or'"):
        model(data, "y ~ I(smoker + (age > 50))")
    assert len(model(data, "y ~ I(1 * smoker + (age > 50))").exog_names) == 2


def test_bins_print_as_intervals_and_predict_after_loading(data, tmp_path):
    results = fit(data, "y ~ pd.cut(age, [0, 40, 60, 99])")
    assert results.params.index[1].endswith("[T.Interval(40, 60, closed='right')]")
    for table in (results.summary(), results.diagnostics.summary(), guardstats.compare([results])):
        assert "[T.(40, 60]]" in table.as_text()
        assert "Interval(" not in table.as_text()
    results.save(tmp_path / "f")
    predicted = guardstats.load(tmp_path / "f").predict({"age": [30, 70]})
    np.testing.assert_allclose(predicted, results.params.iloc[0] + [0, results.params.iloc[2]])


def above_the_mean(x):
    return x > x.mean()


@pytest.mark.parametrize(
    "term",
    [
        "I(bmi > bmi.median())",
        "I(bmi > np.percentile(bmi, 90))",
        "I(bmi > age.median() / 2)",
        "np.minimum(bmi, bmi.quantile(0.99))",
        "above_the_mean(bmi)",
        "pd.cut(bmi, 2)",
        "bmi.groupby(arm).transform('mean')",
        "0 + pd.get_dummies(sex, dtype=float)",
        "0 + pd.get_dummies(kind, dtype=float)",
        "I(kind.cat.codes)",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused_in_any_row_order(term):
    for seed in range(4):
        data = clinics().sample(frac=1, random_state=seed)
        data["kind"] = pd.Categorical(data["arm"])
        built = model(data, f"y ~ {term}")
        with pytest.raises(InputError, match=rf"{re.escape(term[-12:-1])}.*other rows"):
            guardstats.baselines.target_only(built).predict(data[:3])


@pytest.mark.parametrize(
    "term", ["np.max([age, 2 * bmi], axis=0)", "bmi.clip(20, 30)", "arm.isin(['x'])", "center(bmi)"]
)
def test_a_row_wise_term_predicts_one_row_as_it_does_among_many(data, term):
    results = fit(data, f"y ~ {term}")
    np.testing.assert_allclose(results.predict(data[5:6]), results.fittedvalues[5:6])


def test_a_reference_level_that_the_target_lacks_is_refused(data):
    data["stage"] = np.where(data["site"] == "a", 3, 2)
    data.loc[::2, "stage"], data.loc[::3, "stage"] = 1, 4
    for contrast in ("Treatment(2)", "Treatment(reference=2)", "Sum(omit=2)"):
        with pytest.raises(InputError, match=r"takes 2 as its reference.*1, 3, 4"):
            model(data, f"y ~ C(stage, {contrast})")
    with pytest.raises(InputError, match="position it would make 4 the reference"):
        model(data.query("stage != 2"), "y ~ C(stage, Treatment(2))")
    assert model(data, "y ~ C(arm, Treatment(2))").exog_names[-1].endswith("[T.y]")
