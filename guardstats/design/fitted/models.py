"""What a fitted statsmodels model says of itself, and its design in the target's rows."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import patsy

from guardstats._typing import Array
from guardstats.design.fitted.tables import EVERY_LEVEL
from guardstats.design.formula.recipe import Recipe
from guardstats.exceptions import InputError
from guardstats.families.family import FAMILIES, Family

NOT_CONVERGED = (
    "it did not converge, so its coefficients are not estimates. Refit it with a larger maxiter= "
    "or another method=, with covariates of like size, or with fewer terms."
)
_FAMILY_OF_CLASS = {
    "OLS": "gaussian",
    "WLS": "gaussian",
    "GLS": "gaussian",
    "MixedLM": "gaussian",
    "RLM": "gaussian",
    "Logit": "binomial",
    "Poisson": "poisson",
}


def check_model(results: Any, family: Family, recipe: Recipe) -> list[str]:
    """Refuse a model on another scale than ours, and describe what may be."""
    model, kind = results.model, type(results.model).__name__
    theirs = _FAMILY_OF_CLASS.get(kind, kind)
    if hasattr(getattr(model, "family", None), "link"):
        theirs, link = type(model.family).__name__.lower(), type(model.family.link).__name__.lower()
        theirs += (
            ""
            if link == getattr(FAMILIES.get(theirs), "link_name", "")
            else f" with the {link} link"
        )
    if theirs != family.name:
        raise InputError(
            f"its family is {theirs}, and the model's is {family.name} with the {family.link_name} "
            "link. Fit it with the same family and link; or if its coefficients do mean the same, "
            "pass them as a pair (params, covariance)."
        )
    offsets = (getattr(model, name, None) for name in ("offset", "exposure"))
    has_offset = any(np.any(values) for values in offsets if values is not None)
    # A model whose data were removed has lost its offset too.
    if model.endog is not None and has_offset != bool(recipe.offsets):
        raise InputError(
            f"it has {'an' if has_offset else 'no'} offset or exposure, unlike the model. Give "
            "both the same one."
        )
    outcome = model.endog_names
    if isinstance(outcome, list) and outcome[0].endswith("]"):
        raise InputError(
            f"statsmodels took {outcome[0]} as its event, which is the first level. Fit it to a "
            "column of 0 and 1, with 1 for the event."
        )
    ours = "".join(recipe.outcome.split())
    if isinstance(outcome, list):
        # Events and non-events need not be named like one person's outcome.
        if "".join(outcome[-1].split()) == ours.split("+")[0]:
            return [f"counts {outcome[0]!r} as its events, not {outcome[-1]!r}: are they swapped"]
    elif recipe.formula is not None and "".join(str(outcome).split()) != ours:
        return [f"has the outcome {outcome!r}, and the model {recipe.outcome!r}: are they the same"]
    return []


def has_converged(results: Any) -> bool:
    """Believe any flag by which a fit says that it stopped early."""
    report = getattr(results, "mle_retvals", None) or {}
    return bool(getattr(results, "converged", True) and report.get("converged", True))


def table_of(results: Any) -> tuple[pd.Series, pd.DataFrame]:
    """Give its coefficients and their covariance, with the labels that some results drop."""
    try:
        covariance = np.asarray(results.cov_params())
    except (TypeError, ValueError, AttributeError) as error:
        if results.model.endog is None:
            raise InputError(
                "remove_data() was called before its covariance was computed. Call cov_params() "
                "first, or send the pair (params, cov_params())."
            ) from error
        raise InputError(
            f"it has no covariance ({error}). Refit it without collinear terms, and with rare "
            "levels merged."
        ) from error
    # A mixed model's variances follow its fixed effects.
    params = np.asarray(getattr(results, "fe_params", results.params))
    size = len(params)
    names = results.model.exog_names[:size]
    return pd.Series(params, names), pd.DataFrame(covariance[:size, :size], names, names)


def coding_of(results: Any) -> Any:
    """Give what patsy or formulaic learned of its formula; None if it has none."""
    data = results.model.data
    return getattr(data, "model_spec", None) or getattr(data, "design_info", None)


def formula_design(coding: Any, rows: pd.DataFrame) -> Array:
    """Evaluate a source's formula in the target's rows."""
    design = _evaluate(coding, rows)
    if len(design) < len(rows) or not np.isfinite(design).all():
        raise InputError(
            "a variable of its formula is missing in some of the target's rows. Impute it, or "
            "leave those rows out."
        )
    spread = design.std(axis=0)
    order = np.argsort(design @ (1 / np.where(spread > 0, spread, 1.0)), kind="stable")
    for some in (order[: len(rows) // 10 + 2], order[-len(rows) // 10 - 2 :]):
        again = _evaluate(coding, rows.iloc[some])
        if again.shape != design[some].shape or not np.allclose(again, design[some]):
            raise InputError(
                "a term of its formula depends on the other rows, so it would mean something else "
                "in the target. Fit it with center() or fixed numbers in that place."
            )
    return design


def _evaluate(coding: Any, rows: pd.DataFrame) -> Array:
    try:
        if isinstance(coding, patsy.DesignInfo):
            return np.asarray(patsy.build_design_matrices([coding], rows)[0])
        with warnings.catch_warnings():
            # formulaic only warns of a level that the model lacks, and codes it as the reference.
            warnings.filterwarnings("error", "Data has categories outside")
            return np.asarray(coding.get_model_matrix(rows), dtype=float)
    except Exception as error:
        raise InputError(
            f"its formula cannot be evaluated in the target's rows. They need its variables, "
            f"levels and range. {EVERY_LEVEL} The cause: {str(error).split('. They are')[0]}"
        ) from error
