"""What the second stage hands on. Everything is in whitened coordinates, where Σ̂ = I."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.estimators.library.pool import Pool
from guardstats.models.families import Family
from guardstats.models.rows import Sample

_BATCH_CELLS = 10**7
# The sources' residual variance counts as this many of the target's residuals.
_SOURCE_FREEDOM = 30
# A variance is refuted beyond these tails of chi-square, and a factor more for heavy tails.
REFUTED_ALPHA, _LEEWAY = 0.001, 2.0
# An exact fit, or a close one with fewer residuals than these, comes by chance and refutes nothing.
_EXACT, LEAST_FREEDOM = 1e-22, 3


@dataclass(frozen=True)
class Draws:
    """The m Bayesian bootstrap copies of the quadratic program's inputs.

    Attributes
    ----------
    uncertainty, distance : ndarray
        V^[m] and G^[m], (m, k, k).
    common_shift : ndarray or None
        β₀ᵀΣD less its estimate, (m, k). The paper's Γ(γ − e₀) adds that times γ to all of Gγ. It
        is None where the screen centres its statistic, which removes any such shift.
    shifts : ndarray or None
        B^[m] − B̂, (m, k, p), where the draws are linear.
    """

    uncertainty: Array
    distance: Array
    common_shift: Array | None = None
    shifts: Array | None = None


@dataclass(frozen=True)
class TargetLabels:
    """The target's regression, as the guide and the "target" intervals read it.

    Attributes
    ----------
    information, score : ndarray
        J, (p, p), and h, (p,): one label's log-likelihood is hᵀv − vᵀJv / 2 at their fit + v.
    own_information : ndarray
        J at β̂₀, where `information` has it at the pilot.
    mean_square : float
        The mean squared residual at β̂₀.
    unidentified : ndarray
        The directions, (p, r), in which β̂₀ is arbitrary.
    design_effect : float
        By how much weights and clusters multiply the variance.
    """

    count: int
    information: Array
    score: Array
    own_information: Array
    mean_square: float
    degrees_of_freedom: int
    unidentified: Array
    design_effect: float

    @property
    def effective_count(self) -> float:
        """The number of independent, unweighted labels that would be as precise."""
        return self.count / self.design_effect

    @property
    def rank(self) -> int:
        """The number of directions that the labels identify."""
        return len(self.score) - self.unidentified.shape[1]

    @property
    def identify_all(self) -> bool:
        """Whether the labels alone give every coefficient, and leave residuals."""
        return self.count > self.rank == len(self.score)


@dataclass(frozen=True)
class TargetRows:
    """The target's labeled rows, for the exact likelihood of a model with a link.

    The design of `sample` is whitened, its offset is the linear predictor at β̂₀, and its weights
    average 1.
    """

    family: Family
    sample: Sample


@dataclass(frozen=True)
class SourceVariances:
    """The residual variance of each source, with its number of labels; NaN if it is not known.

    `trimmed` leaves out the largest residuals, which a sample of the target's size could miss.
    """

    whole: Array = field(default_factory=lambda: np.zeros(0))
    trimmed: Array = field(default_factory=lambda: np.zeros(0))
    sizes: Array = field(default_factory=lambda: np.zeros(0))

    def pooled(self, chosen: Array) -> float:
        """Give the mean over the `chosen` sources, weighted by size; NaN if there is none."""
        if not chosen.any():
            return np.nan
        mean = np.average(self.whole[chosen], weights=self.sizes[chosen])
        median = np.median(self.whole[chosen])
        # One source in other units would otherwise set the scale for all.
        return float(median if mean > 3 * median > 0 else mean)


@dataclass(frozen=True)
class SourceFacts:
    """What the guide, and validation, read about the sources, beside their columns.

    Attributes
    ----------
    outlying : ndarray
        Marks the domains that are far from all the other sources.
    dispersion, tails : float, ndarray
        The sources' mean residual variance, and the median of `Column.tails`; NaN if not known.
    variances : SourceVariances
        The parts of `dispersion`, source by source.
    periods : ndarray or None
        Each domain's time after the target's, if there are periods.
    """

    outlying: Array
    dispersion: float
    periods: Array | None
    tails: Array = field(default_factory=lambda: np.full(2, np.nan))
    variances: SourceVariances = field(default_factory=SourceVariances)


@dataclass(frozen=True)
class SurrogateGain:
    """How the target's column differs from the fit to its labels alone, which `TargetLabels` has.

    Attributes
    ----------
    step : ndarray
        β̂₀ less that fit, (p,).
    variance_alone : float
        The trace of that fit's covariance.
    shared : ndarray
        The part of C₀₀, (p, p), that comes from sampling the target's rows. All columns share it.
    own : ndarray
        (k, p, p): each column's covariance, net of that shared error.
    """

    step: Array
    variance_alone: float
    shared: Array
    own: Array

    def in_metric(self, to_metric: Array) -> "SurrogateGain":
        """Give it in the coordinates Tβ, for a T that is nearly a rotation."""
        shared, own = (to_metric @ part @ to_metric.T for part in (self.shared, self.own))
        return SurrogateGain(to_metric @ self.step, self.variance_alone, shared, own)


@dataclass(frozen=True)
class Library:
    """The coefficient library B̂ = β̂₀1ᵀ + D of k domains and p terms, and its sampling variation.

    Attributes
    ----------
    root : ndarray
        R, (p, p), with RᵀR = Σ̂, or with a link E₀[g′AAᵀ]. A coefficient vector in the user's units
        is R⁻¹ times the whitened one.
    target, offsets : ndarray
        β̂₀, (p,), and D, (p, k). D is kept apart from β̂₀, which can be far larger.
    covariance, uncertainty : ndarray
        C, (k, p, k, p), and V, (k, k), with V_ℓℓ' = tr C_ℓℓ'.
    ranks : ndarray
        The order in which the domains get random numbers.
    unborrowed : ndarray
        (k, p, p): each domain's projector Π on the directions in which its column is the target's.
    constant : ndarray or None
        The coefficients of the constant function, if A spans it.
    pull : ndarray
        The step along it, (p,), that takes Firth's pull toward one half out of β̂₀'s mean.
    between : ndarray or None
        After pooling imputations, (imputations, k, p): rows whose cross-product is the part of C
        between them.
    pool : Pool or None
        If not every source is carried, the others, which make up the last column.
    """

    root: Array
    target: Array
    offsets: Array
    covariance: Array
    uncertainty: Array
    draws: Draws
    ranks: Array
    unborrowed: Array
    constant: Array | None
    pull: Array
    labels: TargetLabels
    sources: SourceFacts
    between: Array | None = None
    surrogates: SurrogateGain | None = None
    pool: Pool | None = None
    # These are data, so they are dropped once the guide is found.
    rows: TargetRows | None = None
    # What the target's column made of its surrogates, (N, k), for its own averages. Likewise data.
    imputers: Array | None = None

    @property
    def has_sources(self) -> bool:
        """Whether there is any column beside the target's."""
        return len(self.ranks) > 1

    @property
    def level(self) -> Array | None:
        """e, (p,): the unit direction of the constant function."""
        return None if self.constant is None else self.constant / np.linalg.norm(self.constant)

    @property
    def projectors(self) -> Array:
        """The projectors, (b, p, p), on the level and the slopes; or I, if one is missing."""
        identity = np.eye(len(self.target))
        if self.level is None or len(identity) == 1:
            return identity[None]
        level = np.outer(self.level, self.level)
        return np.array([level, identity - level])

    @property
    def labels_fit(self) -> Array:
        """The fit to the target's labels alone, (p,)."""
        return self.target if self.surrogates is None else self.target - self.surrogates.step

    @property
    def variance_alone(self) -> float:
        """The trace of its covariance."""
        return self.uncertainty[0, 0] if self.surrogates is None else self.surrogates.variance_alone

    @property
    def noise(self) -> float:
        """s²: the target's residual variance, shrunk to the sources'."""
        labels = self.labels
        return self.shrunk_variance(labels.mean_square * labels.count, labels.count - labels.rank)

    def shrunk_variance(self, squares: float, freedom: float) -> float:
        """Give (squares + 30 s²_sources) / (freedom + 30), from the target's residual squares.

        If they refute the result, some source is in other units. s²_sources is then from those that
        they do not refute one by one. A source is too large only if its trimmed variance is, since
        the labels may have missed a heavy tail. If none is left, the target stands alone.
        """

        def shrunk(of_sources: Any) -> Any:
            return (squares + _SOURCE_FREEDOM * of_sources) / (freedom + _SOURCE_FREEDOM)

        own = squares / freedom if freedom > 0 else np.nan
        found, each = shrunk(self.sources.dispersion), self.sources.variances
        if own > found * (_EXACT if freedom >= LEAST_FREEDOM else 1):
            limits = squares / special.chdtri(freedom, [REFUTED_ALPHA, 1 - REFUTED_ALPHA])
            low, high = limits[0] / _LEEWAY, limits[1] * _LEEWAY
            if not low <= found <= high:
                credible = (low <= shrunk(each.whole)) & (shrunk(each.trimmed) <= high)
                found = shrunk(each.pooled(credible))
        return own if np.isnan(found) else found

    @property
    def distance(self) -> Array:
        """G = DᵀΣD, (k, k), so that γᵀGγ = ‖Bγ − β₀‖²."""
        return self.offsets.T @ self.offsets

    def step(self, weights: Array, projectors: Array | None = None) -> Array:
        """Give Σ_b P_b D γ_b, (…, p), for γ of (…, b, k) and P of (b, p, p).

        Without blocks, give Dγ for γ of (…, k).
        """
        steps = weights @ self.offsets.T
        return steps if projectors is None else np.einsum("bpq,...bq->...p", projectors, steps)

    def mix(self, weights: Array, projectors: Array | None = None) -> Array:
        """Give the mixture's coefficients, β̂₀ + Σ_b P_b D γ_b, (…, p)."""
        return self.target + self.step(weights, projectors)

    def mix_covariance(self, weights: Array, projectors: Array | None = None) -> Array:
        """Give the covariance of `mix` at fixed weights, (m, p, p), for γ of (m, b, k) or (m, k).

        It is the sum of γ_bℓ γ_b'ℓ' P_b C_ℓℓ' P_b' over pairs of blocks and pairs of domains.
        """
        size, n_terms = self.covariance.shape[:2]
        weights = weights.reshape(len(weights), -1, size)
        out = np.empty((len(weights), n_terms, n_terms))
        batch = max(_BATCH_CELLS // (size * n_terms**2), 1)
        for start in range(0, len(weights), batch):
            some = weights[start : start + batch]
            for m, weighted_once in enumerate(np.tensordot(some, self.covariance, 1), start):
                # Between each pair of blocks, Σ γ_ℓ γ_ℓ' C_ℓℓ'.
                pairs = np.tensordot(weights[m], weighted_once, (1, 2))
                if projectors is not None:
                    pairs = projectors @ pairs @ projectors[:, None]
                out[m] = pairs.sum(axis=(0, 1))
        return out


def clip_negative(matrices: Array) -> Array:
    """Give Q max(Λ, 0) Qᵀ for symmetric matrices QΛQᵀ, (…, p, p)."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def normal_draws(
    covariance: Array,
    ranks: Array,
    n_draws: int,
    rng: np.random.Generator,
    signs: Array | float = 1.0,
) -> Array:
    """Draw errors of the library from N(0, C): (m, k, p), for C of (k, p, k, p).

    `signs` flips the standard normal noise of some terms, which leaves the distribution as it is.
    """
    size, n_terms = covariance.shape[:2]
    flat = covariance.reshape(size * n_terms, -1)
    scale = np.sqrt(np.repeat(np.einsum("kpkp->k", covariance), n_terms))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(flat / np.outer(scale, scale))
    values = np.where(values > 1e-12 * values[-1], values, 0.0)
    # The symmetric root is unique, so the draws follow any reordering of the domains.
    root = (vectors * np.sqrt(values)) @ vectors.T * scale
    noise = rng.standard_normal((n_draws, size, n_terms))[:, ranks] * signs
    return (noise.reshape(n_draws, len(flat)) @ root).reshape(n_draws, size, n_terms)
