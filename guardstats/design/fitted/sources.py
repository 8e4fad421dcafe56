"""The `fitted_sources` argument: each source is described, and each description is checked."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn
from guardstats.design.fitted import checks
from guardstats.design.fitted.counts import count_rows
from guardstats.design.fitted.description import Description
from guardstats.design.fitted.formulas import factor_levels
from guardstats.design.fitted.from_lifelines import describe_lifelines, is_lifelines
from guardstats.design.fitted.from_statsmodels import describe_statsmodels, is_statsmodels
from guardstats.design.fitted.lending import describe_loan
from guardstats.design.fitted.rows import row_findings
from guardstats.design.fitted.tables import is_pair, read_table, resolution_findings
from guardstats.design.fitted.target_rows import in_target
from guardstats.design.formula.evaluation import Factor
from guardstats.design.formula.recipe import Recipe
from guardstats.design.sample.rows import RowArguments
from guardstats.design.study import Domain, FittedSource
from guardstats.exceptions import InputError
from guardstats.families.family import Family


def read_fitted_sources(
    row_args: RowArguments,
    recipe: Recipe,
    family: Family,
    outcome: Factor,
    target: Domain,
    rows: Array,
    columns: dict[str, CleanColumn],
) -> tuple[tuple[FittedSource, ...], list[str]]:
    """Give each source with its design in the target's `rows`, and any findings."""
    if row_args.fitted and (outcome.transforms or not outcome.row_wise):
        raise InputError(
            f"The outcome {outcome.name!r} is learned from each site's own rows, so it cannot go "
            "with fitted_sources. Use fixed numbers at every site, as in I(y - 50)."
        )
    sources, findings = [], []
    # Only a fitted model reads the frame, and all read the same rows.
    frame = cache(lambda: row_args.frame.iloc[rows].reset_index(drop=True))
    of_kind = row_args.outcome.source_checks(family, target, rows)
    for label, given in row_args.fitted.items():
        name = f"fitted source {listing([label])}"
        try:
            fit = _describe(given, of_kind)
            source, found = _borrow(label, fit, recipe, of_kind, frame)
        except InputError as error:
            raise InputError(f"The {name} cannot be used: {error}") from error
        if fit.coding is None:
            found += resolution_findings(recipe, columns, rows)
        sources.append(source)
        findings += [f"in the {name}, {finding}" for finding in found]
    return tuple(sources), findings


def columns_read(row_args: RowArguments) -> list[bool]:
    """Mark the columns of the frame that a fitted source may read, or be checked against."""
    names: list[str] = []
    for given in row_args.fitted.values():
        # `read_fitted_sources` refuses a source that cannot be read, and names it.
        with suppress(InputError):
            if (fit := _read(given)) is not None:
                names += [*fit.variables, *fit.outcomes, *fit.status_names]
                names += [] if fit.coding is None else factor_levels(fit.coding)
    return [any(str(column) in name for name in names) for column in row_args.frame.columns]


def _read(given: Any) -> Description | None:
    if type(given).__module__.startswith("guardstats"):
        raise InputError(
            "it is a fit of this package, which may hold its own sources and would count them "
            "twice. Give that domain's own fit, and each of those sources beside it: "
            "own = baselines.target_only(model), then the pair (own.params, own.cov_params())."
        )
    if is_pair(given):
        return Description(*given)
    if is_lifelines(given):
        return describe_lifelines(given)
    return describe_statsmodels(given) if is_statsmodels(given) else None


def _describe(given: Any, of_kind: checks.SourceChecks) -> Description:
    """Read a source of the model's family, and refuse anything else."""
    if (fit := _read(given)) is None:
        raise of_kind.wrong_kind(type(given).__name__)
    of_kind.check_family(fit, type(getattr(given, "model", given)).__name__)
    return fit


def _borrow(
    label: Any,
    fit: Description,
    recipe: Recipe,
    of_kind: checks.SourceChecks,
    frame: Callable[[], pd.DataFrame],
) -> tuple[FittedSource, list[str]]:
    """Put a description through every check, and give what it can lend."""
    family, target, findings = of_kind.family, of_kind.target, checks.check_fit(fit, recipe)
    table = read_table(fit.params, fit.covariance, recipe.names)
    names, params, rows = list(table.sent), table.params, fit.rows
    findings += of_kind.outcome_findings(fit, names, recipe, frame)
    design, covariates, of_terms = in_target(fit, table.sent, recipe, target, frame)
    findings += table.findings + row_findings(fit, label, family, target, covariates) + of_terms
    if rows is not None:
        rows = replace(rows, design=rows.design[:, list(table.sent.values())])

    design, loan, of_scale = of_kind.loan(fit, design, table, rows)
    findings += of_scale
    if not fit.converged:
        checks.check_settled(loan, rows, family, params)
    findings += [f"the fit {f}" for f in describe_loan(loan, design, names)]

    size, events, noise = fit.n_patients, fit.n_events, np.nan
    if rows is not None:
        size, events, noise = count_rows(rows, family, fit.robust)
    source = FittedSource(
        label=label,
        design=design,
        params=loan.params,
        errors=loan.errors,
        n_labeled=size,
        n_events=events,
        noise=np.nan if loan.is_empty else noise,
        unknown=loan.unknown,
        cause=loan.cause,
    )
    return source, findings
