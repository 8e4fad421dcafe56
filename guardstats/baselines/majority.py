"""RIFL: inference for the model that a majority of the sites share."""

from functools import partial

import numpy as np

from guardstats._arguments import seed_of, whole_number
from guardstats._doubts import listing
from guardstats._typing import Array, Seed
from guardstats.baselines.results import BaselineResults, Estimate, model_of, target_scale
from guardstats.estimators.learners.propensity import labeled_sample
from guardstats.exceptions import NotApplicableError
from guardstats.inference.majority import Majority
from guardstats.model import GUARD
from guardstats.models.geometry import identifies_all, whiten
from guardstats.models.regression import regress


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
