"""What a table can lend: its coefficients, without the directions that it did not estimate.

Z, (N, z), is its design in the target's rows, β its coefficients and C their covariance. The
columns of U, (z, r), are directions of β.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.study import Domain
from guardstats.exceptions import InputError
from guardstats.models.families import Family
from guardstats.models.matrices import information
from guardstats.models.newton import find_root, reached_rows

# On the link's scale. Optimisers give up on a level with no event at 11 to 30 below the rest,
# and no sample estimates a true ratio of 1 to 20,000 between its levels.
_RUN_OFF = 10.0
_NEARLY_ALL = 0.8
_COLLINEAR = 1e-11
_NO_ERROR = 1e-7
# Rounding in a text file can leave a correlation matrix this far from symmetric or definite.
_ROUNDING = 1e-6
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

    def findings(self, design: Array, names: list[str]) -> list[str]:
        """Say what is not borrowed, and why."""
        if not self.unknown.size:
            return []
        cause = f"the fit {_CAUSES[self.cause]}"
        if self.is_empty:
            return [f"{cause.format('some terms')}, and nothing is borrowed from it"]
        sizes = np.abs(self.unknown) * column_norms(design)[:, None]
        involved = np.flatnonzero((sizes > 1e-3 * sizes.max(axis=0)).any(axis=1))
        terms = listing((names[j] for j in involved), 8)
        return [f"{cause.format(terms)}, so that part is not borrowed"]


def column_norms(design: Array) -> Array:
    """Give each column's root mean square, or 1 for a column of zeros."""
    norms = np.sqrt((design**2).sum(axis=0) / max(len(design), 1))
    return np.where(norms > 0, norms, 1.0)


def split(design: Array) -> tuple[Array, Array]:
    """Give W such that ZW is white, and U such that ZU = 0; each has a row for each term."""
    norms = column_norms(design)
    triangle = np.linalg.qr(design / norms / np.sqrt(max(len(design), 1)), mode="r")
    _, sizes, axes = np.linalg.svd(triangle)
    rank = (sizes > _COLLINEAR).sum()
    null = np.where(np.abs(axes[rank:]) > 1e-9, axes[rank:], 0.0)
    return axes[:rank].T / sizes[:rank] / norms[:, None], null.T / norms[:, None]


def left_open(
    design: Array, outcome: Array, offset: Array, weights: Array, family: Family
) -> tuple[Array, bool]:
    """Give the directions that a source's own rows leave open, and whether separation is a cause.

    Separated rows are fitted exactly in the limit, so only the others identify anything.
    """
    (whitener, unknown), at_edge = split(design), np.isin(outcome, family.edges)
    if not (at_edge.any() and whitener.size):
        return unknown, False
    if at_edge.all() and np.ptp(outcome) == 0:
        return np.diag(1 / column_norms(design)), True
    white, share = design @ whitener, weights / weights.sum()
    start = (family.link(share @ outcome) - special.logsumexp(offset, b=share)) * white.mean(0)
    runs = find_root(family, white, share, offset, (share * outcome) @ white, start)[2]
    rest = ~(at_edge & reached_rows(white @ np.linalg.qr(runs)[0]))
    if rest.all():
        return unknown, False
    return left_open(design[rest], outcome[rest], offset[rest], weights[rest], family)[0], True


def has_no_error(covariance: Array, unknown: Array) -> bool:
    """Say whether CU = 0, as when a pseudo-inverse has found the collinearity U."""
    size = np.abs(covariance).max() * np.abs(unknown).max(axis=0, initial=0)
    return bool((np.abs(covariance @ unknown) <= _NO_ERROR * size).all())


def run_off(design: Array, offset: Array, params: Array, *, both_ways: bool) -> Array:
    """Give the directions that drive some of the target's rows to the edge, and touch no other.

    The tail of a strong covariate is no such direction, and neither is a small unit of time.
    With `both_ways`, there is an upper edge too.
    """
    linear = design @ params
    low, high = np.quantile(linear, [0.05, 0.95])
    extreme = (linear + offset < -_RUN_OFF) & (linear < high - _RUN_OFF)
    if both_ways:
        certain = (linear + offset > _RUN_OFF) & (linear > low + _RUN_OFF)
        if certain.any() and extreme.any() and (certain | extreme).mean() > _NEARLY_ALL:
            # A perfect cut. The few rows beside it are not estimated either.
            return np.diag(1 / column_norms(design))
        extreme |= certain
    if extreme.any() and not extreme.all():
        unknown = split(design[~extreme])[1]
        if np.abs(linear - design @ _levelled(design, params, unknown)).max() > _RUN_OFF:
            return unknown
    return np.zeros((len(params), 0))


def blown_up(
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


def lend(
    attempts: Iterable[Array],
    cause: str,
    design: Array,
    params: Array,
    covariance: Array,
    weights: Array,
    is_absurd: Callable[[Array], bool],
) -> Loan:
    """Leave out the first U of the `attempts` that leaves a sound table; or else lend nothing."""
    for unknown in attempts:
        if not unknown.size and is_absurd(design @ params):
            # Its covariance may be mere rounding, which is no reason to refuse the model.
            cause = "absurd"
        elif loan := _without(unknown, cause, design, params, covariance, weights):
            if not is_absurd(design @ loan.params):
                return loan
            cause = "absurd"
    return nothing(design, cause)


def nothing(design: Array, cause: str) -> Loan:
    """Lend no direction."""
    size = design.shape[1]
    return Loan(np.zeros(size), np.zeros((size, size)), np.diag(1 / column_norms(design)), cause)


def _without(
    unknown: Array, cause: str, design: Array, params: Array, covariance: Array, weights: Array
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
            root = _covariance_root(covariance, rounding=1e-2)
        except InputError:
            return None
        params = _levelled(design, identity[:, free] @ (projector @ params), unknown)
    else:
        root = _covariance_root(covariance)
    # A site of one sex reports that coefficient as 0 ± 0. No error there means no information.
    scale = np.sqrt(weights / weights.sum())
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
        params = _levelled(design, params, unknown)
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


def _levelled(design: Array, params: Array, unknown: Array) -> Array:
    """Give β − Uc, with c chosen to make Z(β − Uc) as nearly constant as it can be."""
    reach = design @ unknown
    norms = column_norms(reach)
    # A direction that is zero in these rows too must not be fitted to its rounding error.
    norms = np.maximum(norms, 1e-3 * column_norms(design) @ np.abs(unknown))
    basis = np.column_stack([reach / norms, np.ones(len(design))])
    step = np.linalg.lstsq(basis, design @ params, rcond=1e-9)[0][:-1]
    return params - unknown @ (step / norms)


def _covariance_root(values: Array, rounding: float = _ROUNDING) -> Array:
    """Give rows whose cross-product is a covariance, or refuse a matrix that is none."""
    scale = np.sqrt(np.where(np.diag(values) == 0, 1.0, np.abs(np.diag(values))))
    correlation = values / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > rounding:
        raise InputError("its covariance is not symmetric. Send cov_params() whole.")
    sizes, directions = np.linalg.eigh((correlation + correlation.T) / 2)
    if sizes[0] < -rounding or not values.any():
        raise InputError(
            "its covariance is zero, or not positive semi-definite. Send cov_params() with all "
            "its digits."
        )
    return (directions * np.sqrt(np.maximum(sizes, 0))) @ directions.T * scale
