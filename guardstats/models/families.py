"""The working models E[Y | A] = g(Aᵀβ + offset), each with its canonical link.

All have the estimating equation E[A(Y − g)] = 0, and the information E[g′AAᵀ].
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import linalg, special, stats

from guardstats._typing import Array
from guardstats.models.geometry import with_unvarying
from guardstats.models.matrices import divided, information, second_moment_root
from guardstats.models.rows import Population, Sample

# Beyond this, exp overflows in a sum of squares.
_LARGEST_LOG = 300.0
# The logarithms of a large mean cost, and of one beyond belief.
_USUAL_LOG_MEAN, _LARGEST_LOG_MEAN = 15.0, 90.0
_Recipe = TypeVar("_Recipe")


@dataclass(frozen=True)
class Expansion:
    """One label's log-likelihood as hᵀv − vᵀJv / 2, for the step v = T(β − β̂₀).

    `to_metric` is T, (p, p), in which the population's information is I. `information` is J,
    (p, p), and `score` is h, (p,).
    """

    to_metric: Array
    information: Array
    score: Array


class Family(ABC):
    """A mean function, with its derivatives and its deviance.

    Attributes
    ----------
    written_as : str
        The operation that is g in an equation.
    linear : bool
        Whether g is the identity.
    fixed_dispersion : bool
        Whether the mean determines the variance.
    edges : tuple
        The finite ends of the mean's range. Only outcomes there can be separated.
    headroom : float
        How far, on the link's scale, a learner may predict above all its training rows.
    firth_trials : float
        The trials that Firth's penalty adds with each half event.
    floors_errors : bool
        Whether the target's sandwich is raised to the model's covariance when events are few.
    """

    name: ClassVar[str]
    link_name: ClassVar[str]
    written_as: ClassVar[str]
    scale_name: ClassVar[str] = "on the link's scale"
    linear: ClassVar[bool] = False
    fixed_dispersion: ClassVar[bool] = False
    edges: ClassVar[tuple[float, ...]] = ()
    headroom: ClassVar[float] = 2.0
    firth_trials: ClassVar[float] = 0.0
    floors_errors: ClassVar[bool] = False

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

    @abstractmethod
    def implausibility(self, linear: Array, outcome: Array) -> float:
        """Give how far a typical linear predictor is from a believable one.

        `outcome` belongs to its first rows.
        """

    @abstractmethod
    def ratio_name(self, *, of_risks: bool) -> str | None:
        """Name an exponentiated coefficient, if it is a ratio."""

    @property
    def horizon(self) -> float | None:
        """The last time modelled, if the outcome is a time."""
        return None

    @property
    def terms(self) -> slice:
        """The coefficients of the formula's own terms. Any before them make up a baseline."""
        return slice(0, None)

    def with_baseline(self, recipe: _Recipe) -> _Recipe:
        """Give a recipe with the columns of any baseline in place of the intercept."""
        return recipe

    def root(self, design: Array, weights: Array) -> Array:
        """Give the triangular R, (p, p), with RᵀR = Σ̂, the second moment of the rows."""
        return second_moment_root(design, weights)

    def likelihood_rows(self, labels: Sample, domain: Any) -> Sample:
        """Give the rows of the likelihood, from a whitened row for each of a domain's labels."""
        return labels

    def informative(self, sample: Sample) -> Sample:
        """Leave out of the design what only Firth's penalty would estimate."""
        return sample

    def has_ample_events(self, sample: Sample, rank: int) -> bool:
        """Say whether the unbiased HC2 will do in place of HC3."""
        return False

    def flat_predictor(self, mean: Array, sample: Sample) -> Array:
        """Give Aᵀβ, (n,), at which a sample's rows have one mean, or one rate."""
        return self.link(mean) - sample.offset

    def predict(self, rows: Population | Sample, coefficients: Array) -> Array:
        """Give g(Aᵀβ + offset) in each row."""
        return self.mean(rows.design @ coefficients + rows.offset)

    def score(self, sample: Sample, coefficients: Array) -> Array:
        """Give mean A(Y − g), (p,)."""
        return (
            sample.share * (sample.outcome - self.predict(sample, coefficients))
        ) @ sample.design

    def information(self, rows: Population | Sample, coefficients: Array) -> Array:
        """Give mean g′AAᵀ, (p, p)."""
        return information(
            rows.design, rows.share * self.variance(self.predict(rows, coefficients))
        )

    def mean_deviance(self, sample: Sample, coefficients: Array) -> float:
        """Give −2 × the log-likelihood of one label, less that of a perfect fit."""
        return float(
            sample.share @ self.deviance(sample.outcome, self.predict(sample, coefficients))
        )

    def metric(self, rows: Population, coefficients: Array) -> Array:
        """Give the triangular T with TᵀT = mean g′AAᵀ: ‖Tv‖² is the excess deviance of a step v."""
        variance = self.variance(self.predict(rows, coefficients))
        variance = np.maximum(variance, 1e-8 * variance.mean() + 1e-200)
        found = information(rows.design, variance * rows.weights / len(variance))
        return linalg.cholesky(with_unvarying(found, rows.design, float(variance.mean())))

    def expand(
        self, rows: Population, sample: Sample, fit: Array, pilot: Callable[[], Array]
    ) -> Expansion:
        """Expand the sample's log-likelihood at the `pilot` β̃, and measure steps from its `fit`.

        J is the information at β̃, and h = score(β̃) + J T(β̃ − β̂₀).
        """
        center = pilot()
        to_metric, mean = self.metric(rows, center), self.predict(sample, center)
        design = divided(sample.design, to_metric)
        matrix = information(design, sample.share * self.variance(mean))
        score = (sample.share * (sample.outcome - mean)) @ design
        return Expansion(to_metric, matrix, score + matrix @ to_metric @ (center - fit))

    def standardization(self, outcome: Array, weights: Array) -> tuple[float, float]:
        """Give the centre and the spread that a learner may take out of the outcome."""
        return 0.0, 1.0

    def log_exposure(self, offset: Array) -> Array:
        """Give the part of an offset that is time at risk, not a prediction on trial."""
        return np.zeros(len(offset))

    def imputer(self, *, of_risks: bool) -> "Family":
        """Give the family in which to impute the outcome. Any canonical link is consistent."""
        return self

    def regressor(self, values: Array) -> Array:
        """Put a user's column, (N,), on a scale that suits the link."""
        return values

    def ceiling(self, sample: Sample) -> float:
        """Give the largest linear predictor, net of the offset, that some labels make credible."""
        return np.inf

    def link_variance(self, dispersion: float) -> float:
        """Give the square of one natural unit of the linear predictor."""
        return 1.0

    def caveat(self, *, binary: bool) -> str:
        """Give what a summary must say about the model, if anything."""
        return ""

    def count_events(self, outcome: Array) -> float | None:
        """Give the number of events, if the model has such a thing."""
        return outcome.sum()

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

    name, link_name, linear, headroom = "gaussian", "identity", True, np.inf
    scale_name, written_as = "in the outcome's units", "as_is"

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
        return outcome - offset[: len(outcome)], None, np.zeros_like(offset)

    def implausibility(self, linear: Array, outcome: Array) -> float:
        return 0.0

    def ratio_name(self, *, of_risks: bool) -> None:
        return None

    def metric(self, rows: Population, coefficients: Array) -> Array:
        # The rows are whitened.
        return np.eye(len(coefficients))

    def expand(
        self, rows: Population, sample: Sample, fit: Array, pilot: Callable[[], Array]
    ) -> Expansion:
        # The log-likelihood is quadratic, so any pilot gives the same.
        return Expansion(np.eye(len(fit)), self.information(sample, fit), np.zeros_like(fit))

    def standardization(self, outcome: Array, weights: Array) -> tuple[float, float]:
        center = float(np.average(outcome, weights=weights))
        return center, float(np.sqrt(np.average((outcome - center) ** 2, weights=weights)))

    def link_variance(self, dispersion: float) -> float:
        return dispersion

    def caveat(self, *, binary: bool) -> str:
        note = "This is a linear probability model: predictions can fall outside 0 to 1."
        return note if binary else ""

    def count_events(self, outcome: Array) -> None:
        return None


@dataclass(frozen=True)
class Binomial(Family):
    """The logistic model."""

    name, link_name, fixed_dispersion, edges = "binomial", "logit", True, (0.0, 1.0)
    firth_trials, written_as = 1.0, "expit"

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

    def implausibility(self, linear: Array, outcome: Array) -> float:
        return float(np.median(np.abs(linear)))

    def ratio_name(self, *, of_risks: bool) -> str:
        return "odds ratio"


@dataclass(frozen=True)
class Poisson(Family):
    """The log-linear model, for any outcome that is not negative.

    `unit` is the size of one event. `measured` is the dispersion, if the labels could not give it.
    """

    name, link_name, edges, written_as = "poisson", "log", (0.0,), "capped_exp"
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
        return outcome / exposure[: len(outcome)], exposure, np.zeros_like(offset)

    def implausibility(self, linear: Array, outcome: Array) -> float:
        if np.quantile(linear, 0.95) > _LARGEST_LOG_MEAN:
            return np.inf
        if outcome.any():
            return float(abs(np.median(linear[: len(outcome)]) - np.log(outcome.mean())))
        # With no event to go by, a mean may be as large as a cost.
        middle = float(np.median(linear))
        return max(-middle, middle - _USUAL_LOG_MEAN, 0.0)

    def ratio_name(self, *, of_risks: bool) -> str:
        return "risk ratio" if of_risks else "rate ratio"

    def caveat(self, *, binary: bool) -> str:
        return "The intervals do not assume a Poisson variance."

    def flat_predictor(self, mean: Array, sample: Sample) -> Array:
        rate = self.link(mean) - special.logsumexp(sample.offset, b=sample.share)
        return np.full(len(sample.outcome), rate)

    def log_exposure(self, offset: Array) -> Array:
        return offset

    def imputer(self, *, of_risks: bool) -> Family:
        # A strong predictor would take a log-linear risk far past 1.
        return Binomial() if of_risks else self

    def regressor(self, values: Array) -> Array:
        # Normal scores, since the exponential of a skewed column is astronomical.
        return special.ndtri(stats.rankdata(values) / (len(values) + 1))

    def ceiling(self, sample: Sample) -> float:
        return float(self.link(sample.outcome.max() / (sample.share @ self.mean(sample.offset))))

    @property
    def firth_unit(self) -> float:
        return self.unit

    def plausible_dispersion(self, guess: float) -> float:
        return self.measured if guess < self.measured / 3 or guess > 3 * self.measured else guess


FAMILIES = {family.name: family for family in (Gaussian(), Binomial(), Poisson())}


def count_rarer(outcome: Array, edges: tuple[float, ...]) -> float:
    """Count the events, or the non-events if they are fewer; infinite if there is no edge."""
    return min((int((outcome != edge).sum()) for edge in edges), default=np.inf)
