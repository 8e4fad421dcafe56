"""Each adapter turns one package's fit into a `Table`, and refuses a fit that is no estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.data.fitted.lending import left_open
from guardstats.data.fitted.table import COX, Table, Variable, from_pair
from guardstats.data.fitted.terms import formula_variables, is_quantity
from guardstats.exceptions import InputError
from guardstats.models.families import FAMILIES, Family

_FAMILY_OF_CLASS = dict.fromkeys(("OLS", "WLS", "GLS", "MixedLM", "RLM"), "gaussian")
_FAMILY_OF_CLASS |= {"Logit": "binomial", "Poisson": "poisson"}
# A score statistic below this puts a fit within a quarter of a standard error of its maximum.
_NEGLIGIBLE_SCORE = 0.05
_PENALISED = (
    "it is penalised, so its slopes are shrunk by more than its covariance shows. Refit it without "
    "a penalty; or if that is slight, pass its table as a pair (params, covariance)."
)


def as_table(given: Any, terms: Sequence[str] = ()) -> Table | None:
    """Read any kind of fitted source; None if it is none. `terms` are the model's names."""
    if type(given).__module__.startswith("guardstats"):
        raise InputError(
            "it is a fit of this package, which may hold its own sources and would count them "
            "twice. Give that domain's own fit, and each of those sources beside it: "
            "own = baselines.target_only(model), then the pair (own.params, own.cov_params())."
        )
    if isinstance(given, tuple | list) and len(given) == 2:
        return from_pair(given[0], given[1], terms)
    if _kinds(given) & {"CoxPHFitter", "CoxTimeVaryingFitter"} and hasattr(given, "params_"):
        return _from_lifelines(given)
    if all(hasattr(given, name) for name in ("params", "cov_params", "model")):
        return _from_statsmodels(given)
    return None


def _kinds(given: Any) -> set[str]:
    """Name its classes, so that no package has to be imported."""
    return {kind.__name__ for kind in type(given).__mro__}


def _from_statsmodels(results: Any) -> Table:
    """Read a regression or a PHReg. Of a family that no model here has, only that is read."""
    model, family = results.model, _family_of(results.model)
    if family not in (*FAMILIES, COX):
        return Table(pd.DataFrame(), pd.DataFrame(), family)
    if type(results).__name__.startswith("L1"):
        raise InputError(_PENALISED)
    if hasattr(results, "results_constrained"):
        raise InputError(
            "it was fitted under a constraint, which its covariance takes for certain. Refit it "
            "without one. To hold a coefficient at zero, leave that term out."
        )
    outcomes = tuple(map(str, np.atleast_1d(model.endog_names)))
    if len(outcomes) > 1 and outcomes[0].endswith("]"):
        raise InputError(
            f"statsmodels took {outcomes[0]} as its event, which is the first level. Fit it to "
            "a column of 0 and 1, with 1 for the event."
        )
    coding = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    data, offsets = _data_of(model), (getattr(model, a, None) for a in ("offset", "exposure"))
    table = replace(
        _statsmodels_pair(results),
        family=family,
        coding=coding,
        names_columns=family == COX or isinstance(model.data.orig_exog, pd.DataFrame),
        variables=_statsmodels_variables(model, coding, data),
        # The outcome of a plain array is always called y.
        outcomes=() if isinstance(model.data.orig_endog, np.ndarray) else outcomes,
        # A model whose data were removed has lost its offset too.
        has_offset=None if model.endog is None else any(map(np.any, offsets)),
        converged=_has_converged(results, family),
    )
    if family == COX:
        return _with_status(table, results, data)
    return table if model.endog is None else _with_rows(table, results, FAMILIES[family])


def _family_of(model: Any) -> str:
    if "PHReg" in _kinds(model):
        return COX
    if not hasattr(getattr(model, "family", None), "link"):
        return _FAMILY_OF_CLASS.get(type(model).__name__, type(model).__name__)
    name, link = type(model.family).__name__.lower(), type(model.family.link).__name__.lower()
    is_usual = link == getattr(FAMILIES.get(name), "link_name", "")
    return name if is_usual else f"{name} with the {link} link"


def _statsmodels_pair(results: Any) -> Table:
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
    return from_pair(pd.Series(params, results.model.exog_names[:size]), covariance[:size, :size])


def _data_of(model: Any) -> pd.DataFrame:
    """Give the rows of the frame that its formula used; empty if it kept none."""
    frame, dropped = (getattr(model.data, name, None) for name in ("frame", "missing_row_idx"))
    if not isinstance(frame, pd.DataFrame):
        return pd.DataFrame()
    return frame if dropped is None else frame.iloc[np.setdiff1d(np.arange(len(frame)), dropped)]


def _statsmodels_variables(model: Any, coding: Any, data: pd.DataFrame) -> dict[str, Variable]:
    found = {} if coding is None else formula_variables(coding, data)
    if coding is not None and not data.empty:
        quantities = data[[name for name in found if name in data and is_quantity(name, coding)]]
    elif model.exog is not None:
        quantities = pd.DataFrame(model.exog, columns=model.exog_names[: model.exog.shape[1]])
    else:
        return found
    for name, values in _numeric_columns(quantities).items():
        found[name] = replace(found.get(name, Variable()), values=values)
    return found


def _numeric_columns(data: pd.DataFrame) -> dict[str, Array]:
    numeric = ((name, values) for name, values in data.items() if values.dtype.kind in "fiub")
    return {str(name): values.to_numpy(float, na_value=np.nan) for name, values in numeric}


def _has_converged(results: Any, family: str) -> bool | None:
    """Read its flag, and the score statistic sᵀJ⁻s where that is down, or absent as in PHReg."""
    model, report = results.model, getattr(results, "mle_retvals", None) or {}
    flag = bool(getattr(results, "converged", True) and report.get("converged", True))
    if (flag and family != COX) or model.endog is None:
        return flag or None
    if _kinds(model) & {"MixedLM", "GEE"}:
        return False
    with np.errstate(all="ignore"):
        score, information = model.score(results.params), -model.hessian(results.params)
    if not np.isfinite(information).all():
        return None
    units = np.sqrt(np.abs(np.diag(information))) + 1e-100
    step = np.linalg.lstsq(information / np.outer(units, units), score / units, rcond=1e-12)[0]
    return False if abs(step @ (score / units)) > _NEGLIGIBLE_SCORE else flag or None


def _with_rows(table: Table, results: Any, family: Family) -> Table:
    """Add what a regression's rows say: its counts, its dispersion, and what it leaves open."""
    model, kinds = results.model, _kinds(results.model)

    def read(name: str, default: float) -> Array:
        values = getattr(model, name, None)
        return np.broadcast_to(default if values is None else np.asarray(values), len(model.endog))

    # A row's `precision` may be a count, an inverse variance or a sampling weight.
    people = precision = np.ones(len(model.endog))
    if kinds & {"WLS", "GEE"}:
        precision = read("weights", 1.0)
    elif "GLM" in kinds:
        people = read("freq_weights", 1.0) * read("n_trials", 1.0)
        precision = read("var_weights", 1.0)
    elif "GLS" in kinds and np.ndim(model.sigma) == 1:
        precision = 1 / model.sigma
    # statsmodels keeps the logarithm of an exposure.
    offset, used = read("offset", 0.0) + read("exposure", 0.0), people * precision > 0
    with np.errstate(over="ignore"):  # A separated fit's means are at the edge.
        predicted = results.predict()
    design, outcome, mean, offset, people, precision = (
        np.asarray(part, dtype=float)[used]
        for part in (model.exog, model.endog, predicted, offset, people, precision)
    )
    unknown, separated = left_open(design, outcome, offset, people * precision, family)
    noise = family.dispersion(outcome, mean, people)
    if (precision != 1).any():
        # Means of cells scatter less than people, and the weights need not be their sizes.
        noise = noise if family.fixed_dispersion else np.nan
        are_shares = family.fixed_dispersion and (outcome % 1).any()
        # Under a robust covariance, whole weights are more likely a survey's than counts.
        is_usual = getattr(results, "cov_type", "") == "nonrobust"
        if not (precision % 1).any() and (are_shares or is_usual):
            people = people * precision
            if family.linear and results.df_resid > 0 and _are_cells(design):
                noise = float(people @ (outcome - mean) ** 2 / results.df_resid)
    size, events = people.sum(), (people * outcome).sum()
    return replace(
        table,
        outcome=outcome,
        exposure=family.mean(offset) if family.log_exposure(offset).any() else None,
        n_labeled=size if size % 1 else int(size),
        n_events=round(events) if abs(events - round(events)) < 1e-6 < events else events,
        noise=noise,
        unknown=unknown,
        separated=separated,
    )


def _are_cells(design: Array) -> bool:
    """Say whether the rows are those of a cross-table: no two alike, but each value repeated."""
    values = max(len(np.unique(column)) for column in design.T)
    return 2 * values <= len(design) == len(np.unique(design, axis=0))


def _with_status(table: Table, results: Any, data: pd.DataFrame) -> Table:
    """Add what PHReg knows. It keeps its status without a name, so the data must give that."""
    status = np.asarray(results.model.status, dtype=float)
    names = (name for name, c in _numeric_columns(data).items() if np.array_equal(c, status))
    # With entry and groups, a patient may have several rows.
    split = results.model.entry is not None and results.groups is not None
    size, events = np.nan if split else len(status), float(status.sum())
    return replace(
        table, outcome=status, status_names=tuple(names), n_labeled=size, n_events=events
    )


def _from_lifelines(fitter: Any) -> Table:
    """Read a Cox model. All but its two tables may be absent, since much of the rest is private."""
    robust = bool(getattr(fitter, "robust", False) or getattr(fitter, "cluster_col", None))
    if np.any(getattr(fitter, "penalizer", 0)):
        raise InputError(_PENALISED)
    if not robust and np.any(getattr(fitter, "weights", 1) % 1):
        raise InputError(
            "it has weights that are not counts, so its covariance is wrong. Refit it with "
            "robust=True."
        )
    coding = getattr(getattr(fitter, "regressors", None), "mappings", {}).get("beta_")
    coding = coding if hasattr(coding, "get_model_matrix") else None
    time = getattr(fitter, "duration_col", None) or getattr(fitter, "stop_col", None)
    event = getattr(fitter, "event_col", None)
    table = replace(
        _lifelines_pair(fitter, robust),
        family=COX,
        coding=coding,
        names_columns=True,
        variables=_lifelines_variables(fitter, coding),
        outcomes=() if time is None else (str(time),),
        status_names=() if event is None else (str(event),),
        # With every slope at zero, it is still at its starting values.
        converged=bool(np.any(fitter.params_)) and not _score_along(fitter) > _NEGLIGIBLE_SCORE,
    )
    if (events := getattr(fitter, "event_observed", None)) is None:
        return table
    # Its weights are counts, unless it is robust.
    status, weights = np.asarray(events, dtype=float), getattr(fitter, "weights", 1)
    people = np.ones(len(status)) * (1 if robust else np.asarray(weights))
    size = people.sum()
    if getattr(fitter, "id_col", None):
        size = people[~events.index.get_level_values(-1).duplicated()].sum()
    elif hasattr(fitter, "stop_col") or (
        getattr(fitter, "entry_col", None) and getattr(fitter, "cluster_col", None)
    ):
        size = np.nan
    return replace(table, outcome=status, n_labeled=float(size), n_events=float(people @ status))


def _lifelines_pair(fitter: Any, robust: bool) -> Table:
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
    return from_pair(params, covariance)


def _lifelines_variables(fitter: Any, coding: Any) -> dict[str, Variable]:
    """Give the median of each quantity, and its mean and deviation if it is a term by itself."""

    def by_term(name: str) -> pd.Series:
        values = pd.Series(getattr(fitter, name, None), dtype=float)
        return (values["beta_"] if values.index.nlevels > 1 else values).rename(str)

    # Each column's median or mode, in its own type, with a row for each stratum.
    centres = pd.DataFrame(getattr(fitter, "_central_values", None))
    means, deviations = by_term("_norm_mean"), by_term("_norm_std")
    medians = {name: np.median(values) for name, values in _numeric_columns(centres).items()}
    found = dict.fromkeys(deviations.index, Variable())
    if coding is not None:
        found = formula_variables(coding, centres)
    for name in (name for name in found if coding is None or is_quantity(name, coding)):
        found[name] = replace(
            found[name],
            mean=means.get(name, np.nan),
            deviation=deviations.get(name, np.nan),
            median=medians.get(name, np.nan),
            n_rows=len(getattr(fitter, "event_observed", ())),
        )
    return found


@np.errstate(all="ignore")
def _score_along(fitter: Any) -> float:
    """Give the score statistic along β, since lifelines keeps no flag of convergence.

    It does keep each row's hazard ratio e^η. With Efron's ties, and m and v the mean and variance
    of η among those at risk, the statistic is (Σ w(η − m))² / Σ wv over the events. It is NaN if
    those rows are not kept, or if a coefficient has run off.
    """
    kept = getattr(fitter, "_predicted_partial_hazards_", None)
    if not isinstance(kept, pd.DataFrame) or getattr(fitter, "entry_col", None):
        return np.nan
    score = information = 0.0
    for _, rows in kept.groupby(fitter.strata, observed=True) if fitter.strata else [(None, kept)]:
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
    return score**2 / max(information, 1e-6)
