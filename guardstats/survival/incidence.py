"""The cumulative incidence of a cause, F(t) = ∫ S(u−) dH₁(u), from two cause-specific hazards.

Time is cut into J segments, in each of which the two hazards keep one ratio. A row has the hazards
h₁ and h₂ in a segment, with the sum h. With S its survival at the segment's start,

    F = Σ_j S_j (1 − exp(−h_j)) h₁_j / h_j.

There are n rows, and K steps in a cause's baseline.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from guardstats._doubts import announce, doubt, listing
from guardstats._typing import Array
from guardstats.exceptions import BorrowedWholeWarning, DataWarning, InputError
from guardstats.survival.hazard import LOG_OF_NOTHING, Hazard, Stratum

# With more segments than these, no incidence moves by a visible amount, and the SQL grows.
_SEGMENTS = 20
_CHUNK_ROWS = 8_192


@dataclass(frozen=True)
class Cause:
    """A cause's family, and its coefficients: the K steps, then the slopes."""

    family: Hazard
    params: Array

    def linear(self, design: Array) -> Array:
        """Give xᵀβ, (n,), from rows of A that end with x."""
        slopes = self.params[self.family.terms]
        return design[:, design.shape[1] - len(slopes) :] @ slopes

    def linearised(self, design: Array, time: float) -> tuple[Array, Array]:
        """Give log H₀(t) + xᵀβ, and its gradient: for a step, that is its share in H₀(t)."""
        logs, terms = (
            self.family.finite_log_parts(self.params, time),
            self.params[self.family.terms],
        )
        shares = np.broadcast_to(special.softmax(logs), (len(design), len(logs)))
        gradient = np.hstack([shares, design[:, design.shape[1] - len(terms) :]])
        return self.linear(design) + special.logsumexp(logs), gradient

    def log_parts(self, ends: Array, starts: Array | None = None) -> Array:
        """Give the log hazard at x = 0 of each step, (J, K), in segments with these `ends`, (J,).

        By default they adjoin, and the first holds any events at the very start.
        """
        clock = self.family.clock
        stop = clock.read(ends)
        start = np.append(0.0, stop[:-1]) if starts is None else clock.read(starts)
        with np.errstate(divide="ignore"):
            logs = np.log(clock.by_step(start, stop))
        return np.maximum(logs, LOG_OF_NOTHING) + self.params[: self.family.n_steps]

    def hazards(self, linear: Array, ends: Array, starts: Array | None = None) -> Array:
        """Give each row's hazard in each segment, (J, n)."""
        logs = special.logsumexp(self.log_parts(ends, starts), axis=1)
        top = logs.max()
        return np.outer(np.exp(logs - top), self.family.mean(linear + top)) + 1e-300


def by_stratum(causes: Sequence[Cause]) -> Iterator[tuple[list[Cause], Array]]:
    """Yield each stratum as causes with one baseline, and mark its share of the coefficients."""
    for s in range(len(causes[0].family.clocks)):
        own, marks = [], []
        for cause in causes:
            family, n_slopes = cause.family, len(cause.params) - cause.family.n_steps
            marks.append(np.append(family.members[s], np.ones(n_slopes, dtype=bool)))
            own.append(
                Cause(replace(family, clock=family.clocks[s], strata=()), cause.params[marks[-1]])
            )
        yield own, np.concatenate(marks)


def stratum_shares(family: Hazard, design: Array) -> Array:
    """Give each row's share in each stratum, (n, S). Only a mean of rows is in several."""
    shares = design[:, : family.n_steps] @ family.members.T
    if not (known := shares.any(axis=1)).all():
        raise InputError(
            f"{(~known).sum():,} row(s) have levels of strata() that no row of the target has "
            "together, so they have no baseline. Leave them out, or refit with fewer strata."
        )
    return shares


def _unfollowed(strata: Sequence[Stratum]) -> str:
    """Say why some strata have no risk, and what to do."""
    spans = (
        f"{s.name!r} has risks from {s.first_known:g} to {min(s.last_known, s.clock.horizon):g}"
        if s.first_known <= min(s.last_known, s.clock.horizon)
        else f"{s.name!r} has no risk at any time"
        for s in strata[:5]
    )
    return (
        "In some of the strata(), too few patients of any domain are followed from the start to "
        f"that time: {'; '.join(spans)}. Choose other times, merge strata, make the column a term, "
        "or fit those strata apart with subset=."
    )


def require_followed(family: Hazard, time: float) -> None:
    """Refuse what needs the risk of every stratum, at a time when some have none."""
    if lacking := [stratum for stratum in family.strata if stratum.lacks(time)]:
        raise InputError(f"This needs every risk by time {time:g}. {_unfollowed(lacking)}")


def blanks(family: Hazard, design: Array, times: Array) -> Array:
    """Give NaN where a row's stratum has no risk, and else 0: (n, times).

    Warn of those, and of the rows whose stratum only the sources follow so far.
    """
    found, lacking, borrowed = np.zeros((len(design), len(times))), [], []
    if not family.strata:
        return found
    # A time that the whole target lacks has had its warning.
    seen = times[[not family.is_borrowed(time) for time in times]]
    for stratum, rows in zip(family.strata, stratum_shares(family, design).T > 0, strict=True):
        found[np.ix_(rows, stratum.lacks(times))] = np.nan
        if rows.any() and stratum.lacks(times).any():
            lacking.append(stratum)
        if rows.any() and (stratum.lacks(seen, own=True) & ~stratum.lacks(seen)).any():
            borrowed.append(stratum.name)
    announce(
        doubt(DataWarning, [_unfollowed(lacking)] if lacking else [], "Some risks are blank. {}")
        + doubt(
            BorrowedWholeWarning,
            [listing(borrowed, 5)] if borrowed else [],
            "In the strata {}, the target's patients are not followed from the start to that time, "
            "so the baseline is borrowed whole, and has no 'target' interval.",
        )
    )
    return found


def in_strata(
    causes: Sequence[Cause], design: Array, linearise: Callable[..., tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Give η, (n,), and its gradient, (n, Σp), by a function of one stratum's causes and rows."""
    if not causes[0].family.strata:
        return linearise(causes, design)
    linear = np.zeros(len(design))
    gradient = np.zeros((len(design), sum(len(cause.params) for cause in causes)))
    shares = stratum_shares(causes[0].family, design).T
    for (own, columns), share in zip(by_stratum(causes), shares, strict=True):
        if (rows := share != 0).any():
            values, slopes = linearise(own, design[rows])
            linear[rows] += share[rows] * values
            gradient[np.ix_(rows, columns)] += share[rows, None] * slopes
    return linear, gradient


def segment_ends(families: Sequence[Hazard]) -> Array:
    """Give knots that cut both clocks about evenly, from the start to the horizon."""
    knots = np.unique(np.concatenate([family.clock.knots for family in families]))
    passed = sum(family.clock.read(knots) / family.clock.hazards[-1] for family in families)
    chosen = np.searchsorted(passed, len(families) * np.arange(1, _SEGMENTS) / _SEGMENTS)
    return np.unique(knots[[0, *chosen, -1]])


def ends_until(families: Sequence[Hazard], time: float) -> Array:
    """Give those before a time, and then the time."""
    ends = segment_ends(families)
    return np.append(ends[ends < time], time)


def accumulate(own: Array, other: Array) -> tuple[Array, Array]:
    """Give F and S at the end of each segment, from both hazards in each: all (…, J, n)."""
    total = own + other
    ended = -np.expm1(-total)
    survival = np.cumprod(1 - ended, axis=-2)
    ended[..., 1:, :] *= survival[..., :-1, :]
    return np.cumsum(ended * (own / total), axis=-2), survival


def incidences(causes: Sequence[Cause], design: Array, times: Array) -> Array:
    """Give the first cause's incidence, (n, times). No time's depends on the others."""
    ends = segment_ends([cause.family for cause in causes])
    last = np.maximum(np.searchsorted(ends, times) - 1, 0)
    found = np.empty((len(design), len(times)))
    for start in range(0, len(design), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        pairs = [(cause, cause.linear(design[rows])) for cause in causes]
        risks, survival = accumulate(*(c.hazards(x, ends[: last.max() + 1]) for c, x in pairs))
        own, other = (cause.hazards(x, times, ends[last]) for cause, x in pairs)
        since = -np.expm1(-own - other) * (own / (own + other))
        found[rows] = (risks[last] + survival[last] * since).T
    return found


def linearised(
    causes: Sequence[Cause], design: Array, time: float, *, of_any: bool
) -> tuple[Array, Array]:
    """Give log(−log(1 − F)), (n,), and its gradient in both causes' coefficients, (n, p₁ + p₂).

    With `of_any`, F is the risk of any event. Otherwise let f = h₁/h, q = 1 − exp(−h), and L be the
    incidence after a segment. Its hazards move F by

        ∂F/∂h₁ = S((1 − q)f + q(1 − f)/h) − L,    ∂F/∂h₂ = S((1 − q)f − qf/h) − L.
    """
    ends = ends_until([cause.family for cause in causes], time)
    own, other = hazards = [cause.hazards(cause.linear(design), ends) for cause in causes]
    total = own + other
    cumulative, slopes, scale = total.sum(axis=0), [1.0, 1.0], 1.0
    if not of_any:
        risks, survival = accumulate(own, other)
        before, share = np.vstack([np.ones(len(design)), survival[:-1]]), own / total
        per_hazard = before * -np.expm1(-total) / total
        both = (survival - per_hazard) * share - (risks[-1] - risks)
        risk = np.minimum(risks[-1], 1 - 1e-15)
        cumulative, slopes, scale = -np.log1p(-risk), [both + per_hazard, both], 1 - risk
    cumulative = np.maximum(cumulative, 1e-300)
    gradient = _gradient(
        causes, design, ends, [s * h for s, h in zip(slopes, hazards, strict=True)]
    )
    return np.log(cumulative), gradient / (cumulative * scale)[:, None]


def _gradient(
    causes: Sequence[Cause], design: Array, ends: Array, levers: Sequence[Array]
) -> Array:
    """Give a gradient in β, (n, Σp), from those in each cause's log hazards, (J, n)."""
    parts = []
    for cause, lever in zip(causes, levers, strict=True):
        by_step = lever.T @ special.softmax(cause.log_parts(ends), axis=1)
        terms = design[:, design.shape[1] - len(cause.params[cause.family.terms]) :]
        parts += [by_step, by_step.sum(axis=1, keepdims=True) * terms]
    return np.hstack(parts)


def _knots_until(causes: Sequence[Cause], times: Array) -> tuple[Array, Array]:
    """Give the ends, (J,), and lengths, (J, 1), of segments in which every hazard is constant."""
    knots = np.concatenate([cause.family.clock.knots for cause in causes])
    ends = np.unique(np.append(knots[knots < times.max()], times))
    return ends, np.diff(ends, prepend=ends[0])[:, None]


def _areas(total: Array, lengths: Array) -> tuple[Array, Array]:
    """Give ∫ S in each segment, ℓS(1 − exp(−h))/h, and ℓS, from the hazards h there: all (J, n)."""
    widest = lengths * np.exp(-np.cumsum(np.insert(total[:-1], 0, 0, axis=0), axis=0))
    return widest * -np.expm1(-total) / total, widest


def restricted_means(causes: Sequence[Cause], design: Array, times: Array) -> Array:
    """Give ∫ S(u) du from the start to each time, (n, times). It is exact between knots."""
    found, (ends, lengths) = np.empty((len(design), len(times))), _knots_until(causes, times)
    for start in range(0, len(design), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        total = np.sum([c.hazards(c.linear(design[rows]), ends) for c in causes], axis=0)
        found[rows] = np.cumsum(_areas(total, lengths)[0], axis=0)[np.searchsorted(ends, times)].T
    return found


def linearised_loss(causes: Sequence[Cause], design: Array, time: float) -> tuple[Array, Array]:
    """Give log(−log R), (n,), and its gradient, where R is the restricted mean over its longest.

    With a_j a segment's area, its hazard moves their sum by (ℓS exp(−h) − a_j)/h − Σ_(l>j) a_l.
    """
    ends, lengths = _knots_until(causes, np.array([time]))
    linear, gradients = [], []
    for rows in np.split(design, range(_CHUNK_ROWS, len(design), _CHUNK_ROWS)):
        hazards = [cause.hazards(cause.linear(rows), ends) for cause in causes]
        total = np.sum(hazards, axis=0)
        areas, widest = _areas(total, lengths)
        slope = (widest * np.exp(-total) - areas) / total - areas.sum(axis=0) + areas.cumsum(axis=0)
        share = np.clip(areas.sum(axis=0) / lengths.sum(), 1e-300, 1 - 1e-15)
        gradient = _gradient(causes, rows, ends, [slope * hazard for hazard in hazards])
        linear.append(np.log(-np.log(share)))
        gradients.append(gradient / (lengths.sum() * share * np.log(share))[:, None])
    return np.concatenate(linear), np.vstack(gradients)
