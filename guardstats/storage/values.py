"""Frozen dataclasses to JSON and plain arrays, and back.

Reading is led by the dataclasses' own annotations, so a file never names a class to build.
"""

import datetime
import math
import types
import typing
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.exceptions import InputError


def _stored_fields(kind: Any) -> list[str]:
    return [field.name for field in fields(kind) if field.metadata.get("stored", True)]


def encode(value: Any, arrays: list[Array]) -> Any:
    """Give JSON data, appending each array to `arrays` and referring to it by position."""
    if is_dataclass(value):
        return {name: encode(getattr(value, name), arrays) for name in _stored_fields(value)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, pd.Interval):
        return {"interval": encode([value.left, value.right, value.closed], arrays)}
    return _encode_scalar(value.item() if isinstance(value, np.generic) else value)


def _encode_scalar(value: Any) -> Any:
    match value:
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case datetime.datetime():
            return {"timestamp": value.isoformat()}
        case datetime.date():
            return {"date": value.isoformat()}
        case datetime.timedelta():
            return {"timedelta": pd.Timedelta(value).isoformat()}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case Decimal():
            return {"decimal": str(value)}
        case bytes():
            return {"bytes": value.hex()}
    raise InputError(
        f"{value!r} ({type(value).__name__}) cannot be saved. Use text, numbers or dates for "
        "domains and levels, and refit."
    )


_SCALARS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda pair: pd.Period(ordinal=pair[0], freq=pair[1]),
    "decimal": Decimal,
    "bytes": bytes.fromhex,
}


def _decode_plain(data: Any, arrays: list[Array]) -> Any:
    if isinstance(data, list):
        return tuple(_decode_plain(item, arrays) for item in data)
    if not isinstance(data, dict):
        return data
    ((tag, content),) = data.items()
    if tag == "array":
        return arrays[content]
    if tag == "dict":
        return {key: _decode_plain(item, arrays) for key, item in content.items()}
    if tag == "interval":
        return pd.Interval(*_decode_plain(content, arrays))
    return _SCALARS[tag](content)


def decode(kind: Any, data: Any, arrays: list[Array]) -> Any:
    """Build a value of the annotated type `kind`; raise TypeError if the data are of another."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if data is None else decode(arguments[0], data, arrays)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{n: decode(hints[n], data[n], arrays) for n in _stored_fields(kind)})
    if origin is tuple and isinstance(data, list):
        return tuple(decode(arguments[0], item, arrays) for item in data)
    if origin is dict:
        return {key: decode(arguments[1], item, arrays) for key, item in data["dict"].items()}
    value = _decode_plain(data, arrays)
    expected = np.ndarray if kind == Array else (int, float) if kind is float else origin or kind
    if kind is not Any and not isinstance(value, expected):
        raise TypeError(f"found {type(value).__name__} in place of {kind}")
    return value
