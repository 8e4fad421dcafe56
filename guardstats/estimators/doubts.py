"""The warnings of a fit, from the causes that its steps recorded."""

import itertools
from collections.abc import Sequence

import numpy as np

from guardstats import exceptions
from guardstats._doubts import Doubt, doubt, label_text, listing, note
from guardstats._typing import Array
from guardstats.data.study import Study
from guardstats.estimators.balance import Balance, unmended
from guardstats.estimators.columns.parts import Cause
from guardstats.estimators.columns.solve import Columns
from guardstats.estimators.columns.sources import Overlap
from guardstats.estimators.learners.crossfit import Transport
from guardstats.estimators.library.library import Library
from guardstats.models.geometry import involved_terms
from guardstats.models.regression import Regression

_FEW_SOURCE_CLUSTERS = 20


def overlap_doubts(study: Study, overlaps: Sequence[Overlap]) -> tuple[Doubt, ...]:
    """Doubt the sources that cover the target poorly."""
    pairs = zip(study.sources, overlaps, strict=True)
    return doubt(
        exceptions.OverlapWarning,
        (f"{listing([d.label])} ({', '.join(o.trouble)})" for d, o in pairs if o.trouble),
        "These sources overlap the target poorly: {}. Their coefficients are extrapolations, so "
        "the default fit puts a floor under their uncertainty. Consider leaving them out with "
        "sources=.",
    )


def inestimable_doubts(study: Study, columns: Columns, library: Library) -> tuple[Doubt, ...]:
    """Name the terms that each domain cannot estimate, by cause.

    What a source with rows cannot estimate is simply not borrowed from it, so that is a note.
    """
    supports = [column.support for column in (columns.target, *columns.sources)]

    def lacking(*causes: Cause) -> dict[int, Array]:
        found = ((k, support.not_estimated(*causes)) for k, support in enumerate(supports))
        return {k: directions for k, directions in found if study.is_worth_naming(k, directions)}

    def finding(k: int, directions: Array) -> str:
        name = listing([study.labels[k]])
        if k < len(study.domains) and np.ptp(outcome := study.domains[k].outcome) == 0:
            return f"{name} has {'only events' if outcome[0] else 'no event'}"
        return f"{_names(study, involved_terms(study.root, directions, 1e-2))} in {name}"

    absent: dict[str, list[str]] = {}
    for k, directions in lacking(Cause.ABSENT).items():
        if k > 0 and directions.shape[1] < study.n_terms:
            terms = _names(study, involved_terms(study.root, directions))
            absent.setdefault(terms, []).append(listing([study.labels[k]]))
    outside_fit = [
        f"{_names(study, _terms_along(study, directions))} from {listing([study.labels[k]])}"
        for k, directions in lacking(Cause.OMITTED, Cause.UNESTIMATED).items()
        if np.trace(library.unborrowed[k]) > study.specific_axes.shape[1] + 0.5
    ]
    separated = {k: finding(k, directions) for k, directions in lacking(Cause.SEPARATED).items()}
    penalised = [
        involved_terms(study.root, c.penalised, 1e-2) for c in columns.sources if c.penalised.size
    ]
    return (
        *doubt(
            exceptions.NotBorrowedWarning,
            outside_fit,
            "A fitted source lends only what its own terms span. Not borrowed: {}. To borrow "
            "those too, ask that site to fit the model's formula.",
        ),
        *doubt(
            exceptions.SeparationWarning,
            [separated.pop(0)] if 0 in separated else [],
            "The target's labels are separated, as when a level has no event: {}. Their own fit is "
            "Firth's, which is finite, but says little of that size. Consider merging rare levels.",
        ),
        *doubt(
            exceptions.SeparationWarning,
            [_names(study, np.unique(np.concatenate(penalised)))] if penalised else [],
            "Only sources that are separated in {} can estimate it, as when a level always has "
            "the event, or never. Its estimate is Firth's: the sign is informative, but the size "
            "is not. Merge that level with another, or label such target rows.",
        ),
        *note(
            (f"{terms} from {', '.join(names)}" for terms, names in absent.items()),
            "Not borrowed, as the source lacks the level or holds the term constant: {}.",
        ),
        *note(separated.values(), "Separated in a source, and so not borrowed from it: {}."),
        *note(
            itertools.starmap(finding, lacking(Cause.ROOTLESS).items()),
            "Too few labels or events to carry to the target, and so not borrowed: {}.",
        ),
    )


def _names(study: Study, terms: Array) -> str:
    return listing(map(label_text, study.names_of(terms)))


def _terms_along(study: Study, directions: Array) -> Array:
    """Give the columns of A that, net of their mean, lie largely in some directions, (p, r)."""
    terms, constant = study.root / np.abs(np.diag(study.root)), study.constant(study.root)
    if constant is not None:
        terms = terms - np.outer(constant, constant @ terms)
    inside = np.linalg.norm(directions.T @ terms, axis=0)
    return np.flatnonzero(inside >= 0.3 * min(inside.max(), 1.0))


def surrogate_doubts(columns: Columns) -> tuple[Doubt, ...]:
    """Say where the target's column does without its surrogates."""
    return doubt(
        exceptions.SurrogateWarning,
        columns.unused_surrogates,
        "The surrogates are not used in full: {}.",
    )


def fold_doubts(study: Study, transports: Sequence[Transport]) -> tuple[Doubt, ...]:
    """Doubt the sources that were cross-fitted by row."""
    pairs = zip(study.sources, transports, strict=True)
    split = [domain.label for domain, transport in pairs if transport.by_row]
    return doubt(
        exceptions.FewClustersWarning,
        [listing(split)] if split else [],
        "The clusters of {} are too few or too unequal to cross-fit whole, so the folds split "
        "them. Such a source describes its largest clusters, and not others like them.",
    )


def outlier_doubts(study: Study, columns: Columns, library: Library) -> tuple[Doubt, ...]:
    """Doubt the outlying sources, unless poor overlap or their own error explains them."""
    if not library.has_sources:
        return ()
    gaps = library.offsets.T - np.median(library.offsets.T[1:], axis=0)
    beyond_error = (gaps**2).sum(axis=1) > 9 * np.diag(library.uncertainty)
    doubted = np.array([False, *(column.support.doubted for column in columns.sources)])
    far = [
        study.labels[k] for k in np.flatnonzero(library.sources.outlying & beyond_error & ~doubted)
    ]
    if (pool := library.pool) and study.pooled and pool.outlying.any():
        members = pool.members(library.root, by_cell=False)
        gaps = np.einsum(
            "kpq,kq->kp", members.lent, members.columns - np.median(members.columns, 0)
        )
        beyond_error = (gaps**2).sum(axis=1) > 9 * np.einsum("kpp->k", members.covariances)
        far += [study.pooled.sources[i].label for i in np.flatnonzero(pool.outlying & beyond_error)]
    return doubt(
        exceptions.DataWarning,
        [listing(far)] if far else [],
        "The coefficients of {} are far from those of all the other sources, so the guided rule "
        "ignores them, unless the target's labels agree. Check the units and codes there.",
    )


def leverage_doubts(regression: Regression) -> tuple[Doubt, ...]:
    """Doubt a fit in which some unit determines a coefficient by itself."""
    unit = "cluster(s)" if regression.sampling.clustered else "row(s)"
    return doubt(
        exceptions.LeverageWarning,
        [f"{regression.n_saturated} labeled target {unit}"] if regression.n_saturated else [],
        "Leverage is 1 for {}, as for the only one at some level. With no residual to go by, "
        "the pooled residual variance is used. Merge rare levels.",
    )


def _borrowing_doubts(study: Study, regression: Regression) -> tuple[Doubt, ...]:
    involved = involved_terms(study.root, regression.unidentified)
    findings = []
    if len(involved) and regression.rank == 1 and regression.separated.size:
        findings.append("hold no event, so they identify no ratio")
    elif study.is_worth_naming(0, regression.unidentified):
        findings.append(f"cannot identify {_names(study, involved)}, which are borrowed whole")
    if regression.degrees_of_freedom == 0 and len(involved) < study.n_terms:
        findings.append("leave no residual by which to judge any term")
    return doubt(
        exceptions.BorrowedWholeWarning,
        findings,
        f"The target's {study.target.n_labeled:,} label(s) {{}}. Such terms rest on the sources, "
        "and have no 'target' interval and no conflict test. Say so when you report them, or label "
        "more rows.",
    )


def target_doubts(
    study: Study, regression: Regression, size: float, balance: Balance
) -> tuple[Doubt, ...]:
    """Doubt labels that are too few, too unequal in weight, or not random."""
    n_labeled = study.target.n_labeled
    few = size < n_labeled / 2 and size < max(50, 5 * study.n_terms)
    return (
        _borrowing_doubts(study, regression)
        + (leverage_doubts(regression) if n_labeled > study.n_terms else ())
        + doubt(
            exceptions.FewLabelsWarning,
            [f"{n_labeled:,} labels count as {size:.0f}"] if few else [],
            "The weights are so skewed that the target's {}, and intervals may be too short. "
            "Label more rows, trim the weights, or compare with an unweighted fit.",
        )
        + doubt(
            exceptions.LabelingWarning,
            [] if study.target.chances is None else unmended(balance, size),
            "Even when weighted by their chances, the target's labeled rows differ from its other "
            "rows: {}. By bad luck, few rows with a low chance were labeled. Label more of those.",
        )
    )


def sample_doubts(study: Study, regression: Regression) -> tuple[Doubt, ...]:
    """Doubt domains with few clusters, or with no residual variation."""
    least = [study.sampling.least_units] + [_FEW_SOURCE_CLUSTERS] * len(study.sources)
    judged = regression.degrees_of_freedom > 0
    # In a family with edges, a constant outcome is separation, which has its own warning.
    constant = (
        []
        if study.family.edges
        else [d.label for d in study.every_source if np.ptp(d.outcome) == 0]
    )
    exact = judged and study.family.linear and not regression.floor.size
    exact = exact and regression.mean_square < 1e-20 * np.var(study.target.outcome)
    return (
        doubt(
            exceptions.FewClustersWarning,
            (
                f"{listing([d.label])} has {d.n_clusters}"
                for d, enough in zip(study.domains, least, strict=True)
                if study.sampling.clustered and 0 < d.n_clusters < enough
            ),
            "Labels come from few clusters: {}. The covariance is noisy, and intervals may be too "
            "short. Label more clusters, or use finer groups if those are independent.",
        )
        + doubt(
            exceptions.DegenerateOutcomeWarning,
            [listing(constant)] if constant else [],
            "The outcome is constant in {}, which shows no error to weigh it by, so nothing is "
            "borrowed from there. Check that it was recorded.",
        )
        + doubt(
            exceptions.DegenerateOutcomeWarning,
            [listing([study.target.label])] if exact else [],
            "The terms fit the outcome exactly in {}, so its own intervals have no length. Check "
            "that no term is computed from the outcome.",
        )
    )
