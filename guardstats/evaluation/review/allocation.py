"""Neyman's allocation of a budget of labels among u units, and the intervals that it promises."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from guardstats._typing import Array
from guardstats.design.study import Study
from guardstats.evaluation.review.aims import Aims

# This share of a budget is spread evenly, so that sources that mislead cost precision only.
_EVEN_SHARE = 0.25
_ENOUGH_UNITS = 20_000


@dataclass(frozen=True)
class Allocation:
    """Each unit's `cost`, its unlabeled rows; its chance in a `first` wave; and its `score`.

    It stands for `count` units. A fit has `n_terms` coefficients, and `borrows` if it has sources.
    """

    aims: Aims
    cost: Array
    first: Array
    score: Array
    count: Array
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
        return cls(
            aims, cost, first, score, np.ones(len(cost)), study.n_terms, len(study.labels) > 1
        )

    def condensed(self) -> "Allocation":
        """Merge units of like scores, where there are so many that a search would be slow."""
        if (step := len(self.cost) // _ENOUGH_UNITS) < 2:
            return self
        order = np.lexsort((self.score, np.round(np.log(self.first + 1e-300), 1)))
        starts = np.arange(0, len(order), step)

        def total(values: Array) -> Array:
            return np.add.reduceat(values[..., order], starts, axis=-1)

        count, aims = total(self.count), replace(self.aims, of_labels=total(self.aims.of_labels))
        means = total(self.first) / count, total(self.score) / count
        return Allocation(aims, total(self.cost), *means, count, self.n_terms, self.borrows)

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
        n_units = self.count @ both
        is_by_row = (self.cost <= self.count).all()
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

    Ties are in a random order, which follows the units' `names` and not their places.
    """
    ties = rng.random(len(along))[np.argsort(np.argsort(names))]
    order = np.lexsort((ties, np.round(np.log(along), 7)))
    ends, drawn = np.append(0.0, np.cumsum(chances[order])), np.zeros(len(along), dtype=bool)
    drawn[order] = np.diff(np.floor(ends + rng.random())) > 0
    return drawn
