"""The domains of a backtest: their order, and which are sources and targets."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats import exceptions
from guardstats._doubts import announce, doubt, listing
from guardstats._typing import Array
from guardstats.design.columns.labels import recode
from guardstats.design.sample.domains import as_list, find_domain, order_in_time
from guardstats.design.sample.rows import RowArguments
from guardstats.evaluation.backtesting.splits import Backtest
from guardstats.exceptions import InputError


def find_roles(
    row_args: RowArguments, labels: list[Any], sources: Any, targets: Any
) -> tuple[Array, list[int] | None]:
    """Mark the `labels` that may be borrowed from, and locate any named targets."""
    is_source = np.ones(len(labels), dtype=bool)
    if sources is not None:
        with_rows = [s for s in as_list(sources) if s in labels or s not in row_args.fitted]
        found = [find_domain(source, labels, "source") for source in with_rows]
        is_source = np.isin(np.arange(len(labels)), found)
    if targets is None:
        return is_source, None
    return is_source, list(
        dict.fromkeys(find_domain(t, labels, "target") for t in as_list(targets))
    )


def in_time(
    row_args: RowArguments, codes: Array, labels: list[Any]
) -> tuple[Array, list[Any], pd.Series]:
    """Put the domains in time order, and give a column that tells each fit that order."""
    timeline = order_in_time(row_args.domain, labels, list(row_args.fitted))
    if timeline.guessed:
        raise InputError(
            f"The domains {listing(timeline.order)} are taken as periods, but their names do not "
            "settle their order in time. For sites, pass borrow='others' and leave ordered out. "
            "For periods, make the domain an ordered categorical that lists them all, fitted "
            "sources too; or use numbers or dates."
        )
    periods = pd.Index(timeline.order, dtype=object, tupleize_cols=False)
    places = np.array([timeline.order.index(label) for label in labels])
    column = pd.Categorical.from_codes(np.append(places, -1)[codes], periods, ordered=True)
    order = np.argsort(places)
    return recode(codes, order, len(labels)), [labels[i] for i in order], pd.Series(column)


def choose_targets(plan: Backtest, named: list[int] | None) -> list[int]:
    """Check the named targets, or take each source that can be one."""

    def can_borrow(target: int) -> bool:
        return bool(plan.model_options["fitted_sources"] or plan.sources_of(target))

    sources = np.flatnonzero(plan.is_source).tolist()
    chosen = list(filter(can_borrow, sources)) if named is None else named
    if not (chosen and all(map(can_borrow, chosen))):
        some = f", and sources has {listing(plan.labels[k] for k in sources) or 'none'}"
        raise InputError(
            f"Each target needs a domain to borrow from; the order is {listing(plan.labels)}"
            f"{'' if plan.is_source.all() else some}. Choose other targets or more sources."
            + (" For sites, pass borrow='others'." if plan.in_time else "")
        )
    counts = np.bincount(plan.codes[plan.eligible], minlength=len(plan.labels))
    large = [t for t in chosen if counts[t] > max(plan.n_labeled)]
    small = [f"{listing([plan.labels[t]])} has {counts[t]}" for t in chosen if t not in large]
    if small and (named is not None or not large):
        raise InputError(
            f"A target needs more than n_labeled={max(plan.n_labeled)} usable labels, so that some "
            f"are left to score: {', '.join(small)}. Lower n_labeled, or name others in targets=."
        )
    template = "These domains have no label to score beyond n_labeled, so are not targets: {}."
    announce(doubt(exceptions.SmallSourceWarning, small, template))
    return large
