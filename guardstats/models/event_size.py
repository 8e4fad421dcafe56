"""The size of one event in a log-linear model, which decides the fit under separation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from guardstats._typing import Array
from guardstats.models.families import Family, Poisson
from guardstats.models.geometry import split_directions
from guardstats.models.newton import maximum_likelihood
from guardstats.models.rows import Sample

# A dispersion needs this many more positive outcomes than there are coefficients.
_SPARE_EVENTS = 5
# With a dispersion of over this many of its smallest steps, an outcome is an amount, not a count.
_MOST_STEPS = 10
_REFUTED = 0.001


def in_target_units(dispersion: float, source: Array, target: Array) -> float:
    """Scale a source's dispersion φ down, as far as the target's outcomes refute its units.

    Outcomes that are c times as large have c times the dispersion. The target's d events all fall
    under the source's 0.001^(1/d) quantile with the chance 0.001, so c is at least that quantile
    over the largest of them. But the source may simply have a higher mean, so φ / c is raised to
    ΣY²/ΣY, the target's dispersion plus its mean. The result is never above φ.
    """
    events, n_seen = source[source > 0], np.count_nonzero(target)
    if not (len(events) and n_seen):
        return dispersion
    factor = np.quantile(events, _REFUTED ** (1 / n_seen)) / target.max()
    return float(np.clip(target @ target / target.sum(), dispersion / max(factor, 1), dispersion))


def _own_fit(family: Family, sample: Sample) -> tuple[bool, float]:
    """Say whether a sample is separated, and give its dispersion; NaN if it has too few events."""
    sample = replace(sample, design=sample.design @ split_directions(sample.design)[0])
    rank = sample.design.shape[1]
    if rank == 0:
        return False, np.nan
    coefficients, separated = maximum_likelihood(family, sample)
    mean = family.mean(sample.design @ coefficients + sample.offset)
    enough = np.count_nonzero(sample.outcome) >= rank + _SPARE_EVENTS
    dispersion = family.dispersion(sample.outcome, mean, sample.share) if enough else np.nan
    return bool(separated.size), dispersion


def with_event_size(family: Family, domains: Iterator[Sample], fitted: list[float]) -> Family:
    """Measure the dispersion if the target, the first domain, is separated or has few events.

    `fitted` has the dispersions of the sources without rows, or NaN.
    It is the target's own; with too few events, the sources' median; or else ΣY²/ΣY, the
    dispersion of rare events of these sizes. For an amount such as a cost it is also the event
    that Firth's fit halves, so that neither the currency nor its rounding matters.
    """
    if not isinstance(family, Poisson) or family.fixed_dispersion:
        return family
    if (target := next(domains)).outcome.all():
        return family
    separated, dispersion = _own_fit(family, target)
    if not separated and dispersion > 0:
        return family
    if not dispersion > 0:
        sources = list(domains)
        own = [in_target_units(_own_fit(family, s)[1], s.outcome, target.outcome) for s in sources]
        others = [d for d in own + fitted if d > 0]
        if others and not any(sample.outcome.any() for sample in (target, *sources)):
            # No outcome shows the size of an event.
            return Poisson(float(np.median(others)), float(np.median(others)))
        outcome = target.outcome if target.outcome.any() else np.array([family.unit])
        dispersion = float(np.median(others) if others else outcome @ outcome / outcome.sum())
    unit = dispersion if dispersion > _MOST_STEPS * family.unit else family.unit
    return Poisson(unit, dispersion)
