"""Two-phase sampling: what a review leaves unknown, and weights that use all that is known.

There are N rows, of which the first n are labels, and p terms.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from guardstats._typing import Array


@dataclass(frozen=True)
class Raking:
    """Generalised raking (Deville and Särndal, 1992), with a ridge penalty (Chambers, 1996).

    Attributes
    ----------
    auxiliaries, penalty : ndarray
        X, (N, q): a constant, and the columns to be matched; and its ridge P, (q, q).
    share, units : ndarray
        Each row's part of the whole, summing to 1, and its independent unit. Both are (N,).
    weights : ndarray
        The labels' raked shares, (n,).
    """

    auxiliaries: Array
    penalty: Array
    share: Array
    units: Array
    weights: Array

    @classmethod
    def of(
        cls, values: Array, weights: Array, units: Array, of_labels: Array, ridge: float
    ) -> "Raking":
        """Multiply the shares `of_labels`, (n,), by exp(λᵀX), so that ΣwX + Pλ is the mean of X.

        X has the `values`, (N, k), less their mean under the rows' `weights`. They must be whitened
        by the spread of what they predict, so that P counts as `ridge` labels. It keeps the weights
        moderate, and ignores a direction in which the values hardly vary.
        """
        size, share = len(of_labels), weights / weights.sum()
        every = np.column_stack([np.ones(len(share)), values - share @ values])
        design, mean = every[:size], np.eye(every.shape[1])[0]
        penalty = np.diag(1 - mean) * ridge / size

        def raked(at: Array) -> Array:
            return of_labels * np.exp(np.minimum(design @ at, 100))

        found = optimize.minimize(
            lambda at: raked(at).sum() - at @ (mean - penalty @ at / 2),
            0 * mean,
            method="trust-exact",
            jac=lambda at: raked(at) @ design - mean + penalty @ at,
            hess=lambda at: (design.T * raked(at)) @ design + penalty,
            tol=1e-9,
        )
        return cls(every, penalty, share, units, raked(found.x))

    def influence(self, rows: Array) -> Array:
        """Turn the labels' influence rows wψ, (n, p), into those of all the rows, (N, p).

        ψ is regressed on X. Its fitted part belongs to every row, and the residual to the label, as
        it would be if the label's unit had been left out of that regression.
        """
        size, width = len(rows), len(self.penalty)
        design = self.auxiliaries[:size]
        weighted = design * self.weights[:, None]
        gram = weighted.T @ design + self.penalty + 1e-12 * np.eye(width)
        slopes = np.linalg.solve(gram, moments := design.T @ rows)
        distinct, unit = np.unique(self.units[:size], return_inverse=True)
        if len(distinct) == size:
            leverages = (weighted * np.linalg.solve(gram, design.T).T).sum(axis=1)
            residuals = (rows - weighted @ slopes) / np.maximum(1 - leverages, 1e-6)[:, None]
        else:
            both = np.zeros((len(distinct), width, width + rows.shape[1]))
            np.add.at(both, unit, design[:, :, None] * np.hstack([weighted, rows])[:, None])
            without = np.linalg.solve(gram - both[..., :width], moments - both[..., width:])
            residuals = rows - np.einsum("nq,nqp->np", weighted, without[unit])
        found = self.share[:, None] * (self.auxiliaries @ slopes)
        found[:size] += residuals
        return found


@dataclass(frozen=True)
class Review:
    """What is known of every row in a domain whose labels verify some of the formula's columns.

    Each row has K completions: values that those columns might take, by a rule that does not know
    the row's own.

    Attributes
    ----------
    names, known : tuple of str, ndarray
        Z, (N, z): the columns that every row has, and which the review may therefore follow.
    designs, chances : ndarray
        A in each completion, (N, K, p), and its chance, (N, K).
    outcomes, variances : ndarray
        (N, K): Y if every row `has_outcome`, or else its mean and variance in each completion.
    times : ndarray or None
        Every row's entry and exit, (N, 2), if those are known.
    averaging : Raking or None
        The weights by which the labels give a mean over the rows, once their chances are settled.
    """

    names: tuple[str, ...]
    known: Array
    designs: Array
    chances: Array
    outcomes: Array
    variances: Array
    has_outcome: bool
    times: Array | None
    averaging: Raking | None = None

    @property
    def foretells_scores(self) -> bool:
        """Whether a row says anything of its score, as one without its follow-up does not."""
        return self.has_outcome or bool(self.variances.any())

    def expected(self, values: Array) -> Array:
        """Give the mean, (N, …), of some `values`, (N, K, …), over each row's completions."""
        return np.einsum("nk,nk...->n...", self.chances, values)

    def take(self, rows: Array) -> "Review":
        """Give some of the rows."""
        by_row: dict[str, Any] = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, averaging=None, **by_row)
