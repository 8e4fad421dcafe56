"""The `fitted_sources` argument."""

from functools import cache
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.fitted.models import check_model, describe_fit, formula_design
from guardstats.design.fitted.tables import match_terms, read_table
from guardstats.design.formula.recipe import Recipe
from guardstats.design.sample.arguments import Sampling
from guardstats.design.study import Domain, FittedSource
from guardstats.exceptions import InputError
from guardstats.families.family import Family


def read_fitted_sources(
    sampling: Sampling, recipe: Recipe, family: Family, target: Domain, rows: Array
) -> tuple[tuple[FittedSource, ...], list[str]]:
    """Give each source with its design in the target's `rows`, and any findings."""
    sources, findings = [], []
    # Only a fitted model reads the frame, and all read the same rows.
    frame = cache(lambda: sampling.frame.iloc[rows].reset_index(drop=True))
    for label, given in sampling.fitted.items():
        try:
            is_model = _is_model(given)
            if is_model:
                findings += [
                    f"the fitted source {listing([label])} {f}"
                    for f in check_model(given, family, recipe)
                ]
            params, errors = read_table(
                *((given.params, given.cov_params()) if is_model else given)
            )
            design = formula_design(given, frame()) if is_model and recipe.formula else None
            if design is None:
                design = target.matrix[:, match_terms(recipe, list(params.index))]
            else:
                design = design[:, given.params.index.get_indexer(params.index)]
        except InputError as error:
            raise InputError(
                f"The fitted source {listing([label])} cannot be used: {error}"
            ) from error
        facts = describe_fit(given, family) if is_model else (np.nan,) * 3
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
