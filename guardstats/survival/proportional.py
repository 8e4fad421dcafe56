"""A score test of proportional hazards, in which each domain has its own baseline and slopes."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.design.study import Domain, Study
from guardstats.dml.samples import label_rows
from guardstats.fitting.regression import regress
from guardstats.samples.rows import Sample
from guardstats.survival.clock import Clock
from guardstats.survival.hazard import Hazard

_MOST_STEPS, _EVENTS_PER_STEP = 10, 3


def _scores(study: Study, domain: Domain, horizon: float) -> tuple[Array, Array]:
    """Give a domain's units, and their efficient scores, (units, q), for the terms x_j g(t).

    g rises evenly over steps with equally many of its own events. With Z the cells' x_j g, less
    their projection on A, a cell's score is wZ(D − M).
    """
    times, n_steps = np.asarray(domain.times), study.family.terms.start
    n_events = int(domain.outcome @ (times[:, 1] <= horizon))
    terms = study.labeled_design(domain)[:, n_steps:]
    if n_events < 2 * _EVENTS_PER_STEP:
        return domain.units[:0], terms[:0]
    rows, size = (
        label_rows(study, domain, study.root),
        min(n_events // _EVENTS_PER_STEP, _MOST_STEPS),
    )
    family = Hazard(clock=Clock.learn(times, domain.outcome, rows.weights, horizon, size))
    size, terms = family.n_steps, terms - rows.share @ terms
    design = np.hstack([np.full((len(terms), size), size**-0.5), rows.design[:, n_steps:]])
    sample = family.cells(
        Sample(design, rows.outcome, rows.weights, rows.units, rows.offset), times
    )
    cells, fit = sample.design, regress(family, sample, always_firth=False)
    mean, trend = family.predict(sample, fit.coefficients), (cells.step + 0.5) / size - 0.5
    residuals, by_row = sample.weights * (sample.outcome - mean), cells.totals
    terms = terms[: cells.row[-1] + 1]
    cross = by_row(sample.weights * mean * trend, cells.row).T @ terms
    projection = np.linalg.lstsq(cells.gram(sample.weights * mean), cross, rcond=1e-12)[0]
    raw = terms * np.bincount(cells.row, residuals * trend)[:, None]
    scores = raw - by_row(residuals, cells.row) @ projection
    # What is left of a term that the domain holds constant, or with one step, is rounding.
    scores *= (np.ptp(terms, axis=0) > 0) & (size > 1)
    return rows.units[: len(scores)], scores


def proportional_pvalues(study: Study, domains: Sequence[Domain], horizon: float) -> Array:
    """Give P(χ²₁ > U² / V) for each term, (q,), with U the sum of the scores and V its sandwich.

    It is NaN for a term on which the domains say nothing.
    """
    found = [_scores(study, domain, horizon) for domain in domains]
    pvalues = np.full(study.n_terms - study.family.terms.start, np.nan)
    if any(len(units) for units, _ in found):
        units, scores = map(np.concatenate, zip(*found, strict=True))
        for j, column in enumerate(scores.T):
            if (variance := study.sampling.variance(units, column)) > 0:
                pvalues[j] = special.chdtrc(1, column.sum() ** 2 / variance)
    return pvalues
