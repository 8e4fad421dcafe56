"""The first stage in order: clean, select rows, evaluate, code, and split by domain."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.design import checks
from guardstats.design.columns.kinds import Column, clean_column
from guardstats.design.columns.labels import Labels
from guardstats.design.columns.plausibility import missing_codes, other_units
from guardstats.design.formula.auxiliary import Extra, extra_terms
from guardstats.design.formula.coding import code_terms, fill_columns
from guardstats.design.formula.evaluation import Factor, Value, evaluate, learn
from guardstats.design.formula.pitfalls import is_row_wise, operator_findings
from guardstats.design.formula.recipe import Namespace, Recipe
from guardstats.design.formula.specification import Specification
from guardstats.design.formula.syntax import describe
from guardstats.design.geometry import second_moment_root
from guardstats.design.limits import MIN_SOURCE_LABELS
from guardstats.design.sample.domains import Populations, choose_populations
from guardstats.design.sample.rows import (
    Sampling,
    complete_rows,
    count_by_domain,
    number_units,
    rank_domains,
    read_groups,
    read_weights,
    small_sources,
)
from guardstats.design.study import Domain, Study
from guardstats.exceptions import DataWarning, FormulaWarning, InputError, SmallSourceWarning
from guardstats.families.gaussian import Gaussian


@dataclass(frozen=True)
class Inputs:
    """All that a model holds. `index` labels the target's labeled rows."""

    study: Study
    recipe: Recipe
    outcome: Factor
    index: pd.Index


@dataclass(frozen=True)
class _Selection:
    """The rows that take part, and masks of those that do not, by reason."""

    populations: Populations
    kept: Array
    labeled: Array
    weights: Array | None
    incomplete: Array
    weightless: Array
    foreign: Array


def assemble(specification: Specification, sampling: Sampling, family: Gaussian) -> Inputs:
    """Turn the arguments of a model into arrays."""
    columns = clean_columns(specification)
    groups = None if sampling.groups is None else read_groups(sampling.groups)
    selection = _select(specification, sampling, columns, groups)
    suspect = formula_findings(specification, columns, selection.kept)
    selection, factors, values = _learn_factors(specification, columns, groups, selection, suspect)
    populations, rows = selection.populations, np.flatnonzero(selection.kept)
    recipe = _recipe(specification, columns, factors, values)
    n_terms = len(recipe.names)
    n_labeled = count_by_domain(populations, selection.kept & selection.labeled)
    checks.check_size(populations.labels, n_terms)

    key = populations.codes[rows] * 2 + ~selection.labeled[rows]
    order = np.argsort(key.astype(np.int16), kind="stable")
    extras = extra_terms(specification, columns, rows)
    matrix, names = _matrix(recipe, values, extras, order)
    response, outcome = read_outcome(specification, columns, selection.kept & selection.labeled)

    sizes = count_by_domain(populations, selection.kept)
    spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    positions = [rows[order[span]] for span in spans]
    outcomes = [outcome[where[:n]] for where, n in zip(positions, n_labeled, strict=True)]
    ranks = rank_domains(outcomes, sizes)
    units = number_units(groups, getattr(sampling.groups, "name", None), positions, ranks)
    features, unused = _features(matrix, n_terms, extras, order, spans, populations)
    missing, weightless, foreign = (
        count_by_domain(populations, mask)
        for mask in (selection.incomplete, selection.weightless, selection.foreign)
    )
    doubtful = _data_findings(specification, columns, populations, positions) + unused
    if groups is not None:
        doubtful += groups.findings("groups", selection.kept, ids=True)
    domains = tuple(
        Domain(
            label=label,
            matrix=matrix[spans[i]],
            outcome=outcomes[i],
            weights=_mean_one(selection.weights, positions[i]),
            units=units[i],
            features=features[i],
            rank=int(ranks[i]),
            n_missing=int(missing[i]),
            n_zero_weight=int(weightless[i]),
            n_foreign_level=int(foreign[i]),
        )
        for i, label in enumerate(populations.labels)
    )
    specific = [b.term in specification.specific for b in recipe.terms for _ in range(b.width)]
    study = Study(
        domains=domains,
        family=family,
        names=names,
        n_terms=n_terms,
        root=second_moment_root(domains[0].matrix[:, :n_terms], domains[0].weights),
        specific=np.flatnonzero(specific),
        auxiliary=tuple(":".join(f.name for f in term) for term in specification.auxiliary),
        n_units=max(int(u.max()) for u in units) + 1,
        clustered=sampling.groups is not None,
        weighted=sampling.weights is not None,
        labeling=sampling.labeling,
        periods=np.argsort(np.argsort(populations.places)) if sampling.ordered else None,
        n_without_domain=populations.n_without,
        doubts=(
            *input_doubts(suspect, doubtful),
            *doubt(
                SmallSourceWarning,
                populations.left_out,
                "These sources are too small to cross-fit, and are left out: {}. To use their "
                f"rows, merge them into domains of {MIN_SOURCE_LABELS} labels or more.",
            ),
        ),
    )
    checks.check_rank(study)
    return Inputs(study, recipe, response, sampling.index[positions[0][: n_labeled[0]]])


def input_doubts(of_formula: list[str], of_data: list[str]) -> tuple[Doubt, ...]:
    """Gather findings into one warning about the formula and one about the data."""
    return doubt(FormulaWarning, dict.fromkeys(of_formula), "Check the formula: {}.") + doubt(
        DataWarning, of_data, "Check the data: {}."
    )


def clean_columns(specification: Specification) -> dict[str, Column]:
    """Clean every column that the model uses."""
    uses = [(describe(f.code), c) for f in specification.every_factor for c in f.columns]
    as_levels = {c for expression, c in uses if expression.treats_as_levels}
    verbatim = {c for expression, c in uses if expression.verbatim}
    return {
        name: clean_column(name, series, as_levels=name in as_levels, verbatim=name in verbatim)
        for name, series in specification.columns.items()
    }


def formula_findings(
    specification: Specification, columns: dict[str, Column], rows: Array
) -> list[str]:
    """Describe the terms that are probably mistakes, and refuse those that certainly are."""
    findings = list(specification.findings)
    for factor in specification.every_factor:
        if describe(factor.code).operands:
            known = rows & complete_rows({c: columns[c] for c in factor.columns}, rows, "drop")
            findings += operator_findings(
                factor, columns, np.flatnonzero(known), specification.namespace
            )
    return findings


def labeled_rows(specification: Specification, columns: dict[str, Column]) -> Array:
    """Mark the rows that have everything behind the outcome."""
    return ~np.any([columns[c].missing for c in specification.outcome.columns], axis=0)


def _select(
    specification: Specification,
    sampling: Sampling,
    columns: dict[str, Column],
    groups: Labels | None,
) -> _Selection:
    populations = choose_populations(
        sampling.domain, sampling.chosen, sampling.target, sampling.sources
    )
    covariates = {c: columns[c] for factor in specification.factors for c in factor.columns}
    labeled = labeled_rows(specification, columns)
    # A "Total" row is left out before anything that it lacks is refused.
    complete = complete_rows(covariates, populations.codes >= 0, "drop")
    populations = populations.without_small(small_sources(populations, complete & labeled, groups))
    in_use = populations.codes >= 0
    complete = in_use & complete_rows(covariates, in_use, sampling.missing)
    weights = None if sampling.weights is None else read_weights(sampling.weights, complete)
    kept = complete if weights is None else complete & (weights > 0)
    in_target = populations.codes == 0
    checks.check_target_has_rows(
        populations.labels[0], (kept & in_target).sum(), (in_target & ~kept).sum()
    )
    nothing = np.zeros(len(kept), dtype=bool)
    return _Selection(populations, kept, labeled, weights, ~complete, complete & ~kept, nothing)


def _learn_factors(
    specification: Specification,
    columns: dict[str, Column],
    groups: Labels | None,
    selection: _Selection,
    findings: list[str],
) -> tuple[_Selection, list[Factor], list[Value]]:
    """Evaluate the factors in the target's levels, leaving out rows at any other level."""
    small = small_sources(selection.populations, selection.kept & selection.labeled, groups)
    populations = selection.populations.without_small(small)
    kept = selection.kept & (populations.codes >= 0)
    rows, namespace = np.flatnonzero(kept), specification.namespace
    in_target = populations.codes[rows] == 0
    factors, values = [], []
    foreign = np.zeros(len(kept), dtype=bool)
    for unlearned in specification.factors:
        factor, value = learn(unlearned, columns, rows, namespace)
        factor = replace(factor, row_wise=is_row_wise(factor, value, columns, rows, namespace))
        if value.levels is not None:
            levels = [value.levels[i] for i in np.flatnonzero(value.used_levels(in_target))]
            findings += checks.reference_findings(factor, value, levels)
            factor, value = replace(factor, levels=tuple(levels)), value.recoded(levels)
            checks.check_levels(factor, value)
            foreign[rows[value.data < 0]] = True
        factors.append(factor)
        values.append(value)
    selection = replace(
        selection,
        populations=populations,
        kept=kept & ~foreign,
        foreign=selection.foreign | foreign,
    )
    if not foreign.any():
        return selection, factors, values
    # Knots and means must not depend on rows that take no part.
    return _learn_factors(specification, columns, groups, selection, findings)


def _recipe(
    specification: Specification,
    columns: dict[str, Column],
    factors: list[Factor],
    values: list[Value],
) -> Recipe:
    blocks, names = code_terms(specification.terms, factors, values)
    used = {name: columns[name] for factor in factors for name in factor.columns}
    computed = {c for f in factors if describe(f.code).column is None for c in f.columns}
    return Recipe(
        formula=specification.formula,
        outcome=specification.outcome.name,
        names=names,
        factors=tuple(factors),
        terms=blocks,
        kinds={name: cleaned.kind for name, cleaned in used.items()},
        orders={
            name: tuple(cleaned.values.categories.tolist())
            for name, cleaned in used.items()
            if name in computed and cleaned.has_levels and cleaned.values.ordered
        },
        namespace=Namespace(specification.namespace),
        trusted=True,
    )


def _matrix(
    recipe: Recipe, values: list[Value], extras: list[Extra], order: Array
) -> tuple[Array, tuple[str, ...]]:
    names = list(recipe.names)
    matrix = np.empty((len(order), len(names) + sum(extra.width for extra in extras)), order="F")
    in_order = bool((order[1:] > order[:-1]).all())
    take = slice(None) if in_order else order
    fill_columns(matrix, recipe.terms, values, take)
    for extra in extras:
        for name, filled in extra.columns():
            matrix[:, len(names)] = filled[take]
            names.append(name)
    matrix.flags.writeable = False
    return matrix, tuple(names)


def read_outcome(
    specification: Specification,
    columns: dict[str, Column],
    labeled: Array,
    learned: Factor | None = None,
) -> tuple[Factor, Array]:
    """Give the outcome's factor, learned on the labeled rows unless given, and Y or NaN."""
    factor = learned or specification.outcome
    rows = np.flatnonzero(labeled)
    is_text = describe(factor.code).is_bare and columns[factor.columns[0]].has_levels
    if is_text:
        used = columns[factor.columns[0]].values[rows].remove_unused_categories()
        value = Value(used.codes, used.categories.tolist())
    elif learned:
        value = evaluate(factor, columns, rows, specification.namespace)
    else:
        factor, value = learn(factor, columns, rows, specification.namespace)
        row_wise = is_row_wise(factor, value, columns, rows, specification.namespace)
        factor = replace(factor, row_wise=row_wise)
    outcome = np.full(len(labeled), np.nan)
    if value.levels is None and value.data.shape[1] == 1:
        outcome[rows] = value.data[:, 0]
    elif value.levels == [False, True]:
        outcome[rows] = value.data
    else:
        found = "several columns" if value.levels is None else listing(value.levels, 5)
        mixed = "".join(f" {columns[c].mixed}." for c in factor.columns if columns[c].mixed)
        raise InputError(
            f"The outcome {factor.name!r} must be one column of numbers or truth values, not text "
            f"or categories; it has {found}. Convert it with pd.to_numeric, or for a binary "
            f"outcome write I(y == 'Yes') ~ ...{mixed}"
        )
    return factor, outcome


def _features(
    matrix: Array,
    n_terms: int,
    extras: list[Extra],
    order: Array,
    spans: list[slice],
    populations: Populations,
) -> tuple[list[Array], list[str]]:
    """Choose each domain's X. An auxiliary term serves only where both sides recorded it."""
    varies = [(c[:64] != c[0]).any() or (c != c[0]).any() for c in matrix.T]
    usable = np.tile(varies, (len(spans), 1))
    findings, start = [], n_terms
    for extra in extras:
        if not extra.observed.all():
            observed = extra.observed[order]
            absent = np.array([not observed[span].any() for span in spans])
            usable[absent | absent[0], start : start + extra.width] = False
            if absent.any():
                where = listing(populations.labels[i] for i in np.flatnonzero(absent))
                scope = "at all" if absent[0] else "for those sources"
                findings.append(
                    f"the auxiliary term {':'.join(extra.names)!r} is always missing in {where}, "
                    f"so it is not used {scope}"
                )
        start += extra.width
    return [np.flatnonzero(row) for row in usable], findings


def _mean_one(weights: Array | None, rows: Array) -> Array:
    if weights is None:
        return np.broadcast_to(1.0, len(rows))
    return weights[rows] / weights[rows].mean()


def _data_findings(
    specification: Specification,
    columns: dict[str, Column],
    populations: Populations,
    positions: list[Array],
) -> list[str]:
    in_use, rows = populations.codes >= 0, np.concatenate(positions)
    quantities = {
        c for f in specification.every_factor for c in f.columns if not describe(f.code).is_coded
    }
    findings = list(populations.findings)
    for name, cleaned in columns.items():
        findings += [cleaned.mixed] * bool(cleaned.mixed)
        if cleaned.from_text:
            findings.append(f"{name!r} holds numbers as text, and was read as numbers")
        if cleaned.labels is not None:
            findings += cleaned.labels.findings(repr(name), in_use)
        if cleaned.kind in ("float", "integer") and name in quantities:
            codes = missing_codes(name, cleaned, rows, name in specification.outcome.columns)
            findings += codes or other_units(name, cleaned, positions, populations.labels)
    return findings
