"""The second-order cone programs over the set {γ in the simplex: γᵀGγ ≤ τ}.

For k domains, V, G and H are (k, k), and γ and c are (k,).
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from guardstats._typing import Array
from guardstats.aggregation.simplex import penalized_weights, quadratic, square_root

_TOLERANCES = {"show_progress": False, "abstol": 1e-8, "reltol": 1e-8, "feastol": 1e-8}


def _solve(distance: Array, radius: float, linear: Array, hessian: Array | None) -> Any:
    """Minimise γᵀHγ + cᵀγ over the set; give γ and the multiplier of γᵀGγ ≤ τ.

    cvxopt's tolerances are absolute, so the ball is scaled to radius 1, and each weight by the
    largest value that it could take alone, min(1, √(τ / G_jj)).
    """
    from cvxopt import matrix, solvers

    size = len(distance)
    weight_scale = 1 / np.sqrt(np.maximum(np.diag(distance) / radius, 1.0))
    ball = square_root(distance / radius * np.outer(weight_scale, weight_scale))
    cost = linear * weight_scale
    scale = np.abs(cost).max() or 1.0
    constraints = {
        "G": matrix(np.vstack([-np.eye(size), np.zeros((1, size)), -ball])),
        "h": matrix(np.eye(2 * size + 1)[size]),
        "dims": {"l": size, "q": [size + 1], "s": []},
        "A": matrix(weight_scale[None, :]),
        "b": matrix(1.0),
        "options": _TOLERANCES,
    }
    if hessian is None:
        solution = solvers.conelp(matrix(cost / scale), **constraints)
    else:
        form = matrix(2 * hessian * np.outer(weight_scale, weight_scale) / scale)
        solution = solvers.coneqp(form, matrix(cost / scale), **constraints)
    weights = np.maximum(np.ravel(solution["x"]) * weight_scale, 0)
    return weights / weights.sum(), solution["z"][size] * scale / (2 * radius)


def constrained_weights(uncertainty: Array, distance: Array, radius: float) -> tuple[Array, float]:
    """Minimise γᵀVγ subject to γᵀGγ ≤ τ with cvxopt; give γ and the multiplier λ."""
    scale = uncertainty[0, 0] or 1.0
    weights, multiplier = _solve(distance, radius, np.zeros(len(distance)), uncertainty / scale)
    return weights, multiplier * scale


def penalty_for_radius(uncertainty: Array, distance: Array, radius: float) -> float:
    """Give the λ whose penalised solution solves the constrained problem at τ.

    The cone program's multiplier is good to a few digits. Root finding on the path, along which
    γᵀGγ falls as λ grows, supplies the rest.
    """

    def excess(log_penalty: float) -> float:
        weights = penalized_weights(uncertainty, distance, np.exp(log_penalty))
        return float(quadratic(distance, weights)) / radius - 1

    if radius == 0:
        return np.inf
    if excess(-np.inf) <= 0:
        return 0.0
    try:
        guess = constrained_weights(uncertainty, distance, radius)[1]
    except (ArithmeticError, ValueError):
        # cvxopt can break down at extreme radii; the bracket below finds the root from anywhere.
        guess = 1.0
    low = high = float(np.log(guess)) if 0 < guess < np.inf else 0.0
    for step in 2.0 ** np.arange(-6, 9):
        if excess(low) < 0:
            low -= step
        elif excess(high) > 0:
            high += step
        else:
            return float(np.exp(brentq(excess, low, high, xtol=1e-12) if low < high else low))
    return np.inf if excess(high) > 0 else 0.0


def largest_weights(distance: Array, radius: float) -> Array:
    """Give sup γ_j over the set, for each domain j: (k,)."""
    # With τ = 0 the set has no interior, which the solver needs.
    radius = max(radius, 1e-12 * np.diag(distance).max())
    largest = np.ones(len(distance))
    for j in np.flatnonzero(np.diag(distance) > radius):
        largest[j] = _solve(distance, radius, -np.eye(len(distance))[j], None)[0][j]
    return largest
