"""The measures of predicted risks against censored follow-up.

A method's linear predictor is (K, n), the log hazard in each step. Its prediction is (2, n): the
risk by the time on trial, and each row's deviance.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.data.sample.rows import label_of, numbers_of, refuse_faults
from guardstats.evaluation.measures import (
    Labeled,
    Measured,
    mean_of,
    net_benefit,
    off_the_edges,
    ranks_of,
    ratio_of,
    undefined,
)
from guardstats.models.regression import Regression, regress
from guardstats.models.rows import Sample
from guardstats.survival.clock import first_supported, last_supported
from guardstats.survival.hazard import Hazard, Risk
from guardstats.survival.incidence import Cause, accumulate, ends_until, stratum_shares
from guardstats.survival.kaplan_meier import mass_by
from guardstats.survival.report import time_text


def _below(keys: Array, scores: Array, weights: Array, at_keys: Array, at_scores: Array) -> Array:
    """Give Σ w over the points with a lower key and a lower score, for each query; a tie is half.

    Keys and scores are whole numbers from 0. The keys under a query's fall into one block for each
    bit that it has, so this takes O(n log² n).
    """
    found, width = np.zeros(len(at_keys)), max(scores.max(), at_scores.max()) + 1
    for bit in range(int(at_keys.max()).bit_length()):
        places = (keys >> bit) * width + scores
        order = np.argsort(places)
        places, totals = places[order], np.append(0.0, np.cumsum(weights[order]))
        start = ((at_keys >> bit) - 1) * width
        first, low, high = (
            totals[np.searchsorted(places, start + shift)]
            for shift in (0, at_scores, at_scores + 1)
        )
        found += ((at_keys >> bit) & 1) * ((low + high) / 2 - first)
    return found


def concordance(times: Array, events: Array, share: Array, risks: Array) -> tuple[float, Array]:
    """Give the chance that a row with an event has a higher risk than one that is still at risk.

    `times` is (n, 2). One who is censored at the time of the event is still at risk; one with an
    event then is not. A row's influence is its part in the concordant pairs less C times all.
    """
    rank = np.unique(times, return_inverse=True)[1].reshape(times.shape)
    leaves = 2 * rank[:, 1] + 2 - events.astype(int)
    enters = np.minimum(np.where(times[:, 0] > 0, 2 * rank[:, 0] + 2, 0), leaves)
    ends, signed = np.append(leaves, enters), np.append(share, -share)

    def pairs(scores: Array) -> Array:
        as_event = _below(
            ends.max() - ends, np.tile(scores, 2), signed, ends.max() - leaves, scores
        )
        lower = scores.max() - scores
        at_ends = _below(leaves, lower, share * events, ends, np.tile(lower, 2))
        return share * (events * as_event + np.subtract(*np.split(at_ends, 2)))

    agreeing = pairs(np.unique(risks, return_inverse=True)[1])
    every = 2 * pairs(np.zeros(len(risks), dtype=int))
    if not (total := every.sum() / 2) > 1e-12:
        return np.nan, np.zeros(len(risks))
    estimate = agreeing.sum() / 2 / total
    return float(estimate), (agreeing - estimate * every) / total


_RISK = Risk()


@dataclass(frozen=True)
class Followed(Labeled):
    """`outcome` is the status, `times` the entry and exit, and `time` that of the risks.

    `patients` has each row's patient, and `strata` the name of its stratum: sites number them
    differently.
    """

    undefined_for_score = "deviance"

    family: Hazard
    times: Array
    time: float
    patients: Array
    strata: Array

    @classmethod
    def of(
        cls, rows: Labeled, design: Array, times: Array, time: float | None, patients: Array | None
    ) -> "Followed":
        """Censor at the horizon. By default the time is the last that the rows support."""
        family: Any = rows.family
        horizon, covered = family.clock.horizon, family.clock.covers(times[:, 1])
        times = np.where(covered[:, None], times, np.minimum(times, horizon))
        time = min(last_supported(times), horizon) if time is None else time
        parts = vars(replace(rows, outcome=rows.outcome * covered))
        ids = np.arange(len(times)) if patients is None else patients
        names = np.array([stratum.name for stratum in family.strata] or [""])
        strata = names[stratum_shares(family, design).argmax(axis=1)]
        return cls(**parts, times=times, time=time, patients=ids, strata=strata)

    @cached_property
    def _codes(self) -> Array:
        names = pd.Index([stratum.name for stratum in self.family.strata] or [""])
        return names.get_indexer(pd.Index(self.strata))

    def hazards(self, linear: Array, ends: Array) -> Array:
        """Give each row's hazard, (…, J, n), in adjoining segments with these ends, (J,)."""
        family = self.family
        return family.passed(ends) @ (family.mean(linear) * family.members[self._codes].T)

    @property
    def is_binary(self) -> bool:
        return False

    def take(self, rows: Array) -> "Followed":
        own = {name: getattr(self, name)[rows] for name in ("times", "patients", "strata")}
        return replace(super().take(rows), **own)

    def likelihood_rows(self, design: Array, offset: Array) -> Sample:
        return self.family.cells(super().likelihood_rows(design, offset), self.times)

    def linear(self, design: Array, params: Array, offset: Array) -> Array:
        return params[: self.family.n_steps, None] + Cause(self.family, params).linear(design)

    def predicted(self, linear: Array) -> Array:
        """Give the risk, and 2(M − D log(hazard × its step's length)), for M expected events."""
        family = self.family
        exposure, events = family.split(self.times, self.outcome, self._codes)
        logs = linear + np.log(family.lengths)[:, None]
        deviance = 2 * (family.mean(linear) * exposure.T - events.T * logs).sum(axis=-2)
        by_then = self.hazards(linear, np.array([self.time]))[..., 0, :]
        return np.stack([-np.expm1(-by_then), deviance], axis=-2)

    def shown(self, predicted: Array) -> Array:
        return predicted[0]

    def as_prediction(self, shown: Array) -> Array:
        return risks_alone(shown)

    def read_score(self, values: pd.Series, *, is_term: bool) -> tuple[Array, list[str]]:
        return risks_alone(deployed_risks(values)), ["The score is a risk, so has no deviance."]

    @property
    def columns(self) -> dict[str, Array]:
        return super().columns | {"time": self.times[:, 1]}

    def describe(self) -> tuple[list[tuple[str, str]], list[tuple[str, str]], list[str]]:
        counts = {"Events": self.outcome.sum(), "Events by then": self.events.outcome.sum()}
        notes = []
        if self.why_no_risks:
            notes.append(f"There is no Brier score or observed risk: {self.why_no_risks}.")
        elif self.enter_late:
            notes.append(
                "Rows enter late, so the Brier score and observed over expected weigh each by its "
                "inverse chance of being seen. Entry is taken to be independent of the risk."
            )
        right = [(name, f"{count:,.0f}") for name, count in counts.items()]
        return [("Risks by time", time_text(self.time))], right, notes

    @property
    def has_event(self) -> Array:
        """Mark the rows whose follow-up ends with an event of any kind."""
        return self.outcome > 0

    @property
    def at_risk(self) -> "Followed":
        """The rows, for as long as each can be compared with one that has the event."""
        return self

    @property
    def enter_late(self) -> bool:
        """Whether some rows come under observation after the time from which risks count."""
        return bool((self.times[:, 0] > self.family.clock.knots[0]).any())

    @cached_property
    def why_no_risks(self) -> str:
        """Why the rows cannot say how many have an event by the time; empty if they can."""
        if len(np.unique(self.patients)) < len(self.patients):
            return "patients have several rows, so no one risk is theirs"
        first = first_supported(self.times)
        if self.enter_late and self.time < replace(self.family, first_time=first).own_times[0]:
            return (
                f"too few rows enter before time {first:g}, so they miss the early part of the risk"
            )
        return "" if self.events.weights.any() else f"no row is followed to time {self.time:g}"

    @cached_property
    def events(self) -> Labeled:
        """The event by the time, with each row weighted by its mass in Kaplan and Meier's estimate.

        That is the inverse chance of being followed: an event has its jump, those still at risk
        share what is left, and one who was censored before has none.
        """
        happened = (self.outcome > 0) & (self.times[:, 1] <= self.time * (1 + 1e-10))
        ended = self.has_event & (self.times[:, 1] <= self.time * (1 + 1e-10))
        mass = mass_by(self.times, ended, self.share, self.family.clock.knots[0], self.time)
        return Labeled(
            _RISK, happened * 1.0, mass * len(mass), self.units, self.exposure, self.sampling
        )

    def _regression(self, scores: Array, until: float, *, firth: bool) -> Regression:
        """Fit the steps and one slope, on scores that are standardised."""
        size, n_rows = self.family.n_steps, len(scores)
        design = np.column_stack([self.family.constants(self._codes) * np.sqrt(size), scores])
        events = self.outcome * (self.times[:, 1] <= until * (1 + 1e-10))
        rows = Sample(design, events, self.weights, np.arange(n_rows), self.exposure)
        cells = self.family.cells(rows, np.minimum(self.times, until), only_with_events=not firth)
        return regress(self.family, cells, always_firth=firth).levelled(
            cells, np.append(np.full(size, size**-0.5), 0)
        )

    def recalibrated(self, deployed: Array, new: Array, new_exposure: Array) -> Array:
        old, fresh = np.split(_link_of(np.append(deployed[0], new[0])), [len(deployed[0])])
        center, spread = old.mean(), old.std() or 1.0
        fit = self._regression((old - center) / spread, np.inf, firth=True)
        steps = fit.coefficients[:-1, None] * np.sqrt(self.family.n_steps)
        return steps + fit.coefficients[-1] * (fresh - center) / spread

    def measures(self, threshold: float) -> dict[str, Callable[..., Measured]]:
        found: dict[str, Callable[..., Measured]] = {
            "brier": _brier,
            "concordance": lambda rows, p: concordance(
                rows.at_risk.times, rows.outcome, rows.share, ranks_of(p[0])
            ),
            "deviance": lambda rows, p: mean_of(rows, p[1]),
            "calibration_slope": lambda rows, p: Followed._calibration_slope(rows.at_risk, p),
            "observed_expected": _observed_expected,
            "net_benefit": lambda rows, p: (
                undefined(rows) if rows.why_no_risks else net_benefit(rows.events, p[0], threshold)
            ),
        }
        return {"deviance": found["deviance"], **found} if self.why_no_risks else found

    def _calibration_slope(self, predicted: Array) -> Measured:
        """Give the log hazard ratio, up to the time, for a unit of log(−log(1 − risk))."""
        score = _link_of(predicted[0])
        if not ((spread := score.std()) > 1e-9 and self.events.outcome.sum() > 1):
            return undefined(self)
        fit = self._regression((score - score.mean()) / spread, self.time, firth=False)
        if np.abs(fit.unidentified[-1]).sum() > 1e-6 or fit.degrees_of_freedom == 0:
            return undefined(self)
        influence = np.bincount(fit.units, fit.influence[:, -1], len(score))
        return fit.coefficients[-1] / spread, influence / spread


@dataclass(frozen=True)
class FollowedCauses(Followed):
    """Rows with competing events, which are the outcome of the `other` rows.

    A linear predictor has both causes' steps, (K₁ + K₂, n), and the risk is the incidence.
    """

    other: Followed

    def take(self, rows: Array) -> "FollowedCauses":
        return replace(cast(FollowedCauses, super().take(rows)), other=self.other.take(rows))

    def linear(self, design: Array, params: Array, offset: Array) -> Array:
        own, other = np.split(params, [design.shape[1]])
        return np.vstack(
            [super().linear(design, own, offset), self.other.linear(design, other, offset)]
        )

    def predicted(self, linear: Array) -> Array:
        parts, causes = np.split(linear, [self.family.n_steps], -2), (self, self.other)
        ends = ends_until([rows.family for rows in causes], self.time)
        hazards = [rows.hazards(p, ends) + 1e-300 for rows, p in zip(causes, parts, strict=True)]
        found = super().predicted(parts[0]) + self.other.predicted(parts[1])
        found[..., 0, :] = accumulate(hazards[0], hazards[1])[0][..., -1, :]
        return found

    def recalibrated(self, deployed: Array, new: Array, new_exposure: Array) -> Array:
        own = super().recalibrated(deployed, new, new_exposure)
        return np.vstack([own, self.other.recalibrated(deployed, new, new_exposure)])

    @property
    def columns(self) -> dict[str, Array]:
        return super().columns | {"competing": self.other.outcome}

    @property
    def has_event(self) -> Array:
        return self.outcome + self.other.outcome > 0

    @cached_property
    def at_risk(self) -> Followed:
        """One who has had a competing event is known never to have the other."""
        exits = np.where(self.other.outcome > 0, self.family.clock.horizon, self.times[:, 1])
        return replace(self, times=np.column_stack([self.times[:, 0], exits]))


def with_competing(rows: Followed, family: Any, status: Array, times: Array) -> FollowedCauses:
    """Add the `family` and the `status` of competing events, with the `times` as given."""
    parts = {field.name: getattr(rows, field.name) for field in fields(rows)}
    other = replace(rows, family=family, outcome=status * family.clock.covers(times[:, 1]))
    return FollowedCauses(**parts, other=other)


def _link_of(risks: Array) -> Array:
    return _RISK.link(np.maximum(off_the_edges(_RISK.edges, risks), 1e-12))


def deployed_risks(score: pd.Series) -> Array:
    """Read a score for times to an event, which must be the risk by the time on trial."""
    label = label_of("score", score.name)
    risks = numbers_of(label, score)
    faults = {"missing": np.isnan(risks), "outside 0 to 1": (risks < 0) | (risks > 1)}
    advice = (
        "It must be each row's risk by the time in times=. From a prognostic index, that is "
        "1 - baseline_survival ** exp(index)."
    )
    refuse_faults(label, faults, np.ones(len(risks), dtype=bool), advice)
    return risks


def risks_alone(risks: Array) -> Array:
    """Give the prediction of a method that has no hazard, and so no deviance."""
    return np.stack([risks, np.full(len(risks), np.nan)])


def _brier(rows: Followed, predicted: Array) -> Measured:
    if rows.why_no_risks:
        return undefined(rows)
    return mean_of(rows.events, (rows.events.outcome - predicted[0]) ** 2)


def _observed_expected(rows: Followed, predicted: Array) -> Measured:
    """Give Kaplan and Meier's risk over the mean predicted one.

    Those who enter late have survived so far, and are at lower risk than all who began. The mean
    prediction then has the weights of the observed risk, which undo that.
    """
    expected, of_expected = mean_of(rows, predicted[0])
    if rows.why_no_risks or not expected > 0:
        return undefined(rows)
    if rows.enter_late:
        return ratio_of(rows.events, rows.events.outcome, predicted[0])
    observed, of_observed = mean_of(rows.events, rows.events.outcome)
    return observed / expected, (of_observed - observed / expected * of_expected) / expected
