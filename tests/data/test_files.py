"""What SAS, Stata, polars and Arrow readers return gives the clean frame's numbers."""

import io

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from hypothesis import given, strategies

from guardstats import GUARD, evaluation
from guardstats.data.columns.labels import shortest_decimals
from guardstats.exceptions import InputError
from tests.samples import FORMULA, assert_same, clinics, fit, model

THRESHOLD = "y ~ I(bmi >= 27.3) + age + sex"


def as_sas(data):
    text = {name: data[name].map(str.encode) for name in ("site", "sex")}
    return data.assign(**text, dose=data["dose"].replace(0.0, 5.397605346934028e-79))


def through_stata(data, write=None, **read):
    stream = io.BytesIO()
    data.to_stata(stream, write_index=False, **(write or {}))
    return pd.read_stata(io.BytesIO(stream.getvalue()), **read)


def test_sas_zeros_and_bytes_give_the_clean_numbers(data):
    data["dose"] = data.index % 3 * 1.0
    clean, results = (fit(d, "y ~ I(dose == 0) + sex") for d in (data, as_sas(data)))
    assert_same(results, clean, rtol=0)
    assert list(results.params.index) == list(clean.params.index)
    pd.testing.assert_series_equal(results.predict(as_sas(data)), clean.predict(data))
    assert_same(
        fit(as_sas(data), "y ~ I(dose == 0) + I(sex == b'M')", target=b"a"),
        fit(data, "y ~ I(dose == 0) + I(sex == 'M')"),
    )
    assert_same(fit(as_sas(data), weights="dose"), fit(data, weights="dose"))


def test_bytes_that_are_not_utf8_are_refused(data):
    data["sex"] = data["sex"].map({"F": "é".encode("latin-1"), "M": b"M"})
    with pytest.raises(InputError, match="encoding="):
        model(data)
    assert "sex[T.é]" in model(data.assign(sex=data["sex"].str.decode("latin-1"))).exog_names


@given(strategies.integers(-999_999, 999_999), strategies.integers(0, 12))
def test_six_typed_digits_survive_float32(digits, decimals):
    typed = float(f"{digits}e-{decimals}")
    assert shortest_decimals(np.array([typed], dtype=np.float32))[0] == typed


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_a_threshold_on_float32_holds_its_own_value(data, dtype):
    assert float(np.float32(27.3)) < 27.3
    narrow, clean = data.astype({"bmi": dtype}), fit(data, THRESHOLD)
    assert_same(fit(narrow, THRESHOLD), clean, rtol=0)
    assert_same(fit(polars.from_pandas(narrow), THRESHOLD), clean, rtol=0)
    row = data.index[data["bmi"] == 27.3][0]
    assert clean.predict(narrow).equals(clean.predict(data))
    assert (
        clean.predict(data.astype({"bmi": "float32"}).loc[row]).item() == clean.predict(data)[row]
    )
    frames = {s: (narrow if s == "a" else data).query("site == @s") for s in "abcd"}
    assert_same(GUARD.from_formula(THRESHOLD, frames, target="a").fit(), clean, rtol=0)


def test_statas_missing_values_are_missing(data):
    data.loc[[3, 300], "bmi"] = np.nan
    read = through_stata(data.astype({"bmi": "float32"}), convert_missing=True)
    assert type(read.loc[3, "bmi"]).__name__ == "StataMissingValue"
    assert_same(fit(read, THRESHOLD), fit(data, THRESHOLD), rtol=0)


def test_a_partly_labelled_column_is_explained(data):
    data["grade"] = data.index % 3
    labels = {"age": {80: "80 or older"}, "grade": {0: "poor"}}
    read = through_stata(data, {"value_labels": labels})
    for formula in ("y ~ age", "y ~ I(grade**2)", "grade ~ bmi"):
        with pytest.raises(InputError, match=r"mixes numbers.*convert_categoricals=False"):
            model(read, formula)
    assert len(model(read, "y ~ grade").exog_names) == 3
    assert len(model(read, "y ~ C(grade)").exog_names) == 3


def test_an_ordered_arrow_dictionary_keeps_its_order():
    months = ["Jan", "Feb", "Mar", "Apr"]
    ordered = pd.Categorical.from_codes(np.repeat(range(4), 200), months, ordered=True)
    table = pyarrow.Table.from_pandas(clinics(n_labeled=200).assign(site=ordered))
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        scores = evaluation.backtest(
            FORMULA, data, domain="site", targets="Feb", n_splits=1, methods=["pooled"]
        )
        assert scores["period"].tolist() == months[1:]


def test_a_polars_datetime_keeps_its_time_zone(data):
    days = pd.date_range("2020-01-01", periods=4, tz="Asia/Tokyo")
    frame = polars.from_pandas(data.assign(site=days.repeat(200)))
    for target in (days[0], "2020-01-01"):
        assert fit(frame, target=target).domain_weights.index[0] == days[0]


def test_polars_columns_serve_as_arguments(data):
    data.loc[4, "lab"] = np.nan
    frame = polars.from_pandas(data)
    results = fit(frame, subset=frame["lab"] > -1, weights=frame["age"], domain=frame["site"])
    assert_same(results, fit(data[data["lab"] > -1], weights="age"))


def test_categories_that_differ_between_frames_keep_their_order(data):
    data.loc[data["site"] == "b", "arm"] = data["arm"].replace("z", "x")
    data["arm"] = pd.Categorical(data["arm"], ["z", "y", "x"])
    frames = {s: data[data["site"] == s] for s in "bacd"}
    frames["b"] = frames["b"].assign(arm=frames["b"]["arm"].cat.remove_unused_categories())
    frames["c"] = frames["c"].astype({"arm": str})
    built = GUARD.from_formula("y ~ arm", frames, target="a")
    assert built.exog_names == ["Intercept", "arm[T.y]", "arm[T.x]"]
    assert list(frames["b"]["arm"].cat.categories) == ["y", "x"]


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda text: text.replace(",", ";"), "sep=';'"),
        (lambda text: text.replace(",", "\t"), r"sep='\\t'"),
        (lambda text: "Table 1\n" + text, "title line"),
        (lambda text: "Table 1,,,,,,,\n" + text, "title line"),
        (lambda text: text.replace("age", "AGE"), "Did you mean 'AGE'"),
        (lambda text: text.replace("site", "site "), "Did you mean 'site '"),
    ],
)
def test_a_column_that_is_not_found_comes_with_the_reason(data, edit, reason):
    with pytest.raises(InputError, match=reason):
        model(pd.read_csv(io.StringIO(edit(data.to_csv(index=False)))))
