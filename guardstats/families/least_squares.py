"""Weighted least squares, with a leave-one-out influence row for each independent unit."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.families.rank import split_directions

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
    unidentified : ndarray
        An orthonormal basis of the directions of which the rows say nothing.
    design_effect : float
        By how much weights and clusters multiply the variance: Kish's factor times CR3 / HC3.
    """

    coefficients: Array
    residuals: Array
    units: Array
    influence: Array
    gram: Array
    mean_square: float
    n_saturated: int
    unidentified: Array
    design_effect: float

    @property
    def rank(self) -> int:
        """The number of directions that the rows identify."""
        return len(self.coefficients) - self.unidentified.shape[1]

    @property
    def degrees_of_freedom(self) -> int:
        """N − p for independent rows, and the number of clusters less one for clusters."""
        n_rows, n_units = len(self.residuals), len(self.units)
        return n_rows - self.rank if n_units == n_rows or n_rows == self.rank else n_units - 1


def least_squares(
    design: Array, outcome: Array, share: Array, units: Array, noise: float = 1.0
) -> Regression:
    """Fit by QR, with influence rows (AᵀWA − A_gᵀW_gA_g)⁻¹ A_gᵀW_g e_g.

    That is the change in β̂ when unit g is left out: HC3 for single rows, CR3 for clusters. β̂ is
    zero in any direction that the rows do not identify. `noise` stands in for the residual
    variance if they leave no residual.
    """
    n_rows, scale = len(design), np.sqrt(share)
    basis, root = linalg.qr(design * scale[:, None], mode="economic")
    span, unidentified = split_directions(root * np.sqrt(len(root)))
    if unidentified.size:
        basis, root = linalg.qr(design @ span * scale[:, None], mode="economic")
    else:
        span = np.eye(len(root))
    coefficients = span @ linalg.solve_triangular(root, basis.T @ (outcome * scale))
    residuals = outcome - design @ coefficients
    mean_square = float(share @ residuals**2)
    spare = n_rows - len(root)
    spread = np.sqrt(mean_square * n_rows / spare if spare else noise) * scale
    distinct, scores, n_saturated = _unit_scores(basis, residuals * scale, spread, units)
    design_effect = max(n_rows * float(share @ share), 1.0)
    if len(distinct) < n_rows:
        alone = _unit_scores(basis, residuals * scale, spread, np.arange(n_rows))[1]
        design_effect *= max((scores**2).sum() / max((alone**2).sum(), 1e-300), 1.0)
    influence = linalg.solve_triangular(root, scores.T).T @ span.T
    gram = span @ root.T @ root @ span.T
    return Regression(
        coefficients,
        residuals,
        distinct,
        influence,
        gram,
        mean_square,
        n_saturated,
        unidentified,
        design_effect,
    )


def _unit_scores(
    basis: Array, residuals: Array, spread: Array, units: Array
) -> tuple[Array, Array, int]:
    """Give the distinct units, their leave-out scores, and how many have leverage 1."""
    order = np.argsort(units, kind="stable")
    distinct, starts, sizes = np.unique(units[order], return_index=True, return_counts=True)
    scores = np.empty((len(distinct), basis.shape[1]))
    n_saturated = 0
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for batch in np.array_split(alike, 1 + len(alike) * size * basis.shape[1] // _BATCH_CELLS):
            rows = order[starts[batch, None] + np.arange(size)]
            scores[batch], saturated = _leave_out(basis[rows], residuals[rows], spread[rows])
            n_saturated += saturated
    return distinct, scores, n_saturated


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
