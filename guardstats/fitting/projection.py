"""The working model nearest to an outcome rule m̂, over a population's rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.families.family import Family
from guardstats.fitting.newton import find_root
from guardstats.samples.matrices import information
from guardstats.samples.rows import Population


@dataclass(frozen=True)
class Equation:
    """mean₀ A(m̂ − g(Aᵀβ)) + correction = 0, to be solved in the directions that are not held.

    Attributes
    ----------
    mean, correction : ndarray
        m̂, (N,), and a (p,) vector.
    held : ndarray
        Orthonormal directions, (p, r), in which β stays where m̂ has it.
    omitted : ndarray
        Those of them in which it stays at the origin instead, because m̂ has no such term.
    """

    mean: Array
    correction: Array
    held: Array
    omitted: Array


@dataclass(frozen=True)
class Root:
    """The solution β̂ of an `Equation`.

    Attributes
    ----------
    step : ndarray
        β̂ less the origin, (p,).
    gaps : ndarray
        m̂ − g(Aᵀβ̂), (N,).
    inverse : ndarray
        J⁻¹, (p, p), with J = mean₀ g′AAᵀ. It turns an error in the equation into one in β̂.
    rootless : ndarray
        The directions, (p, r), that had to be held too, because they have no finite root.
    """

    step: Array
    gaps: Array
    inverse: Array
    rootless: Array


def project(
    family: Family, rows: Population, equations: Sequence[Equation], origin: Array
) -> list[Root]:
    """Solve each equation over whitened rows, as a step from the `origin`."""
    if not (family.linear and equations):
        return [_solve(family, rows, equation, origin) for equation in equations]
    # Measuring from the origin keeps a large mean of Y out of every sum.
    gaps = np.column_stack([equation.mean for equation in equations])
    gaps -= (rows.design @ origin)[:, None]
    steps = rows.design.T @ (gaps * rows.share[:, None])
    steps += np.column_stack([equation.correction for equation in equations])
    gaps -= rows.design @ steps
    identity = np.eye(len(origin))
    return [Root(s, g, identity, identity[:, :0]) for s, g in zip(steps.T, gaps.T, strict=True)]


def _solve(family: Family, rows: Population, equation: Equation, origin: Array) -> Root:
    """Take Newton steps, and hold each direction that turns out to have no root."""
    design, share, held = rows.design, rows.share, equation.held
    # A user's learner may reach the edge of the outcome's range, or pass it.
    inside = family.mean(family.link(equation.mean))
    linear = family.link(0.98 * inside + 0.02 * (share @ inside))
    start = (share * (linear - rows.offset)) @ design
    # What is held stays at this. An exposure's weights leave the design less than white.
    nearest = np.linalg.solve(information(design, share), start)
    # With a link, a fit that omits a term is flatter than one that has it. Holding the omitted
    # part at the origin's, rather than at zero, undoes that.
    nearest += equation.omitted @ ((origin - nearest) @ equation.omitted)
    moment = (share * equation.mean) @ design + equation.correction
    found, inverse = nearest, np.zeros((len(start), len(start)))
    while (free := linalg.null_space(held.T) if held.size else np.eye(len(start))).size:
        start = nearest if held.size else start
        fixed = start - free @ (start @ free)
        root, matrix, rootless = find_root(
            family,
            design @ free if held.size else design,
            share,
            rows.offset + design @ fixed,
            moment @ free,
            start @ free,
        )
        if not rootless.size:
            found, inverse = fixed + free @ root, free @ np.linalg.solve(matrix, free.T)
            break
        held = np.hstack([held, free @ np.linalg.qr(rootless)[0]])
    gaps = equation.mean - family.predict(rows, found)
    return Root(found - origin, gaps, inverse, held[:, equation.held.shape[1] :])
