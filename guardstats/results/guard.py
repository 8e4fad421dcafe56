"""The results of a GUARD fit."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from guardstats._arguments import error_level, non_negative, one_of
from guardstats._doubts import announce
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array
from guardstats.aggregation.mixture import Tuning, choose_mixture
from guardstats.aggregation.radius import largest_weights
from guardstats.design.formula.recipe import Namespace
from guardstats.design.geometry import unwhiten, whiten
from guardstats.exceptions import InputError
from guardstats.inference.estimands import ESTIMANDS, GuardEstimand, conflict_test
from guardstats.inference.screen import draw_doubts, screen_draws
from guardstats.inference.spread import mixture_covariance, residual_variance
from guardstats.inference.union import wald_statistic
from guardstats.record import Record
from guardstats.results.base import LinearResults, ModelNames, PredictionResults
from guardstats.results.contrasts import (
    UnionContrast,
    read_restrictions,
    restriction_text,
    wald_result,
)
from guardstats.results.diagnostics import Diagnostics
from guardstats.results.summary import domain_frame, other_estimand, summary_document
from guardstats.storage import archive
from guardstats.typesetting.summaries import Summary, Summary2
from guardstats.typesetting.tables import Document

Estimand = Literal["guard", "target"]


class GUARDResults(LinearResults):
    """A fitted GUARD model, from :meth:`GUARD.fit` or :func:`load`.

    Domains are labelled by your own values, the target first. Distances, radii and uncertainties
    are mean squared differences in predictions over the target's rows.

    Attributes
    ----------
    model : GUARD
        The model. Once the data are removed, only its formula and names remain.
    """

    def __init__(self, record: Record, model: Any = None) -> None:
        super().__init__(model, record.recipe, record.library.root, record.union.centers[0])
        self._record = record

    def __repr__(self) -> str:
        target, *sources = self._record.evidence.labels
        return f"<GUARDResults: {self._recipe.outcome} in {target}, from {len(sources)} source(s)>"

    def _intervals(self, estimand: str | None = None) -> GuardEstimand:
        estimand = self.estimand if estimand is None else estimand
        one_of("estimand", estimand, tuple(ESTIMANDS))
        return ESTIMANDS[estimand](self._record.union, self._record.library)

    @cached_property
    def _spread(self) -> Array:
        record = self._record
        with one_blas_thread():
            return mixture_covariance(record.library, record.mixture, record.options.seed)

    def _covariance(self) -> Array:
        return self._spread

    @cached_property
    def _digest(self) -> str:
        return self.model._study.digest

    @property
    def estimand(self) -> str:
        """What the intervals, p-values and tests are about: "guard" or "target"."""
        return self._record.estimand

    @property
    def nobs(self) -> int:
        """The number of labeled target rows."""
        return self._record.library.n_labeled

    @property
    def scale(self) -> float:
        """The residual variance in the target's labeled rows."""
        return residual_variance(self._record.library, self._record.mixture.weights)

    @property
    def domain_weights(self) -> pd.Series:
        """γ̂: each domain's share in the coefficients."""
        return pd.Series(
            self._record.mixture.weights, self._record.domains, name="weight", copy=True
        )

    @property
    def penalty(self) -> float:
        """λ."""
        return self._record.mixture.penalty

    @property
    def radius(self) -> float:
        """τ: as given, or else the distance of the coefficients from the target-only fit."""
        return self._record.mixture.radius

    @property
    def library(self) -> pd.DataFrame:
        """B̂: each domain's coefficients, carried to the target, as terms by domains."""
        library = self._record.library
        columns = unwhiten(library.target[:, None] + library.offsets, self._root)
        return pd.DataFrame(columns, index=self._record.terms, columns=self._record.domains)

    @property
    def uncertainty(self) -> pd.DataFrame:
        """V̂: the library's uncertainty, as domains by domains."""
        domains = self._record.domains
        return pd.DataFrame(self._record.library.uncertainty, domains, domains, copy=True)

    @property
    def path(self) -> pd.DataFrame:
        """A row for each λ of the grid: ``cp``, ``radius``, then each domain's weight."""
        path = self._record.mixture.path
        return pd.DataFrame(
            np.column_stack([path.cp, path.radii, path.weights]),
            index=pd.Index(path.penalties, name="penalty"),
            columns=pd.Index(["cp", "radius", *self._record.evidence.labels], tupleize_cols=False),
        )

    @property
    def diagnostics(self) -> Diagnostics:
        """Checks of overlap, balance, conflict and influence."""
        return Diagnostics(self._record, self.bse.to_numpy())

    @property
    def provenance(self) -> dict[str, Any]:
        """The ``seed``, ``options``, ``model``, ``versions`` and ``data_sha256`` of the fit."""
        record, tuning = self._record, self._record.mixture.tuning
        options = asdict(record.options) | {
            "penalty": tuning.value if tuning.rule == "penalty" else "cp",
            "radius": tuning.value if tuning.rule == "radius" else None,
            "retune": tuning.retune,
            "estimand": record.estimand,
        }
        return {
            "seed": options.pop("seed"),
            "options": options,
            "model": {"formula": record.recipe.formula, **record.evidence.arguments},
            "versions": dict(record.versions),
            "data_sha256": self._digest,
        }

    def cov_library(self, contrast: Any = None) -> pd.DataFrame:
        """Give the covariance of the library.

        Parameters
        ----------
        contrast : str or array_like, optional
            One linear combination a of the coefficients, such as ``"age"``.

        Returns
        -------
        DataFrame
            C, indexed by (domain, term); with a contrast, V(a), as domains by domains.
        """
        record = self._record
        index: pd.Index
        if contrast is None:
            axes = self._axes
            index = pd.MultiIndex.from_product(
                [record.domains, record.terms], names=["domain", "term"]
            )
        else:
            axes, index = self._restrictions(contrast)[0], record.domains
            if len(axes) != 1:
                raise InputError(f"contrast must be one combination of terms; got {len(axes)}.")
        matrix = np.einsum("ap,kplq,bq->kalb", axes, record.library.covariance, axes, optimize=True)
        return pd.DataFrame(matrix.reshape(len(index), -1), index=index, columns=index)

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

    def _restrictions(self, given: Any) -> tuple[Array, Array]:
        matrix, nulls = read_restrictions(given, self._recipe.names)
        return whiten(matrix, self._root), nulls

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
        names = self._recipe.names
        matrix, nulls = read_restrictions(r_matrix, names)
        texts = [restriction_text(*pair, names) for pair in zip(matrix, nulls, strict=True)]
        contrasts = whiten(matrix, self._root)
        effect, errors = contrasts @ self._coefficients, self._standard_errors(contrasts)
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
        contrasts, nulls = self._restrictions(r_matrix)
        directions = contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)
        if np.linalg.matrix_rank(directions) < len(nulls):
            raise InputError("Some restrictions follow from the others. Leave those out.")
        intervals = self._intervals(estimand)
        if len(nulls) == 1:
            pvalue = intervals.pvalues(contrasts, nulls)[0]
        else:
            pvalue = intervals.joint_pvalue(contrasts, nulls)
        gap = contrasts @ self._coefficients - nulls
        statistic = wald_statistic(gap, contrasts @ self._spread @ contrasts.T)
        return wald_result(statistic if scalar else np.array([[statistic]]), len(nulls), pvalue)

    def get_prediction(
        self, exog: Any = None, *, estimand: Estimand | None = None
    ) -> PredictionResults:
        """Predict, with mean-response and prediction intervals.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            As in :meth:`predict`.
        estimand : {"guard", "target"}, optional
            By default, that of the fit.

        Returns
        -------
        PredictionResults
            Call its ``summary_frame(alpha)``.
        """
        return self._prediction(exog, estimand)

    def refit(
        self,
        *,
        penalty: float | Literal["cp"] | None = None,
        radius: float | None = None,
        estimand: Estimand | None = None,
    ) -> "GUARDResults":
        """Mix the same library again, with no learner fitted.

        Parameters
        ----------
        penalty, radius, estimand : optional
            As in :meth:`GUARD.fit`. What is left out stays as it is, except that a given
            penalty or radius ends ``retune``.

        Returns
        -------
        GUARDResults
            New results.
        """
        record = replace(self._record, estimand=self.estimand if estimand is None else estimand)
        one_of("estimand", record.estimand, tuple(ESTIMANDS))
        remixed = penalty is not None or radius is not None
        if remixed:
            penalty = "cp" if penalty is None else penalty
            retune = record.mixture.tuning.retune and penalty == "cp" and radius is None
            with one_blas_thread():
                tuning = Tuning.from_arguments(penalty, radius, retune)
                mixture = choose_mixture(record.library, tuning)
                record = replace(
                    record, mixture=mixture, union=screen_draws(record.library, mixture)
                )
            announce(draw_doubts(record.union))
        results = GUARDResults(record, self.model)
        for name in ("_digest",) if remixed else ("_digest", "_spread"):
            if name in vars(self):
                setattr(results, name, getattr(self, name))
        return results

    def transferable_set(self, threshold: float, *, radius: float | None = None) -> list[Any]:
        """Give the paper's S₀: the sources that some mixture near the target can lean on.

        Parameters
        ----------
        threshold : float
            The weight, from 0 to 1, that a source must be able to reach.
        radius : float, optional
            How near the mixture must be; by default, the radius of the fit.

        Returns
        -------
        list
            The sources' labels.
        """
        if non_negative("threshold", threshold) > 1:
            raise InputError(f"threshold is a weight, so it lies from 0 to 1; got {threshold!r}.")
        radius = self.radius if radius is None else non_negative("radius", radius)
        reach = largest_weights(self._record.library.distance, radius)
        # The slack is the cone solver's accuracy.
        sources = zip(self._record.evidence.labels[1:], reach[1:], strict=True)
        return [label for label, weight in sources if weight >= threshold - 1e-6]

    def sensitivity(self, radius: float, *, alpha: float = 0.05) -> pd.DataFrame:
        """Give intervals for the target's own coefficients if the bias of borrowing is bounded.

        If ‖β* − β₀‖² ≤ τ, a coefficient's bias is at most √(τ · aᵀΣ⁻¹a).

        Parameters
        ----------
        radius : float
            τ, in the outcome's units squared.
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``coef``; ``max_bias``; ``lower`` and ``upper``, the "guard" interval widened by that
            bias; and ``tipping_point``, the radius at which the interval reaches zero, or 0 if
            it holds zero already.
        """
        reach = (self._axes**2).sum(axis=1)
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

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the coefficient table.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``coef``, ``std_err``, ``pvalue``, ``ci_lower`` and ``ci_upper`` for the fit's
            estimand; the other estimand's limits under its name, as in ``target_ci_lower``; and
            ``conflict``, at level `alpha`.
        """
        record, other = self._record, other_estimand(self.estimand)
        beside = self._conf_int(alpha, other)
        conflicts = conflict_test(record.library, record.mixture.weights, self._axes)[1]
        columns = {f"{other}_ci_lower": beside[0], f"{other}_ci_upper": beside[1]}
        return self._coefficient_frame(alpha).assign(**columns, conflict=conflicts < alpha)

    def _document(
        self, alpha: float, title: str | None, yname: str | None, xname: Sequence[str] | None
    ) -> tuple[Document, pd.DataFrame]:
        frame = self.summary_frame(error_level(alpha))
        if xname is not None:
            if len(xname) != len(frame):
                raise InputError(f"xname needs {len(frame)} names; got {len(xname)}.")
            frame.index = pd.Index([str(name) for name in xname])
        return summary_document(self._record, frame, alpha, title, yname), frame

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> Summary:
        """Lay out the fit: its facts, the coefficients, the domains and the notes.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        title, yname : str, optional
            Replace the title, and the outcome's name.
        xname : list of str, optional
            Replace the coefficients' names.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex``, ``as_csv`` and ``as_markdown``.
        """
        return Summary(self._document(alpha, title, yname, xname)[0])

    def summary2(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> Summary2:
        """Give the summary with its tables as DataFrames.

        Parameters
        ----------
        alpha, title, yname, xname : optional
            As in :meth:`summary`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            Its ``tables`` are the head, the coefficients and the domains.
        """
        document, frame = self._document(alpha, title, yname, xname)
        head = pd.DataFrame(document.tables[0].rows)
        return Summary2(document, [head, frame, domain_frame(self._record)])

    def remove_data(self) -> None:
        """Let go of the model's data. Only `fittedvalues` and `resid` are lost."""
        self._digest = self._digest
        self.model = ModelNames(self.model.formula, self.model.endog_names, self.model.exog_names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to one file, with no pickle and no row of data.

        Parameters
        ----------
        path : str or path
            Where to write. An earlier file there is replaced only once the new one is whole.
        """
        archive.write(path, archive.Saved(self._record, self._spread, self._digest))


def load(
    path: str | os.PathLike[str], *, namespace: Mapping[str, Any] | None = None
) -> GUARDResults:
    """Read results that :meth:`GUARDResults.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    namespace : dict, optional
        Functions and constants of your own that the formula uses. Without them the results
        still load, but prediction is limited to a list of patsy and numpy functions.

    Returns
    -------
    GUARDResults
        The results, without data.

    Raises
    ------
    FileFormatError
        If the file is damaged, too large, of another kind, or from a newer release.
    """
    saved = archive.read(path)
    recipe = replace(saved.record.recipe, namespace=Namespace(namespace or {}))
    results = GUARDResults(replace(saved.record, recipe=recipe))
    results._spread, results._digest = saved.covariance, saved.data_sha256
    return results
