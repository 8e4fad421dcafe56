"""The terms that were chosen from candidates, and how to compute them in new rows."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from guardstats._doubts import announce, doubt, listing
from guardstats._typing import Array
from guardstats.data.columns.frames import column
from guardstats.data.columns.kinds import CleanColumn, clean_column
from guardstats.data.columns.labels import MIN_HOLDERS, read_labels
from guardstats.data.columns.plausibility import refuse
from guardstats.data.formula.evaluation import Factor
from guardstats.exceptions import DataWarning, InputError

# What a derived term is. A candidate in several has the role of the first.
TERM, TARGET_TERM, SCORE, EXPOSURE = ROLES = "term", "target term", "score", "exposure"


@dataclass(frozen=True)
class Feature:
    """A numeric candidate, or the indicator of one `level`. It is `fill` where missing."""

    column: Any
    level: Any = None
    fill: float = 0.0

    @property
    def name(self) -> str:
        """Its name as a term."""
        return str(self.column) if self.level is None else f"{self.column}[{self.level}]"

    def values(self, frame: pd.DataFrame, *, tidy: bool = True) -> Array:
        """Give its value in each row, with NaN where a number is missing."""
        series = column(frame, self.column, "predict")
        if self.level is not None:
            known = [self.level] if isinstance(self.level, str) else []
            labels = read_labels(series, known=known if tidy else None)
            return np.array([*(v == self.level for v in labels.levels), self.fill])[labels.codes]
        is_coded = isinstance(series.dtype, pd.CategoricalDtype)
        cleaned = clean_column(str(self.column), series.astype(object) if is_coded else series)
        if cleaned.has_levels or cleaned.kind == "date" or np.isinf(cleaned.values).any():
            raise InputError(
                f"The candidate {self.column!r} held finite numbers in the fit, and does not here. "
                "Convert it, and set what is unknown to NaN."
            )
        return cleaned.numbers


@dataclass(frozen=True)
class Derived:
    """A term that is `constant` + Σ `weights` × `features`. Its `role` is one of `ROLES`."""

    name: str
    role: str
    features: tuple[Feature, ...]
    weights: Array
    constant: float = 0.0

    @property
    def is_sum(self) -> bool:
        """Whether it is a lasso's sum, and not one feature as it is."""
        return self.role in (SCORE, EXPOSURE)

    def values(self, frame: pd.DataFrame, *, tidy: bool = True) -> Array:
        """Give its value in each row."""
        total = np.full(len(frame), self.constant)
        for feature, weight in zip(self.features, self.weights, strict=True):
            total += weight * np.nan_to_num(feature.values(frame, tidy=tidy), nan=feature.fill)
        return total


@dataclass(frozen=True)
class Candidate:
    """A column that was offered, its `levels` if any, and the `reason` if it was set aside.

    Among the levels, None stands for all that were too rare to be used or named.
    """

    name: Any
    levels: tuple[Any, ...] = ()
    reason: str = ""


@dataclass(frozen=True)
class Chosen:
    """Every candidate, and the terms made of them, which are the last columns of A."""

    candidates: tuple[Candidate, ...] = ()
    terms: tuple[Derived, ...] = ()

    def used_by(self, factors: Iterable[Factor]) -> dict[str, Derived]:
        """Give the terms that some factors read, by name."""
        read = {name for factor in factors for name in factor.columns}
        return {term.name: term for term in self.terms if term.name in read}

    @property
    def saw_target(self) -> bool:
        """Whether the target's labels chose a term."""
        return any(term.role == TARGET_TERM for term in self.terms)

    @property
    def needed(self) -> list[Any]:
        """The columns that a prediction reads."""
        return list(dict.fromkeys(f.column for term in self.terms for f in term.features))

    def features(self, factors: Iterable[Factor]) -> list[Feature]:
        """Give the features of the terms that some factors read."""
        return list(dict.fromkeys(f for t in self.used_by(factors).values() for f in t.features))

    def columns(
        self, frame: pd.DataFrame, factors: Iterable[Factor], *, tidy: bool, trust: Collection[str]
    ) -> dict[str, CleanColumn]:
        """Compute the terms that some factors read, as columns with no missing value."""
        terms, known = self.used_by(factors), np.zeros(len(frame), dtype=bool)
        found = {
            name: CleanColumn("float", term.values(frame, tidy=tidy), known)
            for name, term in terms.items()
        }
        needed, findings = set(self.needed if terms else ()), []
        for candidate in (c for c in self.candidates if c.levels and c.name in needed):
            name, texts = candidate.name, [v for v in candidate.levels if isinstance(v, str)]
            labels = read_labels(column(frame, name, "predict"), known=texts if tidy else None)
            if tidy:
                refuse(name, labels.near_twins(repr(name), labels.codes >= 0, texts), trust)
            counts = np.bincount(labels.codes + 1, minlength=len(labels.levels) + 1)[1:]
            # Where the fit had rare levels, another rare one is no surprise.
            least = MIN_HOLDERS if None in candidate.levels else 1
            present = compress(labels.levels, counts >= least)
            if unseen := [level for level in present if level not in candidate.levels]:
                findings.append(f"{candidate.name!r} has {listing(unseen, 5)}")
        template = "The fit lacked these levels, or nearly, so they count as none of its own: {}."
        announce(doubt(DataWarning, findings, template))
        return found


def sparse_frame(matrix: Any) -> pd.DataFrame:
    """Give a scipy matrix as sparse columns. From version 3, pandas' own way makes zeros NaN."""
    matrix = sparse.csc_array(matrix, dtype=float)
    columns = (matrix[:, j : j + 1] for j in range(matrix.shape[1]))
    frame = pd.DataFrame(dict(enumerate(map(pd.arrays.SparseArray.from_spmatrix, columns))))
    return frame.set_axis(pd.RangeIndex(frame.shape[1]), axis=1)
