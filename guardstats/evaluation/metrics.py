"""Measures of predictions and of intervals. Values are matched by position."""

from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from guardstats._arguments import error_level
from guardstats._typing import Array
from guardstats.exceptions import InputError


def _vectors(weights: Any, **named: Any) -> list[Array]:
    """Give the named values as finite vectors of one length, then the weights summing to 1."""
    named["weights"] = 1.0 if weights is None else weights
    arrays = {name: np.asarray(values, dtype=float) for name, values in named.items()}
    for name, values in arrays.items():
        if values.ndim > 1 or values.size == 0 or not np.isfinite(values).all():
            raise InputError(
                f"{name} must be a vector of finite numbers. Leave out rows with a missing value."
            )
    if len({values.size for values in arrays.values() if values.ndim}) > 1:
        sizes = ", ".join(f"{name} has {v.size}" for name, v in arrays.items() if v.ndim)
        raise InputError(f"The arguments need one value for each row, but {sizes}.")
    *vectors, share = np.broadcast_arrays(*map(np.atleast_1d, arrays.values()))
    if share.min() < 0 or share.sum() == 0:
        raise InputError("weights must be 0 or more, and not all 0.")
    return [*vectors, share / share.sum()]


def excess_risk(
    outcome: Any, predicted: Any, design: Any, *, weights: Any = None, relative: bool = False
) -> float:
    """Give the mean squared error, less the residual variance of OLS on these same rows.

    This estimates ‖β̂ − β‖², with β the best linear rule for the rows' population. It is unbiased,
    so it can be negative.

    Parameters
    ----------
    outcome, predicted : array_like
        Observed values that the fit did not see, and their predictions.
    design : array_like
        A for those rows.
    weights : array_like, optional
        Sampling weights.
    relative : bool
        Divide by that residual variance.

    Returns
    -------
    float
        The excess risk.
    """
    y, fitted, share = _vectors(weights, outcome=outcome, predicted=predicted)
    matrix = np.asarray(design, dtype=float)
    if matrix.ndim != 2 or len(matrix) != len(y) or not np.isfinite(matrix).all():
        raise InputError(f"design must be a finite matrix with {len(y)} rows; got {matrix.shape}.")
    noise = least_squares_noise(y, matrix, share)
    excess = share @ (y - fitted) ** 2 - noise
    return float(excess / noise if relative else excess)


def least_squares_noise(y: Array, matrix: Array, share: Array) -> float:
    """Give the unbiased residual variance of weighted least squares."""
    scale = np.sqrt(share)
    norms = np.linalg.norm(matrix, axis=0)
    basis, singular, _ = np.linalg.svd(
        matrix / np.where(norms > 0, norms, 1.0) * scale[:, None], full_matrices=False
    )
    basis = basis[:, singular > 1e-11 * singular[0]]
    if np.count_nonzero(share) <= basis.shape[1]:
        raise InputError(f"Excess risk needs more rows than coefficients; there are {len(y)}.")
    residuals = y * scale - basis @ (basis.T @ (y * scale))
    # Without weights the denominator is 1 − p/n, as in the paper.
    return float(residuals @ residuals / (1 - share @ (basis**2).sum(axis=1)))


def regret(params: Any, future: Any, target: Any, second_moment: Any) -> Any:
    """Give ‖β̂ − β_future‖² − ‖β₀ − β_future‖²: the cost of β̂ over the true present rule.

    Parameters
    ----------
    params : array_like
        β̂.
    future : array_like
        One future's coefficients, or a row for each of several.
    target : array_like
        β₀.
    second_moment : array_like
        Σ, which defines the norm.

    Returns
    -------
    float or ndarray
        The regret in each future.
    """
    estimate, truth, _ = _vectors(None, params=params, target=target)
    middle = (estimate + truth) / 2 - np.asarray(future, dtype=float)
    return 2 * middle @ np.asarray(second_moment) @ (estimate - truth)


def correlation(outcome: Any, predicted: Any, *, weights: Any = None) -> float:
    """Give Pearson's correlation of the predictions with the outcome.

    Parameters
    ----------
    outcome, predicted : array_like
        Observed and predicted values.
    weights : array_like, optional
        Sampling weights.

    Returns
    -------
    float
        The correlation; NaN if either is constant.
    """
    y, fitted, share = _vectors(weights, outcome=outcome, predicted=predicted)
    if np.ptp(y) == 0 or np.ptp(fitted) == 0:
        return np.nan
    y, fitted = y - share @ y, fitted - share @ fitted
    return float(share @ (y * fitted) / np.sqrt((share @ y**2) * (share @ fitted**2)))


def auc(
    outcome: Any, predicted: Any, *, threshold: float | None = None, weights: Any = None
) -> float:
    """Give the area under the ROC curve.

    Parameters
    ----------
    outcome, predicted : array_like
        Observed and predicted values.
    threshold : float, optional
        Classify the outcome as below this value or not. Leave it out for a 0/1 outcome.
    weights : array_like, optional
        Sampling weights.

    Returns
    -------
    float
        The area; NaN if the rows are all of one class.
    """
    y, fitted, share = _vectors(weights, outcome=outcome, predicted=predicted)
    if threshold is None and not np.isin(y, (0, 1)).all():
        raise InputError("outcome is not 0/1. Pass threshold= to split it into two classes.")
    high = y >= (1 if threshold is None else threshold)
    if high.all() or not high.any():
        return np.nan
    return float(roc_auc_score(high, fitted, sample_weight=share))


def _limits(lower: Any, upper: Any, truth: Any, weights: Any) -> list[Array]:
    vectors = _vectors(weights, lower=lower, upper=upper, truth=truth)
    if (vectors[0] > vectors[1]).any():
        raise InputError("lower exceeds upper. The arguments are lower, upper, then truth.")
    return vectors


def coverage(lower: Any, upper: Any, truth: Any, *, weights: Any = None) -> float:
    """Give the share of intervals that hold their true value.

    Parameters
    ----------
    lower, upper, truth : array_like
        The limits, and the values to cover.
    weights : array_like, optional
        Sampling weights.

    Returns
    -------
    float
        The coverage.
    """
    low, high, value, share = _limits(lower, upper, truth, weights)
    return float(np.average((low <= value) & (value <= high), weights=share))


def winkler_score(
    lower: Any, upper: Any, truth: Any, *, alpha: float = 0.05, weights: Any = None
) -> float:
    """Give the mean interval score: the length, plus 2/α times the distance of each miss.

    Parameters
    ----------
    lower, upper, truth : array_like
        The limits, and the values to cover.
    alpha : float
        One less the intervals' confidence level.
    weights : array_like, optional
        Sampling weights.

    Returns
    -------
    float
        The score; lower is better.
    """
    low, high, value, share = _limits(lower, upper, truth, weights)
    miss = np.maximum(low - value, 0) + np.maximum(value - high, 0)
    return float(share @ (high - low + 2 / error_level(alpha) * miss))
