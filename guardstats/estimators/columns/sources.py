"""Carrying one source to the target: by its reweighted rows or its fit, and as far as that matters.

A source's own fit β̂_u and its carried column have one limit if the working model is right, and
β̂_u is the more precise. There are p terms, n labels in the source, and N rows in the target.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.data.study import Domain, FittedSource, Study
from guardstats.estimators.columns.parts import (
    Cause,
    Column,
    Errors,
    Inestimable,
    OutcomeModel,
    Support,
    Transported,
    target_projection,
)
from guardstats.estimators.columns.raked import raked_fit
from guardstats.estimators.learners.crossfit import Transport
from guardstats.estimators.learners.propensity import effective_size, labeled_sample
from guardstats.models.families import Family
from guardstats.models.geometry import NEGLIGIBLE, unidentified_directions
from guardstats.models.newton import maximum_likelihood, separated_directions
from guardstats.models.regression import regress
from guardstats.models.rows import Population, Sample
from guardstats.models.sampling import SamplingDesign

_MEAN_RATIO_RANGE = (1 / 3, 3.0)
_MAX_OUTSIDE = 0.25
_MIN_EFFECTIVE_SHARE = 0.02
# A direction of A is borrowed if the source's terms explain this share of it in the target. So
# log(bmi) stands in for bmi, and no term does for a confounder that the source left out.
_LEAST_EXPLAINED = 0.9
_ROUNDING = 1e-11
# So many of the target's rows tell the variance that they add.
_ENOUGH_ROWS = 2_000


@dataclass(frozen=True)
class Overlap:
    """How a source's n labeled rows cover the target.

    Attributes
    ----------
    share, ratio : ndarray
        Each row's part of the source, summing to 1; and ŵ, scaled to mean 1. Both are (n,).
    mean_ratio : float
        The mean of ŵ before scaling. It is near 1 when the source covers the target.
    mean_square : float
        Of the out-of-fold residuals.
    trouble : tuple of str
        The signs of poor overlap.
    """

    share: Array
    ratio: Array
    mean_ratio: float
    mean_square: float
    effective_size: float
    trouble: tuple[str, ...]


def model_of_rows(
    study: Study, span: Array, source: Domain, given: Domain, transport: Transport
) -> tuple[OutcomeModel, Overlap]:
    """Give m̂ and the correction mean_ℓ ŵA(Y − m̂), with ŵ scaled to mean 1.

    Unscaled, a source far from the target has ŵ ≈ 0, so no correction and almost no variance,
    and would look the most precise of all. `source` is as the learners saw it, and `given` has
    its own outcome and offset. `span` is from `target_span`.
    """
    sample = labeled_sample(study, source, study.root)
    own = labeled_sample(study, given, study.root) if study.has_offset else sample
    ratios, overlap = scaled_ratios(study, span, source, transport, sample.share)
    absent = unidentified_directions(sample.design)
    if study.family.linear and np.ptp(given.outcome) == 0:
        # It would seem to have no error, and take all the weight.
        absent = np.eye(study.n_terms)
    inestimable = (
        Inestimable(Cause.ABSENT, absent),
        Inestimable(Cause.SEPARATED, separated_directions(study.family, own)),
    )
    support = Support(inestimable, overlap.effective_size, bool(overlap.trouble))

    rows = sample.design * (ratios * transport.residuals).mean(axis=0)[:, None]
    correction = sample.share @ rows
    rows -= correction
    rows *= sample.share[:, None]
    if overlap.trouble:
        projection = target_projection(study.root, study.specific_axes, support.not_estimated())
        rows *= _inflation(rows, sample, overlap, projection)
    independent = rows[:0]
    if transport.by_row:
        # Its learners saw every cluster, so a cluster's residuals sum to almost nothing.
        independent = np.linalg.qr(study.sampling.scaled(sample.units, rows), mode="r")
    residuals = replace(own, weights=own.weights * overlap.ratio)
    errors = Errors(sample.units, rows, independent)
    return OutcomeModel(transport.target_mean, correction, errors, support, residuals), overlap


def scaled_ratios(
    study: Study, span: Array, source: Domain, transport: Transport, share: Array
) -> tuple[Array, Overlap]:
    """Give ŵ, (repeats, n), with mean 1 under the labels' `share`; and the overlap."""
    means = transport.ratios @ share
    vanished = means[:, None] < 1e-300
    ratios = np.where(vanished, 1.0, transport.ratios / np.where(vanished, 1.0, means[:, None]))
    return ratios, _overlap(study, source, transport, share, ratios.mean(axis=0), span)


def _overlap(
    study: Study, source: Domain, transport: Transport, share: Array, ratio: Array, span: Array
) -> Overlap:
    mean_ratio, size = float((transport.ratios @ share).mean()), effective_size(share * ratio)
    trouble = []
    if not _MEAN_RATIO_RANGE[0] < mean_ratio < _MEAN_RATIO_RANGE[1]:
        trouble.append(f"mean density ratio {mean_ratio:.2g}")
    kept = size / effective_size(share)
    if kept < _MIN_EFFECTIVE_SHARE or (kept < 0.25 and size < max(study.n_terms, 10)):
        trouble.append(f"{size:.0f} effective labels of {source.n_labeled:,}")
    if transport.n_capped:
        trouble.append(f"{transport.n_capped:,} infinite ratios were made finite")
    trouble += _out_of_range(study, source, span)
    mean_square = float((transport.residuals**2 @ share).mean())
    return Overlap(share, ratio, mean_ratio, mean_square, size, tuple(trouble))


def target_span(study: Study) -> Array:
    """Give evenly spaced target rows: enough to tell how many lie outside a range."""
    return np.array(study.target.matrix[:: max(study.target.n_rows // 2_000, 1)], order="F")


def _out_of_range(study: Study, source: Domain, span: Array) -> list[str]:
    """Catch a source that covers only the middle of the target, which a linear logit misses."""
    labeled = source.matrix[: source.n_labeled]
    low, high = labeled.min(axis=0), labeled.max(axis=0)
    outside = ((span < low) | (span > high)).mean(axis=0)
    # A constant column of A is unidentified, and is handled as such.
    checked = [j for j in source.features if high[j] > low[j] or j >= study.n_terms]
    # By chance alone, about 2 / n of the target lies outside the range of n rows.
    if not checked or outside[checked].max() <= _MAX_OUTSIDE + 6 / source.n_labeled:
        return []
    worst = checked[int(outside[checked].argmax())]
    return [f"{outside[worst]:.0%} of the target is outside its range of {study.names[worst]}"]


def _inflation(rows: Array, sample: Sample, overlap: Overlap, unborrowed: Array | None) -> float:
    """Give the factor by which influence rows, (n, p), reach a floor in the borrowed directions P.

    Under poor overlap a few rows carry all the weight, and their residuals can be small by luck.
    The floor is σ² times the larger of tr P / (effective labels × mean ratio) and tr(PΣ_ℓ⁻¹) / n,
    the variance of the source's own OLS.
    """
    borrowed = np.eye(rows.shape[1]) - (0 if unborrowed is None else unborrowed)
    variance = ((rows @ borrowed) ** 2).sum()
    if not variance > 1e-20 * (rows**2).sum() > 0:
        return 1.0
    covered = overlap.effective_size * np.clip(overlap.mean_ratio, 1e-6, 1.0)
    values, vectors = np.linalg.eigh((sample.design.T * sample.share) @ sample.design)
    loadings = ((borrowed @ vectors) ** 2).sum(axis=0)
    extrapolation = (loadings / np.maximum(values, 1e-12)).sum() / effective_size(sample.share)
    floor = overlap.mean_square * max(np.trace(borrowed) / covered, extrapolation)
    return np.sqrt(max(floor / variance, 1.0))


def model_of_fit(
    family: Family, source: FittedSource, rows: Population, weights: Array
) -> OutcomeModel:
    """Take its predictions as m̂, with no correction. `weights` are those that whiten the rows.

    With A of (N, p) and its own terms Z, (N, z), in the target's rows, the error of mean₀ A m̂ is
    mean₀ g′AZᵀ, (p, z), times that of its coefficients.
    """
    mean = family.mean(source.design @ source.params + rows.offset)
    errors = source.errors @ (source.design.T * (rows.share * family.variance(mean))) @ rows.design
    omitted, unknown = unspanned_directions(source, rows.design, weights)
    inestimable = Inestimable(Cause.OMITTED, omitted), Inestimable(Cause.UNESTIMATED, unknown)
    return OutcomeModel(
        mean=mean,
        correction=np.zeros(errors.shape[1]),
        errors=Errors(np.zeros(0, dtype=int), errors[:0], errors),
        support=Support(inestimable, source.n_labeled),
        residuals=source.noise,
    )


def unspanned_directions(
    source: FittedSource, design: Array, weights: Array
) -> tuple[Array, Array]:
    """Give the directions of A that its terms do not span, and those that it did not identify.

    `design` is A, (N, p), whitened under `weights`. With Q an orthonormal basis of its terms Z, the
    first are the eigenvectors of AᵀQQᵀA with an eigenvalue under 0.9. The second span AᵀZu within
    the others, for each u that it did not estimate. Each set is orthonormal, (p, r).
    """
    scale = np.sqrt(weights / weights.sum())
    source_terms, target_terms = source.design * scale[:, None], design.T * scale
    norms = np.linalg.norm(source_terms, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    overlap = target_terms @ linalg.orth(source_terms / norms, rcond=1e-10)
    explained, directions = np.linalg.eigh(overlap @ overlap.T)
    omitted = explained < _LEAST_EXPLAINED
    unknown = source_terms @ source.unknown
    lengths = np.linalg.norm(unknown, axis=0)
    # What is zero in the target's rows too does no harm there.
    matters = lengths > _ROUNDING * (norms @ np.abs(source.unknown))
    unknown = target_terms @ unknown[:, matters] / lengths[matters]
    spanned = directions[:, ~omitted]
    axes, sizes, _ = np.linalg.svd(spanned.T @ unknown, full_matrices=False)
    return directions[:, omitted], spanned @ axes[:, sizes > NEGLIGIBLE]


def carried_share(gap: Array, covariance: Array, metric: Array) -> float:
    """Give James and Stein's s = (1 − tr JV / dᵀJd)₊, for a gap d, (p,), with the covariance V."""
    return max(1 - float(np.vdot(covariance, metric)) / max(float(gap @ metric @ gap), 1e-300), 0.0)


def own_fit(study: Study, source: Domain) -> Column | None:
    """Give β̂_u as a step from zero, with an influence row for each label; None with no event.

    With a link it is Firth's fit, whose level is then refitted so that its mean residual is zero.
    If the labels verify a covariate, they are raked, and every row has an influence.
    """
    family, sample = study.family, labeled_sample(study, source, study.root)
    if np.ptp(sample.outcome) == 0:
        return None
    by_row = replace(sample, units=np.arange(source.n_labeled), sampling=SamplingDesign())
    fit = regress(family, by_row)
    if fit.degrees_of_freedom == 0:
        return None
    constant = study.constant(study.root)
    fit = fit.levelled(sample, constant)
    coefficients = fit.coefficients
    errors = Errors(sample.units, fit.influence, fit.floor)
    if source.is_raked:
        coefficients, errors = raked_fit(study, source)
    elif constant is not None and not family.linear:
        offset = sample.offset + sample.design @ coefficients
        level = replace(sample, design=np.ones((source.n_labeled, 1)), offset=offset)
        coefficients = coefficients + constant * maximum_likelihood(family, level)[0]
    return Column(
        step=coefficients,
        errors=errors,
        transported=None,
        to_coefficients=np.eye(study.n_terms),
        support=Support((Inestimable(Cause.ABSENT, fit.unidentified),), source.n_labeled),
        dispersion=fit.dispersion,
    )


def _covariance_of_gap(study: Study, rows: Population, carried: Column, of_gap: Errors) -> Array:
    """Give the covariance, (p, p), from the source's rows, and from the target's."""
    totals = of_gap.by_unit()
    covariance = study.sampling.covariance(totals.units, totals.influence)
    if (part := carried.transported) is not None:
        stride = len(rows.design) // _ENOUGH_ROWS + 1
        some = rows.design[::stride] * part.gaps[::stride, None] + part.correction
        some = some * rows.share[::stride, None] @ carried.to_coefficients.T
        covariance = covariance + stride * some.T @ some
    return covariance


def shrunk_column(
    study: Study, rows: Population, metric: Array, origin: Array, carried: Column, own: Column
) -> Column:
    """Give β̂_u + s d, where d is the `carried` column less β̂_u, as a step from the `origin`.

    Its influence rows are those of β̂_u plus √s times those of d: the root allows for the part of
    the gap that stays unknown. Under poor overlap s is 1, since β̂_u looks precise and is biased.
    Where the carried column has no finite solution, s is 0.
    """
    support, identity = carried.support, np.eye(study.n_terms)
    if support.doubted:
        return carried
    absent = linalg.orth(own.support.not_estimated())
    lent = identity - absent @ absent.T
    gap = lent @ (origin + carried.step - own.step)
    of_gap, share = -own.errors.influence, 0.0
    of_gap[: len(carried.errors.units)] += carried.errors.influence @ carried.to_coefficients.T
    if not support.not_estimated(Cause.SEPARATED, Cause.ROOTLESS).size:
        covariance = _covariance_of_gap(study, rows, carried, replace(own.errors, influence=of_gap))
        share = carried_share(gap, lent @ covariance @ lent, metric)
    root, transported = np.sqrt(share), carried.transported
    if transported is not None:
        to_column = None if study.family.linear else carried.to_coefficients
        transported = Transported(root * transported.gaps, root * transported.correction, to_column)
    # In the directions that the source lacks, the step stays as it was: they are not borrowed.
    return replace(
        carried,
        step=carried.step - (1 - share) * gap,
        errors=Errors(
            own.errors.units,
            own.errors.influence + root * of_gap,
            root * carried.errors.independent @ carried.to_coefficients.T,
        ),
        transported=transported,
        to_coefficients=identity,
        support=replace(support, inestimable=own.support.inestimable),
        carried=share,
    )
