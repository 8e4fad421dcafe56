"""One source's labeled rows, reweighted to the target."""

from dataclasses import dataclass, replace

import numpy as np

from guardstats._typing import Array
from guardstats.design.study import Domain, Study
from guardstats.dml.crossfit import Transport
from guardstats.dml.learners.propensity import effective_size
from guardstats.dml.samples import labeled_sample
from guardstats.families.newton import maximum_likelihood
from guardstats.families.rank import split_directions

_MEAN_RATIO_RANGE = (1 / 3, 3.0)
_MAX_OUTSIDE = 0.25
_MIN_EFFECTIVE_SHARE = 0.02


@dataclass(frozen=True)
class Reweighted:
    """A source's labeled rows in whitened coordinates.

    Attributes
    ----------
    share : ndarray
        Each row's part of the source, summing to 1.
    ratio : ndarray
        ŵ, scaled to mean 1 and averaged over the repeats.
    correction : ndarray
        ŵ(Y − m̂), likewise.
    mean_ratio : float
        The mean of ŵ before scaling. It is near 1 when the source covers the target.
    unidentified, separated : ndarray
        The directions of which its rows say nothing, and those in which it has, say, no event.
    trouble : tuple of str
        The signs of poor overlap.
    """

    design: Array
    share: Array
    ratio: Array
    correction: Array
    mean_ratio: float
    mean_square: float
    effective_size: float
    unidentified: Array
    separated: Array
    trouble: tuple[str, ...]


def reweight(
    study: Study, source: Domain, given: Domain, transport: Transport, span: Array
) -> Reweighted:
    """Scale ŵ to mean 1, and look for poor overlap.

    Unscaled, a source far from the target has ŵ ≈ 0, so no correction and almost no variance,
    and would look the most precise of all. `source` is as the learners saw it, and `given` has
    its own outcome and offset. `span` is from `target_span`.
    """
    sample = labeled_sample(study, source, study.root)
    design, share = sample.design, sample.share
    varying, unidentified = split_directions(design)
    separated = unidentified[:, :0]
    if not study.family.linear and varying.size:
        own = labeled_sample(study, given, study.root) if study.has_offset else sample
        separated = maximum_likelihood(study.family, replace(own, design=design @ varying))[1]
        separated = varying @ np.linalg.qr(separated)[0]
    means = transport.ratios @ share
    vanished = means[:, None] < 1e-300
    ratios = np.where(vanished, 1.0, transport.ratios / np.where(vanished, 1.0, means[:, None]))
    ratio, mean_ratio = ratios.mean(axis=0), float(means.mean())
    size = effective_size(share * ratio)

    trouble = []
    if not _MEAN_RATIO_RANGE[0] < mean_ratio < _MEAN_RATIO_RANGE[1]:
        trouble.append(f"mean density ratio {mean_ratio:.2g}")
    kept = size / effective_size(share)
    if kept < _MIN_EFFECTIVE_SHARE or (kept < 0.25 and size < max(study.n_terms, 10)):
        trouble.append(f"{size:.0f} effective labels of {source.n_labeled:,}")
    if transport.n_capped:
        trouble.append(f"{transport.n_capped:,} infinite ratios were made finite")
    trouble += _out_of_range(study, source, span)
    return Reweighted(
        design=design,
        share=share,
        ratio=ratio,
        correction=(ratios * transport.residuals).mean(axis=0),
        mean_ratio=mean_ratio,
        mean_square=float((transport.residuals**2 @ share).mean()),
        effective_size=size,
        unidentified=unidentified,
        separated=separated,
        trouble=tuple(trouble),
    )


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


def source_influence(source: Reweighted, projection: Array | None) -> tuple[Array, Array]:
    """Give the mean of Ãŵ(Y − m̂), and each row's centred part of it.

    Under poor overlap a few rows carry all the weight, and their residuals can be small by luck.
    The rows are then scaled up until they imply at least `_variance_floor`.
    """
    rows = source.design * source.correction[:, None]
    mean = source.share @ rows
    rows -= mean
    rows *= source.share[:, None]
    if source.trouble:
        borrowed = np.eye(len(mean)) - (0 if projection is None else projection)
        variance = ((rows @ borrowed) ** 2).sum()
        if variance > 1e-20 * (rows**2).sum() > 0:
            rows *= np.sqrt(max(_variance_floor(source, borrowed) / variance, 1.0))
    return mean, rows


def _variance_floor(source: Reweighted, borrowed: Array) -> float:
    """Give the larger of σ²p / (effective labels) and the variance of the source's own OLS."""
    covered = source.effective_size * np.clip(source.mean_ratio, 1e-6, 1.0)
    values, vectors = np.linalg.eigh((source.design.T * source.share) @ source.design)
    loadings = ((borrowed @ vectors) ** 2).sum(axis=0)
    extrapolation = (loadings / np.maximum(values, 1e-12)).sum() / effective_size(source.share)
    return float(source.mean_square * max(np.trace(borrowed) / covered, extrapolation))
