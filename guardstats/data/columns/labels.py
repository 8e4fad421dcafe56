"""Values as they were typed: exact numbers, and labels as codes and levels."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from patsy.util import SortAnythingKey

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.exceptions import InputError

# pandas reads the zero of a SAS transport file as this number.
_SAS_ZERO = 16.0**-65
# For each exponent of a float32, the inverse of the finest decimal step above its spacing.
_STEPS = 10.0 ** np.clip(np.floor((150 - np.arange(256)) * np.log10(2)), 0, 22)
_CHUNK_ROWS = 16_384
# So many values never become levels, so their order is of no use, and sorting them is slow.
MANY_LEVELS = 10_000
# A level that fewer people hold may tell who they are, so nothing that is saved names it.
MIN_HOLDERS = 3
PLACEHOLDER = re.compile(r"[.?*-]+|\.[a-z_]|#?n[/.]?a\.?|nan|nat|null|<na>", re.IGNORECASE)
_PUNCTUATION = str.maketrans("‐‑‒–—−‘’`", "------'''")
# Latin accents, invisible characters, spaces, a hyphen between words, and a closing stop.
_IGNORED = re.compile(
    r"[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff\s]|(?<=[a-z])[-_](?=[a-z])|[.,;。]+\s*$"
)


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


@dataclass(frozen=True)
class Labels:
    """Each row's place among `levels`, or -1. `blank` marks the rows that held blank text."""

    codes: Array
    levels: list[Any]
    blank: Array | None = None

    def findings(
        self, name: str, rows: Array, clusters: Array | None = None, *, ids: bool = False
    ) -> list[str]:
        """Describe what is doubtful among the rows that a mask picks, quoting no rare level."""
        n_blank = 0 if self.blank is None else int((self.blank & rows).sum())
        found = []
        if n_blank:
            found.append(f"{name} is blank in {n_blank:,} row(s), which count as missing")
        texts = [v for v in self.levels if isinstance(v, str)]
        # Ids are too many to compare, and may well differ only by case.
        compared = not ids and len(texts) <= MANY_LEVELS
        if _placeholders(texts) or (compared and _similar(texts)):
            counts = np.bincount(self.codes[rows] + 1, minlength=len(self.levels) + 1)[1:]
            used = {v: n for v, n in zip(self.levels, counts, strict=True) if n}
            texts = [v for v in used if isinstance(v, str)]
            found += [
                f"{name} is {v!r} in {used[v]:,} row(s), which is taken as a value: if it means "
                "missing, set it to NaN"
                for v in _placeholders(texts)
            ]
            shared = is_shared(np.where(rows, self.codes, -1), len(self.levels), clusters)
            quotable = set(compress(self.levels, shared))
            found += [
                f"{name} has {_quoted(group, quotable)}, which differ only by case, spaces, "
                "punctuation or Unicode form, and are kept apart"
                for group in _similar(texts if compared else [])
            ]
        return list(dict.fromkeys(found))


def is_shared(codes: Array, n_levels: int, clusters: Array | None = None) -> Array:
    """Mark the levels that enough people hold. A cluster's rows count once, and -1 is no level."""
    held = codes[codes >= 0].astype(np.int64)
    if clusters is not None:
        held = pd.unique(clusters[codes >= 0].astype(np.int64) * n_levels + held) % max(n_levels, 1)
    return np.bincount(held, minlength=n_levels) >= MIN_HOLDERS


def _quoted(texts: list[str], quotable: set[Any]) -> str:
    shown = [text for text in texts if text in quotable]
    rare = f"{len(texts) - len(shown)} rare level(s)" if len(shown) < len(texts) else ""
    return " and ".join(filter(None, (listing(shown), rare)))


def _placeholders(texts: list[str]) -> list[str]:
    found = [t for t in texts if len(t) < 9 and PLACEHOLDER.fullmatch(t.strip())]
    # A minus beside a plus is a test result.
    return [t for t in found if t.strip("- ") or "+" not in texts]


def _similar(texts: list[str]) -> list[list[str]]:
    groups = defaultdict(list)
    for text in texts:
        groups[spelling(text)].append(text)
    return [group for group in groups.values() if len(group) > 1]


def spelling(text: str) -> str:
    """Reduce text to what two spellings of one label have in common."""
    return _IGNORED.sub("", unicodedata.normalize("NFKD", text).casefold().translate(_PUNCTUATION))


def plain(value: Any) -> Any:
    """Turn a numpy scalar into the Python value that prints as the user wrote it."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, float | np.floating):
        return exact_float(value)
    return value.item() if isinstance(value, np.generic) else value


def decoded(value: Any) -> Any:
    """Turn bytes, which ``pd.read_sas`` gives by default, into text."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError as error:
        raise InputError(
            "The data hold bytes that are not UTF-8. Read the file with encoding=, as in "
            "pd.read_sas(path, encoding='latin-1'), or convert the column with .str.decode()."
        ) from error


def is_raw(value: Any) -> bool:
    """Say whether `read_labels` would change a label."""
    return isinstance(value, bytes) or (isinstance(value, str) and not value.strip())


def factorize(values: Any) -> tuple[Array, list[Any]]:
    """Give codes, -1 for missing, and the sorted levels; a categorical keeps its own order."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        return categorical.codes, _as_list(categorical.categories)
    codes, uniques = pd.factorize(values)
    levels = _as_list(uniques)
    if len(levels) > MANY_LEVELS and not isinstance(levels[0], np.floating):
        return codes, levels
    levels = [plain(v) for v in levels]
    try:
        order = sorted(range(len(levels)), key=levels.__getitem__)
    except TypeError:
        order = sorted(range(len(levels)), key=lambda i: SortAnythingKey(levels[i]))
    return recode(codes, order, len(levels)), [levels[i] for i in order]


def _as_list(uniques: Any) -> list[Any]:
    return (exact_floats(pd.Index(uniques)) if uniques.dtype.kind == "f" else uniques).tolist()


def recode(codes: Array, order: Any, n_levels: int) -> Array:
    """Renumber codes by their place in `order`; any other becomes -1."""
    position = np.full(n_levels + 1, -1, dtype=np.int32)
    position[order] = np.arange(len(order))
    return position[codes]


def read_labels(series: pd.Series, *, verbatim: bool = False) -> Labels:
    """Code a column of the data. Unless `verbatim`, bytes become text, and blanks missing."""
    codes, levels = factorize(series)
    if verbatim or not any(map(is_raw, levels)):
        return Labels(codes, levels)
    texts = [decoded(v) for v in levels]
    blank = np.array([*map(is_raw, texts), False])
    kept = pd.Series(texts, dtype=object).mask(blank[:-1])
    keeps_order = isinstance(series.dtype, pd.CategoricalDtype)
    inner, merged = pd.factorize(kept) if keeps_order else factorize(kept)
    return Labels(np.append(inner, -1)[codes], list(merged), blank[codes])
