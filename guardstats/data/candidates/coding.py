"""The `candidates` argument as one sparse matrix, a column for each number and each level."""

import re
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.frames import aligned, column
from guardstats.data.columns.kinds import CleanColumn, clean_column
from guardstats.data.columns.labels import exact_floats, is_shared
from guardstats.data.columns.plausibility import missing_codes, refuse
from guardstats.data.formula.derived import Candidate, Feature, sparse_frame
from guardstats.data.formula.specification import Specification, as_table
from guardstats.data.inputs import Inputs
from guardstats.data.limits import MAX_CANDIDATES, MAX_LEVELS
from guardstats.data.sample.rows import RowArguments
from guardstats.exceptions import InputError

Offered = dict[Any, pd.Series]
IN_FORMULA, NOT_IN_TARGET = "in the formula", "missing in the target"
UNVARYING = "constant in the target"
# A number that is at its median in all but this share of the rows is taken to be there if missing.
_RARE = 0.1
_UNLIKELY = 1e-4
# With so many gaps in the sources, a missing category is a level of its own.
_LEAST_GAPS = 10
# Fewer rows than these can all differ by chance: in whole numbers, and in labels.
_ID_NUMBERS, _ID_LABELS = 200, 30
# 1993-01-31, 31/01/93 and 31Jan1993, with any time after them.
_DATE = re.compile(
    r"((19|20)\d\d[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d|\d\d?/\d\d?/\d\d"
    r"|\d\d?[- ]?[A-Za-z]{3}[- ]?(19|20)?\d\d)($|[ T:])"
)
# Only a column that ends in one of these is searched for codes for missing values.
_CODES = [sign * (10**k - 1) for k in range(1, 7) for sign in (-1, 1) if (k, sign) != (1, 1)]


def read_candidates(
    given: Any, specification: Specification, row_args: RowArguments
) -> Offered | None:
    """Give each candidate's column: named in the data, or for a model of arrays, given whole."""
    if given is None:
        return None
    row_args.outcome.check_candidates()
    if set(row_args.verified) - set(specification.outcome.columns):
        raise InputError("verified cannot go with candidates. Put the terms in the formula.")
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


@dataclass(frozen=True)
class Coded:
    """`matrix`, (rows of the data, features), holds each feature less its median in `centers`.

    The features are in order of name. Rows that take no part are zero.
    """

    candidates: tuple[Candidate, ...]
    features: list[Feature]
    centers: Array
    matrix: Any
    findings: list[str]


def lacked_beyond_chance(share: Any, n_rows: Any) -> Any:
    """Say whether so many rows would hardly all lack a value that has this share elsewhere."""
    return (1 - share) ** n_rows < _UNLIKELY


def code_candidates(offered: Offered, inputs: Inputs) -> Coded:
    """Code the candidates in the rows of a model."""
    coder = _Coder(inputs)
    in_formula = {*inputs.recipe.kinds, *inputs.recipe.offsets.values()}
    found = {
        name: Candidate(name, reason=IN_FORMULA) if name in in_formula else coder.add(name, series)
        for name, series in sorted(offered.items(), key=lambda item: str(item[0]))
    }
    if len(coder.features) > 2 * MAX_CANDIDATES:
        raise InputError(
            f"The candidates' levels make {len(coder.features):,} columns; the limit is "
            f"{2 * MAX_CANDIDATES:,}. Merge rare levels."
        )
    starts = np.cumsum([0, *map(len, coder.places)], dtype=np.int32)
    places = np.concatenate([starts[:0], *coder.places], dtype=np.int32)
    entries = np.concatenate([[], *coder.values]), places, starts
    matrix = sparse.csc_array(entries, shape=(len(coder.domain), len(coder.features)))
    candidates = tuple(found[name] for name in offered)
    return Coded(candidates, coder.features, np.array(coder.centers), matrix, coder.findings)


class _Coder:
    """Gathers the features' entries. A number is held as the rows where it is not zero."""

    def __init__(self, inputs: Inputs) -> None:
        self.domain, self.units = np.full((2, inputs.n_rows), -1)
        for k, (own, domain) in enumerate(zip(inputs.rows, inputs.study.domains, strict=True)):
            self.domain[own], self.units[own] = k, domain.units
        self.rows, self.n_target = np.flatnonzero(self.domain >= 0), len(inputs.rows[0])
        self.trust = inputs.recipe.trust
        self.features: list[Feature] = []
        self.centers: list[float] = []
        self.places: list[Array] = []
        self.values: list[Array] = []
        self.findings: list[str] = []

    def add(self, name: Any, series: pd.Series) -> Candidate:
        array = series.array
        is_sparse = isinstance(array, pd.arrays.SparseArray) and array.dtype.kind in "fiub"
        if is_sparse and array.fill_value == 0:
            stored = exact_floats(pd.Index(array.sp_values))
            return self._number(name, array.sp_index.indices, stored)
        cleaned = _clean(name, series)
        if (labels := cleaned.labels) is not None:
            self.findings += labels.findings(repr(name), self.domain >= 0)
            if cleaned.has_levels:
                refuse(name, labels.near_twins(repr(name), self.domain >= 0), self.trust)
        if cleaned.has_levels:
            return self._category(name, cleaned)
        values = cleaned.numbers
        known = values[self.rows][~cleaned.missing[self.rows]]
        # A pivot table of codes has gaps for zeros, and so has a sparse frame from pandas 3.
        has_gaps = 0 < len(known) < len(self.rows)
        is_listing = has_gaps and (
            (is_sparse and known.all() and len(known) < len(values) / 2)
            or self._lists_ones(values[self.rows], known)
        )
        if is_listing:
            self.findings.append(
                f"{name!r} is never 0 in some domain, so it is taken as 0 where it is missing"
            )
            values = np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
        places = np.flatnonzero(values)
        return self._number(name, places, values[places], 0.0 if is_listing else None)

    def _lists_ones(self, values: Array, known: Array) -> bool:
        """Say whether a flag is only 1 or missing: everywhere, or beyond chance in one domain."""
        if not np.isin(known, (0, 1)).all():
            return False
        zeros, ones, gaps = (
            np.bincount(self.domain[self.rows], rows)
            for rows in (values == 0, values == 1, np.isnan(values))
        )
        lacks_zeros = lacked_beyond_chance(1 - known.mean(), ones[(zeros == 0) & (gaps > 0)])
        return bool(known.all() or lacks_zeros.any())

    def _append(self, feature: Feature, center: float, places: Array, values: Array) -> None:
        self.features.append(feature)
        self.centers.append(center)
        self.places.append(places[values != 0].astype(np.int32))
        self.values.append(values[values != 0])

    def _number(
        self, name: Any, places: Array, values: Array, fill: float | None = None
    ) -> Candidate:
        in_use = self.domain[places] >= 0
        places, values = places[in_use], values[in_use]
        missing = np.isnan(values)
        if np.isinf(values).any():
            raise InputError(
                f"The candidate {name!r} is infinite in {np.isinf(values).sum():,} row(s). Correct "
                "those values, or set them to NaN."
            )
        if (self.domain[places[missing]] == 0).sum() == self.n_target:
            return Candidate(name, reason=NOT_IN_TARGET)
        if np.isin([np.nanmin(values, initial=0), np.nanmax(values, initial=0)], _CODES).any():
            refuse(name, missing_codes(name, values), self.trust)
        n_known, center = len(self.rows) - missing.sum(), 0.0
        if (~missing).sum() >= n_known / 2:
            every = np.zeros(len(self.domain))
            every[places] = values
            places, values = self.rows, every[self.rows]
            missing = np.isnan(values)
            self._check_numbering(name, values[~missing], self.domain[places[~missing]])
            center = float(np.median(values[~missing]))
        values = values - center
        if not values[~missing].any():
            return Candidate(name, reason="constant")
        if fill is None:
            is_rare = np.count_nonzero(values[~missing]) < _RARE * n_known
            fill = center if is_rare else center + float(values[~missing].sum() / n_known)
        values[missing] = fill - center
        self._append(Feature(name, fill=fill), center, places, values)
        return Candidate(name)

    def _check_numbering(self, name: Any, values: Array, domain: Array) -> None:
        """Refuse whole numbers that count the rows."""
        if len(values) < _ID_NUMBERS or (values[:_ID_NUMBERS] % 1).any():
            return
        own = [values[domain == k] for k in np.unique(domain)]
        if any(len(np.unique(v)) < len(v) for v in own):
            return
        if np.ptp(values) < 2 * len(values) or all((np.diff(v) > 0).all() for v in own):
            raise _an_id(name, "numbers the rows")

    def _category(self, name: Any, cleaned: CleanColumn) -> Candidate:
        rows = self.rows[~cleaned.missing[self.rows]]
        if not (self.domain[rows] == 0).any():
            return Candidate(name, reason=NOT_IN_TARGET)
        codes = cleaned.values.codes[rows]
        used, places = np.unique(codes, return_inverse=True)
        levels, is_complete = cleaned.values.categories[used].tolist(), len(rows) == len(self.rows)
        if len(used) > _ID_LABELS and np.mean([bool(_DATE.match(str(v))) for v in levels]) > 0.9:
            raise _a_date(name)
        if len(used) > max(len(rows) / 2, _ID_LABELS):
            raise _an_id(name, f"has {len(used):,} levels in {len(rows):,} rows")
        ours, theirs = places[self.domain[rows] == 0], places[self.domain[rows] > 0]
        if len(used) > MAX_LEVELS and np.isin(ours, theirs).mean() < _RARE:
            raise _an_id(name, f"has {len(used):,} levels, and the sources lack the target's")
        if is_complete and len(used) == 1:
            return Candidate(name, reason="constant")
        shared = is_shared(places, len(used), self.units[rows])
        levels = [level if shared[i] else None for i, level in enumerate(levels)]
        kept = [i for i in self._levels_to_keep(name, levels, ours, theirs) if shared[i]]
        if not kept:
            return Candidate(name, reason="only rare levels")
        every, fills = cleaned.values.codes[self.rows], self._fills(name, levels, places, rows)
        # Of two levels that fill every row, the first is the reference.
        for i in kept[1 if is_complete and len(kept) == len(used) == 2 else 0 :]:
            values = np.where(cleaned.missing[self.rows], fills[i], every == used[i])
            center = float(values.mean() > 0.5)
            self._append(
                Feature(name, levels[i], float(fills[i])), center, self.rows, values - center
            )
        return Candidate(name, tuple(levels[i] for i in kept) + (() if shared.all() else (None,)))

    def _levels_to_keep(self, name: Any, levels: list[Any], ours: Array, theirs: Array) -> Array:
        """Give all places in `levels`; or the target's alone, if it seems to spell them otherwise.

        That is if it and the sources each have a common level that the other lacks.
        """
        one, other = (np.bincount(places, minlength=len(levels)) for places in (ours, theirs))
        alone = [
            (other == 0) & (one > _RARE * len(ours)),
            (one == 0) & lacked_beyond_chance(other / max(len(theirs), 1), len(ours)),
        ]
        if not all(mask.any() for mask in alone):
            return np.arange(len(levels))
        own, lent = (_named(levels, mask) for mask in alone)
        self.findings.append(
            f"{name!r} has {own} in the target alone and {lent} in the sources alone, so "
            "nothing is borrowed for those: if they mean the same, recode them"
        )
        return np.flatnonzero(one)

    def _fills(self, name: Any, levels: list[Any], places: Array, rows: Array) -> Array:
        """Give each level's indicator for a missing value, from its `places` in the known `rows`.

        That is 0 if the sources have gaps from which to learn what they mean. Otherwise it is the
        level's share: of all rows, or of the levels that the target seems to leave blank.
        """
        sizes = np.bincount(self.domain[self.rows])
        known = np.bincount(self.domain[rows], minlength=len(sizes))
        if (sizes - known)[1:][known[1:] > 0].sum() >= _LEAST_GAPS:
            return np.zeros(len(levels))
        shares = np.bincount(places) / len(places)
        unseen = ~np.isin(np.arange(len(levels)), places[self.domain[rows] == 0])
        blank = unseen & lacked_beyond_chance(shares, known[0])
        if blank.any() and sizes[0] - known[0] > sizes[0] * shares[blank].sum() / 2:
            names = _named(levels, blank)
            self.findings.append(
                f"the target has no {names} in {name!r}, so a gap is taken for that"
            )
            shares = shares * blank / shares[blank].sum()
        return np.where(np.abs(shares - 0.5) > 0.5 - _RARE, shares.round(), shares)


def _named(levels: list[Any], marks: Array) -> str:
    return listing((v for v in compress(levels, marks) if v is not None), 3) or "rare levels"


def _clean(name: Any, series: pd.Series) -> CleanColumn:
    try:
        cleaned = clean_column(str(name), series)
    except InputError as error:
        advice = f"write C({name})", "use .astype('category')"
        raise InputError(f"candidates: {str(error).replace(*advice)}") from None
    if cleaned.kind == "date":
        raise _a_date(name)
    return cleaned


def _a_date(name: Any) -> InputError:
    return InputError(
        f"The candidate {name!r} is a date or a duration. Convert it to a number, or take it out "
        "of candidates."
    )


def _an_id(name: Any, evidence: str) -> InputError:
    return InputError(
        f"The candidate {name!r} {evidence}, so it seems to be an id. Take it out of candidates; "
        "if it marks clusters, pass it as groups=."
    )
