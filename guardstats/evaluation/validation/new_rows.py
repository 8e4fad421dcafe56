"""New rows on trial: read as the fit read its own, and predicted with nothing refitted."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.design.columns.frames import has_column, with_domain
from guardstats.design.formula.recipe import Recipe, outcome_in
from guardstats.design.formula.roles import Reading, read_role
from guardstats.design.formula.specification import specify
from guardstats.design.formula.syntax import check_code
from guardstats.design.geometry import unwhiten
from guardstats.design.sample.offsets import total_offset
from guardstats.design.sample.rows import (
    OFFSETS,
    chance_doubts,
    draw_findings,
    label_of,
    read_chances,
    read_weights,
)
from guardstats.design.sample.units import Clustering
from guardstats.evaluation.labeling import scoring_weights
from guardstats.evaluation.outcomes import NewFrame, scoring_for
from guardstats.evaluation.validation.estimates import Predicted
from guardstats.evaluation.validation.folds import comparators
from guardstats.evaluation.validation.measures import Labeled
from guardstats.evaluation.validation.trials import (
    Request,
    Trial,
    own_rows,
    own_score,
    require_units,
)
from guardstats.exceptions import DataWarning, InputError, LabelingWarning, NotApplicableError
from guardstats.record import Record
from guardstats.results.fit import Fit

# Without one of these the rows would be misread; without the others, only weighed otherwise.
_NEEDED = ("status", "competing", "entry", *OFFSETS)
# Rows are the fit's own if this share of those that could match do.
_NEARLY_ALL = 0.9


def on_new_rows(
    record: Record, fit: Fit, data: Any, request: Request, given: Mapping[str, Any]
) -> Trial:
    """Predict rows that no method saw. `given` has the roles that were passed for them."""
    recipe, family, score = fit.recipe, fit.family, request.score
    if recipe.grouped:
        raise InputError(
            "The fit is of counts, by freq_weights or two outcomes, and new rows cannot be scored "
            "for such a fit. Leave data out, and cross-validate; or refit on a row for each person."
        )
    if recipe.formula is None or with_domain(data, None)[1] is not None:
        raise InputError(
            "data must be one frame of new rows, and the fit must be from a formula. Otherwise "
            "leave data out, and cross-validate."
        )
    frame, outcome = recipe.as_frame(data), outcome_in(recipe, data)
    design, (read, doubts) = recipe.matrix(frame).to_numpy(), _roles(recipe, frame, request, given)
    values = {role: reading.values for role, reading in read.items()}
    complete, labeled = ~np.isnan(design).any(axis=1), ~np.isnan(outcome)
    is_mar, weights = record.evidence.labeling == "mar", np.ones(len(frame))
    if "weights" in values:
        weights = read_weights(values["weights"], complete & (labeled | is_mar))
    used = complete & labeled & (weights > 0)
    if not used.any():
        raise NotApplicableError("data has no row with a label and every covariate.")
    notes = []
    if not used.all():
        notes.append(
            f"Rows left out: {(~labeled).sum():,} with no label, {(labeled & ~complete).sum():,} "
            f"for a missing covariate, {(weights == 0).sum():,} for a weight of zero."
        )
    (chances,) = read_chances(values.get("label_chance"), {"data": np.flatnonzero(complete)})
    if chances is not None:
        weights = weights.copy()
        weights[complete] /= chances
        notes.append("Each row is weighted by its inverse chance of a label.")
        if not labeled[complete].all():
            ids = values.get("groups", pd.Series(range(len(frame))))
            units = pd.factorize(ids[complete], use_na_sentinel=False)[0]
            doubts += chance_doubts(draw_findings("data", chances, labeled[complete], units))
    elif is_mar:
        weights, of_labels = _for_labeling(record, frame, complete & (weights > 0), used, weights)
        doubts += of_labels
        if not of_labels:
            notes.append(
                "As labeling is 'mar', each row is weighted by its inverse chance of a label."
            )
    offset = total_offset(family, {k: values[k] for k in OFFSETS if k in values}, used)[used]
    clustering = Clustering.read(values.get("groups"), values.get("strata"))
    (units,), sampling = clustering.number([np.flatnonzero(used)], np.zeros(1, dtype=int))
    exposure = family.log_exposure(offset)
    rows, of_outcome = scoring_for(family).new_rows(
        Labeled(family, outcome[used], weights[used], units, exposure, sampling),
        fit,
        NewFrame(recipe.outcome, outcome, frame.index, read, complete, used),
        request.time,
    )
    doubts += of_outcome
    doubts += clustering.doubts(sampling, require_units(rows))
    doubts += _not_new(record, fit, frame[used], design[used], rows.outcome)

    library, coefficients = record.observed, {"guard": fit.every_param}
    if fit.inputs and library.labels.count:
        coefficients |= comparators(fit.inputs)
    else:
        libraries = [library, *([record.companion.record.observed] if record.companion else [])]
        if all(one.labels.identify_all for one in libraries):
            alone = [unwhiten(one.labels_fit, one.root) for one in libraries]
            coefficients["target_only"] = np.concatenate(alone)
    predicted = {
        name: rows.predicted(rows.linear(design[used], params, offset))
        for name, params in coefficients.items()
    }
    if score is not None:
        if is_term := np.ndim(score) == 0 and score in recipe.names and score not in frame:
            scores = recipe.matrix(frame)[score]
        else:
            scores = read_role(frame, score, "score", request.scope).values
        predicted["deployed"], of_score = rows.read_score(scores[used], is_term=is_term)
        if (known := _fits_own_score(fit, request)) is None:
            of_score.append(
                "There is no recalibration: it needs a column of the fit's labeled rows."
            )
        else:
            old = own_rows(fit.inputs[0], request.time)
            linear = old.recalibrated(known, predicted["deployed"], exposure)
            predicted["recalibration"] = rows.predicted(linear)
            if not old.why_no_risks:
                predicted["new_intercept"] = rows.shifted(
                    predicted["deployed"], old.shift_of(known)
                )
        notes = of_score + notes
    groups = None
    if request.by is not None:
        groups = read_role(frame, request.by, "by", request.scope).values[used]
    methods = {name: [Predicted(values[None])] for name, values in predicted.items()}
    return Trial(rows, frame.index[used], methods, groups, None, notes, doubts)


def _roles(
    recipe: Recipe, frame: pd.DataFrame, request: Request, given: Mapping[str, Any]
) -> tuple[dict[str, Reading], tuple[Doubt, ...]]:
    """Read each role as it was passed, or else as the fit read it. Doubt a guess, or a lack."""
    for_times = {"status", "entry", "subject"} if "status" in recipe.roles else set()
    if odd := [
        k
        for k in given
        if k not in {*recipe.roles, *for_times, "groups", "strata", "weights", "label_chance"}
    ]:
        raise InputError(f"The fit has no {listing(odd)}, so new rows can have none. Leave it out.")
    read = {role: read_role(frame, value, role, request.scope) for role, value in given.items()}
    guessed, lacking = [], []
    for argument, role in recipe.roles.items():
        is_subject = (
            argument == "groups" and "subject" in given and role == recipe.roles.get("subject")
        )
        if argument in ("domain", *given) or is_subject:
            continue
        if reading := recipe.read_again(frame, argument):
            read[argument] = reading
        elif argument not in OFFSETS and has_column(frame, role.name):
            read[argument] = read_role(frame, role.name, argument, {})
            guessed.append(label_of(argument, role.name))
        elif argument in _NEEDED:
            how = "as values" if role.kind == "values" else f"as the column {role.name!r}"
            raise InputError(
                f"The fit was given its {argument} {how}, so these rows do not tell theirs. Pass "
                f"{argument}= to validate: a column, an expression, or a value for each row."
            )
        else:
            lacking.append(label_of(argument, role.text))
    if "subject" in read:
        read.setdefault("groups", read["subject"])
    return read, doubt(
        DataWarning,
        [", ".join(guessed)] if guessed else [],
        "The fit was given {} as values that were no column of its data. The new rows' column of "
        "that name is taken to mean the same. To be sure, pass the argument to validate.",
    ) + doubt(
        DataWarning,
        [", ".join(lacking)] if lacking else [],
        "The fit had {}, which the new rows do not. They are scored without, unless you pass that "
        "argument to validate.",
    )


def _for_labeling(
    record: Record, frame: pd.DataFrame, sample: Array, labeled: Array, weights: Array
) -> tuple[Array, tuple[Doubt, ...]]:
    """Weigh labeled rows up to the whole `sample`, or say why that cannot be done."""
    recipe, evidence = record.recipe, record.evidence
    why = "every new row has a label. If they were chosen for review, pass the others too"
    if not labeled[sample].all():
        extras = [" + ".join(terms) or None for terms in (evidence.auxiliary, evidence.surrogates)]
        try:
            specification = specify(
                str(recipe.formula), frame, recipe.namespace, extras[0], None, extras[1]
            )
            for factor in () if recipe.trusted else specification.every_factor:
                check_code(factor.code, factor.columns, recipe.namespace)
            return scoring_weights(specification, [np.flatnonzero(sample)], labeled, weights), ()
        except InputError as error:
            why = f"the new rows do not give what that depends on. {error}".removesuffix(".")
    template = "The fit has labeling='mar', but the scores are not weighted for that: {}."
    return weights, doubt(LabelingWarning, [why], template)


def _fits_own_score(fit: Fit, request: Request) -> Array | None:
    """Give the score in the fit's own labeled rows, if they have it."""
    if fit.inputs and np.ndim(request.score) == 0 and fit.inputs[0].study.target.n_labeled > 2:
        with suppress(InputError):
            return own_score(fit.inputs[0], request)[0]
    return None


def _not_new(
    record: Record, fit: Fit, frame: pd.DataFrame, design: Array, outcome: Array
) -> tuple[Doubt, ...]:
    """Doubt rows of other domains, and rows whose outcome or surrogates the fit has seen."""
    findings = fit.recipe.other_domains(frame, record.evidence.labels[0])
    for inputs in fit.inputs[:1]:
        study, size = inputs.study, inputs.study.target.n_labeled
        own = study.target.matrix[:, : study.n_terms]
        labeled = np.column_stack([own[:size], study.target.outcome])
        if n := _n_among(
            np.column_stack([design, outcome]), frame.index, labeled, inputs.index[:size]
        ):
            findings.append(f"{n:,} seem to be the fit's own labeled rows")
        has_extras = study.auxiliary or study.surrogate_names
        if has_extras and (n := _n_among(design, frame.index, own[size:], inputs.index[size:])):
            findings.append(
                f"{n:,} seem to be among its unlabeled rows, whose surrogates or auxiliary terms "
                "it has seen, which flatters it: fit again without them"
            )
    return doubt(DataWarning, findings, "These are not all new rows of the target: {}.")


def _n_among(new: Array, new_index: pd.Index, old: Array, old_index: pd.Index) -> int:
    """Count the new rows that are old: by index and values, or by values that seldom repeat."""

    def keys(values: Array, index: pd.Index, *, by_index: bool) -> pd.Series:
        table = pd.DataFrame(values.astype(np.float32) + 0.0, index)
        return pd.util.hash_pandas_object(table, index=by_index)

    for by_index, n_possible in ((True, new_index.isin(old_index).sum()), (False, len(new))):
        known = keys(old, old_index, by_index=by_index)
        n_same = int(keys(new, new_index, by_index=by_index).isin(known).sum())
        can_tell = by_index or known.nunique() > _NEARLY_ALL * len(known)
        if can_tell and n_same > max(_NEARLY_ALL * n_possible, 4):
            return n_same
    return 0
