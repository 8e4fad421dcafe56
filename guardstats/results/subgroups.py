"""Subgroups of the target's rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.design.columns.labels import read_labels
from guardstats.design.geometry import whiten
from guardstats.design.inputs import Inputs
from guardstats.design.study import Study
from guardstats.exceptions import DataWarning, InputError

MOST_GROUPS = 50


@dataclass(frozen=True)
class Subgroups:
    """The levels of `by`, each with its rows in every imputation's target."""

    name: Any
    rows: dict[Any, list[Array]]
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def of(cls, every: tuple[Inputs, ...], by: Any, scope: Mapping[str, Any]) -> "Subgroups":
        """Read `by` in the target's rows. Without it, they are all one group, None."""
        if by is None:
            return cls(None, {None: [np.arange(inputs.study.target.n_rows) for inputs in every]})
        if isinstance(by, list | tuple) and all(
            isinstance(name, str) and name in every[0].origin.frame for name in by
        ):
            raise InputError(
                f"by takes one column; got {listing(by)}. To cross several, join them into one."
            )
        found = []
        for inputs in every:
            values = inputs.target_column(by, "by", scope)
            read, counted = read_labels(values), inputs.study.target.patient_weights > 0
            present = np.unique(read.codes[(read.codes >= 0) & counted])
            if not 0 < len(present) <= MOST_GROUPS:
                raise InputError(
                    f"by must have 1 to {MOST_GROUPS} values in the target; it has "
                    f"{len(present):,}. Cut a number into bands with pd.cut."
                )
            found.append({read.levels[k]: np.flatnonzero(read.codes == k) for k in present})
        if odd := [level for one in found for level in one if any(level not in f for f in found)]:
            raise InputError(
                f"Only some imputations have rows with by at {listing(set(odd))}. Merge that level."
            )
        lost = np.count_nonzero(read.codes < 0)
        doubts = doubt(
            DataWarning,
            [f"{lost:,}"] if lost else [],
            "by is missing in {} of the target's rows, which are in no subgroup.",
        )
        if (patients := inputs.study.target.patients) is not None:
            pairs = np.unique(np.column_stack([patients.ids, read.codes]), axis=0)
            doubts += doubt(
                DataWarning,
                ["changes within a patient"] if len(pairs) > len(np.unique(patients.ids)) else [],
                "by {}. Each patient counts in the subgroup of their first row.",
            )
        name = by if isinstance(by, str) else values.name
        return cls(name, {level: [one[level] for one in found] for level in found[0]}, doubts)


def rows_at(inputs: Inputs, by: Any, scope: Mapping[str, Any], levels: list[Any]) -> list[Array]:
    """Give the target's rows at each of some levels of `by`, which other rows have too."""
    if by is None:
        return [np.arange(inputs.study.target.n_rows)]
    read = read_labels(inputs.target_column(by, "by", scope))
    codes = {level: k for k, level in enumerate(read.levels)}
    return [np.flatnonzero(read.codes == codes.get(level, -2)) for level in levels]


def is_a_term(study: Study, rows: Array) -> bool:
    """Say whether the formula's terms span the indicator of some of the target's rows."""
    target = study.target
    share = target.weights[rows] / target.n_rows
    projection = whiten((share @ target.matrix[rows, : study.n_terms])[None], study.root)[0]
    return bool(projection @ projection > share.sum() * (1 - 1e-8))
