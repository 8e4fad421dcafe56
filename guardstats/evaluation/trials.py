"""The fit and the rows on trial, with each method's predictions; and how an outcome is scored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt
from guardstats._typing import Array
from guardstats.data.formula.coding import encode_terms, extra_terms
from guardstats.data.formula.roles import Reading
from guardstats.data.formula.specification import Specification, clean_columns
from guardstats.data.inputs import Inputs
from guardstats.estimators.balance import labels_follow
from guardstats.estimators.learners.propensity import label_rows, propensity
from guardstats.evaluation.estimates import Predicted
from guardstats.evaluation.measures import Labeled
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.inference.record import Record
from guardstats.models.arguments import for_outcome
from guardstats.models.families import Family
from guardstats.quantities.fit import Fit
from guardstats.results.base import fit_of
from guardstats.results.comparator import BaselineResults
from guardstats.results.guard import GUARDResults, record_of

_LEAST_UNITS = 3
# A comparator's row has the name that a backtest gives it.
_ROW_NAMES = {
    "target-only": "target_only",
    "pooled, domain intercepts": "pooled_intercepts",
    "pooled, trend": "pooled_trend",
    "pooled, recent periods": "pooled_recent",
    "mixed model": "mixed",
    "prediction-powered": "prediction_powered",
    "source-target mixing": "mixing",
}


@dataclass(frozen=True)
class NewFrame:
    """N new rows: the `values` of the outcome of this `name`, and the arguments that were `read`.

    `complete` marks those with every covariate, and `used` those that are scored. `design` is A.
    """

    name: str
    values: Array
    index: pd.Index
    read: Mapping[str, Reading]
    complete: Array
    used: Array
    design: Array


class Scoring:
    """Turns labeled rows into those that the measures take."""

    def time(self, fit: Fit, times: Any, *, has_score: bool) -> float | None:
        """Read the time at which predictions are scored, if they have one."""
        fit.response(times)
        return None

    def own_rows(self, rows: Labeled, inputs: Inputs, time: float | None) -> Labeled:
        """Complete the labeled `rows` of a fit's own target."""
        return rows

    def new_rows(
        self, rows: Labeled, fit: Fit, frame: NewFrame, time: float | None
    ) -> tuple[Labeled, tuple[Doubt, ...]]:
        """Check and complete `rows`, which are the used ones of a new frame."""
        for_outcome(rows.family, frame.name, rows.outcome)
        return rows, ()


@singledispatch
def scoring_for(family: Family) -> Scoring:
    """Give the scoring that suits a working model."""
    return Scoring()


@dataclass(frozen=True)
class Tried:
    """The fit on trial, with its `name` in the table, and its `domains`, the target first.

    A comparator has no `record`.
    """

    name: str
    fit: Fit
    domains: tuple[Any, ...]
    n_labeled: int
    record: Record | None

    @classmethod
    def of(cls, results: GUARDResults | BaselineResults) -> "Tried":
        """Read either kind of results."""
        fit, n_labeled = fit_of(results), int(results.nobs)
        if isinstance(results, GUARDResults):
            record = record_of(results)
            return cls("guard", fit, record.evidence.labels, n_labeled, record)
        name = _ROW_NAMES.get(results.method, results.method.lower())
        # A typical site, or a later period, has no name.
        return cls(name, fit, tuple(results.domain_weights.index) or (None,), n_labeled, None)

    @property
    def arguments(self) -> Mapping[str, Any]:
        """Its model's `labeling`, `auxiliary` and `surrogates`; empty if they were not kept."""
        if self.record is not None:
            return self.record.evidence.arguments
        if not self.fit.inputs:
            return {}
        study = self.fit.inputs[0].study
        return {
            "labeling": study.labeling,
            "auxiliary": study.auxiliary,
            "surrogates": study.surrogate_names,
            "verified": study.verified,
        }

    @property
    def rivals(self) -> tuple[str, ...]:
        """The simple methods that are not the fit itself."""
        if len(self.domains) == 1:
            is_alone = self.name in ("guard", "target_only") and not self.uses_surrogates
            return () if is_alone else ("target_only",)
        return tuple(name for name in ("target_only", "mixed") if name != self.name)

    @property
    def uses_surrogates(self) -> bool:
        """Whether the target's own fit has more than its labels to go on."""
        may = self.name in ("guard", "prediction_powered")
        return may and any(self.arguments.get(role) for role in ("surrogates", "verified"))

    @property
    def sees_unlabeled_rows(self) -> bool:
        """Whether an unlabeled row's surrogates or auxiliary terms can reach the fit."""
        may = self.name in ("guard", "prediction_powered", "maximin", "mixing")
        roles = "auxiliary", "surrogates", "verified"
        return may and any(self.arguments.get(role) for role in roles)

    @property
    def has_all_terms(self) -> bool:
        """Whether it has its model's terms, as all but a recalibration do."""
        return self.name != "recalibration"

    @property
    def has_own_level(self) -> bool:
        """Whether it takes its level from the target's labels alone."""
        if self.record is None:
            return self.fit.own is not None or self.name in ("recalibration", "pooled_intercepts")
        library = self.record.observed
        if (constant := library.constant) is None:
            return False
        return np.allclose(self.record.mixture.following(library, constant), constant, atol=1e-6)

    @property
    def tails(self) -> Array:
        """The sources' kurtosis of the squared error and of the deviance, (2,); NaN if unknown."""
        return np.full(2, np.nan) if self.record is None else self.record.observed.sources.tails


@dataclass(frozen=True)
class Request:
    """What `validate` was asked for.

    `scope` has the names that an expression may use. `roles` are the arguments that were passed for
    any new rows. The rest are for a cross-validation.
    """

    score: Any
    by: Any
    time: float | None
    scope: Mapping[str, Any]
    roles: Mapping[str, Any]
    n_folds: int
    n_repeats: int
    seed: int


@dataclass(frozen=True)
class Trial:
    """Labeled rows, with each method's predictions from each imputation. The fit's are "guard".

    `folds` is (repeats, n), or None on new data. `groups` is each row's subgroup, if any; or
    `by_site`, its site. `own_level` says that the fit borrows no level.
    """

    rows: Labeled
    index: pd.Index
    methods: dict[str, list[Predicted]]
    groups: pd.Series | None
    folds: Array | None
    notes: list[str]
    doubts: Sequence[Doubt] = ()
    own_level: bool = False
    by_site: bool = False


def require_units(rows: Labeled) -> int:
    """Count the rows or clusters, refusing too few."""
    if (n_units := len(np.unique(rows.units))) < _LEAST_UNITS:
        raise NotApplicableError(
            f"Validation needs labels in {_LEAST_UNITS} rows or clusters at the very least; there "
            f"are {n_units}. Label more, or rehearse on the sources with evaluation.backtest."
        )
    return n_units


def own_rows(inputs: Inputs, time: float | None) -> Labeled:
    """Give the target's labeled rows."""
    study = inputs.study
    rows = Labeled.from_sample(study.family, label_rows(study, study.target, None))
    return scoring_for(study.family).own_rows(rows, inputs, time)


def own_score(inputs: Inputs, request: Request) -> tuple[Array, list[str]]:
    """Read the deployed score in the target's labeled rows."""
    study, names, score = inputs.study, inputs.recipe.names, request.score
    if is_term := np.ndim(score) == 0 and score in names and score not in inputs.variables:
        values = pd.Series(study.labeled_design(study.target)[:, names.index(score)], name=score)
    else:
        values = inputs.target_column(score, "score", request.scope, labeled=True)
    return own_rows(inputs, request.time).read_score(values, is_term=is_term)


def refuse_review_by_score(inputs: Inputs, request: Request) -> None:
    """Refuse labels that were chosen by the deployed score, if the fit does not know of that."""
    try:
        given = inputs.target_column(request.score, "score", request.scope)
    except InputError:
        return  # It is a term, or is known for the labeled rows alone.
    ranks = pd.to_numeric(given, errors="coerce").rank().to_numpy(float)
    if np.isfinite(ranks).all() and labels_follow(inputs.study, ranks):
        raise InputError(
            "The target's labels follow the score, so they do not stand for its rows, and the fit "
            "does not allow for that. Name the score in auxiliary=, or pass label_chance=, and fit "
            "again."
        )


def scoring_weights(
    specification: Specification,
    samples: list[Array],
    labeled: Array,
    weights: Array,
    known: Sequence[Array] = (),
) -> Array:
    """Give w / π̂(X), (N,), so that the labeled rows of each sample stand for all of its rows.

    As in a fit, X has the terms, the variables behind them, and any auxiliary terms and surrogates.
    It also has any other columns that are `known`, each (N,).
    """
    columns, weights, every = clean_columns(specification), weights.copy(), np.concatenate(samples)
    extras = [v for extra in extra_terms(specification, columns, every) for _, v in extra.columns()]
    extras += [values[every] for values in known]
    features = np.column_stack([encode_terms(specification, columns, every), *extras])
    parts = np.split(features, np.cumsum([len(rows) for rows in samples])[:-1])
    for rows, x in zip(samples, parts, strict=True):
        has_label = labeled[rows]
        if has_label.any() and not has_label.all() and (varies := np.ptp(x, axis=0) > 0).any():
            own = weights[rows] / weights[rows].mean()
            weights[rows[has_label]] /= propensity(x[:, varies], has_label, own)[has_label]
    return weights
