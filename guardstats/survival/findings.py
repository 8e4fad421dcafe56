"""What is doubtful about times to an event."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt, label_text, listing, note
from guardstats._typing import Array
from guardstats.data.columns.plausibility import Sizes, middle
from guardstats.data.study import Domain, Study
from guardstats.exceptions import DataWarning
from guardstats.survival.clock import Clock

if TYPE_CHECKING:
    from guardstats.survival.follow_up import FollowUp

# Weeks to months is the closest common pair of units.
_OTHER_UNIT = 4.0
_LEAST_CENSORED = 10
_UNLIKELY = 1e-4
# In standard errors of the fit to all domains.
_MOST_BIAS = 2.0
_MOST_DRIFT, _ROWS_FOR_DRIFT = 0.2, 5_000


def unit_findings(
    name: str, times: Array, status: Array, codes: Array, labels: list[object]
) -> list[str]:
    """Describe domains in which the last time and the time at risk per event are both far off.

    A short follow-up moves only the first, and a high risk only the second.
    """
    frame = pd.DataFrame({"last": times[:, 1], "at_risk": np.diff(times)[:, 0], "events": status})
    facts = frame.groupby(codes).agg({"last": "max", "at_risk": "sum", "events": "sum"})
    facts = facts[facts["at_risk"] > 0]
    if facts.empty:
        return []
    logs = np.log(np.array([facts["last"], facts["at_risk"] / (facts["events"] + 0.5)]))
    usual = middle(-logs[0], np.ones(len(facts)))
    gaps = (logs - logs[:, [usual]]) / np.log(_OTHER_UNIT)
    odd = (gaps.min(axis=0) > 1) | (gaps.max(axis=0) < -1)
    sizes = Sizes([labels[i] for i in facts.index], facts["last"].to_numpy(), usual)
    return sizes.finding(odd, f"{name!r} runs to", "and the rate of events differs the other way")


def status_findings(
    follow_up: "FollowUp", labeled: Array, codes: Array, labels: list[object]
) -> list[str]:
    """Describe the values behind a comparison that are misspelt, or coded otherwise in a domain."""
    if follow_up.causes is None:
        return []
    findings = list(follow_up.findings)
    censored = labeled & (follow_up.status.to_numpy() == 0)
    table = pd.crosstab(codes[censored], follow_up.causes.to_numpy()[censored])
    table = table[table.sum(axis=1) >= _LEAST_CENSORED]
    # A column with many values, such as a score, need not repeat any.
    if len(table) > 1 and table.shape[1] < _LEAST_CENSORED:
        odd = table.index[table[table.sum().idxmax()] == 0]
        findings += [
            f"no row of {listing([labels[k]])} has the value that most often means censoring in "
            f"{follow_up.status.name!r}: is the status coded the same there"
            for k in odd
        ]
    return findings


def cause_doubts(own: Study, other: Study) -> tuple[Doubt, ...]:
    """Doubt a domain whose many events are all of one kind, and note what a fitted source lends."""
    counts = np.array(
        [[domain.outcome.sum() for domain in study.domains] for study in (own, other)]
    )
    usual = counts.sum(axis=1, keepdims=True) / counts.sum()
    odd = (counts == 0) & ((1 - usual) ** counts.sum(axis=0) < _UNLIKELY)
    kinds = "the cause of interest", "a competing cause"
    return doubt(
        DataWarning,
        (
            f"none of the {counts[:, k].sum():,.0f} events in {listing([own.labels[k]])} is "
            + kinds[cause]
            for cause, k in np.argwhere(odd)
        ),
        "Check the causes: {}. If a site does not record them, its events are counted as one kind, "
        "which biases the risks. Leave it out with sources=.",
    ) + note(
        [listing(source.label for source in own.fitted)] if own.fitted else [],
        "A fitted Cox model lends to the cause of interest only, and not to the competing "
        "causes: {}.",
    )


def row_findings(clock: Clock, domains: Sequence[Domain], names: Sequence[str]) -> list[str]:
    """Describe what is doubtful where rows enter late, as a patient's later rows do."""
    times = np.vstack([np.asarray(domain.times) for domain in domains])
    if not times[:, 0].any():
        return []
    terms, thin = slice(len(clock.ends), len(names)), 1 + len(times) // _ROWS_FOR_DRIFT
    # A stride could pick only first rows; places in the order of entry take some of each.
    rows = np.sort(np.argsort(times[:, 0], kind="stable")[::thin])
    design = np.vstack([domain.matrix[: domain.n_labeled, terms] for domain in domains])[rows]
    drifting = np.array(names[terms], dtype=object)[
        _drift(clock, design, times[rows]) > _MOST_DRIFT
    ]
    finding = (
        f"{listing(map(label_text, drifting))} move(s) with time itself, and can take up the "
        "baseline's shape within a step: centre what is multiplied by a function of time, as in "
        "I((age - 60) * late), or raise n_intervals"
    )
    if len(drifting):
        return [finding]
    events = np.concatenate([domain.outcome for domain in domains])[rows]
    biased = np.abs(_timing_bias(clock, design, times[rows], events)) > _MOST_BIAS
    return [
        f"the ratio of {label_text(name)!r} is biased, since the term changes between the times at "
        "which events are recorded, as when they are rounded to days or none can come early: start "
        "follow-up when events can first be seen, and give a change the next such time as its entry"
        for name in np.array(names[terms], dtype=object)[biased]
    ]


def _timing_bias(clock: Clock, design: Array, times: Array, events: Array) -> Array:
    """Give how far each coefficient is from Cox's, (p,), in standard errors, at no effect.

    Cox's model sets an event against the mean of the rows at risk just then. The steps set it
    against their mean over its step. The sum of those gaps is the difference of the two scores.
    """
    design = (design - design.mean(axis=0)) / np.maximum(design.std(axis=0), 1e-300)
    exposure, happened = clock.split(times, events)
    exposure *= happened.sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-300)
    moments, with_count = (
        times[happened.any(axis=1), 1],
        np.column_stack([design, np.ones(len(design))]),
    )

    def before(ends: Array) -> Array:
        order = np.argsort(ends)
        totals = np.vstack([np.zeros(with_count.shape[1]), np.cumsum(with_count[order], axis=0)])
        return totals[np.searchsorted(ends[order], moments)]

    at_risk = before(np.where(times[:, 0] > 0, times[:, 0], -1.0)) - before(times[:, 1])
    by_cox = (at_risk[:, :-1] / np.maximum(at_risk[:, -1:], 1)).sum(axis=0)
    totals = design.T @ exposure
    information = (design.T * exposure.sum(axis=1)) @ design
    information -= totals / np.maximum(exposure.sum(axis=0), 1e-300) @ totals.T
    inverse = np.linalg.pinv(information, 1e-10, hermitian=True)
    return inverse @ (by_cox - totals.sum(axis=1)) / np.sqrt(np.maximum(np.diag(inverse), 1e-300))


def _drift(clock: Clock, design: Array, times: Array) -> Array:
    """Give the share, (p,), of each coefficient's information that Cox's model would not use.

    W is the scatter of the rows at risk within the steps, and B the part of it that lies between
    knots. The share is diag(W⁻¹BW⁻¹) / diag(W⁻¹).
    """
    design = (design - design.mean(axis=0)) / np.maximum(design.std(axis=0), 1e-300)
    span = clock.span(times, np.zeros(len(times)))
    fine, coarse = (
        replace(clock, ends=np.arange(len(clock.knots))).by_step(*span),
        clock.by_step(*span),
    )

    def of_means(exposure: Array) -> Array:
        totals = design.T @ exposure
        return totals / np.maximum(exposure.sum(axis=0), 1e-300) @ totals.T

    within = (design.T * coarse.sum(axis=1)) @ design - of_means(coarse)
    inverse = np.linalg.pinv(within, 1e-10, hermitian=True)
    between = np.diag(inverse @ (of_means(fine) - of_means(coarse)) @ inverse)
    return between / np.maximum(np.diag(inverse), 1e-300)
