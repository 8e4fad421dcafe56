"""New rows on trial: read as the fit read its own, and predicted with nothing refitted."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from guardstats._doubts import Doubt, doubt, listing, note
from guardstats._typing import Array
from guardstats.data.columns.frames import has_column, with_domain
from guardstats.data.formula.recipe import Recipe, outcome_in
from guardstats.data.formula.roles import Reading, read_role
from guardstats.data.formula.specification import specify
from guardstats.data.formula.syntax import check_code
from guardstats.data.sample.domains import places_among
from guardstats.data.sample.offsets import total_offset
from guardstats.data.sample.rows import (
    OFFSETS,
    chance_doubts,
    draw_findings,
    label_of,
    read_chances,
    read_weights,
)
from guardstats.data.sample.units import Clustering
from guardstats.evaluation.estimates import Predicted
from guardstats.evaluation.folds import comparators, row_hashes
from guardstats.evaluation.measures import Labeled
from guardstats.evaluation.trials import (
    NewFrame,
    Request,
    Trial,
    Tried,
    own_rows,
    own_score,
    require_units,
    scoring_for,
    scoring_weights,
)
from guardstats.exceptions import DataWarning, InputError, NotApplicableError
from guardstats.models.geometry import unwhiten, whiten
from guardstats.models.regression import regress
from guardstats.quantities.fit import Fit, own_columns

# Without one of these the figures would be wrong. Without the others, only their intervals change.
_NEEDED = ("status", "competing", "entry", "weights", *OFFSETS)
# Rows are the fit's own if this share of those that could match do,
_NEARLY_ALL = 0.9
# and if new rows would match as well with less than this chance.
_BY_CHANCE = 1e-6
# With fewer kinds of row than these, another sample can have just the same fit.
_LEAST_KINDS = 8


def on_new_rows(tried: Tried, data: Any, request: Request) -> Trial:
    """Predict rows that no method saw."""
    fit, score = tried.fit, request.score
    recipe, family = fit.recipe, fit.family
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
    design, (read, doubts) = recipe.matrix(frame).to_numpy(), _roles(recipe, frame, request)
    values = {role: reading.values for role, reading in read.items()}
    complete, labeled = ~np.isnan(design).any(axis=1), ~np.isnan(outcome)
    is_mar, weights = tried.arguments.get("labeling") == "mar", np.ones(len(frame))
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
    is_selective = is_mar or "label_chance" in recipe.roles
    is_unread = ~complete & bool(tried.arguments.get("verified"))
    (chances,) = read_chances(values.get("label_chance"), {"data": np.flatnonzero(complete)})
    if chances is not None:
        weights = weights.copy()
        weights[complete] /= chances
        notes.append("Each row is weighted by its inverse chance of a label.")
        if not labeled[complete].all():
            ids = values.get("groups", pd.Series(range(len(frame))))
            units = pd.factorize(ids[complete], use_na_sentinel=False)[0]
            doubts += chance_doubts(draw_findings("data", chances, labeled[complete], units))
    elif labeled[complete].all() and not (is_selective and is_unread.any()):
        if is_selective:
            notes.append("Every new row has a label, so the figures are for rows like these.")
    elif "label_chance" in recipe.roles or (is_mar and is_unread.any()):
        raise InputError(
            "The fit's labels had unequal chances, and only some new rows have a label. "
            "Pass their label_chance= to validate; or if they were labeled at random, pass only "
            "the labeled rows."
        )
    elif is_mar:
        weights = _for_labeling(tried, frame, complete & (weights > 0), used, weights)
        notes.append("As labeling is 'mar', each row is weighted by its inverse chance of a label.")
    offset = total_offset(family, {k: values[k] for k in OFFSETS if k in values}, used)[used]
    clustering = Clustering.read(values.get("groups"), values.get("strata"))
    (units,), sampling = clustering.number([np.flatnonzero(used)], np.zeros(1, dtype=int))
    exposure = family.log_exposure(offset)
    rows, of_outcome = scoring_for(family).new_rows(
        Labeled(family, outcome[used], weights[used], units, exposure, sampling),
        fit,
        NewFrame(recipe.outcome, outcome, frame.index, read, complete, used, design),
        request.time,
    )
    doubts += of_outcome
    doubts += clustering.doubts(sampling, require_units(rows))
    _refuse_sources(tried, frame[used], np.column_stack([design[used], rows.outcome]))
    _refuse_own_rows(tried, rows, frame.index[used], design[used], offset)
    doubts += doubt(
        DataWarning,
        recipe.other_domains(frame[used], tried.domains[0]),
        "Of these rows, {}. The figures are for the target's model in rows like these.",
    )

    coefficients = {"guard": fit.every_param} | _rivals(tried)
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
    recipe: Recipe, frame: pd.DataFrame, request: Request
) -> tuple[dict[str, Reading], tuple[Doubt, ...]]:
    """Read each role as it was passed, or else as the fit read it."""
    given, allowed = request.roles, {*recipe.roles, "groups", "strata", "weights", "label_chance"}
    if "status" in recipe.roles:
        allowed |= {"entry", "subject"}
    if odd := [role for role in given if role not in allowed]:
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
                + (" If they count equally, pass ones." if argument == "weights" else "")
            )
        elif argument != "label_chance":
            lacking.append(label_of(argument, role.text))
    if "subject" in read:
        read.setdefault("groups", read["subject"])
    return read, note(
        [", ".join(guessed)] if guessed else [],
        "The new rows' {} is their column of the name that the fit's values had.",
    ) + doubt(
        DataWarning,
        [", ".join(lacking)] if lacking else [],
        "The fit had {}, which the new rows do not. The intervals ignore that, unless you pass "
        "that argument to validate.",
    )


def _for_labeling(
    tried: Tried, frame: pd.DataFrame, sample: Array, labeled: Array, weights: Array
) -> Array:
    """Weigh labeled rows up to the whole `sample`."""
    recipe = tried.fit.recipe
    extras = [" + ".join(tried.arguments[role]) or None for role in ("auxiliary", "surrogates")]
    try:
        specification = specify(
            str(recipe.formula), frame, recipe.namespace, extras[0], None, extras[1]
        )
        for factor in () if recipe.trusted else specification.every_factor:
            check_code(factor.code, factor.columns, recipe.namespace)
        return scoring_weights(specification, [np.flatnonzero(sample)], labeled, weights)
    except InputError as error:
        raise InputError(
            "The fit has labeling='mar', but the new rows do not give all that a label depends "
            f"on. {error} Or pass label_chance=; or if these rows were labeled at random, pass "
            "only the labeled ones."
        ) from error


def _rivals(tried: Tried) -> dict[str, Array]:
    """Give the simple methods' coefficients: from the fit's rows, or else from its library."""
    if tried.fit.inputs and tried.n_labeled and tried.has_all_terms:
        return comparators(tried.rivals, tried.fit.inputs)
    if (record := tried.record) is None or "target_only" not in tried.rivals:
        return {}
    records = [record, *([record.companion.record] if record.companion else [])]
    libraries = [one.observed for one in records]
    if any(one.own.unidentified.size or not one.observed.labels.identify_all for one in records):
        return {}
    return {"target_only": np.concatenate([unwhiten(v.labels_fit, v.root) for v in libraries])}


def _fits_own_score(fit: Fit, request: Request) -> Array | None:
    """Give the score in the fit's own labeled rows, if they have it."""
    if fit.inputs and np.ndim(request.score) == 0 and fit.inputs[0].study.target.n_labeled > 2:
        with suppress(InputError):
            return own_score(fit.inputs[0], request)[0]
    return None


def _refuse_sources(tried: Tried, frame: pd.DataFrame, values: Array) -> None:
    """Refuse a source's own rows: known by their number, or by their `values`, A and then Y."""
    fit, record = tried.fit, tried.record
    if not fit.recipe.other_domains(frame, tried.domains[0]):
        return
    domains = cast(Reading, fit.recipe.read_again(frame, "domain")).values
    places = places_among(domains, list(tried.domains))
    for k in np.unique(places[places > 0]):
        new = values[places == k]
        is_seen = record is not None and len(new) == record.evidence.domains["n_labeled"][k]
        if fit.inputs and k < len((study := fit.inputs[0].study).domains):
            source = study.domains[k]
            design = own_columns(fit, study, study.labeled_design(source))
            is_seen = is_seen or _n_by_value(new, np.column_stack([design, source.outcome])) > 0
        if is_seen:
            raise InputError(
                f"{len(new):,} of these rows are of {listing([tried.domains[k]])}, and the fit "
                f"borrowed from them. Pass new rows of the target, {listing(tried.domains[:1])}; "
                "or if they are new and you mean this, leave the domain column out."
            )


def _refuse_own_rows(
    tried: Tried, rows: Labeled, index: pd.Index, design: Array, offset: Array
) -> None:
    """Refuse rows whose outcome or surrogates the fit has seen."""
    n_labeled = len(design) * _has_same_own_fit(tried, rows, design, offset)
    for inputs in tried.fit.inputs[:1]:
        study, size = inputs.study, inputs.study.target.n_labeled
        own = own_columns(tried.fit, study, study.target.matrix)
        if size:
            labeled = np.column_stack([own[:size], own_rows(inputs, None).outcome])
            new = np.column_stack([design, rows.outcome])
            n_labeled = n_labeled or _n_among(new, index, labeled, inputs.index[:size])
        may_flatter = tried.sees_unlabeled_rows and not n_labeled
        if may_flatter and (n := _n_among(design, index, own[size:], inputs.index[size:])):
            raise InputError(
                f"{n:,} of these rows are among the fit's unlabeled rows, whose surrogates or "
                "auxiliary terms it has seen, which would flatter it. Fit again without them; or "
                "fit with their labels, and leave data out to cross-validate."
            )
    if n_labeled:
        raise InputError(
            f"{n_labeled:,} of these rows are the fit's own labeled rows, on which it looks better "
            "than it is. Pass new rows only; or leave data out, to cross-validate a fit that "
            "holds its data."
        )


def _has_same_own_fit(tried: Tried, rows: Labeled, design: Array, offset: Array) -> bool:
    """Recognise the target's labels without their rows: as many, and with just the same fit."""
    fit = tried.fit
    if len(design) != tried.n_labeled or fit.own is None:
        return False
    if len(np.unique(row_hashes(np.column_stack([design, *rows.columns.values()])))) < _LEAST_KINDS:
        return False
    known = fit.own.center if tried.record is None else tried.record.observed.labels_fit
    # The rows of the fit's root keep this one regular, whatever the labels identify.
    root = fit.family.root(np.vstack([design, fit.root]), np.ones(len(design) + len(fit.root)))
    alike = replace(rows, weights=rows.share * len(design))
    found = regress(fit.family, alike.likelihood_rows(whiten(design, root), offset))
    gap = found.coefficients - root @ unwhiten(known, fit.root)
    gap = fit.root @ unwhiten(gap - found.unidentified @ (found.unidentified.T @ gap), root)
    return bool(gap @ gap < 1e-10 * np.trace(fit.own.covariance))


def _n_among(new: Array, new_index: pd.Index, old: Array, old_index: pd.Index) -> int:
    """Count the new rows that are old: by index and values, or by values that seldom repeat."""
    if not len(old):
        return 0
    shares = np.unique(row_hashes(old), return_counts=True)[1] / len(old)
    n_possible = new_index.isin(old_index).sum()
    n_same = int(np.isin(row_hashes(new, new_index), row_hashes(old, old_index)).sum())
    if n_same > _NEARLY_ALL * n_possible and (
        special.bdtrc(n_same - 1, n_possible, shares @ shares) < _BY_CHANCE
    ):
        return n_same
    return _n_by_value(new, old)


def _n_by_value(new: Array, old: Array) -> int:
    fresh, known = row_hashes(new), row_hashes(old)
    n_same = int(np.isin(fresh, known).sum())
    can_tell = all(len(np.unique(keys)) > _NEARLY_ALL * len(keys) for keys in (fresh, known))
    return n_same if can_tell and n_same > max(_NEARLY_ALL * min(len(new), len(old)), 4) else 0
