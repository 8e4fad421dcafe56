"""Solving a working model's equation, which may have no root; and Firth's fit.

A is (n, p), β and μ are (p,), and b is the family's cumulant, so that b′ = g.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.models.families import Family
from guardstats.models.geometry import split_directions
from guardstats.models.matrices import information, least_squares, leverages
from guardstats.models.rows import Population, Sample

_MAX_STEPS, _MAX_FIRTH_STEPS = 60, 500
_LARGEST_MOVE = 8.0
# A direction whose information shrinks below the first share of its start is running off to
# infinity. Those below the second are then running with it.
_COLLAPSED, _COLLAPSING = 1e-8, 1e-4


def flat_start(family: Family, sample: Sample) -> Array:
    """Give the coefficients nearest to one mean for all rows, drawn a little toward the middle.

    They are the weighted least squares fit, (p,), of that mean's link less the offset, on A.
    """
    size, share = len(sample.outcome), sample.share
    mean = (share @ sample.outcome * size + family.firth_unit / 2) / (size + 1)
    return least_squares(sample.design, share, family.flat_predictor(mean, sample))


def _descend(
    loss: Callable[[Array], float], start: Array, current: float, step: Array, move: Array
) -> tuple[Array, float]:
    """Halve a step, which moves the linear predictor by `move`, until the loss does not rise."""
    length = min(1.0, _LARGEST_MOVE / np.abs(move).max())
    while (new := loss(start + length * step)) > current + 1e-13 * abs(current) and length > 1e-10:
        length /= 2
    return start + length * step, new


def find_root(
    family: Family, design: Array, share: Array, offset: Array, moment: Array, start: Array
) -> tuple[Array, Array, Array]:
    """Minimise the convex mean b(Aᵀβ + offset) − μᵀβ by damped Newton steps, J⁻¹(μ − mean A g).

    Give β, (p,); the information J = mean g′AAᵀ there, (p, p); and the directions, (p, r), in which
    there is no finite root: those in which J has collapsed, beside its value at the start.
    """

    def loss(coefficients: Array) -> float:
        return share @ family.cumulant(design @ coefficients + offset) - moment @ coefficients

    coefficients, initial, current = start, None, loss(start)
    for _ in range(_MAX_STEPS):
        mean = family.mean(design @ coefficients + offset)
        matrix = information(design, share * family.variance(mean))
        if initial is None:
            initial = matrix + (1e-13 * np.trace(matrix) + 1e-300) * np.eye(len(matrix))
        ratios, directions = linalg.eigh(matrix, initial)
        if ratios[0] < _COLLAPSED:
            return coefficients, matrix, directions[:, ratios < _COLLAPSING]
        step = directions @ ((moment - (share * mean) @ design) @ directions / ratios)
        move = design @ step
        if np.abs(move).max() < 1e-7:
            return coefficients + step, matrix, directions[:, :0]
        coefficients, current = _descend(loss, coefficients, current, step, move)
    return coefficients, matrix, directions[:, ratios <= max(ratios[0], _COLLAPSING)]


def maximum_likelihood(family: Family, sample: Sample) -> tuple[Array, Array]:
    """Solve mean A(Y − g(Aᵀβ + offset)) = 0 for β, (p,), in a sample of full rank.

    Also give the directions, (p, r), in which its outcome is separated.
    """
    if family.linear:
        weighted = sample.design.T * sample.weights
        found = np.linalg.solve(
            weighted @ sample.design, weighted @ (sample.outcome - sample.offset)
        )
        return found, np.zeros((len(found), 0))
    moment = (sample.share * sample.outcome) @ sample.design
    start = flat_start(family, sample)
    found, _, separated = find_root(
        family, sample.design, sample.share, sample.offset, moment, start
    )
    return found, separated


def separated_directions(family: Family, sample: Sample) -> Array:
    """Give an orthonormal basis, (p, r), of the directions with no finite maximum likelihood."""
    if not family.edges or not (varying := split_directions(sample.design)[0]).size:
        return np.zeros((sample.design.shape[1], 0))
    separated = maximum_likelihood(family, replace(sample, design=sample.design @ varying))[1]
    return varying @ np.linalg.qr(separated)[0]


def reached_rows(moves: Array) -> Array:
    """Mark the rows that some separated directions move, from the design times those, (n, r).

    The directions are found numerically, so they leave traces in the other rows.
    """
    reach = np.abs(moves).max(axis=1, initial=0)
    return reach > 1e-3 * reach.max()


def firth_rows(family: Family, sample: Sample, directions: Array, share: float = 1.0) -> Sample:
    """Add Firth's half events in those of some `directions`, (p, r), that are separated.

    With h, (n,), the leverages in them at the offset, a row gains h/2 events; in the logistic
    model, out of h more trials. The likelihood then has a finite maximum in all the `directions`.
    With a `share` under 1, the sample gets that part of the events and trials.
    """
    if not directions.size:
        return sample
    separated = separated_directions(family, replace(sample, design=sample.design @ directions))
    if not separated.size:
        return sample
    variance = np.maximum(family.variance(family.mean(sample.offset)), 1e-200)
    design = sample.design @ (directions @ separated)
    leverage = share * leverages(design, np.sqrt(sample.weights * variance))
    trials = sample.weights + leverage * family.firth_trials
    events = sample.weights * sample.outcome + family.firth_unit * leverage / 2
    return replace(sample, outcome=events / trials, weights=trials)


def firth(family: Family, sample: Sample) -> Array:
    """Give the β, (p,), that maximises Σ w(Yη − b(η)) / u + log|Σ w g′AAᵀ| / 2.

    That is Firth's (1993) fit, which is finite under separation too. η is Aᵀβ + offset, and u the
    family's `firth_unit`. With leverages h, (n,), it solves Σ A(w(Y − g) + u h g″ / (2g′)) = 0.
    """
    design, weights, unit = sample.design, sample.share * len(sample.outcome), family.firth_unit

    def loss(coefficients: Array) -> float:
        linear = design @ coefficients + sample.offset
        matrix = information(design, weights * family.variance(family.mean(linear)))
        fit = weights @ (family.cumulant(linear) - sample.outcome * linear)
        return fit / unit - np.linalg.slogdet(matrix)[1] / 2

    coefficients = flat_start(family, sample)
    current = loss(coefficients)
    for _ in range(_MAX_FIRTH_STEPS):
        mean = family.mean(design @ coefficients + sample.offset)
        variance, slope = family.variance(mean), family.variance_slope(mean)
        leverage = leverages(design, np.sqrt(weights * variance))
        score = (weights * (sample.outcome - mean) + unit * leverage * slope / 2) @ design
        # In the logistic model the penalty acts as h more trials, and adds their curvature.
        trials = weights + leverage * family.firth_trials
        step = np.linalg.lstsq(information(design, trials * variance), score, rcond=1e-15)[0]
        move = design @ step
        if np.abs(move).max() < 1e-9:
            break
        coefficients, current = _descend(loss, coefficients, current, step, move)
    return coefficients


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
    nearest = np.linalg.lstsq(information(design, share), start, rcond=1e-13)[0]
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
