"""A source's own formula, of patsy or formulaic: what it reads, and its value in other rows."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from guardstats._typing import Array
from guardstats.design.fitted.description import Variable
from guardstats.design.fitted.tables import EVERY_LEVEL
from guardstats.exceptions import InputError

_QUOTED = re.compile(r"""Q\(['"](.*)['"]\)|`(.*)`""")
_CODED = re.compile(r"""C\(\s*(Q\(['"].*?['"]\)|`.*?`|\w+)\s*[,)]""")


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


def formula_design(coding: Any, rows: pd.DataFrame, sent: Mapping[str, int]) -> Array:
    """Evaluate a source's formula in the target's rows, which must be typed as the source's were.

    `sent` gives each wanted column's name, and its position among the source's coefficients.
    """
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
    # A Cox model drops the formula's intercept, and a user may rename the coefficients.
    own = list(coding.column_names)
    by_name = set(sent) <= set(own)
    return design[:, [own.index(name) if by_name else j for name, j in sent.items()]]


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
