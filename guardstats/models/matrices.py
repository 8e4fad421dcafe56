"""The algebra that a fit needs of a design A, (n, p).

Each function is for an array. A design that is never written out registers its own version.
"""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._typing import Array

_WELL_CONDITIONED = 1e4
_CHUNK_ROWS = 4_096


@singledispatch
def information(design: Any, weights: Array) -> Array:
    """Give Σ w AAᵀ, (p, p), for `weights` of (n,)."""
    if weights.min(initial=0) < 0:
        return (design.T * weights) @ design
    scaled = design * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


@singledispatch
def least_squares(design: Any, weights: Array, values: Array) -> Array:
    """Give the β, (p,), that minimises Σ w(value − Aᵀβ)², roughly: it is for a starting point."""
    weighted = design.T * weights
    return np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-14)[0]


@singledispatch
def divided(design: Any, root: Array) -> Any:
    """Give A R⁻¹ for an upper triangular R, (p, p)."""
    return linalg.blas.dtrsm(1.0, root, design, side=1)


@singledispatch
def factorise(design: Any, scale: Array) -> tuple[Any, Array]:
    """Give Q and R of the scaled rows; by Cholesky, which is faster, where that loses no digits."""
    weighted = np.multiply(design, scale[:, None], order="F")
    gram = weighted.T @ weighted
    if len(gram) == 0 or np.linalg.cond(gram) > _WELL_CONDITIONED:
        return linalg.qr(weighted, mode="economic")
    root = linalg.cholesky(gram)
    inverse = linalg.solve_triangular(root, np.eye(len(root)))
    return linalg.blas.dtrmm(1.0, inverse, weighted, side=1, overwrite_b=True), root


@singledispatch
def squared_lengths(design: Any) -> Array:
    """Give ‖A‖² for each row, which in an orthonormal basis is its leverage."""
    return (design**2).sum(axis=1)


@singledispatch
def leverages(design: Any, scale: Array) -> Array:
    """Give the leverages, (n,), of the rows times `scale`."""
    return squared_lengths(np.linalg.qr(design * scale[:, None])[0])


@singledispatch
def condensed(design: Any) -> Array:
    """Give an array whose rows have the same mean of AAᵀ."""
    return design


@singledispatch
def labels_of(design: Any) -> tuple[Array, int]:
    """Give the number of the label that each row belongs to, (n,), and the count of labels."""
    return np.arange(len(design)), len(design)


@singledispatch
def label_totals(design: Any, values: Array) -> Array:
    """Give Σ vA within each label, (labels, p), for `values` of (n,)."""
    return design * values[:, None]


@singledispatch
def with_columns(design: Any, columns: Array) -> Any:
    """Add columns that have a value for each label."""
    return np.hstack([design, columns])


@singledispatch
def stacked(design: Any, others: Sequence[Any]) -> Any:
    """Put other designs' rows below these."""
    return np.concatenate([design, *others])


@singledispatch
def alternating_signs(design: Any, units: Array) -> Array:
    """Give ±1 for each row, (n,), so that made-up residuals of different units do not add up."""
    return (-1.0) ** units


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
