"""Which rows take part, and the factors learned on them."""

from dataclasses import dataclass, replace

import numpy as np

from guardstats._typing import Array
from guardstats.design import checks
from guardstats.design.columns.kinds import CleanColumn
from guardstats.design.formula.evaluation import Factor, Value, learn
from guardstats.design.formula.outcome import labeled_rows
from guardstats.design.formula.pitfalls import is_row_wise
from guardstats.design.formula.specification import Specification
from guardstats.design.sample.arguments import RowArguments
from guardstats.design.sample.domains import DomainCodes, choose_domains
from guardstats.design.sample.rows import complete_rows, read_weights, small_sources


@dataclass(frozen=True)
class Selection:
    """The rows that take part, and masks of those that do not, by reason."""

    domain_codes: DomainCodes
    kept: Array
    labeled: Array
    weights: Array | None
    incomplete: Array
    weightless: Array
    foreign: Array


def select_rows(
    specification: Specification,
    row_args: RowArguments,
    columns: dict[str, CleanColumn],
    groups: Array | None,
) -> Selection:
    """Choose the domains, and in them the rows with every covariate and some weight."""
    domain_codes = choose_domains(
        row_args.domain,
        row_args.chosen,
        row_args.target,
        row_args.sources,
        list(row_args.fitted),
        ordered=row_args.ordered,
    )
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
    checks.check_target_has_rows(
        domain_codes.labels[0], (kept & in_target).sum(), (in_target & ~kept).sum()
    )
    nothing = np.zeros(len(kept), dtype=bool)
    return Selection(domain_codes, kept, labeled, weights, ~complete, complete & ~kept, nothing)


def learn_factors(
    specification: Specification,
    columns: dict[str, CleanColumn],
    groups: Array | None,
    selection: Selection,
    findings: list[str],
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
            levels = [value.levels[i] for i in np.flatnonzero(value.used_levels(in_target))]
            findings += checks.reference_findings(factor, value, levels)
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
    return learn_factors(specification, columns, groups, selection, findings)
