"""What the sources alone predict of the target: a mixture of normal distributions for β₀.

Coefficients are whitened steps from the target's column β̂₀, in units of s, the residual standard
deviation. A block is the level or the slopes, and P is its projector. There are p terms, b blocks,
L sources that are not outlying, and c components.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.estimators.library.library import Library
from guardstats.estimators.simplex import quadratic

# The probability that the target is exchangeable with its sources, and that a block is then far.
_EXCHANGEABLE, _FAR = 0.65, 0.05
# The standard deviation between domains, for one coordinate.
_DEVIATIONS = np.concatenate([[0.0], np.geomspace(0.005, 1, 12)])
# Where the likeliest deviation is larger than those, they go on to this multiple of it.
_BEYOND_LIKELIEST = 3.0
# A heavy tail: multiples of the variance between domains, and their probabilities.
_INFLATIONS, _INFLATION_WEIGHTS = np.array([1.0, 4.0, 16.0]), np.array([0.75, 0.2, 0.05])
# For a target near a mixture of its sources: multiples of their scatter, and further deviations.
_SCATTERS, _ANY_DIRECTION, _LEVEL_ONLY = (0.1, 0.5, 2.0), (0.0, 0.02, 0.06, 0.2), (0.0, 0.15)
# The variance that stands for a flat prior.
FLAT_VARIANCE = 1e4


@dataclass(frozen=True)
class NormalMixture:
    """A mixture of normal distributions, with `weights` of (c,).

    `means` are (c, p), or (c,) for a number. `variances` are (c, p, p); or (c,) for a number, and
    for a block whose coordinates have one variance.
    """

    weights: Array
    means: Array
    variances: Array

    @classmethod
    def joined(cls, parts: Sequence["NormalMixture"]) -> "NormalMixture":
        """List the components of several mixtures together."""
        names = ("weights", "means", "variances")
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


@dataclass(frozen=True)
class Prior:
    """β₀ = `rest` + `level` × `direction`, where `rest` and the number `level` are independent.

    As one part of a larger prior, its weights multiply to the probability of that part.
    """

    rest: NormalMixture
    level: NormalMixture
    direction: Array


@dataclass(frozen=True)
class Sources:
    """The sources' columns, as observations from which the prior is estimated.

    Attributes
    ----------
    columns : ndarray
        (L, p). In a direction that is not borrowed from a source, it has the mean of the others.
    covariances, borrowed : ndarray
        (L, p, p): each column's C_ℓℓ, and the projector P_ℓ on the directions borrowed from it.
    missing_covariance : ndarray
        (p, p): what the error of the sources' mean gains because some directions are not borrowed
        from all of them. A direction that is borrowed from none gets `FLAT_VARIANCE`.
    """

    columns: Array
    covariances: Array
    borrowed: Array
    missing_covariance: Array

    @classmethod
    def of(cls, library: Library, unit: float) -> "Sources":
        """Read them from a library, leaving out any that is outlying."""
        identity, used = np.eye(len(library.target)), np.flatnonzero(~library.sources.outlying)[1:]
        borrowed = identity - library.unborrowed[used]
        # An error that every column shares is no evidence that the domains agree, or differ.
        gain = library.surrogates
        own = (np.einsum("kpkq->kpq", library.covariance) if gain is None else gain.own)[used]
        columns = np.einsum("kpq,qk->kp", borrowed, library.offsets[:, used]) / unit
        plain = cls(columns, borrowed @ own @ borrowed / unit**2, borrowed, np.zeros_like(identity))
        if not library.unborrowed[used].any():
            return plain
        weights = 1 / (plain.sampling_variance(identity) + plain.scatter())
        variance = np.linalg.inv(np.tensordot(weights, borrowed, 1) + identity / FLAT_VARIANCE)
        return replace(
            plain,
            columns=columns + library.unborrowed[used] @ (variance @ (weights @ columns)),
            missing_covariance=variance - identity / (weights.sum() + 1 / FLAT_VARIANCE),
        )

    def scatter(self) -> float:
        """Give Σ ‖P_ℓ(β̂_ℓ − μ)‖² / Σ tr P_ℓ at the best μ: one borrowed coordinate's variance."""
        mean = np.linalg.lstsq(self.borrowed.sum(axis=0), self.columns.sum(axis=0), 1e-8)[0]
        gaps = self.columns - self.borrowed @ mean
        return float((gaps**2).sum() / max(np.einsum("kpp->", self.borrowed), 1.0))

    def sizes(self, projector: Array) -> Array:
        """Give tr(P_ℓP), (L,): how many directions of the block P are borrowed from each source."""
        return np.tensordot(self.borrowed, projector)

    def sampling_variance(self, projector: Array) -> Array:
        """Give v_ℓ = tr(C_ℓℓP) / tr(P_ℓP), (L,): the variance of one coordinate of the block P."""
        sizes = self.sizes(projector)
        noise = np.tensordot(self.covariances, projector) / np.maximum(sizes, 1e-6)
        return np.where(sizes > 1e-6, np.maximum(noise, 1e-12), FLAT_VARIANCE)


@dataclass(frozen=True)
class SourcePrior:
    """The whole prior.

    Attributes
    ----------
    projectors : ndarray
        Each block's P, (b, p, p). If there are two, the level is the first.
    direction : ndarray
        The level's unit vector, (p,), or zero if the design has no level.
    blocks, spreads, weights : tuple of NormalMixture, ndarray, ndarray
        What `exchangeable_block` gives for each block.
    """

    sources: Sources
    projectors: Array
    direction: Array
    blocks: tuple[NormalMixture, ...]
    spreads: Array
    weights: Array

    @classmethod
    def of(cls, library: Library, unit: float) -> "SourcePrior":
        """Estimate it from the sources' columns."""
        sources, projectors = Sources.of(library, unit), library.projectors
        periods = library.sources.periods
        if periods is not None:
            periods = periods[~library.sources.outlying]
        blocks, spreads, weights = zip(
            *(exchangeable_block(sources, p, periods) for p in projectors), strict=True
        )
        direction = np.zeros(len(library.target)) if library.level is None else library.level
        return cls(sources, projectors, direction, blocks, np.array(spreads), np.array(weights))

    def influence(self) -> Array:
        """Give the map, (L, p, p), from each source's column to the prior's mean."""
        weights = _EXCHANGEABLE * self.weights + (1 - _EXCHANGEABLE) / self.weights.shape[1]
        return np.einsum("bl,bpq->lpq", weights, self.projectors) @ self.sources.borrowed

    def parts(self, far_from: Sequence[Array | None] = ()) -> list[Prior]:
        """List its parts: the target is exchangeable, far in some block, or near a mixture.

        A block gets a far component if `far_from` has an estimate for it, (p,).
        """
        choices = [
            [block] if own is None else _with_far_component(block, projector, own)
            for block, projector, own in itertools.zip_longest(
                self.blocks, self.projectors, far_from
            )
        ]
        return [*map(self._exchangeable, itertools.product(*choices)), self._near_a_mixture()]

    def _exchangeable(self, blocks: Sequence[NormalMixture]) -> Prior:
        """Join the blocks, which are independent.

        A component of the slopes with variance v has the covariance vP + `missing_covariance`.
        """
        slopes = blocks[-1]
        covariances = slopes.variances[:, None, None] * self.projectors[-1]
        covariances += self.sources.missing_covariance
        level = NormalMixture(np.ones(1), np.zeros(1), np.zeros(1))
        if len(blocks) > 1:
            level = replace(blocks[0], means=blocks[0].means @ self.direction)
        rest = NormalMixture(_EXCHANGEABLE * slopes.weights, slopes.means, covariances)
        return Prior(rest, level, self.direction)

    def _near_a_mixture(self) -> Prior:
        """Predict a target that is near some mixture of the sources, however much they differ.

        Every component has the columns' mean, (p,). Its covariance, (p, p), is a multiple of their
        scatter, plus a variance in every direction, plus the error of that mean. The last is
        `missing_covariance` and, for each block, P Σ v_ℓ / L² over the sources that estimate it.
        """
        sources, columns = self.sources, self.sources.columns
        mean = columns.mean(axis=0)
        # The mixture is of these very sources, so the divisor is their number.
        scatter = (columns - mean).T @ (columns - mean) / len(columns)
        error = sources.missing_covariance
        for projector in self.projectors:
            known = sources.sampling_variance(projector)[sources.sizes(projector) > 1e-6]
            error = error + known.sum() / max(len(known), 1) ** 2 * projector
        covariances = np.array(
            [
                multiple * scatter + error + deviation**2 * np.eye(len(mean))
                for multiple, deviation in itertools.product(_SCATTERS, _ANY_DIRECTION)
            ]
        )
        count, n_levels = len(covariances), len(_LEVEL_ONLY)
        weights = np.full(count, (1 - _EXCHANGEABLE) / count)
        return Prior(
            NormalMixture(weights, np.tile(mean, (count, 1)), covariances),
            NormalMixture(
                np.full(n_levels, 1 / n_levels), np.zeros(n_levels), np.square(_LEVEL_ONLY)
            ),
            self.direction,
        )


def _with_far_component(block: NormalMixture, projector: Array, own: Array) -> list[NormalMixture]:
    """Give 95% to a block's prior, and 5% to a component that is wide enough to reach `own`, (p,).

    That has the block's mean m, (p,), and for each coordinate the variance ‖m − P own‖² / tr P.
    """
    mean = block.weights @ block.means
    gap = mean - projector @ own
    far = NormalMixture(np.array([_FAR]), mean[None], np.array([gap @ gap / np.trace(projector)]))
    return [replace(block, weights=(1 - _FAR) * block.weights), far]


def _kernels(periods: Array | None, size: int) -> Array:
    """Give each candidate K for the covariance between domains, (1 or 3, L + 1, L + 1).

    They are I and, for periods, a random walk and the mean of the two. The walk is
    −|t_ℓ − t_ℓ'| plus a constant, which the flat prior on μ absorbs.
    """
    if periods is None:
        return np.eye(size)[None]
    lags = np.abs(periods[:, None] - periods)
    walk = lags.max() - lags
    return np.array([np.eye(size), walk, (np.eye(size) + walk) / 2])


def _deviations(largest: float) -> Array:
    """Give the grid of σ, continued at the same ratio up to `largest`."""
    ratio = _DEVIATIONS[-1] / _DEVIATIONS[-2]
    n_more = int(np.log(max(largest, 1.0)) / np.log(ratio))
    return np.append(_DEVIATIONS, ratio ** np.arange(1, n_more + 1))


def exchangeable_block(
    sources: Sources, projector: Array, periods: Array | None
) -> tuple[NormalMixture, float, Array]:
    """Predict one block by kriging, for each σ and K, weighted by the restricted likelihood.

    A coordinate of domain ℓ is μ + u_ℓ, with cov(u) = σ²K and a flat prior on μ. Let X, (L, p), be
    the columns in the block, d the mean number of its directions that are borrowed from a source,
    and κ, (L,), the sources' covariance with the target. With W = (σ²K + diag v)⁻¹, (L, L),

        −2 log likelihood = d (log 1ᵀW1 − log|W|) + tr XᵀWX − ‖XᵀW1‖² / 1ᵀW1,
        w = Wκ + W1 (1 − 1ᵀWκ) / 1ᵀW1.

    The mean is Xᵀw. For an inflation f, a coordinate's variance is f var(u₀ − wᵀu) + (f + 3)/4
    Σ w_ℓ²v_ℓ. Also give the spread: the root mean square by which a source's predictions differ
    from the sources' mean, net of sampling error; and the mean of w, (L,).
    """
    columns, noise = sources.columns @ projector, sources.sampling_variance(projector)
    centred, size = columns - columns.mean(axis=0), len(columns)
    kernels = _kernels(periods, size + 1)
    deviations = _deviations(2 * _BEYOND_LIKELIEST * np.abs(centred).sum(axis=1).max())
    between = np.concatenate(deviations[:, None, None, None] ** 2 * kernels)
    of_sources, with_target = between[:, 1:, 1:], between[:, 1:, 0]
    precision = np.linalg.inv(of_sources + np.diag(noise))
    row_sums = precision.sum(axis=2)
    mean_precision = row_sums.sum(axis=1)
    squares = (
        np.tensordot(precision, centred @ centred.T)
        - ((row_sums @ centred) ** 2).sum(axis=1) / mean_precision
    )
    n_coordinates = sources.sizes(projector).mean()
    determinant = np.log(mean_precision) - np.linalg.slogdet(precision)[1]
    log_likelihoods = -(n_coordinates * determinant + squares) / 2
    deviations = deviations.repeat(len(kernels))
    likeliest = deviations[log_likelihoods.argmax()]
    limit = _BEYOND_LIKELIEST * likeliest if likeliest > 1 else 1.0
    probabilities = special.softmax(np.where(deviations <= limit, log_likelihoods, -np.inf))

    weights = np.einsum("ckl,cl->ck", precision, with_target)
    weights += row_sums * ((1 - weights.sum(axis=1)) / mean_precision)[:, None]
    kriging_variance = quadratic(between, np.hstack([-np.ones((len(weights), 1)), weights]))
    sampling_variance = np.outer(weights**2 @ noise, (_INFLATIONS + 3) / 4)
    variances = np.outer(kriging_variance, _INFLATIONS) + sampling_variance
    joint = np.outer(probabilities, _INFLATION_WEIGHTS).ravel()
    likely = joint > 1e-9
    means = np.repeat(weights @ columns, len(_INFLATIONS), axis=0)

    scatter = np.einsum("ckk->c", of_sources) - of_sources.sum(axis=(1, 2)) / size
    scatter /= max(size - 1, 1)
    known = size > 1 and n_coordinates > 1e-6
    spread = float(np.sqrt(probabilities @ scatter * n_coordinates)) if known else np.nan
    mixture = NormalMixture(joint[likely], means[likely], variances.ravel()[likely])
    return mixture, spread, probabilities @ weights
