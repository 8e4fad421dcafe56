"""The arguments of a model that describe its rows."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from guardstats._arguments import one_of
from guardstats._typing import Array
from guardstats.design.columns.frames import column, subset_mask
from guardstats.design.sample.offsets import offset_columns


@dataclass(frozen=True)
class Sampling:
    """The arguments that describe how the rows were sampled, as columns."""

    index: pd.Index
    domain: pd.Series
    chosen: Array
    target: Any
    sources: Any
    groups: pd.Series | None
    strata: pd.Series | None
    weights: pd.Series | None
    labeling: str
    missing: str
    ordered: bool
    offsets: dict[str, tuple[Any, pd.Series]]


def read_sampling(
    frame: pd.DataFrame,
    domain: Any,
    target: Any,
    *,
    sources: Any,
    groups: Any,
    strata: Any,
    weights: Any,
    labeling: str,
    subset: Any,
    missing: str,
    ordered: bool,
    offset: Any,
    exposure: Any,
) -> Sampling:
    """Look up the columns that the arguments name."""
    one_of("labeling", labeling, ("mcar", "mar"))
    one_of("missing", missing, ("drop", "raise"))
    one_of("ordered", ordered, (False, True))
    return Sampling(
        index=frame.index,
        domain=column(frame, domain, "domain"),
        chosen=subset_mask(frame, subset),
        target=target,
        sources=sources,
        groups=None if groups is None else column(frame, groups, "groups"),
        strata=None if strata is None else column(frame, strata, "strata"),
        weights=None if weights is None else column(frame, weights, "weights"),
        labeling=labeling,
        missing=missing,
        ordered=bool(ordered),
        offsets=offset_columns(frame, offset=offset, exposure=exposure),
    )
