"""Kaplan and Meier's estimate, as a weight for each row."""

import numpy as np

from guardstats._typing import Array


def mass_by(times: Array, ended: Array, share: Array, start: float, time: float) -> Array:
    """Give each row's mass, (n,), in the distribution of what has happened by a time.

    `times` is entry and exit, (n, 2), and `ended` marks an event by then. An event has its jump,
    those still at risk share what is left, and one who was censored before has none. If no row is
    followed far enough, all have none.
    """
    entry, exit_ = times.T
    entry = np.where(entry > start, entry, -np.inf)
    moments, which = np.unique(exit_[ended], return_inverse=True)

    def before(ends: Array) -> Array:
        order = np.argsort(ends)
        return np.append(0.0, np.cumsum(share[order]))[np.searchsorted(ends[order], moments)]

    counts = np.bincount(which, share[ended])
    at_risk = np.maximum(before(entry) - before(exit_), counts)
    survival = np.append(1.0, np.cumprod(1 - counts / at_risk))
    mass = np.zeros(len(exit_))
    mass[ended] = share[ended] * (survival[:-1] / at_risk)[which]
    left = share * (~ended & (entry < time) & (exit_ >= time * (1 - 1e-10)))
    if left.any():
        return mass + left * survival[-1] / left.sum()
    return mass if survival[-1] <= 1e-9 else np.zeros_like(mass)
