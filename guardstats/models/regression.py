"""The working model fitted to a sample, with a leave-one-out influence row for each unit."""

from dataclasses import dataclass, replace
from functools import partial, singledispatch
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.models.families import FAMILIES, Family, count_rarer
from guardstats.models.geometry import split_directions
from guardstats.models.matrices import alternating_signs, factorise, information, squared_lengths
from guardstats.models.newton import firth, maximum_likelihood, reached_rows, separated_directions
from guardstats.models.rows import Sample
from guardstats.models.sampling import SamplingDesign

_FULL_LEVERAGE = 1 - 1e-8
_BATCH_CELLS = 2_000_000
_RULE_WORTH = 30


@singledispatch
def unit_scores(
    basis: Any, residuals: Array, spread: Array, units: Array, power: float = 1
) -> tuple[Array, Array, int]:
    """Give the distinct units, their leave-out scores, and how many have leverage 1."""
    if (np.diff(units) > 0).all():
        return units, *_leave_out(basis[:, None], residuals[:, None], spread[:, None], power)
    order = np.argsort(units, kind="stable")
    distinct, starts, sizes = np.unique(units[order], return_index=True, return_counts=True)
    scores = np.empty((len(distinct), basis.shape[1]))
    n_saturated = 0
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for batch in np.array_split(alike, 1 + len(alike) * size * basis.shape[1] // _BATCH_CELLS):
            rows = order[starts[batch, None] + np.arange(size)]
            scores[batch], saturated = _leave_out(basis[rows], residuals[rows], spread[rows], power)
            n_saturated += saturated
    return distinct, scores, n_saturated


def _leave_out(basis: Array, residuals: Array, spread: Array, power: float) -> tuple[Array, int]:
    """Give (I − QᵀQ)^(−power) Qᵀe for a stack of units with equally many rows.

    Along a direction with leverage 1 there is no residual. It gets the pooled residual spread,
    as if the unit's rows were perfectly correlated.
    """
    if basis.shape[1] == 1:
        leverage = np.einsum("urp,urp->ur", basis, basis)
        alone = leverage > _FULL_LEVERAGE
        lengths = np.where(alone, spread, residuals / np.where(alone, 1.0, 1 - leverage) ** power)
        return basis[:, 0] * lengths, int(alone.sum())
    left, singular, right = np.linalg.svd(basis, full_matrices=False)
    saturated = singular**2 > _FULL_LEVERAGE
    for unit in np.flatnonzero(saturated.sum(axis=1) == 1):
        # The sign of that axis counts, and must not come from the rounding in a zero.
        if (
            np.linalg.svd(basis[unit].round(8) + 0.0, full_matrices=False)[2][0] @ right[unit, 0]
            < 0
        ):
            right[unit, 0] *= -1
    for unit in np.flatnonzero(saturated.sum(axis=1) > 1):
        # Rounding picks the axes of equal singular values, so let the order of the rows do it.
        tied, places = saturated[unit], np.sqrt(np.arange(1, basis.shape[1] + 1))
        axes = left[unit][:, tied]
        rotation = np.linalg.eigh((axes.T * places) @ axes)[1]
        rotation *= np.where(places @ axes @ rotation < 0, -1, 1)
        left[unit][:, tied], right[unit][tied] = axes @ rotation, rotation.T @ right[unit][tied]
    along = np.einsum("urk,ur->uk", left, residuals) * singular
    along /= np.where(saturated, 1.0, 1 - singular**2) ** power
    along = np.where(saturated, np.einsum("urk,ur->uk", np.abs(left), spread), along)
    return np.einsum("uk,ukp->up", along, right), int(saturated.any(axis=1).sum())


@dataclass(frozen=True)
class Regression:
    """A fit to a sample.

    Attributes
    ----------
    scores, bread : ndarray
        Their product is the `influence`.
    floor : ndarray
        Rows, (r, p), whose cross-product is added to the sandwich.
    gram, mean_square : ndarray, float
        The weighted mean of g′AAᵀ; and the dispersion, with no allowance for the fit.
    dispersion : float
        With that allowance, or what stood in for it.
    n_rows, n_labels : int
        They differ only where the rows are cells.
    n_saturated : int
        How many units have leverage 1.
    unidentified, separated : ndarray
        Orthonormal bases of the directions of which the rows say nothing, and of those in which
        the likelihood has no finite maximum.
    design_effect : float
        By how much weights and clusters multiply the variance: Kish's factor times CR3 / HC3.
    """

    family: Family
    method: str
    coefficients: Array
    n_rows: int
    n_labels: int
    units: Array
    scores: Array
    bread: Array
    floor: Array
    gram: Array
    mean_square: float
    dispersion: float
    n_saturated: int
    unidentified: Array
    separated: Array
    design_effect: float
    sampling: SamplingDesign

    @property
    def rank(self) -> int:
        """The number of directions that the rows identify."""
        return len(self.coefficients) - self.unidentified.shape[1]

    @property
    def degrees_of_freedom(self) -> int:
        """Those of its t intervals."""
        return max(self.sampling.degrees_of_freedom(self.units, self.n_labels, self.rank), 0)

    def levelled(self, sample: Sample, constant: Array | None) -> "Regression":
        """Where the rows say nothing, put β̂ at their mean level: zero would depend on the units."""
        if constant is None or self.n_rows == 0:
            return self
        level = sample.share @ sample.design @ self.coefficients
        flat = self.unidentified @ (level * constant @ self.unidentified)
        return replace(self, coefficients=self.coefficients + flat)

    @property
    def influence(self) -> Array:
        """Each unit's part in the error of the coefficients."""
        return self.scores @ self.bread

    @property
    def covariance(self) -> Array:
        """The sandwich covariance of the coefficients."""
        meat = self.sampling.covariance(self.units, self.scores)
        return self.bread.T @ meat @ self.bread + self.floor.T @ self.floor


def regress(
    family: Family,
    sample: Sample,
    noise: float | None = None,
    *,
    always_firth: bool = True,
    power: float = 1,
    true_residuals: bool = False,
) -> Regression:
    """Fit, with influence rows (AᵀWA − A_gᵀW_gA_g)⁻¹ A_gᵀ e_g, where W is the weights times g′.

    That is the change in β̂ when unit g is left out: HC3 for single rows, CR3 for clusters. β̂ is
    zero in any direction that the rows do not identify. `noise` stands in for the dispersion
    where there is no residual to go by. A model with a link is fitted by Firth's method; or,
    without `always_firth`, by maximum likelihood unless the outcome is separated. A `power` of 0
    gives the plain sandwich. Separated rows get made-up residuals, which serve for the covariance
    but have arbitrary signs; to predict with a unit left out, ask for the `true_residuals`.

    With `few_events`, the covariance has a floor. A family may keep it until they are ample.
    """
    noise = family.plausible_dispersion(family.firth_unit if noise is None else noise)
    if always_firth:
        sample = family.informative(sample)
    span, unidentified = split_directions(sample.design)
    if unidentified.size:
        sample = replace(sample, design=sample.design @ span)
    else:
        span = np.eye(len(span))
    design, share, (n_rows, rank) = sample.design, sample.share, sample.design.shape
    scale, separated = np.sqrt(share), np.zeros((rank, 0))
    if family.linear or rank == 0:
        method, (basis, root) = "Least squares", factorise(design, scale)
        coefficients = linalg.solve_triangular(
            root, basis.T @ ((sample.outcome - sample.offset) * scale)
        )
        mean = family.mean(design @ coefficients + sample.offset)
        residuals = sample.outcome - mean
    else:
        method, (coefficients, separated) = "Maximum likelihood", maximum_likelihood(family, sample)
        if always_firth or separated.size:
            method, coefficients = "Firth's fit", firth(family, sample)
        mean = family.mean(design @ coefficients + sample.offset)
        deviations = np.sqrt(np.maximum(family.variance(mean), 1e-200))
        basis, root = factorise(design, scale * deviations)
        residuals = (sample.outcome - mean) / deviations
        if separated.size and not true_residuals:
            chance = np.sqrt(noise) * (1 - squared_lengths(basis))
            residuals = _with_chance(residuals, sample, separated, chance)
    mean_square = family.dispersion(sample.outcome, mean, share)
    if separated.size:
        mean_square = family.plausible_dispersion(mean_square)
    elif np.count_nonzero(sample.outcome) < 2 * rank:
        # So few counts can be fitted almost exactly, which is no sign of precision.
        mean_square = max(mean_square, family.plausible_dispersion(0.0) / 3)
    judged = n_rows > rank and not (separated.size or family.fixed_dispersion)
    dispersion = mean_square * n_rows / (n_rows - rank) if judged else noise
    spread = np.sqrt(dispersion) * scale
    is_large = family.has_ample_events(sample, rank)
    power = min(power, 0.5) if is_large else power
    distinct, scores, n_saturated = unit_scores(
        basis, residuals * scale, spread, sample.units, power
    )
    design_effect = sample.kish_factor
    if len(distinct) < np.count_nonzero(np.bincount(sample.labels)):
        # What stands in for a missing residual is no sign of clustering in the other directions.
        seen = partial(unit_scores, basis, residuals * scale, 0 * spread, power=power)
        whole, alone = seen(sample.units)[1] if n_saturated else scores, seen(sample.labels)[1]
        design_effect *= max((whole**2).sum() / max((alone**2).sum(), 1e-300), 1.0)
    scores = sample.sampling.jackknifed(scores, basis, residuals * scale, sample.units)
    bread, floor = linalg.solve_triangular(root, span.T, trans="T"), np.zeros((0, rank))
    n_events, least_dispersion = count_rarer(sample.outcome, family.edges), dispersion
    least_height = 0.0
    is_constant = family.linear and n_rows > 0 and np.ptp(sample.outcome) == 0
    could_count = family.linear and n_rows > 0 and not (is_constant and noise > 1)
    if could_count and np.isin(sample.outcome, (0, 1)).all():
        # Events are counted under any family, and their absence is no sign of precision.
        n_events = count_rarer(sample.outcome, (0.0, 1.0))
        least_dispersion = (n_events + 0.5) * (n_rows - n_events + 0.5) / (n_rows + 1) ** 2
        # Nor is their absence at one level, however many the others have.
        if n_events > rank and separated_directions(FAMILIES["binomial"], sample).size:
            least_height = 1.0
    elif is_constant:
        # Nor are labels that all agree, as a few people's costs may.
        n_events, least_dispersion = 0, noise / (rank + 1)
    height = float(not is_large) if family.floors_errors else least_height or None
    if (factor := few_events(n_events, rank, height)) and always_firth and rank:
        least = information(basis, share) * factor * least_dispersion
        floor = shortfall(sample.sampling.covariance(distinct, scores), least)
    return Regression(
        family=family,
        method=method,
        coefficients=span @ coefficients,
        n_rows=n_rows,
        n_labels=sample.n_labels,
        units=distinct,
        scores=scores,
        bread=bread,
        floor=symmetric_rows(floor @ bread),
        gram=span @ root.T @ root @ span.T,
        mean_square=mean_square,
        dispersion=dispersion,
        n_saturated=n_saturated,
        unidentified=unidentified,
        separated=span @ np.linalg.qr(separated)[0],
        design_effect=design_effect,
        sampling=sample.sampling,
    )


def few_events(n_events: float, rank: int, height: float | None = None) -> float:
    """Give the multiple of the model's covariance under which a sandwich from d events is raised.

    Firth's half events are no information, so it is (2d + p) / (2d + 1), times a `height`. By
    default that is 1 up to d = p, and fades out by d = 2p.
    """
    height = float(np.clip(2 - n_events / max(rank, 1), 0, 1)) if height is None else height
    return height and height * (2 * n_events + rank) / (2 * n_events + 1)


def model_covariance(sample: Sample, fit: Regression) -> Array:
    """Give φ H⁻¹(Σ w²g′AAᵀ)H⁻¹, (p, p): the sandwich of independent rows under the model."""
    squared = fit.family.information(replace(sample, weights=sample.weights**2), fit.coefficients)
    inverse = fit.bread.T @ fit.bread
    return fit.dispersion * (sample.share @ sample.share) * inverse @ squared @ inverse


def shortfall(covariance: Array, least: Array) -> Array:
    """Give rows, (p, p), whose cross-product raises a covariance to `least` in every direction."""
    if not least.any():
        return least
    least = least + 1e-12 * np.trace(least) * np.eye(len(least))
    ratios, axes = linalg.eigh(covariance, least)
    return (least @ axes * np.sqrt(np.maximum(1 - ratios, 0))).T


def toward_rule(sandwich: Array, by_rule: Array, n_labels: int) -> Array:
    """Give rows, (p, p), that raise the labels' sandwich part of the way to a rule's covariance.

    A good surrogate leaves few discordant labels, so their sandwich can be small by luck. Where it
    is the smaller, the two are averaged, with the rule counting as 30 labels.
    """
    return shortfall(sandwich, by_rule) * np.sqrt(_RULE_WORTH / (_RULE_WORTH + n_labels))


def symmetric_rows(rows: Array) -> Array:
    """Give the symmetric rows with the same cross-product, so that no rounding picks their axes."""
    if not rows.size:
        return rows
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    return (axes.T * sizes) @ axes


def _with_chance(residuals: Array, sample: Sample, separated: Array, chance: Array) -> Array:
    """Give separated rows the Pearson residual that implies the model's own variance.

    Their own is almost zero, so a level with no event would seem to be known best of all.
    """
    size = np.maximum(np.abs(residuals), chance) * alternating_signs(sample.design, sample.units)
    return np.where(reached_rows((sample.design @ separated)[:]), size, residuals)
