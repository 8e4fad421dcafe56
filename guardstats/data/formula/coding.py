"""From factors to columns: those of A, and the extra ones that only the learners see.

patsy chooses the coding of A, and plain arrays record it.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from guardstats._typing import Array
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.columns.labels import is_shared
from guardstats.data.formula.evaluation import Factor, Value, learn
from guardstats.data.formula.specification import Specification, term_name
from guardstats.data.formula.syntax import describe
from guardstats.data.limits import MAX_COLUMNS, MAX_FEATURES
from guardstats.exceptions import InputError

# Beyond this, a raw code behind a term such as I(code == "E11") is left to that term.
_MAX_RAW_LEVELS = 30


@dataclass(frozen=True)
class TermColumns:
    """Adjacent columns of A: the row-wise products of some factors' columns.

    `contrasts` holds a levels × columns matrix for a categorical factor, and None otherwise. With
    no factor they are constant and add up to 1: the intercept, or the steps of a baseline hazard.
    """

    factors: tuple[int, ...]
    contrasts: tuple[Array | None, ...]
    term: tuple[int, ...]
    width: int


class _StandIn:
    """Shows patsy the type and the levels of a factor, so that it never scans the rows."""

    origin = None

    def __init__(self, position: int, factor: Factor, value: Value) -> None:
        self.position, self._name, self._value = position, factor.name, value

    def name(self) -> str:
        return self._name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        levels = self._value.levels
        if levels is None:
            return self._value.data[:1]
        return patsy.builtins.C(levels[:1], self._value.contrast, levels=levels)


def code_terms(
    terms: Sequence[tuple[int, ...]], factors: Sequence[Factor], values: Sequence[Value]
) -> tuple[tuple[TermColumns, ...], tuple[str, ...]]:
    """Give the blocks of A and the names of its columns, exactly as patsy would."""
    for term in terms:
        sizes = [max(len(values[i].levels or ()) - 1, 1) for i in term]
        _refuse_wide(int(np.prod(sizes, dtype=float)))
    stand_ins = [_StandIn(i, *pair) for i, pair in enumerate(zip(factors, values, strict=True))]
    patsy_terms = [patsy.Term([stand_ins[i] for i in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [patsy_terms], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, ValueError, IndexError) as error:
        raise InputError(
            f"The formula's terms cannot be coded: {error}. Check the contrasts against the "
            "levels that the target has."
        ) from error
    _refuse_wide(len(info.column_names))
    blocks = tuple(
        TermColumns(
            factors=tuple(f.position for f in part.factors),
            contrasts=tuple(
                part.contrast_matrices[f].matrix if f in part.contrast_matrices else None
                for f in part.factors
            ),
            term=tuple(sorted(f.position for f in term.factors)),
            width=part.num_columns,
        )
        for term, parts in info.term_codings.items()
        for part in parts
    )
    return blocks, tuple(info.column_names)


def _refuse_wide(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise InputError(
            f"The formula gives at least {n_columns:,} columns; the limit is {MAX_COLUMNS}. "
            "Drop terms or interactions, or merge levels."
        )


def fill_columns(out: Array, blocks: Sequence[TermColumns], values: Sequence[Value]) -> None:
    """Write the blocks' columns into the first columns of `out`."""
    position = 0
    for block in blocks:
        parts = [(values[i].data, c) for i, c in zip(block.factors, block.contrasts, strict=True)]
        widths = [(data if contrast is None else contrast).shape[1] for data, contrast in parts]
        for j in range(block.width):
            # In patsy's order the first factor's columns vary fastest.
            picks = np.unravel_index(j, widths, order="F") if parts else ()
            pieces = [
                data[:, k] if contrast is None else contrast[:, k][data]
                for (data, contrast), k in zip(parts, picks, strict=True)
            ]
            out[:, position + j] = math.prod(pieces) if parts else 1 / block.width
        position += block.width


@dataclass(frozen=True)
class Extra:
    """One extra term: its factors' values in the rows where `observed` is true."""

    names: tuple[str, ...]
    values: tuple[Value, ...]
    observed: Array
    is_surrogate: bool = False

    def _options(self) -> list[list[tuple[str, Value, int]]]:
        options = []
        for name, value in zip(self.names, self.values, strict=True):
            if value.levels is None:
                width = value.data.shape[1]
                labels = {j: name if width == 1 else f"{name}[{j}]" for j in range(width)}
            else:
                used = np.flatnonzero(value.used_levels()).tolist()
                used = used[1:] if len(used) == 2 and len(self.values) == 1 else used
                labels = {j: f"{name}[{value.levels[j]}]" for j in used}
            options.append([(label, value, j) for j, label in labels.items()])
        return options

    @property
    def width(self) -> int:
        """The number of columns, with the indicator of missing values."""
        product = np.prod([len(option) for option in self._options()], dtype=float)
        return int(product) + (not self.observed.all())

    def columns(self) -> Iterator[tuple[str, Array]]:
        """Yield named columns. A missing value gets the mean, and an indicator marks it."""
        for picks in itertools.product(*self._options()):
            pieces = [v.data[:, j] if v.levels is None else v.data == j for _, v, j in picks]
            known = np.prod(pieces, axis=0, dtype=float)
            filled = np.full(len(self.observed), known.mean())
            filled[self.observed] = known
            yield ":".join(label for label, _, _ in picks), filled
        if not self.observed.all():
            yield f"{':'.join(self.names)} is missing", ~self.observed


def extra_terms(
    specification: Specification,
    columns: Mapping[str, CleanColumn],
    rows: Array,
    clusters: Array | None = None,
) -> list[Extra]:
    """Evaluate the variables behind A that are not terms themselves, and the extra terms."""
    main = [specification.factors[term[0]] for term in specification.terms if len(term) == 1]
    shown = {f.columns[0] for f in main if describe(f.code).column is not None}
    behind = dict.fromkeys(c for f in specification.factors for c in f.columns if c not in shown)
    raw = [
        (Factor(name, f"Q({name!r})", (name,)),) for name in behind if _usable(columns[name], rows)
    ]
    present = {f.name for f in main} | {term[0].name for term in raw}
    auxiliary = [t for t in specification.auxiliary if len(t) > 1 or t[0].name not in present]
    stand_ins = {term_name(term) for term in specification.surrogates}
    others = [term for term in raw + auxiliary if term_name(term) not in stand_ins]
    given = columns, rows, specification.namespace, clusters
    extras = [evaluate_term(term, *given) for term in others] + [
        replace(evaluate_term(term, *given), is_surrogate=True) for term in specification.surrogates
    ]
    width = sum(extra.width for extra in extras)
    if width > MAX_FEATURES:
        raise InputError(
            f"auxiliary gives {width:,} columns, with any surrogates; the limit is "
            f"{MAX_FEATURES:,}. Drop terms or merge levels."
        )
    return extras


def encode_terms(
    specification: Specification, columns: Mapping[str, CleanColumn], rows: Array
) -> Array:
    """Code the formula's own terms as features, so that a missing value drops no row."""
    terms = [tuple(specification.factors[i] for i in term) for term in specification.terms if term]
    extras = [evaluate_term(term, columns, rows, specification.namespace) for term in terms]
    filled = [values for extra in extras for _, values in extra.columns()]
    return np.array(filled, dtype=float).reshape(len(filled), len(rows)).T


def _usable(source: CleanColumn, rows: Array) -> bool:
    if source.has_levels:
        return len(np.unique(source.values.codes[rows])) <= _MAX_RAW_LEVELS
    return source.kind != "date"


def evaluate_term(
    term: tuple[Factor, ...],
    columns: Mapping[str, CleanColumn],
    rows: Array,
    namespace: Mapping[str, Any],
    clusters: Array | None = None,
) -> Extra:
    """Evaluate a term in those of some `rows` that have its columns."""
    observed = np.ones(len(rows), dtype=bool)
    for name in {name for factor in term for name in factor.columns}:
        observed &= ~columns[name].missing[rows]
    names = tuple(factor.name for factor in term)
    if not observed.any():
        raise InputError(
            f"The auxiliary term or surrogate {term_name(term)!r} is always missing. Leave it out."
        )
    values = (learn(factor, columns, rows[observed], namespace)[1] for factor in term)
    holders = None if clusters is None else clusters[rows[observed]]
    return Extra(names, tuple(_without_rare_names(v, holders) for v in values), observed)


def _without_rare_names(value: Value, clusters: Array | None) -> Value:
    """Number the levels that few people hold, since the columns' names are saved with a fit."""
    if value.levels is None:
        return value
    shared = is_shared(value.data, len(value.levels), clusters)
    numbers = np.cumsum(value.used_levels() & ~shared)
    levels = [v if shared[j] else f"rare level {numbers[j]}" for j, v in enumerate(value.levels)]
    return replace(value, levels=levels)
