"""Refitting each method without a fold of the target's labels."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from guardstats import baselines
from guardstats._doubts import collecting
from guardstats._typing import Array
from guardstats.aggregation.guide.point import guide_to_keep, pool_guides
from guardstats.aggregation.mixture import choose_mixture
from guardstats.aggregation.tuning import Tuning
from guardstats.design.candidates.choice import ChosenInputs, with_target_term
from guardstats.design.geometry import unwhiten
from guardstats.design.inputs import Inputs
from guardstats.design.study import Study
from guardstats.dml.carriers import Carried
from guardstats.dml.procedure import Procedure, choose_procedure
from guardstats.dml.rubin import pool_libraries
from guardstats.dml.samples import labeled_sample
from guardstats.evaluation.validation.measures import Labeled
from guardstats.exceptions import NotApplicableError
from guardstats.fitting.regression import regress
from guardstats.model import model_from
from guardstats.record import Record
from guardstats.results.base import fit_of

# The weights use no draw, and a fold needs no interval.
_N_DRAWS = 2


def deal_folds(rows: Labeled, n_folds: int, rng: np.random.Generator) -> Array:
    """Give each row's fold, (n,). Units go in order of their events, one to each fold in turn."""
    unit = np.unique(rows.units, return_inverse=True)[1]
    sizes = np.bincount(unit)
    has_events = rows.is_binary or bool(rows.family.edges)
    events = np.bincount(unit, rows.outcome > 0) if has_events else np.zeros(len(sizes))
    order = np.lexsort((rng.random(len(sizes)), -sizes, -events))
    rounds = [rng.permutation(n_folds) for _ in range(0, len(sizes), n_folds)]
    return np.concatenate(rounds)[np.argsort(order)][unit]


@dataclass(frozen=True)
class Fold:
    """One imputation without some target labels. `order` has its target's rows in the whole.

    `seen` are those of its rows that the fit may use, which need not be all. The whole has
    `n_labeled` labels.
    """

    inputs: Inputs
    order: Array
    seen: Array
    n_labeled: int

    @classmethod
    def without(cls, whole: Inputs, hidden: Array) -> "Fold":
        """Take the labels off some rows. Any term that the labels chose is chosen again."""
        target = whole.study.target
        kept = np.setdiff1d(np.arange(target.n_labeled), hidden)
        order = np.concatenate([kept, hidden, np.arange(target.n_labeled, target.n_rows)])
        if isinstance(whole, ChosenInputs):
            inputs = with_target_term(whole.blind.with_target_rows(order, len(kept)), whole.coded)
        else:
            inputs = whole.with_target_rows(order, len(kept))
        seen = inputs.rows_apart_from(np.arange(len(kept), target.n_labeled))
        return cls(inputs, order, seen, target.n_labeled)

    def study_seen(self) -> Study:
        """Give the study with the `seen` rows alone."""
        study = self.inputs.study
        if len(self.seen) == len(self.order):
            return study
        study = study.making_up_for(self.seen, np.arange(self.n_labeled))
        return study.with_target_rows(self.seen, study.target.n_labeled)

    def design(self, rows: Array) -> Array:
        """Give the fold's own A, in rows that are numbered as in the whole."""
        study = self.inputs.study
        return study.target.matrix[np.argsort(self.order)[rows], : study.n_terms]


def labels_alone(inputs: Inputs) -> Array:
    """Give the fit to the target's labels, (p,). What they do not identify is at their level."""
    study = inputs.study
    sample, constant = labeled_sample(study, study.target, study.root), study.constant(study.root)
    fit = regress(study.family, sample).levelled(sample, constant)
    own = unwhiten(fit.coefficients, study.root)
    return np.append(own, labels_alone(inputs.partner)) if inputs.partner else own


def comparators(every: Sequence[Inputs]) -> dict[str, Array]:
    """Give the simple methods' coefficients, (p,), averaged over any imputations."""
    found = {"target_only": np.mean([labels_alone(inputs) for inputs in every], axis=0)}
    with suppress(NotApplicableError), collecting():
        mixed = [fit_of(baselines.mixed(model_from(inputs))).every_param for inputs in every]
        found["mixed"] = np.mean(mixed, axis=0)
    return found


@dataclass(frozen=True)
class Refitter:
    """A fit's own procedure, with the work on the sources done once for each imputation.

    That work is for the columns `names`. A fold whose labels chose another term does its own.
    """

    tuning: Tuning
    seed: int
    procedures: Sequence[Procedure]
    carried: Sequence[Carried | None]
    names: tuple[str, ...]
    partner: "Refitter | None"

    @classmethod
    def of(cls, record: Record, every: Sequence[Inputs]) -> "Refitter":
        """Repeat the cross-fitting. The paper's preset and its correction cannot share that."""
        options, carried = replace(record.options, n_draws=_N_DRAWS), []
        procedures = [choose_procedure(i.study, options, *i.learners) for i in every]
        for inputs, procedure in zip(every, procedures, strict=True):
            shares = not (procedure.as_published or procedure.bias_correction)
            carried.append(procedure.carry(inputs.study) if shares else None)
        partner = None
        if record.companion is not None:
            others = [replace(i.partner, learners=i.learners) for i in every if i.partner]
            partner = cls.of(record.companion.record, others)
        names = every[0].study.names
        return cls(record.mixture.tuning, options.seed, procedures, carried, names, partner)

    def coefficients(self, folds: Sequence[Fold]) -> Array:
        """Give β̂, (p,), from one fold of each imputation; and then any partner's."""
        libraries = []
        for fold, procedure, shared in zip(folds, self.procedures, self.carried, strict=True):
            study = fold.study_seen()
            if shared and study.names == self.names:
                carried = procedure.reuse(shared, study, fold.order[fold.seen])
            else:
                carried = procedure.carry(study)
            libraries.append(procedure.library(study, carried)[0])
        library, guide = libraries[0], None
        if libraries[1:]:
            library = pool_libraries(libraries, self.seed)
            guide = pool_guides(library, libraries, list(map(guide_to_keep, libraries)))
        # As in a fit, the guided rule takes over where the labels do not identify every term.
        guided = Tuning.from_arguments("guided", None, False)
        tuning = self.tuning if library.labels.identify_all else guided
        mixture = choose_mixture(library, tuning, guide)
        center = mixture.completed(library).mix(mixture.weights, mixture.projectors)
        if self.partner is None:
            return unwhiten(center, library.root)
        others = [
            replace(fold, inputs=fold.inputs.partner) for fold in folds if fold.inputs.partner
        ]
        return np.append(unwhiten(center, library.root), self.partner.coefficients(others))
