"""What the sources alone predict of the target: a mixture of normal distributions for β₀.

Everything is whitened, measured from the target's column, and in units of s, the residual
standard deviation. There are p terms, b blocks, L sources that are not outlying, and c components.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.aggregation.simplex import quadratic
from guardstats.dml.library.library import Library

# The standard deviation between domains, for one coordinate.
_DEVIATIONS = np.concatenate([[0.0], np.geomspace(0.005, 1, 12)])
# Where the likeliest deviation is larger than those, they go on to this multiple of it.
_BEYOND_LIKELIEST = 3.0
# A target can be unlike all its sources: multiples of the variance, and their chances.
_SURPRISES, _SURPRISE_CHANCES = np.array([1.0, 4.0, 16.0]), np.array([0.75, 0.2, 0.05])
# For a target among its sources: multiples of their scatter, and further deviations.
_SCATTERS, _ANY_DIRECTION, _LEVEL_ONLY = (0.1, 0.5, 2.0), (0.0, 0.02, 0.06, 0.2), (0.0, 0.15)
# The variance of a direction on which nothing is known.
_FLAT = 1e4


@dataclass(frozen=True)
class Normals:
    """A mixture of normal distributions, with `chances` of (c,).

    `means` are (c, p), or (c,) for a number. `variances` are (c, p, p), or (c,) for a number and
    for each coordinate of a block.
    """

    chances: Array
    means: Array
    variances: Array


@dataclass(frozen=True)
class Prior:
    """β₀ = `rest` + `level` × the level's direction, with the two independent."""

    rest: Normals
    level: Normals


@dataclass(frozen=True)
class Sources:
    """The sources' columns as evidence.

    Attributes
    ----------
    columns : ndarray
        (L, p). What a source does not know is the mean of those that do.
    covariances, borrowed : ndarray
        (L, p, p): each column's C_ℓℓ, and the projector P_ℓ on the directions that it lends.
    ignorance : ndarray
        The variance, (p, p), to add because some sources, or all, do not know a direction.
    """

    columns: Array
    covariances: Array
    borrowed: Array
    ignorance: Array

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
        weights = 1 / (plain.noise(identity) + plain.known_scatter())
        variance = np.linalg.inv(np.tensordot(weights, borrowed, 1) + identity / _FLAT)
        return replace(
            plain,
            columns=columns + library.unborrowed[used] @ (variance @ (weights @ columns)),
            ignorance=variance - identity / (weights.sum() + 1 / _FLAT),
        )

    def known_scatter(self) -> float:
        """Give Σ ‖P_ℓ(β̂_ℓ − μ)‖² / Σ tr P_ℓ at the best μ: the variance of one lent coordinate."""
        mean = np.linalg.lstsq(self.borrowed.sum(axis=0), self.columns.sum(axis=0), 1e-8)[0]
        gaps = self.columns - self.borrowed @ mean
        return float((gaps**2).sum() / max(np.einsum("kpp->", self.borrowed), 1.0))

    def sizes(self, projector: Array) -> Array:
        """Give tr(P_ℓP), (L,): how many directions of the block P each source lends."""
        return np.tensordot(self.borrowed, projector)

    def noise(self, projector: Array) -> Array:
        """Give v_ℓ = tr(C_ℓℓP) / tr(P_ℓP), (L,): the variance of one coordinate of the block P."""
        sizes = self.sizes(projector)
        noise = np.tensordot(self.covariances, projector) / np.maximum(sizes, 1e-6)
        return np.where(sizes > 1e-6, np.maximum(noise, 1e-12), _FLAT)


def _kernels(periods: Array | None, size: int) -> Array:
    """Give each K, (1 or 3, L + 1, L + 1): I, and for periods also a random walk, and their mean.

    The walk is −|t_ℓ − t_ℓ'| plus a constant, which the flat prior on μ absorbs.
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
) -> tuple[Normals, float]:
    """Predict one block by kriging, for each σ and K, weighted by the restricted likelihood.

    A coordinate of domain ℓ is μ + u_ℓ, with cov(u) = σ²K and a flat prior on μ. Let X, (L, p), be
    the columns in the block, d the mean number of its directions that a source lends, and κ, (L,),
    the sources' covariance with the target. With W = (σ²K + diag v)⁻¹ over the sources, (L, L),

        −2 log likelihood = d (log 1ᵀW1 − log|W|) + tr XᵀWX − ‖XᵀW1‖² / 1ᵀW1,
        w = Wκ + W1 (1 − 1ᵀWκ) / 1ᵀW1.

    The mean is Xᵀw. For a surprise f, a coordinate's variance is f var(u₀ − wᵀu) + (f + 3)/4
    Σ w_ℓ²v_ℓ. Also give the root mean square by which a source's predictions differ from the
    sources' mean, net of noise.
    """
    columns, noise = sources.columns @ projector, sources.noise(projector)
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
    chances = special.softmax(np.where(deviations <= limit, log_likelihoods, -np.inf))

    weights = np.einsum("ckl,cl->ck", precision, with_target)
    weights += row_sums * ((1 - weights.sum(axis=1)) / mean_precision)[:, None]
    kriging_variance = quadratic(between, np.hstack([-np.ones((len(weights), 1)), weights]))
    sampling_variance = np.outer(weights**2 @ noise, (_SURPRISES + 3) / 4)
    variances = np.outer(kriging_variance, _SURPRISES) + sampling_variance
    joint_chances = np.outer(chances, _SURPRISE_CHANCES).ravel()
    likely = joint_chances > 1e-9
    means = np.repeat(weights @ columns, len(_SURPRISES), axis=0)

    scatter = np.einsum("ckk->c", of_sources) - of_sources.sum(axis=(1, 2)) / size
    scatter /= max(size - 1, 1)
    known = size > 1 and n_coordinates > 1e-6
    spread = float(np.sqrt(chances @ scatter * n_coordinates)) if known else np.nan
    return Normals(joint_chances[likely], means[likely], variances.ravel()[likely]), spread


def with_stranger(block: Normals, projector: Array) -> Normals:
    """Add the chance that the target is as far from its sources as its labels say.

    The new component has the block's mean m, (p,), and the variance ‖m‖² / tr P for a coordinate.
    """
    mean = block.chances @ block.means
    chance = _SURPRISE_CHANCES[-1]
    return Normals(
        np.append((1 - chance) * block.chances, chance),
        np.vstack([block.means, mean]),
        np.append(block.variances, mean @ mean / np.trace(projector)),
    )


def exchangeable(
    sources: Sources, blocks: Sequence[Normals], projectors: Array, level: Array | None
) -> Prior:
    """Join the blocks' predictions, which are independent.

    A component of the slopes with variance v gets the covariance vP + `ignorance`, (p, p).
    """
    slopes = blocks[-1]
    covariances = slopes.variances[:, None, None] * projectors[-1] + sources.ignorance
    of_level = Normals(np.ones(1), np.zeros(1), np.zeros(1))
    if len(blocks) > 1:
        of_level = replace(blocks[0], means=blocks[0].means @ level)
    return Prior(replace(slopes, variances=covariances), of_level)


def among_the_sources(sources: Sources, projectors: Array) -> Prior:
    """Predict a target that is near some mixture of the sources, however unlike they are.

    Every component has the columns' mean, (p,). Its covariance, (p, p), is a multiple of their
    scatter, plus a variance in every direction, plus the mean's own error: `ignorance` and, for
    each block, P Σ v_ℓ / L² over the sources that lend any of it.
    """
    mean = sources.columns.mean(axis=0)
    # The mixture is of these very sources, so the divisor is their number.
    scatter = (sources.columns - mean).T @ (sources.columns - mean) / len(sources.columns)
    noise = sources.ignorance
    for projector in projectors:
        known = sources.noise(projector)[sources.sizes(projector) > 1e-6]
        noise = noise + known.sum() / max(len(known), 1) ** 2 * projector
    covariances = np.array(
        [
            multiple * scatter + noise + deviation**2 * np.eye(len(mean))
            for multiple, deviation in itertools.product(_SCATTERS, _ANY_DIRECTION)
        ]
    )
    count, n_of_level = len(covariances), len(_LEVEL_ONLY)
    return Prior(
        Normals(np.full(count, 1 / count), np.tile(mean, (count, 1)), covariances),
        Normals(np.full(n_of_level, 1 / n_of_level), np.zeros(n_of_level), np.square(_LEVEL_ONLY)),
    )
