"""The one reader of the arguments that describe a model's rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from guardstats._arguments import one_of
from guardstats.data.columns.frames import subset_mask
from guardstats.data.formula.roles import read_role
from guardstats.data.outcomes import OutcomeKind
from guardstats.data.sample.domains import as_list
from guardstats.data.sample.rows import OFFSETS, RowArguments
from guardstats.exceptions import InputError
from guardstats.survival.status import read_follow_up, read_time_scale

ROLES = (
    "domain",
    "period",
    "groups",
    "strata",
    "weights",
    "label_chance",
    *OFFSETS,
    "status",
    "competing",
    "entry",
    "subject",
)


def read_row_arguments(
    frame: pd.DataFrame, scope: Mapping[str, Any], arguments: Mapping[str, Any]
) -> RowArguments:
    """Read the keyword `arguments` of a model. `scope` has the names that expressions may use."""
    one_of("labeling", arguments["labeling"], ("mcar", "mar"))
    one_of("missing", arguments["missing"], ("drop", "raise"))
    one_of("ordered", arguments["ordered"], (False, True))
    time_scale, fitted = read_time_scale(arguments), _fitted_sources(arguments["fitted_sources"])
    arguments = {**arguments, "label_chance": _for_all_rows(frame, arguments.get("label_chance"))}
    read = {
        role: read_role(frame, arguments[role], role, scope)
        for role in (*ROLES, "freq_weights")
        if arguments[role] is not None and not (role == "competing" and arguments[role] is False)
    }
    if "subject" in read:
        read.setdefault("groups", read["subject"])
    if "period" in read and fitted:
        raise InputError(
            "A fitted source has no rows, and so no period. Leave out fitted_sources or period."
        )
    values = {role: reading.values for role, reading in read.items()}
    target, verified = arguments["target"], arguments.get("verified")
    if "domain" not in values:
        if not fitted and target is not None:
            _refuse_forgotten_domain(frame, target)
        target = "target" if target is None else target
    return RowArguments(
        frame=frame,
        # Data without domains are all the target's.
        domain=values["domain"] if "domain" in values else pd.Series([target]).repeat(len(frame)),
        chosen=(chosen := subset_mask(frame, arguments["subset"])),
        n_outside_subset=int((~chosen).sum()),
        target=target,
        sources=arguments["sources"],
        fitted=fitted,
        groups=values.get("groups"),
        strata=values.get("strata"),
        weights=values.get("weights"),
        freq_weights=values.get("freq_weights"),
        label_chance=values.get("label_chance"),
        labeling=arguments["labeling"],
        missing=arguments["missing"],
        # With a column of periods, the domains are sites.
        ordered=bool(arguments["ordered"]) and "period" not in read,
        period=values.get("period"),
        offsets={role: values[role] for role in OFFSETS if role in values},
        outcome=replace(read_follow_up(read), **time_scale) if time_scale else OutcomeKind(),
        roles={role: read[role].role for role in ROLES if role in read},
        verified=() if verified is None else tuple(map(str, as_list(verified))),
        namespace={k: v for reading in read.values() for k, v in reading.namespace.items()},
    )


def _for_all_rows(frame: pd.DataFrame, chances: Any) -> Any:
    """A plan's chances are of the target's rows, and are missing in the others."""
    is_indexed = (
        isinstance(chances, pd.Series) and frame.index.is_unique and chances.index.is_unique
    )
    return (
        chances.reindex(frame.index)
        if is_indexed and chances.index.isin(frame.index).all()
        else chances
    )


def _refuse_forgotten_domain(frame: pd.DataFrame, target: Any) -> None:
    """A column in which only some rows have the target's name is the domain."""
    for name, values in frame.items():
        if 0 < values.isin([target]).sum() < values.count():
            raise InputError(
                f"domain is missing. Name the column that holds each row's population, such as "
                f"{name!r}, or pass data as a dict from domain name to DataFrame. If every row is "
                "the target's, leave target out too."
            )


def _fitted_sources(given: Any) -> dict[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(
            "fitted_sources must be a dict from each source's name to a fitted statsmodels model, "
            f"or to a pair (params, covariance); got {type(given).__name__}."
        )
    return dict(given or {})
