"""The linear model."""

from dataclasses import dataclass

from guardstats._typing import Array
from guardstats.families.least_squares import Regression, least_squares


@dataclass(frozen=True)
class Gaussian:
    """The working model E[Y | A] = Aᵀβ, with the estimating equation E[A(Y − Aᵀβ)] = 0."""

    def mean(self, linear: Array) -> Array:
        """Give the outcome's mean at a linear predictor."""
        return linear

    def regress(
        self, design: Array, outcome: Array, share: Array, units: Array, noise: float = 1.0
    ) -> Regression:
        """Solve the equation in a sample, with its information and influence rows."""
        return least_squares(design, outcome, share, units, noise)

    def project(self, design: Array, share: Array, gaps: Array, corrections: Array) -> Array:
        """Solve it for outcome rules, given as gaps from one fit, over the whitened target."""
        return design.T @ (gaps * share[:, None]) + corrections


FAMILIES = {"gaussian": Gaussian()}
