"""The weights along a grid of penalties, and Mallows' Cp."""

from dataclasses import dataclass

import numpy as np

from guardstats._typing import Array
from guardstats.aggregation.simplex import penalized_weights, quadratic

PENALTIES = np.logspace(-2, 2, 17)


@dataclass(frozen=True)
class Path:
    """A row for each penalty."""

    penalties: Array
    weights: Array
    radii: Array
    cp: Array


def mallows_cp(uncertainty: Array, distance: Array, weights: Array) -> Array:
    """Give Cp = γᵀGγ + 2(Vγ)₀ − V₀₀, which at fixed γ is unbiased for ‖B̂γ − β₀‖²."""
    shared = (uncertainty[..., 0, :] * weights).sum(axis=-1)
    return quadratic(distance, weights) + 2 * shared - uncertainty[..., 0, 0]


def trace_path(uncertainty: Array, distance: Array) -> Path:
    """Solve at every penalty of the grid, for one (V, G) or for a stack."""
    weights = np.array([penalized_weights(uncertainty, distance, lam) for lam in PENALTIES])
    cp = mallows_cp(uncertainty, distance, weights)
    return Path(PENALTIES.copy(), weights, quadratic(distance, weights), cp)


def best_on_path(path: Path) -> Array:
    """Give the position of the least Cp. Ties, as on a flat stretch, go to the smallest λ."""
    slack = 1e-9 * np.abs(path.cp).max(axis=0)
    return np.argmax(path.cp <= path.cp.min(axis=0) + slack, axis=0)


def tuned_weights(uncertainty: Array, distance: Array) -> Array:
    """Give the weights at each draw's own Cp penalty."""
    path = trace_path(uncertainty, distance)
    return path.weights[best_on_path(path), np.arange(len(distance))]
