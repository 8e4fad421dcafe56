"""The target's geometry: whitened coordinates, and collinearity."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.samples.matrices import divided

_COLLINEAR = 1e-11


def whiten(design: Array, root: Array) -> Array:
    """Give A R⁻¹, whose second moment in the target is the identity.

    A coefficient β becomes Rβ and a contrast a becomes R⁻ᵀa, so ‖β‖²_Σ is a sum of squares.
    """
    return divided(design, root)


def unwhiten(coefficients: Array, root: Array) -> Array:
    """Give R⁻¹b, the coefficients in the user's units."""
    return linalg.solve_triangular(root, coefficients)


def involved_terms(root: Array, directions: Array, least: float = 1e-6) -> Array:
    """Give the columns j of A that take part in some whitened directions U, (p, r).

    They are those with an entry of R_jj (R⁻¹U)_j beyond ±`least`.
    """
    coefficients = linalg.solve_triangular(root, directions)
    size = np.abs(coefficients).max(axis=1, initial=0) * np.abs(np.diag(root))
    return np.flatnonzero(size > least)


def collinear_sets(root: Array, names: Sequence[str]) -> list[str]:
    """Describe each column that the earlier ones determine."""
    norms = np.linalg.norm(root, axis=0)
    scaled = root / np.where(norms > 0, norms, 1.0)
    if np.abs(np.diag(scaled)).min() > _COLLINEAR:
        return []
    findings: list[str] = []
    basis: list[int] = []
    for j, name in enumerate(names):
        solution = np.linalg.lstsq(scaled[:, basis], scaled[:, j], rcond=1e-14)[0]
        if norms[j] == 0:
            findings.append(f"{name!r} is always zero")
        elif np.linalg.norm(scaled[:, j] - scaled[:, basis] @ solution) > _COLLINEAR:
            basis.append(j)
        else:
            partners = (names[k] for k, c in zip(basis, solution, strict=True) if abs(c) > 1e-8)
            findings.append(f"{name!r} is determined by {listing(partners)}")
    return findings
