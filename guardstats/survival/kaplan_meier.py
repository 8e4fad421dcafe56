"""The target's own average risk, by Kaplan and Meier's or Aalen and Johansen's estimate."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from guardstats._typing import Array
from guardstats.data.inputs import Inputs
from guardstats.data.study import Study
from guardstats.estimators.averages import Mean
from guardstats.estimators.learners.propensity import label_shares
from guardstats.survival.clock import first_supported
from guardstats.survival.hazard import Hazard

_TYPICAL_EVENTS = 2


def mass_by(times: Array, ended: Array, share: Array, start: float, time: float) -> Array:
    """Give each row's mass, (n,), in the distribution of what has happened by a time.

    `times` is entry and exit, (n, 2), and `ended` marks an event by then. An event has its jump,
    those still at risk share what is left, and one who was censored before has none. If no row is
    followed far enough, all have none. It counts from the `start`, or from when enough of these
    rows are at risk, since the fate of one or two early entrants would stand for everyone's.
    """
    start = max(start, first_supported(times))
    entry, exit_ = times.T
    entry, ended = np.where(entry > start, entry, -np.inf), ended & (exit_ >= start)
    moments, which = np.unique(exit_[ended], return_inverse=True)

    def before(ends: Array) -> Array:
        order = np.argsort(ends)
        return np.append(0.0, np.cumsum(share[order]))[np.searchsorted(ends[order], moments)]

    counts = np.bincount(which, share[ended])
    at_risk = np.maximum(before(entry) - before(exit_), counts)
    survival = np.append(1.0, np.cumprod(1 - counts / at_risk))
    mass = np.zeros(len(exit_))
    mass[ended] = share[ended] * (survival[:-1] / at_risk)[which]
    left = share * (~ended & (entry < time) & (exit_ >= time * (1 - 1e-10)))
    if left.any():
        return mass + left * survival[-1] / left.sum()
    return mass if survival[-1] <= 1e-9 else np.zeros_like(mass)


def _event_weight(share: Array, is_event: Array) -> float:
    """Give Σs² / Σs among the events over that among all, at most 1, for the shares s, (n,).

    It is small where the events were sampled more often, as in a case-cohort design. A few events
    cannot show that, so typical ones are added to them.
    """
    typical, of_events = share @ share, share[is_event]
    added = _TYPICAL_EVENTS * typical
    return min(float((of_events @ of_events / typical + added) / (of_events.sum() + added)), 1.0)


def has_changing_terms(study: Study) -> bool:
    """Say whether some patient of the target has rows with different terms."""
    target = study.target
    if target.patients is None:
        return False
    order = np.argsort(target.patients.ids, kind="stable")
    same = np.diff(target.patients.ids[order]) == 0
    return bool(np.diff(target.matrix[order, : study.n_terms], axis=0)[same].any())


@dataclass(frozen=True)
class Histories:
    """Some patients up to their first event, each (n,): `times`, (n, 2), is their entry and exit.

    `of_interest` marks an exit by the event, and `ended` one by any cause.
    """

    times: Array
    of_interest: Array
    ended: Array
    share: Array
    units: Array

    @classmethod
    def of(cls, inputs: Inputs, rows: Array) -> "Histories":
        """Take the labeled patients whose first row is among the target's `rows`."""
        target = inputs.study.target
        times, event = np.asarray(target.times), target.outcome > 0
        ended = event | (inputs.partner.study.target.outcome > 0 if inputs.partner else False)
        first = last = rows[(rows < target.n_labeled) & target.starts[rows]]
        if target.patients is not None:
            ids = target.patients.ids[: target.n_labeled]
            order = np.lexsort((np.where(ended, times[:, 1], -times[:, 1]), ~ended, ids))
            last = order[np.searchsorted(ids[order], ids[first])]
        share = label_shares(inputs.study, target)[first]
        spans = np.column_stack([times[first, 0], times[last, 1]])
        return cls(spans, event[last], ended[last], share / (share.sum() or 1), target.units[first])

    def mean(self, study: Study, time: float, values: Array, *, is_proportion: bool) -> Mean | None:
        """Give the mean of a number that is `values`, (n,), if a patient's event is by a time.

        It is 0 for the others. There is none if the patients were not seen until then. The variance
        treats the masses as known, which errs on the long side.
        """
        family = cast(Hazard, study.family)
        if len(np.unique(self.units)) < 2:
            return None
        if replace(family, first_time=first_supported(self.times), last_time=np.inf).is_borrowed(
            time
        ):
            return None
        ended = self.ended & (self.times[:, 1] <= time * (1 + 1e-10))
        mass = mass_by(self.times, ended, self.share, family.clock.knots[0], time)
        if not mass.any():
            return None
        values, seen = values * ended, mass > 0
        value = float(mass @ values)
        variance = study.sampling.variance(self.units, mass * (values - value))
        if is_proportion:
            # Like Peto's variance, this allows for late events that the few at risk did not show.
            least = mass @ mass * value * (1 - value) * _event_weight(self.share, values > 0)
            variance = max(variance, least)
        # With no event, the limit of the risk bounds any share that an event could bring.
        about = study.sampling, self.units[seen], mass[seen]
        return Mean.of(value, variance, *about, is_proportion=is_proportion or not value)

    def risk(self, study: Study, time: float, *, of_any: bool) -> Mean | None:
        """Give the risk by a time: of the event of interest, or `of_any` event.

        Where times are rounded up to visits, the events that are tied at the next one happened at
        some time since the last. The model spreads them evenly, and so does this.
        """
        exits, happened = self.times[:, 1], self.ended if of_any else self.of_interest
        knots = cast(Hazard, study.family).clock.knots
        moments = np.append(exits, knots)
        is_past = moments <= time * (1 + 1e-10)
        last, visit = moments[is_past].max(initial=knots[0]), moments[~is_past].min(initial=np.inf)
        is_tied = self.ended & (exits == visit)
        if visit in knots and is_tied.sum() > 1 and time > last:
            passed = np.where(is_tied, (time - last) / (visit - last), 1.0)
            return self.mean(study, visit, happened * passed, is_proportion=True)
        return self.mean(study, time, 1.0 * happened, is_proportion=True)

    def time_lost(self, study: Study, time: float) -> Mean | None:
        """Give the share of the time from the start that is lost to any event."""
        start = cast(Hazard, study.family).clock.knots[0]
        return self.mean(
            study, time, (time - self.times[:, 1]) / (time - start), is_proportion=False
        )
