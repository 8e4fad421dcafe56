"""The `offset` and `exposure` arguments, and the signs that they are on the wrong scale."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.plausibility import Sizes, middle, number_faults, refuse, usual_codes
from guardstats.data.sample.rows import label_of, numbers_of, refuse_faults
from guardstats.exceptions import InputError
from guardstats.models.families import Family, Poisson
from guardstats.models.newton import maximum_likelihood
from guardstats.models.rows import Sample

# A year in nanoseconds has the logarithm 38, and a risk of 1e-16 the logit -37.
_LARGEST = {"identity": np.inf, "log": 50, "logit": 100}
_WIDEST_QUARTILES = {"log": 8, "logit": 20}
_ADVICE = {
    "log": "An offset is on the log scale: pass time at risk or a population as exposure=",
    "logit": "An offset is on the logit scale: for a predicted risk p, pass np.log(p / (1 - p))",
}
_TRIAL_ROWS, _TRIAL_DOMAINS = 5_000, 20


def total_offset(family: Family, columns: Mapping[str, pd.Series], in_use: Array) -> Array:
    """Give offset + log exposure, checking the rows in use."""
    total = np.zeros(len(in_use))
    for argument, series in columns.items():
        if argument == "exposure" and not isinstance(family, Poisson):
            raise InputError("exposure needs family='poisson'. For another family, use offset.")
        label = label_of(argument, series.name)
        values = numbers_of(label, series)
        faults = {"missing": np.isnan(values), "infinite": np.isinf(values)}
        advice = "Give each row a finite offset"
        if argument == "exposure":
            faults |= {"zero": values == 0, "negative": values < 0}
            advice = "Give each row, labeled or not, a positive exposure"
        advice += ", or leave those rows out."
        if argument == "exposure" and (values[in_use] < 0).any():
            advice += " If it is a logarithm already, pass it as offset=."
        refuse_faults(label, faults, in_use, advice)
        if argument == "offset":
            refuse_absurd(family, label, values[in_use])
        total[in_use] += np.log(values[in_use]) if argument == "exposure" else values[in_use]
    return total


@dataclass(frozen=True)
class DomainRows:
    """One domain's rows in the data, labeled ones first, with their design and their outcomes."""

    label: Any
    rows: Array
    design: Array
    outcome: Array


def refuse_absurd(family: Family, label: str, values: Array) -> None:
    """Refuse an offset that cannot be a logarithm or a logit, before anything overflows."""
    link = family.link_name
    if np.abs(values).max(initial=0) > _LARGEST[link]:
        raise InputError(
            f"{label} runs from {values.min():.6g} to {values.max():.6g}, which no {link} does. "
            f"{_ADVICE[link]}. Leave out rows where it is a code for missing."
        )


def check_offsets(
    family: Family,
    columns: Mapping[str, pd.Series],
    total: Array,
    domains: Sequence[DomainRows],
    trust: Collection[str],
) -> None:
    """Refuse codes, other units or the wrong scale in the `columns` that make up the `total`."""
    given = {k: numbers_of(k, series) for k, series in columns.items()}
    labels = {k: label_of(k, series.name) for k, series in columns.items()}
    rows = np.concatenate([domain.rows for domain in domains])
    if not family.edges:
        # The offset is in the outcome's own units, like a covariate.
        name = str(columns["offset"].name or "offset")
        parts = [given["offset"][d.rows] for d in domains]
        refuse("offset", number_faults(name, parts, [d.label for d in domains]), trust)
        return
    for argument, values in given.items():
        refuse(argument, usual_codes(labels[argument], values[rows], least=7), trust)
    if "offset" in given:
        _refuse_wide(family, labels["offset"], given["offset"], domains)
    if not isinstance(family, Poisson):
        refuse("offset", _probabilities(labels["offset"], given["offset"], domains), trust)
        return
    if "offset" in given:
        label, exponential = f"the exponential of {labels['offset']}", np.exp(given["offset"][rows])
        refuse("offset", usual_codes(label, exponential, least=77), trust)
    for argument, values in given.items():
        refuse(argument, _logarithm(argument, labels[argument], values, total, domains), trust)
    if not any(argument in trust for argument in given):
        refuse(argument, _other_units(" with ".join(labels.values()), total, domains), trust)


def _refuse_wide(family: Family, label: str, values: Array, domains: Sequence[DomainRows]) -> None:
    link = family.link_name
    for domain in domains:
        low, high = np.quantile(values[domain.rows], [0.25, 0.75])
        if high - low > _WIDEST_QUARTILES[link] or (link == "logit" and low > 20):
            raise InputError(
                f"{label} has the quartiles {low:.3g} and {high:.3g} in {listing([domain.label])}, "
                f"which no {link} has. {_ADVICE[link]}."
            )


def _probabilities(label: str, values: Array, domains: Sequence[DomainRows]) -> list[str]:
    """Describe a logistic model's offset that varies between 0 and 1 only."""
    parts = {domain.label: values[domain.rows] for domain in domains}
    # A few values may fall there by chance.
    odd = [k for k, v in parts.items() if v.min() >= 0 and v.max() <= 1 and len(np.unique(v)) >= 10]
    if not odd:
        return []
    return [
        f"{label} lies between 0 and 1 in {listing(odd, 8)}, but is added to the logit. If it is a "
        "predicted risk p, pass np.log(p / (1 - p))"
    ]


def _other_units(label: str, logs: Array, domains: Sequence[DomainRows]) -> list[str]:
    """Describe the domains whose exposures are a multiple of the others', and rates its inverse.

    A larger population has more events with its larger exposure, so its crude rate stays.
    """
    domains = [domain for domain in domains if len(domain.outcome)]
    outcome = np.concatenate([np.zeros(0), *(d.outcome for d in domains)])
    if len(domains) < 2 or not outcome.any():
        return []
    events = np.array([d.outcome.sum() for d in domains]) / outcome[outcome > 0].min()
    at_risk = np.array([np.exp(logs[d.rows[: len(d.outcome)]]).sum() for d in domains])
    per_event = at_risk / (events + 0.5)
    usual = middle(per_event, np.array([len(d.outcome) * d.outcome.any() for d in domains]))
    medians = np.exp([np.median(logs[d.rows]) for d in domains])
    sizes = Sizes([domain.label for domain in domains], medians, usual)
    # The root of a Poisson count has a standard deviation of a half.
    beyond_chance = np.abs(np.sqrt(events) - np.sqrt(at_risk / per_event[usual])) > 2
    odd = sizes.in_other_units(per_event, np.log(6)) & beyond_chance
    if odd.any() and np.abs(sizes.shifts[~odd]).max() > np.abs(sizes.shifts[odd]).min() / 2:
        return []  # The domains come in all sizes.
    return sizes.finding(odd, f"{label} gives a median exposure of", "without events in proportion")


def _logarithm(
    argument: str, label: str, values: Array, logs: Array, domains: Sequence[DomainRows]
) -> list[str]:
    """Describe an offset that acts as an exposure, or an exposure that acts as an offset."""
    used = np.concatenate([values[d.rows] for d in domains])
    if used.min() < 0 or np.ptp(used) == 0 or (argument == "exposure" and used.max() > 25):
        return []
    logged = np.log(np.maximum(values, used[used > 0].min()))
    taken, other = (logged, values) if argument == "exposure" else (values, logged)
    rest = logs - taken
    if argument == "exposure":
        if not _fits_better(domains, rest + other, logs, rest):
            return []
        return [
            f"the outcome grows with the exponential of {label}. If that is a logarithm already, "
            "pass it as offset="
        ]
    whole = not (used % 1).any() and len(np.unique(used)) > 2
    # Follow-up that ends at the event is no longer where there is one, but it does start at 0.
    from_zero = ((used > 0) & (used < 0.5)).mean() > 0.02 and used.max() > 3
    if not (whole or _fits_better(domains, rest + other, logs, None if from_zero else rest)):
        return []
    return [
        f"{label} does not look like a logarithm. If it is time at risk or a population, pass it "
        "as exposure="
    ]


def _fits_better(
    domains: Sequence[DomainRows], other: Array, taken: Array, neither: Array | None
) -> bool:
    """Say whether the `other` offset fits far better than the one `taken`.

    With `neither`, it must also beat that, and do about as well as any blend of the two. Each is
    tried on some labeled rows, with the terms and a level for each domain.
    """
    largest = sorted(domains, key=lambda d: -np.count_nonzero(d.outcome))[:_TRIAL_DOMAINS]
    step = sum(len(d.outcome) for d in largest) // _TRIAL_ROWS + 1
    parts = [(d, np.arange(0, len(d.outcome), step)) for d in largest]
    levels = np.eye(len(parts)).repeat([len(some) for _, some in parts], axis=0)
    rows = np.concatenate([d.rows[some] for d, some in parts])
    terms = np.hstack([levels, np.vstack([d.design[some] for d, some in parts])])
    counts = np.concatenate([d.outcome[some] for d, some in parts])
    if np.count_nonzero(counts) < terms.shape[1] + 10:
        return False
    other, taken = other[rows], taken[rows]
    deviance, dispersion = _trial_fit(terms, counts, other)
    if _trial_fit(terms, counts, taken)[0] - deviance <= 25 * dispersion:
        return False
    blend = np.column_stack([terms, taken - other])
    return neither is None or bool(
        _trial_fit(terms, counts, neither[rows])[0] - deviance > 9 * dispersion
        and deviance - _trial_fit(blend, counts, other)[0] < 12 * dispersion
    )


def _trial_fit(design: Array, counts: Array, offset: Array) -> tuple[float, float]:
    """Give the deviance and Pearson's dispersion of a log-linear fit."""
    family, lengths, n_rows = Poisson(), np.linalg.norm(design, axis=0), len(design)
    design = linalg.orth(design / np.where(lengths > 0, lengths, 1)) * np.sqrt(n_rows)
    outcome, offset = counts / counts.mean(), offset - np.log(np.exp(offset).mean())
    sample = Sample(design, outcome, np.ones(n_rows), np.arange(n_rows), offset)
    mean = family.mean(design @ maximum_likelihood(family, sample)[0] + offset)
    pearson = ((outcome - mean) ** 2 / np.maximum(mean, 1e-12)).sum()
    return family.deviance(outcome, mean).sum(), pearson / (n_rows - design.shape[1])
