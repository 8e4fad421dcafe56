"""What the data and the nuisance fits say about each domain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from guardstats._doubts import Doubt
from guardstats._typing import Array
from guardstats.data.study import Domain, Study
from guardstats.estimators import doubts
from guardstats.estimators.balance import Balance, measure_balance
from guardstats.estimators.carriers import Carried, Carrier
from guardstats.estimators.columns.solve import Columns
from guardstats.estimators.columns.sources import Overlap
from guardstats.estimators.learners.propensity import effective_size, label_shares
from guardstats.estimators.library.library import Library
from guardstats.models.geometry import unwhiten, whiten
from guardstats.models.rows import distinct_units

# How far rounding moves an eigenvalue of a whitened cross-product from 0, and a leverage from 1.
_UNSEEN, _ROUNDING = 1e-12, 1e-6


@dataclass(frozen=True)
class Evidence:
    """Aggregates for the summary and the diagnostics. `domains` has a value for each domain.

    `timing` is the carrier's, if it has any. `lone` has, for each domain with rows, the directions,
    (p, r) in the user's units, that one label alone determines. A file has none: it lacks what
    would give those labels back, and `withheld` names the terms.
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

    @property
    def arguments(self) -> dict[str, Any]:
        """How the model was set up."""
        return {
            "target": self.labels[0],
            "sources": list(self.labels[1:]),
            "fitted_sources": list(self.labels[len(self.labels) - self.n_fitted :]),
            "auxiliary": list(self.auxiliary),
            "surrogates": list(self.surrogates),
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
    domains, learned = study.domains, study.for_learners()
    table: dict[str, list[Any]] = {
        "n_labeled": [d.n_labeled for d in domains],
        "n_unlabeled": [d.n_rows - d.n_labeled for d in domains],
        "n_clusters": [len(distinct_units(d.units[: d.n_labeled])) for d in domains],
        "n_missing": [d.n_missing for d in domains],
        "n_zero_weight": [d.n_zero_weight for d in domains],
        "n_foreign_level": [d.n_foreign_level for d in domains],
    }
    counted = [carrier.domain_facts(study, domain) for domain in domains]
    own = {name: [found[name] for found in counted] for name in counted[0]}
    if "n_events" in own:
        table["n_events"] = own.pop("n_events")
    measures = {
        "effective_size": [effective_size(target_share), *(s.effective_size for s in sources)],
        "mean_ratio": [np.nan, *(s.mean_ratio for s in sources)],
        "max_ratio": [np.nan, *(s.ratio.max() for s in sources)],
        "r_squared": [np.nan, *map(_r_squared, learned.sources, sources)],
        **own,
        "carried": [np.nan, *(column.carried for column in columns.sources[: len(sources)])],
    }
    for name in table:
        table[name] += [getattr(source, name, 0) for source in study.fitted]
    for name in measures:
        measures[name] += [s.n_labeled if name == "n_patients" else np.nan for s in study.fitted]
    facts = {name: np.array(values) for name, values in (table | measures).items()}
    balance = measure_balance(learned, target_share, sources)
    return Evidence(
        labels=study.labels,
        n_fitted=len(study.fitted),
        domains=facts,
        balance=balance,
        timing=carrier.timing(study, columns),
        n_without_domain=study.n_without_domain,
        n_outside_subset=study.n_outside_subset,
        binary_outcome=study.binary,
        clustered=study.sampling.clustered,
        stratified=study.sampling.n_strata > 0,
        weighted=study.weighted,
        outcome_sha256=study.outcome_digest,
        labeling=study.labeling,
        specific=study.specific_names,
        auxiliary=study.auxiliary,
        surrogates=study.surrogate_names,
        subsampled=any(transport.subsampled for transport in transports),
        data_doubts=study.doubts,
        doubts=(
            *doubts.overlap_doubts(study, sources),
            *doubts.inestimable_doubts(study, columns, library),
            *doubts.fold_doubts(study, transports),
            *doubts.outlier_doubts(study, columns, library),
            *doubts.surrogate_doubts(columns),
            *doubts.target_doubts(study, regression, facts["effective_size"][0], balance),
            *doubts.sample_doubts(study, regression, facts["n_clusters"]),
        ),
    )


def lone_directions(design: Array) -> Array:
    """Give u_i = A⁺e_i, (p, r), for each row i of A, (n, p), that has leverage 1.

    No other row says anything of u_i, so along it a fit to these rows returns that one's outcome.
    """
    values, vectors = np.linalg.eigh(design.T @ design)
    seen = values > _UNSEEN * values[-1]
    inverse_root = vectors[:, seen] / np.sqrt(values[seen])
    basis = design @ inverse_root
    return inverse_root @ basis[np.einsum("np,np->n", basis, basis) > 1 - _ROUNDING].T


def lone_labels(study: Study) -> tuple[Array, ...]:
    """Give each domain's `lone_directions`, in the user's units."""
    found, n_steps = [], study.family.terms.start
    for domain in study.domains:
        lone = lone_directions(whiten(study.labeled_design(domain), study.root))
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
