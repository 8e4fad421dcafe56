"""Times to an event on trial, in `validate` and in `backtest`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, collecting, doubt
from guardstats._typing import Array
from guardstats.design.findings import input_doubts
from guardstats.design.formula.recipe import Prepared
from guardstats.design.geometry import unwhiten
from guardstats.design.sample.patients import guessed_patients
from guardstats.design.study import Domain, Study
from guardstats.evaluation.backtesting.scorer import HiddenOutcome
from guardstats.evaluation.backtesting.splits import GROUPS
from guardstats.evaluation.outcomes import NewFrame, Scoring
from guardstats.evaluation.validation.measures import Labeled
from guardstats.exceptions import DataWarning, InputError
from guardstats.fitting.newton import maximum_likelihood
from guardstats.fitting.rank import split_directions
from guardstats.results.base import Results, fit_of
from guardstats.results.prediction import Fit
from guardstats.samples.rows import Sample
from guardstats.survival.follow_up import FollowUp, checked_times, read_patients
from guardstats.survival.hazard import Hazard, Risk
from guardstats.survival.measures import Followed, deployed_risks, risks_alone
from guardstats.survival.risks import HazardFit
from guardstats.survival.status import read_follow_up


def _competing_doubts(*, has_competing: bool) -> tuple[Doubt, ...]:
    """Say what is scored where other events count as censoring."""
    return doubt(
        DataWarning,
        ["the others count as censoring"] if has_competing else [],
        "The status picks one of several causes, and {}. If they are competing events, the "
        "observed risk is that of a world without them: it overstates the cumulative incidence, "
        "and a score that predicts the incidence will look too low.",
    )


class HazardScoring(Scoring):
    """Gives `validate` rows with their follow-up."""

    def time(self, fit: Fit, times: Any, *, has_score: bool) -> float | None:
        if times is None and has_score:
            raise InputError("score must be a risk by some time. Say which, with times=.")
        with collecting():
            return None if times is None else cast(HazardFit, fit).one_time(times)

    def own_rows(self, rows: Labeled, target: Domain, time: float | None) -> Labeled:
        patients = target.patients.ids[: target.n_labeled] if target.patients else None
        return Followed.of(rows, np.asarray(target.times), time, patients)

    def own_doubts(self, fit: Fit) -> tuple[Doubt, ...]:
        return _competing_doubts(has_competing=cast(Hazard, fit.family).competing)

    def new_rows(
        self, rows: Labeled, frame: NewFrame, time: float | None
    ) -> tuple[Labeled, tuple[Doubt, ...]]:
        follow_up, used = read_follow_up(frame.read), frame.used
        times, status, findings = checked_times(
            follow_up, frame.name, frame.values, frame.complete, frame.index
        )
        (patients,), of_guess = read_patients(
            follow_up, [np.flatnonzero(used)], times, [rows.units]
        )
        rows = replace(rows, outcome=status[used])
        followed = Followed.of(rows, times[used], time, patients.ids if patients else None)
        doubts = input_doubts([], findings + of_guess)
        return followed, doubts + _competing_doubts(has_competing=follow_up.has_competing(used))


@dataclass(frozen=True, kw_only=True)
class HiddenTimes(HiddenOutcome):
    """A backtest's follow-up: each row's entry and exit, (N, 2), and the `time` of the risks."""

    follow_up: FollowUp
    times: Array
    time: float | None

    @classmethod
    def of(
        cls,
        follow_up: FollowUp,
        name: str,
        exits: Array,
        index: pd.Index,
        in_use: Array,
        time: float | None,
    ) -> "HiddenTimes":
        """Check the times and the status of the rows that are `in_use`."""
        times, status, findings = checked_times(follow_up, name, exits, in_use, index)
        has_competing = follow_up.has_competing(in_use & ~np.isnan(exits))
        return cls(
            Risk(0.0),
            status,
            np.zeros(len(status)),
            columns={"status": status},
            options={"horizon": follow_up.horizon, "n_intervals": follow_up.n_intervals},
            findings=tuple(findings),
            doubts=_competing_doubts(has_competing=has_competing),
            follow_up=follow_up,
            times=times,
            time=time,
        )

    @property
    def scores(self) -> tuple[str, ...]:
        return "deviance", "concordance", "brier", "calibration_slope", "observed_expected"

    def read_score(self, values: pd.Series, *, on_link: bool = False) -> Array:
        return deployed_risks(values)

    def scorer(
        self,
        study: Study,
        prepared: Prepared,
        sample: Sample,
        rows: Array,
        threshold: float | None,
        alpha: float,
    ) -> "TimesScorer":
        family, times, new = cast(Hazard, study.family), self.times[rows], prepared.frame
        time, status = self.time or family.clock.horizon, self.values[rows]
        if time > family.clock.horizon:
            raise InputError(
                f"times is beyond the horizon, {family.clock.horizon:g}. Pass horizon=."
            )
        units = pd.factorize(new[GROUPS])[0] if GROUPS in new else np.arange(len(rows))
        labeled = Labeled(family, status, sample.weights, units, sample.offset, sample.sampling)
        if (subject := self.follow_up.subject) is not None:
            patients = pd.factorize(subject.iloc[rows])[0]
        else:
            (guess,) = guessed_patients([units], [times])
            patients = guess and guess.ids
        cells = family.cells(replace(sample, outcome=status), times)
        return TimesScorer(prepared, Followed.of(labeled, times, time, patients), cells, study.root)

    def unscored(self, scores: pd.DataFrame) -> list[str]:
        if scores["brier"].isna().all():
            return [
                "no risk could be scored. That needs one row for each patient, and some who are "
                "followed from the start to the time: if none is, pass an earlier times="
            ]
        return []


@dataclass(frozen=True)
class TimesScorer:
    """One period's rows with times: to predict, as followed, and as whitened `cells`."""

    rows: Prepared
    followed: Followed
    cells: Sample
    root: Array

    def _predicted(self, design: Array, params: Array) -> Array:
        return self.followed.predicted(self.followed.linear(design, params, np.zeros(0)))

    @cached_property
    def _floor(self) -> float:
        """Give the mean deviance of the rows' own fit, less its optimism."""
        span, share = split_directions(self.cells.design)[0], self.followed.share
        if (n_events := self.followed.outcome.sum()) <= span.shape[1]:
            raise InputError(f"Excess risk needs more events than coefficients; got {n_events:g}.")
        own = replace(self.cells, design=self.cells.design @ span)
        params = unwhiten(span @ maximum_likelihood(self.followed.family, own)[0], self.root)
        return share @ self._predicted(self.rows.design, params)[1] + span.shape[1] * share @ share

    def predict(self, results: Any) -> Array:
        """Take a fit of this package; or anything whose ``predict`` gives the risk by the time."""
        if not isinstance(results, Results):
            return risks_alone(np.asarray(results.predict(self.rows.frame)))
        fit = fit_of(results)
        return self._predicted(fit.recipe.matrix(self.rows).to_numpy(), fit.params)

    def score(self, predicted: Array) -> dict[str, float]:
        """Score what `predict` gives."""
        found = self.followed.measures(np.nan)
        scores = {name: measure(self.followed, predicted)[0] for name, measure in found.items()}
        excess = scores["deviance"] - self._floor
        return scores | {"excess_risk": excess, "relative_excess_risk": excess}
