"""The target's own estimate β̂₀, as its intervals need it. `contrasts` is (q, p)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from guardstats._typing import Array
from guardstats.data.study import Study
from guardstats.estimators.learners.propensity import label_rows
from guardstats.estimators.library.library import Library
from guardstats.estimators.library.rubin import barnard_rubin, share_between
from guardstats.models.geometry import whiten

# A step of this size in 1/ν moves a t quantile by half a percent. Fewer values share more tables.
_FREEDOM_STEP = 0.005


@dataclass(frozen=True)
class OwnFit:
    """β̂₀, (p,), with its `covariance` C₀₀ and the degrees of freedom of its labels.

    Attributes
    ----------
    unidentified : ndarray
        The directions, (p, r), in which it is arbitrary.
    constant, pull : ndarray
        The constant function, or zero; and the step along it that undoes Firth's pull. Both (p,).
    between : ndarray or None
        (i, p): its cross-product is the part of C₀₀ between any imputations.
    thin, thin_freedom : ndarray
        Unit contrasts, (s, p), that rest on fewer clusters than the labels have, and the degrees of
        freedom of each, (s,).
    has_own_shape : bool
        Whether it has been moved to the shape of the target's own hazard at some time.
    """

    center: Array
    covariance: Array
    degrees_of_freedom: int
    unidentified: Array
    constant: Array
    pull: Array
    between: Array | None
    thin: Array
    thin_freedom: Array
    has_own_shape: bool = False

    @classmethod
    def of(cls, library: Library, thin: Array, thin_freedom: Array) -> "OwnFit":
        """Read it from a library's first column."""
        return cls(
            library.target,
            library.covariance[0, :, 0].copy(),
            library.labels.degrees_of_freedom,
            library.labels.unidentified,
            np.zeros_like(library.target) if library.constant is None else library.constant,
            library.pull,
            None if library.between is None else library.between[:, 0],
            thin,
            thin_freedom,
        )

    def without_pull(self) -> "OwnFit":
        """Give the fit whose mean prediction is the labels' mean."""
        return replace(self, center=self.center + self.pull, pull=np.zeros_like(self.pull))

    def reshaped(self, shift: float, variance: float) -> "OwnFit":
        """Move the level by an estimate that has this variance."""
        return replace(
            self,
            center=self.center + shift * self.constant,
            covariance=self.covariance + variance * np.outer(self.constant, self.constant),
            has_own_shape=True,
        )

    def joined(self, other: "OwnFit", correlation: Array) -> "OwnFit":
        """Stack a second fit to the same rows, (p₁ + p₂,). The level stays the first one's."""
        return OwnFit(
            np.append(self.center, other.center),
            joint_covariance(self.covariance, other.covariance, correlation),
            min(self.degrees_of_freedom, other.degrees_of_freedom),
            linalg.block_diag(self.unidentified, other.unidentified),
            np.append(self.constant, np.zeros_like(other.constant)),
            np.append(self.pull, other.pull),
            beside(self.between, other.between),
            linalg.block_diag(self.thin, other.thin),
            np.append(self.thin_freedom, other.thin_freedom),
        )

    def estimable(self, contrasts: Array) -> Array:
        """Mark the contrasts for which the labels alone give an interval."""
        outside = np.linalg.norm(contrasts @ self.unidentified, axis=1)
        return (outside <= 1e-6 * np.linalg.norm(contrasts, axis=1)) & (self.degrees_of_freedom > 0)

    def estimate(self, contrasts: Array) -> tuple[Array, Array]:
        """Give aᵀβ̂₀ and aᵀC₀₀a, each (q,), or NaN where the labels do not give them."""
        variance = np.einsum("ip,ip->i", contrasts @ self.covariance, contrasts)
        unknown = np.where(self.estimable(contrasts), 0.0, np.nan)
        return contrasts @ self.center + unknown, np.maximum(variance, 0) + unknown

    def freedom(self, contrasts: Array) -> Any:
        """Give the degrees of freedom ν of aᵀβ̂₀: after imputation, Barnard and Rubin's.

        A share ρ² of its variance lies along a thin contrast, with ρ the cosine between the two.
        As in Satterthwaite's rule, 1/ν is then at least ρ⁴ over that contrast's ν.
        """
        freedom: Any = self.degrees_of_freedom
        if len(self.thin) and freedom > 0:
            lengths = np.maximum(np.einsum("qp,qp->q", contrasts, contrasts), 1e-300)
            shares = (contrasts @ self.thin.T) ** 2 / lengths[:, None]
            excess = np.fmax((shares**2 / self.thin_freedom).max(axis=1) - 1 / freedom, 0)
            freedom = np.round(1 / (1 / freedom + _FREEDOM_STEP * np.round(excess / _FREEDOM_STEP)))
        if self.between is None:
            return freedom
        share = share_between(self.between, contrasts, self.estimate(contrasts)[1])
        return barnard_rubin(share, len(self.between), freedom)


def thin_contrasts(study: Study, root: Array) -> tuple[Array, Array]:
    """Give each slope's unit contrast, (s, p), whitened by `root`, and its degrees of freedom.

    With A the weighted labeled rows, cluster g has the part v_g = ‖A_g(AᵀA)⁻¹a‖² in a coefficient's
    variance. The degrees of freedom are the effective clusters, (Σv)² / Σv², less one (Carter,
    Schnepel and Steigerwald, 2017). That is near Bell and McCaffrey's, and needs no matrix for each
    cluster. Without clusters there are none, and all contrasts have n − p.
    """
    target = study.target
    distinct, unit = np.unique(target.units[: target.n_labeled], return_inverse=True)
    varies = np.ptp(study.labeled_design(target), axis=0) > 0 if len(unit) else []
    if len(distinct) == len(unit) or not any(varies):
        return np.zeros((0, len(root))), np.zeros(0)
    rows, axes = label_rows(study, target, root), whiten(np.eye(len(root))[varies], root)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    weighted = rows.design * rows.weights[:, None]
    levers = weighted @ np.linalg.lstsq(weighted.T @ rows.design, axes.T, rcond=1e-10)[0]
    members = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))))
    parts = members @ levers**2
    return axes, np.maximum(parts.sum(axis=0) ** 2 / ((parts**2).sum(axis=0) + 1e-300) - 1, 1)


def _power(covariance: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    real = values > 1e-12 * values[..., -1:]
    return (vectors * (np.where(real, values, 1.0) ** power * real)[..., None, :]) @ vectors.mT


def correlation_of(first: Array, second: Array, cross: Array) -> Array:
    """Give R = Ω₁^(−½) X Ω₂^(−½), (p₁, p₂), with no canonical correlation over 1."""
    left, values, right = np.linalg.svd(_power(first, -0.5) @ cross @ _power(second, -0.5), False)
    return (left * np.minimum(values, 1)) @ right


def joint_covariance(first: Array, second: Array, correlation: Array) -> Array:
    """Give the covariance whose blocks are Ω₁, Ω₂ and Ω₁^½ R Ω₂^½. They may be stacks."""
    cross = _power(first, 0.5) @ correlation @ _power(second, 0.5)
    return np.block([[first, cross], [cross.mT, second]])


def beside(first: Array | None, second: Array | None) -> Array | None:
    """Join two fits' columns, if both have them."""
    return None if first is None or second is None else np.hstack([first, second])
