"""How much of its population each labeled row stands for."""

import numpy as np

from guardstats._typing import Array
from guardstats.design.study import Domain, Study
from guardstats.dml.ratio import logistic_odds


def label_shares(study: Study, domain: Domain) -> Array:
    """Give the labeled rows' weights, summing to 1: sampling weight over labeling propensity."""
    weights = domain.weights[: domain.n_labeled]
    if study.labeling == "mar" and domain.n_labeled < domain.n_rows and len(domain.features):
        weights = weights * _inverse_propensity(domain)
    return weights / weights.sum()


def _inverse_propensity(domain: Domain) -> Array:
    """Give 1 / π̂(X) in the labeled rows, from a logistic regression on all the domain's rows.

    The model is parametric, so it needs no cross-fitting; and treating π̂ as known afterwards
    errs towards longer intervals.
    """
    rows = np.arange(domain.n_rows)
    x = domain.covariates(rows, domain.features)
    log_odds = logistic_odds(x, rows < domain.n_labeled, np.asarray(domain.weights), 0)
    return 1 + np.exp(-log_odds(x[: domain.n_labeled]))


def effective_size(weights: Array) -> float:
    """Give Kish's effective sample size, (Σw)² / Σw²."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))
