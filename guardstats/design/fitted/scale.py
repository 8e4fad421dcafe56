"""Coefficients on another scale than the model's: ratios, and predictions beyond belief."""

import numpy as np
from scipy import optimize, special

from guardstats._typing import Array
from guardstats.design.study import Domain
from guardstats.exceptions import InputError
from guardstats.families.family import Family
from guardstats.families.hazard import Hazard

# On the link's scale, 15 is a factor of three million.
_ABSURD, _BELIEVABLE = 15.0, 8.0
# Of log hazards about their median: 4 puts a hazard ratio of 3,000 between the quartiles.
_ABSURD_SPREAD = 4.0
_RATIOS = (
    "its coefficients look exponentiated, like odds ratios or rate ratios: all are positive, and "
    "their logarithms suit the target's rows far better. Send params as fitted, on the link's scale"
)


def is_absurd(linear: Array, family: Family, target: Domain) -> bool:
    """Say whether a linear predictor, without its offset, is beyond belief in most rows."""
    return family.implausibility(linear + target.offset, target.outcome) > _ABSURD


def is_absurd_spread(linear: Array) -> bool:
    """Say whether log hazards, which have no level, differ beyond belief in most rows."""
    return bool(np.median(np.abs(linear - np.median(linear))) > _ABSURD_SPREAD)


def hazard_ratio_findings(
    design: Array, params: Array, family: Hazard, target: Domain
) -> list[str]:
    """Do as `ratio_findings` for slopes alone, by the target's deviance at its own level.

    With E a row's time on the clock, that is −2 Σ wD (η − log Σ wE exp η), plus a constant.
    """
    if not (params > 0).all() or is_absurd_spread(logged := design @ np.log(params)):
        return []
    message = _RATIOS.replace("odds ratios or rate ratios", "hazard ratios")
    if is_absurd_spread(sent := design @ params):
        raise InputError(f"{message}.")
    n, cells = target.n_labeled, family.clock.split(np.asarray(target.times), target.outcome)
    exposure, events = (part.sum(axis=1) for part in cells)
    if not events.any():
        return []
    weights = target.weights[:n] / target.weights[:n].mean()
    as_sent, as_logged, flat = (
        -2 * (weights * events) @ (linear - special.logsumexp(linear, b=weights * exposure))
        for linear in (sent[:n], logged[:n], np.zeros(n))
    )
    return [message] if as_logged < min(as_sent - 10, flat + 4) else []


def ratio_findings(design: Array, params: Array, family: Family, target: Domain) -> list[str]:
    """Refuse a table that only makes sense as ratios, and describe one that probably is."""
    if family.ratio_name(of_risks=False) is None or not (params > 0).all():
        return []
    sent, logged = design @ params, design @ np.log(params)
    if family.implausibility(logged + target.offset, target.outcome) > _BELIEVABLE:
        return []
    if is_absurd(sent, family, target):
        raise InputError(f"{_RATIOS}.")
    n, outcome = target.n_labeled, target.outcome
    if n == 0 or np.ptp(outcome) == 0:
        return []
    weights, offset = target.weights[:n] / target.weights[:n].mean(), target.offset[:n]

    def deviance(linear: Array, free_level: bool) -> float:
        def gap(level: float) -> float:
            return weights @ (family.mean(linear + level) - outcome)

        linear = np.clip(linear[:n] + offset, -200, 200)
        level = optimize.brentq(gap, -500, 500, disp=False) if free_level else 0.0
        return weights @ family.deviance(outcome, family.mean(linear + level))

    flat = deviance(np.zeros(n), True)
    noise = 1.0 if family.fixed_dispersion else flat / n
    # Sites differ in level, so the slopes must speak against the table too.
    worse = deviance(sent, False) - deviance(logged, False) > 25 * noise
    worse &= deviance(sent, True) - deviance(logged, True) > 4 * noise
    return [_RATIOS] if worse and deviance(logged, True) < flat + 4 * noise else []
