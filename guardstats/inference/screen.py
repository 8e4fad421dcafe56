"""Solving for the weights in each draw, and screening the draws."""

import numpy as np
from scipy import special

from guardstats._doubts import Doubt, doubt
from guardstats._typing import Array
from guardstats.aggregation.mixture import Mixture
from guardstats.aggregation.simplex import penalized_weights, tuned_weights
from guardstats.dml.library.library import Library
from guardstats.exceptions import FewDrawsWarning
from guardstats.inference.union import SCREEN_SHARE, ScreenedUnion

_FEW_DRAWS = 20


def drawn_weights(uncertainty: Array, distance: Array, mixture: Mixture) -> Array:
    """Give γ^[m] for a stack of (V, G), at the fit's λ or at each draw's own."""
    if mixture.tuning.retune:
        return tuned_weights(uncertainty, distance)
    return penalized_weights(uncertainty, distance, mixture.penalty)


def screening_statistics(library: Library, mixture: Mixture) -> Array:
    """Give max_j |U_j / s_j|, with U = (V^[m] − V)γ̂ + λ(G^[m] − G)γ̂ and s its spread."""
    draws, weights = library.draws, mixture.weights
    if np.isinf(mixture.penalty):
        return np.zeros(len(draws.distance))
    gradient = (draws.uncertainty - library.uncertainty) @ weights
    gradient += mixture.penalty * (draws.distance - library.distance) @ weights
    # Smaller spreads than this are rounding, as when every column is the target's.
    negligible = 1e-9 * np.abs(gradient).max()
    if draws.level is None:
        gradient -= gradient.mean(axis=1, keepdims=True)
    else:
        gradient += mixture.penalty * (draws.level @ weights)[:, None]
    spread = gradient.std(axis=0, ddof=1)
    return (np.abs(gradient) / np.where(spread > negligible, spread, np.inf)).max(axis=1)


def screen_draws(library: Library, mixture: Mixture) -> ScreenedUnion:
    """Keep draw m at level α if its statistic is at most z at 1 − α₁ / (2(L + 1))."""
    draws = library.draws
    drawn = drawn_weights(draws.uncertainty, draws.distance, mixture)
    weights = np.vstack([mixture.weights, drawn])
    tail = special.ndtr(-screening_statistics(library, mixture))
    survival = np.concatenate([[np.inf], 2 * len(mixture.weights) * tail / SCREEN_SHARE])
    return ScreenedUnion(weights, survival, library.mix(weights), library.mix_covariance(weights))


def draw_doubts(union: ScreenedUnion, alpha: float = 0.05) -> tuple[Doubt, ...]:
    """Doubt a union of few pieces."""
    kept, total = int(union.kept(alpha).sum()) - 1, len(union.survival) - 1
    return doubt(
        FewDrawsWarning,
        [f"{kept} of {total} draws at the {100 * (1 - alpha):g}% level"] * (kept < _FEW_DRAWS),
        "The screen kept only {}, so the intervals may be too short. Raise n_draws.",
    )
