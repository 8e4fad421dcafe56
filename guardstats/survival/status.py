"""The arguments `status`, `competing`, `entry`, `subject`, `horizon` and `n_intervals`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import whole_number
from guardstats.data.columns.kinds import CleanColumn, clean_column
from guardstats.data.formula.roles import Reading
from guardstats.data.limits import MAX_INTERVALS
from guardstats.data.sample.rows import label_of, numbers_of
from guardstats.exceptions import InputError
from guardstats.survival.follow_up import N_INTERVALS, FollowUp, not_a_status

_MOST_CODES = 20


def read_time_scale(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Check `horizon` and `n_intervals`, and give them; or nothing, if there is no status."""
    horizon = arguments["horizon"]
    n_intervals = whole_number("n_intervals", arguments["n_intervals"], 1)
    if arguments["status"] is None:
        if arguments["entry"] is not None or horizon is not None or n_intervals != N_INTERVALS:
            raise InputError(
                "entry, horizon and n_intervals are for times to an event. Pass status= too."
            )
        if arguments["competing"] is not None:
            raise InputError(
                "competing names the other events. Pass status= for the one of interest."
            )
        if arguments["subject"] is not None:
            raise InputError(
                "subject is for times to an event, and needs status=. For repeated measurements "
                "of a patient, pass groups=."
            )
        return {}
    if arguments["family"] is not None:
        raise InputError("With status, the model is one of proportional hazards. Leave out family.")
    if arguments["subject"] is not None and arguments["freq_weights"] is not None:
        raise InputError(
            "subject names one patient, and with freq_weights a row is several. Leave out one."
        )
    if arguments["strata"] is not None and arguments["groups"] is arguments["weights"] is None:
        name = arguments["strata"] if isinstance(arguments["strata"], str) else "stage"
        raise InputError(
            f"With status, strata= has two meanings. For a baseline hazard in each stratum, as in "
            f"Cox's model, write + strata({name}) in the formula instead. For a survey's strata, "
            "pass its weights= or groups= too; weights of 1 will do."
        )
    if n_intervals > MAX_INTERVALS:
        raise InputError(f"n_intervals must be at most {MAX_INTERVALS}; got {n_intervals}.")
    is_number = isinstance(horizon, Real) and not isinstance(horizon, bool)
    if horizon is not None and not (is_number and 0 < horizon < np.inf):
        raise InputError(f"horizon must be a positive number, in the time's unit; got {horizon!r}.")
    if arguments["competing"] is True:
        raise InputError(
            "competing must name the other events, as in \"cause == 'other'\", or be False."
        )
    declared = arguments["competing"] is not None
    return {"horizon": horizon and float(horizon), "n_intervals": n_intervals, "declared": declared}


def read_follow_up(read: Mapping[str, Reading]) -> FollowUp:
    """Check the status, and any competing events and entry."""
    other = _one_cause(read, "competing") if "competing" in read else None
    return replace(_one_cause(read, "status"), other=other)


def _one_cause(read: Mapping[str, Reading], argument: str) -> FollowUp:
    status, entry = read[argument], None
    if "entry" in read:
        given = read["entry"].values
        entry = pd.Series(numbers_of(label_of("entry", given.name), given), name=given.name)
    return FollowUp(
        argument=argument,
        status=_column(status.values, argument),
        never_missing=status.values.dtype == bool,
        causes=_causes(status.behind),
        entry=entry,
        clustered="groups" in read,
        subject=read["subject"].values if "subject" in read else None,
    )


def _column(series: pd.Series, argument: str) -> pd.Series:
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.categories.dtype.kind in "biuf":
        series = series.astype(float)
    cleaned = clean_column(str(series.name or "status"), series)
    if cleaned.has_levels or cleaned.kind == "date":
        raise not_a_status(
            argument, series.name, cleaned.series(None)[~cleaned.missing].unique().tolist()
        )
    return pd.Series(np.where(cleaned.missing, np.nan, cleaned.values), name=series.name)


def _causes(columns: dict[str, CleanColumn]) -> pd.Series | None:
    """Give each row's values in the columns behind a status, but for dates and measurements."""
    codes = {
        name: cleaned.series(None).astype(str)
        for name, cleaned in columns.items()
        if cleaned.has_levels or (cleaned.kind != "date" and _is_code(cleaned))
    }
    return reduce(lambda a, b: a + ", " + b, codes.values()) if codes else None


def _is_code(column: CleanColumn) -> bool:
    return len(np.unique(column.values[~column.missing])) <= _MOST_CODES
