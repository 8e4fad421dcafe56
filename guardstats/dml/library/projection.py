"""From outcome rules to columns: the working model nearest to each, over the target's rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from guardstats._typing import Array
from guardstats.design.study import Study
from guardstats.families.family import Family
from guardstats.families.newton import find_root, firth, information
from guardstats.families.regression import Regression
from guardstats.families.sample import Sample

# An outlying source is this many units from the others, and this many times as far as is usual.
_FAR, _TIMES_AS_FAR = 3.0, 5.0
# If its level makes it so, its slopes must be this many times as far as is usual.
_UNUSUAL = 3.0
# The level at which the labels reject a pilot.
_PILOT_LEVEL = 0.001


@dataclass(frozen=True)
class Rules:
    """The sources' outcome rules on the target's rows, in the coordinates that whiten Σ̂.

    Attributes
    ----------
    design, share, offset : ndarray
        Of the target's rows.
    means : ndarray
        m̂_ℓ, as rows × sources. It is overwritten.
    corrections : ndarray
        Each source's mean of ŵA(Y − m̂), as terms × sources.
    lacking : list of ndarray
        The directions that each source cannot identify.
    n_omitted : list of int
        How many of those, the first, lie outside the terms of a source known only by its fit.
    """

    design: Array
    share: Array
    offset: Array
    means: Array
    corrections: Array
    lacking: list[Array]
    n_omitted: list[int]


@dataclass(frozen=True)
class Columns:
    """The roots β̂_ℓ of mean₀ A(m̂_ℓ − g(Aᵀβ)) + correction = 0.

    Attributes
    ----------
    offsets : ndarray
        β̂_ℓ − β̂₀, as terms × sources.
    gaps : ndarray
        m̂_ℓ − g(Aᵀβ̂_ℓ), as rows × sources.
    inverses : ndarray or None
        Each J_ℓ⁻¹, which turns an error in the equation into one in β̂_ℓ; None if all are I.
    lacking : list of ndarray
        Those of the rules, and any direction in which there is no root.
    """

    offsets: Array
    gaps: Array
    inverses: Array | None
    lacking: list[Array]


def project(family: Family, rules: Rules, target: Array) -> Columns:
    """Solve for every source's column, as a step from the target's."""
    design, gaps = rules.design, rules.means
    if family.linear:
        # Measuring from the target's fit keeps a large mean of Y out of every sum.
        gaps -= (design @ target)[:, None]
        offsets = design.T @ (gaps * rules.share[:, None]) + rules.corrections
        gaps -= design @ offsets
        return Columns(offsets, gaps, None, rules.lacking)
    solved = [_solve(family, rules, i, target) for i in range(len(rules.lacking))]
    coefficients, inverses, lacking = zip(*solved, strict=True)
    columns = np.transpose(coefficients)
    gaps -= family.mean(design @ columns + rules.offset[:, None])
    return Columns(columns - target[:, None], gaps, np.array(inverses), list(lacking))


def _solve(family: Family, rules: Rules, i: int, target: Array) -> tuple[Array, Array, Array]:
    """Solve in the directions that have a root, holding the others where the rule has them."""
    design, share, mean, lacking = rules.design, rules.share, rules.means[:, i], rules.lacking[i]
    # A user's learner may reach the edge of the outcome's range, or pass it.
    inside = family.mean(family.link(mean))
    linear = family.link(0.98 * inside + 0.02 * (share @ inside))
    start = (share * (linear - rules.offset)) @ design
    if lacking.size:
        # Part of the start is kept, and an exposure's weights leave the design less than white.
        start = np.linalg.solve(information(design, share), start)
    # With a link, a fit that omits a term is flatter than one that has it. Holding the omitted
    # part at the target's, rather than at zero, undoes that.
    omitted = lacking[:, : rules.n_omitted[i]]
    start += omitted @ ((target - start) @ omitted)
    moment = (share * mean) @ design + rules.corrections[:, i]
    while (free := linalg.null_space(lacking.T) if lacking.size else np.eye(len(start))).size:
        held = start - free @ (start @ free)
        found, matrix, rootless = find_root(
            family,
            design @ free if lacking.size else design,
            share,
            rules.offset + design @ held,
            moment @ free,
            start @ free,
        )
        if not rootless.size:
            return held + free @ found, free @ np.linalg.solve(matrix, free.T), lacking
        lacking = np.hstack([lacking, free @ np.linalg.qr(rootless)[0]])
    return start, np.zeros((len(start), len(start))), lacking


def outlying_sources(
    columns: Columns, constant: Array | None, unit: float, doubted: Array
) -> Array:
    """Mark the sources that are far from most others, while those agree.

    `unit` is one unit of the link. Far in the level alone is no sign of a fault, so the slopes
    must stand out too, unless the source is `doubted` already.
    """
    whole = _typical_distances(columns, np.zeros((len(columns.offsets), 0)))
    slopes = whole if constant is None else _typical_distances(columns, constant[:, None])
    far = unit * np.where(doubted, 1.0, _FAR)
    far_whole, far_slopes = (
        d > np.maximum(far, _TIMES_AS_FAR * np.median(d)) for d in (whole, slopes)
    )
    return far_slopes | (far_whole & (doubted | (slopes > _UNUSUAL * np.median(slopes))))


def _typical_distances(columns: Columns, ignored: Array) -> Array:
    """Give each source's median distance from the others.

    A distance is the root mean square gap between two linear predictors over the target's rows,
    net of the `ignored` directions and of what either source does not lend.
    """
    identity = np.eye(len(columns.offsets))
    bases = (linalg.orth(np.hstack([ignored, lacking])) for lacking in columns.lacking)
    lent = np.array([identity - basis @ basis.T for basis in bases])
    gaps = np.einsum("kpq,klq->klp", lent, columns.offsets.T[:, None] - columns.offsets.T)
    distances = np.linalg.norm(np.einsum("lpq,klq->klp", lent, gaps), axis=2)
    # Each source's distance from itself comes first, so this is the median of the others.
    return np.sort(distances, axis=1)[:, len(lent) // 2]


def pilot(
    study: Study, sample: Sample, regression: Regression, columns: Columns, sizes: Array
) -> Array:
    """Give the sources' mean coefficients, with the level refitted to the target's labels.

    If the labels would be misread by an expansion there, give their own fit instead.
    """
    family, target = study.family, regression.coefficients
    identity = np.eye(len(target))
    knows = np.array([identity - u @ u.T for u in columns.lacking]) * sizes[:, None, None]
    total = knows.sum(axis=0) + 1e-8 * sizes.sum() * identity
    center = target + np.linalg.solve(total, np.einsum("kpq,qk->p", knows, columns.offsets))
    constant = study.constant(study.root)
    if len(sample.outcome) == 0:
        return center
    if constant is not None:
        rest = sample.design @ center + sample.offset
        level = replace(sample, design=np.ones((len(rest), 1)), offset=rest)
        center = center + constant * firth(family, level)
    if not _misleads(family, sample, regression, center):
        return center
    return target + regression.unidentified @ ((center - target) @ regression.unidentified)


def _misleads(family: Family, sample: Sample, fit: Regression, center: Array) -> bool:
    """Say whether the labels reject `center`, and a Newton step from it is two errors from β̂₀."""
    mean, own = (family.mean(sample.design @ b + sample.offset) for b in (center, fit.coefficients))
    noise = fit.design_effect * fit.dispersion / fit.n_rows
    excess = sample.share @ (
        family.deviance(sample.outcome, mean) - family.deviance(sample.outcome, own)
    )
    gram = information(sample.design, sample.share * family.variance(mean))
    step = np.linalg.lstsq(gram, (sample.share * (sample.outcome - mean)) @ sample.design)[0]
    gap = center + step - fit.coefficients
    return (
        excess > noise * special.chdtri(fit.rank, _PILOT_LEVEL) and gap @ fit.gram @ gap > 4 * noise
    )


def metric_root(study: Study, design: Array, coefficients: Array) -> Array:
    """Give T with TᵀT = E₀[g′AAᵀ], so that ‖Tv‖² is the excess deviance, to second order."""
    target, family = study.target, study.family
    variance = family.variance(family.mean(design @ coefficients + target.offset))
    variance = np.maximum(variance, 1e-8 * variance.mean() + 1e-200)
    return linalg.cholesky(information(design, variance * target.weights / target.n_rows))
