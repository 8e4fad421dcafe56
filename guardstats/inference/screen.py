"""What the weights' randomness adds: the screened draws, and the covariance of β̂."""

import numpy as np
from scipy import special

from guardstats._arguments import Stream, generator
from guardstats._doubts import Doubt, doubt
from guardstats._typing import Array
from guardstats.estimators.library.derived import within
from guardstats.estimators.library.library import Library, clip_negative, normal_draws
from guardstats.estimators.mixture import Block, Mixture, eligible_domains
from guardstats.estimators.simplex import penalized_weights, tuned_weights
from guardstats.exceptions import FewDrawsWarning
from guardstats.inference.union import SCREEN_SHARE, Piece, ScreenedUnion

_FEW_DRAWS = 20
# A standard deviation from n normal draws has relative noise 1/√(2n): 2.2% here, before the
# control variate.
_N_DRAWS = 1_000
_BATCH = 250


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


def mixture_covariance(library: Library, mixture: Mixture, seed: int) -> Array:
    """Give the covariance, (p, p), of B*γ(B*) over normal draws B* of the whitened library.

    The fixed-weight error (B* − B̂)γ̂ has a known covariance Ω and serves as a control variate.
    With K, (p, p), the slope of the estimates on it, the result is KᵀΩK plus the covariance of the
    residuals, so only what the weights add carries Monte Carlo noise.
    """
    (block,), retune = mixture.blocks, mixture.tuning.retune
    n_draws = max(_N_DRAWS, 10 * len(library.target))
    rng = generator(seed, Stream.STANDARD_ERRORS)
    # Tying the noise to the data's direction makes the result for −Y that for Y, to the digit.
    signs = np.where(library.offsets.sum(axis=1) < -1e-6 * np.abs(library.offsets).max(), -1, 1)
    errors = normal_draws(library.covariance, library.ranks, n_draws, rng, signs)
    estimates = []
    for batch in np.array_split(errors, n_draws // _BATCH):
        offsets = library.offsets.T + batch - batch[:, :1]
        distance = offsets @ offsets.transpose(0, 2, 1)
        weights = drawn_weights(library.uncertainty, distance, block, retune)
        estimates.append(batch[:, 0] + np.einsum("mk,mkp->mp", weights, offsets))
    total = np.vstack(estimates)
    fixed = block.weights @ errors
    total, fixed = total - total.mean(axis=0), fixed - fixed.mean(axis=0)
    slope = np.linalg.lstsq(fixed, total, rcond=1e-7)[0]
    rest = total - fixed @ slope
    known = library.mix_covariance(block.weights[None])[0]
    return slope.T @ known @ slope + rest.T @ rest / (n_draws - 1 - fixed.shape[1])


def guided_covariance(fit: Piece, guide: Piece) -> Array:
    """Give Ω + (Ω_g + ddᵀ − Ω)₊, (p, p): in each direction, the larger of two mean squared errors.

    Ω is β̂'s covariance at fixed weights. The guide's posterior has the covariance Ω_g and lies d
    from β̂, so Ω_g + ddᵀ is the expected squared distance from β₀. That allows for the choice of λ
    and for what is borrowed whole. (·)₊ drops negative eigenvalues.
    """
    gap = fit.center - guide.center
    return fit.covariance + clip_negative(guide.covariance + np.outer(gap, gap) - fit.covariance)


def residual_variance(observed: Library, library: Library, mixture: Mixture) -> float:
    """Give the target's residual sum of squares at β̂, over n₀ less the degrees of freedom used.

    With v = β̂ − β̂₀, (p,), the squares are n₀(mean square at β̂₀ + vᵀJv). A block uses (Vγ̂)₀/V₀₀
    of each of its directions, times the share that the labels identify: all p when the target
    stands alone, and none when it has no weight. With no residual to spare, it is shrunk as s² is.
    """
    step = library.target - observed.labels_fit + library.step(mixture.weights, mixture.projectors)
    squares = (
        observed.labels.mean_square + step @ observed.labels.information @ step
    ) * observed.labels.count
    used, own = 0.0, library.uncertainty[0]
    for block in mixture.blocks:
        reliance = np.clip(own @ block.weights / own[0], 0, 1) if own[0] > 0 else block.weights[0]
        used += reliance * np.trace(block.projector) * observed.labels.rank / len(step)
    if observed.labels.degrees_of_freedom == 0 or observed.labels.count <= len(step):
        return observed.shrunk_variance(squares, observed.labels.count - used)
    return float(squares / (observed.labels.count - used))
