"""Each unit's score when it is left out of the fit: HC3 for a row, and CR3 for a cluster."""

from functools import singledispatch
from typing import Any

import numpy as np

from guardstats._typing import Array

_FULL_LEVERAGE = 1 - 1e-8
_BATCH_CELLS = 2_000_000


@singledispatch
def unit_scores(
    basis: Any, residuals: Array, spread: Array, units: Array, power: float = 1
) -> tuple[Array, Array, int]:
    """Give the distinct units, their leave-out scores, and how many have leverage 1."""
    if (np.diff(units) > 0).all():
        return units, *_leave_out(basis[:, None], residuals[:, None], spread[:, None], power)
    order = np.argsort(units, kind="stable")
    distinct, starts, sizes = np.unique(units[order], return_index=True, return_counts=True)
    scores = np.empty((len(distinct), basis.shape[1]))
    n_saturated = 0
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for batch in np.array_split(alike, 1 + len(alike) * size * basis.shape[1] // _BATCH_CELLS):
            rows = order[starts[batch, None] + np.arange(size)]
            scores[batch], saturated = _leave_out(basis[rows], residuals[rows], spread[rows], power)
            n_saturated += saturated
    return distinct, scores, n_saturated


def _leave_out(basis: Array, residuals: Array, spread: Array, power: float) -> tuple[Array, int]:
    """Give (I − QᵀQ)^(−power) Qᵀe for a stack of units with equally many rows.

    Along a direction with leverage 1 there is no residual. It gets the pooled residual spread,
    as if the unit's rows were perfectly correlated.
    """
    if basis.shape[1] == 1:
        leverage = np.einsum("urp,urp->ur", basis, basis)
        alone = leverage > _FULL_LEVERAGE
        lengths = np.where(alone, spread, residuals / np.where(alone, 1.0, 1 - leverage) ** power)
        return basis[:, 0] * lengths, int(alone.sum())
    left, singular, right = np.linalg.svd(basis, full_matrices=False)
    saturated = singular**2 > _FULL_LEVERAGE
    for unit in np.flatnonzero(saturated.sum(axis=1) == 1):
        # The sign of that axis counts, and must not come from the rounding in a zero.
        if (
            np.linalg.svd(basis[unit].round(8) + 0.0, full_matrices=False)[2][0] @ right[unit, 0]
            < 0
        ):
            right[unit, 0] *= -1
    for unit in np.flatnonzero(saturated.sum(axis=1) > 1):
        # Rounding picks the axes of equal singular values, so let the order of the rows do it.
        tied, places = saturated[unit], np.sqrt(np.arange(1, basis.shape[1] + 1))
        axes = left[unit][:, tied]
        rotation = np.linalg.eigh((axes.T * places) @ axes)[1]
        rotation *= np.where(places @ axes @ rotation < 0, -1, 1)
        left[unit][:, tied], right[unit][tied] = axes @ rotation, rotation.T @ right[unit][tied]
    along = np.einsum("urk,ur->uk", left, residuals) * singular
    along /= np.where(saturated, 1.0, 1 - singular**2) ** power
    along = np.where(saturated, np.einsum("urk,ur->uk", np.abs(left), spread), along)
    return np.einsum("uk,ukp->up", along, right), int(saturated.any(axis=1).sum())
