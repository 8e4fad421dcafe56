"""The members of a GUARD fit that describe its library, its weights and its size."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from guardstats._arguments import non_negative
from guardstats.estimators.library.derived import by_domain, written_out
from guardstats.estimators.simplex import largest_weights
from guardstats.exceptions import InputError
from guardstats.inference.record import Record
from guardstats.models.geometry import unwhiten, whiten
from guardstats.results.hypotheses import read_restrictions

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


class Blend:
    """The part of the results that describes the domains."""

    _record: Record

    @property
    def domain_weights(self) -> pd.Series:
        """γ̂: each domain's share in the coefficients; under the guided rule, in the slopes."""
        return pd.Series(self._record.weights[-1], self._record.domains, name="weight")

    @property
    def penalty(self) -> float:
        """λ; under the guided rule, that of the slopes."""
        return self._record.slopes.penalty

    @property
    def level_weights(self) -> pd.Series:
        """Each domain's share in the mean prediction. Only the guided rule sets it apart."""
        return pd.Series(self._record.weights[0], self._record.domains, name="weight")

    @property
    def level_penalty(self) -> float:
        """The λ behind `level_weights`."""
        return self._record.mixture.blocks[0].penalty

    @property
    def radius(self) -> float:
        """τ: as given, or else the distance of the coefficients from the target-only fit."""
        return self._record.slopes.radius

    @property
    def library(self) -> pd.DataFrame:
        """B̂: each domain's coefficients, carried to the target, as terms by domains.

        A pooled source has its own fit, plus the carried sources' mean move; with `period`, that
        of all its periods together. Where one label alone determines a domain's fit, a saved file
        has `params` in its place, and NaN for the pooled sources.
        """
        library = self._record.library
        columns = (
            unwhiten(np.eye(len(library.root)), library.root)
            @ (library.target + by_domain(library)[0]).T
        )
        return pd.DataFrame(columns, index=self._record.terms, columns=self._record.domains)

    @property
    def uncertainty(self) -> pd.DataFrame:
        """V̂: the library's uncertainty, as domains by domains."""
        domains = self._record.domains
        return pd.DataFrame(
            written_out(self._record.library).uncertainty, domains, domains, copy=True
        )

    @property
    def path(self) -> pd.DataFrame:
        """A row for each λ of the grid: ``cp``, ``radius``, then each domain's weight."""
        path = self._record.slopes.path
        return pd.DataFrame(
            np.column_stack([path.cp, path.radii, self._record.by_domain(path.weights, -1)]),
            index=pd.Index(path.penalties, name="penalty"),
            columns=pd.Index(["cp", "radius", *self._record.evidence.labels], tupleize_cols=False),
        )

    def cov_library(self, contrast: Any = None) -> pd.DataFrame:
        """Give the covariance of the library.

        Parameters
        ----------
        contrast : str or array_like, optional
            One linear combination a of the coefficients, such as ``"age"``.

        Returns
        -------
        DataFrame
            C, indexed by (domain, term); with a contrast, V(a), as domains by domains. If
            clusters or strata span domains, a pooled source's covariance with the others is NaN.
        """
        record = self._record
        index: pd.Index
        if contrast is None:
            axes = record.axes
            index = pd.MultiIndex.from_product(
                [record.domains, record.terms], names=["domain", "term"]
            )
        else:
            matrix = read_restrictions(contrast, record.recipe.names)[0]
            axes, index = whiten(matrix, record.library.root), record.domains
            if len(axes) != 1:
                raise InputError(f"contrast must be one combination of terms; got {len(axes)}.")
        matrix = np.einsum(
            "ap,kplq,bq->kalb", axes, written_out(record.library).covariance, axes, optimize=True
        )
        return pd.DataFrame(matrix.reshape(len(index), -1), index=index, columns=index)

    def transferable_set(self, threshold: float, *, radius: float | None = None) -> list[Any]:
        """Give the paper's S₀: the sources that some mixture near the target can lean on.

        Parameters
        ----------
        threshold : float
            The weight, from 0 to 1, that a source must be able to reach.
        radius : float, optional
            How near the mixture must be, under the guided rule in its slopes; by default, the
            radius of the fit.

        Returns
        -------
        list
            The sources' labels.
        """
        self._record.require_library("transferable_set")
        if non_negative("threshold", threshold) > 1:
            raise InputError(f"threshold is a weight, so it lies from 0 to 1; got {threshold!r}.")
        radius = self.radius if radius is None else non_negative("radius", radius)
        offsets = self._record.slopes.projector @ by_domain(self._record.library)[0].T
        reach = largest_weights(offsets.T @ offsets, radius)
        # The slack is the cone solver's accuracy.
        sources = zip(self._record.evidence.labels[1:], reach[1:], strict=True)
        return [label for label, weight in sources if weight >= threshold - 1e-6]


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
