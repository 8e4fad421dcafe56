"""Whatever table the caller has, seen as one pandas frame."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.labels import exact_floats, spelling
from guardstats.exceptions import InputError

DOMAIN_KEY = "__domain__"


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Accept a pandas or polars frame, an Arrow table, a dict of columns, or one row."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        row = dict(zip(data.index, data.array, strict=True))
        return pd.DataFrame([row], index=[0 if data.name is None else data.name])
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
        return pd.Categorical(column.to_list(), categories=levels.to_list(), ordered=True)
    zone = getattr(column.dtype, "time_zone", None)
    values = column.to_numpy()
    return values if zone is None else pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)


def _as_series(values: Any) -> pd.Series:
    """Give a pandas Series, without the containers that only some readers use."""
    if type(values).__module__.startswith("polars"):
        values = _from_polars(values)
    elif hasattr(values, "to_pandas"):
        values = values.to_pandas()
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if getattr(getattr(series.dtype, "pyarrow_dtype", None), "ordered", False):
        ordered = series.array.__arrow_array__().to_pandas()
        return pd.Series(ordered.array, series.index, name=series.name)
    if series.dtype != object or pd.api.types.infer_dtype(series) not in ("mixed", "mixed-integer"):
        return series
    absent = [isinstance(value, StataMissingValue) for value in series]
    if not any(absent):
        return series
    known = series.mask(absent).infer_objects()
    # pandas widens Stata's floats to make room for these objects.
    if known.dtype.kind == "f" and known.abs().max() < 1e38:
        narrow = known.astype(np.float32)
        return narrow if narrow.astype(float).equals(known) else known
    return known


def _merged_order(orders: Sequence[list[Any]]) -> list[Any]:
    """Give one order of levels that agrees with each list, or with the first where they clash."""
    merged = list(dict.fromkeys(level for order in orders for level in order))
    if len({type(level) for level in merged}) == 1 and all(o == sorted(o) for o in orders):
        return sorted(merged)
    rest, merged = [list(order) for order in orders], []
    while rest := [order for order in rest if order]:
        heads = [order[0] for order in rest]
        first = next((h for h in heads if not any(h in order[1:] for order in rest)), heads[0])
        merged.append(first)
        rest = [[level for level in order if level != first] for order in rest]
    return merged


def _stack(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack frames, keeping what ``pd.concat`` loses when a column's dtypes differ."""
    frames = [frame.copy(deep=False) for frame in frames]
    for name in dict.fromkeys(name for frame in frames for name in frame.columns):
        holders = [frame for frame in frames if name in frame and frame[name].ndim == 1]
        if len(holders) == len(frames) and all(
            f[name].dtype == frames[0][name].dtype for f in frames
        ):
            continue
        parts = [_as_series(frame[name]) for frame in holders]
        coded = [part.dtype for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
        others = [
            part.dropna() for part in parts if not isinstance(part.dtype, pd.CategoricalDtype)
        ]
        if coded and all(part.dtype.kind in "OU" or part.empty for part in others):
            orders = [dtype.categories.tolist() for dtype in coded]
            levels = _merged_order(orders)
            agree = all([v for v in levels if v in order] == order for order in orders)
            new = sorted({v for part in others for v in part.unique()} - set(levels), key=str)
            ordered = agree and not new and all(dtype.ordered for dtype in coded)
            shared = pd.CategoricalDtype(levels + new, ordered)
            parts = [part.astype(object).astype(shared) for part in parts]
        for frame, part in zip(holders, parts, strict=True):
            frame[name] = exact_floats(part) if part.dtype.kind == "f" else part.array
    return pd.concat(frames)


def with_domain(data: Any, domain: Any) -> tuple[pd.DataFrame, Any]:
    """Give one frame and the name of its domain column, stacking a dict of frames."""
    is_table = [hasattr(v, "columns") for v in data.values()] if isinstance(data, Mapping) else []
    if not (is_table and all(is_table)):
        return as_frame(data), domain
    if domain is not None:
        raise InputError("The keys of the dict name the domains, so leave domain out.")
    frames = [as_frame(frame, f"data[{key!r}]") for key, frame in data.items()]
    stacked = _stack(frames)
    codes = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
    keys = pd.Index(list(data), tupleize_cols=False)
    return stacked.assign(**{DOMAIN_KEY: pd.Categorical.from_codes(codes, keys)}), DOMAIN_KEY


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    """Say whether a column or a level of the index has this name."""
    return name in frame.columns or (name is not None and name in frame.index.names)


def column(frame: pd.DataFrame, name: Any, argument: str) -> pd.Series:
    """Find a column or an index level by name; an array with a value for each row passes too."""
    if np.ndim(name) >= 1 and not isinstance(name, tuple):
        return aligned(frame.index, name, argument)
    if name in frame.columns:
        values = frame[name]
        if values.ndim != 1:
            raise InputError(f"The data have several columns named {name!r}. Rename or drop one.")
        return _as_series(values)
    if name is not None and name in frame.index.names:
        return _as_series(frame.index.get_level_values(name))
    raise InputError(f"{argument}: there is no column {name!r}. {why_absent(frame, name)}")


def why_absent(frame: pd.DataFrame, name: Any) -> str:
    """List the columns, after the likely reason that one is not among them."""
    header = [c for c in frame.columns if c != DOMAIN_KEY]
    present, wanted = f"The columns are {listing(header, 40)}.", spelling(str(name))

    def fields(text: Any, separators: str) -> list[str]:
        parts = re.split(f"[{separators}]", str(text).replace("ï»¿", ""))
        return [spelling(part.strip("\"' ")) for part in parts]

    near = [c for c in header if fields(c, "\n") == [wanted]]
    if near:
        return (
            f"Did you mean {listing(near)}? Names must match in case and spaces: rename the "
            f"column, or in a formula write Q({str(near[0])!r}). {present}"
        )
    for separator in ";\t|,":
        if any(wanted in fields(c, separator) for c in header):
            return f"The file was not split into columns: read it with sep={separator!r}. {present}"
    for position, row in enumerate(frame.head(10).itertuples(name=None)):
        cells = [*(row[0] if isinstance(row[0], tuple) else row[:1]), *row[1:]]
        if any(wanted in fields(cell, ";\t|,") for cell in cells if isinstance(cell, str)):
            return (
                f"That name is in row {position} of the data, so a title line may have been read "
                f"as the header: read the file with skiprows= or header=. {present}"
            )
    return present


def aligned(index: pd.Index, values: Any, argument: str) -> pd.Series:
    """Take one value for each row, refusing a Series whose rows are in another order."""
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.asarray(values)[:, 0]
    if np.ndim(values) != 1 or len(values) != len(index):
        raise InputError(
            f"{argument} must have one value for each of the {len(index):,} rows; "
            f"its shape is {np.shape(values)}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(index):
        raise InputError(
            f"The index of {argument} differs from that of the data. Reindex it, or pass "
            "its .to_numpy() if the rows are already in the same order."
        )
    return _as_series(values)


def subset_mask(frame: pd.DataFrame, subset: Any) -> Array:
    """Mark the rows that `subset` picks, by truth values or by index labels."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if np.ndim(subset) != 1:
        raise InputError("subset must be an array of truth values or of index labels.")
    if not isinstance(subset, pd.Series | pd.Index):
        subset = _as_series(subset).to_numpy()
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
