"""Which rows take part, in what order, with what weight, and in which unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import one_of
from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.columns.frames import column, subset_mask
from guardstats.design.columns.kinds import Column, clean_column
from guardstats.design.columns.labels import Labels, read_labels
from guardstats.design.limits import MIN_SOURCE_LABELS, MIN_TRAINING_ROWS
from guardstats.design.sample.domains import Populations
from guardstats.exceptions import InputError


@dataclass(frozen=True)
class Sampling:
    """The arguments that describe how the rows were sampled, as columns."""

    index: pd.Index
    domain: pd.Series
    chosen: Array
    target: Any
    sources: Any
    groups: pd.Series | None
    weights: pd.Series | None
    labeling: str
    missing: str
    ordered: bool


def read_sampling(
    frame: pd.DataFrame,
    domain: Any,
    target: Any,
    *,
    sources: Any,
    groups: Any,
    weights: Any,
    labeling: str,
    subset: Any,
    missing: str,
    ordered: bool,
) -> Sampling:
    """Look up the columns that the arguments name."""
    one_of("labeling", labeling, ("mcar", "mar"))
    one_of("missing", missing, ("drop", "raise"))
    one_of("ordered", ordered, (False, True))
    return Sampling(
        index=frame.index,
        domain=column(frame, domain, "domain"),
        chosen=subset_mask(frame, subset),
        target=target,
        sources=sources,
        groups=None if groups is None else column(frame, groups, "groups"),
        weights=None if weights is None else column(frame, weights, "weights"),
        labeling=labeling,
        missing=missing,
        ordered=bool(ordered),
    )


def complete_rows(columns: dict[str, Column], in_use: Array, missing: str) -> Array:
    """Mark the rows with every covariate, or refuse the others if `missing` is "raise"."""
    complete = np.ones(len(in_use), dtype=bool)
    for cleaned in columns.values():
        complete &= ~cleaned.missing
    if missing == "raise" and (in_use & ~complete).any():
        counts = {name: int((c.missing & in_use).sum()) for name, c in columns.items()}
        found = ", ".join(f"{name!r} in {n:,} row(s)" for name, n in counts.items() if n)
        raise InputError(f"Covariates are missing: {found}. Fill them in, or pass missing='drop'.")
    return complete


def read_weights(series: pd.Series, in_use: Array) -> Array:
    """Check the sampling weights of the rows in use."""
    name = "weights" if series.name is None else f"weights ({series.name!r})"
    cleaned = clean_column(str(series.name or "weights"), series)
    if cleaned.kind not in ("float", "integer", "boolean"):
        raise InputError(f"{name} must be numbers. Convert the column with pd.to_numeric.")
    values = np.where(cleaned.missing, np.nan, cleaned.values)
    tests = {"missing": np.isnan(values), "negative": values < 0, "infinite": np.isinf(values)}
    for fault, bad in tests.items():
        if (bad & in_use).any():
            raise InputError(
                f"{name} is {fault} in {(bad & in_use).sum():,} row(s). Give each row a finite "
                "weight of 0 or more; 0 leaves the row out."
            )
    return values


def count_by_domain(populations: Populations, marked: Array) -> Array:
    """Count the marked rows of each domain."""
    return np.bincount(populations.codes[marked] + 1, minlength=len(populations.labels) + 1)[1:]


def read_groups(series: pd.Series) -> Labels:
    """Code the cluster ids. Numbers need no levels, and there may be very many."""
    if series.dtype.kind in "iuf":
        return Labels(pd.factorize(series)[0], [])
    return read_labels(series)


def small_sources(
    populations: Populations, labeled: Array, groups: Labels | None
) -> dict[int, str]:
    """Say, by position, which sources cannot be cross-fitted and why."""
    counts = count_by_domain(populations, labeled)
    reasons = {
        i: f"{n} labeled row(s)" for i, n in enumerate(counts) if i and n < MIN_SOURCE_LABELS
    }
    if groups is not None:
        rows = np.flatnonzero(labeled & (populations.codes > 0) & (groups.codes >= 0))
        cells = groups.codes[rows].astype(np.int64) * len(counts) + populations.codes[rows]
        cells, sizes = np.unique(cells, return_counts=True)
        owners = cells % len(counts)
        for i in owners[counts[owners] - sizes < MIN_TRAINING_ROWS].tolist():
            reasons.setdefault(i, f"{counts[i]} labeled rows, all or nearly all in one cluster")
    return reasons


def rank_domains(outcomes: list[Array], sizes: Array) -> Array:
    """Order the domains, target first, by facts that neither names nor units of Y change."""

    def key(i: int) -> tuple[Any, ...]:
        steps = np.sign(np.diff(outcomes[i][:256]))
        return i > 0, len(outcomes[i]), sizes[i], (steps[1:] == steps[:-1]).tobytes()

    return np.argsort(sorted(range(len(outcomes)), key=key))


def number_units(groups: Labels | None, name: Any, rows: list[Array], ranks: Array) -> list[Array]:
    """Number the independent units by first appearance, taking the domains by rank."""
    by_rank = np.argsort(ranks)
    ordered = np.concatenate([rows[i] for i in by_rank])
    if groups is None:
        units = np.arange(len(ordered))
    else:
        codes = groups.codes[ordered]
        if (codes < 0).any():
            named = "" if name is None else f" ({listing([name])})"
            blank = groups.blank is not None and groups.blank[ordered].any()
            raise InputError(
                f"groups{named} is {'blank or ' * bool(blank)}missing in {(codes < 0).sum():,} "
                "row(s). Give each row a cluster id, a new one if it stands alone, or leave those "
                "rows out."
            )
        units = pd.factorize(codes)[0]
    pieces = np.split(units, np.cumsum([len(rows[i]) for i in by_rank])[:-1])
    return [pieces[rank] for rank in ranks]
