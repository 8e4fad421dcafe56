"""Centring the library's influence rows within a survey's strata."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from guardstats._seeds import Stream, generator
from guardstats.dml.library.derived import redrawn
from guardstats.dml.library.influence import Pool
from guardstats.dml.library.library import Library, normal_draws
from guardstats.families.strata import Strata

_CHUNK_CELLS = 2_000_000


def scaled_pool(pool: Pool, strata: Strata) -> Pool:
    """Give each row its stratum's factor √(n / (n − 1))."""
    return replace(
        pool, influence=lambda rows: strata.scaled(pool.units[rows], pool.influence(rows))
    )


def centred(library: Library, pools: Sequence[Pool], strata: Strata, seed: int) -> Library:
    """Take the strata's means out of C, and draw from the normal limit of the centred rows."""
    size, n_terms = library.covariance.shape[:2]
    totals, step = np.zeros((len(strata.sizes), size, n_terms)), _CHUNK_CELLS // (size * n_terms)
    for pool in pools:
        for rows in (slice(start, start + step) for start in range(0, len(pool.units), step)):
            totals[:, pool.first : pool.last] += strata.totals(
                pool.units[rows], pool.influence(rows)
            )
    totals += np.einsum("kpq,hkq->hkp", library.unborrowed, totals[:, :1] - totals)
    covariance = library.covariance - np.tensordot(totals, totals, (0, 0))
    rng = generator(seed, Stream.NORMAL_DRAWS)
    shifts = normal_draws(covariance, library.ranks, len(library.draws.distance), rng)
    return redrawn(library, np.einsum("kplp->kl", covariance), shifts, covariance=covariance)
