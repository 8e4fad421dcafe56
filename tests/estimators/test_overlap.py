"""Sources that do not cover the target."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier

from guardstats import GUARD
from guardstats.exceptions import DegenerateOutcomeWarning, OverlapWarning
from tests.samples import HDL, assert_same, fit, model, without_folds


@pytest.fixture
def cohort(data):
    """Sites b and c share no ages with the target."""
    return data.assign(age=data["age"] - 100 * data["site"].isin(["b", "c"]))


def test_sources_without_overlap_are_named_once_and_do_not_look_precise(cohort):
    built = model(cohort)
    with pytest.warns(OverlapWarning, match=r"'b' \(mean.*'c' \(mean") as caught:
        results = built.fit()
    assert [w.filename for w in caught] == [__file__]
    assert "'d'" not in str(caught[0].message)
    domains = results.diagnostics.domains
    assert domains.loc[["b", "c"], "uncertainty"].min() > 10 * domains.loc["a", "uncertainty"]
    assert domains.loc[["b", "c"], "mean_ratio"].max() < 0.05
    assert "OverlapWarning" in results.summary().as_text()


def test_perfect_separation_by_a_hard_classifier_is_no_crash(cohort):
    with pytest.warns(OverlapWarning, match="infinite ratios"):
        results = model(cohort).fit(ratio_learner=DecisionTreeClassifier())
    assert np.isfinite(results.conf_int()).all(axis=None)
    assert results.domain_weights[["b", "c"]].sum() < 0.01


def test_separation_by_an_indicator_does_not_look_precise(data):
    with pytest.warns(OverlapWarning, match="'b'"):
        results = fit(data.assign(new=data["site"] == "b"), auxiliary="new")
    assert results.uncertainty.loc["b", "b"] > 10 * results.uncertainty.loc["c", "c"]


def test_a_source_that_covers_only_the_middle_is_caught(data):
    data["bmi"] = data["bmi"].where(data["site"] != "b", 27 + (data["bmi"] - 27) / 20)
    with pytest.warns(OverlapWarning, match=r"'b' \(.*outside its range of bmi"):
        results = fit(data)
    assert results.uncertainty.loc["b", "b"] > 10 * results.uncertainty.loc["c", "c"]


@pytest.mark.parametrize("lacking", ["x", "z"], ids=["the reference level", "another level"])
def test_a_level_that_a_source_lacks_is_not_borrowed_from_it(data, lacking):
    data = data[(data["site"] == "a") | (data["arm"] != lacking)]
    moved = data.assign(y=data["y"] + 50 * (data["arm"] == lacking))
    before, after = (without_folds(model(rows, "y ~ arm + age"), 9) for rows in (data, moved))
    assert "arm[T.z]' from 'b', 'c', 'd'" in " ".join(str(before.summary()).split())
    change = after.predict(data) - before.predict(data)
    np.testing.assert_allclose(change, 50 * (data["arm"] == lacking), atol=1e-7)
    assert "Not borrowed" in " ".join(after.summary().as_text().split())


def test_source_rows_at_a_level_that_the_target_lacks_are_left_out_and_counted(data):
    data.loc[[210, 220, 610], "sex"] = "Another"
    results = fit(data, "y ~ center(age) + sex")
    assert_same(results, fit(data.drop(index=[210, 220, 610]), "y ~ center(age) + sex"))
    assert results.diagnostics.domains["n_foreign_level"].tolist() == [0, 2, 0, 1]
    assert "3 for a level that the target lacks" in " ".join(results.summary().as_text().split())


def test_a_source_with_a_constant_outcome_lends_nothing(data):
    data["y"] = data["y"].mask((data["site"] == "c") & data["y"].notna(), data["y"].median())
    with pytest.warns(DegenerateOutcomeWarning, match="constant in 'c'"):
        results = fit(data)
    without = fit(data[data["site"] != "c"])
    assert (abs(results.params - without.params) < 0.3 * without.bse).all()


def test_an_outcome_that_the_terms_fit_exactly_is_named(data):
    data["y"] = data["y"].mask((data["site"] == "a") & data["y"].notna(), data["age"] / 10 + 5)
    with pytest.warns(UserWarning) as caught:
        fit(data)
    assert "exactly in 'a'" in str(caught.pop(DegenerateOutcomeWarning).message)


@pytest.mark.parametrize("seed", range(3))
def test_a_healthy_fit_warns_of_nothing(seed):
    from guardstats import datasets

    data = datasets.load_nhanes(n_labeled=100, rng=seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = GUARD.from_formula(HDL, data, domain="ethnicity", target="Asian").fit(rng=seed)
        text = results.summary().as_text() + results.diagnostics.summary().as_text()
    assert not caught
    assert "Warning" not in text


def test_a_rare_level_does_not_make_random_labels_look_selective(data):
    # Two of 40 rare rows among 80 labels of 20,000 is 4.6 normal SDs, yet 1 in 90 by chance.
    extra = data[80:200].sample(19_800, replace=True, random_state=0)
    data = pd.concat([data, extra], ignore_index=True)
    data["rare"] = data.index.isin([0, 1, *range(1_000, 1_038), *range(200, 800, 20)])
    assert "Labels follow" not in fit(data, auxiliary="rare").summary().as_text()
