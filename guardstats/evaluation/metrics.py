"""Measures of predictions and of intervals, and what each term and row adds to them."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from guardstats._arguments import error_level, whole_number
from guardstats._typing import Array
from guardstats.data.columns.frames import aligned
from guardstats.exceptions import InputError
from guardstats.models.geometry import whiten
from guardstats.quantities.fit import Fit, target_design
from guardstats.results.base import Results, fit_of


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


def shapley_contributions(results: Results, data: Any, *, background: Any = None) -> pd.DataFrame:
    """Split each prediction into the exact Shapley contributions of the formula's terms.

    For a linear rule, a term that is switched off takes its mean, so its contribution is
    β·(A − mean A) over its columns, whatever the other terms do. With a link, it is the linear
    predictor that is split, without any offset.

    Parameters
    ----------
    results : GUARDResults or BaselineResults
        The fit.
    data : DataFrame
        The rows to explain.
    background : DataFrame, optional
        Rows whose complete ones give the means; by default, the target's rows.

    Returns
    -------
    DataFrame
        ``baseline``, the mean prediction, then a column for each term. A row sums to its
        prediction, and is NaN if a covariate is missing.
    """
    recipe, params = fit_of(results).recipe, results.params.to_numpy()
    # As in predict, the linear predictor leaves out any baseline hazard.
    params = params * (np.arange(len(params)) >= fit_of(results).family.terms.start)
    means = _means(fit_of(results), background)
    design = recipe.matrix(data)
    parts = (design.to_numpy() - means) * params
    owners = [block.term for block in recipe.terms for _ in range(block.width)]
    columns = {"baseline": np.where(np.isnan(parts[:, 0]), np.nan, means @ params)}
    for term in dict.fromkeys(filter(None, owners)):
        name = ":".join(recipe.factors[i].name for i in term)
        # A covariate may well be called baseline too.
        name = f"Q({name!r})" if name in columns else name
        columns[name] = parts[:, [owner == term for owner in owners]].sum(axis=1)
    return pd.DataFrame(columns, index=design.index)


def _means(fit: Fit, background: Any) -> Any:
    if background is not None:
        design = fit.recipe.matrix(background).dropna()
        if design.empty:
            raise InputError("background has no row with every covariate. Pass complete rows.")
        return design.to_numpy().mean(axis=0)
    if fit.inputs:
        target = fit.inputs[0].study.target
        return target.weights @ target_design(fit, slice(None)) / target.n_rows
    if fit.recipe.terms[0].factors or not fit.family.linear:
        raise InputError(
            "These results hold no data to take the means from. Pass background= rows."
        )
    # With an intercept first, the first row of Σ̂ = RᵀR is the mean of A.
    return fit.root[0, 0] * fit.root[0]


def intervals_by_extremity(
    results: Any, data: Any, *, outcome: Any = None, alpha: float = 0.05, n_bins: int = 10
) -> pd.DataFrame:
    """Summarise intervals by decile of AᵀΣ⁻¹A, the squared distance from the typical target row.

    Parameters
    ----------
    results : GUARDResults or BaselineResults
        The fit.
    data : DataFrame
        The rows to predict.
    outcome : array_like, optional
        Their observed outcomes, on the model's scale and NaN where unknown, for the coverage.
    alpha : float
        One less the confidence level.
    n_bins : int
        The number of equally large groups.

    Returns
    -------
    DataFrame
        By group, from 1 for the most typical: ``n``; the mean ``extremity``; the mean lengths
        ``mean_length`` and ``obs_length`` of mean-response and prediction intervals; and, with
        an outcome, the ``coverage`` of the latter. Rows with a missing covariate are in no group.
    """
    design = fit_of(results).recipe.matrix(data)
    limits = results.get_prediction(data).summary_frame(alpha).reset_index(drop=True)
    table = pd.DataFrame(
        {
            "extremity": (whiten(design.to_numpy(), fit_of(results).root) ** 2).sum(axis=1),
            "mean_length": limits["mean_ci_upper"] - limits["mean_ci_lower"],
        }
    )
    if "obs_ci_upper" in limits:
        table["obs_length"] = limits["obs_ci_upper"] - limits["obs_ci_lower"]
    elif outcome is not None:
        raise InputError("Only the linear model has prediction intervals to cover an outcome.")
    if outcome is not None:
        y = aligned(design.index, outcome, "outcome").to_numpy(dtype=float, na_value=np.nan)
        inside = (limits["obs_ci_lower"] <= y) & (y <= limits["obs_ci_upper"])
        table["coverage"] = np.where(np.isnan(y), np.nan, inside)
    table = table[table["extremity"].notna()].sort_values("extremity", kind="stable")
    if len(table) < whole_number("n_bins", n_bins, 1):
        raise InputError(f"There are {len(table)} complete rows for {n_bins} groups. Lower n_bins.")
    groups = table.groupby(np.arange(len(table)) * n_bins // len(table) + 1)
    return pd.concat([groups.size().rename("n"), groups.mean()], axis=1).rename_axis("group")
