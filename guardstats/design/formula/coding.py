"""From factors to columns: patsy chooses the coding, and plain arrays record it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from guardstats._typing import Array
from guardstats.design.formula.evaluation import Factor, Value
from guardstats.design.limits import MAX_COLUMNS
from guardstats.exceptions import InputError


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


def fill_columns(
    out: Array, blocks: Sequence[TermColumns], values: Sequence[Value], places: Any
) -> None:
    """Write the blocks' columns into the first columns of `out`, with row i at `places[i]`.

    Reading in order and scattering is several times faster than gathering from many domains.
    """
    position = 0
    for block in blocks:
        if not block.factors:
            out[:, position : position + block.width] = 1 / block.width
            position += block.width
            continue
        data, where = [values[i].data for i in block.factors], places
        if all(contrast is not None for contrast in block.contrasts):
            # One column of codes is less to move than all the columns that it stands for.
            data, where = [placed(codes, places) for codes in data], slice(None)
        parts = [
            (d.T, slice(None)) if contrast is None else (contrast.T, d)
            for d, contrast in zip(data, block.contrasts, strict=True)
        ]
        # In patsy's order the first factor's columns vary fastest.
        for picks in itertools.product(*(range(len(table)) for table, _ in reversed(parts))):
            product: Any = None
            for (table, codes), j in zip(parts, reversed(picks), strict=True):
                piece = table[j][codes]
                product = piece if product is None else product * piece
            out[:, position][where] = product
            position += 1


def placed(values: Array, places: Any) -> Array:
    """Give a copy with value i at `places[i]`."""
    out = np.empty_like(values)
    out[places] = values
    return out
