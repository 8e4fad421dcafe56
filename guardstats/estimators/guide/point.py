"""The guide, which is what sources and labels predict of β₀; and the sources' forecast alone.

There are p terms, b blocks and k domains.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from guardstats._typing import Array
from guardstats.estimators.columns.parts import unknown_directions
from guardstats.estimators.guide.likelihood import Exact, Quadratic, at_the_own_fit, at_the_pilot
from guardstats.estimators.guide.posterior import Posterior, update, with_mixed_model
from guardstats.estimators.guide.prior import FLAT_VARIANCE, SourcePrior
from guardstats.estimators.library.library import LEAST_FREEDOM, Library, TargetRows, clip_negative
from guardstats.models.geometry import whiten

# The level at which the labels reject the quadratic posterior's mean.
_CONFLICT_ALPHA = 1e-4
_MOST_OVER_LABELS = 5.0
# A direction with less information than this many typical labels is filled from the guide.
_LEAST_LABELS = 3


@dataclass(frozen=True)
class Guide:
    """A prediction of β₀, as steps from the target's column β̂₀ in whitened coordinates.

    Attributes
    ----------
    mean, covariance : ndarray
        Those of the posterior, (p,) and (p, p).
    step : ndarray
        The guide itself, (p,): that mean, moved toward the mixed model's prediction.
    refit : ndarray
        The step, (p,), that refits β̂₀ to the labels in the level and in the directions that are
        not borrowed, with the rest held at the guide. It is zero for a linear model.
    filled : ndarray
        Orthonormal directions, (p, r), in which the guide takes the place of β̂₀.
    spreads : ndarray
        How far the sources differ in each block, (b,), on the scale of the linear predictor.
    """

    mean: Array
    covariance: Array
    step: Array
    refit: Array
    filled: Array
    spreads: Array


def find_guide(library: Library) -> Guide:
    """Predict β₀ from the sources and the target's labels.

    A linear model's log-likelihood is quadratic. A link's exact one needs the target's rows.
    If Wald's test rejects the quadratic posterior's mean, the target is far from its sources, and
    the prior gets its far components.
    """
    unit = residual_deviation(library)
    prior = SourcePrior.of(library, unit)
    likelihood, wald = at_the_pilot(library, unit), at_the_own_fit(library, unit)
    posterior = update(prior.parts(), likelihood)
    critical = special.chdtri(max(library.labels.rank, 1), _CONFLICT_ALPHA)
    is_far = bool(posterior.mean @ wald.information @ posterior.mean > critical)
    if library.rows is not None:
        exact = Exact.of(library, library.rows, unit, _unborrowed(library))
        return _exact_guide(library, library.rows, prior, exact, far_slopes=is_far)
    if is_far:
        posterior = update(prior.parts(_far_from(library, np.zeros(len(library.target)))), wald)
        return _guide(library, prior, posterior, posterior.mean, unit)
    step = with_mixed_model(posterior, likelihood, prior.sources, library.level)
    return _guide(library, prior, posterior, step, unit)


def guide_to_keep(library: Library) -> Guide | None:
    """Find the guide now, whatever the rule for λ, if later it would lack the target's rows."""
    return find_guide(library) if library.rows is not None and library.has_sources else None


def _exact_guide(
    library: Library, rows: TargetRows, prior: SourcePrior, exact: Exact, *, far_slopes: bool
) -> Guide:
    """Update the prior by the exact likelihood. It always has the component for a far level."""
    free, center = _unborrowed(library), prior.sources.columns.mean(axis=0)
    if library.level is not None:
        free = linalg.orth(np.column_stack([free, library.level]), 1e-6)
    of_labels = Exact.of(library, rows, exact.unit, free)
    own = free @ (_refitted(of_labels, free, center) @ free)
    posterior = update(prior.parts(_far_from(library, own, slopes=far_slopes)), exact)
    step = with_mixed_model(posterior, exact, prior.sources, library.level)
    guide = _guide(library, prior, posterior, step, exact.unit)
    # Filling moves the level too, so the refit is solved for in the directions that it leaves.
    unfilled = free - guide.filled @ (guide.filled.T @ free)
    refit = free @ linalg.pinv(unfilled, atol=1e-6) @ _refitted(of_labels, free, step)
    return replace(guide, refit=refit * exact.unit)


def _refitted(likelihood: Exact, free: Array, point: Array) -> Array:
    """Refit a `point`, (p,), to the labels in the `free` directions, (p, r), and hold the rest.

    Those are the level and the directions that are not borrowed. There β̂₀ can be far from the
    result: Firth's method adds half an event for each term, and a few events give wild slopes.
    """
    projector = free @ free.T
    start, flat_prior = point - projector @ point, FLAT_VARIANCE * projector
    _, local = likelihood.maximise(start, flat_prior, start, likelihood.expansion(start))
    return local.mode(start, flat_prior)


def _unborrowed(library: Library) -> Array:
    """Give the orthonormal directions, (p, r), that are borrowed from no source."""
    return unknown_directions(np.eye(len(library.target)), list(library.unborrowed[1:]))


def _far_from(library: Library, own: Array, *, slopes: bool = True) -> list[Array | None]:
    """Give, for each block, the labels' estimate that sets its far component's width, (p,).

    With hardly a residual, one outlying label looks like far slopes, so the slopes get none.
    """
    if len(library.projectors) == 1:
        return [own]
    has_residuals = library.labels.count - library.labels.rank >= LEAST_FREEDOM
    return [own, own if slopes and has_residuals else None]


def residual_deviation(library: Library) -> float:
    """Give s, the unit in which the prior is stated."""
    variance, offsets = library.noise, library.offsets[:, ~library.sources.outlying]
    if np.isnan(variance):
        # Tables alone and no residual: the variance of the slopes' predictions gives a scale.
        slopes = library.projectors[-1] @ (library.target + offsets[:, 1:].mean(axis=1))
        variance = (slopes**2).sum()
    # Outcomes without noise would leave no unit of measure.
    return np.sqrt(max(variance, 1e-16 * np.abs(offsets).max() ** 2, 1e-200))


def _guide(
    library: Library, prior: SourcePrior, posterior: Posterior, step: Array, unit: float
) -> Guide:
    """Go back from units of s, and add the error that all columns share."""
    covariance = posterior.covariance * unit**2
    if library.labels.identify_all:
        covariance = _capped(covariance, library, unit)
    if library.surrogates is not None:
        covariance = covariance + library.surrogates.shared
    size = 1.0 if library.constant is None else np.linalg.norm(library.constant)
    return Guide(
        mean=posterior.mean * unit,
        covariance=(covariance + covariance.T) / 2,
        step=step * unit,
        refit=np.zeros_like(step),
        filled=_poorly_known(library, unit),
        spreads=prior.spreads * unit / size,
    )


def _poorly_known(library: Library, unit: float) -> Array:
    """Give the orthonormal directions, (p, r), in which the labels say next to nothing.

    They have little information there; or their fit is so near to saturated, or to separated, that
    its variance is several times one label's.
    """
    values, directions = np.linalg.eigh(library.labels.information * library.labels.count)
    is_thin = values < _LEAST_LABELS * (1 - 1e-9)
    rest = directions[:, ~is_thin]
    variances, axes = np.linalg.eigh(rest.T @ library.covariance[0, :, 0] @ rest)
    return np.hstack([directions[:, is_thin], rest @ axes[:, variances > _LEAST_LABELS * unit**2]])


def _capped(covariance: Array, library: Library, unit: float) -> Array:
    """Cap a posterior covariance Ω, (p, p), at five times the labels' own W, in each direction.

    With Ωx = ρWx and xᵀWx = 1, that is Ω − Σ (ρ − 5)₊ WxxᵀW. W is the larger of the sandwich C₀₀
    and the model's s²(n₀J)⁻¹. The cap is needed because the likelihood has one design effect for
    all directions, which is too large in those where clusters do not matter.
    """
    by_model = np.linalg.inv(library.labels.own_information * library.labels.count) * unit**2
    own = by_model + clip_negative(library.covariance[0, :, 0] - by_model)
    ratios, axes = linalg.eigh(covariance, own)
    excess = np.maximum(ratios - _MOST_OVER_LABELS, 0)
    return covariance - (own @ axes * excess) @ (own @ axes).T


def pool_guides(
    pooled: Library, libraries: Sequence[Library], guides: Sequence[Guide | None]
) -> Guide | None:
    """Give the guide of a `pooled` library, from the `libraries` and `guides` of i imputations.

    With a link they are joined by Rubin's rules, which needs no rows. A linear model has none to
    join, and finds its guide from the pooled library.
    """
    found = [guide for guide in guides if guide is not None]
    if len(found) < len(guides):
        return None
    maps = np.array([whiten(pooled.root, library.root) for library in libraries])
    columns = np.array([library.target for library in libraries])

    def in_pooled(name: str) -> Array:
        points = columns + [getattr(guide, name) for guide in found]
        return np.einsum("ipq,iq->ip", maps, points) - pooled.target

    means, count = in_pooled("mean"), len(found)
    within = (maps @ np.array([guide.covariance for guide in found]) @ maps.mT).mean(axis=0)
    gaps = means - means.mean(axis=0)
    return replace(
        find_guide(pooled),
        mean=means.mean(axis=0),
        covariance=within + (1 + 1 / count) * gaps.T @ gaps / (count - 1),
        step=in_pooled("step").mean(axis=0),
        refit=in_pooled("refit").mean(axis=0),
    )


@dataclass(frozen=True)
class Forecast:
    """A prediction μ of β₀ that uses no target label, in whitened coordinates.

    Attributes
    ----------
    mean, covariance : ndarray
        μ, (p,), and the covariance of μ − β₀, (p, p).
    shared : ndarray
        cov(μ, β̂₀), (p, p), from surrogates or from clusters that span domains.
    """

    mean: Array
    covariance: Array
    shared: Array

    @classmethod
    def of(cls, library: Library) -> "Forecast":
        """Estimate it from the sources' columns."""
        unit, size = residual_deviation(library), len(library.target)
        prior = SourcePrior.of(library, unit)
        moments = update(prior.parts(), Quadratic(np.zeros((size, size)), np.zeros(size)))
        covariance = moments.covariance * unit**2
        if library.surrogates is not None:
            covariance = covariance + library.surrogates.shared
        shared = (prior.influence(library) @ library.covariance[1:, :, 0]).sum(axis=0)
        return cls(library.target + unit * moments.mean, covariance, shared)
