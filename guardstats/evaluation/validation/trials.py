"""The rows on trial with each method's predictions, and the fit's own labeled rows as such."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt
from guardstats._typing import Array
from guardstats.design.inputs import Inputs
from guardstats.dml.learners.propensity import label_shares
from guardstats.evaluation.outcomes import scoring_for
from guardstats.evaluation.validation.estimates import Predicted
from guardstats.evaluation.validation.measures import Labeled
from guardstats.exceptions import NotApplicableError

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

    `folds` is (repeats, n), or None on new data. `groups` is each row's subgroup, if any; or
    `by_site`, its site. `own_level` says that the fit borrows no level.
    """

    rows: Labeled
    index: pd.Index
    methods: dict[str, list[Predicted]]
    groups: pd.Series | None
    folds: Array | None
    notes: list[str]
    doubts: Sequence[Doubt] = field(default=())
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
    study, labeled = inputs.study, slice(inputs.study.target.n_labeled)
    target, weights = study.target, label_shares(study, study.target)
    exposure = study.family.log_exposure(target.offset[labeled])
    units, family = target.units[labeled], study.family
    rows = Labeled(family, target.outcome, weights * len(weights), units, exposure, study.sampling)
    return scoring_for(family).own_rows(rows, inputs, time)


def own_score(inputs: Inputs, request: Request) -> tuple[Array, list[str]]:
    """Read the deployed score in the target's labeled rows."""
    study, names, score = inputs.study, inputs.recipe.names, request.score
    if is_term := np.ndim(score) == 0 and score in names and score not in inputs.variables:
        values = pd.Series(study.labeled_design(study.target)[:, names.index(score)], name=score)
    else:
        values = inputs.target_column(score, "score", request.scope, labeled=True)
    return own_rows(inputs, request.time).read_score(values, is_term=is_term)
