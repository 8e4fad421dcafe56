"""The constrained, expectation and robust forms give the penalised form's weights."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from guardstats.estimators.simplex import (
    constrained_weights,
    largest_weights,
    penalized_weights,
    penalty_for_radius,
)
from guardstats.results.guard import record_of
from tests.samples import assert_same, model

GRID = np.array([g for g in itertools.product(range(61), repeat=3) if sum(g) <= 60]) / 60
GRID = np.column_stack([1 - GRID.sum(axis=1), GRID])


@pytest.fixture
def problem(results):
    library = record_of(results).library
    return library.mix(np.eye(4)).T, library.uncertainty, library.distance


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("penalty", [0.05, 1, 30])
def test_the_cone_program_traces_the_penalised_path(problem, penalty, scale):
    _, v, g = problem
    expected = penalized_weights(v, g, penalty)
    weights, multiplier = constrained_weights(v * scale, g * scale, expected @ g @ expected * scale)
    np.testing.assert_allclose(weights, expected, atol=2e-4)
    assert multiplier == pytest.approx(penalty, rel=5e-3)


@pytest.mark.parametrize("radius", [1e-12, 1e-4, 0.01, 0.05])
def test_the_penalty_of_a_radius_is_the_theorems(results, radius):
    constrained = results.refit(radius=radius)
    weights, v = constrained.domain_weights.to_numpy(), results.uncertainty.to_numpy()
    assert constrained.radius == radius
    assert constrained.penalty == pytest.approx((np.eye(4)[0] - weights) @ v @ weights / radius)
    assert results.refit(penalty=constrained.penalty).radius == pytest.approx(radius)
    assert_same(constrained, results.refit(penalty=constrained.penalty))


def test_the_theorems_formula_needs_the_target_to_have_weight():
    v = np.array([[9.0, 1.5, 1.5], [1.5, 1, 0], [1.5, 0, 1]])
    g = np.diag([0.0, 0.1, 1.0])
    weights = penalized_weights(v, g, 1.0)
    radius = weights @ g @ weights
    assert weights[0] == 0
    assert penalty_for_radius(v, g, radius) == pytest.approx(1)
    assert (np.eye(3)[0] - weights) @ v @ weights / radius > 2


def test_a_radius_that_does_not_bind_has_no_penalty(results):
    assert results.refit(radius=1e3).penalty == 0


def test_the_expectation_form_agrees_with_kappa_one_over_lambda(problem, results):
    library, v, _ = problem
    noise = (
        np.random.default_rng(0).normal(size=(200_000, 4, 4)) @ np.linalg.cholesky(v / 0.5 / 4).T
    )
    gaps = (library - library[:, :1] + noise).reshape(-1, 4)
    losses = ((GRID @ (gaps.T @ gaps)) * GRID).sum(axis=1)
    np.testing.assert_allclose(
        GRID[losses.argmin()], results.refit(penalty=0.5).domain_weights, atol=0.02
    )


def excess_loss(beta, future, target):
    return ((beta - future) ** 2).sum(axis=-1) - ((target - future) ** 2).sum(axis=-1)


def test_the_lower_envelope_identity_holds(problem):
    library, v, _ = problem
    rng = np.random.default_rng(0)
    beta, weights, kappa = library[:, 0] + rng.normal(size=4), rng.dirichlet(np.ones(4)), 2.0
    bound = kappa**2 * (weights @ v @ weights) / (4 * ((beta - library[:, 0]) ** 2).sum()) * v

    def loss(flat):
        # The E with EᵀE ⪯ bound are K·bound^½ for contractions K.
        contraction = flat.reshape(4, 4) / max(np.linalg.norm(flat.reshape(4, 4), 2), 1)
        future = (library + contraction @ np.linalg.cholesky(bound).T) @ weights
        return excess_loss(beta, future, library[:, 0])

    least = min(minimize(loss, rng.normal(size=16) / 9, method="Powell").fun for _ in range(3))
    drop = excess_loss(beta, library @ weights, library[:, 0]) - least
    assert drop == pytest.approx(kappa * weights @ v @ weights, rel=0.01)


def test_the_robust_form_is_minimised_by_the_guard_coefficient(problem):
    library, v, g = problem

    def worst_case(beta):
        return (
            excess_loss(beta, GRID @ library.T, library[:, 0]) - 2 * ((GRID @ v) * GRID).sum(axis=1)
        ).max()

    guard = library @ penalized_weights(v, g, 0.5)
    best = minimize(
        worst_case, library[:, 0], method="Nelder-Mead", options={"xatol": 1e-4, "fatol": 1e-8}
    )
    assert np.linalg.norm(best.x - guard) < 0.05 * np.linalg.norm(guard - library[:, 0])


@pytest.mark.parametrize("radius", [0.01, 0.05, 0.2])
def test_largest_weights_match_a_search_of_the_simplex(problem, radius):
    g = problem[2]
    searched = GRID[((GRID @ g) * GRID).sum(axis=1) <= radius].max(axis=0)
    np.testing.assert_allclose(largest_weights(g, radius), searched + 1 / 120, atol=1 / 60)


def test_sources_that_cancel_are_transferable_though_neither_is_near(data):
    shifted = data["y"] + data["site"].map({"a": 0, "b": 5, "c": -5, "d": 50})
    results = model(data.assign(y=shifted)).fit(penalty="cp")
    assert results.transferable_set(0.4, radius=0.5) == ["b", "c"]
    assert results.transferable_set(1, radius=0.5) == []
    assert results.transferable_set(1, radius=40) == ["b", "c"]
    assert results.transferable_set(0.1, radius=0) == []
    assert results.transferable_set(0) == ["b", "c", "d"]
