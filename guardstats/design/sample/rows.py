"""Each row's weight, and the counts of rows by domain."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn, clean_column
from guardstats.design.limits import MIN_SOURCE_LABELS, MIN_TRAINING_ROWS
from guardstats.design.sample.domains import DomainCodes
from guardstats.exceptions import InputError


def complete_rows(columns: dict[str, CleanColumn], in_use: Array, missing: str) -> Array:
    """Mark the rows with every covariate, or refuse the others if `missing` is "raise"."""
    complete = np.ones(len(in_use), dtype=bool)
    for cleaned in columns.values():
        complete &= ~cleaned.missing
    if missing == "raise" and (in_use & ~complete).any():
        counts = {name: int((c.missing & in_use).sum()) for name, c in columns.items()}
        found = ", ".join(f"{name!r} in {n:,} row(s)" for name, n in counts.items() if n)
        raise InputError(f"Covariates are missing: {found}. Fill them in, or pass missing='drop'.")
    return complete


def read_weights(series: pd.Series, in_use: Array, argument: str = "weights") -> Array:
    """Check the weights of the rows in use."""
    name = label_of(argument, series.name)
    values = numbers_of(name, series)
    faults = {"missing": np.isnan(values), "negative": values < 0, "infinite": np.isinf(values)}
    advice = "Give each row a finite weight of 0 or more; 0 leaves the row out."
    refuse_faults(name, faults, in_use, advice)
    return values


def label_of(argument: str, name: Any) -> str:
    """Name an argument for a message, with its column if it has one."""
    return argument if name is None else f"{argument} ({name!r})"


def numbers_of(label: str, series: pd.Series) -> Array:
    """Require an argument's column to hold numbers; give them, with NaN where missing."""
    durations = pd.api.types.infer_dtype(series) == "timedelta"
    if durations or (cleaned := clean_column(str(series.name or label), series)).kind == "date":
        raise InputError(
            f"{label} holds dates or durations, and must be numbers. Divide a duration by its "
            "unit: for years, (end - start) / pd.Timedelta(days=365.25)."
        )
    if cleaned.kind not in ("float", "integer", "boolean"):
        raise InputError(f"{label} must be numbers. Convert the column with pd.to_numeric.")
    return np.where(cleaned.missing, np.nan, cleaned.values)


def refuse_faults(label: str, faults: dict[str, Array], in_use: Array, advice: str) -> None:
    """Name and count the first fault that a row in use has."""
    for fault, bad in faults.items():
        if (bad & in_use).any():
            raise InputError(f"{label} is {fault} in {(bad & in_use).sum():,} row(s). {advice}")


def count_by_domain(domain_codes: DomainCodes, marked: Array) -> Array:
    """Count the marked rows of each domain."""
    return np.bincount(domain_codes.codes[marked] + 1, minlength=len(domain_codes.labels) + 1)[1:]


def small_sources(
    domain_codes: DomainCodes, labeled: Array, groups: Array | None
) -> dict[int, str]:
    """Say, by position, which sources are too small to use, and why.

    One with a single cluster is used only if the caller named it, or there is no other.
    """
    counts = count_by_domain(domain_codes, labeled)
    reasons = {
        i: f"{n} labeled row(s)" for i, n in enumerate(counts) if i and n < MIN_SOURCE_LABELS
    }
    if groups is None or domain_codes.named:
        return reasons
    rows = np.flatnonzero(labeled & (domain_codes.codes > 0) & (groups >= 0))
    cells = groups[rows].astype(np.int64) * len(counts) + domain_codes.codes[rows]
    cells, sizes = np.unique(cells, return_counts=True)
    owners = cells % len(counts)
    lumped = {
        i: reasons.get(i, f"{counts[i]} labeled rows, all or nearly all in one cluster")
        for i in owners[counts[owners] - sizes < MIN_TRAINING_ROWS].tolist()
    }
    n_others = len(counts) - 1 - len(reasons | lumped) + len(domain_codes.fitted)
    return reasons | lumped if n_others else reasons


def rank_domains(outcomes: list[Array], sizes: Array) -> Array:
    """Order the domains, target first, by facts that neither names nor units of Y change."""

    def key(i: int) -> tuple[Any, ...]:
        steps = np.sign(np.diff(outcomes[i][:256]))
        return i > 0, len(outcomes[i]), sizes[i], (steps[1:] == steps[:-1]).tobytes()

    return np.argsort(sorted(range(len(outcomes)), key=key))
