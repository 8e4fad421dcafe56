"""One column for all the sources that are not carried, from their own fits.

There are p terms, n such sources, and L members: the sources, or with periods their cells.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import joblib
import numpy as np
from scipy import sparse

from guardstats._memory import Memory, digest_of
from guardstats._parallel import in_threads
from guardstats._typing import Array
from guardstats.data.ordering import by_itself, shares_units
from guardstats.data.sample.domains import earlier_label
from guardstats.data.study import Domain, Pooled, Study
from guardstats.estimators.columns.parts import Cause, Column, Errors, Inestimable, Support
from guardstats.estimators.columns.small_sources import mean_and_spread, shared_bias
from guardstats.estimators.columns.solve import Columns
from guardstats.estimators.columns.sources import carried_share
from guardstats.estimators.learners.propensity import label_rows, labeled_sample
from guardstats.estimators.library.agreement import far_from_most, lent_by, link_unit
from guardstats.estimators.library.library import SourceVariances
from guardstats.estimators.library.pool import Members, PlainFit, Pool
from guardstats.models.event_size import in_target_units
from guardstats.models.families import Family
from guardstats.models.geometry import lone_directions, unwhiten, whiten
from guardstats.models.regression import symmetric_rows
from guardstats.models.rows import Sample

# A cell's step from its site's fit is held back by this many labels for each term.
_RIDGE_LABELS = 2
_MAX_STEPS = 50
# Beside a site's past, the other sites' residual variance counts as this many labels.
_OTHERS_LABELS = 30

# Gives a source's own fit with an influence row for each label, and the study that whitens them.
Fitter = Callable[[Study, Domain], tuple[Study, Column | None]]


@dataclass(frozen=True)
class Plain:
    """A source's own `fit`, with what a file may not hold.

    `influence`, (labels, p), and the `lone` directions, (p, r), are in the user's units. `members`
    has each label's member, and `size` counts the labels, or is 0 if it lends nothing. `sample` has
    the rows of its likelihood, likewise, unless it is raked and so rests on more than those.
    """

    fit: PlainFit
    influence: Array
    members: Array
    lone: Array
    dispersion: float
    size: int
    sample: Sample | None


def plain_fits(study: Study, fitter: Fitter, memory: Memory, n_jobs: int | None) -> list[Plain]:
    """Fit every source of a study that has rows."""
    # Only the steps of a baseline tie a fit to the target's rows.
    about = joblib.hash((study.family, study.labeling, study.family.terms.start and study.root))

    def fit(source: Domain) -> Plain:
        key = about, source.label, source.digest
        return memory.recall(key, partial(_plain, study, source, fitter))

    return list(in_threads(fit, study.sources, n_jobs))


def _by_unit(units: Array, rows: Array) -> tuple[Array, Array]:
    """Give the distinct units, and the sum of each one's rows."""
    distinct, unit = np.unique(units, return_inverse=True)
    return distinct, sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit))))) @ rows


def _plain(study: Study, source: Domain, fitter: Fitter) -> Plain:
    study, source, order = by_itself(study, source)
    study, column = fitter(study, source)
    root, size = study.root, study.n_terms
    rows = label_rows(study, source, root)
    codes = np.zeros(source.n_rows, dtype=int) if source.periods is None else source.periods
    periods, members = np.unique(codes[: source.n_labeled], return_inverse=True)
    shares, groups = np.bincount(members, rows.share), members == np.arange(len(periods))[:, None]
    center, absent, influence = np.zeros(size), np.eye(size), np.zeros((source.n_labeled, size))
    covariance, cells = 0 * absent, np.zeros((len(periods), size))
    if column is not None:
        center, absent, errors = column.step, column.support.not_estimated(), column.errors
        influence = errors.influence
        covariance = study.sampling.covariance(*_by_unit(errors.units, influence))
        covariance += errors.independent.T @ errors.independent
        cells += center if len(periods) == 1 else _cell_fits(study, source, rows, groups, center)
    # With a verified covariate, the unlabeled rows have an influence too.
    back = np.argsort(order)[: len(influence)]
    members = np.searchsorted(periods, codes[back]).clip(max=len(periods) - 1)
    lone = np.hstack([lone_directions(rows.design[group]) for group in groups])
    to_user = unwhiten(np.eye(size), root)
    whole = to_user @ center, to_user @ covariance @ to_user.T, to_user @ absent
    numbers = (*whole, periods, shares, cells @ to_user.T)
    return Plain(
        fit=PlainFit(digest_of(*numbers).hex(), *numbers),
        influence=influence[back] @ to_user.T,
        members=members,
        lone=to_user @ np.linalg.svd(lone, False)[0][:, : np.linalg.matrix_rank(lone @ lone.T)],
        dispersion=np.nan if column is None else column.dispersion,
        size=0 if column is None else source.n_labeled,
        sample=None if source.is_raked else labeled_sample(study, source, None),
    )


def _totals(family: Family, sample: Sample, coefficients: Array) -> tuple[Array, Array]:
    """Give the score, (p,), and the information, (p, p), as sums over the rows."""
    if not (total := sample.weights.sum()):
        return 0 * coefficients, np.zeros((len(coefficients),) * 2)
    return total * family.score(sample, coefficients), total * family.information(
        sample, coefficients
    )


def _cell_fits(study: Study, source: Domain, rows: Sample, groups: Array, center: Array) -> Array:
    """Give each cell's coefficients, (c, p), from its rows, (c, n), and its site's fit β_s, (p,).

    A cell may have a single label, or no event. So its fit β is held toward β_s by κ labels' worth
    of the site's information, and the shrinkage is then undone: β_s + (1 + κ/n)(β − β_s). A large
    cell gets its own fit, and a small one a single step of scoring.
    """
    family, ridge, found = study.family, _RIDGE_LABELS * len(center), []
    site_score, site_information = _totals(family, family.likelihood_rows(rows, source), center)
    penalty = site_information * ridge / source.n_labeled
    for group in groups:
        own = source.take(np.flatnonzero(group), int(group.sum()))
        sample, share = family.likelihood_rows(rows.take(group), own), rows.share[group].sum()
        gap = np.zeros(len(center))
        for _ in range(_MAX_STEPS):
            score, information = _totals(family, sample, center + gap)
            # Firth's fit leaves the site a score, which is no difference between its cells.
            score = score - share * site_score - penalty @ gap
            step = np.linalg.lstsq(information + penalty, score, rcond=1e-12)[0]
            move = 0.0 if family.linear else np.abs(sample.design @ step).max(initial=0)
            gap += step / max(move, 1.0)
            if move < 1e-7:
                break
        found.append(center + gap * (1 + ridge / (share * source.n_labeled)))
    return np.array(found)


def pool_of(
    study: Study, pooled: Pooled, columns: Columns, plains: Sequence[Plain]
) -> tuple[Pool, Columns]:
    """Gather the sources that are not carried. `plains` has every source's own fit.

    A source's share is the inverse of its variance plus the variance among them all. One that is
    outlying, beside these and the carried `columns`, has none. Also give those columns, less the
    bias that they share.
    """
    whole, own = pooled.whole, [plains[i - 1] for i in pooled.places]
    fits, none = [plain.fit for plain in own], np.zeros((study.n_terms, 0))
    found = Members.of(fits, study.root, none, by_cell=False)
    lends = np.array([plain.size > 0 for plain in own])
    steps = found.columns - columns.regression.coefficients
    is_own_site = np.array([s.label == earlier_label(study.target.label) for s in pooled.sources])
    outlying, constant = np.zeros(len(own), dtype=bool), study.constant(study.root)
    far = np.zeros(len(columns.sources), dtype=bool)
    if lends.any():
        unit = link_unit(study.family, columns, _dispersion(own, lends), constant)
        every = np.vstack([steps[lends], *(column.step for column in columns.sources)])
        lent = np.concatenate([found.lent[lends], lent_by(columns.sources, study.n_terms)])
        far = far_from_most(every, lent, constant, unit, np.zeros(len(every), dtype=bool))
        outlying[lends] = far[: lends.sum()] & ~is_own_site[lends]
        far = far[lends.sum() :]
    outlying &= (lends & ~outlying).any()
    shares = _shares(found, own, lends & ~outlying)
    samples = [plain.sample for plain in compress(own, ~outlying)]
    weights = (shares * lends)[~outlying]
    bias = shared_bias(study.family, study.root, samples, found.take(~outlying), weights)
    shift, error = _mean_gap(study, pooled, columns, plains)
    times = whole.periods if whole.periods is None else whole.periods[pooled.places]
    pool = Pool(
        table=tuple(fits),
        index=np.arange(len(fits)),
        columns=pooled.columns,
        shares=shares[None] / shares.sum(),
        outlying=outlying,
        shift=unwhiten(shift + bias, study.root),
        shift_covariance=unwhiten(unwhiten(error, study.root).T, study.root),
        specific=study.specific_axes,
        times=whole.calendar.times if whole.calendar and whole.has_cells else times,
        sites=np.where(is_own_site, 0, pooled.places) if whole.has_cells else None,
        independent=not shares_units(whole),
    )
    return pool, _without_shared_bias(study, pooled, columns, plains, far)


def _shares(fits: Members, plains: Sequence[Plain], used: Array) -> Array:
    """Give each of the `used` fits 1/(v + τ²), and the rest 0; or if none is used, all 1."""
    if not used.any():
        return np.ones(len(used))
    fits, sizes = fits.take(used), np.array([plain.size for plain in plains])[used]
    noise = np.einsum("kpp->k", fits.covariances) / np.einsum("kpp->k", fits.lent)
    # The variance is smoothed, since with a link it moves with the estimate.
    variances = np.median(noise * sizes) / sizes + mean_and_spread(fits, sizes)[1]
    shares = np.zeros(len(used))
    shares[used] = 1 / np.maximum(variances, 1e-300)
    return shares


def _without_shared_bias(
    study: Study, pooled: Pooled, columns: Columns, plains: Sequence[Plain], far: Array
) -> Columns:
    """Move the carried sources' columns by the `shared_bias` of those that are not `far`."""
    own = _carried(study, pooled, plains)
    if not own:
        return columns
    fits = Members.of([p.fit for p in own], study.root, study.root[:, :0], by_cell=False)
    fits = replace(fits, lent=lent_by(columns.sources[: len(own)], study.n_terms))
    lends = np.array([plain.size > 0 for plain in own]) & fits.lent.any(axis=(1, 2))
    kept = ~far[: len(own)]
    weights = (_shares(fits, own, lends & kept) * lends)[kept]
    samples = [plain.sample for plain in compress(own, kept)]
    bias = shared_bias(study.family, study.root, samples, fits.take(kept), weights)
    moved = [
        replace(column, step=column.step + lent @ bias)
        for column, lent in zip(columns.sources, fits.lent, strict=False)
    ]
    return replace(columns, sources=[*moved, *columns.sources[len(own) :]])


def _carried(study: Study, pooled: Pooled, plains: Sequence[Plain]) -> list[Plain]:
    return [plains[i - 1] for i in np.flatnonzero(pooled.columns < len(study.domains))[1:]]


def _dispersion(plains: Sequence[Plain], used: Array) -> float:
    whole, sizes = np.array([(plain.dispersion, plain.size) for plain in plains]).T
    return SourceVariances(whole, whole, sizes).pooled(used & ~np.isnan(whole))


def _mean_gap(
    study: Study, pooled: Pooled, columns: Columns, plains: Sequence[Plain]
) -> tuple[Array, Array]:
    """Give what carrying would add to the pool, (p,), and the covariance of that, (p, p).

    It is the mean gap d between the carried columns and their own fits, times James and Stein's
    factor for the scatter of those gaps. So a wrong formula that all the sources share is still
    corrected for the target's covariates.
    """
    own = _carried(study, pooled, plains)
    pairs = [(c, p) for c, p in zip(columns.sources, own, strict=False) if p.size]
    pairs = [(column, plain) for column, plain in pairs if not column.support.doubted]
    if len(pairs) < 2:
        return np.zeros(study.n_terms), np.zeros((study.n_terms,) * 2)
    fits = np.array([plain.fit.coefficients for _, plain in pairs]) @ study.root.T
    gaps = [column.step for column, _ in pairs] + columns.regression.coefficients - fits
    gaps = np.einsum("kpq,kq->kp", lent_by([c for c, _ in pairs], study.n_terms), gaps)
    mean, covariance = gaps.mean(axis=0), np.atleast_2d(np.cov(gaps.T)) / len(gaps)
    root = study.family.metric(columns.population, np.median(fits, axis=0))
    share = carried_share(mean, covariance, root.T @ root)
    return share * mean, share * covariance


@dataclass(frozen=True)
class Blending:
    """The map from each member's coefficients to the pool's, (L, p, p), in the user's units.

    `absent`, (p, r), has the directions that no member lends.
    """

    maps: Array
    absent: Array

    @classmethod
    def of(cls, pool: Pool, root: Array, weights: Array, projectors: Array) -> "Blending":
        """Weight the members in each block: `weights` is (b, L), and `projectors` (b, p, p).

        With W_ℓ = Σ_b w_bℓ P_b and L_ℓ what a member lends, its map is W_ℓL_ℓ, plus its part
        a_ℓ = Σ_b |w_bℓ| in the mean that stands in for what the others lack:
        (Σ W(I − L)) (Σ aL)⁺ a_ℓL_ℓ.
        """
        identity, none = np.eye(len(root)), np.zeros((len(root), 0))
        lent = Members.of(pool.fits, root, none, by_cell=pool.sites is not None).lent
        each = np.einsum("bl,bpq->lpq", weights, projectors)
        parts = np.abs(weights).sum(axis=0)[:, None, None] * lent
        values, vectors = np.linalg.eigh(parts.sum(axis=0))
        known = values > 1e-10
        inverse = (vectors[:, known] / values[known]) @ vectors[:, known].T
        maps = each @ lent + (each @ (identity - lent)).sum(axis=0) @ inverse @ parts
        to_user = unwhiten(identity, root)
        return cls(to_user @ maps @ root, to_user @ vectors[:, ~known])

    def influence(self, pooled: Pooled, plains: Sequence[Plain]) -> tuple[Array, Array]:
        """Give the pool's units, as the whole study numbers them, and their influence rows."""
        own, rows, start = [plains[i - 1] for i in pooled.places], [], 0
        for plain in own:
            maps = self.maps[start : (start := start + len(plain.fit.shares))]
            maps = (maps / plain.fit.shares[:, None, None])[plain.members]
            rows.append(np.einsum("npq,nq->np", maps, plain.influence))
        units = np.concatenate(
            [s.units[: len(p.members)] for s, p in zip(pooled.sources, own, strict=True)]
        )
        return _by_unit(units, np.concatenate(rows))


def pooled_column(
    study: Study,
    pooled: Pooled,
    columns: Columns,
    plains: Sequence[Plain],
    pool: Pool,
    how: Blending,
) -> Column:
    """Give Σ M_ℓβ̂_ℓ plus the shift, for the members' maps M.

    Units that a carried domain has too keep their influence rows. The rest is one normal error.
    """
    root, size, none = study.root, study.n_terms, np.zeros((study.n_terms, 0))
    members = Members.of(pool.fits, root, none, by_cell=pool.sites is not None)
    maps = root @ how.maps @ whiten(np.eye(size), root)
    steps = members.columns + root @ pool.shift - columns.regression.coefficients
    step, absent = np.einsum("lpq,lq->p", maps, steps), np.linalg.qr(root @ how.absent)[0]
    units, rows = np.zeros(0, dtype=int), none.T
    if study.sampling.independent_rows:
        covariance = (maps @ members.covariances @ maps.mT).sum(axis=0)
    else:
        units, rows = how.influence(pooled, plains)
        rows, alone = rows @ root.T, pooled.numbers[units] < 0
        covariance = pooled.whole.sampling.covariance(units[alone], rows[alone])
        units, rows = pooled.numbers[units[~alone]], rows[~alone]
    values, vectors = np.linalg.eigh(covariance + root @ pool.shift_covariance @ root.T)
    own, used = [plains[i - 1] for i in pooled.places], ~pool.outlying
    dispersion = _dispersion(own, used)
    if pool.sites is not None and not np.isnan(past := _dispersion(own, pool.sites == 0)):
        # A site's own past says most about its residual variance.
        n_past = own[0].size
        dispersion = (n_past * past + _OTHERS_LABELS * dispersion) / (n_past + _OTHERS_LABELS)
    if study.family.edges and not study.family.fixed_dispersion:
        outcome = np.concatenate([source.outcome for source in pooled.sources])
        dispersion = in_target_units(dispersion, outcome, columns.sample.outcome)
    return Column(
        step=step - absent @ (step @ absent),
        errors=Errors(units, rows, symmetric_rows((vectors * np.sqrt(values.clip(0))).T)),
        transported=None,
        to_coefficients=np.eye(size),
        support=Support((Inestimable(Cause.ABSENT, absent),), max(used @ [p.size for p in own], 1)),
        dispersion=dispersion,
        carried=0.0,
    )


def with_shares(pool: Pool, weights: Array) -> Pool:
    """Give each source the sum of its members' `weights`, (b, L)."""
    starts = np.cumsum([0, *(len(fit.shares) for fit in pool.fits)])[:-1]
    return replace(pool, shares=np.add.reduceat(weights, starts, axis=1))


def member_weights(pool: Pool) -> Array:
    """Give each member its part of its source's share, (1, L)."""
    fits = pool.fits
    each = np.repeat(pool.shares[-1], [len(fit.shares) for fit in fits])
    return (each * np.concatenate([fit.shares for fit in fits]))[None]
