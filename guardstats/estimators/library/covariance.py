"""From influence rows to the library's covariance and its Bayesian bootstrap draws.

The work goes by chunks of units, so that no array has a row for every unit and a column for
every coefficient of the library. There are k domains, p terms and m draws.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from guardstats._arguments import Stream, generator
from guardstats._parallel import in_threads
from guardstats._typing import Array
from guardstats.estimators.library.library import normal_draws
from guardstats.models.rows import distinct_units
from guardstats.models.sampling import SamplingDesign

MIN_CHUNK_UNITS = 512
# One pair of rows costs about this many times more by itself than inside a dense product.
_SPARSE_COST = 50
_CHUNK_CELLS = 200_000
_NORMAL_FROM_UNITS = 20_000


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
    last = max((row_set.units.max() for row_set in row_sets), default=-1)
    active = np.zeros(last + 1, dtype=bool)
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


@dataclass(frozen=True)
class Moments:
    """C, (k, p, k, p), and each draw's B^[m] − B̂, (m, p, k), and V^[m], (m, k, k)."""

    covariance: Array
    shifts: Array
    uncertainty: Array


@dataclass(frozen=True)
class _DirichletGroup:
    """Adjacent units that share one Dirichlet distribution.

    A group is `normal` if it has very many units and no labels. Its reweighted sum is then
    drawn from its normal limit, with exactly its covariance, and its part of V is held fixed.
    """

    start: int
    stop: int
    normal: bool


def _dirichlet_groups(row_sets: Sequence[SortedRows]) -> list[_DirichletGroup]:
    """Put each unit with the first set that has it, in the order that numbered the units."""
    ends = np.maximum.accumulate([s.units[-1] + 1 for s in row_sets]).tolist()
    return [
        _DirichletGroup(
            start,
            stop,
            stop - start >= _NORMAL_FROM_UNITS
            and not any(s.rows.labeled and len(s.among(start, stop)) for s in row_sets),
        )
        for start, stop in itertools.pairwise([0, *ends])
        if stop > start
    ]


def accumulate(
    row_sets: Sequence[InfluenceRows],
    projections: Sequence[Array | None],
    ranks: Array,
    n_terms: int,
    n_draws: int,
    seed: int,
    n_jobs: int | None = None,
) -> Moments:
    """Form C = Σ_u r_u r_uᵀ, and for each draw Σ_u (g_u − 1) r_u and Σ_u g_u ⟨r_uℓ, r_uℓ'⟩.

    r_u, (k, p), is the sum of unit u's influence rows, refitted by each domain's Π, (p, p), in
    `projections`. The g_u are Dirichlet weights, with mean 1 in each group.
    """
    ordered, size = sort_rows(row_sets), len(ranks)
    # A chunk's cross-product must be worth the cost of adding it to C.
    step = max(_CHUNK_CELLS // (size * n_terms), MIN_CHUNK_UNITS, size * n_terms // 2)
    chunks = [
        (s, start) for s in _dirichlet_groups(ordered) for start in range(s.start, s.stop, step)
    ]

    def summarise(chunk: tuple[_DirichletGroup, int]) -> tuple[Array, Sums]:
        group, start = chunk
        # The first row of weights stays 1, and gives the unweighted sums.
        weights = np.ones((0 if group.normal else n_draws + 1, min(step, group.stop - start)))
        generator(seed, Stream.DRAWS, start).standard_exponential(out=weights[1:])
        return weights.sum(axis=1), sum_units(ordered, projections, start, weights, n_terms)

    covariance = np.zeros((size, n_terms, size, n_terms))
    shifts, sums = np.zeros((2, n_draws + 1, size, n_terms))
    uncertainty, squares = np.zeros((2, n_draws + 1, size, size))
    mass = np.zeros(n_draws + 1)
    parts = in_threads(summarise, chunks, n_jobs)
    for (group, start), (total, part) in zip(chunks, parts, strict=True):
        is_last = start + step >= group.stop
        if group.normal:
            if start == group.start:
                limit = np.zeros_like(covariance)
            limit[part.left, :, part.right] += part.gram
            if is_last:
                covariance += limit
                uncertainty += np.einsum("kplp->kl", limit)
                rng = generator(seed, Stream.DRAWS, group.start)
                shifts[1:] += normal_draws(limit, ranks, n_draws, rng)
            continue
        covariance[part.left, :, part.right] += part.gram
        mass += total
        sums[:, part.columns] += part.linear
        squares[:, part.left, part.right] += part.inner
        if is_last:
            to_mean_one = (mass[0] / mass)[:, None, None]
            shifts += sums * to_mean_one - sums[0]
            uncertainty += squares * to_mean_one
            mass[:], sums[:], squares[:] = 0, 0, 0
    return Moments(covariance, shifts[1:].transpose(0, 2, 1), uncertainty[1:])
