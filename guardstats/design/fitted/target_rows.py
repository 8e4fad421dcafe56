"""A source's terms in the target's rows, with each column typed as the source held it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.columns.kinds import as_fitted, clean_column, unit_and_zone
from guardstats.design.fitted.description import COX, Description, Variable
from guardstats.design.fitted.formulas import formula_design
from guardstats.design.fitted.tables import EVERY_LEVEL, level_findings, match_terms
from guardstats.design.formula.recipe import Recipe
from guardstats.design.study import Domain
from guardstats.exceptions import InputError

INTERCEPTS = {"Intercept", "(Intercept)", "const", "_cons"}


def in_target(
    fit: Description,
    sent: Mapping[str, int],
    recipe: Recipe,
    target: Domain,
    frame: Callable[[], pd.DataFrame],
) -> tuple[Array, pd.DataFrame, list[str]]:
    """Give its design, the target's values under the names of its variables, and any findings.

    `sent` gives each coefficient's name, and its position among those that were sent.
    """
    names = list(sent)
    if recipe.formula is not None and fit.coding is not None:
        rows = _typed(frame(), fit.variables)
        return formula_design(fit.coding, rows, sent), rows, []
    if recipe.formula is not None and fit.names_columns and not set(names) <= set(recipe.names):
        constants = INTERCEPTS.intersection(names).difference(frame())
        if (constants or fit.family == COX) and set(names) - constants <= set(frame()):
            rows = frame().assign(**dict.fromkeys(constants, 1.0))
            rows = pd.DataFrame({name: _as_numbers(name, rows[name]) for name in names})
            return _complete(rows), rows, []
    terms = pd.DataFrame(target.matrix[:, : len(recipe.names)], columns=list(recipe.names))
    return target.matrix[:, match_terms(recipe, names)], terms, level_findings(recipe, names)


def _complete(rows: pd.DataFrame) -> Array:
    design = rows.to_numpy(float)
    if (odd := ~np.isfinite(design).all(axis=0)).any():
        raise InputError(
            f"{listing(rows.columns[odd])} is missing in some of the target's rows. Impute it, or "
            "leave those rows out."
        )
    return design


def _typed(rows: pd.DataFrame, variables: dict[str, Variable]) -> pd.DataFrame:
    """Give each column the source's type. formulaic would multiply a level's code by its slope."""
    rows = rows.copy(deep=False)
    for name, variable in variables.items():
        ours, kind = rows.get(name), getattr(variable.dtype, "kind", "O")
        if not isinstance(ours, pd.Series):
            continue
        if kind in "Mm":
            rows[name] = _as_dates(name, ours, variable.dtype)
        elif kind in "fiu":
            rows[name] = _as_numbers(name, ours)
        elif kind == "b":
            truths = _as_levels(name, ours, Variable(np.dtype(object), (False, True)), strict=True)
            rows[name] = truths.infer_objects()
        elif variable.levels:
            rows[name] = _as_levels(name, ours, variable)
    return rows


def _as_dates(name: str, ours: pd.Series, dtype: Any) -> Any:
    is_coded = isinstance(ours.dtype, pd.CategoricalDtype)
    cleaned = clean_column(name, ours.astype(object) if is_coded else ours, as_levels=True)
    if cleaned.kind != "date" or cleaned.values.dtype.kind != dtype.kind:
        raise InputError(
            f"{name!r} is {dtype} there, and {ours.dtype} in the target's rows. Convert it, with "
            "pd.to_datetime or pd.to_timedelta."
        )
    return as_fitted(name, cleaned.values, *unit_and_zone(pd.array([], dtype=dtype)))


def _as_numbers(name: str, ours: pd.Series) -> pd.Series:
    if isinstance(ours.dtype, np.dtype) and ours.dtype.kind in "fiu":
        # The square of an age does not fit in the single byte that Stata gives the age.
        return ours if ours.dtype.kind == "f" else ours.astype(np.int64)
    numbers = pd.to_numeric(ours.astype(object).where(ours.notna(), np.nan), errors="coerce")
    if (odd := numbers.isna() & ours.notna()).any():
        raise InputError(
            f"{name!r} is a number there, and is not a number in the target's rows, which have "
            f"{listing(ours[odd].unique(), 6)}. Code it as that site did."
        )
    return numbers.astype(int) if numbers.dtype.kind == "b" else numbers


def _as_levels(name: str, ours: pd.Series, theirs: Variable, *, strict: bool = False) -> pd.Series:
    """Spell each value as the source did. Unless `strict`, its formula judges any other text."""
    codes, values = pd.factorize(ours)
    spellings = {_plain(level): level for level in theirs.levels} | {v: v for v in theirs.levels}
    spelled = [spellings.get(v, spellings.get(_plain(v), v)) for v in values]
    unknown = [v for v in spelled if v not in spellings]
    # Compared with text, a number is never equal, and no formula would complain.
    no_match = len(unknown) == len(values) and not any(isinstance(v, str) for v in unknown)
    is_category = isinstance(theirs.dtype, pd.CategoricalDtype)
    if unknown and (strict or (no_match and not is_category)):
        raise InputError(
            f"{name!r} is a category there, with the levels {listing(theirs.levels, 6)}, and the "
            f"target's rows have {listing(unknown, 6)}. Code it as that site did. {EVERY_LEVEL}"
        )
    column = pd.Series([*spelled, np.nan], dtype=object).take(codes).set_axis(ours.index)
    return column.astype(theirs.dtype) if is_category and not unknown else column


def _plain(level: Any) -> Any:
    """Make 2, 2.0 and "2" one level."""
    with suppress(TypeError, ValueError):
        return float(level)
    return level
