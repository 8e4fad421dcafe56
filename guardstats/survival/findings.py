"""Times to an event that would give wrong numbers, and are refused."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.plausibility import Sizes, middle
from guardstats.data.inputs import Inputs
from guardstats.data.sample.units import Patients, guess_findings
from guardstats.data.study import Domain, Study
from guardstats.exceptions import InputError
from guardstats.survival.clock import Clock
from guardstats.survival.hazard import Hazard

# Days to weeks, less chance. Real times can differ by as much as weeks and months do.
_OTHER_UNIT = 6.0
_LEAST_EVENTS, _LEAST_CENSORED = 5, 10
# A cause may well be this much rarer at one site than at the others.
_RARER, _UNLIKELY = 3.0, 1e-4
_MOST_DRIFT, _ROWS_FOR_DRIFT = 0.2, 5_000


def check_units(name: str, times: Array, status: Array, codes: Array, labels: list[object]) -> None:
    """Refuse domains in which the last time and the time at risk per event are both far off.

    A short follow-up moves only the first, and a high risk only the second. A hazard that falls
    moves both, but then the rates agree for as long as both domains are followed.
    """

    def time_per_event(domain: int, until: float) -> float:
        own, events = times[codes == domain], status[codes == domain]
        at_risk = np.diff(own.clip(max=until)).sum() + 1e-300
        return float(at_risk / (events @ (own[:, 1] <= until) + 0.5))

    last: Any = pd.Series(times[:, 1]).groupby(codes).max()
    last = last[(np.bincount(codes, status)[np.unique(codes)] >= _LEAST_EVENTS) & (last > 0)]
    if len(last) < 2:
        return
    usual = middle(-last.to_numpy(), np.ones(len(last)))
    sizes = Sizes([labels[k] for k in last.index], last.to_numpy(), usual)
    domains = last.index.to_numpy()
    rates = np.array([time_per_event(k, np.inf) for k in domains])
    odd = sizes.in_other_units(rates, np.log(_OTHER_UNIT))
    for i in np.flatnonzero(odd).tolist():
        until = sizes.sizes[[i, usual]].min()
        own, other = (np.log(time_per_event(k, until)) for k in domains[[i, usual]])
        odd[i] = (own - other) * np.sign(sizes.shifts[i]) > np.log(_OTHER_UNIT) / 2
    # Waiting times can drift far over the years. Other units leave a gap beside the rest.
    rest = sizes.shifts[~odd]
    odd &= np.abs(sizes.shifts[:, None] - rest).min(axis=1) > 1.5 * np.ptp(rest)
    if odd.any():
        each = [f"{size:g} in {listing([labels[k]])}" for k, size in last.items()]
        raise InputError(
            f"Among the rows in use, {name!r} runs to {', '.join(compress(each, odd))} but to "
            f"{each[usual]}, and the events' rate differs as much, so the units seem to differ. "
            f"Convert the times; or if they are right, pass trust={name!r}."
        )


def check_status(
    label: str, causes: Array, status: Array, codes: Array, labels: list[object]
) -> None:
    """Refuse values behind a comparison that are misspelt, or coded otherwise in one domain."""
    advice = f"Recode it; or if it is as intended, pass trust={label.split()[0]!r}."
    events = {value.casefold(): value for value in pd.unique(causes[status == 1])}
    for value in pd.unique(causes[status == 0]):
        if events.get(value.casefold(), value) != value:
            event = events[value.casefold()]
            raise InputError(f"{label} takes {event!r} for an event, but not {value!r}. {advice}")
    table = pd.crosstab(codes[status == 0], causes[status == 0])
    table = table[table.sum(axis=1) >= _LEAST_CENSORED]
    # A column with many values, such as a diagnosis, need not repeat any.
    if len(table) > 1 and table.shape[1] < _LEAST_CENSORED:
        most = table.sum(axis=1).idxmax()
        for k in table.index[table.loc[:, table.loc[most] > 0].sum(axis=1) == 0]:
            one, other = (
                f"{listing(table.columns[table.loc[i] > 0])} in {listing([labels[i]])}"
                for i in (k, most)
            )
            raise InputError(
                f"{label} is false at {one}, but at {other}, so it seems to be coded in two ways. "
                + advice
            )


def check_causes(own: Study, other: Study) -> None:
    """Refuse a domain whose many events are all of one kind."""
    counts = np.array(
        [[domain.outcome.sum() for domain in study.domains] for study in (own, other)]
    )
    rest = counts.sum(axis=1, keepdims=True) - counts
    usual = rest / np.maximum(rest.sum(axis=0), 1)
    odd = (counts == 0) & ((1 - usual / _RARER) ** counts.sum(axis=0) < _UNLIKELY)
    for cause, k in np.argwhere(odd):
        raise InputError(
            f"None of the {counts[:, k].sum():,.0f} events in {listing([own.labels[k]])} is "
            f"{('the cause of interest', 'a competing cause')[cause]}, as when a site does not "
            "record causes. Leave it out with sources=; or if that is so, pass trust='competing'."
        )


def refuse_guess(patients: Patients | None, clusters: Array | None, times: Array) -> None:
    """Refuse to count patients where the rows contradict the guess of which are one."""
    # A row that ends as it begins would seem to continue itself.
    times = np.where(np.diff(times) == 0, [0.0, np.nan], times)
    if times[:, 0].any():
        for finding in guess_findings(patients, clusters, times):
            raise InputError(
                f"This counts patients, and it is not clear which rows are one: {finding}. If "
                "every row is a patient, give each an id. Hazard ratios need none."
            )


def require_patients(inputs: Inputs) -> None:
    """Do so for a target's labeled rows, unless `subject` names its patients."""
    target, rows = inputs.study.target, np.arange(inputs.study.target.n_labeled)
    if "subject" not in inputs.recipe.roles:
        clusters = target.units[rows] if inputs.study.sampling.clustered else None
        patients = target.patients and target.patients.take(rows)
        refuse_guess(patients, clusters, np.asarray(target.times))


def check_changing_terms(family: Hazard, domains: Sequence[Domain], names: Sequence[str]) -> None:
    """Refuse a term that moves with time within a step, as it can where rows enter late."""
    times, clock = np.vstack([np.asarray(domain.times) for domain in domains]), family.clock
    if not times[:, 0].any():
        return
    terms, thin = slice(family.n_steps, len(names)), 1 + len(times) // _ROWS_FOR_DRIFT
    # A stride could pick only first rows; places in the order of entry take some of each.
    rows = np.sort(np.argsort(times[:, 0], kind="stable")[::thin])
    design = np.vstack([domain.matrix[: domain.n_labeled, terms] for domain in domains])[rows]
    if drifting := list(compress(names[terms], _drift(clock, design, times[rows]) > _MOST_DRIFT)):
        raise InputError(
            f"{listing(drifting)} move(s) with time itself, and would take up the baseline's shape "
            "within a step. Centre what is multiplied by a function of time, as in "
            "I((age - 60) * late), or raise n_intervals."
        )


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
