"""Reading the target's level from few events, where the likelihood is far from a quadratic.

J, (p, p), and h, (p,), are the labels' information and score as expanded at the pilot, and e, (p,),
is the unit direction of the level.
"""

import numpy as np
from scipy import special

from guardstats._typing import Array

# A fit is wrong if it expects this many times the events, and that is rejected at this level.
_TOO_MANY, _ALPHA = 2.0, 0.05


def best_level(near: Array, information: Array, score: Array, level: Array) -> float:
    """Give eᵀm + eᵀ(h − Jm) / eᵀJe: the likeliest level, at slopes m that are `near` the pilot."""
    return level @ near + level @ (score - information @ near) / (level @ information @ level)


def relevelled(
    own: Array, information: Array, score: Array, level: Array, near: Array
) -> tuple[Array, Array]:
    """Keep what the labels' own J₀, (p, p), says of the slopes, and take the level from (J, h).

    That gives the curvature J₀ − J₀eeᵀJ₀ / eᵀJ₀e + eeᵀ eᵀJe, and its centre, (p,).
    """
    with_level, of_level = own @ level, level @ information @ level
    curvature = own - np.outer(with_level, with_level) / (with_level @ level)
    center = best_level(near, information, score, level) * level
    return curvature + of_level * np.outer(level, level), center


def expects_too_many(
    step: Array, near: Array, information: Array, score: Array, rise: Array
) -> bool:
    """Say whether the labels hold far fewer of their rarer outcome than a fit, (p,), expects.

    `rise` is the step c, (p,), that adds 1 to its log rate, so the labels count as d = cᵀJc events.
    The fit expects about e^δ times as many: δ is its excess over the best level, plus half the
    variance that its slopes add to the pilot's. The deviance is then 2d(e^δ − 1 − δ).
    """
    size = np.linalg.norm(rise)
    level, gap = rise / size, (step - near) / size
    excess = (level @ step - best_level(near, information, score, level)) / size
    excess = min(excess + (gap @ gap - (level @ gap) ** 2) / 2, 100.0)
    deviance = 2 * rise @ information @ rise * (np.expm1(excess) - excess)
    return bool(excess > np.log(_TOO_MANY) and deviance > special.chdtri(1, _ALPHA))
