"""Neyman's allocation of labels: what a pilot foretells, what each unit adds, and its chance."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy import optimize, special

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.sample.domains import as_list
from guardstats.data.study import Study
from guardstats.estimators.columns.raked import Completions
from guardstats.estimators.learners.propensity import label_shares
from guardstats.exceptions import InputError
from guardstats.models.families import FAMILIES, Family
from guardstats.models.geometry import whiten
from guardstats.models.newton import maximum_likelihood
from guardstats.models.raking import Review
from guardstats.models.regression import regress
from guardstats.models.rows import Sample

# More labels than these foretell no better.
_MOST_LABELS = 50_000
# With this many labels for each term, a first wave tells more than a fitted source does.
_LABELS_PER_TERM = 10
_LEAST_RESIDUALS = 5
# This share of a budget is spread evenly, so that sources that mislead cost precision only.
_EVEN_SHARE = 0.25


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


@dataclass(frozen=True)
class Aims:
    """With the chances π, the variances are `of_labels` @ (1 / π) + `of_rows`: (q, u), (q,)."""

    name: str
    of_labels: Array
    of_rows: Array

    @classmethod
    def of(cls, study: Study, pilot: Pilot | None, aim: Any, unit: Array) -> "Aims":
        """Give each row the influence ℓ(Y − m) as a label, and ℓ(m − m_A) as a row of the sample.

        For a contrast a, the lever ℓ is waᵀJ⁻¹A / N, and m_A is the working model's fit to m. For
        the mean, ℓ is w / N, and m_A is constant. `unit`, (N,), numbers each row's from zero. A
        review of a covariate needs no `pilot`.
        """
        share, names = study.target.weights / study.target.n_rows, as_list(aim)
        if pilot is None:
            deviations, means = _of_review(study, names)
        else:
            levers, gaps = share[None], pilot.mean - share @ pilot.mean
            if names != ["mean"]:
                levers, gaps = _levers(study, pilot.mean, _contrasts(study, names))
            deviations, means = levers * np.sqrt(pilot.variance), levers * gaps
        of_labels, of_rows, rho = [], [], pilot.correlation if pilot else 0.0
        for each, mean in zip(deviations, means, strict=True):
            alone, together = np.bincount(unit, each**2), np.bincount(unit, each) ** 2
            of_labels.append((1 - rho) * alone + rho * together)
            of_rows.append((np.bincount(unit, mean) ** 2).sum())
        if names == ["prediction"]:
            return cls("a typical prediction", np.sum(of_labels, 0)[None], np.sum(of_rows)[None])
        name = "the mean" if names == ["mean"] else ", ".join(names)
        return cls(name, np.array(of_labels), np.array(of_rows))


def _of_review(study: Study, names: list[Any]) -> tuple[Array, Array]:
    """Give the deviation and the mean of each row's influence over its completions, both (q, N)."""
    target, review = study.target, cast(Review, study.target.review)
    share = target.weights / target.n_rows
    if names == ["mean"]:
        if review.has_outcome:
            raise InputError(
                "Every row has the outcome, so no review can improve its mean. Name a coefficient "
                f"as the aim, from {listing(study.names[: study.n_terms][study.family.terms], 30)}."
            )
        mean = review.expected(review.outcomes)
        variance = review.expected(review.variances + (review.outcomes - mean[:, None]) ** 2)
        return (share * np.sqrt(variance))[None], (share * (mean - share @ mean))[None]
    every = Completions.of(study, target)
    fit = every.fit
    levers = fit.bread.T @ fit.bread @ _contrasts(study, names).T / every.cells_per_row
    deviations = np.linalg.norm(every.deviations(fit.coefficients) @ levers, axis=1)
    means = review.expected(every.scores(fit.coefficients)) @ levers
    return share * deviations.T, share * means.T


def _contrasts(study: Study, names: list[Any]) -> Array:
    """Give them whitened, (q, p). Over the axes, variances add up to a prediction's mean one."""
    terms = study.names[: study.n_terms]
    if names == ["prediction"]:
        return np.eye(len(terms))
    if not names or any(name not in terms for name in names):
        raise InputError(
            f"aim must be 'mean', 'prediction', or one or more of {listing(terms, 30)}; got "
            f"{listing(names) or 'nothing'}."
        )
    return whiten(np.eye(len(terms))[[terms.index(name) for name in names]], study.root)


def _levers(study: Study, mean: Array, contrasts: Array) -> tuple[Array, Array]:
    """Give ℓ, (q, N), and m − m_A, (N,)."""
    family, rows = study.family, study.population()
    sample = Sample(rows.design, mean, rows.weights, np.arange(len(mean)), rows.offset)
    coefficients = maximum_likelihood(family, sample)[0]
    directions = np.linalg.solve(family.information(rows, coefficients), contrasts.T)
    return directions.T @ rows.design.T * rows.share, mean - family.predict(rows, coefficients)


@dataclass(frozen=True)
class Allocation:
    """Each unit's `cost`, its unlabeled rows; its chance in a `first` wave; and its `score`.

    A fit has `n_terms` coefficients, and `borrows` if it has sources.
    """

    aims: Aims
    cost: Array
    first: Array
    score: Array
    n_terms: int
    borrows: bool

    @classmethod
    def of(cls, aims: Aims, sizes: Array, cost: Array, first: Array, study: Study) -> "Allocation":
        """Score a unit by the root of its part in the variance for each of its rows.

        Several aims' parts are added, each over its own total.
        """
        totals = np.maximum(aims.of_labels.sum(axis=1), 1e-300)
        score = np.sqrt((1 / totals) @ aims.of_labels / sizes)
        score = np.maximum(score / (score.max() or 1.0), 1e-9)
        return cls(aims, cost, first, score, study.n_terms, len(study.labels) > 1)

    @property
    def n_unlabeled(self) -> int:
        """The largest budget."""
        return round(self.cost.sum())

    def even(self, budget: int) -> Array:
        """Give the chances, (u,), of a review at random."""
        return np.full(len(self.cost), budget / self.n_unlabeled)

    def planned(self, budget: int) -> Array:
        """Give the chances, (u,): an even part, and what brings both waves' up to c × score."""
        if budget >= self.n_unlabeled:
            return self.even(budget)
        floor, rest = _EVEN_SHARE * budget / self.n_unlabeled, np.maximum(1 - self.first, 1e-12)

        def chances(log_c: float) -> Array:
            wanted = np.maximum(np.exp(log_c) * self.score - self.first, 0) / rest
            return np.minimum(floor + wanted, 1.0)

        ends = np.log(floor), 1 - np.log(self.score.min())
        return chances(optimize.brentq(lambda c: self.cost @ chances(c) - budget, *ends))

    def length(self, chances: Array, alpha: float) -> float:
        """Give the longest of the aims' intervals. Fitting p terms to n rows costs n/(n − p).

        Sources that agree with the target bring t down to its one-sided value, and others do not.
        So with sources, it is taken half way.
        """
        both = over_both_waves(self.first, chances)
        n_units = both.sum()
        is_by_row = (self.cost <= 1).all()
        if (freedom := n_units - (self.n_terms if is_by_row else 1)) < 1:
            return np.inf
        variances = self.aims.of_labels @ (1 / both) * n_units / freedom + self.aims.of_rows
        tails = [alpha / 2, min(alpha, 0.5) if self.borrows else alpha / 2]
        return float(-special.stdtrit(freedom, tails).sum() * np.sqrt(variances.max()))

    def budget_for(self, width: float, design: Callable[[int], Array], alpha: float) -> int | None:
        """Give the fewest labels with which a `design` reaches a width; None if none do."""
        budgets = range(1, self.n_unlabeled + 1)
        place = bisect_left(budgets, True, key=lambda n: self.length(design(n), alpha) <= width)
        return budgets[place] if place < len(budgets) else None


def over_both_waves(first: Array, second: Array) -> Array:
    """Give π₁ + (1 − π₁)π₂."""
    return first + (1 - first) * second


def systematic(chances: Array, along: Array, names: Array, rng: np.random.Generator) -> Array:
    """Mark a draw with these chances, at even steps `along` a positive score.

    Each unit first moves at random by up to two steps. In a fixed order there would be only a few
    different draws, and all of them might be poor. The moves, and the order of ties, follow the
    units' `names` and not their places.
    """
    ties, moves = rng.random((2, len(along)))[:, np.argsort(np.argsort(names))]
    order = np.lexsort((ties, np.round(np.log(along), 7)))
    order = order[np.argsort(np.cumsum(chances[order]) + 2 * moves[order])]
    ends, drawn = np.append(0.0, np.cumsum(chances[order])), np.zeros(len(along), dtype=bool)
    drawn[order] = np.diff(np.floor(ends + rng.random())) > 0
    return drawn
