"""The default estimate of the library and its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from guardstats._seeds import Stream, generator
from guardstats._typing import Array
from guardstats.design.geometry import whiten
from guardstats.design.study import Study
from guardstats.dml.crossfit import Nuisances
from guardstats.dml.library.covariance import Moments, accumulate
from guardstats.dml.library.derived import with_errors
from guardstats.dml.library.fitted import equation_errors, fitted_mean, silent_directions
from guardstats.dml.library.influence import Pool, labeled_pool
from guardstats.dml.library.library import Draws, Library
from guardstats.dml.library.projection import (
    Columns,
    Rules,
    metric_root,
    outlying_sources,
    pilot,
    project,
)
from guardstats.dml.library.reweighting import Reweighted, source_influence
from guardstats.dml.library.stratified import centred, scaled_pool
from guardstats.dml.library.unborrowed import target_projection, unknown_directions
from guardstats.families.newton import information
from guardstats.families.regression import Regression
from guardstats.families.sample import Sample


@dataclass(frozen=True)
class Parts:
    """What a library is made from, in the coordinates that whiten Σ̂.

    `carried` is the study as the learners saw it, and `sample` the target's labeled rows.
    `of_sources` is what `source_moments` gives, if that has been worked out already.
    """

    study: Study
    carried: Study
    nuisances: Nuisances
    sample: Sample
    regression: Regression
    sources: Sequence[Reweighted]
    of_sources: Moments | None = None


def estimate_library(parts: Parts, n_draws: int, seed: int, n_jobs: int | None = None) -> Library:
    """Form β̂_ℓ from μ̂_ℓ = mean₀ A m̂_ℓ + mean_ℓ ŵA(Y − m̂_ℓ), its covariance, and the draws."""
    study, regression, n_terms = parts.study, parts.regression, parts.study.n_terms
    corrections = [source_influence(s, _not_borrowed(study, s)) for s in parts.sources]
    rules = _rules(parts, [mean for mean, _ in corrections])
    constant = study.constant(study.root)
    if any(u.size for u in rules.lacking) and constant is not None and regression.n_rows:
        # Zero would depend on the units where the labels say nothing; their mean level does not.
        level = parts.sample.share @ parts.sample.design @ regression.coefficients
        flat = regression.unidentified @ (level * constant @ regression.unidentified)
        regression = replace(regression, coefficients=regression.coefficients + flat)
        parts = replace(parts, regression=regression)
    columns = project(study.family, rules, regression.coefficients)
    rootless = [a.size > b.size for a, b in zip(columns.lacking, rules.lacking, strict=True)]
    spans = [target_projection(study.root, study.specific, u) for u in columns.lacking]
    if any(rootless) and unknown_directions(regression.unidentified, spans).size:
        # The outcome rule alone has a root, and is better than no answer.
        pairs = zip(corrections, rootless, strict=False)
        rules = _rules(parts, [np.zeros_like(mean) if none else mean for (mean, _), none in pairs])
        columns = project(study.family, rules, regression.coefficients)
    noise = _source_noise(parts, regression.coefficients + columns.offsets.T)
    unit = np.sqrt(np.fmin(noise, regression.dispersion)) if study.family.linear else 1.0
    doubted = [bool(s.trouble) for s in parts.sources] + [False] * len(study.fitted)
    outlying = outlying_sources(columns, constant, unit, np.array(doubted))
    # Where the labels say nothing, β̂₀ is put among the sources, so that no offset is large.
    usual = columns.offsets[:, ~outlying].mean(axis=1)
    filler = regression.unidentified @ regression.unidentified.T @ usual
    target = regression.coefficients + filler

    turn, gram, score = _metric(parts, rules, columns, target, outlying)
    root = turn @ study.root
    # What a fitted source omits is all that is orthogonal to its terms, in the final metric.
    across = np.linalg.inv(turn).T
    projections = [
        target_projection(root, study.specific, np.hstack([across @ u[:, :n], turn @ u[:, n:]]))
        for u, n in zip(columns.lacking, rules.n_omitted, strict=True)
    ]
    unborrowed = np.array([np.eye(n_terms), *(0 * turn if p is None else p for p in projections)])
    offsets = np.vstack([0 * target, (columns.offsets.T - filler) @ turn.T])
    offsets -= np.einsum("kpq,kq->kp", unborrowed, offsets)

    ranks = study.ranks
    pools = _pools(parts, rules, columns, turn, [rows for _, rows in corrections])
    if study.strata is not None:
        pools = [scaled_pool(pool, study.strata) for pool in pools]
    fresh = pools[: -len(parts.sources)] if parts.of_sources else pools
    moments = accumulate(fresh, [None, *projections], ranks, n_terms, n_draws, seed, n_jobs)
    if parts.of_sources:
        moments += parts.of_sources
    shifts = moments.shifts.transpose(0, 2, 1)
    drawn = offsets + shifts - shifts[:, :1]
    n_labeled, fixed = regression.n_rows, study.family.fixed_dispersion
    library = Library(
        root=root,
        target=turn @ target,
        offsets=offsets.T,
        covariance=moments.covariance,
        uncertainty=np.einsum("kplp->kl", moments.covariance),
        draws=Draws(moments.uncertainty, drawn @ drawn.mT, shifts=shifts),
        ranks=ranks,
        gram=gram,
        score=score,
        own_gram=across @ regression.gram @ across.T,
        mean_square=1 - regression.rank / max(n_labeled, 1) if fixed else regression.mean_square,
        n_labeled=n_labeled,
        degrees_of_freedom=regression.degrees_of_freedom,
        unidentified=np.linalg.qr(turn @ regression.unidentified)[0],
        design_effect=regression.design_effect,
        unborrowed=unborrowed,
        outlying=np.append(False, outlying),
        source_noise=noise,
        constant=study.constant(root),
        periods=study.periods,
    )
    if study.strata is not None:
        library = centred(library, pools, study.strata, seed)
    library = _with_row_errors(library, parts, pools, seed)
    if study.fitted:
        library = _with_fitted_errors(library, study, rules, columns, turn, seed)
    return library


def source_moments(
    study: Study, sources: Sequence[Reweighted], n_draws: int, seed: int
) -> Moments | None:
    """Give the part of the sources' rows in C and the draws, if no target label can change it.

    One can through a link's metric, and through clusters or strata that span the domains.
    """
    if not (study.family.linear and sources) or study.clustered or study.strata is not None:
        return None
    projections = [_not_borrowed(study, source) for source in sources]
    rows = [source_influence(s, p)[1] for s, p in zip(sources, projections, strict=True)]
    pools, n_before = _source_pools(study, rows), study.target.n_rows
    return accumulate(
        pools, [None, *projections], study.ranks, study.n_terms, n_draws, seed, n_before=n_before
    )


def _lacking(source: Reweighted) -> Array:
    return np.hstack([source.unidentified, source.separated])


def _not_borrowed(study: Study, source: Reweighted) -> Array | None:
    return target_projection(study.root, study.specific, _lacking(source))


def _rules(parts: Parts, corrections: list[Array]) -> Rules:
    study, pool = parts.study, parts.carried.target
    lacking = [_lacking(source) for source in parts.sources]
    design = np.ascontiguousarray(whiten(pool.matrix[:, : study.n_terms], study.root))
    share, means = pool.weights / pool.n_rows, [t.pool_mean for t in parts.nuisances.transports]
    means += [fitted_mean(study.family, source, pool.offset) for source in study.fitted]
    silent = [silent_directions(source, design, study.target.weights) for source in study.fitted]
    return Rules(
        design=design,
        share=share,
        offset=pool.offset,
        means=np.column_stack(means),
        corrections=np.column_stack(corrections + [np.zeros(study.n_terms)] * len(study.fitted)),
        lacking=lacking + [np.hstack(pair) for pair in silent],
        n_omitted=[0] * len(lacking) + [omitted.shape[1] for omitted, _ in silent],
    )


def _with_row_errors(library: Library, parts: Parts, pools: list[Pool], seed: int) -> Library:
    """Add the variance of independent rows to each source that was cross-fitted by row.

    Its learners saw every cluster, so a cluster's residuals sum to almost nothing.
    """
    errors = []
    for pool in pools:
        if pool.labeled and pool.first and parts.nuisances.transports[pool.first - 1].by_row:
            rows = np.linalg.qr(pool.influence(slice(None))[:, 0], mode="r")
            errors.append((pool.first, (rows - rows @ library.unborrowed[pool.first])[:, None]))
    rng = generator(seed, Stream.NORMAL_DRAWS, 0, 1)
    return with_errors(library, errors, rng) if errors else library


def _with_fitted_errors(
    library: Library, study: Study, rules: Rules, columns: Columns, turn: Array, seed: int
) -> Library:
    errors = []
    for k in np.argsort(library.ranks)[len(study.domains) :].tolist():
        rows = equation_errors(study.family, study.fitted[k - len(study.domains)], rules)
        if columns.inverses is not None:
            rows = rows @ (turn @ columns.inverses[k - 1]).T
        errors.append((k, (rows - rows @ library.unborrowed[k])[:, None]))
    return with_errors(library, errors, generator(seed, Stream.NORMAL_DRAWS, 0))


def _sizes(parts: Parts) -> Array:
    """Give each source's labels; where a table does not say, as many as the others have."""
    sizes = np.array(
        [s.effective_size for s in parts.sources] + [s.n_labeled for s in parts.study.fitted]
    )
    known = ~np.isnan(sizes)
    return np.where(known, sizes, sizes[known].mean() if known.any() else 1.0)


def _metric(
    parts: Parts, rules: Rules, columns: Columns, target: Array, outlying: Array
) -> tuple[Array, Array, Array]:
    """Give the turn to the final coordinates, and there the labels' information and score at β̂₀.

    With a link, all three come from a quadratic expansion at the pilot, which is steadier than β̂₀.
    """
    study, family, sample = parts.study, parts.study.family, parts.sample
    if family.linear:
        return np.eye(len(target)), parts.regression.gram, 0 * target
    center = pilot(study, sample, parts.regression, columns, np.where(outlying, 0.0, _sizes(parts)))
    turn = metric_root(study, rules.design, center)
    mean, design = family.mean(sample.design @ center + sample.offset), whiten(sample.design, turn)
    gram = information(design, sample.share * family.variance(mean))
    score = (sample.share * (sample.outcome - mean)) @ design
    return turn, gram, score + gram @ turn @ (center - target)


def _pools(
    parts: Parts, rules: Rules, columns: Columns, turn: Array, source_rows: list[Array]
) -> list[Pool]:
    """Give the influence rows: of the target's labels, of all its rows, and of each source."""
    study, regression = parts.study, parts.regression
    maps = None if columns.inverses is None else (turn @ columns.inverses).mT

    def pool_influence(rows: Any) -> Array:
        # The mean of Ã(m̂ − g) is minus the correction, so adding that centres the rows.
        out = columns.gaps[rows, :, None] * rules.design[rows, None, :]
        out += rules.corrections.T
        out *= rules.share[rows, None, None]
        return out if maps is None else (out.transpose(1, 0, 2) @ maps).transpose(1, 0, 2)

    pools = [
        labeled_pool(regression.units, 0, regression.influence @ turn.T),
        Pool(study.target.units, 1, len(rules.lacking) + 1, pool_influence),
    ]
    if maps is not None:
        source_rows = [rows @ maps[i] for i, rows in enumerate(source_rows)]
    return [pool for pool in pools if len(pool.units)] + _source_pools(study, source_rows)


def _source_pools(study: Study, rows: list[Array]) -> list[Pool]:
    by_rank = sorted(enumerate(study.sources), key=lambda pair: pair[1].rank)
    return [labeled_pool(d.units[: d.n_labeled], i + 1, rows[i]) for i, d in by_rank]


def _source_noise(parts: Parts, columns: Array) -> float:
    """Give the sources' dispersion about their own columns, weighted to the target."""
    family, dispersions = parts.study.family, []
    for domain, source, column in zip(parts.study.sources, parts.sources, columns, strict=False):
        labeled = slice(domain.n_labeled)
        mean = family.mean(source.design @ column + domain.offset[labeled])
        weights = domain.weights[labeled] * source.ratio
        dispersions.append(family.dispersion(domain.outcome, mean, weights))
    noises, sample = np.array(dispersions + [s.noise for s in parts.study.fitted]), parts.sample
    known = ~np.isnan(noises)
    if known.any():
        mean, median = np.average(noises[known], weights=_sizes(parts)[known]), np.nanmedian(noises)
        # One source in other units would otherwise set the scale for all.
        return float(median if mean > 3 * median > 0 else mean)
    if family.fixed_dispersion:
        return 1.0
    if not 1 < len(sample.outcome) < parts.study.n_terms + 10:
        return np.nan
    # Tables carry no residual variance. The target's residuals from them stand in.
    mean = family.mean(sample.design @ columns.mean(axis=0) + sample.offset)
    return family.dispersion(
        sample.outcome - sample.share @ (sample.outcome - mean), mean, sample.share
    )
