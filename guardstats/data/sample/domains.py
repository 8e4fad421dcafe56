"""Which rows are the target, and which the sources."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import label_text, listing
from guardstats._typing import Array
from guardstats.data.columns.labels import decoded, place_of, plain, read_labels, recode
from guardstats.data.limits import MANY_SOURCES, MAX_PERIODS, MAX_SOURCES, MIN_SOURCE_LABELS
from guardstats.data.sample.periods import Calendar
from guardstats.exceptions import InputError


@dataclass(frozen=True)
class DomainCodes:
    """The domains in use, the target first.

    `codes` gives each row's position in `labels`, or -1 for a row that takes no part.
    `fitted` names the sources without rows. `in_time` is the domain column, if it holds periods.
    If a column of periods goes with the sites, `cells` has each row's place in its `calendar`.
    """

    labels: list[Any]
    codes: Array
    n_without: int = 0
    findings: list[str] = field(default_factory=list)
    in_time: pd.Series | None = None
    fitted: list[Any] = field(default_factory=list)
    named: bool = False
    left_out: tuple[str, ...] = ()
    cells: Array | None = None
    cell_calendar: Calendar | None = None

    @property
    def calendar(self) -> Calendar | None:
        """The periods, if there are any."""
        if self.in_time is None:
            return self.cell_calendar
        return Calendar.of(self.in_time, self.labels, self.labels[0], self.fitted)

    def without_small(self, reasons: dict[int, str]) -> "DomainCodes":
        """Leave out sources that are too small, unless the caller asked for them."""
        if not reasons:
            return self
        found = tuple(f"{listing([self.labels[i]])} has {why}" for i, why in reasons.items())
        rest = [i for i in range(len(self.labels)) if i not in reasons]
        asked_for = [i for i in reasons if self.labels[i] != earlier_label(self.labels[0])]
        if (self.named and asked_for) or (len(rest) == 1 and not self.fitted):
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


def present_domains(
    values: pd.Series, chosen: Array, argument: str = "domain"
) -> tuple[Array, list[Any], list[str]]:
    """Give codes and labels for the domains with a chosen row, in their order, and any doubts."""
    read = read_labels(values)
    codes, size = np.where(chosen, read.codes, -1), len(read.levels)
    used = np.flatnonzero(np.bincount(codes + 1, minlength=size + 1)[1:])
    findings = read.findings(argument, chosen)
    return recode(codes, used, size), [read.levels[i] for i in used], findings


def places_among(values: pd.Series, labels: Sequence[Any]) -> Array:
    """Give each row's position among some domains; -1 for any other, or for none."""
    read = read_labels(values, known=None)
    return np.array([*(place_of(level, labels) for level in read.levels), -1])[read.codes]


def find_domain(wanted: Any, labels: list[Any], argument: str) -> int:
    """Locate a domain that an argument names."""
    if (position := place_of(wanted, labels)) >= 0:
        return position
    wanted = decoded(plain(wanted))
    types = " and ".join(sorted({type(label).__name__ for label in labels}))
    raise InputError(
        f"{argument} {wanted!r} ({type(wanted).__name__}) is not among the domains. "
        f"Choose from those present ({types or 'none'}): {listing(labels, 40)}."
    )


def as_list(values: Any) -> list[Any]:
    """Let one label stand for a list of one."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if several else [values]


def refuse_too_many(codes: Array, n_sources: int) -> None:
    """Stop before an id column, given as the domain, takes the memory or the day.

    `codes` has each row's domain, or -1. Among many domains, ids show by their few rows.
    """
    sizes = np.bincount(codes[codes >= 0])
    if n_sources > MAX_SOURCES:
        fault = f"the limit is {MAX_SOURCES:,}"
    elif n_sources > MANY_SOURCES and np.mean(sizes[codes[codes >= 0]] < MIN_SOURCE_LABELS) > 0.5:
        fault = f"most rows are in one of under {MIN_SOURCE_LABELS} rows"
    else:
        return
    raise InputError(
        f"domain gives {n_sources:,} sources; {fault}. It should name a population such as a year "
        "or a site. If it is a patient id, pass it as groups=."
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
        refuse_too_many(codes, len(labels) - 1)
    first = find_domain(target, labels, "target")
    if sources is None:
        rest = [i for i in range(len(labels)) if i != first]
    else:
        rest = [
            find_domain(source, labels, "source")
            for source in as_list(sources)
            if source in labels or source not in fitted
        ]
        refuse_too_many(recode(codes, rest, len(labels)), len(rest) + len(fitted))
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


def earlier_label(site: Any) -> str:
    """Name the source that a site's other periods make."""
    return f"{label_text(site)} (other periods)"


def site_and_period(values: pd.Series, chosen: Array, target: Any) -> tuple[Any, Any]:
    """Split a target that is a pair. A site alone, whose own name may be a pair, has no period."""
    is_pair = isinstance(target, tuple | list) and len(target) == 2
    if is_pair and place_of(tuple(target), present_domains(values, chosen)[1]) < 0:
        return target[0], target[1]
    return target, None


def in_one_period(sites: DomainCodes, periods: pd.Series, wanted: Any) -> DomainCodes:
    """Narrow the target to the `wanted` period, and leave out later ones; or else to its last.

    Its other periods become the first source.
    """
    cells, labels, findings = present_domains(periods, sites.codes >= 0, "period")
    if len(labels) > MAX_PERIODS:
        raise InputError(
            f"period has {len(labels):,} values; the limit is {MAX_PERIODS}. Round it to the "
            'month or the quarter, as in dates.dt.to_period("Q").'
        )
    own = np.unique(cells[(sites.codes == 0) & (cells >= 0)])
    if not len(own):
        raise InputError(f"period is missing in every row of {listing(sites.labels[:1])}.")
    times, last = Calendar.of(periods, labels, labels[0]).time_of(labels), np.inf
    now = own[times[own].argmax()]
    if wanted is not None:
        now = own[find_domain(wanted, [labels[i] for i in own], "The target's period")]
        last = times[now]
    in_use = [labels[i] for i in np.flatnonzero(times <= last)]
    calendar = Calendar.of(periods, in_use, labels[now])
    places = [calendar.labels.index(label) if label in in_use else -1 for label in labels]
    places_of_rows = np.array([*places, -1])[cells]
    codes = np.where((sites.codes == 0) & (cells == now), 0, sites.codes + 1)
    codes[places_of_rows < 0] = -1
    names = [sites.labels[0], earlier_label(sites.labels[0]), *sites.labels[1:]]
    # A site that joined later has no row left.
    present = np.flatnonzero(np.bincount(codes + 1)[1:])
    return replace(
        sites,
        labels=[names[i] for i in present],
        codes=recode(codes, present, len(names)),
        n_without=sites.n_without + int(((sites.codes >= 0) & (cells < 0)).sum()),
        findings=sites.findings + findings,
        cells=places_of_rows,
        cell_calendar=calendar,
    )
