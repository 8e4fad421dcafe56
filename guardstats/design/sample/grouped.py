"""Grouped data: the counts of a table's cells, and the people whom they stand for."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.limits import MAX_PEOPLE
from guardstats.design.sample.rows import refuse_faults
from guardstats.exceptions import InputError

_TOTAL = re.compile(
    r"n|size|count|(n_?)?(tot|total|trials|pop|population|people|patients|at_?risk|denom\w*)", re.I
)
_MAX_CELLS = 100_000


@dataclass(frozen=True)
class People:
    """Each person's row of the table, with its label; and 1 or 0 if events were counted."""

    cells: Array
    index: pd.Index
    events: Array | None = None

    def take(self, series: pd.Series) -> pd.Series:
        """Give each person the value of their cell."""
        values = series.array.take(self.cells)
        return pd.Series(values, self.index, dtype=series.dtype, name=series.name, copy=False)


def whole_counts(label: str, values: Array, in_use: Array, advice: str) -> Array:
    """Refuse what is no count in the rows in use; in the others it becomes NaN."""
    whole = np.rint(values)
    faults = {
        "negative": whole < 0,
        "infinite": np.isinf(values),
        # A proportion times a total is whole only up to rounding.
        "not a whole number": ~np.isclose(values, whole, rtol=0, atol=1e-6, equal_nan=True),
    }
    if (faults["not a whole number"] & in_use).any():
        advice += " If a point marks thousands, read the file with thousands='.'."
    refuse_faults(
        label, faults, in_use, f"A count of people must be whole and not negative. {advice}"
    )
    return np.where(np.any(list(faults.values()), axis=0), np.nan, whole)


def require_both(names: list[str], counts: list[Array], in_use: Array, index: pd.Index) -> None:
    """Refuse a cell that lacks a count, since its number of people is then unknown."""
    absent = [np.isnan(values) & in_use for values in counts]
    for i in (0, 1):
        if (alone := absent[i] & ~absent[1 - i]).any():
            raise InputError(
                f"{names[i]!r} is missing in {alone.sum():,} row(s) that have {names[1 - i]!r}, at "
                f"index {listing(index[alone], 5)}. Give both counts, with 0 where there is "
                "nobody, or leave those rows out."
            )
    if absent[0].any():
        raise InputError(
            f"{names[0]!r} and {names[1]!r} are both missing in {absent[0].sum():,} row(s), at "
            f"index {listing(index[absent[0]], 5)}, so their people cannot be counted. If the "
            "counts were suppressed, leave those rows out, which biases the risks if small counts "
            "were the ones hidden. If the people are unlabeled, give the table a row for each "
            "outcome (1, 0 or NaN), and pass its counts as freq_weights=."
        )


def list_people(index: pd.Index, sizes: Array, events: Array | None, copies: Array) -> People:
    """Give each cell `sizes` × `copies` people, of whom the first `events` × `copies` are 1."""
    total = (sizes * copies).sum()
    if total > MAX_PEOPLE:
        raise InputError(
            f"The counts add up to {total:,.0f} people; the limit is {MAX_PEOPLE:,}, since each "
            "becomes a row. For a larger table, keep a row for each cell and model its count of "
            "events: 'events ~ ...' with family='poisson' and exposure= the cell's people or "
            "person-years. That gives risk or rate ratios."
        )
    if total == 0:
        raise InputError("No row has a count above 0, so there is nobody to fit. Check the data.")
    repeats = (sizes * copies).astype(np.intp)
    cells = np.repeat(np.arange(len(index)), repeats)
    if events is None:
        return People(cells, index.take(cells))
    place = np.arange(len(cells)) - (np.cumsum(repeats) - repeats)[cells]
    outcome = np.where(np.isnan(events)[cells], np.nan, place < (events * copies)[cells])
    return People(cells, index.take(cells), outcome)


def total_findings(names: list[str], events: Array, others: Array) -> list[str]:
    """Describe a second count that has the name of a total, and is large enough to be one."""
    if names[0].lower() == "y" or not _TOTAL.fullmatch(names[1]) or (others < events).any():
        return []
    return [
        f"{names[1]!r} is read as the people without the event: if it is the total, write "
        f"{names[0]} + I({names[1]} - {names[0]}) ~ ..."
    ]


def looks_like_counts(
    weights: Array, rows: Array, keys: Iterable[pd.Series], others: Iterable[pd.Series]
) -> bool:
    """Say whether whole weights belong to rows that are the distinct cells of a table.

    The rows must differ in columns whose grid of values they more than half fill: all the `keys`,
    and any `others`. People who are sampled that densely fall into the same cell by chance.
    """
    weights = weights[rows]
    if not 4 <= len(rows) <= _MAX_CELLS or (weights % 1).any() or np.ptp(weights) == 0:
        return False
    cells, grid = np.zeros(len(rows), dtype=np.int64), 1
    for required, columns in ((True, keys), (False, others)):
        for series in columns:
            codes, levels = pd.factorize(series.iloc[rows].astype(str), use_na_sentinel=False)
            finer, filled = pd.factorize(cells * len(levels) + codes)
            if 2 * len(levels) <= len(rows) and 2 * len(filled) > grid * len(levels):
                cells, grid = finer, grid * len(levels)
            elif required:
                return False
    return bool(cells.max() + 1 == len(rows))
