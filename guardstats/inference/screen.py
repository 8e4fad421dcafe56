"""Solving for the weights in each of m draws, and screening them: k domains, b blocks."""

import numpy as np
from scipy import special

from guardstats._doubts import Doubt, doubt
from guardstats._typing import Array
from guardstats.aggregation.mixture import Block, Mixture, eligible_domains
from guardstats.aggregation.simplex import penalized_weights, tuned_weights
from guardstats.dml.library.derived import within
from guardstats.dml.library.library import Library
from guardstats.exceptions import FewDrawsWarning
from guardstats.inference.union import SCREEN_SHARE, Piece, ScreenedUnion

_FEW_DRAWS = 20


def drawn_weights(
    uncertainty: Array, distance: Array, block: Block, retune: bool, eligible: Array | None = None
) -> Array:
    """Give γ^[m], (m, k), from V and G of (m, k, k), at the fit's λ or at each draw's own."""
    if retune:
        return tuned_weights(uncertainty, distance)
    return penalized_weights(uncertainty, distance, block.penalty, eligible)


def screening_statistics(library: Library, block: Block) -> Array:
    """Give max_j |U_j / s_j|, (m,), with U = (V^[m] − V)γ̂ + λ(G^[m] − G)γ̂, (m, k).

    U is centred across domains, or under the paper's preset gets λ `common_shift` γ̂ added. s_j is
    its standard deviation over the draws.
    """
    draws, weights = library.draws, block.weights
    if np.isinf(block.penalty):
        return np.zeros(len(draws.distance))
    gradient = (draws.uncertainty - library.uncertainty) @ weights
    gradient += block.penalty * (draws.distance - library.distance) @ weights
    # Smaller spreads than this are rounding, as when every column is the target's.
    negligible = 1e-9 * np.abs(gradient).max()
    if draws.common_shift is None:
        gradient -= gradient.mean(axis=1, keepdims=True)
    else:
        gradient += block.penalty * (draws.common_shift @ weights)[:, None]
    spread = gradient.std(axis=0, ddof=1)
    return (np.abs(gradient) / np.where(spread > negligible, spread, np.inf)).max(axis=1)


def screen_draws(observed: Library, mixture: Mixture) -> ScreenedUnion:
    """Keep a draw if its largest statistic over the blocks, T, is at most z at 1 − α₁ / (2bk).

    With α₁ = α/5, that is at every α up to 5 × 2bk Φ(−T).
    """
    library, drawn, statistics = mixture.completed(observed), [], []
    retune, eligible = mixture.tuning.retune, eligible_domains(observed, mixture.guide)
    for block in mixture.blocks:
        part = within(library, block.projector)
        draws = part.draws
        drawn.append(drawn_weights(draws.uncertainty, draws.distance, block, retune, eligible))
        statistics.append(screening_statistics(part, block))
    weights = np.concatenate([mixture.weights[None], np.stack(drawn, axis=1)])
    tail = special.ndtr(-np.max(statistics, axis=0))
    last_alphas = np.concatenate([[np.inf], 2 * mixture.weights.size * tail / SCREEN_SHARE])
    centers = library.mix(weights, mixture.projectors)
    covariances = library.mix_covariance(weights, mixture.projectors)
    guide = None
    if mixture.guide is not None:
        # At a small λ the draws hardly move the weights, and would leave pooling's interval.
        guide = Piece(observed.target + mixture.guide.mean, mixture.guide.covariance)
    between = None
    if library.between is not None:
        between = np.einsum("bpq,bk,mkq->mp", mixture.projectors, mixture.weights, library.between)
    return ScreenedUnion(weights, last_alphas, centers, covariances, guide, between)


def draw_doubts(union: ScreenedUnion, alpha: float = 0.05) -> tuple[Doubt, ...]:
    """Doubt a union of few pieces."""
    kept, total = union.n_kept(alpha), len(union.weights) - 1
    return doubt(
        FewDrawsWarning,
        [f"{kept} of {total} draws at the {100 * (1 - alpha):g}% level"]
        if kept < _FEW_DRAWS
        else [],
        "The screen kept only {}, so the intervals may be too short. Raise n_draws.",
    )
