"""Harrell's concordance, with weights and delayed entry, and its influence values."""

import numpy as np

from guardstats._typing import Array


def _below(keys: Array, scores: Array, weights: Array, at_keys: Array, at_scores: Array) -> Array:
    """Give Σ w over the points with a lower key and a lower score, for each query; a tie is half.

    Keys and scores are whole numbers from 0. The keys under a query's fall into one block for each
    bit that it has, so this takes O(n log² n).
    """
    found, width = np.zeros(len(at_keys)), max(scores.max(), at_scores.max()) + 1
    for bit in range(int(at_keys.max()).bit_length()):
        places = (keys >> bit) * width + scores
        order = np.argsort(places)
        places, totals = places[order], np.append(0.0, np.cumsum(weights[order]))
        start = ((at_keys >> bit) - 1) * width
        first, low, high = (
            totals[np.searchsorted(places, start + shift)]
            for shift in (0, at_scores, at_scores + 1)
        )
        found += ((at_keys >> bit) & 1) * ((low + high) / 2 - first)
    return found


def concordance(times: Array, events: Array, share: Array, risks: Array) -> tuple[float, Array]:
    """Give the chance that a row with an event has a higher risk than one that is still at risk.

    `times` is (n, 2). One who is censored at the time of the event is still at risk; one with an
    event then is not. A row's influence is its part in the concordant pairs less C times all.
    """
    rank = np.unique(times, return_inverse=True)[1].reshape(times.shape)
    leaves = 2 * rank[:, 1] + 2 - events.astype(int)
    enters = np.minimum(np.where(times[:, 0] > 0, 2 * rank[:, 0] + 2, 0), leaves)
    ends, signed = np.append(leaves, enters), np.append(share, -share)

    def pairs(scores: Array) -> Array:
        as_event = _below(
            ends.max() - ends, np.tile(scores, 2), signed, ends.max() - leaves, scores
        )
        lower = scores.max() - scores
        at_ends = _below(leaves, lower, share * events, ends, np.tile(lower, 2))
        return share * (events * as_event + np.subtract(*np.split(at_ends, 2)))

    agreeing = pairs(np.unique(risks, return_inverse=True)[1])
    every = 2 * pairs(np.zeros(len(risks), dtype=int))
    if not (total := every.sum() / 2) > 1e-12:
        return np.nan, np.zeros(len(risks))
    estimate = agreeing.sum() / 2 / total
    return float(estimate), (agreeing - estimate * every) / total
