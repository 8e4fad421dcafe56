"""Borrowing a direction that only separated sources have seen, such as a level with no survivor.

A source is not borrowed from where its likelihood has no finite maximum. If that leaves a direction
that no domain estimates, the separated sources estimate it by Firth's method. There are p terms.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.design.study import Study
from guardstats.dml.columns.parts import Cause, Column, Errors, Inestimable
from guardstats.dml.columns.unborrowed import target_projection, unknown_directions
from guardstats.families.family import Family
from guardstats.fitting.newton import firth_rows, maximum_likelihood
from guardstats.fitting.regression import Regression
from guardstats.samples.rows import Sample


def with_separated_directions(
    study: Study, target: Regression, sources: Sequence[Column]
) -> list[Column]:
    """Move the directions that nothing else estimates from each source's separated ones.

    They become its `penalised` directions, and are borrowed.
    """
    spans = [
        target_projection(study.root, study.specific_axes, c.support.not_estimated())
        for c in sources
    ]
    unknown = unknown_directions(target.unidentified, spans)

    def moved(column: Column) -> Column:
        separated = column.support.not_estimated(Cause.SEPARATED)
        others = tuple(s for s in column.support.inestimable if s.cause is not Cause.SEPARATED)
        specific = np.linalg.qr(study.root @ study.specific_axes)[0]
        rest = np.hstack([specific, *(part.directions for part in others)])
        # Each unknown direction is a sum of separated ones and of the rest, which go first.
        outside = np.eye(len(rest)) - rest @ np.linalg.pinv(rest, 1e-6)
        parts = np.linalg.lstsq(outside @ separated, outside @ unknown, 1e-6)[0]
        axes, sizes, _ = np.linalg.svd(parts)
        needed, spare = np.hsplit(separated @ axes, [np.count_nonzero(sizes > 1e-3)])
        support = replace(
            column.support, inestimable=(*others, Inestimable(Cause.SEPARATED, spare))
        )
        return replace(column, support=support, penalised=needed) if needed.size else column

    return [
        moved(c) if unknown.size and c.support.not_estimated(Cause.SEPARATED).size else c
        for c in sources
    ]


def penalised_column(
    family: Family, column: Column, labels: Sample, origin: Array, n_sharing: int
) -> Column:
    """Fit a source's `labels` in its `penalised` directions U, (p, r), with the rest held.

    The `n_sharing` such sources divide Firth's half event among them, so that their mean is about
    Firth's fit to all their rows. Separated rows have no residual, so the error is the model's:
    φ U(UᵀHU)⁻¹Uᵀ, with H the information of the labels.
    """
    directions = linalg.orth(column.penalised)
    projector = directions @ directions.T
    sample = replace(
        labels,
        design=labels.design @ directions,
        offset=labels.offset + labels.design @ (origin + column.step),
        weights=labels.share * len(labels.outcome),
    )
    sample = firth_rows(family, sample, np.eye(directions.shape[1]), 1 / n_sharing)
    step = maximum_likelihood(family, sample)[0]
    information = family.information(sample, step) * sample.weights.sum()
    dispersion = family.plausible_dispersion(column.dispersion)
    error = np.linalg.solve(np.linalg.cholesky(information / dispersion), directions.T)
    errors, rest = column.errors, np.eye(len(origin)) - projector
    return replace(
        column,
        step=column.step + directions @ step,
        errors=Errors(
            errors.units, errors.influence @ rest, np.vstack([errors.independent @ rest, error])
        ),
        to_coefficients=column.to_coefficients + projector,
    )
