"""From the columns to the library: one metric, one covariance, and the draws."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._arguments import Stream, generator
from guardstats._typing import Array
from guardstats.data.study import Study
from guardstats.estimators.averages import firth_pull
from guardstats.estimators.columns.parts import Column, Errors, target_projection
from guardstats.estimators.columns.solve import Columns, TargetImputation
from guardstats.estimators.library.agreement import (
    outlying_sources,
    pilot,
    source_dispersion,
    source_tails,
    source_variances,
)
from guardstats.estimators.library.covariance import (
    InfluenceRows,
    accumulate,
    labeled_rows,
    scaled_rows,
)
from guardstats.estimators.library.derived import centred, stratum_totals, with_errors
from guardstats.estimators.library.library import (
    Draws,
    Library,
    SourceFacts,
    SurrogateGain,
    TargetLabels,
    TargetRows,
)
from guardstats.models.families import Expansion, Family
from guardstats.models.geometry import whiten
from guardstats.models.matrices import divided
from guardstats.models.rows import Population, Sample


def assemble_library(
    study: Study,
    columns: Columns,
    n_draws: int,
    seed: int,
    n_jobs: int | None = None,
) -> Library:
    """Form B̂, its covariance C and the draws, in the working model's metric."""
    family, regression, constant = study.family, columns.regression, study.constant(study.root)
    variances = source_variances(columns)
    dispersion = source_dispersion(family, columns, variances)
    outlying = outlying_sources(family, columns, dispersion, constant)
    # Where the labels say nothing, β̂₀ is put among the sources, so that no offset is large.
    steps = np.reshape([source.step for source in columns.sources], (-1, study.n_terms))
    middle = steps[~outlying].sum(axis=0) / max(np.count_nonzero(~outlying), 1)
    filler = regression.unidentified @ regression.unidentified.T @ middle
    alone = regression.coefficients + filler
    expansion = family.expand(
        columns.population,
        columns.sample,
        alone,
        lambda: pilot(family, columns, outlying, constant),
    )

    to_metric = expansion.to_metric
    root, identity = to_metric @ study.root, np.eye(study.n_terms)
    every = [column.in_metric(to_metric) for column in (columns.target, *columns.sources)]
    projections = [
        target_projection(root, study.specific_axes, c.support.not_estimated()) for c in every[1:]
    ]
    unborrowed = np.array(
        [identity, *(np.zeros_like(identity) if p is None else p for p in projections)]
    )
    offsets = np.vstack(
        [np.zeros_like(alone), (steps - filler - columns.target.step) @ to_metric.T]
    )
    offsets -= np.einsum("kpq,kq->kp", unborrowed, offsets)

    ranks, errors = study.ranks, [column.errors for column in every]
    maps = [column.to_coefficients.T for column in every]
    independent = [of.independent @ to for of, to in zip(errors, maps, strict=True)]
    by_target = _label_rows(errors, [0], maps)
    if any(column.transported for column in every):
        by_target.append(
            _transport_rows(study, columns.carried, every[: len(every) - bool(study.pooled)])
        )
    by_sources = _label_rows(errors, _sources_by_rank(study), maps)
    row_sets = [scaled_rows(row_set, study.sampling) for row_set in by_target + by_sources]
    moments = accumulate(
        row_sets, [None, *projections], ranks, study.n_terms, n_draws, seed, n_jobs
    )
    shifts = moments.shifts.mT
    drawn = offsets + shifts - shifts[:, :1]
    own, level = alone + columns.target.step, study.constant(root)
    pull = firth_pull(family, columns.sample, own, columns)
    library = Library(
        root=root,
        target=to_metric @ own,
        offsets=offsets.T,
        covariance=moments.covariance,
        uncertainty=np.einsum("kplp->kl", moments.covariance),
        draws=Draws(moments.uncertainty, drawn @ drawn.mT, shifts=shifts),
        ranks=ranks,
        unborrowed=unborrowed,
        constant=level,
        pull=np.zeros_like(own) if level is None else pull * level,
        labels=_target_labels(family, columns, expansion),
        sources=SourceFacts(
            np.append(False, outlying),
            dispersion,
            study.periods,
            source_tails(columns),
            variances,
        ),
    )
    library = centred(library, row_sets, study.sampling, seed)
    if columns.imputed is not None:
        unlabeled = _without_target_labels(study, row_sets, n_jobs)
        gain = _surrogate_gain(columns, columns.imputed, to_metric, unlabeled, independent)
        imputers = columns.imputed.design[:, study.n_terms :]
        library = replace(library, surrogates=gain, imputers=imputers)
    unowned = [
        (k, _in_columns(k, independent[k], unborrowed))
        for k in np.argsort(ranks).tolist()
        if independent[k].size
    ]
    library = with_errors(library, unowned, generator(seed, Stream.NORMAL_DRAWS, 0))
    if not columns.is_raked:
        return library
    own = np.einsum("kpkq->kpq", library.covariance).copy()
    variance = float(np.trace(to_metric @ regression.covariance @ to_metric.T))
    gain = SurrogateGain(every[0].step, variance, np.zeros_like(identity), own)
    return replace(library, surrogates=gain)


def _target_labels(family: Family, columns: Columns, expansion: Expansion) -> TargetLabels:
    """Give what later stages need of the target's regression, in the expansion's metric."""
    regression, from_metric = columns.regression, np.linalg.inv(expansion.to_metric)
    fixed = 1 - regression.rank / max(regression.n_labels, regression.rank, 1)
    rows_per_label = regression.n_rows / regression.n_labels if regression.n_labels else 1.0
    return TargetLabels(
        count=regression.n_labels,
        information=expansion.information * rows_per_label,
        score=expansion.score * rows_per_label,
        own_information=from_metric.T @ regression.gram @ from_metric * rows_per_label,
        mean_square=fixed if family.fixed_dispersion else regression.mean_square,
        degrees_of_freedom=columns.imputation[1].degrees_of_freedom,
        unidentified=np.linalg.qr(expansion.to_metric @ regression.unidentified)[0],
        design_effect=regression.design_effect,
    )


def target_rows(study: Study, sample: Sample, library: Library) -> TargetRows | None:
    """Put the target's labels in the library's coordinates, unless the model is linear."""
    if study.family.linear or len(sample.outcome) == 0:
        return None
    design = divided(sample.design, whiten(library.root, study.root))
    offset, weights = sample.offset + design @ library.target, sample.share * len(sample.outcome)
    sample = replace(sample, design=design, offset=offset, weights=weights)
    return TargetRows(study.family, sample)


def _without_target_labels(
    study: Study, row_sets: list[InfluenceRows], n_jobs: int | None
) -> Array:
    """Give C, (k, p, k, p), from all rows but the target's labels, with all directions borrowed."""
    rest, size = [s for s in row_sets if not (s.labeled and s.first == 0)], len(study.labels)
    found = accumulate(rest, [None] * size, study.ranks, study.n_terms, 0, 0, n_jobs).covariance
    totals = stratum_totals(rest, study.sampling, size, study.n_terms)
    return found - np.tensordot(totals, totals, (0, 0))


def _surrogate_gain(
    columns: Columns,
    model: TargetImputation,
    to_metric: Array,
    rest: Array,
    independent: Sequence[Array],
) -> SurrogateGain:
    """Split the errors. `rest` is C′, without the target's labels.

    Sampling the target's rows gives β̂₀ an error u, with the covariance C′₀₀. A source has u only as
    far as it is carried, so the shared error is au, with a the sources' mean of tr C′_ℓ0 / tr C′₀₀.
    A column's own covariance is that of its difference from au, C′_ℓℓ − aC′_ℓ0 − aC′_0ℓ + a²C′₀₀,
    plus any that no unit carries. The target keeps (1 − a)²C′₀₀, and the rest counts as shared.
    """
    of_rows, cross = rest[0, :, 0], rest[:, :, 0]
    loadings = np.einsum("kpp->k", cross)[1:] / max(np.trace(of_rows), 1e-300)
    loading = np.clip(loadings.sum() / max(len(loadings), 1), 0, 1)
    own = np.einsum("kpkq->kpq", rest) - loading * (cross + cross.mT) + loading**2 * of_rows
    shared = of_rows - own[0]
    own += np.array([rows.T @ rows for rows in independent])
    to_coefficients = to_metric @ columns.target.to_coefficients
    own[0] = to_coefficients @ model.covariance @ to_coefficients.T + of_rows - shared
    alone = float(np.trace(to_metric @ columns.regression.covariance @ to_metric.T))
    return SurrogateGain(to_metric @ columns.target.step, alone, shared, own)


def _in_columns(k: int, rows: Array, unborrowed: Array) -> Array:
    """Give an error of domain k, (r, p), in the columns from k on that it moves: (r, ·, p)."""
    if k == 0:
        return np.einsum("rp,kpq->rkq", rows, unborrowed)
    return (rows - rows @ unborrowed[k])[:, None]


def _sources_by_rank(study: Study) -> list[int]:
    return np.argsort(study.ranks)[1:].tolist()


def _label_rows(
    errors: Sequence[Errors], which: list[int], maps: Sequence[Array]
) -> list[InfluenceRows]:
    """Give the influence rows of some domains' labels, each times its map."""
    own = ((k, errors[k]) for k in which if len(errors[k].units))
    return [labeled_rows(e.units, k, e.influence, maps[k]) for k, e in own]


def _transport_rows(study: Study, rows: Population, columns: Sequence[Column]) -> InfluenceRows:
    """Give the influence of each target row on the columns that average over it."""
    parts = [column.transported for column in columns if column.transported is not None]
    first = len(columns) - len(parts)
    corrections = np.array([part.correction for part in parts])
    maps = np.array(
        [
            column.to_coefficients
            if part.to_column is None
            else column.to_coefficients @ part.to_column
            for column, part in zip(columns[first:], parts, strict=True)
        ]
    ).mT
    is_identity = (maps == np.eye(study.n_terms)).all()

    def influence(some: Any) -> Array:
        # The mean of A(m̂ − g) is minus the correction, so adding that centres the rows.
        out = (
            np.column_stack([part.gaps[some] for part in parts])[:, :, None]
            * rows.design[some, None]
        )
        out += corrections
        out *= rows.share[some, None, None]
        return out if is_identity else (out.transpose(1, 0, 2) @ maps).transpose(1, 0, 2)

    return InfluenceRows(study.target.units, first, len(columns), influence)
