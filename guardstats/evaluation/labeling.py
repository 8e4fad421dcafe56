"""Weights for scoring rows whose labels depend on their covariates."""

import numpy as np

from guardstats._typing import Array
from guardstats.design.formula.coding import encode_terms, extra_terms
from guardstats.design.formula.specification import Specification, clean_columns
from guardstats.dml.learners.propensity import inverse_propensity


def scoring_weights(
    specification: Specification, samples: list[Array], labeled: Array, weights: Array
) -> Array:
    """Give w / π̂(X), (N,), so that the labeled rows of each sample stand for all of its rows.

    As in a fit, X has the terms, the variables behind them, and any auxiliary terms and surrogates.
    """
    columns, weights, every = clean_columns(specification), weights.copy(), np.concatenate(samples)
    extras = [v for extra in extra_terms(specification, columns, every) for _, v in extra.columns()]
    features = np.column_stack([encode_terms(specification, columns, every), *extras])
    parts = np.split(features, np.cumsum([len(rows) for rows in samples])[:-1])
    for rows, x in zip(samples, parts, strict=True):
        has_label = labeled[rows]
        if has_label.any() and not has_label.all() and (varies := np.ptp(x, axis=0) > 0).any():
            own = weights[rows] / weights[rows].mean()
            weights[rows[has_label]] *= inverse_propensity(x[:, varies], has_label, own)
    return weights
