"""Kriging over domains, whose covariance is a sum of kernels on their site and their period.

One coordinate of a domain is μ + u, with a flat prior on μ and cov(u) = Σ σ_j² K_j. A column sees
it with the variance v. Sites, periods, sites by periods, a new site and a later period all differ
only in the kernels that apply and in the places that are predicted.

There are L columns of p terms at S sites and T times, d kernels, c choices of their deviations σ,
and q places to predict. Site 0 is the target's, and its time is 0.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from guardstats._memory import Memory, digest_of
from guardstats._typing import Array

# The values of each σ, in residual standard deviations.
_DEVIATIONS = np.concatenate([[0.0], np.geomspace(0.005, 1, 12)])
# Where the likeliest deviation is larger than those, they go on to this multiple of it.
_BEYOND_LIKELIEST = 3.0
# The share of a trend's slope that is left after one period.
_DAMPING = 0.8
# The search for σ starts at this one of the values, and follows choices of this probability.
_START, _WORTH_FOLLOWING = 5, 1e-3
# It follows a few at a time, and as many in all as this much arithmetic allows, within limits.
_AT_A_TIME, _ARITHMETIC, _FOLLOWED = 3, 1e6, (6, 36)
_MOST_CHOICES = 40


def _white(lags: Array) -> Array:
    return 2.0 * (np.abs(lags) > 1e-9)


def _trend(lags: Array) -> Array:
    """Give 2(ah − 1 + exp(−ah)) / a² at lags h: the slope decays at the rate a."""
    rate = -np.log(_DAMPING)
    return 2 * (rate * np.abs(lags) + np.expm1(-rate * np.abs(lags))) / rate**2


class _Kernel(NamedTuple):
    """A process in time, by the variance of its change over a lag; None if it never changes.

    It is drawn "each" site anew, or once for "all", or at the target's "own" site alone. `absent`
    is the prior probability that its σ is 0, beyond that of any one value.
    """

    variogram: Callable[[Array], Array] | None
    scope: str
    absent: float

    def matrix(self, times: Array, anchor: float) -> Array:
        """Give K, (T, T). A walk or a trend is 0 at the `anchor`, which only sets its level."""
        lags = times[:, None] - times
        if self.variogram is None:
            return np.ones_like(lags)
        if self.variogram is _white:
            return 1 - _white(lags) / 2
        since = self.variogram(times - anchor)
        return (since[:, None] + since - self.variogram(lags)) / 2


_SITES = (_Kernel(_white, "each", 0.0),)
_PERIODS = (*_SITES, _Kernel(np.abs, "each", 0.0), _Kernel(_trend, "each", 0.5))
_CELLS = (
    *_SITES,
    _Kernel(None, "each", 0.0),
    _Kernel(np.abs, "each", 0.0),
    # So that one site's jump is followed, though the other sites say that none jumps.
    _Kernel(np.abs, "own", 0.9),
    *(kernel._replace(scope="all") for kernel in _PERIODS),
)


@dataclass(frozen=True)
class Kriged:
    """What each choice of σ predicts.

    Attributes
    ----------
    probabilities, scatter : ndarray
        (c,): its posterior probability, and the variance among the columns' u that it implies.
    weights : ndarray
        (c, L): those of the columns, at the first place.
    means : ndarray
        (c, q, p).
    between, sampling : ndarray
        (c, q): one coordinate's error variance, from u and from the columns' errors.
    """

    probabilities: Array
    scatter: Array
    weights: Array
    means: Array
    between: Array
    sampling: Array


@lru_cache(maxsize=8)
def _memory_of(digest: bytes) -> Memory:
    """Keep the work on some columns. A fit asks for its guide, its intervals and its drift."""
    return Memory()


def _precisions(kernels: Array, roots: Array) -> tuple[Array, Array]:
    """Give W = (K + diag v)⁻¹, (…, T, T), and log|I + K/v|, from K and 1/√v, (…, T).

    A cell with no column has 1/√v = 0.
    """
    outer = roots[..., :, None] * roots[..., None, :]
    system = np.eye(roots.shape[-1]) + kernels * outer
    return np.linalg.inv(system) * outer, np.linalg.slogdet(system)[1]


def _sums(kernels: Array, roots: Array, values: Array) -> tuple[Array, ...]:
    """Give ΣW, (c, T, T), ΣWX, (c, T, p), Σ tr XᵀWX and Σ log|I + K/v| over some sites."""
    precisions, determinants = _precisions(kernels[:, None], roots)
    weighted = precisions @ values
    squares = (weighted * values).sum(axis=(1, 2, 3))
    return precisions.sum(axis=1), weighted.sum(axis=1), squares, determinants.sum(axis=1)


class _Grid:
    """The columns by site and time. V is block diagonal by site, plus a part of rank T."""

    def __init__(self, columns: Array, noise: Array, sites: Array, times: Array) -> None:
        self.times, at = np.unique(times, return_inverse=True)
        self.cells = np.unique(np.append(0, sites), return_inverse=True)[1][1:], at
        shape = self.cells[0].max() + 1, len(self.times)
        self.kinds = (
            _SITES if not times.any() and sites.all() else _CELLS if sites.any() else _PERIODS
        )
        # Without the target's site, so that the work on the others serves with any of its columns.
        self.centre = (columns[sites > 0] if sites.any() else columns).mean(axis=0)
        self.roots, self.values = np.zeros(shape), np.zeros((*shape, columns.shape[1]))
        self.roots[self.cells], self.values[self.cells] = noise**-0.5, columns - self.centre
        self.memory = _memory_of(digest_of(self.times, self.roots[1:], self.values[1:]))
        self.kernels = self.kernels_at(self.times)

    def kernels_at(self, times: Array) -> Array:
        """Give each K, (3, d, T, T): within another site, within the target's, and between any."""
        scopes = [("each",), ("each", "own"), ("all",)]
        applies = np.array([[kind.scope in some for kind in self.kinds] for some in scopes])
        middle = (self.times[0] + self.times[-1]) / 2
        return applies[..., None, None] * np.array([k.matrix(times, middle) for k in self.kinds])

    def deviances(self, variances: Array, n_coordinates: float) -> Array:
        """Give −2 log of the restricted likelihood, (c,), for each σ², (c, d).

        With n coordinates it is n (log|V| + log 1ᵀV⁻¹1) + tr XᵀV⁻¹X − ‖XᵀV⁻¹1‖² / 1ᵀV⁻¹1. The
        shared kernels B, (T, T), enter by Woodbury's identity, through G = (I + ΣW B)⁻¹.
        """
        within, own, shared = np.einsum("cd,kdtu->kctu", variances, self.kernels)
        sums = _sums(own, self.roots[:1], self.values[:1])
        if len(self.roots) > 1:
            keys = map(np.ndarray.tobytes, variances[:, self.kernels[0].any(axis=(1, 2))])
            rest = partial(_sums, roots=self.roots[1:], values=self.values[1:])
            found = [
                self.memory.recall(key, partial(rest, k[None]))
                for key, k in zip(keys, within, strict=True)
            ]
            sums = tuple(a + np.concatenate(b) for a, *b in zip(sums, *found, strict=True))
        information, score, squares, determinant = sums
        system = np.eye(len(self.times)) + information @ shared
        solved = np.linalg.solve(system, np.dstack([information.sum(axis=2), score]))
        precision, total = solved[..., 0].sum(axis=1), solved[..., 1:].sum(axis=1)
        squares = squares - (score * (shared @ solved[..., 1:])).sum(axis=(1, 2))
        determinant = determinant + np.linalg.slogdet(system)[1] + np.log(precision)
        return n_coordinates * determinant + squares - (total**2).sum(axis=1) / precision

    def choices(self, n_coordinates: float) -> tuple[Array, Array]:
        """Give likely values of σ², (c, d), and their probabilities.

        A grid of every choice would be too large. So from the likeliest choices so far, each σ in
        turn takes all its values. With one kernel, that is the whole grid. Kernels that all sites
        share may also swap theirs: a walk can stand in for a trend, and among so many kernels the
        search would stop there. For one series, swapping gave worse forecasts of real data.
        """
        largest = 2 * _BEYOND_LIKELIEST * np.abs(self.values).sum(axis=2).max()
        ratio, size = _DEVIATIONS[-1] / _DEVIATIONS[-2], len(self.kinds)
        n_more = int(np.log(max(largest, 1.0)) / np.log(ratio))
        values = np.append(_DEVIATIONS, ratio ** np.arange(1, n_more + 1))
        at_zero = np.log1p([len(_DEVIATIONS) * k.absent / (1 - k.absent) for k in self.kinds])
        tried: dict[tuple[int, ...], float] = {}

        def try_out(nodes: Array) -> Array:
            if new := [
                node for node in dict.fromkeys(map(tuple, nodes.tolist())) if node not in tried
            ]:
                deviances = self.deviances(values[np.array(new)] ** 2, n_coordinates)
                # Choices that the columns cannot tell apart must tie, whatever the rounding.
                logs = ((np.array(new) == 0) @ at_zero - deviances / 2).round(6)
                tried.update(zip(new, logs, strict=True))
            return np.array([tried[tuple(node)] for node in nodes.tolist()])

        swaps = np.tile(np.arange(size), (size, size, 1))
        for i, j in itertools.combinations(range(size), 2):
            if self.kinds[i].scope == self.kinds[j].scope == "all":
                swaps[i, j, [i, j]] = j, i
        followed, leads = set[tuple[int, ...]](), [(_START,) * size]
        budget = np.clip(_ARITHMETIC / (self.roots.size * len(self.times) ** 2), *_FOLLOWED)
        while leads and len(followed) < budget:
            moved = np.eye(size, dtype=bool)[:, None]
            lines = np.where(moved, np.arange(len(values))[:, None], np.array(leads)[:, None, None])
            logs = try_out(lines.reshape(-1, size)).reshape(lines.shape[:3])
            try_out(logs.argmax(axis=2))
            try_out(np.array(leads)[:, swaps].reshape(-1, size))
            followed.update(leads)
            least = max(tried.values()) + np.log(_WORTH_FOLLOWING)
            leads = [node for node, log in tried.items() if log > least and node not in followed]
            leads = sorted(leads, key=lambda node: -tried[node])[: _AT_A_TIME * (size > 1)]
        deviations, logs = values[np.array(list(tried))], np.array(list(tried.values()))
        likeliest = deviations[logs.argmax()].max()
        limit = _BEYOND_LIKELIEST * likeliest if likeliest > 1 else 1.0
        probabilities = special.softmax(np.where(deviations.max(axis=1) <= limit, logs, -np.inf))
        return _thinned(deviations**2, probabilities)

    def predict(self, wanted: Array, n_coordinates: float) -> Kriged:
        """Krige the target's site at the `wanted` times, (q,).

        With κ the columns' covariance with a place, the weights are w = V⁻¹κ + mV⁻¹1, where
        m = (1 − 1ᵀV⁻¹κ) / 1ᵀV⁻¹1. The error variance is var(u) − κᵀV⁻¹κ + m² 1ᵀV⁻¹1.
        """
        variances, probabilities = self.choices(n_coordinates)
        seen, (n_sites, n_times) = self.roots > 0, self.roots.shape
        kernels = self.kernels_at(np.append(self.times, wanted))
        every = np.einsum("cd,kdtu->kctu", variances, kernels)
        by_site = every[(np.arange(n_sites) == 0).astype(int), :, :n_times].swapaxes(0, 1)
        precisions = _precisions(by_site[..., :n_times], self.roots)[0]
        shared = every[2, :, :n_times]
        right = np.concatenate([np.ones((*shared.shape[:2], 1)), shared[..., n_times:]], axis=2)
        right = right[:, None].repeat(n_sites, axis=1)
        right[:, 0, :, 1:] += by_site[:, 0, :, n_times:]
        solved, shared = precisions @ right, shared[..., :n_times]
        system = np.eye(n_times) + precisions.sum(axis=1) @ shared
        solved -= precisions @ (shared @ np.linalg.solve(system, solved.sum(axis=1)))[:, None]
        solved, right = solved[:, *self.cells], right[:, *self.cells]
        precision, rest = solved[..., :1].sum(axis=1), 1 - solved[..., 1:].sum(axis=1)
        weights = solved[..., 1:] + solved[..., :1] * (rest / precision)[:, None]
        total = np.einsum("kcqq->cq", every[1:, :, n_times:, n_times:]) + rest**2 / precision
        total -= (solved * right)[..., 1:].sum(axis=1)
        sampling = self.roots[self.cells] ** -2 @ weights**2

        counts = seen.sum(axis=0)
        pairs = [
            seen[1:].T @ (1.0 * seen[1:]),
            np.outer(seen[0], seen[0]),
            np.outer(counts, counts),
        ]
        centring = [
            np.diag(n) - both / counts.sum()
            for n, both in zip((counts - seen[0], 1.0 * seen[0], counts), pairs, strict=True)
        ]
        scatter = variances @ np.einsum("kdtu,ktu->d", self.kernels, centring)
        return Kriged(
            probabilities=probabilities,
            scatter=scatter / max(counts.sum() - 1, 1),
            weights=weights[..., 0],
            means=weights.mT @ self.values[self.cells] + self.centre,
            between=np.maximum(total - sampling, 0),
            sampling=sampling,
        )


def _thinned(variances: Array, probabilities: Array) -> tuple[Array, Array]:
    """Keep the choices that have any probability; or if many have, a systematic sample of them."""
    kept = np.flatnonzero(probabilities > 1e-9)
    if len(kept) <= _MOST_CHOICES:
        return variances[kept], probabilities[kept] / probabilities[kept].sum()
    kept = kept[np.lexsort(variances[kept].T)]
    points = (np.arange(_MOST_CHOICES) + 0.5) / _MOST_CHOICES
    drawn, counts = np.unique(
        kept[np.searchsorted(probabilities[kept].cumsum(), points)], return_counts=True
    )
    return variances[drawn], counts / _MOST_CHOICES


def krige(
    columns: Array, noise: Array, sites: Array, times: Array, wanted: Array, n_coordinates: float
) -> Kriged:
    """Predict the target's site at the `wanted` times, (q,), for each likely choice of σ.

    The `columns` are (L, p), and span `n_coordinates` directions. Their `noise` v, `sites` and
    `times` are each (L,).
    """
    given = digest_of(columns, noise, sites, times, wanted, n_coordinates)
    return _memory_of(given).recall(
        "kriged", lambda: _Grid(columns, noise, sites, times).predict(wanted, n_coordinates)
    )
