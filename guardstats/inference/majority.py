"""The law of RIFL's estimate."""

import bisect
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.exceptions import NotApplicableError
from guardstats.inference.laws import hull_pvalues
from guardstats.inference.quantity import Quantity
from guardstats.inference.union import hull_of, variances_of

# The constants of the authors' code: the level of the votes, the part of α that resampling
# takes, the shrinkages to try, and the share of draws that must find a majority.
_VOTE_LEVEL = 0.05
_RESAMPLING_SHARE = 0.05
_SHRINKAGES = np.arange(0.4, 1.2001, 0.025)
_ENOUGH_DRAWS = 0.1


def largest_clique(agree: Array, least: int) -> list[int]:
    """Give a largest set of at least `least` sites that all agree, or none. Branch and bound."""
    neighbours = [sum(1 << j for j, yes in enumerate(row) if yes) for row in agree.tolist()]
    best: list[int] = []

    def extend(chosen: list[int], candidates: int) -> None:
        nonlocal best
        if not candidates and len(chosen) >= max(least, len(best) + 1):
            best = chosen
        while candidates and len(chosen) + candidates.bit_count() >= max(least, len(best) + 1):
            site = candidates.bit_length() - 1
            candidates ^= 1 << site
            extend([*chosen, site], candidates & neighbours[site])

    extend([], (1 << len(agree)) - 1)
    return best


def _majorities(votes: Array) -> Array:
    """Mark the draws in which a majority of the sites all agree with each other."""
    least = votes.shape[1] // 2 + 1
    alive = np.ones(votes.shape[:2], dtype=bool)
    # A site with too few partners is in no majority; peeling those off settles most draws.
    for _ in range(votes.shape[1] - least + 1):
        alive &= (votes & alive[:, None, :]).sum(axis=2) >= least
    found = np.array(alive.any(axis=1))
    for m in np.flatnonzero(found):
        found[m] = bool(largest_clique(votes[m][np.ix_(alive[m], alive[m])], least))
    return found


@dataclass(frozen=True)
class Majority:
    """The law of the mean of those sites that agree, which are found for each contrast.

    It has k sites' own fits, and their standardised `distances`, (k, k).
    """

    coefficients: Array
    covariances: Array
    distances: Array
    n_draws: int
    seed: int

    def _critical(self, level: float) -> float:
        size = len(self.distances)
        return float(-special.ndtri(level / (2 * size * (size - 1))))

    def _along(self, contrast: Array) -> tuple[Array, Array, Array]:
        """Give the sites' estimates, their variances, and their standardised differences."""
        estimates = self.coefficients @ contrast
        variances = variances_of(contrast[None], self.covariances)[:, 0]
        gaps = (estimates[:, None] - estimates) / np.sqrt(variances[:, None] + variances)
        return estimates, variances, gaps

    def weights(self, contrast: Array) -> Array:
        """Give inverse-variance weights on the majority that agrees; zeros if there is none."""
        _, variances, gaps = self._along(contrast)
        agree = np.maximum(self.distances, np.abs(gaps)) <= self._critical(_VOTE_LEVEL)
        members = largest_clique(agree, len(agree) // 2 + 1)
        weights = np.zeros(len(agree))
        weights[members] = 1 / variances[members] / (1 / variances[members]).sum()
        return weights

    def _pieces(self, contrast: Array) -> tuple[Array, Array]:
        """Give the inverse-variance mean and its variance for each draw's prevailing set."""
        estimates, variances, gaps = self._along(contrast)
        size = len(estimates)
        noise = np.random.default_rng(self.seed).standard_normal((2, self.n_draws, size, size))
        upper = np.triu(np.maximum(np.abs(self.distances + noise[0]), np.abs(gaps + noise[1])), 1)
        scores = (upper + upper.transpose(0, 2, 1)) / self._critical(
            _VOTE_LEVEL * _RESAMPLING_SHARE
        )
        position = bisect.bisect_left(
            _SHRINKAGES[:-1], _ENOUGH_DRAWS, key=lambda rho: _majorities(scores <= rho).mean()
        )
        votes = scores <= _SHRINKAGES[position]
        prevailing = votes[_majorities(votes)].sum(axis=2) > size / 2
        precision = np.vstack([self.weights(contrast) > 0, prevailing]) / variances
        total = precision.sum(axis=1, keepdims=True)
        return precision @ estimates[:, None] / total, 1 / total

    def _around(self, quantity: Quantity) -> list[tuple[Array, Array]]:
        blend = quantity.blend
        shifts = np.broadcast_to(blend.intercepts, len(quantity.values))
        pieces = zip(map(self._pieces, blend.gradients), shifts, strict=True)
        return [(means + shift, variances) for (means, variances), shift in pieces]

    def interval(self, quantity: Quantity, alpha: float) -> Array:
        """Give the hull, (q, 2), of the intervals of each draw's prevailing set."""
        quantile = -special.ndtri((1 - _RESAMPLING_SHARE) * alpha / 2)
        return np.vstack([hull_of(m, quantile * np.sqrt(v)) for m, v in self._around(quantity)])

    def joint_pvalue(self, quantity: Quantity) -> float:
        """Give NaN: the majority is found for one contrast at a time."""
        return np.nan

    def joined(self, other: Any, correlation: Array) -> "Majority":
        """Refuse a second outcome."""
        raise NotApplicableError("RIFL is for one outcome.")

    def pvalues(self, quantity: Quantity) -> Array:
        """Give the smallest α at which each hull excludes the null, (q,)."""
        levels = [hull_pvalues(mean, var, np.inf)[0] for mean, var in self._around(quantity)]
        return np.minimum(np.array(levels) / (1 - _RESAMPLING_SHARE), 1.0)
