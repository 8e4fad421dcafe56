"""The first stage in order: clean, select rows, evaluate, code, and split by domain."""

from dataclasses import dataclass, replace

import numpy as np

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.design import checks
from guardstats.design.columns import Column, clean_column, similar_labels
from guardstats.design.expressions import describe
from guardstats.design.factors import Factor, Value, learn
from guardstats.design.features import Extra, extra_terms
from guardstats.design.formula import Specification
from guardstats.design.geometry import second_moment_root
from guardstats.design.populations import Populations, choose_populations
from guardstats.design.recipe import Namespace, Recipe
from guardstats.design.rows import (
    Sampling,
    complete_rows,
    count_by_domain,
    number_units,
    rank_domains,
    read_weights,
)
from guardstats.design.study import Domain, Study
from guardstats.design.terms import code_terms, fill_columns
from guardstats.exceptions import DataWarning, InputError


@dataclass(frozen=True)
class _Selection:
    """The rows that take part, and the counts by domain of those that do not."""

    kept: Array
    labeled: Array
    weights: Array | None
    n_missing: Array
    n_zero_weight: Array
    n_foreign_level: Array


def assemble(specification: Specification, sampling: Sampling) -> tuple[Study, Recipe, Array]:
    """Give the study, the recipe for new rows, and the positions of the labeled target rows."""
    populations = choose_populations(
        sampling.domain, sampling.chosen, sampling.target, sampling.sources
    )
    columns = clean_columns(specification)
    selection = _select(specification, sampling, populations, columns)
    selection, factors, values = _learn_factors(specification, populations, columns, selection)
    rows = np.flatnonzero(selection.kept)
    recipe = _recipe(specification, columns, factors, values)
    n_terms = len(recipe.names)
    n_labeled = count_by_domain(populations, selection.kept & selection.labeled)
    checks.check_counts(populations.labels, n_labeled, n_terms)

    key = populations.codes[rows] * 2 + ~selection.labeled[rows]
    order = np.argsort(key.astype(np.int16), kind="stable")
    extras = extra_terms(specification, columns, rows)
    matrix, names = _matrix(recipe, values, extras, order)
    outcome = read_outcome(specification, columns, selection.kept & selection.labeled)

    sizes = count_by_domain(populations, selection.kept)
    spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    positions = [rows[order[span]] for span in spans]
    outcomes = [outcome[where[:n]] for where, n in zip(positions, n_labeled, strict=True)]
    ranks = rank_domains(outcomes, sizes)
    units = number_units(sampling.groups, positions, ranks)
    features, unused = _features(matrix, n_terms, extras, order, spans, populations)
    domains = tuple(
        Domain(
            label=label,
            matrix=matrix[spans[i]],
            outcome=outcomes[i],
            weights=_mean_one(selection.weights, positions[i]),
            units=units[i],
            features=features[i],
            rank=int(ranks[i]),
            n_missing=int(selection.n_missing[i]),
            n_zero_weight=int(selection.n_zero_weight[i]),
            n_foreign_level=int(selection.n_foreign_level[i]),
        )
        for i, label in enumerate(populations.labels)
    )
    specific = [b.term in specification.specific for b in recipe.blocks for _ in range(b.width)]
    study = Study(
        domains=domains,
        names=names,
        n_terms=n_terms,
        root=second_moment_root(domains[0].matrix[:, :n_terms], domains[0].weights),
        specific=np.flatnonzero(specific),
        auxiliary=tuple(":".join(f.name for f in term) for term in specification.auxiliary),
        n_units=max(int(u.max()) for u in units) + 1,
        clustered=sampling.groups is not None,
        weighted=sampling.weights is not None,
        labeling=sampling.labeling,
        n_without_domain=populations.n_without,
        doubts=_data_doubts(populations, columns, unused),
    )
    checks.check_rank(study)
    return study, recipe, positions[0][: n_labeled[0]]


def clean_columns(specification: Specification) -> dict[str, Column]:
    """Clean every column that the model uses."""
    every = (specification.outcome, *sum(specification.auxiliary, specification.factors))
    as_levels = {c for f in every if describe(f.code).treats_as_levels for c in f.columns}
    return {
        name: clean_column(name, series, as_levels=name in as_levels)
        for name, series in specification.columns.items()
    }


def labeled_rows(specification: Specification, columns: dict[str, Column]) -> Array:
    """Mark the rows that have everything behind the outcome."""
    return ~np.any([columns[c].missing for c in specification.outcome.columns], axis=0)


def _select(
    specification: Specification,
    sampling: Sampling,
    populations: Populations,
    columns: dict[str, Column],
) -> _Selection:
    in_use = populations.codes >= 0
    covariates = {c: columns[c] for factor in specification.factors for c in factor.columns}
    complete = in_use & complete_rows(covariates, in_use, sampling.missing)
    weights = None if sampling.weights is None else read_weights(sampling.weights, complete)
    kept = complete if weights is None else complete & (weights > 0)
    labeled = labeled_rows(specification, columns)
    in_target = populations.codes == 0
    checks.check_target_has_labels(
        populations.labels[0], (kept & labeled & in_target).sum(), (in_target & ~kept).sum()
    )
    return _Selection(
        kept=kept,
        labeled=labeled,
        weights=weights,
        n_missing=count_by_domain(populations, in_use & ~complete),
        n_zero_weight=count_by_domain(populations, complete & ~kept),
        n_foreign_level=np.zeros(len(populations.labels), dtype=int),
    )


def _learn_factors(
    specification: Specification,
    populations: Populations,
    columns: dict[str, Column],
    selection: _Selection,
) -> tuple[_Selection, list[Factor], list[Value]]:
    """Evaluate the factors in the target's levels, leaving out rows at any other level."""
    rows = np.flatnonzero(selection.kept)
    in_target = populations.codes[rows] == 0
    factors, values = [], []
    foreign = np.zeros(len(selection.kept), dtype=bool)
    for unlearned in specification.factors:
        factor, value = learn(unlearned, columns, rows, specification.namespace)
        if value.levels is not None:
            levels = [value.levels[i] for i in np.flatnonzero(value.used_levels(in_target))]
            factor, value = replace(factor, levels=tuple(levels)), value.recoded(levels)
            checks.check_levels(factor, value, in_target & selection.labeled[rows])
            foreign[rows[value.data < 0]] = True
        factors.append(factor)
        values.append(value)
    if not foreign.any():
        return selection, factors, values
    # Knots and means must not depend on rows that take no part.
    counts = selection.n_foreign_level + count_by_domain(populations, foreign)
    fewer = replace(selection, kept=selection.kept & ~foreign, n_foreign_level=counts)
    return _learn_factors(specification, populations, columns, fewer)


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
        blocks=blocks,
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
    fill_columns(matrix, recipe.blocks, values, take)
    for extra in extras:
        for name, filled in extra.columns():
            matrix[:, len(names)] = filled[take]
            names.append(name)
    matrix.flags.writeable = False
    return matrix, tuple(names)


def read_outcome(specification: Specification, columns: dict[str, Column], labeled: Array) -> Array:
    """Evaluate Y in the labeled rows, with NaN in the others."""
    factor = specification.outcome
    rows = np.flatnonzero(labeled)
    is_text = describe(factor.code).is_bare and columns[factor.columns[0]].has_levels
    if is_text:
        used = columns[factor.columns[0]].values[rows].remove_unused_categories()
        value = Value(used.codes, used.categories.tolist())
    else:
        value = learn(factor, columns, rows, specification.namespace)[1]
    outcome = np.full(len(labeled), np.nan)
    if value.levels is None and value.data.shape[1] == 1:
        outcome[rows] = value.data[:, 0]
    elif value.levels == [False, True]:
        outcome[rows] = value.data
    else:
        found = "several columns" if value.levels is None else listing(value.levels, 5)
        raise InputError(
            f"The outcome {factor.name!r} must be one column of numbers or truth values, not text "
            f"or categories; it has {found}. Convert it with pd.to_numeric, or for a binary "
            "outcome write I(y == 'Yes') ~ ..."
        )
    return outcome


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


def _data_doubts(
    populations: Populations, columns: dict[str, Column], unused: list[str]
) -> tuple[Doubt, ...]:
    findings = list(populations.findings)
    for name, cleaned in columns.items():
        if cleaned.from_text:
            findings.append(f"{name!r} holds numbers as text, and was read as numbers")
        elif cleaned.has_levels:
            codes = cleaned.values.codes
            counts = np.bincount(codes[codes >= 0], minlength=len(cleaned.values.categories))
            findings += similar_labels(repr(name), cleaned.values.categories[counts > 0])
    return doubt(DataWarning, findings + unused, "Check the data: {}.")
