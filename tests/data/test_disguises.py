"""Missing values in disguise, other units, stray spellings and small sites."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import guardstats
from guardstats import GUARD, datasets, evaluation, load
from guardstats.data.formula.recipe import outcome_in
from guardstats.exceptions import DataWarning, InputError, SmallSourceWarning
from guardstats.results.base import fit_of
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
    with pytest.raises(InputError, match="groups is 'nan' in 89"):
        model(data.replace({"id": {"": "nan"}}), groups="id")


@pytest.mark.parametrize("text", ["nan", "NA", ".", "N/A", "<NA>", "NULL", ".a"])
def test_a_level_that_spells_missing_is_refused(data, text):
    data.loc[::10, "sex"] = text
    with pytest.raises(InputError, match=f"'sex' is '{text}' in 80 row"):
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
def test_a_code_for_missing_is_refused_with_its_count(column, code):
    data = datasets.load_nhanes().dropna().reset_index(drop=True).astype({column: float})
    data.loc[::60, column] = code
    with pytest.raises(InputError, match=f"'{column}' is {code} in {len(data[::60])} rows"):
        survey(data)


@pytest.mark.parametrize("n", [200, 10_000])
def test_several_codes_in_one_column_are_refused_unless_trusted(n):
    data = clinics(n=n).assign(answer=lambda d: 1 + d["smoker"])
    data.loc[[1, 5, 9], "answer"], data.loc[[2, 7], "answer"] = 7, 9
    data.loc[[3, 4], "bmi"], data.loc[[6, 8], "bmi"], data.loc[11:15, "bmi"] = 777, 999, -99
    with pytest.raises(InputError, match=r"'answer' is 7 in 3.*trust='answer'"):
        model(data, "y ~ answer + bmi")
    with pytest.raises(InputError, match="'bmi' is -99 in 5"):
        model(data, "y ~ answer + bmi", trust="answer")
    assert (
        model(data.fillna({"y": 9}), "y ~ answer + bmi", trust=["answer", "bmi"]).exog.max() == 999
    )


def test_one_999_is_refused_unless_the_formula_deals_with_it(data):
    data.loc[500, "bmi"] = 999
    with pytest.raises(InputError, match="'bmi' is 999 in 1 row"):
        model(data)
    with pytest.raises(InputError, match=r"'x2' is 999.*trust='x2'"):
        GUARD(data["y"], data[["age", "bmi"]].to_numpy(), domain=data["site"], target="a")
    GUARD(data["y"], data[["age", "bmi"]].to_numpy(), domain=data["site"], target="a", trust="x2")
    model(data, "y ~ np.where(bmi == 999, 27, bmi)")
    model(data, "y ~ age", auxiliary="bmi")


def test_trust_must_name_a_column(data):
    with pytest.raises(InputError, match=r"trust names 'BMI'.*Did you mean 'bmi'"):
        model(data, trust=["age", "BMI"])


def test_a_backtest_refuses_a_code_before_it_hides_it():
    data = clinics(n_labeled=200)
    data.loc[[3, 4], "y"] = -99
    options = {"domain": "site", "borrow": "others", "n_splits": 1, "methods": ["pooled"]}
    with pytest.raises(InputError, match=r"^Check the data: 'y' is -99"):
        evaluation.backtest(FORMULA, data, **options)
    assert (evaluation.backtest(FORMULA, data, trust="y", **options)["failure"] == "").all()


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
            "tablets": rng.choice([1, 2, 4, 8], 800),
            "milligrams": rng.choice([0, 1, 2, 5], 800),
            "region": rng.choice(["NA", "EU", "APAC"], 800),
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
def test_other_units_in_one_domain_are_refused(column, factor, where):
    data = datasets.load_nhanes(n_labeled=100)
    data[column] = data[column] * np.where(data["ethnicity"] == where, factor, 1)
    with pytest.raises(InputError, match=f"'{column}' has .* in '{where}' and .*Mexican.*units"):
        survey(data)


def test_prices_that_rise_from_year_to_year_are_not_other_units():
    rng, year = np.random.default_rng(0), np.repeat(np.arange(12), 100)
    data = pd.DataFrame({"site": year, "price": 1.2**year * rng.normal(10, 1, len(year))})
    assert len(model(data.assign(y=rng.normal(size=len(year))), "y ~ price", target=11).exog) == 100


STRAYS = [unicodedata.normalize("NFD", "Sí"), "Ｓí", " Sí", "Sí\u00a0", "Sí\u200b"]


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("term", ["sex", "I(sex == 'Sí')", "sex.isin(chosen)"])
def test_stray_spaces_and_unicode_forms_are_the_same_level(data, term, dtype):
    data["sex"] = data["sex"].replace({"F": "Sí"})
    typed, rows = data.copy(), data.index[data["sex"] == "Sí"][::9]
    typed.loc[rows, "sex"] = np.resize(STRAYS, len(rows))
    typed, options = typed.astype({"sex": dtype}), {"eval_env": {"chosen": ["Sí"]}}
    expected, found = (fit(frame, f"y ~ age + {term}", **options) for frame in (data, typed))
    pd.testing.assert_series_equal(found.params, expected.params)
    for row in rows[: len(STRAYS)]:
        assert expected.predict(typed.loc[[row]]).item() == expected.predict(data.loc[[row]]).item()


def test_a_formula_may_spell_a_level_with_its_space(data):
    expected, padded = fit(data, "y ~ I(sex == 'M')"), data.assign(sex=" " + data["sex"])
    found = fit(padded, "y ~ I(sex == ' M')")
    assert_same(found, expected)
    pd.testing.assert_series_equal(found.predict(data), expected.predict(padded))


@pytest.mark.parametrize("argument", ["domain", "groups", "strata"])
def test_a_domain_or_an_id_is_itself_with_a_space_and_refused_in_another_case(data, argument):
    ids = {"groups": "p" + (data.index // 2).astype(str), "strata": data["arm"]}
    data["id"], options = ids.get(argument, data["site"]), {argument: "id"}
    odd = data.index % 5 == 0
    spaced = data.assign(id=data["id"].mask(odd, data["id"] + " "))
    assert_same(fit(spaced, **options), fit(data, **options))
    cased = data.assign(id=data["id"].mask(odd, data["id"].str.upper()))
    with pytest.raises(InputError, match=f"{argument} has .* only by case"):
        model(cased, **options)
    model(cased, **options, trust="id")


def test_genotypes_are_refused_until_they_are_trusted(data):
    data["gene"] = data["arm"].map({"x": "AA", "y": "Aa", "z": "aa"})
    with pytest.raises(InputError, match=r"'AA', 'Aa', 'aa', which differ.*trust='gene'"):
        model(data, "y ~ gene")
    assert_same(fit(data, "y ~ gene", trust="gene"), fit(data, "y ~ arm"))
    model(data, "y ~ gene.isin(['AA', 'Aa']) + I(gene == 'aa'):age")
    with pytest.raises(InputError, match="'sex' has 'M', 'm'"):
        fit(data, "y ~ I(sex == 'M')").predict(data.assign(sex="m"))


def test_a_cause_is_refused_in_another_case_only_if_it_is_the_one_asked_for():
    data = clinics(n_labeled=200).assign(cause=np.resize(["stroke", "none", "other", "Other"], 800))
    options = {"formula": "I(cause == 'stroke') ~ age", "family": "binomial"}
    assert model(data, **options).endog.mean() == 0.25
    data.loc[::40, "cause"] = "Stroke"
    timed = {"formula": "bmi ~ age", "status": "cause == 'stroke'"}
    for given in (options, timed, timed | {"freq_weights": np.full(800, 2)}):
        with pytest.raises(InputError, match="'cause' has 'stroke', 'Stroke'"):
            model(data, **given)


def test_an_outcome_that_names_the_blank_keeps_it_in_new_rows():
    data = clinics(n_labeled=200).assign(note=np.resize(["", "seen", "seen", "sent"], 800))
    results = model(data, "I(note == '') ~ age").fit()
    np.testing.assert_array_equal(outcome_in(fit_of(results).recipe, data), data["note"] == "")


@pytest.mark.parametrize(
    ("column", "factor"),
    [("age", 12), ("age", 365), ("bmi", 2.2), ("bmi", 0.01), ("bmi", 1 / 2.54)],
)
def test_new_rows_in_other_units_are_refused_unless_trusted(
    data, results, column, factor, tmp_path
):
    new = data[100:160].assign(**{column: data[column] * factor}, y=np.linspace(7, 11, 60))
    results.save(tmp_path / "f")
    for call in (results.predict, results.get_prediction, load(tmp_path / "f").predict):
        with pytest.raises(InputError, match=f"'{column}' has a median size.*trust='{column}'"):
            call(new)
    with pytest.raises(InputError, match="the fit's units"):
        evaluation.validate(results, new)
    assert fit(data, trust=column).predict(new).notna().all()


def test_a_code_in_new_rows_or_an_outcome_in_other_units_is_refused(data, results):
    with pytest.raises(InputError, match="'bmi' is 999 in 1 of the new rows"):
        results.predict({"age": 50, "bmi": 999, "sex": "F"})
    with pytest.raises(InputError, match="'y' has a median size"):
        evaluation.validate(results, data[200:].assign(site="a", y=38.7 * data["y"]))


def test_unusual_patients_and_grids_are_predicted(data, results):
    rng = np.random.default_rng(0)
    batches = [{"age": [115], "bmi": 160}, {"age": rng.uniform(85, 105, 200), "bmi": 27}]
    batches += [{"age": 50, "bmi": rng.normal(55, 5, 200)}, {"age": np.arange(121), "bmi": 27}]
    for batch in batches:
        new = pd.DataFrame(batch | {"sex": "F"})
        expected = (
            results.params["Intercept"] + new[["age", "bmi"]] @ results.params[["age", "bmi"]]
        )
        np.testing.assert_allclose(results.predict(new), expected)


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


def test_zeros_for_missing_in_the_target_alone_are_refused():
    data = datasets.load_nhanes()
    data.loc[data.index[data["ethnicity"] == "Asian"][:20], "bmi"] = 0
    with pytest.raises(InputError, match="'bmi' is 0 in 20 rows"):
        GUARD.from_formula("hdl ~ bmi", data, domain="ethnicity", target="Asian")


def test_a_loaded_fit_can_be_told_to_trust_new_rows(tmp_path):
    data = datasets.load_nhanes().dropna(subset=["hdl", "age"])
    results = GUARD.from_formula("hdl ~ age", data).fit()
    results.save(tmp_path / "fit")
    new = pd.DataFrame({"age": 12 * data["age"][:50]})
    with pytest.raises(InputError, match="or load it with that"):
        guardstats.load(tmp_path / "fit").predict(new)
    found = guardstats.load(tmp_path / "fit", trust="age").predict(new)
    np.testing.assert_allclose(
        found, results.params["Intercept"] + results.params["age"] * new["age"]
    )
