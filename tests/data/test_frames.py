"""Untidy frames give the numbers of the clean one, or an error that says what is wrong."""

import datetime
import decimal

import numpy as np
import pandas as pd
import patsy
import polars
import pytest
import statsmodels.formula.api as smf

from guardstats import GUARD
from guardstats.exceptions import DataWarning, InputError
from guardstats.model import inputs_of
from tests.samples import assert_same, clinics, fit, labeled_target, model

RICH = "y ~ age + I(age**2) + bmi + sex + smoker"


@pytest.fixture(scope="module")
def clean():
    return fit(clinics().drop(index=[3, 250, 500, 700]), RICH)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "object", "polars"])
def test_missing_values_of_any_dtype_drop_only_their_rows(data, clean, backend):
    data = data.convert_dtypes(
        dtype_backend="pyarrow" if backend == "pyarrow" else "numpy_nullable"
    )
    for row, name in ((3, "age"), (250, "bmi"), (500, "sex"), (700, "smoker")):
        data.loc[row, name] = pd.NA
    if backend == "object":
        data = data.astype(object)
    results = fit(polars.from_pandas(data) if backend == "polars" else data, RICH)
    assert_same(results, clean)
    assert list(results.params.index) == list(clean.params.index)
    assert results.diagnostics.domains["n_missing"].tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "Int8", "float32", "int8[pyarrow]", "Sparse[int]"]
)
def test_narrow_integers_do_not_overflow(data, clean, dtype):
    assert_same(fit(data.drop(index=[3, 250, 500, 700]).astype({"age": dtype}), RICH), clean)


def test_high_powers_of_integers_do_not_overflow(data):
    data["income"] = data["age"] * 100_000
    expected = fit(data.astype({"income": float}), "y ~ I(income**4)")
    assert_same(fit(data, "y ~ I(income**4)"), expected)


@pytest.mark.parametrize(
    "term",
    [
        "center(bmi)",
        "standardize(bmi)",
        "bs(bmi, 4)",
        "cr(bmi, 3, constraints='center')",
        "I(bmi > 30)",
    ],
)
def test_one_nan_inside_a_transform_drops_one_row(data, term):
    expected = fit(data.drop(index=5), f"y ~ {term}")
    data.loc[5, "bmi"] = np.nan
    assert_same(fit(data, f"y ~ {term}"), expected)


@pytest.mark.parametrize(
    "terms",
    [
        "sex * arm + age",
        "0 + arm + sex:bmi",
        "C(arm, Treatment('z')) * bs(age, 4)",
        "C(arm, Sum) + standardize(bmi) + smoker",
        "C(arm, levels=['z', 'x', 'y']) + C(age // 45) + np.log(bmi)",
        "te(cr(age, 3), cr(bmi, 3), constraints='center') + I((age > 40) & (sex == 'F'))",
    ],
)
def test_the_design_is_patsys(data, terms):
    expected = patsy.dmatrix(terms, data, return_type="dataframe")
    built = model(data, f"y ~ {terms}")
    assert built.exog_names == list(expected.columns)
    np.testing.assert_allclose(inputs_of(built).recipe.matrix(data), expected, atol=1e-12)
    np.testing.assert_allclose(
        inputs_of(built).study.domains[2].matrix[:, : expected.shape[1]],
        expected[400:600],
        atol=1e-12,
    )


def test_decimals_are_numbers(data, results):
    assert_same(fit(data.assign(bmi=[decimal.Decimal(str(v)) for v in data["bmi"]])), results)


def test_numbers_held_as_text_are_numbers(data, results):
    assert_same(fit(data.astype({"bmi": str})), results)


@pytest.mark.parametrize("codes", [("1", "2", "3"), ("0", "1", "2+"), ("<25", "25-30", "30+")])
def test_a_few_codes_held_as_text_are_levels(data, codes):
    data["arm"] = data["arm"].map(dict(zip("xyz", codes, strict=True)))
    assert len(model(data, "y ~ arm").exog_names) == 3


@pytest.mark.parametrize("column", ["bmi", "y"])
@pytest.mark.parametrize("odd", [".", "<5", "27,5", "refused"])
def test_text_among_numbers_is_shown(data, column, odd):
    data[column] = data[column].astype(object)
    data.loc[7, column] = odd
    with pytest.raises(InputError, match=f"'{column}' looks numeric.*'{odd}'"):
        model(data)


def test_a_column_of_decimal_commas_is_refused(data):
    with pytest.raises(InputError, match=r"'bmi' looks numeric.*decimal=','"):
        model(data.assign(bmi=data["bmi"].astype(str).str.replace(".", ",")))


def test_an_unused_level_gets_no_column(data, results):
    assert_same(fit(data.astype({"sex": pd.CategoricalDtype(["?", "F", "M"])})), results)


@pytest.mark.parametrize("kind", ["naive", "aware", "date", "period", "duration"])
def test_a_date_as_a_term_is_refused(data, kind):
    days = pd.Series(pd.date_range("2020-01-01", periods=len(data)))
    data["seen"] = {
        "naive": days,
        "aware": days.dt.tz_localize("UTC"),
        "date": days.dt.date,
        "period": days.dt.to_period("D"),
        "duration": days - days[0],
    }[kind]
    with pytest.raises(InputError, match=r"'seen' is a date.*Convert"):
        model(data, "y ~ seen")


def test_a_date_may_be_converted_in_the_formula(data):
    data["seen"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["age"], unit="D")
    assert_same(fit(data, "y ~ I(seen.dt.day_of_year - 1)"), fit(data, "y ~ age"))


def test_a_missing_outcome_stays_unlabeled_under_a_transform(data):
    assert_same(fit(data, "np.log(y) ~ age"), fit(data.assign(y=np.log(data["y"])), "y ~ age"))
    assert fit(data, "I(y > 9) ~ age").nobs == 80


@pytest.mark.parametrize(("value", "fault"), [(0, "infinite"), (-1, "NaN")])
def test_an_outcome_that_the_transform_breaks_is_an_error(data, value, fault):
    data.loc[300, "y"] = value
    with pytest.raises(InputError, match=rf"'np.log\(y\)' is {fault} in 1 row"):
        model(data, "np.log(y) ~ age")


@pytest.mark.parametrize("dtype", ["boolean", object, "bool[pyarrow]"])
def test_a_boolean_outcome_is_a_linear_probability_model(data, results, dtype):
    high = (data["y"] > 9.5).astype("boolean").mask(data["y"].isna())
    binary = fit(data.assign(y=high.astype(dtype)))
    assert_same(binary, fit(data.assign(y=high.astype(float))))
    assert "linear probability model" in binary.summary().as_text()
    assert "linear probability" not in results.summary().as_text()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7] * 800),
        pd.Index([f"p{i}" for i in range(800)]),
        pd.MultiIndex.from_product([range(400), ["u", "v"]]),
    ],
)
def test_the_index_labels_the_rows_and_changes_no_number(data, results, index):
    indexed = fit(data.set_axis(index))
    assert_same(indexed, results)
    assert indexed.resid.index.equals(index[:80])


def test_names_may_have_spaces_and_any_letters(data):
    expected = fit(data, "y ~ age + I(bmi) + sex")
    data = data.rename(columns={"age": "blood pressure", "bmi": "größe_µg", "y": "血压"})
    assert_same(fit(data, '血压 ~ Q("blood pressure") + I(größe_µg) + sex'), expected)


def test_the_callers_functions_and_constants_are_found(data):
    def decades(x):
        return x / unit

    unit, C = 10, 3  # noqa: F841  (a stray C must not hide patsy's)
    found = GUARD.from_formula(
        "y ~ decades(age) + I(bmi / unit) + C(sex)", data, domain="site", target="a"
    )
    assert_same(found.fit(), fit(data, "y ~ I(age / 10) + I(bmi / 10) + sex"))


def test_a_dict_of_frames_in_any_order_gives_the_same_numbers(data, results):
    frames = {site: data[data["site"] == site].drop(columns="site") for site in "dbac"}
    reordered = GUARD.from_formula("y ~ age + bmi + sex", frames, target="a").fit()
    assert list(reordered.domain_weights.index) == list("adbc")
    assert_same(reordered, results)


@pytest.mark.parametrize(
    ("labels", "target"),
    [
        ([2019, 9, 10, 11], 2019),
        ([2019.0, 2018.0, 2017.0, 2016.0], 2019),
        (pd.Categorical(["w", "x", "y", "z"], list("zyxwv")), "w"),
        (pd.date_range("2019-01-01", periods=4), "2019-01-01"),
        (pd.date_range("2019-01-01", periods=4), datetime.date(2019, 1, 1)),
        (pd.date_range("2019-01-01", periods=4).date, pd.Timestamp("2019-01-01")),
        (pd.period_range("2019", periods=4, freq="Y"), "2019"),
    ],
)
def test_domains_may_be_of_any_type(data, results, labels, target):
    relabelled = fit(data.assign(site=pd.Series(labels).repeat(200).array), target=target)
    assert relabelled.domain_weights.index[0] == labels[0]
    assert_same(relabelled, results)


def test_rows_without_a_domain_are_dropped_and_counted(data):
    expected = fit(data.drop(index=[1, 300]))
    data.loc[[1, 300], "site"] = None
    results = fit(data)
    assert_same(results, expected)
    assert "2 for having no domain" in " ".join(results.summary().as_text().split())


def test_groups_and_weights_stay_aligned_when_rows_are_dropped(data):
    data = data.assign(id=data.index // 2, w=1 + data.index % 3).sample(frac=1, random_state=0)
    expected = fit(data.drop(index=[0, 9, 410]), groups="id", weights="w")
    data.loc[[0, 9, 410], "bmi"] = np.nan
    results = fit(data, groups="id", weights="w")
    assert_same(results, expected)
    assert results.summary2().tables[2]["n_dropped"].to_dict() == {"a": 2, "b": 0, "c": 1, "d": 0}


def test_a_missing_auxiliary_value_drops_nothing(data):
    data.loc[::7, ["lab", "arm"]] = np.nan
    results = fit(data, auxiliary="np.exp(lab) + arm + center(lab):arm")
    assert results.diagnostics.domains["n_labeled"].tolist() == [80, 200, 200, 200]
    assert len(results.params) == 4


def test_an_auxiliary_term_that_a_source_never_recorded_is_not_used_there(data, results):
    data.loc[data["site"] == "b", "lab"] = np.nan
    with pytest.warns(DataWarning, match="'lab' is always missing in 'b'"):
        widened = fit(data, auxiliary="lab")
    study = inputs_of(widened.model).study
    seen = {d.label: {study.names[j] for j in d.features} for d in study.sources}
    assert seen["b"] == {"age", "bmi", "sex[T.M]"} < seen["b"] | {"lab"} <= seen["c"]
    assert widened.uncertainty.loc["c", "c"] != results.uncertainty.loc["c", "c"]


def test_subset_takes_truth_values_or_labels(data):
    chosen = data["age"] > 25
    expected = fit(data[chosen])
    for subset in (chosen, chosen.to_numpy(), chosen[::-1], data.index[chosen]):
        assert_same(fit(data, subset=subset), expected)


def test_the_callers_data_are_unchanged_and_not_kept(data, results):
    before = data.copy()
    built = model(data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["bmi", "y"]] = 0.0
    assert_same(built.fit(), results)


def test_arrays_give_the_formulas_numbers(data, results):
    exog = patsy.dmatrix("age + bmi + sex", data, return_type="dataframe")
    named = GUARD(data["y"], exog, domain=data["site"], target="a").fit()
    bare = GUARD(data["y"].to_numpy(), exog.to_numpy(), domain=list(data["site"]), target="a").fit()
    assert_same(named, results)
    assert_same(bare, results)
    assert list(bare.params.index) == ["const", "x1", "x2", "x3"]
    for fitted in (named, bare):
        np.testing.assert_allclose(fitted.predict(exog.to_numpy()), results.predict(data))
    np.testing.assert_allclose(named.predict(exog.iloc[:, ::-1]), results.predict(data))
    options = {
        "domain": data["site"],
        "target": "a",
        "target_specific": "1",
        "auxiliary": data["lab"],
    }
    assert_same(
        GUARD(data["y"], exog, **options).fit(), fit(data, target_specific="1", auxiliary="lab")
    )


def test_a_calendar_year_and_its_square_lose_no_accuracy(data):
    data["year"] = 2000 + data["age"] / 10
    expected = smf.ols("y ~ I(year - 2005) + I((year - 2005)**2)", labeled_target(data)).fit()
    results = fit(data, "y ~ year + I(year**2)").refit(penalty=np.inf)
    np.testing.assert_allclose(results.fittedvalues, expected.fittedvalues, rtol=1e-7)
