"""Coefficients on another scale than the model's: ratios, and predictions beyond belief."""

import numpy as np
from scipy import optimize

from guardstats._typing import Array
from guardstats.design.study import Domain
from guardstats.exceptions import InputError
from guardstats.families.family import Family

# On the link's scale, 15 is a factor of three million.
_ABSURD, _BELIEVABLE = 15.0, 8.0
RATIOS = (
    "its coefficients look exponentiated, like odds ratios or rate ratios: all are positive, and "
    "their logarithms suit the target's rows far better. Send params as fitted, on the link's scale"
)


def is_absurd(linear: Array, family: Family, target: Domain) -> bool:
    """Say whether a linear predictor, without its offset, is beyond belief in most rows."""
    return family.implausibility(linear + target.offset, target.outcome) > _ABSURD


def ratio_findings(design: Array, params: Array, family: Family, target: Domain) -> list[str]:
    """Refuse a table that only makes sense as ratios, and describe one that probably is."""
    if family.ratio_name(of_risks=False) is None or not (params > 0).all():
        return []
    sent, logged = design @ params, design @ np.log(params)
    if family.implausibility(logged + target.offset, target.outcome) > _BELIEVABLE:
        return []
    if is_absurd(sent, family, target):
        raise InputError(f"{RATIOS}.")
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
    # Sites differ in level, so the slopes must tell against the table too.
    worse = deviance(sent, False) - deviance(logged, False) > 25 * noise
    worse &= deviance(sent, True) - deviance(logged, True) > 4 * noise
    return [RATIOS] if worse and deviance(logged, True) < flat + 4 * noise else []
