"""Numbers that are probably codes for missing values."""

import re

import numpy as np

from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn

# What surveys write for "refused", "don't know" and the like: -9, 0, 7, 88, 998, 99.9, 9999.
_CODE = re.compile(r"-\d|0|-?(9*[5-9]|7{2,}|8{2,}|6{3,}|5{3,})(\.9+)?")
_MAX_CODES = 4
_FEW_VALUES = 10
_SCREEN_ROWS = 10_000


def missing_codes(name: str, column: CleanColumn, rows: Array, is_outcome: bool) -> list[str]:
    """Describe each repeated code that lies far from all other values, among some rows.

    A large heap of zeros is real, except in an outcome that has no missing value left.
    """
    if len(rows) > _SCREEN_ROWS:
        # A sample with the extremes added shows gaps at least as large as the column's.
        some = present(column, rows[:: len(rows) // _SCREEN_ROWS])
        ends = [np.fmin.reduce(column.values), np.fmax.reduce(column.values)]
        if len(some) > _SCREEN_ROWS / 10 and not _far_values(np.append(some, ends * 5)):
            return []
    values = present(column, rows)
    filled = is_outcome and len(values) == len(rows)
    return [
        f"{name!r} is {value:.10g} in {count:,} rows, far from its other values: if that is a "
        "code for missing, set it to NaN"
        for value, count in _far_values(values) or (_strays(values) if is_outcome else [])
        if value != 0 or filled or count < len(values) / 5
    ]


def usual_codes(label: str, values: Array, least: float) -> list[str]:
    """Do the same for counts and exposures, which are skewed, so for no code under ±`least`."""
    values = values.astype(float)
    if len(np.unique(values[:_SCREEN_ROWS])) <= _FEW_VALUES:
        least = max(least, 77)
    return [
        f"{label} is {value:.10g} in {count:,} rows, far from its other values: if that is a code "
        "for missing, leave those rows out"
        for value, count in _far_values(values)
        if abs(value) >= least
    ]


def _strays(values: Array) -> list[tuple[float, int]]:
    """Find codes beside a yes and a no, where even a single one stands out."""
    distinct, counts = np.unique(values, return_counts=True)
    stray = (distinct >= 7) | (distinct < -1)
    if distinct[~stray].tolist() not in ([0, 1], [1, 2]) or stray.sum() > _MAX_CODES:
        return []
    found = list(zip(distinct[stray].tolist(), counts[stray].tolist(), strict=True))
    return found if all(_CODE.fullmatch(f"{value:.10g}") for value, _ in found) else []


def present(column: CleanColumn, rows: Array) -> Array:
    """Give the values in those of some rows that have one."""
    return column.values[rows[~column.missing[rows]]].astype(float)


def _far_values(values: Array) -> list[tuple[float, int]]:
    """Peel repeated codes off either end, as long as a gap sets them apart from what is left.

    A far value that is not spelled as a code may well be true, as a top-coded income is.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    found: list[tuple[float, int]] = []
    for sign in (1, -1, 1):
        ordered, weights = (sign * distinct)[::sign], counts[::sign]
        for k in range(min(_MAX_CODES, len(distinct) - 2), 0, -1):
            ends = list(
                zip((sign * ordered[-k:] + 0.0).tolist(), weights[-k:].tolist(), strict=True)
            )
            coded = all(_CODE.fullmatch(f"{value:.10g}") for value, _ in ends)
            coded &= sign > 0 or ordered[-k] >= 0
            repeated = weights[-k:].max()
            if repeated < 2 or not coded:
                continue
            if _stands_apart(ordered[-k], ordered[:-k], weights[:-k], repeated, sign):
                found += ends
                distinct, counts = (a[::sign][:-k][::sign] for a in (distinct, counts))
                break
    return sorted(found)


def _stands_apart(value: float, rest: Array, counts: Array, repeats: int, sign: int) -> bool:
    """Judge a value above all the sorted `rest`; with `sign` -1, both were negated."""
    gap, span = value - rest[-1], rest[-1] - rest[0]
    step = np.median(np.diff(rest))
    lone_negative = sign < 0 and value > 0 >= rest[-1]
    if len(rest) <= _FEW_VALUES:
        # A few doses or scores are spaced as their designer liked, and zero is often one.
        return value != 0 and gap > 1.5 * step and (gap >= span or lone_negative)
    if gap > 2 * span and (value != 0 or rest[0] * rest[-1] > 0):
        return True
    if repeats < 5 or gap <= 1.5 * step:
        return False
    if lone_negative and gap > 5 * step:
        return True
    quartile, edge = rest[np.searchsorted(np.cumsum(counts), np.array([0.75, 0.99]) * counts.sum())]
    tail = max(edge - quartile, 2 * step)
    if value == 0:
        # A true zero is common, so it must stand further off, beyond a tail that thins out.
        return bool(gap > tail / 2 and -edge > 1.5 * tail and counts[-1] < counts.sum() / 20)
    return bool(gap > tail / 2 and value - edge > tail)
