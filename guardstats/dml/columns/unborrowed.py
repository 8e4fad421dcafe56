"""Directions that are refitted to the target instead of borrowed."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.fitting.rank import NEGLIGIBLE


def target_projection(root: Array, specific: Array, unidentified: Array) -> Array | None:
    """Give Π = E(EᵀΣE)⁻¹EᵀΣ, (p, p), in whitened coordinates, or None if everything is borrowed.

    E spans the `specific` and the `unidentified` directions, each (p, r). A source's β_ℓ is then
    replaced by β_ℓ + Π(β₀ − β_ℓ).
    """
    chosen = np.linalg.qr(root @ specific)[0]
    directions = np.hstack([chosen, np.linalg.qr(unidentified)[0]])
    if directions.shape[1] == 0:
        return None
    basis = linalg.orth(directions, rcond=NEGLIGIBLE)
    return basis @ basis.T


def unknown_directions(unidentified: Array, projections: Sequence[Array | None]) -> Array:
    """Give those of the target's `unidentified` directions U, (p, r), that no source lends.

    They are U times the null space of Uᵀ Σ_ℓ(I − Π_ℓ) U.
    """
    identity = np.eye(len(unidentified))
    borrowed = sum((identity if p is None else identity - p for p in projections), 0 * identity)
    values, vectors = np.linalg.eigh(unidentified.T @ borrowed @ unidentified)
    return unidentified @ vectors[:, values < 1e-10]
