"""Simulation Designs I to III, each with its true library."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import linalg

from guardstats._arguments import non_negative, one_of, seed_of, whole_number
from guardstats._typing import Array, Seed

_N_COVARIATES, _N_TERMS = 25, 20
_CORRELATION, _NOISE, _SHIFT = 0.3, 0.5, 0.6
_COVARIANCE = linalg.toeplitz(_CORRELATION ** np.arange(_N_COVARIATES))
_ROOT = linalg.cholesky(_COVARIANCE)
_NAMES = [f"x{j}" for j in range(1, _N_COVARIATES + 1)]
_UNEVEN_LABELS = (250, 250, 500, 500, 1000, 1000, 2000, 4000, 8000, 2000)


@dataclass(frozen=True)
class Simulation:
    """One simulated data set, and the truth behind it.

    Attributes
    ----------
    data : DataFrame
        ``domain`` (0 is the target), ``y`` (NaN in unlabeled rows) and ``x1``, ``x2`` and so on.
    library : DataFrame
        The true B, as terms by domains. Its first column is β₀.
    second_moment : DataFrame
        The true Σ of the terms in the target; with a link, their information at β₀.
    formula, auxiliary, family : str
        The working model, and the covariates that it leaves out.
    """

    data: pd.DataFrame
    library: pd.DataFrame
    second_moment: pd.DataFrame
    formula: str = "y ~ 0 + " + " + ".join(_NAMES[:_N_TERMS])
    auxiliary: str = " + ".join(_NAMES[_N_TERMS:])
    family: str = "gaussian"

    def error(self, params: pd.Series | Array) -> float:
        """Give the estimation error ‖β̂ − β₀‖² in the target's geometry.

        Parameters
        ----------
        params : array_like
            The estimate, in the order of the terms.

        Returns
        -------
        float
            The mean squared gap between its predictions and those of β₀.
        """
        gap = np.asarray(params) - self.library[0].to_numpy()
        return float(gap @ self.second_moment.to_numpy() @ gap)


def _nonlinear(x: Array) -> Array:
    """Give x₁², x₂x₃, |x₄|, cos x₅ and x₂₁ − 0.3x₂₀, with mean 0 and variance 1 in the target.

    Each is uncorrelated with A there, so the linear part of an outcome rule is its β exactly.
    """
    rho = _CORRELATION
    raw = [
        x[:, 0] ** 2,
        x[:, 1] * x[:, 2],
        abs(x[:, 3]),
        np.cos(x[:, 4]),
        x[:, 20] - rho * x[:, 19],
    ]
    means = [1, rho, np.sqrt(2 / np.pi), np.exp(-0.5), 0]
    variances = [2, 1 + rho**2, 1 - 2 / np.pi, (1 + np.exp(-2)) / 2 - np.exp(-1), 1 - rho**2]
    return (np.column_stack(raw) - means) / np.sqrt(variances)


def random_directions(rng: np.random.Generator, count: int, second_moment: Array) -> Array:
    """Draw directions of norm 1 in the geometry of Σ, one in each row."""
    raw = rng.standard_normal((count, len(second_moment)))
    return raw / np.sqrt(((raw @ second_moment) * raw).sum(axis=1, keepdims=True))


def _directions(rng: np.random.Generator, count: int) -> Array:
    return random_directions(rng, count, _COVARIANCE[:_N_TERMS, :_N_TERMS])


def _sample(
    rng: np.random.Generator,
    slopes: Array,
    curves: Array,
    labels: list[int],
    n_unlabeled: int,
    shift: float,
) -> Simulation:
    sizes = np.array(labels) + whole_number("n_unlabeled", n_unlabeled, 0)
    table = np.empty((sizes.sum(), 1 + _N_COVARIATES), order="F")
    table[:, 0] = np.nan
    for domain, (n, size, end) in enumerate(zip(labels, sizes, np.cumsum(sizes), strict=True)):
        x = (_ROOT.T @ rng.standard_normal((_N_COVARIATES, size))).T
        x[:, :10] += shift if domain > 0 else 0.0
        mean = x[:n, :_N_TERMS] @ slopes[domain] + _nonlinear(x[:n]) @ curves[domain]
        table[end - size : end, 1:] = x
        table[end - size : end - size + n, 0] = mean + _NOISE * rng.standard_normal(n)
    data = pd.DataFrame(table, columns=["y", *_NAMES], copy=False)
    data.insert(0, "domain", np.repeat(np.arange(len(labels)), sizes))
    terms = _NAMES[:_N_TERMS]
    return Simulation(
        data,
        pd.DataFrame(slopes.T, index=terms).rename_axis(columns="domain"),
        pd.DataFrame(_COVARIANCE[:_N_TERMS, :_N_TERMS], index=terms, columns=terms, copy=True),
    )


def _mixed_target(
    rng: np.random.Generator,
    sources: tuple[Array, Array],
    mix: Array,
    alpha: float,
    sizes: tuple[int, int, int],
) -> Simulation:
    slopes, curves = sources
    target = mix @ slopes + non_negative("alpha", alpha) * _directions(rng, 1)[0]
    labels = [whole_number("n_target", sizes[0], 1)] + [whole_number("n_source", sizes[1], 1)] * 5
    rules = np.vstack([target, slopes]), np.vstack([mix @ curves, curves])
    return _sample(rng, *rules, labels, sizes[2], _SHIFT)


def design_i(
    alpha: float = 0.0,
    *,
    n_target: int = 200,
    n_source: int = 2_000,
    n_unlabeled: int = 100_000,
    rng: Seed = 0,
) -> Simulation:
    """Simulate five past years that drift, and a target that mixes the last three.

    Parameters
    ----------
    alpha : float
        How far the target's coefficients lie from that mixture.
    n_target, n_source : int
        The labeled rows of the target, and of each source.
    n_unlabeled : int
        The unlabeled rows of each domain.
    rng : int, Generator or None
        The seed. With one seed, `alpha` changes only the target's outcomes.

    Returns
    -------
    Simulation
        The data and the truth.
    """
    random = np.random.default_rng(seed_of(rng))
    slopes = _directions(random, 1) + 0.5 * np.cumsum(_directions(random, 5), axis=0)
    curves = np.tile([0.2, 0.2, 0.2, 0.2, 0.97], (5, 1))
    mix = np.array([0, 0, 0.2, 0.3, 0.5])
    return _mixed_target(random, (slopes, curves), mix, alpha, (n_target, n_source, n_unlabeled))


def design_ii(
    alpha: float = 0.0,
    *,
    n_target: int = 200,
    n_source: int = 2_000,
    n_unlabeled: int = 100_000,
    rng: Seed = 0,
) -> Simulation:
    """Simulate five sites, none of them like the target, whose even mixture is.

    Parameters
    ----------
    alpha, n_target, n_source, n_unlabeled, rng
        As in :func:`design_i`.

    Returns
    -------
    Simulation
        The data and the truth.
    """
    random = np.random.default_rng(seed_of(rng))
    slopes = _directions(random, 1) + 0.6 * _directions(random, 5)
    sources = slopes, 0.2 + 0.3 * np.eye(5)
    return _mixed_target(random, sources, np.full(5, 0.2), alpha, (n_target, n_source, n_unlabeled))


def design_iii(
    kappa: float = 1.0,
    *,
    variant: Literal["i", "ii"] = "i",
    n_target: int = 200,
    n_unlabeled: int = 100_000,
    rng: Seed = 0,
) -> Simulation:
    """Simulate nine clean sources with 250 to 8,000 labels, and a corrupted tenth.

    Parameters
    ----------
    kappa : float
        How far the tenth source's coefficients lie from the target's.
    variant : {"i", "ii"}
        In "i" each clean source matches the target. In "ii" only their mean does.
    n_target, n_unlabeled : int
        As in :func:`design_i`.
    rng : int, Generator or None
        The seed. With one seed, `kappa` changes only the tenth source's outcomes.

    Returns
    -------
    Simulation
        The data and the truth.
    """
    one_of("variant", variant, ("i", "ii"))
    random = np.random.default_rng(seed_of(rng))
    slopes = np.tile(_directions(random, 1), (11, 1))
    spread = 0.6 * _directions(random, 9)
    if variant == "ii":
        slopes[1:10] += spread - spread.mean(axis=0)
    slopes[10] += non_negative("kappa", kappa) * _directions(random, 1)[0]
    labels = [whole_number("n_target", n_target, 1), *_UNEVEN_LABELS]
    return _sample(random, slopes, np.full((11, 5), 0.28), labels, n_unlabeled, 0.0)
