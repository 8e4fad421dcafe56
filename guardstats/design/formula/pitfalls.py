"""Trials of a factor's code, for meanings that its author is unlikely to have intended."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn
from guardstats.design.formula.dialects import POWER_ADVICE
from guardstats.design.formula.evaluation import Factor, Value, evaluate, run
from guardstats.design.formula.syntax import describe
from guardstats.exceptions import InputError

_TAIL_ROWS = 1_000


def operator_findings(
    factor: Factor, columns: Mapping[str, CleanColumn], rows: Array, namespace: Mapping[str, Any]
) -> list[str]:
    """Refuse ``^`` between numbers, and describe ``+`` between truth values, which is "or"."""

    def operand(code: str, some: Array) -> Array:
        used = tuple(c for c in factor.columns if describe(code).variables)
        try:
            part = Factor(code, f"I({code})", used)
            return np.asarray(run(part, columns, some, namespace, learning=True)[0])
        except InputError:
            return np.array(np.nan)

    findings = []
    for sign, *sides in describe(factor.code).operands:
        if sign == "+" and all(operand(side, rows[:2]).dtype == bool for side in sides):
            findings.append(
                f"in {factor.name}, + between truth values means 'or': to count, write "
                f"1 * ({sides[0]}) + 1 * ({sides[1]})"
            )
        # Columns of 0 and 1 are truth values too; a constant 0 or 1 is an exponent.
        if sign == "^" and not all(
            x.dtype == bool or (x.ndim and x.dtype.kind == "i" and np.isin(x, (0, 1)).all())
            for x in (operand(side, rows) for side in sides)
        ):
            power = factor.code.replace(" ^ ", "**")
            power = power if describe(factor.code).functions else f"I({power})"
            raise InputError(
                f"The term {factor.name!r} has ^ between numbers. {POWER_ADVICE} "
                f"Write {power}, or for interactions, (a + b)**2."
            )
    return findings


def is_row_wise(
    factor: Factor,
    value: Value,
    columns: Mapping[str, CleanColumn],
    rows: Array,
    namespace: Mapping[str, Any],
) -> bool:
    """Catch ``x > x.median()``, which would mean something else on new rows.

    The factor must give the same values on each end of each of its columns, taken alone, and on
    any missing values. Those rows are chosen by value, so their order cannot matter.
    """
    expression = describe(factor.code)
    own_function = any(name in namespace for name in expression.functions)
    if expression.column is not None or (expression.elementwise and not own_function):
        return True
    for some in _ends([columns[name] for name in factor.columns], rows):
        apart = {name: _alone(columns[name], rows[some]) for name in factor.columns}
        try:
            again = evaluate(factor, apart, np.arange(len(some)), namespace)
        except InputError:
            return False
        if value.levels is not None and again.levels is not None:
            again = again.recoded(value.levels)
        expected = value.data[some]
        slack = 1e-12 * np.abs(np.nan_to_num(expected)).max()
        if again.data.shape != expected.shape:
            return False
        if not np.allclose(again.data, expected, 1e-9, slack, equal_nan=True):
            return False
    return True


def _ends(columns: list[CleanColumn], rows: Array) -> Iterator[Array]:
    for column in columns:
        values = (column.values.codes if column.has_levels else np.asarray(column.values))[rows]
        missing = column.missing[rows]
        ends, known = [missing] if missing.any() else [], values[~missing]
        if len(known):
            depth = min(len(known) // 3, _TAIL_ROWS)
            places = [0, depth, len(known) - 1 - depth, len(known) - 1]
            lowest, low, high, highest = np.partition(known, places)[places]
            ends += [~missing & (values <= limit) for limit in {lowest, low}]
            ends += [~missing & (values >= limit) for limit in {high, highest}]
        for some in map(np.flatnonzero, ends):
            # One row is doubled, since a function may squeeze it to a scalar.
            yield some if len(some) > 1 else some.repeat(2)


def _alone(column: CleanColumn, rows: Array) -> CleanColumn:
    """Give some rows as new data would hold them: only an order brings its categories along."""
    some = column.take(rows)
    if column.has_levels and not some.values.ordered:
        return replace(some, values=some.values.remove_unused_categories())
    return some
