"""From influence rows to the library's covariance and its Bayesian bootstrap draws.

The rows of one unit are added first, across pools too. The work goes by chunks of units, so
that no array has a row for every unit and a column for every coefficient of the library.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from guardstats._parallel import in_threads
from guardstats._typing import Array
from guardstats.dml.library import normal_draws
from guardstats.dml.seeds import Stream, generator

_CHUNK_CELLS = 200_000
_MIN_CHUNK_UNITS = 512
_NORMAL_FROM_UNITS = 20_000


@dataclass(frozen=True)
class Pool:
    """Rows that bear on the adjacent library columns `first` to `last` − 1.

    `influence` maps positions among the rows to an array of rows × columns × terms.
    """

    units: Array
    first: int
    last: int
    influence: Callable[[Any], Array]
    labeled: bool = False


def labeled_pool(units: Array, column: int, influence: Array) -> Pool:
    """Wrap influence rows that bear on one column."""
    return Pool(units, column, column + 1, lambda rows: influence[rows, None, :], labeled=True)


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


@dataclass(frozen=True)
class _Stratum:
    """Adjacent units that share one Dirichlet distribution.

    A stratum is `normal` if it has very many units and no labels. Its reweighted sum is then
    drawn from its normal limit, with exactly its covariance, and its part of V is held fixed.
    """

    start: int
    stop: int
    normal: bool


def _strata(pools: Sequence[_Sorted]) -> list[_Stratum]:
    """Put each unit with the first pool that has it, in the order that numbered the units."""
    ends = np.maximum.accumulate([s.units[-1] + 1 for s in pools]).tolist()
    return [
        _Stratum(
            start,
            stop,
            stop - start >= _NORMAL_FROM_UNITS
            and not any(s.pool.labeled and s.meets(start, stop) for s in pools),
        )
        for start, stop in itertools.pairwise([0, *ends])
        if stop > start
    ]


def _reweighted_sums(rows: Array, n_draws: int, rng: np.random.Generator) -> tuple[Array, ...]:
    """Give Σg, Σg·r and Σg·⟨r_ℓ, r_ℓ'⟩: first for g = 1, then for each draw's exponential g."""
    weights = np.ones((n_draws + 1, len(rows)))
    rng.standard_exponential(out=weights[1:])
    inner = rows @ rows.transpose(0, 2, 1)
    return weights.sum(axis=1), np.tensordot(weights, rows, 1), np.tensordot(weights, inner, 1)


def accumulate(
    pools: Sequence[Pool],
    projections: Sequence[Array | None],
    ranks: Array,
    n_terms: int,
    n_draws: int,
    seed: int,
    n_jobs: int | None = None,
) -> Moments:
    """Form C = Σ_u r_u r_uᵀ, and for each draw Σ_u (g_u − 1) r_u and Σ_u g_u ⟨r_uℓ, r_uℓ'⟩.

    The g_u are Dirichlet weights, with mean 1 in each stratum.
    """
    ordered, size = _sort(pools), len(ranks)
    step = max(_CHUNK_CELLS // (size * n_terms), _MIN_CHUNK_UNITS)
    chunks = [(s, start) for s in _strata(ordered) for start in range(s.start, s.stop, step)]

    def summarise(chunk: tuple[_Stratum, int]) -> tuple[slice, Array, tuple[Array, ...]]:
        stratum, start = chunk
        stop = min(start + step, stratum.stop)
        columns, rows = _unit_rows(ordered, projections, start, stop, n_terms)
        flat = rows.reshape(len(rows), -1)
        gram = (flat.T @ flat).reshape(rows.shape[1:] * 2)
        if stratum.normal:
            return columns, gram, ()
        return columns, gram, _reweighted_sums(rows, n_draws, generator(seed, Stream.DRAWS, start))

    covariance = np.zeros((size, n_terms, size, n_terms))
    shifts, sums = np.zeros((2, n_draws + 1, size, n_terms))
    uncertainty, squares = np.zeros((2, n_draws + 1, size, size))
    mass = np.zeros(n_draws + 1)
    parts = in_threads(summarise, chunks, n_jobs)
    for (stratum, start), (columns, gram, reweighted) in zip(chunks, parts, strict=True):
        is_last = start + step >= stratum.stop
        if stratum.normal:
            if start == stratum.start:
                limit = np.zeros_like(covariance)
            limit[columns, :, columns] += gram
            if is_last:
                covariance += limit
                uncertainty += np.einsum("kplp->kl", limit)
                rng = generator(seed, Stream.DRAWS, stratum.start)
                shifts[1:] += normal_draws(limit, ranks, n_draws, rng)
            continue
        covariance[columns, :, columns] += gram
        mass += reweighted[0]
        sums[:, columns] += reweighted[1]
        squares[:, columns, columns] += reweighted[2]
        if is_last:
            to_mean_one = (mass[0] / mass)[:, None, None]
            shifts += sums * to_mean_one - sums[0]
            uncertainty += squares * to_mean_one
            mass[:], sums[:], squares[:] = 0, 0, 0
    return Moments(covariance, shifts[1:].transpose(0, 2, 1), uncertainty[1:])
