"""The intervals and tests of a GUARD fit, which come from the screened union."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from guardstats._arguments import non_negative, one_of
from guardstats._doubts import announce
from guardstats.design.geometry import whiten
from guardstats.exceptions import InputError
from guardstats.inference.estimands import ESTIMANDS, GuardEstimand
from guardstats.inference.screen import draw_doubts
from guardstats.inference.union import wald_statistic
from guardstats.record import Record
from guardstats.results.base import Results
from guardstats.results.contrasts import (
    UnionContrast,
    read_restrictions,
    restriction_text,
    wald_result,
)
from guardstats.results.prediction import standard_errors

Estimand = Literal["guard", "target"]


class UnionInference(Results):
    """The part of the results that answers for one of the two estimands."""

    _record: Record

    def _intervals(self, estimand: str | None = None) -> GuardEstimand:
        estimand = self.estimand if estimand is None else estimand
        one_of("estimand", estimand, tuple(ESTIMANDS))
        return ESTIMANDS[estimand](self._record.union, self._record.observed)

    @property
    def estimand(self) -> str:
        """What the intervals, p-values and tests are about: "guard" or "target"."""
        return self._record.estimand

    def conf_int(self, alpha: float = 0.05, *, estimand: Estimand | None = None) -> pd.DataFrame:
        """Give the coefficients' intervals, from the screened union.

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
        if not draw_doubts(self._record.union):
            announce(draw_doubts(self._record.union, alpha))
        return limits

    def t_test(self, r_matrix: Any, *, estimand: Estimand | None = None) -> ContrastResults:
        """Test linear restrictions one by one, by the screened union.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"sex[T.Male] = 0"``, a matrix R, or a pair (R, q) for Rβ = q.
        estimand : {"guard", "target"}, optional
            By default, that of the fit.

        Returns
        -------
        ContrastResults
            With ``effect``, ``sd``, ``pvalue``, ``conf_int()`` and ``summary()``.
        """
        names = self._fit.recipe.names
        matrix, nulls = read_restrictions(r_matrix, names)
        texts = [restriction_text(*pair, names) for pair in zip(matrix, nulls, strict=True)]
        contrasts = whiten(matrix, self._fit.root)
        effect, errors = (
            contrasts @ self._fit.coefficients,
            standard_errors(contrasts, self._covariance()),
        )
        return UnionContrast(contrasts, nulls, effect, errors, self._intervals(estimand), texts)

    def wald_test(
        self, r_matrix: Any, *, estimand: Estimand | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly, by the union of confidence ellipsoids.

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
            ``pvalue`` comes from the union. ``statistic`` is the usual Wald statistic from
            :meth:`cov_params`, for description only.
        """
        matrix, nulls = read_restrictions(r_matrix, self._fit.recipe.names)
        contrasts = whiten(matrix, self._fit.root)
        directions = contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)
        if np.linalg.matrix_rank(directions) < len(nulls):
            raise InputError("Some restrictions follow from the others. Leave those out.")
        intervals = self._intervals(estimand)
        if len(nulls) == 1:
            pvalue = intervals.pvalues(contrasts, nulls)[0]
        else:
            pvalue = intervals.joint_pvalue(contrasts, nulls)
        gap = contrasts @ self._fit.coefficients - nulls
        statistic = wald_statistic(gap, contrasts @ self._covariance() @ contrasts.T)
        return wald_result(statistic if scalar else np.array([[statistic]]), len(nulls), pvalue)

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
