"""A source's terms in the target's rows: by its own formula, by its columns, or by their names."""

import ast
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.kinds import CleanColumn, as_fitted, clean_column, unit_and_zone
from guardstats.data.columns.labels import normal_form
from guardstats.data.fitted.table import COX, INTERCEPTS, SHOWN, Table, Variable
from guardstats.data.formula.evaluation import Factor, evaluate
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.syntax import parse
from guardstats.data.sample.rows import RowArguments
from guardstats.data.study import Domain
from guardstats.exceptions import InputError

_QUOTED = re.compile(r"""Q\(['"](.*)['"]\)|`(.*)`""")
_CODED = re.compile(r"""C\(\s*(Q\(['"].*?['"]\)|`.*?`|\w+)\s*[,)]""")
_EVERY_LEVEL = (
    "A site that lacks a level must still declare all of the model's, in the same order, with "
    "pd.Categorical(column, categories=[...]) or C(column, levels=[...])."
)
_MISSING = "{} is missing in some of the target's rows. Impute it, or leave those rows out."


@dataclass(frozen=True)
class TargetRows:
    """The target, and the model that is fitted to it.

    `terms` are the recipe's names, without the steps of any baseline. `rows` are the target's
    positions in the `columns` of the model's formula, and in those of its `arguments`.
    """

    domain: Domain
    recipe: Recipe
    terms: tuple[str, ...]
    columns: Mapping[str, CleanColumn]
    arguments: RowArguments
    rows: Array

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The target's rows of the data, which only a fitted model reads."""
        data, positions = self.arguments.in_data(self.rows)
        return data.iloc[positions].reset_index(drop=True)


def in_target(table: Table, target: TargetRows) -> tuple[Array, pd.DataFrame]:
    """Give its design, (N, z), and the target's values under the names of its variables."""
    names, recipe = table.names, target.recipe
    if recipe.formula is not None and table.coding is not None:
        rows = _typed(target.frame, table.variables)
        return _formula_design(table.coding, rows, names), rows
    if recipe.formula is not None and table.names_columns and not set(names) <= set(recipe.names):
        constants = INTERCEPTS.intersection(names).difference(target.frame)
        if (constants or table.family == COX) and set(names) - constants <= set(target.frame):
            rows = target.frame.assign(**dict.fromkeys(constants, 1.0))
            rows = pd.DataFrame({name: _as_numbers(name, rows[name]) for name in names})
            if (odd := ~np.isfinite(rows.to_numpy(float)).all(axis=0)).any():
                raise InputError(_MISSING.format(listing(rows.columns[odd])))
            return rows.to_numpy(float), rows
    _check_names(names, target)
    rows = pd.DataFrame(target.domain.matrix[:, : len(recipe.names)], columns=list(recipe.names))
    return rows[names].to_numpy(), rows


def _check_names(names: list[str], target: TargetRows) -> None:
    """Refuse names that are not the model's, or that may mean something else at another site."""
    recipe, wanted = target.recipe, target.terms
    foreign, lacking = [n for n in names if n not in wanted], [n for n in wanted if n not in names]
    if foreign:
        # Long lists are cut to the names that differ.
        short = max(len(names), len(wanted)) <= SHOWN
        theirs, ours = (sorted(names), wanted) if short else (foreign, lacking or wanted)
        verb = "are" if short else "include"
        raise InputError(
            f"its coefficients {verb} {listing(theirs, SHOWN)}, and the model's {verb} "
            f"{listing(ours, SHOWN)}. Rename them, or fit it with the model's terms, levels and "
            "reference levels."
        )
    if constant := INTERCEPTS.intersection(lacking):
        raise InputError(f"it lacks {listing(constant)}. It may lack terms, but not the intercept.")
    for columns in recipe.term_columns().values():
        absent = [recipe.names[j] for j in columns if recipe.names[j] in lacking]
        if 0 < len(absent) < len(columns):
            raise InputError(
                f"it lacks {listing(absent, SHOWN)}, but has other levels of that term. "
                f"{_EVERY_LEVEL} Do not fill in zeros: if it is the reference level that the site "
                "lacks, its other coefficients are measured from another one."
            )
    parts = (part for part in recipe.terms for _ in range(part.width))
    used = {i for p, n in zip(parts, recipe.names, strict=True) if n in names for i in p.factors}
    factors = [recipe.factors[i] for i in sorted(used)]
    if learned := [factor.name for factor in factors if not _is_fixed(factor)]:
        raise InputError(
            f"{listing(learned)} is learned from each site's own rows, so it means something else "
            "there. Use fixed numbers at every site, as in I(age - 50) or bs(age, knots=[40, 60], "
            "lower_bound=18, upper_bound=90); or pass the fitted model itself."
        )
    if counted := [factor.name for factor in factors if _counts_ticks(factor, target)]:
        raise InputError(
            f"{listing(counted)} depends on the resolution of the dates, which a table does not "
            "state and pandas 3 has changed. Count days at every site, with .dt.days; or pass the "
            "fitted model itself."
        )


def _is_fixed(factor: Factor) -> bool:
    """Say whether a factor is the same function at every site."""
    fixed_splines = 0
    for node in ast.walk(parse(factor.code)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("bs", "cr", "cc"):
            given = {keyword.arg: keyword.value for keyword in node.keywords}
            centred = (
                isinstance(given.get("constraints"), ast.Constant)
                and ast.unparse(given["constraints"]) != "None"
            )
            fixed_splines += {"knots", "lower_bound", "upper_bound"} <= given.keys() and not centred
    return factor.row_wise and len(factor.transforms) == fixed_splines


def _counts_ticks(factor: Factor, target: TargetRows) -> bool:
    """Say whether a factor changes with the resolution of its dates."""
    dates, other = target.recipe.dates, dict(target.columns)
    if not (names := dates.keys() & factor.columns):
        return False
    for name in names:
        unit, zone = dates[name]
        moved = as_fitted(name, other[name].values, "ms" if unit == "us" else "us", zone)
        other[name] = replace(other[name], values=moved)
    where = target.rows, target.recipe.namespace
    try:
        old, new = (evaluate(factor, columns, *where).data for columns in (target.columns, other))
    except InputError:
        # As when the ticks have left a spline's bounds.
        return True
    return not np.allclose(old, new, atol=0)


def factor_levels(coding: Any) -> dict[str, tuple[Any, ...]]:
    """Give each factor's code and its levels, which a number has none of."""
    if isinstance(coding, patsy.DesignInfo):
        return {f.name(): info.categories or () for f, info in coding.factor_infos.items()}
    states = coding.encoder_state.items()
    return {code: tuple(state.get("categories", ())) for code, (_, state) in states}


def is_quantity(name: str, coding: Any) -> bool:
    """Say whether a formula computes with a column's numbers. Inside C(), they are labels."""
    factors = factor_levels(coding)
    bare = {_unquoted(code) for code, levels in factors.items() if levels}
    return any(_mentions(c, name) and name not in (_coded(c), *bare) for c in factors)


def formula_variables(coding: Any, data: pd.DataFrame) -> dict[str, Variable]:
    """Give the type and levels of each column that a formula reads; `data` is any of its rows.

    Where they disagree the formula is believed, as the data may have changed since the fit.
    """
    factors = factor_levels(coding)
    bare = {_unquoted(code): levels for code, levels in factors.items()}
    coded = {_coded(code): levels for code, levels in factors.items()}
    plain = [name for name in (*bare, *coded) if name.isidentifier()]
    found = {}
    for name in dict.fromkeys([*(c for c in data.columns if isinstance(c, str)), *plain]):
        if not any(_mentions(code, name) for code in factors):
            continue
        own = data.get(name)
        dtype = own.dtype if isinstance(own, pd.Series) else None
        levels = bare.get(name) or coded.get(name, ())
        if name in bare:
            dtype = _dtype_of_factor(bare[name], dtype)
        if isinstance(dtype, pd.CategoricalDtype):
            levels = tuple(dtype.categories)
        elif not levels and own is not None and own.dtype.kind == "O" and name not in bare:
            levels = tuple(own.dropna().unique())
        found[name] = Variable(dtype, levels)
    return found


def _dtype_of_factor(levels: tuple[Any, ...], held: Any) -> Any:
    if not levels:
        return held if held is not None and held.kind in "fiubMm" else np.dtype(float)
    if all(isinstance(level, bool | np.bool_) for level in levels) and len(levels) == 2:
        return held if isinstance(held, pd.CategoricalDtype) or held == "O" else np.dtype(bool)
    if held == "O":
        return held
    return pd.CategoricalDtype(list(levels), getattr(held, "ordered", False))


def _mentions(code: str, name: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", code))


def _unquoted(code: str) -> str:
    match = _QUOTED.fullmatch(code)
    return match[1] or match[2] or code if match else code


def _coded(code: str) -> str:
    """Give the x of C(x, ...), or else nothing."""
    return _unquoted(match[1]) if (match := _CODED.match(code)) else ""


def _formula_design(coding: Any, rows: pd.DataFrame, names: list[str]) -> Array:
    """Evaluate a source's formula in the target's rows, which are typed as the source's were."""
    design = _evaluate(coding, rows)
    if len(design) < len(rows) or not np.isfinite(design).all():
        raise InputError(_MISSING.format("a variable of its formula"))
    spread = design.std(axis=0)
    order = np.argsort(design @ (1 / np.where(spread > 0, spread, 1.0)), kind="stable")
    for some in (order[: len(rows) // 10 + 2], order[-len(rows) // 10 - 2 :]):
        again = _evaluate(coding, rows.iloc[some])
        if again.shape != design[some].shape or not np.allclose(again, design[some]):
            raise InputError(
                "a term of its formula depends on the other rows, so it would mean something else "
                "in the target. Fit it with center() or fixed numbers in that place."
            )
    # A Cox model drops the formula's intercept, and a user may rename the coefficients.
    own = list(coding.column_names)
    return design[:, list(map(own.index, names) if set(names) <= set(own) else range(len(names)))]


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
            f"levels and range. {_EVERY_LEVEL} The cause: {str(error).split('. They are')[0]}"
        ) from error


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
            f"target's rows have {listing(unknown, 6)}. Code it as that site did. {_EVERY_LEVEL}"
        )
    column = pd.Series([*spelled, np.nan], dtype=object).take(codes).set_axis(ours.index)
    return column.astype(theirs.dtype) if is_category and not unknown else column


def _plain(level: Any) -> Any:
    """Make 2, 2.0 and "2" one level, and text with stray spaces or in another Unicode form."""
    with suppress(TypeError, ValueError):
        return float(level)
    return normal_form(level) if isinstance(level, str) else level
