"""A regression on a few free columns and many candidates: score tests, and a lasso.

The lasso is cross-validated, for any family, with weights and an offset. It minimises
Σ w (b(η) − Yη) + λ‖β‖₁ over η = Uα + Xβ + offset, for weights that sum to 1 and standardised X.
scikit-learn solves each Newton step from its Hessian, so X stays sparse.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import enet_path

from guardstats._typing import Array
from guardstats.data.ordering import order_of_sample
from guardstats.models.families import Family
from guardstats.models.newton import maximum_likelihood
from guardstats.models.rows import Sample

# A column adds nothing if the free ones leave less than this share of its sum of squares.
_COLLINEAR = 1e-9
_LEAST_ROWS = 3
_LEVEL = 0.05
_N_FOLDS, _PATIENCE = 5, 3
_PENALTIES = 0.8 ** np.arange(1, 42)
# The conditions for a minimum must hold within this share of the penalty.
_TOLERANCE, _MAX_STEPS = 0.01, 30
# A feature joins the Hessian once its gradient is this share of the penalty.
_NEAR = 0.6
_STALE_STEPS = 4
_DENSE_SHARE = 0.15


def orthonormal(design: Array) -> Array:
    """Give an orthonormal basis, (n, r), of columns in any units, which may be collinear."""
    norms = np.linalg.norm(design, axis=0)
    return linalg.orth(design / np.where(norms > 0, norms, 1.0), rcond=1e-10)


def unexplained(matrix: Any, design: Array, weights: Array) -> Array:
    """Give Σ w x̃², (m,), for the residuals x̃ of sparse columns on a design; 0 if collinear."""
    root = np.sqrt(weights)[:, None]
    total = matrix.power(2).T @ weights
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


class Lasso:
    """One fit, which follows a falling penalty. Rows with no `share` are only predicted."""

    def __init__(self, problem: Problem, matrix: Any, share: Array) -> None:
        self.family, self.sample, self.matrix = problem.family, problem.sample, matrix
        self.share = share / share.sum()
        self.linear, self.coefficients = problem.null_fit, np.zeros(matrix.shape[1])
        self.working = np.zeros(matrix.shape[1], dtype=bool)
        self.n_steps = 0

    def solve(self, penalty: float) -> None:
        """Take proximal Newton steps, keeping the Hessian for as long as it serves."""
        for step in range(1, _MAX_STEPS + 1):
            mean, current = self.family.mean(self.linear), self.coefficients
            residuals = self.share * (self.sample.outcome - mean)
            gradient, of_free = self.matrix.T @ residuals, residuals @ self.sample.design
            excess = np.abs(gradient - penalty * np.sign(current)) - penalty * (current == 0)
            level = np.linalg.norm(of_free) * np.sqrt(len(mean))
            if max(excess.max(), level) < _TOLERANCE * penalty:
                return
            is_stale = not self.family.linear and step % _STALE_STEPS == 0
            if self.n_steps == 0 or is_stale or (excess[~self.working] > 0).any():
                self.working = (current != 0) | (np.abs(gradient) > _NEAR * penalty)
                self._expand(self.share * self.family.variance(mean))
            self._step(penalty, gradient[self.working], of_free)

    def _expand(self, weights: Array) -> None:
        """Form H = XᵀWX − XᵀWU (UᵀWU)⁺ UᵀWX, (s, s), on the working features."""
        scaled = self.matrix[:, self.working]
        scaled.data *= np.sqrt(weights)[scaled.indices]
        if scaled.nnz >= _DENSE_SHARE * np.prod(scaled.shape):
            scaled = scaled.toarray()
        free = self.sample.design * np.sqrt(weights)[:, None]
        self.inverse, cross = linalg.pinvh(free.T @ free, rtol=1e-10), scaled.T @ free
        self.on_free = self.inverse @ cross.T
        self.hessian = np.ascontiguousarray(scaled.T @ scaled - cross @ self.on_free)
        # A feature that these rows hold constant must not be left a curvature of rounding errors.
        self.hessian[np.diag_indices_from(self.hessian)] += 1e-8 * weights.sum()

    def _step(self, penalty: float, gradient: Array, of_free: Array) -> None:
        old, move = self.coefficients[self.working], np.zeros_like(self.coefficients)
        if len(old):
            moments = gradient - of_free @ self.on_free + self.hessian @ old
            move[self.working] = _quadratic_lasso(self.hessian, moments, penalty, old) - old
        free_move = self.inverse @ of_free - self.on_free @ move[self.working]
        change, length = self.matrix @ move + self.sample.design @ free_move, 1.0

        def loss(length: float) -> float:
            linear, size = self.linear + length * change, np.abs(self.coefficients + length * move)
            fit = self.family.cumulant(linear) - self.sample.outcome * linear
            return self.share @ fit + penalty * size.sum()

        # A linear model's expansion is exact.
        while not self.family.linear and length > 1e-6 and loss(length) > loss(0):
            length /= 2
        self.linear = self.linear + length * change
        self.coefficients = self.coefficients + length * move
        self.n_steps += 1


def _quadratic_lasso(hessian: Array, moments: Array, penalty: float, start: Array) -> Array:
    """Minimise βᵀHβ / 2 − qᵀβ + λ‖β‖₁.

    The solver reads the response only for its sum of squares, which must be at least qᵀH⁻¹q.
    """
    size = 10 * np.sqrt(moments**2 @ (1 / np.diag(hessian)))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        path = enet_path(
            np.zeros((1, len(start)), order="F"),
            np.ones(1),
            l1_ratio=1.0,
            alphas=np.array([penalty / size]),
            precompute=hessian,
            Xy=moments / size,
            coef_init=start / size,
            check_input=False,
            tol=1e-10,
            max_iter=100,
        )
    return path[1][:, 0] * size


def cross_validated(problem: Problem) -> tuple[Array, Array]:
    """Give β, (m,), in the features' units; and Xβ, (n,), each row's from the other folds.

    The penalty falls until the held-out deviance has stopped falling. What the free columns
    explain of the gap between a fold's Xβ and the whole fit's is taken out.
    """
    family, sample, usable = problem.family, problem.sample, problem.usable
    coefficients, n_rows = np.zeros(problem.matrix.shape[1]), len(sample.outcome)
    matrix = problem.matrix[:, usable]
    matrix.data /= np.repeat(problem.spreads[usable], np.diff(matrix.indptr))
    residuals = sample.outcome - family.mean(problem.null_fit)
    largest = np.abs(matrix.T @ (sample.share * residuals)).max(initial=0)
    folds = sample.folds(_N_FOLDS, np.random.default_rng(0))
    if largest <= 1e-13 * np.abs(sample.outcome).max() or not folds.any():
        return coefficients, np.zeros(n_rows)
    fits = [Lasso(problem, matrix, sample.share * (folds != k)) for k in np.unique(folds)]
    losses, path = [], []
    for penalty in largest * _PENALTIES:
        for fit in fits:
            fit.solve(penalty)
        held_out = np.choose(folds, [fit.linear for fit in fits])
        losses.append(sample.share @ family.deviance(sample.outcome, family.mean(held_out)))
        path.append(np.column_stack([fit.coefficients for fit in fits]))
        if len(losses) - 1 - (best := int(np.argmin(losses))) >= _PATIENCE:
            break
    whole = Lasso(problem, matrix, sample.share)
    for penalty in largest * _PENALTIES[: best + 1]:
        whole.solve(penalty)
    coefficients[usable] = whole.coefficients / problem.spreads[usable]
    gaps = problem.residuals(matrix @ (path[best] - whole.coefficients[:, None]), sample.share)
    return coefficients, matrix @ whole.coefficients + gaps[np.arange(n_rows), folds]


def cross_validated_by_content(problem: Problem) -> tuple[Array, Array]:
    """Do the same with the rows in an order of their content, on which the folds then depend."""
    sample, usable = problem.sample, problem.usable
    order = order_of_sample(sample, problem.matrix[:, usable] / problem.spreads[usable])
    sample = replace(sample.take(order), units=pd.factorize(sample.units[order])[0])
    weights, values = cross_validated(replace(problem, sample=sample, matrix=problem.matrix[order]))
    return weights, values[np.argsort(order)]
