"""Labeled rows, as a regression needs them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.families.strata import Strata


@dataclass(frozen=True)
class Sample:
    """Rows with their independent units and offsets. The weights average 1 in each domain."""

    design: Array
    outcome: Array
    weights: Array
    units: Array
    offset: Array
    strata: Strata | None = None

    @property
    def share(self) -> Array:
        """The weights, summing to 1."""
        return self.weights / self.weights.sum()

    def take(self, rows: Array) -> "Sample":
        """Give some of the rows."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    def folds(self, n_folds: int, rng: np.random.Generator) -> Array:
        """Deal the rows into folds, keeping each cluster whole."""
        distinct, unit = np.unique(self.units, return_inverse=True)
        return (rng.permutation(len(distinct)) % n_folds)[unit]


_BY_ROW = ("design", "outcome", "weights", "units", "offset")


def distinct_units(units: Array) -> Array:
    """Give what ``np.unique`` does. It hashes, which for so many values is ten times slower."""
    ordered = np.sort(units)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def stack(samples: Sequence[Sample]) -> Sample:
    """Pool samples."""
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(s, name) for s in samples]) for name in _BY_ROW
    }
    return replace(samples[0], **columns)
