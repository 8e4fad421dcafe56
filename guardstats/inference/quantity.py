"""A quantity: any q numbers that are reported, as each of the two fits estimates them.

Coefficients, predictions, averages and effects all become one, and a `Law` then gives its limits.
Gradients are in the p whitened coefficients.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.estimators.averages import Mean
from guardstats.inference.own import OwnFit
from guardstats.models.families import Family

# On the rim of a huge ellipse, both means are at an edge at nearly every angle, so look inside too.
_ANGLES, _RADII = np.linspace(0, 2 * np.pi, 721), 0.5 ** np.arange(16)


def diagonal(spread: Any) -> Any:
    """Give the variances, from themselves or from a covariance."""
    return np.diagonal(spread) if np.ndim(spread) == 2 else spread


@dataclass(frozen=True)
class Linear:
    """Numbers that are c + Gβ + e to first order, where e does not come from the coefficients.

    Attributes
    ----------
    gradients, intercepts : ndarray
        G, (q, p), and c, (q,).
    noise : float or ndarray
        The variance of e: one for all, or (q,). A joint test needs its covariance, (q, q).
    """

    gradients: Array
    intercepts: Any = 0.0
    noise: Any = 0.0

    def at(self, coefficients: Array) -> Array:
        """Give c + Gβ, (…, q), for β of (…, p)."""
        return coefficients @ self.gradients.T + self.intercepts

    def spread(self, covariance: Array) -> Array:
        """Give GΩGᵀ + `noise` for the coefficients' Ω, (p, p): whole if `noise` is a matrix."""
        left = self.gradients @ covariance
        if np.ndim(self.noise) == 2:
            return left @ self.gradients.T + self.noise
        return np.einsum("qp,qp->q", left, self.gradients) + self.noise

    def errors(self, covariance: Array) -> Array:
        """Give the standard errors, (q,)."""
        return np.sqrt(np.maximum(diagonal(self.spread(covariance)), 0))


@dataclass(frozen=True)
class Count:
    """Proportions, (q,), that are as precise as those of `size` independent people."""

    share: Array
    size: Array

    @classmethod
    def of(cls, share: Array, variance: Array, n_units: float) -> "Count":
        """Give the size (p(1 − p) + c) / (variance + c/n), with c = (1 − 2p)² / 2n for n units.

        That is Korn and Graubard's effective size, with half an event added to both parts. So a
        plain count has the size n, and so does one with no event, whose variance says nothing.
        """
        share = np.clip(share, 0, 1)
        half = (1 - 2 * share) ** 2 / (2 * n_units)
        return cls(
            share, (share * (1 - share) + half) / np.maximum(variance + half / n_units, 1e-18)
        )

    def inside(self) -> tuple[Array, Array]:
        """Give the proportions with half an event more and less, and their variances."""
        share = (self.share * self.size + 0.5) / (self.size + 1)
        return share, share * (1 - share) / self.size

    def limits(self, z: Array) -> Array:
        """Give Clopper and Pearson's limits, (q, 2), with the normal tails beyond `z`, (q, 2)."""
        events, others = self.share * self.size, (1 - self.share) * self.size
        lower = special.betaincinv(events, others + 1, special.ndtr(z[:, 0]))
        upper = special.betaincinv(events + 1, others, special.ndtr(z[:, 1]))
        return np.column_stack(
            [np.where(events == 0, 0.0, lower), np.where(others == 0, 1.0, upper)]
        )


@dataclass(frozen=True)
class Rate(Count):
    """Means that have no upper bound, and are as precise as a Poisson count over `size`."""

    @classmethod
    def of_events(cls, mean: Array, variance: Array, step: float) -> "Rate":
        """Give the size (mean + w/2) / (variance + w²/2), where one event moves a mean by w."""
        return cls(mean, (mean + step / 2) / (variance + step**2 / 2))

    def inside(self) -> tuple[Array, Array]:
        mean = self.share + 0.5 / self.size
        return mean, mean / self.size

    def limits(self, z: Array) -> Array:
        """Give Garwood's limits, as Fay and Feuer use them for a weighted count."""
        events = self.share * self.size
        lower = np.where(events == 0, 0.0, special.gammaincinv(events, special.ndtr(z[:, 0])))
        upper = special.gammainccinv(events + 1, special.ndtr(-z[:, 1]))
        return np.column_stack([lower, upper]) / self.size[:, None]


@dataclass(frozen=True)
class Difference:
    """g(η₁) − g(η₀), for two means that have `linked` values η, (2,), with a `covariance`, (2, 2).

    The delta method would take a risk near 0 for a precise one. So the limits are the least and the
    greatest difference on an ellipse about η. They exclude 0 just when those of η₁ − η₀ do.
    """

    family: Family
    linked: Array
    covariance: Array

    @property
    def share(self) -> Array:
        """The difference, (1,)."""
        return np.diff(self.family.mean(self.linked))

    def limits(self, z: Array) -> Array:
        """Give the limits, (1, 2), on the ellipses that reach `z`, (1, 2), standard errors."""
        along = self.covariance @ [-1, 1]
        along = along / np.sqrt(max(along[1] - along[0], 1e-300))
        across = np.sqrt(max(self.covariance[0, 0] - along[0] ** 2, 0))
        ellipse = np.outer(np.cos(_ANGLES), along) + across * np.sin(_ANGLES)[:, None]
        ellipse = _RADII[:, None, None] * ellipse
        lower, upper = (np.diff(self.family.mean(self.linked + r * ellipse)) for r in z[0])
        return np.array([[lower.min(), upper.max()]])


@dataclass(frozen=True)
class Own:
    """The target's own estimate of q numbers, which need not be a function of its coefficients.

    Attributes
    ----------
    values, spread, freedom
        The estimates, (q,), NaN where there is none; their variances or covariance; and their
        degrees of freedom.
    model : Linear
        What the working model makes of these numbers, by which the sources can forecast them.
    shares_noise : bool
        Whether the model's `noise` is an error of the estimates too.
    count : Count, Difference or None
        For proportions, rates and their differences, which take their limits from it.
    """

    values: Array
    spread: Array
    freedom: Any
    model: Linear
    shares_noise: bool = True
    count: Count | Difference | None = None

    @classmethod
    def of(cls, fit: OwnFit, model: Linear) -> "Own":
        """Give c + Gβ̂₀, with its variance by the delta method."""
        unknown = np.where(fit.estimable(model.gradients), 0.0, np.nan)
        spread, freedom = model.spread(fit.covariance) + unknown, fit.freedom(model.gradients)
        return cls(model.at(fit.center) + unknown, spread, freedom, model, not fit.has_own_shape)

    @classmethod
    def of_mean(cls, mean: Mean, family: Family, model: Linear) -> "Own":
        """Put a mean that the labels give directly on the link's scale."""
        value, variance = np.array([mean.value]), np.array([mean.variance])
        own = cls(family.link(value), variance, mean.freedom, model)
        if mean.n_units is None:
            return replace(own, spread=variance / family.variance(value) ** 2)
        if mean.event_size:
            step = mean.event_size / mean.n_units
            return own.as_count(Rate.of_events(value, variance, step), family)
        return own.as_count(Count.of(value, variance, mean.n_units), family)

    def as_count(self, count: Count, family: Family) -> "Own":
        """Take limits from a count. On the link's scale, it stands half an event from the edge."""
        inside, variance = count.inside()
        variance = variance / family.variance(inside) ** 2
        return replace(self, values=family.link(inside), spread=variance, count=count)

    @property
    def errors(self) -> Array:
        """The standard errors, (q,)."""
        return np.sqrt(np.maximum(diagonal(self.spread), 0))


@dataclass(frozen=True)
class Quantity:
    """Numbers on the scale of their intervals, from which `back` returns. A test's null is 0 there.

    Attributes
    ----------
    values, blend : ndarray, Linear
        The fit's estimates, (q,), and how they depend on its coefficients.
    owns : tuple of Own
        The target's own estimate; none if it has none. Where no event has shown the shape of a
        hazard yet, there are two, and the interval reaches from the first one's to the last one's.
    borrows : bool
        False if the fit has nothing to add, so that the own estimate is the only one.
    """

    values: Array
    blend: Linear
    owns: tuple[Own, ...]
    back: Callable[[Array], Array] = np.asarray
    borrows: bool = True

    @classmethod
    def of(cls, linear: Linear, coefficients: Array, owns: Iterable[OwnFit]) -> "Quantity":
        """Take numbers that both fits give by one linear function."""
        return cls(linear.at(coefficients), linear, tuple(Own.of(own, linear) for own in owns))

    @property
    def estimates(self) -> Array:
        """The estimates to report, (q,)."""
        return self.back(self.values) if self.borrows or not self.owns else self.own_estimates

    @property
    def own_estimates(self) -> Array:
        """The target's own, (q,); NaN where it has none."""
        if not self.owns:
            return np.full(len(self.values), np.nan)
        own = self.owns[-1]
        return self.back(own.values) if own.count is None else own.count.share

    def own_limits(self, offsets: Callable[[Own], Array]) -> Array:
        """Give limits, (q, 2), from their `offsets` from each own estimate in standard errors."""
        found = np.full((max(len(self.owns), 1), len(self.values), 2), np.nan)
        for limits, own in zip(found, self.owns, strict=False):
            z = offsets(own)
            if own.count is None:
                limits[:] = self.back(own.values + own.errors * z.T).T
            else:
                limits[:] = own.count.limits(z)
        return np.column_stack([found[..., 0].min(axis=0), found[..., 1].max(axis=0)])

    def own_pvalues(self, pvalues: Callable[[Own, Array], Array]) -> Array:
        """Give p-values, (q,), from a function of each own estimate and its z."""
        if not self.owns:
            return np.full(len(self.values), np.nan)
        z = [np.clip(own.values / np.maximum(own.errors, 1e-150), -1e8, 1e8) for own in self.owns]
        found = np.max(list(map(pvalues, self.owns, z)), axis=0)
        # A null between two own estimates is never excluded.
        return np.where(np.ptp(np.sign(z), axis=0) > 0, 1.0, found)
