"""The order of domains in time, read from their labels."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from guardstats._doubts import label_text
from guardstats._typing import Array
from guardstats.design.columns.frames import DOMAIN_KEY
from guardstats.design.columns.labels import decoded, read_labels

# dateutil reads one label at a time, so it fills in today's year and swaps day and month silently.
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_SEASONS = {"winter": 0, "spring": 1, "summer": 2, "autumn": 3, "fall": 3}
_PARTS_OF_YEAR = {"q": 4, "qtr": 4, "quarter": 4, "h": 2, "half": 2}
_FISCAL = {"fy", "ay", "sy"}
_BACKWARDS = {"ago", "before", "prior", "lag", "minu"}
_YEAR = r"(1[89]|2[01])\d\d"


class Timeline(NamedTuple):
    """Labels from the earliest to the latest, and whether that order is only a guess."""

    order: list[Any]
    guessed: bool


def order_in_time(values: pd.Series, labels: Sequence[Any], fitted: Sequence[Any] = ()) -> Timeline:
    """Order some `labels` of the domain column `values`, with those of any `fitted` sources.

    An order that the user gave the column stands. Labels that do not tell the time keep the
    column's sorted order, as a guess.
    """
    levels, wanted = read_labels(values).levels, {*labels, *fitted}
    own = [label for label in levels if label in wanted]
    outside = [label for label in fitted if label not in levels]
    stands = _has_own_order(values, levels)
    if stands and not outside:
        return Timeline(own, False)
    read = _read([*outside, *own], outside)
    if read is not None and (not stands or [v for v in read.order if v in own] == own):
        return read
    if _is_sorted(levels) and (_is_sorted(fitted) or not _has_text(fitted)):
        with suppress(TypeError):
            return Timeline(sorted([*outside, *own]), True)
    return Timeline([*outside, *own], True)


def _has_text(labels: Sequence[Any]) -> bool:
    parts = (part for v in labels for part in (v if isinstance(v, tuple) else [v]))
    return any(isinstance(part, str | bytes) for part in parts)


def _is_sorted(labels: Sequence[Any]) -> bool:
    with suppress(TypeError):
        return list(labels) == sorted(labels)
    return False


def _has_own_order(values: pd.Series, levels: list[Any]) -> bool:
    """Tell a chosen order from the sorted one that ``astype("category")`` gives."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return False
    return bool(values.dtype.ordered) or values.name == DOMAIN_KEY or not _is_sorted(levels)


def _read(labels: list[Any], archive: list[Any]) -> Timeline | None:
    """Give the order on which every reading of the labels agrees, if there is one."""
    if len(labels) == 1 or not _has_text(labels):
        with suppress(TypeError):
            return Timeline(sorted(labels), False)
    texts = [unicodedata.normalize("NFKC", label_text(decoded(v))).casefold() for v in labels]
    fields = _fields(texts)
    numbers = _signed_numbers(texts)
    if numbers is not None and not _BACKWARDS.intersection(_tokens(texts[0])):
        readings = [[numbers]]
    else:
        readings = [] if fields is None else _readings(fields)
    orders = {tuple(np.lexsort(keys[::-1])) for keys in readings}
    if len(orders) != 1 or len(set(zip(*readings[0], strict=True))) < len(labels):
        return None
    order = [labels[i] for i in orders.pop()]
    if fields is None or fields.cycle is None:
        return Timeline(order, False)
    return _around_new_year(order, np.sort(readings[0][0]), fields.cycle, archive)


def _around_new_year(order: list[Any], places: Array, cycle: int, archive: list[Any]) -> Timeline:
    """Let months or quarters with no year run over New Year, where they seem to."""
    gaps = np.flatnonzero(np.diff(places, append=places[0] + cycle) > 1)
    if archive:
        start = order.index(archive[0])
        turned = order[start:] + order[:start]
        if start and turned[: len(archive)] == archive:
            return Timeline(turned, not set(gaps) <= {start - 1})
    if cycle == 12 and len(gaps) == 1 and gaps[0] < len(order) - 1:
        return Timeline(order[gaps[0] + 1 :] + order[: gaps[0] + 1], True)
    return Timeline(order, False)


def _signed_numbers(texts: list[str]) -> Array | None:
    """Read one number with a sign or decimals, as in "day -7", amid the same words."""
    found = [re.fullmatch(r"(\D*?)([-+]?\d+(?:\.\d+)?)(\D*)", t.replace("−", "-")) for t in texts]
    parts = [match.groups() for match in found if match]
    if len(parts) < len(texts) or len({(a, tuple(_tokens(b))) for a, _, b in parts}) > 1:
        return None
    numbers = [number for _, number, _ in parts]
    if all(n.isdigit() for n in numbers) or any(
        re.fullmatch(rf"-?({_YEAR}\.\d\d?|\d\d?\.{_YEAR})", n) for n in numbers
    ):
        return None
    # In "wave-1" and "wave-2" it is a hyphen.
    if parts[0][0][-1:].strip() and all(n.startswith("-") for n in numbers):
        return None
    return np.array(numbers, dtype=float)


class _Fields(NamedTuple):
    """What labels of one pattern hold. Each array has a value for each label."""

    words: list[str]
    numbers: list[Array]  # as text, since "01" and "1" say different things
    month: Array | None
    season: Array | None

    @property
    def cycle(self) -> int | None:
        """How many such periods make a year, if the labels name no year."""
        if self.month is not None and not self.numbers:
            return 12
        if len(self.numbers) == 1 and len(self.words) == 1 and self.words[0] in _PARTS_OF_YEAR:
            size = _PARTS_OF_YEAR[self.words[0]]
            return size if _within(self.numbers[0].astype(float), size) else None
        return None


def _tokens(text: str) -> list[str]:
    """Split into numbers and words, without the endings of ordinals and plurals."""
    plain = re.sub(r"(?<=\d)(st|nd|rd|th)\b|(?<=[a-z]{3})s\b", "", text)
    return re.findall(r"[0-9]+|[^\W\d_]+", plain)


def _fields(texts: list[str]) -> _Fields | None:
    rows = [_tokens(text) for text in texts]
    if len({len(row) for row in rows}) > 1:
        return None
    words, numbers, months, seasons = [], [], [], []
    for tokens in zip(*rows, strict=True):
        if all(token.isdecimal() for token in tokens):
            numbers.append(np.array(tokens))
        elif all(token in _MONTHS for token in tokens):
            months.append(np.array([_MONTHS[token] for token in tokens]))
        elif all(token in _SEASONS for token in tokens):
            seasons.append(np.array([_SEASONS[token] for token in tokens]))
        elif len(set(tokens)) == 1 and tokens[0] not in _BACKWARDS:
            words.append(tokens[0])
        else:
            return None
    return _Fields(words, numbers, next(iter(months), None), next(iter(seasons), None))


def _all_match(pattern: str, column: Array) -> bool:
    return all(re.fullmatch(pattern, text) for text in column)


def _within(values: Array, most: int) -> bool:
    return bool(((values >= 1) & (values <= most)).all())


def _years(column: Array) -> Array:
    """Count two-digit years on from the end of their longest gap, so that 99 is before 00."""
    values = column.astype(float)
    if values.max() >= 100:
        return np.where(values < 69, values + 2000, np.where(values < 100, values + 1900, values))
    years = np.unique(values)
    first = years[np.diff(years, prepend=years[-1] - 100).argmax()]
    return first + (values - first) % 100


def _readings(fields: _Fields) -> list[list[Array]]:
    """Give the keys to sort by, the largest unit first, for each way to read the labels."""
    columns, spans_years = list(fields.numbers), False
    for i in range(len(columns) - 1, 0, -1):
        # The second year of 2019-20 says nothing new.
        pair = columns[i - 1 : i + 1]
        if (
            all(_all_match(rf"\d\d|{_YEAR}", c) for c in pair)
            and ((pair[1].astype(float) - pair[0].astype(float)) % 100 == 1).all()
            and len(set(pair[0])) > 1
        ):
            del columns[i]
            spans_years = True
    fiscal = spans_years or bool(_FISCAL.intersection(fields.words))
    year = next((i for i, c in enumerate(columns) if _all_match(_YEAR, c)), None)
    if fields.season is not None:
        if len(columns) != 1 or fiscal:
            return []
        # Winter may open a year or close it.
        return [[_years(columns[0]), s] for s in (fields.season, (fields.season - 1) % 4)]
    if fields.month is not None:
        # A fiscal year may start in any month.
        return [] if fiscal else _with_month(fields.month, columns, year)
    values = [column.astype(float) for column in columns]
    if year is not None:
        before, after = values[:year], values[year + 1 :]
        if len(before) == 2:
            return [[*date, *after] for date in _dates(values[year], *before)]
        return [[values[year], *before, *after]] if len(before) < 2 else []
    return _without_century(fields.words, columns, fiscal)


def _with_month(month: Array, columns: list[Array], year: int | None) -> list[list[Array]]:
    values = [column.astype(float) for column in columns]
    if year is not None:
        return [[values[year], month, *values[:year], *values[year + 1 :]]]
    if not columns:
        return [[month]]
    short_year = _all_match(r"\d\d", columns[-1])
    as_years = [[_years(columns[-1]), month, *values[:-1]]] if short_year else []
    # In Jan-21 the number is a year if the years follow each other, and may otherwise be a day.
    in_a_row = short_year and (np.diff(np.unique(_years(columns[-1]))) == 1).all()
    if len(columns) > 1 or in_a_row or not _within(values[0], 31):
        return as_years
    return [] if {1, 12} <= set(month) else [*as_years, [month, values[0]]]


def _dates(year: Array, first: Array, second: Array) -> list[list[Array]]:
    """Give those of month/day and day/month that are dates in every label."""
    pairs = ((first, second), (second, first))
    return [[year, m, d] for m, d in pairs if _within(m, 12) and _within(d, 31)]


def _without_century(words: list[str], columns: list[Array], fiscal: bool) -> list[list[Array]]:
    values = [column.astype(float) for column in columns]
    short = [i for i, column in enumerate(columns) if _all_match(r"\d\d", column)]
    if len(columns) == 1:
        if _all_match(rf"\d{{1,4}}{_YEAR}", columns[0]) and not _all_match(
            rf"{_YEAR}(\d\d){{1,2}}", columns[0]
        ):
            return []
        as_years = short and (fiscal or {"99", "00"} <= set(columns[0]))
        return [[_years(columns[0])] if as_years else values]
    if len(columns) == 2:
        if len(short) == 1 and (fiscal or _PARTS_OF_YEAR.keys() & set(words)):
            return [[_years(columns[short[0]]), values[1 - short[0]]]]
        return [values] if words[:1] in (["year"], ["y"]) else [values, values[::-1]]
    if len(columns) != 3:
        return []
    year_last = _dates(_years(columns[2]), *values[:2]) if 2 in short else []
    year_first = 0 in short and _within(values[1], 12) and _within(values[2], 31)
    return [*year_last, [_years(columns[0]), *values[1:]]] if year_first else year_last
