"""The bias that many small sources' own fits share, which no mean of them removes.

With a link, a small sample's fit is drawn toward zero, most of all for a rare level with a strong
effect; and a source with no event has no fit. Their rows together have no such bias. There are p
terms and n sources, and everything is whitened.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.estimators.library.pool import Members
from guardstats.models.families import Family
from guardstats.models.geometry import split_directions, unwhiten
from guardstats.models.newton import firth, maximum_likelihood
from guardstats.models.rows import Sample, stack

# A source with no fit is left out if its count is this many deviations from what the rest expect.
_IMPLAUSIBLE = 3.3


def mean_and_spread(fits: Members, weights: Array) -> tuple[Array, float]:
    """Give the weighted mean μ, (p,), of what some fits lend, and τ² for one coordinate.

    τ² is their scatter about their plain mean, less their mean variance.
    """
    lent, ranks = fits.lent, np.maximum(np.einsum("kpp->k", fits.lent), 1e-8)
    columns = np.einsum("kpq,kq->kp", lent, fits.columns)

    def mean(by: Array) -> Array:
        return np.linalg.lstsq(np.tensordot(by, lent, 1), by @ columns, 1e-8)[0]

    gaps = columns - lent @ mean(np.ones(len(lent)))
    noise = np.einsum("kpp->k", fits.covariances) / ranks
    return mean(weights), max((gaps**2).sum() / ranks.sum() - noise.mean(), 0)


def shared_bias(
    family: Family, root: Array, samples: Sequence[Any], fits: Members, weights: Array
) -> Array:
    """Give the step δ, (p,), from the mean μ of the sources' `fits` to the fit of all their rows.

    It solves Σ_ℓ S_ℓ(μ + u_ℓ + δ) = 0, where S_ℓ is a source's score and u_ℓ = τ²(τ² + V_ℓ)⁻¹
    (β̂_ℓ − μ) is its predicted difference from the rest. So δ is near 0 wherever the sources are
    large. The `samples` are in the user's units, and a source with no fit has no weight. If one is
    None, its fit is better than its labels', and δ is 0.
    """
    size, has_fit = len(root), weights > 0
    if family.linear or len(samples) < 2 or not has_fit.any() or not all(samples):
        return np.zeros(size)
    mean, between = mean_and_spread(fits.take(has_fit), weights[has_fit])
    gaps = fits.lent @ (fits.columns - mean)[..., None] * has_fit[:, None, None]
    system = fits.covariances + (between + 1e-12) * np.eye(size)
    predicted = unwhiten((mean + between * np.linalg.solve(system, gaps)[..., 0]).T, root).T
    moved = [
        replace(sample, offset=sample.offset + sample.design @ coefficients)
        for sample, coefficients in zip(samples, predicted, strict=True)
    ]
    rows = stack([s for s, has in zip(moved, has_fit, strict=True) if has or _is_usual(family, s)])
    to_user = unwhiten(np.eye(size), root)
    span, _ = split_directions(rows.design @ to_user)
    rows = replace(rows, design=rows.design @ (to_user @ span))
    step, separated = maximum_likelihood(family, rows)
    return span @ (firth(family, rows) if separated.size else step)


def _is_usual(family: Family, sample: Sample) -> bool:
    mean = family.mean(sample.offset)
    gap, variance = sample.weights @ (sample.outcome - mean), sample.weights @ family.variance(mean)
    return bool(gap**2 < _IMPLAUSIBLE**2 * variance)
