"""Whatever table the caller has, seen as one pandas frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.exceptions import InputError

DOMAIN_KEY = "__domain__"


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Accept a pandas or polars frame, an Arrow table, a dict of columns, or one row."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    try:
        if isinstance(data, Mapping):
            one_row = all(np.ndim(value) == 0 for value in data.values())
            return pd.DataFrame([dict(data)] if one_row else dict(data))
        if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
            return pd.DataFrame(data)
    except ValueError as error:
        raise InputError(f"{argument} cannot be read as a table: {error}.") from error
    raise InputError(
        f"{argument} must be a pandas or polars DataFrame, or a dict; got {type(data).__name__}."
    )


def _from_polars(column: Any) -> Any:
    # polars' own to_pandas needs pyarrow, which a polars user may not have.
    levels = getattr(column.dtype, "categories", None)
    if type(column.dtype).__name__ == "Enum" and levels is not None:
        return pd.Categorical(column.to_list(), categories=levels.to_list())
    return column.to_numpy()


def with_domain(data: Any, domain: Any) -> tuple[pd.DataFrame, Any]:
    """Give one frame and the name of its domain column, stacking a dict of frames."""
    is_table = [hasattr(v, "columns") for v in data.values()] if isinstance(data, Mapping) else []
    if not (is_table and all(is_table)):
        if domain is None:
            raise InputError(
                "domain is missing. Name the column that holds each row's population, "
                "or pass data as a dict from domain name to DataFrame."
            )
        return as_frame(data), domain
    if domain is not None:
        raise InputError("The keys of the dict name the domains, so leave domain out.")
    frames = [as_frame(frame, f"data[{key!r}]") for key, frame in data.items()]
    stacked = pd.concat(frames)
    codes = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
    keys = pd.Index(list(data), tupleize_cols=False)
    return stacked.assign(**{DOMAIN_KEY: pd.Categorical.from_codes(codes, keys)}), DOMAIN_KEY


def column(frame: pd.DataFrame, name: Any, argument: str) -> pd.Series:
    """Find a column or an index level by name; an array with a value for each row passes too."""
    if np.ndim(name) == 1 and not isinstance(name, tuple):
        return aligned(frame.index, name, argument)
    if name in frame.columns:
        values = frame[name]
        if values.ndim != 1:
            raise InputError(f"The data have several columns named {name!r}. Rename or drop one.")
        return values
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name))
    present = listing(c for c in frame.columns if c != DOMAIN_KEY)
    raise InputError(f"{argument}: there is no column {name!r}. The columns are {present}.")


def aligned(index: pd.Index, values: Any, argument: str) -> pd.Series:
    """Take one value for each row, refusing a Series whose rows are in another order."""
    if np.ndim(values) != 1 or len(values) != len(index):
        raise InputError(
            f"{argument} must have one value for each of the {len(index):,} rows; "
            f"its shape is {np.shape(values)}."
        )
    if not isinstance(values, pd.Series):
        return pd.Series(values)
    if not values.index.equals(index):
        raise InputError(
            f"The index of {argument} differs from that of the data. Reindex it, or pass "
            "its .to_numpy() if the rows are already in the same order."
        )
    return values


def subset_mask(frame: pd.DataFrame, subset: Any) -> Array:
    """Mark the rows that `subset` picks, by truth values or by index labels."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if np.ndim(subset) != 1:
        raise InputError("subset must be an array of truth values or of index labels.")
    if pd.api.types.infer_dtype(subset) == "boolean":
        if isinstance(subset, pd.Series) and subset.index.is_unique:
            subset = subset.reindex(frame.index) if frame.index.isin(subset.index).all() else subset
        picked = aligned(frame.index, subset, "subset")
        return picked.astype("boolean").to_numpy(dtype=bool, na_value=False)
    labels = pd.Index(subset)
    unknown = labels[~labels.isin(frame.index)]
    if len(unknown):
        raise InputError(f"subset has labels that are not in the data's index: {listing(unknown)}.")
    return np.asarray(frame.index.isin(labels))
