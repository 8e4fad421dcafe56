"""The results of many sites, made small: each one's library grows as the square of their number."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from guardstats.dml.library.library import Draws, Library
from guardstats.record import Record, SavedSites

Change = Callable[[Library], Library]


def _in_record(change: Change, record: Record) -> Record:
    if (companion := record.companion) is not None:
        companion = replace(companion, record=_in_record(change, companion.record))
    return replace(record, observed=change(record.observed), companion=companion)


def _in_every(change: Change, saved: SavedSites) -> SavedSites:
    fits = tuple(replace(fit, record=_in_record(change, fit.record)) for fit in saved.fits)
    return replace(saved, fits=fits)


def _lean(library: Library) -> Library:
    shape, none = library.covariance.shape, library.draws.distance[:0]
    upper = np.triu(library.covariance.reshape(shape[0] * shape[1], -1))
    draws = Draws(none, none, shifts=np.zeros((0, *shape[:2])))
    return replace(library, covariance=upper.reshape(shape), draws=draws)


def _mirrored(library: Library) -> Library:
    shape = library.covariance.shape
    upper = library.covariance.reshape(shape[0] * shape[1], -1)
    return replace(library, covariance=(upper + np.triu(upper, 1).T).reshape(shape))


def lean(saved: SavedSites) -> SavedSites:
    """Drop the draws, and zero each C below its diagonal, which compression then removes."""
    return _in_every(_lean, saved)


def restored(saved: SavedSites) -> SavedSites:
    """Fill in each C again."""
    return _in_every(_mirrored, saved)
