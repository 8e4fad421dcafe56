"""The comparators that weight the domains' own coefficients.

Maximin and mixing choose a point in the convex hull of the library. RIFL averages the majority of
sites that share a model.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from guardstats._arguments import seed_of, whole_number
from guardstats._doubts import listing
from guardstats._typing import Array, Seed
from guardstats.baselines.results import fitted, model_of, results_of, target_scale
from guardstats.data.study import Study
from guardstats.estimators.learners.propensity import labeled_sample
from guardstats.estimators.library.derived import written_out
from guardstats.estimators.library.library import Library, clip_negative, normal_draws
from guardstats.estimators.simplex import minimize_on_simplex
from guardstats.exceptions import NotApplicableError
from guardstats.inference.laws import Pieces
from guardstats.inference.majority import Majority
from guardstats.inference.record import Record
from guardstats.model import GUARD
from guardstats.models.geometry import identifies_all, whiten
from guardstats.models.regression import regress
from guardstats.models.rows import Sample
from guardstats.results.comparator import BaselineResults
from guardstats.results.guard import GUARDResults, record_of

_SCREEN_LEVEL = 0.01
_SPLIT_ATTEMPTS = 50


def _plausible(grams: Array, center: Array) -> Array:
    """Keep the resampled Gram matrices whose every entry passes a Bonferroni screen."""
    size = len(center)
    critical = -special.ndtri(_SCREEN_LEVEL / (size * (size + 1)))
    return grams[(np.abs(grams - center) <= critical * grams.std(axis=0)).all(axis=(1, 2))]


def _union(library: Library, weights: Array) -> tuple[Pieces, Array]:
    """Unite the fixed-weight intervals. The covariance adds the spread of their centres."""
    centers, covariances = library.mix(weights), library.mix_covariance(weights)
    gaps = centers - centers.mean(axis=0)
    return Pieces(centers, covariances), covariances[0] + gaps.T @ gaps / len(gaps)


def _every_column(record: Record) -> Library:
    """Give a column for each domain. Pooled sources that share clusters count as independent."""
    if record.observed.pool is not None:
        record.require_library("This comparator")
    library = written_out(record.observed)
    return replace(library, covariance=np.nan_to_num(library.covariance))


def _maximin_inference(
    library: Library, columns: Array, n_draws: int, seed: int
) -> tuple[Pieces, Array]:
    gram = columns @ columns.T
    change = (
        normal_draws(library.covariance, library.ranks, n_draws, np.random.default_rng(seed))[:, 1:]
        @ columns.T
    )
    grams = _plausible(gram + change + change.transpose(0, 2, 1), gram)
    drawn = minimize_on_simplex(clip_negative(np.concatenate([gram[None], grams])))
    return _union(library, np.pad(drawn, ((0, 0), (1, 0))))


def maximin(model: GUARD | GUARDResults, *, n_draws: int = 500, rng: Seed = 0) -> BaselineResults:
    """Find the point of the sources' convex hull with the least norm in the target.

    The estimate is that of Meinshausen and Bühlmann. Following Guo, the intervals resample the
    sources' Gram matrix, solve for the weights in each plausible draw, and take the union.

    Parameters
    ----------
    model : GUARD or GUARDResults
        Results save the work of estimating the library again.
    n_draws : int
        The resamples behind the intervals.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    BaselineResults
        The fit. Its intervals are for the maximin effect, not for the target's coefficient.
    """
    seed, n_draws = seed_of(rng), whole_number("n_draws", n_draws, 2)
    (built, study), record = model_of(model, "maximin"), record_of(fitted(model, seed))
    library = _every_column(record)
    columns = library.target + library.offsets.T[1:]
    weights = np.concatenate([[0.0], minimize_on_simplex(columns @ columns.T)])
    target = labeled_sample(study, study.target, library.root)
    return results_of(
        built,
        method="maximin",
        note="The sources' mixture of least norm. Its intervals are for that mixture.",
        root=library.root,
        coefficients=library.mix(weights),
        scale=target_scale(target, library.mix(weights), 0),
        costly_errors=partial(_maximin_inference, library, columns, n_draws, seed),
        weights=weights,
        doubts=record.evidence.doubts,
        fitted_alone=(target.design,) if library.unborrowed[1:].any() else (),
    )


def _halves(target: Sample, rng: np.random.Generator) -> tuple[Sample, Sample]:
    for _ in range(_SPLIT_ATTEMPTS * identifies_all(target.design)):
        first = target.folds(2, rng) == 0
        if identifies_all(target.take(first).design):
            return target.take(first), target.take(~first)
    raise NotApplicableError(
        "Source-target mixing fits half of the target's labels, and no half that was tried "
        "identifies every coefficient. Drop terms, or label more rows."
    )


def _with_half(library: Library, study: Study, half: Sample) -> Library:
    """Put the half-sample fit wherever the library has β̂₀, in terms not borrowed as well."""
    fit, refitted = regress(study.family, half), library.unborrowed
    borrowed = np.eye(study.n_terms) - refitted
    gaps = library.offsets.T + library.target - fit.coefficients
    covariance = np.einsum(
        "kap,kplq,lbq->kalb", borrowed, library.covariance, borrowed, optimize=True
    )
    return replace(
        library,
        target=fit.coefficients,
        offsets=np.einsum("kap,kp->ak", borrowed, gaps),
        covariance=covariance + np.tensordot(refitted @ fit.covariance, refitted, axes=(2, 2)),
    )


def _loss_gram(columns: Array, sample: Sample, weights: Array) -> Array:
    """Give H with γᵀHγ the mean squared error of the mixture γ, which sums to 1."""
    errors = sample.outcome - columns @ sample.design.T
    return (errors * (weights / weights.sum())) @ errors.T


def _mixing_inference(
    library: Library, held: Sample, n_draws: int, seed: int
) -> tuple[Pieces, Array]:
    rng = np.random.default_rng([seed, 1])
    columns = library.target + library.offsets.T
    distinct, unit = np.unique(held.units, return_inverse=True)
    gram = _loss_gram(columns, held, held.weights)
    grams = [
        _loss_gram(columns + error, held, held.weights * rng.exponential(size=len(distinct))[unit])
        for error in normal_draws(library.covariance, library.ranks, n_draws, rng)
    ]
    kept = _plausible(np.array(grams), gram)
    return _union(library, minimize_on_simplex(np.concatenate([gram[None], kept])))


def mixing(model: GUARD | GUARDResults, *, n_draws: int = 500, rng: Seed = 0) -> BaselineResults:
    """Mix the sources and the target by least squares on held-out target labels.

    Half of the target's labels give its column of the library, and the other half choose the
    simplex weights. The intervals resample as :func:`maximin` does.

    Parameters
    ----------
    model : GUARD or GUARDResults
        Results save the work of estimating the library again.
    n_draws : int
        The resamples behind the intervals.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    BaselineResults
        The fit.
    """
    seed, n_draws = seed_of(rng), whole_number("n_draws", n_draws, 2)
    (built, study), record = model_of(model, "mixing", "mixing"), record_of(fitted(model, seed))
    library = _every_column(record)
    target = labeled_sample(study, study.target, library.root)
    half, held = _halves(target, np.random.default_rng(seed))
    library = _with_half(library, study, half)
    weights = minimize_on_simplex(
        _loss_gram(library.target + library.offsets.T, held, held.weights)
    )
    return results_of(
        built,
        method="source-target mixing",
        note="Half of the target's labels give its column, and the other half the weights.",
        root=library.root,
        coefficients=library.mix(weights),
        scale=target_scale(target, library.mix(weights), study.n_terms * weights[0]),
        costly_errors=partial(_mixing_inference, library, held, n_draws, seed),
        weights=weights,
        doubts=record.evidence.doubts,
        fitted_alone=(half.design,),
    )


def _distances(coefficients: Array, covariances: Array, sizes: Array, noise: float) -> Array:
    """Give ‖θ_l − θ_k‖² over its standard error, which has 1/min(n) added under the root.

    The norm is the target's, in residual standard deviations, so that units cannot matter.
    """
    gaps = coefficients[:, None] - coefficients
    spread = np.einsum("lkp,lpq,lkq->lk", gaps, covariances, gaps)
    variance = 4 * (spread + spread.T) + noise**2 / np.minimum.outer(sizes, sizes)
    return (gaps**2).sum(axis=2) / np.sqrt(variance)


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
    return results_of(
        model,
        method="RIFL",
        note="The mean of the majority of sites that agree. Its intervals are for that majority.",
        root=study.root,
        coefficients=combined,
        scale=target_scale(samples[0], combined, weights[0].sum()),
        law=sites,
        covariance=(maps @ covariances @ maps.transpose(0, 2, 1)).sum(axis=0),
        weights=weights.mean(axis=1),
        predicts_intervals=False,
        fitted_alone=tuple(sample.design for sample in samples),
    )
