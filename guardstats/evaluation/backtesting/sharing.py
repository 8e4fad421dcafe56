"""One cross-fitting for many fits that differ only in which target rows are labeled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from guardstats.design.inputs import Inputs
from guardstats.dml.carriers import Carried
from guardstats.dml.procedure import Procedure
from guardstats.model import GUARD, inputs_of, model_from
from guardstats.results.guard import GUARDResults


class SharedLearners:
    """Fits models on the sources' learners of `unlabeled`, which has their rows.

    Every fit must ask for the same learners, folds and draws. Neither the paper's preset, whose
    means are over unlabeled rows, nor its correction can share them.
    """

    def __init__(self, unlabeled: Callable[[], GUARD], seed: int) -> None:
        self._unlabeled, self._seed = unlabeled, seed
        self._first: Inputs | None = None
        self._carried: Carried | None = None

    def carried(self, procedure: Procedure, inputs: Inputs) -> Carried:
        """Give the work on the sources, for the target's rows in the order of these inputs."""
        first = self._first = self._first or inputs_of(self._unlabeled())
        if self._carried is None:
            seeded = replace(procedure, plan=replace(procedure.plan, seed=self._seed))
            self._carried = seeded.carry(first.study)
        return procedure.reuse(self._carried, inputs.study, first.index.get_indexer(inputs.index))

    def fit(self, model: GUARD, **options: Any) -> GUARDResults:
        """Give what ``model.fit`` would, but for the choice of folds and draws."""
        return model_from(inputs_of(model), carry=self.carried).fit(**options)
