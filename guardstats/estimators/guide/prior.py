"""What the sources alone predict of the target: a mixture of normal distributions for β₀.

Coefficients are whitened steps from the target's column β̂₀, in units of s, the residual standard
deviation. A block is the level or the slopes, and P is its projector. There are p terms, b blocks,
L sources that are not outlying, and c components. A pool counts as its members.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from guardstats._typing import Array
from guardstats.estimators.guide.kernels import Kriged, krige
from guardstats.estimators.library.library import Library

# The probability that the target is exchangeable with its sources, and that a block is then far.
_EXCHANGEABLE, _FAR = 0.65, 0.05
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
    sites, times : ndarray
        (L,): where each one stands. The target is at 0 in both.
    used : ndarray
        Marks them among the library's sources, with the pool's members in place of the pool.
    """

    columns: Array
    covariances: Array
    borrowed: Array
    missing_covariance: Array
    sites: Array
    times: Array
    used: Array

    @classmethod
    def of(cls, library: Library, unit: float) -> "Sources":
        """Read them from a library, leaving out any that is outlying."""
        identity, pool, periods = np.eye(len(library.target)), library.pool, library.sources.periods
        alone = slice(1, len(library.ranks) - bool(pool))
        # An error that every column shares is no evidence that the domains agree, or differ.
        gain = library.surrogates
        own = (np.einsum("kpkq->kpq", library.covariance) if gain is None else gain.own)[alone]
        columns, borrowed = library.offsets.T[alone], identity - library.unborrowed[alone]
        used = ~library.sources.outlying[alone]
        times = np.zeros(len(used)) if periods is None else periods[alone]
        if pool:
            members = pool.members(library.root)
            columns = np.vstack([columns, members.columns - library.target])
            own, borrowed = (
                np.vstack([own, members.covariances]),
                np.vstack([borrowed, members.lent]),
            )
            used = np.append(used, ~(pool.outlying | library.sources.outlying[-1])[members.sources])
            at = members.sources if pool.sites is None else members.periods
            times = np.append(times, 0.0 * at if pool.times is None else pool.times[at])
        sites = np.arange(1, len(used) + 1) * (periods is None)
        if pool and pool.sites is not None:
            sites = pool.sites[members.sources]
        borrowed = borrowed[used]
        columns = np.einsum("kpq,kq->kp", borrowed, columns[used]) / unit
        covariances = borrowed @ own[used] @ borrowed / unit**2
        return cls(
            columns, covariances, borrowed, 0 * identity, sites[used], times[used], used
        ).filled()

    def filled(self) -> "Sources":
        """Put the mean of the others in each direction that a source does not lend."""
        identity = np.eye(self.columns.shape[1])
        if not (unborrowed := identity - self.borrowed).any():
            return self
        lent = replace(self, columns=np.einsum("kpq,kq->kp", self.borrowed, self.columns))
        weights = 1 / (lent.sampling_variance(identity) + lent.scatter())
        variance = np.linalg.inv(np.tensordot(weights, self.borrowed, 1) + identity / FLAT_VARIANCE)
        return replace(
            self,
            columns=lent.columns + unborrowed @ (variance @ (weights @ lent.columns)),
            missing_covariance=variance - identity / (weights.sum() + 1 / FLAT_VARIANCE),
        )

    @property
    def in_time(self) -> bool:
        """Whether any is of another period than the target."""
        return bool(self.times.any())

    def kriged(self, projector: Array, wanted: Array) -> Kriged:
        """Predict a block at the target's site, at the `wanted` times."""
        place, size = (self.sites, self.times), self.sizes(projector).mean()
        return krige(
            self.columns @ projector, self.sampling_variance(projector), *place, wanted, size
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
        blocks, spreads, weights = zip(
            *(exchangeable_block(sources, p) for p in projectors), strict=True
        )
        direction = np.zeros(len(library.target)) if library.level is None else library.level
        return cls(sources, projectors, direction, blocks, np.array(spreads), np.array(weights))

    def member_weights(self) -> Array:
        """Give each source's weight in each block, (b, ·), with 0 for those that are not used."""
        found = np.zeros((len(self.weights), len(self.sources.used)))
        found[:, self.sources.used] = self.weights
        return found

    def influence(self, library: Library) -> Array:
        """Give the map, (k − 1, p, p), from each of the library's sources to the prior's mean."""
        weights, used = self.member_weights(), self.sources.used
        if not self.sources.in_time:
            weights = _EXCHANGEABLE * weights + (1 - _EXCHANGEABLE) * used / used.sum()
        weights = np.add.reduceat(weights, np.arange(len(library.ranks) - 1), axis=1)
        lent = np.eye(len(library.target)) - library.unborrowed[1:]
        return np.einsum("bl,bpq->lpq", weights, self.projectors) @ lent

    def parts(self, far_from: Sequence[Array | None] = ()) -> list[Prior]:
        """List its parts: the target is exchangeable, far in some block, or near a mixture.

        A block gets a far component if `far_from` has an estimate for it, (p,). A period follows
        from those before it, and is no mixture of them.
        """
        choices = [
            [block] if own is None else _with_far_component(block, projector, own)
            for block, projector, own in itertools.zip_longest(
                self.blocks, self.projectors, far_from
            )
        ]
        parts = list(map(self._exchangeable, itertools.product(*choices)))
        return parts if self.sources.in_time else [*parts, self._near_a_mixture()]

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


def exchangeable_block(sources: Sources, projector: Array) -> tuple[NormalMixture, float, Array]:
    """Predict one block by kriging, for each likely choice of the kernels' deviations.

    For an inflation f, a coordinate's variance is f times that between domains, plus (f + 3)/4
    times that from the columns' errors. Periods need no inflation, as their several kernels give a
    heavy tail already. Also give the spread: the root mean square by which a source's predictions
    differ from the sources' mean, net of sampling error; and the mean of the kriging weights, (L,).
    """
    found, n_coordinates = sources.kriged(projector, np.zeros(1)), sources.sizes(projector).mean()
    inflations, chances = _INFLATIONS, _INFLATION_WEIGHTS
    if sources.in_time:
        inflations = chances = np.ones(1)
    variances = found.between * inflations + found.sampling * (inflations + 3) / 4
    joint = np.outer(found.probabilities, chances).ravel()
    likely, means = joint > 1e-9, np.repeat(found.means[:, 0], len(inflations), axis=0)
    known = len(sources.columns) > 1 and n_coordinates > 1e-6
    spread = np.sqrt(max(found.probabilities @ found.scatter * n_coordinates, 0))
    mixture = NormalMixture(joint[likely], means[likely], variances.ravel()[likely])
    return mixture, float(spread) if known else np.nan, found.probabilities @ found.weights
