"""What the third stage hands on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from guardstats._arguments import non_negative, one_of
from guardstats._typing import Array
from guardstats.aggregation.radius import penalty_for_radius
from guardstats.aggregation.simplex import (
    Path,
    best_on_path,
    penalized_weights,
    quadratic,
    trace_path,
)
from guardstats.dml.library.library import Library
from guardstats.exceptions import InputError


@dataclass(frozen=True)
class Tuning:
    """How λ is set: by "cp", as a given "penalty", or from a given "radius"."""

    rule: str
    value: float | None
    retune: bool

    @classmethod
    def from_arguments(cls, penalty: Any, radius: Any, retune: bool) -> "Tuning":
        """Check the three arguments together."""
        one_of("retune", retune, (False, True))
        by_cp = isinstance(penalty, str) and penalty == "cp"
        if radius is not None and not by_cp:
            raise InputError("Give penalty or radius, not both: each determines the other.")
        if by_cp and radius is None:
            return cls("cp", None, bool(retune))
        if retune:
            raise InputError(
                "retune=True chooses the penalty by Cp in each draw, so it cannot go with a given "
                "penalty or radius. Leave out one or the other."
            )
        if radius is not None:
            return cls("radius", non_negative("radius", radius), False)
        return cls("penalty", non_negative("penalty", penalty, "'cp' or "), False)


@dataclass(frozen=True)
class Block:
    """The directions that share one γ̂, with the λ and τ that give it."""

    projector: Array
    weights: Array
    penalty: float
    radius: float
    path: Path


@dataclass(frozen=True)
class Mixture:
    """β̂ = Σ_b P_b B̂ γ̂_b. The paper's rule has one block, with every direction in it."""

    tuning: Tuning
    blocks: tuple[Block, ...]

    @property
    def weights(self) -> Array:
        """γ̂, as blocks × domains."""
        return np.array([block.weights for block in self.blocks])

    @property
    def projectors(self) -> Array:
        """Each block's P_b."""
        return np.array([block.projector for block in self.blocks])


def choose_mixture(library: Library, tuning: Tuning) -> Mixture:
    """Set λ, and solve for the weights."""
    uncertainty, distance = library.uncertainty, library.distance
    path = trace_path(uncertainty, distance)
    radius = tuning.value if tuning.rule == "radius" else None
    if radius is not None:
        penalty = penalty_for_radius(uncertainty, distance, radius)
    elif tuning.value is not None:
        penalty = tuning.value
    else:
        penalty = float(path.penalties[best_on_path(path)])
    weights = penalized_weights(uncertainty, distance, penalty)
    radius = float(quadratic(distance, weights)) if radius is None else radius
    return Mixture(tuning, (Block(np.eye(len(library.target)), weights, penalty, radius, path),))
