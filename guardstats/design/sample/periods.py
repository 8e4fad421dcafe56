"""The order of domains in time, read from their labels."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from guardstats._doubts import label_text, listing
from guardstats._typing import Array
from guardstats.design.columns.frames import DOMAIN_KEY
from guardstats.design.columns.labels import decoded, plain, read_labels
from guardstats.exceptions import InputError

# dateutil reads one label at a time, so it fills in today's year and swaps day and month silently.
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, None)}
# A word, or a number. After a space, a hyphen is its sign.
_FIELD = re.compile(r"[^\W\d_]+|(?<!\S)-\d+|\d+")
_YEAR = re.compile(r"(1[89]|2[01])\d\d")


class Timeline(NamedTuple):
    """Labels from the earliest to the latest; or, if `guessed`, merely as they were listed."""

    order: list[Any]
    guessed: bool

    def settled(self) -> list[Any]:
        """Give the order, and refuse a guess."""
        if self.guessed:
            raise InputError(
                f"The domains {listing(self.order)} are taken as periods, but their names do not "
                "settle their order in time. Make the domain an ordered categorical that lists "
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
