"""The time that a survival model covers, and whose rows give its clock in each part of that."""

from dataclasses import dataclass, fields, replace
from functools import reduce

import numpy as np

from guardstats._typing import Array
from guardstats.data.limits import MAX_INTERVALS
from guardstats.exceptions import InputError
from guardstats.survival.clock import (
    LEAST_AT_RISK,
    Clock,
    Span,
    first_supported,
    last_supported,
    n_at_risk,
)

# Steps that the target alone identifies must keep some of its rows in each fold of a validation.
_LEAST_OWN_ROWS = 5
_EVENTS_PER_STEP, _EVENTS_PER_VISIT = 20, 3
# More strata than these share their steps, since each step costs a small target precision.
_FULL_STRATA = 3


@dataclass(frozen=True)
class Cohort:
    """The n labeled rows of all domains. `times` is entry and exit, (n, 2); the others are (n,)."""

    times: Array
    events: Array
    weights: Array
    is_target: Array

    def take(self, rows: Array) -> "Cohort":
        """Give some of the rows."""
        return Cohort(*(getattr(self, field.name)[rows] for field in fields(self)))

    def between(self, start: float, end: float) -> "Cohort":
        """Give the follow-up after one time and up to another."""
        some = self.take((self.times[:, 1] > start) & (self.times[:, 0] <= end))
        events = some.events * (some.times[:, 1] <= end * (1 + 1e-10))
        return replace(some, times=np.clip(some.times, start, end), events=events)

    def seen_like(self, target: "Cohort") -> "Cohort":
        """Round events up to the target's visits, if it has few and rows can enter between them.

        The steps then end at visits. One that ended between two would have the rows of a visit, but
        not its events.
        """
        visits, counts = np.unique(target.times[target.events > 0, 1], return_counts=True)
        if counts.sum() <= _EVENTS_PER_VISIT * len(visits) or not np.ptp(target.times[:, 0]):
            return self
        entries, exits = self.times.T
        later = np.append(visits, np.nan)[np.searchsorted(visits, exits)]
        exits = np.where(self.events > 0, np.fmax(later, exits), exits)
        return replace(self, times=np.column_stack([entries, exits]))

    def window(self, horizon: float | None) -> tuple[Span, float, list[str]]:
        """Give the start and the horizon, the usual time of a risk, and any doubt of its precision.

        The target keeps all its follow-up from the start, however short the sources' is. Few
        may be at risk by its end, so risks are by default for the last time at which many are.
        """
        own, others = self.times[self.is_target], self.times[~self.is_target]
        # One or two labels cannot say where follow-up begins.
        start = min(map(first_supported, [t for t in (own, others) if t[2:].size] or [own]))
        exits = self.times[:, 1]
        first, last = exits[(self.events > 0) & (exits >= start)].min(initial=np.inf), exits.max()
        usual = min(max(first, *(last_supported(t) for t in (own, others) if len(t))), last)
        default = max(usual, own.max(initial=0))
        horizon, usual = (default, usual) if horizon is None else (horizon, horizon)
        if not (first <= horizon <= last * (1 + 1e-10) and horizon > start):
            raise InputError(
                f"The horizon is {horizon:g}, but follow-up starts at {start:g}, the first event "
                f"since is at {first:g}, and follow-up ends at {last:g}. Pass a horizon between "
                "the last two, in the same unit."
            )
        left = n_at_risk(self.times, min(horizon, last))
        thin = (
            f"only {left} patient(s) are at risk at the horizon, so late risks are uncertain: the "
            f"default horizon is {default:g}"
        )
        is_thin = horizon > default and left < LEAST_AT_RISK
        return (start, float(horizon)), float(usual), [thin] if is_thin else []

    def clock(self, span: Span, n_steps: int) -> Clock:
        """Learn the clock from the sources while ten of their rows are at risk, and else from all.

        The target's level may be far from the sources'. So the time before and after theirs gets
        steps of its own, as many as its share of the target's events is of `n_steps`.
        """
        (start, horizon), own = span, self.take(self.is_target)
        sources = self.take(~self.is_target)
        first, last = span
        if len(sources.times):
            supported = first_supported(sources.times, 0), last_supported(sources.times, 0)
            first, last = np.clip(supported, start, horizon)
        if not sources.between(first, last).events.any():
            return Clock.learn(self.times, self.events, self.weights, span, n_steps)
        sources = sources.seen_like(own)
        early, late = own.between(start, first), own.between(last, horizon)
        parts = [sources, late, early] if first > start else [sources, late]
        if (at_start := (own.events > 0) & (own.times[:, 1] == start)).any():
            instant = replace(own, times=np.full_like(own.times, start), events=1.0 * at_start)
            # The early rows meet the jump already.
            is_early = (own.times[:, 1] > start) & (first > start)
            parts.append(instant.take((own.times[:, 0] <= start) & ~is_early))
        every = Cohort(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(self)))

        def own_steps(part: Cohort, a: float, b: float) -> int:
            n_events = every.between(a, b).events.sum() if a < b else 0
            if not n_events or (np.diff(part.times) > 0).sum() < _LEAST_OWN_ROWS:
                return 0
            wanted = n_steps * part.events.sum() / max(own.between(*span).events.sum(), 1)
            return int(max(min(round(wanted), n_events // _EVENTS_PER_STEP), 1))

        before, after = own_steps(early, start, first), own_steps(late, last, horizon)
        first, last = first if before else start, last if after else horizon
        clocks = []
        for a, b, size in ((start, first, before), (first, last, n_steps), (last, horizon, after)):
            if size:
                rows = every if a == start else every.between(a, b)
                clocks.append(Clock.learn(rows.times, rows.events, rows.weights, (a, b), size))
        return reduce(Clock.then, clocks)

    def reach(self, clock: Clock, whole: Clock) -> tuple[float, float, float, float]:
        """Give the first and the last time of a risk from a stratum's rows, and from the target's.

        Where nobody is seen, its `clock` only prolongs the nearest rate, which may be far too high
        or too low. So the unseen part must be small on the `whole` clock too.
        """

        def of(times: Array) -> Span:
            if not len(times):
                return np.inf, float(whole.knots[0])
            firsts, lasts = zip(
                *(c.reach(first_supported(times), times.max()) for c in (clock, whole)), strict=True
            )
            return max(firsts), min(lasts)

        own, ends = self.times[self.is_target], clock.knots[clock.ends]
        (first, last), (own_first, own_last) = of(self.times), of(own)
        # The target says nothing of a step that it does not reach.
        end = ends[ends >= own.max(initial=0)].min(initial=np.inf)
        return min(first, own_first), last, own_first, float(min(own_last, end))

    def stratum_clocks(self, strata: Array, size: int, whole: Clock, n_steps: int) -> list[Clock]:
        """Give each of `size` strata its own. One with few events has one step on the `whole`."""
        span, clocks = (float(whole.knots[0]), whole.horizon), []
        for rows in (self.take(strata == s) for s in range(size)):
            n_events = int(rows.between(*span).events.sum())
            if n_events < _EVENTS_PER_STEP / 2:
                clocks.append(replace(whole, ends=whole.ends[-1:]))
                continue
            if rows.take(~rows.is_target).between(*span).events.sum() < _EVENTS_PER_STEP / 2:
                rows = replace(rows, is_target=np.zeros_like(rows.is_target))
            in_all = min(_FULL_STRATA * n_steps, MAX_INTERVALS)
            most = min(n_steps, n_events // _EVENTS_PER_STEP, in_all // size)
            clocks.append(rows.clock(span, max(most, 1)))
        return clocks
