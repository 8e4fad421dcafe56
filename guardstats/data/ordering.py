"""An order of the rows that depends on what they hold, and not on where they stood.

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
from guardstats.data.study import Domain, Study
from guardstats.models.rows import Sample

# Keys that are nearer than this differ only by rounding.
_TIED = 1e-9


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    spread = np.sqrt(np.einsum("n...,n...->...", centred, centred) / len(values))
    centred /= np.where(spread > 1e-12 * np.abs(values[0]), spread, np.inf)
    return centred


def _mixed(columns: Array) -> Array:
    """Sum columns, (n, d), with weights under which different rows do not tie."""
    return columns @ np.sin(np.arange(1.0, columns.shape[1] + 1) ** 2)


def content_keys(white: Any, rest: Array) -> Array:
    """Give a key, (n,), that no rotation of the columns `white`, (n, d), changes.

    It adds a row's leverage, its other values `rest`, (n, k), and their regression on the columns.
    """
    key = np.log1p((white * white).sum(axis=1)) + _mixed(rest)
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
    return content_keys(white, rest), _mixed(x)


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
    old = pd.unique(np.concatenate([domains[i].units for i in np.argsort(ranks)]))
    number = np.zeros(study.n_units, dtype=units.dtype)
    number[old] = np.arange(len(old))
    ordered = replace(
        study,
        domains=tuple(
            replace(domain, units=number[domain.units], rank=int(rank))
            for domain, rank in zip(domains, ranks, strict=True)
        ),
        fitted=tuple(replace(s, design=s.design[orders[0]]) for s in study.fitted),
        sampling=study.sampling.renumbered(old),
    )
    return ordered, number, orders[0]
