import numpy as np
import pytest
from cvxopt import matrix, solvers
from hypothesis import given
from hypothesis import strategies as st

from guardstats.estimators.simplex import mallows_cp, minimize_on_simplex


@st.composite
def hessians(draw, decades):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    size = draw(st.integers(1, 12))
    root = rng.normal(size=(draw(st.integers(1, size + 2)), size)) + draw(st.sampled_from([0, 1]))
    if draw(st.booleans()):
        root[:, -1] = root[:, 0]
    root *= 10.0 ** rng.uniform(-decades, decades, size)
    return root.T @ root


@given(hessians(decades=1))
def test_it_agrees_with_cvxopt(hessian):
    size = len(hessian)
    simplex = map(matrix, (-np.eye(size), np.zeros(size), np.ones((1, size)), 1.0))
    options = {"show_progress": False, "abstol": 1e-10, "reltol": 1e-10}
    other = solvers.qp(matrix(2 * hessian), matrix(np.zeros(size)), *simplex, options=options)
    weights = minimize_on_simplex(hessian)
    assert weights @ hessian @ weights == pytest.approx(
        other["primal objective"], rel=1e-6, abs=1e-7
    )


@given(hessians(decades=6), st.sampled_from([1e-100, 1, 1e100]))
def test_it_meets_the_kkt_conditions_when_singular_and_badly_scaled(hessian, scale):
    weights = minimize_on_simplex(hessian * scale)
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    spread = np.sqrt(np.diag(hessian))
    slack = (hessian @ weights - weights @ hessian @ weights) / (spread * (spread @ weights))
    assert slack.min() > -1e-6
    assert np.abs(slack[weights > 0]).max() < 1e-6


def test_a_vertex_that_costs_nothing_takes_all_the_weight():
    np.testing.assert_array_equal(minimize_on_simplex(np.diag([1.0, 0.0, 2.0])), [0, 1, 0])


def test_cp_is_unbiased_for_the_error_at_fixed_weights():
    rng = np.random.default_rng(0)
    truth, root = rng.normal(size=(5, 3)) / 3, rng.normal(size=(3, 3)) / 3
    library, weights = truth + rng.normal(size=(100_000, 5, 3)) @ root, np.array([0.3, 0.5, 0.2])
    gaps = library - library[:, :, :1]
    cp = mallows_cp(5 * root.T @ root, gaps.transpose(0, 2, 1) @ gaps, weights)
    assert cp.mean() == pytest.approx(
        ((library @ weights - truth[:, 0]) ** 2).sum(axis=1).mean(), rel=0.02
    )


def test_the_fit_takes_the_least_cp_on_the_path(results):
    results = results.refit(penalty="cp")
    path = results.path
    np.testing.assert_allclose(path.index, np.logspace(-2, 2, 17))
    assert results.penalty == path["cp"].idxmin()
    np.testing.assert_allclose(
        path.loc[results.penalty], [path["cp"].min(), results.radius, *results.domain_weights]
    )
    np.testing.assert_allclose(results.params, results.library @ results.domain_weights)
    assert path["radius"].is_monotonic_decreasing
