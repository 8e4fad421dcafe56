"""Inference for two fits to the same rows, whose coefficients are stacked: (p₁ + p₂,)."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.aggregation.guide.forecast import Forecast
from guardstats.inference.estimands import FabEstimand, GuardEstimand
from guardstats.inference.own import OwnFit
from guardstats.inference.union import Piece, ScreenedUnion


def _power(covariance: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    real = values > 1e-12 * values[..., -1:]
    return (vectors * (np.where(real, values, 1.0) ** power * real)[..., None, :]) @ vectors.mT


def correlation_of(first: Array, second: Array, cross: Array) -> Array:
    """Give R = Ω₁^(−½) X Ω₂^(−½), (p₁, p₂), with no canonical correlation over 1."""
    left, values, right = np.linalg.svd(_power(first, -0.5) @ cross @ _power(second, -0.5), False)
    return (left * np.minimum(values, 1)) @ right


def joint_covariance(first: Array, second: Array, correlation: Array) -> Array:
    """Give the covariance whose blocks are Ω₁, Ω₂ and Ω₁^½ R Ω₂^½. They may be stacks."""
    cross = _power(first, 0.5) @ correlation @ _power(second, 0.5)
    return np.block([[first, cross], [cross.mT, second]])


def _beside(first: Array | None, second: Array | None) -> Array | None:
    return None if first is None or second is None else np.hstack([first, second])


def _union(first: ScreenedUnion, second: ScreenedUnion, correlation: Array) -> ScreenedUnion:
    """Pair the draws. A pair is kept as long as both are."""
    guide = None
    if first.guide and second.guide:
        covariance = joint_covariance(first.guide.covariance, second.guide.covariance, correlation)
        guide = Piece(np.append(first.guide.center, second.guide.center), covariance)
    return ScreenedUnion(
        first.weights,
        np.minimum(first.last_alphas, second.last_alphas),
        np.hstack([first.centers, second.centers]),
        joint_covariance(first.covariances, second.covariances, correlation),
        guide,
        _beside(first.between, second.between),
    )


def joined(
    first: GuardEstimand, second: GuardEstimand, of_blends: Array, of_own: Array
) -> GuardEstimand:
    """Join one estimand's inference, given the correlations of the blends and of the own fits.

    The level that can depart is the first fit's.
    """
    one, other = first.own, second.own
    own = OwnFit(
        np.append(one.center, other.center),
        joint_covariance(one.covariance, other.covariance, of_own),
        min(one.degrees_of_freedom, other.degrees_of_freedom),
        linalg.block_diag(one.unidentified, other.unidentified),
        np.append(one.constant, np.zeros_like(other.constant)),
        _beside(one.between, other.between),
    )
    both = replace(first, union=_union(first.union, second.union, of_blends), own=own)
    if not (isinstance(both, FabEstimand) and isinstance(second, FabEstimand)):
        return both
    a, b = both.forecast, second.forecast
    blocks = linalg.block_diag(a.covariance, b.covariance), linalg.block_diag(a.shared, b.shared)
    return replace(both, forecast=Forecast(np.append(a.mean, b.mean), *blocks))
