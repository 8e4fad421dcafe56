"""The columns of a survival model: each source's own fit, weighted toward the target's rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import linalg

from guardstats._parallel import in_threads
from guardstats._typing import Array
from guardstats.data.study import Domain, FittedSource, Study
from guardstats.estimators.carriers import Carried, Carrier
from guardstats.estimators.columns.parts import Cause, Column, Errors, Inestimable, Support
from guardstats.estimators.columns.raked import raked_fit
from guardstats.estimators.columns.solve import (
    Columns,
    inestimable_in,
    labels_column,
    with_separated_directions,
)
from guardstats.estimators.columns.sources import (
    Overlap,
    carried_share,
    scaled_ratios,
    target_span,
    unspanned_directions,
)
from guardstats.estimators.learners.crossfit import Nuisances, Transport
from guardstats.estimators.learners.outcome import Constant, OutcomeLearner, Predictor
from guardstats.estimators.learners.propensity import label_rows
from guardstats.models.families import Family
from guardstats.models.regression import Regression, model_covariance, regress
from guardstats.models.rows import Population, Sample
from guardstats.models.sampling import SamplingDesign
from guardstats.survival.clock import EventTiming, Span
from guardstats.survival.hazard import Hazard

# The influence rows of more units than this are kept in single precision, to halve their memory.
_MANY_UNITS = 10_000
# A source's slopes rest on at least this many events each, however short the target's follow-up.
_EVENTS_PER_SLOPE = 10


class HazardCarrier(Carrier):
    """A source is carried by its density ratio alone."""

    refusal = (
        "With status, a source is carried by its density ratio alone, which is not the paper's "
        "way. Leave out outcome_learner, preset='paper' and bias_correction."
    )

    def outcome_learner(self, family: Family) -> OutcomeLearner:
        return _no_learner

    def carry(self, study: Study, nuisances: Nuisances, n_jobs: int | None) -> Carried:
        span, parts = (
            target_span(study),
            list(zip(study.sources, nuisances.transports, strict=True)),
        )
        found = list(in_threads(lambda of: _weighted_fit(study, span, *of), parts, n_jobs))
        return Carried(nuisances, [], [of[1] for of in found], fits=[of[0] for of in found])

    def columns(
        self, study: Study, sample: Sample, regression: Regression, carried: Carried
    ) -> Columns:
        return _hazard_columns(study, study.population(), sample, regression, carried.fits)

    def plain(self, study: Study, source: Domain) -> tuple[Study, Column | None]:
        rows, size = label_rows(study, source, study.root), source.n_labeled
        by_row = replace(rows, units=np.arange(size), sampling=SamplingDesign())
        fit, found, _ = _fit(cast(Hazard, study.family), by_row, np.asarray(source.times), None)
        influence = np.zeros((size, study.n_terms))
        influence[fit.units] = found
        column = replace(labels_column(fit), errors=Errors(rows.units, influence, influence[:0]))
        lends = fit.rank > fit.separated.shape[1] and source.outcome.any()
        step, errors = (
            raked_fit(study, source) if source.is_raked else (fit.coefficients, column.errors)
        )
        return study, replace(column, step=step, errors=errors) if lends else None

    def domain_facts(self, study: Study, domain: Domain) -> dict[str, Any]:
        """Count the patients, and their events and time at risk up to the horizon."""
        family = cast(Hazard, study.family)
        times, clock = np.asarray(domain.times), family.clock
        covered = clock.covers(times[:, 1])
        return {
            "n_events": domain.outcome @ covered,
            "n_patients": domain.starts[: domain.n_labeled].sum(),
            "n_late_events": domain.outcome @ (~covered & (times[:, 1] > clock.horizon)),
            "n_late_entries": domain.starts[: domain.n_labeled]
            @ (1 * (times[:, 0] > clock.knots[0])),
            "n_zero_times": (times[:, 0] == times[:, 1]).sum(),
            "time_at_risk": np.diff(np.clip(times, clock.knots[0], clock.horizon)).sum(),
            "last_time": times[:, 1].max(initial=0),
        }

    def timing(self, study: Study, columns: Columns) -> EventTiming | None:
        family, target, cells = cast(Hazard, study.family), study.target, columns.sample
        if len(cells.outcome) == 0 or family.strata:
            return None
        means = family.predict(cells, columns.regression.coefficients)
        return EventTiming.of(family.clock, cells, means, np.asarray(target.times), target.outcome)


def _no_learner(x: Array, y: Array, weights: Array | None, units: Array, seed: int) -> Predictor:
    """Stand in for the outcome learner, which a time to an event does without."""
    return Constant(np.nan)


def _weighted_fit(
    study: Study, span: Array, source: Domain, transport: Transport
) -> tuple[Column, Overlap]:
    """Give β̂_u + s(β̂_w − β̂_u), from the fits without and with ŵ; a step needs an event.

    The two have one limit if the working model is right, and β̂_u is the more precise. So, as James
    and Stein would, s = (1 − tr JV / dᵀJd)₊ for their difference d, whose covariance is V. If the
    model is wrong, s tends to 1. Under poor overlap the variance is at least the model's for β̂_w.
    A source that was reviewed only in part gives its raked fit, as it is.
    """
    family, rows = cast(Hazard, study.family), label_rows(study, source, study.root)
    overlap = scaled_ratios(study, span, source, transport, rows.share)[1]
    times = np.asarray(source.times)
    if source.is_raked:
        coefficients, errors = raked_fit(study, source)
        column = labels_column(_fit(family, rows, times, None)[0])
        return replace(column, step=coefficients, errors=errors.by_unit(), carried=0.0), overlap
    window = _window(family, times, rows) if study.target.n_labeled else None
    plain, influence, _ = _fit(family, rows, times, window)
    weighted = replace(rows, weights=rows.weights * np.maximum(overlap.ratio, 1e-12))
    fit, of_gap, sample = _fit(family, weighted, times, window)
    gap = fit.coefficients - plain.coefficients
    of_gap -= influence

    def size(rows: Array) -> float:
        return float(np.vdot(study.sampling.covariance(fit.units, rows), fit.gram))

    share = carried_share(gap, study.sampling.covariance(fit.units, of_gap), fit.gram)
    influence += share * of_gap
    if overlap.trouble and fit.rank:
        least = np.vdot(model_covariance(sample, fit), fit.gram)
        influence *= np.sqrt(max(least / max(size(influence), 1e-300), 1.0))
    column = Column(
        step=plain.coefficients + share * gap,
        errors=Errors(fit.units, influence, np.zeros((0, study.n_terms))),
        transported=None,
        to_coefficients=np.eye(study.n_terms),
        support=Support(inestimable_in(fit), overlap.effective_size, bool(overlap.trouble)),
        dispersion=1.0,
        carried=share,
    )
    return column, overlap


def _window(family: Hazard, times: Array, rows: Sample) -> Span | None:
    """Give the time that the target was seen, widened until the source has enough events in it.

    Give None if that leaves out none of them.
    """
    exits = times[(rows.outcome > 0) & family.clock.covers(times[:, 1]), 1]
    first, last = family.first_time, family.last_time
    distances = np.sort(np.maximum(first - exits, exits - last).clip(min=0))
    least = _EVENTS_PER_SLOPE * (rows.design.shape[1] - family.n_steps)
    if not 0 < least < len(exits) or (margin := distances[least - 1]) == distances[-1]:
        return None
    return first - margin * (1 + 1e-9), last + margin * (1 + 1e-9)


def _fit(
    family: Hazard, rows: Sample, times: Array, window: Span | None
) -> tuple[Regression, Array, Sample]:
    """Give the fit, its influence rows in the place of its scores, and its cells.

    Hazard ratios change with time, so the slopes b are those within the `window`, wherever it has
    them. The steps a are then fitted to all the follow-up. With J the information, a change Δ in
    the slopes' influence moves theirs by −ΔJ_ba J_aa⁻¹.
    """
    sample = family.cells(rows, times, only_with_events=True)
    fit, size = regress(family, sample, always_firth=False), family.n_steps
    coefficients, influence = fit.coefficients.copy(), fit.influence
    if window is not None and len(sample.outcome):
        inside = (times[:, 1] >= window[0]) & (times[:, 0] <= window[1])
        seen = replace(rows, outcome=rows.outcome * (times[:, 1] <= window[1])).take(inside)
        cells = family.cells(seen, np.clip(times[inside], *window), only_with_events=True)
        within = regress(family, cells, always_firth=False)
        unknown = np.hstack([within.unidentified, within.separated])[size:]
        axes, sizes, _ = np.linalg.svd(unknown, full_matrices=False)
        known = np.eye(len(unknown)) - (axes * (sizes > 1e-3)) @ axes.T
        change = -influence[:, size:]
        change[np.searchsorted(fit.units, within.units)] += within.influence[:, size:]
        change = change @ known
        to_steps = np.linalg.lstsq(fit.gram[:size, :size], fit.gram[:size, size:], 1e-12)[0]
        influence += np.hstack([-change @ to_steps.T, change])
        coefficients[size:] += known @ (within.coefficients - coefficients)[size:]
        coefficients[:size] += _relevelled(family, sample, fit.coefficients, coefficients)
    kind = np.float32 if len(fit.units) > _MANY_UNITS else float
    fit = replace(fit, coefficients=coefficients, scores=fit.scores[:0].copy())
    return fit, influence.astype(kind, copy=False), sample


def _relevelled(family: Hazard, cells: Sample, old: Array, new: Array) -> Array:
    """Give the change in the whitened steps, (K,), after which `new` expects as many events."""
    step, size = cells.design.step, family.n_steps
    before, after = (
        np.bincount(step, cells.weights * family.predict(cells, coefficients), size) + 1e-300
        for coefficients in (old, new)
    )
    unit = np.ones(size)
    unit[step] = cells.design @ (1.0 * (np.arange(len(old)) < size))
    return np.log(before / after) / unit


def _published_fit(study: Study, source: FittedSource, rows: Array) -> Column:
    """Project a Cox model's linear predictor Zγ on the whitened terms z, (N, p − K).

    The slopes are mean₀ zZᵀγ. It lends no step, and no direction that its terms do not span.
    """
    n_steps, weights = study.family.terms.start, study.target.weights
    slopes, (of_steps, of_slopes) = rows[:, n_steps:], np.vsplit(np.eye(study.n_terms), [n_steps])
    strata, centred = cast(Hazard, study.family).strata_of(rows), source.design.astype(float)
    for own in (strata == s for s in np.unique(strata)):
        centred[own] -= np.average(centred[own], axis=0, weights=weights[own])
    to_slopes = (centred.T * weights) @ slopes @ of_slopes / len(rows)
    omitted, unknown = unspanned_directions(replace(source, design=centred), slopes, weights)
    inestimable = (
        Inestimable(Cause.ABSENT, of_steps.T),
        Inestimable(Cause.OMITTED, of_slopes.T @ omitted),
        Inestimable(Cause.UNESTIMATED, of_slopes.T @ unknown),
    )
    errors = source.errors @ to_slopes
    return Column(
        step=source.params @ to_slopes,
        errors=Errors(np.zeros(0, dtype=int), errors[:0], errors),
        transported=None,
        to_coefficients=np.eye(study.n_terms),
        support=Support(inestimable, source.n_labeled),
        dispersion=1.0,
    )


def _hazard_columns(
    study: Study, rows: Population, sample: Sample, regression: Regression, fits: Sequence[Column]
) -> Columns:
    """Measure each source from the target's fit, in the directions that it lends."""
    constant, sources = np.asarray(study.constant(study.root)), []
    regression = regression.levelled(sample, constant)
    published = [_published_fit(study, source, rows.design) for source in study.fitted]
    # Labels with no event say nothing of a ratio. A separated source's fit is Firth's already.
    unknown = regression.unidentified if sample.outcome.any() else np.eye(study.n_terms)
    for column in with_separated_directions(study, unknown, [*fits, *published]):
        step, missing = (
            column.step - regression.coefficients,
            linalg.orth(column.support.not_estimated()),
        )
        sources.append(replace(column, step=step - missing @ (step @ missing)))
    return Columns(rows, rows, sample, regression, labels_column(regression), sources)
