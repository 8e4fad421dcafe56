"""Columns that cannot change alone, such as an age beside its square, or a drug beside its dose."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn
from guardstats.exceptions import InputError

_MOST_ROWS, _MOST_FACTORS = 2_000, 30
# Chatterjee's ξ is this high for normal columns only from a correlation of 0.995.
_FUNCTION = 0.9
# What rounding may leave of the variance of a computed column.
_ROUNDING = 1e-4
_BEYOND_CHANCE = 1e-9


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
            found |= {self.numbers[j] for j in np.flatnonzero(left < _ROUNDING)} - {name, factor}
        return found

    def require_free(self, name: str) -> None:
        """Refuse to move a column that others follow, since they would be left behind."""
        if name not in self.values:
            return
        others = [other for other in self.values if other not in (name, *self.siblings(name))]
        computed = self._computed_from(name)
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
