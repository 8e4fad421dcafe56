"""Directions that are refitted to the target instead of borrowed."""

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.families.rank import NEGLIGIBLE


def target_projection(root: Array, specific: Array, unidentified: Array) -> Array | None:
    """Give Π = E(EᵀΣE)⁻¹EᵀΣ in whitened coordinates, or None if everything is borrowed.

    A source's β_ℓ is then replaced by β_ℓ + Π(β₀ − β_ℓ).
    """
    chosen = np.linalg.qr(root[:, specific])[0]
    directions = np.hstack([chosen, np.linalg.qr(unidentified)[0]])
    if directions.shape[1] == 0:
        return None
    basis = linalg.orth(directions, rcond=NEGLIGIBLE)
    return basis @ basis.T


def involved_terms(root: Array, directions: Array, least: float = 1e-6) -> Array:
    """Give the columns of A that take part in some whitened directions."""
    coefficients = linalg.solve_triangular(root, directions)
    size = np.abs(coefficients).max(axis=1, initial=0) * np.abs(np.diag(root))
    return np.flatnonzero(size > least)
