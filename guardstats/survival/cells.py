"""A design with a row for each patient and step of the baseline, never written out in full."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse

from guardstats._typing import Array
from guardstats.models import matrices
from guardstats.models.regression import unit_scores
from guardstats.models.rows import distinct_units

_WELL_CONDITIONED = 1e8
_CHUNK_CELLS = 16_384
# Leaving out a patient with less leverage than this changes its score by less than this share.
_SLIGHT_LEVERAGE = 0.005


@dataclass(frozen=True)
class Cells:
    """The (m, p) matrix whose row c is `scale`[c] × (`rows`[`row`[c]] + `steps`[`step`[c]]).

    `rows` is (n, p) and `steps` is (K, p). A product with it costs O(m + np), and its cross-product
    O(m + np²). Indexing writes out some of its rows.
    """

    rows: Array
    steps: Array
    row: Array
    step: Array
    scale: Array

    # So that numpy leaves ``vector @ cells`` to this class.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        """(m, p)."""
        return len(self.row), self.rows.shape[1]

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, cells: Any) -> Array:
        return (self.rows[self.row[cells]] + self.steps[self.step[cells]]) * self.scale[cells, None]

    def __matmul__(self, other: Array) -> Any:
        if other.ndim == 2:
            return self.mapped(lambda part: part @ other)
        return ((self.rows @ other)[self.row] + (self.steps @ other)[self.step]) * self.scale

    def __rmatmul__(self, values: Array) -> Array:
        table = self._table(values * self.scale)
        return table.sum(axis=1) @ self.rows + table.sum(axis=0) @ self.steps

    def _table(self, values: Array) -> Array:
        table = np.zeros((len(self.rows), len(self.steps)), order="F")
        table[self.row, self.step] = values
        return table

    def mapped(self, linear_map: Callable[[Array], Array]) -> "Cells":
        """Apply a linear function to every row."""
        return replace(self, rows=linear_map(self.rows), steps=linear_map(self.steps))

    def level_only(self) -> "Cells":
        """Give whitened cells in which each row is its stratum's mean row, at any time.

        The first K columns tell the stratum. A term that no row has stays unidentified.
        """
        strata = self.rows[:, : len(self.steps)]
        means = strata @ np.linalg.lstsq(strata, self.rows)[0]
        return replace(self, rows=means, steps=np.zeros_like(self.steps))

    def gram(self, weights: Array) -> Array:
        """Give Σ w AAᵀ, (p, p). With w as a table W, (n, K), the cross term is rowsᵀ W steps."""
        table = self._table(weights * self.scale**2)
        of_rows = matrices.information(self.rows, table.sum(axis=1))
        cross = self.rows.T @ table @ self.steps
        return of_rows + (self.steps.T * table.sum(axis=0)) @ self.steps + cross + cross.T

    def triangle(self, weights: Array) -> Array:
        """Give the upper triangular R with RᵀR = `gram`: by QR if Cholesky would lose digits."""
        gram = self.gram(weights)
        if np.linalg.cond(gram) < _WELL_CONDITIONED:
            return linalg.cholesky(gram)
        root = np.zeros_like(gram)
        for cells in (np.flatnonzero(self.step == k) for k in range(len(self.steps))):
            scaled = self[cells] * np.sqrt(weights[cells, None])
            root = linalg.qr(np.vstack([root, scaled]), mode="r")[0][: len(root)]
        return root

    def factorised(self, scale: Array) -> tuple["Cells", Array]:
        """Give Q and R of the rows times `scale`, (m,)."""
        root = self.triangle(scale**2)
        return replace(_divided(self, root), scale=self.scale * scale), root

    def totals(self, values: Array, groups: Array) -> Array:
        """Give Σ v A, (g, p), within each of the `groups`, (m,), which are numbered from 0."""
        totals = np.zeros((groups.max() + 1, self.shape[1]))
        # A chunk at a time, since the totals can be as large as the rows.
        for start in range(0, len(self), _CHUNK_CELLS):
            cells = slice(start, start + _CHUNK_CELLS)
            present, group = np.unique(groups[cells], return_inverse=True)
            weights = values[cells] * self.scale[cells]
            for part, index in ((self.rows, self.row), (self.steps, self.step)):
                used, column = np.unique(index[cells], return_inverse=True)
                totals[present] += sparse.csr_array((weights, (group, column))) @ part[used]
        return totals


matrices.information.register(Cells, Cells.gram)
matrices.factorise.register(Cells, Cells.factorised)


@matrices.least_squares.register
def _least_squares(design: Cells, weights: Array, values: Array) -> Array:
    return np.linalg.lstsq(design.gram(weights), (weights * values) @ design)[0]


@matrices.divided.register
def _divided(design: Cells, root: Array) -> Cells:
    return design.mapped(lambda part: matrices.divided(part, root))


@matrices.squared_lengths.register
def _squared_lengths(design: Cells) -> Array:
    table = 2 * design.rows @ design.steps.T + (design.steps**2).sum(axis=1)
    table += np.einsum("np,np->n", design.rows, design.rows)[:, None]
    return table[design.row, design.step] * design.scale**2


@matrices.leverages.register
def _leverages(design: Cells, scale: Array) -> Array:
    return _squared_lengths(design.factorised(scale)[0])


@matrices.condensed.register
def _condensed(design: Cells) -> Array:
    return design.triangle(np.full(len(design), design.shape[1] / len(design)))


@matrices.labels_of.register
def _labels_of(design: Cells) -> tuple[Array, int]:
    return design.row, len(design.rows)


@matrices.label_totals.register
def _label_totals(design: Cells, values: Array) -> Array:
    totals = design.totals(values, design.row)
    return np.pad(totals, [(0, len(design.rows) - len(totals)), (0, 0)])


@matrices.with_columns.register
def _with_columns(design: Cells, columns: Array) -> Cells:
    steps = np.pad(design.steps, [(0, 0), (0, columns.shape[1])])
    return replace(design, rows=np.hstack([design.rows, columns]), steps=steps)


@matrices.stacked.register(Cells)
def _stacked(design: Cells, others: Sequence[Cells]) -> Cells:
    parts = [design, *others]
    starts = np.cumsum([0, *(len(part.rows) for part in parts)])
    return Cells(
        np.vstack([part.rows for part in parts]),
        # A part has zeros for the steps of a stratum that it lacks.
        reduce(lambda a, b: np.where(a == 0, b, a), (part.steps for part in parts)),
        np.concatenate([part.row + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.step for part in parts]),
        np.concatenate([part.scale for part in parts]),
    )


@matrices.alternating_signs.register
def _alternating_signs(design: Cells, units: Array) -> Array:
    # Each step has a Walsh function of its own, so that their errors are uncorrelated.
    return (-1.0) ** np.bitwise_count(units & (design.step + 1))


@unit_scores.register
def _unit_scores(
    basis: Cells, residuals: Array, spread: Array, units: Array, power: float = 1
) -> tuple[Array, Array, int]:
    """Write out only the cells of the units whose leverage matters."""
    distinct = distinct_units(units)
    unit = np.searchsorted(distinct, units).astype(np.int32)
    heavy = np.bincount(unit, _squared_lengths(basis)) > _SLIGHT_LEVERAGE
    cells, scores = np.flatnonzero(heavy[unit]), basis.totals(residuals, unit)
    _, scores[heavy], n_saturated = unit_scores(
        basis[cells], residuals[cells], spread[cells], units[cells], power
    )
    return distinct, scores, n_saturated
