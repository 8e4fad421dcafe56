"""One cross-fitting for many fits that differ only in which target rows are labeled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from guardstats.dml.library.columns import source_moments
from guardstats.dml.procedure import Carried, Procedure
from guardstats.model import GUARD, inputs_of, model_from
from guardstats.results.guard import GUARDResults


class SharedLearners:
    """Fits models on the sources' learners of `unlabeled`, which has the same rows.

    Every fit must ask for the same learners, folds and draws. Neither the paper's preset, whose
    pool is the unlabeled rows, nor its correction can share them.
    """

    def __init__(self, unlabeled: Callable[[], GUARD], seed: int) -> None:
        self._unlabeled, self._seed = unlabeled, seed
        self._found: tuple[pd.Index, Carried] | None = None

    def carried(self, procedure: Procedure, index: pd.Index) -> Carried:
        """Give the work on the sources, for target rows in the order of `index`."""
        if self._found is None:
            inputs = inputs_of(self._unlabeled())
            seeded = replace(procedure, plan=replace(procedure.plan, seed=self._seed))
            carried = seeded.carry(inputs.study)
            moments = source_moments(inputs.study, carried.sources, procedure.n_draws, self._seed)
            self._found = inputs.index, replace(carried, moments=moments)
        own, carried = self._found
        return carried.reordered(own.get_indexer(index))

    def fit(self, model: GUARD, **options: Any) -> GUARDResults:
        """Give what ``model.fit`` would, but for the choice of folds and draws."""
        sharing = model_from(inputs_of(model), _Sharing)
        sharing.learners = self
        return sharing.fit(**options)


class _Sharing(GUARD):
    learners: SharedLearners

    def _carry(self, procedure: Procedure, n_jobs: int | None, progress: bool | None) -> Carried:
        return self.learners.carried(procedure, self._inputs.index)
