"""A site's coefficients and their covariance, checked and matched to the model's by name."""

import ast
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.formula.coding import TermColumns
from guardstats.design.formula.evaluation import Factor
from guardstats.design.formula.recipe import Recipe
from guardstats.design.formula.syntax import parse
from guardstats.exceptions import InputError

# Rounding in a text file can leave a correlation matrix this far from symmetric or definite.
_ROUNDING = 1e-6


def _labelled(table: Any, what: str) -> pd.DataFrame:
    """Accept pandas as it was written, or as ``read_csv`` returns it."""
    if isinstance(table, Mapping):
        table = pd.Series(table)
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise InputError(
            f"its {what} must be labelled by term, as pandas; got {type(table).__name__}."
        )
    frame = pd.DataFrame(table)
    if (
        isinstance(frame.index, pd.RangeIndex)
        and frame.shape[1] > 1
        and frame.dtypes.iloc[0].kind == "O"
    ):
        frame = frame.set_index(frame.columns[0])
    try:
        frame = frame.astype(float).rename(index=str, columns=str)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"its {what} must hold numbers ({error}). Read it with index_col=0."
        ) from None
    if not (np.isfinite(frame.to_numpy()).all() and frame.index.is_unique):
        raise InputError(f"its {what} has a missing or infinite value, or names a term twice.")
    return frame


def read_table(params: Any, covariance: Any) -> tuple[pd.Series, Array]:
    """Give the coefficients, and rows whose cross-product is their covariance."""
    column, matrix = _labelled(params, "params"), _labelled(covariance, "covariance")
    if column.shape[1] != 1:
        raise InputError(f"its params must be one column; got {listing(column.columns)}.")
    # The draws must not depend on the order in which the terms were sent.
    column = column.sort_index()
    names = list(column.index)
    if not names == sorted(matrix.index) == sorted(matrix.columns):
        raise InputError(
            f"its params have {listing(names, 99)}, but its covariance has the rows "
            f"{listing(matrix.index, 99)} and the columns {listing(matrix.columns, 99)}. "
            "Send both whole."
        )
    values = matrix.loc[names, names].to_numpy()
    scale = np.sqrt(np.where(np.diag(values) == 0, 1.0, np.abs(np.diag(values))))
    correlation = values / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise InputError("its covariance is not symmetric. Send cov_params() whole.")
    sizes, directions = np.linalg.eigh((correlation + correlation.T) / 2)
    if sizes[0] < -_ROUNDING or not values.any():
        raise InputError(
            "its covariance is zero, or not positive semi-definite. Send cov_params() with all "
            "its digits."
        )
    return column.iloc[:, 0], (directions * np.sqrt(np.maximum(sizes, 0))) @ directions.T * scale


def match_terms(recipe: Recipe, names: list[str]) -> list[int]:
    """Give the model's column for each of a site's names. A term is there whole, or not at all."""
    terms, own = recipe.term_columns(), list(recipe.names)
    given = {term: [own[j] in names for j in columns] for term, columns in terms.items()}
    constant = [name for name in own if name in ("Intercept", "const")]
    if not set(constant) <= set(names) <= set(own) or any(any(g) != all(g) for g in given.values()):
        raise InputError(
            f"its coefficients are {listing(names, 99)}, and the model's are {listing(own, 99)}. "
            "Rename them, or fit it with the model's terms, levels and reference levels. It may "
            "lack whole terms, but not the intercept."
        )
    used = {i for part, j in _parts(recipe) if own[j] in names for i in part.factors}
    learned = [f.name for i, f in enumerate(recipe.factors) if i in used and not _is_fixed(f)]
    if learned:
        raise InputError(
            f"{listing(learned)} is learned from each site's own rows, so it means something else "
            "there. Use fixed numbers at every site, as in I(age - 50) or bs(age, knots=[40, 60], "
            "lower_bound=18, upper_bound=90); or pass the fitted model itself."
        )
    return [own.index(name) for name in names]


def _parts(recipe: Recipe) -> Iterator[tuple[TermColumns, int]]:
    starts = itertools.accumulate((part.width for part in recipe.terms), initial=0)
    return zip(recipe.terms, starts, strict=False)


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
