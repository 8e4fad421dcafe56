"""Labels that depend on covariates: weights for scoring them, and matching by propensity."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import seed_of, whole_number
from guardstats._doubts import announce, doubt, listing
from guardstats._typing import Array, Seed
from guardstats.data.checks import formula_findings, input_doubts
from guardstats.data.columns.frames import as_frame, column
from guardstats.data.formula.coding import encode_terms, extra_terms
from guardstats.data.formula.recipe import labeled_rows
from guardstats.data.formula.specification import (
    Specification,
    caller_scope,
    clean_columns,
    specify,
)
from guardstats.data.sample.domains import present_domains, refuse_too_many
from guardstats.estimators.learners.propensity import logistic_odds, propensity
from guardstats.exceptions import InputError, LabelingWarning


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
            weights[rows[has_label]] /= propensity(x[:, varies], has_label, own)[has_label]
    return weights


def nearest_without_replacement(seekers: Array, candidates: Array, n_matches: int) -> Array:
    """Give each seeker in turn its nearest free candidate, for `n_matches` rounds.

    Returns the seeker of each candidate, or -1. Going by rounds shares out scarce candidates.
    """
    order = np.argsort(candidates, kind="stable")
    values = [-np.inf, *candidates[order].tolist(), np.inf]
    # Two union-find forests skip over the taken candidates, downwards and upwards.
    below, above = list(range(len(values))), list(range(len(values)))

    def free(links: list[int], i: int) -> int:
        while links[i] != i:
            links[i] = links[links[i]]
            i = links[i]
        return i

    owner = np.full(len(candidates), -1)
    places = np.searchsorted(values, seekers).tolist()
    for turn in range(min(len(candidates), n_matches * len(seekers))):
        seeker = turn % len(seekers)
        low, high = free(below, places[seeker] - 1), free(above, places[seeker])
        best = low if seekers[seeker] - values[low] <= values[high] - seekers[seeker] else high
        below[best], above[best] = best - 1, best + 1
        owner[order[best - 1]] = seeker
    return owner


def propensity_match(
    formula: str,
    data: Any,
    *,
    domain: Any = None,
    n_matches: int = 20,
    rng: Seed = 0,
    eval_env: Any = 0,
) -> pd.DataFrame:
    """Keep the labeled rows, and the unlabeled rows nearest to them in labeling propensity.

    This changes the population to one that resembles the labeled rows. To keep the population
    as it is, use ``labeling="mar"`` instead.

    Parameters
    ----------
    formula : str
        A row is labeled if it has the outcome; the terms enter a logistic regression. A missing
        covariate is filled with its mean and marked by an indicator.
    data : DataFrame
        The rows.
    domain : str, optional
        Match within each value of this column. Rows with no value are left out.
    n_matches : int
        Unlabeled rows for each labeled row, without replacement.
    rng : int, Generator or None
        The seed of the order in which labeled rows choose.
    eval_env : int
        As in :meth:`GUARD.from_formula`.

    Returns
    -------
    DataFrame
        The rows kept, in their order.
    """
    n_matches, random = whole_number("n_matches", n_matches, 1), np.random.default_rng(seed_of(rng))
    frame = as_frame(data)
    specification = specify(formula, frame, caller_scope(eval_env), None, None)
    if specification.non_events is not None:
        raise InputError("Matching needs a row for each person, and one outcome; got two counts.")
    columns = clean_columns(specification)
    labeled = labeled_rows(specification.outcome, columns)
    suspect = formula_findings(specification, columns, np.ones(len(frame), dtype=bool))
    x = encode_terms(specification, columns, np.arange(len(frame)))
    if x.shape[1] == 0 or not labeled.any():
        raise InputError("Matching needs labeled rows, and at least one covariate in the formula.")
    values = (
        pd.Series(["the data"] * len(frame)) if domain is None else column(frame, domain, "domain")
    )
    codes, labels, findings = present_domains(values, np.ones(len(frame), dtype=bool))
    refuse_too_many(len(labels) - 1)
    keep, short = labeled & (codes >= 0), []
    for code, label in enumerate(labels):
        rows = np.flatnonzero(codes == code)
        has = labeled[rows]
        if (~has).sum() < n_matches * has.sum():
            short.append(f"{listing([label])} has {(~has).sum():,} for {has.sum():,} labels")
        if has.any() and not has.all():
            score = logistic_odds(x[rows], has, None, 0)(x[rows])
            owner = nearest_without_replacement(
                random.permutation(score[has]), score[~has], n_matches
            )
            keep[rows[~has][owner >= 0]] = True
    template = "Too few unlabeled rows to choose among, so all are kept: {}. Lower n_matches."
    announce(input_doubts(suspect, findings) + doubt(LabelingWarning, short, template))
    return frame.iloc[np.flatnonzero(keep)].copy()
