"""Sampling designs: each turns influence rows into a covariance and its degrees of freedom."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from guardstats._typing import Array


@dataclass(frozen=True)
class SamplingDesign:
    """Independent rows. The other designs say how they differ from it.

    In every method, `units` is (n,) and numbers the independent unit of each of n `rows`.

    Attributes
    ----------
    clustered : bool
        Whether a unit can have several rows.
    errors : str
        The name of its standard errors.
    least_units : int
        A target with fewer labeled clusters gets a warning.
    """

    clustered: bool = False
    errors: ClassVar[str] = "HC3"
    least_units: ClassVar[int] = 30

    @property
    def independent_rows(self) -> bool:
        """Whether no row's influence is added to, or centred by, another's."""
        return not (self.clustered or self.n_strata)

    @property
    def n_strata(self) -> int:
        """The number of groups of units that are each centred."""
        return 0

    def strata_of(self, units: Array) -> Array:
        """Give the stratum of each unit."""
        return np.zeros_like(units)

    @property
    def fingerprint(self) -> Array:
        """The numbers that define it, beside the units."""
        return np.zeros(0)

    def degrees_of_freedom(self, units: Array, n_rows: int, rank: int) -> int:
        """Give n − p. These `units` are the distinct ones that have a label."""
        return n_rows - rank

    def deal(self, units: Array, places: Array) -> Array:
        """Give the order in which distinct units are dealt into folds, from a random one."""
        return places

    def group_keys(self, keys: Array) -> Array:
        """Give what tells apart equal rows in different units, from a number for each unit."""
        return keys if self.clustered else np.zeros_like(keys)

    def renumbered(self, old: Array) -> "SamplingDesign":
        """Give the design for units that are numbered by their places in `old`."""
        return self

    def scaled(self, units: Array, rows: Array) -> Array:
        """Give influence rows with the design's small-sample factor."""
        return rows

    def totals(self, units: Array, rows: Array) -> Array:
        """Give T, (strata, …), such that centring takes TᵀT from the scaled rows' cross-product."""
        return np.zeros((0, *rows.shape[1:]))

    def covariance(self, units: Array, rows: Array) -> Array:
        """Give Σ_u r_u r_uᵀ − TᵀT, (p, p), for a row (p,) from each distinct unit."""
        scaled = self.scaled(units, rows)
        totals = self.totals(units, scaled)
        return scaled.T @ scaled - totals.T @ totals

    def variance(self, units: Array, influence: Array) -> float:
        """Give the variance of a number from its influence values, (n,), added within each unit."""
        distinct = np.flatnonzero(np.bincount(units))
        return self.covariance(distinct, np.bincount(units, influence)[distinct, None]).item()

    def jackknifed(self, scores: Array, basis: Array, residuals: Array, units: Array) -> Array:
        """Turn each unit's leave-out score, (units, p), into that of the design's jackknife."""
        return scores


@dataclass(frozen=True)
class Clusters(SamplingDesign):
    """Independent clusters of rows."""

    clustered: bool = True
    errors = "CR3, by cluster"

    def degrees_of_freedom(self, units: Array, n_rows: int, rank: int) -> int:
        """Give the clusters less one."""
        return n_rows - rank if n_rows in (len(units), rank) else len(units) - 1


@dataclass(frozen=True, kw_only=True)
class Strata(SamplingDesign):
    """A survey: C = Σ_h n_h/(n_h − 1) Σ_u (r_u − r̄_h)(r_u − r̄_h)ᵀ.

    Attributes
    ----------
    of_unit : ndarray
        The stratum of each unit that has a row in use.
    sizes : ndarray
        n_h, each stratum's units in the whole design. One with no row in use has r_u = 0.
    """

    of_unit: Array
    sizes: Array
    # Its intervals have the design's own degrees of freedom, so fewer units will do.
    errors, least_units = "by stratum", 20

    @property
    def factors(self) -> Array:
        """N / (n − 1) for each stratum; 1 for a lone unit, which is not centred."""
        return self.sizes / np.maximum(self.sizes - 1, 1)

    @property
    def n_strata(self) -> int:
        return len(self.sizes)

    def strata_of(self, units: Array) -> Array:
        return self.of_unit[units]

    @property
    def fingerprint(self) -> Array:
        return np.concatenate([self.of_unit, self.sizes])

    def degrees_of_freedom(self, units: Array, n_rows: int, rank: int) -> int:
        """Give the units less their strata; or less one, if no two share a stratum."""
        n_strata = len(np.unique(self.of_unit[units]))
        return min(len(units) - n_strata or max(len(units) - 1, 0), n_rows - rank)

    def deal(self, units: Array, places: Array) -> Array:
        # Folds with other strata would give other learners, and look like variance within them.
        return np.argsort(np.lexsort((places, self.of_unit[units])))

    def group_keys(self, keys: Array) -> Array:
        return super().group_keys(keys) + np.sin(np.bincount(self.of_unit, keys))[self.of_unit]

    def renumbered(self, old: Array) -> "Strata":
        strata = np.append(self.of_unit[old], np.argsort(self.sizes))
        order = strata[np.sort(np.unique(strata, return_index=True)[1])]
        return replace(self, of_unit=np.argsort(order)[self.of_unit[old]], sizes=self.sizes[order])

    def scaled(self, units: Array, rows: Array) -> Array:
        return (rows.T * np.sqrt(self.factors)[self.of_unit[units]]).T

    def totals(self, units: Array, rows: Array) -> Array:
        strata = self.of_unit[units]
        weights = (self.sizes > 1)[strata] / np.sqrt(self.sizes[strata])
        cells = weights, (strata, np.arange(len(units)))
        total = sparse.csr_array(cells, shape=(len(self.sizes), len(units)))
        return (total @ rows.reshape(len(units), -1)).reshape(len(self.sizes), *rows.shape[1:])

    def jackknifed(self, scores: Array, basis: Array, residuals: Array, units: Array) -> Array:
        """Leave out a cluster, and weight the rest of its stratum by f = n_h / (n_h − 1).

        With an orthonormal `basis` Q, (n, p), G_u = Q_uᵀQ_u and s_u = Q_uᵀe_u, the coefficients
        move by −(I + (f − 1)G_h − fG_u)⁻¹(f s_u − (f − 1)s_h). The scores are shifted and scaled so
        that `covariance` gives the jackknife's. A unit that alone identifies a direction keeps
        its own.
        """
        if not (self.clustered and scores.size):
            return scores
        distinct, unit = np.unique(units, return_inverse=True)
        members = np.split(np.argsort(unit, kind="stable"), np.cumsum(np.bincount(unit))[:-1])
        identity, scores, strata = np.eye(basis.shape[1]), scores.copy(), self.of_unit[distinct]
        for stratum in np.unique(strata[self.sizes[strata] > 1]):
            own, factor = np.flatnonzero(strata == stratum), self.factors[stratum]
            grams = np.array([basis[members[u]].T @ basis[members[u]] for u in own])
            sums = np.array([residuals[members[u]] @ basis[members[u]] for u in own])
            rest = identity + (factor - 1) * grams.sum(axis=0)
            added = (factor - 1) * sums.sum(axis=0)
            without = rest - factor * grams
            regular = np.linalg.eigvalsh(without)[:, 0] > 1e-8
            steps = np.linalg.solve(without[regular], (factor * sums - added)[regular, :, None])
            scores[own[regular]] = (steps[..., 0] + np.linalg.solve(rest, added)) / factor
        return scores
