"""The default estimate of the library and its covariance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.design.geometry import whiten
from guardstats.design.study import Study
from guardstats.dml.crossfit import Nuisances
from guardstats.dml.library.covariance import accumulate
from guardstats.dml.library.influence import Pool, labeled_pool
from guardstats.dml.library.library import Draws, Library
from guardstats.dml.library.reweighting import Reweighted, source_influence
from guardstats.dml.library.unborrowed import target_projection
from guardstats.families.least_squares import Regression


def target_regression(study: Study, share: Array, noise: float) -> Regression:
    """Fit β̂₀ on the target's labeled rows, in whitened coordinates."""
    target = study.target
    return study.family.regress(
        whiten(study.labeled_design(target), study.root),
        target.outcome,
        share,
        target.units[: target.n_labeled],
        noise,
    )


def mean_noise(sources: Sequence[Reweighted], columns: Array) -> float:
    """Give the residual variance of the sources about their own columns, weighted to the target."""
    squares = [
        (s.share * s.ratio) @ (s.outcome - s.design @ column) ** 2
        for s, column in zip(sources, columns, strict=True)
    ]
    return float(np.average(squares, weights=[s.effective_size for s in sources]))


def estimate_library(
    study: Study,
    nuisances: Nuisances,
    regression: Regression,
    sources: Sequence[Reweighted],
    n_draws: int,
    seed: int,
    n_jobs: int | None = None,
) -> Library:
    """Form β̂_ℓ = Σ̂⁻¹(mean₀ A m̂_ℓ + mean_ℓ ŵA(Y − m̂_ℓ)), its covariance, and the draws."""
    target, n_terms = study.target, study.n_terms
    design = np.ascontiguousarray(whiten(target.matrix[:, :n_terms], study.root))
    share = target.weights / target.n_rows
    # Measuring from the target's fit keeps a large mean of Y out of every sum.
    gaps = np.column_stack([transport.pool_mean for transport in nuisances.transports])
    gaps -= study.family.mean(design @ regression.coefficients)[:, None]

    projections = [target_projection(study.root, study.specific, s.unidentified) for s in sources]
    parts = [source_influence(s, p) for s, p in zip(sources, projections, strict=True)]
    corrections = np.column_stack([mean for mean, _ in parts])
    offsets = study.family.project(design, share, gaps, corrections)
    gaps -= design @ offsets
    # Where the labels say nothing, β̂₀ is put among the sources, so that no offset is large.
    filler = regression.unidentified @ regression.unidentified.T @ offsets.mean(axis=1)
    offsets -= filler[:, None]

    def pool_influence(rows: Any) -> Array:
        # The mean of Ã(m̂ − Aᵀβ̂) is minus the correction, so adding that centres the rows.
        out = gaps[rows, :, None] * design[rows, None, :]
        out += corrections.T
        out *= share[rows, None, None]
        return out

    ranks = np.array([domain.rank for domain in study.domains])
    pools = [
        labeled_pool(regression.units, 0, regression.influence),
        Pool(target.units, 1, len(ranks), pool_influence),
    ]
    for i in np.argsort(ranks)[1:]:
        domain = study.domains[i]
        pools.append(labeled_pool(domain.units[: domain.n_labeled], i, parts[i - 1][1]))
    pools = [pool for pool in pools if len(pool.units)]
    moments = accumulate(pools, [None, *projections], ranks, n_terms, n_draws, seed, n_jobs)

    borrowed = np.zeros((n_terms, len(ranks)))
    for i, (offset, projection) in enumerate(zip(offsets.T, projections, strict=True), 1):
        borrowed[:, i] = offset if projection is None else offset - projection @ offset
    drawn = borrowed + moments.shifts - moments.shifts[:, :, :1]
    nothing = np.zeros((n_terms, n_terms))
    return Library(
        root=study.root,
        target=regression.coefficients + filler,
        offsets=borrowed,
        covariance=moments.covariance,
        uncertainty=np.einsum("kplp->kl", moments.covariance),
        draws=Draws(
            moments.uncertainty,
            drawn.transpose(0, 2, 1) @ drawn,
            shifts=moments.shifts.transpose(0, 2, 1),
        ),
        ranks=ranks,
        gram=regression.gram,
        mean_square=regression.mean_square,
        n_labeled=target.n_labeled,
        degrees_of_freedom=regression.degrees_of_freedom,
        unidentified=regression.unidentified,
        design_effect=regression.design_effect,
        unborrowed=np.array([np.eye(n_terms), *(nothing if p is None else p for p in projections)]),
        source_noise=mean_noise(sources, regression.coefficients + filler + offsets.T),
        level=study.level(study.root),
        periods=study.periods,
    )
