"""Measures of performance with their influence values, and a deployed score as a prediction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import optimize, special

from guardstats._doubts import Doubt, doubt
from guardstats._typing import Array
from guardstats.data.sample.rows import label_of, numbers_of, refuse_faults
from guardstats.exceptions import DataWarning, InputError
from guardstats.models.families import Family, count_rarer
from guardstats.models.regression import regress
from guardstats.models.rows import Sample, distinct_units
from guardstats.models.sampling import SamplingDesign

CALIBRATION = ("calibration_intercept", "calibration_slope", "observed_expected")
SHARES = ("auc", "concordance", "sensitivity", "specificity", "ppv", "npv", "alerts")
_LARGEST_LOG, _TIED = 300.0, 1e-9
# An estimate, and each row's part in its error, (n,).
Measured = tuple[float, Array]
# Fewer values than this share outside the outcome's range are codes, not another scale.
_LEAST_OUTSIDE = 0.1
# A linear or log-linear risk can pass 1, but not by more than this.
_LARGEST_RISK = 2.0


@dataclass(frozen=True)
class Labeled:
    """The n rows on trial. `exposure` is the logarithm of any time at risk.

    `undefined_for_score` is a measure that a deployed score cannot have.
    """

    undefined_for_score: ClassVar[str | None] = None

    family: Family
    outcome: Array
    weights: Array
    units: Array
    exposure: Array
    sampling: SamplingDesign

    @staticmethod
    def from_sample(family: Family, sample: Sample) -> "Labeled":
        """Take a regression's rows, without their design."""
        exposure, sampling = family.log_exposure(sample.offset), sample.sampling
        return Labeled(family, sample.outcome, sample.weights, sample.units, exposure, sampling)

    @cached_property
    def share(self) -> Array:
        """The weights, summing to 1."""
        return self.weights / self.weights.sum()

    @property
    def is_binary(self) -> bool:
        """Whether the outcome is an event, with no time at risk."""
        return bool(np.isin(self.outcome, (0, 1)).all() and not self.exposure.any())

    @property
    def events(self) -> "Labeled":
        """The rows with the outcome that a `shown` prediction is about."""
        return self

    @property
    def n_rarer(self) -> float:
        """The number of events, or of non-events if they are fewer; infinite for a measurement."""
        return count_rarer(self.outcome, (0, 1) if self.is_binary else self.family.edges)

    def take(self, rows: Array) -> Self:
        """Give some of the rows."""
        names = ("outcome", "weights", "units", "exposure")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def likelihood_rows(self, design: Array, offset: Array) -> Sample:
        """Give the rows as a regression on this design takes them."""
        return Sample(design, self.outcome, self.weights, self.units, offset)

    def linear(self, design: Array, params: Array, offset: Array) -> Array:
        """Give a fit's linear predictor, with the rows on the last axis."""
        return design @ params + offset

    def predicted(self, linear: Array) -> Array:
        """Turn linear predictors into what the measures take."""
        return self.family.mean(linear)

    def shown(self, predicted: Array) -> Array:
        """Give one number for each row from what the measures take."""
        return predicted

    def recalibrated(self, deployed: Array, new: Array, new_exposure: Array) -> Array:
        """Fit an intercept and a slope on a score's link, and give the `new` rows' predictor."""
        family = self.family
        links = np.split(link_of(family, np.append(deployed, new)), [len(deployed)])
        scores = links[0] - self.exposure, links[1] - new_exposure
        center, spread = scores[0].mean(), scores[0].std() or 1.0
        old, fresh = (np.column_stack([np.ones(len(s)), (s - center) / spread]) for s in scores)
        sample = Sample(old, self.outcome, self.weights, self.units, self.exposure)
        return fresh @ regress(family, sample, always_firth=False).coefficients + new_exposure

    def as_prediction(self, shown: Array) -> Array:
        """Undo `shown`, for a method that gives nothing more."""
        return shown

    def shift_of(self, deployed: Array) -> float:
        """Give the change of intercept at which a score's mean is the observed one.

        That mean stays half an event inside the outcome's range.
        """
        events, link = self.events, link_of(self.events.family, self.shown(deployed))
        family, observed = events.family, events.share @ events.outcome
        if family.linear:
            return float(observed - events.share @ link)
        least = 0.5 * min(events.outcome[events.outcome > 0], default=1) / len(link)
        observed = np.clip(observed, least, 1 - least if events.is_binary else np.inf)
        start = family.link(observed)
        ends = start - link.max() - 1, start - link.min() + 1
        return optimize.brentq(lambda a: events.share @ family.mean(link + a) - observed, *ends)

    def shifted(self, deployed: Array, shift: float) -> Array:
        """Give a score whose intercept is changed."""
        family = self.events.family
        return self.as_prediction(family.mean(link_of(family, self.shown(deployed)) + shift))

    def read_score(self, values: pd.Series, *, is_term: bool) -> tuple[Array, list[str]]:
        """Give a deployed score as a prediction for the rows, and notes on how it was read."""
        return deployed_predictions(
            self.family, values, self.outcome, self.exposure, on_link=is_term
        )

    @property
    def usual_threshold(self) -> float:
        """The observed risk, rounded: the default threshold of the net benefit."""
        risk = 0.5 if self.why_no_risks else self.events.share @ self.events.outcome
        return float(f"{np.clip(risk, 0.001, 0.99):.2g}")

    @property
    def why_no_risks(self) -> str:
        """Why `events` cannot be had; empty if it can."""
        return ""

    @property
    def columns(self) -> dict[str, Array]:
        """What a table of the predictions shows of each row."""
        return {"observed": self.outcome, "weight": self.weights / self.weights.mean()}

    def describe(self) -> tuple[list[tuple[str, str]], list[tuple[str, str]], list[str]]:
        """Give the facts for the left and the right of a summary's head, and its notes."""
        return [], [("Events", f"{self.outcome.sum():,.0f}")] if self.is_binary else [], []

    def measures(self, threshold: float) -> dict[str, Callable[..., Measured]]:
        """Give the measures that apply, by name. The first decides which method is better."""
        found: dict[str, Callable[..., Measured]] = {}
        if self.is_binary:
            found |= {"brier": _squared_error, "auc": _auc}
        if self.family.edges:
            found["deviance"] = mean_deviance
        if not (self.is_binary and self.family.edges):
            found |= {"mse": _squared_error, "r2": _r2}
        if self.is_binary:
            found["net_benefit"] = partial(net_benefit, threshold=threshold)
        found["calibration_intercept"] = _calibration_intercept
        found["calibration_slope"] = _calibration_slope
        if self.outcome.min() >= 0:
            found["observed_expected"] = lambda rows, p: ratio_of(rows, rows.outcome, p)
        return found

    @cached_property
    def _leave_out(self) -> Array:
        rest = 1 - np.bincount(self.units, self.share)[self.units]
        return 1 / np.where(rest > 1e-9, rest, np.nan)

    def variance(self, influence: Array) -> float:
        """Give the design's variance, with each unit's part over 1 less its share: a jackknife."""
        return self.sampling.variance(self.units, influence * self._leave_out)

    @cached_property
    def freedom(self) -> int:
        """The design's degrees of freedom for a mean."""
        return self.sampling.degrees_of_freedom(distinct_units(self.units), len(self.units), 1)

    def freedom_of(self, influence: Array) -> float:
        """Give Satterthwaite's 2(Σψ²)² / Σ(ψ² − mean ψ²)² over the units, if that is fewer.

        A variance that rests on a few large values is itself uncertain.
        """
        totals = np.bincount(self.units, influence)[distinct_units(self.units)]
        squares = (totals / (np.abs(totals).max() or 1.0)) ** 2
        scatter = ((squares - squares.mean()) ** 2).sum()
        return min(2 * squares.sum() ** 2 / scatter, self.freedom) if scatter > 0 else self.freedom

    def quantile(self, alpha: float) -> float:
        """Give t, on the design's degrees of freedom."""
        return -special.stdtrit(self.freedom, alpha / 2)


def off_the_edges(edges: tuple[float, ...], predicted: Array) -> Array:
    """Move a prediction of exactly 0, or 1, half way to the nearest other one.

    Its link is infinite, so that one such row would decide a slope or a deviance. A score that is
    rounded to 0 is most likely below that half.
    """
    inside = predicted[~np.isin(predicted, edges)]
    for edge in edges:
        if (at_edge := predicted == edge).any():
            gap = np.abs(inside - edge).min() if len(inside) else 1 / len(predicted)
            predicted = np.where(at_edge, np.abs(edge - gap / 2), predicted)
    return predicted


def link_of(family: Family, predicted: Array) -> Array:
    """Give the link of predictions, finite where they are certain."""
    return family.link(off_the_edges(family.edges, predicted))


def undefined(rows: Labeled) -> Measured:
    """Give a figure that the rows cannot."""
    return np.nan, np.zeros(len(rows.outcome))


def mean_of(rows: Labeled, values: Array) -> Measured:
    """Give the weighted mean of some values."""
    mean = float(rows.share @ values)
    return mean, rows.share * (values - mean)


def ratio_of(rows: Labeled, top: Array, bottom: Array) -> Measured:
    """Give the ratio of two weighted means."""
    if not (size := rows.share @ bottom) > 0:
        return undefined(rows)
    ratio = rows.share @ top / size
    return ratio, rows.share * (top - ratio * bottom) / size


def _squared_error(rows: Labeled, predicted: Array) -> Measured:
    return mean_of(rows, (rows.outcome - predicted) ** 2)


def mean_deviance(rows: Labeled, predicted: Array) -> Measured:
    """Give the mean deviance, finite where a certain prediction is wrong."""
    family, outcome = rows.family, rows.outcome
    moved = np.where(outcome == predicted, predicted, off_the_edges(family.edges, predicted))
    return mean_of(rows, family.deviance(outcome, moved))


def _r2(rows: Labeled, predicted: Array) -> Measured:
    """Give 1 − Σw(Y − p)² / Σw(Y − Ȳ)²."""
    about_mean = (rows.outcome - rows.share @ rows.outcome) ** 2
    ratio, influence = ratio_of(rows, (rows.outcome - predicted) ** 2, about_mean)
    return (1 - ratio, -influence) if np.ptp(rows.outcome) else undefined(rows)


def ranks_of(predicted: Array) -> Array:
    """Number the distinct predictions from zero. Those that differ only by rounding tie."""
    values, place = np.unique(predicted, return_inverse=True)
    return np.append(0, np.cumsum(np.diff(values) > _TIED * np.abs(values[1:])))[place]


def _auc(rows: Labeled, predicted: Array) -> Measured:
    """Give P(an event's p > a non-event's), with ties as half; the influence is DeLong's."""
    events, others = rows.share * rows.outcome, rows.share * (1 - rows.outcome)
    if not (events.any() and others.any()):
        return undefined(rows)
    events, others = events / events.sum(), others / others.sum()
    place = ranks_of(predicted)
    below_events, below_others = (
        (np.cumsum(mass := np.bincount(place, side)) - mass / 2)[place] for side in (events, others)
    )
    area = events @ below_others
    return area, events * (below_others - area) + others * (1 - below_events - area)


def net_benefit(rows: Labeled, predicted: Array, threshold: float) -> Measured:
    """Give the true positives for each row, less the false ones times the threshold's odds."""
    return mean_of(rows, (predicted >= threshold) * (rows.outcome - threshold) / (1 - threshold))


def _coefficient(rows: Labeled, design: Array, offset: Array) -> Measured:
    """Give a regression's last coefficient: by maximum likelihood, or Firth's if that fails."""
    sample = Sample(design, rows.outcome, rows.weights, np.arange(len(design)), offset)
    fit = regress(rows.family, sample, always_firth=False)
    if fit.unidentified.size or fit.degrees_of_freedom == 0:
        return undefined(rows)
    return fit.coefficients[-1], fit.influence[:, -1]


def _calibration_intercept(rows: Labeled, predicted: Array) -> Measured:
    return _coefficient(rows, np.ones((len(predicted), 1)), link_of(rows.family, predicted))


def _calibration_slope(rows: Labeled, predicted: Array) -> Measured:
    score = link_of(rows.family, predicted) - rows.exposure
    if not (spread := score.std()) > 1e-9 * np.abs(score).max():
        return undefined(rows)
    design = np.column_stack([np.ones(len(score)), (score - score.mean()) / spread])
    slope, influence = _coefficient(rows, design, rows.exposure)
    return slope / spread, influence / spread


def limits(metric: str, estimate: float, half: float) -> tuple[float, float]:
    """Give estimate ± half, on a scale where the measure's error is nearly symmetric."""
    sides = np.array([-half, half])
    if metric in ("brier", "mse", "deviance", "observed_expected") and estimate > 0:
        lower, upper = estimate * np.exp(np.minimum(sides / estimate, _LARGEST_LOG))
    elif metric == "r2" and estimate < 1:
        lower, upper = 1 - np.flip(limits("mse", 1 - estimate, half))
    elif metric in SHARES and 1e-12 < estimate < 1 - 1e-12:
        lower, upper = special.expit(special.logit(estimate) + sides / (estimate * (1 - estimate)))
    elif metric in (*SHARES, "observed_expected"):
        # At the edge there is no variation to go by, which is no proof of precision.
        return np.nan, np.nan
    else:
        lower, upper = estimate + sides
    return lower, upper


def _measure(name: str, threshold: float, rows: Labeled, predicted: Array) -> Measured:
    alert = 1.0 * (rows.shown(predicted) >= threshold)
    if name == "alerts":
        return mean_of(rows, alert)
    if rows.why_no_risks:
        return undefined(rows)
    event = rows.events.outcome
    top, bottom = {
        "sensitivity": (alert * event, event),
        "specificity": ((1 - alert) * (1 - event), 1 - event),
        "ppv": (alert * event, alert),
        "npv": ((1 - alert) * (1 - event), 1 - alert),
    }[name]
    return ratio_of(rows.events, top, bottom)


def alert_measures(threshold: float) -> dict[str, Callable[..., Measured]]:
    """Give the measures, by name. Each is a share."""
    names = "sensitivity", "specificity", "ppv", "npv", "alerts"
    return {name: partial(_measure, name, threshold) for name in names}


def alert_note(fitted: Array, deployed: Array | None, threshold: float) -> str:
    """Count the alerts, and the patients who change sides."""
    new = fitted >= threshold
    text = f"Of these {len(new):,} patients, the fit alerts on {new.sum():,}"
    if deployed is None:
        return text + "."
    old = deployed >= threshold
    return (
        f"{text}, and the deployed score on {old.sum():,}. {np.sum(new != old):,} change sides: "
        f"{np.sum(new & ~old):,} gain an alert, and {np.sum(old & ~new):,} lose one."
    )


def deployed_predictions(
    family: Family, score: pd.Series, outcome: Array, exposure: Array, *, on_link: bool = False
) -> tuple[Array, list[str]]:
    """Give a score on the outcome's scale, and notes on how it was read.

    `exposure` is the logarithm of any time at risk. The score may then be a rate or an expected
    count, and gets the benefit of the doubt: the reading with the smaller deviance.
    """
    label, notes = label_of("score", score.name), []
    values, everyone = numbers_of(label, score), np.ones(len(score), dtype=bool)
    advice = "Every method is scored on the same rows: leave those out, or fill in the score."
    faults = {"missing": np.isnan(values), "infinite": np.isinf(values)}
    refuse_faults(label, faults, everyone, advice)
    low, high = (*family.edges, np.inf)[:2] if family.edges else (-np.inf, np.inf)
    is_risk = np.isin(outcome, (0, 1)).all() and not exposure.any()
    outside = (values < low) | (values > high)
    if on_link or (values.min() < low and outside.mean() >= _LEAST_OUTSIDE):
        values, notes = family.mean(values), [f"The score is read {family.scale_name}."]
    elif outside.any() or (is_risk and np.abs(values).max() > _LARGEST_RISK):
        raise InputError(
            f"{label} runs from {values.min():.3g} to {values.max():.3g}, so does not predict this "
            "outcome. Divide a percentage by 100, turn points into the risk that they stand for, "
            "and leave out rows where it is a code for missing."
        )
    if not exposure.any():
        return values, notes
    counts = values * np.exp(exposure)
    if family.deviance(outcome, counts).sum() < family.deviance(outcome, values).sum():
        return counts, [*notes, "The score is read as a rate, and multiplied by the exposure."]
    return values, [*notes, "The score is read as each row's expected count, with its exposure."]


def certainty_doubts(edges: tuple[float, ...], predicted: Array) -> tuple[Doubt, ...]:
    """Say what becomes of a score at the edge of its range."""
    counts = {edge: np.count_nonzero(predicted == edge) for edge in edges}
    return doubt(
        DataWarning,
        [f"exactly {edge:g} in {n:,} row(s)" for edge, n in counts.items() if n],
        "The score is {}. Such a value has no finite link, so the deviance, the calibration "
        "intercept and slope and the recalibration take it half way to the nearest other score. If "
        "the score was rounded, pass it with more digits.",
    )
