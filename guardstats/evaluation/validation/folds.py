"""Refitting each method without a fold of the target's labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from guardstats import baselines
from guardstats._typing import Array
from guardstats.aggregation.mixture import choose_mixture
from guardstats.aggregation.tuning import Tuning
from guardstats.design.assemble import Inputs
from guardstats.design.candidates.choice import ChosenInputs, with_target_term
from guardstats.design.geometry import unwhiten
from guardstats.design.study import Study
from guardstats.dml.library.imputed import pool_libraries
from guardstats.dml.procedure import Carried, Procedure, choose_procedure
from guardstats.dml.samples import labeled_sample
from guardstats.evaluation.validation.measures import Labeled
from guardstats.families.regression import regress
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


def without_labels(study: Study, hidden: Array) -> tuple[Study, Array]:
    """Make some of the target's labeled rows unlabeled. Also give its rows' new order."""
    target = study.target
    kept = np.setdiff1d(np.arange(target.n_labeled), hidden)
    order = np.concatenate([kept, hidden, np.arange(target.n_labeled, target.n_rows)])
    moved = {name: getattr(target, name)[order] for name in ("weights", "units", "offset")}
    if target.times is not None:
        moved["times"] = target.times[kept]
    matrix = np.asfortranarray(target.matrix[order])
    domains = replace(target, matrix=matrix, outcome=target.outcome[kept], **moved), *study.sources
    fitted = tuple(replace(source, design=source.design[order]) for source in study.fitted)
    return replace(study, domains=domains, fitted=fitted).with_event_size(), order


def without_fold(inputs: Inputs, hidden: Array) -> tuple[Study, Array]:
    """Give what `without_labels` does, with any term that the labels chose chosen again."""
    if not isinstance(inputs, ChosenInputs):
        return without_labels(inputs.study, hidden)
    study, order = without_labels(inputs.blind.study, hidden)
    rows = inputs.rows[0][order], *inputs.rows[1:]
    return with_target_term(
        replace(inputs.blind, study=study, rows=rows), inputs.coded
    ).study, order


def labels_alone(study: Study) -> Array:
    """Give the fit to the target's labels, (p,). What they do not identify is at their level."""
    sample, constant = labeled_sample(study, study.target, study.root), study.constant(study.root)
    fit = regress(study.family, sample).levelled(sample, constant)
    return unwhiten(fit.coefficients, study.root)


def mixed_model(inputs: Inputs, study: Study) -> Array:
    """Give the mixed model's coefficients, (p,)."""
    return fit_of(baselines.mixed(model_from(replace(inputs, study=study)))).params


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

    @classmethod
    def of(cls, record: Record, every: Sequence[Inputs]) -> "Refitter":
        """Repeat the cross-fitting. The paper's preset and its correction cannot share that."""
        options, carried = replace(record.options, n_draws=_N_DRAWS), []
        procedures = [choose_procedure(i.study, options, *i.learners) for i in every]
        for inputs, procedure in zip(every, procedures, strict=True):
            shares = not (procedure.as_published or procedure.bias_correction)
            found = procedure.carry(inputs.study) if shares else None
            carried.append(found and found.for_reuse(inputs.study, _N_DRAWS, options.seed))
        return cls(record.mixture.tuning, options.seed, procedures, carried, every[0].study.names)

    def coefficients(self, studies: Sequence[tuple[Study, Array]]) -> Array:
        """Give β̂, (p,), from what `without_labels` gives for each imputation."""
        libraries = []
        for (study, order), procedure, shared in zip(
            studies, self.procedures, self.carried, strict=True
        ):
            if shared and study.names == self.names:
                libraries.append(procedure.library(study, shared.reordered(order))[0])
            else:
                libraries.append(procedure.library(study, procedure.carry(study))[0])
        library = pool_libraries(libraries, self.seed) if libraries[1:] else libraries[0]
        # As in a fit, the guided rule takes over where the labels do not identify every term.
        guided = Tuning.from_arguments("guided", None, False)
        mixture = choose_mixture(library, self.tuning if library.labels.identify_all else guided)
        center = mixture.completed(library).mix(mixture.weights, mixture.projectors)
        return unwhiten(center, library.root)
