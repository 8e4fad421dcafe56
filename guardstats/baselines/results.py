"""What every comparator shares: finding its model, and its results."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import Doubt, collecting, label_text
from guardstats._typing import Array
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.specification import caller_scope
from guardstats.data.inputs import Inputs
from guardstats.data.study import Study
from guardstats.estimators.evidence import lone_directions
from guardstats.estimators.learners.propensity import label_rows
from guardstats.estimators.library.cross import Influences, cross_covariance, matching_units
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.files import archive
from guardstats.files.withholding import exposure_error, terms_along
from guardstats.inference.laws import Inference, Law
from guardstats.inference.own import OwnFit, correlation_of
from guardstats.inference.record import Comparator
from guardstats.model import GUARD, inputs_of, model_from
from guardstats.models.families import Family
from guardstats.models.rows import Sample
from guardstats.quantities.averages import Averaging
from guardstats.quantities.fit import Fit, Partner, fit_class
from guardstats.reports.answers import checked_labels, coefficient_table, ratio_name
from guardstats.reports.selection import selection_notes
from guardstats.reports.summary import numbered, paired, warning_lines
from guardstats.results.base import Results, Which, fit_of, inference_of
from guardstats.results.guard import GUARDResults
from guardstats.results.prediction import AverageResults, PredictionResults
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document

# Finds a comparator's law and covariance.
Errors = Callable[[], tuple[Law, Array]]


def is_least_squares(family: Family, *, has_offset: bool) -> bool:
    """Say whether the comparators that know only plain least squares apply."""
    return family.linear and not has_offset


def model_of(
    given: Any, linear_only: str | None = None, needs_rows: str | None = None
) -> tuple[GUARD, Study]:
    """Accept a model, or results that still hold theirs.

    A method gives its name as `linear_only`, or as `needs_rows` if it cannot use fitted sources.
    """
    model = given.model if isinstance(given, GUARDResults) else given
    if isinstance(given, GUARDResults) and len(every := fit_of(given).inputs) == 1:
        model = model if isinstance(model, GUARD) else model_from(every[0])
    if not isinstance(model, GUARD):
        raise InputError(
            "model must be a GUARD model, or results that still hold their data; got "
            f"{type(given).__name__}. Build one with GUARD.from_formula."
        )
    study = inputs_of(model).study
    if linear_only and not is_least_squares(study.family, has_offset=study.has_offset):
        used = (
            "status"
            if "status" in inputs_of(model).recipe.roles
            else f"family={study.family.name!r}"
        )
        raise NotApplicableError(
            f"{linear_only} is implemented for the linear model only, without an offset. With "
            f"{used}, use target_only, pooled, recalibration or mixed."
        )
    if (method := needs_rows or linear_only) and len(study.labels) == 1:
        raise NotApplicableError(
            f"{method} needs a source, and the model has none. Use target_only."
        )
    if needs_rows and study.fitted:
        raise NotApplicableError(
            f"{needs_rows} needs every source's rows. Leave out fitted_sources."
        )
    return model, study


class BaselineResults(Results):
    """A fitted comparator.

    Attributes
    ----------
    model : GUARD
        The model whose rows it used. Once the data are removed, only its formula and names remain.
    """

    def __init__(
        self,
        model: GUARD | None,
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
        return self._record.labels[0]

    def _promise(self, estimand: str | None) -> str:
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
        head = paired(
            [("Outcome", self._fit.recipe.outcome), ("Method", self.method)],
            [("Target", label_text(self._target())), ("Labeled rows", f"{self.nobs:,}")],
        )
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
        return Summary(Document("Comparator Results", [head, table], notes))


def results_of(
    model: GUARD,
    *,
    method: str,
    note: str,
    root: Array,
    coefficients: Array,
    scale: float,
    law: Law | None = None,
    covariance: Array | None = None,
    costly_errors: Errors | None = None,
    refusal: str = "",
    weights: Array | None = None,
    doubts: tuple[Doubt, ...] = (),
    predicts_intervals: bool = True,
    own: OwnFit | None = None,
    fitted_alone: tuple[Array, ...] | None = None,
    recipe: Recipe | None = None,
    inputs: Inputs | None = None,
) -> BaselineResults:
    """Gather what a comparator found, in the coordinates whitened by `root`.

    It gives its `law` and `covariance`; or `costly_errors`, which is called when they are first
    needed; or a `refusal`. A method that borrows nothing has its fit as `own`. `fitted_alone` has
    the whitened design of each set of labels that it fits with no help from others; by default,
    all the domains' together. The `recipe` and the `inputs` are by default the model's.
    """
    inputs = inputs or inputs_of(model)
    study = inputs.study
    record = Comparator(
        method=method,
        note=note,
        recipe=recipe or inputs.recipe,
        family=study.family,
        labels=study.labels,
        nobs=study.target.n_labeled,
        binary=study.binary,
        has_all_terms=recipe is None,
        root=root,
        coefficients=coefficients,
        scale=scale,
        weights=np.eye(len(study.labels))[0] if weights is None else weights,
        doubts=doubts,
        predicts_intervals=predicts_intervals,
        own=own,
        law=law,
        covariance=covariance,
        refusal=refusal,
    )
    return BaselineResults(model, record, (inputs,), costly_errors, fitted_alone)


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


def fitted(given: GUARD | GUARDResults, seed: int) -> GUARDResults:
    """Give what GUARD finds, fitting it if that has not been done."""
    return given if isinstance(given, GUARDResults) else given.fit(rng=seed)


def with_partner(method: Callable[..., BaselineResults]) -> Any:
    """Make a comparator fit a model's second outcome too, as competing causes need.

    The two fits' errors are taken as independent, unless both are the target's own.
    """

    @wraps(method)
    def both(model: Any, **options: Any) -> BaselineResults:
        results = method(model, **options)
        if (inputs := inputs_of(results.model)).partner is None:
            return results
        with collecting():
            other = method(model_from(inputs.partner), **options)
        first, second = fit_of(results), fit_of(other)
        pair = inference_of(results).covariance(), inference_of(other).covariance()
        cross = np.zeros((len(pair[0]), len(pair[1])))
        if results.method == "target-only":
            studies = inputs.study, inputs.partner.study
            found = cross_covariance(
                Influences.of(studies[0]), Influences.of(studies[1]), matching_units(*studies)
            )
            cross = first.root @ found[0, :, 0] @ second.root.T
        results._join(other._with_errors(), correlation_of(*pair, cross))  # noqa: SLF001
        return results

    return both


def target_scale(sample: Sample, coefficients: Array, used: float) -> float:
    """Give the target's residual sum of squares over n less the degrees of freedom `used`."""
    residuals = sample.outcome - sample.offset - sample.design @ coefficients
    return (
        float(sample.weights @ residuals**2 / (len(residuals) - used))
        if len(residuals) > used
        else np.nan
    )
