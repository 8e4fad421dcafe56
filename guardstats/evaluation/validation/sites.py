"""Every site on trial at once: each by its own fit, and their labels then scored together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, collecting, listing
from guardstats._typing import Array
from guardstats.design.formula.roles import read_role
from guardstats.evaluation.outcomes import scoring_for
from guardstats.evaluation.validation.estimates import Predicted
from guardstats.evaluation.validation.measures import Labeled
from guardstats.evaluation.validation.trials import Request, Trial, Tried
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.samples.designs import Clusters, SamplingDesign
from guardstats.sites.results import SiteResults, rows_by_site
from guardstats.sites.warned import by_kind, every_site, failure_doubts

# Puts one fit on trial: on its own labels, or on new rows with their roles.
Trying = Callable[[Tried, Any, Request, Mapping[str, Any]], Trial]


def _joined_rows(parts: Sequence[Labeled]) -> Labeled:
    """Stack rows of one kind. No unit or patient is shared."""
    changes: dict[str, Any] = {}
    for name in (field.name for field in fields(parts[0])):
        each = [getattr(part, name) for part in parts]
        if name in ("units", "patients"):
            starts = np.cumsum([0, *(ids.max() + 1 for ids in each[:-1])])
            each = list(map(np.add, each, starts))
        if isinstance(each[0], np.ndarray):
            changes[name] = np.concatenate(each)
        elif isinstance(each[0], Labeled):
            changes[name] = _joined_rows(each)
    changes["weights"] = np.concatenate([part.share * len(part.share) for part in parts])
    changes["sampling"] = Clusters() if parts[0].sampling.clustered else SamplingDesign()
    return replace(max(parts, key=lambda part: part.family.horizon or 0), **changes)


def _joined_predictions(parts: Sequence[Predicted]) -> Predicted:
    """A site with fewer folds than the others repeats its own."""

    def joined(each: Sequence[Any]) -> Any:
        if each[0] is None:
            return None
        lead = max(values.shape[:-1] for values in each)
        return np.concatenate([np.resize(v, (*lead, v.shape[-1])) for v in each], axis=-1)

    return Predicted(*map(joined, zip(*(vars(part).values() for part in parts), strict=True)))


def _joined(trials: Mapping[Any, Trial], doubts: tuple[Doubt, ...]) -> Trial:
    first, *_ = every = list(trials.values())
    methods = {
        name: [_joined_predictions([trial.methods[name][0] for trial in every])]
        for name in first.methods
        if all(name in trial.methods for trial in every)
    }
    sites = pd.Categorical.from_codes(
        np.repeat(np.arange(len(every)), [len(trial.index) for trial in every]),
        pd.Index(list(trials), tupleize_cols=False),
    )
    by = None if first.groups is None else pd.concat([trial.groups for trial in every])
    folds: Any = [trial.folds for trial in every]
    notes = [
        "Each site has its own fit. A site counts by its labels, with any weights scaled within "
        "it. Sites are taken as independent."
    ]
    for text in dict.fromkeys(text for trial in every for text in trial.notes):
        where = [site for site, trial in trials.items() if text in trial.notes]
        notes.append(text if len(where) == len(every) else f"At {every_site(where)}: {text}")
    return Trial(
        rows=_joined_rows([trial.rows for trial in every]),
        index=first.index.append([trial.index for trial in every[1:]]),
        methods=methods,
        groups=pd.Series(sites) if by is None else by,
        folds=None if first.folds is None else np.hstack(folds),
        notes=notes,
        doubts=doubts,
        own_level=all(trial.own_level for trial in every),
        by_site=by is None,
    )


def _part_of(frame: pd.DataFrame, rows: Array, argument: str, given: Any) -> Any:
    """Give an argument for some rows. A name or an expression stays as it is."""
    if np.ndim(given) == 0:
        return given
    return read_role(frame, given, argument, {}).values.set_axis(frame.index).iloc[rows]


def try_sites(
    fits: SiteResults, data: Any, request: Request, roles: Mapping[str, Any], trying: Trying
) -> Trial:
    """Try each site's fit. One whose labels are too few is named, and left out."""
    tasks: dict[Any, tuple[Any, Request, Mapping[str, Any]]] = dict.fromkeys(
        fits, (None, request, roles)
    )
    if data is not None:
        (frame, members), tasks = rows_by_site(fits, data), {}
        for site, rows in members.items():
            given = {"score": request.score, "by": request.by, **roles}
            own = {name: _part_of(frame, rows, name, value) for name, value in given.items()}
            tasks[site] = (
                frame.iloc[rows],
                replace(request, score=own.pop("score"), by=own.pop("by")),
                own,
            )
    trials, failed = {}, {}
    doubts: dict[Any, list[Doubt]] = {}
    for site, task in tasks.items():
        with collecting() as doubts[site]:
            try:
                tried = Tried.of(fits[site])
                scoring_for(tried.fit.family).time(tried.fit, request.time, has_score=False)
                trials[site] = trying(tried, *task)
                doubts[site] += trials[site].doubts
            except NotApplicableError as error:
                failed[site] = str(error)
            except InputError as error:
                raise type(error)(f"At {listing([site])}: {error}") from error
    if not trials:
        causes = [f" At {listing([site])}: {cause}" for site, cause in failed.items()]
        raise InputError(f"No site could be validated.{''.join(causes[:1])}")
    return _joined(trials, failure_doubts(failed, "validated") + by_kind(doubts))
