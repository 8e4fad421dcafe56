"""Linear restrictions, and statsmodels' test results with the p-values of our intervals."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults

from guardstats._arguments import error_level
from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.exceptions import InputError
from guardstats.inference.laws import Inference
from guardstats.inference.quantity import Quantity
from guardstats.inference.union import standardized
from guardstats.results.report.ratios import exponential
from guardstats.results.report.summary import coefficient_row, limit_names
from guardstats.typesetting.numbers import fixed
from guardstats.typesetting.summaries import TextTable
from guardstats.typesetting.tables import Table


def read_restrictions(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Give R and q of Rβ = q from text, a matrix, a pair (R, q), or labelled pandas."""
    if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], str):
        left, right = given
        if isinstance(left, pd.DataFrame) and isinstance(right, pd.Series):
            same_rows = right.index.is_unique and set(right.index) == set(left.index)
            right = right.reindex(left.index) if same_rows else right
        given = _by_name(left, names), right
    else:
        given = _by_name(given, names)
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


def _by_name(given: Any, names: Sequence[str]) -> Any:
    """Put the columns of labelled pandas in the order of the coefficients."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    table = given.to_frame().T if isinstance(given, pd.Series) else given
    if table.columns.tolist() != list(range(table.shape[1])):
        unknown = [name for name in table.columns if name not in names]
        if unknown or not table.columns.is_unique:
            fault = listing(unknown) or "a coefficient twice"
            raise InputError(f"The contrast names {fault}; use {listing(names)}.")
        table = table.reindex(columns=list(names), fill_value=0.0)
    return table.to_numpy(dtype=float)


def restriction_text(row: Array, null: float, names: Sequence[str]) -> str:
    """Write one restriction, such as ``age - 2 * bmi = 0``."""
    parts = [
        ("- " if row[j] < 0 else "+ ")
        + (f"{abs(row[j]):g} * {names[j]}" if abs(row[j]) != 1 else f"{names[j]}")
        for j in np.flatnonzero(row).tolist()
    ]
    return f"{' '.join(parts).removeprefix('+ ')} = {null + 0.0:g}"


class TTest(ContrastResults):
    """The result of ``t_test``, from the `gaps` between some contrasts and their `nulls`."""

    def __init__(
        self,
        gaps: Quantity,
        nulls: Array,
        inference: Inference,
        texts: list[str],
        ratio_name: Callable[[bool], str | None],
    ) -> None:
        sd = inference.errors(gaps)
        statistic = standardized(gaps.values, sd**2)
        super().__init__(
            effect=gaps.values + nulls, sd=sd, statistic=statistic, distribution="norm"
        )
        self._gaps, self._nulls, self._inference = gaps, nulls, inference
        self._texts, self._ratio_name = texts, ratio_name
        self.pvalue = np.squeeze(inference.pvalues(gaps))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give each contrast's interval, for the estimand."""
        return self._inference.limits(self._gaps, error_level(alpha)) + self._nulls[:, None]

    def summary(
        self,
        xname: Sequence[str] | None = None,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        exponentiate: bool = False,
    ) -> TextTable:
        """Lay out the tests, each under its restriction; with `exponentiate`, as ratios."""
        names = self._texts if xname is None else xname
        columns = self.effect, self.sd, np.atleast_1d(self.pvalue), *self.conf_int(alpha).T
        if ratio := self._ratio_name(exponentiate):
            effect, *limits = map(exponential, (self.effect, *columns[3:]))
            columns = effect, effect * self.sd, columns[2], *limits
        rows = [coefficient_row(*cells, ratio=ratio) for cells in zip(names, *columns, strict=True)]
        for row, z in zip(rows, self.statistic, strict=True):
            row.insert(3, fixed(z, 3))
        header = ["", ratio or "coef", "std err", "z", "p-value", *limit_names(alpha)]
        title = "Test for Constraints" if title is None else title
        return TextTable(Table([header], rows, "lrrrrrr"), title)


def wald_result(statistic: Any, n_restrictions: int, pvalue: float) -> ContrastResults:
    """Package a joint test."""
    result = ContrastResults(statistic=statistic, distribution="chi2", df_denom=n_restrictions)
    result.pvalue, result.df_num = np.float64(pvalue), n_restrictions
    return result
