"""With no source, the fit is the target's own."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import guardstats
from guardstats import GUARD, baselines
from guardstats.exceptions import InputError
from tests.samples import clinics, events, lengths

TERMS = " ~ age + sex"


@pytest.fixture(scope="module")
def alone():
    """One clinic, with 600 of its 1,000 rows labeled."""
    data, i = events(n=1_000, n_labeled=600)[:1_000], np.arange(1_000)
    noise = np.random.default_rng(1).normal(size=1_000)
    return data.assign(
        id=i // 3,
        w=1.0 + i % 3,
        proxy=clinics(n=1_000, n_labeled=1_000)["y"][:1_000] + noise / 3,
        until=data["time"].where(data["y"].notna()),
        other=(data["event"] == 0) & (i % 3 == 0),
    )


def fit(data, outcome="y", **options):
    return GUARD.from_formula(outcome + TERMS, data, **options).fit()


@pytest.mark.parametrize("rule", [{}, {"penalty": "cp"}, {"radius": 1}, {"retune": True}])
def test_a_linear_fit_is_ols_with_hc3(alone, rule):
    results = GUARD.from_formula("y" + TERMS, alone).fit(**rule)
    ols = smf.ols("y" + TERMS, alone).fit(cov_type="HC3", use_t=True)
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(results, name), getattr(ols, name))
    np.testing.assert_allclose(results.conf_int(), ols.conf_int())
    assert results.domain_weights.tolist() == [1]


def test_weights_and_clusters_give_statsmodels_covariances(alone):
    rows = alone[:600]
    weighted = smf.wls("y" + TERMS, rows, weights=rows["w"]).fit(cov_type="HC3")
    by_cluster = {"groups": rows["id"].to_numpy(), "use_correction": False}
    clustered = smf.ols("y" + TERMS, rows).fit(cov_type="cluster-crv3", cov_kwds=by_cluster)
    for options, expected in (({"weights": "w"}, weighted), ({"groups": "id"}, clustered)):
        results = fit(alone, **options)
        np.testing.assert_allclose(results.params, expected.params)
        np.testing.assert_allclose(results.cov_params(), expected.cov_params())


@pytest.mark.parametrize(("outcome", "family"), [("event", "binomial"), ("count", "poisson")])
def test_a_link_gives_the_glm_but_for_firths_penalty(alone, outcome, family):
    rows, exposed = alone[:600], family == "poisson"
    results = fit(alone, outcome, family=family, exposure="time" if exposed else None)
    options = {"exposure": rows["time"]} if exposed else {}
    kind = getattr(sm.families, family.title())()
    glm = smf.glm(outcome + TERMS, rows, family=kind, **options).fit(cov_type="HC0")
    assert (abs(results.params - glm.params) < 0.1 * glm.bse).all()
    np.testing.assert_allclose(results.bse, glm.bse, rtol=0.03)


def test_hazard_ratios_are_near_coxs_for_each_cause(alone):
    rows = alone[:600]
    results = fit(alone, "until", status="event", competing="other", horizon=3)
    for found, status in ((results, rows["event"]), (results.competing, rows["other"])):
        cox = smf.phreg("until" + TERMS, rows, status=status * (rows["until"] <= 3) * 1.0).fit()
        assert (abs(found.params[["sex[T.M]", "age"]] - cox.params) < 0.25 * cox.bse).all()
    assert results.predict(rows, times=2).between(0, 1).all()


def test_surrogates_shorten_the_intervals(alone):
    data = alone.assign(y=alone["y"][:100])
    results = fit(data, surrogates="proxy")
    np.testing.assert_allclose(results.params, baselines.prediction_powered(results).params)
    assert (lengths(results) < 0.6 * lengths(fit(data))).all()


@pytest.mark.filterwarnings("ignore:.*identical:guardstats.exceptions.DataWarning")
@pytest.mark.parametrize(
    ("outcome", "options"),
    [("y", {}), ("event", {"family": "binomial"}), ("until", {"status": "event"})],
)
def test_it_can_be_saved_pooled_and_printed(alone, tmp_path, outcome, options):
    results = fit(alone, outcome, **options)
    results.save(tmp_path / "fit")
    for again in (guardstats.load(tmp_path / "fit"), guardstats.pool([results] * 2)):
        np.testing.assert_allclose(again.conf_int(), results.conf_int(), rtol=1e-4)
    for table in (results.summary(), results.summary(slim=True), results.diagnostics.summary()):
        assert "sex[T.M]" in str(table) and "nan" not in str(table).split()


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("event", "binomial")])
@pytest.mark.parametrize(
    ("n_labeled", "fault"),
    [(0, "do not identify"), (2, "do not identify"), (3, "leave no residual")],
)
def test_too_few_labels_are_refused(alone, outcome, family, n_labeled, fault):
    with pytest.raises(InputError, match=f"{fault}.*no source to borrow from"):
        fit(alone.assign(**{outcome: alone[outcome][:n_labeled]}), outcome, family=family)


def test_what_needs_a_source_is_refused(alone):
    with pytest.raises(InputError, match="candidates are chosen from the sources' rows"):
        fit(alone, candidates=["lab", "bmi"])
    for option in ({"preset": "paper"}, {"bias_correction": True}):
        with pytest.raises(InputError, match="does not define it with no source"):
            GUARD.from_formula("y" + TERMS, alone).fit(**option)
