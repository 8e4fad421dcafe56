"""The left-hand side of a formula."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.columns.frames import as_frame, column
from guardstats.design.columns.kinds import CleanColumn, clean_column
from guardstats.design.formula.allowlist import check_code
from guardstats.design.formula.evaluation import Factor, Value, evaluate, learn
from guardstats.design.formula.pitfalls import is_row_wise
from guardstats.design.formula.recipe import Recipe
from guardstats.design.formula.syntax import describe
from guardstats.exceptions import InputError


def labeled_rows(outcome: Factor, columns: Mapping[str, CleanColumn]) -> Array:
    """Mark the rows that have everything behind the outcome."""
    return ~np.any([columns[c].missing for c in outcome.columns], axis=0)


def read_outcome(
    factor: Factor, columns: Mapping[str, CleanColumn], labeled: Array, namespace: Mapping[str, Any]
) -> tuple[Factor, Array]:
    """Give the factor, learned on the labeled rows unless it is already, and Y or NaN."""
    rows, outcome = np.flatnonzero(labeled), np.full(len(labeled), np.nan)
    if len(rows) == 0:
        return factor, outcome
    if describe(factor.code).is_bare and columns[factor.columns[0]].has_levels:
        used = columns[factor.columns[0]].values[rows].remove_unused_categories()
        value = Value(used.codes, used.categories.tolist())
    elif factor.transforms:
        value = evaluate(factor, columns, rows, namespace)
    else:
        factor, value = learn(factor, columns, rows, namespace)
        factor = replace(factor, row_wise=is_row_wise(factor, value, columns, rows, namespace))
    if value.levels is None and value.data.shape[1] == 1:
        outcome[rows] = value.data[:, 0]
    elif value.levels in ([False, True], [True, False]):
        outcome[rows] = np.array(value.levels)[value.data]
    else:
        found = "several columns" if value.levels is None else listing(value.levels, 5)
        mixed = "".join(f" {columns[c].mixed}." for c in factor.columns if columns[c].mixed)
        raise InputError(
            f"The outcome {factor.name!r} must be one column of numbers or truth values, not text "
            f"or categories; it has {found}. Convert it with pd.to_numeric, or name the event, as "
            f"in I({factor.name} == {(value.levels or ['Yes'])[-1]!r}) ~ ...{mixed}"
        )
    return factor, outcome


def outcome_in(recipe: Recipe, data: Any) -> Array:
    """Evaluate a formula's outcome on new rows, with NaN where they are unlabeled."""
    frame, expression = as_frame(data), describe(recipe.outcome)
    names = tuple(name for name in expression.variables if name in frame.columns)
    if recipe.formula is None or not names:
        raise InputError(f"The rows do not have the outcome {recipe.outcome!r}. Pass outcome=.")
    if recipe.grouped:
        raise InputError(
            "The fit was to counts of people, and this needs the people themselves. Pass a row for "
            "each person, and their outcomes as outcome=."
        )
    if not recipe.trusted:
        check_code(recipe.outcome, names, recipe.namespace)
    columns = {
        n: clean_column(n, column(frame, n, "data"), as_levels=expression.treats_as_levels)
        for n in names
    }
    columns = {name: recipe.with_fitted_dates(name, own) for name, own in columns.items()}
    factor = Factor(recipe.outcome, recipe.outcome, names)
    return read_outcome(factor, columns, labeled_rows(factor, columns), recipe.namespace)[1]
