"""Rubin's rules for libraries, and the degrees of freedom that follow.

There are i imputations, k domains, p terms and q contrasts.
"""

from collections.abc import Sequence
from dataclasses import astuple, replace
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._arguments import Stream, generator
from guardstats._typing import Array
from guardstats.estimators.library.derived import shifts_of, with_errors
from guardstats.estimators.library.library import (
    Draws,
    Library,
    SourceFacts,
    SourceVariances,
    SurrogateGain,
    clip_negative,
)
from guardstats.estimators.library.pool import Pool
from guardstats.exceptions import InputError
from guardstats.models.geometry import whiten
from guardstats.models.matrices import second_moment_root


def _in_coordinates(library: Library, root: Array) -> Library:
    """Whiten by another root R, (p, p).

    With T = R R_old⁻¹, β becomes Tβ, C_ℓℓ' becomes TC_ℓℓ'Tᵀ, J becomes T⁻ᵀJT⁻¹, and h becomes T⁻ᵀh.
    V and its draws shift by the same amount.
    """
    to_metric = whiten(root, library.root)
    from_metric = np.linalg.inv(to_metric)
    spans = [
        linalg.orth(to_metric @ p, 1e-6) if np.trace(p) > 0.5 else p[:, :0]
        for p in library.unborrowed
    ]
    covariance = np.einsum(
        "ap,kplq,bq->kalb", to_metric, library.covariance, to_metric, optimize=True
    )
    change = np.einsum("kplp->kl", covariance - library.covariance)
    drawn = clip_negative(library.draws.uncertainty + change)
    return replace(
        library,
        root=root,
        target=to_metric @ library.target,
        offsets=to_metric @ library.offsets,
        covariance=covariance,
        uncertainty=library.uncertainty + change,
        draws=replace(library.draws, uncertainty=drawn, shifts=shifts_of(library) @ to_metric.T),
        labels=replace(
            library.labels,
            information=from_metric.T @ library.labels.information @ from_metric,
            own_information=from_metric.T @ library.labels.own_information @ from_metric,
            score=library.labels.score @ from_metric,
            unidentified=np.linalg.qr(to_metric @ library.labels.unidentified)[0],
        ),
        unborrowed=np.array([span @ span.T for span in spans]),
        surrogates=library.surrogates and library.surrogates.in_metric(to_metric),
        pull=to_metric @ library.pull,
        constant=None if library.constant is None else to_metric @ library.constant,
    )


def pool_libraries(libraries: Sequence[Library], seed: int) -> Library:
    """Give the mean of B, with the mean of C plus 1 + 1/i times the covariance between the B's.

    All are first whitened by the mean of their Σ̂. `between`, (i, k, p), is each B less their mean,
    times √((1 + 1/i) / (i − 1)). The labels' log-likelihoods are averaged about the mean β̂₀.
    """
    count, roots = len(libraries), np.vstack([library.root for library in libraries])
    root = second_moment_root(roots, np.ones(len(roots))) * np.sqrt(roots.shape[1])
    libraries = [_in_coordinates(library, root) for library in libraries]
    first = libraries[0]
    unknown = np.array([v.labels.unidentified @ v.labels.unidentified.T for v in libraries])
    if np.abs(unknown - unknown[0]).max() > 1e-6:
        raise InputError(
            "The target's labels identify different terms in different imputations, so the fits "
            "cannot be pooled. Merge rare levels, drop terms, or label more rows."
        )

    def mean(name: str) -> Any:
        return sum(map(attrgetter(name), libraries)) / count

    def in_turn(name: str) -> Array:
        # Each draw comes from one imputation, in turn.
        stacked = np.array([getattr(library.draws, name) for library in libraries])
        return stacked[np.arange(stacked.shape[1]) % count, np.arange(stacked.shape[1])]

    target, offsets = mean("target"), mean("offsets")
    steps = np.array([library.target - target for library in libraries])
    alone = np.array([library.labels_fit for library in libraries]) - mean("labels_fit")
    scores = np.array(
        [library.labels.information @ step for library, step in zip(libraries, alone, strict=True)]
    )
    between = steps[:, None] + np.array([(library.offsets - offsets).T for library in libraries])
    between *= np.sqrt((1 + 1 / count) / (count - 1))
    within = mean("uncertainty")
    values, vectors = np.linalg.eigh(mean("unborrowed"))
    labels = replace(
        first.labels,
        information=mean("labels.information"),
        own_information=mean("labels.own_information"),
        score=mean("labels.score") + scores.mean(axis=0),
        mean_square=mean("labels.mean_square") + np.vdot(alone, scores) / count,
        # The imputed values carry no information, so the labels count for less.
        design_effect=mean("labels.design_effect")
        * (1 + (between[:, 0] ** 2).sum() / (within[0, 0] or 1.0)),
        degrees_of_freedom=min(library.labels.degrees_of_freedom for library in libraries),
    )
    pooled = replace(
        first,
        target=target,
        offsets=offsets,
        covariance=mean("covariance"),
        uncertainty=within,
        draws=Draws(in_turn("uncertainty"), first.draws.distance, shifts=in_turn("shifts")),
        unborrowed=(vectors * (values > 0.5)[:, None]) @ vectors.mT,
        pull=mean("pull"),
        labels=labels,
        sources=SourceFacts(
            mean("sources.outlying") > 0.5,
            mean("sources.dispersion"),
            first.sources.periods,
            mean("sources.tails"),
            _pooled_variances([library.sources.variances for library in libraries]),
        ),
        between=between,
        rows=None,
        surrogates=_pooled_gain([library.surrogates for library in libraries], between),
        imputers=None,
        pool=_mean_pool([library.pool for library in libraries]),
    )
    return with_errors(pooled, [(0, between)], generator(seed, Stream.NORMAL_DRAWS, count))


def _mean_pool(pools: Sequence[Pool | None]) -> Pool | None:
    """Average the pooled sources' fits, and add the covariance between imputations to each."""
    if not (found := [pool for pool in pools if pool]):
        return None

    def mean(parts: Sequence[Any], name: str) -> Any:
        return np.mean([getattr(part, name) for part in parts], axis=0)

    table = []
    for fits in zip(*(pool.fits for pool in found), strict=True):
        center, key = mean(fits, "coefficients"), "".join(fit.key for fit in fits)
        between = np.atleast_2d(np.cov([fit.coefficients for fit in fits], rowvar=False))
        covariance = mean(fits, "covariance") + (1 + 1 / len(fits)) * between
        widest = max(fits, key=lambda fit: fit.absent.shape[1])
        table.append(
            replace(
                widest,
                key=key,
                coefficients=center,
                covariance=covariance,
                cells=mean(fits, "cells"),
            )
        )
    means = {name: mean(found, name) for name in ("shares", "shift", "shift_covariance")}
    outlying, index = mean(found, "outlying") > 0.5, np.arange(len(table))
    return replace(found[0], table=tuple(table), index=index, outlying=outlying, **means)


def _pooled_variances(parts: Sequence[SourceVariances]) -> SourceVariances:
    """Average them, over the imputations that have them: a file of format 3 has none."""
    found = [astuple(part) for part in parts if part.whole.size]
    return SourceVariances(*np.mean(found, axis=0)) if found else SourceVariances()


def _pooled_gain(gains: Sequence[SurrogateGain | None], between: Array) -> SurrogateGain | None:
    """Average them. What varies between imputations is the target's rows, so it is shared."""
    found = [gain for gain in gains if gain is not None]
    if not found:
        return None
    if len(found) < len(gains):
        raise InputError(
            "The surrogates are used in some imputations and not in others, so the fits cannot be "
            "pooled. Do not impute the surrogates: they may have missing values."
        )
    step, alone, shared, own = (
        np.mean(part, axis=0) for part in zip(*map(astuple, found), strict=True)
    )
    apart = between - between[:, :1]
    own += np.einsum("mkp,mkq->kpq", apart, apart)
    return SurrogateGain(step, float(alone), shared + between[:, 0].T @ between[:, 0], own)


def share_between(between: Array, contrasts: Array, variances: Array) -> Array:
    """Give f = ‖Ea‖² / variance, (q,): the share of each variance between the imputations.

    E is `between`, (i, p), and the contrasts a are (q, p).
    """
    part = ((between @ contrasts.T) ** 2).sum(axis=0)
    share = np.divide(part, variances, out=np.zeros_like(part), where=variances > 0)
    return np.where(share > 1e-12, np.minimum(share, 1 - 1e-9), 0.0)


def barnard_rubin(share: Array, n_imputations: int, complete: Any) -> Array:
    """Give the degrees of freedom ν, (q,), from each share f between the imputations.

    1/ν = f² / (i − 1) + (ν₀ + 3) / ((ν₀ + 1) ν₀ (1 − f)), with ν₀ those of the `complete` data.
    Where nothing is missing, ν = ν₀.
    """
    observed = complete * (1 - 2 / (complete + 3)) * (1 - share)
    with np.errstate(divide="ignore"):
        return np.where(
            share > 0, 1 / (share**2 / (n_imputations - 1) + np.divide(1, observed)), complete
        )
