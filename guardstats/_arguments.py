"""Checks of plain arguments, and the random streams that a seed gives."""

from collections.abc import Sequence
from enum import IntEnum
from numbers import Integral, Real
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Seed
from guardstats.exceptions import InputError


def one_of(name: str, value: Any, allowed: Sequence[Any]) -> None:
    """Require one of a few values."""
    if (not np.isscalar(value) and value is not None) or value not in allowed:
        raise InputError(f"{name} must be one of {listing(allowed)}; got {value!r}.")


def whole_number(name: str, value: Any, least: int) -> int:
    """Require an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def non_negative(name: str, value: Any, alternative: str = "") -> float:
    """Require a real number, zero or more; infinity passes and NaN does not."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(f"{name} must be {alternative}a number, 0 or more; got {value!r}.")
    return float(value)


def error_level(alpha: Any) -> float:
    """Require a probability strictly between 0 and 1."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must lie between 0 and 1, as 0.05 does for 95%; got {alpha!r}.")
    return float(alpha)


def seed_of(rng: Seed) -> int:
    """Reduce `rng` to one integer that can be printed and that repeats the run."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**32))
    if isinstance(rng, bool) or not isinstance(rng, Integral) or rng < 0:
        raise InputError(
            f"rng must be a whole number, 0 or more, or a numpy Generator; got {rng!r}."
        )
    return int(rng)


class Stream(IntEnum):
    """The uses of random numbers. The values are part of every result: never renumber."""

    FOLDS = 0
    LEARNERS = 1
    DRAWS = 2
    STANDARD_ERRORS = 3
    NORMAL_DRAWS = 4


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    """Give the generator for one piece of work, whichever worker runs it and when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))
