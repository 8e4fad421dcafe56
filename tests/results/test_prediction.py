import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.formula.api as smf
from scipy.stats import norm

from guardstats.data.formula import recipe
from guardstats.exceptions import InputError
from guardstats.results.guard import record_of
from tests.samples import FORMULA, fit, labeled_target


def test_there_is_a_row_for_each_row_given_on_its_index(results):
    new = pd.DataFrame(
        {"age": [30, None, 50, 60], "bmi": 25, "sex": ["M", "F", None, "F"]}, list("qqrs")
    )
    b = results.params
    expected = (
        b["Intercept"]
        + b["age"] * new["age"]
        + b["bmi"] * 25
        + b["sex[T.M]"] * np.array([1, 0, np.nan, 0])
    )
    pd.testing.assert_series_equal(results.predict(new), expected, check_names=False)
    frame = results.get_prediction(new.convert_dtypes()).summary_frame()
    assert frame.index.equals(new.index)
    assert frame.isna().all(axis=1).tolist() == [False, True, True, False]
    assert results.get_prediction(new[:0]).summary_frame().shape == (0, 7)
    assert results.predict({"age": None, "bmi": 25, "sex": None}).isna().all()


def test_one_row_may_come_in_any_form(data, results):
    row = data.iloc[300]
    one = row[["age", "bmi", "sex"]].to_dict()
    for new in (row, one, [one], {k: [v] for k, v in one.items()}, polars.DataFrame([one])):
        np.testing.assert_allclose(results.predict(new), results.predict(data)[300])


def test_knots_means_and_levels_are_those_of_the_fit(data):
    data["arm"] = pd.Categorical(data["arm"], ["z", "y", "x"], ordered=True)
    results = fit(
        data, "y ~ cr(age, 3, constraints='center') + center(bmi) + I(arm > 'y') + C(sex)"
    )
    few = data[data["sex"] == "M"][:3].astype({"arm": str})
    np.testing.assert_allclose(results.predict(few), results.fittedvalues[few.index])
    pd.testing.assert_series_equal(results.predict(), results.fittedvalues)


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("y ~ sex", {"sex": "X"}, "unknown level 'X'.*'F', 'M'"),
        ("y ~ age + sex", {"sex": "F"}, "no column 'age'"),
        ("y ~ age", {"age": "old"}, "'age' was integer.*'old'"),
        ("y ~ age", {"age": np.inf}, "'age' is infinite"),
        ("y ~ bs(age, 4)", {"age": 200}, "outside the range of its spline"),
        ("y ~ I(age - age.mean())", {"age": 50}, "depends on the other rows"),
        ("y ~ pd.qcut(bmi, 3)", {"bmi": 25}, "depends on the other rows"),
    ],
)
def test_rows_that_cannot_be_predicted_are_refused(data, formula, new, message):
    results = fit(data, formula)
    with pytest.raises(InputError, match=message):
        results.predict(new)


def test_with_one_piece_the_intervals_are_those_of_ols(data, results):
    expected = smf.ols(FORMULA, labeled_target(data)).fit(cov_type="HC3").get_prediction(data)
    single = results.refit(penalty=np.inf, estimand="guard")
    frame = single.get_prediction(data).summary_frame(0.1)
    np.testing.assert_allclose(frame.pop("own"), expected.predicted)
    # Each piece has four fifths of alpha.
    pd.testing.assert_frame_equal(frame, expected.summary_frame(0.08), rtol=1e-6)


def test_prediction_intervals_add_the_residual_variance_to_each_piece(data, results, monkeypatch):
    monkeypatch.setattr(recipe, "_CHUNK_ROWS", 7)
    results = results.refit(penalty="cp", estimand="guard")
    a = np.array([1, data["sex"][20] == "M", data["age"][20], data["bmi"][20]])
    frame = results.get_prediction(data[:30]).summary_frame().iloc[20]
    np.testing.assert_allclose(
        frame[["mean_ci_lower", "mean_ci_upper"]], results.t_test(a).conf_int()[0]
    )
    weights = record_of(results).union.weights[record_of(results).union.kept(0.05), 0]
    variances = ((weights @ results.cov_library(a).to_numpy()) * weights).sum(axis=1)
    upper = weights @ (a @ results.library) + norm.ppf(0.98) * np.sqrt(variances + results.scale)
    assert frame["obs_ci_upper"] == pytest.approx(upper.max())


def test_later_edits_of_the_rows_do_not_reach_a_prediction(data, results):
    prediction = results.get_prediction(data)
    before = prediction.summary_frame()
    data.loc[:, "bmi"] = 0.0
    pd.testing.assert_frame_equal(prediction.summary_frame(), before)
