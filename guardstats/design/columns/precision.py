"""The numbers that were typed, recovered from the way that a file stored them."""

from typing import Any

import numpy as np

from guardstats._typing import Array

# pandas reads the zero of a SAS transport file as this number.
_SAS_ZERO = 16.0**-65
# For each exponent of a float32, the inverse of the finest decimal step above its spacing.
_STEPS = 10.0 ** np.clip(np.floor((150 - np.arange(256)) * np.log10(2)), 0, 22)
_CHUNK_ROWS = 16_384


def shortest_decimals(single: Array) -> Array:
    """Widen float32, so that 5.7 stays 5.7 rather than becoming 5.6999998.

    At most one point of a decimal grid that is coarser than float32 rounds to a given float32.
    A value that is no such point was computed, not typed, and is widened as it is.
    """
    wide = single.astype(np.float64)
    for start in range(0, len(single), _CHUNK_ROWS):
        narrow, part = single[start : start + _CHUNK_ROWS], wide[start : start + _CHUNK_ROWS]
        scale = _STEPS[(narrow.view(np.int32) >> 23 & 255).astype(np.intp)]
        typed = np.rint(part * scale) / scale
        part[:] = np.where(typed.astype(np.float32) == narrow, typed, part)
    return wide


def exact_floats(values: Any) -> Array:
    """Give a Series or an Index of any float dtype as float64, with NaN where it is missing."""
    dtype = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
    if dtype == np.float32:
        return shortest_decimals(values.to_numpy(dtype=np.float32, na_value=np.nan))
    wide = values.to_numpy(dtype=np.float64, na_value=np.nan)
    zeros = wide == _SAS_ZERO
    return np.where(zeros, 0.0, wide) if zeros.any() else wide


def exact_float(value: float | np.floating[Any]) -> float:
    """Do the same for one number."""
    if isinstance(value, np.float32):
        return shortest_decimals(np.array([value])).item()
    return 0.0 if value == _SAS_ZERO else float(value)
