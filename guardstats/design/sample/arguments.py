"""The arguments of a model that describe its rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from guardstats._arguments import one_of
from guardstats._typing import Array
from guardstats.design.columns.frames import column, subset_mask
from guardstats.design.sample.offsets import offset_columns
from guardstats.exceptions import InputError


@dataclass(frozen=True)
class FollowUp:
    """The arguments that make the outcome a time to an event.

    `status` is 1 at an event, and is named as it was given. For a comparison, `causes` numbers the
    distinct values behind it, and `findings` says what is doubtful in their spelling.
    """

    status: pd.Series
    causes: pd.Series | None
    findings: tuple[str, ...]
    entry: pd.Series | None
    horizon: float | None
    n_intervals: int


@dataclass(frozen=True)
class Sampling:
    """The arguments that describe how the rows were sampled, as columns."""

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
    offsets: dict[str, tuple[Any, pd.Series]]
    follow_up: FollowUp | None

    @property
    def named_columns(self) -> dict[str, str]:
        """The name of each column of the design that has one, by argument."""
        given = {k: getattr(self, k) for k in ("domain", "weights", "groups", "strata")}
        if self.follow_up is not None:
            given |= {"status": self.follow_up.status, "entry": self.follow_up.entry}
        return {k: v.name for k, v in given.items() if v is not None and isinstance(v.name, str)}


def read_sampling(
    frame: pd.DataFrame,
    domain: Any,
    target: Any,
    *,
    sources: Any,
    fitted_sources: Any,
    groups: Any,
    strata: Any,
    weights: Any,
    freq_weights: Any,
    labeling: str,
    subset: Any,
    missing: str,
    ordered: bool,
    offset: Any,
    exposure: Any,
    follow_up: FollowUp | None = None,
) -> Sampling:
    """Look up the columns that the arguments name."""
    one_of("labeling", labeling, ("mcar", "mar"))
    one_of("missing", missing, ("drop", "raise"))
    one_of("ordered", ordered, (False, True))
    return Sampling(
        frame=frame,
        domain=domain_column(frame, domain, target, bool(fitted_sources)),
        chosen=subset_mask(frame, subset),
        target=target,
        sources=sources,
        fitted=check_fitted_sources(fitted_sources),
        groups=None if groups is None else column(frame, groups, "groups"),
        strata=None if strata is None else column(frame, strata, "strata"),
        weights=None if weights is None else column(frame, weights, "weights"),
        freq_weights=None if freq_weights is None else column(frame, freq_weights, "freq_weights"),
        labeling=labeling,
        missing=missing,
        ordered=bool(ordered),
        offsets=offset_columns(frame, offset=offset, exposure=exposure),
        follow_up=follow_up,
    )


def check_fitted_sources(given: Any) -> dict[Any, Any]:
    """Require a dict, if anything."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(
            "fitted_sources must be a dict from each source's name to a fitted statsmodels model, "
            f"or to a pair (params, covariance); got {type(given).__name__}."
        )
    return dict(given or {})


def domain_column(frame: pd.DataFrame, domain: Any, target: Any, has_fitted: bool) -> pd.Series:
    """Look up the domains. Beside fitted sources, data without any are all the target's."""
    if domain is not None:
        return column(frame, domain, "domain")
    if not has_fitted:
        raise InputError(
            "domain is missing. Name the column that holds each row's population, "
            "or pass data as a dict from domain name to DataFrame."
        )
    return pd.Series([target]).repeat(len(frame))
