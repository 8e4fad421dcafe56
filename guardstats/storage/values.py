"""Plain values to JSON and numbered arrays, and back. A file never names a class to build."""

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.exceptions import InputError


def encode(value: Any, arrays: list[Array]) -> Any:
    """Give JSON data, appending each array to `arrays` and referring to it by position."""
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


def decode(data: Any, arrays: list[Array]) -> Any:
    """Undo `encode`. Format 1 also has bare objects, all with several keys."""
    if isinstance(data, list):
        return tuple(decode(item, arrays) for item in data)
    if not isinstance(data, dict):
        return data
    tagged: dict[str, Any] = data if len(data) == 1 else {"dict": data}
    ((tag, content),) = tagged.items()
    if tag == "array":
        return arrays[content]
    if tag == "dict":
        return {key: decode(item, arrays) for key, item in content.items()}
    if tag == "interval":
        return pd.Interval(*decode(content, arrays))
    return _SCALARS[tag](content)
