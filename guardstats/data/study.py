"""What the first stage hands on."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt
from guardstats._memory import digest_of
from guardstats._typing import Array
from guardstats.data.sample.periods import Calendar
from guardstats.data.sample.units import Patients
from guardstats.models.event_size import with_event_size
from guardstats.models.families import Family
from guardstats.models.geometry import (
    collinear_sets,
    completed_root,
    identifies_all,
    involved_terms,
    unwhiten,
    whiten,
)
from guardstats.models.raking import Review
from guardstats.models.rows import Population, Sample, distinct_units
from guardstats.models.sampling import SamplingDesign


@dataclass(frozen=True)
class Domain:
    """One population's rows, the labeled ones first.

    Attributes
    ----------
    matrix : ndarray
        The columns of A, then the extra columns for the learners.
    outcome : ndarray
        Y in the labeled rows.
    weights : ndarray
        Sampling weights, with mean 1.
    units : ndarray
        The number of each row's independent unit: its cluster, or the row itself.
    offset : ndarray
        What is added to each row's linear predictor, the log of any exposure included.
    features : ndarray
        The columns of `matrix` that make up X for this domain.
    times : ndarray or None
        For times to an event, each labeled row's entry and exit, (n, 2). `outcome` is its status.
    patients : Patients or None
        Which rows are one patient, if any has several.
    chances : ndarray or None
        Each row's chance of a label, if that is known.
    periods : ndarray or None
        For a site with several periods, each row's place in the study's calendar.
    review : Review or None
        If the labels verify a covariate, what every row has. In an unlabeled row, `matrix` then has
        a mere guess at that covariate.
    """

    label: Any
    matrix: Array
    outcome: Array
    weights: Array
    units: Array
    offset: Array
    features: Array
    n_missing: int = 0
    n_zero_weight: int = 0
    n_foreign_level: int = 0
    times: Array | None = None
    patients: Patients | None = None
    chances: Array | None = None
    periods: Array | None = None
    review: Review | None = None

    @property
    def n_labeled(self) -> int:
        """The number of labeled rows."""
        return len(self.outcome)

    @property
    def n_rows(self) -> int:
        """The number of rows, labeled or not."""
        return len(self.matrix)

    @property
    def is_raked(self) -> bool:
        """Whether, as a source, it lends its unreviewed rows. A period's fit is of labels alone."""
        return self.review is not None and self.periods is None

    @property
    def starts(self) -> Array:
        """Mark each patient's first row."""
        return np.ones(self.n_rows, dtype=bool) if self.patients is None else self.patients.starts

    @cached_property
    def distinct_units(self) -> Array:
        """Its units, each once and in order."""
        return distinct_units(self.units)

    @cached_property
    def n_clusters(self) -> int:
        """The number of units that have a label."""
        return len(distinct_units(self.units[: self.n_labeled]))

    @cached_property
    def kurtosis(self) -> float:
        """That of its labels, rounded: no unit, order of rows or imputed covariate changes it."""
        squares = (self.outcome - self.outcome.mean()) ** 2
        return (
            round(float(np.mean(squares**2) / squares.mean() ** 2), 8) if squares.any() else np.inf
        )

    @cached_property
    def digest(self) -> bytes:
        """A hash of its numbers, whatever its units are called."""
        own = self.matrix, self.outcome, self.weights, self.offset, self.features, self.times
        known = self.review.known if self.review else None
        return digest_of(*own, self.chances, self.periods, known, pd.factorize(self.units)[0])

    @cached_property
    def memo(self) -> dict[str, Array]:
        """What later stages have estimated from these very rows. A changed copy starts empty."""
        return {}

    @cached_property
    def patient_weights(self) -> Array:
        """The weights of an average over people, with mean 1: a later row of a patient has none."""
        if self.times is None:
            return self.weights
        weights = self.weights * self.starts
        return weights / weights.mean()

    def take(self, rows: Array, n_labeled: int) -> "Domain":
        """Give some rows, in a new order, of which only the first `n_labeled` keep their labels."""
        labeled = rows[:n_labeled]
        weights = self.weights[rows]
        return replace(
            self,
            matrix=np.asfortranarray(self.matrix[rows]),
            outcome=self.outcome[labeled],
            weights=weights if len(rows) == self.n_rows else weights / weights.mean(),
            units=self.units[rows],
            offset=self.offset[rows],
            times=None if self.times is None else self.times[labeled],
            patients=self.patients and self.patients.take(rows),
            chances=None if self.chances is None else self.chances[rows],
            periods=None if self.periods is None else self.periods[rows],
            review=self.review and self.review.take(rows),
        )

    def covariates(self, rows: Array, columns: Array) -> Array:
        """Copy some rows and columns, reading the column-major matrix along its grain."""
        out = np.empty((len(rows), len(columns)), order="F")
        for j, source in enumerate(columns):
            np.take(self.matrix[:, source], rows, out=out[:, j], mode="clip")
        return out


@dataclass(frozen=True)
class FittedSource:
    """A source known by its fit: its outcome rule is g(`design` @ `params` + offset).

    Attributes
    ----------
    design : ndarray
        Its own terms, in the target's rows.
    errors : ndarray
        Rows whose cross-product is the covariance of `params`.
    n_labeled, n_events, noise : float
        Its people, the sum of its outcome, and its dispersion; each NaN if unknown.
    unknown : ndarray
        The directions of `params` that it did not estimate, as terms × directions. Along them,
        `params` and `errors` are arbitrary.
    cause : str
        Why: "separated", "collinear" or "absurd"; empty if it estimated all.
    """

    label: Any
    design: Array
    params: Array
    errors: Array
    n_labeled: float
    n_events: float
    noise: float
    unknown: Array
    cause: str


@dataclass(frozen=True)
class Surrogate:
    """A stand-in for the outcome: its columns of `Domain.matrix`, and any that marks it missing."""

    name: str
    columns: list[int]
    missing: int | None

    @property
    def every_column(self) -> list[int]:
        """Its columns, with that mark."""
        return self.columns if self.missing is None else [*self.columns, self.missing]

    def known(self, domain: Domain) -> Array:
        """Mark a domain's rows that record it."""
        if self.missing is None:
            return np.ones(domain.n_rows, dtype=bool)
        return domain.matrix[:, self.missing] == 0


@dataclass(frozen=True)
class Pooled:
    """The sources that are not carried, and share the library's last column.

    Attributes
    ----------
    whole : Study
        The study that has them.
    columns : ndarray
        The library's column for each of that study's domains, and then each fitted source.
    numbers : ndarray
        The number here of each of that study's units, or -1 if only these sources have it.
    """

    whole: "Study"
    columns: Array
    numbers: Array

    @cached_property
    def places(self) -> Array:
        """Their places in that study."""
        return np.flatnonzero(self.columns == self.columns.max())

    @cached_property
    def sources(self) -> tuple[Domain, ...]:
        """Their rows."""
        return tuple(self.whole.domains[i] for i in self.places)


@dataclass(frozen=True)
class Study:
    """The data of one analysis, as arrays.

    Attributes
    ----------
    domains : tuple of Domain
        The target first.
    fitted : tuple of FittedSource
        The sources without rows, which follow those in the library.
    names : tuple of str
        The names of the columns of each `Domain.matrix`; the first `n_terms` are A.
    root : ndarray
        The upper triangular R with RᵀR = Σ̂, the second moment of A over the target's rows; but see
        `with_root`.
    specific : ndarray
        The columns of A that are not borrowed.
    surrogate_names, surrogates : tuple
        The terms that were given, and those that the target's column may use.
    domain_ranks : ndarray
        Each domain's place in an order that ignores names. Folds and bootstrap weights are dealt in
        this order, so that renaming or reordering the sources changes no result.
    calendar : Calendar or None
        The periods, if the domains are periods or have them.
    has_unvarying : bool
        Whether some term does not vary in the target's rows, apart from the others.
    pooled : Pooled or None
        The other sources, if `domains` has only those that are carried.
    confounding : ndarray or None
        (p, r): sums of chosen terms that predict the `specific` ones, and are not borrowed either.
    """

    domains: tuple[Domain, ...]
    fitted: tuple[FittedSource, ...]
    family: Family
    names: tuple[str, ...]
    n_terms: int
    root: Array
    specific: Array
    auxiliary: tuple[str, ...]
    surrogate_names: tuple[str, ...]
    surrogates: tuple[Surrogate, ...]
    n_units: int
    sampling: SamplingDesign
    weighted: bool
    has_offset: bool
    labeling: str
    domain_ranks: Array
    calendar: Calendar | None
    n_without_domain: int
    n_outside_subset: int
    doubts: tuple[Doubt, ...]
    has_candidates: bool = False
    confounding: Array | None = None
    has_unvarying: bool = False
    pooled: Pooled | None = None
    verified: tuple[str, ...] = ()

    @property
    def target(self) -> Domain:
        """The population of interest."""
        return self.domains[0]

    @property
    def sources(self) -> tuple[Domain, ...]:
        """The populations to borrow from that have rows."""
        return self.domains[1:]

    @property
    def labels(self) -> tuple[Any, ...]:
        """The name of each column of the library."""
        rest = ("the pooled sources",) if self.pooled else ()
        return (*(d.label for d in self.domains), *(s.label for s in self.fitted), *rest)

    @property
    def every_source(self) -> tuple[Domain, ...]:
        """The sources that have rows, carried or pooled."""
        return self.sources + (self.pooled.sources if self.pooled else ())

    @property
    def has_cells(self) -> bool:
        """Whether the domains are sites, each with periods."""
        return self.target.periods is not None

    @property
    def periods(self) -> Array | None:
        """Each column's time after the target's, if there are periods. A pool has none, so 0."""
        if self.calendar is None:
            return None
        own = self.labels[: len(self.domains) + len(self.fitted)]
        times = np.zeros(len(own)) if self.has_cells else self.calendar.time_of(own)
        return np.pad(times, (0, len(self.labels) - len(own)))

    @property
    def ranks(self) -> Array:
        """The columns' places in an order that ignores their names."""
        fitted = np.argsort(np.argsort([np.linalg.norm(source.errors) for source in self.fitted]))
        last = [len(self.labels) - 1] if self.pooled else []
        return np.array([*self.domain_ranks, *(fitted + len(self.domains)), *last])

    @property
    def specific_axes(self) -> Array:
        """The directions that are not borrowed, (p, r). Of a baseline hazard, that is its level."""
        axes = np.eye(self.n_terms)[:, self.specific]
        if (n_steps := self.family.terms.start) and 0 in self.specific:
            return np.column_stack([axes[:, :n_steps].sum(axis=1), axes[:, n_steps:]])
        return axes if self.confounding is None else np.hstack([axes, self.confounding])

    @property
    def specific_names(self) -> tuple[str, ...]:
        """Their names."""
        steps = range(self.family.terms.start)
        names = ("the baseline's level" if j in steps else self.names[j] for j in self.specific)
        sums = () if self.confounding is None else ("their prediction from the chosen terms",)
        return (*dict.fromkeys(names), *sums)

    def names_of(self, terms: Array) -> list[str]:
        """Name some columns of A. A baseline's steps are named only if there is nothing else."""
        own = terms[terms >= self.family.terms.start]
        return [self.names[j] for j in (own if len(own) else terms)]

    def is_worth_naming(self, domain: int, directions: Array) -> bool:
        """Say whether some whitened directions, (p, r), that a domain lacks deserve a message.

        It is usual to have no one at risk, or no event, in some steps of a baseline.
        """
        terms, first = involved_terms(self.root, directions, 1e-2), self.family.terms.start
        if len(terms) and terms[-1] < first:
            return domain < len(self.domains) and directions.shape[1] == first
        return directions.size > 0

    @property
    def labels_are_weighted(self) -> bool:
        """Whether the target's labels are weighted by their chances, known or estimated."""
        return self.labeling == "mar" or self.target.chances is not None

    @property
    def has_chances(self) -> bool:
        """Whether any domain's chances of a label are known."""
        return any(domain.chances is not None for domain in self.domains)

    def labeled_design(self, domain: Domain) -> Array:
        """Give A in a domain's labeled rows."""
        return domain.matrix[: domain.n_labeled, : self.n_terms]

    def population(self) -> Population:
        """Give all the target's rows, whitened."""
        design = np.ascontiguousarray(whiten(self.target.matrix[:, : self.n_terms], self.root))
        target, weights = self.target, self.target.weights
        if (patients := target.patients) is not None:
            # A patient's rows share one weight, so that splitting the follow-up changes nothing.
            weights = weights / np.bincount(patients.ids)[patients.ids]
            weights = weights / weights.mean()
        return Population(design, weights, target.offset)

    def with_root(self) -> "Study":
        """Measure the target's rows. A term that does not vary in them gets its spread in all rows.

        Its coefficient is then borrowed, and serves a new row that has another value.
        """

        def spreads() -> Array:
            design = np.vstack(
                [d.matrix[:, : self.n_terms] for d in (self.target, *self.every_source)]
            )
            root = self.family.root(design, np.ones(len(design)))
            return np.diag(root) * (not collinear_sets(root, self.names))

        root = self.family.root(self.target.matrix[:, : self.n_terms], self.target.weights)
        completed = completed_root(root, spreads)
        return replace(self, root=completed, has_unvarying=completed is not root)

    def with_target_rows(self, rows: Array, n_labeled: int) -> "Study":
        """Keep some of the target's rows, of which the first `n_labeled` are labeled."""
        target = self.target.take(rows, n_labeled)
        fitted = tuple(replace(source, design=source.design[rows]) for source in self.fitted)
        study = replace(self, domains=(target, *self.sources), fitted=fitted)
        return (study.with_root() if len(rows) < self.target.n_rows else study).with_event_size()

    def making_up_for(self, seen: Array, labeled: Array) -> "Study":
        """Prepare to keep only the `seen` rows of the target, of which `labeled` once had labels.

        Where labels are selective, the target would change by losing some of those rows. So the
        ones that stay take on the weight of the ones that go.
        """
        target, stay = self.target, np.intersect1d(labeled, seen)
        if not len(stay) or (target.chances is None and self.labeling != "mar"):
            return self
        weights = np.array(target.weights)
        weights[stay] *= weights[labeled].sum() / weights[stay].sum()
        return replace(self, domains=(replace(target, weights=weights), *self.sources))

    def with_event_size(self) -> "Study":
        """Give the study with a family that has measured what separation calls for."""

        def sample(domain: Domain) -> Sample:
            design, rows = whiten(self.labeled_design(domain), self.root), slice(domain.n_labeled)
            weights, units, offset = domain.weights[rows], domain.units[rows], domain.offset[rows]
            return Sample(design, domain.outcome, weights, units, offset)

        fitted = [source.noise for source in self.fitted]
        return replace(self, family=with_event_size(self.family, map(sample, self.domains), fitted))

    def for_learners(self) -> "Study":
        """Give the study with as much of its offset as can be moved into outcomes and weights."""
        if not self.has_offset:
            return self
        domains, weighted = [], self.weighted
        for domain in self.domains:
            outcome, factor, offset = self.family.absorb(domain.outcome, domain.offset)
            weights = domain.weights
            if factor is not None:
                weights, weighted = weights * factor / np.mean(weights * factor), True
            domains.append(replace(domain, outcome=outcome, weights=weights, offset=offset))
        return replace(self, domains=tuple(domains), weighted=weighted)

    @property
    def binary(self) -> bool:
        """Whether every outcome is 0 or 1."""
        outcomes = np.concatenate([d.outcome for d in (self.target, *self.every_source)])
        return (
            bool(np.isin(outcomes, (0, 1)).all()) if len(outcomes) else self.family.fixed_dispersion
        )

    @property
    def imputer(self) -> Family:
        """The family in which surrogates predict the outcome."""
        return self.family.imputer(of_risks=self.binary and not self.has_offset)

    @property
    def identified(self) -> bool:
        """Whether the target's labels alone give every coefficient, and leave residuals."""
        return identifies_all(whiten(self.labeled_design(self.target), self.root))

    def constant(self, root: Array) -> Array | None:
        """Give the constant function's coefficients, whitened by `root`, if A spans it."""
        target = self.target
        mean = whiten((target.weights @ target.matrix[:, : self.n_terms])[None], self.root)[0]
        mean /= target.n_rows
        if mean @ mean < 1 - 1e-9:
            return None
        return root @ unwhiten(mean / np.linalg.norm(mean), self.root)

    @property
    def outcome_digest(self) -> str:
        """SHA-256 of each domain's outcomes, in any order of rows."""
        outcomes = [np.sort(domain.outcome) + 0.0 for domain in self.domains]
        outcomes += [np.sort(d.times, axis=None) + 0.0 for d in self.domains if d.times is not None]
        return hashlib.sha256(np.concatenate(outcomes).astype("<f8").data).hexdigest()

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the numbers that enter the fit."""
        digest = hashlib.sha256()
        ranked = [self.domains[i] for i in np.argsort(self.domain_ranks)]
        # Units are numbered by their first rows, since the targets of one frame share numbers.
        units, old = pd.factorize(np.concatenate([domain.units for domain in ranked]))
        ends = np.cumsum([domain.n_rows for domain in ranked])
        for domain, own in zip(ranked, np.split(units, ends[:-1]), strict=True):
            digest.update(f"{domain.matrix.shape}{domain.n_labeled}".encode())
            in_use = self.weighted, self.sampling.clustered, self.has_offset
            optional = compress((domain.weights, own, domain.offset), in_use)
            times = () if domain.times is None else domain.times.T
            named = (domain.starts,) if domain.patients and domain.patients.named else ()
            known = [values for values in (domain.chances, domain.periods) if values is not None]
            known += [*domain.review.known.T] if domain.review else []
            for values in (*domain.matrix.T, domain.outcome, *optional, *times, *named, *known):
                digest.update(np.ascontiguousarray(values, dtype="<f8").data)
        for source in self.fitted:
            digest.update(np.append(source.params, source.errors).astype("<f8").data)
        for surrogate in self.surrogates:
            digest.update(str(surrogate.columns).encode())
        digest.update(self.sampling.renumbered(old).fingerprint.astype("<f8").data)
        return digest.hexdigest()
