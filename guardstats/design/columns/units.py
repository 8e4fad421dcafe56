"""Domains that seem to measure in other units.

A domain's size is set against the usual domain's. Populations differ in size, so a second size in
the same units must differ in proportion: a column's spread, or the time at risk for each event.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn
from guardstats.design.columns.plausibility import missing_codes, present

_ROWS_PER_DOMAIN = 500
# Pounds to kilograms is the closest common pair of units. Skewed variables can differ by a
# factor of several between populations, so they need a larger one.
_LOG_MULTIPLES = np.log(1.8), np.log(6)


def middle(values: Array, counts: Array) -> int:
    """Give the position of the weighted median."""
    order = np.argsort(values, kind="stable")
    return int(order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)])


@dataclass(frozen=True)
class Sizes:
    """Each domain's label and size, and the position of the `usual` one."""

    labels: Sequence[Any]
    sizes: Array
    usual: int

    @property
    def shifts(self) -> Array:
        """The logarithm of each size over the usual one."""
        return np.log(self.sizes / self.sizes[self.usual])

    def in_other_units(self, second: Array, least: Array | float) -> Array:
        """Mark the shifts beyond ±`least` that the `second` sizes follow, by a half to twice."""
        shifts, stretches = self.shifts, np.log(second / second[self.usual])
        follows = (shifts * stretches > shifts**2 / 2) & (shifts * stretches < 2 * shifts**2)
        return follows & (np.abs(shifts) > least)

    def finding(self, odd: Array, measure: str, second_sign: str) -> list[str]:
        """Describe the domains that are marked `odd`, if any is."""
        if not odd.any():
            return []
        these, others = (listing(compress(self.labels, marks), 8) for marks in (odd, ~odd))
        low, high, usual = (
            f"{float(f'{size:.3g}'):g}"
            for size in (self.sizes[odd].min(), self.sizes[odd].max(), self.sizes[self.usual])
        )
        return [
            f"{measure} {low if low == high else f'{low} to {high}'} in {these} and {usual} in "
            f"{others}, {second_sign}: are the units the same"
        ]


def other_units(
    name: str, column: CleanColumn, positions: Sequence[Array], labels: Sequence[Any]
) -> list[str]:
    """Describe the domains in which location and spread are both a multiple of the others'."""
    measured = {}
    for i, rows in enumerate(positions):
        # Labeled rows come first, and may be the only ones that have this column.
        some = np.append(rows[:_ROWS_PER_DOMAIN], rows[_ROWS_PER_DOMAIN :: len(rows) // 500 + 1])
        values = present(column, some)
        values = np.sort(values[np.isfinite(values) & (values != 0)])
        if len(values) >= 5:
            low, high = values[[len(values) // 4, -1 - len(values) // 4]]
            if high > low:
                measured[i] = np.sort(np.abs(values))[len(values) // 2], high - low, len(values)
    if len(measured) < 2:
        return []
    size, spread, n = np.array(list(measured.values())).T
    usual = middle(size, n)
    variation = np.minimum(spread[usual] / size[usual] / 1.35, 1.5)
    chance = 4 * variation * np.sqrt(1 / n + 1 / n[usual])
    least = np.maximum(min(2 * variation, _LOG_MULTIPLES[1]) + chance, _LOG_MULTIPLES[0])
    domains = Sizes([labels[i] for i in measured], size, usual)
    odd = domains.in_other_units(spread, least)
    return domains.finding(
        odd, f"{name!r} has a median size of", "and its spread differs in proportion"
    )


def number_findings(
    name: str, values: Array, positions: Sequence[Array], labels: Sequence[Any]
) -> list[str]:
    """Describe codes for missing among numbers with NaN, or else other units, which codes mimic."""
    column = CleanColumn("float", values, np.isnan(values))
    codes = missing_codes(name, column, np.concatenate(positions), is_outcome=False)
    return codes or other_units(name, column, positions, labels)
