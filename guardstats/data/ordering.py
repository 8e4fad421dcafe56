"""The domains that are carried, in an order that depends on what their rows hold.

Folds and draws are dealt by position. In this order, the same data always give the same fit. No
key depends on units, on the coding of a category, or on any name.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from guardstats._typing import Array
from guardstats.data.sample.rows import rank_domains
from guardstats.data.study import Domain, Pooled, Study
from guardstats.models.rows import Sample, distinct_units

# Keys that are nearer than this differ only by rounding.
_TIED = 1e-9
MOST_CARRIED = 12
# A pool keeps no covariance between its members, so where they have some it is put off.
_MOST_WITH_SHARED_UNITS = 30


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    spread = np.sqrt(np.einsum("n...,n...->...", centred, centred) / len(values))
    centred /= np.where(spread > 1e-12 * np.abs(values[0]), spread, np.inf)
    return centred


def mixed_columns(columns: Array) -> Array:
    """Sum columns, (n, d), with weights under which different rows do not tie."""
    return columns @ np.sin(np.arange(1.0, columns.shape[1] + 1) ** 2)


def content_keys(white: Any, rest: Array) -> Array:
    """Give a key, (n,), that no rotation of the columns `white`, (n, d), changes.

    It adds a row's leverage, its other values `rest`, (n, k), and their regression on the columns.
    """
    key = np.log1p((white * white).sum(axis=1)) + mixed_columns(rest)
    return key + np.pi * (white @ (np.sin(key) @ white)) / np.sqrt(len(key))


def order_of_sample(sample: Sample, features: Any) -> Array:
    """Sort rows that have an orthonormal design, and sparse `features` of unit spread, (n, m)."""
    white = sparse.hstack([np.sqrt(len(sample.outcome)) * sample.design, features], format="csr")
    rest = _standardised(np.column_stack([sample.weights, sample.offset, sample.outcome]))
    key = content_keys(sparse.csr_array(white), rest)
    return np.argsort(key + math.e * np.bincount(sample.units, np.sin(key))[sample.units])


def _row_keys(domain: Domain) -> tuple[Array, Array]:
    """Give a key, (n,), that no linear recoding of the covariates changes; and one for ties."""
    rest = np.zeros((domain.n_rows, 5))
    rest[:, 0], rest[:, 1] = domain.weights, domain.offset
    if domain.chances is not None:
        rest[:, 0] /= domain.chances
    rest[:, :2] = _standardised(rest[:, :2])
    if domain.n_labeled:
        times = np.zeros((domain.n_labeled, 2)) if domain.times is None else domain.times
        rest[: domain.n_labeled, 2:] = _standardised(np.column_stack([domain.outcome, times]))
    x = _standardised(domain.matrix)
    values, vectors = np.linalg.eigh(x.T @ x / len(x))
    varies = values > 1e-9
    white = x @ (vectors[:, varies] / np.sqrt(values[varies]))
    return content_keys(white, rest), mixed_columns(x)


def _order(domain: Domain, key: Array, tie_break: Array) -> Array:
    order = np.argsort(key)
    ranks = np.empty(len(key), dtype=np.int64)
    ranks[order] = np.cumsum(np.diff(key[order], prepend=-np.inf) > _TIED)
    ranks[domain.n_labeled :] += len(key)
    return np.lexsort((tie_break, ranks))


def in_order_of_content(study: Study) -> tuple[Study, Array, Array]:
    """Sort each domain's labeled rows, and its others; and number the units in that order.

    Also give each unit's new number, and the old place of each of the target's rows.
    """
    keys = [_row_keys(domain) for domain in study.domains]
    units = np.concatenate([domain.units for domain in study.domains])
    of_units = np.bincount(units, np.sin(np.concatenate([key for key, _ in keys])), study.n_units)
    of_units = study.sampling.group_keys(of_units)
    orders = [
        _order(domain, key + math.e * of_units[domain.units], tie_break)
        for domain, (key, tie_break) in zip(study.domains, keys, strict=True)
    ]
    domains = [d.take(order, d.n_labeled) for d, order in zip(study.domains, orders, strict=True)]
    ranks = rank_domains([d.outcome for d in domains], np.array([d.n_rows for d in domains]))
    ordered, number = renumbered(replace(study, domains=tuple(domains), domain_ranks=ranks))
    fitted = tuple(replace(s, design=s.design[orders[0]]) for s in study.fitted)
    return replace(ordered, fitted=fitted), number, orders[0]


def by_itself(study: Study, source: Domain) -> tuple[Study, Domain, Array]:
    """Sort one source and number its units, whatever the other domains. Give the order too."""
    key, tie_break = _row_keys(source)
    units = pd.factorize(source.units)[0]
    of_units = np.bincount(units, np.sin(key))[units] * study.sampling.clustered
    order = _order(source, key + math.e * of_units, tie_break)
    source = source.take(order, source.n_labeled)
    units, old = pd.factorize(source.units)
    study = replace(study, sampling=study.sampling.renumbered(old))
    return study, replace(source, units=units), order


def renumbered(study: Study) -> tuple[Study, Array]:
    """Number the units by their first rows, taking the domains by rank.

    Also give each old unit's new number, or -1 if no domain has it.
    """
    old = pd.unique(
        np.concatenate([study.domains[i].units for i in np.argsort(study.domain_ranks)])
    )
    number = np.full(study.n_units + 1, -1, dtype=old.dtype)
    number[old] = np.arange(len(old))
    pooled = study.pooled and replace(study.pooled, numbers=number[study.pooled.numbers])
    domains = tuple(replace(domain, units=number[domain.units]) for domain in study.domains)
    sampling = study.sampling.renumbered(old)
    changed = replace(study, domains=domains, sampling=sampling, n_units=len(old), pooled=pooled)
    return changed, number[:-1]


def _worth_carrying(study: Study) -> Array:
    """Choose the sources that can weigh most: the nearest in time, and then the largest.

    Nothing here depends on the target's labels, nor on a covariate, which may be imputed. Sources
    that tie go together, unless that leaves under half as many. Only then does their order count.
    Cells are too small to carry, and nothing can be carried along a term that the target holds
    constant.
    """
    size = len(study.sources)
    if study.has_cells or study.has_unvarying:
        return np.zeros(0, dtype=int)
    if size <= MOST_CARRIED or (size <= _MOST_WITH_SHARED_UNITS and shares_units(study)):
        return np.arange(size)
    lags = np.zeros(size) if study.periods is None else np.abs(study.periods[1:]).round(8)
    keys = [(lags[i], -d.n_labeled, d.kurtosis) for i, d in enumerate(study.sources)]
    order = sorted(range(size), key=keys.__getitem__)
    ahead = sum(key < keys[order[MOST_CARRIED]] for key in keys)
    return np.sort(order[: ahead if 2 * ahead >= MOST_CARRIED else MOST_CARRIED])


def shares_units(study: Study) -> bool:
    """Say whether a cluster or a stratum has rows in two domains."""
    if study.sampling.independent_rows:
        return False
    strata = study.sampling.strata_of if study.sampling.n_strata else np.asarray
    each = np.concatenate([distinct_units(strata(d.distinct_units)) for d in study.domains])
    return len(distinct_units(each)) < len(each)


def with_few_carried(study: Study) -> Study:
    """Pool all sources but those that are worth carrying, so that a fit's cost is bounded."""
    kept = np.append(0, _worth_carrying(study) + 1)
    if len(kept) == len(study.domains):
        return study
    columns = np.full(len(study.labels), len(kept) + len(study.fitted))
    columns[kept] = np.arange(len(kept))
    columns[len(study.domains) :] = len(kept) + np.arange(len(study.fitted))
    return replace(
        study,
        domains=tuple(study.domains[i] for i in kept),
        domain_ranks=np.argsort(np.argsort(study.domain_ranks[kept])),
        pooled=Pooled(study, columns, np.arange(study.n_units)),
    )
