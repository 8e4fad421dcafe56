"""Numbers that are almost surely not as meant: codes for missing values, and other units.

A domain's size is set against the usual domain's. Populations differ in size, so a second size in
the same units must differ in proportion: a column's spread, or the time at risk for each event.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.labels import MIN_HOLDERS
from guardstats.exceptions import InputError

# What surveys write for "refused", "don't know" and the like: -9, 0, 7, 88, 998, 99.9, 9999.
_CODE = re.compile(r"-\d|0|-?([6-9]|9+[5-9]|7{2,}|8{2,}|6{3,}|5{3,})(\.9+)?")
# No measurement is one of these by chance, so a single one counts.
_NINES = re.compile(r"-9+|9{3,}")
_MAX_CODES = 4
_FEW_VALUES = 10
_SCREEN_ROWS = 10_000
_ROWS_PER_DOMAIN = 500
# Pounds to kilograms is the closest common pair of units. Skewed variables can differ by a
# factor of several between populations, so they need a larger one.
_LOG_MULTIPLES = np.log(1.8), np.log(6)
# New rows are far if they are so many times the fit's extremes, and a batch if so many differ.
_FAR, _BATCH = 4, 5


def refuse(name: Any, faults: Iterable[str], trust: Collection[str]) -> None:
    """Raise the first fault of a column or an argument, unless that is trusted."""
    for fault in () if str(name) in trust else faults:
        raise InputError(
            f"Check the data: {fault}. If the values are as intended, build the model with "
            f"trust={str(name)!r}, or load it with that."
        )


def zeros_matter(values: Array, *, filled: bool) -> bool:
    """Say whether zeros hold a tenth of the variance, and are few unless no value is missing."""
    some, n_zeros = values[np.isfinite(values)], np.count_nonzero(values == 0)
    return bool(
        n_zeros
        and (filled or n_zeros < len(some) / 5)
        and n_zeros * some.mean() ** 2 > some.var() * len(some) / 10
    )


def missing_codes(
    name: str,
    values: Array,
    *,
    is_outcome: bool = False,
    named: Collection[float] = (),
    n_target: int = 0,
) -> list[str]:
    """Describe each repeated code that lies far from all other values, which may be NaN.

    Zeros may be real, so they count only if they hold a tenth of the variance, which is about what
    they would cost a slope: in all the rows, or in the first `n_target`. A large heap of them is
    real, except in an outcome that has no missing value left. A code that the formula has `named`
    is dealt with there.
    """
    finite, filled = values[np.isfinite(values)], is_outcome and not np.isnan(values).any()
    zero_is_code = any(zeros_matter(some, filled=filled) for some in (values, values[:n_target]))
    return [
        f"{name!r} is {value:.10g} in {count:,} rows, far from its other values. If that is a "
        "code for missing, set it to NaN"
        for value, count in _far_values(finite) or (_strays(finite) if is_outcome else [])
        if abs(value) not in named and (value != 0 or zero_is_code)
    ]


def usual_codes(label: str, values: Array, least: float) -> list[str]:
    """Do the same for counts and exposures, which are skewed, so for no code under ±`least`."""
    values = values.astype(float)
    if len(np.unique(values[:_SCREEN_ROWS])) <= _FEW_VALUES:
        least = max(least, 77)
    return [
        f"{label} is {value:.10g} in {count:,} rows, far from its other values. If that is a code "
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
            is_plain = _NINES.fullmatch(f"{ends[-1][0]:g}") and len(distinct) > 2 * _FEW_VALUES
            if not coded or (repeated < 2 and not is_plain):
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
        if 0 < sign * value < 9 and (step != 1 or span >= len(rest) or repeats > counts.sum() / 10):
            return False
        return value != 0 and gap > 1.5 * step and (gap >= span or lone_negative)
    if gap > 2 * span and (value != 0 or rest[0] * rest[-1] > 0):
        return True
    if lone_negative and gap > span and value >= 99:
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
            f"{others}, {second_sign}: are the units the same? If not, convert them"
        ]


def other_units(name: str, parts: Sequence[Array], labels: Sequence[Any]) -> list[str]:
    """Describe the domains in which location and spread are both a multiple of the others'.

    `parts` has each domain's values, which may be NaN.
    """
    measured = {}
    for i, part in enumerate(parts):
        # Labeled rows come first, and may be the only ones that have this column.
        values = np.append(part[:_ROWS_PER_DOMAIN], part[_ROWS_PER_DOMAIN :: len(part) // 500 + 1])
        values = np.sort(values[np.isfinite(values) & (values != 0)])
        if len(values) >= _FEW_VALUES:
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
    # Prices or years of service come in all sizes. Other units leave a gap beside the rest.
    rest = domains.shifts[~odd]
    odd &= np.abs(domains.shifts[:, None] - rest).min(axis=1) > 1.5 * np.ptp(rest)
    return domains.finding(
        odd, f"{name!r} has a median size of", "and its spread differs in proportion"
    )


def number_faults(name: str, parts: Sequence[Array], labels: Sequence[Any]) -> list[str]:
    """Describe codes for missing among numbers with NaN, or else other units, which codes mimic."""
    return missing_codes(name, np.concatenate(parts)) or other_units(name, parts, labels)


class Typical(NamedTuple):
    """The sizes of a column's values other than 0, by which new rows are judged.

    `least` and `most` are means of the extreme distinct values, `low` and `high` the 1st and 99th
    percentiles, and `spread` the log ratio of the quartiles. `least` and `low` are 0 if any is
    negative.
    """

    least: float
    low: float
    median: float
    high: float
    most: float
    spread: float


def typical_sizes(values: Array) -> tuple[float, ...]:
    """Give those on a grid with steps of 9%, so that none is a person's value; or else nothing."""
    values = values[np.isfinite(values) & (values != 0)]
    distinct = np.unique(sizes := np.abs(values))
    is_flag = len(distinct) and np.isin(distinct, (1, 2)).all()
    if len(distinct) < MIN_HOLDERS and not is_flag:
        return ()
    depth = np.clip(len(distinct) // _FEW_VALUES, MIN_HOLDERS, _FEW_VALUES)
    least, most = np.log2(distinct[:depth]).mean(), np.log2(distinct[-depth:]).mean()
    low, first, median, third, high = np.log2(np.quantile(sizes, [0.01, 0.25, 0.5, 0.75, 0.99]))
    logs = np.array([least, max(low, least), median, min(high, most), most])
    logs = np.append(logs, np.log2(max((third - first) * np.log(2), 0.01)))
    coarse = 2 ** (np.rint(8 * logs) / 8)
    coarse[:2] *= values.min() > 0
    return tuple(float(f"{size:.3g}") for size in coarse)


def unlike_the_fit(
    name: Any, values: Array, sizes: Sequence[float], named: Collection[float] = ()
) -> list[str]:
    """Describe a code for missing, or other units, in new rows. One odd row says nothing of units.

    Many rows must be far beyond all that the fit saw; or most must be beyond its usual values, and
    spread in proportion, as a choice of its oldest or sickest would not be. A value that the
    formula has `named` is dealt with there.
    """
    values = values[np.isfinite(values) & (values != 0) & ~np.isin(np.abs(values), list(named))]
    if not (len(values) and sizes):
        return []
    fit, own = Typical(*sizes), np.abs(values)
    is_over = own > _FAR * fit.most
    for value in np.unique(values[is_over | ((values < 0) & (fit.least > 0))]).tolist():
        is_short = (value == 99 and fit.most < 10) or (value == 9 and fit.most == 1)
        if is_short or _NINES.fullmatch(f"{value:.10g}"):
            return [
                f"{name!r} is {value:g} in {(values == value).sum():,} of the new rows, far from "
                "its values in the fit. If that is a code for missing, set it to NaN"
            ]
    # Where the fit's values come near 0, smaller ones are no surprise.
    is_far = is_over | ((own < fit.least / _FAR) & (fit.least > fit.median / 10))
    # A skewed column has a few far values by nature.
    odd, share = own[is_far], 0.1 if fit.spread < np.log(2) else 0.5
    if len(odd) < share * len(own) or len(np.unique(odd)) < _BATCH:
        odd = own
        if len(np.unique(own[:_SCREEN_ROWS])) < 2 * _BATCH or not _follows(fit, own):
            return []
    return [
        f"{name!r} has a median size of {np.median(odd):.3g} in {len(odd):,} of the new rows, and "
        f"had about {fit.median:.2g} in the fit. Give it the fit's units"
    ]


def _follows(fit: Typical, own: Array) -> bool:
    first, median, third = np.quantile(own, [0.25, 0.5, 0.75])
    spread, usual = np.log(third / first), fit.spread
    least = np.clip(1.5 * usual, *_LOG_MULTIPLES) + 3 * usual / np.sqrt(len(own))
    is_beyond = fit.low > 0 and not fit.low <= median <= fit.high
    # Other units keep the log spread. A mere shift divides it by the ratio; the cut is between.
    shift = np.log(median / fit.median)
    allowed = min(abs(shift) / 2.5, np.log(2))
    is_alike = usual * np.exp(-allowed) < spread < usual * np.exp(allowed)
    return bool(is_beyond and is_alike and abs(shift) > least)
