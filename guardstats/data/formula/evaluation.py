"""Evaluating one factor, remembering enough to do it on new rows, and trying it for pitfalls."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import _CategoricalBox
from patsy.state import Standardize
from scipy import special

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.kinds import CleanColumn, clean_column
from guardstats.data.columns.labels import Labels, factorize, spelling
from guardstats.data.formula.syntax import POWER_ADVICE, Expression, describe
from guardstats.data.limits import MAX_LEVELS
from guardstats.exceptions import InputError, UnsafeFormulaError

_TAIL_ROWS = 1_000


class _Standardize(Standardize):
    """patsy's transform, without its Python loop over the rows."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        values = np.asarray(x, dtype=float).reshape(len(x), -1)
        self.current_n = len(values)
        self.current_mean = values.mean(axis=0)
        self.current_M2 = values.var(axis=0) * len(values)


_standardize = patsy.stateful_transform(_Standardize)
LINKS = {"logit": special.logit, "expit": special.expit}
DEFAULTS = {"np": np, "pd": pd, "standardize": _standardize, "scale": _standardize} | LINKS


@dataclass(frozen=True)
class Factor:
    """A factor with what it learned from the data: spline knots, means, levels.

    `own_links` names any `logit` or `expit` in it that was the caller's own.
    """

    name: str
    code: str
    columns: tuple[str, ...]
    transforms: dict[str, dict[str, Any]] = field(default_factory=dict)
    levels: tuple[Any, ...] | None = None
    row_wise: bool = True
    own_links: tuple[str, ...] = ()


def computed_columns(factors: Iterable[Factor]) -> set[str]:
    """Give the columns that some factor computes with, rather than taking them as they are."""
    return {c for f in factors if describe(f.code).column is None for c in f.columns}


def known_labels(name: str, factors: Iterable[Factor], namespace: Mapping[str, Any]) -> list[str]:
    """Give the spellings in which factors expect a column: their levels, and the text they use."""
    found: list[Any] = []
    for factor in (factor for factor in factors if name in factor.columns):
        expression = describe(factor.code)
        found += [*(factor.levels or () if expression.column else ()), *expression.texts]
        for value in (namespace.get(variable) for variable in expression.variables):
            is_many = isinstance(value, list | tuple | set | frozenset | dict)
            found += sorted(value, key=str) if is_many else [value]  # type: ignore[arg-type]
    return [value for value in found if isinstance(value, str) and value.strip()]


def clean_for(
    name: str,
    series: pd.Series,
    factors: Sequence[Factor],
    namespace: Mapping[str, Any],
    *,
    tidy: bool = True,
) -> CleanColumn:
    """Clean a column as the factors that use it call for."""
    uses = [describe(factor.code) for factor in factors if name in factor.columns]
    return clean_column(
        name,
        series,
        as_levels=any(use.treats_as_levels for use in uses),
        verbatim=any(use.verbatim for use in uses),
        known=known_labels(name, factors, namespace) if tidy else None,
    )


def label_faults(
    name: str, labels: Labels, rows: Array, uses: list[Expression], known: list[str]
) -> Iterator[str]:
    """Describe text for missing, and near twins, unless the formula's `uses` deal with them."""
    yield from labels.placeholders(repr(name), rows, known)
    if all(use.only_matches for use in uses):
        # Two spellings of a label that nothing asks for do no harm.
        asked = set(map(spelling, known))
        is_asked = [isinstance(v, str) and spelling(v) in asked for v in labels.levels]
        rows = rows & np.array([*is_asked, False])[labels.codes]
    if not all(use.edits_text for use in uses):
        yield from labels.near_twins(repr(name), rows, known)


@dataclass(frozen=True)
class Value:
    """A factor's values: an n × k matrix, or codes into `levels`."""

    data: Array
    levels: list[Any] | None = None
    contrast: Any = None

    def used_levels(self, rows: Any = slice(None)) -> Array:
        """Mark the levels that occur in some rows."""
        return np.bincount(self.data[rows], minlength=len(self.levels or ())) > 0

    def recoded(self, levels: Any) -> "Value":
        """Express the codes in other levels, with -1 for a value that is not among them."""
        position = {level: i for i, level in enumerate(levels)}
        table = np.array([position.get(v, -1) for v in self.levels or ()], dtype=np.int32)
        return Value(table[self.data], list(levels), self.contrast)


def learn(
    factor: Factor, columns: Mapping[str, CleanColumn], rows: Array, namespace: Mapping[str, Any]
) -> tuple[Factor, Value]:
    """Fit the factor's stateful transforms on `rows`, and evaluate it there."""
    result, transforms = run(factor, columns, rows, namespace, learning=True)
    used = describe(factor.code).functions + describe(factor.code).variables
    own = tuple(
        n for n, usual in LINKS.items() if n in used and namespace.get(n, usual) is not usual
    )
    value = _as_value(factor, result, len(rows))
    return replace(factor, transforms=transforms, own_links=own), value


def require_own_links(factor: Factor, namespace: Mapping[str, Any]) -> None:
    """Keep scipy's function from standing in, after loading, for the caller's of that name."""
    for name in factor.own_links:
        if name not in namespace:
            raise UnsafeFormulaError(
                f"The stored term {factor.name!r} was fitted with your own {name!r}, not scipy's. "
                f"Pass it in: guardstats.load(path, namespace={{{name!r}: {name}}})."
            )


def evaluate(
    factor: Factor, columns: Mapping[str, CleanColumn], rows: Array, namespace: Mapping[str, Any]
) -> Value:
    """Evaluate a learned factor on other rows."""
    require_own_links(factor, namespace)
    return _as_value(factor, run(factor, columns, rows, namespace, learning=False)[0], len(rows))


def _inputs(
    factor: Factor, columns: Mapping[str, CleanColumn], rows: Array
) -> dict[str, pd.Series]:
    expression = describe(factor.code)
    inputs = {}
    for name in factor.columns:
        source = columns[name]
        series = source.series(None if len(rows) == len(source.missing) else rows)
        if source.kind == "integer" and expression.multiplies:
            series = series.astype(float)
        elif source.kind == "text" and expression.column is None:
            series = series.astype(object)
        # Python normalises identifiers, so that a micro sign in a formula becomes a mu.
        inputs[name] = inputs[unicodedata.normalize("NFKC", name)] = series
    return inputs


def run(
    factor: Factor,
    columns: Mapping[str, CleanColumn],
    rows: Array,
    namespace: Mapping[str, Any],
    *,
    learning: bool,
) -> tuple[Any, dict[str, dict[str, Any]]]:
    """Give whatever the factor's code gives, and the state of its transforms."""
    inputs = _inputs(factor, columns, rows)
    if describe(factor.code).is_bare and factor.columns:
        return inputs[factor.columns[0]], {}
    expression = patsy.EvalFactor(factor.code)
    state: dict[str, Any] = {}
    try:
        environment = patsy.EvalEnvironment([namespace, DEFAULTS])
        passes = expression.memorize_passes_needed(state, environment)
        # Values that are not finite get an error of their own below.
        with np.errstate(all="ignore"):
            for step in range(passes if learning else 0):
                expression.memorize_chunk(state, step, inputs)
                expression.memorize_finish(state, step)
            transforms = _states(state["transforms"]) if learning else factor.transforms
            for key, transform in state["transforms"].items():
                vars(transform).update(transforms[key])
            result = expression.eval(state, inputs)
    except Exception as error:
        mixed = "".join(f" {columns[c].mixed}." for c in factor.columns if columns[c].mixed)
        raise InputError(_explain(factor, error.__cause__ or error) + mixed) from error
    return result, transforms


def _states(transforms: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Copy the transforms' attributes, with patsy's platform-dependent long doubles narrowed."""
    return {
        key: {
            name: value.astype(float) if getattr(value, "dtype", None) == np.longdouble else value
            for name, value in vars(transform).items()
        }
        for key, transform in transforms.items()
    }


def _explain(factor: Factor, error: BaseException) -> str:
    if isinstance(error, NotImplementedError) and "outermost knots" in str(error):
        return (
            f"The term {factor.name!r} got values outside the range of its spline. Widen "
            "lower_bound= and upper_bound= in the formula, or use cr(), which extrapolates."
        )
    advice = "Check the expression and the types of its columns."
    if re.search(r"[<>=].*[&|]|\b(and|or)\b", factor.code):
        advice += " Join conditions with & or |, each in brackets: I((a > 1) & (b > 2))."
    return (
        f"The term {factor.name!r} cannot be evaluated ({type(error).__name__}: {error}). {advice}"
    )


def _as_value(factor: Factor, result: Any, n_rows: int) -> Value:
    boxed = isinstance(result, _CategoricalBox)
    data = result.data if boxed else result
    if not isinstance(data, pd.Series | pd.Categorical):
        data = np.asarray(data)
    if data.ndim not in (1, 2) or len(data) != n_rows:
        raise InputError(
            f"The term {factor.name!r} does not give one value for each row. Build it from "
            "columns of the data."
        )
    if data.dtype.kind in "Mm" and not boxed:
        raise InputError(
            f"The term {factor.name!r} is a date or a duration. Convert it to a number first, "
            "for example date.dt.year, or a column of days since some date."
        )
    if data.dtype.kind == "O" and pd.api.types.infer_dtype(data) in ("floating", "integer"):
        data = np.asarray(data, dtype=float) if not boxed else data
    if boxed or data.dtype.kind not in "fiu":
        value = _as_levels(factor, data)
        return _apply_box(factor, value, result) if boxed else value
    matrix = np.asarray(data, dtype=float).reshape(n_rows, -1)
    if not np.isfinite(matrix).all():
        bad = matrix[~np.isfinite(matrix).all(axis=1)]
        what = "infinite" if np.isinf(bad).any() else "NaN"
        raise InputError(
            f"{factor.name!r} is {what} in {len(bad):,} row(s) where nothing is missing. Correct "
            f"those values of {listing(factor.columns)}, set them to NaN, or change the transform."
        )
    return Value(matrix)


def _as_levels(factor: Factor, data: Any) -> Value:
    if data.ndim != 1:
        raise InputError(f"The term {factor.name!r} gives several columns that are not numbers.")
    if data.dtype.kind == "b":
        return Value(np.asarray(data, dtype=np.int8), [False, True])
    codes, levels = factorize(data)
    if (codes < 0).any():
        raise InputError(
            f"The term {factor.name!r} gives no level in {(codes < 0).sum():,} row(s) where "
            "nothing is missing. Make its categories cover every value."
        )
    value = Value(codes, levels)
    n_levels = int(value.used_levels().sum())
    if n_levels > MAX_LEVELS:
        raise InputError(
            f"The term {factor.name!r} has {n_levels:,} levels; the limit is {MAX_LEVELS}. If it "
            "is a patient id, take it out of the formula and pass it as groups=. If it is a "
            "date or a number held as text, convert it. Otherwise merge levels."
        )
    return value


def _apply_box(factor: Factor, value: Value, box: Any) -> Value:
    """Honour the contrast and the level order of ``C(x, contrast, levels)``."""
    value = replace(value, contrast=box.contrast)
    if box.levels is None:
        return value
    return in_levels(factor, value, list(box.levels), "Add it to levels= in the formula.")


def in_levels(factor: Factor, value: Value, levels: Any, advice: str) -> Value:
    """Recode to known levels, naming any other that occurs."""
    recoded = value.recoded(levels)
    if (recoded.data < 0).any():
        unseen = [(value.levels or [])[i] for i in np.unique(value.data[recoded.data < 0])]
        raise InputError(
            f"The term {factor.name!r} has the unknown level {listing(unseen)}; its levels are "
            f"{listing(levels)}. {advice}"
        )
    return recoded


def operator_findings(
    factor: Factor, columns: Mapping[str, CleanColumn], rows: Array, namespace: Mapping[str, Any]
) -> list[str]:
    """Refuse ``^`` between numbers, and describe ``+`` between truth values, which is "or"."""

    def operand(code: str, some: Array) -> Array:
        used = tuple(c for c in factor.columns if describe(code).variables)
        try:
            part = Factor(code, f"I({code})", used)
            return np.asarray(run(part, columns, some, namespace, learning=True)[0])
        except InputError:
            return np.array(np.nan)

    findings = []
    for sign, *sides in describe(factor.code).operands:
        if sign == "+" and all(operand(side, rows[:2]).dtype == bool for side in sides):
            findings.append(
                f"in {factor.name}, + between truth values would mean 'or', which is written |. "
                f"To count, write 1 * ({sides[0]}) + 1 * ({sides[1]})"
            )
        # Columns of 0 and 1 are truth values too; a constant 0 or 1 is an exponent.
        if sign == "^" and not all(
            x.dtype == bool or (x.ndim and x.dtype.kind == "i" and np.isin(x, (0, 1)).all())
            for x in (operand(side, rows) for side in sides)
        ):
            power = factor.code.replace(" ^ ", "**")
            power = power if describe(factor.code).functions else f"I({power})"
            raise InputError(
                f"The term {factor.name!r} has ^ between numbers. {POWER_ADVICE} "
                f"Write {power}, or for interactions, (a + b)**2."
            )
    return findings


def is_row_wise(
    factor: Factor,
    value: Value,
    columns: Mapping[str, CleanColumn],
    rows: Array,
    namespace: Mapping[str, Any],
) -> bool:
    """Catch ``x > x.median()``, which would mean something else on new rows.

    The factor must give the same values on each end of each of its columns, taken alone, and on
    any missing values. Those rows are chosen by value, so their order cannot matter.
    """
    expression = describe(factor.code)
    own_function = any(name in namespace for name in expression.functions)
    if expression.column is not None or (expression.elementwise and not own_function):
        return True
    for some in _ends([columns[name] for name in factor.columns], rows):
        apart = {name: _alone(columns[name], rows[some]) for name in factor.columns}
        try:
            again = evaluate(factor, apart, np.arange(len(some)), namespace)
        except InputError:
            return False
        if value.levels is not None and again.levels is not None:
            again = again.recoded(value.levels)
        expected = value.data[some]
        slack = 1e-12 * np.abs(np.nan_to_num(expected)).max()
        if again.data.shape != expected.shape:
            return False
        if not np.allclose(again.data, expected, 1e-9, slack, equal_nan=True):
            return False
    return True


def _ends(columns: list[CleanColumn], rows: Array) -> Iterator[Array]:
    for column in columns:
        values = (column.values.codes if column.has_levels else np.asarray(column.values))[rows]
        missing = column.missing[rows]
        ends, known = [missing] if missing.any() else [], values[~missing]
        if len(known):
            depth = min(len(known) // 3, _TAIL_ROWS)
            places = [0, depth, len(known) - 1 - depth, len(known) - 1]
            lowest, low, high, highest = np.partition(known, places)[places]
            ends += [~missing & (values <= limit) for limit in {lowest, low}]
            ends += [~missing & (values >= limit) for limit in {high, highest}]
        for some in map(np.flatnonzero, ends):
            # One row is doubled, since a function may squeeze it to a scalar.
            yield some if len(some) > 1 else some.repeat(2)


def _alone(column: CleanColumn, rows: Array) -> CleanColumn:
    """Give some rows as new data would hold them: only an order brings its categories along."""
    some = column.take(rows)
    if column.has_levels and not some.values.ordered:
        return replace(some, values=some.values.remove_unused_categories())
    return some
