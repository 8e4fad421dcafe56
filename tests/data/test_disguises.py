"""Missing values in disguise, other units, stray spellings and small sites."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

from guardstats import GUARD, datasets, evaluation
from guardstats.exceptions import DataWarning, InputError, SmallSourceWarning
from tests.samples import FORMULA, assert_same, clinics, fit, model


def survey(data, formula="hdl ~ age + sex + bmi + income_ratio + sbp"):
    return GUARD.from_formula(formula, data, domain="ethnicity", target="Asian")


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(("column", "blank"), [("sex", ""), ("sex", " \t"), ("site", "")])
def test_blank_text_is_missing(data, column, blank, dtype):
    expected = fit(data.drop(index=range(0, 800, 10)))
    data.loc[::10, column] = blank
    with pytest.warns(DataWarning, match="is blank in 80 row"):
        results = fit(data.astype({column: dtype}))
    assert_same(results, expected)
    assert results.predict({"age": 50, "bmi": 25, "sex": blank}).isna().all()


def test_a_blank_outcome_is_unlabeled(data, results):
    with pytest.warns(DataWarning, match="'y' is blank in 120"):
        assert_same(fit(data.assign(y=data["y"].astype(object).fillna(""))), results)


def test_a_formula_may_name_the_blank(data):
    expected = fit(data, "y ~ I(sex == 'F')")
    assert_same(fit(data.replace({"sex": {"F": ""}}), "y ~ I(sex == '')"), expected)


def test_blank_ids_are_not_one_cluster(data):
    data["id"] = np.where(data.index % 9 == 0, "", data.index.astype(str))
    with pytest.raises(InputError, match="blank or missing in 89"):
        model(data, groups="id")
    with pytest.warns(DataWarning, match="groups is 'nan' in 89"):
        model(data.replace({"id": {"": "nan"}}), groups="id")


@pytest.mark.parametrize("text", ["nan", "NA", ".", "N/A", "<NA>", "NULL", ".a"])
def test_a_level_that_spells_missing_is_named(data, text):
    data.loc[::10, "sex"] = text
    with pytest.warns(DataWarning, match=f"'sex' is '{text}' in 80 row"):
        model(data)


@pytest.mark.parametrize(
    ("column", "code"),
    [
        *[("hdl", code) for code in (-9, -1, 0, 999)],
        *[("bmi", code) for code in (-9, 0, 99, 99.9, 999, 9999)],
        *[("age", code) for code in (-1, 99, 999)],
        *[("income_ratio", code) for code in (-1, 77, 99)],
        *[("sbp", code) for code in (0, 888)],
    ],
)
def test_a_code_for_missing_is_named_with_its_count(column, code):
    data = datasets.load_nhanes().dropna().reset_index(drop=True).astype({column: float})
    data.loc[::60, column] = code
    with pytest.warns(DataWarning, match=f"'{column}' is {code} in {len(data[::60])} rows"):
        survey(data)


@pytest.mark.parametrize("n", [200, 10_000])
def test_several_codes_in_one_column_are_all_named(n):
    data = clinics(n=n).assign(answer=lambda d: 1 + d["smoker"])
    data.loc[[1, 5, 9], "answer"], data.loc[[2, 7], "answer"] = 7, 9
    data.loc[[3, 4], "bmi"], data.loc[[6, 8], "bmi"], data.loc[11:15, "bmi"] = 777, 999, -99
    match = "'answer' is 7 in 3.*is 9 in 2.*'bmi' is -99 in 5.*777 in 2.*999 in 2"
    with pytest.warns(DataWarning, match=match):
        model(data, "y ~ answer + bmi")


def test_top_codes_heaps_of_zeros_and_skewed_values_are_clean(recwarn):
    for seed in range(10):
        rng, data = np.random.default_rng(seed), clinics(seed)
        none = rng.random(800) < 0.6
        columns = {
            "top": np.minimum(rng.integers(20, 100, 800), 80),
            "income": np.where(rng.random(800) < 0.02, 412.5, rng.uniform(10, 100, 800)),
            "packs": np.where(none, 0, rng.gamma(2, 10, 800).round()),
            "cost": np.where(none, 0, rng.lognormal(7, 1, 800)),
            "crp": rng.lognormal(0.5, 1.3, 800).round(1),
            "dose": rng.choice([0, 75, 100, 300], 800),
            "visits": rng.negative_binomial(1, 0.3, 800),
            "logged": np.log1p(rng.negative_binomial(0.5, 0.1, 800)),
            "hours": np.where(none, 0, rng.normal(40, 6, 800)),
            "change": rng.integers(-1, 6, 800),
            "result": rng.choice(["+", "-"], 800),
        }
        model(data.assign(**columns), "y ~ " + " + ".join(columns))
    survey(datasets.load_nhanes(n_labeled=20), "hdl ~ age + hba1c + cholesterol + income_ratio")
    assert not recwarn.list


@pytest.mark.parametrize(
    ("column", "factor", "where"),
    [
        ("hdl", 1 / 38.67, "Asian"),
        ("bmi", 2.2, "Black"),
        ("age", 12, "Other"),
        ("sbp", 0.133, "White"),
    ],
)
def test_other_units_in_one_domain_are_named(column, factor, where):
    data = datasets.load_nhanes(n_labeled=100)
    data[column] = data[column] * np.where(data["ethnicity"] == where, factor, 1)
    with pytest.warns(DataWarning, match=f"'{column}' has .* in '{where}' and .*Mexican.*units"):
        survey(data)


@pytest.mark.parametrize("stray", [unicodedata.normalize("NFD", "Sí"), "Ｓí", "Sí.", "Sí\u200b"])
def test_a_stray_spelling_is_named(data, stray):
    data["sex"] = data["sex"].replace({"F": "Sí"})
    data.loc[300:310, "sex"] = stray
    with pytest.warns(DataWarning, match="'sex' has .* kept apart"):
        model(data)


def with_small_sites(data):
    small = data[200:203].assign(site="tiny", age=150)
    return pd.concat(
        [data, small, pd.DataFrame({"site": ["Total"], "y": [9.0]})], ignore_index=True
    )


def test_a_small_source_is_left_out_as_if_it_were_not_there(data):
    formula, data = "y ~ bs(age, 4) + sex", data.assign(w=1.0 + data.index % 2)
    with pytest.warns(SmallSourceWarning, match="'Total' has 0.*'tiny' has 3"):
        results = fit(with_small_sites(data), formula, weights="w", missing="raise")
    assert_same(results, fit(data, formula, weights="w"))
    assert "SmallSourceWarning" in results.summary().as_text()


def test_a_source_of_one_cluster_is_left_out(data):
    data["id"] = np.where(data["site"] == "c", -1, data.index)
    with pytest.warns(SmallSourceWarning, match="'c' has 200 labeled rows, all .* one cluster"):
        assert list(fit(data, groups="id").domain_weights.index) == list("abd")


def test_a_backtest_passes_over_small_sites():
    data = with_small_sites(clinics(n_labeled=200))
    options = {"domain": "site", "borrow": "others", "n_splits": 1, "methods": ["pooled"]}
    with pytest.warns(SmallSourceWarning):
        scores = evaluation.backtest(FORMULA, data, **options)
    assert scores["target"].tolist() == list("abcd")
