"""The target's own estimate β̂₀, as its intervals need it. `contrasts` is (q, p)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.dml.library.library import Library
from guardstats.dml.rubin import barnard_rubin, share_between


@dataclass(frozen=True)
class OwnFit:
    """β̂₀, (p,), with its `covariance` C₀₀ and the degrees of freedom of its labels.

    `unidentified` has the directions, (p, r), in which it is arbitrary. `constant` is the constant
    function, or zero. `between`, (i, p), is the part of C₀₀ between any imputations.
    """

    center: Array
    covariance: Array
    degrees_of_freedom: int
    unidentified: Array
    constant: Array
    between: Array | None

    @classmethod
    def of(cls, library: Library) -> "OwnFit":
        """Read it from a library's first column."""
        return cls(
            library.target,
            library.covariance[0, :, 0],
            library.labels.degrees_of_freedom,
            library.labels.unidentified,
            np.zeros_like(library.target) if library.constant is None else library.constant,
            None if library.between is None else library.between[:, 0],
        )

    def unknown(self) -> "OwnFit":
        """Give one that estimates nothing."""
        return replace(self, unidentified=np.eye(len(self.center)))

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
        """Give the degrees of freedom of aᵀβ̂₀: after imputation, Barnard and Rubin's."""
        if self.between is None:
            return self.degrees_of_freedom
        share = share_between(self.between, contrasts, self.estimate(contrasts)[1])
        return barnard_rubin(share, len(self.between), self.degrees_of_freedom)

    def quantile(self, contrasts: Array, tail: float) -> Any:
        """Give the t quantile that leaves `tail` above it."""
        return -special.stdtrit(self.freedom(contrasts), tail)
