"""Weighted least squares, with a leave-one-out influence row for each independent unit."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from guardstats._typing import Array

_FULL_LEVERAGE = 1 - 1e-8
_BATCH_CELLS = 2_000_000


@dataclass(frozen=True)
class Regression:
    """A least squares fit.

    Attributes
    ----------
    influence : ndarray
        A row for each of `units`; the covariance is its cross-product.
    gram, mean_square : ndarray, float
        The weighted means of AAᵀ and of the squared residuals.
    n_saturated : int
        How many units have leverage 1.
    """

    coefficients: Array
    residuals: Array
    units: Array
    influence: Array
    gram: Array
    mean_square: float
    n_saturated: int

    @property
    def degrees_of_freedom(self) -> int:
        """N − p for independent rows, and the number of clusters less one for clusters."""
        n_rows, n_units = len(self.residuals), len(self.units)
        return n_rows - len(self.coefficients) if n_units == n_rows else n_units - 1


def least_squares(design: Array, outcome: Array, share: Array, units: Array) -> Regression:
    """Fit by QR, with influence rows (AᵀWA − A_gᵀW_gA_g)⁻¹ A_gᵀW_g e_g.

    That is the change in β̂ when unit g is left out: HC3 for single rows, CR3 for clusters.
    """
    n_rows, n_terms = design.shape
    scale = np.sqrt(share)
    basis, root = linalg.qr(design * scale[:, None], mode="economic")
    coefficients = linalg.solve_triangular(root, basis.T @ (outcome * scale))
    residuals = outcome - design @ coefficients
    mean_square = float(share @ residuals**2)
    spread = np.sqrt(mean_square * n_rows / (n_rows - n_terms))

    order = np.argsort(units, kind="stable")
    distinct, starts, sizes = np.unique(units[order], return_index=True, return_counts=True)
    scores = np.empty((len(distinct), n_terms))
    n_saturated = 0
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for batch in np.array_split(alike, 1 + len(alike) * size * n_terms // _BATCH_CELLS):
            rows = order[starts[batch, None] + np.arange(size)]
            scores[batch], saturated = _leave_out(
                basis[rows], (residuals * scale)[rows], spread * scale[rows]
            )
            n_saturated += saturated
    influence = linalg.solve_triangular(root, scores.T).T
    return Regression(
        coefficients, residuals, distinct, influence, root.T @ root, mean_square, n_saturated
    )


def _leave_out(basis: Array, residuals: Array, spread: Array) -> tuple[Array, int]:
    """Give (I − QᵀQ)⁻¹Qᵀe for a stack of units with equally many rows.

    Along a direction with leverage 1 there is no residual. It gets the pooled residual spread,
    as if the unit's rows were perfectly correlated.
    """
    if basis.shape[1] == 1:
        singular = np.linalg.norm(basis, axis=2)
        left = np.ones((len(basis), 1, 1))
        right = basis / np.where(singular > 0, singular, 1.0)[:, :, None]
    else:
        left, singular, right = np.linalg.svd(basis, full_matrices=False)
    saturated = singular**2 > _FULL_LEVERAGE
    along = np.einsum("urk,ur->uk", left, residuals) * singular
    along /= np.where(saturated, 1.0, 1 - singular**2)
    along = np.where(saturated, np.einsum("urk,ur->uk", np.abs(left), spread), along)
    return np.einsum("uk,ukp->up", along, right), int(saturated.any(axis=1).sum())
