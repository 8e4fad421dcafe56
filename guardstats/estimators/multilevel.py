"""The mixed model: a random level and independent random slopes for each domain.

Each of k domains has the p coefficients β_ℓ = μ + Zu_ℓ. The q columns of Z are the level and the
standardised terms, and cov(u_ℓ) = φ diag(τ), where φ is the dispersion. So T = Z diag(τ) Zᵀ is the
covariance between domains, in units of φ. A domain's log-likelihood is (hᵀβ − βᵀJβ/2) / φ, with
information J and score h: exactly in the linear model, and near β_ℓ with a link.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize, special

from guardstats._typing import Array
from guardstats.exceptions import NotApplicableError
from guardstats.models.families import Family
from guardstats.models.geometry import unidentified_directions, whiten
from guardstats.models.matrices import information, squared_lengths
from guardstats.models.newton import firth, firth_rows, maximum_likelihood
from guardstats.models.rows import Population, Sample, stack

_MAX_EXPANSIONS = 100
# Of log(1 + τ × information). Beyond it nothing is borrowed, and rounding swamps the deviance.
_LARGEST_LOG_RATIO = 25.0


@dataclass(frozen=True)
class _Fit:
    """The model at some `variances` τ, (q,), with the `deviance` and its `gradient` in τ, (q,).

    `between` is T, (p, p). The `shrinkage` toward μ is S_ℓ = (I + TJ_ℓ)⁻¹, (k, p, p). `precisions`
    are W_ℓ = J_ℓS_ℓ, (k, p, p), whose sum H is μ's information. `coefficients` are the predicted
    β_ℓ, (k, p), about the `mean` μ̂, and `scale` is φ. The target is domain 0. The `residuals` r_ℓ
    and the `tilts` S_ℓᵀg_ℓ are (k, p), and the `information` is J.
    """

    variances: Array
    deviance: float
    gradient: Array
    between: Array
    shrinkage: Array
    precisions: Array
    information: Array
    mean: Array
    residuals: Array
    tilts: Array
    scale: float

    @property
    def coefficients(self) -> Array:
        return self.mean + self.residuals @ self.between

    @property
    def _mean_to_target(self) -> Array:
        return np.linalg.solve(self.precisions.sum(axis=0), self.shrinkage[0].T).T

    @property
    def covariance(self) -> Array:
        """That of the target's error, φ(S₀T + S₀H⁻¹S₀ᵀ), (p, p)."""
        own = self.shrinkage[0]
        return self.scale * (own @ self.between + self._mean_to_target @ own.T)

    @property
    def shares(self) -> Array:
        """Each domain's, (k,): tr(S₀H⁻¹W_ℓ) / p, to which the target adds tr(I − S₀) / p."""
        size = len(self.between)
        shares = np.einsum("pq,kqp->k", self._mean_to_target, self.precisions) / size
        shares[0] += 1 - np.trace(self.shrinkage[0]) / size
        return shares


@dataclass(frozen=True)
class _Likelihood:
    """The `axes` Z, (p, q); each domain's `information` J, (k, p, p), and `scores` h, (k, p).

    `tilts` are the g of `_tilt`, (k, p), times φ. With `rows`, the outcome's sum of squares and the
    residual degrees of freedom, φ is estimated too, and the likelihood is the restricted one.
    A variance that passes the `usual` by x adds √(1 + x²) − 1 to the deviance.
    """

    axes: Array
    information: Array
    scores: Array
    tilts: Array
    scale: float = 1.0
    usual: float = np.inf
    rows: tuple[float, float] | None = None

    def at(self, variances: Array) -> _Fit:
        """Integrate out u, and profile out μ̂ = H⁻¹ Σ S_ℓᵀ(h_ℓ − g_ℓ).

        With r_ℓ = S_ℓᵀ(h_ℓ − J_ℓμ̂), the prediction is β_ℓ = μ̂ + Tr_ℓ. For an axis z,

            deviance = Σ log|I + TJ_ℓ| − E / φ,   E = μ̂ᵀHμ̂ + Σ h_ℓᵀTS_ℓᵀ(h_ℓ − 2g_ℓ);
            gradient = Σ zᵀW_ℓz − Σ zᵀr_ℓ zᵀ(r_ℓ − 2S_ℓᵀg_ℓ) / φ.

        REML has φ = (squares − E) / freedom, and freedom × log φ + log|H| in place of −E / φ. Its
        gradient is less by Σ zᵀW_ℓH⁻¹W_ℓz.
        """
        axes, between = self.axes, (self.axes * variances) @ self.axes.T
        inflation = np.eye(len(axes)) + between @ self.information
        shrinkage = np.linalg.inv(inflation)
        precisions = self.information @ shrinkage
        scores, tilts = ((v[:, None] @ shrinkage)[:, 0] for v in (self.scores, self.tilts))
        total, score = precisions.sum(axis=0), (scores - tilts).sum(axis=0)
        mean = np.linalg.solve(total, score)
        residuals = scores - precisions @ mean
        explained = mean @ score + np.vdot(self.scores @ between, scores - 2 * tilts)
        deviance = np.linalg.slogdet(inflation)[1].sum()
        if self.rows is None:
            scale, expected = self.scale, total
            deviance -= explained / scale
        else:
            squares, freedom = self.rows
            scale = max(squares - explained, 1e-14 * squares, 1e-300) / freedom
            deviance += freedom * np.log(scale) + np.linalg.slogdet(total)[1]
            expected = total - (precisions @ np.linalg.inv(total) @ precisions).sum(axis=0)
        observed = residuals.T @ (residuals - 2 * tilts) / scale
        gradient = ((expected - observed) @ axes * axes).sum(axis=0)
        excess = np.maximum(variances * scale - self.usual, 0)
        deviance += np.sum(np.hypot(1, excess) - 1)
        gradient += scale * excess / np.hypot(1, excess)
        of_domains = shrinkage, precisions, self.information, mean, residuals, tilts
        return _Fit(variances, deviance, gradient, between, *of_domains, scale)

    def descend(self, start: Array, reach: Array | float = np.inf) -> _Fit:
        """Find a minimum of the deviance over τ ≥ 0, within `reach` of the start.

        The search is in log(1 + τ zᵀJz), with the domains' mean J. There the deviance curves about
        alike along every axis, and a variance can leave zero, as a standard deviation could not.
        """
        typical = (self.information.mean(axis=0) @ self.axes * self.axes).sum(axis=0) + 1e-300

        def objective(logs: Array) -> tuple[float, Array]:
            fit, size = self.at(np.expm1(logs) / typical), len(self.scores)
            return fit.deviance / size, fit.gradient * np.exp(logs) / typical / size

        first = np.log1p(start * typical)
        found = optimize.minimize(
            objective,
            first,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(*np.clip([first - reach, first + reach], 0, _LARGEST_LOG_RATIO)),
            options={"ftol": 1e-13, "gtol": 1e-5},
        )
        return self.at(np.expm1(found.x) / typical)

    def maximise(self) -> _Fit:
        """Start from no variance, and from lme4's τ = 1: unequal domains can give two maxima."""
        narrow, wide = (self.descend(np.full(self.axes.shape[1], start)) for start in (0.0, 1.0))
        # A variance of which the data say nothing stays at zero.
        return wide if wide.deviance < narrow.deviance - 1e-4 else narrow


def _pooled_fit(family: Family, everything: Sample) -> tuple[Array, Array]:
    """Give a point to measure from, which keeps a large mean of Y out of the sums of squares.

    Also give the directions, (p, r), in which all labels together are separated.
    """
    if unidentified_directions(everything.design).size:
        raise NotApplicableError("All labels together do not identify every term. Drop terms.")
    found, separated = maximum_likelihood(family, everything)
    return firth(family, everything) if separated.size else found, separated


def _with_half_events(family: Family, samples: list[Sample], separated: Array) -> list[Sample]:
    """Add Firth's half events in the `separated` directions, where μ would else be infinite."""
    rows = firth_rows(family, stack(samples), separated)
    ends = np.cumsum([len(sample.outcome) for sample in samples[:-1]])
    parts = zip(samples, np.split(rows.outcome, ends), np.split(rows.weights, ends), strict=True)
    return [replace(sample, outcome=y, weights=w) for sample, y, w in parts]


def random_axes(
    family: Family, rows: Sample, root: Array, constant: Array | None
) -> tuple[Array, Array]:
    """Give Z, (p, q), whitened by `root`; and which of its columns are slopes, (q,).

    They are the coefficients of the constant, and of each (A_j − mean) / deviation over all labeled
    `rows`. A model that cannot fit a `constant` has no level, and its terms are not centred.
    """
    means = rows.share @ rows.design
    is_slope = np.ptp(rows.design, axis=0) > 0
    deviations = np.where(is_slope, np.sqrt(rows.share @ (rows.design - means) ** 2), 1.0)
    if constant is None:
        return root / deviations, is_slope
    # A baseline's steps vary within a patient's follow-up, though not between the patients' rows.
    varies, n_steps = is_slope.copy(), family.terms.start
    varies[:n_steps] = n_steps > 1
    centred = (root - np.outer(constant, means)) / deviations
    return np.column_stack([constant, centred[:, varies]]), np.append(False, is_slope[varies])


def _expand(family: Family, sample: Sample, at: Array) -> tuple[Array, Array, float]:
    """Give a domain's information and score at 0, by a quadratic expansion; and its dispersion."""
    mean, weights = family.mean(sample.design @ at + sample.offset), sample.weights
    matrix = information(sample.design, weights * family.variance(mean))
    score = (weights * (sample.outcome - mean)) @ sample.design + matrix @ at
    return matrix, score, family.dispersion(sample.outcome, mean, weights)


def _tilt(family: Family, sample: Sample, at: Array, covariance: Array) -> Array:
    """Give g = Σ w g″ (AᵀVA) A / 2, (p,), the slope of log|I + TJ| / 2 in β, where V = ST.

    Without it the fit would be penalised quasi-likelihood. With it, where the expansions settle,
    Laplace's approximation is at its maximum.
    """
    mean = family.mean(sample.design @ at + sample.offset)
    values, vectors = np.linalg.eigh(covariance)
    spread = squared_lengths(sample.design @ (vectors * np.sqrt(np.maximum(values, 0))))
    bend = family.variance(mean) * family.variance_slope(mean)
    return (sample.weights * bend * spread) @ sample.design / 2


def _damped(family: Family, sample: Sample, start: Array, end: Array) -> Array:
    """Halve a domain's step until its loss curves at most twice as much as its expansion does."""
    linear, move = sample.design @ start + sample.offset, sample.design @ (end - start)
    mean, length = family.mean(linear), 1.0
    while np.abs(step := length * move).max(initial=0) > 0.5:
        curved = family.cumulant(linear + step) - family.cumulant(linear) - mean * step
        if sample.weights @ curved <= sample.weights @ (family.variance(mean) * step**2):
            break
        length /= 2
    return start + length * (end - start)


def _expansions(family: Family, samples: list[Sample], at: Array) -> tuple[Array, Array, float]:
    """Give J, (k, p, p), and h, (k, p), from expansions `at` (k, p); and the mean dispersion."""
    parts = zip(*map(partial(_expand, family), samples, at), strict=True)
    matrices, scores, dispersions = map(np.array, parts)
    return matrices, scores, np.average(dispersions, weights=[s.weights.sum() for s in samples])


def _reml(family: Family, samples: list[Sample], axes: Array) -> _Fit:
    """Fit the linear model, whose expansion is exact."""
    zeros, size = np.zeros((len(samples), len(axes))), sum(s.weights.sum() for s in samples)
    matrices, scores, mean_square = _expansions(family, samples, zeros)
    rows = mean_square * size, max(size - len(axes), 1.0)
    return _Likelihood(axes, matrices, scores, zeros, rows=rows).maximise()


def _laplace(family: Family, samples: list[Sample], axes: Array, usual: float) -> _Fit:
    """Fit, and expand again at each domain's coefficients, until they settle.

    With few events an expansion holds only nearby, and full steps go round in a cycle. So a step
    that turns back is halved: the coefficients' `length`, and each variance's `reach`.
    """
    steps = last = np.zeros((len(samples), len(axes)))
    matrices, scores, scale = _expansions(family, samples, steps)
    # Each domain's own fit can pass through its few events, and leave no dispersion at all.
    least = min(family.plausible_dispersion(scale), family.firth_unit) or 1.0
    fit = _Likelihood(axes, matrices, scores, steps, max(scale, least), usual).maximise()
    reach, change, length = np.ones(axes.shape[1]), np.zeros(axes.shape[1]), 1.0
    for _ in range(_MAX_EXPANSIONS):
        move = fit.coefficients - steps
        if np.abs(move).max() < 1e-3 * np.sqrt(fit.scale):
            return fit
        swings = np.vdot(move, last) < -np.vdot(last, last) / 2
        length, last = length / 2 if swings else min(1.1 * length, 1.0), move
        steps = np.array(list(map(partial(_damped, family), samples, steps, steps + length * move)))
        matrices, scores, scale = _expansions(family, samples, steps)
        scale, before = max(scale, least), fit.variances
        spreads = np.linalg.solve(np.eye(len(axes)) + fit.between @ matrices, fit.between[None])
        tilts = scale * np.array(list(map(partial(_tilt, family), samples, steps, spreads)))
        fit = _Likelihood(axes, matrices, scores, tilts, scale, usual).descend(before, reach)
        reach = np.where(change * (fit.variances - before) < 0, reach / 2, reach)
        change = fit.variances - before
    raise NotApplicableError(
        f"The mixed model did not converge in {_MAX_EXPANSIONS} steps, as when there are few "
        "events for its terms. Merge rare levels, or drop terms."
    )


@dataclass(frozen=True)
class Multilevel:
    """A `fit` of steps from the `origin`, (p,), in coordinates that `to_metric`, (p, p), leads to.

    All labels together are `separated` in some of the samples' own directions, (p, r).
    """

    fit: _Fit
    origin: Array
    to_metric: Array
    separated: Array

    def separates(self, family: Family) -> bool:
        """Say whether those involve a term, and not only the steps of a baseline."""
        return np.abs(self.separated[family.terms]).sum() > 1e-2 * np.linalg.norm(self.separated)


def fit_multilevel(
    family: Family,
    samples: list[Sample],
    axes: Array,
    population: Population,
    usual: float = np.inf,
) -> Multilevel:
    """Fit by REML, or with a link by Laplace's approximation. The samples are whitened.

    With a few labels in each domain, that approximation can favour variances without bound. So
    along each axis, those beyond the `usual` are held back, on the link's scale.
    """
    origin, separated = _pooled_fit(family, stack(samples))
    # In these coordinates, one tolerance suits every direction.
    to_metric = family.metric(population, origin)
    samples = [
        replace(s, design=whiten(s.design, to_metric), offset=s.offset + s.design @ origin)
        for s in samples
    ]
    samples = _with_half_events(family, samples, to_metric @ separated)
    try:
        about = family, samples, to_metric @ axes
        fit = _reml(*about) if family.linear else _laplace(*about, usual)
    except np.linalg.LinAlgError as error:
        raise NotApplicableError(
            "The mixed model has no finite fit. Merge rare levels, or drop terms."
        ) from error
    return Multilevel(fit, to_metric @ origin, to_metric, separated)


@dataclass(frozen=True)
class Spread:
    """What a fit says of the domains as a population, for q contrasts.

    The `errors` of their means, with degrees of `freedom`, and their standard `deviations` between
    domains are each (q,). `predictive`, (p, p), is the covariance of a new domain's coefficients
    about μ̂, for t intervals with k − 1 degrees of freedom; `of_mean` is μ̂'s own part in it.
    """

    errors: Array
    freedom: Array
    deviations: Array
    predictive: Array
    of_mean: Array

    @classmethod
    def of(cls, fit: _Fit, contrasts: Array) -> "Spread":
        """Free T of its axes, so that no term's spread rests on how the others are coded.

        Take coordinates in which H = φI and G = ΣW_ℓ² is diagonal. One over G's entry is the
        effective number of domains in that direction. A scoring step of REML gives the entries

            T_ij + 2(Σrrᵀ − I + G)_ij / (d_i + d_j),   with d = G(1 − G).

        They are unbiased, and so may be negative. An interval that took a small spread as known
        would be too short. So a new domain has (T + (T² + 4G⁻¹)^½) / 2, which is about the mode
        under Chung and others' (2013) prior. The mean has a sandwich over domains, never below the
        error of a pooled fit, with Satterthwaite's degrees of freedom.
        """
        size, root = len(fit.residuals), np.sqrt(fit.scale)
        basis = _power(fit.precisions.sum(axis=0), -0.5)
        weights = basis @ fit.precisions @ basis
        shares, rotation = np.linalg.eigh((weights @ weights).sum(axis=0))
        basis, weights = basis @ rotation, rotation.T @ weights @ rotation
        residuals, tilts = fit.residuals @ basis / root, fit.tilts @ basis / root
        information, contrasts = basis.T @ fit.information @ basis, root * contrasts @ basis
        cross, shares = residuals.T @ (residuals - 2 * tilts), np.minimum(shares, 0.5)
        slopes = shares * (1 - shares)
        step = (cross + cross.T - 2 * np.diag(1 - shares)) / np.add.outer(slopes, slopes)
        between = np.linalg.solve(basis, np.linalg.solve(basis, fit.between).T) + step

        def variances(covariance: Array) -> Array:
            return np.einsum("qp,qp->q", contrasts @ covariance, contrasts)

        scores = (residuals - tilts) / np.sqrt(1 - shares)
        least = variances(np.linalg.inv(information.sum(axis=0)))
        parts = np.einsum("kqp,qp->kq", contrasts @ weights, contrasts)
        wide = (between + _power(between @ between + np.diag(4 / shares), 0.5)) / 2
        precisions = np.linalg.solve(np.eye(len(wide)) + information @ wide, information)
        # A direction that few domains inform needs a larger quantile than the rest.
        ratios = special.stdtrit(1 / shares - 1, 0.975) / special.stdtrit(size - 1, 0.975)
        back, of_mean = root * basis * ratios, np.linalg.inv(precisions.sum(axis=0))
        return cls(
            np.sqrt(np.maximum(variances(scores.T @ scores), least)),
            np.maximum(parts.sum(axis=0) ** 2 / (parts**2).sum(axis=0) - 1, 1),
            np.sqrt(np.maximum(variances(between), 0)),
            back @ (wide + of_mean) @ back.T,
            back @ of_mean @ back.T,
        )


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-15 * values[-1]) ** power) @ vectors.T
