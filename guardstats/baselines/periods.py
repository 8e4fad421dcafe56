"""The comparators that know the periods: one fit to the labels of some, or of all with a trend."""

from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._arguments import non_negative, whole_number
from guardstats._typing import Array
from guardstats.baselines.plain import _one_fit
from guardstats.baselines.results import model_of, with_partner
from guardstats.data.sample.domains import earlier_label
from guardstats.data.study import Study
from guardstats.estimators.learners.propensity import label_rows, labeled_sample
from guardstats.exceptions import NotApplicableError
from guardstats.model import GUARD
from guardstats.models.matrices import with_columns
from guardstats.models.regression import regress
from guardstats.models.rows import stack
from guardstats.results.comparator import BaselineResults


def label_places(study: Study) -> tuple[Array, Array]:
    """Give the site and the time of every domain's labels in turn. The target's are both 0."""
    if study.calendar is None or study.periods is None:
        raise NotApplicableError(
            "This needs periods. Build the model with ordered=True if the domains are periods, or "
            "with period= if they are sites."
        )
    sizes, past = [d.n_labeled for d in study.domains], earlier_label(study.target.label)
    if not study.has_cells:
        return np.zeros(sum(sizes), dtype=int), np.repeat(study.periods[: len(sizes)], sizes)
    sites = [0 if d.label == past else k for k, d in enumerate(study.domains)]
    cells = np.concatenate([np.asarray(d.periods)[: d.n_labeled] for d in study.domains])
    return np.repeat(sites, sizes), study.calendar.times[cells]


def _pooling(model: GUARD, method: str, note: str, used: Array, ahead: Any = None) -> Any:
    """Fit the `used` labels with a level for each site, and any trend that is 0 at `ahead`."""
    model, study = model_of(model)
    (sites, times), family = label_places(study), study.family
    ends, samples, designs = np.cumsum([d.n_labeled for d in study.domains]), [], []
    for domain, marked in zip(study.domains, np.split(used, ends[:-1]), strict=True):
        rows = label_rows(study, domain, study.root).take(marked)
        designs.append(rows.design)
        if marked.any():
            own = domain.take(np.flatnonzero(marked), int(marked.sum()))
            samples.append(family.likelihood_rows(rows, own))
    columns = 1.0 * (sites[used, None] == np.setdiff1d(sites[used], [0]))
    if ahead is not None:
        columns = np.column_stack([columns, times[used] - ahead])
    pooled, target = stack(samples), labeled_sample(study, study.target, study.root)
    pooled = replace(pooled, design=with_columns(pooled.design, columns))
    if ahead and family.linear:
        # The trend from the target to that period is no part of the target's residuals.
        target = replace(
            target, offset=target.offset - ahead * regress(family, pooled).coefficients[-1]
        )
    sizes = np.array([len(design) for design in designs])
    about = {"weights": sizes / sizes.sum(), "fitted_alone": (np.c_[np.vstack(designs), columns],)}
    note += ", with a level for each site." if sites[used].any() else "."
    return _one_fit(model, method, note, study.root, pooled, target, **about)


@with_partner
def pooled_trend(model: GUARD, *, ahead: float = 0) -> BaselineResults:
    """Fit the model on all labels, with a level that moves in a straight line over time.

    Parameters
    ----------
    model : GUARD
        A model with ``ordered=True``; or with `period`, and then each site has its own level.
    ahead : float
        The results are for this many periods after the target.

    Returns
    -------
    BaselineResults
        The fit. Its intervals hold only if the line is straight, and nothing else changes.
    """
    times = label_places(model_of(model, needs_rows="Pooling")[1])[1]
    if len(np.unique(times)) < 2:
        raise NotApplicableError("A trend needs labels in two periods. Use pooled.")
    note = f"on all labels, with a trend carried {non_negative('ahead', ahead):g} period(s) on"
    return _pooling(model, "pooled, trend", note, np.ones(len(times), dtype=bool), ahead)


@with_partner
def pooled_recent(model: GUARD, *, n_periods: int = 3) -> BaselineResults:
    """Fit the model on the labels of the periods that are nearest to the target's.

    Parameters
    ----------
    model : GUARD
        A model with ``ordered=True``; or with `period`, and then each site has its own level.
    n_periods : int
        How many periods with labels to pool, counting the target's.

    Returns
    -------
    BaselineResults
        The fit. Its intervals are for the pooled coefficient, not for the target's.
    """
    times = label_places(model_of(model, needs_rows="Pooling")[1])[1]
    nearest = sorted(np.unique(times), key=abs)[: whole_number("n_periods", n_periods, 1)]
    note = f"on the labels of the {len(nearest)} nearest period(s)"
    return _pooling(model, "pooled, recent periods", note, np.isin(times, nearest))


@with_partner
def one_period(model: GUARD, *, time: float) -> BaselineResults:
    """Fit the model on the labels that the target's site has at one time."""
    sites, times = label_places(model_of(model)[1])
    return _pooling(model, "one period", "on one period's labels", (sites == 0) & (times == time))
