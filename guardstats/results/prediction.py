"""Fitted coefficients applied to rows, with the intervals of the predictions."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Any, Protocol

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._typing import Array
from guardstats.design.formula.recipe import Recipe, outcome_in
from guardstats.design.geometry import unwhiten, whiten
from guardstats.design.inputs import Inputs
from guardstats.design.sample.offsets import total_offset
from guardstats.design.study import Domain, Study
from guardstats.dml.library.library import OwnAverage
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.families.family import Family, Poisson
from guardstats.inference.union import Noise, variances_of
from guardstats.results.equation.write import Equation
from guardstats.results.subgroups import own_means

_DEEP = int(pd.__version__.split(".")[0]) < 3  # From pandas 3 on, a shallow copy is safe.


class Intervals(Protocol):
    """Inference for whitened contrasts."""

    def interval(self, contrasts: Array, alpha: float, noise: Noise = 0.0) -> Array:
        """Give lower and upper limits, contrasts × 2, with `noise` added to the variance."""

    def pvalues(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> Array:
        """Give the smallest α at which each interval excludes its null."""

    def joint_pvalue(self, contrasts: Array, nulls: Array, noise: Noise = 0.0) -> float:
        """Test several restrictions at once. Any `noise` is a covariance."""

    def average(
        self, contrast: Array, rest: float, noise: float, own: OwnAverage | None, alpha: float
    ) -> Array:
        """Give the limits, (1, 2), of an average that is `contrast` @ β + `rest`."""


@dataclass(frozen=True)
class Fit:
    """Coefficients, whitened by `root`.

    `inputs` holds the model's data: of each imputation after pooling, and none once removed.
    `noise` is a variance of every linear predictor, beside that of the coefficients.

    Another kind of outcome has a subclass, which `fit_class` picks.
    """

    recipe: Recipe
    family: Family
    root: Array
    coefficients: Array
    inputs: tuple[Inputs, ...]
    binary: bool
    noise: float = 0.0

    def at(self, times: Any, which: str = "mean") -> tuple["Fit", str]:
        """Give the fit whose "mean" or "linear" predictor is what was asked for, and which."""
        if times is not None:
            raise NotApplicableError("times is for times to an event. Fit with status=.")
        return self, which

    def linearised(self, design: Array) -> tuple[Array, Array]:
        """Give the linear predictor in rows of A, (n,), and its gradient in β, (n, p)."""
        return design @ self.params, design

    def along(self, design: Array, slope: Array) -> tuple[Array, Array]:
        """Give the derivatives of those two, as the rows move by their `slope`."""
        return self.linearised(slope)

    def remainders(self, exog: Any) -> Any:
        """Give each row's linear predictor less its gradient times β."""
        return 0.0

    def covariance(self, of_coefficients: Array) -> Array:
        """Give the covariance of all that the mean depends on, from the results' own."""
        return of_coefficients

    @property
    def every_param(self) -> Array:
        """The coefficients, and then those of any partner."""
        return self.params

    def with_partner(self, partner: "Partner") -> "Fit":
        """Give the fit whose predictions use a second one too."""
        raise NotImplementedError

    @property
    def when(self) -> str:
        """What a title must add to say which mean this is."""
        return ""

    @property
    def terms_match_means(self) -> bool:
        """Whether the working model has the right mean in any subgroup that is a term."""
        return True

    @property
    def why_no_own_mean(self) -> str:
        """Why `own_means` may give none for a subgroup."""
        return "they are too few"

    @property
    def is_before_events(self) -> bool:
        """Whether the mean is a risk by a time at which no event can have happened."""
        return False

    def predict(self, exog: Any, which: str, times: Any, **offsets: Any) -> Any:
        """Give the predictions for some rows."""
        linear, shift = self.at(times)[0].linear(exog, **offsets)
        return self.on_scale(linear + shift, which)

    def fitted_values(self) -> pd.Series:
        """Give the predictions for the target's labeled rows."""
        return self.predict(None, "mean", None)

    def residuals(self) -> pd.Series:
        """Give Y less those."""
        return self.inputs[0].study.target.outcome - self.fitted_values()

    def residuals_in(self, rows: pd.DataFrame, **offsets: Any) -> tuple[Array, Array]:
        """Give Y less its prediction in some rows, and its least variance; NaN with no label."""
        mean = self.predict(rows, "mean", None, **offsets).to_numpy()
        least = self.family.variance(mean) if self.family.fixed_dispersion else np.zeros(len(mean))
        return outcome_in(self.recipe, rows) - mean, least

    def own_means(self, study: Study, groups: list[Array]) -> list[OwnAverage | None]:
        """Give the mean in some groups of the target's rows, from their own labels."""
        return own_means(study, groups)

    def for_equation(self, times: Any) -> Equation:
        """Give what the written prediction needs."""
        fit = self.at(times)[0]
        return Equation(fit.recipe, fit.family, fit.params)

    def for_average(self) -> "Fit":
        """Give a fit with the same link, whose means lose no digits when they are averaged."""
        return self

    def own_part(self, part: Any) -> Any:
        """Complete the `TargetPart` of an average over the target's rows."""
        return part

    def adapt(self, intervals: Any, timing: Any) -> Any:
        """Give GUARD's intervals what they need for this mean, from the record's `timing`."""
        return intervals

    def shifted(self, shift: float) -> "Fit":
        """Give the fit with its level moved by a departure, if its intervals can have one."""
        raise NotImplementedError

    def baseline_hazard(self) -> pd.Series:
        """Give the cumulative hazard where every term is zero."""
        raise AttributeError("baseline_cumulative_hazard needs a fit with status=.")

    def proportional_pvalues(self) -> pd.DataFrame:
        """Test whether each term's hazard ratio drifts with time."""
        raise NotApplicableError(
            "test_proportional_hazards is for times to an event. Fit with status=."
        )

    @cached_property
    def axes(self) -> Array:
        """The whitened contrast that picks each coefficient, one in each row."""
        return whiten(np.eye(len(self.root)), self.root)

    @cached_property
    def params(self) -> Array:
        """The coefficients in the user's units."""
        return unwhiten(self.coefficients, self.root)

    def _targets(self, rows: slice) -> Iterator[tuple[Domain, Any]]:
        """Yield each imputation's target, and where it holds these rows of the first."""
        first, *others = self.inputs
        yield first.study.target, rows
        for other in others:
            yield other.study.target, np.asarray(paired_rows(first, other))[rows]

    def target_offset(self, rows: slice) -> Array:
        """Give the offset in target rows, averaged over any imputations."""
        offsets = np.array([target.offset[at] for target, at in self._targets(rows)])
        return offsets[0] + (offsets - offsets[0]).mean(axis=0)

    def target_design(self, rows: slice) -> Array:
        """Give A in target rows, averaged over any imputations."""
        study = self.inputs[0].study
        parts = [target.matrix[at, : study.n_terms] for target, at in self._targets(rows)]
        return self.own_columns(study, np.mean(parts, axis=0))

    def own_columns(self, study: Study, matrix: Array) -> Array:
        """Pick the fit's columns. A comparator may use some of A only, and add an intercept."""
        names, ones = study.names[: study.n_terms], np.ones(len(matrix))
        return np.column_stack(
            [matrix[:, names.index(n)] if n in names else ones for n in self.recipe.names]
        )

    def require_data(self, advice: str) -> tuple[Inputs, ...]:
        """Give the inputs, or say that they are gone."""
        if not self.inputs:
            raise InputError(f"These results hold no data. {advice}")
        return self.inputs

    def over_rows(self, exog: Any, width: int, compute: Callable[[Array], Array]) -> pd.DataFrame:
        """Apply a function of A to new rows, a chunk at a time, or to the labeled target rows."""
        chunks: Iterable[tuple[Any, Array]]
        if exog is not None:
            index, chunks = self.recipe.chunks(exog)
        else:
            inputs = self.require_data("Pass the rows to predict.")[0]
            labeled = slice(inputs.study.target.n_labeled)
            index, chunks = (
                inputs.index[labeled],
                [(labeled, self.target_design(labeled))],
            )
        out = np.full((len(index), width), np.nan)
        for rows, design in chunks:
            out[rows] = compute(design).reshape(-1, width)
        return pd.DataFrame(out, index, copy=False)

    def linear(self, exog: Any, **given: Any) -> tuple[pd.Series, Array]:
        """Give Aᵀβ, and the offset: from the `given` arguments, or else from the rows."""
        linear = self.over_rows(exog, 1, lambda design: self.linearised(design)[0])[0].rename(None)
        given = {argument: value for argument, value in given.items() if value is not None}
        if not given and not self.recipe.offsets:
            return linear, np.broadcast_to(0.0, len(linear))
        if not given and exog is None and self.inputs:
            return linear, self.target_offset(slice(len(linear)))
        self._refuse_other_argument(given)
        frame = pd.DataFrame(index=linear.index) if exog is None else self.recipe.as_frame(exog)
        columns = self.recipe.offset_columns(frame, given)
        return linear, total_offset(self.family, columns, linear.notna().to_numpy())

    def _refuse_other_argument(self, given: dict[str, Any]) -> None:
        """Either argument may be the time at risk, which must not count twice."""
        had = self.recipe.offsets.keys()
        if isinstance(self.family, Poisson) and given and had and had.isdisjoint(given):
            (own,), (other,) = had, given
            rate = "offset=0" if own == "offset" else "exposure=1"
            raise InputError(
                f"The fit has an {own}, not an {other}, so {other}= would be applied on top of it, "
                f"and time at risk could count twice. Pass {own}= instead ({rate} gives a rate), "
                "or pass both if you mean both."
            )

    def on_scale(self, linear: Any, which: str) -> Any:
        """Turn a linear predictor into what `which` asks for."""
        one_of("which", which, ("mean", "linear"))
        return self.family.mean(linear) if which == "mean" else linear


@dataclass(frozen=True)
class Partner:
    """A second fit to the same rows, as predictions need it.

    `correlation`, (p₁, p₂), is between the two fits' errors. `join` turns the first fit's intervals
    into those for both sets of coefficients. `target_part` gives the `TargetPart` of its average.
    """

    fit: Fit
    covariance: Array
    correlation: Array
    join: Callable[[Any], Any]
    target_part: Callable[[], Any]


@singledispatch
def fit_class(family: Family) -> type[Fit]:
    """Give the class of fit that suits a working model."""
    return Fit


def paired_rows(first: Inputs, other: Inputs) -> Array | None:
    """Find the first imputation's target rows in another: by index, or else by position."""
    if len(first.index) != len(other.index):
        return None
    pairings = [np.arange(len(first.index))]
    if first.index.is_unique and other.index.is_unique:
        pairings.insert(0, other.index.get_indexer(first.index))
    outcome, others = first.study.target.outcome, other.study.target.outcome
    for rows in pairings:
        labeled = rows[: len(outcome)]
        found = (rows >= 0).all() and (labeled < len(others)).all()
        if found and np.array_equal(outcome, others[labeled]):
            return rows
    return None


def standard_errors(contrasts: Array, covariance: Array) -> Array:
    """Give √(aᵀΩa) for each contrast a."""
    return np.sqrt(variances_of(contrasts, covariance[None])[0])


class PredictionResults:
    """Predictions with their intervals, as returned by ``get_prediction``.

    Attributes
    ----------
    predicted_mean : Series
        The predictions.
    """

    def __init__(
        self,
        fit: Fit,
        exog: Any,
        intervals: Intervals,
        covariance: Callable[[], Array],
        scale: float,
        which: str,
        offsets: dict[str, Any],
    ) -> None:
        if isinstance(exog, pd.DataFrame | pd.Series | dict | np.ndarray):
            # The intervals are formed later, and must not follow later edits of the rows.
            exog = copy.copy(exog) if not isinstance(exog, pd.DataFrame) else exog.copy(_DEEP)
        self._fit, self._exog, self._intervals = fit, exog, intervals
        self._covariance, self._scale, self._which = covariance, scale, which
        linear, self._offset = fit.linear(exog, **offsets)
        self.predicted_mean = fit.on_scale(linear + self._offset, which)

    def _whitened(self, width: int, compute: Callable[[Array], Array]) -> pd.DataFrame:
        fit = self._fit
        return fit.over_rows(
            self._exog, width, lambda a: compute(whiten(fit.linearised(a)[1], fit.root))
        )

    @property
    def se_mean(self) -> pd.Series:
        """The standard errors of the predictions; with a link, by the delta method."""
        covariance = self._fit.covariance(self._covariance())
        errors = self._whitened(1, lambda a: standard_errors(a, covariance))[0].rename(None)
        if self._which == "linear":
            return errors
        errors = np.hypot(errors, np.sqrt(self._fit.noise))
        return errors * np.abs(self._fit.family.variance(self.predicted_mean.to_numpy()))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Give intervals for the mean response, or for a new observation.

        Parameters
        ----------
        obs : bool
            Add the target's residual variance to each piece of the union.
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            Lower and upper limits, a row for each prediction. With a link they are formed on its
            scale, so a risk's stay between 0 and 1.
        """
        if obs and not self._fit.family.linear:
            raise NotApplicableError("Only the linear model has intervals for a new observation.")
        alpha, noise = error_level(alpha), self._scale if obs else self._fit.noise
        limits = self._whitened(2, lambda a: self._intervals.interval(a, alpha, noise)).to_numpy()
        rest = self._offset + self._fit.remainders(self._exog)
        limits = self._fit.on_scale(limits + rest[:, None], self._which)
        # Survival falls as its predictor rises.
        return np.sort(limits)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the predictions with both kinds of interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``; and for the linear model
            ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for kind in ("mean", "obs") if self._fit.family.linear else ("mean",):
            lower, upper = self.conf_int(kind == "obs", alpha).T
            columns |= {f"{kind}_ci_lower": lower, f"{kind}_ci_upper": upper}
        return pd.DataFrame(columns, index=self.predicted_mean.index)
