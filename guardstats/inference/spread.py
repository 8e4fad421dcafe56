"""The covariance of β̂ with the weights' randomness, and the residual variance."""

import numpy as np

from guardstats._seeds import Stream, generator
from guardstats._typing import Array
from guardstats.aggregation.mixture import Mixture
from guardstats.dml.library.library import Library, clip_negative, normal_draws
from guardstats.inference.screen import drawn_weights
from guardstats.inference.union import Piece

# A standard deviation from n normal draws has relative noise 1/√(2n): 2.2% here, before the
# control variate.
_N_DRAWS = 1_000
_BATCH = 250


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
