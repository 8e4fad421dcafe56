"""Logistic and log-linear models, against R, statsmodels and a known truth."""

import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from guardstats import GUARD, baselines, simulation
from guardstats.exceptions import InputError, NotApplicableError, SeparationWarning
from guardstats.models.families import Binomial
from guardstats.models.newton import Equation, project
from guardstats.models.rows import Population
from guardstats.simulation.links import _unmodelled
from tests.samples import assert_same, events, fit, labeled_target, model, without_folds

FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
CASES = [
    ("event", "binomial", {}),
    ("event", "binomial", {"offset": "score"}),
    ("event", "poisson", {}),
    ("count", "poisson", {"exposure": "time"}),
    ("cost", "poisson", {}),
]


@pytest.fixture
def data():
    return events()


def glm(formula, rows, family, options):
    arrays = {argument: rows[name] for argument, name in options.items()}
    return smf.glm(formula, rows, family=FAMILIES[family], **arrays).fit(cov_type="HC0")


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize(
    ("formula", "options", "brglm2"),
    [
        ("event ~ x + g", {"family": "binomial"}, [-0.2859367947, 0.2651141564, -2.2879193126]),
        (
            "count ~ x + g",
            {"family": "poisson", "exposure": "time"},
            [0.10194495646, 0.03975206976, -3.24379109356],
        ),
        ("event ~ x", {"family": "binomial", "offset": "half"}, [-1.7302983405, 0.2955918722]),
    ],
)
def test_an_infinite_penalty_gives_firths_fit(formula, options, brglm2):
    """The values are from glm(method = "brglmFit") of R's brglm2 0.9. No event has g = 1."""
    i = np.arange(24)
    target = pd.DataFrame({"x": 7 * i % 11 - 5, "g": 1.0 * (i % 4 == 0), "time": 1 + i % 3})
    target = target.assign(
        event=(5 * i % 7 < 3) & (i % 4 != 0),
        count=i * i % 5 * (i % 4 != 0),
        half=target["time"] / 2,
    )
    frames = {"a": target, "b": pd.concat([target] * 3)}
    results = GUARD.from_formula(formula, frames, target="a", **options).fit(penalty=np.inf)
    np.testing.assert_allclose(results.params, brglm2, atol=1e-7)


@pytest.mark.parametrize(("outcome", "family", "options"), CASES)
def test_large_samples_give_statsmodels_fit_and_sandwich(outcome, family, options):
    data, formula = events(n=6_000, n_labeled=6_000)[:12_000], f"{outcome} ~ age + sex"
    data = data.assign(score=data["age"] / 50)
    results = model(data, formula, family=family, **options).fit(penalty=np.inf)
    for site in "ab":
        theirs = glm(formula, data[data["site"] == site], family, options)
        errors = np.sqrt(np.diag(results.cov_library().loc[site, site]))
        assert (
            abs(results.library[site] - theirs.params) < theirs.bse * (0.1 if site == "a" else 0.7)
        ).all()
        np.testing.assert_allclose(errors, theirs.bse, rtol=0.01 if site == "a" else 0.15)
    pooled = glm(formula, data, family, options)
    np.testing.assert_allclose(baselines.pooled(results).params, pooled.params, rtol=1e-6)
    np.testing.assert_allclose(
        baselines.mixed(results).params, pooled.params, atol=2 * pooled.bse.max()
    )


def true_features(x):
    return np.column_stack([x[:, :4], _unmodelled(x)])


@pytest.mark.parametrize("design", [simulation.design_logistic, simulation.design_poisson])
def test_a_column_is_right_when_either_learner_is(design):
    sample = design(n_source=60_000, n_unlabeled=60_000)
    built = GUARD.from_formula(
        sample.formula,
        sample.data,
        domain="domain",
        target=0,
        sources=[1],
        auxiliary="x5",
        family=sample.family,
    )
    exact = LogisticRegression() if sample.family == "binomial" else PoissonRegressor(alpha=0)
    right = make_pipeline(FunctionTransformer(true_features), exact)

    def distance(outcome, ratio):
        results = built.fit(outcome_learner=outcome, ratio_learner=ratio)
        errors = np.sqrt(np.diag(results.cov_library().loc[1, 1]))
        return (abs(results.library[1] - sample.library[1]) / errors).max()

    assert distance(right, DummyClassifier()) < 3.5
    assert distance(DummyRegressor(), None) < 3.5
    assert distance(DummyRegressor(), DummyClassifier()) > 10


@pytest.mark.parametrize("factor", [1e-4, 1e5])
def test_the_units_of_a_cost_or_an_exposure_move_only_the_intercept(data, factor):
    for outcome, scaled, sign in (("cost", "cost", 1), ("count", "time", -1)):
        options = {"formula": f"{outcome} ~ age + sex", "family": "poisson", "exposure": "time"}
        before, after = (
            fit(data, **options),
            fit(data.assign(**{scaled: data[scaled] * factor}), **options),
        )
        step = np.array([sign * np.log(factor), 0, 0])[:, None]
        for estimand in ("guard", "target"):
            np.testing.assert_allclose(
                after.conf_int(estimand=estimand) - step,
                before.conf_int(estimand=estimand),
                atol=1e-5,
            )


def test_follow_up_that_ends_at_the_event_gives_the_hazard():
    rng, site = np.random.default_rng(0), np.repeat([0, 1], [3_000, 20_000])
    x = rng.normal(0.3 * site, 1)
    wait, end = rng.exponential(np.exp(1 - 0.5 * x)), np.where(site, 5.0, 1.0)
    built = GUARD(
        wait < end,
        sm.add_constant(x),
        domain=site,
        target=0,
        family="poisson",
        exposure=np.minimum(wait, end),
    )
    np.testing.assert_allclose(built.fit().library[1], [-1, 0.5], atol=0.04)


def test_a_linear_offset_is_taken_from_the_outcome(data):
    results = without_folds(model(data, offset="lab"), 9)
    moved = without_folds(model(data.assign(y=data["y"] - data["lab"])), 9)
    np.testing.assert_allclose(results.cov_library(), moved.cov_library())
    np.testing.assert_allclose(results.predict(data), moved.predict(data) + data["lab"])


def test_an_exposure_stays_aligned_and_is_needed_to_predict(data):
    options = {"formula": "count ~ age", "family": "poisson"}
    data.loc[[2, 400], ["age", "time"]] = np.nan
    named, given = (fit(data, exposure=e, **options) for e in ("time", data["time"].to_numpy()))
    assert_same(named, fit(data.dropna(subset="age"), exposure="time", **options))
    rate = np.exp(named.params.iloc[0] + named.params.iloc[1] * data["age"])
    np.testing.assert_allclose(named.predict(data), rate * data["time"])
    np.testing.assert_allclose(given.predict(data, exposure=1, which="linear"), np.log(rate))
    np.testing.assert_allclose(given.fittedvalues, named.predict(labeled_target(data)).dropna())
    for results, new in ((given, data), (named, data[["age"]])):
        with pytest.raises(InputError, match="Pass exposure="):
            results.predict(new)


@pytest.mark.parametrize(("value", "fault"), [(0, "zero"), (-1, "negative"), (np.nan, "missing")])
def test_a_bad_exposure_is_named(data, value, fault):
    data.loc[500, "time"] = value
    with pytest.raises(InputError, match=rf"exposure \('time'\) is {fault} in 1 row"):
        model(data, "count ~ age", family="poisson", exposure="time")


def test_every_spelling_of_an_event_gives_one_fit(data):
    expected = fit(data, "event ~ age", family="binomial")
    assert_same(
        fit(data.astype({"event": "boolean"}), "event ~ age", family=sm.families.Binomial()),
        expected,
    )
    compared = fit(data, "I(event > 0.5) ~ age", family="binomial")
    assert_same(compared, expected)
    assert ["Event:", "event > 0.5"] in [row[:2] for row in compared.summary().tables[0].data]
    assert (
        compared.diagnostics.domains["n_events"].tolist()
        == data.groupby("site")["event"].sum().tolist()
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("sex ~ age", {"family": "binomial"}, r"I\(sex == 'M'\)"),
        ("coded ~ age", {"family": "binomial"}, r"I\(coded == 1\).*I\(coded == 2\)"),
        ("lab ~ age", {"family": "poisson"}, "not negative"),
        (
            "cost ~ age",
            {"family": sm.families.Gamma(sm.families.links.Log())},
            "Gamma.*'poisson' gives",
        ),
        ("count ~ age", {"family": "negative binomial"}, "'poisson' gives"),
        (
            "event ~ age",
            {"family": sm.families.Binomial(sm.families.links.Probit())},
            "Probit.*'binomial' gives",
        ),
        (
            "event ~ age",
            {"family": sm.families.Binomial(sm.families.links.Log())},
            "Log link.*'poisson' gives",
        ),
        ("event ~ age", {"family": sm.families.Binomial}, r"Binomial\(\)"),
        ("event ~ age", {"family": "binomial", "exposure": "time"}, "needs family='poisson'"),
    ],
)
def test_what_a_family_cannot_model_is_refused(data, formula, options, message):
    with pytest.raises(InputError, match=message):
        model(data.assign(coded=data["event"] + 1), formula, **options)


def test_the_papers_preset_and_comparators_are_linear_only(data):
    built = model(data, "event ~ age", family="binomial")
    with pytest.raises(InputError, match="family='binomial'"):
        built.fit(preset="paper")
    for method in (baselines.transglm, baselines.maximin, baselines.rifl, baselines.mixing):
        with pytest.raises(NotApplicableError, match="linear model only"):
            method(built)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("site == 'a'", "'a' has no event"),
        ("site == 'b'", "'b' has no event"),
        ("site == 'a' and arm == 'z'", r"'arm\[T.z\]' in 'a'"),
        ("arm == 'x'", "in 'a'"),
        ("age > 0", "'a' has no event"),
    ],
)
def test_separation_gives_finite_estimates_and_a_warning(data, family, rows, message):
    data.loc[data.eval(rows) & data["event"].notna(), "event"] = 0
    # A source with no event is simply not borrowed from, which needs no warning.
    in_source = rows == "site == 'b'"
    with nullcontext() if in_source else pytest.warns(SeparationWarning, match=message):
        results = fit(data, "event ~ age + arm", family=family)
    assert re.search(message, " ".join(str(results.summary()).split()))
    tables = (
        results.summary(exponentiate=True),
        results.diagnostics.summary(),
        results.get_margeff(),
    )
    assert not re.search(r"\b(nan|inf)\b", " ".join(map(str, tables)))
    assert np.isfinite(results.summary_frame().astype(float)).all(axis=None)
    assert (results.params.abs() < 10).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_source_with_no_event_at_a_level_lends_firths_fit_with_its_error(data, family):
    data.loc[data.eval("site == 'c' and arm == 'z'"), "event"] = 0
    results = fit(data, "event ~ arm", family=family)
    # Firth's fit adds half an event to each cell, and for odds half a non-event.
    cells = data.query("site == 'c'").groupby("arm")["event"].agg(["sum", "size"])
    against = cells["size"] - cells["sum"] + 0.5 if family == "binomial" else cells["size"]
    logs = np.log((cells["sum"] + 0.5) / against)
    assert results.library.loc["arm[T.z]", "c"] == pytest.approx(logs["z"] - logs["x"])
    assert results.cov_library("arm[T.z]").loc["c", "c"] > 1
    assert abs(results.params["arm[T.z]"]) < 0.7


def test_a_level_with_no_event_is_not_thought_to_be_known_well(data):
    data.loc[data.eval("site == 'a' and arm == 'z'") & data["event"].notna(), "event"] = 0
    with pytest.warns(SeparationWarning):
        results = fit(data, "event ~ arm", family="binomial")
    # Firth's fit adds half an event to the empty cell, whose log odds then have variance 2.
    assert results.cov_library("arm[T.z]").loc["a", "a"] == pytest.approx(2.2, rel=0.1)


def test_complete_separation_is_finite(data):
    data["event"] = (data["age"] > 50).where(data["y"].notna())
    with pytest.warns(SeparationWarning):
        results = fit(data, "event ~ age", family="binomial")
    assert results.predict({"age": [30, 70]}).round().tolist() == [0, 1]


def test_an_equation_without_a_root_gives_up_that_direction():
    rare = np.arange(200) < 20
    design = np.column_stack([~rare / np.sqrt(0.9), rare / np.sqrt(0.1)])
    rows, nothing = Population(design, np.ones(200), np.zeros(200)), np.zeros((2, 0))
    equation = Equation(np.full(200, 0.2), np.array([0.0, -0.1]), nothing, nothing)
    (root,) = project(Binomial(), rows, [equation], np.zeros(2))
    np.testing.assert_allclose(abs(root.rootless), [[0], [1]], atol=1e-6)
    assert design[-1] @ root.step == pytest.approx(np.log(0.2 / 0.8))
