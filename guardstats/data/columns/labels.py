"""Values as they were typed: exact numbers, and labels as codes and levels."""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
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
# So many values never become levels, so their order is of no use, and sorting them is slow.
MANY_LEVELS = 10_000
# A level that fewer people hold may tell who they are, so nothing that is saved names it.
MIN_HOLDERS = 3
PLACEHOLDER = re.compile(r"[.?*-]+|\.[a-z_]|#?n[/.]?a\.?|nan|nat|null|<na>", re.IGNORECASE)
_INITIALS = re.compile("(?!N[AO])[A-Z]{2}|EMEA|APAC")
_PUNCTUATION = str.maketrans("‐‑‒–—−‘’`", "------'''")
INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"
BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001)))) + INVISIBLE
_UNSEEN = dict.fromkeys(map(ord, INVISIBLE))
# Latin accents, spaces but for those between digits, a hyphen between words, and a closing stop.
_IGNORED = re.compile(r"[\u0300-\u036f]|(?<!\d) | (?!\d)|(?<=[a-z])[-_](?=[a-z])|[.,;。]+$")


def shortest_decimals(single: Array) -> Array:
    """Widen float32, so that 5.7 stays 5.7 rather than becoming 5.6999998.

    At most one point of a decimal grid that is coarser than float32 rounds to a given float32.
    A value that is no such point was computed, not typed, and is widened as it is.
    """
    wide = single.astype(np.float64)
    scale = _STEPS[single.view(np.int32) >> 23 & 255]
    typed = np.rint(wide * scale) / scale
    return np.where(typed.astype(np.float32) == single, typed, wide)


def exact_floats(values: Any) -> Array:
    """Give a Series or an Index of any float dtype as float64, with NaN where it is missing."""
    dtype = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
    if dtype == np.float32:
        return shortest_decimals(values.to_numpy(dtype=np.float32, na_value=np.nan))
    wide = values.to_numpy(dtype=np.float64, na_value=np.nan)
    zeros = wide == _SAS_ZERO
    return np.where(zeros, 0.0, wide) if zeros.any() else wide


@dataclass(frozen=True)
class Labels:
    """Each row's place among `levels`, or -1. `blank` marks the rows that held blank text."""

    codes: Array
    levels: list[Any]
    blank: Array | None = None

    def findings(self, name: str, rows: Array) -> list[str]:
        """Count the blanks among the rows that a mask picks."""
        n_blank = 0 if self.blank is None else int((self.blank & rows).sum())
        return [f"{name} is blank in {n_blank:,} row(s), which count as missing"] if n_blank else []

    def _texts(self, rows: Array) -> dict[str, int]:
        counts = np.bincount(self.codes[rows] + 1, minlength=len(self.levels) + 1)[1:].tolist()
        return {v: n for v, n in zip(self.levels, counts, strict=False) if n and isinstance(v, str)}

    def placeholders(self, name: str, rows: Array, known: Collection[str] = ()) -> Iterator[str]:
        """Describe text such as "nan" or "." among those rows, unless it is `known`."""
        counts = self._texts(rows)
        for text in (
            t for t in counts if len(t) < 9 and PLACEHOLDER.fullmatch(t) and t not in known
        ):
            # A minus beside a plus is a test result, and NA beside EU is a region.
            is_sign = not text.strip("-") and "+" in counts
            if not is_sign and not (text == "NA" and any(map(_INITIALS.fullmatch, counts))):
                yield (
                    f"{name} is {text!r} in {counts[text]:,} row(s). If that means missing, set it "
                    "to NaN"
                )

    def near_twins(
        self, name: str, rows: Array, known: Collection[str] = (), *, ids: bool = False
    ) -> Iterator[str]:
        """Describe labels that are nearly each other, or a `known` one. Ids differ only by case.

        Those that are all known are meant to differ. No label of a few rows is quoted.
        """
        counts, groups = self._texts(rows), defaultdict(list)
        reduce = str.casefold if ids or len(counts) > MANY_LEVELS else spelling
        for text in dict.fromkeys([*known, *counts]):
            groups[reduce(text)].append(text)
        for group in groups.values():
            if len(group) > 1 and any(text not in known for text in group):
                shown = [v for v in group if v in known or counts[v] >= MIN_HOLDERS]
                rare = f"{len(group) - len(shown)} rare label(s)" if shown != group else ""
                both = " and ".join(filter(None, (listing(shown), rare)))
                yield (
                    f"{name} has {both}, which differ only by case, accents or punctuation. If "
                    "they are the same, spell them alike"
                )


def is_shared(codes: Array, n_levels: int, clusters: Array | None = None) -> Array:
    """Mark the levels that enough people hold. A cluster's rows count once, and -1 is no level."""
    held = codes[codes >= 0].astype(np.int64)
    if clusters is not None:
        held = pd.unique(clusters[codes >= 0].astype(np.int64) * n_levels + held) % max(n_levels, 1)
    return np.bincount(held, minlength=n_levels) >= MIN_HOLDERS


def normal_form(text: str) -> str:
    """Give what one label has in common with itself in any Unicode form, and with any spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_UNSEEN))
    return " ".join(text.split())


def spelling(text: str) -> str:
    """Reduce text further, to what two spellings that may be one label have in common."""
    text = unicodedata.normalize("NFKD", normal_form(text)).casefold()
    return _IGNORED.sub("", text.translate(_PUNCTUATION))


def _tidied(labels: list[Any], known: Iterable[str]) -> list[Any]:
    """Write the labels that share a normal form in one way: as `known`, or else most plainly."""
    exact = dict.fromkeys(known)
    forms = {v: normal_form(v) for v in labels if isinstance(v, str) and v not in exact}
    chosen = {form: form for text, form in forms.items() if text == form}
    for text in sorted(text for text, form in forms.items() if text != form):
        chosen.setdefault(forms[text], unicodedata.normalize("NFC", text.strip(BLANKS)))
    chosen |= {normal_form(text): text for text in exact}
    return [chosen[forms[v]] if v in forms else v for v in labels]


def plain(value: Any) -> Any:
    """Turn a numpy scalar into the Python value that prints as the user wrote it."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.float32):
        return shortest_decimals(np.array([value])).item()
    if isinstance(value, float | np.floating):
        return 0.0 if value == _SAS_ZERO else float(value)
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
    """Say whether a label is bytes or blank."""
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


def read_labels(
    series: pd.Series, *, verbatim: bool = False, known: Iterable[str] | None = ()
) -> Labels:
    """Code a column of the data. Unless `verbatim`, bytes become text, and blanks missing.

    Stray spaces and Unicode forms are tidied too, toward any `known` spellings; but not for None.
    """
    codes, levels = factorize(series)
    if verbatim:
        return Labels(codes, levels)
    texts = [decoded(v) for v in levels]
    texts = texts if known is None else _tidied(texts, known)
    blank = np.array([*map(is_raw, texts), False])
    if texts == levels and not blank.any():
        return Labels(codes, levels)
    kept = pd.Series(texts, dtype=object).mask(blank[:-1])
    inner, merged = factorize(kept)
    if isinstance(dtype := series.dtype, pd.CategoricalDtype) and (
        dtype.ordered or not dtype.categories.is_monotonic_increasing
    ):
        # A level keeps its own place, and does not take that of a stray copy.
        intact = {new for old, new in zip(levels, texts, strict=True) if old == new}
        pairs = zip(levels, texts, inner.tolist(), strict=True)
        order = list(
            dict.fromkeys(i for a, b, i in pairs if i >= 0 and (a == b or b not in intact))
        )
        inner, merged = recode(inner, order, len(merged)), [merged[i] for i in order]
    return Labels(np.append(inner, -1)[codes], merged, blank[codes] if blank.any() else None)


def place_of(wanted: Any, labels: Sequence[Any]) -> int:
    """Locate a domain, or give -1: numbers match by value, and dates in any of their spellings."""
    wanted = decoded(plain(wanted))
    if np.ndim(wanted) == 0 or isinstance(wanted, tuple):
        for position, label in enumerate(labels):
            if wanted is not pd.NA and (decoded(label) == wanted or _same_date(label, wanted)):
                return position
    if isinstance(wanted, str):
        forms = [normal_form(label) if isinstance(label, str) else None for label in labels]
        return forms.index(normal_form(wanted)) if normal_form(wanted) in forms else -1
    return -1


def _same_date(label: Any, wanted: Any) -> bool:
    if not isinstance(wanted, str | datetime.date):
        return False
    try:
        if isinstance(label, pd.Period):
            return bool(label == pd.Period(wanted, freq=label.freqstr))
        if not isinstance(label, datetime.date):
            return False
        have, want = pd.Timestamp(label), pd.Timestamp(wanted)
        # A time without a zone means the clock time in the column's.
        return have == want or (want.tz is None and have.tz_localize(None) == want)
    except ValueError:
        return False
