"""The weights that minimise γᵀVγ on the simplex, at a penalty or within a radius; and Mallows' Cp.

For k domains, V and G are (…, k, k) and γ is (…, k), where … is nothing or a stack of draws.

For k domains, V, G and H are (k, k), and γ and c are (k,).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq, nnls

from guardstats._typing import Array

PENALTIES = np.logspace(-2, 2, 17)
_TOLERANCES = {"show_progress": False, "abstol": 1e-8, "reltol": 1e-8, "feastol": 1e-8}


def square_root(matrices: Array) -> Array:
    """Give R with RᵀR = H, for positive semidefinite H. Both are (…, k, k)."""
    try:
        return np.swapaxes(np.linalg.cholesky(matrices), -1, -2)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return np.swapaxes(vectors * np.sqrt(np.maximum(values, 0))[..., None, :], -1, -2)


def minimize_on_simplex(hessians: Array) -> Array:
    """Give argmin γᵀHγ over γ ≥ 0, Σγ = 1: (…, k), for H of (…, k, k).

    Scale H to unit diagonal by s = √diag H, factor it as RᵀR, and let c = min(s) / s. The
    non-negative least squares solution x of [R; cᵀ]x = [0; 1] is optimal along its own ray, so
    γ ∝ x·c. This gives exact zeros, and does not mind a singular or badly scaled H.
    """
    size = hessians.shape[-1]
    stack = hessians.reshape(-1, size, size)
    scale = np.sqrt(np.maximum(np.diagonal(stack, axis1=1, axis2=2), 0))
    free = scale == 0
    scale[free] = 1.0
    cost = scale.min(axis=1, keepdims=True) / scale
    roots = square_root(stack / (scale[:, :, None] * scale[:, None, :]))
    systems = np.concatenate([roots, cost[:, None, :]], axis=1)
    goal = np.zeros(size + 1)
    goal[-1] = 1.0
    solutions = np.array([nnls(system, goal, maxiter=50 * size)[0] for system in systems]) * cost
    # A vertex that costs nothing is a solution already.
    weights = np.where(free.any(axis=1, keepdims=True), free, solutions)
    return (weights / weights.sum(axis=1, keepdims=True)).reshape(hessians.shape[:-1])


def penalized_weights(
    uncertainty: Array, distance: Array, penalty: float, eligible: Array | None = None
) -> Array:
    """Give γ̂ = argmin γᵀVγ + λ γᵀGγ, with no weight outside the `eligible` domains.

    `eligible` is a mask, (k,). An infinite λ gives the target alone.
    """
    weights = np.zeros(distance.shape[:-1])
    if np.isinf(penalty):
        weights[..., 0] = 1.0
        return weights
    hessians = uncertainty / (1 + penalty) + distance * (penalty / (1 + penalty))
    if eligible is None or eligible.all():
        return minimize_on_simplex(hessians)
    weights[..., eligible] = minimize_on_simplex(hessians[..., eligible, :][..., eligible])
    return weights


def quadratic(matrix: Array, weights: Array) -> Array:
    """Give γᵀMγ, (…), broadcasting over stacks of M, (…, k, k), and of γ, (…, k)."""
    return np.maximum(np.einsum("...k,...kl,...l->...", weights, matrix, weights), 0)


@dataclass(frozen=True)
class Path:
    """For each of g penalties: λ, (g,); γ̂, (g, …, k); and τ = γ̂ᵀGγ̂ and Cp, each (g, …)."""

    penalties: Array
    weights: Array
    radii: Array
    cp: Array


def mallows_cp(uncertainty: Array, distance: Array, weights: Array) -> Array:
    """Give Cp = γᵀGγ + 2(Vγ)₀ − V₀₀, which at fixed γ is unbiased for ‖B̂γ − β₀‖²."""
    shared = (uncertainty[..., 0, :] * weights).sum(axis=-1)
    return quadratic(distance, weights) + 2 * shared - uncertainty[..., 0, 0]


def trace_path(
    uncertainty: Array, distance: Array, penalties: Array = PENALTIES, eligible: Array | None = None
) -> Path:
    """Solve at every penalty of the grid, for one (V, G) or for a stack."""
    weights = np.array(
        [penalized_weights(uncertainty, distance, lam, eligible) for lam in penalties]
    )
    cp = mallows_cp(uncertainty, distance, weights)
    return Path(penalties.copy(), weights, quadratic(distance, weights), cp)


def least_loss(losses: Array) -> Array:
    """Give the position of the least loss. Ties, as on a flat stretch, go to the smallest λ."""
    slack = 1e-9 * np.abs(losses).max(axis=0)
    return np.argmax(losses <= losses.min(axis=0) + slack, axis=0)


def tuned_weights(uncertainty: Array, distance: Array) -> Array:
    """Give γ^[m], (m, k), at each draw's own Cp penalty, from V and G of (m, k, k)."""
    path = trace_path(uncertainty, distance)
    return path.weights[least_loss(path.cp), np.arange(len(distance))]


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
