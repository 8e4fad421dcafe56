"""`fit_each`: every site as the target in turn."""

import inspect
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from guardstats._arguments import seed_of
from guardstats._doubts import Doubt, announce, collecting, listing
from guardstats._memory import Memory
from guardstats._parallel import run_tasks
from guardstats._typing import Array
from guardstats.arguments import read_row_arguments
from guardstats.data.columns.frames import with_domain
from guardstats.data.formula.specification import Specification, caller_scope, specify, with_trust
from guardstats.data.inputs import Inputs, without_sources
from guardstats.data.sample.domains import (
    as_list,
    find_domain,
    present_domains,
    refuse_too_many,
)
from guardstats.data.sample.periods import order_in_time
from guardstats.data.sample.rows import RowArguments
from guardstats.exceptions import InputError
from guardstats.model import GUARD, model_from, read_inputs
from guardstats.results.base import fit_of
from guardstats.results.guard import GUARDResults, record_of
from guardstats.sites.estimates import by_kind, failure_doubts
from guardstats.sites.results import SiteResults


@dataclass(frozen=True)
class _Work:
    """What the sites' fits share. `codes` has each row's place in `labels`."""

    specification: Specification
    row_args: RowArguments
    family: Any
    candidates: Any
    fit_options: dict[str, Any]
    labels: list[Any]
    codes: Array
    sources: list[int] | None
    memory: Memory = field(default_factory=Memory)
    process: int = field(default_factory=os.getpid)

    def rows_for(self, site: int) -> RowArguments:
        """Give the arguments with which that site would be fitted alone."""
        row_args, labels = self.row_args, self.labels
        last = site if row_args.ordered else len(labels)
        if not (last or row_args.fitted):
            raise InputError("It is the first period, so there is no earlier one to borrow from.")
        sources = self.sources and [labels[i] for i in self.sources if i != site and i <= last]
        chosen = row_args.chosen & (self.codes <= last)
        return replace(
            row_args, target=labels[site], sources=sources, chosen=chosen, memory=self.memory
        )

    def inputs_for(self, site: int) -> Inputs:
        """Read the rows with that site as the target."""
        return read_inputs(self.specification, self.rows_for(site), self.family, self.candidates)


def _fit_site(work: _Work, site: int) -> tuple[GUARDResults | InputError, list[Doubt]]:
    with collecting() as doubts:
        try:
            inputs = work.inputs_for(site)
            results = model_from(inputs, memory=work.memory).fit(**work.fit_options)
        except InputError as error:
            return error, []
    results.model = model_from(inputs)
    if os.getpid() == work.process or work.candidates is not None:
        return results, doubts
    # Every site would bring back a copy of all the rows, so only what the fit added goes.
    (kept,) = fit_of(results).inputs
    return GUARDResults(record_of(results), None, (without_sources(kept),)), doubts


def _with_rows(work: _Work, site: int, results: Any) -> Any:
    """Give a worker's results the rows again, which they then share with the other sites'."""
    if isinstance(results, InputError) or isinstance(results.model, GUARD):
        return results
    with collecting():
        inputs = work.inputs_for(site)
    kept = replace(
        inputs, learners=(own := fit_of(results).inputs[0]).learners, imputers=own.imputers
    )
    return GUARDResults(record_of(results), model_from(inputs), (kept,))


def fit_each(
    formula: str,
    data: Any,
    *,
    domain: Any = None,
    targets: Iterable[Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> SiteResults:
    """Fit every site as the target, borrowing from the others.

    Each site's results are those of fitting it alone. A site that cannot be fitted is named in a
    warning, and left out. Other warnings come once for each kind, with the sites.

    Parameters
    ----------
    formula, data, domain
        As in :meth:`GUARD.from_formula`.
    targets : iterable, optional
        The sites to fit; all by default.
    fit_options : dict, optional
        Arguments of :meth:`GUARD.fit`.
    n_jobs : int, optional
        joblib workers, which each take whole fits. The results do not depend on it.
    progress : bool, optional
        Show a progress bar; by default only on long runs in a terminal or a notebook.
    **options
        Other arguments of :meth:`GUARD.from_formula`, but not `target`. With ``ordered=True``, a
        period borrows from earlier ones only. With `sources`, a site borrows from the rest of them.
        With `period`, each site is fitted in its last period, and the results have a ``forecast``.

    Returns
    -------
    SiteResults
        A mapping from each site to its results.
    """
    if "target" in options:
        raise InputError("fit_each takes every site as the target. To choose some, pass targets=.")
    given = inspect.signature(GUARD.from_formula).bind(formula, data, target=None, **options)
    given.apply_defaults()
    arguments, scope = given.arguments, caller_scope(given.arguments["eval_env"])
    frame, arguments["domain"] = with_domain(data, domain)
    if arguments["domain"] is None:
        raise InputError("domain is missing. Name the column that holds each row's site.")
    terms = (arguments[name] for name in ("auxiliary", "target_specific", "surrogates"))
    specification = with_trust(specify(formula, frame, scope, *terms), frame, arguments)
    row_args = read_row_arguments(frame, scope, arguments)
    codes, labels = _sites_in_order(row_args)
    sources = row_args.sources
    if sources is not None:
        with_rows = [s for s in as_list(sources) if s not in row_args.fitted]
        sources = [find_domain(source, labels, "source") for source in with_rows]
    sites = list(range(len(labels)))
    if targets is not None:
        sites = list(dict.fromkeys(find_domain(t, labels, "target") for t in as_list(targets)))
    if not sites:
        raise InputError("There is no site to fit. Check targets, subset and the domain column.")
    settings: dict[str, Any] = {"progress": False} | dict(fit_options or {})
    settings["rng"] = seed_of(settings.get("rng", 0))
    about = arguments["family"], arguments["candidates"], settings
    work = _Work(specification, row_args, *about, labels, codes, sources)

    # One fit comes first, so that every worker is sent the learners. The last has the most sources.
    last = _fit_site(work, max(sites))
    rest = [(site,) for site in sites if site != max(sites)]
    how: Any = {"n_jobs": n_jobs, "progress": progress, "prefer": "processes"}
    others = run_tasks(_fit_site, work, rest, description="Sites", **how)
    done = dict(zip(rest, others, strict=True)) | {(max(sites),): last}
    return _gathered({labels[s]: (_with_rows(work, s, done[s,][0]), done[s,][1]) for s in sites})


def _sites_in_order(row_args: RowArguments) -> tuple[Array, list[Any]]:
    codes, labels, _ = present_domains(row_args.domain, row_args.chosen)
    refuse_too_many(codes, len(labels) - 1)
    if not row_args.ordered:
        return codes, labels
    order = order_in_time(row_args.domain, labels).settled()
    return np.array([*map(order.index, labels), -1])[codes], order


def _gathered(done: dict[Any, tuple[GUARDResults | InputError, list[Doubt]]]) -> SiteResults:
    fits = {site: fit for site, (fit, _) in done.items() if isinstance(fit, GUARDResults)}
    errors = {site: fit for site, (fit, _) in done.items() if isinstance(fit, InputError)}
    if not fits:
        site, error = errors.popitem()
        raise InputError(f"No site could be fitted. At {listing([site])}: {error}") from error
    failed = {site: str(error) for site, error in errors.items()}
    announce(failure_doubts(failed) + by_kind({site: done[site][1] for site in fits}))
    return SiteResults(fits, failed)
