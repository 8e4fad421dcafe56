"""What the sources alone predict of β₀: the mean and covariance of the guide's prior."""

from dataclasses import dataclass

import numpy as np

from guardstats._typing import Array
from guardstats.aggregation.guide.likelihood import Quadratic
from guardstats.aggregation.guide.point import residual_deviation
from guardstats.aggregation.guide.posterior import update
from guardstats.aggregation.guide.prior import SourcePrior
from guardstats.dml.library.library import Library


@dataclass(frozen=True)
class Forecast:
    """A prediction μ of β₀ that uses no target label, in whitened coordinates.

    Attributes
    ----------
    mean, covariance : ndarray
        μ, (p,), and the covariance of μ − β₀, (p, p).
    shared : ndarray
        cov(μ, β̂₀), (p, p), from surrogates or from clusters that span domains.
    """

    mean: Array
    covariance: Array
    shared: Array

    @classmethod
    def of(cls, library: Library) -> "Forecast":
        """Estimate it from the sources' columns."""
        unit, size = residual_deviation(library), len(library.target)
        prior = SourcePrior.of(library, unit)
        moments = update(prior.parts(), Quadratic(np.zeros((size, size)), np.zeros(size)))
        covariance = moments.covariance * unit**2
        if library.surrogates is not None:
            covariance = covariance + library.surrogates.shared
        used = np.flatnonzero(~library.sources.outlying)[1:]
        shared = (prior.influence() @ library.covariance[used, :, 0]).sum(axis=0)
        return cls(library.target + unit * moments.mean, covariance, shared)
