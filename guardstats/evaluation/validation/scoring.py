"""From each method's predictions to its figures, and its paired differences from the fit's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from guardstats._typing import Array
from guardstats.evaluation.validation.measures import Labeled, Measured


@dataclass(frozen=True)
class Predicted:
    """One method's predictions for n rows, from one imputation.

    Attributes
    ----------
    held_out : ndarray
        (repeats, n): from fits that did not see the row.
    center, perturbed : ndarray or None
        From the folds' mean fit, (n,); and from fits that scatter about it as a new sample's
        would, (folds, n). None if the rows had no part in any fit.
    """

    held_out: Array
    center: Array | None = None
    perturbed: Array | None = None

    def take(self, rows: Array) -> "Predicted":
        """Give some of the rows."""
        center, perturbed = (
            v if v is None else v[..., rows] for v in (self.center, self.perturbed)
        )
        return Predicted(self.held_out[:, rows], center, perturbed)


@dataclass(frozen=True)
class _Figure:
    """An estimate, its influence values, (n,), and how the fit's noise moves those, (folds, n)."""

    estimate: float
    influence: Array
    noise: Array

    def __sub__(self, other: "_Figure") -> "_Figure":
        return _Figure(
            self.estimate - other.estimate,
            self.influence - other.influence,
            self.noise - other.noise,
        )

    def variance(self, rows: Labeled) -> float:
        """Give Var Σψ + E Var Σ(ψ(β̂ + ε) − ψ(β̂)), for ε like the fit's own noise.

        Each label scores the fits that the others made, and helps to make theirs. The second term
        is the covariance that this adds. It is most of the error of a small gain.
        """
        return rows.variance(self.influence) + np.mean([rows.variance(v) for v in self.noise])


def _figure(rows: Labeled, measure: Callable[..., Measured], predicted: Predicted) -> _Figure:
    estimates, influences = zip(*(measure(rows, p) for p in predicted.held_out), strict=True)
    noise = np.zeros((1, len(rows.outcome)))
    if predicted.perturbed is not None:
        noise = np.array([measure(rows, p)[1] for p in predicted.perturbed])
        noise -= measure(rows, predicted.center)[1]
    return _Figure(float(np.mean(estimates)), np.mean(influences, axis=0), noise)


def _pooled(rows: Labeled, figures: Sequence[_Figure]) -> tuple[float, float]:
    """Give the estimate and its standard error, by Rubin's rules if there are several."""
    estimates = np.array([figure.estimate for figure in figures])
    between = estimates.var(ddof=1) * (1 + 1 / len(figures)) if len(figures) > 1 else 0.0
    variance = np.mean([figure.variance(rows) for figure in figures]) + between
    return estimates.mean(), np.sqrt(max(variance, 0.0))


def score_methods(
    rows: Labeled,
    measures: Mapping[str, Callable[..., Measured]],
    methods: Mapping[str, Sequence[Predicted]],
) -> dict[tuple[str, str], tuple[float, ...]]:
    """Give each method's figure and its error, then its difference from "guard" and that error."""
    figures = {
        (method, metric): [_figure(rows, measure, predicted) for predicted in imputations]
        for method, imputations in methods.items()
        for metric, measure in measures.items()
    }
    return {
        (method, metric): (
            *_pooled(rows, own),
            *_pooled(rows, [a - b for a, b in zip(own, figures["guard", metric], strict=True)]),
        )
        for (method, metric), own in figures.items()
    }
