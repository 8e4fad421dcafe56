"""Grouped data turned into a row for each person, so that no later stage knows of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.design.columns.kinds import Column
from guardstats.design.columns.labels import read_labels
from guardstats.design.columns.plausibility import usual_codes
from guardstats.design.fitted.sources import columns_read
from guardstats.design.formula.evaluation import Factor
from guardstats.design.formula.outcome import labeled_rows, read_outcome
from guardstats.design.formula.specification import Specification, clean_columns
from guardstats.design.formula.syntax import describe
from guardstats.design.sample import grouped
from guardstats.design.sample.arguments import Sampling
from guardstats.design.sample.domains import choose_populations
from guardstats.design.sample.rows import complete_rows, label_of, numbers_of, refuse_faults
from guardstats.exceptions import InputError
from guardstats.families.family import Binomial, Family

# A table of counts has few columns; a frame with more is not searched for its dimensions.
_TABLE_COLUMNS = 20


def one_row_each(
    specification: Specification, sampling: Sampling, family: Family
) -> tuple[Specification, Sampling, list[str]]:
    """Give the arguments as they would be with a row for each person, and any findings."""
    if specification.non_events is None and sampling.freq_weights is None:
        return specification, sampling, _weight_findings(specification, sampling)
    if specification.non_events is not None and not isinstance(family, Binomial):
        first, second = specification.outcome.name, specification.non_events.name
        raise InputError(
            f"The two outcomes {first!r} and {second!r} are counts of events and non-events, which "
            f"need family='binomial'; the family is {family.name!r}. For risk ratios, take "
            f"{first!r} alone, with family='poisson' and the cells' totals as exposure=. For their "
            f"sum, write I({first} + {second}) ~ ... Otherwise fit one outcome at a time."
        )
    people, findings = _read_counts(specification, sampling)
    expanded = _expand_specification(specification, people, len(sampling.frame))
    return expanded, _expand_sampling(sampling, people, expanded), findings


def _rows_in_use(sampling: Sampling) -> tuple[Array, Array]:
    """Mark the cells of the domains in use, and those whose people anything counts."""
    known = read_labels(sampling.domain).codes >= 0
    in_use = sampling.chosen & known
    if sampling.sources is not None:
        given = sampling.domain, sampling.chosen, sampling.target, sampling.sources
        in_use = choose_populations(*given, list(sampling.fitted)).codes >= 0
    return in_use, in_use | (sampling.chosen & ~known) | (sampling.strata is not None)


def _read_counts(
    specification: Specification, sampling: Sampling
) -> tuple[grouped.People, list[str]]:
    columns, index = clean_columns(specification), sampling.frame.index
    in_use, counted = _rows_in_use(sampling)
    covariates = {c: columns[c] for factor in specification.factors for c in factor.columns}
    in_use = in_use & complete_rows(covariates, in_use, "drop")
    sizes, copies, events = np.ones(len(index)), np.ones(len(index)), None
    findings = []
    if sampling.freq_weights is not None:
        label = label_of("freq_weights", sampling.freq_weights.name)
        values = numbers_of(label, sampling.freq_weights)
        advice = "Give each row its number of people, or leave those rows out."
        refuse_faults(label, {"missing": np.isnan(values)}, in_use, advice)
        copies = grouped.whole_counts(label, values, in_use, "Sampling weights go in weights=.")
        findings += usual_codes(label, copies[in_use], least=99)
    if specification.non_events is not None:
        factors = [specification.outcome, specification.non_events]
        names = [factor.name for factor in factors]
        events, others = (_count(f, columns, specification.namespace, in_use) for f in factors)
        grouped.require_both(names, [events, others], in_use, index)
        sizes = events + others
        findings += grouped.total_findings(names, events[in_use], others[in_use])
        findings += _repeated_totals(sampling, sizes, in_use)
        for name in dict.fromkeys(c for factor in factors for c in factor.columns):
            if columns[name].from_text:
                findings.append(f"{name!r} holds numbers as text, and was read as numbers")
            if columns[name].kind in ("float", "integer"):
                findings += usual_codes(repr(name), columns[name].values[in_use], least=99)
    # One row is enough for a cell that takes no part, and is all that a cell without counts has.
    single = np.isnan(sizes * copies) | (~counted & (sizes * copies > 0))
    sizes, copies = np.where(single, 1, sizes), np.where(single, 1, copies)
    return grouped.list_people(index, sizes, events, copies), findings


def _count(
    factor: Factor, columns: dict[str, Column], namespace: Mapping[str, Any], in_use: Array
) -> Array:
    if describe(factor.code).is_bare and columns[factor.columns[0]].has_levels:
        raise InputError(
            f"The count {factor.name!r} holds text or categories. Recode any marks for suppressed "
            "cells, and convert it with pd.to_numeric."
        )
    values = read_outcome(factor, columns, labeled_rows(factor, columns), namespace)[1]
    advice = "The outcomes are the numbers with and without the event: events + I(n - events) ~ ..."
    return grouped.whole_counts(f"The count {factor.name!r}", values, in_use, advice)


def _repeated_totals(sampling: Sampling, sizes: Array, in_use: Array) -> list[str]:
    given = {"weights": sampling.weights, "freq_weights": sampling.freq_weights}
    return [
        f"{label_of(argument, series.name)} equals the sum of the two counts, so each cell's size "
        f"counts twice: leave {argument}= out"
        for argument, series in given.items()
        if series is not None
        and (sizes[in_use] > 1).any()
        and np.array_equal(numbers_of(argument, series)[in_use], sizes[in_use])
    ]


def _expand_specification(
    specification: Specification, people: grouped.People, n_cells: int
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


def _expand_sampling(
    sampling: Sampling, people: grouped.People, specification: Specification
) -> Sampling:
    def take(series: pd.Series | None) -> pd.Series | None:
        return None if series is None else people.take(series)

    # Only a fitted model reads the frame.
    frame = sampling.frame.loc[:, columns_read(sampling)].take(people.cells)
    for name in specification.outcome.columns:
        if name in frame:
            frame[name] = specification.columns[name].array
    if (follow_up := sampling.follow_up) is not None:
        status, causes, entry = people.take(follow_up.status), follow_up.causes, follow_up.entry
        follow_up = replace(follow_up, status=status, causes=take(causes), entry=take(entry))
    return replace(
        sampling,
        frame=frame,
        follow_up=follow_up,
        domain=people.take(sampling.domain),
        chosen=sampling.chosen[people.cells],
        groups=take(sampling.groups),
        strata=take(sampling.strata),
        weights=take(sampling.weights),
        freq_weights=None,
        offsets={argument: people.take(v) for argument, v in sampling.offsets.items()},
        table=sampling.frame,
        cells=people.cells,
    )


def _weight_findings(specification: Specification, sampling: Sampling) -> list[str]:
    """Describe sampling weights that seem to be the counts of a table."""
    if sampling.weights is None or sampling.strata is not None:
        return []
    label = label_of("weights", sampling.weights.name)
    weights = numbers_of(label, sampling.weights)
    outcome = [specification.columns[c] for c in specification.outcome.columns]
    known = np.all([series.notna() for series in (sampling.domain, *outcome)], axis=0)
    rows = np.flatnonzero(known & sampling.chosen & np.isfinite(weights))
    others = list(specification.columns.values())
    if sampling.frame.shape[1] <= _TABLE_COLUMNS:
        others += [
            values for name, values in sampling.frame.items() if name != sampling.weights.name
        ]
    if not grouped.looks_like_counts(weights, rows, [sampling.domain, *outcome], others):
        return []
    return [
        f"{label} holds whole numbers, and the rows look like the cells of a table: if they count "
        "people, pass them as freq_weights=, since weights= takes each row for one sampled person"
    ]
