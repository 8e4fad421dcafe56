"""The mixed model: a random level and random slopes for each domain."""

from dataclasses import replace
from functools import partial

import numpy as np

from guardstats._doubts import announce, doubt
from guardstats._typing import Array
from guardstats.aggregation.guide.mixed import MixedFit, fit_mixed
from guardstats.baselines.arguments import model_of
from guardstats.baselines.results import BaselineResults, Estimate, with_partner
from guardstats.design.geometry import whiten
from guardstats.dml.samples import labeled_sample
from guardstats.exceptions import ConvergenceWarning, NotApplicableError
from guardstats.families.family import Family
from guardstats.fitting.newton import firth, maximum_likelihood
from guardstats.fitting.rank import unidentified_directions
from guardstats.fitting.regression import regress
from guardstats.inference.laws import Pieces
from guardstats.model import GUARD
from guardstats.samples.matrices import information
from guardstats.samples.rows import Sample, distinct_units, stack

_FULL_EXPANSIONS, _MAX_EXPANSIONS = 15, 100


def _inference(center: Array, covariance: Array) -> tuple[Pieces, Array]:
    return Pieces(center[None], covariance[None]), covariance


def _pooled_fit(family: Family, everything: Sample) -> Array:
    """Give a point to measure from, which keeps a large mean of Y out of the sums of squares."""
    if unidentified_directions(everything.design).size:
        raise NotApplicableError("All labels together do not identify every term. Drop terms.")
    found, separated = maximum_likelihood(family, everything)
    return firth(family, everything) if separated.size else found


def _design_effect(family: Family, sample: Sample) -> float:
    """Give the factor by which weights and clusters multiply a domain's variance."""
    if len(distinct_units(sample.units)) < len(distinct_units(sample.labels)):
        return regress(family, sample, always_firth=False).design_effect
    if sample.n_labels != len(sample.units):
        return sample.kish_factor
    return max(float(sample.weights @ sample.weights) / max(len(sample.units), 1), 1.0)


def _expand(family: Family, sample: Sample, at: Array) -> tuple[Array, Array, float]:
    """Give a domain's information and score at 0, by a quadratic expansion; and its dispersion."""
    mean, weights = family.mean(sample.design @ at + sample.offset), sample.weights
    matrix = information(sample.design, weights * family.variance(mean))
    score = (weights * (sample.outcome - mean)) @ sample.design + matrix @ at
    return matrix, score, family.dispersion(sample.outcome, mean, weights)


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


def _settle(family: Family, samples: list[Sample], level: Array | None) -> tuple[MixedFit, bool]:
    """Fit; with a link, expand again at each domain's coefficients. Say whether they settled."""
    steps = np.zeros((len(samples), samples[0].design.shape[1]))
    sizes = np.array([sample.weights.sum() for sample in samples])
    for count in range(_MAX_EXPANSIONS):
        parts = zip(*map(partial(_expand, family), samples, steps), strict=True)
        matrices, scores, dispersions = map(np.array, parts)
        if family.linear:
            return fit_mixed(matrices, scores, level, (dispersions @ sizes, sizes.sum())), True
        unit = np.sqrt(dispersions @ sizes / sizes.sum()) or 1.0
        fit = fit_mixed(matrices, scores / unit, level)
        goal = fit.coefficients * unit
        if np.abs(goal - steps).max() < 1e-3 * unit:
            return replace(fit, coefficients=goal, scale=unit**2), True
        if count >= _FULL_EXPANSIONS:
            # The variances and the coefficients can chase each other in a cycle.
            goal = (steps + goal) / 2
        steps = np.array(list(map(partial(_damped, family), samples, steps, goal)))
    return replace(fit, coefficients=steps, scale=unit**2), False


@with_partner
def mixed(model: GUARD) -> BaselineResults:
    """Fit a mixed model to all labels, and predict the target's own coefficients.

    Each domain has a random level, its mean prediction over the target's rows, and random slopes
    that share one variance once the terms are made uncorrelated there. So the fit does not depend
    on units or coding. Both variances and the residual variance are by maximum likelihood. With a
    link, the fit is penalised quasi-likelihood.

    Parameters
    ----------
    model : GUARD
        With groups or weights, a domain's information is divided by its design effect.

    Returns
    -------
    BaselineResults
        The fit. Its intervals take the variances as known, and hold on average over domains.
    """
    model, study = model_of(model, needs_rows="The mixed model")
    samples = [labeled_sample(study, domain, study.root) for domain in study.domains]
    family, constant = study.family, study.constant(study.root)
    origin = _pooled_fit(family, stack(samples))
    # Slopes share a variance on the scale of their information, as the linear ones do on Σ̂'s.
    to_metric = family.metric(study.population(), origin)
    samples = [replace(s, design=whiten(s.design, to_metric)) for s in samples]
    origin = to_metric @ origin
    size = 1.0 if constant is None else np.linalg.norm(to_metric @ constant)
    samples = [
        replace(
            s, offset=s.offset + s.design @ origin, weights=s.weights / _design_effect(family, s)
        )
        for s in samples
    ]
    try:
        fit, settled = _settle(
            family, samples, None if constant is None else to_metric @ constant / size
        )
    except np.linalg.LinAlgError as error:
        raise NotApplicableError(
            "The mixed model has no finite fit, as when a level has no event in any domain. Merge "
            "rare levels, or drop terms."
        ) from error
    doubts = doubt(
        ConvergenceWarning,
        [] if settled else [f"{_MAX_EXPANSIONS} steps"],
        "The mixed model did not converge in {}, as when a level has no event in any domain. Do "
        "not rely on it. Merge rare levels, or drop terms.",
    )
    announce(doubts)
    center = origin + fit.coefficients[0]
    level, slopes = np.sqrt(fit.variances * fit.scale) / size
    estimate = Estimate(
        method="mixed model",
        note=f"The target's predicted coefficients. Between domains, the level has a standard "
        f"deviation of {level:.3g}, and each standardised slope of {slopes:.3g}.",
        root=to_metric @ study.root,
        coefficients=center,
        scale=fit.scale,
        inference=partial(_inference, center, fit.covariance * fit.scale),
        weights=fit.influence,
        doubts=doubts,
    )
    return BaselineResults(model, estimate)
