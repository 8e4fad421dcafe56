"""The target's geometry: whitened coordinates, rank and collinearity."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.models.matrices import condensed, divided, second_moment_root

NEGLIGIBLE = 1e-7
_COLLINEAR = 1e-11
# How far rounding moves an eigenvalue of a whitened cross-product from 0, and a leverage from 1.
_UNSEEN, _ROUNDING = 1e-12, 1e-6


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


def lone_directions(design: Array) -> Array:
    """Give u_i = A⁺e_i, (p, r), for each row i of A, (n, p), that has leverage 1.

    No other row says anything of u_i, so along it a fit to these rows returns that one's outcome.
    """
    values, vectors = np.linalg.eigh(design.T @ design)
    seen = values > _UNSEEN * values[-1]
    inverse_root = vectors[:, seen] / np.sqrt(values[seen])
    basis = design @ inverse_root
    return inverse_root @ basis[np.einsum("np,np->n", basis, basis) > 1 - _ROUNDING].T


def with_unvarying(information: Array, whitened: Array, each: float) -> Array:
    """Give the information, (p, p), the value `each` where the rows do not vary."""
    unvarying = unidentified_directions(whitened)
    return information + each * unvarying @ unvarying.T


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


def _dependent_columns(root: Array) -> dict[int, list[int]]:
    """Give each column that the earlier ones determine, with those that do."""
    norms = np.linalg.norm(root, axis=0)
    scaled = root / np.where(norms > 0, norms, 1.0)
    if np.abs(np.diag(scaled)).min() > _COLLINEAR:
        return {}
    found: dict[int, list[int]] = {}
    for j in range(len(root)):
        basis = [k for k in range(j) if k not in found]
        solution = np.linalg.lstsq(scaled[:, basis], scaled[:, j], rcond=1e-14)[0]
        if np.linalg.norm(scaled[:, j] - scaled[:, basis] @ solution) <= _COLLINEAR:
            found[j] = [k for k, c in zip(basis, solution, strict=True) if abs(c) > 1e-8]
    return found


def collinear_sets(root: Array, names: Sequence[str]) -> list[str]:
    """Describe each column that the earlier ones determine."""
    return [
        f"{names[j]!r} is determined by {listing(names[k] for k in partners)}"
        if partners
        else f"{names[j]!r} is always zero"
        for j, partners in _dependent_columns(root).items()
    ]


def completed_root(root: Array, spreads: Callable[[], Array]) -> Array:
    """Give the root of RᵀR + Σ s_j² e_je_jᵀ, over the columns j that the earlier ones determine.

    Each then counts as if it varied by its entry of `spreads`, (p,), apart from all the others.
    """
    if not (dependent := list(_dependent_columns(root))):
        return root
    rows = np.vstack([root, np.diag(spreads())[dependent]])
    return second_moment_root(rows, np.ones(len(rows))) * np.sqrt(len(rows))
