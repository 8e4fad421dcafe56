"""Outcome learners that many targets can share, since a source's fit does not depend on them."""

import hashlib
from dataclasses import dataclass, field

import joblib
import numpy as np

from guardstats._typing import Array
from guardstats.dml.learners.outcome import OutcomeLearner, Predictor


@dataclass(frozen=True)
class Memory:
    """The fits of one learner, by a hash of all that they were given. So a hit changes nothing."""

    fits: dict[str, Predictor] = field(default_factory=dict)

    def around(self, learner: OutcomeLearner, context: object) -> OutcomeLearner:
        """Give the learner that looks here first. `context` is all else that it depends on."""
        about = joblib.hash(context)

        def learn(x: Array, y: Array, weights: Array | None, units: Array, seed: int) -> Predictor:
            # A learner sees only the order of the units' numbers.
            digest = hashlib.sha256(f"{about}{x.shape}{seed}".encode())
            for values in (x, y, weights, np.unique(units, return_inverse=True)[1]):
                digest.update(b"" if values is None else values.tobytes())
            key = digest.hexdigest()
            if key not in self.fits:
                self.fits[key] = learner(x, y, weights, units, seed)
            return self.fits[key]

        return learn
