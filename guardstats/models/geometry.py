"""The target's geometry: whitened coordinates, rank and collinearity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.models.matrices import condensed, divided

NEGLIGIBLE = 1e-7
_COLLINEAR = 1e-11


def split_directions(whitened: Any) -> tuple[Array, Array]:
    """Give orthonormal bases of the directions in which A varies, and in which it is always zero.

    For A of (n, p) and rank r, they are the right singular vectors of A / √n, (p, r) and
    (p, p − r). The latter arise from too few rows, a level that no row has, or a covariate held
    constant.
    """
    size, whitened = whitened.shape[1], condensed(whitened)
    # The cross-product is much cheaper than QR, and settles all but the doubtful cases.
    if len(whitened) and np.linalg.eigvalsh(gram := whitened.T @ whitened)[0] > 1e-8 * max(
        np.trace(gram), len(whitened)
    ):
        return np.eye(size), np.zeros((size, 0))
    triangle = np.linalg.qr(whitened / np.sqrt(max(len(whitened), 1)), mode="r")
    _, singular, right = np.linalg.svd(triangle)
    rank = (singular > NEGLIGIBLE).sum()
    return right[:rank].T, right[rank:].T


def unidentified_directions(whitened: Array) -> Array:
    """Give the null space, (p, p − r), of the rows: the directions of which they say nothing."""
    return split_directions(whitened)[1]


def identifies_all(whitened: Array) -> bool:
    """Say whether a regression on these rows has one solution, and residuals."""
    return len(whitened) > whitened.shape[1] and unidentified_directions(whitened).size == 0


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
