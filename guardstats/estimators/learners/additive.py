"""An additive ridge regression on standardised columns, with curvature where the data show it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.models.families import Family

_KNOT_QUANTILES = (0.05, 0.35, 0.65, 0.95)
_ITERATIONS = 15
# On the link's scale: the most passes, the longest step, and a step small enough to stop at.
_REWEIGHTINGS, _LARGEST_MOVE, _SETTLED = 10, 3.0, 0.1
_PENALTY_RANGE = (1e-9, 1e4)


@dataclass(frozen=True)
class Scaler:
    """Centres and scales columns. One that was constant becomes zero."""

    mean: Array
    factor: Array

    @classmethod
    def fit(cls, values: Array, weights: Array) -> "Scaler":
        """Take weighted means and standard deviations."""
        share = weights / weights.sum()
        mean = share @ values
        spread = np.sqrt(share @ (values - mean) ** 2)
        varies = spread > 1e-13 * np.abs(mean)
        return cls(mean, np.divide(1.0, spread, out=np.zeros_like(spread), where=varies))

    def __call__(self, values: Array) -> Array:
        """Standardise into a new array."""
        out = values - self.mean
        out *= self.factor
        return out


def _curvature(x: Array, knots: Array) -> Array:
    """Give the two nonlinear natural cubic spline columns, (2, n), for x of (n,) and knots t.

    With dₖ = ((x − tₖ)₊³ − (x − t₄)₊³) / (t₄ − tₖ), they are d₁ − d₃ and d₂ − d₃.
    """
    excess = np.maximum(x - knots[:, None], 0.0)
    cubes = excess * excess * excess
    slopes = (cubes[:3] - cubes[3]) / (knots[3] - knots[:3, None])
    return slopes[:2] - slopes[2]


@dataclass(frozen=True)
class AdditiveFit:
    """The fitted function; each curve is (column, knots, two coefficients)."""

    intercept: float
    slopes: Array
    curves: list[tuple[int, Array, Array]]

    def __call__(self, x: Array) -> Array:
        """Predict from standardised columns."""
        out = x @ self.slopes + self.intercept
        for j, knots, coefficients in self.curves:
            out += coefficients @ _curvature(x[:, j], knots)
        return out


def fit_additive(x: Array, y: Array, weights: Array, family: Family) -> AdditiveFit:
    """Fit y, (n,), on standardised x, (n, d): on the link's scale, or if linear, standardised.

    The fit is a + xᵀb + Σ_j c_jᵀs_j(x_j), where s_j is column j's curvature, (2,), less its
    regression on 1 and x_j, and whitened. The linear terms share one ridge penalty, and each
    column's curvature has its own. All are chosen by marginal likelihood, which switches off the
    curvature of a straight relation.
    """
    share = weights / weights.sum()
    n_linear = x.shape[1]
    curved, bases = [], []
    for j, knots in enumerate(np.quantile(x, _KNOT_QUANTILES, axis=0).T):
        if np.diff(knots).min() < 1e-6:
            continue
        raw = _curvature(x[:, j], knots)
        mean, trend = raw @ share, raw @ (share * x[:, j])
        curvature = raw - mean[:, None] - trend[:, None] * x[:, j]
        variances, directions = np.linalg.eigh((curvature * share) @ curvature.T)
        if variances[0] > 1e-10 * variances[1] > 0:
            rotation = directions / np.sqrt(variances)
            curved.append((j, knots, mean, trend, rotation))
            bases.append(rotation.T @ curvature)
    columns = np.vstack([x.T, *bases])
    group = np.concatenate([np.zeros(n_linear, int), np.repeat(np.arange(len(bases)) + 1, 2)])
    if family.linear:
        intercept = 0.0
        solution, penalties = _evidence_ridge(columns, y, share, group, 1 / (share @ share))
    else:
        intercept, solution, penalties = _linked_ridge(family, columns, y, share, group)

    slopes, curves = solution[:n_linear].copy(), []
    for k, (j, knots, mean, trend, rotation) in enumerate(curved):
        if penalties[k + 1] < _PENALTY_RANGE[1]:
            coefficients = rotation @ solution[n_linear + 2 * k : n_linear + 2 * k + 2]
            intercept -= mean @ coefficients
            slopes[j] -= trend @ coefficients
            curves.append((j, knots, coefficients))
    return AdditiveFit(intercept, slopes, curves)


def _linked_ridge(
    family: Family, columns: Array, y: Array, share: Array, group: Array
) -> tuple[float, Array, Array]:
    """Repeat the ridge on the working response, as iteratively reweighted least squares does.

    At the linear predictor η, (n,), the response is η + (Y − g) / g′, and the weights are `share`
    times g′. Give the intercept, and what `_evidence_ridge` gives.
    """
    intercept, solution = float(family.link(share @ y)), np.zeros(len(columns))
    linear = np.full(len(y), intercept)
    for _ in range(_REWEIGHTINGS):
        variance, residual = working_residuals(family, y, linear)
        total = share @ variance
        working, response = share * variance / total, linear + residual
        means, mean_response = columns @ working, working @ response
        # Working residuals are wild where g′ is small, and vanish under separation.
        noise = family.dispersion(y, family.mean(linear), share) / total
        new, penalties = _evidence_ridge(
            columns - means[:, None],
            response - mean_response,
            working,
            group,
            1 / (share @ share),
            noise,
        )
        move = mean_response - means @ new + new @ columns - linear
        length = min(1.0, _LARGEST_MOVE / max(np.quantile(np.abs(move), 0.99), 1e-300))
        intercept += length * (mean_response - means @ new - intercept)
        solution, linear = solution + length * (new - solution), linear + length * move
        if working @ move**2 < _SETTLED**2:
            break
    return intercept, solution, penalties


def working_residuals(family: Family, y: Array, linear: Array) -> tuple[Array, Array]:
    """Give g′, kept clear of zero, and (Y − g) / g′, each (n,)."""
    mean = family.mean(linear)
    variance = family.variance(mean)
    variance = np.maximum(variance, 1e-4 * variance.mean() + 1e-100)
    return variance, (y - mean) / variance


def _evidence_ridge(
    columns: Array,
    y: Array,
    share: Array,
    group: Array,
    n_effective: float,
    known: float | None = None,
) -> tuple[Array, Array]:
    """Give b = (XWXᵀ + Λ)⁻¹XWy, (d,), and each group's penalty, by marginal likelihood.

    X is `columns`, (d, n), W is diag(`share`), and the diagonal Λ has each column's penalty. At the
    fixed point, a group's penalty is σ²ν / (n‖b‖²) over its own columns, with the degrees of
    freedom ν = Σ_j 1 − Λ_jj (XWXᵀ + Λ)⁻¹_jj and the effective n. σ² is estimated unless it is
    `known`.
    """
    weighted = columns * share
    gram, moment, total = weighted @ columns.T, weighted @ y, share @ y**2
    penalties = np.full(group.max() + 1, 10 / n_effective)
    identity = np.eye(len(gram))
    for _ in range(_ITERATIONS):
        ridge = penalties[group]
        root = linalg.cholesky(gram + np.diag(ridge), lower=True, check_finite=False)
        inverse_root = linalg.solve_triangular(root, identity, lower=True, check_finite=False)
        solution = inverse_root.T @ (inverse_root @ moment)
        freedom = np.bincount(group, 1 - ridge * (inverse_root**2).sum(axis=0))
        residual = max(total - 2 * solution @ moment + solution @ gram @ solution, 1e-14)
        noise = (residual if known is None else max(known, 1e-14)) / max(
            n_effective - 1 - freedom.sum(), 1.0
        )
        size = np.maximum(np.bincount(group, solution**2), 1e-30)
        penalties = np.clip(noise * freedom / size, *_PENALTY_RANGE)
    return solution, penalties
