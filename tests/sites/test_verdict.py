"""The verdict on a deployed score, its simplest update, and alerts."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn import metrics

from guardstats import GUARD, evaluation
from guardstats.exceptions import InputError
from tests.sites.hospitals import FORMULA, hospitals


def fitted(data, **options):
    built = GUARD.from_formula(
        FORMULA, data, domain="hospital", target="a", family="binomial", **options
    )
    return built.fit(preset="adaptive")


@pytest.fixture(scope="module")
def results():
    return fitted(hospitals(shift=0.5))


@pytest.mark.parametrize(
    ("n", "shift", "tolerance", "verdict"),
    [
        (3000, 0, 0.02, "keep"),
        (3000, 0.7, 0.02, "update"),
        (3000, 0.4, 0.2, "keep"),
        (60, 0.3, 0.002, "undecided"),
    ],
)
def test_the_verdict_follows_the_scores_true_cost(n, shift, tolerance, verdict):
    results = fitted(hospitals(0, "abc", n, n, shift))
    found = evaluation.validate(results, score="risk", tolerance=tolerance, n_folds=3)
    assert found.verdict == verdict and f"Verdict: {verdict}." in str(found)
    assert ("would settle it" in str(found)) == (verdict == "undecided")


def test_a_miscalibrated_score_is_recalibrated_if_the_fit_is_no_better():
    right = fitted(hospitals(0, "abc", 1000, 1000))
    found = evaluation.validate(right, hospitals(1, "a", 2000, 2000, shift=0.8), score="risk")
    assert found.verdict == "recalibrate" and "miscalibration costs at least" in str(found)


def test_there_is_no_verdict_without_a_score_or_a_tolerance(results):
    assert evaluation.validate(results, n_folds=2).verdict is None
    with pytest.raises(InputError, match="tolerance"):
        evaluation.validate(results, tolerance=2)


def test_the_new_intercept_is_that_of_statsmodels_in_each_fold(results):
    rows = evaluation.validate(results, score="risk", n_folds=3).predictions
    held, logits = rows["fold"] == 1, special.logit(rows["deployed"])
    rest = rows.loc[~held, "observed"], np.ones((~held).sum()), sm.families.Binomial()
    shift = sm.GLM(*rest, offset=logits[~held]).fit().params.item()
    np.testing.assert_allclose(rows.loc[held, "new_intercept"], special.expit(logits[held] + shift))


def test_the_alerts_are_those_of_scikit_learn(results):
    found = evaluation.validate(results, score="risk", threshold=0.3, n_folds=3)
    rows, frame = found.predictions, found.summary_frame().loc["guard", "estimate"]
    pair = rows["observed"], 1 * (rows["guard"] >= 0.3)
    (npv, ppv), (specificity, sensitivity), *_ = metrics.precision_recall_fscore_support(*pair)
    expected = [sensitivity, specificity, ppv, npv, pair[1].mean()]
    np.testing.assert_allclose(
        frame[["sensitivity", "specificity", "ppv", "npv", "alerts"]], expected
    )
    n_changed = (pair[1] != (rows["deployed"] >= 0.3)).sum()
    assert f"{n_changed} change sides" in " ".join(str(found).split())


@pytest.mark.parametrize(("specific", "is_hidden"), [(None, False), ("1", True)])
def test_observed_over_expected_is_shown_unless_the_level_was_refitted(specific, is_hidden):
    text = str(evaluation.validate(fitted(hospitals(), target_specific=specific), n_folds=3))
    line = next(line for line in text.splitlines() if line.startswith("observed_expected"))
    assert ("*" in line) == is_hidden
