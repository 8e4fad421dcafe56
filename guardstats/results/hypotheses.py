"""The intervals and tests of a GUARD fit, for either estimand."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from guardstats._arguments import error_level, non_negative
from guardstats._doubts import announce, label_text, listing
from guardstats._typing import Array
from guardstats.data.sample.domains import as_list
from guardstats.exceptions import InputError
from guardstats.inference.laws import Inference
from guardstats.inference.quantity import Quantity
from guardstats.inference.record import Record
from guardstats.inference.screen import draw_doubts
from guardstats.inference.union import standardized, wald_statistic
from guardstats.models.geometry import whiten
from guardstats.reports.answers import exponential, ratio_name
from guardstats.reports.summary import coefficient_row, limit_names, promise_of
from guardstats.results.base import Results
from guardstats.typesetting.summaries import TextTable
from guardstats.typesetting.tables import Table
from guardstats.typesetting.text import fixed

Estimand = Literal["guard", "target"]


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


class Hypotheses(Results):
    """The part of the results that answers for one of the two estimands."""

    _record: Record

    def _promise(self, estimand: str | None) -> str:
        return f"Intervals are for {promise_of(self._record, estimand or self.estimand)}."

    def _target(self) -> Any:
        return self._record.evidence.labels[0]

    @property
    def estimand(self) -> str:
        """What the intervals, p-values and tests are about: "guard" or "target"."""
        return self._record.estimand

    def conf_int(self, alpha: float = 0.05, *, estimand: Estimand | None = None) -> pd.DataFrame:
        """Give the coefficients' intervals: by default the exact ones, about `own_params`.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        estimand : {"guard", "target"}, optional
            By default, that of the fit.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        limits = self._conf_int(alpha, estimand)
        if (estimand or self.estimand) == "guard" and not draw_doubts(self._record.union):
            announce(draw_doubts(self._record.union, alpha))
        return limits

    def t_test(self, r_matrix: Any, *, estimand: Estimand | None = None) -> ContrastResults:
        """Test linear restrictions one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"sex[T.Male] = 0"``, a matrix R, or a pair (R, q) for Rβ = q.
        estimand : {"guard", "target"}, optional
            By default, that of the fit.

        Returns
        -------
        ContrastResults
            With ``effect``, ``sd``, ``pvalue``, ``conf_int()`` and ``summary()``, which takes
            ``exponentiate=True``.
        """
        names = self._fit.recipe.names
        matrix, nulls = read_restrictions(r_matrix, names)
        texts = [restriction_text(*pair, names) for pair in zip(matrix, nulls, strict=True)]
        gaps = self._fit.contrasts(whiten(matrix, self._fit.root), nulls)
        return TTest(gaps, nulls, self._inference(estimand), texts, partial(ratio_name, self._fit))

    def wald_test(
        self, r_matrix: Any, *, estimand: Estimand | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly: by the target's own F test, or a union of ellipsoids.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in :meth:`t_test`, which gives the same p-value for a single restriction.
        estimand : {"guard", "target"}, optional
            By default, that of the fit.
        scalar : bool
            As in statsmodels: give the statistic as a number rather than a 1 × 1 array.

        Returns
        -------
        ContrastResults
            ``pvalue`` is the estimand's. ``statistic`` is the usual Wald statistic from
            :meth:`cov_params`, for description only.
        """
        matrix, nulls = read_restrictions(r_matrix, self._fit.recipe.names)
        contrasts = whiten(matrix, self._fit.root)
        directions = contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)
        if np.linalg.matrix_rank(directions) < len(nulls):
            raise InputError("Some restrictions follow from the others. Leave those out.")
        gaps = self._fit.contrasts(contrasts, nulls, joint=True)
        inference = self._inference(estimand)
        pvalue = inference.joint_pvalue(gaps)
        statistic = wald_statistic(gaps.values, gaps.blend.spread(inference.covariance()))
        return wald_result(statistic if scalar else np.array([[statistic]]), len(nulls), pvalue)

    def f_test(self, r_matrix: Any, *, estimand: Estimand | None = None) -> ContrastResults:
        """Give :meth:`wald_test`, with its statistic divided by the number of restrictions.

        Parameters
        ----------
        r_matrix, estimand
            As in :meth:`wald_test`.

        Returns
        -------
        ContrastResults
            ``pvalue`` is the estimand's; ``fvalue`` is for description only.
        """
        joint = self.wald_test(r_matrix, estimand=estimand)
        freedom = self._record.observed.labels.degrees_of_freedom
        result = ContrastResults(
            F=joint.statistic / joint.df_num, df_num=joint.df_num, df_denom=freedom
        )
        result.pvalue = joint.pvalue
        return result

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
        *,
        estimand: Estimand | None = None,
    ) -> WaldTestResults:
        """Test each term's coefficients jointly, as for a categorical variable or a spline.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (str, restrictions), optional
            More rows, each named.
        combine_terms : list of str, optional
            For each text, one more row: all terms whose name holds it.
        scalar, estimand
            As in :meth:`wald_test`.

        Returns
        -------
        WaldTestResults
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint``.
        """
        identity, columns = np.eye(len(self._fit.root)), self._fit.recipe.term_columns()
        tests = [(t, identity[own]) for t, own in columns.items() if len(own) > skip_single]
        for text in as_list(combine_terms or []):
            own = [j for term in columns if text in term for j in columns[term]]
            if not own:
                raise InputError(f"No term holds {text!r}. The terms are {listing(columns)}.")
            tests.append((text, identity[own]))
        tests += extra_constraints or []
        found = [self.wald_test(given, estimand=estimand, scalar=scalar) for _, given in tests]
        table = pd.DataFrame(
            [(test.statistic, test.pvalue, test.df_num) for test in found],
            index=[name for name, _ in tests],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
        *,
        estimand: Estimand | None = None,
    ) -> MultiCompResult:
        """Compare every pair of a categorical term's levels, adjusting for their number.

        Parameters
        ----------
        term_name : str
            The term, as in the formula.
        method : str or list of str
            Adjustments, by their names in statsmodels' ``multipletests``.
        alpha : float
            The level of the adjusted tests, and of the unadjusted intervals.
        factor_labels : list of str, optional
            Replace the levels' names.
        estimand : {"guard", "target"}, optional
            By default, that of the fit.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        levels, coding = self._fit.recipe.coding_of(term_name)
        labels = [label_text(v) for v in (levels if factor_labels is None else factor_labels)]
        if len(labels) != len(levels):
            raise InputError(f"factor_labels needs {len(levels)} names; got {len(labels)}.")
        low, high = np.triu_indices(len(levels), 1)
        names = [f"{labels[j]}-{labels[i]}" for i, j in zip(low, high, strict=True)]
        contrasts = coding[high] - coding[low]
        effects = self.t_test(contrasts, estimand=estimand)
        frame = effects.summary_frame(xname=names, alpha=error_level(alpha))
        pvalues = np.atleast_1d(effects.pvalue)
        for name in as_list(method):
            reject, adjusted = multipletests(np.nan_to_num(pvalues, nan=1.0), alpha, name)[:2]
            frame[f"pvalue-{name}"] = np.where(np.isnan(pvalues), np.nan, adjusted)
            frame[f"reject-{name}"] = reject
        return MultiCompResult(
            term_encoding_matrix=coding[:, coding.any(axis=0)],
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
        )

    def sensitivity(self, radius: float, *, alpha: float = 0.05) -> pd.DataFrame:
        """Give intervals for the target's own coefficients if the bias of borrowing is bounded.

        If ‖β* − β₀‖² ≤ τ, a coefficient's bias is at most √(τ · aᵀΣ⁻¹a).

        Parameters
        ----------
        radius : float
            τ, in the outcome's units squared; with a link, an excess deviance.
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``coef``; ``max_bias``; ``lower`` and ``upper``, the "guard" interval widened by that
            bias; and ``tipping_point``, the radius at which the interval reaches zero, or 0 if
            it holds zero already.
        """
        reach = (self._fit.axes**2).sum(axis=1)
        bias = np.sqrt(non_negative("radius", radius) * reach)
        lower, upper = self.conf_int(alpha, estimand="guard").to_numpy().T
        columns = {
            "coef": self.params,
            "max_bias": bias,
            "lower": lower - bias,
            "upper": upper + bias,
            "tipping_point": np.maximum(np.maximum(lower, -upper), 0) ** 2 / reach,
        }
        return pd.DataFrame(columns)
