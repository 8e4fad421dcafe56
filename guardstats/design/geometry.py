"""The target's geometry: the root of Σ̂, whitened coordinates, and collinearity."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.families.cells import divided
from guardstats.families.family import Family
from guardstats.families.hazard import Hazard

_CHUNK_ROWS = 4_096
_COLLINEAR = 1e-11


def second_moment_root(design: Array, weights: Array) -> Array:
    """Give the upper triangular R with RᵀR = Σ wᵢAᵢAᵢᵀ / Σ wᵢ.

    QR of the rows, a chunk at a time, keeps the digits that forming AᵀA would lose for terms
    such as a calendar year and its square.
    """
    n_terms = design.shape[1]
    scale = np.sqrt(weights / weights.sum())
    root = np.zeros((n_terms, n_terms))
    for start in range(0, len(design), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        stacked = np.empty((n_terms + len(scale[rows]), n_terms), order="F")
        stacked[:n_terms] = root
        np.multiply(design[rows], scale[rows, None], out=stacked[n_terms:])
        root = np.triu(linalg.lapack.dgeqrf(stacked, overwrite_a=True)[0][:n_terms])
    return root * np.where(np.diag(root) < 0, -1.0, 1.0)[:, None]


def design_root(family: Family, design: Array, weights: Array) -> Array:
    """Give R for a model's rows, each of which stands for its cells if there is a baseline."""
    if isinstance(family, Hazard):
        return family.root(second_moment_root(design[:, family.n_steps - 1 :], weights))
    return second_moment_root(design, weights)


def whiten(design: Array, root: Array) -> Array:
    """Give A R⁻¹, whose second moment in the target is the identity.

    A coefficient β becomes Rβ and a contrast a becomes R⁻ᵀa, so ‖β‖²_Σ is a sum of squares.
    """
    return divided(design, root)


def unwhiten(coefficients: Array, root: Array) -> Array:
    """Give R⁻¹b, the coefficients in the user's units."""
    return linalg.solve_triangular(root, coefficients)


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
