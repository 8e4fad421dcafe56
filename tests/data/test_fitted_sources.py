"""Sources known only by their fit, against their own rows, closed forms and a known truth."""

import io
import re

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from guardstats import GUARD, baselines
from guardstats.evaluation import backtest
from guardstats.exceptions import (
    BorrowedWholeWarning,
    DataWarning,
    InputError,
    NotApplicableError,
    NotBorrowedWarning,
)
from tests.samples import FORMULA, assert_same, clinics, events, fit, model


def site(data, name="b"):
    return data[data["site"] == name]


def table(results):
    return results.params, results.cov_params()


def alone(data, given, formula=FORMULA, **options):
    """The target's rows, and one fitted source."""
    return model(site(data, "a"), formula, domain=None, fitted_sources={"b": given}, **options)


@pytest.fixture
def theirs(data):
    return smf.ols(FORMULA, site(data)).fit(cov_type="HC3")


def test_a_table_is_the_sources_column_with_its_covariance(data, theirs):
    results = alone(data, table(theirs)).fit()
    np.testing.assert_allclose(results.library["b"], theirs.params)
    np.testing.assert_allclose(results.cov_library().loc["b", "b"], theirs.cov_params())
    np.testing.assert_allclose(results.cov_library().loc["a", "b"], 0, atol=1e-12)
    # The model also tells its size and its residual variance, which the intervals may use.
    of_model = alone(data, theirs).fit()
    np.testing.assert_allclose(of_model.library, results.library)
    np.testing.assert_allclose(of_model.cov_library()["b"], results.cov_library()["b"], atol=1e-12)
    assert results.provenance["options"]["penalty"] == "guided"
    assert "b (fitted)" in str(results.summary())
    assert "not adjusted for covariate shift" in " ".join(str(results.summary()).split())


def test_without_shift_the_column_matches_the_one_from_rows():
    data = clinics(n=5_000)
    data = pd.concat([site(data, "a"), site(clinics(1, 5_000, 5_000), "a").assign(site="b")])
    theirs = smf.ols(FORMULA, site(data)).fit(cov_type="HC3")
    from_rows, from_fit = fit(data), alone(data, theirs).fit()
    assert (abs(from_rows.library["b"] - from_fit.library["b"]) < 0.3 * theirs.bse).all()
    errors = (np.sqrt(np.diag(r.cov_library().loc["b", "b"])) for r in (from_rows, from_fit))
    np.testing.assert_allclose(*errors, rtol=0.03)


@pytest.mark.parametrize("index_col", [0, None])
def test_a_table_survives_csv_and_any_order(data, theirs, index_col):
    shuffled = theirs.params[::-1], theirs.cov_params().iloc[[2, 0, 3, 1], [1, 3, 0, 2]]
    read = [pd.read_csv(io.StringIO(part.to_csv()), index_col=index_col) for part in shuffled]
    assert_same(alone(data, read).fit(), alone(data, table(theirs)).fit())


def test_fitted_sources_stand_beside_rows_in_any_order(data):
    fits = {name: smf.ols(FORMULA, site(data, name)).fit() for name in "cd"}
    rows = data[data["site"] <= "b"]
    one, other = (fit(rows, fitted_sources=f) for f in (fits, dict(reversed(fits.items()))))
    assert list(one.library) == list("abcd")
    np.testing.assert_allclose(one.library["b"], fit(rows).library["b"])
    assert_same(one, other)
    assert one.diagnostics.domains["mean_ratio"].notna().tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda p, c: (p.rename(n := {"sex[T.M]": "sexM"}), c.rename(index=n, columns=n)),
            r"'bmi', 'sexM'.*model's are 'Intercept', 'sex\[T\.M\]'",
        ),
        (lambda p, c: (p[1:], c.iloc[1:, 1:]), "not the intercept"),
        (lambda p, c: (p, c.iloc[1:, 1:]), "Send both whole"),
        (lambda p, c: (p, np.triu(np.ones((4, 4))) * c), "not symmetric"),
        (lambda p, c: (p, c - np.diag(np.diag(c)) / 2), "not positive semi-definite"),
        (lambda p, c: (p * np.nan, c), "missing or infinite"),
        (lambda p, c: (p.to_numpy(), c), "labelled by term"),
        (lambda p, c: p, "fitted statsmodels model.*got Series"),
    ],
)
def test_a_bad_table_is_refused_by_name(data, theirs, spoil, message):
    with pytest.raises(InputError, match=f"fitted source 'b'.*{message}"):
        alone(data, spoil(*table(theirs)))


def test_another_reference_level_is_refused_as_a_table_and_understood_as_a_model(data, theirs):
    rows = site(data).assign(sex=lambda d: pd.Categorical(d["sex"], ["M", "F"]))
    other = smf.ols(FORMULA, rows).fit()
    with pytest.raises(InputError, match=r"sex\[T\.F\].*sex\[T\.M\]"):
        alone(data, table(other))
    np.testing.assert_allclose(alone(data, other).fit().library["b"], theirs.params)


@pytest.mark.parametrize("term", ["center(age)", "bs(age, 4)", "I(age - age.mean())"])
def test_a_term_learned_at_each_site_is_not_matched_by_name(data, term):
    with pytest.raises(InputError, match="learned from each site's own rows"):
        alone(data, table(smf.ols(f"y ~ {term}", site(data)).fit()), f"y ~ {term}")


def test_fixed_knots_match_and_a_model_brings_its_own_centre(data):
    formula = "y ~ bs(age, knots=[50], lower_bound=0, upper_bound=99)"
    spline = smf.ols(formula, site(data)).fit()
    results = alone(data, table(spline), formula).fit()
    np.testing.assert_allclose(results.library["b"], spline.params)
    centred, plain = (smf.ols(f"y ~ {x}", site(data)).fit() for x in ("center(age)", "age"))
    np.testing.assert_allclose(alone(data, centred, "y ~ age").fit().library["b"], plain.params)
    with pytest.raises(InputError, match="depends on the other rows"):
        alone(data, smf.ols("y ~ I(age - age.mean())", site(data)).fit(), "y ~ age")


def test_a_richer_model_is_projected_with_its_covariance(data):
    richer = smf.ols(f"{FORMULA} + lab + I(age**2)", site(data)).fit()
    results, target = alone(data, richer).fit(), site(data, "a")
    ours, own = (patsy.dmatrix(f[4:], target) for f in (FORMULA, richer.model.formula))
    projection = np.linalg.lstsq(ours, own)[0]
    projected = sm.OLS(richer.predict(target), ours).fit(cov_type="HC0")
    np.testing.assert_allclose(results.library["b"], projected.params)
    expected = projection @ richer.cov_params().to_numpy() @ projection.T + projected.cov_params()
    np.testing.assert_allclose(results.cov_library().loc["b", "b"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("outcome", "family", "offsets"),
    [("event", sm.families.Binomial(), {}), ("count", sm.families.Poisson(), {"exposure": "time"})],
)
def test_a_glm_gives_its_own_column(outcome, family, offsets):
    data, formula = events(), f"{outcome} ~ age + sex"
    data["time"] *= np.where(data["sex"] == "M", 3, 1)
    columns = {name: site(data)[column] for name, column in offsets.items()}
    theirs = smf.glm(formula, site(data), family=family, **columns).fit()
    for given in (theirs, table(theirs)):
        results = alone(data, given, formula, family=family, **offsets).fit()
        np.testing.assert_allclose(results.library["b"], theirs.params, rtol=1e-6)
        np.testing.assert_allclose(
            results.cov_library().loc["b", "b"], theirs.cov_params(), rtol=1e-5
        )


def test_a_model_of_something_else_is_refused():
    data = events()
    with pytest.raises(InputError, match="its family is binomial, and the model's is gaussian"):
        alone(data, smf.logit("event ~ age", site(data)).fit(disp=0), "event ~ age")
    probit = sm.families.Binomial(sm.families.links.Probit())
    with pytest.raises(InputError, match="binomial with the probit link"):
        given = smf.glm("event ~ age", site(data), family=probit).fit()
        alone(data, given, "event ~ age", family="binomial")
    with pytest.raises(InputError, match="no offset or exposure"):
        given = smf.poisson("count ~ age", site(data)).fit(disp=0)
        alone(data, given, "count ~ age", family="poisson", exposure="time")
    with pytest.raises(InputError, match="under a constraint"):
        alone(data, smf.glm("y ~ age + bmi", site(data)).fit_constrained("bmi = 1"), "y ~ age")
    with pytest.raises(InputError, match=r"penalised.*as a pair"):
        given = smf.logit("event ~ age", site(data)).fit_regularized(alpha=1, disp=0)
        alone(data, given, "event ~ age", family="binomial")


@pytest.mark.parametrize(
    ("theirs", "ours"), [("np.log(bmi)", "bmi"), ("bmi", "np.log(bmi)"), ("lab", "bmi")]
)
def test_an_outcome_that_differs_in_the_targets_rows_is_refused(data, theirs, ours):
    with pytest.raises(InputError, match=re.escape(f"outcome {theirs!r}, and the model {ours!r}")):
        alone(data, smf.ols(f"{theirs} ~ age", site(data)).fit(), f"{ours} ~ age")


@pytest.mark.parametrize("theirs", ["heavy", "obese", "I(1 * (bmi > 27))"])
def test_another_name_for_the_same_outcome_is_no_fault(data, theirs):
    data = data.assign(heavy=1 * (data["bmi"] > 27))
    given = smf.ols(f"{theirs} ~ age", site(data).assign(obese=lambda d: d["heavy"])).fit()
    results = alone(data, given, "I(bmi > 27) ~ age").fit()
    np.testing.assert_allclose(results.library["b"], given.params)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_an_omitted_confounder_does_not_bias_the_column(family):
    rng = np.random.default_rng(0)
    confounder, noise = rng.normal(size=(2, 60_000))
    data = pd.DataFrame({"site": np.repeat(["a", "b"], 30_000), "c": confounder})
    data["x"] = 0.7 * confounder + 0.7 * noise
    linear = 0.3 * data["x"] + 0.8 * confounder - 1
    data["y"] = {
        "gaussian": rng.normal(linear),
        "binomial": rng.binomial(1, expit(linear)),
        "poisson": rng.poisson(np.exp(linear)),
    }[family]
    crude = smf.glm("y ~ x", site(data), family=getattr(sm.families, family.title())()).fit()
    assert crude.params["x"] > 0.7
    with pytest.warns(NotBorrowedWarning, match=": 'c' from 'b'"):
        results = alone(data, table(crude), "y ~ x + c", family=family).fit()
    np.testing.assert_allclose(results.library["b"], [-1, 0.3, 0.8], atol=0.04)


def test_a_logarithm_stands_in_for_its_variable_and_a_threshold_does_not(data):
    """They explain 99% and 64% of it."""
    logged, cut = (smf.ols(f"y ~ {t}", site(data)).fit() for t in ("np.log(bmi)", "I(bmi > 27)"))
    slopes = alone(data, logged, "y ~ bmi").fit().library.loc["bmi"]
    assert slopes["b"] == pytest.approx(logged.params.iloc[1] / 27, rel=0.1)
    with pytest.warns(NotBorrowedWarning, match=": 'bmi' from 'b'"):
        slopes = alone(data, cut, "y ~ bmi").fit().library.loc["bmi"]
    assert slopes["b"] == pytest.approx(slopes["a"])


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize(
    ("constant", "term"),
    [
        ({"sex": pd.Categorical(["F"] * 200, ["F", "M"])}, "sex[T.M]"),
        ({"sex": pd.Categorical(["M"] * 200, ["F", "M"])}, "sex[T.M]"),
        ({"bmi": 25.0}, "bmi"),
    ],
)
def test_a_term_that_a_site_holds_constant_is_not_borrowed(data, constant, term):
    theirs = smf.ols(FORMULA, site(data).assign(**constant)).fit()
    with (
        pytest.warns(DataWarning, match="constant or collinear"),
        pytest.warns(NotBorrowedWarning, match=re.escape(term)),
    ):
        results = alone(data, table(theirs)).fit()
    # The target's own fit of that term, given the site's other coefficients.
    rows = patsy.dmatrix(FORMULA[4:], site(data, "a"), return_type="dataframe")
    direction = rows[term] - theirs.model.exog[0, list(rows).index(term)]
    refit = sm.OLS(rows @ (results.library["a"] - theirs.params), direction).fit()
    expected = rows @ theirs.params + refit.fittedvalues
    np.testing.assert_allclose(rows @ results.library["b"], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("women", ["absent", "without events"])
def test_with_a_link_too_a_site_lends_what_it_knows_of_men(women):
    data, formula = events(), "event ~ age + sex"
    rows = site(data).assign(event=lambda d: d["event"] * (d["sex"] == "M"))
    if women == "absent":
        rows = rows.astype({"sex": "category"}).query("sex == 'M'")
    theirs = smf.glm(formula, rows, family=sm.families.Binomial()).fit()
    with (
        pytest.warns(DataWarning, match="constant" if women == "absent" else "separated"),
        pytest.warns(NotBorrowedWarning, match=r": 'sex\[T\.M\]' from"),
    ):
        column = alone(data, table(theirs), formula, family="binomial").fit().library["b"]
    for_men = np.array([[1, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(for_men @ column, for_men @ theirs.params, rtol=0.03)
    assert abs(column["sex[T.M]"]) < 1


def test_an_outcome_learned_at_each_site_is_refused(data):
    with pytest.raises(InputError, match=r"'center\(y\)' is learned"):
        alone(data, smf.ols("center(y) ~ age", site(data)).fit(), "center(y) ~ age")


def test_results_without_labels_take_their_models(data, theirs):
    robust = theirs.get_robustcov_results("HC3")
    assert_same(alone(data, robust).fit(), alone(data, theirs).fit())


def test_a_guard_fit_is_refused_and_its_remedy_works(data, results):
    with pytest.raises(InputError, match=r"count them twice.*target_only"):
        alone(data, results)
    own = baselines.target_only(model(data, target="b"))
    np.testing.assert_allclose(alone(data, table(own)).fit().library["b"], own.params)


def test_with_no_label_the_fit_is_the_one_sources(data, theirs):
    with pytest.warns(BorrowedWholeWarning):
        results = alone(data.assign(y=np.nan), table(theirs)).fit()
    np.testing.assert_allclose(results.params, theirs.params)
    assert (results.bse >= theirs.bse).all()


def test_arrays_take_a_table_by_their_column_names(data):
    target, source = (sm.add_constant(site(data, s)[["y", "age", "bmi"]]) for s in "ab")
    theirs = sm.OLS(source.pop("y"), source).fit()
    results = GUARD(target.pop("y"), target, target="a", fitted_sources={"b": theirs}).fit()
    np.testing.assert_allclose(results.library["b"], theirs.params)


def test_a_name_cannot_be_both_fitted_and_in_the_data(data, theirs):
    with pytest.raises(InputError, match="'b'"):
        model(data, fitted_sources={"b": theirs})


def test_methods_that_need_rows_refuse_and_a_backtest_leaves_them_out(data, theirs):
    with pytest.raises(NotApplicableError, match="needs every source's rows"):
        baselines.pooled(alone(data, theirs))
    options = {"fitted_sources": {"b": theirs}, "borrow": "others", "n_labeled": 30, "n_splits": 2}
    scores = backtest(FORMULA, site(data, "a"), **options)
    assert list(scores["method"].unique()) == ["guard", "target_only"]
    assert scores["excess_risk"].notna().all()


def test_a_table_goes_with_a_logit_of_the_users_own(data):
    def logit(p):
        return np.log(p / (1 - p))

    theirs = smf.ols("y ~ logit(age / 100)", site(data)).fit()
    options = {"target": "a", "fitted_sources": {"b": table(theirs)}}
    results = GUARD.from_formula("y ~ logit(age / 100)", site(data, "a"), **options).fit()
    np.testing.assert_allclose(results.library["b"], theirs.params)
