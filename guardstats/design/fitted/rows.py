"""The rows that a fitted statsmodels model holds: their count, their noise, and their checks."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.design.columns.kinds import Column
from guardstats.design.columns.plausibility import missing_codes, other_units
from guardstats.design.formula.recipe import Recipe
from guardstats.design.study import Domain
from guardstats.families.family import Family, Poisson

# Rates within this factor of each other are in the same units.
_SAME_RATE = 3.0


@dataclass(frozen=True)
class HeldRows:
    """A model's rows of positive weight.

    Attributes
    ----------
    design, outcome, offset : ndarray
        The outcome of a row with several trials is their mean.
    copies : ndarray
        How many people each row is known to stand for.
    precision : ndarray
        Its other weight, which may be a count, an inverse variance or a sampling weight.
    used : ndarray
        Marks these rows among all of the model's.
    """

    design: Array
    outcome: Array
    offset: Array
    copies: Array
    precision: Array
    used: Array

    @property
    def weights(self) -> Array:
        """Each row's weight in the likelihood."""
        return self.copies * self.precision


def held_rows(model: Any) -> HeldRows | None:
    """Read a model's rows; None if they were removed."""
    if model.endog is None or model.exog is None:
        return None

    def read(name: str, default: float) -> Array:
        values = getattr(model, name, None)
        return np.broadcast_to(default if values is None else np.asarray(values), len(model.endog))

    kinds = {kind.__name__ for kind in type(model).__mro__}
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
    parts = (model.exog, model.endog, offset, copies, precision)
    design, outcome, offset, copies, precision = (np.asarray(p, dtype=float)[used] for p in parts)
    return HeldRows(design, outcome, offset, copies, precision, used)


def describe_fit(results: Any, rows: HeldRows, family: Family) -> tuple[float, float, float]:
    """Give its people, the sum of their outcome, and the dispersion of one; NaN if unknown."""
    people, outcome = rows.copies, rows.outcome
    if (rows.precision == 1).all():
        noise = family.dispersion(outcome, np.asarray(results.predict())[rows.used], people)
    else:
        # Means of cells scatter less than people, and the weights need not be their sizes.
        noise = 1.0 if family.fixed_dispersion else np.nan
        grouped = family.fixed_dispersion and (outcome % 1 != 0).any()
        # Under a robust covariance, whole weights are more likely a survey's than counts.
        usual = getattr(results, "cov_type", "") == "nonrobust"
        if (rows.precision % 1 == 0).all() and (usual or grouped):
            people = rows.weights
            if (
                family.count_events(outcome) is None
                and results.df_resid > 0
                and _are_cells(rows.design)
            ):
                residuals = outcome - np.asarray(results.predict())[rows.used]
                noise = float(people @ residuals**2 / results.df_resid)
    size, events = people.sum(), (people * outcome).sum()
    if (people != 1).any() and abs(events - round(events)) < 1e-6:
        events = round(events)
    return int(size) if size % 1 == 0 else size, events, noise


def _are_cells(design: Array) -> bool:
    """Say whether the rows are those of a cross-table: no two alike, but each value repeated."""
    values = max(len(np.unique(column)) for column in design.T)
    return 2 * values <= len(design) == len(np.unique(design, axis=0))


def row_findings(
    model: Any, label: Any, family: Family, target: Domain, covariates: pd.DataFrame
) -> list[str]:
    """Describe codes for missing values in a model's rows, and units unlike the target's.

    `covariates` holds the target's values under the names that the model may use.
    """
    labels, held = [target.label, label], held_rows(model)
    # The target's values, the source's, whether 0 may be a code, and whether units can be told.
    pairs = {
        name: (ours, theirs, False, True)
        for name, ours, theirs in _shared_columns(model, covariates)
    }
    if held is not None:
        alike = not _differs_by_grouping(held, family, target)
        if not family.fixed_dispersion:
            pairs[str(model.endog_names)] = (
                target.outcome,
                held.outcome,
                0 not in family.edges,
                alike,
            )
        if held.offset.any() and isinstance(family, Poisson):
            pairs["exposure"] = family.mean(target.offset), family.mean(held.offset), False, alike
        elif held.offset.any():
            pairs["offset"] = target.offset, held.offset, False, True
    findings = []
    for name, (ours, theirs, zero_is_code, comparable) in pairs.items():
        values = np.append(ours, theirs)
        column = Column("float", values, np.isnan(values))
        positions = np.split(np.arange(len(values)), [len(ours)])
        own = missing_codes(name, column.take(positions[1]), np.arange(len(theirs)), zero_is_code)
        findings += own or (other_units(name, column, positions, labels) if comparable else [])
    return findings


def named_terms(recipe: Recipe, target: Domain) -> pd.DataFrame:
    """Give A in the target's rows, under the model's names."""
    return pd.DataFrame(target.matrix[:, : len(recipe.names)], columns=list(recipe.names))


def _shared_columns(model: Any, ours: pd.DataFrame) -> list[tuple[str, Array, Array]]:
    """Give each quantity that the model reads, with its values in the target and in the source."""
    formula, frame = getattr(model, "formula", None), getattr(model.data, "frame", None)
    if isinstance(frame, pd.DataFrame) and formula is not None:
        terms = str(formula).partition("~")[2]
        dropped = getattr(model.data, "missing_row_idx", None)
        kept = np.delete(np.arange(len(frame)), [] if dropped is None else dropped)
        # A variable inside C() is a label, whatever its type.
        names = [
            name
            for name in frame.columns
            if re.search(rf"(?<![\w.])(?<!\bC\(){re.escape(str(name))}(?![\w.(])", terms)
        ]
        theirs = frame[names].iloc[kept]
    elif model.exog is not None:
        theirs = pd.DataFrame(model.exog, columns=model.exog_names[: model.exog.shape[1]])
    else:
        return []
    floats = {"dtype": float, "na_value": np.nan}
    return [
        (str(name), ours[name].to_numpy(**floats), theirs[name].to_numpy(**floats))
        for name in theirs.columns
        if all(isinstance(f.get(name), pd.Series) for f in (ours, theirs))
        and all(f[name].dtype.kind in "fiu" for f in (ours, theirs))
    ]


def _differs_by_grouping(held: HeldRows, family: Family, target: Domain) -> bool:
    """Say whether counts and exposures may be larger on one side because its rows are cells."""
    if not (isinstance(family, Poisson) and held.offset.any()):
        return False
    if not target.outcome.any():
        return bool(held.outcome.mean() > _SAME_RATE)
    ours = target.outcome.sum() / family.mean(target.offset[: target.n_labeled]).sum()
    theirs = held.weights @ held.outcome / (held.weights @ family.mean(held.offset))
    exposures = np.median(held.offset) - np.median(target.offset)
    # Other units change the rate by as much as the exposure, and grouping does not change it.
    change = abs(family.link(theirs) - family.link(ours))
    return bool(change < max(abs(exposures) / 2, np.log(_SAME_RATE) / 2))
