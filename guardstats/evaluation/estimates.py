"""From each method's predictions to its figures, its differences from the fit's, and a verdict."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import sub
from typing import Any, Literal

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.evaluation.measures import CALIBRATION, Labeled, Measured, link_of

# A variance rests on the events: it needs the first number, and is as good as known at the second.
_LEAST_EVENTS, _AMPLE_EVENTS = 3, 30
_LOSSES = {"brier": "Brier score", "deviance": "deviance", "mse": "mean squared error"}


@dataclass(frozen=True)
class Predicted:
    """One method's predictions for n rows, from one imputation.

    Attributes
    ----------
    held_out : ndarray
        (repeats, n): from fits that did not see the row.
    center, perturbed : ndarray or None
        From the folds' mean fit, (n,); and from fits that scatter about it as a new sample's
        would, (folds, n).
    relevelled : ndarray or None
        The first repeat's, with each fold given the level and spread of the fit in hand, (n,).

    The last three are None if the rows had no part in any fit. For times to an event, each has an
    axis more before the last.
    """

    held_out: Array
    center: Array | None = None
    perturbed: Array | None = None
    relevelled: Array | None = None

    def take(self, rows: Array) -> "Predicted":
        """Give some of the rows."""
        parts: Any = (part if part is None else part[..., rows] for part in vars(self).values())
        return Predicted(*parts)


@dataclass(frozen=True)
class Estimate:
    """A figure, its standard error, and the degrees of freedom of its interval."""

    value: float
    error: float
    freedom: float

    def half_length(self, alpha: float) -> float:
        """Give t times the standard error."""
        return -special.stdtrit(self.freedom, alpha / 2) * self.error

    def interval(self, alpha: float) -> tuple[float, float]:
        """Give the figure less and plus that."""
        return self.value - self.half_length(alpha), self.value + self.half_length(alpha)


@dataclass(frozen=True)
class _Figure:
    """An estimate, and its influence values ψ, (n,).

    `noise`, (folds, n), is ψ(β̂ + ε) − ψ(β̂), for ε like the fit's own noise. `artefact` is how far
    the estimate is moved by the folds' levels and spreads, which differ from the fit's in hand.
    """

    estimate: float
    influence: Array
    noise: Array
    artefact: float

    def __sub__(self, other: "_Figure") -> "_Figure":
        return _Figure(*map(sub, vars(self).values(), vars(other).values()))

    def variance(self, rows: Labeled) -> float:
        """Give Var Σψ + E Var Σ noise + artefact².

        Each label scores the fits that the others made, and helps to make theirs. The second term
        is the covariance that this adds. It is most of the error of a small gain.
        """
        second_order = np.mean([rows.variance(values) for values in self.noise])
        return rows.variance(self.influence) + second_order + self.artefact**2


def _figure(
    rows: Labeled, metric: str, measure: Callable[..., Measured], predicted: Predicted
) -> _Figure:
    estimates, influences = zip(*(measure(rows, p) for p in predicted.held_out), strict=True)
    noise, artefact = np.zeros((1, len(rows.outcome))), 0.0
    if predicted.perturbed is not None:
        noise = np.array([measure(rows, p)[1] for p in predicted.perturbed])
        noise -= measure(rows, predicted.center)[1]
        if metric in (*CALIBRATION, "r2", "auc", "concordance"):
            artefact = estimates[0] - measure(rows, predicted.relevelled)[0]
    return _Figure(float(np.mean(estimates)), np.mean(influences, axis=0), noise, artefact)


def _pooled(rows: Labeled, figures: Sequence[_Figure], least: float = 0.0) -> tuple[float, float]:
    """Give the estimate and its standard error, by Rubin's rules if there are several.

    The variance within imputations is at `least` that multiple of the squared estimate.
    """
    estimates = np.array([figure.estimate for figure in figures])
    between = estimates.var(ddof=1) * (1 + 1 / len(figures)) if len(figures) > 1 else 0.0
    within = np.mean([figure.variance(rows) for figure in figures])
    return estimates.mean(), np.sqrt(np.maximum(within, least * estimates.mean() ** 2) + between)


def score_methods(
    rows: Labeled,
    measures: Mapping[str, Callable[..., Measured]],
    methods: Mapping[str, Sequence[Predicted]],
    tails: Array,
) -> dict[tuple[str, str], tuple[Estimate, Estimate]]:
    """Give each method's figure, and its difference from that of "guard".

    A few labels seldom show the tail of a skewed outcome. So a mean squared error or deviance has
    at least the relative variance (κ − 1)Σw² that the sources' `tails` κ imply.
    """
    figures = {
        (method, metric): [_figure(rows, metric, measure, predicted) for predicted in imputations]
        for method, imputations in methods.items()
        for metric, measure in measures.items()
    }
    relative = np.nan_to_num(tails - 1) * (rows.share @ rows.share)
    of_tails, found = dict(zip(("mse", "deviance"), relative, strict=True)), {}
    for (method, metric), own in figures.items():
        gaps = list(map(sub, own, figures["guard", metric]))
        least = 0.0 if rows.is_binary else of_tails.get(metric, 0.0)
        is_bounded = rows.is_binary and metric not in CALIBRATION
        gap_freedom = rows.freedom if is_bounded else rows.freedom_of(gaps[0].influence)
        most = _most_freedom(rows, metric)
        found[method, metric] = (
            Estimate(
                *_pooled(rows, own, least), np.minimum(rows.freedom_of(own[0].influence), most)
            ),
            Estimate(*_pooled(rows, gaps), np.minimum(gap_freedom, most)),
        )
    return found


def _most_freedom(rows: Labeled, metric: str) -> float:
    """Give the most degrees of freedom that the events allow; NaN if they allow no interval."""
    n_rarer = (rows if metric in ("deviance", "concordance") else rows.events).n_rarer
    if n_rarer >= _AMPLE_EVENTS:
        return np.inf
    return n_rarer - 1 if n_rarer >= _LEAST_EVENTS else np.nan


@dataclass(frozen=True)
class Verdict:
    """A decision, with the sentences that give its reason."""

    word: Literal["update", "recalibrate", "keep", "undecided"]
    reason: str


def compared(loss: str, gain: Estimate, rival: str, alpha: float) -> str:
    """Say whether the fit is shown to be better than a rival, or worse."""
    if not abs(gain.value) > gain.half_length(alpha):
        return f"There are too few labels to tell the fit from {rival}."
    how = "better" if gain.value > 0 else "worse"
    return f"By the {_LOSSES[loss]}, the fit is {how} than {rival}."


def least_miscalibration(rows: Labeled, score: Array, loss: str, alpha: float) -> float:
    """Give a lower limit for the loss that a new intercept and slope would save, or zero.

    The residuals r = Y − p are regressed on h = g′(p)(1, link p), (n, 2), with the loss's weights
    w: 1, or for a deviance 1/g′. With fitted values f, the saving is c = mean(wf²), and each row's
    part in the error of √c is wfr/√c. That must pass χ² on 2 degrees of freedom, as f was chosen.
    """
    family, link = rows.family, link_of(rows.family, score)
    slope = np.abs(family.variance(family.mean(link))) * np.ones(len(link))
    weights = rows.share / (slope if loss == "deviance" else 1.0)
    linear = link - rows.exposure
    basis = slope[:, None] * np.column_stack([np.ones(len(link)), linear - linear.mean()])
    basis /= np.maximum(np.abs(basis).max(axis=0), 1e-9 * np.abs(slope * linear).max() + 1e-300)
    roots, residuals = np.sqrt(weights), rows.outcome - score
    fitted = basis @ np.linalg.lstsq(basis * roots[:, None], residuals * roots, 1e-6)[0]
    if not (size := np.sqrt(weights @ fitted**2)) > 0:
        return 0.0
    levers = weights * fitted / size
    influence = levers * (residuals - fitted)
    # With few events the residuals can be small by luck, so a right score's variance is a floor.
    least = levers**2 @ np.abs(score * (1 - score)) if rows.is_binary else 0.0
    error, freedom = np.sqrt(max(rows.variance(influence), least)), rows.freedom_of(influence)
    if not (size / max(error, 1e-300)) ** 2 > 2 * special.fdtri(2, freedom, 1 - alpha):
        return 0.0
    return float(max(size + special.stdtrit(freedom, alpha) * error, 0) ** 2)


def decide(
    rows: Labeled,
    score: Array,
    loss: str,
    figures: tuple[Estimate, Estimate],
    tolerance: float,
    alpha: float,
) -> Verdict:
    """Judge a deployed `score` from its `figures`: its loss, and that less the fit's."""
    (deployed, gain), name = figures, _LOSSES[loss]
    half, small = gain.half_length(alpha), tolerance * deployed.value
    unknown = "There are too few labels to tell the fit from the deployed score."
    if np.isnan(half + small):
        why = rows.why_no_risks
        return Verdict("undecided", f"The score cannot be judged: {why}." if why else unknown)
    is_shown = abs(gain.value) > half
    shown = f" {compared(loss, gain, 'the deployed score', alpha)}" if is_shown else ""
    if (cost := least_miscalibration(rows.events, score, loss, alpha)) > small:
        share = 100 * cost / deployed.value
        reason = f"The score's miscalibration costs at least {share:.2g}% of its {name}."
        if gain.value > half:
            return Verdict("update", reason + shown)
        return Verdict("recalibrate", reason + (shown or " The fit is not shown to be better."))
    if gain.value + half < small:
        reason = f"Any gain from the fit is under {100 * tolerance:g}% of the score's {name}."
        return Verdict("keep", reason + (shown if gain.value < 0 else ""))
    if gain.value > half:
        return Verdict("update", shown.strip())
    needed = len(score) * (half / max(gain.value, small - gain.value, 1e-300)) ** 2
    about = max(float(f"{needed:.2g}"), len(score) + 1)
    return Verdict("undecided", f"{unknown} About {about:,.0f} labels in all would settle it.")
