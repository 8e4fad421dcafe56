"""From a model's arguments to its arrays: the rows that take part, and their columns."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from guardstats._doubts import Doubt, doubt, listing
from guardstats._memory import Memory, digest_of
from guardstats._typing import Array
from guardstats.data import checks
from guardstats.data.checks import check_columns, input_doubts, screen_surrogates
from guardstats.data.columns.kinds import CleanColumn, unit_and_zone
from guardstats.data.columns.plausibility import refuse, typical_sizes
from guardstats.data.expansion import one_row_each
from guardstats.data.fitted.sources import read_fitted_sources
from guardstats.data.formula.coding import Extra, code_terms, extra_terms, fill_columns
from guardstats.data.formula.evaluation import Factor, Value, computed_columns, is_row_wise, learn
from guardstats.data.formula.recipe import Namespace, Recipe, labeled_rows, read_outcome
from guardstats.data.formula.specification import Specification, clean_columns, term_name
from guardstats.data.formula.syntax import describe
from guardstats.data.inputs import Inputs, Origin, with_incomplete
from guardstats.data.limits import MIN_SOURCE_LABELS
from guardstats.data.outcomes import Terms
from guardstats.data.sample.offsets import DomainRows, check_offsets, total_offset
from guardstats.data.sample.rows import (
    RowArguments,
    Selection,
    chance_doubts,
    complete_rows,
    count_by_domain,
    draw_findings,
    rank_domains,
    read_chances,
    read_weights,
    small_sources,
)
from guardstats.data.sample.units import Clustering
from guardstats.data.study import Domain, Study, Surrogate
from guardstats.exceptions import InputError, SmallSourceWarning
from guardstats.models.arguments import coding_faults
from guardstats.models.families import Family
from guardstats.models.sampling import SamplingDesign


@dataclass(frozen=True)
class _Layout:
    """The rows that take part, as arrays. Every target that has the same rows and levels shares it.

    Attributes
    ----------
    matrix, units : ndarray
        A and the `extras`' columns, (n, ·), and each row's unit, (n,). They are sorted by domain,
        with the labeled rows first, as `order` sorts the data's rows that take part.
    places : ndarray
        Where each of the data's rows is in those, or -1.
    sizes : dict
        The recipe's typical sizes.
    domains : Memory
        The domains that have been cut from it.
    """

    matrix: Array
    names: tuple[str, ...]
    extras: list[Extra]
    order: Array
    places: Array
    units: Array
    sampling: SamplingDesign
    sizes: dict[str, tuple[float, ...]]
    domains: Memory = field(default_factory=Memory)

    @cached_property
    def varies(self) -> Array:
        """Mark the columns that are not constant."""
        return np.array([(c[:64] != c[0]).any() or (c != c[0]).any() for c in self.matrix.T])

    def rows(self, positions: Array) -> tuple[Array, Array]:
        """Give the matrix and the units of some of the data's rows; as views, if they adjoin."""
        at = self.places[positions]
        if len(at) and (np.diff(at) == 1).all():
            return self.matrix[at[0] : at[-1] + 1], self.units[at[0] : at[-1] + 1]
        return np.asfortranarray(self.matrix[at]), self.units[at]

    def unrecorded(self, positions: list[Array], labels: list[Any]) -> tuple[Array, list[str]]:
        """Mark the columns, (domains, ·), that a domain or the target never recorded; name them.

        An auxiliary term serves only where both sides recorded it.
        """
        marked = np.zeros((len(positions), len(self.names)), dtype=bool)
        findings, start = [], len(self.names) - sum(extra.width for extra in self.extras)
        for extra in self.extras:
            if not extra.observed.all():
                observed = extra.observed[self.order]
                absent = np.array([not observed[self.places[own]].any() for own in positions])
                marked[absent | absent[0], start : start + extra.width] = True
                # The target's column learns a surrogate that sources lack from its own labels.
                if absent[0] or (absent.any() and not extra.is_surrogate):
                    where = listing(labels[i] for i in np.flatnonzero(absent))
                    kind = "surrogate" if extra.is_surrogate else "auxiliary term"
                    scope = "at all" if absent[0] else "for those sources"
                    findings.append(
                        f"the {kind} {':'.join(extra.names)!r} is always missing in {where}, so it "
                        f"is not used {scope}"
                    )
            start += extra.width
        return marked, findings


def assemble(specification: Specification, row_args: RowArguments, family: Family) -> Inputs:
    """Turn the arguments of a model into arrays."""
    specification = row_args.outcome.adapted(specification, has_offset=bool(row_args.offsets))
    grouped = specification.non_events is not None or row_args.freq_weights is not None
    specification, row_args = one_row_each(specification, row_args, family)
    row_args = replace(row_args, trust=specification.trust)
    columns = clean_columns(specification)
    clustering = Clustering.read(row_args.groups, row_args.strata)
    groups = clustering.clusters
    selection = select_rows(specification, row_args, columns, groups)
    memory, cells = row_args.memory or Memory(), row_args.cells
    zeros = checks.zeros_in_target(columns, selection.kept & (selection.domain_codes.codes == 0))
    in_use = replace(
        selection.domain_codes, codes=np.where(selection.kept, selection.domain_codes.codes, -1)
    )
    memory.recall(
        ("checked", digest_of(selection.kept, cells), zeros),
        lambda: check_columns(specification, row_args, family, columns, in_use),
    )
    selection, factors, values = learn_factors(specification, columns, groups, selection)
    domain_codes, rows = selection.domain_codes, np.flatnonzero(selection.kept)
    recipe = _recipe(specification, row_args, columns, factors, values, grouped)
    offset = total_offset(family, row_args.offsets, selection.kept) if row_args.offsets else None
    labeled = selection.kept & selection.labeled
    response, outcome = read_outcome(
        specification.outcome, columns, labeled, specification.namespace
    )
    terms = Terms(recipe, values, row_args.frame.index)
    read = row_args.outcome.read(family, selection, response.name, outcome, terms)
    family, outcome, recipe = read.family, read.values, read.family.with_baseline(recipe)
    n_terms = len(recipe.names)
    n_labeled, sizes = (count_by_domain(domain_codes, mask) for mask in (labeled, selection.kept))
    key = domain_codes.codes[rows] * 2 + ~selection.labeled[rows]
    order = np.argsort(key.astype(np.int16), kind="stable")
    positions = np.split(rows[order], np.cumsum(sizes)[:-1])
    outcomes = [outcome[where[:n]] for where, n in zip(positions, n_labeled, strict=True)]
    ranks = rank_domains(outcomes, sizes)

    def lay_out() -> _Layout:
        extras = extra_terms(specification, columns, rows, groups)
        if offset is not None and family.absorb(np.zeros(0), offset)[2].any():
            known = np.ones(len(rows), bool)
            extras.append(Extra(("offset",), (Value(offset[rows, None]),), known))
        matrix, names = _matrix(recipe, values, extras, order)
        places = np.full(len(selection.kept), -1)
        places[rows[order]] = np.arange(len(rows))
        units, design = clustering.number(positions, ranks)
        typical = _sizes(specification, family, columns, rows)
        return _Layout(matrix, names, extras, order, places, np.concatenate(units), design, typical)

    content = digest_of(selection.kept, selection.foreign, cells, outcome[labeled])
    layout = memory.recall((content, recipe.names, *(f.levels for f in factors)), lay_out)
    recipe, n_units = replace(recipe, sizes=layout.sizes), int(layout.units.max()) + 1
    unrecorded, unused = layout.unrecorded(positions, domain_codes.labels)
    missing, weightless, foreign = (
        count_by_domain(domain_codes, mask)
        for mask in (selection.incomplete, selection.weightless, selection.foreign)
    )
    doubtful = domain_codes.findings + unused
    for name, cleaned in columns.items():
        if cleaned.labels is not None:
            doubtful += cleaned.labels.findings(repr(name), domain_codes.codes >= 0)
    miscoded = coding_faults(family, response.name, outcomes, domain_codes.labels)
    refuse(response.columns[0], miscoded, specification.trust)
    chances = read_chances(
        row_args.label_chance, dict(zip(domain_codes.labels, positions, strict=True))
    )

    def domain(i: int) -> tuple[Domain, Array]:
        own, (matrix, units) = positions[i].copy(), layout.rows(positions[i])
        return Domain(
            label=domain_codes.labels[i],
            matrix=matrix,
            outcome=outcomes[i],
            weights=_mean_one(selection.weights, own),
            units=units,
            offset=np.broadcast_to(0.0, len(own)) if offset is None else offset[own],
            features=np.flatnonzero(layout.varies & ~unrecorded[i]),
            n_missing=int(missing[i]),
            n_zero_weight=int(weightless[i]),
            n_foreign_level=int(foreign[i]),
            chances=chances[i],
            periods=None if domain_codes.cells is None else domain_codes.cells[own],
        ), own

    # A site's label is its whole, or one period of it, or the rest.
    parts_of = zip(
        domain_codes.labels, sizes, (own[:1].tobytes() for own in positions), strict=True
    )
    keys = zip(
        parts_of, missing + weightless + foreign, map(np.ndarray.tobytes, unrecorded), strict=True
    )
    shared = [layout.domains.recall(key, partial(domain, i)) for i, key in enumerate(keys)]
    domains, positions = tuple(of[0] for of in shared), [of[1] for of in shared]
    if offset is not None:
        designs = (d.matrix[:, :n_terms] for d in domains)
        parts = map(DomainRows, domain_codes.labels, positions, designs, outcomes)
        check_offsets(family, row_args.offsets, offset, list(parts), specification.trust)
    domains, of_outcome = read.complete(domains, positions, recipe.names)
    doubtful += of_outcome
    fitted, of_fitted = read_fitted_sources(
        row_args, recipe, family, response, domains[0], positions[0], columns
    )
    specific = [b.term in specification.specific for b in recipe.terms for _ in range(b.width)]
    study = Study(
        domains=domains,
        fitted=fitted,
        family=family,
        names=layout.names,
        n_terms=n_terms,
        root=np.eye(n_terms),
        specific=np.flatnonzero(specific),
        auxiliary=tuple(map(term_name, specification.auxiliary)),
        surrogate_names=tuple(map(term_name, specification.surrogates)),
        surrogates=_surrogates(layout.extras, n_terms),
        n_units=n_units,
        sampling=layout.sampling,
        weighted=row_args.weights is not None,
        has_offset=offset is not None,
        labeling=row_args.labeling,
        domain_ranks=ranks,
        calendar=domain_codes.calendar,
        n_without_domain=domain_codes.n_without,
        n_outside_subset=row_args.n_outside_subset,
        doubts=(
            *input_doubts([], doubtful + of_fitted),
            *_chance_doubts(domains),
            *checks.size_doubts(n_labeled[1:], n_terms),
            *clustering.doubts(layout.sampling, n_units),
            *doubt(
                SmallSourceWarning,
                domain_codes.left_out,
                "These sources have too few labels or clusters to judge their error by, and are "
                f"left out: {{}}. Merge them into domains of {MIN_SOURCE_LABELS} labels or more. "
                "A source with one cluster is used if sources= names it.",
            ),
        ),
    ).with_root()
    checks.check_rank(study)
    study = screen_surrogates(study.with_event_size())
    variables = {name: columns[name].take(positions[0]) for name in recipe.kinds}
    index, origin = row_args.frame.index, Origin.of(row_args, positions[0], n_labeled[0])
    extent = len(index), tuple(positions)
    inputs = Inputs(study, recipe, response, index[positions[0]], variables, origin, *extent)

    def outcome_in(others: Array) -> tuple[Array, Array | None]:
        marked = np.isin(np.arange(len(index)), others)
        found = read_outcome(response, columns, marked, specification.namespace)[1]
        return read.in_other_rows(found, others)

    return with_incomplete(inputs, row_args, selection, groups, outcome_in)


def _chance_doubts(domains: tuple[Domain, ...]) -> tuple[Doubt, ...]:
    findings = []
    for domain in (domain for domain in domains if domain.chances is not None):
        labeled = np.arange(domain.n_rows) < domain.n_labeled
        findings += draw_findings(listing([domain.label]), domain.chances, labeled, domain.units)
    return chance_doubts(findings)


def _recipe(
    specification: Specification,
    row_args: RowArguments,
    columns: dict[str, CleanColumn],
    factors: list[Factor],
    values: list[Value],
    grouped: bool,
) -> Recipe:
    blocks, names = code_terms(specification.terms, factors, values)
    used = {name: columns[name] for factor in factors for name in factor.columns}
    # An order lists every category, so it is kept only where a term may depend on it.
    computed = computed_columns(f for f in factors if not describe(f.code).only_matches)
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
        roles=row_args.roles,
        grouped=grouped,
        namespace=Namespace(row_args.namespace | specification.namespace),
        trusted=True,
        trust=specification.trust,
        dates={name: unit_and_zone(c.values) for name, c in columns.items() if c.kind == "date"},
    )


def _sizes(
    specification: Specification, family: Family, columns: dict[str, CleanColumn], rows: Array
) -> dict[str, tuple[float, ...]]:
    """Measure the quantities that new rows will bring, and are to be checked."""
    factors = (*specification.factors, *([specification.outcome] if family.linear else []))
    names = [c for f in factors if not describe(f.code).is_coded for c in f.columns]
    return {
        name: typical_sizes(columns[name].numbers[rows])
        for name in dict.fromkeys(names)
        if columns[name].kind in ("float", "integer") and name not in specification.trust
    }


def _matrix(
    recipe: Recipe, values: list[Value], extras: list[Extra], order: Array
) -> tuple[Array, tuple[str, ...]]:
    names = list(recipe.names)
    matrix = np.empty((len(order), len(names) + sum(extra.width for extra in extras)), order="F")
    fill_columns(matrix, recipe.terms, values)
    for extra in extras:
        for name, filled in extra.columns():
            matrix[:, len(names)] = filled
            names.append(name)
    # A column at a time, so that the matrix is never held twice.
    for column in matrix.T:
        column[:] = column[order]
    matrix.flags.writeable = False
    return matrix, tuple(names)


def _surrogates(extras: list[Extra], start: int) -> tuple[Surrogate, ...]:
    found = []
    for extra in extras:
        columns = list(range(start, start := start + extra.width))
        if extra.is_surrogate:
            missing = None if extra.observed.all() else columns.pop()
            found.append(Surrogate(":".join(extra.names), columns, missing))
    return tuple(found)


def _mean_one(weights: Array | None, rows: Array) -> Array:
    if weights is None:
        return np.broadcast_to(1.0, len(rows))
    return weights[rows] / weights[rows].mean()


def select_rows(
    specification: Specification,
    row_args: RowArguments,
    columns: dict[str, CleanColumn],
    groups: Array | None,
) -> Selection:
    """Choose the domains, and in them the rows with every covariate and some weight."""
    domain_codes = row_args.domain_codes()
    covariates = {c: columns[c] for factor in specification.factors for c in factor.columns}
    labeled = labeled_rows(specification.outcome, columns)
    # A "Total" row is left out before anything that it lacks is refused.
    complete = complete_rows(covariates, domain_codes.codes >= 0, "drop")
    domain_codes = domain_codes.without_small(
        small_sources(domain_codes, complete & labeled, groups)
    )
    in_use = domain_codes.codes >= 0
    complete = in_use & complete_rows(covariates, in_use, row_args.missing)
    weights = None if row_args.weights is None else read_weights(row_args.weights, complete)
    kept = complete if weights is None else complete & (weights > 0)
    in_target = domain_codes.codes == 0
    if not (kept & in_target).any():
        raise InputError(
            f"All {in_target.sum():,} rows of the target {listing(domain_codes.labels[:1])} were "
            "dropped, for a missing covariate or a zero weight. Drop any term that it never "
            "recorded; or if a review is to supply it, name its column in verified=."
        )
    nothing = np.zeros(len(kept), dtype=bool)
    return Selection(domain_codes, kept, labeled, weights, ~complete, complete & ~kept, nothing)


def learn_factors(
    specification: Specification,
    columns: dict[str, CleanColumn],
    groups: Array | None,
    selection: Selection,
) -> tuple[Selection, list[Factor], list[Value]]:
    """Evaluate the factors in the target's levels, leaving out rows at any other level."""
    small = small_sources(selection.domain_codes, selection.kept & selection.labeled, groups)
    domain_codes = selection.domain_codes.without_small(small)
    kept = selection.kept & (domain_codes.codes >= 0)
    rows, namespace = np.flatnonzero(kept), specification.namespace
    in_target = domain_codes.codes[rows] == 0
    factors, values = [], []
    foreign = np.zeros(len(kept), dtype=bool)
    for unlearned in specification.factors:
        factor, value = learn(unlearned, columns, rows, namespace)
        factor = replace(factor, row_wise=is_row_wise(factor, value, columns, rows, namespace))
        if value.levels is not None:
            # A factor with one level in the target keeps the sources' levels, to borrow them.
            used = value.used_levels(in_target)
            used = used if used.sum() > 1 else value.used_levels(np.ones_like(in_target))
            levels = [value.levels[i] for i in np.flatnonzero(used)]
            checks.check_reference(factor, value, levels)
            factor, value = replace(factor, levels=tuple(levels)), value.recoded(levels)
            checks.check_levels(factor, value)
            foreign[rows[value.data < 0]] = True
        factors.append(factor)
        values.append(value)
    selection = replace(
        selection,
        domain_codes=domain_codes,
        kept=kept & ~foreign,
        foreign=selection.foreign | foreign,
    )
    if not foreign.any():
        return selection, factors, values
    # Knots and means must not depend on rows that take no part.
    return learn_factors(specification, columns, groups, selection)
