"""The `fitted_sources` argument."""

from functools import cache
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.fitted.models import check_model, describe_fit, formula_design, table_of
from guardstats.design.fitted.tables import match_terms, read_table
from guardstats.design.formula.evaluation import Factor
from guardstats.design.formula.recipe import Recipe
from guardstats.design.sample.arguments import Sampling
from guardstats.design.study import Domain, FittedSource
from guardstats.exceptions import InputError
from guardstats.families.family import Family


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
        name, design, facts = f"fitted source {listing([label])}", None, (np.nan,) * 3
        try:
            if _is_model(given):
                findings += [f"the {name} {f}" for f in check_model(given, family, recipe)]
                design = formula_design(given, frame()) if recipe.formula else None
                facts, given = describe_fit(given, family), table_of(given)
            params, errors = read_table(*given)
            if design is None:
                design = target.matrix[:, match_terms(recipe, list(params.index))]
            else:
                design = design[:, given[0].index.get_indexer(params.index)]
        except InputError as error:
            raise InputError(f"The {name} cannot be used: {error}") from error
        sources.append(FittedSource(label, design, params.to_numpy(), errors, *facts))
    return tuple(sources), findings


def _is_model(given: Any) -> bool:
    """Tell a statsmodels fit from a pair, and refuse anything else."""
    if isinstance(given, tuple | list) and len(given) == 2:
        return False
    if type(given).__module__.startswith("guardstats"):
        raise InputError(
            "it is a fit of this package, which may hold its own sources and would count them "
            "twice. Give that domain's own fit, and each of those sources beside it: "
            "own = baselines.target_only(model), then the pair (own.params, own.cov_params())."
        )
    if not all(hasattr(given, name) for name in ("params", "cov_params", "model")):
        raise InputError(
            "it must be a fitted statsmodels model, from .fit(), or a pair (params, covariance); "
            f"got {type(given).__name__}."
        )
    return True
