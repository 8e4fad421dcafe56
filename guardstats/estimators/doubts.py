"""The balance of the covariates, and the warnings that follow from what each step recorded."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from guardstats import exceptions
from guardstats._doubts import Doubt, doubt, label_text, listing, note
from guardstats._typing import Array
from guardstats.data.study import Study
from guardstats.estimators.columns.parts import Cause
from guardstats.estimators.columns.solve import Columns
from guardstats.estimators.columns.sources import Overlap
from guardstats.estimators.learners.crossfit import Transport
from guardstats.estimators.learners.propensity import effective_size
from guardstats.estimators.library.library import Library
from guardstats.models.geometry import involved_terms
from guardstats.models.regression import Regression

# Strict, so that a study whose labels are random is seldom told otherwise.
_LABELING_ALPHA = 0.001
_MIN_DIFFERENCE = 0.1
_FEW_SOURCE_CLUSTERS = 20
# In standard deviations, between the target and its labeled rows once they are weighted.
_MOST_IMBALANCE = 0.5


@dataclass(frozen=True)
class Balance:
    """Differences in the target's standard deviations, (k, x), for k domains and x covariates.

    A source's row compares its labeled rows with the target. The target's row compares its
    labeled with its unlabeled rows; `selective`, (x,), marks where chance does not explain that.
    """

    names: tuple[str, ...]
    before: Array
    after: Array
    selective: Array


def measure_balance(study: Study, target_share: Array, sources: Sequence[Overlap]) -> Balance:
    """Compare means before and after weighting by ŵ, and by 1/π̂ if labeling is not random.

    Each entry is (weighted mean over the labeled rows − the target's mean) / the target's SD.
    """
    target, n_labeled = study.target, study.target.n_labeled
    share = target.weights / target.n_rows
    columns = [j for j, values in enumerate(target.matrix.T) if np.ptp(values) > 0]
    contrast = np.zeros(target.n_rows)
    if 0 < n_labeled < target.n_rows:
        contrast[:n_labeled] = share[:n_labeled] / share[:n_labeled].sum()
        contrast[n_labeled:] = -share[n_labeled:] / share[n_labeled:].sum()
    mean, spread, gap, critical = np.empty((4, len(columns)))
    for k, j in enumerate(columns):
        mean[k] = share @ target.matrix[:, j]
        centred = target.matrix[:, j] - mean[k]
        squares = centred * centred
        spread[k] = np.sqrt(share @ squares)
        gap[k] = contrast @ centred / spread[k]
        skewness = (share * squares) @ centred / spread[k] ** 3
        critical[k] = _critical_gap(study, contrast, centred, spread[k], skewness, len(columns))

    def difference(position: int, weights: Array) -> Array:
        labeled = study.domains[position].matrix[: len(weights)]
        return ((weights @ labeled)[columns] / weights.sum() - mean) / spread

    before, after = np.full((2, len(study.labels), len(columns)), np.nan)
    if 0 < n_labeled < target.n_rows:
        before[0] = gap
        after[0] = difference(0, target_share) if study.labels_are_weighted else gap
    for i, (domain, source) in enumerate(zip(study.sources, sources, strict=True), 1):
        before[i] = difference(i, np.asarray(domain.weights[: domain.n_labeled]))
        after[i] = difference(i, source.share * source.ratio)
    selective = np.abs(gap) > np.maximum(critical, _MIN_DIFFERENCE)
    return Balance(tuple(study.names[j] for j in columns), before, after, selective)


def _critical_gap(
    study: Study, contrast: Array, centred: Array, spread: float, skewness: float, n_tests: int
) -> float:
    """Give the standardised gap that random labeling exceeds in any covariate only rarely.

    It is (z + |skewness| (z² − 1) / (6√n)) ‖c‖, with z at 1 − α / (2 `n_tests`), c the `contrast`,
    (N,), of labeled and unlabeled rows, and n the size of the smaller side. The standard error by
    clusters stands in for ‖c‖ if it is larger.
    """
    target = study.target
    if target.n_labeled in (0, target.n_rows):
        return np.inf
    variance = contrast @ contrast
    if study.sampling.clustered:
        by_unit = np.bincount(target.units, contrast * centred) / spread
        variance = max(variance, by_unit @ by_unit)
    z = -special.ndtri(_LABELING_ALPHA / (2 * n_tests))
    # The Cornish–Fisher term keeps a rare level from firing the normal test.
    smaller = min(effective_size(contrast[: target.n_labeled]), target.n_rows - target.n_labeled)
    return float((z + abs(skewness) * (z * z - 1) / (6 * np.sqrt(smaller))) * np.sqrt(variance))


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
        if k > 0:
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
    if not library.sources.outlying.any():
        return ()
    gaps = library.offsets.T - np.median(library.offsets.T[1:], axis=0)
    beyond_error = (gaps**2).sum(axis=1) > 9 * np.diag(library.uncertainty)
    doubted = np.array([False, *(column.support.doubted for column in columns.sources)])
    far = [
        study.labels[k] for k in np.flatnonzero(library.sources.outlying & beyond_error & ~doubted)
    ]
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
        + selection_doubts(study, size, balance)
    )


def selection_doubts(study: Study, size: float, balance: Balance) -> tuple[Doubt, ...]:
    """Doubt labels that are not random, or that their weights do not mend."""
    selective = np.flatnonzero(balance.selective & (not study.labels_are_weighted))
    # Weights cannot stand in for rows of a kind that is never labeled.
    beyond = np.abs(balance.after[0]) > max(_MOST_IMBALANCE, 3 / np.sqrt(size or 1))
    unmended = np.flatnonzero(balance.selective & beyond & study.labels_are_weighted)
    return doubt(
        exceptions.LabelingWarning,
        (f"{balance.names[j]} by {balance.before[0, j]:+.2f} SD" for j in selective),
        "The target's labeled rows differ from its unlabeled rows by more than chance: {}. "
        "If labeling depends on the covariates, pass labeling='mar', or the known chances as "
        "label_chance=.",
    ) + doubt(
        exceptions.LabelingWarning,
        (f"{balance.names[j]} by {balance.after[0, j]:+.2f} SD" for j in unmended),
        "Even when weighted, the target's labeled rows differ from its other rows: {}. Some "
        "kinds of row have hardly a chance of a label, so the results may be far off. Label "
        "some of those.",
    )


def sample_doubts(study: Study, regression: Regression, n_clusters: Array) -> tuple[Doubt, ...]:
    """Doubt domains with few clusters, or with no residual variation."""
    least = [study.sampling.least_units] + [_FEW_SOURCE_CLUSTERS] * len(study.sources)
    judged = regression.degrees_of_freedom > 0
    # In a family with edges, a constant outcome is separation, which has its own warning.
    checked = () if study.family.edges else study.domains if judged else study.sources
    constant = [d.label for d in checked if np.ptp(d.outcome) == 0]
    exact = judged and regression.mean_square < 1e-20 * np.var(study.target.outcome)
    return doubt(
        exceptions.FewClustersWarning,
        (
            f"{listing([d.label])} has {n}"
            for d, n, enough in zip(study.domains, n_clusters, least, strict=False)
            if study.sampling.clustered and 0 < n < enough
        ),
        "Labels come from few clusters: {}. The covariance is noisy, and intervals may be too "
        "short. Label more clusters, or use finer groups if those are independent.",
    ) + doubt(
        exceptions.DegenerateOutcomeWarning,
        (listing([label]) for label in ([study.target.label, *constant] if exact else constant)),
        "The outcome is constant, or fitted exactly, in {}. Such a domain seems to have no "
        "sampling error, so do not rely on the weights or the intervals. Check the outcome, or "
        "label more rows.",
    )
