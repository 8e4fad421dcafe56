"""Directions in which a source's coefficients are not identified, or have run off to infinity."""

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.design.fitted.description import HeldRows
from guardstats.families.family import Binomial, Family
from guardstats.fitting.newton import find_root
from guardstats.samples.matrices import information

# On the link's scale. Optimisers give up on a level with no event at 11 to 30 below the rest,
# and no sample estimates a true ratio of 1 to 20,000 between its levels.
_RUN_OFF = 10.0
_NEARLY_ALL = 0.8
_COLLINEAR = 1e-11
# The standard error of a log hazard ratio, for one standard deviation in the target.
_NO_INFORMATION = 5.0
# A score statistic below this puts a fit within a quarter of a standard error of its maximum.
NEGLIGIBLE_SCORE = 0.05


def column_norms(design: Array) -> Array:
    """Give each column's root mean square, or 1 for a column of zeros."""
    norms = np.sqrt((design**2).sum(axis=0) / max(len(design), 1))
    return np.where(norms > 0, norms, 1.0)


def _split(design: Array) -> tuple[Array, Array]:
    """Give W such that XW is white, and U such that XU = 0; each has a row for each term."""
    norms = column_norms(design)
    triangle = np.linalg.qr(design / norms / np.sqrt(max(len(design), 1)), mode="r")
    _, sizes, axes = np.linalg.svd(triangle)
    rank = (sizes > _COLLINEAR).sum()
    null = np.where(np.abs(axes[rank:]) > 1e-9, axes[rank:], 0.0)
    return axes[:rank].T / sizes[:rank] / norms[:, None], null.T / norms[:, None]


def from_rows(rows: HeldRows, family: Family) -> tuple[Array, bool]:
    """Give the directions that a model's rows leave open, and whether separation is a cause.

    Separated rows are fitted exactly in the limit, so only the others identify anything.
    """
    kept = np.ones(len(rows.outcome), dtype=bool)
    while True:
        whitener, unknown = _split(rows.design[kept])
        at_edge = np.isin(rows.outcome[kept], family.edges)
        if not (at_edge.any() and whitener.size):
            return unknown, not kept.all()
        design, outcome, offset = (
            rows.design[kept] @ whitener,
            rows.outcome[kept],
            rows.offset[kept],
        )
        share = rows.weights[kept] / rows.weights[kept].sum()
        if at_edge.all() and np.ptp(outcome) == 0:
            return np.diag(1 / column_norms(rows.design)), True
        start = (family.link(share @ outcome) - special.logsumexp(offset, b=share)) * design.mean(0)
        runs = find_root(family, design, share, offset, (share * outcome) @ design, start)[2]
        reach = np.abs(design @ np.linalg.qr(runs)[0]).max(axis=1, initial=0)
        separated = at_edge & (reach > 1e-3 * reach.max())
        if not separated.any():
            return unknown, not kept.all()
        kept[np.flatnonzero(kept)[separated]] = False


def is_at_maximum(rows: HeldRows, family: Family, params: Array) -> bool:
    """Say whether the score statistic sᵀJ⁻s is negligible, with s = Σ wA(Y − g), J = Σ wg′AAᵀ."""
    design = rows.design @ _split(rows.design)[0]
    mean = family.mean(rows.design @ params + rows.offset)
    score = (rows.weights * (rows.outcome - mean)) @ design
    matrix = information(design, rows.weights * family.variance(mean))
    noise = family.dispersion(rows.outcome, mean, rows.weights)
    # A direction with no information left has no score either, if it is truly separated.
    step = np.linalg.solve(matrix + 1e-10 * (1 + np.trace(matrix)) * np.eye(len(score)), score)
    return bool(score @ step < NEGLIGIBLE_SCORE * max(noise, 1e-6))


def from_table(design: Array, offset: Array, family: Family, params: Array) -> Array:
    """Give the directions that drive some of the target's rows to the edge, and touch no other.

    The tail of a strong covariate is no such direction, and neither is a small unit of time.
    """
    linear = design @ params
    low, high = np.quantile(linear, [0.05, 0.95])
    extreme = (linear + offset < -_RUN_OFF) & (linear < high - _RUN_OFF)
    if 1 in family.edges:
        certain = (linear + offset > _RUN_OFF) & (linear > low + _RUN_OFF)
        if certain.any() and extreme.any() and (certain | extreme).mean() > _NEARLY_ALL:
            # A perfect cut. The few rows beside it are not estimated either.
            return np.diag(1 / column_norms(design))
        extreme |= certain
    if extreme.any() and not extreme.all():
        unknown = _split(design[~extreme])[1]
        if np.abs(linear - design @ levelled(design, params, unknown)).max() > _RUN_OFF:
            return unknown
    return np.zeros((len(params), 0))


def from_slopes(design: Array, params: Array, covariance: Array) -> tuple[Array, Array, bool]:
    """Give the directions of a Cox model that move no row of a centred design, and its open ones.

    Those have run off, which the flag says, or have a huge variance: they are the eigenvectors of
    TCTᵀ, where T takes β to the coefficients of the whitened design. A sandwich can hide those.
    """
    whitener, idle = _split(design)
    # About their median, log hazards can run off either way, as log odds do.
    level = -np.median(design @ params)
    with_level = np.column_stack([np.ones(len(design)), design])
    run_off = from_table(with_level, np.zeros(1), Binomial(), np.append(level, params))[1:]
    to_white = (design @ whitener).T @ design / len(design)
    variances, axes = np.linalg.eigh(to_white @ covariance @ to_white.T)
    axes = axes[:, variances > _NO_INFORMATION**2]
    moved = to_white @ (run_off / (column_norms(design) @ np.abs(run_off) + 1e-300))
    # Both signs usually point to the same direction, to within the optimiser's tolerance.
    further, sizes, _ = np.linalg.svd(moved - axes @ (axes.T @ moved), full_matrices=False)
    return idle, whitener @ np.hstack([axes, further[:, sizes > 1e-2]]), bool(run_off.size)


def levelled(design: Array, params: Array, unknown: Array) -> Array:
    """Give β − Uc, with c chosen to make X(β − Uc) as nearly constant as it can be."""
    reach = design @ unknown
    norms = column_norms(reach)
    # A direction that is zero in these rows too must not be fitted to its rounding error.
    norms = np.maximum(norms, 1e-3 * column_norms(design) @ np.abs(unknown))
    basis = np.column_stack([reach / norms, np.ones(len(design))])
    step = np.linalg.lstsq(basis, design @ params, rcond=1e-9)[0][:-1]
    return params - unknown @ (step / norms)
