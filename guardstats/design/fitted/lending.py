"""What a fitted source can lend: its table without the directions that it did not estimate."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.fitted import separation
from guardstats.design.fitted.description import HeldRows
from guardstats.design.fitted.scale import is_absurd
from guardstats.design.fitted.separation import column_norms, levelled
from guardstats.design.fitted.tables import covariance_root
from guardstats.design.study import Domain
from guardstats.exceptions import InputError
from guardstats.families.family import Family
from guardstats.samples.matrices import information

_NO_ERROR = 1e-7
_CAUSES = {
    "separated": "is separated in {}, as when a level has no event",
    "collinear": "did not estimate {}, as when a term is constant or collinear at that site",
    "absurd": "predicts outcomes beyond belief in most of the target's rows, as when a site has no "
    "event, is separated or uses other units",
}


@dataclass(frozen=True)
class Loan:
    """The fields of the same names in `FittedSource`."""

    params: Array
    errors: Array
    unknown: Array
    cause: str

    @property
    def is_empty(self) -> bool:
        """Whether nothing is lent."""
        return self.unknown.shape[1] >= len(self.params)


def sound_part(
    design: Array,
    params: Array,
    covariance: Array,
    rows: HeldRows | None,
    family: Family,
    target: Domain,
) -> Loan:
    """Find the directions that are not to be borrowed, and take them out of the table."""
    unknown, separated = np.zeros((len(params), 0)), False
    blown = _blown_up(design, params, covariance, family, target)
    if rows is not None:
        unknown, separated = separation.from_rows(rows, family)
    elif family.edges and np.abs(params * column_norms(design)).max() < 1 / _NO_ERROR:
        unknown = separation.from_table(design, target.offset, family, params)
        separated = bool(unknown.size)
    cause = "separated" if separated else "collinear"
    if blown.any() and not separated:
        # The true size of such a coefficient is 0, so an honest error is as large as it is.
        honest = (params[blown] ** 2 < 100 * np.diag(covariance)[blown]).all()
        attempts = [np.eye(len(params))[:, blown]] if honest else []
    elif separated or not _has_no_error(covariance, unknown):
        attempts = [unknown, np.eye(len(params))[:, unknown.any(axis=1)]]
    else:
        attempts = [unknown[:, :0]]
    for directions in attempts:
        if not directions.size and is_absurd(design @ params, family, target):
            # Its covariance may be mere rounding, which is no reason to refuse the model.
            return _nothing("absurd", design, family, target)
        loan = loan_without(directions, cause, design, params, covariance, target)
        if loan is None:
            continue
        if not is_absurd(design @ loan.params, family, target):
            return loan
        cause = cause if separated and rows is not None else "absurd"
    return _nothing(cause, design, family, target)


def describe_loan(loan: Loan, design: Array, names: list[str]) -> list[str]:
    """Say what is not borrowed, and why."""
    if not loan.unknown.size:
        return []
    sizes = np.abs(loan.unknown) * column_norms(design)[:, None]
    involved = np.flatnonzero((sizes > 1e-3 * sizes.max(axis=0)).any(axis=1))
    terms = listing((names[j] for j in involved), 8)
    if not loan.is_empty:
        return [f"{_CAUSES[loan.cause].format(terms)}, so that part is not borrowed"]
    return [f"{_CAUSES[loan.cause].format('some terms')}, and nothing is borrowed from it"]


def _has_no_error(covariance: Array, directions: Array) -> bool:
    """Say whether CU = 0, as when a pseudo-inverse has found the collinearity U."""
    size = np.abs(covariance).max() * np.abs(directions).max(axis=0, initial=0)
    return bool((np.abs(covariance @ directions) <= _NO_ERROR * size).all())


def _blown_up(
    design: Array, params: Array, covariance: Array, family: Family, target: Domain
) -> Array:
    """Mark huge coefficients that cancel at the site and not in the target: missed collinearity."""
    errors = np.sqrt(np.abs(np.diag(covariance)))
    sizes = np.maximum(np.abs(params), errors) * column_norms(design)
    huge = (sizes > 1e-4 * sizes.max()) & (errors > 0)
    if huge.sum() < 2:
        return np.zeros_like(huge)
    block = covariance[np.ix_(huge, huge)]
    correlation = (block + block.T) / 2 / np.outer(errors[huge], errors[huge])
    linear, own = design @ params, design[:, huge]
    spread = max(linear.std(), np.sqrt(np.abs(((own @ block) * own).sum(axis=1).mean())))
    limit = 1e4
    if not family.edges:
        # No edge fixes the scale: the other terms, rows like the site's, and the labels show it.
        ordinary = max(sizes[~huge].max(initial=0), np.abs(linear).min())
        labels = target.outcome.std() if target.n_labeled else 0.0
        limit = 1e7 * (min(ordinary, labels) if labels > 0 else ordinary)
    return huge & (spread > limit) & (np.linalg.eigvalsh(correlation)[0] < 1e-6)


def loan_without(
    unknown: Array, cause: str, design: Array, params: Array, covariance: Array, target: Domain
) -> Loan | None:
    """Give Pβ and PCPᵀ, where PU = 0; None if rounding has left nothing sound of that covariance.

    P = I − U(EᵀU)⁻¹Eᵀ sets some coefficients, E, to zero, as leaving out those terms would.
    """
    size, n_unknown = unknown.shape
    free = np.ones(size, dtype=bool)
    if n_unknown == size:
        return None
    if n_unknown:
        pivots = linalg.qr(unknown.T * column_norms(design), pivoting=True)[2][:n_unknown]
        free[pivots] = False
        identity = np.eye(size)
        projector = (identity - unknown @ np.linalg.solve(unknown[pivots], identity[pivots]))[free]
        rounding = 1e-13 * np.diag(np.abs(projector) @ np.abs(covariance) @ np.abs(projector).T)
        covariance = projector @ covariance @ projector.T
        if (np.diag(covariance) < rounding).any():
            return None
        try:
            # The huge variances that cancelled have taken some digits with them.
            root = covariance_root(covariance, rounding=1e-2)
        except InputError:
            return None
        params = levelled(design, identity[:, free] @ (projector @ params), unknown)
    else:
        root = covariance_root(covariance)
    # A site of one sex reports that coefficient as 0 ± 0. No error there means no information.
    scale = np.sqrt(target.weights / target.weights.sum())
    norms = np.linalg.norm(design * scale[:, None], axis=0)[free]
    norms = np.where(norms > 0, norms, 1.0)
    embed = np.eye(size)[:, free]
    exact = embed @ (norms[:, None] * linalg.null_space(root * norms, _NO_ERROR))
    if exact.size and not n_unknown:
        exact = _as_directions(exact, params, design * scale[:, None])
    if n_unknown:
        # The error along U is arbitrary. With a link it would leak, unless orthogonal to U.
        root, own = root @ embed.T, design * scale[:, None]
        units = unknown / (column_norms(design) @ np.abs(unknown))
        overlap = linalg.pinv(own @ units, atol=_NO_ERROR) @ own
        root = root - root @ overlap.T @ units.T
    unknown = np.hstack([unknown, exact])
    if exact.size:
        # A pseudo-inverse leaves values there that depend on the units.
        params = levelled(design, params, unknown)
    return Loan(params, root, unknown, cause if unknown.size else "")


def _as_directions(exact: Array, params: Array, design: Array) -> Array:
    """Turn the null space of a covariance into directions of β.

    A pseudo-inverse's null vectors u are such directions, and have uᵀβ = 0. A sandwich also has no
    error in the prediction uᵀβ for a row that is alone at its level; that direction is Σ⁻¹u.
    """
    along, norms = params @ exact, column_norms(design)
    sizes = np.abs(exact) / norms[:, None]
    is_one_term = (sizes > 1e-6 * sizes.max()).any(axis=1).sum() == exact.shape[1]
    if (
        is_one_term
        or (np.abs(along) <= 1e-6 * np.abs(params * norms).max() * sizes.max(axis=0)).all()
    ):
        return exact
    moment = information(design / norms, np.ones(len(design)))
    collinear = exact @ linalg.null_space(along[None])
    # A row of the site is orthogonal to any collinearity there.
    row = exact @ along - collinear @ np.linalg.lstsq(collinear, exact @ along)[0]
    direction = np.linalg.lstsq(moment, row / norms, rcond=1e-10)[0] / norms
    return np.column_stack([direction, collinear])


def _nothing(cause: str, design: Array, family: Family, target: Domain) -> Loan:
    """Lend no direction. The coefficients are only a harmless stand-in: the target's level."""
    size, level = design.shape[1], 0.0
    if target.n_labeled:
        half = family.firth_unit / 2 if family.edges else 0.0
        level = float(family.link((target.outcome.sum() + half) / (target.n_labeled + 1)))
    norms, flat = column_norms(design), np.full(len(design), level - target.offset.mean())
    params = np.linalg.lstsq(design / norms, flat, rcond=1e-10)[0] / norms
    return Loan(params, np.zeros((size, size)), np.diag(1 / norms), cause)
