"""The `candidates` argument: its columns, and what it cannot go with."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from guardstats._doubts import listing
from guardstats.design.columns.frames import aligned, column
from guardstats.design.formula.arrays import as_table
from guardstats.design.formula.derived import sparse_frame
from guardstats.design.formula.specification import Specification
from guardstats.design.limits import MAX_CANDIDATES
from guardstats.design.sample.arguments import RowArguments
from guardstats.exceptions import InputError

Offered = dict[Any, pd.Series]


def read_candidates(
    given: Any, specification: Specification, row_args: RowArguments
) -> Offered | None:
    """Give each candidate's column: named in the data, or for a model of arrays, given whole."""
    if given is None:
        return None
    row_args.outcome.check_candidates()
    if specification.non_events is not None or row_args.freq_weights is not None:
        raise InputError(
            "candidates needs a row for each person, so it cannot go with freq_weights or two "
            "counts as the outcome. Repeat each row by its count, or leave candidates out."
        )
    if specification.formula is None:
        return _from_arrays(given, specification, row_args.frame.index)
    names = _names(given)
    _check_count(len(names))
    surrogates = {c for term in specification.surrogates for f in term for c in f.columns}
    surrogates -= {c for factor in specification.factors for c in factor.columns}
    barred = {
        "the outcome": specification.outcome.columns,
        "the id in groups": () if row_args.groups is None else (row_args.groups.name,),
        "the sampling weight": () if row_args.weights is None else (row_args.weights.name,),
        "a surrogate": surrogates,
    }
    for what, columns in barred.items():
        if found := [name for name in names if name in columns]:
            raise InputError(f"candidates has {listing(found)}, which is {what}. Take it out.")
    return {name: column(row_args.frame, name, "candidates") for name in names}


def _names(given: Any) -> list[Any]:
    is_table = hasattr(given, "columns") or getattr(given, "ndim", 1) > 1
    names = [given] if isinstance(given, str) or not np.iterable(given) or is_table else list(given)
    if not all(isinstance(name, str | int | np.integer | tuple) for name in names):
        raise InputError(
            f"candidates must be a list of names of the data's columns; got {type(given).__name__}."
        )
    return list(dict.fromkeys(n.item() if isinstance(n, np.generic) else n for n in names))


def _check_count(count: int) -> None:
    if count == 0:
        raise InputError("candidates is empty. Name some columns, or leave it out.")
    if count > MAX_CANDIDATES:
        raise InputError(
            f"candidates has {count:,} columns; the limit is {MAX_CANDIDATES:,}. Drop the rarest, "
            "or merge codes, without looking at the target's outcome."
        )


def _from_arrays(given: Any, specification: Specification, index: pd.Index) -> Offered:
    shape = np.shape(given)
    if len(shape) not in (1, 2) or shape[0] != len(index):
        raise InputError(
            f"candidates must be an array, a frame or a sparse matrix with a row for each of the "
            f"{len(index):,} rows; its shape is {shape}. For names, use GUARD.from_formula."
        )
    _check_count(shape[1] if shape[1:] else 1)
    table, named = (
        (sparse_frame(given), False) if sparse.issparse(given) else as_table(given, "candidates")
    )
    names = [str(c) if named else f"candidate{j}" for j, c in enumerate(table.columns, 1)]
    if len(set(names)) < len(names):
        raise InputError(f"candidates has repeated column names: {listing(names)}. Rename them.")
    is_pandas = isinstance(given, pd.Series | pd.DataFrame)
    offered = {
        name: aligned(index, values if is_pandas else values.set_axis(index), "candidates")
        for name, (_, values) in zip(names, table.items(), strict=True)
    }
    for name in (f.name for f in specification.factors if f.name in offered):
        own = pd.to_numeric(offered[name], errors="coerce").to_numpy(float, na_value=np.nan)
        if not np.allclose(own, specification.columns[name], equal_nan=True):
            raise InputError(f"exog and candidates have different columns {name!r}. Rename one.")
    return offered
