"""The results of a comparator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial, wraps
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from guardstats._arguments import one_of
from guardstats._doubts import Doubt, collecting, label_text
from guardstats._typing import Array
from guardstats.design.formula.recipe import Recipe
from guardstats.design.formula.specification import caller_scope
from guardstats.dml.cross import Influences, cross_covariance, matching_units
from guardstats.dml.library.library import OwnAverage
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.inference.joint import correlation_of, joint_covariance
from guardstats.inference.union import Noise, hull_of, standardized, variances_of, wald_statistic
from guardstats.model import GUARD, inputs_of, model_from
from guardstats.results.averages import AverageResults, Averaging, TargetPart
from guardstats.results.base import Results, Which, fit_of
from guardstats.results.prediction import Fit, Intervals, Partner, PredictionResults, fit_class
from guardstats.results.report.gists import warning_lines
from guardstats.results.report.ratios import ratio_name, without_steps
from guardstats.results.report.slim import checked_labels, slim_table
from guardstats.results.report.summary import coefficient_row, limit_names, numbered, paired
from guardstats.results.selection import selection_notes
from guardstats.samples.rows import Sample
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table


def hull_pvalues(gaps: Array, variances: Array, degrees_of_freedom: float) -> Array:
    """Give the α beyond which the hull of t intervals, stacked on the first axis, excludes 0."""
    t = standardized(gaps, variances)
    tails = special.stdtr(degrees_of_freedom, np.array([-t.min(axis=0), t.max(axis=0)]))
    return np.minimum(2 * tails.min(axis=0), 1.0)


@dataclass(frozen=True)
class Pieces:
    """The hull of some t intervals; a single piece is an ordinary interval."""

    centers: Array
    covariances: Array
    degrees_of_freedom: float = np.inf

    def interval(self, contrasts: Array, alpha: float, noise: Noise = 0.0) -> Array:
        """Give lower and upper limits, contrasts × 2."""
        errors = np.sqrt(variances_of(contrasts, self.covariances) + noise)
        quantile = -special.stdtrit(self.degrees_of_freedom, alpha / 2)
        return hull_of(self.centers @ contrasts.T, quantile * errors)

    def pvalues(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> Array:
        """Give the smallest α at which each interval excludes its null."""
        variances = variances_of(contrasts, self.covariances) + noise
        return hull_pvalues(self.centers @ contrasts.T - nulls, variances, self.degrees_of_freedom)

    def joint_pvalue(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> float:
        """Give the largest p-value of the pieces' F tests."""
        least = min(
            wald_statistic(contrasts @ center - nulls, contrasts @ covariance @ contrasts.T + noise)
            for center, covariance in zip(self.centers, self.covariances, strict=True)
        )
        freedom = min(self.degrees_of_freedom, 1e9)
        return float(special.fdtrc(len(nulls), freedom, least / len(nulls)))

    def average(
        self, contrast: Array, rest: float, noise: float, own: OwnAverage | None, alpha: float
    ) -> Array:
        """Give the limits, (1, 2), of an average: the target's `own`, if the method is that."""
        return (
            self.interval(contrast, alpha, noise) + rest if own is None else own.interval(alpha / 2)
        )


@dataclass(frozen=True)
class Estimate:
    """What a comparator found, in the coordinates whitened by `root`.

    `inference` gives the intervals and the covariance; it is called when they are first needed.
    """

    method: str
    note: str
    root: Array
    coefficients: Array
    scale: float
    inference: Callable[[], tuple[Intervals, Array]]
    weights: Array | None = None
    doubts: tuple[Doubt, ...] = ()
    predicts_intervals: bool = True
    target_part: Callable[[], TargetPart | None] | None = None


class BaselineResults(Results):
    """A fitted comparator.

    Attributes
    ----------
    model : GUARD
        The model whose rows it used.
    """

    def __init__(self, model: GUARD, estimate: Estimate, recipe: Recipe | None = None) -> None:
        inputs = inputs_of(model)
        self._estimate, self._study = estimate, inputs.study
        recipe, family = recipe or inputs.recipe, inputs.study.family
        super().__init__(
            model,
            fit_class(family)(
                recipe, family, estimate.root, estimate.coefficients, (inputs,), inputs.study.binary
            ),
        )

    def __repr__(self) -> str:
        return f"<BaselineResults: {self.method}>"

    @cached_property
    def _inference(self) -> tuple[Intervals, Array]:
        return self._estimate.inference()

    def _intervals(self, estimand: str | None = None) -> Intervals:
        return self._inference[0]

    def _covariance(self) -> Array:
        return self._inference[1]

    def _target_part(self) -> TargetPart | None:
        return self._estimate.target_part() if self._estimate.target_part else None

    @property
    def method(self) -> str:
        """The comparator's name."""
        return self._estimate.method

    @property
    def nobs(self) -> int:
        """The number of labeled target rows."""
        return self._study.target.n_labeled

    @property
    def scale(self) -> float:
        """The residual variance in the target's labeled rows; 1 for a model with a link."""
        return self._study.family.link_variance(self._estimate.scale)

    @property
    def domain_weights(self) -> pd.Series:
        """Each domain's share: of the mixture, or else of the labels that were used."""
        domains = self._study.labels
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

    def _intervals_for(self, fit: Fit, estimand: str | None) -> Intervals:
        if not self._estimate.predicts_intervals:
            raise NotApplicableError(f"{self.method} has intervals for coefficients only.")
        if estimand is not None:
            raise InputError("estimand is for GUARD's results. A comparator has one interval.")
        return fit.adapt(self._intervals(), None)

    def _target(self) -> Any:
        return self._study.target.label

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
            [("Target", label_text(self._study.target.label)), ("Labeled rows", f"{self.nobs:,}")],
        )
        one_of("slim", slim, (False, True))
        about = [self._estimate.note]
        if self._fit.recipe is inputs_of(self.model).recipe:
            about += selection_notes(self._fit.recipe.chosen)
        if slim:
            table = slim_table(
                self._fit, frame, alpha, ratio, self._intervals(), checked_labels(self._fit, labels)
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
        pair = results._covariance(), other._covariance()  # noqa: SLF001
        cross = np.zeros((len(pair[0]), len(pair[1])))
        if results.method == "target-only":
            first, second = inputs.study, inputs.partner.study
            units = matching_units(first, second)
            found = cross_covariance(Influences.of(first), Influences.of(second), units)
            cross = first.root @ found[0, :, 0] @ second.root.T
        correlation = correlation_of(*pair, cross)
        join = partial(_joined, other._intervals(), correlation)  # noqa: SLF001
        partner = Partner(fit_of(other), pair[1], correlation, join, other._target_part)  # noqa: SLF001
        results._fit = fit_of(results).with_partner(partner)  # noqa: SLF001
        return results

    return both


def _joined(second: Any, correlation: Array, first: Pieces) -> Pieces:
    return Pieces(
        np.hstack([first.centers, second.centers]),
        joint_covariance(first.covariances, second.covariances, correlation),
        min(first.degrees_of_freedom, second.degrees_of_freedom),
    )


def target_scale(sample: Sample, coefficients: Array, used: float) -> float:
    """Give the target's residual sum of squares over n less the degrees of freedom `used`."""
    residuals = sample.outcome - sample.offset - sample.design @ coefficients
    return (
        float(sample.weights @ residuals**2 / (len(residuals) - used))
        if len(residuals) > used
        else np.nan
    )
