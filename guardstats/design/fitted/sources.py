"""The `fitted_sources` argument."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.fitted.cox import is_cox, read_cox
from guardstats.design.fitted.lending import describe_loan, sound_part
from guardstats.design.fitted.models import (
    NOT_CONVERGED,
    check_model,
    coding_of,
    formula_design,
    has_converged,
    table_of,
)
from guardstats.design.fitted.rows import describe_fit, held_rows, named_terms, row_findings
from guardstats.design.fitted.scale import ratio_findings
from guardstats.design.fitted.separation import is_at_maximum
from guardstats.design.fitted.tables import is_pair, level_findings, match_terms, read_table
from guardstats.design.formula.evaluation import Factor
from guardstats.design.formula.recipe import Recipe
from guardstats.design.sample.arguments import Sampling
from guardstats.design.study import Domain, FittedSource
from guardstats.exceptions import InputError
from guardstats.families.family import Family
from guardstats.families.hazard import Hazard


def read_fitted_sources(
    sampling: Sampling, recipe: Recipe, family: Family, outcome: Factor, target: Domain, rows: Array
) -> tuple[tuple[FittedSource, ...], list[str]]:
    """Give each source with its design in the target's `rows`, and any findings."""
    if sampling.fitted and (outcome.transforms or not outcome.row_wise):
        raise InputError(
            f"The outcome {outcome.name!r} is learned from each site's own rows, so it cannot go "
            "with fitted_sources. Use fixed numbers at every site, as in I(y - 50)."
        )
    sources, findings = [], []
    # Only a fitted model reads the frame, and all read the same rows.
    frame = cache(lambda: sampling.frame.iloc[rows].reset_index(drop=True))
    for label, given in sampling.fitted.items():
        name = f"fitted source {listing([label])}"
        try:
            source, found = _read_source(label, given, recipe, family, target, frame)
        except InputError as error:
            raise InputError(f"The {name} cannot be used: {error}") from error
        sources.append(source)
        findings += [f"in the {name}, {finding}" for finding in found]
    return tuple(sources), findings


def _read_source(
    label: Any,
    given: Any,
    recipe: Recipe,
    family: Family,
    target: Domain,
    frame: Callable[[], pd.DataFrame],
) -> tuple[FittedSource, list[str]]:
    if type(given).__module__.startswith("guardstats"):
        raise InputError(
            "it is a fit of this package, which may hold its own sources and would count them "
            "twice. Give that domain's own fit, and each of those sources beside it: "
            "own = baselines.target_only(model), then the pair (own.params, own.cov_params())."
        )
    if isinstance(family, Hazard):
        return read_cox(label, given, recipe, family, target, frame)
    results = given if _is_model(given) else None
    design, held, findings = None, None, []
    if results is not None:
        findings += [f"the fit {f}" for f in check_model(results, family, recipe)]
        if recipe.formula and (coding := coding_of(results)) is not None:
            design = formula_design(coding, frame())
        held, given = held_rows(results.model), table_of(results)
        if not (has_converged(results) or np.isfinite(given[1].to_numpy()).all()):
            raise InputError(NOT_CONVERGED)
    table, covariance = read_table(given[0], given[1], recipe.names)
    names, params = list(table.index), table.to_numpy()
    if results is not None:
        order = given[0].index.astype(str).get_indexer(table.index)
        held = None if held is None else replace(held, design=held.design[:, order])
        covariates = frame() if design is not None else named_terms(recipe, target)
        findings += row_findings(results.model, label, family, target, covariates)
    if design is None:
        design = target.matrix[:, match_terms(recipe, names)]
        findings += level_findings(recipe, names)
    else:
        design = design[:, order]
    if results is None:
        findings += ratio_findings(design, params, family, target)

    loan = sound_part(design, params, covariance, held, family, target)
    if results is not None and not has_converged(results):
        # An optimiser cannot settle along an open direction, but it must have in all the others.
        excused = loan.cause in ("separated", "collinear")
        settled = loan.is_empty or held is None or is_at_maximum(held, family, params)
        if not (excused and settled) or (held is None and loan.cause != "separated"):
            raise InputError(NOT_CONVERGED)
    findings += [f"the fit {f}" for f in describe_loan(loan, design, names)]
    size, events, noise = (np.nan,) * 3 if held is None else describe_fit(results, held, family)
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


def _is_model(given: Any) -> bool:
    """Tell a statsmodels fit from a pair, and refuse anything else."""
    if is_pair(given):
        return False
    if is_cox(given):
        raise InputError("it is a Cox model, and the model has no times to an event. Pass status=.")
    if not all(hasattr(given, name) for name in ("params", "cov_params", "model")):
        raise InputError(
            "it must be a fitted statsmodels model, from .fit(), or a pair (params, covariance); "
            f"got {type(given).__name__}."
        )
    return True
