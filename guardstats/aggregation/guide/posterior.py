"""The sources' prediction, updated by the target's labels and averaged with a mixed model's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from guardstats._typing import Array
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
from guardstats.dml.library.library import Library, clip_negative

_EXCHANGEABLE_CHANCE = 0.65
# A covariance from few rows or clusters has spuriously small eigenvalues.
_LEAST_EIGENVALUE = 0.1
# The level at which the labels refute a posterior mean.
_CONFLICT_LEVEL = 1e-4
# A posterior variance of this many times the labels' own is a sign that they were misread.
_WIDEST = 3.0
_MOST_OVER_LABELS = 5.0


@dataclass(frozen=True)
class Guide:
    """A prediction of β₀, as steps from the target's column in whitened coordinates.

    Attributes
    ----------
    mean, covariance : ndarray
        Those of the posterior.
    step : ndarray
        The guide itself: that mean, moved toward the mixed model's prediction.
    spreads : ndarray
        How far the sources differ in each block, on the scale of the linear predictor.
    """

    mean: Array
    covariance: Array
    step: Array
    spreads: Array


def _update(prior: Prior, information: Array, score: Array, level: Array) -> Normals:
    """Condition on a likelihood exp(hᵀβ − βᵀJβ/2). The chances returned are logs, unscaled."""
    rest, of_level = prior.rest, prior.level
    keeps = np.linalg.inv(np.eye(len(score)) + rest.variances @ information)
    covariances, marginal, pull = keeps @ rest.variances, information @ keeps, score @ keeps
    bend = np.einsum("cpq,cq->cp", marginal, rest.means)
    logs = np.log(rest.chances) + ((pull - bend / 2) * rest.means).sum(axis=1)
    logs += (covariances @ score @ score + np.linalg.slogdet(keeps)[1]) / 2

    # For each piece of the rest, the likelihood of the level t is exp(g t − j t² / 2).
    g, j = ((pull - bend) @ level)[:, None], (marginal @ level @ level)[:, None]
    growth, gap = 1 + of_level.variances * j, g - j * of_level.means
    variances = of_level.variances / growth
    joint = (
        np.log(of_level.chances)
        + ((g + gap) * of_level.means + variances * gap**2 - np.log(growth)) / 2
    )
    chances, levels = special.softmax(joint, axis=1), of_level.means + variances * gap
    mean = (chances * levels).sum(axis=1, keepdims=True)
    variance = (chances * (variances + (levels - mean) ** 2)).sum(axis=1)

    moved = keeps @ level
    return Normals(
        logs + special.logsumexp(joint, axis=1),
        np.einsum("cpq,cq->cp", keeps, rest.means) + covariances @ score + mean * moved,
        covariances + variance[:, None, None] * moved[:, :, None] * moved[:, None, :],
    )


def _moments(alike: Normals, among: Normals) -> tuple[Array, Array, float]:
    """Give the mean and covariance over both priors, and the chance of the first."""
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
    """Cap a posterior covariance at a multiple of the labels' own, in each direction.

    Theirs is the larger of the sandwich and the model's. One design effect for all directions
    overstates it where clusters do not matter.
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
    periods = None if library.sources.periods is None else library.sources.periods[used]
    blocks, spreads = zip(
        *(exchangeable_block(sources, p, periods) for p in projectors), strict=True
    )
    level = np.zeros(len(own)) if library.level is None else library.level
    among = among_the_sources(sources, projectors)

    def posterior(
        blocks: Sequence[Normals], information: Array, score: Array
    ) -> tuple[Array, Array, float]:
        alike = exchangeable(sources, blocks, projectors, library.level)
        return _moments(*(_update(prior, information, score, level) for prior in (alike, among)))

    def refuted(mean: Array) -> bool:
        return mean @ own @ mean > special.chdtri(max(library.labels.rank, 1), _CONFLICT_LEVEL)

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
        mean, covariance, _ = posterior(strangers, information, score)
        trust = 0.0
    step = mean + trust * (_mixed_prediction(sources, information, score, library.level) - mean)
    if library.labels.identify_all:
        covariance = _within_the_labels(covariance, library, unit)
    if library.surrogates is not None:
        covariance = covariance + library.surrogates.shared / unit**2
    size = 1.0 if library.constant is None else np.linalg.norm(library.constant)
    return Guide(
        mean * unit,
        (covariance + covariance.T) / 2 * unit**2,
        step * unit,
        np.array(spreads) * unit / size,
    )
