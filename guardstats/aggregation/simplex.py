"""The weights that minimise γᵀVγ + λγᵀGγ over the simplex, their path over λ, and Mallows' Cp.

For k domains, V and G are (…, k, k) and γ is (…, k), where … is nothing or a stack of draws.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from guardstats._typing import Array

PENALTIES = np.logspace(-2, 2, 17)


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
