"""The posterior of β₀ under one likelihood, and its average with a mixed model's prediction.

Coefficients are whitened steps from β̂₀, in units of s. There are p terms and c components.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.aggregation.guide.likelihood import Likelihood, Quadratic
from guardstats.aggregation.guide.mixed import fit_mixed
from guardstats.aggregation.guide.prior import NormalMixture, Prior, Sources

# A covariance from few rows or clusters has eigenvalues that are small by chance.
_LEAST_EIGENVALUE = 0.1
_MOST_ON_MIXED_MODEL = 0.5


@dataclass(frozen=True)
class Posterior:
    """The `mean`, (p,), and `covariance`, (p, p), of β₀.

    `exchangeable` is the posterior probability that the target is exchangeable with its sources.
    """

    mean: Array
    covariance: Array
    exchangeable: float


def update(priors: Sequence[Prior], likelihood: Likelihood) -> Posterior:
    """Apply Bayes' rule to the parts of a prior, of which the exchangeable one is the first.

    With posterior weights π, the mean is m̄ = Σ π_c m_c, and the covariance is
    Σ π_c (Ω_c + (m_c − m̄)(m_c − m̄)ᵀ).
    """
    parts = [likelihood.update(prior) for prior in priors]
    joined = NormalMixture.joined(parts)
    weights = special.softmax(joined.weights)
    mean = weights @ joined.means
    covariance = np.tensordot(weights, joined.variances, 1)
    covariance += ((joined.means - mean).T * weights) @ (joined.means - mean)
    return Posterior(mean, covariance, weights[: len(parts[0].weights)].sum())


def with_mixed_model(
    posterior: Posterior, likelihood: Likelihood, sources: Sources, level: Array | None
) -> Array:
    """Move the posterior mean toward a mixed model's prediction, (p,).

    The mixed model predicts as well as the posterior if the domains are exchangeable, and much
    worse if not. So its weight is the probability that they are, and at most one half.
    """
    prediction = _mixed_prediction(sources, likelihood.expansion(posterior.mean), level)
    weight = min(_MOST_ON_MIXED_MODEL, posterior.exchangeable)
    return posterior.mean + weight * (prediction - posterior.mean)


def _mixed_prediction(sources: Sources, target: Quadratic, level: Array | None) -> Array:
    """Give the mixed model's prediction of β₀, (p,), from a quadratic likelihood for each domain.

    Source ℓ has J_ℓ = P_ℓC_ℓℓ⁻¹P_ℓ and h_ℓ = J_ℓβ̂_ℓ, where P_ℓ projects on the directions that are
    borrowed from it. The eigenvalues of C_ℓℓ are raised to a tenth of their mean.
    """
    values, vectors = np.linalg.eigh(sources.covariances)
    least = _LEAST_EIGENVALUE * sources.sampling_variance(np.eye(len(target.score)))[:, None]
    precisions = (
        sources.borrowed
        @ (vectors / np.maximum(values, least)[:, None])
        @ vectors.mT
        @ sources.borrowed
    )
    # Measuring from the sources' mean keeps the sums of squares small.
    origin = sources.columns.mean(axis=0)
    scores = np.einsum("kpq,kq->kp", precisions, sources.columns - origin)
    scores = np.vstack([target.score - target.information @ origin, scores])
    fit = fit_mixed(np.concatenate([target.information[None], precisions]), scores, level)
    return origin + fit.coefficients[0]
