"""Times to an event on trial, in `validate` and in `backtest`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, collecting
from guardstats._typing import Array
from guardstats.data.formula.recipe import Prepared
from guardstats.data.inputs import Inputs
from guardstats.data.sample.units import guessed_patients
from guardstats.data.study import Study
from guardstats.evaluation.measures import Labeled
from guardstats.evaluation.scorer import HiddenOutcome
from guardstats.evaluation.splits import GROUPS
from guardstats.evaluation.trials import NewFrame, Scoring
from guardstats.exceptions import InputError
from guardstats.models.geometry import split_directions, unwhiten, whiten
from guardstats.models.newton import maximum_likelihood
from guardstats.models.rows import Sample
from guardstats.quantities.fit import Fit
from guardstats.results.base import Results, fit_of
from guardstats.survival.clock import last_supported
from guardstats.survival.findings import refuse_guess, require_patients
from guardstats.survival.follow_up import FollowUp, checked_times, read_patients
from guardstats.survival.hazard import Hazard, Risk, require_one_meaning
from guardstats.survival.incidence import require_followed
from guardstats.survival.measures import Followed, deployed_risks, risks_alone, with_competing
from guardstats.survival.risks import HazardFit
from guardstats.survival.status import read_follow_up


class HazardScoring(Scoring):
    """Gives `validate` rows with their follow-up."""

    def time(self, fit: Fit, times: Any, *, has_score: bool) -> float | None:
        cast(Hazard, fit.family).require_risks()
        if times is None and has_score:
            raise InputError("score must be a risk by some time. Say which, with times=.")
        with collecting():
            return None if times is None else cast(HazardFit, fit).one_time(times)

    def own_rows(self, rows: Labeled, inputs: Inputs, time: float | None) -> Labeled:
        require_patients(inputs)
        target = inputs.study.target
        patients = target.patients.ids[: target.n_labeled] if target.patients else None
        times = np.asarray(target.times)
        found = Followed.of(rows, inputs.study.labeled_design(target), times, time, patients)
        require_followed(found.family, found.time)
        if inputs.partner is None:
            return found
        other = inputs.partner.study
        return with_competing(found, other.family, other.target.outcome, times)

    def new_rows(
        self, rows: Labeled, fit: Fit, frame: NewFrame, time: float | None
    ) -> tuple[Labeled, tuple[Doubt, ...]]:
        follow_up, used = read_follow_up(frame.read), frame.used
        times, status = checked_times(
            follow_up, frame.name, frame.values, frame.complete, frame.index
        )
        require_one_meaning(follow_up.has_competing(used) and not cast(Hazard, fit.family).declared)
        (patients,) = read_patients(follow_up, [np.flatnonzero(used)], times, [rows.units])
        if follow_up.subject is None:
            refuse_guess(patients, rows.units if follow_up.clustered else None, times[used])
        rows, ids = replace(rows, outcome=status[used]), patients.ids if patients else None
        followed = Followed.of(rows, frame.design[used], times[used], time, ids)
        require_followed(followed.family, followed.time)
        if follow_up.other is not None:
            about = frame.name, frame.values, frame.complete, frame.index
            other, family = (
                checked_times(follow_up.other, *about)[1],
                cast(HazardFit, fit).causes[1].family,
            )
            followed = with_competing(followed, family, other[used], times[used])
        return followed, ()


@dataclass(frozen=True, kw_only=True)
class HiddenTimes(HiddenOutcome):
    """A backtest's follow-up: each row's entry and exit, (N, 2), and the `time` of the risks.

    Without one they are scored at the `usual_time`, since the horizon may differ between splits.
    """

    follow_up: FollowUp
    times: Array
    time: float | None
    usual_time: float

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
        times, status = checked_times(follow_up, name, exits, in_use, index)
        columns = {"status": status}
        if follow_up.other is not None:
            columns["competing"] = checked_times(follow_up.other, name, exits, in_use, index)[1]
        labeled = in_use & ~np.isnan(exits)
        require_one_meaning(follow_up.has_competing(labeled) and not follow_up.declared)
        return cls(
            Risk(),
            status,
            np.zeros(len(status)),
            columns=columns,
            options={"horizon": follow_up.horizon, "n_intervals": follow_up.n_intervals},
            follow_up=follow_up,
            times=times,
            time=time,
            usual_time=follow_up.horizon or last_supported(times[labeled]),
        )

    @property
    def scores(self) -> tuple[str, ...]:
        return (
            "deviance",
            "concordance",
            "brier",
            "calibration_slope",
            "observed_expected",
            "net_benefit",
        )

    def read_score(self, values: pd.Series, *, on_link: bool = False) -> Array:
        return deployed_risks(values)

    def scorer(
        self,
        inputs: Inputs,
        prepared: Prepared,
        sample: Sample,
        rows: Array,
        threshold: float | None,
        alpha: float,
    ) -> "TimesScorer":
        family, times, new = cast(Hazard, inputs.study.family), self.times[rows], prepared.frame
        time, status = self.time or min(self.usual_time, family.clock.horizon), self.values[rows]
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
            refuse_guess(guess, units if GROUPS in new else None, times)
            patients = guess and guess.ids
        followed = Followed.of(labeled, prepared.design, times, time, patients)
        causes = [(inputs.study, family.cells(replace(sample, outcome=status), times))]
        if inputs.partner is not None:
            study, other = inputs.partner.study, self.columns["competing"][rows]
            followed = with_competing(followed, study.family, other, times)
            design = whiten(inputs.partner.recipe.matrix(new).to_numpy(), study.root)
            labels = replace(sample, design=design, outcome=other)
            causes.append((study, cast(Hazard, study.family).cells(labels, times)))
        return TimesScorer(prepared, followed, causes, threshold)

    def unscored(self, scores: pd.DataFrame) -> list[str]:
        if scores["brier"].isna().all():
            return [
                "no risk could be scored. That needs one row for each patient, and some who are "
                "followed from the start to the time: if none is, pass an earlier times="
            ]
        return []


@dataclass(frozen=True)
class TimesScorer:
    """One period's rows with times: to predict, as followed, and as each cause's whitened cells."""

    rows: Prepared
    followed: Followed
    causes: list[tuple[Study, Sample]]
    threshold: float | None

    def _predicted(self, design: Array, params: Array) -> Array:
        return self.followed.predicted(self.followed.linear(design, params, np.zeros(0)))

    @cached_property
    def _floor(self) -> float:
        """Give the mean deviance of the rows' own fit, less its optimism."""
        share, params, rank = self.followed.share, [], 0
        for study, cells in self.causes:
            span = split_directions(cells.design)[0]
            if (n_events := cells.outcome.sum()) <= span.shape[1]:
                raise InputError(
                    f"Excess risk needs more events than coefficients; got {n_events:g}."
                )
            own = maximum_likelihood(study.family, replace(cells, design=cells.design @ span))[0]
            params.append(unwhiten(span @ own, study.root))
            rank += span.shape[1]
        deviance = self._predicted(self.rows.design, np.concatenate(params))[1]
        return share @ deviance + rank * share @ share

    def predict(self, results: Any) -> Array:
        """Take a fit of this package; or anything whose ``predict`` gives the risk by the time."""
        if not isinstance(results, Results):
            return risks_alone(np.asarray(results.predict(self.rows.frame)))
        fit = fit_of(results)
        return self._predicted(fit.recipe.matrix(self.rows).to_numpy(), fit.every_param)

    def score(self, predicted: Array) -> dict[str, float]:
        """Score what `predict` gives."""
        found = self.followed.measures(self.threshold or self.followed.usual_threshold)
        scores = {name: measure(self.followed, predicted)[0] for name, measure in found.items()}
        excess = scores["deviance"] - self._floor
        return scores | {"excess_risk": excess, "relative_excess_risk": excess}
