"""A tree of operations, and what numpy and pandas do to a column, done to its tree.

The functions raise ValueError or TypeError for what they cannot write.
"""

import itertools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from guardstats.data.columns.labels import plain

# What arithmetic means between truth values.
_LOGIC = dict.fromkeys(("add", "or_", "maximum", "logical_or"), "OR")
_LOGIC |= dict.fromkeys(("mul", "and_", "minimum", "logical_and", "abs"), "AND")
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


class Node(NamedTuple):
    """An operation on terms. Trees compare by content, so a writer can tell what is repeated."""

    operation: str
    operands: tuple[Any, ...]


Term = Node | str | float
Summand = tuple[float, Sequence[Term]]


def node(operation: str, *operands: Term) -> Node:
    """Apply an operation."""
    return Node(operation, operands)


def operands_of(operation: str, term: Term | None) -> tuple[Term, ...]:
    """Give a term's operands if its last step is this operation, and otherwise none."""
    return term.operands if isinstance(term, Node) and term.operation == operation else ()


def chain(sign: str, terms: Sequence[Term]) -> Term:
    """Join terms by AND, by OR, or by a sign of arithmetic that cannot overflow there."""
    return terms[0] if len(terms) == 1 else node(sign, *terms)


def cases(pairs: Iterable[tuple[Term, Term]], otherwise: Term | None = None) -> Node:
    """Give the value of the first (condition, value) that holds. Any `otherwise` comes last."""
    last = () if otherwise is None else operands_of("cases", otherwise) or (otherwise,)
    return node("cases", *itertools.chain(*pairs), *last)


def provided(value: Term, *conditions: Term) -> Node:
    """Give the row NULL unless some conditions hold, before anything is done with the value."""
    return node("unless", value, *(node("not", condition) for condition in conditions))


def total(summands: Iterable[Summand]) -> Node:
    """Give Σ coefficient × Π factors."""
    return node("total", *(node("product", float(c), *factors) for c, factors in summands))


@dataclass(frozen=True)
class Written:
    """One value for each row.

    `kind` is "number", "integer", "truth", "text", "date" or "duration" (in seconds); "label" for
    a column that may hold text or numbers; or "numeral" for a number that pandas holds as text.
    `cases` has the condition for each label, in their order, if the labels are known.
    `column` is the column that an integer was read from, which has digits that a double lacks.
    """

    term: Term
    kind: str = "number"
    cases: tuple[tuple[Term, Any], ...] = ()
    column: Term | None = None


def number(x: Any) -> Term:
    """Write as a double, so that nothing divides or overflows as an integer."""
    if not isinstance(x, Written):
        return float(x)
    casts = {"truth": "indicator", "date": "seconds"}
    if x.kind in ("number", "integer", "numeral", "duration"):
        return x.term
    return node(casts.get(x.kind, "as_number"), x.term)


def truth(x: Any) -> Term:
    """Write as a condition."""
    if not isinstance(x, Written):
        return node("true" if x else "false")
    zero = "" if x.kind == "text" else 0
    return x.term if x.kind == "truth" else compare("ne", x, zero).term


def text(x: Any) -> Term:
    """Write as text."""
    if not isinstance(x, Written):
        return str(x)
    if x.kind == "truth":
        return cases([(x.term, "True")], "False")
    if x.kind == "integer":
        return node("as_digits", x.term, x.column or x.term)
    if x.kind not in ("text", "label"):
        raise ValueError(f"databases differ in how they print a {x.kind}")
    return x.term if x.kind == "text" else node("as_text", x.term)


def apply(name: str, *args: Any) -> Written:
    """Apply an operator, or an elementwise function."""
    kinds = {_kind(x) for x in args}
    if name in _COMPARISONS:
        return compare(name, *args)
    if name == "logical_not" or (name in ("invert", "neg") and kinds == {"truth"}):
        return Written(node("not", *map(truth, args)), "truth")
    if name in _LOGIC and (kinds == {"truth"} or name.startswith("logical")):
        return Written(chain(_LOGIC[name], [*map(truth, args)]), "truth")
    if name == "add" and kinds <= {"text", "label"}:
        return Written(node("concat", *map(text, args)), "text")
    if kinds & {"text", "numeral"} or ("date" in kinds and (name, kinds) != ("sub", {"date"})):
        raise ValueError("it does arithmetic on text or dates")
    result = _arithmetic(name, *args)
    if name in ("and_", "or_", "xor") and "truth" in kinds:
        return Written(truth(result), "truth")
    timed = kinds & {"date", "duration"} and (name, kinds) != ("truediv", {"duration"})
    return replace(result, kind="duration") if timed else result


def _arithmetic(name: str, *args: Any) -> Written:
    match name, args:
        case "pos", [x]:
            return x
        case "invert", [x]:
            name, args = "sub", (-1, x)
        case "log1p", [x]:
            name, args = "log", (apply("add", 1, x),)
        case "xor", _:
            name, args = "sub", tuple(_arithmetic(n, *args) for n in ("or_", "and_"))
        case (("lshift" | "rshift"), [x, places]):
            factor = apply("exp2", places)
            name, args = "mul" if name == "lshift" else "floordiv", (x, factor)
        case "pow", [_, int()]:
            name = "whole_power"
    return Written(node(name, *map(number, args)))


def compare(name: str, x: Any, y: Any) -> Written:
    """Compare by one of eq, ne, lt, le, gt and ge."""
    if name == "ne":
        return apply("logical_not", compare("eq", x, y))
    if not isinstance(x, Written):
        return compare(name.translate(str.maketrans("lg", "gl")), y, x)
    if not isinstance(y, Written) and name == "eq":
        return isin(x, [y])
    if x.cases and name != "eq":
        labels = [label for _, label in x.cases]
        x, y = (_rank(side, labels) for side in (x, y))
    if not isinstance(y, Written) and x.kind == "date":
        y = _seconds(y)
    if {_kind(x), _kind(y)} <= {"text", "label", "numeral"}:
        return Written(node(name, *(node("comparable", text(v)) for v in (x, y))), "truth")
    return Written(node(name, number(x), number(y)), "truth")


def _rank(x: Any, labels: list[Any]) -> Any:
    if not isinstance(x, Written):
        return labels.index(x)
    return _choose([(condition, labels.index(label)) for condition, label in x.cases])


def isin(x: Written, values: Any, *, invert: bool = False) -> Written:
    """Test for one of some constants."""
    values = [plain(value) for value in values]
    if x.cases:
        found = [condition for condition, label in x.cases if label in values]
    elif x.kind == "truth":
        sides = {True: x.term, False: node("not", x.term)}
        found = [condition for label, condition in sides.items() if label in values]
    else:
        found = _among(x, values)
    either = chain("OR", found or [truth(False)])
    return Written(node("not", either) if invert else either, "truth")


def _among(x: Written, values: list[Any]) -> list[Term]:
    if x.kind == "date":
        x, values = Written(number(x)), [*map(_seconds, values)]
    if not all(isinstance(value, str | int | float) for value in values):
        raise ValueError("its labels are not all text or numbers")
    if x.kind in ("number", "integer"):
        values = [value for value in values if not isinstance(value, str)]
    if not values:
        return []
    if x.kind == "text" or (x.kind == "label" and any(isinstance(v, str) for v in values)):
        return [node("among", *(node("comparable", text(v)) for v in (x, *values)))]
    if x.kind not in ("integer", "label"):
        return [node("among", x.term, *map(float, values))]
    if x.column and any(isinstance(v, int) and abs(v) >= 2**53 for v in values):
        return [node("among_digits", node("as_digits", number(x), x.column), *values)]
    if x.kind == "label" and not all(float(v).is_integer() for v in values):
        x = Written(node("as_measurement", x.term))
    return [node("among", number(x), *values)]


def _choose(labels: list[tuple[Term, Any]]) -> Written:
    """Give the constant of whichever (condition, constant) holds."""
    labels = [(condition, label) for condition, label in labels if label is not None]
    kinds = {_kind(label) for _, label in labels}
    kind = kinds.pop() if len(kinds) == 1 else "text" if "text" in kinds else "number"
    if kind == "truth":
        return isin(_choose([(c, int(label)) for c, label in labels]), [1])
    spell = text if kind == "text" else number
    return Written(cases([(c, spell(label)) for c, label in labels]), kind)


def where(condition: Any, x: Any, y: Any) -> Written:
    """Write ``np.where``."""
    kinds = {_kind(x), _kind(y)}
    kind = "text" if "text" in kinds else "number"
    test, (x, y) = truth(condition), map(text if kind == "text" else number, (x, y))
    # A choice that is nested in the last branch is written flat.
    if operands_of("cases", x) and not operands_of("cases", y):
        test, x, y = node("not", test), y, x
    chosen = Written(cases([(test, x)], y), kind)
    # In SQL Server a condition cannot be a value.
    return isin(chosen, [1]) if kinds == {"truth"} else chosen


def clip(x: Any, lower: Any = None, upper: Any = None, **named: Any) -> Written:
    """Write ``np.clip`` and ``Series.clip``."""
    lower = named.get("a_min", named.get("min", lower))
    upper = named.get("a_max", named.get("max", upper))
    constants = all(isinstance(end, int | float) for end in (lower, upper))
    if constants and -np.inf < lower <= upper < np.inf:
        return apply("clip", x, lower, upper)
    x = x if lower is None else apply("maximum", x, lower)
    return x if upper is None else apply("minimum", x, upper)


def rounded(x: Written, decimals: int = 0) -> Written:
    """Round half to even, by numpy's own steps."""
    if decimals == 0:
        return apply("rint", x)
    there, back = ("mul", "truediv") if decimals > 0 else ("truediv", "mul")
    unit = 10 ** abs(decimals)
    return apply(back, rounded(apply(there, x, unit)), unit)


def between(x: Written, left: Any, right: Any, inclusive: str = "both") -> Written:
    """Write ``Series.between``."""
    above = compare("ge" if inclusive in ("both", "left") else "gt", x, left)
    below = compare("le" if inclusive in ("both", "right") else "lt", x, right)
    return apply("and_", above, below)


def digitize(x: Written, bins: Any, right: bool = False) -> Written:
    """Count the edges that x has passed."""
    rising, falling = ("gt", "le") if right else ("ge", "lt")
    passed = [compare(rising if bins[0] <= bins[-1] else falling, x, b) for b in bins]
    return Written(chain("+", [*map(number, passed)]))


def cut(x: Written, bins: Any, right: bool = True, labels: Any = None, **options: Any) -> Written:
    """Write ``pd.cut`` with given edges."""
    edges = np.unique(bins).tolist()
    found = pd.cut([np.nan], bins, right, None if labels is False else labels, **options)
    if labels is None or labels is False:
        labels = found.categories if labels is None else range(len(edges) - 1)
    closed = ["right" if right else "left"] * (len(edges) - 1)
    if right and options.get("include_lowest"):
        closed[0] = "both"
    bands = [
        (between(x, *ends, side).term, label)
        for ends, side, label in zip(itertools.pairwise(edges), closed, labels, strict=True)
    ]
    if isinstance(labels, range):
        return _choose(bands)
    return replace(_choose(bands), cases=tuple(bands))


def lookup(x: Written, table: dict[Any, Any]) -> Written:
    """Look each value up in a dict."""
    if type(table) is not dict:
        raise ValueError("it maps by something other than a plain dict")
    return _choose([(isin(x, [key]).term, label) for key, label in table.items()])


def astype(x: Written, dtype: Any) -> Written:
    """Write ``Series.astype``."""
    dtype = pd.api.types.pandas_dtype(dtype)
    if dtype.name in ("category", "object"):
        return x
    if dtype.kind in "OU":
        is_number = x.kind == "number"
        return replace(x, kind="numeral") if is_number else Written(text(x), "text")
    if dtype.kind == "b":
        return Written(truth(x), "truth")
    whole = x.kind in ("truth", "integer")
    if dtype.kind not in "iuf" or x.kind == "date" or (dtype.itemsize < 8 and not whole):
        raise ValueError(f"SQL has no cast like that to {dtype}")
    if dtype.kind == "f" or x.kind == "truth":
        return Written(number(x))
    return Written(node("trunc", number(x)), "integer")


def strip(x: Written, to_strip: str | None = None) -> Written:
    """Write ``str.strip``."""
    if to_strip is None:
        return Written(node("trim", text(x)), "text")
    return Written(node("strip", text(x), text(to_strip)), "text")


def recase(name: str, x: Written, letters: str) -> Written:
    """Write ``str.upper`` or ``str.lower``. SQLite changes ASCII only: spell out the rest."""
    changed = node(name, text(x))
    for letter in sorted(letter for letter in set(letters) if not letter.isascii()):
        other = letter.swapcase()
        if other != letter == getattr(other, name)():
            changed = node("replace", changed, other, letter)
    return Written(changed, "text")


def substring(x: Written, part: int | slice) -> Written:
    """Write ``x.str[part]``."""
    part = part if isinstance(part, slice) else slice(part, operator.index(part) + 1 or None)
    if part.step is not None:
        raise ValueError("its slice has a step")
    length = Written(node("length", text(x)))
    ends = [
        default if i is None else i if i >= 0 else clip(apply("add", length, i), 0)
        for i, default in ((part.start, 0), (part.stop, length))
    ]
    return Written(node("substring", text(x), *map(number, ends)), "text")


def _kind(x: Any) -> str:
    if isinstance(x, Written):
        return x.kind
    return {bool: "truth", int: "number", float: "number"}.get(type(plain(x)), "text")


def _seconds(date: Any) -> float:
    return (pd.Timestamp(date) - pd.Timestamp(0)).total_seconds()
