"""The independent units: rows, clusters, or a survey's clusters within its strata."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.design.columns.labels import Labels, read_labels
from guardstats.exceptions import InputError, StrataWarning
from guardstats.samples.designs import Clusters, SamplingDesign, Strata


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

    def _given(self) -> Iterator[tuple[str, Labels, Any]]:
        for argument, labels in (("groups", self.groups), ("strata", self.strata)):
            if labels is not None:
                yield argument, labels, self.names[argument]

    def number(self, rows: list[Array], ranks: Array) -> tuple[list[Array], SamplingDesign]:
        """Number the units by first appearance, taking the domains by rank; choose the design."""
        by_rank = np.argsort(ranks)
        ordered = np.concatenate([rows[i] for i in by_rank])
        for argument, labels, name in self._given():
            _require_ids(argument, labels, name, ordered)
        units = (
            np.arange(len(ordered))
            if self.clusters is None
            else pd.factorize(self.clusters[ordered])[0]
        )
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

    def findings(self, rows: Array) -> list[str]:
        """Describe ids that look like missing values."""
        return [
            f
            for argument, labels, _ in self._given()
            for f in labels.findings(argument, rows, ids=True)
        ]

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
        named = "" if name is None else f" ({listing([name])})"
        blank = "blank or " if labels.blank is not None and labels.blank[rows].any() else ""
        wanted = (
            "a cluster id, a new one if it stands alone" if argument == "groups" else "a stratum"
        )
        raise InputError(
            f"{argument}{named} is {blank}missing in {n_missing:,} row(s). Give each row {wanted}, "
            "or leave those rows out."
        )
