"""Results that have one law and no library: a comparator's, a typical site's or a forecast's."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import Doubt, label_text
from guardstats._typing import Array
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.specification import caller_scope
from guardstats.data.inputs import Inputs
from guardstats.estimators.learners.propensity import label_rows
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.files import archive
from guardstats.files.withholding import exposure_error, terms_along
from guardstats.inference.laws import Inference, Law, Pieces
from guardstats.inference.record import Comparator
from guardstats.models.families import Family
from guardstats.models.geometry import lone_directions
from guardstats.quantities.averages import Averaging
from guardstats.quantities.fit import Fit, Partner, fit_class
from guardstats.reports.answers import checked_labels, coefficient_table, ratio_name
from guardstats.reports.selection import selection_notes
from guardstats.reports.summary import numbered, paired, warning_lines
from guardstats.results.base import Results, Which, fit_of, inference_of
from guardstats.results.prediction import AverageResults, PredictionResults
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document

# Finds a comparator's law and covariance.
Errors = Callable[[], tuple[Law, Array]]


class BaselineResults(Results):
    """A fitted comparator; or the fit for a site or a period that has no data.

    Attributes
    ----------
    model : GUARD
        The model whose rows it used. Once the data are removed, only its formula and names remain.
    """

    def __init__(
        self,
        model: Any,
        record: Comparator,
        inputs: tuple[Inputs, ...] = (),
        costly_errors: Errors | None = None,
        fitted_alone: tuple[Array, ...] | None = None,
    ) -> None:
        # These two hold samples for work that is put off, so they go with the data.
        self._costly_errors, self._fitted_alone = costly_errors, fitted_alone
        self._exposed: list[str] = []
        self._record = record
        super().__init__(model, _fit_of(record, inputs))

    def __repr__(self) -> str:
        return f"<BaselineResults: {self.method}>"

    def _with_errors(self) -> Comparator:
        """Give the record with its law, which can be costly and so is found when first needed."""
        if self._costly_errors and self._record.law is None:
            law, covariance = self._costly_errors()
            self._record = replace(self._record, law=law, covariance=covariance)
        return self._record

    def _exposed_terms(self) -> list[str]:
        """Name the terms in which the fit returns the outcome of a label with leverage 1."""
        if not self._fit.inputs:
            return self._exposed
        study, root = self._fit.inputs[0].study, self._record.root
        designs = self._fitted_alone
        if designs is None:
            designs = (np.vstack([label_rows(study, d, root).design for d in study.domains]),)
        lone = [lone_directions(design)[: len(root)] for design in designs]
        return terms_along(self._record.recipe, root, np.hstack([root[:, :0], *lone]))

    def _join(self, other: Comparator, correlation: Array) -> None:
        """Add the fit of a second outcome in the same rows."""
        self._record = replace(self._record, partner=other, correlation=correlation)
        self._fit = _fit_of(self._record, self._fit.inputs)

    def _inference(self, estimand: str | None = None, *, of_means: bool = False) -> Inference:
        if of_means and not self._record.predicts_intervals:
            raise NotApplicableError(f"{self.method} has intervals for coefficients only.")
        if estimand is not None:
            raise InputError("estimand is for GUARD's results. A comparator has one interval.")
        return Inference(self._law, self._covariance, None)

    def _law(self, estimand: str | None) -> Law:
        if (law := self._with_errors().law) is None:
            raise NotApplicableError(self._record.refusal)
        return law

    def _covariance(self) -> Array:
        if (covariance := self._with_errors().covariance) is None:
            raise NotApplicableError(self._record.refusal)
        return covariance

    @property
    def method(self) -> str:
        """The comparator's name."""
        return self._record.method

    @property
    def nobs(self) -> int:
        """The number of labeled target rows."""
        return self._record.nobs

    @property
    def scale(self) -> float:
        """The residual variance in the target's labeled rows; 1 for a model with a link."""
        return self._fit.family.link_variance(self._record.scale)

    @property
    def domain_weights(self) -> pd.Series:
        """Each domain's share: of the mixture, or else of the labels that were used."""
        index = pd.Index(list(self._record.labels), name="domain", tupleize_cols=False)
        return pd.Series(self._record.weights, index, copy=True)

    def remove_data(self) -> None:
        """Let go of the model's data. What needs its rows, such as `resid`, is lost."""
        self._record, self._exposed = self._with_errors(), self._exposed_terms()
        self._costly_errors = self._fitted_alone = None
        super().remove_data()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to one file, with no pickle and no row of data.

        :func:`guardstats.load` opens it. It holds coefficients and their covariances, which are
        sums over people. Where the people are few, as at a level with two labels, they say much
        about each one.

        Parameters
        ----------
        path : str or path
            Where to write. An earlier file there is replaced only once the new one is whole.

        Raises
        ------
        InputError
            If one label alone determines a coefficient, which would give its outcome back.
        """
        if terms := self._exposed_terms():
            raise exposure_error(terms, f"the comparator {self.method!r}")
        archive.write(path, self._with_errors())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the method's own intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        return self._conf_int(alpha, None)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: Which = "mean",
        offset: Any = None,
        exposure: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        by: Any = None,
        times: Any = None,
    ) -> PredictionResults | AverageResults:
        """Predict, with mean-response and prediction intervals.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            As in :meth:`predict`.
        which, offset, exposure : optional
            Likewise.
        average, agg_weights, by, times : optional
            As in :meth:`guardstats.GUARDResults.get_prediction`.

        Returns
        -------
        PredictionResults or AverageResults
            Call its ``summary_frame(alpha)``.
        """
        request = Averaging(agg_weights, by, caller_scope(0))
        return self._prediction(
            exog, None, which, average, request, times, offset=offset, exposure=exposure
        )

    def _target(self) -> Any:
        return self._record.labels[0] if self._record.labels else None

    def _promise(self, estimand: str | None) -> str:
        if self._record.title:
            return self._record.note
        return f"The fit is the comparator {self.method!r}. {self._record.note}"

    def summary(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        slim: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> Summary:
        """Lay out the coefficients.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        exponentiate : bool
            Give odds, risk, rate or hazard ratios in place of their logarithms.
        slim : bool
            Fold each spline into one row, and give each kind of warning one line.
        labels : dict, optional
            New names for terms.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        ratio, names = ratio_name(self._fit, exponentiate), checked_labels(self._fit, labels)
        target = [("Target", label_text(label)) for label in self._record.labels[:1]]
        labeled = [] if self._record.title else [("Labeled rows", f"{self.nobs:,}")]
        left = [("Outcome", self._fit.recipe.outcome), ("Method", self.method)]
        head = paired(left, target + labeled)
        one_of("slim", slim, (False, True))
        table, about = coefficient_table(
            self._fit, self._inference(), error_level(alpha), ratio, names, slim=slim
        )
        about.insert(0, self._record.note)
        if self._record.has_all_terms:
            about += selection_notes(self._fit.recipe.chosen)
        if slim:
            notes = [*about, *warning_lines(self._record.doubts, "summary()")]
        else:
            notes = numbered([*about, *map(str, self._record.doubts)])
        return Summary(Document(self._record.title or "Comparator Results", [head, table], notes))


def predictive_results(
    recipe: Recipe,
    family: Family,
    root: Array,
    coefficients: Array,
    covariance: Array,
    freedom: float,
    *,
    title: str,
    method: str,
    note: str,
    scale: float = 1.0,
    binary: bool = False,
    target: Any = None,
    doubts: tuple[Doubt, ...] = (),
    partner: BaselineResults | None = None,
    correlation: Array | None = None,
) -> BaselineResults:
    """Give results with t intervals, for a site or a period that has no labels.

    The `coefficients`, (p,), and their `covariance`, (p, p), are whitened by `root`. Without a
    `target`, the rows of any domain are predicted with no warning. `partner` is the same for any
    competing causes, and `correlation`, (p, p₂), that of the two fits' errors; by default, none.
    """
    if target is None:
        recipe = replace(recipe, roles={k: v for k, v in recipe.roles.items() if k != "domain"})
    labels = () if target is None else (target,)
    other = None if partner is None else comparator_of(partner)
    if other and correlation is None:
        correlation = np.zeros((len(root), len(other.root)))
    record = Comparator(
        method=method,
        note=note,
        recipe=recipe,
        family=family,
        labels=labels,
        nobs=0,
        binary=binary,
        has_all_terms=True,
        root=root,
        coefficients=coefficients,
        scale=scale,
        weights=np.full(len(labels), np.nan),
        doubts=doubts,
        predicts_intervals=True,
        own=None,
        law=Pieces(coefficients[None], covariance[None], freedom),
        covariance=covariance,
        partner=other,
        correlation=correlation,
        title=title,
    )
    return BaselineResults(None, record)


def comparator_of(results: BaselineResults) -> Comparator:
    """Give what a file holds of them."""
    return results._with_errors()  # noqa: SLF001


def _fit_of(record: Comparator, inputs: tuple[Inputs, ...]) -> Fit:
    partner, own = None, record.own
    if record.partner and record.correlation is not None:
        other = BaselineResults(None, record.partner)
        partner = Partner(fit_of(other), inference_of(other), *[record.correlation] * 2)
    return fit_class(record.family)(
        recipe=record.recipe,
        family=record.family,
        root=record.root,
        coefficients=record.coefficients,
        pull=own.pull if own else np.zeros_like(record.coefficients),
        own=own,
        borrows=own is None,
        binary=record.binary,
        inputs=inputs,
        partner=partner,
    )
