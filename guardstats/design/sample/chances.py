"""Known chances of a label: their checks, and whether the labels could be a draw with them."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.design.sample.rows import label_of, numbers_of, refuse_faults
from guardstats.exceptions import InputError, LabelingWarning

# So many standard deviations are no chance.
_PLAINLY = 4.5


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


def _unlikely_draw(chances: Array, labeled: Array, units: Array) -> str:
    """Test the number of labels, and then their trend with log π given that number.

    Each statistic is Σg(L − π). A cluster's rows may be drawn together, so their deviations add.
    """

    def is_far(expected: Array, levers: Array) -> bool:
        deviations = np.bincount(units, levers * np.sqrt(expected * (1 - expected)))
        allowed = _PLAINLY * np.linalg.norm(deviations) + np.abs(levers).max()
        return bool(abs(levers @ (labeled - expected)) > allowed + 1e-6)

    count, total = labeled.sum(), chances.sum()
    if is_far(chances, np.ones(len(chances))):
        return f"has {count:,} labels, where its chances add up to {total:,.0f}"
    logs, scaled = np.log(chances), np.minimum(chances * count / total, 1)
    if is_far(scaled, logs - chances @ logs / total):
        return "has labels that do not follow the chances"
    n_sure = np.count_nonzero(~labeled & (chances == 1))
    return f"has {n_sure:,} row(s) with a chance of 1 and no label" if n_sure else ""


def draw_findings(name: str, chances: Array | None, labeled: Array, units: Array) -> list[str]:
    """Describe labels that are plainly no draw with the chances, in the rows of this name."""
    found = "" if chances is None else _unlikely_draw(chances, labeled, units)
    return [f"{name} {found}"] if found else []


def chance_doubts(findings: list[str]) -> tuple[Doubt, ...]:
    """Warn of those."""
    return doubt(
        LabelingWarning,
        findings,
        "The labels do not seem to be a draw with label_chance: {}. Then its weights bias the "
        "results. Label the rows that were drawn, and keep the unlabeled rows in the data.",
    )
