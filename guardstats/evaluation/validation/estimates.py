"""From each method's predictions to its figures, and its paired differences from the fit's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import sub
from typing import Any

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.evaluation.validation.measures import CALIBRATION, Labeled, Measured

# A variance rests on the events: it needs the first number, and is as good as known at the second.
_LEAST_EVENTS, _AMPLE_EVENTS = 3, 30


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
