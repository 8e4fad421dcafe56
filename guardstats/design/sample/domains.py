"""Which rows are the target, and which the sources."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.columns.labels import decoded, plain, read_labels, recode
from guardstats.design.limits import MAX_SOURCES, MIN_SOURCE_LABELS
from guardstats.design.sample.periods import order_in_time
from guardstats.exceptions import InputError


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
    return -1


def places_among(values: pd.Series, labels: Sequence[Any]) -> Array:
    """Give each row's position among some domains; -1 for any other, or for none."""
    read = read_labels(values)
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
    if sources is None and values.dtype.kind != "O":
        refuse_too_many(values[chosen].nunique() - 1)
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
