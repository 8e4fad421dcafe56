"""Intervals by how unusual a row's covariates are."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import whole_number
from guardstats.design.columns.frames import aligned
from guardstats.design.geometry import whiten
from guardstats.exceptions import InputError
from guardstats.results.base import fit_of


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
