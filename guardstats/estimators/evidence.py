"""What the data and the nuisance fits say about each domain."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._doubts import Doubt
from guardstats._typing import Array
from guardstats.data.sample.periods import Calendar
from guardstats.data.study import Domain, Study
from guardstats.estimators import doubts
from guardstats.estimators.balance import Balance, measure_balance
from guardstats.estimators.carriers import Carried, Carrier
from guardstats.estimators.columns.pooled import Plain
from guardstats.estimators.columns.solve import Columns
from guardstats.estimators.columns.sources import Overlap
from guardstats.estimators.learners.propensity import effective_size, label_shares
from guardstats.estimators.library.library import Library
from guardstats.models.geometry import NEGLIGIBLE, lone_directions, unwhiten, whiten


@dataclass(frozen=True)
class Evidence:
    """Aggregates for the summary and the diagnostics. `domains` has a value for each domain.

    `timing` is the carrier's, if it has any. `lone` has, for each of the library's columns, the
    directions, (p, r) in the user's units, that one label alone determines; and after them, any
    that one does in a member of the pool. A file has none: it lacks what would give those labels
    back, and `withheld` names the terms.
    """

    labels: tuple[Any, ...]
    domains: dict[str, Array]
    balance: Balance
    timing: Any
    n_fitted: int
    n_without_domain: int
    n_outside_subset: int
    binary_outcome: bool
    clustered: bool
    stratified: bool
    weighted: bool
    labeling: str
    specific: tuple[str, ...]
    auxiliary: tuple[str, ...]
    surrogates: tuple[str, ...]
    subsampled: bool
    outcome_sha256: str
    data_doubts: tuple[Doubt, ...]
    doubts: tuple[Doubt, ...]
    lone: tuple[Array, ...] = ()
    withheld: tuple[str, ...] = ()
    calendar: Calendar | None = None
    verified: tuple[str, ...] = ()

    @property
    def arguments(self) -> dict[str, Any]:
        """How the model was set up."""
        return {
            "target": self.labels[0],
            "sources": list(self.labels[1:]),
            "fitted_sources": list(self.labels[len(self.labels) - self.n_fitted :]),
            "auxiliary": list(self.auxiliary),
            "surrogates": list(self.surrogates),
            "verified": list(self.verified),
            "target_specific": list(self.specific),
            "groups": self.clustered,
            "strata": self.stratified,
            "weights": self.weighted,
            "labeling": self.labeling,
        }


def gather_evidence(
    study: Study, carrier: Carrier, carried: Carried, columns: Columns, library: Library
) -> Evidence:
    """Count, measure and doubt."""
    sources, transports = carried.overlaps, carried.nuisances.transports
    regression, target_share = columns.regression, label_shares(study, study.target)
    whole, learned = study.pooled.whole if study.pooled else study, study.for_learners()
    domains = (study.target, *whole.sources)
    table: dict[str, list[Any]] = {
        "n_labeled": [d.n_labeled for d in domains],
        "n_unlabeled": [d.n_rows - d.n_labeled for d in domains],
        "n_clusters": [d.n_clusters for d in domains],
        "n_missing": [d.n_missing for d in domains],
        "n_zero_weight": [d.n_zero_weight for d in domains],
        "n_foreign_level": [d.n_foreign_level for d in domains],
    }
    counted = [carrier.domain_facts(study, domain) for domain in domains]
    # A pooled source has the library's last column, which is no domain's own, and has no measure.
    column = study.pooled.columns if study.pooled else np.arange(len(study.labels))

    def of_carried(values: Iterable[float], other: float = np.nan) -> list[float]:
        return list(
            np.append(list(values), other)[column[: len(domains)].clip(max=len(sources) + 1)]
        )

    own = {name: [found[name] for found in counted] for name in counted[0]}
    if "n_events" in own:
        table["n_events"] = own.pop("n_events")
    sizes = [effective_size(target_share), *(s.effective_size for s in sources)]
    measures = {
        "effective_size": of_carried(sizes),
        "mean_ratio": of_carried([np.nan, *(s.mean_ratio for s in sources)]),
        "max_ratio": of_carried([np.nan, *(s.ratio.max() for s in sources)]),
        "r_squared": of_carried([np.nan, *map(_r_squared, learned.sources, sources)]),
        **own,
        "carried": of_carried([np.nan, *(c.carried for c in columns.sources[: len(sources)])], 0),
    }
    for name in table:
        table[name] += [getattr(source, name, 0) for source in study.fitted]
    for name in measures:
        measures[name] += [s.n_labeled if name == "n_patients" else np.nan for s in study.fitted]
    facts = {name: np.array(values) for name, values in (table | measures).items()}
    balance = measure_balance(learned, target_share, sources)
    return Evidence(
        labels=whole.labels,
        n_fitted=len(study.fitted),
        domains=facts,
        balance=replace(balance, before=balance.before[column], after=balance.after[column]),
        timing=carrier.timing(study, columns),
        n_without_domain=study.n_without_domain,
        n_outside_subset=study.n_outside_subset,
        binary_outcome=study.binary,
        clustered=study.sampling.clustered,
        stratified=study.sampling.n_strata > 0,
        weighted=study.weighted,
        outcome_sha256=whole.outcome_digest,
        labeling=study.labeling,
        specific=study.specific_names,
        auxiliary=study.auxiliary,
        surrogates=study.surrogate_names,
        verified=study.verified,
        subsampled=any(transport.subsampled for transport in transports),
        data_doubts=study.doubts,
        doubts=(
            *doubts.overlap_doubts(study, sources),
            *doubts.inestimable_doubts(study, columns, library),
            *doubts.fold_doubts(study, transports),
            *doubts.outlier_doubts(study, columns, library),
            *doubts.surrogate_doubts(columns),
            *doubts.target_doubts(study, regression, facts["effective_size"][0], balance),
            *doubts.sample_doubts(study, regression),
        ),
        calendar=study.calendar,
    )


def lone_labels(study: Study, plains: Sequence[Plain]) -> tuple[Array, ...]:
    """Give each column's `lone_directions`, and then those of the pool's members together."""
    found, n_steps = [], study.family.terms.start
    designs = [study.labeled_design(domain) for domain in study.domains]
    if study.pooled:
        designs += [designs[0][:0]] * len(study.fitted)
        designs.append(np.vstack([study.labeled_design(d) for d in study.pooled.sources]))
    every = [lone_directions(whiten(design, study.root)) for design in designs]
    if study.pooled:
        each = study.root @ np.hstack([plains[i - 1].lone for i in study.pooled.places])
        every.append(linalg.orth(each / np.linalg.norm(each, axis=0), NEGLIGIBLE))
    for lone in every:
        lone = unwhiten(lone, study.root) if lone.size else lone
        if n_steps:
            # A label's row is the same in every step of a baseline, so it fixes only their mean.
            lone[:n_steps] = lone[:n_steps].mean(axis=0)
        found.append(lone)
    return tuple(found)


def _r_squared(domain: Domain, source: Overlap) -> float:
    if np.ptp(domain.outcome) == 0:
        return np.nan
    variance = source.share @ (domain.outcome - source.share @ domain.outcome) ** 2
    return float(1 - source.mean_square / variance)
