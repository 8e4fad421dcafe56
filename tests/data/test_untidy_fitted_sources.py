"""Fitted sources that are separated, collinear, weighted, unfinished or badly sent."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from guardstats import GUARD
from guardstats.exceptions import GUARDWarning, InputError
from tests.samples import clinics, model

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels", "ignore:::tests")
FAMILY = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}
EVENT = "event ~ weight + ward"


def patients(seed, n=900):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"weight": rng.normal(75, 12, n), "ward": rng.choice(list("pqr"), n)})
    linear = 0.02 * (rows["weight"] - 75) + 0.5 * (rows["ward"] == "q") - 1
    years = rng.uniform(1, 4, n)
    return rows.assign(
        years=years,
        smoker=rng.integers(0, 2, n),
        event=rng.binomial(1, expit(linear)),
        visits=rng.poisson(years * np.exp(linear)),
        score=rng.normal(linear + 9, 2),
    )


def lend(given, formula=EVENT, family=None, target=None, **options):
    """Give the results, the source as it was read, and all of our warnings."""
    target = patients(0, 300) if target is None else target
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GUARDWarning)
        model = GUARD.from_formula(
            formula, target, target="us", family=family, fitted_sources={"them": given}, **options
        )
        results = model.fit()
    said = " ".join(str(w.message) for w in caught if issubclass(w.category, GUARDWarning))
    return results, model._inputs.study.fitted[0], said


def pair(fit):
    return fit.params, fit.cov_params()


def glm(formula, rows, family, cov_type="nonrobust", **options):
    return smf.glm(formula, rows, family=FAMILY[family](), **options).fit(cov_type=cov_type)


@pytest.mark.parametrize("send", [pair, lambda fit: fit])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("family", FAMILY)
@pytest.mark.parametrize("ward", "pr")
def test_a_ward_with_no_event_lends_what_the_other_wards_say(ward, family, cov_type, send):
    rows = patients(1).assign(event=lambda d: d["event"] * (d["ward"] != ward))
    results, _, said = lend(send(glm(EVENT, rows, family, cov_type)), family=family)
    others = glm(EVENT, rows[rows["ward"] != ward], family, cov_type)
    assert "is separated" in said
    assert results.library.loc["weight", "them"] == pytest.approx(others.params["weight"], 0.01)
    variance = results.cov_library().loc[("them", "weight"), ("them", "weight")]
    assert variance == pytest.approx(others.bse["weight"] ** 2, 0.05)
    assert np.abs(results.library["them"]).max() < 5


@pytest.mark.parametrize("send", [pair, lambda fit: fit])
@pytest.mark.parametrize("event", [0, "weight > 75"])
def test_a_site_with_no_event_or_a_perfect_cut_lends_nothing(event, send):
    rows = patients(1).assign(event=lambda d: d.eval(event) * 1.0 if event else 0.0)
    results, _, said = lend(send(glm(EVENT, rows, "binomial")), family="binomial")
    assert "nothing is borrowed" in said
    np.testing.assert_allclose(results.library["them"], results.library["us"])


def test_a_rate_per_second_is_not_taken_for_separation():
    target, rows = (patients(s).assign(years=lambda d: d["years"] * 3e9) for s in (0, 1))
    fit = glm("visits ~ weight + ward", rows, "poisson", exposure=rows["years"])
    results, _, said = lend(pair(fit), fit.model.formula, "poisson", target, exposure="years")
    assert fit.params["Intercept"] < -20 and not said
    np.testing.assert_allclose(results.library["them"], fit.params, rtol=1e-6)


def test_coefficients_that_cancel_at_a_trillion_are_not_borrowed():
    names = ["Intercept", "smoker", "weight"]
    covariance = [[1e24, -1e24, 0], [-1e24, 1e24, 0], [0, 0, 1e-5]]
    given = pd.Series([7e11, 8 - 7e11, 0.021], names), pd.DataFrame(covariance, names, names)
    results, source, _ = lend(given, "score ~ smoker + weight")
    assert source.cause == "collinear"
    assert results.library.loc["weight", "them"] == pytest.approx(0.021)
    assert np.abs(results.library["them"]).max() < 20
    with pytest.raises(InputError, match="Nothing identifies"):
        lend(given, "score ~ smoker + weight", target=patients(0).assign(score=np.nan))


def test_only_separation_excuses_a_fit_that_did_not_converge():
    rows = patients(1)
    separated = rows.assign(event=rows["event"] * (rows["ward"] != "r"))
    assert "separated" in lend(smf.logit(EVENT, separated).fit(disp=0), family="binomial")[2]
    for early in (
        smf.logit(EVENT, separated).fit(disp=0, maxiter=1),
        smf.glm(EVENT, rows, family=FAMILY["binomial"]()).fit(maxiter=1),
    ):
        with pytest.raises(InputError, match=r"did not converge.*maxiter"):
            lend(early, family="binomial")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        ({"weight": lambda d: d["weight"] * 2.2}, r"'weight'.*units"),
        ({"weight": lambda d: d["weight"].mask(d.index < 20, 999)}, "'weight' is 999 in 20 rows"),
        ({"visits": lambda d: d["visits"].mask(d.index < 9, 99)}, "'visits' is 99 in 9 rows"),
        ({"years": lambda d: d["years"] * 12}, r"'exposure'.*units"),
    ],
)
def test_a_models_rows_are_checked_against_the_targets(spoil, message):
    rows = patients(1).assign(**spoil)
    given = {"them": glm("visits ~ weight", rows, "poisson", exposure=rows["years"])}
    options = {"target": "us", "family": "poisson", "exposure": "years", "fitted_sources": given}
    with pytest.raises(InputError, match=f"'them'.*{message}"):
        GUARD.from_formula("visits ~ weight", patients(0), **options)


def test_costs_at_another_level_are_not_taken_for_other_units():
    fit = glm("score ~ weight", patients(1).eval("score = 40 * abs(score)"), "poisson")
    target = patients(0, 300).eval("score = abs(score)")
    results = lend(fit, "score ~ weight", "poisson", target)[0]
    np.testing.assert_allclose(results.library["them"], fit.params, rtol=1e-6)


def test_a_models_rows_show_a_separation_that_its_optimiser_gave_up_on_early():
    rows = patients(1).assign(event=lambda d: d["event"] * (d["ward"] != "r"))
    fit = smf.logit(EVENT, rows).fit(method="bfgs", gtol=1e-3, cov_type="HC0", disp=0)
    assert fit.params["ward[T.r]"] > -9
    assert "separated in 'ward[T.r]'" in lend(fit, family="binomial")[2]


def test_grouped_fits_count_people_and_raise_no_alarm():
    rows, terms = patients(1), " ~ smoker + ward"
    cells = rows.groupby(["smoker", "ward"], as_index=False)
    cells = cells.sum().assign(n=cells.size()["size"]).eval("rest = n - event")
    counts = rows.value_counts(["smoker", "ward", "event"]).reset_index()
    for fit in (
        glm("event + rest" + terms, cells, "binomial"),
        glm("event" + terms, counts, "binomial", freq_weights=counts["count"]),
        glm("event" + terms, cells.eval("event = event / n"), "binomial", var_weights=cells["n"]),
    ):
        _, source, said = lend(fit, "event" + terms, "binomial")
        assert (source.n_labeled, source.n_events, said) == (900, rows["event"].sum(), "")
    with pytest.raises(InputError, match="counts 'rest' as its events"):
        lend(glm("rest + event" + terms, cells, "binomial"), "event" + terms, "binomial")
    rates = glm("visits" + terms, cells, "poisson", exposure=cells["years"])
    assert not lend(rates, "visits" + terms, "poisson", exposure="years")[2]
    means = smf.wls("score" + terms, cells.eval("score = score / n"), weights=cells["n"]).fit()
    assert lend(means, "score" + terms)[1].noise == pytest.approx(means.scale)
    sampled = smf.wls("score ~ weight", rows, weights=rows["years"]).fit()
    assert np.isnan(lend(sampled, "score ~ weight")[1].noise)


def test_a_model_without_its_data_works_if_it_kept_its_covariance():
    kept, lost = (smf.ols("score ~ weight", patients(1)).fit() for _ in range(2))
    kept.cov_params()
    kept.remove_data()
    lost.remove_data()
    np.testing.assert_allclose(lend(kept, "score ~ weight")[0].library["them"], kept.params)
    with pytest.raises(InputError, match="remove_data"):
        lend(lost, "score ~ weight")


@pytest.mark.parametrize("dtype", [object, "category"])
def test_under_formulaic_an_unseen_level_is_refused(monkeypatch, dtype):
    pytest.importorskip("formulaic")
    options = getattr(pytest.importorskip("statsmodels.formula"), "options", None)
    if options is None:
        pytest.skip("This statsmodels has patsy only.")
    monkeypatch.setattr(options, "formula_engine", "formulaic")
    fit = smf.ols("score ~ ward", patients(1).query("ward != 'r'")).fit()
    with pytest.raises(InputError, match=r"pd\.Categorical"):
        lend(fit, "score ~ ward", target=patients(0).astype({"ward": dtype}))


def test_ratios_are_told_from_coefficients_that_are_truly_positive():
    fit = glm(EVENT, patients(1), "binomial")
    with pytest.raises(InputError, match=r"'them'.*exponentiated"):
        lend((np.exp(fit.params), fit.cov_params()), family="binomial")
    mild = glm("event ~ ward", patients(1), "binomial")
    results, _, said = lend((np.exp(mild.params), mild.cov_params()), "event ~ ward", "binomial")
    assert "exponentiated" in said
    np.testing.assert_allclose(results.library["them"], results.library["us"])
    names = ["Intercept", "smoker"]
    true = pd.Series([0.4, 0.6], names), pd.DataFrame(np.eye(2) / 100, names, names)
    assert not lend(true, "event ~ smoker", "binomial")[2]


def test_a_mixed_model_lends_its_fixed_effects():
    rows = patients(1).assign(score=lambda d: d["score"] + d.index % 9, team=lambda d: d.index % 9)
    fit = smf.mixedlm("score ~ weight", rows, groups="team").fit()
    for given in (fit, pair(fit), (fit.fe_params, fit.cov_params())):
        results = lend(given, "score ~ weight")[0]
        np.testing.assert_allclose(results.library["them"], fit.fe_params)
        variances = np.diag(results.cov_library().loc["them", "them"])
        np.testing.assert_allclose(variances, fit.bse_fe**2)


def test_a_badly_sent_table_is_told_its_true_fault():
    rows, formula = patients(1), "score ~ weight + ward"
    fit = smf.ols(formula, rows).fit()
    texts = [part.to_csv(sep=";", decimal=",") for part in pair(fit)]
    faults = {
        "decimal commas": [pd.read_csv(io.StringIO(t), sep=";", index_col=0) for t in texts],
        "standard errors": (fit.params, fit.bse),
        "reference level": pair(smf.ols(formula, rows.query("ward != 'p'")).fit()),
        "values beyond": (fit.params * 1e200, fit.cov_params()),
    }
    for message, given in faults.items():
        with pytest.raises(InputError, match=message):
            lend(given, formula)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
def test_a_sandwich_with_no_error_for_a_lone_row_gives_the_same_fit_in_any_units():
    found = []
    for months in (1, 12):
        data = clinics()
        data["age"] *= months
        rows = data[data["site"] == "b"]
        rows = pd.concat([rows[rows["arm"] != "z"], rows[rows["arm"] == "z"][:1]])
        theirs = smf.ols("y ~ age + arm", rows).fit(cov_type="HC0")
        given = {"b": (theirs.params, theirs.cov_params())}
        results = model(data[:200], "y ~ age + arm", fitted_sources=given).fit()
        found.append(results.predict(data[:200]))
    np.testing.assert_allclose(*found, rtol=1e-6)
