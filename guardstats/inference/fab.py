"""The FAB test of a mean, and its interval: frequentist, assisted by Bayes (Yu and Hoff, 2018).

An estimate y of θ has the standard error s, on ν degrees of freedom. A prior for θ that is
independent of y decides only how α is split between the two tails, so the coverage is that of the
t interval whatever the prior is. Everything here is in units of s, and is (q,) for q estimates.

The prior is normal about its centre, with variance τ² and chance 0.9; and for k = 1…8, with
variance τ² + 4ᵏ and chance 0.1 × 2⁻ᵏ. Under a null θ, let z = y − θ, and let the centre be δ above
θ. With f the density of z under the prior, the best test rejects where R(z) = f(z) / φ(z) is large.
log R is convex, so that is outside two points m ± w at which R is equal.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage, special

from guardstats._typing import Array

# A normal prior alone gives very long intervals when it is wrong.
_WIDENINGS = np.append(0.0, 4.0 ** np.arange(1, 9))
_CHANCES = np.append(0.9, 0.1 * 0.5 ** np.arange(1, 9))
_TOLERANCE, _MAX_STEPS = 1e-8, 200
# From this many rows on, a cubic spline through a grid of solutions is faster than solving each.
_MANY_ROWS = 2_000
# That grid is even in asinh(gap), and in log(τ² + 0.001).
_GAP_GRID, _VARIANCE_GRID = np.linspace(-8, 8, 801), np.linspace(np.log(1e-3), 18, 101)
# Degrees of freedom that differ by contrast are rounded down to a power of this, to share tables.
_FREEDOM_RATIO = 1.05

Slope = Callable[[Array, Array], Array]


def _log_ratio_slope(variances: Array) -> Callable[[Array, Array, Array, Array], Array]:
    """Give the slope of log R's chord between two points, for some of the q priors."""
    totals = 1 + variances + _WIDENINGS[:, None]
    heights, decays = _CHANCES[:, None] / np.sqrt(totals), -0.5 / totals

    def slope(rows: Array, center: Array, lower: Array, upper: Array) -> Array:
        height, decay = heights[:, rows], decays[:, rows]
        logs = []
        for z in (lower, upper):
            squares = (z - center) ** 2
            # The widest component decays slowest, so the sum cannot underflow.
            terms = np.exp((decay - decay[-1]) * squares)
            logs.append(np.log(np.einsum("kq,kq->q", height, terms)) + decay[-1] * squares)
        return (logs[1] - logs[0]) / (upper - lower) + (lower + upper) / 2

    return slope


def _increasing_root(function: Slope, start: Array) -> Array:
    """Solve f(rows, x) = 0 for each row, where f rises: by secants that stay inside a bracket."""
    rows, found = np.arange(len(start)), start.copy()
    x, f = start, function(rows, start)
    low, high = np.where(f < 0, x, -np.inf), np.where(f < 0, np.inf, x)
    step = -np.clip(f, -1, 1)
    for _ in range(_MAX_STEPS):
        is_open = np.abs(step) > _TOLERANCE
        found[rows] = x + step
        if not is_open.all():
            rows, x, f, low, high, step = (v[is_open] for v in (rows, x, f, low, high, step))
        if not len(rows):
            break
        new = function(rows, x := x + step)
        low, high = np.where(new < 0, x, low), np.where(new < 0, high, x)
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = x - new * step / (new - f)
            middle = (low + high) / 2
        reach = 4 * np.maximum(np.abs(step), 0.25)
        inside = (low <= secant) & (secant <= high)
        step = np.clip(np.where(inside, secant, middle) - x, -reach, reach)
        f = new
    return found


@lru_cache(maxsize=256)
def _half_widths(alpha: float, freedom: float) -> tuple[Array, Array]:
    """Tabulate m ≥ 0 and w, such that t falls outside m ± w with the chance α."""
    share = special.expit(-(np.linspace(0, 6, 4_001) ** 2))
    upper = -special.stdtrit(freedom, alpha * share)
    lower = special.stdtrit(freedom, alpha * (1 - share))
    middles = np.append((upper + lower) / 2, upper[-1] + 1e12)
    return middles, middles - np.append(lower, lower[-1])


def _rounded(freedom: Any, size: int) -> Array:
    if np.ndim(freedom) == 0:
        return np.full(size, float(freedom))
    powers = np.floor(np.log(np.clip(freedom, 0.5, 1e6)) / np.log(_FREEDOM_RATIO))
    return np.where(freedom == np.round(freedom), freedom, _FREEDOM_RATIO**powers)


def _solved(gaps: Array, variances: Array, alpha: float, freedom: float) -> Array:
    """Give the z that is just the upper critical value m + w of its own null, where δ = gap + z."""
    slope, table = _log_ratio_slope(variances), _half_widths(alpha, freedom)

    def half(middle: Array) -> Array:
        return np.interp(np.abs(middle), *table)

    def at(rows: Array, middle: Array) -> Array:
        width = half(middle)
        return slope(rows, gaps[rows] + middle + width, middle - width, middle + width)

    middle = _increasing_root(at, np.zeros(len(gaps)))
    return middle + half(middle)


@lru_cache(maxsize=32)
def _spline(alpha: float, freedom: float) -> Array:
    gaps = np.sinh(_GAP_GRID)
    variances = np.maximum(np.exp(_VARIANCE_GRID) - 1e-3, 0)
    solved = [_solved(gaps, np.full(len(gaps), variance), alpha, freedom) for variance in variances]
    return ndimage.spline_filter(np.array(solved), mode="nearest")


def _critical_values(gaps: Array, variances: Array, alpha: float, freedom: float) -> Array:
    """Give what `_solved` does, for many rows to within about 0.0001."""
    found, solve = np.empty(len(gaps)), np.ones(len(gaps), dtype=bool)
    if len(gaps) >= _MANY_ROWS:
        axes = (np.log(variances + 1e-3), _VARIANCE_GRID), (np.arcsinh(gaps), _GAP_GRID)
        places = np.array([(x - grid[0]) / (grid[1] - grid[0]) for x, grid in axes])
        spline = _spline(alpha, freedom)
        found = ndimage.map_coordinates(spline, places, mode="nearest", prefilter=False)
        # The spline is poor at the grid's edge, and at the kinks that a very sharp prior gives.
        solve = ((places < 4) | (places > np.array(spline.shape)[:, None] - 5)).any(axis=0)
    found[solve] = _solved(gaps[solve], variances[solve], alpha, freedom)
    return found


def fab_limits(gaps: Array, variances: Array, freedom: Any, alpha: float) -> Array:
    """Give the interval's limits less y, (q, 2), for priors that are centred `gaps` above y."""
    limits, freedom = np.full((len(gaps), 2), np.nan), _rounded(freedom, len(gaps))
    known = np.isfinite(gaps + variances) & (freedom > 0)
    for value in np.unique(freedom[known]):
        rows = np.flatnonzero(known & (freedom == value))
        limits[rows, 0] = -_critical_values(gaps[rows], variances[rows], alpha, value)
        limits[rows, 1] = _critical_values(-gaps[rows], variances[rows], alpha, value)
    return limits


def fab_pvalues(z: Array, gaps: Array, variances: Array, freedom: Any) -> Array:
    """Give the chance, under t, of falling outside z and the other point with the same R."""
    pvalues, freedom = np.full(len(z), np.nan), _rounded(freedom, len(z))
    known = np.isfinite(z + gaps + variances) & (freedom > 0)
    z, centers, slope = z[known], (gaps + z)[known], _log_ratio_slope(variances[known])

    def at(rows: Array, other: Array) -> Array:
        ends = np.minimum(z[rows], other), np.maximum(z[rows], other)
        return slope(rows, centers[rows], ends[0] - 1e-7, ends[1] + 1e-7)

    lower, upper = np.sort([z, _increasing_root(at, -z)], axis=0)
    pvalues[known] = special.stdtr(freedom[known], lower) + special.stdtr(freedom[known], -upper)
    return np.minimum(pvalues, 1.0)
