"""Rows as a working model needs them: with their labels, or without."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.models.matrices import labels_of, stacked
from guardstats.models.sampling import SamplingDesign


@dataclass(frozen=True)
class Population:
    """Rows to average over: `design` is (N, p); the `weights`, (N,), average 1."""

    design: Array
    weights: Array
    offset: Array

    @cached_property
    def share(self) -> Array:
        """The weights, summing to 1."""
        return self.weights / len(self.weights)


@dataclass(frozen=True)
class Sample:
    """Labeled rows with their independent units. The weights average 1 in each domain.

    `design` is (n, p), and the others are (n,). A label may have several rows, as `labels` says.
    """

    design: Any
    outcome: Array
    weights: Array
    units: Array
    offset: Array
    sampling: SamplingDesign = field(default_factory=SamplingDesign)

    @property
    def share(self) -> Array:
        """The weights, summing to 1."""
        return self.weights / self.weights.sum()

    @property
    def labels(self) -> Array:
        """The number of the label that each row belongs to."""
        return labels_of(self.design)[0]

    @property
    def n_labels(self) -> int:
        """The number of labels."""
        return labels_of(self.design)[1]

    @property
    def kish_factor(self) -> float:
        """The factor by which unequal weights multiply a variance."""
        weights = self.weights[np.diff(self.labels, prepend=-1) > 0]
        share = weights / weights.sum()
        return max(len(share) * float(share @ share), 1.0)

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
        name: np.concatenate([getattr(s, name) for s in samples]) for name in _BY_ROW[1:]
    }
    # A sample with no label has an empty array, whatever the others' designs are.
    first, *others = [sample.design for sample in samples if len(sample.outcome)] or [
        samples[0].design
    ]
    return replace(samples[0], design=stacked(first, others), **columns)
