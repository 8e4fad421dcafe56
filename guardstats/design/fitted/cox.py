"""A published Cox model, which lends its slopes: PHReg's fit, lifelines', or a table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.fitted.lending import describe_loan, sound_slopes
from guardstats.design.fitted.models import NOT_CONVERGED, coding_of, formula_design, table_of
from guardstats.design.fitted.rows import named_terms, row_findings
from guardstats.design.fitted.scale import hazard_ratio_findings
from guardstats.design.fitted.tables import is_pair, match_terms, read_table
from guardstats.design.formula.recipe import Recipe
from guardstats.design.study import Domain, FittedSource
from guardstats.exceptions import InputError
from guardstats.families.hazard import Hazard

_INTERCEPTS = {"Intercept", "(Intercept)", "const", "_cons"}


@dataclass(frozen=True)
class _Published:
    """What a fit says of itself. `coding` is its formula's, and `time` the name of its outcome."""

    params: Any
    covariance: Any
    coding: Any = None
    time: Any = None
    n_patients: float = np.nan
    n_events: float = np.nan
    findings: list[str] = field(default_factory=list)


def is_cox(given: Any) -> bool:
    """Say whether this is a Cox model of statsmodels or of lifelines, by the name of its class."""
    kinds = {kind.__name__ for kind in type(given).__mro__}
    return bool(kinds & {"PHRegResults", "CoxPHFitter", "CoxTimeVaryingFitter"})


def read_cox(
    label: Any,
    given: Any,
    recipe: Recipe,
    family: Hazard,
    target: Domain,
    frame: Callable[[], pd.DataFrame],
) -> tuple[FittedSource, list[str]]:
    """Give the source, with its terms centred in the target's rows, and any findings."""
    fit = _published(given)
    table, covariance = read_table(fit.params, fit.covariance, recipe.names)
    names, params, findings = list(table.index), table.to_numpy(), list(fit.findings)
    if intercept := _INTERCEPTS.intersection(names):
        raise InputError(
            f"it has {listing(sorted(intercept))}, and a Cox model has no intercept. Fit it "
            "without one; or if the other coefficients are log hazard ratios, send only those."
        )
    is_table = is_pair(given)
    reads_frame = not is_table and recipe.formula is not None
    if reads_frame and fit.coding is not None:
        columns = pd.Index(fit.coding.column_names).get_indexer(names)
        design = formula_design(fit.coding, frame())[:, columns]
    elif reads_frame and not set(names) <= set(recipe.names) and set(names) <= set(frame()):
        design = _plain_columns(frame()[names])
    else:
        design = target.matrix[:, match_terms(recipe, names)]
    # Less its first row, a term that is constant here is exactly zero.
    design = design - design[0]
    design -= design.mean(axis=0)
    if is_table:
        findings += hazard_ratio_findings(design, params, family, target)
    elif hasattr(given, "cov_params"):
        covariates = frame() if reads_frame else named_terms(recipe, target)
        findings += row_findings(given.model, label, family, target, covariates)
    # The name and unit of its time do not matter, unless that is another outcome of the target's.
    if reads_frame and fit.time != recipe.outcome and fit.time in frame():
        findings.append(
            f"the fit has the time {fit.time!r}, and the model {recipe.outcome!r}: is the event "
            "the same"
        )
    loan = sound_slopes(design, params, covariance, target)
    source = FittedSource(
        label=label,
        design=design,
        params=loan.params,
        errors=loan.errors,
        n_labeled=fit.n_patients,
        n_events=fit.n_events,
        noise=np.nan,
        unknown=loan.unknown,
        cause=loan.cause,
    )
    return source, findings + [f"the fit {f}" for f in describe_loan(loan, design, names)]


def _published(given: Any) -> _Published:
    if is_pair(given):
        return _Published(*given)
    if is_cox(given) and hasattr(given, "cov_params"):
        return _of_phreg(given)
    if is_cox(given) and hasattr(given, "params_"):
        return _of_lifelines(given)
    kind = type(getattr(given, "model", None) or given).__name__
    raise InputError(
        "with status=, it must be a Cox model after .fit(): statsmodels' PHReg, or lifelines' "
        "CoxPHFitter or CoxTimeVaryingFitter; or a pair (params, covariance) of log hazard ratios. "
        f"Got {kind}."
    )


def _plain_columns(columns: pd.DataFrame) -> Array:
    design = columns.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if (odd := ~np.isfinite(design).all(axis=0)).any():
        raise InputError(
            f"{listing(columns.columns[odd])} is missing, or not a number, in some of the target's "
            "rows. Code it as that site did, and impute it or leave those rows out."
        )
    return design


def _of_phreg(results: Any) -> _Published:
    """Read a PHReg fit. It keeps no flag of convergence, so its score statistic sᵀCs must tell."""
    model, (params, covariance) = results.model, table_of(results)
    if model.offset is not None and model.offset.any():
        raise InputError("it has an offset, unlike the model. Refit it with that as a term.")
    if not np.isin(model.status, (0, 1)).all():
        raise InputError("its status is not 0 and 1. Refit it with 1 for the event, and else 0.")
    if model.endog is not None:
        score = model.score(results.params)
        if not abs(score @ covariance.to_numpy() @ score) < 0.05:
            raise InputError(NOT_CONVERGED)
    # With entry and groups, a patient may have several rows.
    split = model.entry is not None and results.groups is not None
    counts = np.nan if split else len(model.status), float(model.status.sum())
    return _Published(params, covariance, coding_of(results), model.endog_names, *counts)


def _of_lifelines(fitter: Any) -> _Published:
    """Read a lifelines fit. Of a sandwich it keeps only the standard errors.

    So the covariance is DVD, with V the model's own, and D the diagonal that gives those errors.
    """
    params, covariance = fitter.params_, np.asarray(fitter.variance_matrix_, dtype=float)
    robust = getattr(fitter, "robust", False) or getattr(fitter, "cluster_col", None)
    if robust:
        ratios = np.asarray(fitter.standard_errors_) / np.sqrt(np.diag(covariance))
        # A sandwich is blind to a coefficient that has run off, so that one's error stays huge.
        ratios = np.where(ratios > 0.01 * ratios.max(), ratios, ratios.max())
        covariance = covariance * np.outer(ratios, ratios)
    if params.index.nlevels > 1:
        # A spline or piecewise baseline has coefficients of its own.
        slopes = np.array([part == "beta_" and name != "Intercept" for part, name in params.index])
        params, covariance = params[slopes].droplevel(0), covariance[np.ix_(slopes, slopes)]
    coding = getattr(getattr(fitter, "regressors", None), "mappings", {}).get("beta_")
    doubts = {
        "the fit is penalised, so its slopes are shrunk by more than its covariance shows: refit "
        "it with penalizer=0": np.any(getattr(fitter, "penalizer", 0)),
        "the fit has weights that are not counts, so its covariance is wrong: refit it with "
        "robust=True": not robust and np.any(getattr(fitter, "weights", 1) % 1),
    }
    return _Published(
        params,
        pd.DataFrame(covariance, params.index, params.index),
        coding if hasattr(coding, "get_model_matrix") else None,
        getattr(fitter, "duration_col", None),
        *_lifelines_counts(fitter, bool(robust)),
        [finding for finding, applies in doubts.items() if applies],
    )


def _lifelines_counts(fitter: Any, robust: bool) -> tuple[float, float]:
    """Count its patients and events; NaN if unknown. Whole weights are counts, unless robust."""
    if (events := getattr(fitter, "event_observed", None)) is None:
        return np.nan, np.nan
    weights = np.asarray(getattr(fitter, "weights", np.ones(len(events))))
    copies = np.ones(len(events)) if robust or (weights % 1).any() else weights
    patients = copies.sum()
    if getattr(fitter, "id_col", None):
        patients = copies[~events.index.get_level_values(-1).duplicated()].sum()
    elif hasattr(fitter, "stop_col") or (
        getattr(fitter, "entry_col", None) and getattr(fitter, "cluster_col", None)
    ):
        patients = np.nan
    return float(patients), float(copies @ np.asarray(events))
