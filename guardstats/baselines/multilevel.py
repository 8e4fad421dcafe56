"""The mixed model: a random level and random slopes for each domain."""

from functools import partial

import numpy as np

from guardstats._typing import Array
from guardstats.aggregation.guide.mixed import fit_mixed
from guardstats.baselines.results import BaselineResults, Estimate, Pieces
from guardstats.baselines.samples import labeled_sample, model_of
from guardstats.exceptions import NotApplicableError
from guardstats.model import GUARD


def _inference(center: Array, covariance: Array) -> tuple[Pieces, Array]:
    return Pieces(center[None], covariance[None]), covariance


def mixed(model: GUARD) -> BaselineResults:
    """Fit a mixed model to all labels, and predict the target's own coefficients.

    Each domain has a random level, its mean prediction over the target's rows, and random slopes
    that share one variance once the terms are made uncorrelated there. So the fit does not depend
    on units or coding. Both variances and the residual variance are by maximum likelihood.

    Parameters
    ----------
    model : GUARD
        With groups or weights, a domain's information is divided by its design effect.

    Returns
    -------
    BaselineResults
        The fit. Its intervals take the variances as known, and hold on average over domains.
    """
    model, study = model_of(model)
    samples = [labeled_sample(study, domain, study.root) for domain in study.domains]
    effects = np.array([sample.design_effect() for sample in samples])
    weighted = [
        s.design.T * (s.weights / effect) for s, effect in zip(samples, effects, strict=True)
    ]
    information = np.array([w @ s.design for w, s in zip(weighted, samples, strict=True)])
    total = information.sum(axis=0)
    if np.linalg.eigvalsh(total)[0] < 1e-12 * np.trace(total):
        raise NotApplicableError("All labels together do not identify every term. Drop terms.")
    # Measuring from the pooled fit keeps a large mean of Y out of the sums of squares.
    origin = np.linalg.solve(
        total, sum(w @ s.outcome for w, s in zip(weighted, samples, strict=True))
    )
    residuals = [s.outcome - s.design @ origin for s in samples]
    scores = np.array([w @ e for w, e in zip(weighted, residuals, strict=True)])
    squares = np.array([s.weights @ e**2 for s, e in zip(samples, residuals, strict=True)])
    sizes = np.array([len(e) for e in residuals])
    rows = squares @ (1 / effects), sizes @ (1 / effects)
    fit = fit_mixed(information, scores, study.level(study.root), rows)
    center = origin + fit.coefficients[0]
    level, slopes = np.sqrt(fit.variances * fit.scale)
    estimate = Estimate(
        method="mixed model",
        note=f"The target's predicted coefficients. Between domains, the level has a standard "
        f"deviation of {level:.3g}, and each standardised slope of {slopes:.3g}.",
        root=study.root,
        coefficients=center,
        scale=fit.scale,
        inference=partial(_inference, center, fit.covariance * fit.scale),
        weights=fit.influence,
    )
    return BaselineResults(model, estimate)
