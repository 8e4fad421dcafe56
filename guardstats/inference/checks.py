"""What the diagnostics say of a blend of k domains and p terms. They are found once, and stored."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.estimators.library.derived import within
from guardstats.estimators.library.library import Library
from guardstats.estimators.mixture import Mixture, eligible_domains
from guardstats.estimators.simplex import minimize_on_simplex, penalized_weights, quadratic
from guardstats.inference.own import OwnFit
from guardstats.inference.screen import guided_covariance
from guardstats.inference.union import ScreenedUnion, standardized, variances_of
from guardstats.models.geometry import whiten


@dataclass(frozen=True)
class Checks:
    """The numbers behind `Diagnostics`, which defines them.

    Attributes
    ----------
    conflict_z, conflict_pvalues : ndarray
        (p,), for each coefficient.
    uncertainty, distance : ndarray
        (k,): the diagonals of V and G.
    moves : ndarray
        (k, p): how each coefficient moves when a source is left out, in the user's units.
    worth, surrogates_worth : float
        The labels that the target alone would need to be as precise as the blend; and as its own
        fit with surrogates, or NaN.
    """

    conflict_z: Array
    conflict_pvalues: Array
    uncertainty: Array
    distance: Array
    moves: Array
    worth: float
    surrogates_worth: float
    n_mix: float
    rank: int
    hull_distance: float

    @classmethod
    def of(
        cls, observed: Library, library: Library, mixture: Mixture, union: ScreenedUnion
    ) -> "Checks":
        """Measure the `observed` library, and the completed `library` that was mixed."""
        axes, count = whiten(np.eye(len(library.root)), library.root), observed.labels.count
        uncertainty, distance = library.uncertainty, library.distance
        per_label = count * observed.variance_alone
        variance = float(quadratic(uncertainty, mixture.weights[-1]))
        if union.guide is not None:
            # HC3 explodes as the labels near the number of terms.
            per_label = observed.noise * len(axes) * observed.labels.design_effect
            # A censored patient says less than the one by whom the metric measures.
            if (information := np.trace(observed.labels.information) / len(axes)) > 0:
                per_label /= information
            variance = float(np.trace(guided_covariance(union.fit, union.guide)))
        n_mix, hull_distance = float(count), np.nan
        if library.has_sources:
            # The sources' mixture nearest to the target; among equals, the most precise.
            nearest = np.append(0.0, minimize_on_simplex((distance + 1e-8 * uncertainty)[1:, 1:]))
            n_mix += _ratio(per_label, float(quadratic(uncertainty, nearest)))
            hull_distance = float(quadratic(distance, nearest))
        own = np.nan if observed.surrogates is None else observed.uncertainty[0, 0]
        singular = np.linalg.svd(library.offsets, compute_uv=False)
        return cls(
            *conflict_test(library, mixture, axes),
            uncertainty=np.diag(uncertainty).copy(),
            distance=np.diag(distance).copy(),
            moves=_moves(observed, library, mixture) @ axes.T,
            worth=_ratio(per_label, variance),
            surrogates_worth=_ratio(count * observed.variance_alone, own),
            n_mix=n_mix,
            rank=int((singular > 1e-8 * max(singular[0], np.sqrt(uncertainty[0, 0]))).sum()),
            hull_distance=hull_distance,
        )


def _ratio(per_label: float, variance: float) -> float:
    return float(per_label / variance) if variance > 0 else np.nan


def _moves(observed: Library, library: Library, mixture: Mixture) -> Array:
    """Give the whitened step, (k, p), from leaving each source out at the same penalty."""
    size, eligible = len(library.ranks), eligible_domains(observed, mixture.guide)
    steps = np.zeros((size, *mixture.weights.shape))
    for b, block in enumerate(mixture.blocks):
        part = within(library, block.projector)
        for left_out in np.flatnonzero(block.weights[1:]) + 1:
            rest = eligible & (np.arange(size) != left_out)
            rest[0] |= not rest.any()
            others = penalized_weights(part.uncertainty, part.distance, block.penalty, rest)
            steps[left_out, b] = others - block.weights
    return library.step(steps, mixture.projectors)


def conflict_test(library: Library, mixture: Mixture, contrasts: Array) -> tuple[Array, Array]:
    """Give z for GUARD less target-only, and its p-value after Holm's adjustment, each (q,).

    The difference is aᵀB̂(γ̂ − e₀), with variance (γ̂ − e₀)ᵀV(a)(γ̂ − e₀).
    """
    weights, projectors = mixture.weights, mixture.projectors
    own = OwnFit.of(library, np.zeros((0, len(library.target))), np.zeros(0))
    on_sources = weights[:, 1:].sum(axis=1, keepdims=True)
    covariance = library.mix_covariance(np.hstack([-on_sources, weights[:, 1:]])[None], projectors)
    variance = variances_of(contrasts, covariance)[0]
    # Where nothing is borrowed, the difference and its variance are both rounding.
    real = variance > 1e-12 * on_sources.max() ** 2 * own.estimate(contrasts)[1]
    z = standardized(np.where(real, contrasts @ library.step(weights, projectors), 0.0), variance)
    tested = own.estimable(contrasts)
    order = np.flatnonzero(tested)[np.argsort(-np.abs(z[tested]))]
    stepped = 2 * special.ndtr(-np.abs(z[order])) * np.arange(len(order), 0, -1)
    adjusted = np.full(len(z), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(stepped), 1.0)
    return np.where(tested, z, np.nan), adjusted
