"""Periods: their order in time, and how far apart they are."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from guardstats._doubts import label_text, listing
from guardstats._typing import Array
from guardstats.data.columns.frames import DOMAIN_KEY
from guardstats.data.columns.labels import decoded, place_of, plain, read_labels
from guardstats.exceptions import InputError

# dateutil reads one label at a time, so it fills in today's year and swaps day and month silently.
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, None)}
# A word, or a number. After a space, a hyphen is its sign.
_FIELD = re.compile(r"[^\W\d_]+|(?<!\S)-\d+|\d+")
_YEAR = re.compile(r"(1[89]|2[01])\d\d")
# A year run together with its quarter, or its month and any day, or its week: 2023.4 or 202312.
_RUN_TOGETHER = re.compile(r"(\D*(?:19|20)\d\d)(?:\.?([1-4])|(0[1-9]|1[0-2])([0-3]\d)?|([1-5]\d))")


class Timeline(NamedTuple):
    """Labels from the earliest to the latest; or, if `guessed`, merely as they were listed."""

    order: list[Any]
    guessed: bool

    def settled(self) -> list[Any]:
        """Give the order, and refuse a guess."""
        if self.guessed:
            raise InputError(
                f"The values {listing(self.order)} are taken as periods, but their names do not "
                "settle their order in time. Make the column an ordered categorical that lists "
                "every period, fitted sources too: pd.Categorical(column, [first, second, ...], "
                "ordered=True). Or use numbers or dates. If they are sites, leave ordered out."
            )
        return self.order


def order_in_time(values: pd.Series, labels: Sequence[Any], fitted: Sequence[Any] = ()) -> Timeline:
    """Order some `labels` of the domain column `values`, with those of any `fitted` sources.

    An order that the user gave the column stands.
    """
    levels, wanted = read_labels(values).levels, {*labels, *fitted}
    own = [label for label in levels if label in wanted]
    outside = [label for label in fitted if label not in levels]
    stands = _has_own_order(values, levels)
    if stands and not outside:
        return Timeline(own, False)
    read = _in_time([*outside, *own])
    if read is None or (stands and [label for label in read if label in own] != own):
        return Timeline([*outside, *own], True)
    return Timeline(read, False)


def _has_own_order(values: pd.Series, levels: list[Any]) -> bool:
    """Tell a chosen order from the sorted one that ``astype("category")`` gives."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return False
    if values.dtype.ordered or values.name == DOMAIN_KEY:
        return True
    with suppress(TypeError):
        return levels != sorted(levels)
    return True


def _in_time(labels: list[Any]) -> list[Any] | None:
    """Sort numbers and dates by value, and text or tuples of one pattern by their fields."""
    if len(labels) == 1 or not any(isinstance(label, str | bytes | tuple) for label in labels):
        with suppress(TypeError):
            return sorted(labels)
    patterns, rows = zip(*map(_fields, labels), strict=True)
    keys = _keys(patterns[0], np.array(rows).T) if len(set(patterns)) == 1 else []
    if len(set(zip(*keys, strict=True))) < len(labels):
        return None
    return [labels[i] for i in np.lexsort(keys[::-1])]


def _fields(label: Any) -> tuple[str, list[str]]:
    """Give a label's pattern, with # for each number and @ for a month's name, and their digits."""
    parts = label if isinstance(label, tuple) else [label]
    text = " ".join(label_text(decoded(plain(part))) for part in parts).strip().casefold()
    fields: list[str] = []

    def mark(match: re.Match[str]) -> str:
        if (is_month := match[0] in _MONTH_NUMBERS) or match[0][-1].isdecimal():
            fields.append(str(_MONTH_NUMBERS.get(match[0], match[0])))
            return "@" if is_month else "#"
        return match[0]

    return _FIELD.sub(mark, re.sub("[#@]", " ", text)), fields


def _keys(pattern: str, fields: Array) -> list[Array]:
    """Give what to sort by, the largest unit first; nothing if `fields`, (f, n), leave doubt."""
    numbers = list(fields.astype(float))
    years = [j for j, digits in enumerate(fields) if all(map(_YEAR.fullmatch, digits))]
    if pattern in ("@", "q#", "h#"):
        # Without a year, a gap may be where they run over New Year, as in Nov, Dec and Jan.
        return numbers if np.ptp(numbers[0]) < len(numbers[0]) else []
    if re.fullmatch("@[- ']?#", pattern) and all(len(digits) == 2 for digits in fields[1]):
        month, year = numbers[0], numbers[1] + 100 * (numbers[1] < numbers[1].max() - 50)
        # Jan-21 may be a day, unless the years follow each other or the order is the same.
        as_days = np.array_equal(np.lexsort([year, month]), np.lexsort([month, year]))
        in_a_row = np.ptp(year) < len(np.unique(year))
        return [year, month] if as_days or in_a_row or year.max() > 31 else []
    if "@" in pattern:
        # Another word, or a second year, may mean a fiscal year, which can start in any month.
        if len(years) != 1 or re.search(r"\w|#[-/–]#", pattern):
            return []
        first = [years[0], re.findall("[#@]", pattern).index("@")]
        return [numbers[j] for j in dict.fromkeys([*first, *range(len(numbers))])]
    if years[:1] == [0]:
        return numbers
    if years == [1] and len(numbers) == 2:
        return numbers[::-1]
    # Words after a number may count backwards, as in "2 years ago".
    if len(numbers) != 1 or not pattern.endswith("#"):
        return []
    widths = {len(digits) for digits in fields[0]}
    turns_century = widths == {2} and np.diff(np.sort(numbers[0])).max() > 50
    may_end_in_year = max(widths) > 4 and not all(map(_YEAR.match, fields[0]))
    return [] if turns_century or may_end_in_year else numbers


def _measured(labels: Sequence[Any]) -> Array | None:
    """Give periods as numbers on one scale of time; None if their names do not allow that."""
    if all(isinstance(label, datetime.date | pd.Period) for label in labels):
        starts = [getattr(label, "start_time", label) for label in labels]
        return np.array([pd.Timestamp(start).timestamp() for start in starts])
    # One missing value makes a column of whole numbers floats.
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
    codes = [_RUN_TOGETHER.fullmatch(label_text(label)) for label in labels]
    if all(codes):
        labels = [" ".join(filter(None, code.groups())) for code in codes if code]
    elif all(isinstance(label, Real) for label in labels):
        return np.array(labels, dtype=float)
    patterns, rows = zip(*map(_fields, labels), strict=True)
    if len(set(patterns)) > 1 or not (keys := _keys(patterns[0], np.array(rows).T)):
        return None
    if len(keys) > 2:
        return keys[0] + keys[1] / 12 + keys[2] / 365.25
    # The second number may only end a span, as in 2007-2008 or 2007/08.
    if len(keys) == 1 or np.ptp((keys[1] - keys[0]) % 100) == 0:
        return keys[0]
    is_month = "@" in patterns[0] or all(min(map(len, row)) == 2 for row in rows)
    is_week = "w" in patterns[0] or (is_month and keys[1].max() > 12)
    least = 52 if is_week else 12 if is_month else 4 if "q" in patterns[0] else 2
    return keys[0] + keys[1] / max(keys[1].max(), least)


@dataclass(frozen=True)
class Calendar:
    """Periods in order, and each one's time after the target's, in median gaps between them.

    Where the names do not say how far apart they are, they are evenly spaced, and not `measured`.
    `latest` is the time of the last one that is in use.
    """

    labels: tuple[Any, ...]
    times: Array
    measured: bool
    latest: float

    @classmethod
    def of(
        cls, values: pd.Series, labels: Sequence[Any], target: Any, fitted: Sequence[Any] = ()
    ) -> "Calendar":
        """Place some `labels` of the column `values`, and those of any `fitted` sources."""
        order = order_in_time(values, labels, fitted).settled()
        times, last = _measured(order), order[-1]
        if measured := times is not None and len(order) > 1 and (np.diff(times) > 0).all():
            times = times / np.median(np.diff(np.asarray(times)))
        else:
            levels = read_labels(values).levels
            # A categorical lists the periods to come, too.
            order = levels if _has_own_order(values, levels) and {*order} <= {*levels} else order
            times = np.arange(float(len(order)))
        times = times - times[order.index(target)]
        return cls(tuple(order), times, bool(measured), float(times[order.index(last)]))

    def time_of(self, labels: Sequence[Any]) -> Array:
        """Give the times of some of its own periods."""
        times = dict(zip(self.labels, self.times, strict=True))
        return np.array([times[label] for label in labels])

    def place(self, values: pd.Series) -> Array:
        """Give the time of each new row, from its period; 0 where that is missing."""
        read, known = read_labels(values), list(self.labels)
        own_order = read.levels if _has_own_order(values, read.levels) else []
        times = np.zeros(len(read.levels) + 1)
        for i in np.unique(read.codes[read.codes >= 0]):
            label = read.levels[i]
            if (place := place_of(label, known)) >= 0:
                times[i] = self.times[place]
            elif self.measured and (found := _measured([*known, label])) is not None:
                times[i] = self.times[0] + np.ptp(self.times) * (
                    (found[-1] - found[0]) / (found[-2] - found[0])
                )
            elif known[-1] in own_order:
                times[i] = self.times[-1] + i - own_order.index(known[-1])
            else:
                raise InputError(
                    f"The period {listing([label])} cannot be placed in time beside "
                    f"{listing(known[-3:])}, so its drift is unknown. Write it as the fit's "
                    "periods were written, or make the column an ordered categorical of them all. "
                    "For the target's own period, leave the column out."
                )
        return times[read.codes]
