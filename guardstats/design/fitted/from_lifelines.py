"""What a Cox model of lifelines says of itself. It keeps no covariates, only their summaries."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats.design.fitted.description import COX, Description, Variable
from guardstats.design.fitted.formulas import formula_variables, is_quantity
from guardstats.design.fitted.separation import NEGLIGIBLE_SCORE


def is_lifelines(given: Any) -> bool:
    """Say whether this is a fitted Cox model of lifelines, by the name of its class."""
    kinds = {kind.__name__ for kind in type(given).__mro__}
    return bool(kinds & {"CoxPHFitter", "CoxTimeVaryingFitter"}) and hasattr(given, "params_")


def describe_lifelines(fitter: Any) -> Description:
    """Read a fit. All but its two tables may be absent, since much of the rest is private."""
    robust = bool(getattr(fitter, "robust", False) or getattr(fitter, "cluster_col", None))
    penalised = bool(np.any(getattr(fitter, "penalizer", 0)))
    coding = getattr(getattr(fitter, "regressors", None), "mappings", {}).get("beta_")
    coding = coding if hasattr(coding, "get_model_matrix") else None
    # Each column's median or mode, in its own type, with a row for each stratum.
    centres = getattr(fitter, "_central_values", None)
    centres = centres if isinstance(centres, pd.DataFrame) else pd.DataFrame()
    time = getattr(fitter, "duration_col", None) or getattr(fitter, "stop_col", None)
    event, status = (getattr(fitter, name, None) for name in ("event_col", "event_observed"))
    n_patients, n_events = _counts(fitter, robust)
    return Description(
        *_table_of(fitter, robust),
        family=COX,
        coding=coding,
        names_columns=True,
        variables=_variables(fitter, coding, centres),
        columns=tuple(centres.columns),
        outcomes=() if time is None else (str(time),),
        status_names=() if event is None else (str(event),),
        status=None if status is None else np.asarray(status, dtype=float),
        n_patients=n_patients,
        n_events=n_events,
        converged=penalised or _score_is_negligible(fitter),
        robust=robust,
        penalised=penalised,
        miscounts_weights=not robust and bool(np.any(getattr(fitter, "weights", 1) % 1)),
    )


def _table_of(fitter: Any, robust: bool) -> tuple[pd.Series, pd.DataFrame]:
    """Give its slopes and their covariance. Of a sandwich it keeps only the standard errors.

    So the covariance is DVD, with V the model's own, and D the diagonal that gives those errors.
    """
    params, covariance = fitter.params_, np.asarray(fitter.variance_matrix_, dtype=float)
    if robust:
        ratios = np.asarray(fitter.standard_errors_) / np.sqrt(np.diag(covariance))
        # A sandwich is blind to a coefficient that has run off, so that one's error stays huge.
        ratios = np.where(ratios > 0.01 * ratios.max(), ratios, ratios.max())
        covariance = covariance * np.outer(ratios, ratios)
    if params.index.nlevels > 1:
        # A spline or piecewise baseline has coefficients of its own.
        slopes = np.array([part == "beta_" and name != "Intercept" for part, name in params.index])
        params, covariance = params[slopes].droplevel(0), covariance[np.ix_(slopes, slopes)]
    return params, pd.DataFrame(covariance, params.index, params.index)


def _variables(fitter: Any, coding: Any, centres: pd.DataFrame) -> dict[str, Variable]:
    """Give the median of each quantity, and its mean and deviation if it is a term by itself."""
    means, deviations = (_by_term(getattr(fitter, a, None)) for a in ("_norm_mean", "_norm_std"))
    if coding is None:
        found = {name: Variable() for name in deviations}
    else:
        found = formula_variables(coding, centres)
    for name, variable in found.items():
        if coding is None or is_quantity(name, coding):
            has_median = name in centres and centres[name].dtype.kind in "fiu"
            found[name] = replace(
                variable,
                mean=means.get(name, np.nan),
                deviation=deviations.get(name, np.nan),
                median=float(centres[name].median()) if has_median else np.nan,
                n_rows=len(getattr(fitter, "event_observed", ())),
            )
    return found


def _by_term(values: Any) -> dict[str, float]:
    if not isinstance(values, pd.Series):
        return {}
    slopes = values["beta_"] if values.index.nlevels > 1 else values
    return {str(name): float(value) for name, value in slopes.items()}


def _counts(fitter: Any, robust: bool) -> tuple[float, float]:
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


def _score_is_negligible(fitter: Any) -> bool:
    """Judge by the score statistic along β, since lifelines keeps no flag of convergence.

    It does keep each row's hazard ratio e^η. With Efron's ties, and m and v the mean and variance
    of η among those at risk, the statistic is (Σ w(η − m))² / Σ wv over the events.
    """
    if not np.any(fitter.params_):
        # It is still at its starting values.
        return False
    kept = getattr(fitter, "_predicted_partial_hazards_", None)
    if not isinstance(kept, pd.DataFrame) or getattr(fitter, "entry_col", None):
        return True
    score = information = 0.0
    strata = kept.groupby(fitter.strata, observed=True) if fitter.strata else [(None, kept)]
    with warnings.catch_warnings(action="ignore"):
        for _, rows in strata:
            time, ratio, weight, died = (rows[c].to_numpy(float) for c in "TPWE")
            linear, step = np.log(ratio), np.unique(time, return_inverse=True)[1]
            moments = weight * ratio * linear ** np.arange(3)[:, None]
            at_risk = np.array([np.bincount(step, m)[::-1].cumsum()[::-1] for m in moments])
            tied = np.array([np.bincount(step, m * died) for m in moments])
            n_tied, events = np.bincount(step, died), np.sort(step[died > 0])
            share = (np.arange(len(events)) - np.searchsorted(events, events)) / n_tied[events]
            total, first, second = at_risk[:, events] - share * tied[:, events]
            mean_weight = np.bincount(step, weight * died)[events] / n_tied[events]
            score += (weight * died) @ linear - mean_weight @ (first / total)
            information += mean_weight @ (second / total - (first / total) ** 2)
    # A coefficient that has run off leaves no information, or NaN, and is judged as separation.
    return not score**2 > NEGLIGIBLE_SCORE * max(information, 1e-6)
