"""The weights that mix the library, by each rule for λ: p terms, k domains and b blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from guardstats._arguments import non_negative, one_of
from guardstats._typing import Array
from guardstats.estimators.guide.point import Guide, find_guide
from guardstats.estimators.library.derived import filled, shifted, within
from guardstats.estimators.library.library import Library
from guardstats.estimators.procedure import Options
from guardstats.estimators.simplex import (
    Path,
    least_loss,
    penalized_weights,
    penalty_for_radius,
    quadratic,
    trace_path,
)
from guardstats.exceptions import InputError

_GUIDED_PENALTIES = np.concatenate([[0.0], np.logspace(-2, 3, 21)])


@dataclass(frozen=True)
class Tuning:
    """How λ is set: by "cp", "guided", as a given "penalty", or from a given "radius"."""

    rule: str
    value: float | None
    retune: bool

    @classmethod
    def from_arguments(
        cls, penalty: Any, radius: Any, retune: bool, *, follows_paper: bool = False
    ) -> "Tuning":
        """Check the three arguments together."""
        one_of("retune", retune, (False, True))
        if penalty is None:
            penalty = "cp" if retune or radius is not None or follows_paper else "guided"
        rule = penalty if isinstance(penalty, str) and penalty in ("cp", "guided") else "penalty"
        if radius is not None and rule != "cp":
            raise InputError("Give penalty or radius, not both: each determines the other.")
        if retune and (radius is not None or rule != "cp"):
            raise InputError(
                "retune=True chooses the penalty by Cp in each draw, so it cannot go with another "
                "penalty or a radius. Leave out one or the other."
            )
        if radius is not None:
            return cls("radius", non_negative("radius", radius), False)
        if rule == "penalty":
            return cls(rule, non_negative("penalty", penalty, "'guided', 'cp' or "), False)
        return cls(rule, None, bool(retune))

    def check_options(self, options: Options) -> None:
        """Refuse the guided rule on a library that was built for the paper's."""
        if self.rule == "guided" and options.follows_paper:
            option = "preset='paper'" if options.preset == "paper" else "bias_correction=True"
            raise InputError(
                f"{option} follows the paper, and the guided rule is not the paper's. Fit without "
                "one or the other."
            )


@dataclass(frozen=True)
class Block:
    """The directions P, (p, p), that share one γ̂, (k,), with the λ and τ that give it."""

    projector: Array
    weights: Array
    penalty: float
    radius: float
    path: Path


@dataclass(frozen=True)
class Mixture:
    """β̂ = Σ_b P_b B̂ γ̂_b. The paper's rule has one block, with every direction in it.

    The guided rule has the level, then the slopes.
    """

    tuning: Tuning
    blocks: tuple[Block, ...]
    guide: Guide | None = None

    def completed(self, library: Library) -> Library:
        """Give the library that these weights mix."""
        return library if self.guide is None else _completed(library, self.guide)

    def following(self, library: Library, step: Array) -> Array:
        """Give how the blend moves, (p,), when the target's column moves by a `step`."""
        return np.einsum("bpq,bk,kq->p", self.projectors, self.weights, library.unborrowed @ step)

    @property
    def weights(self) -> Array:
        """γ̂, (b, k)."""
        return np.array([block.weights for block in self.blocks])

    @property
    def projectors(self) -> Array:
        """Each block's P_b, (b, p, p)."""
        return np.array([block.projector for block in self.blocks])


def choose_mixture(library: Library, tuning: Tuning, guide: Guide | None = None) -> Mixture:
    """Set λ, and solve for the weights. `guide` is the library's, if it was found already."""
    if not library.has_sources:
        path = trace_path(library.uncertainty, library.distance, np.array([np.inf]))
        return Mixture(tuning, (Block(np.eye(len(library.target)), np.ones(1), np.inf, 0.0, path),))
    if tuning.rule == "guided":
        return _guided_mixture(library, tuning, guide or find_guide(library))
    if not library.labels.identify_all:
        raise InputError(
            f"The target's {library.labels.count} labeled rows do not identify all "
            f"{len(library.target)} coefficients with a residual to spare, which Cp, retune, and a "
            "given penalty or radius need. Use penalty='guided', label more rows, or drop terms."
        )
    uncertainty, distance = library.uncertainty, library.distance
    eligible = eligible_domains(library, None)
    path = trace_path(uncertainty, distance, eligible=eligible)
    radius = tuning.value if tuning.rule == "radius" else None
    if radius is not None:
        penalty = penalty_for_radius(uncertainty, distance, radius)
    elif tuning.value is not None:
        penalty = tuning.value
    else:
        penalty = float(path.penalties[least_loss(path.cp)])
    weights = penalized_weights(uncertainty, distance, penalty, eligible)
    radius = float(quadratic(distance, weights)) if radius is None else radius
    return Mixture(tuning, (Block(np.eye(len(library.target)), weights, penalty, radius, path),))


def _completed(library: Library, guide: Guide) -> Library:
    """Refit the target's column as the guide says, and fill it in where the labels are too few."""
    library = shifted(library, guide.refit)
    if not guide.filled.size:
        return library
    return filled(library, guide.filled, guide.step - guide.refit, guide.covariance)


def eligible_domains(observed: Library, guide: Guide | None) -> Array:
    """Mark the domains, (k,), that can take weight.

    A target with no label cannot, nor a source that lends no direction. Nor can an outlying source,
    unless it is nearer to the guide than half of the sources that are not outlying.
    """
    eligible = np.einsum("kpp->k", observed.unborrowed) < len(observed.target) - 0.5
    eligible[0] = observed.labels.count > 0
    if guide is not None:
        gaps = np.linalg.norm(observed.offsets.T - guide.step, axis=1)
        eligible &= ~observed.sources.outlying | (
            gaps < np.median(gaps[~observed.sources.outlying][1:])
        )
    return eligible


def _guided_mixture(library: Library, tuning: Tuning, guide: Guide) -> Mixture:
    """In the level and in the slopes, take the λ whose fit is nearest the guide."""
    complete, blocks = _completed(library, guide), []
    eligible = eligible_domains(library, guide)
    for projector in library.projectors:
        part = within(complete, projector)
        path = trace_path(part.uncertainty, part.distance, _GUIDED_PENALTIES, eligible)
        best = least_loss(guide_gaps(library, complete, guide, projector, path))
        chosen = float(path.penalties[best]), float(path.radii[best])
        blocks.append(Block(projector, path.weights[best], *chosen, path))
    return Mixture(tuning, tuple(blocks), guide)


def guide_gaps(
    library: Library, complete: Library, guide: Guide, projector: Array, path: Path
) -> Array:
    """Give ‖P(B̂γ − guide)‖², (penalties,), for each γ on the path of the block P."""
    steps = complete.target - library.target + complete.step(path.weights)
    return (((steps - guide.step) @ projector) ** 2).sum(axis=1)
