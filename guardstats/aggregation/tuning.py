"""The arguments that say how λ is set."""

from dataclasses import dataclass
from typing import Any

from guardstats._arguments import non_negative, one_of
from guardstats.dml.procedure import Options
from guardstats.exceptions import InputError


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
