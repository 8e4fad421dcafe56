"""The results of a comparator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import one_of
from guardstats._doubts import Doubt, collecting, label_text
from guardstats._typing import Array
from guardstats.design.formula.recipe import Recipe
from guardstats.design.formula.specification import caller_scope
from guardstats.design.inputs import Inputs
from guardstats.dml.cross import Influences, cross_covariance, matching_units
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.inference.laws import Inference, Law
from guardstats.inference.own import OwnFit, correlation_of
from guardstats.model import GUARD, inputs_of, model_from
from guardstats.results.averages import AverageResults, Averaging
from guardstats.results.base import Results, Which, fit_of, inference_of
from guardstats.results.fit import Partner, fit_class, without_data
from guardstats.results.prediction import PredictionResults
from guardstats.results.report.gists import warning_lines
from guardstats.results.report.ratios import ratio_name, without_steps
from guardstats.results.report.slim import checked_labels, slim_table
from guardstats.results.report.summary import coefficient_row, limit_names, numbered, paired
from guardstats.results.selection import selection_notes
from guardstats.samples.rows import Sample
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table


@dataclass(frozen=True)
class Estimate:
    """What a comparator found, in the coordinates whitened by `root`.

    `inference` gives the law and the covariance; it is called when they are first needed. A
    method that borrows nothing has its fit as `own`.
    """

    method: str
    note: str
    root: Array
    coefficients: Array
    scale: float
    inference: Callable[[], tuple[Law, Array]]
    weights: Array | None = None
    doubts: tuple[Doubt, ...] = ()
    predicts_intervals: bool = True
    own: OwnFit | None = None


class BaselineResults(Results):
    """A fitted comparator.

    Attributes
    ----------
    model : GUARD
        The model whose rows it used.
    """

    def __init__(
        self,
        model: GUARD,
        estimate: Estimate,
        recipe: Recipe | None = None,
        inputs: Inputs | None = None,
    ) -> None:
        inputs, own = inputs or inputs_of(model), estimate.own
        study, self._estimate = inputs.study, estimate
        self._labels, self._nobs = study.labels, study.target.n_labeled
        self._has_all_terms = recipe is None
        fit = fit_class(study.family)(
            recipe=recipe or inputs.recipe,
            family=study.family,
            root=estimate.root,
            coefficients=estimate.coefficients,
            pull=own.pull if own else np.zeros_like(estimate.coefficients),
            own=own,
            borrows=own is None,
            binary=study.binary,
            inputs=(inputs,),
        )
        super().__init__(model, fit)

    def __repr__(self) -> str:
        return f"<BaselineResults: {self.method}>"

    @cached_property
    def _errors(self) -> tuple[Law, Array]:
        return self._estimate.inference()

    def _law(self, estimand: str | None) -> Law:
        return self._errors[0]

    def _covariance(self) -> Array:
        return self._errors[1]

    def _inference(self, estimand: str | None = None, *, of_means: bool = False) -> Inference:
        if of_means and not self._estimate.predicts_intervals:
            raise NotApplicableError(f"{self.method} has intervals for coefficients only.")
        if estimand is not None:
            raise InputError("estimand is for GUARD's results. A comparator has one interval.")
        return Inference(self._law, self._covariance, None)

    @property
    def method(self) -> str:
        """The comparator's name."""
        return self._estimate.method

    @property
    def nobs(self) -> int:
        """The number of labeled target rows."""
        return self._nobs

    @property
    def scale(self) -> float:
        """The residual variance in the target's labeled rows; 1 for a model with a link."""
        return self._fit.family.link_variance(self._estimate.scale)

    @property
    def domain_weights(self) -> pd.Series:
        """Each domain's share: of the mixture, or else of the labels that were used."""
        domains = self._labels
        weights = self._estimate.weights
        index = pd.Index(list(domains), name="domain", tupleize_cols=False)
        return pd.Series(np.eye(len(domains))[0] if weights is None else weights, index, copy=True)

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
        return self._labels[0]

    def _promise(self, estimand: str | None) -> str:
        return f"The fit is the comparator {self.method!r}. {self._estimate.note}"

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
            Leave out the standard errors, and give each kind of warning one line.
        labels : dict, optional
            New names for terms.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        ratio, frame = (
            ratio_name(self._fit, exponentiate),
            without_steps(self.summary_frame(alpha, exponentiate=exponentiate), self._fit),
        )
        head = paired(
            [("Outcome", self._fit.recipe.outcome), ("Method", self.method)],
            [("Target", label_text(self._target())), ("Labeled rows", f"{self.nobs:,}")],
        )
        one_of("slim", slim, (False, True))
        about = [self._estimate.note]
        if self._has_all_terms:
            about += selection_notes(self._fit.recipe.chosen)
        if slim:
            table = slim_table(
                self._fit, frame, alpha, ratio, self._inference(), checked_labels(self._fit, labels)
            )
            notes = [*about, *warning_lines(self._estimate.doubts, "summary()")]
        else:
            header = ["", ratio or "coef", "std err", "p-value", *limit_names(alpha)]
            rows = [
                coefficient_row(*cells, ratio=ratio)
                for cells in frame.rename(index=checked_labels(self._fit, labels)).itertuples()
            ]
            table = Table([header], rows, "lrrrrr")
            notes = numbered([*about, *map(str, self._estimate.doubts)])
        return Summary(Document("Comparator Results", [head, table], notes))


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
        correlation = correlation_of(*pair, cross)
        other.remove_data()
        partner = Partner(without_data(second), inference_of(other), correlation, correlation)
        results._fit = replace(first, partner=partner)  # noqa: SLF001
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
