"""The arguments of a model that describe its rows."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from guardstats._typing import Array
from guardstats.design.sample.roles import Role

N_INTERVALS = 6


@dataclass(frozen=True)
class FollowUp:
    """The arguments that make the outcome a time to an event.

    `status` is 1 at an event, and is named as it was given. `never_missing` says that it came as
    plain truth values. If it was computed, `causes` numbers the distinct values behind it, and
    `findings` says what is doubtful in their spelling.
    """

    status: pd.Series
    never_missing: bool
    causes: pd.Series | None
    findings: tuple[str, ...]
    entry: pd.Series | None
    subject: pd.Series | None
    horizon: float | None = None
    n_intervals: int = N_INTERVALS

    def has_competing(self, rows: Array) -> bool:
        """Say whether, in the marked rows, what counts as censoring has several causes."""
        censored = rows & (self.status.to_numpy() == 0)
        return self.causes is not None and self.causes[censored].nunique() > 1


@dataclass(frozen=True)
class Sampling:
    """The arguments that describe how the rows were sampled, as columns.

    `roles` says how each was given, and `namespace` has the caller's names in their expressions.
    Where the rows are the people of a `table` of counts, `cells` has each one's row of it.
    """

    frame: pd.DataFrame
    domain: pd.Series
    chosen: Array
    target: Any
    sources: Any
    fitted: dict[Any, Any]
    groups: pd.Series | None
    strata: pd.Series | None
    weights: pd.Series | None
    freq_weights: pd.Series | None
    labeling: str
    missing: str
    ordered: bool
    offsets: dict[str, pd.Series]
    follow_up: FollowUp | None
    roles: dict[str, Role]
    namespace: dict[str, Any]
    table: pd.DataFrame | None = None
    cells: Array | None = None
