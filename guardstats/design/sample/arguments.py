"""The arguments of a model that describe its rows."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from guardstats._typing import Array
from guardstats.design.sample.roles import Role


@dataclass(frozen=True)
class RowArguments:
    """The arguments that describe how the rows were sampled, as columns.

    `roles` says how each was given, and `namespace` has the caller's names in their expressions.
    Where the rows are the people of a `table` of counts, `cells` has each one's row of it.
    `outcome` is an `OutcomeKind`, which cannot be imported here: it builds on these arguments.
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
    label_chance: pd.Series | None
    labeling: str
    missing: str
    ordered: bool
    offsets: dict[str, pd.Series]
    outcome: Any
    roles: dict[str, Role]
    namespace: dict[str, Any]
    table: pd.DataFrame | None = None
    cells: Array | None = None
