"""The rows on trial with each method's predictions, and the fit's own labeled rows as such."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt
from guardstats._typing import Array
from guardstats.design.inputs import Inputs
from guardstats.dml.learners.propensity import label_shares
from guardstats.evaluation.deployed import deployed_predictions, deployed_risks
from guardstats.evaluation.validation.followed import Followed, risks_alone
from guardstats.evaluation.validation.measures import Labeled
from guardstats.evaluation.validation.scoring import Predicted
from guardstats.exceptions import DataWarning, InputError

_LEAST_UNITS = 3


@dataclass(frozen=True)
class Request:
    """What `validate` was asked for. `scope` has the names that an expression may use."""

    score: Any
    by: Any
    time: float | None
    scope: Mapping[str, Any]


@dataclass(frozen=True)
class Trial:
    """Labeled rows, with each method's predictions from each imputation.

    `folds` is (repeats, n), or None on new data. `groups` is each row's subgroup, if any.
    """

    rows: Labeled
    index: pd.Index
    methods: dict[str, list[Predicted]]
    groups: pd.Series | None
    folds: Array | None
    notes: list[str]
    doubts: Sequence[Doubt] = field(default=())


def require_units(rows: Labeled) -> int:
    """Count the rows or clusters, refusing too few."""
    if (n_units := len(np.unique(rows.units))) < _LEAST_UNITS:
        raise InputError(
            f"Validation needs labels in {_LEAST_UNITS} rows or clusters at the very least; there "
            f"are {n_units}. Label more, or rehearse on the sources with evaluation.backtest."
        )
    return n_units


def competing_doubts(*, has_competing: bool) -> tuple[Doubt, ...]:
    """Say what is scored where other events count as censoring."""
    return doubt(
        DataWarning,
        ["the others count as censoring"] if has_competing else [],
        "The status picks one of several causes, and {}. If they are competing events, the "
        "observed risk is that of a world without them: it overstates the cumulative incidence, "
        "and a score that predicts the incidence will look too low.",
    )


def own_rows(inputs: Inputs, time: float | None) -> Labeled:
    """Give the target's labeled rows."""
    study, labeled = inputs.study, slice(inputs.study.target.n_labeled)
    target, weights = study.target, label_shares(study, study.target)
    exposure = study.family.log_exposure(target.offset[labeled])
    units, family = target.units[labeled], study.family
    rows = Labeled(family, target.outcome, weights * len(weights), units, exposure, study.sampling)
    if target.times is None:
        return rows
    patients = target.patients.ids[labeled] if target.patients else None
    return Followed.of(rows, target.times, time, patients)


def read_score(rows: Labeled, values: pd.Series, *, is_term: bool) -> tuple[Array, list[str]]:
    """Give a deployed score as a prediction for the rows, and notes on how it was read."""
    if isinstance(rows, Followed):
        return risks_alone(deployed_risks(values)), ["The score is a risk, so has no deviance."]
    return deployed_predictions(rows.family, values, rows.outcome, rows.exposure, on_link=is_term)


def own_column(inputs: Inputs, given: Any, argument: str, scope: Mapping[str, Any]) -> pd.Series:
    """Give an argument's values in the target's labeled rows."""
    if np.ndim(given) == 0 and given not in inputs.origin.frame and given in inputs.variables:
        return inputs.variables[given].take(np.arange(inputs.study.target.n_labeled)).series(None)
    return inputs.origin.read(given, argument, scope)


def own_score(inputs: Inputs, request: Request) -> tuple[Array, list[str]]:
    """Read the deployed score in the target's labeled rows."""
    study, names, score = inputs.study, inputs.recipe.names, request.score
    if is_term := np.ndim(score) == 0 and score in names and score not in inputs.variables:
        values = pd.Series(study.labeled_design(study.target)[:, names.index(score)], name=score)
    else:
        values = own_column(inputs, score, "score", request.scope)
    return read_score(own_rows(inputs, request.time), values, is_term=is_term)
