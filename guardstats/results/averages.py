"""The average of the predictions over some rows: a prevalence, or a mean."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import Doubt, announce, doubt
from guardstats._typing import Array
from guardstats.aggregation.guide.gate import Guide, exact_share
from guardstats.design.columns.frames import column
from guardstats.design.sample.rows import read_weights
from guardstats.dml.library.library import Library, OwnAverage
from guardstats.exceptions import DataWarning, InputError, NotApplicableError
from guardstats.families.family import FAMILIES
from guardstats.results.prediction import Fit, Intervals
from guardstats.results.report.summary import limit_names, numbered
from guardstats.results.standardised import (
    Estimates,
    Rows,
    standardise,
    target_doubts,
    target_means,
)
from guardstats.typesetting.numbers import to_precision
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table


@dataclass(frozen=True)
class TargetPart:
    """The target's own estimate of its average, and its part in a fit.

    `column` is β̂₀, (p,), with its `covariance` and degrees of `freedom`. When it moves by the
    `constant` function, the fit moves by `influence`. `exact_share` is the guide's.

    A fit may work out its own average without Firth's pull: that is `corrected`, on the link's
    scale. `borrows_shape` says that the average borrows even if the level does not.
    """

    average: OwnAverage | None
    column: Array
    covariance: Array
    freedom: int
    constant: Array
    influence: Array
    guided: bool = False
    exact_share: float = 0.0
    corrected: float | None = None
    borrows_shape: bool = False

    @classmethod
    def of(cls, library: Library, influence: Array, guide: Guide | None = None) -> "TargetPart":
        """Read it from a library that has a constant."""
        own, freedom = library.covariance[0, :, 0], library.labels.degrees_of_freedom
        constant = np.asarray(library.constant)
        part = cls(library.average, library.target, own, freedom, constant, influence)
        return part if guide is None else replace(part, guided=True, exact_share=guide.exact_share)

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
        measured in halves of the average's standard `error`.
        """
        if (own := self.average) is None:
            kept = linked.values if self.corrected is None else np.array([self.corrected])
            return replace(linked, values=kept)

        def less_pull(of: Fit) -> float:
            pull = fit.family.link(target_means(of).values.item()) - own.center
            return linked.values.item() - self.share(linked) * pull

        approximate = less_pull(replace(fit, coefficients=self.column))
        exact = less_pull(self.with_own_level(fit)) if self.corrected is None else self.corrected
        share = max(
            self.exact_share, exact_share(2 * abs(exact - approximate) / max(error, 1e-150))
        )
        return replace(linked, values=np.array([approximate + share * (exact - approximate)]))

    def decides(self, linked: Estimates) -> bool:
        """Say whether the fit's average is the target's own."""
        return bool(np.isclose(self.share(linked), 1)) and not self.borrows_shape


def _given_rows(
    fit: Fit, exog: Any, agg_weights: Any, offsets: dict[str, Any]
) -> tuple[Rows, tuple[Doubt, ...]]:
    linear, offset = fit.linear(exog, **offsets)
    known, weights = linear.notna().to_numpy(), np.ones(len(linear))
    if agg_weights is not None:
        given = column(fit.recipe.as_frame(exog), agg_weights, "agg_weights")
        weights = read_weights(given, known, "agg_weights")
    if not weights[known].sum() > 0:
        raise InputError("There is no row to average: none has every covariate and a weight.")
    design = fit.over_rows(exog, len(fit.root), lambda a: a).to_numpy()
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


class AverageResults:
    """An average prediction with its interval, as returned by ``get_prediction(average=True)``.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        The average, and its standard error. Each has one row.
    """

    def __init__(
        self,
        fit: Fit,
        exog: Any,
        agg_weights: Any,
        intervals: Intervals,
        covariance: Array,
        which: str,
        offsets: dict[str, Any],
        part: TargetPart | None,
    ) -> None:
        one_of("which", which, ("mean", "linear"))
        self._family = family = fit.family if which == "mean" else FAMILIES["gaussian"]
        if family != fit.family or exog is not None:
            part = None
        fit = replace(fit, family=family).for_average()
        part = part and fit.own_part(part)
        if exog is None:
            _check_own_rows(fit, agg_weights, offsets)
            means, self._doubts = target_means(fit), target_doubts(fit)
        else:
            rows, self._doubts = _given_rows(fit, exog, agg_weights, offsets)
            means = standardise(fit, [rows])
        announce(self._doubts)
        linked = means.linked(fit.family, fit.noise)
        error, self._own = linked.errors(covariance), None
        if part is not None:
            self._own, linked = part.average, part.without_pull(fit, linked, error.item())
            if self._own is not None and part.decides(linked):
                error = np.sqrt([self._own.variance])
        self._fit, self._linked, self._intervals = fit, linked, intervals
        (center,) = linked.values
        self.predicted_mean = pd.Series([family.mean(center)], index=["average"])
        self.se_mean = pd.Series(
            error * abs(family.variance(family.mean(center))), index=["average"]
        )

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
            One row, with the lower and the upper limit.
        """
        if obs:
            raise NotApplicableError("An average has no interval for a new observation.")
        linked = self._linked
        rest, noise = linked.intercepts(self._fit).item(), linked.noise.item()
        limits = self._intervals.average(
            linked.gradients, rest, noise, self._own, error_level(alpha)
        )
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
            One row: ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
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
        cells = self.summary_frame(alpha).iloc[0].tolist()
        header = ["", "mean", "std err", *limit_names(alpha)]
        table = Table([header], [["average", *to_precision(cells, cells[1])]], "lrrrr")
        notes = numbered([str(found) for found in self._doubts]) if self._doubts else []
        return Summary(Document("Average Prediction", [table], notes))
