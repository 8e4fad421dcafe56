"""A domain's own fit when its labels verify a covariate: they are raked on expected scores.

S is a label's score, and U = E[S | Z] any row's, over its completions. Breslow and others (2009)
rake the labels until they give the mean of U. Here that has a ridge, and what it leaves is added to
the equation, as in augmented weighting. The limit is the same, but a kind of row that few labels
have cannot make the fit run away. There are N rows, n labels, K completions and p terms.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.data.study import Domain, Study
from guardstats.estimators.columns.parts import Errors
from guardstats.estimators.columns.solve import Columns
from guardstats.estimators.learners.propensity import label_chances, label_rows
from guardstats.models.families import Family, count_rarer
from guardstats.models.geometry import whiten
from guardstats.models.matrices import information, label_totals
from guardstats.models.newton import find_root
from guardstats.models.raking import Raking, Review
from guardstats.models.regression import (
    Regression,
    few_events,
    regress,
    shortfall,
    symmetric_rows,
    toward_rule,
)
from guardstats.models.rows import Sample, stack

# That S follows U one for one, as it would if the rule were right, counts as this many labels.
_RIDGE = 100
# Information under this share of the labels' own is no root of the equation.
_LEAST_INFORMATION = 0.01


@dataclass(frozen=True)
class Completions:
    """The likelihood's rows for a domain's NK completions, weighted by their chances; and a fit."""

    review: Review
    sample: Sample
    fit: Regression

    @classmethod
    def of(cls, study: Study, domain: Domain) -> "Completions":
        """Fit them all, which is right only if the rule is."""
        review, family = cast(Review, domain.review), study.family
        width, weights = review.chances.shape[1], (domain.weights[:, None] * review.chances).ravel()
        design = whiten(review.designs.reshape(-1, study.n_terms), study.root)
        places, offset = np.arange(len(design)), domain.offset.repeat(width)
        rows = Sample(design, review.outcomes.ravel(), weights + 1e-12, places, offset)
        times = None if review.times is None else review.times.repeat(width, axis=0)
        sample = family.likelihood_rows(rows, replace(domain, times=times))
        return cls(review, sample, regress(family, sample, always_firth=False))

    @property
    def cells_per_row(self) -> float:
        """1, unless each row's follow-up is cut into cells."""
        return float(self.sample.weights.sum() / len(self.review.chances))

    def scores(self, coefficients: Array) -> Array:
        """Give S in each completion, (N, K, p)."""
        found = _scores(self.fit.family, self.sample, coefficients)
        return found.reshape(self.review.designs.shape)

    def auxiliaries(self, alone: Regression) -> Array:
        """Give U at the fit, (N, r), whitened by the covariance that the model gives a row's S."""
        scale = np.sqrt(max(alone.dispersion * self.cells_per_row, 1e-300))
        return self.review.expected(self.scores(self.fit.coefficients)) @ self.fit.bread.T / scale

    def deviations(self, coefficients: Array) -> Array:
        """Give rows, (N, r, p), whose cross-product is each row's cov(S | Z) under the rule."""
        review, scores = self.review, self.scores(coefficients)
        roots = np.sqrt(review.chances)[..., None]
        gaps = roots * (scores - review.expected(scores)[:, None])
        if review.has_outcome:
            return gaps
        noise = (
            roots * np.sqrt(review.variances)[..., None] * self.sample.design.reshape(gaps.shape)
        )
        return np.hstack([gaps, noise])


def _scores(family: Family, sample: Sample, coefficients: Array) -> Array:
    return label_totals(sample.design, sample.outcome - family.predict(sample, coefficients))


def _solve(
    family: Family, rows: Sample, start: Array, held: Array, least: Array
) -> tuple[Array, Array, Array]:
    """Solve ΣwA(Y − g) = 0, where some w are negative, in the directions that are not `held`.

    A direction is held at the `start` too, if it has no root with the `least` information, (p, p).
    Give β, (p,); the information J; and M, which is J⁻¹ in the free directions. Both are (p, p).
    """
    offset, size = rows.offset + rows.design @ start, len(start)
    while (free := linalg.null_space(held.T, 1e-6) if held.size else np.eye(size)).size:
        design, step = rows.design @ free, np.zeros(free.shape[1])
        matrix = information(design, rows.weights * family.variance(family.mean(offset)))
        ratios, axes = linalg.eigh(matrix, free.T @ least @ free)
        if ratios[0] > 1 and family.linear:
            step = np.linalg.solve(matrix, (rows.weights * (rows.outcome - offset)) @ design)
        elif ratios[0] > 1:
            moment = (rows.weights * rows.outcome) @ design
            step, matrix, _ = find_root(family, design, rows.weights, offset, moment, step)
            ratios, axes = linalg.eigh(matrix, free.T @ least @ free)
        if ratios[0] > 1:
            variance = family.variance(family.mean(offset + design @ step))
            whole = information(rows.design, rows.weights * variance)
            return start + free @ step, whole, free @ np.linalg.solve(matrix, free.T)
        held = np.hstack([held, np.linalg.qr(free @ axes[:, :1])[0]])
    return start, least, np.zeros((size, size))


def _floor(
    study: Study, domain: Domain, every: Completions, found: Array, of_labels: Array
) -> Array:
    """Raise the labels' part of the equation's error, (N, p), toward the rule's.

    That is Σ share²(1/π − 1) cov(S | Z). With few events among the labels, it is a full floor.
    """
    weights = (domain.weights / domain.n_rows) ** 2 * (1 / label_chances(study, domain) - 1)
    rows, sandwich = every.deviations(found), of_labels.T @ of_labels
    by_rule = information(rows.reshape(-1, len(found)), weights.repeat(rows.shape[1]))
    some = toward_rule(sandwich, by_rule, domain.n_labeled)
    factor = few_events(count_rarer(domain.outcome, study.family.edges), every.fit.rank)
    return np.vstack([some, shortfall(sandwich + some.T @ some, factor * by_rule)])


def raked_fit(study: Study, domain: Domain) -> tuple[Array, Errors]:
    """Solve Σw(S − U) + mean U = 0 for β, (p,), with w the raked shares. Every row has an error.

    A row's influence is J⁻¹U times its share, and a label adds that of S − U under raking. Where
    the labels say nothing, or the equation has no root, β and its error are the labels' own.
    """
    family, review, size = study.family, cast(Review, domain.review), domain.n_labeled
    labels, errors = label_rows(study, domain, study.root), np.zeros(review.designs.shape[::2])
    sample = family.likelihood_rows(labels, domain)
    alone = regress(family, sample).levelled(sample, study.constant(study.root))
    distinct, firsts = np.unique(labels.units, return_index=True)
    errors[firsts[np.searchsorted(distinct, alone.units)]] = alone.influence
    if not (review.foretells_scores and alone.degrees_of_freedom):
        return alone.coefficients, Errors(domain.units, errors, alone.floor)

    every = Completions.of(study, domain)
    raking = Raking.of(every.auxiliaries(alone), domain.weights, domain.units, labels.share, _RIDGE)
    rest = raking.share - np.pad(raking.weights, (0, domain.n_rows - size))
    parts = (sample, raking.weights), (every.sample, (rest[:, None] * review.chances).ravel())
    rows = stack([replace(part, weights=weights[part.labels]) for part, weights in parts])
    # Where all the rows together are separated, their Firth's fit is better than the labels'.
    separated, gap = every.fit.separated, every.fit.coefficients - alone.coefficients
    start = alone.coefficients + separated @ (gap @ separated)
    least = _LEAST_INFORMATION * alone.gram * sample.weights.sum() / size
    held = np.hstack([alone.unidentified, separated])
    found, matrix, inverse = _solve(family, rows, start, held, least)

    expected = review.expected(every.scores(found))
    gaps = _scores(family, sample, found) - expected[:size]
    of_labels = raking.influence(raking.weights[:, None] * gaps)
    influence = of_labels + raking.share[:, None] * expected
    if study.sampling.clustered:
        # Leaving a cluster out matters as much as in the labels' own fit.
        plain = (regress(family, sample, power=0).scores ** 2).sum()
        influence *= np.sqrt(max((alone.scores**2).sum() / max(plain, 1e-300), 1.0))
    outcome = review.outcomes[:, 0] if review.has_outcome else domain.outcome
    share = raking.share if review.has_outcome else labels.share
    factor = few_events(count_rarer(outcome, family.edges), alone.rank) * alone.dispersion
    by_model = factor * (share @ share) * matrix @ inverse @ matrix
    floors = (
        _floor(study, domain, every, found, of_labels),
        shortfall(influence.T @ influence, by_model),
    )
    as_alone = np.eye(len(found)) - matrix @ inverse
    floor = symmetric_rows(np.vstack([np.vstack(floors) @ inverse, alone.floor @ as_alone]))
    return found, Errors(domain.units, influence @ inverse + errors @ as_alone, floor)


def with_review(study: Study, columns: Columns) -> Columns:
    """Put the raked fit, if there is one, in the place of that to the target's labels alone."""
    alone, review = columns.regression, study.target.review
    if not (review and review.foretells_scores and alone.degrees_of_freedom):
        return columns
    found, errors = raked_fit(study, study.target)
    step = found - alone.coefficients
    step -= alone.unidentified @ (step @ alone.unidentified)
    return replace(columns, target=replace(columns.target, step=step, errors=errors), is_raked=True)
