"""The rows on trial, and each method's predictions for them: cross-validated, or on new data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, collecting, doubt, listing
from guardstats._typing import Array
from guardstats.design.assemble import Inputs
from guardstats.design.columns.frames import aligned, column, with_domain
from guardstats.design.follow_up import checked_times
from guardstats.design.formula.allowlist import check_code
from guardstats.design.formula.outcome import outcome_in
from guardstats.design.formula.recipe import Recipe
from guardstats.design.formula.status import read_follow_up
from guardstats.design.geometry import unwhiten
from guardstats.design.sample.arguments import FollowUp
from guardstats.design.sample.rows import read_weights
from guardstats.design.sample.units import Clustering
from guardstats.design.study import Study
from guardstats.dml.learners.propensity import label_shares
from guardstats.evaluation.deployed import deployed_predictions, deployed_risks
from guardstats.evaluation.validation import folds
from guardstats.evaluation.validation.followed import Followed, risks_alone
from guardstats.evaluation.validation.measures import Labeled
from guardstats.evaluation.validation.scoring import Predicted
from guardstats.exceptions import DataWarning, InputError, NotApplicableError
from guardstats.families.arguments import for_outcome
from guardstats.record import Record
from guardstats.results.prediction import Fit, paired_rows

_LEAST_UNITS = 3


@dataclass(frozen=True)
class Trial:
    """Labeled rows, with each method's predictions from each imputation.

    `folds` is (repeats, n), or None on new data. `groups` is each row's subgroup, if any.
    """

    rows: Labeled
    index: pd.Index
    methods: dict[str, list[Predicted]]
    groups: pd.Series | None
    folds: Array | None
    notes: list[str]
    doubts: Sequence[Doubt] = field(default=())


def _require_units(rows: Labeled) -> int:
    if (n_units := len(np.unique(rows.units))) < _LEAST_UNITS:
        raise InputError(
            f"Validation needs labels in {_LEAST_UNITS} rows or clusters at the very least; there "
            f"are {n_units}. Label more, or rehearse on the sources with evaluation.backtest."
        )
    return n_units


def _own_rows(inputs: Inputs, time: float | None) -> Labeled:
    study, labeled = inputs.study, slice(inputs.study.target.n_labeled)
    target, weights = study.target, label_shares(study, study.target)
    exposure = study.family.log_exposure(target.offset[labeled])
    units, family = target.units[labeled], study.family
    rows = Labeled(family, target.outcome, weights * len(weights), units, exposure, study.sampling)
    return rows if target.times is None else Followed.of(rows, target.times, time)


def _read_score(rows: Labeled, values: pd.Series, *, is_term: bool) -> tuple[Array, list[str]]:
    if isinstance(rows, Followed):
        return risks_alone(deployed_risks(values)), ["The score is a risk, so has no deviance."]
    return deployed_predictions(rows.family, values, rows.outcome, rows.exposure, on_link=is_term)


def _own_column(inputs: Inputs, given: Any, argument: str) -> pd.Series:
    """Find a column, or match an array to the target's labeled rows."""
    frame, n_labeled = inputs.labeled, inputs.study.target.n_labeled
    if np.ndim(given) == 0:
        if given not in frame and given in inputs.variables:
            return inputs.variables[given].take(np.arange(n_labeled)).series(None)
        if inputs.recipe.grouped:
            raise InputError(
                f"With grouped counts, {argument} must be a variable of the formula; got {given!r}."
            )
        return column(frame, given, argument)
    index = inputs.index[:n_labeled]
    if isinstance(given, pd.Series) and given.index.is_unique and index.isin(given.index).all():
        return given.loc[index]
    if len(given) != inputs.n_rows or isinstance(given, pd.Series):
        return aligned(index, given, argument)
    return pd.Series(given).iloc[inputs.positions]


def _own_score(inputs: Inputs, score: Any, time: float | None) -> tuple[Array, list[str]]:
    study, names, target = inputs.study, inputs.recipe.names, inputs.study.target
    if is_term := np.ndim(score) == 0 and score in names and score not in inputs.variables:
        values = pd.Series(study.labeled_design(target)[:, names.index(score)], name=score)
    else:
        values = _own_column(inputs, score, "score")
    return _read_score(_own_rows(inputs, time), values, is_term=is_term)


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


def cross_validate(
    record: Record,
    fit: Fit,
    score: Any,
    by: Any,
    sizes: tuple[int, int],
    seed: int,
    time: float | None,
) -> Trial:
    """Predict each of the target's labels from the others. `sizes` is the folds and repeats."""
    every = fit.require_data("Pass new labeled rows as data.")
    first, rng = every[0], np.random.default_rng(seed)
    if first.study.target.n_labeled == 0:
        raise InputError(
            "The target has no label. Pass data, or rehearse with evaluation.backtest."
        )
    if every[1:] and first.recipe.chosen.candidates:
        raise InputError(
            "Pooled fits with candidates cannot be cross-validated, since a fold may choose other "
            "terms in each imputation. Validate one of the fits, or pass new rows as data."
        )
    rows = _own_rows(first, time)
    notes: list[str] = []
    n_folds = min(sizes[0], _require_units(rows))
    dealt = np.array([folds.deal_folds(rows, n_folds, rng) for _ in range(sizes[1])])
    # Where each imputation holds the first one's labeled rows.
    places = [np.asarray(paired_rows(first, other))[: len(rows.outcome)] for other in every]
    groups = None if by is None else _own_column(first, by, "by")
    deployed = []
    for inputs, place in zip(every, places, strict=True) if score is not None else ():
        values, notes = _own_score(inputs, score, time)
        deployed.append(values[..., place])

    refitter, found = folds.Refitter.of(record, every), []
    hidden = [of_repeat == k for of_repeat in dealt for k in range(n_folds)]
    designs = []
    for fold in hidden:
        studies = [folds.without_fold(i, p[fold]) for i, p in zip(every, places, strict=True)]
        # Each fold has its own terms, if its labels chose from candidates.
        designs.append(
            [
                study.target.matrix[np.argsort(order)[place], : study.n_terms]
                for (study, order), place in zip(studies, places, strict=True)
            ]
        )
        try:
            guard = refitter.coefficients(studies)
        except InputError as error:
            raise InputError(f"Without one fold's labels the fit fails. {error}") from error
        found.append({"guard": guard} | _comparators(every, [study for study, _ in studies]))

    found.append({"guard": fit.params} | _comparators(every, [inputs.study for inputs in every]))

    methods: dict[str, list[Predicted]] = {}
    for m, (inputs, place) in enumerate(zip(every, places, strict=True)):
        study = inputs.study
        design, offset = study.labeled_design(study.target)[place], study.target.offset[place]
        for name in (name for name in found[0] if all(name in one for one in found)):
            pairs = zip([*(of_fold[m] for of_fold in designs), design], found, strict=True)
            linear = np.array([rows.linear(own, one[name], offset) for own, one in pairs])
            methods.setdefault(name, []).append(_from_folds(rows, linear, dealt))
    for values in deployed:
        kept = [*(~fold for fold in hidden), np.ones(len(rows.outcome), dtype=bool)]
        refits = [rows.take(k).recalibrated(values[..., k], values, rows.exposure) for k in kept]
        linear = np.array(refits)
        methods.setdefault("deployed", []).append(Predicted(values[None]))
        methods.setdefault("recalibration", []).append(_from_folds(rows, linear, dealt))
    if every[1:]:
        notes.append(
            "The figures are pooled by Rubin's rules. If the imputations used the outcome, they "
            "flatter every method that uses an imputed variable."
        )
    return Trial(rows, first.index[: len(rows.outcome)], methods, groups, dealt, notes)


def _comparators(every: Sequence[Inputs], studies: Sequence[Study]) -> dict[str, Array]:
    """Give their coefficients, (p,), averaged over any imputations."""
    found = {"target_only": np.mean([folds.labels_alone(study) for study in studies], axis=0)}
    try:
        with collecting():
            found["mixed"] = np.mean(list(map(folds.mixed_model, every, studies)), axis=0)
    except NotApplicableError:
        pass
    return found


def on_new_rows(
    record: Record, fit: Fit, data: Any, score: Any, by: Any, time: float | None
) -> Trial:
    """Predict rows that no method saw."""
    recipe, family = fit.recipe, fit.family
    if recipe.grouped or recipe.formula is None or with_domain(data, None)[1] is not None:
        raise InputError(
            "data must be one frame of new rows, for a fit from a formula and a row for each "
            "person. Otherwise leave data out, and cross-validate."
        )
    frame, outcome = recipe.as_frame(data), outcome_in(recipe, data)
    design, offset = recipe.matrix(frame).to_numpy(), fit.linear(frame)[1]
    used = ~np.isnan(outcome) & ~np.isnan(design).any(axis=1)
    given, doubts = _design_columns(record, recipe, frame)
    weights = read_weights(given["weights"], used) if "weights" in given else np.ones(len(frame))
    incomplete, used = (~used & ~np.isnan(outcome)).sum(), used & (weights > 0)
    times = None
    if family.n_steps:
        times, outcome = _new_times(recipe, frame, outcome, ~np.isnan(design).any(axis=1))
    else:
        for_outcome(family, recipe.outcome, outcome[used])
    if not used.any():
        raise InputError("data has no row with a label and every covariate.")
    clustering = Clustering.read(given.get("groups"), given.get("strata"))
    (units,), sampling = clustering.number([np.flatnonzero(used)], np.zeros(1, dtype=int))
    exposure = family.log_exposure(offset[used])
    rows = Labeled(family, outcome[used], weights[used], units, exposure, sampling)
    if times is not None:
        rows = Followed.of(rows, times[used], time)
    doubts += clustering.doubts(sampling, _require_units(rows))
    doubts += _not_new(record, fit, frame[used], np.column_stack([design, outcome])[used])

    library = record.observed
    notes: list[str] = []
    coefficients = {"guard": fit.params}
    if fit.inputs and library.labels.count:
        coefficients |= _comparators(fit.inputs, [inputs.study for inputs in fit.inputs])
    elif library.labels.identify_all:
        coefficients["target_only"] = unwhiten(library.labels_fit, library.root)
    predicted = {
        name: rows.predicted(rows.linear(design[used], params, offset[used]))
        for name, params in coefficients.items()
    }
    if score is not None:
        is_term = np.ndim(score) == 0 and score in recipe.names and score not in frame
        values = recipe.matrix(frame)[score] if is_term else column(frame, score, "score")
        predicted["deployed"], notes = _read_score(rows, values[used], is_term=is_term)
        if _has_own_score(fit, score):
            old, known = _own_rows(fit.inputs[0], time), _own_score(fit.inputs[0], score, time)[0]
            linear = old.recalibrated(known, predicted["deployed"], exposure)
            predicted["recalibration"] = rows.predicted(linear)
        else:
            notes.append("There is no recalibration: it needs a column of the fit's labeled rows.")
    if not used.all():
        notes.append(
            f"Rows left out: {np.isnan(outcome).sum():,} with no label, {incomplete:,} for a "
            f"missing covariate, {(weights == 0).sum():,} for a weight of zero."
        )
    groups = None if by is None else column(frame, by, "by")[used]
    methods = {name: [Predicted(values[None])] for name, values in predicted.items()}
    return Trial(rows, frame.index[used], methods, groups, None, notes, doubts)


def _new_times(
    recipe: Recipe, frame: pd.DataFrame, exits: Array, in_use: Array
) -> tuple[Array, Array]:
    """Give new rows' entry and exit, and their status, from the columns that the fit named."""
    if (status := recipe.design_columns.get("status")) is None:
        raise InputError("The fit's status was not a named column, so new rows cannot give it.")
    if not (recipe.trusted or status in frame or status.isidentifier()):
        check_code(status, list(map(str, frame.columns)), recipe.namespace)
    entry = recipe.design_columns.get("entry")
    follow_up = cast(FollowUp, read_follow_up(frame, recipe.namespace, status, entry))
    return checked_times(follow_up, recipe.outcome, exits, in_use, frame.index)


def _not_new(record: Record, fit: Fit, frame: pd.DataFrame, values: Array) -> tuple[Doubt, ...]:
    """Doubt rows from a source, and rows whose index, terms and outcome the fit has seen."""
    findings, domain = [], fit.recipe.design_columns.get("domain")
    if domain in frame and (n := frame[domain].isin(record.evidence.labels[1:]).sum()):
        findings.append(f"{n:,} belong to the sources")
    for inputs in fit.inputs[:1] if frame.index.is_unique else ():
        target = inputs.study.target
        places = frame.index.get_indexer(inputs.index[: target.n_labeled])
        own = np.column_stack([inputs.study.labeled_design(target), target.outcome])
        seen = (places >= 0) & np.isclose(values[places], own).all(axis=1)
        if seen.sum() > max(0.9 * (places >= 0).sum(), 4):
            findings.append(f"{seen.sum():,} seem to be the fit's own labeled rows")
    return doubt(DataWarning, findings, "These are not all new rows of the target: {}.")


def _has_own_score(fit: Fit, score: Any) -> bool:
    if not (fit.inputs and np.ndim(score) == 0 and fit.inputs[0].study.target.n_labeled > 2):
        return False
    return score in fit.inputs[0].labeled or score in (*fit.recipe.kinds, *fit.recipe.names)


def _design_columns(
    record: Record, recipe: Recipe, frame: pd.DataFrame
) -> tuple[dict[str, pd.Series], tuple[Doubt, ...]]:
    """Find the fit's weights, groups and strata in new rows, and doubt the lack of any."""
    used = [k for k in ("weights", "groups", "strata") if record.evidence.arguments[k]]
    names = {k: recipe.design_columns.get(k) for k in used}
    found = {k: column(frame, name, k) for k, name in names.items() if name in frame}
    lacking = [
        k if names[k] is None else f"{k} ({listing([names[k]])})" for k in used if k not in found
    ]
    return found, doubt(
        DataWarning,
        [", ".join(lacking)] if lacking else [],
        "The fit had {}, which the new rows do not. They are scored without.",
    )
