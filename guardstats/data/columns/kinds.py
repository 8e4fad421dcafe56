"""One column at a time, from any pandas dtype to a few plain kinds, and to a fit's dates."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import compress
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.labels import (
    MANY_LEVELS,
    PLACEHOLDER,
    Labels,
    exact_floats,
    is_shared,
    read_labels,
)
from guardstats.exceptions import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COMMA_NUMBER = re.compile(r"[+-]?\d[\d.]*(,\d+)+(\.\d+)?")
_CENSORED = re.compile(r"[<>≤≥]=?\s*[\d.,]+")
# Text with no more whole numbers than this, such as stages "1" to "4", is read as levels.
_FEW_CODES = 10


@dataclass(frozen=True)
class CleanColumn:
    """A cleaned column.

    `kind` is "float", "integer", "boolean", "date", "text" or "category". The last two hold a
    pandas Categorical. Where `missing` is true, `values` is arbitrary. `labels` is what text or
    categories were read as, and `mixed` describes any that are partly numbers.
    """

    kind: str
    values: Any
    missing: Array
    from_text: bool = False
    labels: Labels | None = None
    mixed: str = ""

    @property
    def has_levels(self) -> bool:
        """Whether the values are labels rather than quantities."""
        return self.kind in ("text", "category")

    @property
    def numbers(self) -> Array:
        """Quantities or truth values as floats, with NaN where they are missing."""
        return np.where(self.missing, np.nan, self.values)

    def take(self, rows: Array) -> "CleanColumn":
        """Copy some rows."""
        return CleanColumn(self.kind, self.values[rows], self.missing[rows])

    def series(self, rows: Array | None) -> pd.Series:
        """Give some rows, or all, on a fresh index."""
        values = self.values if rows is None else self.values[rows]
        if isinstance(values, np.ndarray):
            # The values may be the caller's own memory, and a formula may call anything.
            values = values.view()
            values.flags.writeable = False
        return pd.Series(values, copy=False)


def clean_column(
    name: str,
    series: pd.Series,
    *,
    as_levels: bool = False,
    verbatim: bool = False,
    known: Iterable[str] | None = (),
) -> CleanColumn:
    """Bring a column to a plain kind.

    `as_levels` keeps text as text even if it looks numeric. The rest is for `read_labels`.
    """
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = read_labels(series, verbatim=verbatim, known=known)
        return _from_categories(name, series, labels, as_levels)
    if kind == "f":
        values = exact_floats(series)
        return CleanColumn("float", values, np.isnan(values))
    missing = series.isna().to_numpy()
    if kind == "b":
        return CleanColumn("boolean", series.array.to_numpy(bool, na_value=False), missing)
    if kind in "iu":
        return CleanColumn("integer", series.array.to_numpy(np.int64, na_value=0), missing)
    if kind in "Mm":
        return CleanColumn("date", series.array, missing)
    if kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers. Use its real part or modulus.")
    try:
        labels = read_labels(series, verbatim=verbatim, known=known)
    except TypeError as error:
        raise InputError(f"Column {name!r} holds lists or dicts. Give one value a row.") from error
    cleaned = _from_objects(name, labels.codes, labels.levels, as_levels)
    keeps_labels = cleaned.has_levels or labels.blank is not None
    return replace(cleaned, labels=labels) if keeps_labels else cleaned


def _from_categories(name: str, series: pd.Series, labels: Labels, as_levels: bool) -> CleanColumn:
    values = pd.Categorical(series)
    if labels.levels != values.categories.tolist():
        values = pd.Categorical.from_codes(labels.codes, pd.Index(labels.levels), values.ordered)
    numbers = [v for v in labels.levels if isinstance(v, Real) and not isinstance(v, bool)]
    texts = [v for v in labels.levels if isinstance(v, str)]
    mixed = ""
    if numbers and texts and not as_levels:
        shared = compress(labels.levels, is_shared(labels.codes, len(labels.levels)))
        examples = listing((v for v in shared if isinstance(v, str)), 8) or "of a few rows"
        mixed = (
            f"{name!r} mixes numbers with the text {examples}, as when a Stata or SPSS "
            "file labels only some values. For the numbers, read the file with "
            f"convert_categoricals=False and recode those values; for categories, write C({name})"
        )
        if len(numbers) > _FEW_CODES:
            raise InputError(f"Column {mixed}.")
    return CleanColumn("category", values, labels.codes < 0, labels=labels, mixed=mixed)


def _from_objects(name: str, codes: Array, levels: list[Any], as_levels: bool) -> CleanColumn:
    missing = codes < 0

    def spread(values: Iterable[Any], dtype: type) -> Array:
        return np.array([*values, np.nan if dtype is float else 0], dtype=dtype)[codes]

    if levels and all(isinstance(v, bool) for v in levels):
        return CleanColumn("boolean", spread(levels, bool), missing)
    if levels and all(isinstance(v, Integral) for v in levels):
        return CleanColumn("integer", spread(levels, np.int64), missing)
    if all(isinstance(v, Real | Decimal) for v in levels):
        values = spread(levels, float)
        return CleanColumn("float", values, np.isnan(values))
    if all(hasattr(v, "toordinal") or isinstance(v, pd.Period) for v in levels):
        return CleanColumn("date", _as_dates(name, levels)[codes], missing)
    if not as_levels and _holds_numbers(name, codes, levels):
        return CleanColumn("float", spread(map(float, levels), float), missing, from_text=True)
    index = pd.Index(levels, dtype=object, tupleize_cols=False)
    return CleanColumn("text", pd.Categorical.from_codes(codes, index), missing)


def _as_dates(name: str, levels: list[Any]) -> Any:
    """Give an array of the dates, and then NaT for the code -1."""
    stamps: list[Any] = [v.to_timestamp() if isinstance(v, pd.Period) else v for v in levels]
    stamps.append(None)
    try:
        return pd.to_datetime(stamps).array
    except ValueError as error:
        raise InputError(
            f"Column {name!r} cannot be read as dates ({error}). Give all its rows one time zone, "
            "as pd.to_datetime(..., utc=True) does, and set any date that is only a code to NaT."
        ) from error


def _holds_numbers(name: str, codes: Array, levels: list[Any]) -> bool:
    """Say whether text is all numbers, and refuse it where it is nearly so."""
    some = levels[:: len(levels) // MANY_LEVELS + 1]
    if not any(_NUMBER.fullmatch(str(v).strip().replace(",", "")) for v in some):
        return False
    texts = [str(v).strip() for v in levels]
    number = np.array([bool(_NUMBER.fullmatch(t)) for t in texts])
    comma = np.array([bool(_COMMA_NUMBER.fullmatch(t)) for t in texts])
    measured = (number | comma).sum() > _FEW_CODES or any(
        "." in t for t, is_number in zip(texts, number, strict=True) if is_number
    )
    if number.all():
        return bool(measured)
    marker = np.array(
        [not t or bool(PLACEHOLDER.fullmatch(t) or _CENSORED.fullmatch(t)) for t in texts]
    )
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    mostly = counts[number | comma].sum() >= counts[~marker].sum() / 2 and (number | comma).any()
    if mostly and (measured or comma.any() or marker[~number].all()):
        odd = listing((levels[i] for i in np.flatnonzero(~number)), 8)
        raise InputError(
            f"Column {name!r} looks numeric but holds text: {odd}. Recode those values and "
            "convert it with pd.to_numeric, or read the file with na_values=, thousands= or "
            "decimal=','; a Stata file that labels only some values needs "
            "convert_categoricals=False. "
            f"If the values are categories, write C({name})."
        )
    return False


def unit_and_zone(values: Any) -> tuple[str, str]:
    """Give the resolution of an array of dates or durations, and its time zone or ""."""
    values = _native(values)
    zone = getattr(values, "tz", None)
    return values.unit, "" if zone is None else _zone_name(zone)


def _zone_name(zone: datetime.tzinfo) -> str:
    """Give a name that pandas can read back, which dateutil's own names are not."""
    if (fixed := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(fixed))
    return re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(zone))


def as_fitted(name: str, values: Any, unit: str, zone: str) -> Any:
    """Give the same moments in a fit's resolution and time zone.

    A formula may count their ticks or read their hour, which depend on those. Unless both sides
    have a zone, there is nothing to convert by, so the times stand as they are written.
    """
    own_unit, own_zone = unit_and_zone(values)
    try:
        if zone and own_zone and zone != own_zone:
            values = _native(values).tz_convert(zone)
        return values if unit == own_unit else _native(values).as_unit(unit)
    # Dates out of bounds are a ValueError, and an unknown zone is a KeyError.
    except (ValueError, KeyError) as error:
        wanted = f"the resolution {unit!r}" + (f" and the time zone {zone}" if zone else "")
        raise InputError(
            f"Column {name!r} had {wanted} in the fit, and cannot be converted to that ({error}). "
            "Give it the fit's dtype, with NaT for any date that is only a code."
        ) from error


def _native(values: Any) -> Any:
    """Give pandas' own array in place of Arrow's."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    arrow = values.__arrow_array__()
    plain = arrow.to_pandas(date_as_object=False)
    zone = getattr(arrow.type, "tz", None)
    if zone is not None and plain.dt.tz is None:
        plain = plain.dt.tz_localize("UTC").dt.tz_convert(zone)
    return plain.array
