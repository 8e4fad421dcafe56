"""The arguments that describe rows, the rows' weights and chances of a label, and their counts."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt, listing
from guardstats._memory import Memory
from guardstats._typing import Array
from guardstats.data.columns.kinds import CleanColumn, clean_column
from guardstats.data.limits import MIN_SOURCE_LABELS, MIN_TRAINING_ROWS
from guardstats.data.sample.domains import (
    DomainCodes,
    choose_domains,
    in_one_period,
    site_and_period,
)
from guardstats.exceptions import InputError, LabelingWarning

OFFSETS = ("offset", "exposure")
# So many standard deviations are no chance.
_PLAINLY = 4.5


@dataclass(frozen=True)
class Role:
    """How one such argument was given.

    `name` is the column or the expression, which new rows can be read by. Of mere "values" it is
    any name that they came with, and only labels them.
    """

    kind: Literal["column", "expression", "values"]
    name: Any = None

    @property
    def column(self) -> Any:
        """The column, or None if it was not one."""
        return self.name if self.kind == "column" else None

    @property
    def text(self) -> Any:
        """The column or the expression, or None for values."""
        return None if self.kind == "values" else self.name


@dataclass(frozen=True)
class RowArguments:
    """The arguments that describe how the rows were sampled, as columns.

    `roles` says how each was given, and `namespace` has the caller's names in their expressions.
    Where the rows are the people of a `table` of counts, `cells` has each one's row of it, and
    `frame` has only their index.
    `outcome` is an `OutcomeKind`, which cannot be imported here: it builds on these arguments.
    `trust` is the specification's, from the time that the rows are assembled. With a `memory`,
    the targets of one frame share their arrays.
    """

    frame: pd.DataFrame
    domain: pd.Series
    chosen: Array
    n_outside_subset: int
    target: Any
    sources: Any
    fitted: dict[Any, Any]
    groups: pd.Series | None
    strata: pd.Series | None
    weights: pd.Series | None
    freq_weights: pd.Series | None
    label_chance: pd.Series | None
    labeling: str
    missing: str
    ordered: bool
    offsets: dict[str, pd.Series]
    outcome: Any
    roles: dict[str, Role]
    namespace: dict[str, Any]
    table: pd.DataFrame | None = None
    cells: Array | None = None
    trust: tuple[str, ...] = ()
    verified: tuple[str, ...] = ()
    period: pd.Series | None = None
    memory: Memory | None = None

    def domain_codes(self) -> DomainCodes:
        """Order the domains as target, then sources, and code the rows."""
        target, period = self.target, None
        if self.period is not None:
            target, period = site_and_period(self.domain, self.chosen, target)
        given = self.domain, self.chosen, target, self.sources, list(self.fitted)
        found = choose_domains(*given, ordered=self.ordered)
        return found if self.period is None else in_one_period(found, self.period, period)

    def in_data(self, rows: Array) -> tuple[pd.DataFrame, Array]:
        """Give the caller's data, and the positions of some rows in them."""
        if self.table is None or self.cells is None:
            return self.frame, rows
        return self.table, self.cells[rows]


@dataclass(frozen=True)
class Selection:
    """The rows that take part, and masks of those that do not, by reason."""

    domain_codes: DomainCodes
    kept: Array
    labeled: Array
    weights: Array | None
    incomplete: Array
    weightless: Array
    foreign: Array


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
    return cleaned.numbers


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


def read_chances(given: pd.Series | None, domains: dict[Any, Array]) -> list[Array | None]:
    """Give the chances in each domain's rows, at these positions; None where all are missing."""
    if given is None:
        return [None] * len(domains)
    label = label_of("label_chance", given.name)
    values, in_use = numbers_of(label, given), np.zeros(len(given), dtype=bool)
    in_use[np.concatenate(list(domains.values()))] = True
    advice = "Every row needs a chance above 0 and at most 1: not a percentage, nor a weight."
    refuse_faults(label, {"0 or less": values <= 0, "over 1": values > 1 + 1e-9}, in_use, advice)
    found: list[Array | None] = []
    for domain, rows in domains.items():
        if 0 < (n_missing := np.isnan(values[rows]).sum()) < len(rows):
            raise InputError(
                f"{label} is missing in {n_missing:,} of the {len(rows):,} rows of "
                f"{listing([domain])}. Give every row of a domain its chance, labeled or not; or "
                "none, if the domain had no such design."
            )
        found.append(None if n_missing else np.minimum(values[rows], 1.0))
    return found


def draw_findings(name: str, chances: Array | None, labeled: Array, units: Array) -> list[str]:
    """Refuse labels that do not follow the chances in the rows of this name; describe a shortfall.

    Weights need the chances only up to a factor, so the trend with log π is tested given the number
    of labels. Each statistic is Σg(L − π). A cluster's rows may be drawn together, so theirs add.
    """
    if chances is None:
        return []

    def is_far(expected: Array, levers: Array) -> bool:
        deviations = np.bincount(units, levers * np.sqrt(expected * (1 - expected)))
        allowed = _PLAINLY * np.linalg.norm(deviations) + np.abs(levers).max()
        return bool(abs(levers @ (labeled - expected)) > allowed + 1e-6)

    count, total = labeled.sum(), chances.sum()
    logs, scaled = np.log(chances), np.minimum(chances * count / total, 1)
    if is_far(scaled, logs - chances @ logs / total):
        raise InputError(
            f"The labels of {name} do not follow label_chance, so its weights would bias the "
            "results. Label the rows that were drawn, and keep the unlabeled rows in the data; or "
            "leave label_chance out, and have the chances estimated with labeling='mar'."
        )
    if count < total and is_far(chances, np.ones(len(chances))):
        return [f"{name} has {count:,} labels, where its chances add up to {total:,.0f}"]
    return []


def chance_doubts(findings: list[str]) -> tuple[Doubt, ...]:
    """Warn of a shortfall."""
    return doubt(
        LabelingWarning,
        findings,
        "There are fewer labels than label_chance plans: {}. The labeled rows stand in for the "
        "other rows that were drawn, so the intervals are longer than planned.",
    )
