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
        whole_number("n_folds", self.n_folds, 2)
        whole_number("n_repeats", self.n_repeats, 1)
        whole_number("n_draws", self.n_draws, 2)
        one_of("preset", self.preset, (None, "paper"))
        one_of("bias_correction", self.bias_correction, (False, True))
