"""Grouped data turned into a row for each person, so that no later stage knows of them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.columns.labels import read_labels
from guardstats.data.columns.plausibility import refuse, usual_codes
from guardstats.data.formula.evaluation import Factor
from guardstats.data.formula.recipe import labeled_rows, read_outcome
from guardstats.data.formula.specification import Specification, clean_columns
from guardstats.data.formula.syntax import describe
from guardstats.data.limits import MAX_PEOPLE
from guardstats.data.sample.rows import (
    RowArguments,
    complete_rows,
    label_of,
    numbers_of,
    refuse_faults,
)
from guardstats.exceptions import InputError
from guardstats.models.families import Binomial, Family

_TOTAL = re.compile(
    r"n|nn|size|count|(n|num|total)?[_.]?(tot(al)?s?|trials|pop|population|people|persons"
    r"|patients|subjects|participants|enrolled|tested|screened|at_?risk|denom\w*|sample_?size)",
    re.I,
)
_MAX_CELLS = 100_000
# A table of counts has few columns; a frame with more is not searched for its dimensions.
_TABLE_COLUMNS = 20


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


def total_faults(
    names: list[str], events: Array, others: Array, table: pd.DataFrame
) -> Iterator[str]:
    """Describe a second count that is never under the first, and shows itself to be the total.

    It does by its name; by being the same in all cells; by often equalling the first; or because a
    column of the `table` is their difference. A column that is their sum clears it.
    """
    if (others < events).any() or not events.any() or not describe(names[1]).is_bare:
        return
    rest = [v.to_numpy(float, na_value=np.nan) for _, v in table.items() if v.dtype.kind in "iuf"]
    if not any(np.array_equal(values, events + others) for values in rest) and (
        (_TOTAL.fullmatch(names[1]) and names[0].lower() != "y")
        or (np.ptp(others) == 0 and len(np.unique(events)) > 2)
        or ((events == others) & (events >= 5)).sum() >= 3
        or any(np.array_equal(values, others - events) for values in rest)
    ):
        yield (
            f"{names[1]!r} would be read as the people without the event. If it is the total, "
            f"write {names[0]} + I({names[1]} - {names[0]}) as the outcome"
        )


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


def one_row_each(
    specification: Specification, row_args: RowArguments, family: Family
) -> tuple[Specification, RowArguments]:
    """Give the arguments as they would be with a row for each person."""
    if specification.non_events is None and row_args.freq_weights is None:
        refuse("weights", _counts_as_weights(specification, row_args), specification.trust)
        return specification, row_args
    if specification.non_events is not None and not isinstance(family, Binomial):
        first, second = specification.outcome.name, specification.non_events.name
        raise InputError(
            f"The two outcomes {first!r} and {second!r} are counts of events and non-events, which "
            f"need family='binomial'; the family is {family.name!r}. For risk ratios, take "
            f"{first!r} alone, with family='poisson' and the cells' totals as exposure=. For their "
            f"sum, write I({first} + {second}) ~ ... Otherwise fit one outcome at a time."
        )
    people = _read_counts(specification, row_args)
    expanded = _expand_specification(specification, people, len(row_args.frame))
    return expanded, _expand_arguments(row_args, people)


def _rows_in_use(row_args: RowArguments) -> tuple[Array, Array]:
    """Mark the cells of the domains in use, and those whose people anything counts."""
    known = read_labels(row_args.domain).codes >= 0
    in_use = row_args.chosen & known
    if row_args.sources is not None:
        in_use = row_args.domain_codes().codes >= 0
    return in_use, in_use | (row_args.chosen & ~known) | (row_args.strata is not None)


def _read_counts(specification: Specification, row_args: RowArguments) -> People:
    columns, index = clean_columns(specification), row_args.frame.index
    in_use, counted = _rows_in_use(row_args)
    covariates = {c: columns[c] for factor in specification.factors for c in factor.columns}
    in_use = in_use & complete_rows(covariates, in_use, "drop")
    sizes, copies, events = np.ones(len(index)), np.ones(len(index)), None
    trust = specification.trust
    if row_args.freq_weights is not None:
        label = label_of("freq_weights", row_args.freq_weights.name)
        values = numbers_of(label, row_args.freq_weights)
        advice = "Give each row its number of people, or leave those rows out."
        refuse_faults(label, {"missing": np.isnan(values)}, in_use, advice)
        copies = whole_counts(label, values, in_use, "Sampling weights go in weights=.")
        refuse("freq_weights", usual_codes(label, copies[in_use], least=99), trust)
    if specification.non_events is not None:
        factors = [specification.outcome, specification.non_events]
        names = [factor.name for factor in factors]
        events, others = (_count(f, columns, specification.namespace, in_use) for f in factors)
        require_both(names, [events, others], in_use, index)
        sizes = events + others
        table = row_args.frame.iloc[in_use, :_TABLE_COLUMNS]
        totals = total_faults(names, events[in_use], others[in_use], table)
        refuse(next(iter(factors[1].columns), names[1]), totals, trust)
        for argument in ("weights", "freq_weights"):
            refuse(argument, _repeated_total(row_args, argument, sizes, in_use), trust)
        for name in dict.fromkeys(c for factor in factors for c in factor.columns):
            if columns[name].kind in ("float", "integer"):
                refuse(name, usual_codes(repr(name), columns[name].values[in_use], 99), trust)
    # One row is enough for a cell that takes no part, and is all that a cell without counts has.
    single = np.isnan(sizes * copies) | (~counted & (sizes * copies > 0))
    sizes, copies = np.where(single, 1, sizes), np.where(single, 1, copies)
    return list_people(index, sizes, events, copies)


def _count(
    factor: Factor, columns: dict[str, CleanColumn], namespace: Mapping[str, Any], in_use: Array
) -> Array:
    if describe(factor.code).is_bare and columns[factor.columns[0]].has_levels:
        raise InputError(
            f"The count {factor.name!r} holds text or categories. Recode any marks for suppressed "
            "cells, and convert it with pd.to_numeric."
        )
    values = read_outcome(factor, columns, labeled_rows(factor, columns), namespace)[1]
    advice = "The outcomes are the numbers with and without the event: events + I(n - events) ~ ..."
    return whole_counts(f"The count {factor.name!r}", values, in_use, advice)


def _repeated_total(
    row_args: RowArguments, argument: str, sizes: Array, in_use: Array
) -> Iterator[str]:
    series = getattr(row_args, argument)
    if series is None or (sizes[in_use] <= 1).all():
        return
    if np.array_equal(numbers_of(argument, series)[in_use], sizes[in_use]):
        yield (
            f"{label_of(argument, series.name)} equals the sum of the two counts, so each cell's "
            f"size would count twice. Leave {argument}= out"
        )


def _expand_specification(
    specification: Specification, people: People, n_cells: int
) -> Specification:
    factors, outcome = specification.factors + specification.extra_factors, specification.outcome
    used = {c for f in factors for c in f.columns}
    if people.events is None:
        used |= set(outcome.columns)
    columns = {c: people.take(series) for c, series in specification.columns.items() if c in used}
    if people.events is not None:
        key = f"outcome:{outcome.name}" if outcome.name in columns else outcome.name
        columns[key] = pd.Series(people.events, people.index, copy=False)
        outcome = Factor(outcome.name, key if key.isidentifier() else f"Q({key!r})", (key,))
    # A term without a column takes its rows from a matrix, a frame or a list of the caller's.
    namespace = dict(specification.namespace)
    for name in {v for f in factors if not f.columns for v in describe(f.code).variables}:
        value = namespace.get(name)
        if isinstance(value, np.ndarray | pd.DataFrame | list) and len(value) == n_cells:
            rows = value.iloc if isinstance(value, pd.DataFrame) else np.asarray(value)
            namespace[name] = rows[people.cells]
    return replace(
        specification, outcome=outcome, non_events=None, columns=columns, namespace=namespace
    )


def _expand_arguments(row_args: RowArguments, people: People) -> RowArguments:
    def take(series: pd.Series | None) -> pd.Series | None:
        return None if series is None else people.take(series)

    return replace(
        row_args,
        frame=pd.DataFrame(index=people.index),
        outcome=row_args.outcome.mapped(people.take),
        domain=people.take(row_args.domain),
        chosen=row_args.chosen[people.cells],
        period=take(row_args.period),
        groups=take(row_args.groups),
        strata=take(row_args.strata),
        weights=take(row_args.weights),
        freq_weights=None,
        label_chance=take(row_args.label_chance),
        offsets={argument: people.take(v) for argument, v in row_args.offsets.items()},
        table=row_args.frame,
        cells=people.cells,
    )


def _counts_as_weights(specification: Specification, row_args: RowArguments) -> list[str]:
    """Describe sampling weights that seem to be the counts of a table."""
    if row_args.weights is None or row_args.strata is not None:
        return []
    label = label_of("weights", row_args.weights.name)
    weights = numbers_of(label, row_args.weights)
    outcome = [specification.columns[c] for c in specification.outcome.columns]
    known = np.all([series.notna() for series in (row_args.domain, *outcome)], axis=0)
    rows = np.flatnonzero(known & row_args.chosen & np.isfinite(weights))
    others = list(specification.columns.values())
    if row_args.frame.shape[1] <= _TABLE_COLUMNS:
        others += [
            values for name, values in row_args.frame.items() if name != row_args.weights.name
        ]
    if not looks_like_counts(weights, rows, [row_args.domain, *outcome], others):
        return []
    return [
        f"{label} holds whole numbers, and the rows look like the cells of a table. If they count "
        "people, pass them as freq_weights=, since weights= takes each row for one sampled person"
    ]
