"""From the target's regression and the sources' models to a column for each domain.

A source is not borrowed from where its likelihood has no finite maximum. If that leaves a direction
that no domain estimates, the separated sources estimate it by Firth's method. There are p terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import linalg, special

from guardstats._typing import Array
from guardstats.data.study import Study
from guardstats.estimators.columns.parts import (
    Cause,
    Column,
    Errors,
    Inestimable,
    OutcomeModel,
    Support,
    Transported,
    target_projection,
    unknown_directions,
)
from guardstats.estimators.library.library import REFUTED_ALPHA
from guardstats.models.event_size import in_target_units
from guardstats.models.families import Family
from guardstats.models.newton import (
    Equation,
    Root,
    firth_rows,
    maximum_likelihood,
    project,
    reached_rows,
)
from guardstats.models.regression import Regression
from guardstats.models.rows import Population, Sample


def with_separated_directions(
    study: Study, unidentified: Array, sources: Sequence[Column]
) -> list[Column]:
    """Move the directions that nothing else estimates from each source's separated ones.

    They become its `penalised` directions, and are borrowed. `unidentified`, (p, r), has those of
    which the target's labels say nothing.
    """
    spans = [
        target_projection(study.root, study.specific_axes, c.support.not_estimated())
        for c in sources
    ]
    unknown = unknown_directions(unidentified, spans)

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
    # The traces of U in the other rows would hide the separation.
    sample = sample.take(reached_rows(sample.design))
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


@dataclass(frozen=True)
class TargetImputation:
    """The target's own outcome model, g(Zĉ − cut), from its surrogates.

    `design` is Z, (N, p + k), and `fit` has ĉ. `cut`, (N,), keeps a mean from exceeding all labels.
    `covariance`, (p, p), is the labels' part of the error of the target's equation, by the model.
    """

    design: Array
    cut: Array
    fit: Regression
    covariance: Array


@dataclass(frozen=True)
class Columns:
    """All that a library is built from, whitened by Σ̂.

    Attributes
    ----------
    population, carried, sample : Population, Population, Sample
        The target's rows; those as the learners saw them, with no exposure; and the labeled ones.
    regression : Regression
        The fit to those labels alone. Every column is a step from its coefficients.
    unused_surrogates : tuple of str
        Why `imputed` is None, or leaves some out.
    is_raked : bool
        Whether the labels verify a covariate, and the target's column uses its other rows too.
    """

    population: Population
    carried: Population
    sample: Sample
    regression: Regression
    target: Column
    sources: Sequence[Column]
    imputed: TargetImputation | None = None
    unused_surrogates: tuple[str, ...] = ()
    is_raked: bool = False

    @property
    def imputation(self) -> tuple[Population, Regression]:
        """The target's rows with the terms that its labels were fitted on, and that fit."""
        if self.imputed is None:
            return self.population, self.regression
        offset = self.population.offset - self.imputed.cut
        return Population(self.imputed.design, self.population.weights, offset), self.imputed.fit


def estimate_columns(
    study: Study,
    rows: Population,
    sample: Sample,
    regression: Regression,
    models: Sequence[OutcomeModel],
) -> Columns:
    """Solve mean₀ A(m̂_ℓ − g(Aᵀβ)) + mean_ℓ ŵA(Y − m̂_ℓ) = 0 for each source's β̂_ℓ."""
    if any(model.support.not_estimated().size for model in models):
        regression = regression.levelled(sample, study.constant(study.root))
    origin = regression.coefficients
    sources = _source_columns(study.family, rows, models, sample, origin)
    rootless = [column.support.not_estimated(Cause.ROOTLESS).size > 0 for column in sources]
    spans = [
        target_projection(study.root, study.specific_axes, c.support.not_estimated())
        for c in sources
    ]
    if any(rootless) and unknown_directions(regression.unidentified, spans).size:
        # The outcome model alone has a root, and is better than no answer.
        models = [
            replace(model, correction=np.zeros(study.n_terms)) if has_none else model
            for model, has_none in zip(models, rootless, strict=True)
        ]
        sources = _source_columns(study.family, rows, models, sample, origin)
    sources = with_separated_directions(study, regression.unidentified, sources)
    sharing = [k for k, column in enumerate(sources) if column.penalised.size]
    for k in sharing:
        labels = cast(Sample, models[k].residuals)
        sources[k] = penalised_column(study.family, sources[k], labels, origin, len(sharing))
    population = Population(rows.design, study.target.weights, study.target.offset)
    return Columns(population, rows, sample, regression, labels_column(regression), sources)


def inestimable_in(regression: Regression) -> tuple[Inestimable, ...]:
    """Give the directions that a fit to some labels cannot estimate."""
    return (
        Inestimable(Cause.ABSENT, regression.unidentified),
        Inestimable(Cause.SEPARATED, regression.separated),
    )


def labels_column(regression: Regression) -> Column:
    """Give the column of the fit to the target's labels."""
    identity, inestimable = np.eye(len(regression.coefficients)), inestimable_in(regression)
    return Column(
        step=np.zeros(len(identity)),
        errors=Errors(regression.units, regression.influence, regression.floor),
        transported=None,
        to_coefficients=identity,
        support=Support(inestimable, regression.n_labels / regression.design_effect),
        dispersion=regression.dispersion,
    )


def _trimmed_dispersion(family: Family, sample: Sample, mean: Array, n_labels: int) -> float:
    """Give a source's dispersion without the tail that the target's `n_labels` could all miss.

    They miss a share q of the rows with probability (1 − q)ⁿ. The q at which that is 0.001, or at
    most half, is left out. A source of m rows has seen more only if m > n, so q is multiplied by
    (1 − n/m)₊. The rest is refitted on [1, `mean`], since the tail had pulled that, and the result
    is divided by what such trimming leaves of a normal variance. It is NaN if q is 0.
    """
    if family.fixed_dispersion:
        return 1.0
    tail = min(1 - REFUTED_ALPHA ** (1 / max(n_labels, 1)), 0.5)
    if (share := 1 - tail * (1 - n_labels / len(mean))) >= 1:
        return np.nan
    residuals = (sample.outcome - mean) / np.sqrt(np.maximum(family.variance(mean), 1e-200))
    sizes = np.abs(residuals - np.median(residuals))
    kept = sizes <= np.quantile(sizes, share, method="higher") * (1 + 1e-9)
    outcome, weights, mean = sample.outcome[kept], sample.weights[kept], mean[kept]
    if not weights.sum() > 0:
        return np.nan
    center, x = weights @ outcome / weights.sum(), mean - weights @ mean / weights.sum()
    slope = (weights * x) @ (outcome - center) / max((weights * x) @ x, 1e-300)
    of_normal = special.chdtr(3, special.chdtri(1, 1 - share)) / share
    return family.dispersion(outcome, center + slope * x, weights) / of_normal


def _source_columns(
    family: Family, rows: Population, models: Sequence[OutcomeModel], labels: Sample, origin: Array
) -> list[Column]:
    def column(model: OutcomeModel, root: Root) -> Column:
        own, tails, inestimable = model.residuals, np.full(2, np.nan), model.support.inestimable
        if not isinstance(own, Sample):
            dispersion = trimmed = own
        else:
            mean = family.predict(own, origin + root.step)
            dispersion = family.dispersion(own.outcome, mean, own.weights)
            trimmed = _trimmed_dispersion(family, own, mean, len(labels.outcome))
            if family.edges:
                dispersion = in_target_units(dispersion, own.outcome, labels.outcome)
            losses = (own.outcome - mean) ** 2, family.deviance(own.outcome, mean)
            tails = np.array([np.mean((v / v.mean()) ** 2) if v.any() else np.nan for v in losses])
        return Column(
            step=root.step,
            errors=model.errors,
            transported=Transported(root.gaps, model.correction),
            to_coefficients=root.inverse,
            support=replace(
                model.support,
                inestimable=(*inestimable, Inestimable(Cause.ROOTLESS, root.rootless)),
            ),
            dispersion=dispersion,
            tails=tails,
            trimmed_dispersion=trimmed,
        )

    equations = [
        Equation(
            r.mean, r.correction, r.support.not_estimated(), r.support.not_estimated(Cause.OMITTED)
        )
        for r in models
    ]
    return list(map(column, models, project(family, rows, equations, origin)))
