"""Bad input gets an error that names the cause; thin input that is sound works."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from guardstats import GUARD
from guardstats.exceptions import InputError
from tests.samples import FORMULA, clinics, fit, labeled_target, model


def edited(rows, column, value):
    data = clinics().astype({"age": float}).assign(w=1.0, id=np.arange(800.0))
    data.loc[rows, column] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (clinics(), {"target": "e"}, r"target 'e'.*'a', 'b', 'c', 'd'"),
        (clinics(), {"sources": ["b", "e"]}, r"source 'e'.*'a', 'b', 'c', 'd'"),
        (clinics(), {"sources": ["a", "b"]}, "target 'a' is in sources"),
        (clinics(), {"sources": ["b", "b"]}, "'b' more than once"),
        (
            clinics().assign(site=np.repeat([2019, 1, 2, 3], 200)),
            {"target": "2019"},
            r"\(str\).*\(int\)",
        ),
        (edited(slice(203, 399), "y", np.nan), {"sources": ["b", "c"]}, "'b' has 3.*sources="),
        (edited(slice(203, 399), "y", np.nan)[:400], {}, "'b' has 3.*larger source"),
        (
            clinics(),
            {"formula": "y ~ age + bmi + I(age - bmi)"},
            r"'I\(age - bmi\)' is determined by 'age', 'bmi'",
        ),
        (edited(slice(None), "sex", "F"), {}, "'sex' is always 'F'"),
        (edited(slice(0, 199), "bmi", np.nan), {}, "All 200 rows of the target 'a' were dropped"),
        (edited(slice(None), "age", 50), {}, r"rows: 'age' is determined by 'Intercept'"),
        (edited(500, "bmi", np.inf), {}, "'bmi' is infinite in 1 row"),
        (edited(500, "y", -np.inf), {}, "'y' is infinite"),
        (edited(500, "lab", np.inf), {"auxiliary": "lab"}, "'lab' is infinite"),
        (clinics(), {"formula": "arm ~ age"}, "outcome 'arm'.*not text.*'x', 'y', 'z'"),
        (clinics(), {"formula": "y ~ agee"}, "'agee'.*columns are"),
        (clinics(), {"formula": "age + bmi"}, "exactly one outcome"),
        (clinics(), {"formula": "y ~ (age"}, "cannot be parsed"),
        (clinics(), {"formula": "y ~ 0"}, "no terms"),
        (clinics(), {"auxiliary": "y"}, "outcome 'y'.*auxiliary"),
        (clinics(), {"target_specific": "lab"}, "target_specific names 'lab'"),
        (clinics(), {"domain": "hospital"}, "domain: there is no column 'hospital'"),
        (clinics(), {"domain": None}, "domain is missing"),
        (clinics(), {"labeling": "MNAR"}, "labeling must be one of 'mcar', 'mar'"),
        (edited(3, "bmi", np.nan), {"missing": "raise"}, "'bmi' in 1 row"),
        (edited(3, "w", -1), {"weights": "w"}, r"weights \('w'\) is negative"),
        (edited(3, "w", np.nan), {"weights": "w"}, r"weights \('w'\) is missing"),
        (edited(3, "id", np.nan), {"groups": "id"}, r"groups \('id'\) is missing"),
        (clinics(), {"groups": "site"}, "one cluster"),
        (clinics(), {"weights": np.ones(5)}, "one value for each of the 800 rows"),
        (clinics(), {"weights": pd.Series(1.0, range(1, 801))}, "index of weights differs"),
        (clinics().rename(columns={"lab": "age"}), {}, "several columns named 'age'"),
        (clinics().assign(site=np.arange(800)), {"target": 0}, "799 sources.*groups="),
        (clinics().assign(id=np.arange(800)), {"formula": "y ~ C(id)"}, "800 levels.*groups="),
        (np.ones((3, 3)), {}, "must be a pandas or polars DataFrame"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(InputError, match=message):
        model(data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": -1}, "penalty must be 'guided', 'cp' or a number"),
        ({"penalty": "aic"}, "penalty must be"),
        ({"radius": np.nan}, "radius must be"),
        ({"penalty": 1, "radius": 1}, "not both"),
        ({"penalty": 1, "retune": True}, "retune=True"),
        ({"estimand": "source"}, "estimand must be one of"),
        ({"n_folds": 1}, "n_folds must be"),
        ({"n_folds": 500}, "cross-fit in 500 folds"),
        ({"n_draws": 2.5}, "n_draws must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"rng": "seed"}, "rng must be"),
        ({"preset": "fast"}, "preset must be"),
        ({"preset": "paper", "n_folds": 3}, "two folds"),
        ({"outcome_learner": "xgboost"}, "outcome_learner must be a scikit-learn estimator"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(InputError, match=message):
        model(data).fit(**options)


def test_text_in_an_array_is_refused(data):
    with pytest.raises(InputError, match="'sex' of exog is not numeric"):
        GUARD(data["y"], data[["age", "sex"]], domain=data["site"], target="a")


@pytest.mark.parametrize(
    ("data", "formula"),
    [
        (clinics(n_labeled=200), FORMULA),
        (clinics()[:400], FORMULA),
        (pd.concat([clinics()[:400], clinics()[200:400].assign(site="twin")]), FORMULA),
        (clinics(), "y ~ 1"),
    ],
    ids=["no unlabeled rows", "one source", "identical sources", "intercept only"],
)
def test_thin_studies_work(data, formula):
    results = fit(data, formula)
    alone = smf.ols(formula, labeled_target(data)).fit(cov_type="HC3")
    assert np.isfinite(results.summary_frame().to_numpy(dtype=float)).all()
    assert results.domain_weights.sum() == pytest.approx(1)
    assert (abs(results.params - alone.params) < 3 * alone.bse).all()
    assert "Notes" in results.diagnostics.summary().as_text()


def test_with_an_intercept_only_the_library_holds_the_means(data):
    expected = data.groupby("site")["y"].mean()
    np.testing.assert_allclose(fit(data, "y ~ 1").library.iloc[0], expected)
