"""Domains that seem to measure in other units.

A domain's size is set against the usual domain's. Populations differ in size, so a second sign must
agree: a column's spread, or for time at risk, the rate of events.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn
from guardstats.design.columns.plausibility import present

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
    shift, stretch = np.log(size / size[usual]), np.log(spread / spread[usual])
    variation = np.minimum(spread[usual] / size[usual] / 1.35, 1.5)
    chance = 4 * variation * np.sqrt(1 / n + 1 / n[usual])
    least = np.maximum(min(2 * variation, _LOG_MULTIPLES[1]) + chance, _LOG_MULTIPLES[0])
    alike = (shift * stretch > shift**2 / 2) & (shift * stretch < 2 * shift**2)
    odd = alike & (np.abs(shift) > least)
    domains = Sizes([labels[i] for i in measured], size, usual)
    return domains.finding(
        odd, f"{name!r} has a median size of", "and its spread differs in proportion"
    )
