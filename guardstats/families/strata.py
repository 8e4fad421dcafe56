"""The variance of a stratified survey: units vary about their own stratum's mean."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from guardstats._typing import Array


@dataclass(frozen=True)
class Strata:
    """A survey's design.

    Attributes
    ----------
    of_unit : ndarray
        The stratum of each unit that has a row in use.
    sizes : ndarray
        Each stratum's units in the whole design. One with no row in use has an influence of zero.
    clustered : bool
        Whether a unit can have several rows.
    """

    of_unit: Array
    sizes: Array
    clustered: bool

    @property
    def factors(self) -> Array:
        """N / (n − 1) for each stratum; 1 for a lone unit, which is not centred."""
        return self.sizes / np.maximum(self.sizes - 1, 1)

    def degrees_of_freedom(self, units: Array) -> int:
        """Give the units less their strata; or less one, if no two share a stratum."""
        n_strata = len(np.unique(self.of_unit[units]))
        return len(units) - n_strata or max(len(units) - 1, 0)

    def scaled(self, units: Array, rows: Array) -> Array:
        """Multiply influence rows by √(n / (n − 1))."""
        return (rows.T * np.sqrt(self.factors)[self.of_unit[units]]).T

    def totals(self, units: Array, rows: Array) -> Array:
        """Give T for scaled rows, such that centring takes TᵀT from their cross-product."""
        strata = self.of_unit[units]
        weights = (self.sizes > 1)[strata] / np.sqrt(self.sizes[strata])
        cells = weights, (strata, np.arange(len(units)))
        total = sparse.csr_array(cells, shape=(len(self.sizes), len(units)))
        return (total @ rows.reshape(len(units), -1)).reshape(len(self.sizes), *rows.shape[1:])

    def covariance(self, units: Array, rows: Array) -> Array:
        """Give Σ_h n/(n − 1) Σ_u (r_u − r̄_h)(r_u − r̄_h)ᵀ."""
        scaled = self.scaled(units, rows)
        totals = self.totals(units, scaled)
        return scaled.T @ scaled - totals.T @ totals

    def jackknifed(self, scores: Array, basis: Array, residuals: Array, units: Array) -> Array:
        """Replace leave-out scores by the stratified jackknife's, in an orthonormal basis.

        That reweights the rest of a unit's stratum when it leaves the unit out. The scores are
        shifted and scaled so that `covariance` gives the jackknife's. A unit that alone
        identifies a direction keeps its own.
        """
        distinct, unit = np.unique(units, return_inverse=True)
        members = np.split(np.argsort(unit, kind="stable"), np.cumsum(np.bincount(unit))[:-1])
        identity, scores, strata = np.eye(basis.shape[1]), scores.copy(), self.of_unit[distinct]
        for stratum in np.unique(strata[self.sizes[strata] > 1]):
            own, factor = np.flatnonzero(strata == stratum), self.factors[stratum]
            grams = np.array([basis[members[u]].T @ basis[members[u]] for u in own])
            sums = np.array([residuals[members[u]] @ basis[members[u]] for u in own])
            rest, pull = (
                identity + (factor - 1) * grams.sum(axis=0),
                (factor - 1) * sums.sum(axis=0),
            )
            without = rest - factor * grams
            regular = np.linalg.eigvalsh(without)[:, 0] > 1e-8
            steps = np.linalg.solve(without[regular], (factor * sums - pull)[regular, :, None])
            scores[own[regular]] = (steps[..., 0] + np.linalg.solve(rest, pull)) / factor
        return scores
