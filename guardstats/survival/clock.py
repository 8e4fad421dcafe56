"""The clock of a survival model, its steps, and when within each the target's own events came.

`times` is (n, 2): each row's entry and exit. There are m knots and K steps.

The model takes the hazard's shape within a step from the sources. An interval that needs no trust
in them takes it from here, as Breslow's baseline would.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from guardstats._typing import Array
from guardstats.models.rows import Sample

_MOST_KNOTS, _EVENTS_PER_KNOT = 100, 5
# A time this near to a knot is on it, so that a change of unit moves no event to another step.
_ROUNDING = 1e-10
# The time at risk, as a share of the whole clock, of an event at the moment of entry.
_INSTANT = 1e-9
_SHARE_AT_RISK, _SHARE_AT_START, LEAST_AT_RISK = 0.1, 0.02, 10
# With no event yet, a lower limit starts from this share of the half event that the upper one has.
_NO_EVENT = 0.02
# Some rows can estimate a risk if no more than this share of its clock ran while they were unseen.
_MOST_UNSEEN = 0.1

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Clock:
    """A cumulative hazard Λ(t) that is straight between knots, from the start to the horizon.

    Attributes
    ----------
    knots, hazards, counts : ndarray
        t, Λ(t), and the number of events up to t, each (m,). Events at the very first time give Λ a
        jump there.
    ties : ndarray
        (m,): by how much an event that is tied at a knot came, on average, before it.
    ends : ndarray
        The knot at which each step ends, (K,).
    """

    knots: Array
    hazards: Array
    counts: Array
    ties: Array
    ends: Array

    @classmethod
    def learn(
        cls, times: Array, events: Array, weights: Array, span: Span, n_steps: int
    ) -> "Clock":
        """Give Λ the slope events / time at risk between knots, and each step equally many events.

        That is Nelson and Aalen's estimate, kept at quantiles. Of d events tied at a knot, each
        misses (d − 1) / 2 of the others' time, as in Efron's rule. Ties or few events can leave
        fewer than `n_steps`. Events at the very start are a step of their own, since sites differ
        in whether they record those.
        """
        events = (
            (events > 0) & (times[:, 1] >= span[0]) & (times[:, 1] <= span[1] * (1 + _ROUNDING))
        )
        knots = _knots(span[0], np.sort(times[events, 1]), span[1], n_steps)
        size, exits = len(knots), _snapped(times[events, 1], knots)
        segment = np.searchsorted(knots, exits)
        counts = np.bincount(segment, minlength=size)
        tied = np.bincount(segment, exits == knots[segment], size)
        ties = np.maximum(tied - 1, 0) / np.maximum(2 * counts, 1)
        counts = np.cumsum(counts)
        nearest = np.abs(counts - counts[-1] * np.arange(1, n_steps)[:, None] / n_steps).argmin(1)
        nearest = np.append(0, nearest)
        ends = np.unique(nearest[(counts[nearest] > 0) & (counts[nearest] < counts[-1])])
        # On this clock, each segment between two knots is one unit long.
        even = cls(knots, np.arange(1.0, size + 1), counts, ties, np.append(ends, size - 1))
        entered, left = (_time_before(end, weights, size) for end in even.span(times, events))
        weighted = np.bincount(segment, weights[events], size)
        increments = weighted / np.maximum(left - entered, 1e-3 * weighted + 1e-300)
        return replace(even, hazards=np.cumsum(increments), ties=ties * increments)

    def then(self, later: "Clock") -> "Clock":
        """Go on with a clock that starts where this one ends."""
        return Clock(
            np.append(self.knots, later.knots[1:]),
            np.append(self.hazards, self.hazards[-1] + later.hazards[1:]),
            np.append(self.counts, self.counts[-1] + later.counts[1:]),
            np.append(self.ties, later.ties[1:]),
            np.append(self.ends, self.ends[-1] + later.ends),
        )

    @property
    def horizon(self) -> float:
        """The last time modelled."""
        return float(self.knots[-1])

    @property
    def edges(self) -> Array:
        """Λ at the start of the first step and at the end of each, (K + 1,)."""
        return np.append(0.0, self.hazards[self.ends])

    def covers(self, times: Array) -> Array:
        """Mark the times from the start to the horizon."""
        times = _snapped(times, self.knots)
        return (times >= self.knots[0]) & (times <= self.horizon)

    def reach(self, first: float, last: float) -> Span:
        """Give the first and last time of a risk for rows that are seen from `first` to `last`."""
        early, late = self.read(np.array([first, last]))
        if first > self.knots[0]:
            enough = (early - self.hazards[0]) / _MOST_UNSEEN
            first = max(first, np.interp(enough, self.hazards, self.knots, right=np.inf))
        end = np.interp(late / (1 - _MOST_UNSEEN), self.hazards, self.knots, right=np.inf)
        return float(max(first, self.knots[0])), float(max(last, end))

    def knot_after(self, times: Array) -> Array:
        """Give the first knot that is not before each time."""
        return np.searchsorted(self.knots, _snapped(times, self.knots))

    def read(self, times: Array) -> Array:
        """Give Λ(t), which stands still beyond the horizon."""
        return np.interp(_snapped(times, self.knots), self.knots, self.hazards, left=0.0)

    def span(self, times: Array, events: Array) -> tuple[Array, Array]:
        """Give Λ at each row's entry and exit. A row that is there at the start meets the jump."""
        times = _snapped(times, self.knots)
        entry, exit_ = self._in_risk_sets(times, events).T
        start, stop = (
            np.where(times[:, 0] <= self.knots[0], 0.0, self.read(entry)),
            self.read(exit_),
        )
        knot = np.minimum(np.searchsorted(self.knots, exit_), len(self.knots) - 1)
        early = np.where((events > 0) & (exit_ == self.knots[knot]), self.ties[knot], 0.0)
        return start, stop - np.minimum(early, (stop - start) / 2)

    def _in_risk_sets(self, times: Array, events: Array) -> Array:
        """Move a time that falls just before tied events back to the last time of an event.

        Events are tied because they are recorded late, as at a visit. So, as in Cox's model, the
        whole wait belongs to the row that is at risk at its end. So does the wait until the first
        event, or the first knot, where a row enters in it: perhaps no event can come so early.
        """
        moments, counts = np.unique(times[events > 0, 1], return_counts=True)
        start, entries = self.knots[0], times[:, 0]
        first = moments[moments > start].min(initial=self.knots[1])
        if len(early := entries[(start < entries) & (entries < first)]):
            times = np.where(np.isin(times, early), start, times)
        is_mostly_tied = self.ties > np.diff(self.hazards, prepend=0) / 4
        if not len(tied := np.append(moments[counts > 1], self.knots[is_mostly_tied])):
            return times
        grid = np.unique(np.concatenate([[0.0, start, np.inf], moments, tied]))
        after = np.searchsorted(grid, times * (1 - _ROUNDING))
        moves = np.isin(grid, tied)[after] & (times * (1 + _ROUNDING) < grid[after])
        return np.where(moves, grid[after - 1], times)

    def by_step(self, start: Array | float, stop: Array) -> Array:
        """Give how much of the clock from `start` to `stop`, (n,), lies in each step: (n, K)."""
        edges = self.edges
        overlap = np.minimum(stop[:, None], edges[1:])
        overlap -= np.maximum(np.reshape(start, (-1, 1)), edges[:-1])
        return np.maximum(overlap, 0, out=overlap)

    def split(self, times: Array, events: Array) -> tuple[Array, Array]:
        """Give each row's exposure E and event D in each step, both (n, K)."""
        exposure = self.by_step(*self.span(times, events))
        rows = np.flatnonzero((events > 0) & self.covers(times[:, 1]))
        cells = rows, np.searchsorted(self.ends, self.knot_after(times[rows, 1]))
        happened = np.zeros(exposure.shape, dtype=bool)
        happened[cells] = True
        exposure[cells] = np.maximum(exposure[cells], _INSTANT * self.hazards[-1])
        return exposure, happened

    def noise(self, time: float) -> Array:
        """Give the variance, (K,), of the log of each step's share that has passed by a time.

        A step's coefficient carries the error of its whole. With d of its D events before that
        time, the share adds 1/d − 1/D.
        """
        ends = self.counts[self.ends]
        sizes = np.diff(ends, prepend=0)
        passed = np.clip(np.interp(time, self.knots, self.counts) - (ends - sizes), 0.5, sizes)
        return 1 / passed - 1 / sizes


def n_at_risk(times: Array, at: Array | float) -> Array:
    """Count the rows that entered before a time, and did not leave before it."""
    entries, exits = np.sort(times, axis=0).T
    return np.searchsorted(entries, at) - np.searchsorted(exits, at)


def last_supported(times: Array, share: float = _SHARE_AT_RISK) -> float:
    """Give the last time at which a `share` of the most rows ever at risk still are, and ten."""
    counts = n_at_risk(times, times[:, 1])
    enough = min(max(share * counts.max(), LEAST_AT_RISK), counts.max())
    return float(times[counts >= enough, 1].max())


def first_supported(times: Array, share: float = _SHARE_AT_START) -> float:
    """Give the first entry at which a `share` of the most rows ever at risk are, and ten.

    A small cohort needs a tenth of its rows in place of ten, and at least two.
    """
    entries, exits = np.sort(times, axis=0).T
    counts = np.searchsorted(entries, entries, "right") - np.searchsorted(exits, entries, "right")
    most = counts.max()
    enough = max(share * most, np.clip(_SHARE_AT_RISK * most, 2, LEAST_AT_RISK))
    return float(entries[np.argmax(counts >= enough)])


def _knots(start: float, ordered: Array, horizon: float, n_steps: int) -> Array:
    """Cut the sorted times of the events into equal parts, halfway between two of them."""
    per_step = min(len(ordered) // _EVENTS_PER_KNOT, _MOST_KNOTS) // n_steps
    n_parts = min(n_steps * max(per_step, 1), len(ordered))
    cuts = np.arange(1, n_parts) * len(ordered) // n_parts
    inner = np.unique((ordered[cuts - 1] + ordered[cuts]) / 2)
    has_event = np.diff(np.searchsorted(ordered, np.append(start, inner), side="right")) > 0
    return np.concatenate(
        [[start], inner[has_event & (inner < horizon * (1 - _ROUNDING))], [horizon]]
    )


def _snapped(times: Array, knots: Array) -> Array:
    nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, times)]
    return np.where(np.abs(times - nearest) <= _ROUNDING * nearest, nearest, times)


def _time_before(ends: Array, weights: Array, size: int) -> Array:
    """Give Σ w × the part of each unit segment that lies before a row's end, (size,)."""
    whole = ends.astype(int)
    beyond = np.cumsum(np.bincount(whole, weights, size + 1)[::-1])[::-1]
    return beyond[1:] + np.bincount(whole, weights * (ends - whole), size + 1)[:-1]


class Departure(NamedTuple):
    """How the target's own log hazard differs from β̂₀'s: two shifts, and a variance."""

    lower: float = 0.0
    upper: float = 0.0
    variance: float = 0.0


@dataclass(frozen=True)
class EventTiming:
    """The target's events up to each knot of the clock, and those that its own fit expects: (m,).

    With weights, both are scaled to the effective number of events.
    """

    observed: Array
    expected: Array

    @classmethod
    def of(
        cls, clock: Clock, cells: Sample, means: Array, times: Array, status: Array
    ) -> "EventTiming":
        """Spread each cell's expected events, `means`, evenly over its time on the clock."""
        row, step, size = cells.design.row, cells.design.step, len(clock.knots)
        start = np.maximum(clock.span(times, status)[0][row], clock.edges[step])
        exposure = np.exp(cells.offset)
        rates = cells.weights * means / exposure

        def since(moments: Array) -> Array:
            knot = np.searchsorted(clock.hazards, moments)
            slope, lag = (np.bincount(knot, v, size + 1)[:size] for v in (rates, rates * moments))
            return np.cumsum(slope) * clock.hazards - np.cumsum(lag)

        events = cells.outcome > 0
        weights = cells.weights[events]
        observed = np.cumsum(np.bincount(clock.knot_after(times[row[events], 1]), weights, size))
        scale = weights.sum() / (weights @ weights) if events.any() else 1.0
        return cls(scale * observed, scale * (since(start) - since(start + exposure)))

    def pooled(self, every: list["EventTiming"]) -> "EventTiming":
        """Average the expected events over imputations, which observe the same."""
        return replace(self, expected=np.mean([timing.expected for timing in every], axis=0))

    def departure(self, clock: Clock, shares: Array, time: float) -> Departure:
        """Put the target's own share of the current step in place of the sources'.

        By that time it had d of the step's D events, where its fit expects a share q. So the step's
        part π in the hazard, one of `shares`, (K,), is multiplied by r = (d + ½) / (D + ½)q, and
        log r has the variance 1/(d + ½) − 1/(D + ½). What the clock's noise allows is taken off.
        """
        step = min(int(np.searchsorted(clock.knots[clock.ends], time)), len(shares) - 1)

        def so_far(totals: Array) -> tuple[float, float]:
            before, after = np.append(0.0, totals[clock.ends])[step : step + 2]
            return float(np.interp(time, clock.knots, totals) - before), float(after - before)

        (some, every), (expected, in_all) = so_far(self.observed), so_far(self.expected)
        if not 0 < expected < in_all * (1 - 1e-9):
            return Departure()
        part = shares[step] * (some + 0.5) / (every + 0.5) * in_all / expected
        parts = part * np.array([np.clip(some, _NO_EVENT, 1), 1])
        lower, upper = np.log(1 - shares[step] + parts)
        variance = (part / np.exp(upper)) ** 2 * (1 / (some + 0.5) - 1 / (every + 0.5))
        noise = shares**2 @ clock.noise(time)
        return Departure(lower, upper, max(variance - noise, 0.0))
