"""When, within each step of the baseline, the target's own events came.

The model takes the hazard's shape within a step from the sources. An interval that needs no trust
in them takes it from here, as Breslow's baseline would.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from guardstats._typing import Array
from guardstats.samples.rows import Sample
from guardstats.survival.clock import BEFORE_START, Clock

# With no event yet, a lower limit starts from this share of the half event that the upper one has.
_NO_EVENT = 0.02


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

        Events at the very start owe nothing to the clock. Where it has none there, π and q vanish
        together, and their ratio is its limit. Their share of the d is also free of the clock's
        noise, so the variance that is given can be negative.
        """
        step = min(int(np.searchsorted(clock.knots[clock.ends], time)), len(shares) - 1)

        def so_far(totals: Array) -> tuple[float, float]:
            before, after = np.append(0.0, totals[clock.ends])[step : step + 2]
            return float(np.interp(time, clock.knots, totals) - before), float(after - before)

        (some, every), (expected, in_all) = so_far(self.observed), so_far(self.expected)
        at_start = self.observed[0] if step == 0 else 0.0
        if at_start:
            expected = max(expected, np.interp(BEFORE_START, clock.hazards, self.expected))
        if not 0 < expected < in_all * (1 - 1e-9):
            return Departure()
        part = shares[step] * (some + 0.5) / (every + 0.5) * in_all / expected
        parts = part * np.array([np.clip(some, _NO_EVENT, 1), 1])
        lower, upper = np.log(1 - shares[step] + parts)
        variance = (part / np.exp(upper)) ** 2 * (1 / (some + 0.5) - 1 / (every + 0.5))
        noise = shares**2 @ clock.noise(time)
        least = noise * (1 - at_start / some) if at_start else noise
        return Departure(lower, upper, max(variance, least) - noise)
