"""What the data and the nuisance fits say about each domain, and the doubts that follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from guardstats import exceptions
from guardstats._doubts import Doubt, doubt, label_text, listing
from guardstats._typing import Array
from guardstats.design.geometry import unwhiten
from guardstats.design.study import Domain, Study
from guardstats.dml.balance import Balance, measure_balance
from guardstats.dml.learners.propensity import effective_size
from guardstats.dml.library.columns import Parts
from guardstats.dml.library.library import Library
from guardstats.dml.library.reweighting import Reweighted
from guardstats.dml.library.unborrowed import involved_terms, target_projection
from guardstats.families.regression import Regression
from guardstats.families.sample import distinct_units

_FEW_TARGET_CLUSTERS = 30
_FEW_SOURCE_CLUSTERS = 20


@dataclass(frozen=True)
class Evidence:
    """Aggregates for the summary and the diagnostics. `domains` has a value for each domain."""

    labels: tuple[Any, ...]
    domains: dict[str, Array]
    balance: Balance
    n_fitted: int
    n_without_domain: int
    binary_outcome: bool
    clustered: bool
    stratified: bool
    weighted: bool
    labeling: str
    specific: tuple[str, ...]
    auxiliary: tuple[str, ...]
    subsampled: bool
    outcome_sha256: str
    data_doubts: tuple[Doubt, ...]
    doubts: tuple[Doubt, ...]

    @property
    def arguments(self) -> dict[str, Any]:
        """How the model was set up."""
        return {
            "target": self.labels[0],
            "sources": list(self.labels[1:]),
            "fitted_sources": list(self.labels[len(self.labels) - self.n_fitted :]),
            "auxiliary": list(self.auxiliary),
            "target_specific": list(self.specific),
            "groups": self.clustered,
            "strata": self.stratified,
            "weights": self.weighted,
            "labeling": self.labeling,
        }


def gather_evidence(parts: Parts, library: Library) -> Evidence:
    """Count, measure and doubt."""
    study, regression, sources = parts.study, parts.regression, parts.sources
    target_share = parts.sample.share
    domains = study.domains
    table = {
        "n_labeled": [d.n_labeled for d in domains],
        "n_unlabeled": [d.n_rows - d.n_labeled for d in domains],
        "n_clusters": [len(distinct_units(d.units[: d.n_labeled])) for d in domains],
        "n_missing": [d.n_missing for d in domains],
        "n_zero_weight": [d.n_zero_weight for d in domains],
        "n_foreign_level": [d.n_foreign_level for d in domains],
    }
    if not study.family.linear:
        table["n_events"] = [d.outcome.sum() for d in domains]
    measures = {
        "effective_size": [effective_size(target_share), *(s.effective_size for s in sources)],
        "mean_ratio": [np.nan, *(s.mean_ratio for s in sources)],
        "max_ratio": [np.nan, *(s.ratio.max() for s in sources)],
        "r_squared": [np.nan, *map(_r_squared, parts.carried.sources, sources)],
    }
    for name in table:
        table[name] += [getattr(source, name, 0) for source in study.fitted]
    for name in measures:
        measures[name] += [np.nan] * len(study.fitted)
    columns = {name: np.array(values) for name, values in (table | measures).items()}
    balance = measure_balance(parts.carried, target_share, sources)
    return Evidence(
        labels=study.labels,
        n_fitted=len(study.fitted),
        domains=columns,
        balance=balance,
        n_without_domain=study.n_without_domain,
        binary_outcome=study.binary,
        clustered=study.clustered,
        stratified=study.strata is not None,
        weighted=study.weighted,
        outcome_sha256=study.outcome_digest,
        labeling=study.labeling,
        specific=tuple(study.names[j] for j in study.specific),
        auxiliary=study.auxiliary,
        subsampled=any(transport.subsampled for transport in parts.nuisances.transports),
        data_doubts=study.doubts,
        doubts=(
            *_source_doubts(study, sources),
            *_fitted_doubts(study, library),
            *_separation_doubts(parts, library),
            *_fold_doubts(parts),
            *_outlier_doubts(study, library),
            *_target_doubts(study, regression, columns["effective_size"][0], balance),
            *_sample_doubts(study, regression, columns["n_clusters"]),
        ),
    )


def _r_squared(domain: Domain, source: Reweighted) -> float:
    if np.ptp(domain.outcome) == 0:
        return np.nan
    variance = source.share @ (domain.outcome - source.share @ domain.outcome) ** 2
    return float(1 - source.mean_square / variance)


def _source_doubts(study: Study, sources: Sequence[Reweighted]) -> tuple[Doubt, ...]:
    named = [(listing([d.label]), s) for d, s in zip(study.sources, sources, strict=True)]
    lacking: dict[str, list[str]] = {}
    for name, source in named:
        if source.unidentified.size:
            terms = listing(study.names[j] for j in involved_terms(study.root, source.unidentified))
            lacking.setdefault(terms, []).append(name)
    return doubt(
        exceptions.OverlapWarning,
        (f"{name} ({', '.join(s.trouble)})" for name, s in named if s.trouble),
        "These sources overlap the target poorly: {}. Their coefficients are extrapolations, so "
        "the default fit puts a floor under their uncertainty. Consider leaving them out with "
        "sources=.",
    ) + doubt(
        exceptions.NotBorrowedWarning,
        (f"{terms} from {', '.join(names)}" for terms, names in lacking.items()),
        "A source cannot identify a level that it lacks or a term that it holds constant, so the "
        "default fit refits these to the target. Not borrowed: {}.",
    )


def _fitted_doubts(study: Study, library: Library) -> tuple[Doubt, ...]:
    found, terms = [], library.root / np.abs(np.diag(library.root))
    if library.level is not None:
        terms = terms - np.outer(library.level, library.level @ terms)
    fitted = library.unborrowed[len(study.domains) :]
    for source, unborrowed in zip(study.fitted, fitted, strict=True):
        if np.trace(unborrowed) > len(study.specific) + 0.5:
            # A term is in the source's span if next to nothing of it is refitted.
            outside = np.linalg.norm(unborrowed @ terms, axis=0)
            silent = np.flatnonzero(outside >= 0.3 * min(outside.max(), 1.0))
            names = listing(label_text(study.names[j]) for j in silent)
            found.append(f"{listing([source.label])} on {names}")
    return doubt(
        exceptions.NotBorrowedWarning,
        found,
        "A fitted source is borrowed only within the span of the terms that it estimated, and the "
        "rest is refitted to the target. Silent: {}.",
    )


def _separation_doubts(parts: Parts, library: Library) -> tuple[Doubt, ...]:
    study = parts.study

    def finding(domain: Domain, directions: Array, root: Array, why: str = "separation in") -> str:
        name, terms = listing([domain.label]), involved_terms(root, directions, 1e-2)
        if np.ptp(domain.outcome) == 0:
            return f"{name} has {'only events' if domain.outcome[0] else 'no event'}"
        return f"{name} has {why} {listing(label_text(study.names[j]) for j in terms)}"

    separated, rootless = parts.regression.separated, []
    found = [finding(study.target, separated, study.root)] if separated.size else []
    for domain, source, unborrowed in zip(
        study.sources, parts.sources, library.unborrowed[1:], strict=False
    ):
        if source.separated.size:
            found.append(finding(domain, source.separated, study.root))
        elif not study.family.linear:
            turned = library.root @ unwhiten(source.unidentified, study.root)
            expected = target_projection(library.root, study.specific, turned)
            rest = unborrowed - (0 if expected is None else expected)
            if np.trace(rest) > 0.5:
                rootless.append(finding(domain, rest, library.root, "no solution for"))
    return doubt(
        exceptions.SeparationWarning,
        found,
        "Maximum likelihood has no finite estimate, as when a level has no event: {}. The "
        "target's own fit is Firth's, which is finite, and such terms are not borrowed from such "
        "a source. Consider merging rare levels.",
    ) + doubt(
        exceptions.NotBorrowedWarning,
        rootless,
        "Carried to the target, a small source's mean outcome can leave its possible range by "
        "chance: {}. Such terms are not borrowed from it.",
    )


def _fold_doubts(parts: Parts) -> tuple[Doubt, ...]:
    pairs = zip(parts.study.sources, parts.nuisances.transports, strict=True)
    split = [domain.label for domain, transport in pairs if transport.by_row]
    return doubt(
        exceptions.FewClustersWarning,
        [listing(split)] if split else [],
        "The clusters of {} are too few or too unequal to cross-fit whole, so the folds split "
        "them. Such a source speaks for its largest clusters, not for others like them.",
    )


def _outlier_doubts(study: Study, library: Library) -> tuple[Doubt, ...]:
    far = [study.labels[k] for k in np.flatnonzero(library.outlying)]
    return doubt(
        exceptions.DataWarning,
        [listing(far)] if far else [],
        "The coefficients of {} are far from those of all the other sources, so the guided rule "
        "ignores them, unless the target's labels agree. Check the units and codes there.",
    )


def leverage_doubts(regression: Regression, clustered: bool) -> tuple[Doubt, ...]:
    """Doubt a fit in which some unit determines a coefficient by itself."""
    unit = "cluster(s)" if clustered else "row(s)"
    return doubt(
        exceptions.LeverageWarning,
        [f"{regression.n_saturated} labeled target {unit}"] * (regression.n_saturated > 0),
        "Leverage is 1 for {}, as for the only one at some level. With no residual to go by, "
        "the pooled residual variance is used. Merge rare levels.",
    )


def _borrowing_doubts(study: Study, regression: Regression) -> tuple[Doubt, ...]:
    terms = [study.names[j] for j in involved_terms(study.root, regression.unidentified)]
    findings = []
    if terms:
        findings.append(
            f"cannot identify {listing(map(label_text, terms))}, which are borrowed whole"
        )
    if regression.degrees_of_freedom == 0 and len(terms) < study.n_terms:
        findings.append("leave no residual by which to judge any term")
    return doubt(
        exceptions.BorrowedWholeWarning,
        findings,
        f"The target's {study.target.n_labeled:,} label(s) {{}}. Such terms rest on the sources, "
        "and have no 'target' interval and no conflict test.",
    )


def _target_doubts(
    study: Study, regression: Regression, size: float, balance: Balance
) -> tuple[Doubt, ...]:
    n_labeled = study.target.n_labeled
    few = size < n_labeled / 2 and size < max(50, 5 * study.n_terms)
    selective = np.flatnonzero(balance.selective & (study.labeling == "mcar"))
    return (
        _borrowing_doubts(study, regression)
        + leverage_doubts(regression, study.clustered) * (n_labeled > study.n_terms)
        + doubt(
            exceptions.FewLabelsWarning,
            [f"{n_labeled:,} labels count as {size:.0f}"] * bool(few),
            "The weights are so skewed that the target's {}, and intervals may be too short. "
            "Label more rows, trim the weights, or compare with an unweighted fit.",
        )
        + doubt(
            exceptions.LabelingWarning,
            (f"{balance.names[j]} by {balance.before[0, j]:+.2f} SD" for j in selective),
            "The target's labeled rows differ from its unlabeled rows by more than chance: {}. "
            "If labeling depends on the covariates, pass labeling='mar'.",
        )
    )


def _sample_doubts(study: Study, regression: Regression, n_clusters: Array) -> tuple[Doubt, ...]:
    # A survey's target interval has the design's own degrees of freedom.
    least = [_FEW_SOURCE_CLUSTERS if study.strata else _FEW_TARGET_CLUSTERS]
    least += [_FEW_SOURCE_CLUSTERS] * len(study.sources)
    judged, linear = regression.degrees_of_freedom > 0, study.family.linear
    constant = [d for d in study.domains[not judged :] if linear and np.ptp(d.outcome) == 0]
    exact = judged and regression.mean_square < 1e-20 * np.var(study.target.outcome)
    return doubt(
        exceptions.FewClustersWarning,
        (
            f"{listing([d.label])} has {n}"
            for d, n, enough in zip(study.domains, n_clusters, least, strict=False)
            if study.clustered and 0 < n < enough
        ),
        "Labels come from few clusters: {}. The covariance is noisy, and intervals may be too "
        "short. Label more clusters, or use finer groups if those are independent.",
    ) + doubt(
        exceptions.DegenerateOutcomeWarning,
        (listing([d.label]) for d in [study.target] * bool(exact) + constant),
        "The outcome is constant, or fitted exactly, in {}. Such a domain seems to have no "
        "sampling error, so do not rely on the weights or the intervals. Check the outcome, or "
        "label more rows.",
    )
