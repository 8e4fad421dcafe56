"""How rows are scored, for an outcome that is one number in each row."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import pandas as pd

from guardstats._doubts import Doubt
from guardstats._typing import Array
from guardstats.design.formula.roles import Reading
from guardstats.design.inputs import Inputs
from guardstats.evaluation.validation.measures import Labeled
from guardstats.families.arguments import for_outcome
from guardstats.families.family import Family
from guardstats.results.fit import Fit


@dataclass(frozen=True)
class NewFrame:
    """N new rows: the `values` of the outcome of this `name`, and the arguments that were `read`.

    `complete` marks those with every covariate, and `used` those that are scored.
    """

    name: str
    values: Array
    index: pd.Index
    read: Mapping[str, Reading]
    complete: Array
    used: Array


class Scoring:
    """Turns labeled rows into those that the measures take."""

    def time(self, fit: Fit, times: Any, *, has_score: bool) -> float | None:
        """Read the time at which predictions are scored, if they have one."""
        fit.response(times)
        return None

    def own_rows(self, rows: Labeled, inputs: Inputs, time: float | None) -> Labeled:
        """Complete the labeled `rows` of a fit's own target."""
        return rows

    def own_doubts(self, fit: Fit) -> tuple[Doubt, ...]:
        """Doubt what the scores of those rows mean."""
        return ()

    def new_rows(
        self, rows: Labeled, fit: Fit, frame: NewFrame, time: float | None
    ) -> tuple[Labeled, tuple[Doubt, ...]]:
        """Check and complete `rows`, which are the used ones of a new frame."""
        for_outcome(rows.family, frame.name, rows.outcome)
        return rows, ()


@singledispatch
def scoring_for(family: Family) -> Scoring:
    """Give the scoring that suits a working model."""
    return Scoring()
