"""Dealing units into folds."""

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.limits import MIN_TRAINING_ROWS
from guardstats.design.study import Study
from guardstats.dml.seeds import Stream, generator
from guardstats.exceptions import InputError


def assign_folds(study: Study, n_folds: int, seed: int, repeat: int) -> list[Array]:
    """Give each domain's fold numbers. A cluster has one fold, in every domain.

    Each pool is dealt evenly. Labeled pools go first, the smallest before the others, because
    a cluster that spans pools can balance only one of them. A pool's shuffle depends on its own
    size alone, so adding or dropping a source leaves the folds of the others as they were.
    """
    by_size = sorted(study.domains, key=lambda domain: domain.rank)
    pools = [d.units[: d.n_labeled] for d in by_size] + [d.units[d.n_labeled :] for d in by_size]
    fold_of_unit = np.full(study.n_units, -1, dtype=np.int32)
    for pool in pools:
        units = np.unique(pool) if study.clustered else pool
        dealt = fold_of_unit[units]
        fresh = units[dealt < 0]
        lightest = np.argsort(np.bincount(dealt[dealt >= 0], minlength=n_folds), kind="stable")
        rng = generator(seed, Stream.FOLDS, repeat, len(fresh))
        fold_of_unit[fresh] = lightest[rng.permutation(len(fresh)) % n_folds]
    folds = [fold_of_unit[domain.units] for domain in study.domains]
    _check(study, folds, n_folds)
    return folds


def _check(study: Study, folds: list[Array], n_folds: int) -> None:
    short = []
    for source, fold in zip(study.sources, folds[1:], strict=True):
        sizes = np.bincount(fold[: source.n_labeled], minlength=n_folds)
        if source.n_labeled < n_folds or source.n_labeled - sizes.max() < MIN_TRAINING_ROWS:
            short.append(source.label)
    if short:
        raise InputError(
            f"Source {listing(short)} has too few labeled rows or clusters to cross-fit in "
            f"{n_folds} folds. Lower n_folds, use finer groups, or leave it out with sources=."
        )
