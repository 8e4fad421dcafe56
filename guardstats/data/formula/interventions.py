"""The design of the target's rows when one variable is changed, if it can change alone."""

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.columns.labels import factorize
from guardstats.data.formula.evaluation import Factor, Value, run
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.syntax import describe, parse
from guardstats.exceptions import InputError

_MOST_ROWS, _MOST_FACTORS = 2_000, 30
# Chatterjee's ξ is this high for normal columns only from a correlation of 0.995.
_FUNCTION = 0.9
# What rounding may leave of the variance of a computed column.
_UNEXPLAINED = 1e-4
_BEYOND_CHANCE = 1e-9
# The step of a numerical derivative, in standard deviations.
_STEP = 1e-5
_CONTINUOUS = (
    "I Q abs bs cc center clip cr exp log log10 log1p log2 maximum minimum scale sqrt"
    " standardize te"
)
_PROBED_ROWS = 1_000
# Rounds of quartering: after the first lot an interval is tiny, and the second lot confirms a jump.
_NARROWING, _CONFIRMING = 15, 5
# Smaller changes than this share of a factor's range are rounding.
_ROUNDING = 1e-6


class Ties:
    """The formula's columns in the target's rows, as numbers, and each row's independent unit."""

    def __init__(self, variables: Mapping[str, CleanColumn], units: Array) -> None:
        rows = np.arange(0, len(units), len(units) // _MOST_ROWS + 1)
        self.units, self.values, self.numbers = units[rows], dict[str, Array](), []
        for name, column in variables.items():
            if column.kind == "date":
                continue
            series = column.series(rows)
            values = pd.factorize(series)[0] if column.has_levels else series.to_numpy(float)
            if np.ptp(values) > 0:
                self.values[name] = values.astype(float)
                self.numbers += [] if column.has_levels else [name]

    def siblings(self, name: str) -> list[str]:
        """Give the 0/1 columns that are never 1 when this one is: a category's other dummies."""

        def is_dummy(other: str) -> bool:
            return other in self.numbers and bool(np.isin(self.values[other], (0, 1)).all())

        if not is_dummy(name):
            return []
        own = self.values[name] == 1
        others = (other for other in self.values if other != name and is_dummy(other))
        return [o for o in others if not self.values[o][own].any() and self._is_fixed(o, own)]

    def _is_fixed(self, name: str, rows: Array) -> bool:
        """Say whether a column has one value in these rows, which the others make most unlikely."""
        inside, outside = self.values[name][rows], self.values[name][~rows]
        share = (np.count_nonzero(outside == inside[0]) + 1) / (len(outside) + 2)
        n_units = len(np.unique(self.units[rows]))
        return bool(np.ptp(inside) == 0 and share**n_units < _BEYOND_CHANCE)

    def _is_nested(self, name: str, other: str) -> bool:
        levels, counts = np.unique(self.values[name], return_counts=True)
        common = levels[
            np.argsort(-counts)[: 1 if name in self.numbers and len(levels) > 2 else 20]
        ]
        return any(self._is_fixed(other, self.values[name] == level) for level in common)

    def _determines(self, name: str, other: str) -> bool:
        """Take each distinct pair once, since columns that describe a few clusters always match."""
        x, y = np.unique(np.column_stack([self.values[name], self.values[other]]), axis=0).T
        is_single_valued = len(np.unique(x)) > len(x) / 2
        return (
            name in self.numbers
            and is_single_valued
            and stats.chatterjeexi(x, y).statistic > _FUNCTION
        )

    def _computed_from(self, name: str) -> set[str]:
        """Give the numbers that are a cubic in this one, or its product with a third."""
        if name not in self.numbers:
            return set()
        table = stats.zscore(np.unique([self.values[other] for other in self.numbers], axis=1).T)
        x, found = table[:, self.numbers.index(name)], set()
        bases = {name: np.vander(x, 4)} if len(np.unique(x)) > 6 else {}
        for factor, w in zip(self.numbers[:_MOST_FACTORS], table.T, strict=False):
            if factor != name and len(table) > 12:
                bases[factor] = np.column_stack([np.ones(len(x)), x, w, x * w])
        for factor, basis in bases.items():
            left = np.var(table - basis @ np.linalg.lstsq(basis, table)[0], axis=0)
            found |= {self.numbers[j] for j in np.flatnonzero(left < _UNEXPLAINED)} - {name, factor}
        return found

    def _in_a_formula_with(self, name: str) -> set[str]:
        """Give the numbers that make a sum with this one, or a product of powers, as in a BMI."""
        found = set()
        for scale in (np.asarray, np.log):
            known = [n for n in self.numbers if scale is np.asarray or self.values[n].min() > 0]
            if name not in known or len(known) < 3:
                continue
            table = stats.zscore(scale(np.unique([self.values[n] for n in known], axis=1).T))
            x, others = table[:, known.index(name)], np.delete(table, known.index(name), axis=1)
            slopes = np.linalg.lstsq(others, x, rcond=1e-6)[0]
            if len(table) > 4 * len(known) and np.var(x - others @ slopes) < _UNEXPLAINED:
                known.remove(name)
                found |= {known[j] for j in np.flatnonzero(np.abs(slopes) > 0.05)}
        return found

    def require_free(self, name: str) -> None:
        """Refuse to move a column that others follow, since they would be left behind."""
        if name not in self.values:
            return
        others = [other for other in self.values if other not in (name, *self.siblings(name))]
        computed = self._computed_from(name) | self._in_a_formula_with(name)
        functions = [
            o
            for o in others
            if o in computed or self._determines(name, o) or self._determines(o, name)
        ]
        if functions:
            raise InputError(
                f"{listing([name, *functions])} follow from each other in the target's rows, so "
                f"{name!r} cannot change alone. Compute them in the formula from the raw columns, "
                f"as in {name} + I({name} ** 2), I({name} > 30) or {name}:other, and refit."
            )
        if nested := [other for other in others if self._is_nested(name, other)]:
            raise InputError(
                f"At one value of {name!r}, {listing(nested)} never varies, as a dose is always 0 "
                f"without the drug. So {name!r} cannot change alone. Join them in one column and "
                f"write the formula in that, as in I({nested[0]} > 0) + {nested[0]}, or "
                f"C({nested[0]}); then ask for its effects."
            )


@dataclass(frozen=True)
class Change:
    """One row of a table of effects: A at a `reference` and `changed`; or A, and its slope."""

    name: str
    reference: Array
    changed: Array
    is_slope: bool = False


class Interventions:
    """Raw variables, and the recipe that makes A from them in all their rows, or in `some`.

    With their `ties`, a variable that cannot change alone is refused, and one dummy of a category
    is set with the others at 0.
    """

    def __init__(
        self,
        recipe: Recipe,
        variables: dict[str, CleanColumn],
        n_rows: int,
        some: Array | None = None,
        ties: Ties | None = None,
    ) -> None:
        recipe.check_factors()
        self.recipe, self.variables, self.n_rows, self.ties = recipe, variables, n_rows, ties
        self.rows = np.arange(n_rows) if some is None else some
        self.values, self._moved = recipe.values(variables, self.rows), dict[str, list[str]]()

    def __iter__(self) -> Iterator[Change]:
        """Yield a change for each numeric variable, and for each level but the reference."""
        done: set[int] = set()
        for name, column in self.variables.items():
            users = [i for i, factor in enumerate(self.recipe.factors) if name in factor.columns]
            cuts = [i for i in users if self.values[i].levels is not None]
            if _is_discrete(column):
                yield from self._levels_of_variable(name, cuts)
                continue
            cuts += [i for i in users if i not in cuts and self._jumps(i, name)]
            for i in cuts:
                self._check_step(i, name, alone=len(cuts) == 1)
            for i in sorted(set(cuts) - done):
                yield from self._levels_of_factor(i)
            done.update(cuts)
            if len(cuts) < len(users):
                yield self._slope(name, cuts)

    def _design(self, values: list[Value]) -> Array:
        return self.recipe.design(values, len(self.rows))

    def _siblings(self, name: str) -> list[str]:
        if self.ties is not None and name not in self._moved:
            self.ties.require_free(name)
            self._moved[name] = self.ties.siblings(name)
        return self._moved.get(name, [])

    def _with(self, name: str, new: Any) -> list[Value]:
        changed = {name: replace(self.variables[name], values=new)}
        for other in self._siblings(name):
            dummy = self.variables[other]
            changed[other] = replace(dummy, values=np.zeros_like(dummy.values))
        columns = self.variables | changed
        return [
            self.recipe.value(factor, columns, self.rows)
            if changed.keys() & factor.columns
            else value
            for factor, value in zip(self.recipe.factors, self.values, strict=True)
        ]

    def levels_of(self, name: str) -> list[Any] | None:
        """Give a variable's levels, with any reference first; None if it is a quantity."""
        for i, factor in enumerate(self.recipe.factors):
            if describe(factor.code).column == name and self.values[i].levels is not None:
                return self._reference_first(i)
        column = self.variables[name]
        if not _is_discrete(column):
            return None
        codes, levels = factorize(column.series(None))
        return [levels[code] for code in np.unique(codes)]

    def design_at(self, name: str, value: Any) -> Array:
        """Give A with a variable set to one value in every row."""
        column = self.variables[name]
        if column.has_levels or column.kind == "boolean" or value in column.values:
            example = np.argmax(column.series(None) == value)
            return self._design(self._with(name, column.values[np.full(self.n_rows, example)]))
        return self._design(self._with(name, np.full(self.n_rows, float(value))))

    def _jumps(self, i: int, name: str) -> bool:
        factor, value = self.recipe.factors[i], self.values[i]
        if self.variables[name].kind == "date":
            return _is_two_valued(value)
        return jumps(factor, value, name, self.variables, self.recipe.namespace)

    def _check_step(self, i: int, name: str, *, alone: bool) -> None:
        """Refuse a jump that no single contrast describes."""
        factor, value = self.recipe.factors[i], self.values[i]
        # Beside another step, one with more variables is an interaction, and cannot move by itself.
        if not alone and len(factor.columns) > 1:
            raise InputError(
                f"The term {factor.name!r} jumps with another as {name!r} changes, so neither "
                "can change alone. Write a product with a step as an interaction, such as "
                "sex:I(age > 50)."
            )
        if value.levels is None and not _is_two_valued(value):
            raise InputError(
                f"The term {factor.name!r} jumps as {name!r} changes, so {name!r} has no slope, "
                "and the term is not a simple step between two values. To compare its values, "
                "wrap it in C(); for an effect per unit of it, make it a column of the data. "
                "Write a product with a step as an interaction, such as x:I(x > 30)."
            )

    def _levels_of_variable(self, name: str, cuts: list[int]) -> Iterator[Change]:
        order = self.levels_of(name) or []
        is_coded = any(describe(self.recipe.factors[i].code).column for i in cuts)
        has_levels = is_coded or self.variables[name].has_levels
        names = [f"{name}[T.{v}]" if has_levels else name for v in order]
        return _against_first(names, (self.design_at(name, v) for v in order))

    def _levels_of_factor(self, i: int) -> Iterator[Change]:
        """Set a factor by itself to each of its levels, or to each value of its step."""
        factor, value = self.recipe.factors[i], self.values[i]
        if factor.levels is None:
            settings = np.unique(value.data).tolist()
            names = [f"{factor.name}[T.{step:g}]" for step in settings]
        else:
            order, name = self._reference_first(i), describe(factor.code).column or factor.name
            settings = [factor.levels.index(level) for level in order]
            names = [f"{name}[T.{level}]" for level in order]
        constants = (replace(value, data=np.full_like(value.data, s)) for s in settings)
        designs = (self._design([*self.values[:i], c, *self.values[i + 1 :]]) for c in constants)
        return _against_first(names, designs)

    def _slope(self, name: str, cuts: list[int]) -> Change:
        if self.variables[name].kind == "date":
            raise InputError(f"The date {name!r} has no slope. Make it a column of numbers.")
        x, design, slopes = self.variables[name].values * 1.0, self._design(self.values), []
        # Staying inside the variable's range keeps splines and logarithms defined.
        for moved in np.clip(x + _STEP * x.std() * np.array([[1], [-1]]), x.min(), x.max()):
            held = [
                self.values[i] if i in cuts else v for i, v in enumerate(self._with(name, moved))
            ]
            slopes.append(
                (self._design(held) - design) / np.where(moved == x, np.nan, moved - x)[:, None]
            )
        return Change(name, design, _smooth_side(*slopes), is_slope=True)

    def _reference_first(self, position: int) -> list[Any]:
        """Order a factor's levels, starting with the one that treatment coding leaves out."""
        levels = list(self.recipe.factors[position].levels or ())
        for term in self.recipe.terms:
            for factor, coding in zip(term.factors, term.contrasts, strict=True):
                if factor == position and coding is not None and set(np.unique(coding)) == {0, 1}:
                    return [levels[i] for i in np.argsort(coding.any(axis=1), kind="stable")]
        return levels


def _is_discrete(column: CleanColumn) -> bool:
    if column.has_levels or column.kind == "date":
        return column.has_levels
    return bool(np.ptp(column.values * 1.0) == 0 or np.isin(column.values, (0, 1)).all())


def _is_two_valued(value: Value) -> bool:
    return value.data.shape[1] == 1 and len(np.unique(value.data)) == 2


def _against_first(names: list[str], designs: Iterator[Array]) -> Iterator[Change]:
    reference = next(designs)
    for name, design in zip(names[1:], designs, strict=True):
        yield Change(name, reference, design)


def _smooth_side(forward: Array, backward: Array) -> Array:
    """Average two one-sided slopes; at the edge of the range, or a sharp kink, take the other."""
    forward = np.where(np.isnan(forward), backward, forward)
    backward = np.where(np.isnan(backward), forward, backward)
    smaller = np.where(np.abs(forward) < np.abs(backward), forward, backward)
    sharp = np.abs(forward - backward) > 100 * np.abs(smaller).mean(axis=0)
    return np.where(sharp, smaller, (forward + backward) / 2)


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
