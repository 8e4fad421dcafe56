"""The likelihood of the target's labels, quadratic or exact, and Bayes' rule for each.

Coefficients are steps v, (p,), from the target's column β̂₀. They are whitened, and in units of s,
the residual standard deviation. There are p terms, n rows, and c components in a prior.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from guardstats._typing import Array
from guardstats.estimators.guide.prior import NormalMixture, Prior
from guardstats.estimators.library.library import Library, TargetRows, clip_negative
from guardstats.models.families import Family
from guardstats.models.matrices import information
from guardstats.models.newton import firth_rows

_MAX_STEPS = 200
# Newton's method stops once the expansion is good to about this much of a log-likelihood.
_TOLERANCE = 0.01
# Components share a point of expansion if their variances are within this factor. Variances under
# the given share of the labels' own count as alike.
_SIMILAR_VARIANCE, _SLIGHT_VARIANCE = 4.0, 0.03


class Likelihood(Protocol):
    """What the posterior needs of the labels."""

    def update(self, prior: Prior) -> NormalMixture:
        """Give the posterior's components. Their `weights` are logs of prior weight × evidence."""

    def expansion(self, point: Array) -> "Quadratic":
        """Give the second-order Taylor expansion of the log-likelihood at a point, (p,)."""


@dataclass(frozen=True)
class Quadratic:
    """The log-likelihood `constant` + hᵀv − vᵀJv / 2, with `information` J and `score` h."""

    information: Array
    score: Array
    constant: float = 0.0

    def __add__(self, other: "Quadratic") -> "Quadratic":
        """Multiply two likelihoods."""
        return Quadratic(
            self.information + other.information,
            self.score + other.score,
            self.constant + other.constant,
        )

    def expansion(self, point: Array) -> "Quadratic":
        """Give itself: a quadratic is its own expansion."""
        return self

    def mode(self, mean: Array, covariance: Array) -> Array:
        """Give (I + ΩJ)⁻¹(m + Ωh), (p,): the posterior mode under the prior N(m, Ω)."""
        system = np.eye(len(mean)) + covariance @ self.information
        # Far from the labels, an exponential's curvature can swamp the identity.
        return np.linalg.lstsq(system, mean + covariance @ self.score, rcond=1e-15)[0]

    def update(self, prior: Prior) -> NormalMixture:
        """Apply Bayes' rule in closed form, giving a component for each one of `prior.rest`.

        For a component N(m, Ω) of the rest, the shrinkage is S = (I + ΩJ)⁻¹. Given the level's
        coordinate t, and with e its direction and a = m + te,

            v is N(Sa + SΩh, SΩ),   log evidence = hᵀSa − aᵀJSa/2 + (hᵀSΩh + log|S|)/2.

        Then t is integrated out, which leaves a mean, (c, p), and a covariance, (c, p, p).
        """
        rest, level, direction, score = prior.rest, prior.level, prior.direction, self.score
        shrinkage = np.linalg.inv(np.eye(len(score)) + rest.variances @ self.information)
        covariances = shrinkage @ rest.variances
        marginal_information, marginal_score = self.information @ shrinkage, score @ shrinkage
        information_at_mean = np.einsum("cpq,cq->cp", marginal_information, rest.means)
        at_mean = ((marginal_score - information_at_mean / 2) * rest.means).sum(axis=1)
        log_weights = np.log(rest.weights) + at_mean + self.constant
        log_weights += (covariances @ score @ score + np.linalg.slogdet(shrinkage)[1]) / 2

        # For each component of the rest, the likelihood of t is exp(g t − j t² / 2).
        g = ((marginal_score - information_at_mean) @ direction)[:, None]
        j = (marginal_information @ direction @ direction)[:, None]
        precision_ratio, level_score = 1 + level.variances * j, g - j * level.means
        variances = level.variances / precision_ratio
        squares = (g + level_score) * level.means + variances * level_score**2
        joint = np.log(level.weights) + (squares - np.log(precision_ratio)) / 2
        largest = joint.max(axis=1, keepdims=True)
        weights, level_means = np.exp(joint - largest), level.means + variances * level_score
        total = weights.sum(axis=1, keepdims=True)
        weights /= total
        mean = (weights * level_means).sum(axis=1, keepdims=True)
        variance = (weights * (variances + (level_means - mean) ** 2)).sum(axis=1)

        shrunk = shrinkage @ direction
        return NormalMixture(
            log_weights + (largest + np.log(total))[:, 0],
            np.einsum("cpq,cq->cp", shrinkage, rest.means) + covariances @ score + mean * shrunk,
            covariances + variance[:, None, None] * shrunk[:, :, None] * shrunk[:, None, :],
        )


@dataclass(frozen=True)
class Exact:
    """The working model's log-likelihood, Σ w(Yη − b(η)) with η = offset + s Aᵀv.

    Attributes
    ----------
    design : ndarray or Cells
        A, (n, p).
    outcome, weights, offset : ndarray
        Y, w and the linear predictor at β̂₀, each (n,). The weights are divided by the design
        effect and by s², which makes this a quasi-likelihood.
    unit : float
        s.
    surrogates : Quadratic
        The information that surrogates add to it.
    pilot : Quadratic
        The expansion at the pilot, from which Newton's method starts.
    """

    family: Family
    design: Any
    outcome: Array
    weights: Array
    offset: Array
    unit: float
    surrogates: Quadratic
    pilot: Quadratic

    @classmethod
    def of(cls, library: Library, rows: TargetRows, unit: float, flat: Array) -> "Exact":
        """Read it from the target's rows.

        In the `flat` directions, (p, r), nothing else bounds the coefficients. If the labels are
        separated there, they get Firth's half events, so that a finite maximum exists.

        Surrogates move the maximum to β̂₀, less Firth's pull. So the outcomes are replaced by that
        fit's means. A linear term would move it too, but could outgrow a likelihood of few events,
        whose slope is bounded, and leave no maximum at all.
        """
        sample, added = rows.sample, _surrogate_term(library, unit).information
        if library.surrogates is not None:
            sample = replace(
                sample, outcome=rows.family.mean(sample.offset + sample.design @ library.pull)
            )
        sample = firth_rows(rows.family, sample, flat)
        weights = sample.weights / (library.labels.design_effect * unit**2)
        return cls(
            rows.family,
            sample.design,
            sample.outcome,
            weights,
            sample.offset,
            unit,
            Quadratic(added, added @ library.pull / unit),
            at_the_pilot(library, unit),
        )

    def expansion(self, point: Array) -> Quadratic:
        """Give the second-order Taylor expansion at a point, (p,)."""
        family, change = self.family, self.design @ (self.unit * point)
        mean = family.mean(self.offset + change)
        matrix = information(self.design, self.weights * family.variance(mean)) * self.unit**2
        gradient = (self.weights * (self.outcome - mean)) @ self.design * self.unit
        value = self.weights @ (self.outcome * change - family.cumulant(self.offset + change))
        constant = value - (gradient + matrix @ point / 2) @ point
        return Quadratic(matrix, gradient + matrix @ point, constant) + self.surrogates

    def maximise(
        self, mean: Array, covariance: Array, point: Array, local: Quadratic
    ) -> tuple[Array, Quadratic]:
        """Find a point near the posterior mode under N(m, Ω), and the expansion there.

        Newton's method starts from `point`, whose expansion is `local`. A step that moves some
        linear predictor by δ is shortened by log(1 + δ) / δ, so that it cannot overshoot.
        """
        for _ in range(_MAX_STEPS):
            step = local.mode(mean, covariance) - point
            move = np.abs(self.design @ (self.unit * step)).max()
            if move * max(step @ local.information @ step, 0.1) < _TOLERANCE:
                break
            point = point + step * np.log1p(move) / move
            local = self.expansion(point)
        return point, local

    def update(self, prior: Prior) -> NormalMixture:
        """Update each component by Laplace's method: by the expansion at its posterior mode.

        A prior has thousands of components. Those with similar variances have similar modes, so
        they share one expansion.
        """
        precision, direction = self.pilot.information / _SLIGHT_VARIANCE, prior.direction
        widths = np.linalg.slogdet(np.eye(len(direction)) + prior.rest.variances @ precision)[1]
        rests = _grouped(prior.rest, widths / len(direction))
        levels = _grouped(
            prior.level, np.log1p(prior.level.variances * (direction @ precision @ direction))
        )
        point = np.zeros(len(direction))
        local, parts = self.expansion(point), []
        for level, (level_mean, level_variance) in levels:
            for rest, (mean, covariance) in rests:
                point, local = self.maximise(
                    mean + level_mean * direction,
                    covariance + level_variance * np.outer(direction, direction),
                    point,
                    local,
                )
                parts.append(local.update(replace(prior, rest=rest, level=level)))
        return NormalMixture.joined(parts)


def _grouped(
    mixture: NormalMixture, log_widths: Array
) -> list[tuple[NormalMixture, tuple[Array, Array]]]:
    """Split a mixture by its components' widths, (c,); give each part's mean and mean variance."""
    bins, found = np.floor((log_widths - log_widths.min()) / np.log(_SIMILAR_VARIANCE)), []
    for chosen in bins == np.unique(bins)[:, None]:
        part = NormalMixture(
            mixture.weights[chosen], mixture.means[chosen], mixture.variances[chosen]
        )
        shares = part.weights / part.weights.sum()
        found.append((part, (shares @ part.means, np.tensordot(shares, part.variances, 1))))
    return found


def _surrogate_term(library: Library, unit: float) -> Quadratic:
    """Give the normal likelihood of β̂₀ with surrogates, over that of the fit without them.

    With J₀ the labels' information at that fit, and d the step from it to β̂₀, the information is
    (C⁻¹ − J₀)₊ and the score J₀d. C is the labels' part of the covariance of β̂₀.
    """
    labels, gain = library.labels, library.surrogates
    own = labels.own_information * labels.effective_count
    if gain is None:
        return Quadratic(np.zeros_like(own), np.zeros(len(own)))
    # A perfect surrogate leaves the labels no error, and the shared part is then all.
    error = gain.own[0] + 1e-6 * gain.shared + 1e-12 * unit**2 * np.eye(len(own))
    return Quadratic(clip_negative(np.linalg.inv(error / unit**2) - own), own @ gain.step / unit)


def at_the_pilot(library: Library, unit: float) -> Quadratic:
    """Give the log-likelihood as expanded at the pilot. For a linear model that is exact."""
    labels = library.labels
    score = labels.score + labels.information @ (library.labels_fit - library.target)
    of_labels = Quadratic(
        labels.information * labels.effective_count, score * labels.effective_count / unit
    )
    return of_labels + _surrogate_term(library, unit)


def at_the_own_fit(library: Library, unit: float) -> Quadratic:
    """Give Wald's approximation: a normal likelihood that is centred on β̂₀."""
    own = library.labels.own_information * library.labels.effective_count
    return Quadratic(own + _surrogate_term(library, unit).information, np.zeros(len(own)))
