"""What a statsmodels fit says of itself: a regression, or PHReg."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.design.fitted.description import COX, Description, HeldRows, Variable
from guardstats.design.fitted.formulas import formula_variables, is_quantity
from guardstats.design.fitted.separation import NEGLIGIBLE_SCORE
from guardstats.exceptions import InputError
from guardstats.families.family import FAMILIES

_FAMILY_OF_CLASS = {
    "OLS": "gaussian",
    "WLS": "gaussian",
    "GLS": "gaussian",
    "MixedLM": "gaussian",
    "RLM": "gaussian",
    "Logit": "binomial",
    "Poisson": "poisson",
}


def is_statsmodels(given: Any) -> bool:
    """Say whether this looks like the results of a statsmodels model."""
    return all(hasattr(given, name) for name in ("params", "cov_params", "model"))


def describe_statsmodels(results: Any) -> Description:
    """Read a fit. Of a family that no model here has, only that family is read."""
    model, family = results.model, _family_of(results.model)
    if family not in (*FAMILIES, COX):
        return Description(None, None, family)
    coding = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    data, outcomes = _data_of(model), model.endog_names
    offsets = (getattr(model, name, None) for name in ("offset", "exposure"))
    has_offset = any(np.any(values) for values in offsets if values is not None)
    fit = Description(
        *_table_of(results),
        family=family,
        coding=coding,
        names_columns=family == COX or isinstance(model.data.orig_exog, pd.DataFrame),
        variables=_variables(model, coding, data),
        columns=tuple(data.columns),
        outcomes=tuple(map(str, outcomes if isinstance(outcomes, list) else [outcomes])),
        # A model whose data were removed has lost its offset too.
        has_offset=None if model.endog is None else has_offset,
        robust=getattr(results, "cov_type", "") != "nonrobust",
        penalised=type(results).__name__.startswith("L1"),
    )
    if family == COX:
        return _with_follow_up(fit, results, data)
    report = getattr(results, "mle_retvals", None) or {}
    converged = bool(getattr(results, "converged", True) and report.get("converged", True))
    return replace(fit, rows=_held_rows(results), converged=converged)


def _kinds(model: Any) -> set[str]:
    return {kind.__name__ for kind in type(model).__mro__}


def _family_of(model: Any) -> str:
    if "PHReg" in _kinds(model):
        return COX
    if not hasattr(getattr(model, "family", None), "link"):
        return _FAMILY_OF_CLASS.get(type(model).__name__, type(model).__name__)
    name, link = type(model.family).__name__.lower(), type(model.family.link).__name__.lower()
    is_usual = link == getattr(FAMILIES.get(name), "link_name", "")
    return name if is_usual else f"{name} with the {link} link"


def _table_of(results: Any) -> tuple[pd.Series, pd.DataFrame]:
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


def _data_of(model: Any) -> pd.DataFrame:
    """Give the rows of the frame that its formula used; empty if it kept none."""
    frame = getattr(model.data, "frame", None)
    if not isinstance(frame, pd.DataFrame):
        return pd.DataFrame()
    dropped = getattr(model.data, "missing_row_idx", None)
    if dropped is None or not len(dropped):
        return frame
    return frame.iloc[np.setdiff1d(np.arange(len(frame)), dropped)]


def _variables(model: Any, coding: Any, data: pd.DataFrame) -> dict[str, Variable]:
    found = {} if coding is None else formula_variables(coding, data)
    if coding is not None and not data.empty:
        quantities = data[[name for name in found if name in data and is_quantity(name, coding)]]
    elif model.exog is not None:
        quantities = pd.DataFrame(model.exog, columns=model.exog_names[: model.exog.shape[1]])
    else:
        return found
    for name, values in quantities.items():
        if values.dtype.kind in "fiub":
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
            found[str(name)] = replace(found.get(str(name), Variable()), values=numbers)
    return found


def _held_rows(results: Any) -> HeldRows | None:
    """Read a regression's rows; None if they were removed."""
    model = results.model
    if model.endog is None or model.exog is None:
        return None

    def read(name: str, default: float) -> Array:
        values = getattr(model, name, None)
        return np.broadcast_to(default if values is None else np.asarray(values), len(model.endog))

    kinds = _kinds(model)
    copies = precision = np.ones(len(model.endog))
    if kinds & {"WLS", "GEE"}:
        precision = read("weights", 1.0)
    elif "GLM" in kinds:
        copies = read("freq_weights", 1.0) * read("n_trials", 1.0)
        precision = read("var_weights", 1.0)
    elif "GLS" in kinds and np.ndim(model.sigma) == 1:
        precision = 1 / model.sigma
    # statsmodels keeps the logarithm of an exposure.
    offset, used = read("offset", 0.0) + read("exposure", 0.0), copies * precision > 0
    parts = (model.exog, model.endog, offset, results.predict(), copies, precision)
    design, outcome, offset, predicted, copies, precision = (
        np.asarray(part, dtype=float)[used] for part in parts
    )
    return HeldRows(design, outcome, offset, predicted, copies, precision, results.df_resid)


def _with_follow_up(fit: Description, results: Any, data: pd.DataFrame) -> Description:
    """Add what PHReg knows. It keeps its status without a name, so the data must give that."""
    model, status = results.model, np.asarray(results.model.status, dtype=float)
    names = (
        str(name)
        for name, values in data.items()
        if values.dtype.kind in "fiub"
        and np.array_equal(values.to_numpy(dtype=float, na_value=np.nan), status)
    )
    # With entry and groups, a patient may have several rows.
    split = model.entry is not None and results.groups is not None
    return replace(
        fit,
        status=status,
        status_names=tuple(names),
        n_patients=np.nan if split else len(status),
        n_events=float(status.sum()),
        converged=model.endog is None or _score_is_negligible(results, fit.covariance.to_numpy()),
    )


def _score_is_negligible(results: Any, covariance: Array) -> bool:
    """Judge by the score statistic sᵀCs, since PHReg keeps no flag of convergence.

    Its sandwich can be NaN at a sound maximum. C is then the inverse of the information.
    """
    score = results.model.score(results.params)
    if np.isfinite(covariance).all():
        return bool(abs(score @ covariance @ score) < NEGLIGIBLE_SCORE)
    information = -results.model.hessian(results.params)
    if not np.isfinite(information).all():
        return False
    return bool(abs(score @ np.linalg.lstsq(information, score)[0]) < NEGLIGIBLE_SCORE)
