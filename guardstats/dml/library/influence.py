"""Influence rows, added within each unit, across domains too, and summed over a chunk of units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from guardstats._typing import Array
from guardstats.samples.designs import SamplingDesign
from guardstats.samples.rows import distinct_units

MIN_CHUNK_UNITS = 512
# One pair of rows costs about this many times more by itself than inside a dense product.
_SPARSE_COST = 50


@dataclass(frozen=True)
class InfluenceRows:
    """A set of n rows that bear on the adjacent library columns `first` to `last` − 1.

    `units` is (n,). `influence` maps positions among the rows to an array of (positions,
    last − first, p), for p terms.
    """

    units: Array
    first: int
    last: int
    influence: Callable[[Any], Array]
    labeled: bool = False


def labeled_rows(
    units: Array, column: int, influence: Array, linear_map: Array | None = None
) -> InfluenceRows:
    """Wrap the influence rows, (n, p), of labels that bear on one column; times a map, (p, p)."""

    def some(rows: Any) -> Array:
        return (influence[rows] if linear_map is None else influence[rows] @ linear_map)[:, None]

    return InfluenceRows(units, column, column + 1, some, labeled=True)


def scaled_rows(row_set: InfluenceRows, sampling: SamplingDesign) -> InfluenceRows:
    """Give each row the design's small-sample factor."""
    return replace(
        row_set,
        influence=lambda rows: sampling.scaled(row_set.units[rows], row_set.influence(rows)),
    )


@dataclass(frozen=True)
class SortedRows:
    """Influence rows with their units renumbered without gaps, and put in order."""

    rows: InfluenceRows
    units: Array
    order: Array | None

    def add_to(self, out: Array, start: int, first: int) -> None:
        """Add the rows into `out`, whose corner is unit `start` and column `first`."""
        low, high = np.searchsorted(self.units, [start, start + len(out)])
        columns = slice(self.rows.first - first, self.rows.last - first)
        # Large clusters must not make a chunk large.
        for begin in range(low, high, max(len(out), MIN_CHUNK_UNITS)):
            span = slice(begin, min(begin + max(len(out), MIN_CHUNK_UNITS), high))
            units = self.units[span] - start
            rows = self.rows.influence(span if self.order is None else self.order[span])
            heads = np.flatnonzero(np.diff(units, prepend=-1))
            if len(heads) < len(units):
                rows = np.add.reduceat(rows, heads)
            adjacent = units[-1] - units[0] + 1 == len(heads)
            out[slice(units[0], units[-1] + 1) if adjacent else units[heads], columns] += rows

    def among(self, start: int, stop: int) -> Array:
        """Give the units of the rows that belong to a range of units."""
        low, high = np.searchsorted(self.units, [start, stop])
        return self.units[low:high]


def sort_rows(row_sets: Sequence[InfluenceRows]) -> list[SortedRows]:
    """Number the units that have any row without gaps, and order each set of rows by them."""
    active = np.zeros(max(row_set.units.max() for row_set in row_sets) + 1, dtype=bool)
    for row_set in row_sets:
        active[row_set.units] = True
    number = np.cumsum(active) - 1
    result = []
    for row_set in row_sets:
        units = number[row_set.units]
        order = None if (units[1:] >= units[:-1]).all() else np.argsort(units, kind="stable")
        result.append(SortedRows(row_set, units if order is None else units[order], order))
    return result


@dataclass(frozen=True)
class Sums:
    """A chunk's Σ r rᵀ and, for each of m rows of weights g, its Σ g r and Σ g ⟨r_ℓ, r_ℓ'⟩.

    Over c columns, they are (c, p, c, p), (m, c, p) and (m, c, c). `columns` places `linear` in the
    library, and `left` and `right` place the other two. They are slices, or arrays that list the
    pairs which are not zero; `gram` is then (pairs, p, p), and `inner` (m, pairs).
    """

    columns: Any
    left: Any
    right: Any
    gram: Array
    linear: Array
    inner: Array


def sum_units(
    row_sets: Sequence[SortedRows],
    projections: Sequence[Array | None],
    start: int,
    weights: Array,
    n_terms: int,
) -> Sums:
    """Sum over the units from `start` on, one for each column of `weights`, (m, units)."""
    n_units = weights.shape[1]
    present = [s for s in row_sets if len(s.among(start, start + n_units))]
    first, last = min(s.rows.first for s in present), max(s.rows.last for s in present)
    if 0 < first < last - 1 and all(s.rows.labeled for s in present):
        members = [distinct_units(s.among(start, start + n_units)) - start for s in present]
        n_pairs = (np.bincount(np.concatenate(members)) ** 2).sum()
        if _SPARSE_COST * n_pairs < n_units * (last - first) ** 2:
            return _sparse_sums(present, members, projections, start, weights, n_terms)
    if first == 0 and any(projection is not None for projection in projections):
        last = len(projections)
    rows, columns = _unit_rows(present, projections, start, (n_units, last - first, n_terms), first)
    flat = rows.reshape(n_units, -1)
    inner = rows @ rows.transpose(0, 2, 1) if len(weights) else np.zeros((n_units, 0))
    gram = (flat.T @ flat).reshape(rows.shape[1:] * 2)
    linear, squares = np.tensordot(weights, rows, 1), np.tensordot(weights, inner, 1)
    return Sums(columns, columns, columns, gram, linear, squares)


def _unit_rows(
    row_sets: Sequence[SortedRows],
    projections: Sequence[Array | None],
    start: int,
    shape: tuple[int, int, int],
    first: int,
) -> tuple[Array, slice]:
    """Add the rows by unit, (units, c, p), and refit what is not borrowed: r_ℓ + Π(r₀ − r_ℓ)."""
    rows, columns = np.zeros(shape), slice(first, first + shape[1])
    for row_set in row_sets:
        row_set.add_to(rows, start, first)
    for column, projection in enumerate(projections[columns]):
        if projection is not None:
            target = rows[:, 0] if first == 0 else 0.0
            rows[:, column] += (target - rows[:, column]) @ projection
    return rows, columns


def _sparse_sums(
    row_sets: Sequence[SortedRows],
    members: Sequence[Array],
    projections: Sequence[Array | None],
    start: int,
    weights: Array,
    n_terms: int,
) -> Sums:
    """Sum pair by pair, for units that each have labels in only a few of many sources."""
    shape = (weights.shape[1], 1, n_terms)
    parts = [
        _unit_rows([s], projections, start, shape, s.rows.first)[0][units, 0]
        for s, units in zip(row_sets, members, strict=True)
    ]
    linear = np.stack(
        [weights[:, u] @ part for u, part in zip(members, parts, strict=True)], axis=1
    )
    columns = np.array([s.rows.first for s in row_sets])
    rows, unit = np.concatenate(parts), np.concatenate(members)
    column = np.repeat(columns, [len(units) for units in members])

    in_unit = _indicator(unit)
    one, other = (in_unit.T @ in_unit).nonzero()
    blocks, block = np.unique(column[one] * len(projections) + column[other], return_inverse=True)
    by_block = _indicator(block)
    gram = by_block @ (rows[one, :, None] * rows[other, None, :]).reshape(len(one), -1)
    inner = by_block @ (weights[:, unit[one]] * (rows[one] * rows[other]).sum(axis=1)).T
    left, right = np.divmod(blocks, len(projections))
    return Sums(columns, left, right, gram.reshape(-1, n_terms, n_terms), linear, inner.T)


def _indicator(groups: Array) -> Any:
    """Give the groups × items matrix that sums the items of each group."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
