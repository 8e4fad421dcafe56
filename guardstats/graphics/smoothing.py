"""The calibration curve: a regression of the outcome on a natural spline of its prediction."""

from dataclasses import dataclass

import numpy as np

from guardstats._typing import Array
from guardstats.evaluation.measures import Labeled
from guardstats.families.family import Binomial, Family, Gaussian
from guardstats.fitting.regression import model_covariance, regress
from guardstats.samples.rows import Sample

# The knots' quantiles (Harrell's), by the least events, or rows, that can bear them.
_KNOTS = {200: (0.05, 0.35, 0.65, 0.95), 10: (0.1, 0.5, 0.9), 0: ()}
FEW_VALUES = 6


@dataclass(frozen=True)
class Curve:
    """The mean outcome at some predictions, with a pointwise 95% band; each is (m,)."""

    predicted: Array
    observed: Array
    lower: Array
    upper: Array


def _family_of(rows: Labeled) -> Family:
    """Keep a risk within 0 and 1, whichever model predicted it."""
    if rows.is_binary:
        return Binomial()
    edges = rows.family.edges
    return rows.family if len(edges) == 1 and rows.outcome.min() >= edges[0] else Gaussian()


def _finite_link(family: Family, predicted: Array) -> Array:
    """Give the link; a prediction at or past an edge goes one unit beyond all the others."""
    linear, inside = family.link(predicted), family.variance(predicted) > 1e-10
    if not inside.any():
        return np.sign(linear)
    return np.clip(linear, linear[inside].min() - 1, linear[inside].max() + 1)


def _natural_spline(x: Array, knots: Array) -> Array:
    """Give 1, x and each d_k − d_{K−1}, with d_k = ((x − t_k)₊³ − (x − t_K)₊³) / (t_K − t_k)."""
    line = np.column_stack([np.ones(len(x)), x])
    if len(knots) < 3:
        return line
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    differences = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([line, differences[:, :-1] - differences[:, -1:]])


def _knots(family: Family, outcome: Array, x: Array) -> Array:
    size = min((np.count_nonzero(outcome != edge) for edge in family.edges), default=len(x))
    quantiles = next(places for least, places in _KNOTS.items() if size >= least)
    return np.unique(np.quantile(x, quantiles, method="inverted_cdf"))


def calibration_curve(rows: Labeled, predicted: Array) -> Curve:
    """Give g(bᵀγ ± t √(bᵀCb)) over the middle 98% of the predictions, or at each of a few.

    b is the spline of a prediction's link, γ its coefficients, and C their covariance under the
    design. For a risk the variance is at least the binomial one, since a stretch without events
    has no residuals to go by.
    """
    family, grid = _family_of(rows), np.unique(predicted)
    if len(grid) > FEW_VALUES:
        low, high = np.quantile(predicted, [0.01, 0.99])
        grid = np.linspace(low, high, 100)
    linear = _finite_link(family, predicted)
    at = np.clip(family.link(grid), linear.min(), linear.max())
    x, at = ((values - linear.mean()) / (np.ptp(linear) or 1.0) for values in (linear, at))
    knots, weights = _knots(family, rows.outcome, x), rows.share * len(x)
    design, basis = _natural_spline(x, knots), _natural_spline(at, knots)
    sample = Sample(design, rows.outcome, weights, rows.units, np.zeros(len(x)), rows.sampling)
    fit = regress(family, sample, always_firth=False)
    variance = ((basis @ fit.covariance) * basis).sum(axis=1)
    if family.fixed_dispersion:
        binomial = ((basis @ model_covariance(sample, fit)) * basis).sum(axis=1)
        variance = np.maximum(variance, binomial)
    center, half = basis @ fit.coefficients, rows.quantile(0.05) * np.sqrt(np.maximum(variance, 0))
    return Curve(grid, *map(family.mean, (center, center - half, center + half)))
