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


def target_regression(study: Study, share: Array) -> Regression:
    """Fit β̂₀ on the target's labeled rows, in whitened coordinates."""
    target = study.target
    return study.family.regress(
        whiten(study.labeled_design(target), study.root),
        target.outcome,
        share,
        target.units[: target.n_labeled],
    )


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
    moments = accumulate(pools, [None, *projections], ranks, n_terms, n_draws, seed, n_jobs)

    borrowed = np.zeros((n_terms, len(ranks)))
    for i, (offset, projection) in enumerate(zip(offsets.T, projections, strict=True), 1):
        borrowed[:, i] = offset if projection is None else offset - projection @ offset
    drawn = borrowed + moments.shifts - moments.shifts[:, :, :1]
    return Library(
        root=study.root,
        target=regression.coefficients,
        offsets=borrowed,
        covariance=moments.covariance,
        uncertainty=np.einsum("kplp->kl", moments.covariance),
        draws=Draws(moments.uncertainty, drawn.transpose(0, 2, 1) @ drawn),
        ranks=ranks,
        gram=regression.gram,
        mean_square=regression.mean_square,
        n_labeled=target.n_labeled,
        degrees_of_freedom=regression.degrees_of_freedom,
    )
