"""What each term contributes to a prediction."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats.exceptions import InputError
from guardstats.results.base import Results, fit_of
from guardstats.results.fit import Fit, target_design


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
