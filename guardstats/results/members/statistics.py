"""The single numbers that describe a GUARD fit, and those that it cannot have."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from guardstats.record import Record

_NO_LIKELIHOOD = (
    "GUARD maximises no likelihood, and a value from the target's few labels would favour "
    "overfitting them. Compare models by guardstats.evaluation.backtest, and test terms with "
    "wald_test_terms()."
)
_ABSENT = {
    **dict.fromkeys(("aic", "bic", "llf", "llnull", "deviance", "prsquared"), _NO_LIKELIHOOD),
    **dict.fromkeys(("fvalue", "f_pvalue"), "Test all slopes with f_test(np.eye(p)[1:])."),
    "rsquared": "It is for the linear model. For a family, use guardstats.evaluation.backtest.",
    "rsquared_adj": "A borrowed term costs no whole degree of freedom. Use rsquared.",
    "baseline_cumulative_hazard": "It needs a fit with status=.",
    "fraction_missing_information": "It belongs to the results of guardstats.pool.",
}


class Statistics:
    """The part of the results that counts and measures."""

    _record: Record

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            reason = f" {_ABSENT[name]}" if name in _ABSENT else ""
            raise AttributeError(f"'GUARDResults' object has no attribute {name!r}.{reason}")

    @property
    def nobs(self) -> int:
        """The number of labeled target rows."""
        return self._record.observed.labels.count

    @property
    def scale(self) -> float:
        """The residual variance in the target's labeled rows; 1 for a model with a link."""
        return self._record.scale

    @property
    def df_model(self) -> float:
        """The number of coefficients, not counting a constant or the steps of a baseline."""
        library, first = self._record.observed, self._record.family.terms.start
        return float(len(library.target) - max(library.constant is not None, first))

    @property
    def df_resid(self) -> float:
        """`nobs` less the rank of its design. With clusters or strata, intervals use fewer."""
        return float(self.nobs - self._record.observed.labels.rank)

    @property
    def rsquared(self) -> float:
        """R² in the target's labeled rows, which is never above that of OLS on them."""
        library = self._record.observed
        if not self._record.family.linear:
            raise AttributeError
        step, fitted = self._record.coefficients - library.labels_fit, library.labels_fit
        if library.constant is not None:
            fitted = fitted - library.constant * (
                library.constant @ library.labels.information @ fitted
            )
        total = library.labels.mean_square + fitted @ library.labels.information @ fitted
        residual = (
            library.labels.mean_square
            + step @ library.labels.information @ step
            - 2 * step @ library.labels.score
        )
        return (
            float(1 - residual / total)
            if total > 1e-20 * (library.target @ library.target)
            else np.nan
        )

    @property
    def fraction_missing_information(self) -> pd.Series:
        """After :func:`pool`: the share of each coefficient's variance between imputations."""
        record, union = self._record, self._record.union
        if union.between is None:
            raise AttributeError
        return pd.Series(union.missing_information(record.axes), record.terms)
