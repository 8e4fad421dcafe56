"""RIFL: inference for the model that a majority of the sites share."""

import bisect
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from guardstats._arguments import seed_of, whole_number
from guardstats._doubts import listing
from guardstats._typing import Array, Seed
from guardstats.baselines.arguments import model_of
from guardstats.baselines.results import BaselineResults, Estimate, target_scale
from guardstats.design.geometry import whiten
from guardstats.dml.samples import labeled_sample
from guardstats.exceptions import NotApplicableError
from guardstats.fitting.rank import identifies_all
from guardstats.fitting.regression import regress
from guardstats.inference.laws import hull_pvalues
from guardstats.inference.quantity import Quantity
from guardstats.inference.union import hull_of, variances_of
from guardstats.model import GUARD
from guardstats.record import SiteFits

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


class Majority(SiteFits):
    """The law of the mean of those sites that agree, which are found for each contrast."""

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


def _distances(coefficients: Array, covariances: Array, sizes: Array, noise: float) -> Array:
    """Give ‖θ_l − θ_k‖² over its standard error, which has 1/min(n) added under the root.

    The norm is the target's, in residual standard deviations, so that units cannot matter.
    """
    gaps = coefficients[:, None] - coefficients
    spread = np.einsum("lkp,lpq,lkq->lk", gaps, covariances, gaps)
    variance = 4 * (spread + spread.T) + noise**2 / np.minimum.outer(sizes, sizes)
    return (gaps**2).sum(axis=2) / np.sqrt(variance)


def _inference(sites: Majority, maps: Array) -> tuple[Majority, Array]:
    return sites, (maps @ sites.covariances @ maps.transpose(0, 2, 1)).sum(axis=0)


def rifl(model: GUARD, *, n_draws: int = 500, rng: Seed = 0) -> BaselineResults:
    """Average, by inverse variance, the majority of sites whose own regressions agree.

    This is the method of Guo, Li, Han and Cai, with the target as one of the sites. The
    intervals resample the sites' pairwise differences, find the majority in each draw, and take
    the union.

    Parameters
    ----------
    model : GUARD
        The model.
    n_draws : int
        The resamples behind the intervals.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    BaselineResults
        The fit. Its intervals are for the majority's coefficient, which need not be the target's.

    Raises
    ------
    NotApplicableError
        If no majority agrees, or a site cannot fit the model by itself.
    """
    model, study = model_of(model, "RIFL", "RIFL")
    samples = [labeled_sample(study, domain, study.root) for domain in study.domains]
    short = [
        d.label for d, s in zip(study.domains, samples, strict=True) if not identifies_all(s.design)
    ]
    if short:
        raise NotApplicableError(
            f"RIFL fits each site by itself, and {listing(short)} cannot identify every "
            "coefficient. Leave such sites out with sources=, or drop terms."
        )
    fits = [regress(study.family, sample) for sample in samples]
    coefficients = np.array([fit.coefficients for fit in fits])
    covariances = np.array([fit.covariance for fit in fits])
    sizes = np.array([len(fit.units) for fit in fits])
    distances = _distances(coefficients, covariances, sizes, fits[0].mean_square)
    n_draws = whole_number("n_draws", n_draws, 2)
    sites = Majority(coefficients, covariances, distances, n_draws, seed_of(rng))

    axes = whiten(np.eye(study.n_terms), study.root)
    weights = np.array([sites.weights(axis) for axis in axes]).T
    if not weights.any(axis=0).all():
        disputed = listing((study.names[j] for j in np.flatnonzero(~weights.any(axis=0))), 5)
        raise NotApplicableError(
            f"RIFL does not apply: no majority of the {len(fits)} sites agrees on {disputed}. "
            "Use a method that does not assume a majority."
        )
    # Each coefficient has its own weights, in the user's units.
    maps = study.root @ (weights[:, :, None] * axes)
    combined = np.einsum("kpq,kq->p", maps, coefficients)
    estimate = Estimate(
        method="RIFL",
        note="The mean of the majority of sites that agree. Its intervals are for that majority.",
        root=study.root,
        coefficients=combined,
        scale=target_scale(samples[0], combined, weights[0].sum()),
        inference=partial(_inference, sites, maps),
        weights=weights.mean(axis=1),
        predicts_intervals=False,
        fitted_alone=tuple(sample.design for sample in samples),
    )
    return BaselineResults(model, estimate)
