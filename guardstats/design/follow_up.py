"""Times to an event: their checks, the horizon, and the clock that the sources give."""

from dataclasses import replace

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.follow_up_findings import status_findings, unit_findings
from guardstats.design.formula.specification import Specification
from guardstats.design.formula.status import not_a_status
from guardstats.design.formula.syntax import describe
from guardstats.design.sample.arguments import FollowUp, Sampling
from guardstats.design.sample.patients import (
    Patients,
    guess_findings,
    guessed_patients,
    named_patients,
)
from guardstats.design.sample.rows import label_of, numbers_of, refuse_faults
from guardstats.design.selection import Selection
from guardstats.exceptions import InputError
from guardstats.families.clock import LEAST_AT_RISK, Clock, last_supported, n_at_risk
from guardstats.families.hazard import Hazard


def for_times(specification: Specification, sampling: Sampling) -> Specification:
    """With a status, refuse what cannot go with it, and make sure of the constant term."""
    if (follow_up := sampling.follow_up) is None:
        return specification
    refused = {
        "surrogates: they stand in for one number, not for a time and a status. Leave them out, "
        "or pass them as auxiliary": specification.surrogates,
        "an offset or exposure: the time is the exposure. Make it a term": sampling.offsets,
        "two outcomes. Put the time alone on the left of the formula": specification.non_events,
    }
    for what in (what for what, given in refused.items() if given):
        raise InputError(f"status cannot go with {what}.")
    outcome = specification.outcome
    if follow_up.status.name in {c for f in specification.every_factor for c in f.columns}:
        raise InputError(
            f"The status {follow_up.status.name!r} is in the formula too. The formula has the time "
            "on its left, and on its right what is known at entry."
        )
    if name := describe(outcome.code).column:
        numbers_of(f"The time {outcome.name!r}", specification.columns[name])
    return replace(specification, terms=((), *(term for term in specification.terms if term)))


def checked_times(
    follow_up: FollowUp, name: str, exits: Array, in_use: Array, index: pd.Index
) -> tuple[Array, Array, list[str]]:
    """Give each row's entry and exit, (N, 2), its status, and findings. Unlabeled exits are NaN."""
    status, time = follow_up.status.to_numpy(), f"The time {name!r}"
    labeled, findings = in_use & ~np.isnan(exits), []
    # A truth value cannot be missing, so false is all that an unlabeled row can say.
    blank = np.isnan(exits) & (status == 0)
    if follow_up.never_missing and (blank & in_use).any() and (status[labeled] == 0).any():
        status = np.where(blank, np.nan, status)
        findings.append(
            f"{(blank & in_use).sum():,} row(s) have no {name!r} and a false status, and are taken "
            "as unlabeled: if they were censored, give them the time of that"
        )
    values = np.unique(status[labeled & ~np.isnan(status)])
    if not np.isin(values, (0, 1)).all():
        raise not_a_status(follow_up.status.name, values.tolist())
    pair = f"time ({name!r})", label_of("status", follow_up.status.name)
    for (has, lacks), rows in ((pair, labeled), (pair[::-1], in_use & ~labeled)):
        if (odd := rows & (np.isnan(exits) != np.isnan(status))).any():
            raise InputError(
                f"{odd.sum():,} row(s) have a {has} but no {lacks}: {listing(index[odd], 5)}. Fill "
                "it in, as with a cause for those who were censored; or for a patient with no "
                "follow-up, set both to NaN."
            )
    entry = np.zeros(len(exits)) if follow_up.entry is None else follow_up.entry.to_numpy()
    faults = {"negative": exits < 0, "infinite": np.isinf(exits)}
    advice = "Correct those rows. For a patient with no follow-up, set time and status to NaN."
    refuse_faults(time, faults, labeled, advice)
    if follow_up.entry is not None:
        faults = {"missing": np.isnan(entry), "negative": entry < 0}
        faults[f"after the time {name!r}"] = entry > exits
        advice = "Both count from the same origin, and entry is 0 for a row followed from there."
        refuse_faults(label_of("entry", follow_up.entry.name), faults, labeled, advice)
    return np.column_stack([entry, exits]), status, findings


def read_times(
    follow_up: FollowUp, selection: Selection, name: str, exits: Array, index: pd.Index
) -> tuple[Hazard, Array, Array, list[str]]:
    """Give the family, with the clock of the sources' rows; the times and status; and findings."""
    populations = selection.populations
    times, status, of_status = checked_times(follow_up, name, exits, selection.kept, index)
    labeled, codes = selection.kept & selection.labeled, populations.codes
    own = len(populations.labels) == 1
    rows, whose = labeled & ((codes > 0) | own), "the target" if own else "the sources"
    weights = np.ones(len(rows)) if selection.weights is None else selection.weights
    weights, domains = weights[rows], codes[rows]
    weights = weights * np.bincount(domains)[domains] / np.bincount(domains, weights)[domains]
    if not status[rows].any():
        raise InputError(
            f"{label_of('status', follow_up.status.name)} marks no event in {whose}, so there is "
            "no baseline hazard. Check that it is true at an event."
        )
    findings = unit_findings(
        name, times[labeled], status[labeled], codes[labeled], populations.labels
    )
    horizon, thin = _horizon(follow_up.horizon, times[rows], status[rows], whose, findings)
    clock = Clock.learn(times[rows], status[rows], weights, horizon, follow_up.n_intervals)
    if n_early := (labeled & (times[:, 0] < clock.knots[0])).sum():
        thin.append(
            f"{n_early:,} target row(s) enter before any source's does, so their follow-up counts "
            f"only from {clock.knots[0]:g}"
        )
    own_times = times[labeled & (codes == 0)]
    family = Hazard(
        clock=clock,
        first_time=float(own_times.min()) if len(own_times) else 0.0,
        last_time=float(own_times.max(initial=0)),
        competing=follow_up.has_competing(labeled),
    )
    findings += of_status + status_findings(follow_up, labeled, codes, populations.labels)
    return family, times, status, findings + thin


def read_patients(
    follow_up: FollowUp, rows: list[Array], times: Array, units: list[Array], *, clustered: bool
) -> tuple[list[Patients | None], list[str]]:
    """Say which of each domain's `rows` are one patient. Also give any doubt of a guess."""
    own_times = [times[own] for own in rows]
    if (subject := follow_up.subject) is not None:
        return list(map(named_patients, (subject.iloc[own] for own in rows), own_times)), []
    patients = guessed_patients(units, own_times)
    clusters = units if clustered else [None] * len(rows)
    findings = (f for found in map(guess_findings, patients, clusters, own_times) for f in found)
    return patients, list(dict.fromkeys(findings))


def _horizon(
    given: float | None, times: Array, status: Array, whose: str, of_units: list[str]
) -> tuple[float, list[str]]:
    """Check a horizon against the rows that give the clock, or choose one; and give any finding."""
    first, last = times[status > 0, 1].min(), times[:, 1].max()
    default = max(last_supported(times), first)
    horizon = default if given is None else given
    if not (first <= horizon <= last * (1 + 1e-10) and horizon > times[:, 0].min()):
        raise InputError(
            f"The horizon is {horizon:g}, but in {whose} the first event is at {first:g} and "
            f"follow-up ends at {last:g}. Pass a horizon between those, in the same unit."
            + "".join(f" Also, {finding}?" for finding in of_units)
        )
    left = n_at_risk(times, min(horizon, last))
    thin = (
        f"only {left} patient(s) of {whose} are at risk at the horizon, so late risks are "
        f"uncertain: the default horizon is {default:g}"
    )
    return float(horizon), [thin] if horizon > default and left < LEAST_AT_RISK else []
