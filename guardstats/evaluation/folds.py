"""Cross-validation: each of the target's labels, predicted by fits that did not see it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from guardstats import baselines
from guardstats._doubts import collecting
from guardstats._typing import Array
from guardstats.data.candidates.choice import ChosenInputs, with_target_term
from guardstats.data.inputs import Inputs
from guardstats.data.ordering import in_order_of_content
from guardstats.data.study import Study
from guardstats.estimators.carriers import Carried
from guardstats.estimators.guide.point import guide_to_keep, pool_guides
from guardstats.estimators.learners.propensity import labeled_sample
from guardstats.estimators.library.library import Library
from guardstats.estimators.library.rubin import pool_libraries
from guardstats.estimators.mixture import Tuning, choose_mixture
from guardstats.estimators.procedure import Options, Procedure, choose_procedure
from guardstats.evaluation.estimates import Predicted
from guardstats.evaluation.measures import Labeled
from guardstats.evaluation.trials import (
    Request,
    Trial,
    Tried,
    own_rows,
    own_score,
    refuse_review_by_score,
    require_units,
)
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.inference.record import Record
from guardstats.model import model_from
from guardstats.models.geometry import unwhiten
from guardstats.models.regression import regress
from guardstats.quantities.fit import own_columns, paired_rows
from guardstats.results.base import fit_of

# The weights use no draw, and a fold needs no interval.
_N_DRAWS = 2


def units_by_content(inputs: Inputs, rest: Sequence[Any]) -> Array:
    """Number the labeled rows' units from zero, (n,), by what they hold and not where they stand.

    Units that are alike to the model go in order of the `rest`: more values for each row, such as
    a score. So those values change no figure that does not use them.
    """
    target = inputs.study.target
    size = target.n_labeled
    numbers = in_order_of_content(inputs.study)[1][target.units[:size]]
    unit = np.unique(numbers, return_inverse=True)[1]

    def of_units(columns: list[Any]) -> Array:
        totals = np.zeros(unit.max() + 1, dtype=np.uint64)
        np.add.at(totals, unit, row_hashes(np.column_stack(columns)))
        return totals

    known = target.matrix, target.outcome, target.weights, target.offset, target.times
    own = [values[:size] for values in (*known, target.chances) if values is not None]
    _, first, kind = np.unique(of_units(own), return_index=True, return_inverse=True)
    return np.argsort(np.lexsort((of_units([*own, *rest]), first[kind])))[unit]


def row_hashes(values: Array, index: pd.Index | None = None) -> Array:
    """Give a hash, (n,), of each row of numbers, and of any index. It ignores rounding."""
    table = pd.DataFrame(values.astype(np.float32) + 0.0, index)
    return pd.util.hash_pandas_object(table, index=index is not None).to_numpy()


def deal_folds(rows: Labeled, unit: Array, n_folds: int, rng: np.random.Generator) -> Array:
    """Give each row's fold, (n,). Units go in order of their events, one to each fold in turn."""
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

    def inputs_seen(self) -> Inputs:
        """Give the inputs with the `seen` rows alone."""
        inputs = self.inputs
        if len(self.seen) == len(self.order):
            return inputs
        study = inputs.study.making_up_for(self.seen, np.arange(self.n_labeled))
        return replace(inputs, study=study).with_target_rows(self.seen, study.target.n_labeled)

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


def comparators(names: Sequence[str], every: Sequence[Inputs]) -> dict[str, Array]:
    """Give these simple methods' coefficients, (p,), averaged over any imputations."""
    found = {}
    if "target_only" in names:
        found["target_only"] = np.mean([labels_alone(inputs) for inputs in every], axis=0)
    if "mixed" in names:
        with suppress(NotApplicableError), collecting():
            mixed = [fit_of(baselines.mixed(model_from(inputs))).every_param for inputs in every]
            found["mixed"] = np.mean(mixed, axis=0)
    return found


def refitter(tried: Tried, seed: int) -> Callable[[Sequence[Fold]], Array]:
    """Give the function from one fold of each imputation to the fit's coefficients."""
    if tried.record is not None:
        return _Refitter.of(tried.record, tried.fit.inputs).coefficients
    methods: dict[str, Callable[..., Any]] = {
        "target_only": baselines.target_only,
        "pooled": baselines.pooled,
        "pooled_intercepts": partial(baselines.pooled, domain_intercepts=True),
        "mixed": baselines.mixed,
        "recalibration": partial(baselines.recalibration, score=tried.fit.recipe.names[-1]),
        "prediction_powered": partial(baselines.prediction_powered, rng=seed),
    }
    if tried.name not in methods:
        raise NotApplicableError(
            f"The comparator {tried.name!r} cannot be cross-validated, since its results do not "
            "keep its random choices. Pass new labeled rows as data, or name it in "
            "evaluation.backtest."
        )

    def coefficients(folds: Sequence[Fold]) -> Array:
        (fold,) = folds
        inputs = fold.inputs_seen() if tried.sees_unlabeled_rows else fold.inputs
        with collecting():
            return fit_of(methods[tried.name](model_from(inputs))).every_param

    return coefficients


@dataclass(frozen=True)
class _Sources:
    """The work on one imputation's sources, done as the fit did it: in order of content.

    `ordered` is the study in that order. `numbers` has each unit's number in it, and `places` each
    target row's place. The paper's preset and its correction can share no `carried`.
    """

    procedure: Procedure
    ordered: Study
    numbers: Array
    places: Array
    carried: Carried | None

    @classmethod
    def of(cls, inputs: Inputs, options: Options) -> "_Sources":
        procedure = choose_procedure(inputs.study, options, *inputs.learners)
        ordered, numbers, rows = procedure.prepared(inputs.study)
        carried = None if options.follows_paper else procedure.carry(ordered)
        return cls(procedure, ordered, numbers, np.argsort(rows), carried)

    def library(self, fold: Fold) -> Library:
        """Add a fold's labels. If they chose another term, the work is done again."""
        study, procedure, whole = fold.inputs_seen().study, self.procedure, self.ordered
        if self.carried is None or study.names != whole.names:
            study = procedure.prepared(study)[0]
            return procedure.library(study, procedure.carry(study))[0]
        places, n_labeled = self.places[fold.order[fold.seen]], study.target.n_labeled
        order = np.lexsort((places, np.arange(len(places)) >= n_labeled))
        study = study.with_target_rows(order, n_labeled)
        units = self.numbers[study.target.units]
        study = replace(
            study,
            domains=(replace(study.target, units=units), *whole.sources),
            domain_ranks=whole.domain_ranks,
            sampling=whole.sampling,
            n_units=whole.n_units,
            pooled=whole.pooled,
        )
        return procedure.library(study, procedure.reuse(self.carried, study, places[order]))[0]


@dataclass(frozen=True)
class _Refitter:
    """A fit's own procedure, with the work on the sources done once for each imputation."""

    tuning: Tuning
    seed: int
    sources: Sequence[_Sources]
    partner: "_Refitter | None"

    @classmethod
    def of(cls, record: Record, every: Sequence[Inputs]) -> "_Refitter":
        options, partner = replace(record.options, n_draws=_N_DRAWS), None
        if record.companion is not None:
            others = [replace(i.partner, learners=i.learners) for i in every if i.partner]
            partner = cls.of(record.companion.record, others)
        sources = [_Sources.of(inputs, options) for inputs in every]
        return cls(record.mixture.tuning, options.seed, sources, partner)

    def coefficients(self, folds: Sequence[Fold]) -> Array:
        """Give β̂, (p,), from one fold of each imputation; and then any partner's."""
        libraries = [own.library(fold) for own, fold in zip(self.sources, folds, strict=True)]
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


def _from_folds(rows: Labeled, linear: Array, dealt: Array) -> Predicted:
    """Take the linear predictor in every row: of each repeat's each fold, then of the whole fit.

    By the jackknife, the folds' fits scatter 1 / √(folds − 1) times as far as new samples' would.
    """
    family, whole = rows.family, linear[-1]
    linear = linear[:-1].reshape(len(dealt), -1, *whole.shape)
    dealt = dealt.reshape(len(dealt), *[1] * (whole.ndim - 1), -1)
    center, stretch = linear[0].mean(axis=0), np.sqrt(linear.shape[1] - 1)
    held_out = np.take_along_axis(linear, dealt[:, None], axis=1)[:, 0]
    every = np.concatenate([linear[0], whole[None]]) - rows.exposure
    spreads = every.std(axis=-1, keepdims=True)
    every = every * np.divide(
        spreads[-1], spreads, out=np.ones_like(spreads), where=spreads > 1e-12
    )
    middle = whole.mean(axis=-1, keepdims=True)
    every += rows.exposure + middle - (every + rows.exposure).mean(axis=-1, keepdims=True)
    levels = family.link(family.mean(every) @ rows.share)
    every += (levels[-1] - levels)[..., None]
    relevelled = np.take_along_axis(every, dealt[:1], axis=0)[0]
    perturbed = center + stretch * (linear[0] - center)
    return Predicted(*map(rows.predicted, (held_out, center, perturbed, relevelled)))


def _shifted(rows: Labeled, score: Array, shifts: Array, dealt: Array) -> Predicted:
    """Do the same for a score that each of those fits only `shifts`."""
    by_fold = shifts[:-1].reshape(len(dealt), -1)
    center, stretch = by_fold[0].mean(), np.sqrt(by_fold.shape[1] - 1)
    held_out = np.take_along_axis(by_fold, dealt, axis=1)
    perturbed = center + stretch * (by_fold[0] - center)
    many = [np.array([rows.shifted(score, s) for s in each]) for each in (held_out, perturbed)]
    return Predicted(many[0], rows.shifted(score, center), many[1], rows.shifted(score, shifts[-1]))


def cross_validate(tried: Tried, request: Request) -> Trial:
    """Predict each of the target's labels from the others."""
    fit = tried.fit
    every = fit.require_data("Pass new labeled rows as data.")
    first, rng = every[0], np.random.default_rng(request.seed)
    if first.study.target.n_labeled == 0:
        raise NotApplicableError(
            "The target has no label. Pass data, or rehearse with evaluation.backtest."
        )
    if every[1:] and first.recipe.chosen.candidates:
        raise InputError(
            "Pooled fits with candidates cannot be cross-validated, since a fold may choose other "
            "terms in each imputation. Validate one of the fits, or pass new rows as data."
        )
    rows = own_rows(first, request.time)
    notes: list[str] = []
    n_folds = min(request.n_folds, require_units(rows))
    # Where each imputation holds the first one's labeled rows.
    places = [np.asarray(paired_rows(first, other))[: len(rows.outcome)] for other in every]
    groups = None
    if request.by is not None:
        groups = first.target_column(request.by, "by", request.scope, labeled=True)
    deployed = []
    for inputs, place in zip(every, places, strict=True) if request.score is not None else ():
        values, notes = own_score(inputs, request)
        refuse_review_by_score(inputs, request)
        deployed.append(values[..., place])

    rest = [rows.shown(values) for values in deployed] + list(rows.columns.values())
    rest += [i.study.target.matrix[p] for i, p in zip(every[1:], places[1:], strict=True)]
    if groups is not None:
        rest.append(pd.factorize(groups.astype(str), sort=True)[0])
    unit = units_by_content(first, rest)
    dealt = np.array([deal_folds(rows, unit, n_folds, rng) for _ in range(request.n_repeats)])

    refit, found, designs = refitter(tried, request.seed), [], []
    hidden = [of_repeat == k for of_repeat in dealt for k in range(n_folds)]
    for held in hidden:
        folds = [Fold.without(i, p[held]) for i, p in zip(every, places, strict=True)]
        # Each fold has its own terms, if its labels chose from candidates.
        designs.append(list(map(Fold.design, folds, places)))
        try:
            guard = refit(folds)
        except InputError as error:
            raise NotApplicableError(f"Without one fold's labels the fit fails. {error}") from error
        found.append({"guard": guard} | comparators(tried.rivals, [fold.inputs for fold in folds]))
    found.append({"guard": fit.every_param} | comparators(tried.rivals, every))

    methods: dict[str, list[Predicted]] = {}
    for m, (inputs, place) in enumerate(zip(every, places, strict=True)):
        study = inputs.study
        design, offset = study.labeled_design(study.target)[place], study.target.offset[place]
        for name in (name for name in found[0] if all(name in one for one in found)):
            terms = [*(of_fold[m] for of_fold in designs), design]
            if name == "guard" and not tried.has_all_terms:
                terms = [own_columns(fit, study, design)] * len(terms)
            pairs = zip(terms, found, strict=True)
            linear = np.array([rows.linear(own, one[name], offset) for own, one in pairs])
            methods.setdefault(name, []).append(_from_folds(rows, linear, dealt))
    for values in deployed:
        kept = [*(~fold for fold in hidden), np.ones(len(rows.outcome), dtype=bool)]
        refits = [rows.take(k).recalibrated(values[..., k], values, rows.exposure) for k in kept]
        linear = np.array(refits)
        methods.setdefault("deployed", []).append(Predicted(values[None]))
        methods.setdefault("recalibration", []).append(_from_folds(rows, linear, dealt))
        if not rows.why_no_risks:
            shifts = np.array([rows.take(k).shift_of(values[..., k]) for k in kept])
            methods.setdefault("new_intercept", []).append(_shifted(rows, values, shifts, dealt))
    if every[1:]:
        notes.append(
            "The figures are pooled by Rubin's rules. If the imputations used the outcome, they "
            "flatter every method that uses an imputed variable."
        )
    if tried.sees_unlabeled_rows:
        notes.append(
            "Each fold's fit lacks the fold's rows, and not only their labels, since surrogates "
            "and auxiliary terms can carry an outcome."
        )
    index = first.index[: len(rows.outcome)]
    return Trial(rows, index, methods, groups, dealt, notes, own_level=tried.has_own_level)
