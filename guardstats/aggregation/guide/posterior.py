"""The sources' prediction, updated by the target's labels and averaged with a mixed model's.

There are p terms, b blocks, L sources that are not outlying, and c components in a prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from guardstats._typing import Array
from guardstats.aggregation.guide.level import best_level, expects_too_many, relevelled
from guardstats.aggregation.guide.mixed import fit_mixed
from guardstats.aggregation.guide.prior import (
    Normals,
    Prior,
    Sources,
    among_the_sources,
    exchangeable,
    exchangeable_block,
    with_stranger,
)
from guardstats.dml.library.library import LEAST_FREEDOM, Library, clip_negative

_EXCHANGEABLE_CHANCE = 0.65
# A covariance from few rows or clusters has spuriously small eigenvalues.
_LEAST_EIGENVALUE = 0.1
# The α at which the labels refute a posterior mean.
_CONFLICT_ALPHA = 1e-4
# A posterior variance of this many times the labels' own is a sign that they were misread.
_WIDEST = 3.0
_MOST_OVER_LABELS = 5.0


@dataclass(frozen=True)
class Guide:
    """A prediction of β₀, as steps from the target's column in whitened coordinates.

    Attributes
    ----------
    mean, covariance : ndarray
        Those of the posterior, (p,) and (p, p).
    step : ndarray
        The guide itself, (p,): that mean, moved toward the mixed model's prediction.
    spreads : ndarray
        How far the sources differ in each block, (b,), on the scale of the linear predictor.
    """

    mean: Array
    covariance: Array
    step: Array
    spreads: Array


def _update(prior: Prior, information: Array, score: Array, level: Array) -> Normals:
    """Condition on a likelihood exp(hᵀβ − βᵀJβ/2). The chances returned are logs, unscaled.

    J is (p, p); h and the level e are (p,). For a component N(m, Ω) of the rest, the shrinkage is
    S = (I + ΩJ)⁻¹. Given the level's coordinate t, and with a = m + te,

        β is N(Sa + SΩh, SΩ),   log evidence = hᵀSa − aᵀJSa/2 + (hᵀSΩh + log|S|)/2.

    Then t is integrated out, which leaves each component a mean, (c, p), and a covariance,
    (c, p, p).
    """
    rest, of_level = prior.rest, prior.level
    shrinkage = np.linalg.inv(np.eye(len(score)) + rest.variances @ information)
    covariances = shrinkage @ rest.variances
    marginal_information, marginal_score = information @ shrinkage, score @ shrinkage
    information_at_mean = np.einsum("cpq,cq->cp", marginal_information, rest.means)
    at_mean = ((marginal_score - information_at_mean / 2) * rest.means).sum(axis=1)
    log_chances = np.log(rest.chances) + at_mean
    log_chances += (covariances @ score @ score + np.linalg.slogdet(shrinkage)[1]) / 2

    # For each component of the rest, the likelihood of t is exp(g t − j t² / 2).
    g = ((marginal_score - information_at_mean) @ level)[:, None]
    j = (marginal_information @ level @ level)[:, None]
    precision_ratio, level_score = 1 + of_level.variances * j, g - j * of_level.means
    variances = of_level.variances / precision_ratio
    squares = (g + level_score) * of_level.means + variances * level_score**2
    joint = np.log(of_level.chances) + (squares - np.log(precision_ratio)) / 2
    chances, level_means = special.softmax(joint, axis=1), of_level.means + variances * level_score
    mean = (chances * level_means).sum(axis=1, keepdims=True)
    variance = (chances * (variances + (level_means - mean) ** 2)).sum(axis=1)

    shrunk_level = shrinkage @ level
    return Normals(
        log_chances + special.logsumexp(joint, axis=1),
        np.einsum("cpq,cq->cp", shrinkage, rest.means) + covariances @ score + mean * shrunk_level,
        covariances + variance[:, None, None] * shrunk_level[:, :, None] * shrunk_level[:, None, :],
    )


def _moments(alike: Normals, among: Normals) -> tuple[Array, Array, float]:
    """Give the mean, (p,), and covariance, (p, p), over both priors, and the chance of the first.

    With posterior chances π, they are m̄ = Σ π_c m_c and Σ π_c (Ω_c + (m_c − m̄)(m_c − m̄)ᵀ).
    """
    odds = special.logit(_EXCHANGEABLE_CHANCE)
    chances = special.softmax(np.concatenate([alike.chances + odds, among.chances]))
    means = np.concatenate([alike.means, among.means])
    mean = chances @ means
    covariance = np.tensordot(chances, np.concatenate([alike.variances, among.variances]), 1)
    covariance += ((means - mean).T * chances) @ (means - mean)
    return mean, covariance, chances[: len(alike.chances)].sum()


def _mixed_prediction(
    sources: Sources, information: Array, score: Array, level: Array | None
) -> Array:
    """Give the mixed model's prediction of β₀, (p,), from the labels' J and h, and the columns.

    Source ℓ has J_ℓ = P_ℓC_ℓℓ⁻¹P_ℓ and h_ℓ = J_ℓβ̂_ℓ, where P_ℓ projects on what it lends. The
    eigenvalues of C_ℓℓ are at least a tenth of v_ℓ.
    """
    values, vectors = np.linalg.eigh(sources.covariances)
    least = _LEAST_EIGENVALUE * sources.noise(np.eye(len(score)))[:, None]
    precisions = (
        sources.borrowed
        @ (vectors / np.maximum(values, least)[:, None])
        @ vectors.mT
        @ sources.borrowed
    )
    # Measuring from the sources' mean keeps the sums of squares small.
    origin = sources.columns.mean(axis=0)
    scores = np.einsum("kpq,kq->kp", precisions, sources.columns - origin)
    scores = np.vstack([score - information @ origin, scores])
    fit = fit_mixed(np.concatenate([information[None], precisions]), scores, level)
    return origin + fit.coefficients[0]


def _within_the_labels(covariance: Array, library: Library, unit: float) -> Array:
    """Cap a posterior covariance Ω, (p, p), at five times the labels' own W, in each direction.

    With Ωx = ρWx and xᵀWx = 1, that is Ω − Σ (ρ − 5)₊ WxxᵀW. W is the larger of the sandwich C₀₀
    and the model's (n₀J)⁻¹. One design effect for all directions overstates it where clusters do
    not matter.
    """
    by_model = np.linalg.inv(library.labels.own_information * library.labels.count)
    own = by_model + clip_negative(library.covariance[0, :, 0] / unit**2 - by_model)
    ratios, axes = linalg.eigh(covariance, own)
    excess = np.maximum(ratios - _MOST_OVER_LABELS, 0)
    return covariance - (own @ axes * excess) @ (own @ axes).T


def _likelihood(library: Library, unit: float) -> tuple[Array, Array, Array]:
    """Give the labels' J, (p, p), and h, (p,), as expanded at the pilot; and J₀, at their own fit.

    Surrogates add the information that the inverse of their labels' covariance has beyond J₀. With
    d the step from the labels' fit to β̂₀, the score there is then h + (J₀ − J)d.
    """
    labels, gain = library.labels, library.surrogates
    n_effective = labels.count / labels.design_effect
    information, own = labels.information * n_effective, labels.own_information * n_effective
    score = labels.score * n_effective / unit
    if gain is None:
        return information, score, own
    # A perfect surrogate leaves the labels no error, and the shared part is then all.
    error = gain.own[0] + 1e-6 * gain.shared + 1e-12 * unit**2 * np.eye(len(own))
    added = clip_negative(np.linalg.inv(error / unit**2) - own)
    return information + added, score + (own - information) @ gain.step / unit, own + added


def find_guide(library: Library, projectors: Array) -> Guide:
    """Predict β₀ from the sources and from the information in the target's labels."""
    noise, used = library.noise, ~library.sources.outlying
    if np.isnan(noise):
        # Tables alone and no residual: the variance of the slopes' predictions gives a scale.
        noise = (
            (projectors[-1] @ (library.target + library.offsets[:, used][:, 1:].mean(axis=1))) ** 2
        ).sum()
    # Outcomes without noise would leave no unit of measure.
    unit = np.sqrt(max(noise, 1e-16 * np.abs(library.offsets[:, used]).max() ** 2, 1e-200))
    sources = Sources.of(library, unit)
    information, score, own = _likelihood(library, unit)
    origin = np.zeros(len(own))
    level = origin if library.level is None else library.level
    if library.labels.fit_is_spurious:
        own, origin = relevelled(own, information, score, level, sources.columns.mean(axis=0))
        sources = replace(sources, columns=sources.columns - origin)
        score = score - information @ origin
    at_pilot = information, score
    periods = None if library.sources.periods is None else library.sources.periods[used]
    blocks, spreads = zip(
        *(exchangeable_block(sources, p, periods) for p in projectors), strict=True
    )
    among = among_the_sources(sources, projectors)

    def posterior(
        blocks: Sequence[Normals], information: Array, score: Array
    ) -> tuple[Array, Array, float]:
        alike = exchangeable(sources, blocks, projectors, library.level)
        return _moments(*(_update(prior, information, score, level) for prior in (alike, among)))

    def refuted(mean: Array) -> bool:
        return mean @ own @ mean > special.chdtri(max(library.labels.rank, 1), _CONFLICT_ALPHA)

    mean, covariance, chance_alike = posterior(blocks, information, score)
    if refuted(mean) or np.linalg.eigvals(own @ covariance).real.max() > _WIDEST:
        # The posterior lies too far from the pilot for the expansion there to hold.
        information, score = own, np.zeros(len(own))
        mean, covariance, chance_alike = posterior(blocks, information, score)
    # The mixed model is as good a guide as the posterior where the domains are exchangeable,
    # and much worse where they are not.
    trust = min(0.5, chance_alike)
    if refuted(mean):
        strangers = list(map(with_stranger, blocks, projectors))
        if len(blocks) > 1 and library.labels.count - library.labels.rank < LEAST_FREEDOM:
            # With hardly a residual, one outlying label looks like far slopes.
            strangers[-1] = blocks[-1]
        mean, covariance, _ = posterior(strangers, information, score)
        trust = 0.0
    step = mean + trust * (_mixed_prediction(sources, information, score, library.level) - mean)
    size = 1.0 if library.constant is None else np.linalg.norm(library.constant)
    if library.sources.level_is_misread:
        is_own = np.allclose(library.labels.information, library.labels.own_information)
        near = -origin if is_own else sources.columns.mean(axis=0)
        theirs = blocks[0].chances @ blocks[0].means
        gap = theirs @ level - best_level(near, *at_pilot, level)
        if expects_too_many(step, near, *at_pilot, np.copysign(size / unit, gap) * level):
            # The level's prior is then only that the target is as far off as its labels say.
            far = Normals(np.ones(1), theirs[None], np.array([gap**2]))
            prior = exchangeable(sources, [far, *blocks[1:]], projectors, library.level)
            updated = _update(prior, *at_pilot, level)
            step, covariance, _ = _moments(updated, updated)
            mean = step
    if library.labels.identify_all:
        covariance = _within_the_labels(covariance, library, unit)
    if library.surrogates is not None:
        covariance = covariance + library.surrogates.shared / unit**2
    return Guide(
        (origin + mean) * unit,
        (covariance + covariance.T) / 2 * unit**2,
        (origin + step) * unit,
        np.array(spreads) * unit / size,
    )
