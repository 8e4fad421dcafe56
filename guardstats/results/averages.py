"""The average of the predictions over some rows: a prevalence, or a mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from guardstats._arguments import error_level, one_of
from guardstats._doubts import Doubt, announce, collecting, doubt, label_text, listing, note
from guardstats._typing import Array
from guardstats.aggregation.guide.point import Guide
from guardstats.design.formula.roles import read_role
from guardstats.design.sample.rows import read_weights
from guardstats.dml.library.library import Library, OwnAverage
from guardstats.dml.rubin import pooled_average
from guardstats.exceptions import BorrowedWholeWarning, DataWarning, InputError, NotApplicableError
from guardstats.families.family import FAMILIES
from guardstats.inference.estimands import Departure, TargetEstimand
from guardstats.results.prediction import Fit, Intervals
from guardstats.results.report.summary import limit_names, numbered
from guardstats.results.standardised import (
    Estimates,
    Rows,
    standardise,
    target_doubts,
    target_means,
)
from guardstats.results.subgroups import Subgroups, is_a_term
from guardstats.typesetting.numbers import to_precision
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table

# The level at which labels contradict an average.
_CONTRADICTED = 0.001


@dataclass(frozen=True)
class TargetPart:
    """The target's own estimate of its average, and its part in a fit.

    `column` is β̂₀, (p,), with its `covariance` and degrees of `freedom`. When it moves by the
    `constant` function, the fit moves by `influence`. `exact_share` is the guide's.

    A fit may work out its own average without Firth's pull: that is `corrected`, on the link's
    scale. `borrows_shape` says that the average borrows even if the level does not. An `observed`
    average takes the place of the own one in the "target" interval.
    """

    average: OwnAverage | None
    column: Array
    covariance: Array
    freedom: int
    constant: Array
    influence: Array
    guided: bool = False
    corrected: float | None = None
    borrows_shape: bool = False
    observed: OwnAverage | None = None

    @classmethod
    def of(cls, library: Library, influence: Array, guide: Guide | None = None) -> "TargetPart":
        """Read it from a library that has a constant."""
        own, freedom = library.covariance[0, :, 0], library.labels.degrees_of_freedom
        constant = np.asarray(library.constant)
        part = cls(library.average, library.target, own, freedom, constant, influence)
        return part if guide is None else replace(part, guided=True)

    def share(self, linked: Estimates) -> float:
        """Give the target's share in the level of one estimate."""
        (gradient,) = linked.gradients
        return float(gradient @ self.influence / (gradient @ self.constant))

    def with_own_level(self, fit: Fit) -> Fit:
        """Give the fit with the level of β̂₀ in place of its own."""
        gap = self.constant @ (self.column - fit.coefficients) / (self.constant @ self.constant)
        return replace(fit, coefficients=fit.coefficients + gap * self.constant)

    def without_pull(self, fit: Fit, linked: Estimates, error: float) -> Estimates:
        """Take the target's share of Firth's pull out of the fit's average, on the link's scale.

        Exactly, the pull is the average that β̂₀'s level gives with the fit's slopes, less the
        labels' own. With β̂₀'s slopes it is an approximation. That stands unless the two differ by
        enough to pass the guide's gate. Their difference has one sign in every study, so it is
        measured in the average's standard `error`, and in half of that as the level becomes the
        target's own.
        """
        if (own := self.average) is None:
            kept = linked.values if self.corrected is None else np.array([self.corrected])
            return replace(linked, values=kept)

        def less_pull(of: Fit) -> float:
            pull = fit.family.link(target_means(of).values.item()) - own.center
            return linked.values.item() - self.share(linked) * pull

        exact = less_pull(self.with_own_level(fit)) if self.corrected is None else self.corrected
        return replace(linked, values=np.array([exact]))

    def decides(self, linked: Estimates) -> bool:
        """Say whether the fit's average is the target's own."""
        return bool(np.isclose(self.share(linked), 1)) and not self.borrows_shape


@dataclass(frozen=True)
class Averaging:
    """The arguments of an average. `scope` has the names that an expression may use."""

    weights: Any
    by: Any
    scope: Mapping[str, Any]


def _given_rows(
    fit: Fit, exog: Any, request: Averaging, offsets: dict[str, Any]
) -> tuple[Rows, tuple[Doubt, ...]]:
    if request.by is not None:
        raise InputError("by is for the subgroups of the target's own rows. Leave exog out.")
    linear, offset = fit.linear(exog, **offsets)
    known, weights = linear.notna().to_numpy(), np.ones(len(linear))
    if request.weights is not None:
        given = read_role(
            fit.recipe.as_frame(exog), request.weights, "agg_weights", request.scope
        ).values
        weights = read_weights(given, known, "agg_weights")
    if not weights[known].sum() > 0:
        raise InputError("There is no row to average: none has every covariate and a weight.")
    design = fit.recipe.matrix(exog).to_numpy()
    return Rows(design[known], weights[known], offset[known]), doubt(
        DataWarning,
        [] if known.all() else [f"{(~known).sum():,} of {len(known):,}"],
        "The average leaves out {} rows, which lack a covariate.",
    )


def _check_own_rows(fit: Fit, agg_weights: Any, offsets: dict[str, Any]) -> None:
    if agg_weights is not None:
        raise InputError(
            "agg_weights needs the rows, as exog. The target's own rows have the fit's weights."
        )
    if any(value is not None for value in offsets.values()):
        raise InputError("To average at another offset or exposure, pass the rows as exog.")
    fit.require_data(
        "Rows given as exog are taken as fixed, so find the target's own average before you save."
    )


@dataclass(frozen=True)
class _Average:
    """One average on the link's scale. With no `linked` estimate, it rests on `own` alone.

    `is_observed` says that `own` is Kaplan and Meier's, which owes nothing to the sources' clock.
    """

    center: float
    error: float
    linked: Estimates | None
    own: OwnAverage | None
    is_observed: bool = False


def _blended(fit: Fit, means: Estimates, covariance: Array, part: TargetPart | None) -> _Average:
    """Give the fit's average, with the target's own beside it if there is a `part`."""
    linked = means.linked(fit.family, fit.noise)
    error = linked.errors(covariance).item()
    if part is None:
        return _Average(linked.values.item(), error, linked, None)
    linked = part.without_pull(fit, linked, error)
    if part.average is not None and part.decides(linked):
        error = np.sqrt(part.average.variance)
    own = part.observed or part.average
    return _Average(linked.values.item(), error, linked, own, part.observed is not None)


def _by_subgroup(
    fit: Fit, groups: Subgroups, covariance: Array, is_mean: bool
) -> tuple[list[_Average], tuple[Doubt, ...]]:
    """Give the fit's average in a subgroup that the terms span, and otherwise its labels' own.

    A term need not get its subgroup's mean right. Its labels then check it, and give the interval.
    """
    members, found = list(groups.rows.values()), []
    own_only, unlabeled, unchecked, contradicted = [], [], [], []
    studies = [inputs.study for inputs in fit.inputs]
    owns = [
        fit.own_means(study, [rows[i] for rows in members]) if is_mean else [None] * len(members)
        for i, study in enumerate(studies)
    ]
    for level, rows, *each in zip(groups.rows, members, *owns, strict=True):
        own, blend = pooled_average(each), _blended(fit, target_means(fit, rows), covariance, None)
        is_term = is_mean and all(map(is_a_term, studies, rows))
        if not is_mean or (is_term and fit.terms_match_means):
            found.append(blend)
        elif own is None and is_term:
            found.append(blend)
            unchecked.append(level)
        elif own is None:
            found.append(_Average(blend.center, np.nan, None, None))
            unlabeled.append(level)
        elif is_term:
            found.append(replace(blend, own=own, is_observed=True))
            ((low, high),) = own.interval(_CONTRADICTED / 2)
            if not low <= blend.center <= high:
                contradicted.append(level)
        else:
            found.append(_Average(own.center, np.sqrt(own.variance), None, own))
            own_only.append(level)
    return found, doubt(
        DataWarning,
        [listing(contradicted)] if contradicted else [],
        "The follow-up of {} contradicts the model's average risk, as it does when hazards are not "
        "proportional. Only GUARD's 'target' interval allows for that. Try a shorter horizon=, and "
        "test_proportional_hazards.",
    ) + note(
        [listing(unchecked)] if unchecked else [],
        f"The labels of {{}} give no average of their own: {fit.why_no_own_mean}. So the estimate "
        "and its interval rest on proportional hazards.",
    ) + note(
        [listing(own_only)] if own_only else [],
        "The formula has no term for {}, so those averages and their intervals come from each "
        "subgroup's own labels and surrogates, and borrow nothing.",
    ) + doubt(
        BorrowedWholeWarning,
        [listing(unlabeled)] if unlabeled else [],
        f"The labels of {{}} give no average of their own: {fit.why_no_own_mean}. It is no term, "
        "so its average is only the model's guess, and has no interval.",
    )


def _contradiction(
    fit: Fit, exog: Any, offsets: dict[str, Any], error: float, target: Any
) -> tuple[Doubt, ...]:
    """Doubt an average of the target's rows that their own labels contradict."""
    try:
        with collecting():
            frame = fit.recipe.as_frame(exog)
            residuals, least = fit.residuals_in(frame, **offsets)
            domain = "domain" in fit.recipe.roles and fit.recipe.read_again(frame, "domain")
    except InputError:
        return ()  # The rows have no labels.
    known = ~np.isnan(residuals)
    if domain:
        known &= (domain.values == target).to_numpy(bool, na_value=False)
    if (count := np.count_nonzero(known)) < 3:
        return ()
    variance = max(residuals[known].var(ddof=1), least[known].mean()) / count + error**2
    gap = residuals[known].mean()
    is_far = abs(gap) > -special.stdtrit(count - 1, _CONTRADICTED / 2) * np.sqrt(variance)
    return doubt(
        DataWarning,
        [f"{count:,} labels are on average {abs(gap):.3g} {'above' if gap > 0 else 'below'}"]
        if is_far
        else [],
        "These rows' {} their predictions, so this average is not their mean. For a subgroup of "
        "the target, leave exog out and pass by=, which uses the subgroup's own labels.",
    )


class AverageResults:
    """Average predictions with their intervals, as returned by ``get_prediction(average=True)``.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        The average, and its standard error: one row, or with `by` one for each subgroup.
    """

    def __init__(
        self,
        fit: Fit,
        exog: Any,
        request: Averaging,
        intervals: Intervals,
        covariance: Array,
        which: str,
        offsets: dict[str, Any],
        part: TargetPart | None,
        target: Any,
    ) -> None:
        one_of("which", which, ("mean", "linear"))
        self._family = family = fit.family if which == "mean" else FAMILIES["gaussian"]
        is_mean, index = family == fit.family, pd.Index(["average"])
        fit = fit.for_average() if is_mean else replace(fit, family=family)
        if exog is not None:
            rows, self._doubts = _given_rows(fit, exog, request, offsets)
            found = [_blended(fit, standardise(fit, [rows]), covariance, None)]
        else:
            _check_own_rows(fit, request.weights, offsets)
            self._doubts = target_doubts(fit)
            if request.by is None:
                part = fit.own_part(part) if part and is_mean else None
                found = [_blended(fit, target_means(fit), covariance, part)]
            else:
                groups = Subgroups.of(fit.inputs, request.by, request.scope)
                found, of_groups = _by_subgroup(fit, groups, covariance, is_mean)
                self._doubts += groups.doubts + of_groups
                index = pd.Index(list(groups.rows), name=groups.name, tupleize_cols=False)
        self._fit, self._found, self._intervals = fit, found, intervals
        means = family.mean(np.array([average.center for average in found]))
        errors = np.array([average.error for average in found]) * np.abs(family.variance(means))
        self.predicted_mean, self.se_mean = pd.Series(means, index), pd.Series(errors, index)
        if exog is not None and is_mean:
            self._doubts += _contradiction(fit, exog, offsets, errors.item(), target)
        announce(self._doubts)

    def _limits(self, average: _Average, alpha: float) -> Array:
        if (linked := average.linked) is None:
            return (
                np.full((1, 2), np.nan) if average.own is None else average.own.interval(alpha / 2)
            )
        rest, noise = linked.intercepts(self._fit).item(), linked.noise.item()
        intervals = self._intervals
        if average.is_observed and isinstance(intervals, TargetEstimand):
            intervals, noise = replace(intervals, departure=Departure()), 0.0
        elif average.is_observed:
            average = replace(average, own=None)
        return intervals.average(linked.gradients, rest, noise, average.own, alpha)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Give the average's interval, formed on the link's scale.

        Parameters
        ----------
        obs : bool
            Must be false: an average is no observation.
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            The lower and the upper limit of each average.
        """
        if obs:
            raise NotApplicableError("An average has no interval for a new observation.")
        limits = np.vstack([self._limits(average, error_level(alpha)) for average in self._found])
        return np.sort(self._family.mean(limits))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the average with its interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        frame = pd.DataFrame({"mean": self.predicted_mean, "mean_se": self.se_mean})
        frame[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(alpha=alpha)
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay out the average, with a note on any rows that it leaves out.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        rows = [
            [label_text(name), *to_precision(cells, cells[1])]
            for name, *cells in self.summary_frame(alpha).itertuples()
        ]
        header = [str(self.predicted_mean.index.name or ""), "mean", "std err", *limit_names(alpha)]
        table = Table([header], rows, "lrrrr")
        notes = numbered([str(found) for found in self._doubts]) if self._doubts else []
        return Summary(Document("Average Prediction", [table], notes))


def own_average_of(results: AverageResults) -> tuple[float, float, float]:
    """Give the target's own average, its error on the link's scale, and its degrees of freedom."""
    fit, own = results._fit, results._found[0].own  # noqa: SLF001
    study = fit.inputs[0].study
    if own is None and study.target.n_labeled:
        (own,) = fit.own_means(study, [np.arange(study.target.n_rows)])
    if own is None:
        return np.nan, np.nan, np.nan
    return fit.family.mean(np.array([own.center]))[0], np.sqrt(own.variance), own.degrees_of_freedom
