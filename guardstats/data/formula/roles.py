"""Reading an argument with a value for each row: a name, an expression, a Series or an array."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from guardstats.data.columns.frames import column, has_column, why_absent
from guardstats.data.columns.kinds import CleanColumn, clean_column
from guardstats.data.columns.labels import factorize
from guardstats.data.formula.evaluation import Value, clean_for, is_row_wise, operator_findings, run
from guardstats.data.formula.specification import Resolver
from guardstats.data.formula.syntax import column_name, parse
from guardstats.data.sample.rows import OFFSETS, Role
from guardstats.exceptions import InputError

_TESTS_FOR_MISSING = frozenset({"isna", "isnan", "isnull", "notna", "notnull", "fillna"})


@dataclass(frozen=True)
class Reading:
    """An argument's values, the columns that they were computed from, and the caller's names."""

    values: pd.Series
    role: Role
    behind: dict[str, CleanColumn] = field(default_factory=dict)
    namespace: dict[str, Any] = field(default_factory=dict)


def read_role(frame: pd.DataFrame, given: Any, argument: str, scope: Mapping[str, Any]) -> Reading:
    """Give a value for each row. `scope` has the names that an expression may use."""
    if np.ndim(given) and not isinstance(given, tuple):
        return _of_values(frame, column(frame, given, argument))
    if not has_column(frame, given):
        if argument in OFFSETS and isinstance(given, Real | timedelta):
            return Reading(column(frame, np.full(len(frame), given), argument), Role("values"))
        if isinstance(given, str) and not given.isidentifier():
            try:
                return _of_expression(frame, given, scope)
            except InputError as error:
                raise InputError(
                    f"{argument}: there is no column {given!r}. {why_absent(frame, given)} Nor is "
                    f'it an expression in them, such as "cause == 1" or "days / 365". {error}'
                ) from error
    return Reading(column(frame, given, argument), Role("column", given))


def _of_values(frame: pd.DataFrame, values: pd.Series) -> Reading:
    """Take a Series for the column of its name only if they are equal: ``1 - x`` keeps x's name."""
    name = values.name if isinstance(values.name, str) else None
    if name is None or list(frame.columns).count(name) != 1:
        return Reading(values, Role("values", name))
    own = column(frame, name, name)
    if values.array.equals(own.array) or _same_numbers(values, own):
        return Reading(values, Role("column", name))
    try:
        return Reading(values, Role("values"), {name: clean_column(name, own, as_levels=True)})
    except InputError:
        return Reading(values, Role("values"))


def _same_numbers(*pair: pd.Series) -> bool:
    if not all(series.dtype.kind in "biuf" for series in pair):
        return False
    first, second = (series.to_numpy(float, na_value=np.nan) for series in pair)
    return np.array_equal(first, second, equal_nan=True)


def _of_expression(frame: pd.DataFrame, text: str, scope: Mapping[str, Any]) -> Reading:
    """Evaluate it as a formula would: the value is missing wherever one of its columns is."""
    resolver = Resolver(frame, scope)
    factor, namespace = replace(resolver.factor(f"I({text})"), name=text), resolver.namespace
    columns = {c: clean_for(c, s, [factor], namespace) for c, s in resolver.columns.items()}
    tested, known = _tested_for_missing(text), np.ones(len(frame), dtype=bool)
    for name, cleaned in columns.items():
        if name in tested:
            columns[name] = _with_nan(cleaned)
        else:
            known &= ~cleaned.missing
    rows = np.flatnonzero(known)
    if not len(rows):
        return Reading(pd.Series(np.nan, frame.index, name=text), Role("expression", text))
    operator_findings(factor, columns, rows, namespace)
    result, transforms = run(factor, columns, rows, namespace, learning=True)
    if not columns or np.shape(result) != rows.shape:
        raise InputError("It does not give one value for each row.")
    found = pd.Series(result).set_axis(rows)
    repeatable = (
        not transforms
        and all(has_column(frame, name) for name in columns)
        and is_row_wise(factor, _as_value(found), columns, rows, namespace)
    )
    if found.dtype == bool and not tested:
        found = found.astype("boolean")
    values = found.reindex(range(len(frame))).set_axis(frame.index).rename(text)
    behind = {name: cleaned for name, cleaned in columns.items() if name not in tested}
    return Reading(values, Role("expression" if repeatable else "values", text), behind, namespace)


def _as_value(values: pd.Series) -> Value:
    if values.dtype.kind in "fiu":
        return Value(values.to_numpy(float, na_value=np.nan)[:, None])
    return Value(*factorize(values))


def _with_nan(cleaned: CleanColumn) -> CleanColumn:
    if cleaned.kind not in ("integer", "boolean") or not cleaned.missing.any():
        return cleaned
    return replace(cleaned, kind="float", values=cleaned.numbers)


def _tested_for_missing(text: str) -> set[str | None]:
    """Give the columns whose missing values are looked at, as in ``died_on.notna()``."""
    return {
        column_name(node)
        for call in ast.walk(parse(text))
        if isinstance(call, ast.Call) and getattr(call.func, "attr", "") in _TESTS_FOR_MISSING
        for node in ast.walk(call)
    }
