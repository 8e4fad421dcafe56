"""The screened union: its intervals, and the p-values that invert them.

There are m draws, b blocks, k domains and p terms. `contrasts` is (q, p).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.estimators.library.rubin import barnard_rubin, share_between
from guardstats.inference.own import beside, joint_covariance
from guardstats.inference.quantity import Linear, Quantity, diagonal

# The paper spends .01 of .05 on the screen; any other α keeps that share.
SCREEN_SHARE = 0.2
_CHUNK_CELLS = 100_000


@dataclass(frozen=True)
class Piece:
    """A normal distribution for β: its center, (p,), and its covariance, (p, p)."""

    center: Array
    covariance: Array


@dataclass(frozen=True)
class ScreenedUnion:
    """Candidate weights, each with the fixed-weight estimate that it gives. γ̂ comes first.

    Attributes
    ----------
    weights : ndarray
        γ̂ and each γ^[m], (m + 1, b, k).
    last_alphas : ndarray
        (m + 1,): a piece is kept at every α up to this one. It is infinite for γ̂.
    centers, covariances : ndarray
        B̂γ^[m], (m + 1, p), and its covariance, (m + 1, p, p), in whitened coordinates.
    guide : Piece or None
        Under the guided rule, its posterior. It is always kept, and is listed after the others.
    between : ndarray or None
        After pooling i imputations, (i, p): its cross-product is their part in B̂γ̂'s covariance.
    """

    weights: Array
    last_alphas: Array
    centers: Array
    covariances: Array
    guide: Piece | None
    between: Array | None

    @property
    def fit(self) -> Piece:
        """B̂γ̂, and its covariance at fixed weights."""
        return Piece(self.centers[0], self.covariances[0])

    def _with_guide(self) -> tuple[Array, Array, Array]:
        """Give the last α, the center and the covariance of every piece."""
        if self.guide is None:
            return self.last_alphas, self.centers, self.covariances
        return (
            np.append(self.last_alphas, np.inf),
            np.vstack([self.centers, self.guide.center]),
            np.concatenate([self.covariances, self.guide.covariance[None]]),
        )

    def missing_information(self, contrasts: Array) -> Array:
        """Give the share of each contrast's variance at γ̂ that lies between imputations."""
        between = np.zeros_like(self.centers[:1]) if self.between is None else self.between
        return share_between(between, contrasts, variances_of(contrasts, self.covariances[:1])[0])

    def freedom(self, contrasts: Array) -> Any:
        """Give each contrast's degrees of freedom, which are finite only after imputation."""
        if self.between is None:
            return np.inf
        return barnard_rubin(self.missing_information(contrasts), len(self.between), np.inf)

    def kept(self, alpha: float) -> Array:
        """Mark the pieces that pass the screen."""
        return self._with_guide()[0] >= alpha

    def n_kept(self, alpha: float) -> int:
        """Count the draws that pass the screen."""
        return int((self.last_alphas[1:] >= alpha).sum())

    def pieces(self, blend: Linear, which: Array | None = None) -> tuple[Array, Array]:
        """Give c + aᵀB̂γ^[m] and its variance γ^[m]ᵀV(a)γ^[m] + noise, each (pieces, q)."""
        chosen = slice(None) if which is None else which
        _, centers, covariances = self._with_guide()
        variances = variances_of(blend.gradients, covariances[chosen])
        return blend.at(centers[chosen]), variances + diagonal(blend.noise)

    def interval(self, quantity: Quantity, alpha: float) -> Array:
        """Give the hull, (q, 2), of the kept pieces ± z standard errors, with `piece_quantile`."""
        centers, variances = self.pieces(quantity.blend, self.kept(alpha))
        quantile = piece_quantile(alpha, self.freedom(quantity.blend.gradients))
        return quantity.back(hull_of(centers, quantile * np.sqrt(variances)).T).T

    def pvalues(self, quantity: Quantity) -> Array:
        """Give the smallest α at which each hull excludes the null, (q,)."""
        return np.minimum(self.exclusion_alphas(quantity.blend).min(axis=0), 1.0)

    def exclusion_alphas(self, blend: Linear) -> Array:
        """Give the α beyond which each null lies below the hull, and above it: (2, q).

        A piece stops reaching the null once it is screened out or too short. With z its center less
        the null, in standard errors, that is the largest over pieces of min(last α, 2Φ(∓z) / 0.8).
        After imputation, t stands in for Φ.
        """
        z, freedom = standardized(*self.pieces(blend)), self.freedom(blend.gradients)
        piece_alphas = 2 * special.stdtr(freedom, np.array([-z, z])) / (1 - SCREEN_SHARE)
        return np.minimum(piece_alphas, self._with_guide()[0][:, None]).max(axis=1)

    def joint_pvalue(self, quantity: Quantity) -> float:
        """Give the α beyond which no kept piece's confidence ellipsoid holds the null.

        That is the largest over pieces of min(last α, P(χ²_q > Wald statistic) / 0.8). After
        imputation, F stands in for χ²_q / q.
        """
        last_alphas, centers, covariances = self._with_guide()
        blend, size = quantity.blend, len(quantity.values)
        statistics = list(map(wald_statistic, blend.at(centers), map(blend.spread, covariances)))
        tails, freedom = special.chdtrc(size, statistics), np.min(self.freedom(blend.gradients))
        if freedom < 1e6:
            tails = special.fdtrc(size, freedom, np.divide(statistics, size))
        piece_alphas = tails / (1 - SCREEN_SHARE)
        return float(min(np.minimum(piece_alphas, last_alphas).max(), 1.0))

    def joined(self, other: "ScreenedUnion", correlation: Array) -> "ScreenedUnion":
        """Pair the draws of two fits to the same rows. A pair is kept as long as both are."""
        guide = None
        if self.guide and other.guide:
            covariance = joint_covariance(
                self.guide.covariance, other.guide.covariance, correlation
            )
            guide = Piece(np.append(self.guide.center, other.guide.center), covariance)
        return ScreenedUnion(
            self.weights,
            np.minimum(self.last_alphas, other.last_alphas),
            np.hstack([self.centers, other.centers]),
            joint_covariance(self.covariances, other.covariances, correlation),
            guide,
            beside(self.between, other.between),
        )


def variances_of(contrasts: Array, covariances: Array) -> Array:
    """Give aᵀΩa, (pieces, q), for covariances Ω of (pieces, p, p), by a few large products."""
    if len(covariances) == 1:
        return np.maximum(np.einsum("np,np->n", contrasts @ covariances[0], contrasts), 0)[None]
    left, right = np.triu_indices(contrasts.shape[1])
    entries = covariances[:, left, right] * np.where(left == right, 1.0, 2.0)
    out = np.empty((len(covariances), len(contrasts)))
    step = max(_CHUNK_CELLS // len(left), 16)
    for start in range(0, len(contrasts), step):
        piece = np.ascontiguousarray(contrasts[start : start + step].T)
        out[:, start : start + step] = entries @ (piece[left] * piece[right])
    return np.maximum(out, 0, out=out)


def hull_of(centers: Array, half_lengths: Array) -> Array:
    """Give the least and the greatest point, (q, 2), of intervals stacked as (pieces, q)."""
    lower, upper = (centers - half_lengths).min(axis=0), (centers + half_lengths).max(axis=0)
    return np.column_stack([lower, upper])


def piece_quantile(alpha: float, freedom: Any = np.inf) -> Any:
    """Give z, or t, at 1 − α₂/2, with α₂ the part of α that the screen leaves."""
    return -special.stdtrit(freedom, (1 - SCREEN_SHARE) * alpha / 2)


def standardized(gaps: Array, variances: Array) -> Array:
    """Give gap / √variance, with 0/0 as 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gaps == 0, 0.0, gaps / np.sqrt(variances))


def wald_statistic(gap: Array, covariance: Array) -> float:
    """Give dᵀΩ⁻¹d, for a gap d, (q,), and its covariance Ω, (q, q).

    It is solved on the scale of correlations, so that units cannot matter.
    """
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, 1.0)
    correlation = covariance / np.outer(scale, scale)
    return float(gap / scale @ np.linalg.lstsq(correlation, gap / scale, rcond=1e-13)[0])
