"""From influence rows to the library's covariance and its Bayesian bootstrap draws.

The work goes by chunks of units, so that no array has a row for every unit and a column for
every coefficient of the library. There are k domains, p terms and m draws.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from guardstats._parallel import in_threads
from guardstats._seeds import Stream, generator
from guardstats._typing import Array
from guardstats.dml.library.influence import (
    MIN_CHUNK_UNITS,
    InfluenceRows,
    SortedRows,
    Sums,
    sort_rows,
    sum_units,
)
from guardstats.dml.library.library import normal_draws

_CHUNK_CELLS = 200_000
_NORMAL_FROM_UNITS = 20_000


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
