"""Stratified surveys, against R's survey package and a closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.dummy import DummyClassifier, DummyRegressor

from guardstats import baselines
from guardstats.exceptions import InputError, StrataWarning
from guardstats.results.guard import record_of
from tests.samples import assert_same, fit, lengths, model

DESIGN = {"strata": "stratum", "groups": "psu", "weights": "w"}
# With these, the folds do not matter.
NO_LEARNING = {
    "outcome_learner": DummyRegressor(strategy="constant", constant=0),
    "ratio_learner": DummyClassifier(strategy="uniform"),
}
pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.LabelingWarning")


def survey():
    """Two sites in the same 15 strata, of two or three units. No random number is used."""
    i = np.arange(2_400)
    stratum, psu = i // 160, np.where(i // 160 < 4, i % 160 // 54, i % 160 // 80) + 1
    x = np.sin(1.7 * i) + np.cos(stratum)
    y = x + 2 * np.sin(3 * stratum) + 0.5 * np.sin(7 * stratum + 2 * psu) + 1.5 * np.sin(i * i)
    data = pd.DataFrame({"site": np.where(i % 2, "b", "a"), "stratum": stratum, "psu": psu})
    return data.assign(w=1 + i % 5 + stratum % 3, x=x, y=y, event=1.0 * (y > 0.5), old=i % 7 < 3)


def own_errors(results):
    return np.sqrt(np.diag(results.cov_library().loc["a", "a"]))


@pytest.mark.parametrize(
    ("formula", "options", "estimates", "errors", "tolerance"),
    [
        ("y ~ x", {}, [-0.139586, 1.241524], [0.102122, 0.080968], 1e-6),
        (
            "y ~ x",
            {"subset": "old and (stratum < 9 or psu == 2)"},
            [-0.115615, 1.355245],
            [0.217994, 0.159853],
            1e-6,
        ),
        ("event ~ x", {"family": "binomial"}, [-0.527517, 1.022845], [0.101391, 0.082579], 0.02),
    ],
)
def test_the_targets_column_is_that_of_svyglm(formula, options, estimates, errors, tolerance):
    """The values are from R's survey 4.1: as.svrepdesign(type = "JKn"), subset, and svyglm."""
    data = survey()
    subset = data.eval(options.get("subset", "w > 0"))
    results = fit(data, formula, family=options.get("family"), subset=subset, **DESIGN)
    np.testing.assert_allclose(results.library["a"], estimates, atol=tolerance)
    np.testing.assert_allclose(own_errors(results), errors, rtol=max(tolerance, 0.01))
    np.testing.assert_allclose(baselines.target_only(results).bse, own_errors(results))


def test_the_target_interval_has_units_less_strata_as_its_freedom():
    results = fit(survey(), "y ~ x", **DESIGN)
    length = results.diagnostics.coefficients["target_only_length"]
    np.testing.assert_allclose(length, 2 * stats.t(34 - 15).ppf(0.975) * own_errors(results))


def test_units_without_labels_give_no_freedom():
    """R's degf(subset(design, !is.na(y))) is 5."""
    data = survey()
    hidden = data.eval("site == 'a' and (stratum > 6 or stratum > 1 and stratum < 6 and psu > 1)")
    own = baselines.target_only(model(data.assign(y=data["y"].mask(hidden)), "y ~ x", **DESIGN))
    np.testing.assert_allclose(lengths(own), 2 * stats.t(5).ppf(0.975) * own.bse)


def test_a_sources_mean_has_the_textbook_variance_also_in_the_draws():
    data = survey()
    results = model(
        data.assign(stratum=data["stratum"] + 99 * (data["site"] == "a")),
        "y ~ 1",
        auxiliary="x",
        **DESIGN,
    ).fit(n_draws=4_000, **NO_LEARNING)
    source = data[data["site"] == "b"]
    rows = (
        source["w"]
        * (source["y"] - np.average(source["y"], weights=source["w"]))
        / source["w"].sum()
    )
    totals = rows.groupby([source["stratum"], source["psu"]]).sum().groupby("stratum")
    expected = (totals.var() * totals.size()).sum()
    assert results.uncertainty.loc["b", "b"] == pytest.approx(expected, rel=0.01)
    drawn = record_of(results).observed.draws.shifts[:, 1, 0].var()
    assert drawn == pytest.approx(results.uncertainty.loc["b", "b"], rel=0.1)
    unique = data.assign(psu=10 * data["stratum"] + data["psu"])
    assert fit(unique, "y ~ 1", groups="psu", weights="w").uncertainty.loc["b", "b"] > 5 * expected


def test_units_are_nested_in_strata():
    data = survey()
    unique = data.assign(psu=10 * data["stratum"] + data["psu"])
    assert_same(fit(unique, "y ~ x", **DESIGN), fit(data, "y ~ x", **DESIGN))
    with pytest.warns(StrataWarning, match="only 3 values.*strata="):
        model(data, "y ~ x", groups="psu")


def test_a_unit_without_labels_is_like_one_outside_the_subset():
    data = survey()
    absent = data.eval("site == 'a' and psu == 1 and stratum > 8")
    unlabeled, left_out = (
        fit(data.assign(y=data["y"].mask(absent)), "y ~ x", **DESIGN),
        fit(data, "y ~ x", subset=~absent, **DESIGN),
    )
    np.testing.assert_allclose(own_errors(unlabeled), own_errors(left_out))


def test_a_lone_unit_is_measured_from_the_overall_mean():
    data = survey().assign(stratum=lambda d: 10 * d["stratum"] + d["psu"])
    with pytest.warns(StrataWarning, match="single unit: 34.*conservative"):
        lone = model(data, "y ~ x", **DESIGN).fit(**NO_LEARNING)
    clustered = model(data, "y ~ x", groups="stratum", weights="w").fit(**NO_LEARNING)
    np.testing.assert_allclose(lone.cov_library(), clustered.cov_library())
    assert "StrataWarning" in lone.summary().as_text()


def test_a_missing_stratum_is_refused():
    with pytest.raises(InputError, match=r"strata \('stratum'\) is missing in 160"):
        model(survey().replace({"stratum": {3: np.nan}}), "y ~ x", **DESIGN)
