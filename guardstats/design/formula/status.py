"""The arguments `status`, `entry`, `horizon` and `n_intervals`."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import whole_number
from guardstats._doubts import listing
from guardstats.design.columns.frames import column
from guardstats.design.columns.kinds import Column, clean_column
from guardstats.design.formula.outcome import labeled_rows, read_outcome
from guardstats.design.formula.specification import clean_columns, specify
from guardstats.design.limits import MAX_INTERVALS
from guardstats.design.sample.arguments import FollowUp
from guardstats.design.sample.rows import label_of, numbers_of
from guardstats.exceptions import InputError

N_INTERVALS = 6


def read_follow_up(
    frame: pd.DataFrame,
    scope: Any,
    status: Any,
    entry: Any = None,
    horizon: Any = None,
    n_intervals: Any = N_INTERVALS,
    family: Any = None,
) -> FollowUp | None:
    """Look up the columns. `scope` has the names that a comparison may use; None for arrays."""
    n_intervals = whole_number("n_intervals", n_intervals, 1)
    if status is None:
        if entry is not None or horizon is not None or n_intervals != N_INTERVALS:
            raise InputError(
                "entry, horizon and n_intervals are for times to an event. Pass status= too."
            )
        return None
    if family is not None:
        raise InputError("With status, the model is one of proportional hazards. Leave out family.")
    if n_intervals > MAX_INTERVALS:
        raise InputError(f"n_intervals must be at most {MAX_INTERVALS}; got {n_intervals}.")
    is_number = isinstance(horizon, Real) and not isinstance(horizon, bool)
    if horizon is not None and not (is_number and 0 < horizon < np.inf):
        raise InputError(f"horizon must be a positive number, in the time's unit; got {horizon!r}.")
    if entry is not None:
        entry = column(frame, entry, "entry")
        entry = pd.Series(numbers_of(label_of("entry", entry.name), entry), name=entry.name)
    is_text = isinstance(status, str) and status not in (*frame.columns, *frame.index.names)
    if is_text and scope is not None and not status.isidentifier():
        events, compared = _comparison(frame, scope, status)
    else:
        events, compared = _column(column(frame, status, "status")), {}
    causes, horizon = _distinct(compared) if compared else None, horizon and float(horizon)
    findings = tuple(
        finding
        for name, cleaned in compared.items()
        if cleaned.labels is not None
        for finding in cleaned.labels.findings(repr(name), np.ones(len(frame), dtype=bool))
    )
    return FollowUp(events, causes, findings, entry, horizon, n_intervals)


def _column(series: pd.Series) -> pd.Series:
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.categories.dtype.kind in "biuf":
        series = series.astype(float)
    cleaned = clean_column(str(series.name or "status"), series)
    if cleaned.has_levels or cleaned.kind == "date":
        raise not_a_status(series.name, cleaned.series(None)[~cleaned.missing].unique().tolist())
    return pd.Series(np.where(cleaned.missing, np.nan, cleaned.values), name=series.name)


def _comparison(frame: pd.DataFrame, scope: Any, text: str) -> tuple[pd.Series, dict[str, Column]]:
    try:
        specification = specify(f"I({text}) ~ 1", frame, scope, None, None)
        columns, factor = clean_columns(specification), specification.outcome
        events = read_outcome(
            factor, columns, labeled_rows(factor, columns), specification.namespace
        )[1]
    except InputError as error:
        raise InputError(
            "status must be a column, or a comparison such as \"cause == 'cancer'\" or "
            f"\"cause.isin(['cancer', 'stroke'])\"; got {text!r}. {error}"
        ) from error
    return pd.Series(events, name=text), columns


def _distinct(columns: dict[str, Column]) -> pd.Series:
    values = pd.DataFrame({name: cleaned.series(None) for name, cleaned in columns.items()})
    return values.groupby(list(values), observed=True, dropna=False).ngroup()


def not_a_status(name: Any, values: list[Any]) -> InputError:
    """Refuse values other than 0 and 1, with the comparison that would name the event."""
    values = sorted((int(v) if isinstance(v, float) and v % 1 == 0 else v for v in values), key=str)
    label, name = label_of("status", name), "status" if name is None else str(name)
    code = name if name.isidentifier() else f"Q({name!r})"
    choices = [v for v in values if v != 0][-3:][::-1]
    advice = " or ".join(f'status="{code} == {value!r}"' for value in choices)
    if values == [1, 2]:
        advice += "; in R's survival data, 2 is the event"
    return InputError(
        f"{label} must be 1 at an event and 0 at censoring; it has {listing(values, 6)}. Code it "
        "alike in every domain, set any code for missing to NaN, and name the event, as in "
        f"{advice}."
    )
