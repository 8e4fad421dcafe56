"""What the sources agree on: which of them are outlying, their dispersion, and the pilot."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from guardstats._typing import Array
from guardstats.estimators.columns.parts import Column
from guardstats.estimators.columns.solve import Columns
from guardstats.estimators.library.library import SourceVariances
from guardstats.models.families import Family
from guardstats.models.newton import firth
from guardstats.models.regression import Regression
from guardstats.models.rows import Sample

# An outlying source is this many units from the others, and this many times as far as is usual.
_FAR, _TIMES_AS_FAR = 3.0, 5.0
# If its level makes it so, its slopes must be this many times as far as is usual.
_UNUSUAL = 3.0
_ENOUGH_OTHERS = 32
# The level at which the labels reject a pilot.
_PILOT_ALPHA = 0.001


def _sizes(sources: Sequence[Column]) -> Array:
    """Give each source's labels; where a table does not say, as many as the others have."""
    sizes = np.array([source.support.size for source in sources])
    known = ~np.isnan(sizes)
    return np.where(known, sizes, sizes[known].mean() if known.any() else 1.0)


def source_variances(columns: Columns) -> SourceVariances:
    """Give each source's dispersion about its own column."""
    whole = np.array([source.dispersion for source in columns.sources])
    trimmed = np.fmin(whole, [source.trimmed_dispersion for source in columns.sources])
    return SourceVariances(whole, trimmed, _sizes(columns.sources))


def source_dispersion(family: Family, columns: Columns, variances: SourceVariances) -> float:
    """Give the sources' mean dispersion; NaN if it is not known."""
    sample, known = columns.sample, ~np.isnan(variances.whole)
    if known.any():
        return variances.pooled(known)
    if family.fixed_dispersion:
        return 1.0
    has_table = any(not len(source.errors.units) for source in columns.sources)
    if not has_table or not 1 < len(sample.outcome) < sample.design.shape[1] + 10:
        return np.nan
    # Tables carry no residual variance. The target's residuals from them stand in.
    step = np.mean([source.step for source in columns.sources], axis=0)
    mean = family.predict(sample, columns.regression.coefficients + step)
    return family.dispersion(
        sample.outcome - sample.share @ (sample.outcome - mean), mean, sample.share
    )


def source_tails(columns: Columns) -> Array:
    """Give the median of the sources' `tails`, (2,); NaN if none has rows."""
    known = [source.tails for source in columns.sources if np.isfinite(source.tails).all()]
    return np.median(known, axis=0) if known else np.full(2, np.nan)


def link_unit(family: Family, columns: Columns, dispersion: float, constant: Array | None) -> float:
    """Give one unit of the linear predictor, from the least dispersion that is known."""
    regression = columns.regression
    if np.isnan(dispersion) and regression.n_rows <= regression.rank and columns.sources:
        # With tables alone and no residual, the variance of their predictions must serve.
        fits = regression.coefficients + np.array([source.step for source in columns.sources])
        slopes = fits if constant is None else fits - np.outer(fits @ constant, constant)
        return np.sqrt(family.link_variance(np.median((slopes**2).sum(axis=1))))
    return np.sqrt(family.link_variance(np.fmin(dispersion, regression.dispersion)))


def outlying_sources(
    family: Family, columns: Columns, dispersion: float, constant: Array | None
) -> Array:
    """Mark the sources that are far from most others."""
    if not (sources := columns.sources):
        return np.zeros(0, dtype=bool)
    steps, unit = (
        np.array([c.step for c in sources]),
        link_unit(family, columns, dispersion, constant),
    )
    doubted = np.array([source.support.doubted for source in sources])
    return far_from_most(steps, lent_by(sources, steps.shape[1]), constant, unit, doubted)


def lent_by(columns: Sequence[Column], n_terms: int) -> Array:
    """Give the projector, (L, p, p), on the directions that each column estimates."""
    lent = np.tile(np.eye(n_terms), (len(columns), 1, 1))
    for own, column in zip(lent, columns, strict=True):
        if (missing := column.support.not_estimated()).size:
            own -= (basis := linalg.orth(missing)) @ basis.T
    return lent


def far_from_most(
    steps: Array, lent: Array, constant: Array | None, unit: float, doubted: Array
) -> Array:
    """Mark the `steps`, (L, p), that are far from most others, while those agree.

    Far in the level alone is no sign of a fault, so the slopes must stand out too, unless the
    source is `doubted` already.
    """
    whole = slopes = _typical_distances(steps, lent)
    if constant is not None:
        level = lent @ constant
        level /= np.maximum(np.linalg.norm(level, axis=1, keepdims=True), 1e-8)
        slopes = _typical_distances(steps, lent - level[:, :, None] * level[:, None])
    far = unit * np.where(doubted, 1.0, _FAR)
    far_whole, far_slopes = (
        d > np.maximum(far, _TIMES_AS_FAR * np.median(d)) for d in (whole, slopes)
    )
    return far_slopes | (far_whole & (doubted | (slopes > _UNUSUAL * np.median(slopes))))


def _typical_distances(steps: Array, lent: Array) -> Array:
    """Give each source's median over the others of ‖P_ℓ' P_ℓ (β̂_ℓ − β̂_ℓ')‖, (L,).

    P_ℓ is what source ℓ lends. Of many others, an even spread by distance from the middle will do.
    """
    order = np.argsort(np.linalg.norm(steps - steps.mean(axis=0), axis=1))
    others = order[:: len(steps) // _ENOUGH_OTHERS + 1]
    gaps = (steps[:, None] - steps[others]) @ lent
    distances = np.linalg.norm(gaps.swapaxes(0, 1) @ lent[others], axis=2)
    # Each source's distance from itself comes first, so this is the median of the others.
    return np.sort(distances, axis=0)[len(others) // 2]


def _sources_mean(columns: Columns, outlying: Array) -> Array:
    """Give (Σ n_ℓP_ℓ)⁻¹ Σ n_ℓP_ℓβ̂_ℓ, (p,), where P_ℓ projects on what source ℓ lends."""
    target = columns.regression.coefficients
    sizes = np.where(outlying, 0.0, _sizes(columns.sources))
    identity = np.eye(len(target))
    missing = (source.support.not_estimated() for source in columns.sources)
    lent = np.array([identity - u @ u.T for u in missing]) * sizes[:, None, None]
    total = lent.sum(axis=0) + 1e-8 * sizes.sum() * identity
    steps = np.transpose([source.step for source in columns.sources])
    return target + np.linalg.solve(total, np.einsum("kpq,qk->p", lent, steps))


def _level_step(family: Family, sample: Sample, center: Array, constant: Array) -> Array:
    """Give the step, (p,), that refits the level of some coefficients to the labels."""
    rest = sample.design @ center + sample.offset
    return constant * firth(family, replace(sample, design=np.ones((len(rest), 1)), offset=rest))


def pilot(family: Family, columns: Columns, outlying: Array, constant: Array | None) -> Array:
    """Give the sources' mean coefficients, (p,), with the level refitted to the target's labels.

    If the labels would be misread by an expansion there, give their own fit instead.
    """
    sample, regression = columns.sample, columns.regression
    if not columns.sources:
        return regression.coefficients
    center = _sources_mean(columns, outlying)
    if len(sample.outcome) == 0:
        return center
    if constant is not None:
        center = center + _level_step(family, sample, center, constant)
    if not _misleads(family, sample, regression, center):
        return center
    target = regression.coefficients
    return target + regression.unidentified @ ((center - target) @ regression.unidentified)


def _misleads(family: Family, sample: Sample, fit: Regression, center: Array) -> bool:
    """Say whether the labels reject `center`, and a Newton step from it is two errors from β̂₀."""
    dispersion = fit.dispersion
    if np.count_nonzero(sample.outcome) < fit.rank:
        # With fewer events than terms, the residuals about their own fit understate it.
        mean = family.predict(sample, center)
        dispersion = max(dispersion, family.dispersion(sample.outcome, mean, sample.share))
    excess = family.mean_deviance(sample, center) - family.mean_deviance(sample, fit.coefficients)
    noise = fit.design_effect * dispersion / fit.n_rows
    step = np.linalg.lstsq(family.information(sample, center), family.score(sample, center))[0]
    gap = center + step - fit.coefficients
    return bool(
        excess > noise * special.chdtri(fit.rank, _PILOT_ALPHA) and gap @ fit.gram @ gap > 4 * noise
    )
