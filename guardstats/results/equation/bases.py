"""Factors of several columns, and their products with the coefficients."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from guardstats._typing import Array
from guardstats.results.equation.notation import Notation, Summand

# Smaller coefficients than this share of a piece's largest are rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Piece:
    """Σₖ coefficients[k] ((x − origin) / width)ᵏ, up to `end`, for each column of a spline.

    Powers of x itself would cancel where the knots are large.
    """

    origin: float
    width: float
    end: float
    coefficients: Array


def piece_of(
    basis: Callable[[Array], Array], origin: float, towards: float, end: float, degree: int
) -> Piece:
    """Find the polynomials that a basis is between two points, by interpolating it there."""
    width = towards - origin
    x = origin + width * (1 + np.polynomial.chebyshev.chebpts1(degree + 1)) / 2
    powers = np.vander((x - origin) / width, increasing=True)
    return Piece(origin, width, end, np.linalg.solve(powers, basis(x)))


@dataclass(frozen=True)
class Spline:
    """Piecewise polynomials in x. The last piece has no end."""

    x: str
    pieces: list[Piece]

    def __len__(self) -> int:
        return self.pieces[0].coefficients.shape[1]

    def combined(self, weights: Array, write: Notation) -> str:
        """Write the one piecewise polynomial that is a weighted sum of the columns."""
        conditions = [write("lt", self.x, write.literal(p.end)) for p in self.pieces[:-1]]
        values = [self._polynomial(piece, weights, write) for piece in self.pieces]
        return write.spline([*zip([*conditions, write.condition(True)], values, strict=True)])

    def _polynomial(self, piece: Piece, weights: Array, write: Notation) -> str:
        coefficients = piece.coefficients @ weights
        kept = np.flatnonzero(np.abs(coefficients) > _ROUNDING * np.abs(coefficients).max())
        scaled = {int(k): coefficients[k] / piece.width**k for k in kept}
        return write.polynomial(self.x, piece.origin, scaled)


@dataclass(frozen=True)
class Basis:
    """The products of one column from each axis, the last varying fastest, times `matrix`."""

    axes: list[list[str] | Spline]
    matrix: Array

    @classmethod
    def of(cls, axis: list[str] | Spline) -> "Basis":
        """Take some columns as they are."""
        return cls([axis], np.eye(len(axis)))

    def summands(self, coefficients: Array, write: Notation) -> list[Summand]:
        """Write columns @ coefficients, with the last spline's coefficients inside its pieces."""
        weights = (self.matrix @ coefficients).reshape([len(axis) for axis in self.axes])
        splines = {i: axis for i, axis in enumerate(self.axes) if isinstance(axis, Spline)}
        last = max(splines, default=None)
        others = [_columns(axis, write) for i, axis in enumerate(self.axes) if i != last]
        products = map(list, itertools.product(*others))
        if last is None:
            return [(w, pieces) for w, pieces in zip(weights.flat, products, strict=True) if w]
        rows = np.moveaxis(weights, last, -1).reshape(-1, len(splines[last]))
        return [
            (1.0, [*pieces, splines[last].combined(row, write)])
            for row, pieces in zip(rows, products, strict=True)
            if row.any()
        ]

    def columns(self, write: Notation) -> list[str]:
        """Write each column by itself."""
        return [write.total(self.summands(unit, write)) for unit in np.eye(self.matrix.shape[1])]


def product(bases: Sequence[Basis]) -> Basis:
    """Give the products of one column from each basis, the last varying fastest."""
    matrix: Array = np.ones((1, 1))
    for basis in bases:
        matrix = np.kron(matrix, basis.matrix)
    return Basis([axis for basis in bases for axis in basis.axes], matrix)


def _columns(axis: list[str] | Spline, write: Notation) -> list[str]:
    if isinstance(axis, Spline):
        return [axis.combined(unit, write) for unit in np.eye(len(axis))]
    return axis
