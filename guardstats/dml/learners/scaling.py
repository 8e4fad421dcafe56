"""Standardising columns, so that the default learners do not depend on units."""

from dataclasses import dataclass

import numpy as np

from guardstats._typing import Array


@dataclass(frozen=True)
class Scaler:
    """Centres and scales columns. One that was constant becomes zero."""

    mean: Array
    factor: Array

    @classmethod
    def fit(cls, values: Array, weights: Array) -> "Scaler":
        """Take weighted means and standard deviations."""
        share = weights / weights.sum()
        mean = share @ values
        spread = np.sqrt(share @ (values - mean) ** 2)
        varies = spread > 1e-13 * np.abs(mean)
        return cls(mean, np.divide(1.0, spread, out=np.zeros_like(spread), where=varies))

    def __call__(self, values: Array) -> Array:
        """Standardise into a new array."""
        out = values - self.mean
        out *= self.factor
        return out
