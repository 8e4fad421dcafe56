"""The working models E[Y | A] = g(Aᵀβ + offset), each with its canonical link.

All have the estimating equation E[A(Y − g)] = 0, and the information E[g′AAᵀ].
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import special

from guardstats._typing import Array

# Beyond this, exp overflows in a sum of squares.
_LARGEST_LOG = 300.0


class Family(ABC):
    """A mean function, with its derivatives and its deviance.

    Attributes
    ----------
    linear : bool
        Whether g is the identity.
    fixed_dispersion : bool
        Whether the mean determines the variance.
    """

    name: ClassVar[str]
    link_name: ClassVar[str]
    linear: ClassVar[bool] = False
    fixed_dispersion: ClassVar[bool] = False

    @abstractmethod
    def mean(self, linear: Array) -> Array:
        """Give g."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """Give the inverse of g; a mean at the edge of its range is moved just inside."""

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """Give g′ as a function of the mean, which is also the variance at unit dispersion."""

    @abstractmethod
    def variance_slope(self, mean: Array) -> Array:
        """Give the derivative of `variance`, which is g″ / g′."""

    @abstractmethod
    def cumulant(self, linear: Array) -> Array:
        """Give the integral of g. The log-likelihood of a row is Yη less this."""

    @abstractmethod
    def deviance(self, outcome: Array, mean: Array) -> Array:
        """Give each row's deviance."""

    @abstractmethod
    def absorb(self, outcome: Array, offset: Array) -> tuple[Array, Array | None, Array]:
        """Restate the equation for the learners: an outcome, a factor for the weights, an offset.

        `outcome` belongs to the first rows of `offset`.
        """

    @property
    def firth_unit(self) -> float:
        """The size of one event, by which Firth's penalty is multiplied."""
        return 1.0

    def plausible_dispersion(self, guess: float) -> float:
        """Give a guess at the dispersion, or a better one if it is known to be far off."""
        return guess

    def dispersion(self, outcome: Array, mean: Array, weights: Array) -> float:
        """Give Σ(Y − g)² / Σg′, which one tiny fitted mean cannot blow up."""
        if self.fixed_dispersion:
            return 1.0
        return float(weights @ (outcome - mean) ** 2 / max(weights @ self.variance(mean), 1e-300))


@dataclass(frozen=True)
class Gaussian(Family):
    """The linear model."""

    name, link_name, linear = "gaussian", "identity", True

    def mean(self, linear: Array) -> Array:
        return linear

    def link(self, mean: Array) -> Array:
        return mean

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def variance_slope(self, mean: Array) -> Array:
        return np.zeros_like(mean)

    def cumulant(self, linear: Array) -> Array:
        return linear**2 / 2

    def deviance(self, outcome: Array, mean: Array) -> Array:
        return (outcome - mean) ** 2

    def absorb(self, outcome: Array, offset: Array) -> tuple[Array, Array | None, Array]:
        return outcome - offset[: len(outcome)], None, 0 * offset


@dataclass(frozen=True)
class Binomial(Family):
    """The logistic model."""

    name, link_name, fixed_dispersion = "binomial", "logit", True

    def mean(self, linear: Array) -> Array:
        return special.expit(linear)

    def link(self, mean: Array) -> Array:
        return special.logit(np.clip(mean, 1e-12, 1 - 1e-12))

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def variance_slope(self, mean: Array) -> Array:
        return 1 - 2 * mean

    def cumulant(self, linear: Array) -> Array:
        return np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear)))

    def deviance(self, outcome: Array, mean: Array) -> Array:
        return -2 * np.log(np.maximum(np.where(outcome == 1, mean, 1 - mean), 1e-16))

    def absorb(self, outcome: Array, offset: Array) -> tuple[Array, Array | None, Array]:
        # It cannot be taken out, so the learners get it as a covariate.
        return outcome, None, offset


@dataclass(frozen=True)
class Poisson(Family):
    """The log-linear model, for any outcome that is not negative.

    `unit` is the size of one event. `measured` is the dispersion, if separation called for it.
    """

    name, link_name = "poisson", "log"
    unit: float = field(default=1.0, compare=False)
    measured: float = field(default=np.nan, compare=False)

    def mean(self, linear: Array) -> Array:
        return np.exp(np.minimum(linear, _LARGEST_LOG))

    def link(self, mean: Array) -> Array:
        return np.log(np.maximum(mean, 1e-100))

    def variance(self, mean: Array) -> Array:
        return mean

    def variance_slope(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def cumulant(self, linear: Array) -> Array:
        return self.mean(linear)

    def deviance(self, outcome: Array, mean: Array) -> Array:
        return 2 * special.kl_div(outcome, np.maximum(mean, 1e-300))

    def absorb(self, outcome: Array, offset: Array) -> tuple[Array, Array | None, Array]:
        # A rate, weighted by its exposure. Follow-up that ends at the event would give the
        # outcome away if it were a covariate.
        exposure = self.mean(offset)
        return outcome / exposure[: len(outcome)], exposure, 0 * offset

    @property
    def firth_unit(self) -> float:
        return self.unit

    def plausible_dispersion(self, guess: float) -> float:
        return self.measured if guess < self.measured / 3 or guess > 3 * self.measured else guess


FAMILIES = {family.name: family for family in (Gaussian(), Binomial(), Poisson())}
