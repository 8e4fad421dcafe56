"""A source means the same, and gets the same checks, whichever package or file it came from."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf

from guardstats import GUARD
from guardstats.exceptions import DataWarning, InputError

KINDS = ["ols patsy", "ols formulaic", "phreg patsy", "phreg formulaic", "lifelines"]
COX = ["phreg patsy", "lifelines"]


def cohort(seed, n):
    rng = np.random.default_rng(seed)
    age, grade = rng.integers(35, 86, n), rng.integers(1, 4, n)
    treated, relapsed = rng.integers(0, 2, (2, n))
    linear = 0.03 * (age - 60) + 0.8 * (grade == 2) - 0.5 * treated
    # Few distinct times keep PHReg quick.
    time = np.ceil(4 * rng.exponential(size=n) / np.exp(linear))
    rows = pd.DataFrame({"age": age, "grade": grade, "treated": treated, "relapsed": relapsed})
    return rows.assign(
        y=linear + rng.normal(size=n), time=np.minimum(time, 5), dead=1 * (time <= 5)
    )


TARGET, SITE = cohort(0, 120), cohort(1, 250)


def fitted(kind, terms, rows=SITE, status="dead", **options):
    model, _, engine = kind.partition(" ")
    with warnings.catch_warnings(action="ignore"), pytest.MonkeyPatch.context() as patch:
        if model == "lifelines":
            fitter = pytest.importorskip("lifelines").CoxPHFitter()
            return fitter.fit(rows, "time", status, formula=terms, **options)
        if engine == "formulaic":
            pytest.importorskip("formulaic")
            if not hasattr(statsmodels.formula, "options"):
                pytest.skip("This statsmodels has only patsy.")
            patch.setattr(statsmodels.formula.options, "formula_engine", engine)
        if model == "ols":
            return smf.ols(f"y ~ {terms}", rows).fit()
        return smf.phreg(f"time ~ {terms}", rows, status=status, ties="efron").fit(**options)


def read(kind, source, target=TARGET, terms="age + C(grade)", status="dead"):
    outcome, options = ("y", {}) if kind.startswith("ols") else ("time", {"status": status})
    model = GUARD.from_formula(
        f"{outcome} ~ {terms}", target, target="us", fitted_sources={"them": source}, **options
    )
    return model._inputs.study.fitted[0]


def assert_lends(source, expected):
    """Compare linear predictors, up to the constant that a Cox model lacks."""
    linear = source.design @ source.params
    np.testing.assert_allclose(linear - linear.mean(), expected - expected.mean(), atol=2e-3)


def by_hand(kind, columns):
    """Give the linear predictor in the target, from a fit to plain numbers."""
    rows = SITE.assign(**columns(SITE))
    plain = fitted("ols" if kind.startswith("ols") else "phreg", " + ".join(columns(SITE)), rows)
    ours = pd.DataFrame(columns(TARGET))
    return ours.to_numpy(float) @ np.asarray(plain.params)[-ours.shape[1] :]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("theirs", ["category", pd.CategoricalDtype([3, 1, 2]), str])
def test_a_sites_category_is_no_slope_however_the_target_holds_it(kind, theirs):
    source = fitted(kind, "age + grade", SITE.astype({"grade": theirs}))
    expected = by_hand(
        kind, lambda d: {"age": d.age, "two": 1 * (d.grade == 2), "three": 1 * (d.grade == 3)}
    )
    for ours in (int, float, "Int64", pd.CategoricalDtype([2, 3, 1])):
        assert_lends(read(kind, source, TARGET.astype({"grade": ours})), expected)
    with pytest.raises(InputError, match="levels"):
        read(kind, source, TARGET.assign(grade=TARGET["grade"] + 1))


@pytest.mark.parametrize("kind", KINDS)
def test_a_sites_numbers_stay_numbers_however_the_target_holds_them(kind):
    source = fitted(kind, "I(age**2) + grade + treated")
    expected = by_hand(kind, lambda d: {"square": d.age**2, "grade": d.grade, "on": d.treated})
    target = TARGET.astype({"age": "int8", "grade": "category", "treated": bool})
    assert_lends(read(kind, source, target), expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("age", {"age": SITE["age"] * 12}, "'age'.*are the units the same"),
        ("np.log(age)", {"age": SITE["age"] * 12}, "'age'.*are the units the same"),
        ("age", {"age": SITE["age"].mask(SITE.index < 9, 999)}, "'age'.*code for missing"),
        ("age + treated", {"treated": 2 - SITE["treated"]}, "'treated' has the values 1, 2"),
    ],
)
def test_other_units_and_codes_are_refused_in_every_kind(kind, terms, change, message):
    read(kind, fitted(kind, terms))
    with pytest.raises(InputError, match=message):
        read(kind, fitted(kind, terms, SITE.assign(**change)))


@pytest.mark.parametrize("kind", COX)
def test_another_event_is_refused_and_another_name_for_the_same_is_not(kind):
    for status in ("dead", "dead == 1"):
        with pytest.raises(InputError, match=r"status 'relapsed'.*differ in the target's rows"):
            read(kind, fitted(kind, "age", status="relapsed"), status=status)
        read(kind, fitted(kind, "age"), status=status)
        read(kind, fitted(kind, "age", SITE.rename(columns={"dead": "d"}), "d"), status=status)
    with pytest.raises(InputError, match="every row of the fit is an event"):
        read(kind, fitted(kind, "age", SITE.assign(dead=1)))
    # A site with no censoring is no surprise beside a target that has next to none.
    read(kind, fitted(kind, "age", SITE.assign(dead=1)), TARGET.assign(dead=1 * (TARGET.index > 0)))


def test_lifelines_weights_must_be_counts_unless_it_is_robust():
    rows = SITE[:80].assign(weight=SITE["grade"] / 2)
    with pytest.raises(InputError, match=r"not counts.*robust=True"):
        read("lifelines", fitted("lifelines", "age", rows, weights_col="weight"))
    robust = fitted("lifelines", "age", rows, weights_col="weight", robust=True)
    assert read("lifelines", robust).n_labeled == 80
    counted = fitted("lifelines", "age", rows, weights_col="grade")
    assert read("lifelines", counted).n_labeled == rows["grade"].sum()


@pytest.mark.parametrize("options", [{}, {"strata": "relapsed"}, {"weights_col": "grade"}])
def test_a_lifelines_fit_that_stopped_early_is_refused(options):
    read("lifelines", fitted("lifelines", "age + treated", **options))
    for steps in (1, 2):
        early = {"max_steps": steps, "step_size": 0.3}
        with pytest.raises(InputError, match="did not converge"):
            read("lifelines", fitted("lifelines", "age + treated", fit_options=early, **options))


def test_a_sandwich_of_nan_is_not_blamed_on_convergence():
    rows = SITE.copy().astype({"time": float})
    rows.loc[0, ["time", "dead"]] = 0.5, 0
    source = fitted("phreg", "age", rows, groups=np.arange(250) // 5)
    with pytest.raises(InputError, match=r"covariance has a missing.*censored before the first"):
        read("phreg", source)
    # The advice works, and leaves the estimate as it was.
    mended = fitted("phreg", "age", rows[1:], groups=np.arange(1, 250) // 5)
    np.testing.assert_allclose(read("phreg", mended).params, source.params)


ROUTES = {
    "dicts": lambda p, c: (p.to_dict(), c.to_dict()),
    "sorted": lambda p, c: json.loads(json.dumps([p.to_dict(), c.to_dict()], sort_keys=True)),
    "split": lambda *both: [json.loads(t.to_json(orient="split")) for t in both],
    "table": lambda *both: [json.loads(t.to_json(orient="table")) for t in both],
    "records": lambda p, c: (p.to_dict(), c.to_dict("records")),
    "lists": lambda p, c: (p.to_dict(), c.to_numpy().tolist()),
    "csv": lambda *both: [pd.read_csv(io.StringIO(t.to_csv())) for t in both],
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_table_is_the_same_by_any_route(route):
    source = fitted("ols", "treated + age")
    sent = ROUTES[route](source.params, source.cov_params())
    found = read("ols", sent, terms="treated + age")
    expected = source.get_prediction(TARGET)
    np.testing.assert_allclose(found.design @ found.params, expected.predicted_mean, atol=1e-7)
    errors = np.linalg.norm(found.errors @ found.design.T, axis=0)
    np.testing.assert_allclose(errors, expected.se_mean, rtol=1e-4)


@pytest.mark.parametrize("unit", [52, 365, 700, 10_000])
def test_a_covariance_that_lost_its_digits_never_understates_an_error(unit):
    target, rows = (frame.assign(age=frame["age"] * unit) for frame in (TARGET, SITE))
    source = fitted("ols", "age", rows)
    sent = ROUTES["split"](source.params, source.cov_params())
    with pytest.warns(DataWarning, match="too few digits for 'age'"):
        found = read("ols", sent, target, "age")
    errors = np.linalg.norm(found.errors @ found.design.T, axis=0)
    assert (errors >= source.get_prediction(target).se_mean).all()


def test_a_bare_covariance_is_in_the_order_of_params_unless_those_may_have_been_sorted():
    source = fitted("ols", "treated + age")
    params, covariance = source.params, source.cov_params().to_numpy()
    with pytest.raises(InputError, match="covariance has no names"):
        read("ols", (params.sort_index(), covariance), terms="treated + age")
    found = read("ols", (params[::-1], covariance[::-1, ::-1]), terms="treated + age")
    np.testing.assert_allclose(np.linalg.norm(found.errors, axis=0), source.bse.sort_index())
