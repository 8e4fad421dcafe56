"""A domain's column of the library, the parts that it is made from, and what it does not lend.

Vectors are whitened by Σ̂, until `Column.in_metric` turns them. There are p terms and N target rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.models.geometry import NEGLIGIBLE
from guardstats.models.rows import Sample


class Cause(Enum):
    """Why a domain cannot estimate a direction."""

    ABSENT = auto()  # Its rows lack a level, or hold a term constant.
    SEPARATED = auto()  # Its likelihood has no finite maximum.
    ROOTLESS = auto()  # Carried to the target, its equation has no root.
    OMITTED = auto()  # Its fit has no such term.
    UNESTIMATED = auto()  # Its fit has the term, but no sound value for it.


@dataclass(frozen=True)
class Inestimable:
    """Directions, (p, r), that a domain cannot estimate, and the cause."""

    cause: Cause
    directions: Array

    def in_metric(self, to_metric: Array) -> "Inestimable":
        """Follow v → Tv. What a fit omits is orthogonal to its terms, so there T⁻ᵀ applies."""
        linear_map = np.linalg.inv(to_metric).T if self.cause is Cause.OMITTED else to_metric
        return Inestimable(self.cause, linear_map @ self.directions)


@dataclass(frozen=True)
class Support:
    """The directions that a domain cannot estimate, and how much data it has for the rest.

    Attributes
    ----------
    size : float
        Its effective number of labels; NaN if unknown.
    doubted : bool
        Whether it overlaps the target poorly.
    """

    inestimable: tuple[Inestimable, ...]
    size: float
    doubted: bool = False

    def not_estimated(self, *causes: Cause) -> Array:
        """Give the directions, (p, r), with one of these causes, or with any."""
        found = [s.directions for s in self.inestimable if s.cause in causes or not causes]
        return np.hstack([self.inestimable[0].directions[:, :0], *found])


@dataclass(frozen=True)
class Errors:
    """The sampling error of a domain's equation.

    Attributes
    ----------
    units, influence : ndarray
        The unit, (n,), and the influence row, (n, p), of each of its labels.
    independent : ndarray
        Rows, (r, p), whose cross-product is the covariance of an error that no unit carries.
    """

    units: Array
    influence: Array
    independent: Array

    def by_unit(self) -> "Errors":
        """Add each unit's rows."""
        distinct, unit = np.unique(self.units, return_inverse=True)
        totals = np.zeros((len(distinct), self.influence.shape[1]))
        np.add.at(totals, unit, self.influence)
        return Errors(distinct, totals, self.independent)


@dataclass(frozen=True)
class OutcomeModel:
    """A source's outcome model, carried to the target's rows. No target label has a part in it.

    Attributes
    ----------
    mean, correction : ndarray
        m̂_ℓ in the target's rows, (N,), and the source's mean of ŵA(Y − m̂_ℓ), (p,).
    residuals : Sample or float
        The rows that give its dispersion, weighted to the target; or that dispersion, or NaN.
    """

    mean: Array
    correction: Array
    errors: Errors
    support: Support
    residuals: Sample | float


@dataclass(frozen=True)
class Transported:
    """The part of the target's rows in a column: row i has the influence w_i(A_i gap_i + c) / N.

    `to_column`, (p, p), is any map that applies before the column's own.
    """

    gaps: Array
    correction: Array
    to_column: Array | None = None


@dataclass(frozen=True)
class Column:
    """A domain's coefficients β̂_ℓ, and their error.

    Attributes
    ----------
    step : ndarray
        β̂_ℓ less the fit to the target's labels alone, (p,).
    transported : Transported or None
        None if the target's unlabeled rows have no part in it.
    to_coefficients : ndarray
        J⁻¹, (p, p), which turns `errors` and `transported` into errors of β̂_ℓ.
    dispersion : float
        Of its labels about its coefficients; NaN if unknown.
    tails : ndarray
        Likewise mean ℓ² / (mean ℓ)², (2,), for ℓ the squared error and the deviance.
    trimmed_dispersion : float
        Likewise, without the largest residuals.
    penalised : ndarray
        The directions, (p, r), that are borrowed from it although it is separated in them.
    carried : float
        How far it is from the domain's own fit toward the fit that is carried to the target.
    """

    step: Array
    errors: Errors
    transported: Transported | None
    to_coefficients: Array
    support: Support
    dispersion: float
    tails: Array = field(default_factory=lambda: np.full(2, np.nan))
    trimmed_dispersion: float = np.nan
    penalised: Array = field(default_factory=lambda: np.zeros((0, 0)))
    carried: float = 1.0

    def in_metric(self, to_metric: Array) -> "Column":
        """Give the column in the coordinates Tβ."""
        inestimable = tuple(part.in_metric(to_metric) for part in self.support.inestimable)
        return replace(
            self,
            step=self.step @ to_metric.T,
            to_coefficients=to_metric @ self.to_coefficients,
            support=replace(self.support, inestimable=inestimable),
        )


def target_projection(root: Array, specific: Array, unidentified: Array) -> Array | None:
    """Give Π = E(EᵀΣE)⁻¹EᵀΣ, (p, p), in whitened coordinates, or None if everything is borrowed.

    E spans the `specific` and the `unidentified` directions, each (p, r). A source's β_ℓ is then
    replaced by β_ℓ + Π(β₀ − β_ℓ).
    """
    chosen = np.linalg.qr(root @ specific)[0]
    directions = np.hstack([chosen, np.linalg.qr(unidentified)[0]])
    if directions.shape[1] == 0:
        return None
    basis = linalg.orth(directions, rcond=NEGLIGIBLE)
    return basis @ basis.T


def unknown_directions(unidentified: Array, projections: Sequence[Array | None]) -> Array:
    """Give those of the target's `unidentified` directions U, (p, r), that no source lends.

    They are U times the null space of Uᵀ Σ_ℓ(I − Π_ℓ) U.
    """
    identity = np.eye(len(unidentified))
    borrowed = sum((identity if p is None else identity - p for p in projections), 0 * identity)
    values, vectors = np.linalg.eigh(unidentified.T @ borrowed @ unidentified)
    return unidentified @ vectors[:, values < 1e-10]
