"""Times to an event: their checks, and the family that they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from guardstats._doubts import listing, note
from guardstats._typing import Array
from guardstats.data.formula.specification import Specification
from guardstats.data.formula.syntax import describe
from guardstats.data.inputs import Inputs
from guardstats.data.outcomes import OutcomeKind, Outcomes, Terms
from guardstats.data.sample.rows import Selection, label_of, numbers_of, refuse_faults
from guardstats.data.sample.units import (
    Patients,
    guessed_patients,
    named_patients,
)
from guardstats.data.study import Domain, FittedSource
from guardstats.exceptions import InputError
from guardstats.models.families import Family
from guardstats.survival.clock import first_supported
from guardstats.survival.cox_sources import CoxChecks
from guardstats.survival.findings import (
    check_causes,
    check_changing_terms,
    check_status,
    check_units,
)
from guardstats.survival.hazard import Hazard, Stratum
from guardstats.survival.strata import read_strata, without_strata
from guardstats.survival.window import Cohort

N_INTERVALS = 6


@dataclass(frozen=True)
class FollowUp(OutcomeKind):
    """The arguments that make the outcome a time to an event.

    `status` is 1 at an event, and is named as it was given. `never_missing` says that it came as
    plain truth values. If it was computed, `causes` has the values behind it. `clustered` says
    that there are groups. `other` has any competing events as its status, and `argument` says which
    of the two this is. `declared` says that `competing` was given, if only as False.
    The competing causes are given the `usual_time` of the first.
    """

    judges_units = True

    argument: str
    status: pd.Series
    never_missing: bool
    causes: pd.Series | None
    entry: pd.Series | None
    subject: pd.Series | None
    clustered: bool
    horizon: float | None = None
    n_intervals: int = N_INTERVALS
    usual_time: float | None = None
    declared: bool = False
    other: "FollowUp | None" = None

    @property
    def label(self) -> str:
        """The status, as a message names it."""
        return label_of(self.argument, self.status.name)

    def has_competing(self, rows: Array) -> bool:
        """Say whether, in the marked rows, what counts as censoring has several causes."""
        censored = rows & (self.status.to_numpy() == 0)
        if self.other is not None:
            censored &= self.other.status.to_numpy() == 0
        return self.causes is not None and self.causes[censored].nunique() > 1

    @property
    def columns(self) -> dict[str, pd.Series]:
        given = {"status": self.status, "entry": self.entry, "subject": self.subject}
        given["competing"] = self.other and self.other.status
        return {role: values for role, values in given.items() if values is not None}

    def adapted(self, specification: Specification, *, has_offset: bool) -> Specification:
        refused = {
            "surrogates: they stand in for one number, not for a time and a status. If they "
            "stand in for a covariate, name it in verified=; otherwise "
            "pass them as auxiliary": specification.surrogates,
            "an offset or exposure: the time is the exposure. Make it a term": has_offset,
            "two outcomes. Put the time alone on the left of the formula": specification.non_events,
        }
        for what in (what for what, given in refused.items() if given):
            raise InputError(f"status cannot go with {what}.")
        outcome = specification.outcome
        if self.status.name in {c for f in specification.every_factor for c in f.columns}:
            raise InputError(
                f"The status {self.status.name!r} is in the formula too. The formula has the time "
                "on its left, and on its right what is known at entry."
            )
        if name := describe(outcome.code).column:
            numbers_of(f"The time {outcome.name!r}", specification.columns[name])
        specification = without_strata(specification)
        return replace(specification, terms=((), *(term for term in specification.terms if term)))

    def check_candidates(self) -> None:
        raise InputError(
            "candidates cannot go with status, since its lasso is not one for times to an event. "
            "Put the terms in the formula."
        )

    def mapped(self, take: Callable[[pd.Series], pd.Series]) -> "FollowUp":
        columns: dict[str, Any] = {
            k: take(v) for k, v in vars(self).items() if isinstance(v, pd.Series)
        }
        return replace(self, other=self.other and self.other.mapped(take), **columns)

    def read(
        self, family: Family, selection: Selection, name: str, values: Array, terms: Terms
    ) -> Outcomes:
        times, status = checked_times(self, name, values, selection.kept, terms.index)
        labeled, trust = selection.kept & selection.labeled, terms.recipe.trust
        codes, labels = selection.domain_codes.codes[labeled], selection.domain_codes.labels
        if self.causes is not None and self.argument not in trust:
            check_status(
                self.label, self.causes.to_numpy()[labeled], status[labeled], codes, labels
            )
        if self.argument == "status" and {name, *describe(name).variables}.isdisjoint(trust):
            check_units(name, times[labeled], status[labeled], codes, labels)
        hazard, findings = self._family(selection, times, status, terms)
        return _Times(hazard, status, self, times, findings)

    def _family(
        self, selection: Selection, times: Array, status: Array, terms: Terms
    ) -> tuple[Hazard, list[str]]:
        """Choose the window and learn the clocks. Also give any doubt of the horizon."""
        rows, codes = selection.kept & selection.labeled, selection.domain_codes.codes
        is_own = len(selection.domain_codes.labels) == 1
        if not status[rows & ((codes > 0) | is_own)].any():
            raise InputError(
                f"{self.label} marks no event in {'the target' if is_own else 'the sources'}, so "
                "there is no baseline hazard. Check that it is true at an event"
                + ("." if self.argument == "status" else ", or leave competing out.")
            )
        if self.argument == "competing" and not status[rows & (times[:, 1] <= self.horizon)].any():
            raise InputError(
                f"{self.label} marks no event by the horizon, {self.horizon:g}. Pass "
                "competing=False, or a later horizon."
            )
        weights = (np.ones(len(rows)) if selection.weights is None else selection.weights)[rows]
        domains = codes[rows]
        weights = weights * np.bincount(domains)[domains] / np.bincount(domains, weights)[domains]
        cohort, own = (
            Cohort(times[rows], status[rows], weights, domains == 0),
            times[rows & (codes == 0)],
        )
        span, usual_time, findings = cohort.window(self.horizon)
        clock = cohort.clock(span, self.n_intervals)
        levels, strata = read_strata(terms.recipe, terms.values, codes[selection.kept] == 0)
        strata = strata[selection.labeled[selection.kept]]
        clocks = cohort.stratum_clocks(strata, len(levels), clock, self.n_intervals)
        family = Hazard(
            clock=clock,
            strata=tuple(
                Stratum(levels[s], one, *cohort.take(strata == s).reach(one, clock))
                for s, one in enumerate(clocks)
            ),
            first_time=first_supported(own) if len(own) else 0.0,
            last_time=float(own.max(initial=0)),
            usual_time=self.usual_time or usual_time,
            competing=self.has_competing(rows),
            declared=self.declared,
            is_own=is_own,
        )
        return family, findings

    def with_partner(
        self, inputs: Inputs, row_args: Any, assemble: Callable[[Any], Inputs]
    ) -> Inputs:
        """Read the rows again for the competing causes, to which a fitted source lends nothing."""
        if self.other is None:
            return inputs
        family, roles = cast(Hazard, inputs.study.family), row_args.roles
        swapped = replace(
            self.other,
            horizon=family.clock.horizon,
            usual_time=family.usual_time,
            n_intervals=self.n_intervals,
            declared=True,
            other=replace(self, other=None),
        )
        roles = roles | {"status": roles["competing"], "competing": roles["status"]}
        partner = assemble(replace(row_args, outcome=swapped, roles=roles))
        # A fit needs a source, so where none has rows, the fitted ones stay as empty places.
        fitted = () if partner.study.sources else tuple(map(_lending_nothing, partner.study.fitted))
        partner = replace(partner, study=replace(partner.study, fitted=fitted, doubts=()))
        if {"status", "competing"}.isdisjoint(inputs.recipe.trust):
            check_causes(inputs.study, partner.study)
        doubts = inputs.study.doubts + note(
            [listing(source.label for source in inputs.study.fitted)]
            if inputs.study.fitted
            else [],
            "A fitted Cox model lends to the cause of interest only, and not to the competing "
            "causes: {}.",
        )
        return replace(inputs, study=replace(inputs.study, doubts=doubts), partner=partner)

    def source_checks(self, family: Family, target: Domain, rows: Array) -> CoxChecks:
        return CoxChecks(cast(Hazard, family), target, self.status.iloc[rows])


def _lending_nothing(source: FittedSource) -> FittedSource:
    params, errors = np.zeros_like(source.params), np.zeros_like(source.errors)
    return replace(
        source, params=params, errors=errors, unknown=np.eye(len(params)), n_events=np.nan
    )


@dataclass(frozen=True)
class _Times(Outcomes):
    """The `values` are the status, and `times` is each row's entry and exit, (N, 2)."""

    family: Hazard
    follow_up: FollowUp
    times: Array
    findings: list[str]

    def complete(
        self, domains: Sequence[Domain], rows: Sequence[Array], names: Sequence[str]
    ) -> tuple[tuple[Domain, ...], list[str]]:
        units = [domain.units for domain in domains]
        patients = read_patients(self.follow_up, rows, self.times, units)
        if self.follow_up.other and self.follow_up.subject is not None:
            for of_domain, own in zip(patients, rows, strict=True):
                if of_domain:
                    self._refuse_later_rows(own, of_domain.ids)
        timed = tuple(
            replace(
                domain,
                times=self.times[own[: domain.n_labeled]],
                patients=of_domain,
                # A stratum's steps repeat one column, and the learners have its raw values.
                features=domain.features[domain.features >= self.family.n_steps],
            )
            for domain, own, of_domain in zip(domains, rows, patients, strict=True)
        )
        check_changing_terms(self.family, timed, names)
        return timed, self.findings

    def in_other_rows(self, values: Array, rows: Array) -> tuple[Array, Array | None]:
        marked = np.isin(np.arange(len(values)), rows)
        times, status = checked_times(
            self.follow_up, "", values, marked, pd.RangeIndex(len(values))
        )
        return status[rows], times[rows]

    def _refuse_later_rows(self, rows: Array, ids: Array) -> None:
        """With competing causes, a patient's first event ends the follow-up."""
        exits, first = self.times[rows, 1], np.full(ids.max() + 1, np.inf)
        np.minimum.at(first, ids, np.where(self.values[rows] == 1, exits, np.inf))
        if (later := exits > first[ids]).any():
            who = cast(pd.Series, self.follow_up.subject).iloc[rows[later]].unique()
            raise InputError(
                f"{later.sum():,} row(s) come after the patient's {self.follow_up.label}, for "
                f"{listing(who.tolist(), 5)}. With competing, the first event ends the follow-up, "
                "so leave those rows out."
            )


def checked_times(
    follow_up: FollowUp, name: str, exits: Array, in_use: Array, index: pd.Index
) -> tuple[Array, Array]:
    """Give each row's entry and exit, (N, 2), and its status. Unlabeled exits are NaN."""
    status, time = follow_up.status.to_numpy(), f"The time {name!r}"
    labeled = in_use & ~np.isnan(exits)
    # A truth value cannot be missing, so false is all that an unlabeled row can say.
    blank = np.isnan(exits) & (status == 0)
    if follow_up.never_missing and (blank & in_use).any() and (status[labeled] == 0).any():
        status = np.where(blank, np.nan, status)
    values = np.unique(status[labeled & ~np.isnan(status)])
    if not np.isin(values, (0, 1)).all():
        raise not_a_status(follow_up.argument, follow_up.status.name, values.tolist())
    pair = f"time ({name!r})", follow_up.label
    for (has, lacks), rows in ((pair, labeled), (pair[::-1], in_use & ~labeled)):
        if (odd := rows & (np.isnan(exits) != np.isnan(status))).any():
            raise InputError(
                f"{odd.sum():,} row(s) have a {has} but no {lacks}: {listing(index[odd], 5)}. Fill "
                "it in, as with a cause for those who were censored; or for a patient with no "
                "follow-up, set both to NaN."
            )
    if (
        follow_up.other
        and (both := labeled & (status + follow_up.other.status.to_numpy() == 2)).any()
    ):
        raise InputError(
            f"{both.sum():,} row(s) are both {follow_up.label} and {follow_up.other.label}: "
            f"{listing(index[both], 5)}. A row ends at its first event, so mark only that one."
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
    return np.column_stack([entry, exits]), status


def read_patients(
    follow_up: FollowUp, rows: Sequence[Array], times: Array, units: list[Array]
) -> list[Patients | None]:
    """Say which of each domain's `rows` are one patient."""
    own_times = [times[own] for own in rows]
    if (subject := follow_up.subject) is not None:
        return list(map(named_patients, (subject.iloc[own] for own in rows), own_times))
    return guessed_patients(units, own_times)


def not_a_status(argument: str, name: Any, values: list[Any]) -> InputError:
    """Refuse values other than 0 and 1, with the comparison that would name the event."""
    values = sorted((int(v) if isinstance(v, float) and v % 1 == 0 else v for v in values), key=str)
    label, name = label_of(argument, name), argument if name is None else str(name)
    code = name if name.isidentifier() else f"Q({name!r})"
    choices = [v for v in values if v != 0][-3:][::-1]
    advice = " or ".join(f'{argument}="{code} == {value!r}"' for value in choices)
    if values == [1, 2]:
        advice += "; in R's survival data, 2 is the event"
    return InputError(
        f"{label} must be 1 at an event and 0 at censoring; it has {listing(values, 6)}. Code it "
        "alike in every domain, set any code for missing to NaN, and name the event, as in "
        f"{advice}."
    )
