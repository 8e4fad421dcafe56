"""Which rows are the target and which the sources, and the order of periods in time."""

import datetime
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from guardstats._doubts import label_text, listing
from guardstats._typing import Array
from guardstats.data.columns.frames import DOMAIN_KEY
from guardstats.data.columns.labels import decoded, normal_form, plain, read_labels, recode
from guardstats.data.limits import MAX_SOURCES, MIN_SOURCE_LABELS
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


@dataclass(frozen=True)
class DomainCodes:
    """The domains in use, the target first.

    `codes` gives each row's position in `labels`, or -1 for a row that takes no part.
    `fitted` names the sources without rows. `in_time` is the domain column, if it holds periods.
    """

    labels: list[Any]
    codes: Array
    n_without: int
    findings: list[str]
    in_time: pd.Series | None
    fitted: list[Any]
    named: bool
    left_out: tuple[str, ...] = ()

    @property
    def periods(self) -> Array | None:
        """The rank in time of each domain, and then of each fitted source, if they are periods."""
        if self.in_time is None:
            return None
        order = order_in_time(self.in_time, self.labels, self.fitted).settled()
        return np.array([order.index(label) for label in (*self.labels, *self.fitted)])

    def without_small(self, reasons: dict[int, str]) -> "DomainCodes":
        """Leave out sources that are too small, unless the caller asked for them."""
        if not reasons:
            return self
        found = tuple(f"{listing([self.labels[i]])} has {why}" for i, why in reasons.items())
        rest = [i for i in range(len(self.labels)) if i not in reasons]
        if self.named or (len(rest) == 1 and not self.fitted):
            way_out = "take them out of sources=" if self.named else "add a larger source"
            raise InputError(
                f"Too few labels to cross-fit: source {'; '.join(found[:20])}. Each needs "
                f"{MIN_SOURCE_LABELS} with every covariate. Merge small domains, or {way_out}."
            )
        return replace(
            self,
            labels=[self.labels[i] for i in rest],
            codes=recode(self.codes, rest, len(self.labels)),
            left_out=self.left_out + found,
        )


def present_domains(values: pd.Series, chosen: Array) -> tuple[Array, list[Any], list[str]]:
    """Give codes and labels for the domains with a chosen row, in their order, and any doubts."""
    read = read_labels(values)
    codes, size = np.where(chosen, read.codes, -1), len(read.levels)
    used = np.flatnonzero(np.bincount(codes + 1, minlength=size + 1)[1:])
    findings = read.findings("domain", chosen)
    return recode(codes, used, size), [read.levels[i] for i in used], findings


def _place_of(wanted: Any, labels: Sequence[Any]) -> int:
    """Locate a domain, or give -1: numbers match by value, and dates in any of their spellings."""
    wanted = decoded(plain(wanted))
    if np.ndim(wanted) == 0 or isinstance(wanted, tuple):
        for position, label in enumerate(labels):
            if wanted is not pd.NA and (decoded(label) == wanted or _same_date(label, wanted)):
                return position
    if isinstance(wanted, str):
        forms = [normal_form(label) if isinstance(label, str) else None for label in labels]
        return forms.index(normal_form(wanted)) if normal_form(wanted) in forms else -1
    return -1


def places_among(values: pd.Series, labels: Sequence[Any]) -> Array:
    """Give each row's position among some domains; -1 for any other, or for none."""
    read = read_labels(values, known=None)
    return np.array([*(_place_of(level, labels) for level in read.levels), -1])[read.codes]


def find_domain(wanted: Any, labels: list[Any], argument: str) -> int:
    """Locate a domain that an argument names."""
    if (position := _place_of(wanted, labels)) >= 0:
        return position
    wanted = decoded(plain(wanted))
    types = " and ".join(sorted({type(label).__name__ for label in labels}))
    raise InputError(
        f"{argument} {wanted!r} ({type(wanted).__name__}) is not among the domains. "
        f"Choose from those present ({types or 'none'}): {listing(labels, 40)}."
    )


def _same_date(label: Any, wanted: Any) -> bool:
    if not isinstance(wanted, str | datetime.date):
        return False
    try:
        if isinstance(label, pd.Period):
            return bool(label == pd.Period(wanted, freq=label.freqstr))
        if not isinstance(label, datetime.date):
            return False
        have, want = pd.Timestamp(label), pd.Timestamp(wanted)
        # A time without a zone means the clock time in the column's.
        return have == want or (want.tz is None and have.tz_localize(None) == want)
    except ValueError:
        return False


def as_list(values: Any) -> list[Any]:
    """Let one label stand for a list of one."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if several else [values]


def refuse_too_many(n_sources: int) -> None:
    """Stop before an id column, given as the domain, takes the memory."""
    if n_sources > MAX_SOURCES:
        raise InputError(
            f"domain gives {n_sources:,} sources; the limit is {MAX_SOURCES}. It should name a "
            "population such as a year or a site. If it is a patient id, pass it as groups=."
        )


def choose_domains(
    values: pd.Series,
    chosen: Array,
    target: Any,
    sources: Any,
    fitted: Sequence[Any],
    *,
    ordered: bool = False,
) -> DomainCodes:
    """Order the domains as target, then sources, and code the rows."""
    codes, labels, findings = present_domains(values, chosen)
    if sources is None:
        refuse_too_many(len(labels) - 1)
    first = find_domain(target, labels, "target")
    if sources is None:
        rest = [i for i in range(len(labels)) if i != first]
    else:
        rest = [
            find_domain(source, labels, "source")
            for source in as_list(sources)
            if source in labels or source not in fitted
        ]
        refuse_too_many(len(rest) + len(fitted))
        if isinstance(sources, set | frozenset):
            rest.sort()
    if first in rest:
        raise InputError(f"The target {listing([labels[first]])} is in sources. Take it out.")
    if len(set(rest)) < len(rest):
        twice = listing(labels[i] for i in sorted(set(rest)) if rest.count(i) > 1)
        raise InputError(f"sources names {twice} more than once. List each source once.")
    twice = listing(labels[i] for i in (first, *rest) if labels[i] in fitted)
    if twice:
        raise InputError(
            f"{twice} is in fitted_sources and also has rows, so it would count twice. Leave out "
            "one or the other."
        )
    order = [first, *rest]
    return DomainCodes(
        labels=[labels[i] for i in order],
        codes=recode(codes, order, len(labels)),
        n_without=int((chosen & (codes < 0)).sum()),
        findings=findings,
        in_time=values if ordered else None,
        fitted=list(fitted),
        named=sources is not None,
    )
