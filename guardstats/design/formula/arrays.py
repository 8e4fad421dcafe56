"""The array constructor's arguments, restated as columns and terms."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats.design.columns.frames import aligned, as_frame
from guardstats.design.columns.kinds import clean_column
from guardstats.design.formula.evaluation import Factor
from guardstats.design.formula.specification import Specification
from guardstats.design.sample.domains import as_list
from guardstats.exceptions import InputError


def as_table(values: Any, argument: str) -> tuple[pd.DataFrame, bool]:
    """Give a two-dimensional table, and whether its columns came with names."""
    if isinstance(values, pd.Series):
        return values.to_frame(), values.name is not None
    if hasattr(values, "columns"):
        return as_frame(values, argument), True
    if np.ndim(values) not in (1, 2):
        raise InputError(f"{argument} must have one or two dimensions; got {np.ndim(values)}.")
    return pd.DataFrame(values, copy=False), False


def as_numbers(name: str, series: pd.Series) -> pd.Series:
    """Require a column of exog to be numeric; truth values count as 0 and 1."""
    cleaned = clean_column(name, series)
    if cleaned.has_levels or cleaned.kind == "date" or cleaned.from_text:
        raise InputError(
            f"Column {name!r} of exog is not numeric. Convert it, or use GUARD.from_formula, "
            "which codes categories."
        )
    if cleaned.kind == "float":
        return pd.Series(cleaned.values, copy=False)
    return pd.Series(np.where(cleaned.missing, np.nan, cleaned.values))


def _default_names(table: pd.DataFrame) -> list[str]:
    """Name the columns as statsmodels does: const, x1, x2 and so on."""
    names: list[str] = []
    for _, values in table.items():
        constant = "const" not in names and bool((values.dropna() == 1).all())
        names.append("const" if constant else f"x{len(names) + 1 - ('const' in names)}")
    return names


def specify_arrays(
    endog: Any, exog: Any, auxiliary: Any, target_specific: Any, surrogates: Any
) -> tuple[Specification, pd.DataFrame]:
    """Give the specification, and a frame on the index that labels the rows."""
    table, named = as_table(exog, "exog")
    outcomes, outcome_named = as_table(endog, "endog")
    if outcomes.shape[1] not in (1, 2) or table.shape[1] == 0:
        raise InputError(
            "endog must have exactly one column, or two that count events and non-events; and exog "
            "at least one."
        )
    labelled = [x.index for x in (exog, endog) if isinstance(x, pd.Series | pd.DataFrame)]
    index = labelled[0] if labelled and len(labelled[0]) == len(table) else table.index
    names = [str(name) for name in table.columns] if named else _default_names(table)
    if len(set(names)) < len(names):
        raise InputError(f"exog has repeated column names: {listing(names)}. Rename them.")
    columns = {name: as_numbers(name, table.iloc[:, j]) for j, name in enumerate(names)}

    def add(name: str, given: Any, values: pd.Series, argument: str) -> Factor:
        key = f"{argument}:{name}" if name in columns else name
        is_pandas = isinstance(given, pd.Series | pd.DataFrame)
        columns[key] = aligned(index, values if is_pandas else values.array, argument)
        return Factor(name, f"Q({key!r})", (key,))

    outcome_name = str(outcomes.columns[0]) if outcome_named else "y"
    outcome = add(outcome_name, endog, outcomes.iloc[:, 0], "endog")
    non_events = None
    if outcomes.shape[1] == 2:
        second = str(outcomes.columns[1]) if outcome_named else "non_events"
        non_events = add(second, endog, outcomes.iloc[:, 1], "endog")

    def extra(given: Any, argument: str) -> tuple[tuple[Factor], ...]:
        more, more_named = (pd.DataFrame(), False) if given is None else as_table(given, argument)
        return tuple(
            (add(str(name) if more_named else f"{argument}{j}", given, values, argument),)
            for j, (name, values) in enumerate(more.items(), 1)
        )

    specification = Specification(
        formula=None,
        outcome=outcome,
        non_events=non_events,
        factors=tuple(Factor(name, f"Q({name!r})", (name,)) for name in names),
        terms=tuple((j,) for j in range(len(names))),
        auxiliary=extra(auxiliary, "auxiliary"),
        surrogates=extra(surrogates, "surrogates"),
        specific=tuple((j,) for j in _positions(target_specific, names, columns)),
        columns=columns,
        namespace={},
    )
    return specification, table.set_axis(index)


def _positions(wanted: Any, names: list[str], columns: dict[str, pd.Series]) -> list[int]:
    if wanted is None:
        return []
    if isinstance(wanted, str) and wanted not in names:
        wanted = [part.strip() for part in wanted.split("+")]
    positions = []
    for item in as_list(wanted):
        if item == "1" and item not in names:
            item = next((name for name in names if columns[name].nunique() == 1), item)
        if isinstance(item, Integral) and 0 <= int(item) < len(names):
            positions.append(int(item))
        elif item in names:
            positions.append(names.index(item))
        else:
            raise InputError(
                f"target_specific names {item!r}, which is not a column of exog. Give positions, "
                f"or names from {listing(names)}."
            )
    return positions
