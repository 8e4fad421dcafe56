"""The posterior of β₀ under one likelihood, and its average with a mixed model's prediction.

Each of k domains has p coefficients μ + u_ℓ, with cov(u) = T = τ_level P + τ_slopes (I − P) and
P = eeᵀ the projector on the level. Its log-likelihood is hᵀβ − βᵀJβ/2, with information J and score
h. Its shrinkage toward μ is S_ℓ = (I + TJ_ℓ)⁻¹.

Coefficients are whitened steps from β̂₀, in units of s. There are p terms and c components.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from guardstats._typing import Array
from guardstats.estimators.guide.likelihood import Likelihood, Quadratic
from guardstats.estimators.guide.prior import NormalMixture, Prior, Sources

_START = np.array([0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0])
# A covariance from few rows or clusters has eigenvalues that are small by chance.
_LEAST_EIGENVALUE = 0.1
_MOST_ON_MIXED_MODEL = 0.5


@dataclass(frozen=True)
class MixedFit:
    """Each domain's predicted coefficients, (k, p), and the covariance of the target's, (p, p).

    `variances` are τ_level and τ_slopes. They and `covariance` are in units of the noise variance,
    which `scale` estimates. `influence`, (k,), is the share of each domain in the target's
    prediction.
    """

    coefficients: Array
    covariance: Array
    variances: Array
    scale: float
    influence: Array


class _Domains:
    """The domains' likelihoods, diagonalised once so that each trial of τ is cheap."""

    def __init__(self, information: Array, scores: Array, level: Array) -> None:
        values, vectors = np.linalg.eigh(information)
        self.values, self.axes = np.maximum(values, 0), np.ascontiguousarray(vectors.mT)
        self.scores, self.level = np.einsum("kip,kp->ki", self.axes, scores), self.axes @ level

    def marginal(self, of_level: Any, of_slopes: float) -> tuple[Array, Array, Any, Any]:
        """Integrate out u: give μ's information H, μ̂, a log determinant and the fitted squares.

            H = Σ J_ℓS_ℓ, (p, p);   μ̂ = H⁻¹ Σ S_ℓᵀh_ℓ, (p,);
            Σ log|I + TJ_ℓ|;        Σ h_ℓᵀS_ℓTh_ℓ + μ̂ᵀHμ̂.

        The arguments are τ_level and τ_slopes. For an array `of_level`, each result is a stack.
        """
        shrinkage = 1 / (1 + of_slopes * self.values)
        shrunk_values, scores = self.values * shrinkage, self.scores * shrinkage
        # The level's own variance is an update of rank one.
        extra = (of_level - of_slopes)[..., None]
        # It is positive, but cancels to nothing if the slopes' variance is huge and the level's 0.
        determinant_ratio = np.maximum(
            1 + extra * (shrunk_values * self.level**2).sum(axis=1), 1e-14
        )
        gain = extra / determinant_ratio
        level_information = ((shrunk_values * self.level)[:, None] @ self.axes)[:, 0]
        level_score = (scores * self.level).sum(axis=1)
        flat = self.axes.reshape(self.values.size, -1)
        information = (flat.T * shrunk_values.ravel()) @ flat
        information = information - (level_information.T * gain[..., None, :]) @ level_information
        score = scores.ravel() @ flat - (gain * level_score) @ level_information
        mean = np.linalg.solve(information, score[..., None])[..., 0]
        explained = of_slopes * (scores * self.scores).sum() + gain @ level_score**2
        explained += (mean * score).sum(axis=-1)
        log_determinant = np.log(determinant_ratio).sum(axis=-1) - np.log(shrinkage).sum()
        return information, mean, log_determinant, explained


def fit_mixed(
    information: Array, scores: Array, level: Array | None, rows: tuple[float, float] | None = None
) -> MixedFit:
    """Fit τ by maximum likelihood, and predict β_ℓ = S_ℓ(μ̂ + Th_ℓ). The target is domain 0.

    J is (k, p, p), h is (k, p), and the level e is (p,). The target's error has the covariance
    S₀T + S₀H⁻¹S₀ᵀ. Domain ℓ's share is tr(S₀H⁻¹J_ℓS_ℓ) / p, and the target adds tr(I − S₀) / p.

    `rows` is the outcome's sum of squares and the number of rows, if the noise variance is to be
    estimated too. Otherwise it is 1.
    """
    direction = np.zeros(scores.shape[1]) if level is None else level
    domains = _Domains(information, scores, direction)

    def scale(explained: Any) -> Any:
        return 1.0 if rows is None else np.maximum(rows[0] - explained, 1e-300) / rows[1]

    def deviance(deviations: Any) -> Any:
        _, _, determinant, explained = domains.marginal(deviations[0] ** 2, deviations[1] ** 2)
        return determinant + (-explained if rows is None else rows[1] * np.log(scale(explained)))

    grid = np.column_stack([deviance((_START, of_slopes)) for of_slopes in _START])
    start = _START[list(divmod(grid.argmin(), len(_START)))]
    simplex = np.vstack([start, start + np.diag(np.maximum(start / 2, 0.005))])
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-6}
    variances = optimize.minimize(deviance, start, method="Nelder-Mead", options=options).x ** 2
    mean_information, mean, _, explained = domains.marginal(*variances)

    identity = np.eye(len(mean))
    between = variances[1] * identity + (variances[0] - variances[1]) * np.outer(
        direction, direction
    )
    shrinkage = np.linalg.inv(identity + between @ information)
    mean_to_target = np.linalg.solve(mean_information, shrinkage[0].T).T
    influence = np.einsum("pq,kqp->k", mean_to_target, information @ shrinkage) / len(mean)
    influence[0] += 1 - np.trace(shrinkage[0]) / len(mean)
    return MixedFit(
        coefficients=np.einsum("kpq,kq->kp", shrinkage, mean + scores @ between),
        covariance=shrinkage[0] @ between + mean_to_target @ shrinkage[0].T,
        variances=variances,
        scale=float(scale(explained)),
        influence=influence,
    )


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
    worse if not. So its weight is the probability that they are, and at most one half. It knows
    nothing of time, so among periods it has none.
    """
    if sources.in_time:
        return posterior.mean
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
