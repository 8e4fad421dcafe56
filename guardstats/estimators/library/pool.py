"""The sources that are not carried, as their own fits. Together they are the library's last column.

No own fit depends on the target, so the fits of many targets share them. A member is one such
source, or with periods one of its cells. There are n such sources, L members, p terms, b blocks,
and K domains in all.
"""

from dataclasses import dataclass, fields
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.models.geometry import NEGLIGIBLE


@dataclass(frozen=True, eq=False)
class PlainFit:
    """The working model fitted to one source's labels, in the user's units.

    Attributes
    ----------
    key : str
        Equal keys mean equal fits.
    coefficients, covariance : ndarray
        (p,) and (p, p).
    absent : ndarray
        The directions, (p, r), that it does not estimate.
    periods, shares, cells : ndarray
        Its c members: their places in the calendar, (c,), their parts of its labels, (c,), and
        their coefficients, (c, p). Without periods, it is its own one member.
    """

    key: str
    coefficients: Array
    covariance: Array
    absent: Array
    periods: Array
    shares: Array
    cells: Array

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        # Each worker's results bring a copy of every source's fit, and one is enough.
        return _received, tuple(getattr(self, field.name) for field in fields(self))


_RECEIVED: WeakValueDictionary[str, PlainFit] = WeakValueDictionary()


def _received(key: str, *arrays: Array) -> PlainFit:
    return _RECEIVED.setdefault(key, PlainFit(key, *arrays))


@dataclass(frozen=True)
class Members:
    """Whitened columns, each with its covariance and the projector on what it lends.

    `columns` is (L, p), and `covariances` and `lent` are (L, p, p). `sources` and `periods`, (L,),
    have each one's source, and its place in the calendar.
    """

    columns: Array
    covariances: Array
    lent: Array
    sources: Array
    periods: Array

    @classmethod
    def of(cls, fits: Any, root: Array, specific: Array, *, by_cell: bool) -> "Members":
        """Whiten some fits by a `root`. None of them lends the `specific` directions, (p, r)."""

        def lent_without(directions: Array) -> Array:
            directions = root @ directions
            directions = directions / np.linalg.norm(directions, axis=0)
            basis = linalg.orth(directions, NEGLIGIBLE) if directions.size else directions
            return np.eye(len(root)) - basis @ basis.T

        lent = np.tile(lent_without(specific), (len(fits), 1, 1))
        for i in (i for i, fit in enumerate(fits) if fit.absent.size):
            lent[i] = lent_without(np.hstack([specific, fits[i].absent]))
        covariances = lent @ root @ np.array([fit.covariance for fit in fits]) @ root.T @ lent
        if not by_cell:
            columns, each = np.array([fit.coefficients for fit in fits]), np.arange(len(fits))
            return cls(columns @ root.T, covariances, lent, each, 0 * each)
        sources = np.repeat(np.arange(len(fits)), [len(fit.shares) for fit in fits])
        cells, shares, periods = (
            np.concatenate([getattr(fit, name) for fit in fits])
            for name in ("cells", "shares", "periods")
        )
        covariances = covariances[sources] / shares[:, None, None]
        return cls(cells @ root.T, covariances, lent[sources], sources, periods)

    def take(self, chosen: Array) -> "Members":
        """Give some of them."""
        return Members(*(getattr(self, field.name)[chosen] for field in fields(self)))


@dataclass(frozen=True)
class Pool:
    """What the library's last column is made of.

    Attributes
    ----------
    table, index : tuple of PlainFit, ndarray
        The sources' fits are those at `index`, (n,). A file may withhold the table.
    columns : ndarray
        The library's column for each domain, (K,).
    shares : ndarray
        Each source's part in the pool, (b, n), or (1, n) if the blocks agree. A row sums to 1.
    outlying : ndarray
        Marks the sources, (n,), that are far from the rest, and have no part.
    shift, shift_covariance : ndarray
        What is added to each fit, (p,), for carrying and for small samples' bias; and its error,
        (p, p). Both are in the user's units.
    specific : ndarray
        The directions, (p, r), that are not borrowed, likewise.
    times : ndarray or None
        Each source's time, if the sources are periods; or with `sites`, each period's.
    sites : ndarray or None
        If the sources have periods, each one's site, (n,). The target's is 0.
    independent : bool
        Whether no cluster or stratum has rows in two domains.
    """

    table: tuple[PlainFit, ...]
    index: Array
    columns: Array
    shares: Array
    outlying: Array
    shift: Array
    shift_covariance: Array
    specific: Array
    times: Array | None
    sites: Array | None
    independent: bool

    @property
    def places(self) -> Array:
        """The sources' places among the domains, (n,)."""
        return np.flatnonzero(self.columns == self.columns.max())

    @property
    def fits(self) -> list[PlainFit]:
        """The sources' own fits."""
        return [self.table[i] for i in self.index]

    def members(self, root: Array, *, by_cell: bool = True) -> Members:
        """Give the members, or else the sources, with the shift."""
        by_cell = by_cell and self.sites is not None
        found = Members.of(self.fits, root, self.specific, by_cell=by_cell)
        found.columns[:] += root @ self.shift
        return found

    def spread(self, weights: Array, blocks: Any = slice(None)) -> Array:
        """Share out weights of the library's columns, (…, b, k), among the domains: (…, b, K).

        `blocks` picks the one block of weights that lack that axis. One set of weights for all
        directions is shared out as the slopes are.
        """
        found = weights[..., self.columns]
        is_single = blocks == slice(None) and weights.shape[-2] == 1
        found[..., self.places] *= self.shares[-1 if is_single else blocks]
        return found
