"""From influence rows to the library's covariance and its Bayesian bootstrap draws.

The rows of one unit are added first, across pools too. The work goes by chunks of units, so
that no array has a row for every unit and a column for every coefficient of the library.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from guardstats._parallel import in_threads
from guardstats._typing import Array
from guardstats.dml.seeds import Stream, generator

_CHUNK_CELLS = 400_000
_MIN_CHUNK_UNITS = 512


@dataclass(frozen=True)
class Pool:
    """Rows that bear on the adjacent library columns `first` to `last` − 1.

    `influence` maps positions among the rows to an array of rows × columns × terms.
    """

    units: Array
    first: int
    last: int
    influence: Callable[[Any], Array]


def labeled_pool(units: Array, column: int, influence: Array) -> Pool:
    """Wrap influence rows that bear on one column."""
    return Pool(units, column, column + 1, lambda rows: influence[rows, None, :])


@dataclass(frozen=True)
class Moments:
    """C as domains × terms × domains × terms, and each draw's B^[m] − B̂ and V^[m]."""

    covariance: Array
    shifts: Array
    uncertainty: Array


@dataclass(frozen=True)
class _Sorted:
    """A pool with its units renumbered without gaps, and put in order."""

    pool: Pool
    units: Array
    order: Array | None

    def add_to(self, out: Array, start: int, first: int) -> None:
        low, high = np.searchsorted(self.units, [start, start + len(out)])
        columns = slice(self.pool.first - first, self.pool.last - first)
        # Large clusters must not make a chunk large.
        for begin in range(low, high, max(len(out), _MIN_CHUNK_UNITS)):
            span = slice(begin, min(begin + max(len(out), _MIN_CHUNK_UNITS), high))
            units = self.units[span] - start
            rows = self.pool.influence(span if self.order is None else self.order[span])
            heads = np.flatnonzero(np.diff(units, prepend=-1))
            if len(heads) < len(units):
                rows = np.add.reduceat(rows, heads)
            adjacent = units[-1] - units[0] + 1 == len(heads)
            out[slice(units[0], units[-1] + 1) if adjacent else units[heads], columns] += rows

    def meets(self, start: int, stop: int) -> bool:
        low, high = np.searchsorted(self.units, [start, stop])
        return bool(high > low)


def _sort(pools: Sequence[Pool]) -> list[_Sorted]:
    active = np.zeros(max(pool.units.max() for pool in pools) + 1, dtype=bool)
    for pool in pools:
        active[pool.units] = True
    number = np.cumsum(active) - 1
    result = []
    for pool in pools:
        units = number[pool.units]
        order = None if (units[1:] >= units[:-1]).all() else np.argsort(units, kind="stable")
        result.append(_Sorted(pool, units if order is None else units[order], order))
    return result


def _unit_rows(
    pools: Sequence[_Sorted], projections: Sequence[Array | None], start: int, stop: int, p: int
) -> tuple[slice, Array]:
    """Give the columns that some units bear on, and the units' summed rows there."""
    present = [s for s in pools if s.meets(start, stop)]
    first, last = min(s.pool.first for s in present), max(s.pool.last for s in present)
    if first == 0 and any(projection is not None for projection in projections):
        last = len(projections)
    rows = np.zeros((stop - start, last - first, p))
    for pool in present:
        pool.add_to(rows, start, first)
    for column, projection in enumerate(projections[first:last]):
        if projection is not None:
            target = rows[:, 0] if first == 0 else 0.0
            rows[:, column] += (target - rows[:, column]) @ projection
    return slice(first, last), rows


def accumulate(
    pools: Sequence[Pool],
    projections: Sequence[Array | None],
    n_terms: int,
    n_draws: int,
    seed: int,
    n_jobs: int | None = None,
) -> Moments:
    """Form C = Σ_u r_u r_uᵀ, and for each draw Σ_u (g_u − 1) r_u and Σ_u g_u ⟨r_uℓ, r_uℓ'⟩.

    The g_u are Dirichlet weights with mean 1 in each pool. A unit that is in several pools
    belongs to the first, in the order in which the units were numbered.
    """
    ordered = _sort(pools)
    size = len(projections)
    ends = np.maximum.accumulate([s.units[-1] + 1 for s in ordered])
    step = max(_CHUNK_CELLS // (size * n_terms), _MIN_CHUNK_UNITS)
    chunks = [
        (start, min(start + step, end), end)
        for begin, end in zip([0, *ends[:-1]], ends, strict=True)
        for start in range(begin, end, step)
    ]

    def summarise(chunk: tuple[int, int, int]) -> tuple[Any, ...]:
        start, stop, _ = chunk
        columns, rows = _unit_rows(ordered, projections, start, stop, n_terms)
        flat = rows.reshape(len(rows), -1)
        inner = np.einsum("ukp,ulp->ukl", rows, rows).reshape(len(rows), -1)
        # The extra row of ones gives the unweighted sums in the same product.
        weights = np.ones((n_draws + 1, len(rows)))
        generator(seed, Stream.DRAWS, int(start)).standard_exponential(out=weights[1:])
        return columns, flat.T @ flat, weights.sum(axis=1), weights @ flat, weights @ inner

    covariance = np.zeros((size, n_terms, size, n_terms))
    shifts, sums = np.zeros((2, n_draws + 1, size, n_terms))
    uncertainty, squares = np.zeros((2, n_draws + 1, size, size))
    mass = np.zeros(n_draws + 1)
    for (_, stop, end), part in zip(chunks, in_threads(summarise, chunks, n_jobs), strict=True):
        columns, gram, total, linear, quadratic = part
        width = columns.stop - columns.start
        covariance[columns, :, columns] += gram.reshape(width, n_terms, width, n_terms)
        mass += total
        sums[:, columns] += linear.reshape(-1, width, n_terms)
        squares[:, columns, columns] += quadratic.reshape(-1, width, width)
        if stop == end:
            to_mean_one = (mass[0] / mass)[:, None, None]
            shifts += sums * to_mean_one - sums[0]
            uncertainty += squares * to_mean_one
            mass[:], sums[:], squares[:] = 0, 0, 0
    return Moments(covariance, shifts[1:].transpose(0, 2, 1), uncertainty[1:])
