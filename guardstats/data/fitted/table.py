"""The one kind of fitted source: a table of coefficients, with what else is known of its fit."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.exceptions import InputError

COX = "Cox"
INTERCEPTS = {"Intercept", "(Intercept)", "const", "_cons"}
SHOWN = 6
# Beyond this, sums of squares overflow.
_LARGEST = 1e100
_DECIMAL_COMMA = re.compile(r"\s*[+-]?\d+,\d+([eE][+-]?\d+)?\s*")


@dataclass(frozen=True)
class Variable:
    """A column as the source held it. What is unknown is None, NaN or empty.

    A category has `levels`. A quantity has its `values` in the source's rows, or if the fit kept
    no rows, only their summaries.
    """

    dtype: Any = None
    levels: tuple[Any, ...] = ()
    values: Array | None = None
    mean: float = np.nan
    deviation: float = np.nan
    median: float = np.nan
    n_rows: float = np.nan


@dataclass(frozen=True)
class Table:
    """A fitted source. The defaults are those of a pair, which says nothing else of itself.

    Attributes
    ----------
    params, covariance : DataFrame
        Labelled by term, (z, 1) and (z, z).
    family : str or None
        A family's name, with its link if that is not the usual one; or `COX`.
    coding
        What patsy or formulaic learned of its formula.
    names_columns : bool
        Whether, without a formula, its coefficients are named after columns of its data.
    variables : dict
        The columns that its terms read.
    outcomes, status_names : tuple of str
        The name of its outcome or time, or the names of its events and non-events; and the columns
        of its data that its status is known to equal.
    outcome, exposure : ndarray or None
        In each of its rows. The outcome of a Cox model is its status.
    n_labeled, n_events, noise : float
        As in `FittedSource`.
    unknown, separated : ndarray or None, bool
        The directions that its rows leave open, (z, r), and whether separation is a cause. Without
        rows they must be inferred from the table, which shows less.
    converged : bool or None
        None if its optimiser gave up though no score says why, as a separated fit's does.
    """

    params: pd.DataFrame
    covariance: pd.DataFrame
    family: str | None = None
    coding: Any = None
    names_columns: bool = False
    variables: dict[str, Variable] = field(default_factory=dict)
    outcomes: tuple[str, ...] = ()
    status_names: tuple[str, ...] = ()
    outcome: Array | None = None
    exposure: Array | None = None
    has_offset: bool | None = None
    n_labeled: float = np.nan
    n_events: float = np.nan
    noise: float = np.nan
    unknown: Array | None = None
    separated: bool = False
    converged: bool | None = True

    @property
    def names(self) -> list[str]:
        """The coefficients' names, in the order in which they were sent."""
        return list(self.params.index)


def from_pair(params: Any, covariance: Any, terms: Sequence[str] = ()) -> Table:
    """Read a pair, as pandas, ``read_csv`` or ``json.loads`` gives it. `terms` are the model's."""
    column = _frame_of(params, "params")
    is_bare = isinstance(covariance, np.ndarray | list | tuple)
    if is_bare and np.shape(np.array(covariance, dtype=object)) == (len(column),) * 2:
        shared = [name for name in column.index if name in terms]
        may_be_sorted = isinstance(params, Mapping) or shared == sorted(shared)
        if may_be_sorted and shared != [name for name in terms if name in shared]:
            raise InputError(
                "its covariance has no names, and its params are not in the model's order. They "
                "may have been sorted on the way, as some writers of JSON do. Send the covariance "
                "with its names, as cov_params().to_dict() does."
            )
        covariance = pd.DataFrame(covariance, column.index, column.index)
    elif is_bare and all(map(np.isscalar, covariance)):
        covariance = pd.Series(covariance)
    return Table(column, _frame_of(covariance, "covariance"))


def _frame_of(table: Any, what: str) -> pd.DataFrame:
    try:
        table = _as_pandas(table)
    except (TypeError, ValueError) as error:
        raise InputError(f"its {what} cannot be read as a table ({error}).") from None
    if not isinstance(table, pd.Series | pd.DataFrame):
        advice = " Read JSON with json.loads first." if isinstance(table, str) else ""
        raise InputError(
            f"its {what} must be labelled by term, as pandas or a dict; got "
            f"{type(table).__name__}.{advice}"
        )
    frame = pd.DataFrame(table)
    if isinstance(frame.index, pd.RangeIndex):
        if frame.shape[1] > 1 and frame.dtypes.iloc[0].kind == "O":
            frame = frame.set_index(frame.columns[0])
        elif what == "covariance" and len(frame) == frame.shape[1]:
            frame = frame.set_axis(frame.columns)
    return frame.rename(index=str, columns=str)


def _as_pandas(table: Any) -> Any:
    """Undo ``to_dict``, or ``to_json`` and ``json.loads``. Anything else is left as it is."""
    if isinstance(table, Mapping):
        if "data" in table and table.keys() & {"index", "schema"}:
            return pd.DataFrame(table["data"], table.get("index"), table.get("columns"))
        nested = all(isinstance(v, Mapping | pd.Series | list | tuple) for v in table.values())
        return pd.DataFrame(dict(table)) if nested else pd.Series(table)
    is_rows = isinstance(table, list | tuple) and all(
        isinstance(row, Mapping) or (isinstance(row, list | tuple) and str in map(type, row[:1]))
        for row in table
    )
    return pd.DataFrame(table) if is_rows else table


def checked(table: Table, is_nuisance: Callable[[str], bool]) -> Table:
    """Give a table of finite numbers in one order, without the parameters that are never lent."""
    others = list(filter(is_nuisance, {*table.params.index, *table.covariance.index}))
    params, covariance = (
        _numbers(frame.drop(index=others, columns=others, errors="ignore"), what)
        for frame, what in ((table.params, "params"), (table.covariance, "covariance"))
    )
    if params.shape[1] != 1:
        raise InputError(f"its params must be one column; got {listing(params.columns, SHOWN)}.")
    if covariance.shape[1] == 1 and len(covariance) > 1:
        raise InputError(
            "its covariance is one column, like standard errors. Those leave out how the "
            "coefficients are correlated, on which the error of every prediction depends. Send "
            "the whole matrix: cov_params(), or vcov() in R."
        )
    every = [set(params.index), set(covariance.index), set(covariance.columns)]
    if odd := sorted(set.union(*every) - set.intersection(*every)):
        raise InputError(
            "its params and the rows and columns of its covariance must name the same terms; they "
            f"differ in {listing(odd, SHOWN)}. Send both whole."
        )
    return replace(table, params=params, covariance=covariance.loc[params.index, params.index])


def _numbers(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    try:
        frame = frame.astype(float)
    except (TypeError, ValueError) as error:
        if any(_DECIMAL_COMMA.fullmatch(str(cell)) for cell in frame.to_numpy().flat):
            raise InputError(
                f"its {what} is written with decimal commas. Read it with decimal=','."
            ) from None
        raise InputError(
            f"its {what} must hold numbers ({error}). Read it with index_col=0."
        ) from None
    if frame.empty or any(re.search(r";-?\d", name) for name in frame.index):
        raise InputError(
            f"its {what} has no column of numbers. Read it with the file's own separator and "
            "decimal mark, as in sep=';', decimal=','."
        )
    if not (frame.index.is_unique and frame.columns.is_unique):
        raise InputError(f"its {what} names a term twice. Send each once.")
    if (odd := ~np.isfinite(frame.to_numpy()).all(axis=1)).any():
        raise InputError(
            f"its {what} has a missing or infinite value, such as NaN, for "
            f"{listing(frame.index[odd], SHOWN)}. Refit it without any term that it could not "
            "estimate. With groups=, PHReg gives NaN if a row is at risk at no event, as when it "
            "is censored before the first: leave such rows out, which changes no estimate."
        )
    if (np.abs(frame.to_numpy()) > _LARGEST).any():
        raise InputError(
            f"its {what} has values beyond {_LARGEST:g}. Send them as fitted, not exponentiated."
        )
    return frame


def widened(covariance: pd.DataFrame) -> tuple[Array, list[str]]:
    """Allow for the ten decimals of ``to_json``, if they leave a variance under four digits.

    Rounding moves each of z × z entries by 5e-11 at most, so no eigenvalue by more than 5e-11 z.
    That is added to those variances. Also give a finding.
    """
    values = covariance.to_numpy()
    nine, ten = (np.allclose(values, values.round(d), rtol=1e-14, atol=0) for d in (9, 10))
    correlated = (values != np.diag(np.diag(values))).any(axis=1)
    short = correlated & (np.diag(values) < 1e-7)
    if nine or not ten or not short.any():
        return values, []
    return values + np.diag(short * 5e-11 * len(values)), [
        f"the covariance is rounded to ten decimals, which leaves too few digits for "
        f"{listing(covariance.index[short], SHOWN)}, so it is widened to allow for that: send "
        "json.dumps(cov_params().to_dict()), since to_json() rounds"
    ]
