"""A fit's coefficients with its recipe: the way from a user's rows to a `Response` in them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import one_of
from guardstats._typing import Array
from guardstats.data.formula.recipe import Recipe
from guardstats.data.inputs import Inputs
from guardstats.data.sample.offsets import total_offset
from guardstats.data.study import Domain, Study
from guardstats.equations.write import Equation
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.inference.laws import Inference
from guardstats.inference.own import OwnFit
from guardstats.inference.quantity import Linear, Quantity
from guardstats.models.families import FAMILIES, Family, Poisson
from guardstats.models.geometry import unwhiten, whiten
from guardstats.quantities.response import Response


@dataclass(frozen=True)
class Fit:
    """Coefficients, whitened by `root`. Times to an event have a subclass, which `fit_class` picks.

    Attributes
    ----------
    pull : ndarray
        The step that takes Firth's pull out of their means.
    own : OwnFit or None
        The target's own fit. Most comparators have none.
    borrows : bool
        False if the coefficients are those of `own`.
    inputs : tuple of Inputs
        The model's data: of each imputation after pooling, and none once removed.
    timing, partner
        For times to an event: when the target's events came, and the fit of any competing causes.
    """

    recipe: Recipe
    family: Family
    root: Array
    coefficients: Array
    pull: Array
    own: OwnFit | None
    borrows: bool
    binary: bool
    inputs: tuple[Inputs, ...]
    timing: Any = None
    partner: "Partner | None" = None

    @cached_property
    def axes(self) -> Array:
        """The whitened contrast that picks each coefficient, one in each row."""
        return whiten(np.eye(len(self.root)), self.root)

    @cached_property
    def params(self) -> Array:
        """The coefficients in the user's units."""
        return unwhiten(self.coefficients, self.root)

    @property
    def every_param(self) -> Array:
        """The coefficients, and then those of any partner."""
        return np.append(self.params, self.partner.fit.params if self.partner else [])

    def contrasts(self, whitened: Array, nulls: Any = 0.0, *, joint: bool = False) -> Quantity:
        """Give some combinations of the coefficients, (q, p), less their `nulls`."""
        noise = np.zeros((len(whitened),) * 2) if joint else 0.0
        owns = [self.own] if self.own else []
        return Quantity.of(Linear(whitened, -nulls, noise), self.coefficients, owns)

    def response(self, times: Any = None, which: str = "mean") -> Response:
        """Give what was asked for of each row."""
        if times is not None:
            raise NotApplicableError("times is for times to an event. Fit with status=.")
        one_of("which", which, ("mean", "linear"))
        family = self.family if which == "mean" else FAMILIES["gaussian"]
        owns = (self.own,) if self.own else ()
        return Response(
            family, self.root, self.coefficients, self.pull, owns, is_outcome=family == self.family
        )

    def predict(self, exog: Any, which: str, times: Any, **offsets: Any) -> Any:
        """Give the predictions for some rows."""
        response = self.response(times, which)
        linear, offset = linear_in(self, response, exog, offsets)
        return response.family.mean(linear + offset)

    def fitted_values(self) -> pd.Series:
        """Give the predictions for the target's labeled rows."""
        return self.predict(None, "mean", None)

    def residuals(self) -> pd.Series:
        """Give Y less those."""
        return self.inputs[0].study.target.outcome - self.fitted_values()

    def for_equation(self, times: Any) -> Equation:
        """Give what the written prediction needs."""
        return Equation(self.recipe, self.response(times).family, self.params)

    def baseline_hazard(self) -> pd.Series:
        """Give the cumulative hazard where every term is zero."""
        raise AttributeError("baseline_cumulative_hazard needs a fit with status=.")

    def proportional_pvalues(self) -> pd.DataFrame:
        """Test whether each term's hazard ratio drifts with time."""
        raise NotApplicableError(
            "test_proportional_hazards is for times to an event. Fit with status=."
        )

    def require_data(self, advice: str) -> tuple[Inputs, ...]:
        """Give the inputs, or say that they are gone."""
        if not self.inputs:
            raise InputError(f"These results hold no data. {advice}")
        return self.inputs


@dataclass(frozen=True)
class Partner:
    """A second fit to the same rows, with its errors' correlations, (p₁, p₂), to the first's."""

    fit: Fit
    inference: Inference
    of_blends: Array
    of_own: Array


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


def without_data(fit: Fit) -> Fit:
    """Give the fit with no row of data."""
    partner = fit.partner and replace(fit.partner, fit=without_data(fit.partner.fit))
    return replace(fit, inputs=(), partner=partner)


def own_columns(fit: Fit, study: Study, matrix: Array) -> Array:
    """Pick the fit's columns. A comparator may use some of A only, and add an intercept."""
    names, ones = study.names[: study.n_terms], np.ones(len(matrix))
    return np.column_stack(
        [matrix[:, names.index(n)] if n in names else ones for n in fit.recipe.names]
    )


def _targets(fit: Fit, rows: slice) -> Iterator[tuple[Domain, Any]]:
    """Yield each imputation's target, and where it holds these rows of the first."""
    first, *others = fit.inputs
    yield first.study.target, rows
    for other in others:
        yield other.study.target, np.asarray(paired_rows(first, other))[rows]


def target_design(fit: Fit, rows: slice) -> Array:
    """Give A in target rows, averaged over any imputations."""
    study = fit.inputs[0].study
    parts = [target.matrix[at, : study.n_terms] for target, at in _targets(fit, rows)]
    return own_columns(fit, study, np.mean(parts, axis=0))


def over_rows(fit: Fit, exog: Any, width: int, compute: Callable[[Array], Array]) -> pd.DataFrame:
    """Apply a function of A to new rows, a chunk at a time, or to the labeled target rows."""
    chunks: Iterable[tuple[Any, Array]]
    if exog is not None:
        index, chunks = fit.recipe.chunks(exog)
    else:
        inputs = fit.require_data("Pass the rows to predict.")[0]
        labeled = slice(inputs.study.target.n_labeled)
        index, chunks = inputs.index[labeled], [(labeled, target_design(fit, labeled))]
    out = np.full((len(index), width), np.nan)
    for rows, design in chunks:
        out[rows] = compute(design).reshape(-1, width)
    return pd.DataFrame(out, index, copy=False)


def linear_in(
    fit: Fit, response: Response, exog: Any, given: Mapping[str, Any]
) -> tuple[pd.Series, Array]:
    """Give η, and the offset: from the `given` arguments, or else from the rows."""
    linear = over_rows(fit, exog, 1, lambda design: response.linearise(design)[0])[0].rename(None)
    given = {argument: value for argument, value in given.items() if value is not None}
    if not given and not fit.recipe.offsets:
        return linear, np.broadcast_to(0.0, len(linear))
    if not given and exog is None:
        each = np.array([target.offset[at] for target, at in _targets(fit, slice(len(linear)))])
        return linear, each[0] + (each - each[0]).mean(axis=0)
    _refuse_other_argument(fit, given)
    frame = pd.DataFrame(index=linear.index) if exog is None else fit.recipe.as_frame(exog)
    columns = fit.recipe.offset_columns(frame, given)
    return linear, total_offset(fit.family, columns, linear.notna().to_numpy())


def _refuse_other_argument(fit: Fit, given: Mapping[str, Any]) -> None:
    """Either argument may be the time at risk, which must not count twice."""
    if fit.family.horizon is not None:
        raise InputError("With status the time is the exposure. Leave out offset and exposure.")
    had = fit.recipe.offsets.keys()
    if isinstance(fit.family, Poisson) and given and had and had.isdisjoint(given):
        (own,), (other,) = had, given
        rate = "offset=0" if own == "offset" else "exposure=1"
        raise InputError(
            f"The fit has an {own}, not an {other}, so {other}= would be applied on top of it, "
            f"and time at risk could count twice. Pass {own}= instead ({rate} gives a rate), "
            "or pass both if you mean both."
        )
