"""The exposure of `get_effects`, and the values at which it is set."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn
from guardstats.design.formula.interventions import Interventions
from guardstats.design.formula.syntax import describe
from guardstats.design.inputs import Inputs
from guardstats.design.sample.domains import as_list
from guardstats.exceptions import DataWarning, InputError
from guardstats.results.fit import Fit
from guardstats.results.subgroups import Subgroups

_CENTRAL_RANGE = 0.05, 0.95
_MOST_POINTS = 20


@dataclass(frozen=True)
class Exposure:
    """A raw column, with the `values` to set it to. It is a number if it has no `levels`."""

    name: str
    values: list[Any]
    reference: Any
    levels: list[Any] | None
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def of(cls, fit: Fit, name: Any, at: Any, reference: Any) -> "Exposure":
        """Check the arguments against the target's rows."""
        inputs, derived = fit.inputs[0], fit.recipe.chosen.used_by(fit.recipe.factors)
        known = [column for column in fit.recipe.kinds if column not in derived]
        if not isinstance(name, str) or name not in known:
            raise InputError(
                f"exposure must name a column that the formula uses, and not a term; got {name!r}. "
                f"Choose from {listing(known)}."
            )
        if (column := inputs.variables[name]).kind == "date":
            raise InputError(f"The exposure {name!r} is a date. Make it a column of numbers.")
        for argument in fit.recipe.offsets:
            role = fit.recipe.roles[argument]
            read = describe(role.name).variables if role.kind == "expression" else [role.column]
            if name in read:
                raise InputError(
                    f"The fit's {argument} depends on {name!r}, and get_effects would hold it "
                    "fixed. "
                    f"Use get_prediction(rows, average=True) on rows with {name!r} changed."
                )
        levels = Interventions(fit.recipe, inputs.variables, len(inputs.index)).levels_of(name)
        if at is None:
            values = _central_values(column) if levels is None else levels
        else:
            values = list(dict.fromkeys(as_list(at)))
        if not values:
            raise InputError("at must hold one value or more.")
        asked = [*values, values[0] if reference is None else reference]
        if levels is None:
            return cls(name, values, asked[-1], None, _range_doubts(name, asked, column))
        if unknown := [value for value in asked if value not in levels]:
            raise InputError(
                f"{name!r} has no level {listing(unknown)} in the target. For at and reference, "
                f"choose from {listing(levels)}."
            )
        *values, reference = (levels[levels.index(value)] for value in asked)
        return cls(name, values, reference, levels)

    def labeled_at(self, inputs: Inputs, rows: Array, value: Any) -> Array:
        """Give those of the target's `rows` with a label and a level; for a number, a label."""
        labeled = rows[rows < inputs.study.target.n_labeled]
        if self.levels is None:
            return labeled
        return labeled[(inputs.variables[self.name].series(labeled) == value).to_numpy()]


def require_interaction(fit: Fit, exposure: Exposure, groups: Subgroups) -> None:
    """Refuse subgroups that the formula gives one effect, since their effects would be assumed.

    Some term must cross the exposure with a column that `by` names, or that fixes the subgroup.
    """
    if None in groups.rows or len(groups.rows) < 2:
        return
    if groups.name == exposure.name:
        raise InputError(f"by is the exposure, {exposure.name!r}. Choose another column.")
    recipe, inputs = fit.recipe, fit.inputs[0]
    terms = ({c for i in block.term for c in recipe.factors[i].columns} for block in recipe.terms)
    crossed = {c for columns in terms if exposure.name in columns for c in columns} - {
        exposure.name
    }
    group = np.full(len(inputs.index), -1)
    for k, (rows, *_) in enumerate(groups.rows.values()):
        group[rows] = k

    def is_behind(name: str) -> bool:
        if isinstance(groups.name, str) and re.search(
            rf"(?<!\w){re.escape(name)}(?!\w)", groups.name
        ):
            return True
        values = inputs.variables[name].series(None).to_numpy()[group >= 0]
        n_groups = pd.Series(group[group >= 0]).groupby(values).nunique()
        return bool(len(n_groups) <= len(values) / 2 and n_groups.max() == 1)

    if not any(map(is_behind, crossed)):
        by = groups.name if isinstance(groups.name, str) else "the subgroup"
        term = (
            f"{exposure.name} * C({by})"
            if isinstance(groups.name, str)
            else f"{exposure.name} * C(group)"
        )
        written = f"'{recipe.formula} + {term}'" if recipe.formula else f"a formula that has {term}"
        raise InputError(
            f"No term crosses {exposure.name!r} with {by!r}, so the model assumes how the effect "
            f"differs between those subgroups, and cannot find it out. Fit {written}, or leave "
            "by out."
        )


def _central_values(column: CleanColumn) -> list[Any]:
    """Give round numbers from the 5th to the 95th percentile; or every value, if they are few."""
    distinct = np.unique(column.values)
    low, high = np.quantile(column.values, _CENTRAL_RANGE)
    if len(distinct) <= _MOST_POINTS:
        return distinct.tolist()
    if low == high:
        low, high = distinct[0], distinct[-1]
    power = int(np.floor(np.log10((high - low) / _MOST_POINTS)))
    steps = np.array([1, 2, 5, 10]) * 10.0**power
    step = steps[(high - low) / steps <= _MOST_POINTS][0]
    step = max(step, 1) if column.kind == "integer" else step
    values = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
    return (values.astype(int) if step >= 1 else values.round(-power)).tolist()


def _range_doubts(name: str, values: list[Any], column: CleanColumn) -> tuple[Doubt, ...]:
    if odd := [v for v in values if not (isinstance(v, Real) and np.isfinite(float(v)))]:
        raise InputError(f"{name!r} is a number, so at and reference must be; got {listing(odd)}.")
    low, high = column.values.min(), column.values.max()
    outside = [value for value in dict.fromkeys(values) if not low <= value <= high]
    return doubt(
        DataWarning,
        [f"{name!r} runs from {low:g} to {high:g}, so the effects at {listing(outside, 6)}"]
        if outside
        else [],
        "In the target, {} are extrapolations. Keep at and reference inside that range.",
    )
