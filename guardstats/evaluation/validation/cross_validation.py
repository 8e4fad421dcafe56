"""Each of the target's labels, predicted by fits that did not see it."""

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.evaluation.outcomes import scoring_for
from guardstats.evaluation.validation.estimates import Predicted
from guardstats.evaluation.validation.folds import (
    Fold,
    comparators,
    deal_folds,
    refitter,
    units_by_content,
)
from guardstats.evaluation.validation.measures import Labeled
from guardstats.evaluation.validation.trials import (
    Request,
    Trial,
    Tried,
    own_rows,
    own_score,
    require_units,
)
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.results.fit import own_columns, paired_rows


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


def cross_validate(tried: Tried, request: Request, sizes: tuple[int, int], seed: int) -> Trial:
    """Predict each of the target's labels from the others. `sizes` is the folds and repeats."""
    fit = tried.fit
    every = fit.require_data("Pass new labeled rows as data.")
    first, rng = every[0], np.random.default_rng(seed)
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
    n_folds = min(sizes[0], require_units(rows))
    # Where each imputation holds the first one's labeled rows.
    places = [np.asarray(paired_rows(first, other))[: len(rows.outcome)] for other in every]
    groups = None
    if request.by is not None:
        groups = first.target_column(request.by, "by", request.scope, labeled=True)
    deployed = []
    for inputs, place in zip(every, places, strict=True) if request.score is not None else ():
        values, notes = own_score(inputs, request)
        deployed.append(values[..., place])

    rest = [rows.shown(values) for values in deployed] + list(rows.columns.values())
    rest += [i.study.target.matrix[p] for i, p in zip(every[1:], places[1:], strict=True)]
    if groups is not None:
        rest.append(pd.factorize(groups.astype(str), sort=True)[0])
    unit = units_by_content(first, rest)
    dealt = np.array([deal_folds(rows, unit, n_folds, rng) for _ in range(sizes[1])])

    refit, found, designs = refitter(tried, seed), [], []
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
    doubts = scoring_for(fit.family).own_doubts(fit)
    index = first.index[: len(rows.outcome)]
    return Trial(rows, index, methods, groups, dealt, notes, doubts, tried.has_own_level)
