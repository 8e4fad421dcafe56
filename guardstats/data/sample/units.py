"""The independent units: rows, clusters or a survey's clusters; and which rows are one patient."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.data.columns.labels import Labels, read_labels
from guardstats.data.sample.rows import label_of
from guardstats.exceptions import InputError, StrataWarning
from guardstats.models.sampling import Clusters, SamplingDesign, Strata

_ROUNDING = 1e-10
# Fewer continued rows than this share move an average over patients too little to mention.
_LEAST_CONTINUED = 0.05
_ADVICE = "name the patient with subject="


@dataclass(frozen=True)
class Clustering:
    """The codes of `groups` and `strata` in every row of the data, used or not."""

    names: dict[str, Any]
    groups: Labels | None
    strata: Labels | None

    @classmethod
    def read(cls, groups: pd.Series | None, strata: pd.Series | None) -> "Clustering":
        """Code the ids. Equal ones in different strata are different clusters."""
        given = {"groups": groups, "strata": strata}
        names = {argument: s.name for argument, s in given.items() if s is not None}
        return cls(names, *(None if s is None else _codes(s) for s in given.values()))

    @cached_property
    def clusters(self) -> Array | None:
        """Each row's cluster, or -1; None if every row stands alone."""
        if self.groups is None or self.strata is None:
            return None if self.groups is None else self.groups.codes
        inner, outer = self.groups.codes, self.strata.codes.astype(np.int64)
        pairs = pd.factorize(outer * (inner.max() + 2) + inner)[0]
        return np.where((inner < 0) | (outer < 0), -1, pairs)

    def number(self, rows: list[Array], ranks: Array) -> tuple[list[Array], SamplingDesign]:
        """Number the units by first appearance, taking the domains by rank; choose the design."""
        by_rank = np.argsort(ranks)
        ordered = np.concatenate([rows[i] for i in by_rank])
        for argument, labels in (("groups", self.groups), ("strata", self.strata)):
            if labels is not None:
                _require_ids(argument, labels, self.names[argument], ordered)
        clusters = ordered if self.clusters is None else self.clusters[ordered]
        units = pd.factorize(clusters)[0]
        pieces = np.split(units, np.cumsum([len(rows[i]) for i in by_rank])[:-1])
        return [pieces[rank] for rank in ranks], self._design(ordered, units)

    def _design(self, ordered: Array, units: Array) -> SamplingDesign:
        if self.strata is None:
            return SamplingDesign() if self.groups is None else Clusters()
        codes = self.strata.codes
        of_unit = np.empty(units.max() + 1, dtype=np.intp)
        of_unit[units] = codes[ordered]
        known = codes >= 0 if self.clusters is None else self.clusters >= 0
        each = codes[known]
        if self.clusters is not None:
            each = each[np.unique(self.clusters[known], return_index=True)[1]]
        return Strata(self.clusters is not None, of_unit=of_unit, sizes=np.bincount(each))

    def doubts(self, design: SamplingDesign, n_units: int) -> tuple[Doubt, ...]:
        """Doubt a stratum of one unit, and units that seem to be numbered within strata."""
        if not isinstance(design, Strata):
            return doubt(
                StrataWarning,
                [str(n_units)] if design.clustered and n_units <= 3 else [],
                "groups has only {} values. If a survey numbers its units within each stratum, as "
                "NHANES does, pass strata= too.",
            )
        n_lone = int((design.sizes[np.unique(design.of_unit)] == 1).sum())
        return doubt(
            StrataWarning,
            [f"{n_lone:,}"] if n_lone else [],
            "Strata with a single unit: {}. Such a unit is measured from the overall mean, not its "
            "stratum's, which is conservative. For a subpopulation, keep all rows and use subset=.",
        )


def _codes(series: pd.Series) -> Labels:
    # Numbers need no levels, and there may be very many.
    return (
        Labels(pd.factorize(series)[0], []) if series.dtype.kind in "iuf" else read_labels(series)
    )


def _require_ids(argument: str, labels: Labels, name: Any, rows: Array) -> None:
    n_missing = (labels.codes[rows] < 0).sum()
    if n_missing:
        blank = "blank or " if labels.blank is not None and labels.blank[rows].any() else ""
        wanted = (
            "a cluster id, a new one if it stands alone" if argument == "groups" else "a stratum"
        )
        raise InputError(
            f"{label_of(argument, name)} is {blank}missing in {n_missing:,} row(s). Give each row "
            f"{wanted}, or leave those rows out."
        )


@dataclass(frozen=True)
class Patients:
    """Each row's patient and a mark on each one's first row, (n,); `named` if `subject` said so."""

    ids: Array
    starts: Array
    named: bool

    @classmethod
    def of(cls, ids: Array, times: Array, *, named: bool) -> "Patients | None":
        """Find the first rows by entry. Give None if every row is a patient."""
        later = _successions(ids, times)[1]
        return cls(ids, ~np.isin(np.arange(len(ids)), later), named) if len(later) else None

    def take(self, rows: Array) -> "Patients":
        """Give some of the rows."""
        return Patients(self.ids[rows], self.starts[rows], self.named)


def _successions(ids: Array, times: Array) -> tuple[Array, Array]:
    """Give the pairs of rows that follow one another within an id, by entry and then exit."""
    order = np.lexsort((times[:, 1], times[:, 0], ids))
    same = np.diff(ids[order]) == 0
    return order[:-1][same], order[1:][same]


def _gaps(ids: Array, times: Array) -> tuple[Array, Array]:
    """Give each followed row that has one before it, and the sign of the time between the two."""
    followed = np.flatnonzero(~np.isnan(times[:, 1]))
    before, after = (followed[rows] for rows in _successions(ids[followed], times[followed]))
    gaps = times[after, 0] - times[before, 1]
    return after, np.sign(gaps) * (np.abs(gaps) > _ROUNDING * times[before, 1])


def named_patients(subject: pd.Series, times: Array) -> Patients | None:
    """Read one domain's `subject`. `times` is entry and exit, (n, 2), with NaN if unlabeled."""
    label, ids = label_of("subject", subject.name), read_labels(subject).codes
    if (ids < 0).any():
        raise InputError(
            f"{label} is missing in {(ids < 0).sum():,} row(s). Give each row its patient's id."
        )
    rows, gaps = _gaps(ids, times)
    if len(twice := subject.iloc[rows[gaps < 0]].unique()):
        raise InputError(
            f"{label} has rows that overlap in time, for {listing(twice.tolist(), 5)}. "
            "Give each row the time at which it begins, with entry=, and remove any duplicates. "
            "If ids are numbered anew in each hospital, join the two columns into one id."
        )
    return Patients.of(ids, times, named=True)


def guessed_patients(units: list[Array], times: list[Array]) -> list[Patients | None]:
    """Take a domain's clusters for its patients, if their rows follow on and none overlap.

    A domain whose labeled rows are each alone in their cluster goes by the other domains.
    """
    gaps = [_gaps(*of_domain)[1] for of_domain in zip(units, times, strict=True)]
    apart = [(g >= 0).all() and (t[:, 0] > 0).any() for g, t in zip(gaps, times, strict=True)]
    any_follow_on = any(map(len, compress(gaps, apart)))
    return [
        Patients.of(ids, own, named=False) if is_apart and any_follow_on else None
        for ids, own, is_apart in zip(units, times, apart, strict=True)
    ]


def guess_findings(patients: Patients | None, clusters: Array | None, times: Array) -> list[str]:
    """Describe how one domain's rows contradict the guess of which are one patient."""
    if patients is not None:
        gaps = _gaps(patients.ids, times)[1]
        if (gaps > 0).sum() <= max(len(gaps) / 2, _LEAST_CONTINUED * len(times)):
            return []
        return [
            "each of the groups is taken as a patient, and averages use its first row, though its "
            f"rows seldom begin where the last one ends: {_ADVICE}"
        ]
    gaps = np.zeros(0) if clusters is None else _gaps(clusters, times)[1]
    if 0 < (n_overlaps := (gaps < 0).sum()) < (gaps == 0).sum():
        return [
            f"{n_overlaps:,} row(s) begin before the last row of their group ends, though most "
            "begin just then, so each row of that domain counts as a patient: correct those "
            f"times, or if a group has several patients, {_ADVICE}"
        ]
    followed = ~np.isnan(times[:, 1])
    clusters = np.zeros(len(times), dtype=int) if clusters is None else clusters
    if not _rows_continue(clusters[followed], times[followed]):
        return []
    return [
        "many rows begin just as another ends, yet each row counts as a patient in averages and in "
        f"validation: if patients have several rows, {_ADVICE}"
    ]


def _rows_continue(clusters: Array, times: Array) -> bool:
    """Say whether entries meet exits in their cluster: all the late ones, or more than by chance.

    With whole years of age, many meet by chance; but as many would if the entries came a year on.
    """
    late = times[:, 0] > times[:, 0].min(initial=np.inf)
    if (n_late := late.sum()) <= max(_LEAST_CONTINUED * len(times), 2):
        return False
    tick, steps = times.max() * 1e-9, np.diff(np.unique(times))

    def tally(rows: Array | slice, moments: Array) -> pd.Series:
        table = {"cluster": clusters[rows], "time": np.rint(moments[rows] / tick)}
        return pd.DataFrame(table).value_counts()

    def n_met(entries: Array) -> int:
        counts = tally(late, entries)
        return int(np.minimum(counts, exits.reindex(counts.index, fill_value=0)).sum())

    exits = tally(slice(None), times[:, 1])
    met = n_met(times[:, 0])
    by_chance = n_met(times[:, 0] + steps[steps > 2 * tick].min(initial=times.max()))
    beyond_chance = met - by_chance - 3 * np.sqrt(by_chance)
    return met >= (1 - _LEAST_CONTINUED) * n_late or beyond_chance > _LEAST_CONTINUED * len(times)
