"""Simulated events and counts, with covariate shift and a working model that is wrong."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from guardstats._arguments import non_negative, seed_of, whole_number
from guardstats._typing import Array, Seed
from guardstats.exceptions import InputError
from guardstats.models.families import Binomial, Family, Poisson
from guardstats.models.newton import find_root
from guardstats.simulation.designs import Simulation, random_directions

_NAMES = ["x1", "x2", "x3", "x4", "x5"]
_TERMS = ["Intercept", *_NAMES[:4]]
_SLOPES = np.array([0.5, -0.4, 0.3, 0.0])
_N_SOURCES, _SHIFT, _LEVEL_SPREAD, _SLOPE_SPREAD = 5, 0.4, 0.2, 0.1


def _unmodelled(x: Array) -> Array:
    return 0.4 * np.abs(x[:, 0]) + 0.2 * np.tanh(x[:, 1] * x[:, 2]) + 0.3 * x[:, 4]


@cache
def _population() -> Array:
    """Give points that stand for the target's covariates, for integrals over them."""
    return special.ndtri(stats.qmc.Sobol(len(_NAMES), rng=0).random_base2(16))


def _simulate(
    family: Family,
    mean: float,
    alpha: float,
    sizes: tuple[int, int, int],
    rng: Seed,
    draw: Callable[..., Array],
) -> Simulation:
    random, points = np.random.default_rng(seed_of(rng)), _population()
    n_target, n_source, n_unlabeled = sizes
    labels = [whole_number("n_target", n_target, 0)]
    labels += [whole_number("n_source", n_source, 1)] * _N_SOURCES
    spreads = [_LEVEL_SPREAD, *[_SLOPE_SPREAD] * len(_SLOPES)]
    sources = np.append(0, _SLOPES) + random.normal(0, spreads, (_N_SOURCES, len(_TERMS)))
    away = non_negative("alpha", alpha) * random_directions(random, 1, np.eye(len(_TERMS)))[0]
    rules = np.vstack([sources.mean(axis=0) + away, sources])

    def true_mean(x: Array, rule: Array, level: float = 0.0) -> Array:
        return family.mean(level + rule[0] + x[:, :4] @ rule[1:] + _unmodelled(x))

    rules[:, 0] += optimize.brentq(lambda t: true_mean(points, rules[0], t).mean() - mean, -40, 10)
    design = np.column_stack([np.ones(len(points)), points[:, :4]])
    share, offset = np.full(len(points), 1 / len(points)), np.zeros(len(points))
    roots, frames = [], []
    for domain, (n, rule) in enumerate(zip(labels, rules, strict=True)):
        moments = (share * true_mean(points, rule)) @ design
        roots.append(find_root(family, design, share, offset, moments, rule))
        x = random.standard_normal((n + whole_number("n_unlabeled", n_unlabeled, 0), len(_NAMES)))
        x[:, :3] += _SHIFT if domain > 0 else 0.0
        y = np.append(draw(random, true_mean(x[:n], rule)), np.full(n_unlabeled, np.nan))
        covariates = dict(zip(_NAMES, x.T, strict=True))
        frames.append(pd.DataFrame({"domain": domain, "y": y} | covariates))
    library = np.transpose([root[0] for root in roots])
    return Simulation(
        pd.concat(frames, ignore_index=True),
        pd.DataFrame(library, _TERMS).rename_axis(columns="domain"),
        pd.DataFrame(roots[0][1], _TERMS, _TERMS),
        formula="y ~ " + " + ".join(_TERMS[1:]),
        auxiliary=_NAMES[-1],
        family=family.name,
    )


def design_logistic(
    alpha: float = 0.0,
    *,
    risk: float = 0.3,
    n_target: int = 100,
    n_source: int = 2_000,
    n_unlabeled: int = 2_000,
    rng: Seed = 0,
) -> Simulation:
    """Simulate events at five sites, and in a target near their mean.

    Parameters
    ----------
    alpha : float
        How far the target's true log odds lie from that mean, as a root mean square.
    risk : float
        The target's mean risk, from 0.001 to 0.99.
    n_target, n_source, n_unlabeled, rng
        As in :func:`design_i`.

    Returns
    -------
    Simulation
        The data and the truth.
    """
    if not 0.001 <= non_negative("risk", risk) <= 0.99:
        raise InputError(f"risk must lie from 0.001 to 0.99; got {risk!r}.")
    sizes = n_target, n_source, n_unlabeled
    return _simulate(
        Binomial(), risk, alpha, sizes, rng, lambda random, mean: random.binomial(1, mean)
    )


def design_poisson(
    alpha: float = 0.0,
    *,
    dispersion: float = 1.0,
    n_target: int = 100,
    n_source: int = 2_000,
    n_unlabeled: int = 2_000,
    rng: Seed = 0,
) -> Simulation:
    """Simulate counts with a mean of 2 in the target, from the rules of :func:`design_logistic`.

    Parameters
    ----------
    alpha : float
        How far the target's true log mean lies from the sites' mean, as a root mean square.
    dispersion : float
        The variance over the mean, given the covariates. Above 1, counts are negative binomial.
    n_target, n_source, n_unlabeled, rng
        As in :func:`design_i`.

    Returns
    -------
    Simulation
        The data and the truth.
    """
    extra = non_negative("dispersion", dispersion) - 1
    if extra < 0:
        raise InputError(f"dispersion must be 1 or more; got {dispersion!r}.")

    def draw(random: np.random.Generator, mean: Array) -> Array:
        return random.poisson(random.gamma(mean / extra, extra) if extra else mean)

    return _simulate(Poisson(), 2.0, alpha, (n_target, n_source, n_unlabeled), rng, draw)
