"""Linear restrictions, and statsmodels' test results with the union's p-values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults

from guardstats._arguments import error_level
from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.exceptions import InputError
from guardstats.inference.union import standardized
from guardstats.results.linear import Intervals


def read_restrictions(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Give R and q of Rβ = q from text, a matrix, a pair (R, q), or labelled pandas."""
    if isinstance(given, pd.Series | pd.DataFrame):
        table = given.to_frame().T if isinstance(given, pd.Series) else given
        if not isinstance(table.columns, pd.RangeIndex):
            unknown = table.columns.difference(list(names))
            if len(unknown):
                raise InputError(f"The contrast names {listing(unknown)}; use {listing(names)}.")
            table = table.reindex(columns=list(names), fill_value=0.0)
        given = table.to_numpy(dtype=float)
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise InputError(
            f"The restriction cannot be read: {error}\nGive text such as 'a = b', or a matrix "
            f"with a column for each of {listing(names)}."
        ) from error
    matrix, nulls = constraint.coefs, constraint.constants.ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(nulls).all() and matrix.any(axis=1).all()):
        raise InputError("Each restriction must be finite and involve at least one coefficient.")
    return matrix, nulls


class UnionContrast(ContrastResults):
    """The result of ``t_test``. Its p-values and intervals come from the screened union."""

    def __init__(
        self, contrasts: Array, nulls: Array, effect: Array, sd: Array, intervals: Intervals
    ) -> None:
        super().__init__(
            effect=effect, sd=sd, statistic=standardized(effect - nulls, sd**2), distribution="norm"
        )
        self._contrasts, self._intervals = contrasts, intervals
        self.pvalue = np.squeeze(intervals.pvalues(contrasts, nulls))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give the hull of the union for each contrast."""
        return self._intervals.interval(self._contrasts, error_level(alpha))


def wald_result(statistic: Any, n_restrictions: int, pvalue: float) -> ContrastResults:
    """Package a joint test."""
    result = ContrastResults(statistic=statistic, distribution="chi2", df_denom=n_restrictions)
    result.pvalue, result.df_num = np.float64(pvalue), n_restrictions
    return result
