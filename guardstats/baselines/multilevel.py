"""The mixed model as a comparator: its prediction of the target."""

from dataclasses import replace

import numpy as np

from guardstats._doubts import announce, doubt
from guardstats._typing import Array
from guardstats.baselines.results import model_of, results_of, with_partner
from guardstats.estimators.learners.propensity import label_rows, labeled_sample
from guardstats.estimators.multilevel import fit_multilevel, random_axes
from guardstats.exceptions import SeparationWarning
from guardstats.inference.laws import Pieces
from guardstats.model import GUARD
from guardstats.models.families import Family
from guardstats.models.regression import regress
from guardstats.models.rows import Sample, distinct_units, stack
from guardstats.results.comparator import BaselineResults


def _design_effect(family: Family, sample: Sample) -> float:
    """Give the factor by which weights and clusters multiply a domain's variance."""
    if len(distinct_units(sample.units)) < len(distinct_units(sample.labels)):
        return regress(family, sample, always_firth=False).design_effect
    if sample.n_labels != len(sample.units):
        return sample.kish_factor
    return max(float(sample.weights @ sample.weights) / max(len(sample.units), 1), 1.0)


def _note(deviations: Array, is_slope: Array) -> str:
    """Say how much the domains differ, from each axis's standard deviation, (q,)."""
    parts = [] if is_slope[0] else [f"{deviations[0]:.3g} for the level"]
    if is_slope.any():
        parts.append(f"at most {deviations[is_slope].max():.3g} for a standardised slope")
    return (
        "The target's predicted coefficients. The standard deviation between domains is "
        f"{', and '.join(parts)}."
    )


@with_partner
def mixed(model: GUARD) -> BaselineResults:
    """Fit a mixed model to all labels, and predict the target's own coefficients.

    The model is lme4's ``(1 + x1 + x2 + ... || domain)``: each domain has a random level and
    independent random slopes, each with a variance of its own. The columns are centred and scaled
    over all labeled rows, so the fit does not depend on their units or origins. It does depend on a
    factor's reference level. Without an intercept, there is no random level and no centring. Each
    step of a baseline hazard varies as a slope does.

    The linear model is fitted by REML, as in ``lmer``. With a link, the fit maximises Laplace's
    approximation, as in ``glmer``. Unlike there, a Poisson likelihood is divided by the estimated
    dispersion, or else overdispersion would pass for differences between domains. If all labels
    together are separated, Firth's half events keep the fit finite.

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
    family, samples = study.family, [labeled_sample(study, d, study.root) for d in study.domains]
    samples = [replace(s, weights=s.weights / _design_effect(family, s)) for s in samples]
    rows = stack([label_rows(study, domain, None) for domain in study.domains])
    axes, is_slope = random_axes(family, rows, study.root, study.constant(study.root))
    found = fit_multilevel(family, samples, axes, study.population())
    fit = found.fit
    doubts = doubt(
        SeparationWarning,
        ["mixed model"] if found.separates(family) else [],
        "All labels together are separated, as when a level has no event in any domain, so the {} "
        "adds Firth's half events.",
    )
    announce(doubts)
    center = found.origin + fit.coefficients[0]
    return results_of(
        model,
        method="mixed model",
        note=_note(np.sqrt(fit.variances * fit.scale), is_slope),
        root=found.to_metric @ study.root,
        coefficients=center,
        scale=fit.scale,
        law=Pieces(center[None], fit.covariance[None]),
        covariance=fit.covariance,
        weights=fit.shares,
        doubts=doubts,
    )
