"""Whether a numeric factor jumps as one of its variables moves, so that it has no slope."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn
from guardstats.design.formula.evaluation import Factor, Value, run
from guardstats.design.formula.syntax import parse
from guardstats.exceptions import InputError

_CONTINUOUS = "I Q abs bs cc center clip cr exp log log10 log1p log2 maximum minimum scale sqrt "
_CONTINUOUS += "standardize te"
_PROBED_ROWS = 1_000
# Rounds of quartering: after the first lot an interval is tiny, and the second lot confirms a jump.
_NARROWING, _CONFIRMING = 15, 5
# Smaller changes than this share of a factor's range are rounding.
_ROUNDING = 1e-6


def jumps(
    factor: Factor,
    value: Value,
    name: str,
    variables: Mapping[str, CleanColumn],
    namespace: Mapping[str, Any],
) -> bool:
    """Say whether a factor jumps within the range of a variable, or exists only at its values."""
    if all(map(_is_continuous, ast.walk(parse(factor.code)))):
        return False
    x = variables[name].values * 1.0
    rows = np.union1d(_spread_over(x), _spread_over(value.data[:, 0]))
    # From each row, look to the neighbouring values and to both ends of the range.
    grid = np.unique(x[rows])
    place = np.searchsorted(grid, x[rows])
    ends = grid[
        np.clip([place - 1, place + 1, place - len(grid), place + len(grid)], 0, len(grid) - 1)
    ]
    rows, ends = np.tile(rows, len(ends)), ends.ravel()
    rows, ends = rows[ends != x[rows]], ends[ends != x[rows]]
    held = {column: variables[column].take(np.tile(rows, 5)) for column in factor.columns}
    size = np.ptp(value.data, axis=0)

    def evaluate(points: Array) -> Array:
        moved = held | {name: replace(held[name], values=points.ravel())}
        result = run(factor, moved, np.arange(points.size), namespace, learning=False)[0]
        found = np.asarray(result, dtype=float).reshape(*points.shape, -1)
        return np.where(np.isfinite(found), found, np.nan) / np.where(size > 0, size, 1)

    try:
        start, stop, wide = _narrow(evaluate, x[rows], ends, _NARROWING)
        narrow = _narrow(evaluate, start, stop, _CONFIRMING)[2]
    except InputError:
        return True
    # A continuous change shrinks with its interval, and a jump does not.
    return bool(np.isnan(narrow).all() or ((narrow > _ROUNDING) & (narrow > 0.9 * wide)).any())


def _is_continuous(node: ast.AST) -> bool:
    """Say whether a piece of syntax is sure to bring no jump."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name in _CONTINUOUS.split()
        case ast.keyword(arg="degree", value=degree):
            return isinstance(degree, ast.Constant) and degree.value != 0
    return not isinstance(node, ast.Call | ast.Compare | ast.FloorDiv | ast.Mod | ast.Subscript)


def _spread_over(values: Array) -> Array:
    """Pick rows from the least value to the greatest: both common values and rare ones."""
    orders = (np.argsort(values, kind="stable"), np.unique(values, return_index=True)[1])
    return np.concatenate([o[np.linspace(0, len(o) - 1, _PROBED_ROWS).astype(int)] for o in orders])


def _narrow(
    evaluate: Callable[[Array], Array], start: Array, stop: Array, rounds: int
) -> tuple[Array, Array, Array]:
    """Keep the quarter of each interval whose change is least like the others', again and again.

    `evaluate` takes 5 × m points to 5 × m × k values. Gives the m last intervals and their changes.
    """
    each = np.arange(len(start))
    for _ in range(rounds):
        points = np.linspace(start, stop, 5)
        changes = np.diff(evaluate(points), axis=0)
        known = np.nan_to_num(changes)
        unusual = np.abs(known - np.median(known, axis=0)).sum(axis=2)
        quarter = np.where(known.any(axis=2), unusual, -1).argmax(axis=0)
        start, stop = points[quarter, each], points[quarter + 1, each]
    return start, stop, np.abs(changes[quarter, each]).max(axis=1)
