"""Libraries made from one: centred, with more error, in a block, shifted, filled or written out.

There are k domains, p terms and m draws.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._arguments import Stream, generator
from guardstats._typing import Array
from guardstats.data.checks import check_size
from guardstats.estimators.library.covariance import InfluenceRows
from guardstats.estimators.library.library import Draws, Library, normal_draws
from guardstats.models.sampling import SamplingDesign

_CHUNK_CELLS = 2_000_000


def redrawn(library: Library, uncertainty: Array, shifts: Array, **changes: Any) -> Library:
    """Give a library with another V, (k, k), and other draws of B^[m] − B̂, (m, k, p).

    Each V_ℓℓ keeps its relative noise: V^[m]_ℓℓ' = ρ_ℓ ρ_ℓ' V_ℓℓ', with ρ_ℓ² the old
    V^[m]_ℓℓ / V_ℓℓ. G^[m] is D^[m]ᵀD^[m].
    """
    own = np.diag(library.uncertainty)
    drawn = np.diagonal(library.draws.uncertainty, axis1=1, axis2=2)
    ratios = np.sqrt(np.divide(drawn, own, out=np.ones_like(drawn), where=own > 0))
    offsets = changes.get("offsets", library.offsets).T + shifts - shifts[:, :1]
    draws = Draws(
        uncertainty * ratios[:, :, None] * ratios[:, None, :],
        offsets @ offsets.transpose(0, 2, 1),
        shifts=shifts,
    )
    return replace(library, uncertainty=uncertainty, draws=draws, **changes)


def stratum_totals(
    row_sets: Sequence[InfluenceRows], sampling: SamplingDesign, size: int, n_terms: int
) -> Array:
    """Give the design's T, (strata, k, p), a chunk of rows at a time."""
    totals, step = np.zeros((sampling.n_strata, size, n_terms)), _CHUNK_CELLS // (size * n_terms)
    for row_set in row_sets if totals.size else ():
        for rows in (slice(start, start + step) for start in range(0, len(row_set.units), step)):
            totals[:, row_set.first : row_set.last] += sampling.totals(
                row_set.units[rows], row_set.influence(rows)
            )
    return totals


def centred(
    library: Library, row_sets: Sequence[InfluenceRows], sampling: SamplingDesign, seed: int
) -> Library:
    """Take the design's TᵀT out of C, and draw from the normal limit of the centred rows.

    T is (strata, k, p). A design without strata keeps its bootstrap draws.
    """
    size, n_terms = library.covariance.shape[:2]
    totals = stratum_totals(row_sets, sampling, size, n_terms)
    if not totals.size:
        return library
    totals += np.einsum("kpq,hkq->hkp", library.unborrowed, totals[:, :1] - totals)
    covariance = library.covariance - np.tensordot(totals, totals, (0, 0))
    rng = generator(seed, Stream.NORMAL_DRAWS)
    shifts = normal_draws(covariance, library.ranks, len(library.draws.distance), rng)
    return redrawn(library, np.einsum("kplp->kl", covariance), shifts, covariance=covariance)


def with_errors(
    library: Library, errors: Sequence[tuple[int, Array]], rng: np.random.Generator
) -> Library:
    """Add independent normal errors to C, V and the draws.

    Each is a first column, and rows E, (r, columns, p). C gains EᵀE, V its traces, and each draw
    Eᵀz for standard normal z, (r,).
    """
    if not errors:
        return library
    covariance, shifts = library.covariance.copy(), shifts_of(library).copy()
    added = np.zeros_like(library.uncertainty)
    for first, rows in errors:
        columns = slice(first, first + rows.shape[1])
        covariance[columns, :, columns] += np.tensordot(rows, rows, (0, 0))
        added[columns, columns] += np.tensordot(rows, rows, ((0, 2), (0, 2)))
        shifts[:, columns] += np.tensordot(rng.standard_normal((len(shifts), len(rows))), rows, 1)
    offsets = library.offsets.T + shifts - shifts[:, :1]
    draws = Draws(library.draws.uncertainty + added, offsets @ offsets.mT, shifts=shifts)
    return replace(
        library, covariance=covariance, uncertainty=library.uncertainty + added, draws=draws
    )


def shifts_of(library: Library) -> Array:
    """Give B^[m] − B̂, (m, k, p). Where a file did not keep them, normal draws stand in."""
    if library.draws.shifts is not None:
        return library.draws.shifts
    n_draws = len(library.draws.distance)
    return normal_draws(library.covariance, library.ranks, n_draws, generator(0, Stream.DRAWS))


def within(library: Library, projector: Array) -> Library:
    """Give the library of the block P, (p, p): D becomes PD, and V_ℓℓ' becomes tr(PC_ℓℓ')."""
    if round(np.trace(projector)) == len(projector):
        return library
    uncertainty = np.einsum("kplq,pq->kl", library.covariance, projector)
    shifts = shifts_of(library) @ projector
    return redrawn(library, uncertainty, shifts, offsets=projector @ library.offsets)


def shifted(library: Library, step: Array) -> Library:
    """Move β̂₀ by `step`, (p,), and each column by Π_ℓ `step`, where it repeats the target's."""
    if not step.any():
        return library
    moves, shifts = library.unborrowed @ step, shifts_of(library)
    offsets = library.offsets + (moves - moves[0]).T
    drawn = offsets.T + shifts - shifts[:, :1]
    draws = replace(library.draws, distance=drawn @ drawn.mT)
    return replace(library, target=library.target + moves[0], offsets=offsets, draws=draws)


def filled(library: Library, directions: Array, step: Array, covariance: Array) -> Library:
    """Move β̂₀ by `step`, (p,), along orthonormal `directions` U, (p, r), and give it a new error.

    Each column moves where it repeats the target's, by M_ℓ `step` with M_ℓ = Π_ℓUUᵀ. Its error
    becomes e_ℓ + M_ℓ(u − e₀), where u is independent and has the `covariance` Ω, (p, p). With M
    stacked as (kp, p), and C_·0 the target's columns of C,

        C becomes C − MHᵀ − HMᵀ,   H = C_·0 − M(C₀₀ + Ω)/2.

    The draws lose M_ℓe₀, and do not gain u.
    """
    replaced = library.unborrowed @ directions @ directions.T
    moves, stacked = replaced @ step, replaced.reshape(-1, len(step))
    old = library.covariance.reshape(len(stacked), -1)
    cross = old[:, : len(step)] - stacked @ (old[: len(step), : len(step)] + covariance) / 2
    new = (old - np.hstack([stacked, cross]) @ np.hstack([cross, stacked]).T).reshape(
        library.covariance.shape
    )
    shifts = shifts_of(library)
    return redrawn(
        library,
        np.einsum("kplp->kl", new),
        shifts - np.einsum("kpq,mq->mkp", replaced, shifts[:, 0]),
        target=library.target + moves[0],
        offsets=library.offsets + (moves - moves[0]).T,
        covariance=new,
    )


def by_domain(library: Library) -> tuple[Array, Array, Array]:
    """Write a pool out as its sources, for all K domains.

    Give the offsets, (K, p); each one's Π, (K, p, p); and the covariance, (K, p, p), that it has
    apart from the library's columns. They are NaN where a file withheld the sources' fits.
    """
    if (pool := library.pool) is None:
        return library.offsets.T, library.unborrowed, 0 * library.unborrowed
    offsets, unborrowed = library.offsets.T[pool.columns], library.unborrowed[pool.columns]
    apart = np.zeros_like(unborrowed)
    offsets[pool.places] = apart[pool.places] = np.nan
    if pool.table:
        own = pool.members(library.root, by_cell=False)
        offsets[pool.places] = np.einsum("kpq,kq->kp", own.lent, own.columns - library.target)
        unborrowed[pool.places] = np.eye(len(library.target)) - own.lent
        apart[pool.places] = own.covariances
    return offsets, unborrowed, apart


def written_out(library: Library) -> Library:
    """Give the library with a column for every domain, and so with C of (K, p, K, p).

    A pooled source's block is its own. It is tied to the others only by the pool's shift, and by
    the target's column where it repeats that. If clusters or strata span domains there are more
    ties, which are not kept, so those entries are NaN. The draws stay as they are.
    """
    if (pool := library.pool) is None:
        return library
    offsets, unborrowed, apart = by_domain(library)
    size, n_terms = offsets.shape
    check_size(range(size), n_terms)
    maps = np.eye(len(library.ranks))[pool.columns][:, None, :, None] * np.eye(n_terms)[:, None]
    maps[pool.places] = 0
    maps[pool.places, :, 0] = unborrowed[pool.places]
    moved = np.zeros_like(unborrowed)
    moved[pool.places] = (np.eye(n_terms) - unborrowed[pool.places]) @ library.root
    maps, moved = maps.reshape(size * n_terms, -1), moved.reshape(size * n_terms, -1)
    covariance = maps @ library.covariance.reshape(maps.shape[1], -1) @ maps.T
    covariance = (covariance + moved @ pool.shift_covariance @ moved.T).reshape(offsets.shape * 2)
    own = np.einsum("kpkq->kpq", covariance) + apart
    if not pool.independent:
        covariance[pool.places] = covariance[:, :, pool.places] = np.nan
    covariance[np.arange(size), :, np.arange(size)] = own
    return replace(
        library,
        offsets=offsets.T,
        covariance=covariance,
        uncertainty=np.einsum("kplp->kl", covariance),
        ranks=np.argsort(np.argsort(library.ranks[pool.columns], kind="stable")),
        unborrowed=unborrowed,
        pool=None,
    )
