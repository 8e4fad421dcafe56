"""The surrogates' columns, and the checks that they mean the same with a label and without."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from guardstats._doubts import doubt
from guardstats._typing import Array
from guardstats.design.study import Domain, Study, Surrogate
from guardstats.exceptions import InputError, SurrogateWarning

# What chance would give less often than the first is not put down to chance.
_UNLIKELY, _PLAUSIBLE = 1e-4, 0.01
# An outcome with so many values is not ranked perfectly by chance.
_MANY_VALUES = 10
# With no source to compare, perfect agreement needs this many labels, and of the rarer outcome.
_LEAST_LABELS, _LEAST_EVENTS = 50, 5


def screen_surrogates(study: Study) -> Study:
    """Refuse a surrogate that is the label, and set aside any that could make an interval false."""
    if not study.surrogates:
        return study
    findings, kept, unused = [], [], []
    for surrogate in (s for s in study.surrogates if s.known(study.target).any()):
        if _missing_only_without_label(study.target, surrogate):
            unused += surrogate.every_column
            findings.append(
                f"{surrogate.name!r} is recorded in every labeled target row but missing in many "
                "others, so it is not used"
            )
        else:
            kept.append(surrogate)
    alike = [s.name for s in kept if any(_may_be_label(study, s, j) for j in s.columns)]
    if alike:
        kept = []
        findings.append(
            f"{alike[0]!r} puts all the target's labels in order. That may be chance, or it "
            "may have been filled in from the labels, so the target's column uses no surrogate"
        )
    domains = [replace(d, features=np.setdiff1d(d.features, unused)) for d in study.domains]
    doubts = doubt(SurrogateWarning, findings, "Check the surrogates: {}.")
    return replace(
        study, domains=tuple(domains), surrogates=tuple(kept), doubts=study.doubts + doubts
    )


def _missing_only_without_label(target: Domain, surrogate: Surrogate) -> bool:
    """Say whether no label could stand for the rows that lack it, by more than chance."""
    known = surrogate.known(target)
    return bool(known[: target.n_labeled].all() and known.mean() ** target.n_labeled < _UNLIKELY)


def _pairs(domain: Domain, surrogate: Surrogate, column: int) -> tuple[Array, Array]:
    known = surrogate.known(domain)[: domain.n_labeled]
    return domain.matrix[: domain.n_labeled, column][known], domain.outcome[known]


def gives_the_label(values: Array, outcome: Array) -> bool:
    """Say whether the values put a varying outcome in its order, or in the reverse."""
    if len(np.unique(values)) < 2 or np.ptp(outcome) == 0:
        return False
    is_event = outcome > outcome.min()
    if len(np.unique(outcome)) > 2:
        # A copy may be rounded, or in other units, or have a few errors.
        steps = np.diff(values[np.argsort(outcome)])
        is_fine = len(np.unique(values)) >= min(len(np.unique(outcome)), _MANY_VALUES)
        return bool(
            (is_fine and ((steps >= 0).all() or (steps <= 0).all()))
            or abs(stats.spearmanr(values, outcome).statistic) > 0.9995
            or np.mean(values[is_event] == outcome[is_event]) > 0.9
        )
    events, others = values[is_event], values[~is_event]
    return bool(events.min() > others.max() or events.max() < others.min())


def _chance_of_separation(values: Array, outcome: Array, is_event: Array) -> float:
    """Give the chance that a sample like `is_event`, from these rows, is separated by the values.

    With F₀ and F₁ the distributions without and with the event, and n₀ and n₁ the sample's counts,
    it is Σ_t (F₀(t)^n₀ − F₀(t−)^n₀)(1 − F₁(t))^n₁, plus the same for the reverse order.
    """
    chance, has_event = 0.0, outcome > outcome.min()
    for signed in (values, -values):
        steps, counts = np.unique(signed[~has_event], return_counts=True)
        highest = np.diff((counts.cumsum() / counts.sum()) ** (~is_event).sum(), prepend=0)
        below = np.searchsorted(np.sort(signed[has_event]), steps, side="right") / has_event.sum()
        chance += highest @ (1 - below) ** is_event.sum()
    return chance


def _may_be_label(study: Study, surrogate: Surrogate, column: int) -> bool:
    """Say whether a column agrees with every target label; refuse it if that is no accident."""
    values, outcome = _pairs(study.target, surrogate, column)
    varies = len(np.unique(outcome)) > 1
    if not (gives_the_label(values, outcome) if varies else len(np.unique(values)) <= 1):
        return False
    others = [_pairs(source, surrogate, column) for source in study.sources]
    others = [(v, y) for v, y in others if len(np.unique(v)) > 1 and np.ptp(y) > 0]
    everywhere = bool(others) and all(gives_the_label(*pair) for pair in others)
    chance = _chance_of_agreement(values, outcome, others) if varies else 1.0
    # The rows of one cluster may agree as one.
    units = study.target.units[: study.target.n_labeled]
    chance **= len(np.unique(units)) / len(units) if len(units) else 1.0
    if everywhere or chance < _UNLIKELY:
        raise InputError(
            f"The surrogate {surrogate.name!r} is the outcome wherever the target has a label, as "
            "when it was filled in from a review. It then means something else in the unlabeled "
            "rows, and the intervals would be false. Use its value from before the review."
        )
    # A good measurement often separates a few events from the rest.
    is_measurement = len(np.unique(values)) >= _MANY_VALUES
    return varies and not (is_measurement and others and chance >= _PLAUSIBLE)


def _chance_of_agreement(
    values: Array, outcome: Array, others: Sequence[tuple[Array, Array]]
) -> float:
    """Give the chance that an honest surrogate gives every label; 0 or 1 if it is not measured."""
    is_event = outcome > outcome.min()
    if len(np.unique(outcome)) >= _MANY_VALUES:
        return 0.0
    if others:
        chances = [_chance_of_separation(*pair, is_event) for pair in others]
        if len(np.unique(values)) == 2:
            # If the surrogate decides who is labeled, it is its counts that are given.
            is_high = values > values.min()
            by_values = [_chance_of_separation(y, v, is_high) for v, y in others]
            chances = np.maximum(chances, by_values).tolist()
        return float(np.median(chances))
    enough = len(outcome) >= _LEAST_LABELS and np.bincount(is_event).min() >= _LEAST_EVENTS
    return 0.0 if enough and len(np.unique(values)) == len(np.unique(outcome)) else 1.0
