"""preset="paper" and the correction of V."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor

from guardstats.estimators.learners.crossfit import assign_folds
from guardstats.estimators.paper import bootstrap_weights
from guardstats.exceptions import BiasCorrectionWarning, InputError, OverlapWarning
from guardstats.model import inputs_of
from guardstats.results.guard import record_of
from tests.estimators import paper_transcription as paper
from tests.samples import assert_same, clinics, model

# Only the paper's preset carries a source in full both with and without the correction.
QUICK_PAPER = {"preset": "paper", "n_draws": 2}
few_draws = pytest.mark.filterwarnings("ignore::guardstats.exceptions.FewDrawsWarning")


def test_the_preset_is_the_papers_algorithm_on_the_same_folds_and_weights():
    data = clinics(n=101, n_labeled=40)[:303]
    data.loc[[*range(150, 181), *range(220, 240)], "y"] = np.nan
    regressor = DecisionTreeRegressor(max_depth=2, random_state=0)
    classifier = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    built = model(data, "y ~ age + bmi")
    options = {"outcome_learner": regressor, "ratio_learner": classifier}
    results = built.fit(preset="paper", penalty=0.7, n_draws=30, rng=5, **options)

    study = inputs_of(built).study
    folds = assign_folds(study, 2, 5, 0)

    def pool(position, rows):
        domain = study.domains[position]
        a = np.array(domain.matrix[rows])
        return {"A": a, "X": a[:, 1:], "Y": domain.outcome, "fold": folds[position][rows]}

    target, unlabeled = pool(0, slice(40)), pool(0, slice(40, None))
    sources = [(pool(i, slice(study.domains[i].n_labeled)), pool(i, slice(None))) for i in (1, 2)]
    inputs = (
        target,
        unlabeled,
        sources,
        *paper.fit_nuisances(unlabeled, sources, regressor, classifier),
    )
    weights = [bootstrap_weights(study, 5, m) for m in range(30)]
    original = paper.estimate(*inputs, [np.ones(len(w)) for w in weights[0]])
    draws = [paper.estimate(*inputs, w) for w in weights]
    gamma, kept, limits = paper.screened_union(
        original, draws, 0.7, lambda a: results.cov_library(a).to_numpy()
    )

    np.testing.assert_allclose(results.library, original[1], rtol=1e-7)
    np.testing.assert_allclose(results.uncertainty, original[2], rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(
        record_of(results).library.draws.uncertainty, [v for *_, v in draws], atol=1e-9
    )
    np.testing.assert_allclose(results.domain_weights, gamma, atol=1e-6)
    np.testing.assert_array_equal(record_of(results).union.kept(0.05)[1:], kept)
    np.testing.assert_allclose(results.conf_int(), limits, rtol=1e-5)
    blocks = results.cov_library().to_numpy().reshape(3, 3, 3, 3)
    np.testing.assert_allclose(
        np.einsum("pq,kqlp->kl", original[0], blocks), original[2], atol=1e-9
    )


def test_the_presets_learner_is_plain_boosting(data):
    trees = XGBRegressor(n_estimators=200, max_depth=3, n_jobs=1)
    built = model(data[:400])
    assert_same(built.fit(preset="paper"), built.fit(preset="paper", outcome_learner=trees))


def test_linear_draws_agree_with_exact_reweighting():
    built = model(clinics(n=4_000, n_labeled=1_000, drift=0.1)[:12_000])
    options = {"outcome_learner": LinearRegression(), "penalty": 1, "n_draws": 1_500}
    # The correction is the way to carry every source in full, as the paper does.
    linear = built.fit(bias_correction=True, estimand="guard", **options)
    exact = built.fit(preset="paper", **options)
    draws = [record_of(fit).library.draws for fit in (linear, exact)]
    # A standard deviation from 1,500 draws has 2% of noise, and here there are two.
    np.testing.assert_allclose(*(d.distance.std(axis=0) for d in draws), rtol=0.1)
    variances = [np.diagonal(d.uncertainty, axis1=1, axis2=2) for d in draws]
    np.testing.assert_allclose(*(v.std(axis=0) / v.mean(axis=0) for v in variances), rtol=0.15)
    gaps = (linear.conf_int() - exact.conf_int()).abs().max(axis=1)
    assert (gaps < 0.1 * (exact.conf_int()[1] - exact.conf_int()[0])).all()


@pytest.mark.parametrize("option", [{"preset": "paper"}, {"bias_correction": True}])
def test_what_the_paper_does_not_define_is_refused(data, option):
    with pytest.raises(InputError, match="does not define it with groups"):
        model(data, groups=data.index // 2).fit(**option)


def test_the_preset_needs_unlabeled_rows_and_two_halves_of_full_rank(data):
    with pytest.raises(InputError, match="as many unlabeled"):
        model(clinics(n_labeled=200)).fit(preset="paper")
    data["rare"] = (data.index == 0) | ((data.index >= 80) & (data.index % 10 == 0))
    with pytest.raises(InputError, match=r"each half of the labeled rows.*'rare\[T.True\]'"):
        model(data, "y ~ rare").fit(preset="paper")


def two_sites(n_source, n_target, shift, rule):
    rng = np.random.default_rng(0)
    site = np.repeat(["a", "b"], [n_target, n_source])
    x, z, noise = rng.normal(size=(3, len(site)))
    x += shift * (site == "b")
    y = rule(x, z) + noise
    y[100:n_target] = np.nan
    return model(pd.DataFrame({"site": site, "x": x, "z": z, "y": y}), "y ~ x", auxiliary="z")


@few_draws
def test_the_correction_removes_most_of_the_error_that_a_wrong_ratio_puts_in_theta():
    # With target N(0, 1) and source N(δ, 1), θ = E₀[w(1 + x²)] = exp(δ²)(2 + δ²).
    built, truth = two_sites(40_000, 40_000, 0.6, lambda x, z: x), np.exp(0.36) * 2.36

    class Flattened(LogisticRegression):
        def predict_proba(self, x):
            odds = np.exp(0.7 * self.decision_function(x))
            return np.column_stack([1 / (1 + odds), odds / (1 + odds)])

    options = {"outcome_learner": LinearRegression(), "ratio_learner": Flattened(), **QUICK_PAPER}
    plain, corrected = (
        built.fit(bias_correction=on, **options).uncertainty.iloc[1, 1] * 40_000
        for on in (False, True)
    )
    assert abs(corrected - truth) < 0.4 * abs(plain - truth)


@few_draws
def test_the_correction_leaves_a_second_order_error_from_a_wrong_outcome_rule():
    # m = z and m̂ = 0.7z: θ₁₁ = 2, its plug-in is 2(0.49), and the one-step 2(1 − 0.09).
    built = two_sites(200_000, 4_000, 0, lambda x, z: z)

    class Shrunk(DummyRegressor):
        def predict(self, x):
            return 0.7 * x[:, 1]

    options = {"outcome_learner": Shrunk(), "ratio_learner": DummyClassifier(), **QUICK_PAPER}
    plain, corrected = (
        built.fit(bias_correction=on, **options).uncertainty.iloc[1, 1] * 4_000
        for on in (False, True)
    )
    assert corrected - plain == pytest.approx(2 * (0.91 - 0.49), abs=0.08)


def test_a_source_that_overlaps_poorly_is_left_uncorrected():
    built = two_sites(300, 300, 6, lambda x, z: x)
    with pytest.warns(OverlapWarning), pytest.warns(BiasCorrectionWarning, match="'b'"):
        plain, corrected = built.fit(), built.fit(bias_correction=True)
    np.testing.assert_allclose(corrected.uncertainty, plain.uncertainty, atol=1e-9)
