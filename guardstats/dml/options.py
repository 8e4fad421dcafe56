"""The options that shape the library, checked once and recorded with the results."""

from dataclasses import dataclass

from guardstats._arguments import one_of, whole_number


@dataclass(frozen=True)
class Options:
    """The arguments of `fit` that `refit` cannot change. The learners are kept as text."""

    n_folds: int = 2
    n_repeats: int = 1
    n_draws: int = 50
    preset: str | None = None
    bias_correction: bool = False
    seed: int = 0
    outcome_learner: str | None = None
    ratio_learner: str | None = None

    def __post_init__(self) -> None:
        for name, least in (("n_folds", 2), ("n_repeats", 1), ("n_draws", 2)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        one_of("preset", self.preset, (None, "paper"))
        one_of("bias_correction", self.bias_correction, (False, True))
        object.__setattr__(self, "bias_correction", bool(self.bias_correction))
