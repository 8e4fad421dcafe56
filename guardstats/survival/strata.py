"""``strata(stage)`` in a formula: a baseline hazard for each level.

A stratum is a set of steps of its own. So its factors are no term: they say which of the
baseline's columns a row fills.
"""

import ast
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.formula.evaluation import Factor, Value
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.specification import STRATA, Specification
from guardstats.data.formula.syntax import describe, parse
from guardstats.data.limits import MAX_INTERVALS
from guardstats.exceptions import InputError


def without_strata(specification: Specification) -> Specification:
    """Take them out of the terms, and give each of their columns a categorical factor."""
    factors, terms, more = list(specification.factors), list(specification.terms), []
    for i, factor in enumerate(specification.factors + specification.extra_factors):
        if STRATA not in describe(factor.code).functions:
            continue
        call: Any = parse(factor.code)
        is_alone = [term for term in terms + list(specification.specific) if i in term] == [(i,)]
        is_plain = isinstance(call, ast.Call) and ast.unparse(call.func) == STRATA
        if not (is_alone and is_plain and call.args and not call.keywords):
            raise InputError(
                f"{factor.name} must stand alone in the formula, as in 'time ~ x + strata(a, b)', "
                "and in no other argument. For a ratio in each stratum, add x:C(a)."
            )
        factors[i], *others = (_factor(ast.unparse(one), factor) for one in call.args)
        more += others
        terms.remove((i,))
    factors += more
    main = {describe(factors[term[0]].code).column for term in terms if len(term) == 1}
    for i in strata_factors(factors):
        if (name := describe(factors[i].code).column) and name in main:
            raise InputError(
                f"{name!r} is both a term and in strata(), where its baselines leave it no hazard "
                "ratio. Leave out one or the other."
            )
    return replace(specification, factors=tuple(factors), terms=tuple(terms))


def _factor(code: str, whole: Factor) -> Factor:
    used = [c for c in whole.columns if c in describe(code).variables] or whole.columns
    return Factor(f"{STRATA}({code})", f"C({code})", tuple(used))


def strata_factors(factors: Sequence[Factor]) -> list[int]:
    """Give their positions."""
    return [
        i
        for i, factor in enumerate(factors)
        if factor.name == STRATA + factor.code[1:] and factor.code.startswith("C(")
    ]


def read_strata(
    recipe: Recipe, values: Sequence[Value], in_target: Array
) -> tuple[list[tuple[Any, ...]], Array]:
    """Give the levels of each stratum that the target has, and each row's stratum or -1, (n,)."""
    if not (positions := strata_factors(recipe.factors)):
        return [], np.zeros(len(in_target), dtype=int)
    codes = np.column_stack([values[i].data for i in positions])
    distinct, strata = np.unique(codes, axis=0, return_inverse=True)
    is_own = np.bincount(strata[in_target], minlength=len(distinct)) > 0
    factors: list[Any] = [recipe.factors[i] for i in positions]
    if is_own.sum() > MAX_INTERVALS:
        raise InputError(
            f"{listing(f.name for f in factors)} gives {is_own.sum():,} strata; the limit is "
            f"{MAX_INTERVALS}, since each has a baseline. Merge levels."
        )
    levels = [
        tuple(f.levels[k] for f, k in zip(factors, own, strict=True)) for own in distinct[is_own]
    ]
    return levels, np.where(is_own, np.cumsum(is_own) - 1, -1)[strata]
