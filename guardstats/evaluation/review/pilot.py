"""What the labels in hand, the sources' above all, foretell of the target's N outcomes."""

from dataclasses import dataclass, replace

import numpy as np

from guardstats._typing import Array
from guardstats.design.study import Study
from guardstats.dml.learners.propensity import label_shares
from guardstats.exceptions import InputError
from guardstats.families.family import FAMILIES, Family
from guardstats.fitting.regression import regress
from guardstats.samples.rows import Sample

# More labels than these foretell no better.
_MOST_LABELS = 50_000
# With this many labels for each term, a first wave tells more than a fitted source does.
_LABELS_PER_TERM = 10
_LEAST_RESIDUALS = 5


@dataclass(frozen=True)
class Pilot:
    """The `mean`, (N,), that a fit can learn from the terms and surrogates, and what is left.

    `variance`, (N,), is E[(Y − mean)² | all that is known of the row]; if not `scaled`, only up to
    a factor. `correlation` is between two residuals of one cluster.
    """

    mean: Array
    variance: Array
    correlation: float = 0.0
    scaled: bool = True

    @classmethod
    def of(cls, study: Study) -> "Pilot":
        """Learn from the labeled rows, or where those are few, from the fitted sources."""
        is_few = study.target.n_labeled < _LABELS_PER_TERM * study.n_terms
        return _of_fits(study) if study.fitted and is_few and not study.sources else _of_rows(study)


def _of_fits(study: Study) -> Pilot:
    family, offset = study.family, study.target.offset
    mean = np.mean([family.mean(s.design @ s.params + offset) for s in study.fitted], axis=0)
    known = [source.noise for source in study.fitted if source.noise > 0]
    noise = 1.0 if family.fixed_dispersion or not known else float(np.median(known))
    variance = noise * family.variance(mean) * np.ones(len(mean))
    return Pilot(mean, variance, scaled=bool(known) or not family.linear)


def _fitted(family: Family, labels: Sample, x: Array, offset: Array) -> tuple[Array, Array]:
    """Fit the `labels`, with a constant, and give the mean in them and in the rows `x`."""
    center, spread = labels.design.mean(axis=0), labels.design.std(axis=0)
    spread = np.where(spread > 1e-12 * np.abs(center), spread, np.inf)
    standard = (labels.design - center) / spread
    values, vectors = np.linalg.eigh(standard.T @ standard / len(standard))
    to_white = (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T / spread
    design = np.column_stack([np.ones(len(standard)), (labels.design - center) @ to_white.T])
    if len(design) < design.shape[1] + _LEAST_RESIDUALS:
        raise InputError(
            f"There are {len(design)} label(s), too few to plan from. Add a source, or first label "
            f"{max(30, _LABELS_PER_TERM * design.shape[1])} rows at random, and plan from those."
        )
    coefficients = regress(family, replace(labels, design=design)).coefficients
    slopes, own = coefficients[1:] @ to_white, design @ coefficients
    # Far outside the labels' range, a prediction would draw the whole budget.
    linear = np.clip(coefficients[0] + x @ slopes - center @ slopes, own.min(), own.max())
    return family.mean(own + labels.offset), family.mean(linear + offset)


def _pooled_labels(study: Study) -> tuple[Sample, Array, Array]:
    """Give every domain's labels as independent rows, with their domains and their units."""
    stride = sum(domain.n_labeled for domain in study.domains) // _MOST_LABELS + 1
    parts = []
    for k, domain in enumerate(study.domains):
        rows = np.flatnonzero(domain.units[: domain.n_labeled] % stride == 0)
        weights = label_shares(study, domain)[rows] * domain.n_labeled
        about = domain.outcome[rows], weights, domain.offset[rows], domain.units[rows]
        parts.append((domain.matrix[rows], *about, np.full(len(rows), k)))
    x, outcome, weights, offset, units, domains = map(np.concatenate, zip(*parts, strict=True))
    if len(outcome) < 2 or np.ptp(outcome) == 0:
        raise InputError(
            "A plan needs outcomes to go by, and the labels in hand are none, or all alike. Add a "
            "source, or first label some rows at random, and plan from those."
        )
    return Sample(x, outcome, weights / weights.mean(), np.arange(len(x)), offset), domains, units


def _of_rows(study: Study) -> Pilot:
    """Regress on the terms and surrogates for m, and on every column for m*.

    The variance is v + (m* − m)². For an event, v is m*(1 − m*). Otherwise √v is proportional to a
    log-linear fit of the absolute residuals.
    """
    (labels, domains, units), target = _pooled_labels(study), study.target
    family, known = study.imputer, np.union1d(np.arange(study.n_terms), target.features)
    used = [*range(study.n_terms), *(j for s in study.surrogates for j in s.every_column)]
    (_, mean), (own, full) = (
        _fitted(
            family, replace(labels, design=labels.design[:, j]), target.matrix[:, j], target.offset
        )
        for j in (used, known)
    )
    # The sources' levels differ, which is no part of the target's noise.
    counts, residuals = np.maximum(np.bincount(domains), 1), labels.outcome - own
    if family.linear:
        residuals -= (np.bincount(domains, residuals) / counts)[domains]
    if family.fixed_dispersion:
        in_labels, variance = family.variance(own), family.variance(full)
    else:
        x = np.column_stack([labels.design[:, known], family.link(own)])
        sizes = np.abs(residuals) / (np.abs(residuals).mean() or 1.0)
        new = np.column_stack([target.matrix[:, known], family.link(full)])
        sample = replace(labels, design=x, outcome=sizes, offset=np.zeros(len(x)))
        in_labels, variance = (v**2 for v in _fitted(FAMILIES["poisson"], sample, new, 0 * full))
        factor = labels.weights @ residuals**2 / (labels.weights @ in_labels)
        variance *= factor * len(x) / max(len(x) - len(known), _LEAST_RESIDUALS)
    standard = residuals / np.sqrt(in_labels)
    return Pilot(mean, variance + (full - mean) ** 2, _correlation(standard, units))


def _correlation(residuals: Array, units: Array) -> float:
    """Give the mean product of two residuals in a cluster, over their mean square: 0 to 1."""
    sizes, squares = np.bincount(units), residuals @ residuals
    if not (pairs := sizes @ (sizes - 1)) * squares:
        return 0.0
    products = (np.bincount(units, residuals) ** 2).sum() - squares
    return float(np.clip(products / pairs / (squares / len(residuals)), 0, 1))
