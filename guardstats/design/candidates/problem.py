"""A regression on a few free columns and many candidates, and the candidates' score tests."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse, stats

from guardstats._typing import Array
from guardstats.families.family import Family
from guardstats.fitting.newton import maximum_likelihood
from guardstats.samples.rows import Sample

# A column adds nothing if the free ones leave less than this share of its sum of squares.
_COLLINEAR = 1e-9
_LEAST_ROWS = 3
_LEVEL = 0.05


def orthonormal(design: Array) -> Array:
    """Give an orthonormal basis, (n, r), of columns in any units, which may be collinear."""
    norms = np.linalg.norm(design, axis=0)
    return linalg.orth(design / np.where(norms > 0, norms, 1.0), rcond=1e-10)


def unexplained(matrix: Any, design: Array, weights: Array) -> Array:
    """Give Σ w x̃², (m,), for the residuals x̃ of sparse columns on a design; 0 if collinear."""
    root = np.sqrt(weights)[:, None]
    total = (
        sparse.csc_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape).T @ weights
    )
    left = total - ((matrix.T @ (orthonormal(design * root) * root)) ** 2).sum(axis=1)
    return np.where(left > _COLLINEAR * total, left, 0.0)


@dataclass(frozen=True)
class Problem:
    """Some rows: `sample.design` spans the free columns, and `matrix`, (n, m), has the features."""

    family: Family
    sample: Sample
    matrix: Any

    def with_free(self, columns: Array) -> "Problem":
        """Add free columns, (n, k), and make them all orthonormal."""
        design = orthonormal(np.column_stack([self.sample.design, columns]))
        return replace(self, sample=replace(self.sample, design=design))

    def feature(self, j: int) -> Array:
        """Give one feature, (n,)."""
        return self.matrix[:, j : j + 1].toarray()[:, 0]

    def residuals(self, values: Array, weights: Array) -> Array:
        """Take the free columns out of others, (n, k), by weighted least squares."""
        design = self.sample.design
        weighted = design.T * weights
        return values - design @ np.linalg.lstsq(weighted @ design, weighted @ values, 1e-12)[0]

    @cached_property
    def spreads(self) -> Array:
        """Each feature's standard deviation beside the free columns, (m,)."""
        return np.sqrt(unexplained(self.matrix, self.sample.design, self.sample.share))

    @cached_property
    def usable(self) -> Array:
        """The features that add something and are no copies, in an order free of names and units.

        That order is of their correlations with one fixed random vector, in which copies tie.
        """
        found = np.flatnonzero((self.spreads > 0) & (np.diff(self.matrix.indptr) >= _LEAST_ROWS))
        share = self.sample.share
        probe = self.residuals(np.random.default_rng(0).normal(size=len(share)), share)
        marks = np.abs(self.matrix.T @ (share * probe))[found] / self.spreads[found]
        order = np.argsort(marks)
        is_new = np.diff(marks[order], prepend=-1) > 1e-9 / np.sqrt(len(share))
        return np.minimum.reduceat(found[order], np.flatnonzero(is_new)) if len(found) else found

    @cached_property
    def null_fit(self) -> Array:
        """The linear predictor, (n,), of the fit to the free columns alone."""
        sample = self.sample
        return sample.design @ maximum_likelihood(self.family, sample)[0] + sample.offset

    def statistics(self) -> Array:
        """Give each feature's score statistic by the model, (m,); zero if it adds nothing.

        With x̃ its residual on the free columns under the weights wg′, that is Σ w x̃ (Y − g) over
        √(φ Σ w g′ x̃²), at the null fit.
        """
        sample, mean = self.sample, self.family.mean(self.null_fit)
        n_rows, rank = sample.design.shape
        dispersion = self.family.dispersion(sample.outcome, mean, sample.weights)
        weights = sample.weights * self.family.variance(mean)
        variances = dispersion * unexplained(self.matrix, sample.design, weights)
        errors = np.sqrt(variances * n_rows / max(n_rows - rank, 1))
        scores = self.matrix.T @ (sample.weights * (sample.outcome - mean))
        return np.divide(scores, errors, out=np.zeros_like(scores), where=errors > 0)

    def robust_z(self, values: Array) -> float:
        """Give one column's score statistic, with the variance of its sums over the units.

        In that variance a row of leverage h has the factor √(1 − mean h) / (1 − h), so that a
        column which marks one outlier has a statistic near 1.
        """
        sample, mean = self.sample, self.family.mean(self.null_fit)
        weights = sample.weights * self.family.variance(mean)
        scores = sample.weights * self.residuals(values, weights) * (sample.outcome - mean)
        leverage = (orthonormal(sample.design * np.sqrt(weights)[:, None]) ** 2).sum(axis=1)
        factors = np.sqrt(max(1 - leverage.mean(), 1e-8)) / np.maximum(1 - leverage, 1e-8)
        spread = np.linalg.norm(np.bincount(sample.units, scores * factors))
        return float(scores.sum() / spread) if spread > 0 else 0.0

    def significant(self) -> Iterator[int]:
        """Yield the features whose two statistics pass Bonferroni's bound, the largest first.

        The model's is too large for clusters or unequal variances, and the robust one for a rare
        code with no event.
        """
        bound = stats.norm.isf(_LEVEL / 2 / max(len(self.usable), 1))
        sizes = np.abs(self.statistics()[self.usable]).round(6)
        for j in self.usable[np.argsort(-sizes, kind="stable")[: (sizes > bound).sum()]]:
            if abs(self.robust_z(self.feature(j))) > bound:
                yield int(j)


def problem_of(family: Family, sample: Sample, matrix: Any) -> Problem:
    """Set up a problem whose free columns may be collinear."""
    sample = replace(sample, design=orthonormal(sample.design))
    return Problem(family, sample, sparse.csc_array(matrix))
