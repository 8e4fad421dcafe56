"""One source's labeled rows, reweighted to the target."""

from dataclasses import dataclass, replace

import numpy as np

from guardstats._typing import Array
from guardstats.design.study import Domain, Study
from guardstats.dml.columns.parts import Cause, Errors, Inestimable, OutcomeModel, Support
from guardstats.dml.columns.unborrowed import target_projection
from guardstats.dml.crossfit import Transport
from guardstats.dml.learners.propensity import effective_size
from guardstats.dml.samples import labeled_sample
from guardstats.fitting.newton import separated_directions
from guardstats.fitting.rank import unidentified_directions
from guardstats.samples.rows import Sample

_MEAN_RATIO_RANGE = (1 / 3, 3.0)
_MAX_OUTSIDE = 0.25
_MIN_EFFECTIVE_SHARE = 0.02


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
    inestimable = (
        Inestimable(Cause.ABSENT, unidentified_directions(sample.design)),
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
    residuals = replace(own, weights=given.weights[: given.n_labeled] * overlap.ratio)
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
