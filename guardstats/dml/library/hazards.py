"""The columns of a survival model: each source's own fit, weighted toward the target's rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.design.study import Domain, FittedSource, Study
from guardstats.dml.crossfit import Transport
from guardstats.dml.learners.outcome import Constant, Predictor
from guardstats.dml.library.column import Cause, Column, Errors, Silence, Voice
from guardstats.dml.library.columns import Columns, labels_column, silences_of
from guardstats.dml.library.fitted import silent_directions
from guardstats.dml.library.reweighting import Overlap, scaled_ratios
from guardstats.dml.library.separated import with_separated_directions
from guardstats.dml.samples import label_rows
from guardstats.families.hazard import Hazard
from guardstats.families.regression import Regression, model_covariance, regress
from guardstats.families.sample import Population, Sample

# The influence rows of more units than this are kept in single precision, to halve their memory.
_MANY_UNITS = 10_000


def no_learner(x: Array, y: Array, weights: Array | None, units: Array, seed: int) -> Predictor:
    """Stand in for the outcome learner, which a time to an event does without."""
    return Constant(np.nan)


def weighted_fit(
    study: Study, span: Array, source: Domain, transport: Transport
) -> tuple[Column, Overlap]:
    """Give β̂_u + s(β̂_w − β̂_u), from the fits without and with ŵ; a step needs an event.

    The two have one limit if the working model is right, and β̂_u is the more precise. So, as James
    and Stein would, s = (1 − tr JV / dᵀJd)₊ for their difference d, whose covariance is V. If the
    model is wrong, s tends to 1. Under poor overlap the variance is at least the model's for β̂_w.
    """
    family, rows = cast(Hazard, study.family), label_rows(study, source, study.root)
    overlap = scaled_ratios(study, span, source, transport, rows.share)[1]
    sample = family.cells(rows, np.asarray(source.times), only_with_events=True)
    plain, influence = _fit(family, sample)
    ratio = np.maximum(overlap.ratio, 1e-12)
    sample = replace(sample, weights=sample.weights * ratio[sample.labels])
    fit, of_gap = _fit(family, sample)
    gap = fit.coefficients - plain.coefficients
    of_gap -= influence

    def size(rows: Array) -> float:
        return float(np.vdot(study.sampling.covariance(fit.units, rows), fit.gram))

    share = max(1 - size(of_gap) / max(float(gap @ fit.gram @ gap), 1e-300), 0.0)
    influence += share * of_gap
    if overlap.trouble and fit.rank:
        least = np.vdot(model_covariance(sample, fit), fit.gram)
        influence *= np.sqrt(max(least / max(size(influence), 1e-300), 1.0))
    column = Column(
        step=plain.coefficients + share * gap,
        errors=Errors(fit.units, influence, np.zeros((0, study.n_terms))),
        transported=None,
        to_coefficients=np.eye(study.n_terms),
        voice=Voice(silences_of(fit), overlap.effective_size, bool(overlap.trouble)),
        dispersion=1.0,
    )
    return column, overlap


def _fit(family: Hazard, sample: Sample) -> tuple[Regression, Array]:
    """Give the fit, and its influence rows in the place of its scores."""
    fit = regress(family, sample, always_firth=False)
    kind = np.float32 if len(fit.units) > _MANY_UNITS else float
    return replace(fit, scores=fit.scores[:0].copy()), fit.influence.astype(kind, copy=False)


def _published_fit(study: Study, source: FittedSource, rows: Array) -> Column:
    """Project a Cox model's linear predictor Zγ on the whitened terms z, (N, p − K).

    The slopes are mean₀ zZᵀγ. It lends no step, and no direction that its terms do not span.
    """
    n_steps, weights = study.family.n_steps, study.target.weights
    slopes, (of_steps, of_slopes) = rows[:, n_steps:], np.vsplit(np.eye(study.n_terms), [n_steps])
    centred = source.design - np.average(source.design, axis=0, weights=weights)
    to_slopes = (centred.T * weights) @ slopes @ of_slopes / len(rows)
    omitted, unknown = silent_directions(replace(source, design=centred), slopes, weights)
    silences = (
        Silence(Cause.ABSENT, of_steps.T),
        Silence(Cause.OMITTED, of_slopes.T @ omitted),
        Silence(Cause.UNESTIMATED, of_slopes.T @ unknown),
    )
    errors = source.errors @ to_slopes
    return Column(
        step=source.params @ to_slopes,
        errors=Errors(np.zeros(0, dtype=int), errors[:0], errors),
        transported=None,
        to_coefficients=np.eye(study.n_terms),
        voice=Voice(silences, source.n_labeled),
        dispersion=1.0,
    )


def hazard_columns(
    study: Study, rows: Population, sample: Sample, regression: Regression, fits: Sequence[Column]
) -> Columns:
    """Measure each source from the target's fit, in the directions that it lends."""
    constant, sources = np.asarray(study.constant(study.root)), []
    regression = regression.levelled(sample, constant)
    if not study.sources:
        # The clock is then the target's own, and Firth's half event in each step is all bias.
        n_events = sample.outcome.sum()
        pull = np.log((2 * n_events + study.family.n_steps) / (2 * n_events + 1))
        regression = replace(regression, coefficients=regression.coefficients - pull * constant)
    published = [_published_fit(study, source, rows.design) for source in study.fitted]
    # A separated source's fit is Firth's already.
    for column in with_separated_directions(study, regression, [*fits, *published]):
        step, silent = column.step - regression.coefficients, linalg.orth(column.voice.silent())
        sources.append(replace(column, step=step - silent @ (step @ silent)))
    return Columns(rows, rows, sample, regression, labels_column(regression), sources)
