"""Independent random streams from one seed."""

from enum import IntEnum

import numpy as np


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
