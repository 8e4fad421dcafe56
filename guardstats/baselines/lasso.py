"""The cross-validated lasso with glmnet's conventions, from cross-products alone."""

from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import lars_path_gram, lasso_path

from guardstats._typing import Array
from guardstats.aggregation.simplex import square_root
from guardstats.samples.rows import Sample

_N_FOLDS = 10
_N_PENALTIES = 100


def fold_products(sample: Sample, rng: np.random.Generator) -> Array:
    """Give each fold's weighted cross-products of [A, Y, 1]. Pooling samples adds these."""
    rows = np.column_stack([sample.design, sample.outcome, np.ones(len(sample.outcome))])
    rows *= np.sqrt(sample.weights)[:, None]
    folds = sample.folds(_N_FOLDS, rng)
    return np.array([rows[folds == k].T @ rows[folds == k] for k in range(_N_FOLDS)])


def _whole_path(gram: Array, moments: Array, penalties: Array) -> Array:
    """Solve by least angle regression, whose path is linear between its knots."""
    knots, _, values = lars_path_gram(
        moments, gram, n_samples=1, method="lasso", alpha_min=penalties[-1], max_iter=10 * len(gram)
    )
    return np.array([np.interp(-penalties, -knots, row) for row in values]).T


def _one_point(gram: Array, moments: Array, penalties: Array) -> Array:
    """Solve by coordinate descent, on a square design with the same cross-products.

    The residuals of a lasso on the same rows tie in their correlations, which stalls least angle
    regression. That happens in the final fit whenever no source is kept.
    """
    design = square_root(gram)
    response = np.linalg.lstsq(design.T, moments, rcond=1e-7)[0]
    return lasso_path(design, response, alphas=penalties / len(gram), tol=1e-9, max_iter=10**6)[1].T


@dataclass(frozen=True)
class Lasso:
    """Regresses a combination of the columns of [A, Y, 1] on some of them.

    Attributes
    ----------
    penalized : ndarray
        The predictors, which are standardised for the penalty.
    intercept : int or None
        A column of ones, which is not penalised.
    """

    penalized: Array
    intercept: int | None

    def _problem(self, products: Array, response: Array) -> tuple[Array, Array, Array, Array]:
        """Give the standardised Gram matrix and moments, the scales, and the means."""
        second = products / products[-1, -1]
        means = second[-1]
        centred = second - np.outer(means, means)
        spread = np.sqrt(np.maximum(np.diag(centred)[self.penalized], 0))
        varies = spread > 1e-7 * np.sqrt(np.diag(second)[self.penalized])
        factor = np.divide(1.0, spread, out=np.zeros_like(spread), where=varies)
        used = (second if self.intercept is None else centred)[self.penalized]
        gram = used[:, self.penalized] * np.outer(factor, factor)
        return gram, used @ response * factor, factor, means

    def path(self, products: Array, response: Array, penalties: Array) -> Array:
        """Give the coefficients on all the columns, a row for each falling penalty."""
        gram, moments, factor, means = self._problem(products, response)
        out = np.zeros((len(penalties), len(response)))
        largest = np.abs(moments).max(initial=0)
        if largest > penalties[-1]:
            # The solvers' tolerances are absolute, so the response is scaled.
            solve = _one_point if len(penalties) == 1 else _whole_path
            solution = solve(gram, moments / largest, penalties / largest)
            out[:, self.penalized] = solution * factor * largest
        if self.intercept is not None:
            out[:, self.intercept] = means @ response - out @ means
        return out

    def fit(self, folds: Array, response: Array, *, one_se: bool, depth: float) -> Array:
        """Choose the penalty by cross-validation, down to `depth` times the largest useful one.

        `one_se` takes the largest penalty within a standard error of the least loss.
        """
        folds = folds[folds[:, -1, -1] > 0]
        total, sizes = folds.sum(axis=0), folds[:, -1, -1]
        largest = np.abs(self._problem(total, response)[1]).max(initial=0)
        penalties = largest * np.geomspace(1, depth, _N_PENALTIES)
        chosen = 0
        if len(folds) > 1:
            losses = np.array(
                [
                    loss(fold, response - self.path(total - fold, response, penalties))
                    for fold in folds
                ]
            )
            mean = np.average(losses, axis=0, weights=sizes)
            variance = np.average((losses - mean) ** 2, axis=0, weights=sizes) / (len(folds) - 1)
            best = mean.argmin()
            chosen = int(np.argmax(mean <= mean[best] + one_se * np.sqrt(variance[best])))
        return self.path(total, response, penalties[chosen : chosen + 1])[0]


def loss(products: Array, combination: Array) -> Array:
    """Give the mean square of a combination of the columns, or of each in a stack."""
    return ((combination @ products) * combination).sum(axis=-1) / products[-1, -1]
