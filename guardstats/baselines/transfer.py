"""TransGLM, the transfer lasso of Tian and Feng, with the lasso that it needs."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.linear_model import lars_path_gram, lasso_path

from guardstats._arguments import seed_of
from guardstats._typing import Array, Seed
from guardstats.baselines.results import model_of, results_of, target_scale
from guardstats.estimators.learners.propensity import labeled_sample
from guardstats.estimators.simplex import square_root
from guardstats.exceptions import NotApplicableError
from guardstats.inference.laws import Pieces
from guardstats.model import GUARD
from guardstats.models.rows import Sample, distinct_units
from guardstats.results.comparator import BaselineResults

_N_FOLDS = 10
_N_PENALTIES = 100
# The defaults of the R package glmtrans.
_DETECTION_FOLDS = 3
_DETECTION_DEVIATIONS = 2
_DETECTION_DEPTH = 1e-4
_DEPTH = 0.01
_LEAST_DEVIATION = 0.01
_NO_INTERVALS = (
    "TransGLM's intervals assume independent, unweighted rows, so it has none with groups, strata, "
    "weights, label_chance or labeling='mar'. Its params and predictions can still be used."
)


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


def _two_steps(lasso: Lasso, pooled: Array, target: Array, response: Array) -> Array:
    """Fit the pooled lasso, then a second one on the target's residuals, and add them."""
    first = lasso.fit(pooled, response, one_se=True, depth=_DEPTH)
    return first + lasso.fit(target, response - first, one_se=False, depth=_DEPTH)


def _detect(
    lasso: Lasso, target: Sample, sources: list[Array], response: Array, rng: np.random.Generator
) -> Array:
    """Mark the sources that cost the target at most two standard deviations of its own loss."""
    folds = target.folds(_DETECTION_FOLDS, rng)
    losses = []
    for k in range(_DETECTION_FOLDS):
        train = fold_products(target.take(folds != k), rng)
        held = fold_products(target.take(folds == k), rng).sum(axis=0)
        fits = [
            lasso.fit(products, response, one_se=True, depth=_DETECTION_DEPTH)
            for products in (train, *(train + source for source in sources))
        ]
        losses.append(loss(held, response - np.array(fits)))
    own, *others = np.transpose(losses)
    # glmtrans's floor is in the outcome's units; here it is relative to the outcome's variance.
    deviation = max(own.std(ddof=1), _LEAST_DEVIATION * target.outcome.var())
    return np.mean(others, axis=1) <= own.mean() + _DETECTION_DEVIATIONS * deviation


def _nodewise_precision(lasso: Lasso, pooled: Array, target: Array) -> Array:
    """Estimate Θ ≈ Σ⁻¹ by regressing each column of A on the others, in the same two steps."""
    second = pooled.sum(axis=0) / pooled[:, -1, -1].sum()
    rows = []
    for j, column in enumerate(np.eye(len(second))[:-2]):
        intercept = None if j == lasso.intercept else lasso.intercept
        node = Lasso(lasso.penalized[lasso.penalized != j], intercept)
        residual = column - _two_steps(node, pooled, target, column)
        rows.append(residual / (second[j] @ residual))
    return np.array(rows)


def _inference(
    lasso: Lasso,
    pooled: Array,
    target: Array,
    fit: Array,
    to_whitened: Array,
    offset: Array,
    noise: float,
) -> tuple[Pieces, Array]:
    """Debias the fit by one Newton step in the target, with Θ in place of the inverse."""
    n_terms = len(fit) - 2
    second = pooled.sum(axis=0) / pooled[:, -1, -1].sum()
    columns, precision = np.eye(len(fit)), _nodewise_precision(lasso, pooled, target)
    products = target.sum(axis=0)
    n_target = products[-1, -1]
    debiased = fit[:n_terms] + precision @ products @ (columns[-2] - fit) / n_target
    turned = to_whitened @ precision
    covariance = noise * turned @ second @ turned.T / n_target
    return Pieces((to_whitened @ debiased + offset)[None], covariance[None]), covariance


def transglm(model: GUARD, *, rng: Seed = 0) -> BaselineResults:
    """Fit the two-step transfer lasso of Tian and Feng, with their source detection.

    The tuning follows the defaults of the R package glmtrans. There is an intercept if the
    model has one, and it is not penalised.

    Parameters
    ----------
    model : GUARD
        The model.
    rng : int, Generator or None
        The seed of the cross-validation.

    Returns
    -------
    BaselineResults
        The fit. ``domain_weights`` is zero for the sources left out. The intervals are centred
        on the debiased estimate, not on ``params``; they assume independent rows of equal
        variance, so a model with groups or weights has none.
    """
    model, study = model_of(model, "TransGLM", "TransGLM")
    random = np.random.default_rng(seed_of(rng))
    samples = [labeled_sample(study, domain, None) for domain in study.domains]
    if len(distinct_units(samples[0].units)) < _DETECTION_FOLDS:
        raise NotApplicableError("TransGLM needs at least three labeled units in the target.")
    ones = np.flatnonzero(np.all([(s.design == 1).all(axis=0) for s in samples], axis=0))
    lasso = Lasso(np.setdiff1d(np.arange(study.n_terms), ones), ones[0] if len(ones) else None)

    # Centring first keeps the cross-products accurate; the intercept takes it back.
    is_intercept = np.isin(np.arange(study.n_terms), ones)
    means = samples[0].design.mean(axis=0) * ~is_intercept * len(ones)
    level = samples[0].outcome.mean() * len(ones)
    centred = [replace(s, design=s.design - means, outcome=s.outcome - level) for s in samples]
    back = np.eye(study.n_terms) - np.outer(is_intercept, means)

    target, *sources = (fold_products(sample, random) for sample in centred)
    response = np.eye(study.n_terms + 2)[-2]
    kept = _detect(lasso, centred[0], sources, response, random)
    chosen = sum((source for source, keep in zip(sources, kept, strict=True) if keep), target)
    fit = _two_steps(lasso, chosen, target, response)
    params = back @ fit[:-2] + level * is_intercept
    scale = target_scale(samples[0], params, 0)
    inference = partial(
        _inference,
        *(lasso, sum(sources, target), target, fit),
        *(study.root @ back, study.root @ (level * is_intercept), scale),
    )
    plain = study.sampling.independent_rows and not (
        study.weighted or study.labeling == "mar" or study.has_chances
    )
    sizes = np.array([d.n_labeled for d in study.domains]) * np.concatenate([[True], kept])
    return results_of(
        model,
        method="TransGLM",
        note="A pooled lasso, corrected in the target. Intervals centre on the debiased estimate.",
        root=study.root,
        coefficients=study.root @ params,
        scale=scale,
        costly_errors=inference if plain else None,
        refusal="" if plain else _NO_INTERVALS,
        weights=sizes / sizes.sum(),
        predicts_intervals=False,
    )
