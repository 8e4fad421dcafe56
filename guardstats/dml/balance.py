"""Standardised differences in the covariates, between domains and within the target."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.design.study import Study
from guardstats.dml.columns.reweighting import Overlap
from guardstats.dml.learners.propensity import effective_size

# Strict, so that a study whose labels are random is seldom told otherwise.
_LABELING_ALPHA = 0.001
_MIN_DIFFERENCE = 0.1


@dataclass(frozen=True)
class Balance:
    """Differences in the target's standard deviations, (k, x), for k domains and x covariates.

    A source's row compares its labeled rows with the target. The target's row compares its
    labeled with its unlabeled rows; `selective`, (x,), marks where chance does not explain that.
    """

    names: tuple[str, ...]
    before: Array
    after: Array
    selective: Array


def measure_balance(study: Study, target_share: Array, sources: Sequence[Overlap]) -> Balance:
    """Compare means before and after weighting by ŵ, and by 1/π̂ if labeling is not random.

    Each entry is (weighted mean over the labeled rows − the target's mean) / the target's SD.
    """
    target, n_labeled = study.target, study.target.n_labeled
    share = target.weights / target.n_rows
    columns = [j for j, values in enumerate(target.matrix.T) if np.ptp(values) > 0]
    contrast = np.zeros(target.n_rows)
    if 0 < n_labeled < target.n_rows:
        contrast[:n_labeled] = share[:n_labeled] / share[:n_labeled].sum()
        contrast[n_labeled:] = -share[n_labeled:] / share[n_labeled:].sum()
    mean, spread, gap, critical = np.empty((4, len(columns)))
    for k, j in enumerate(columns):
        mean[k] = share @ target.matrix[:, j]
        centred = target.matrix[:, j] - mean[k]
        squares = centred * centred
        spread[k] = np.sqrt(share @ squares)
        gap[k] = contrast @ centred / spread[k]
        skewness = (share * squares) @ centred / spread[k] ** 3
        critical[k] = _critical_gap(study, contrast, centred, spread[k], skewness, len(columns))

    def difference(position: int, weights: Array) -> Array:
        labeled = study.domains[position].matrix[: len(weights)]
        return ((weights @ labeled)[columns] / weights.sum() - mean) / spread

    before, after = np.full((2, len(study.labels), len(columns)), np.nan)
    if 0 < n_labeled < target.n_rows:
        before[0] = gap
        after[0] = difference(0, target_share) if study.labels_are_weighted else gap
    for i, (domain, source) in enumerate(zip(study.sources, sources, strict=True), 1):
        before[i] = difference(i, np.asarray(domain.weights[: domain.n_labeled]))
        after[i] = difference(i, source.share * source.ratio)
    selective = np.abs(gap) > np.maximum(critical, _MIN_DIFFERENCE)
    return Balance(tuple(study.names[j] for j in columns), before, after, selective)


def _critical_gap(
    study: Study, contrast: Array, centred: Array, spread: float, skewness: float, n_tests: int
) -> float:
    """Give the standardised gap that random labeling exceeds in any covariate only rarely.

    It is (z + |skewness| (z² − 1) / (6√n)) ‖c‖, with z at 1 − α / (2 `n_tests`), c the `contrast`,
    (N,), of labeled and unlabeled rows, and n the size of the smaller side. The standard error by
    clusters stands in for ‖c‖ if it is larger.
    """
    target = study.target
    if target.n_labeled in (0, target.n_rows):
        return np.inf
    variance = contrast @ contrast
    if study.sampling.clustered:
        by_unit = np.bincount(target.units, contrast * centred) / spread
        variance = max(variance, by_unit @ by_unit)
    z = -special.ndtri(_LABELING_ALPHA / (2 * n_tests))
    # The Cornish–Fisher term keeps a rare level from firing the normal test.
    smaller = min(effective_size(contrast[: target.n_labeled]), target.n_rows - target.n_labeled)
    return float((z + abs(skewness) * (z * z - 1) / (6 * np.sqrt(smaller))) * np.sqrt(variance))
