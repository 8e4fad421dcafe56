"""What numpy and pandas do to a column, done to its written form."""

import itertools
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats.design.columns.labels import plain
from guardstats.results.equation.notation import Notation

# What arithmetic means between truth values.
_LOGIC = dict.fromkeys(("add", "or_", "maximum", "logical_or"), "OR")
_LOGIC |= dict.fromkeys(("mul", "and_", "minimum", "logical_and", "abs"), "AND")
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


@dataclass(frozen=True)
class Written:
    """One value for each row, written out.

    `kind` is "number", "integer", "truth", "text", "date" or "duration" (in seconds); "label" for
    a column that may hold text or numbers; or "numeral" for a number that pandas holds as text.
    `cases` has the condition for each label, in their order, if the labels are known.
    `column` names the column that an integer was read from, which has digits that a double lacks.
    """

    text: str
    kind: str = "number"
    cases: tuple[tuple[str, Any], ...] = ()
    column: str = ""


class Operations:
    """Functions of `Written` values and constants, under numpy's and pandas' names.

    They raise ValueError or TypeError for what they cannot write.
    """

    def __init__(self, notation: Notation, letters: str) -> None:
        self.write = notation
        self.letters = sorted(letter for letter in set(letters) if not letter.isascii())

    def number(self, x: Any) -> str:
        """Write as a double, so that nothing divides or overflows as an integer."""
        if not isinstance(x, Written):
            return self.write.literal(float(x))
        casts = {"truth": "indicator", "date": "seconds"}
        if x.kind in ("number", "integer", "numeral", "duration"):
            return x.text
        return self.write(casts.get(x.kind, "as_number"), x.text)

    def truth(self, x: Any) -> str:
        """Write as a condition."""
        if not isinstance(x, Written):
            return self.write.condition(bool(x))
        zero = "" if x.kind == "text" else 0
        return x.text if x.kind == "truth" else self.compare("ne", x, zero).text

    def text(self, x: Any) -> str:
        """Write as text."""
        if not isinstance(x, Written):
            return self.write.literal(str(x))
        if x.kind == "truth":
            return self.write("where", x.text, self.text(True), self.text(False))
        if x.kind == "integer":
            return self.write("as_digits", x.text, x.column or x.text)
        if x.kind not in ("text", "label"):
            raise ValueError(f"databases differ in how they print a {x.kind}")
        return x.text if x.kind == "text" else self.write("as_text", x.text)

    def apply(self, name: str, *args: Any) -> Written:
        """Apply an operator, or an elementwise function."""
        kinds = {_kind(x) for x in args}
        if name in _COMPARISONS:
            return self.compare(name, *args)
        if name == "logical_not" or (name in ("invert", "neg") and kinds == {"truth"}):
            return Written(self.write("not", *map(self.truth, args)), "truth")
        if name in _LOGIC and (kinds == {"truth"} or name.startswith("logical")):
            return Written(self.write.join(_LOGIC[name], [*map(self.truth, args)]), "truth")
        if name == "add" and kinds <= {"text", "label"}:
            return Written(self.write("concat", *map(self.text, args)), "text")
        if kinds & {"text", "numeral"} or ("date" in kinds and (name, kinds) != ("sub", {"date"})):
            raise ValueError("it does arithmetic on text or dates")
        result = self._arithmetic(name, *args)
        if name in ("and_", "or_", "xor") and "truth" in kinds:
            return Written(self.truth(result), "truth")
        timed = kinds & {"date", "duration"} and (name, kinds) != ("truediv", {"duration"})
        return replace(result, kind="duration") if timed else result

    def _arithmetic(self, name: str, *args: Any) -> Written:
        match name, args:
            case "pos", [x]:
                return x
            case "invert", [x]:
                name, args = "sub", (-1, x)
            case "log1p", [x]:
                name, args = "log", (self.apply("add", 1, x),)
            case "xor", _:
                name, args = "sub", tuple(self._arithmetic(n, *args) for n in ("or_", "and_"))
            case (("lshift" | "rshift"), [x, places]):
                factor = self.apply("exp2", places)
                name, args = "mul" if name == "lshift" else "floordiv", (x, factor)
            case "truediv", [_, int() | float() as divisor] if divisor:
                name = "divide_by_number"
            case "pow", [_, int()]:
                name = "whole_power"
        return Written(self.write(name, *map(self.number, args)))

    def compare(self, name: str, x: Any, y: Any) -> Written:
        """Compare by one of eq, ne, lt, le, gt and ge."""
        if name == "ne":
            return self.apply("logical_not", self.compare("eq", x, y))
        if not isinstance(x, Written):
            return self.compare(name.translate(str.maketrans("lg", "gl")), y, x)
        if not isinstance(y, Written) and name == "eq":
            return self.isin(x, [y])
        if x.cases and name != "eq":
            labels = [label for _, label in x.cases]
            x, y = (self._rank(side, labels) for side in (x, y))
        if not isinstance(y, Written) and x.kind == "date":
            y = _seconds(y)
        if {_kind(x), _kind(y)} <= {"text", "label", "numeral"}:
            return Written(self.write.compare_text(name, self.text(x), self.text(y)), "truth")
        return Written(self.write(name, self.number(x), self.number(y)), "truth")

    def _rank(self, x: Any, labels: list[Any]) -> Any:
        if not isinstance(x, Written):
            return labels.index(x)
        return self.choose([(condition, labels.index(label)) for condition, label in x.cases])

    def isin(self, x: Written, values: Any, *, invert: bool = False) -> Written:
        """Test for one of some constants."""
        values = [plain(value) for value in values]
        if x.cases:
            found = [condition for condition, label in x.cases if label in values]
        elif x.kind == "truth":
            sides = {True: x.text, False: self.write("not", x.text)}
            found = [condition for label, condition in sides.items() if label in values]
        else:
            found = self._among(x, values)
        text = self.write.join("OR", found or [self.truth(False)])
        return Written(self.write("not", text) if invert else text, "truth")

    def _among(self, x: Written, values: list[Any]) -> list[str]:
        if x.kind == "date":
            x, values = Written(self.number(x)), [*map(_seconds, values)]
        if not all(isinstance(value, str | int | float) for value in values):
            raise ValueError("its labels are not all text or numbers")
        if x.kind in ("number", "integer"):
            values = [value for value in values if not isinstance(value, str)]
        if not values:
            return []
        if x.kind == "text" or (x.kind == "label" and any(isinstance(v, str) for v in values)):
            return [self.write.among(self.text(x), [*map(str, values)])]
        if x.kind not in ("integer", "label"):
            return [self.write.among(x.text, [*map(float, values)])]
        if x.column and any(isinstance(v, int) and abs(v) >= 2**53 for v in values):
            digits = self.write("as_digits", self.number(x), x.column)
            return [self.write.among_digits(digits, values)]
        if x.kind == "label" and not all(float(v).is_integer() for v in values):
            x = Written(self.write("as_measurement", x.text))
        return [self.write.among(self.number(x), values)]

    def choose(self, cases: list[tuple[str, Any]]) -> Written:
        """Give the constant of whichever (condition, constant) holds."""
        cases = [(condition, label) for condition, label in cases if label is not None]
        kinds = {_kind(label) for _, label in cases}
        kind = kinds.pop() if len(kinds) == 1 else "text" if "text" in kinds else "number"
        if kind == "truth":
            return self.isin(self.choose([(c, int(label)) for c, label in cases]), [1])
        spell = getattr(self, kind)
        return Written(self.write.cases([(c, spell(label)) for c, label in cases]), kind)

    def where(self, condition: Any, x: Any, y: Any) -> Written:
        """Write ``np.where``."""
        kinds = {_kind(x), _kind(y)}
        kind = "text" if "text" in kinds else "number"
        sides = map(getattr(self, kind), (x, y))
        chosen = Written(self.write("where", self.truth(condition), *sides), kind)
        # In SQL Server a condition cannot be a value.
        return self.isin(chosen, [1]) if kinds == {"truth"} else chosen

    def clip(self, x: Any, lower: Any = None, upper: Any = None, **named: Any) -> Written:
        """Write ``np.clip`` and ``Series.clip``."""
        lower = named.get("a_min", named.get("min", lower))
        upper = named.get("a_max", named.get("max", upper))
        constants = all(isinstance(end, int | float) for end in (lower, upper))
        if constants and -np.inf < lower <= upper < np.inf:
            return self.apply("clip", x, lower, upper)
        x = x if lower is None else self.apply("maximum", x, lower)
        return x if upper is None else self.apply("minimum", x, upper)

    def round(self, x: Written, decimals: int = 0) -> Written:
        """Round half to even, by numpy's own steps."""
        if decimals == 0:
            return self.apply("rint", x)
        there, back = ("mul", "truediv") if decimals > 0 else ("truediv", "mul")
        unit = 10 ** abs(decimals)
        return self.apply(back, self.round(self.apply(there, x, unit)), unit)

    def between(self, x: Written, left: Any, right: Any, inclusive: str = "both") -> Written:
        """Write ``Series.between``."""
        above = self.compare("ge" if inclusive in ("both", "left") else "gt", x, left)
        below = self.compare("le" if inclusive in ("both", "right") else "lt", x, right)
        return self.apply("and_", above, below)

    def digitize(self, x: Written, bins: Any, right: bool = False) -> Written:
        """Count the edges that x has passed."""
        rising, falling = ("gt", "le") if right else ("ge", "lt")
        passed = [self.compare(rising if bins[0] <= bins[-1] else falling, x, b) for b in bins]
        return Written(self.write.join("+", [*map(self.number, passed)]))

    def cut(
        self, x: Written, bins: Any, right: bool = True, labels: Any = None, **options: Any
    ) -> Written:
        """Write ``pd.cut`` with given edges."""
        edges = np.unique(bins).tolist()
        found = pd.cut([np.nan], bins, right, None if labels is False else labels, **options)
        if labels is None or labels is False:
            labels = found.categories if labels is None else range(len(edges) - 1)
        closed = ["right" if right else "left"] * (len(edges) - 1)
        if right and options.get("include_lowest"):
            closed[0] = "both"
        cases = [
            (self.between(x, *ends, side).text, label)
            for ends, side, label in zip(itertools.pairwise(edges), closed, labels, strict=True)
        ]
        if isinstance(labels, range):
            return self.choose(cases)
        return replace(self.choose(cases), cases=tuple(cases))

    def map(self, x: Written, table: dict[Any, Any]) -> Written:
        """Look each value up in a dict."""
        if type(table) is not dict:
            raise ValueError("it maps by something other than a plain dict")
        return self.choose([(self.isin(x, [key]).text, label) for key, label in table.items()])

    def astype(self, x: Written, dtype: Any) -> Written:
        """Write ``Series.astype``."""
        dtype = pd.api.types.pandas_dtype(dtype)
        if dtype.name in ("category", "object"):
            return x
        if dtype.kind in "OU":
            is_number = x.kind == "number"
            return replace(x, kind="numeral") if is_number else Written(self.text(x), "text")
        if dtype.kind == "b":
            return Written(self.truth(x), "truth")
        whole = x.kind in ("truth", "integer")
        if dtype.kind not in "iuf" or x.kind == "date" or (dtype.itemsize < 8 and not whole):
            raise ValueError(f"SQL has no cast like that to {dtype}")
        if dtype.kind == "f" or x.kind == "truth":
            return Written(self.number(x))
        return Written(self.write("trunc", self.number(x)), "integer")

    def strip(self, x: Written, to_strip: str | None = None) -> Written:
        """Write ``str.strip``."""
        if to_strip is None:
            return Written(self.write("trim", self.text(x)), "text")
        return Written(self.write("strip", self.text(x), self.text(to_strip)), "text")

    def recase(self, name: str, x: Written) -> Written:
        """Write ``str.upper`` or ``str.lower``. SQLite changes ASCII only: spell out the rest."""
        text = self.write(name, self.text(x))
        for letter in self.letters:
            other = letter.swapcase()
            if other != letter == getattr(other, name)():
                text = self.write("replace", text, self.text(other), self.text(letter))
        return Written(text, "text")

    def substring(self, x: Written, part: int | slice) -> Written:
        """Write ``x.str[part]``."""
        part = part if isinstance(part, slice) else slice(part, operator.index(part) + 1 or None)
        if part.step is not None:
            raise ValueError("its slice has a step")
        length = Written(self.write("length", self.text(x)))
        ends = [
            default if i is None else i if i >= 0 else self.clip(self.apply("add", length, i), 0)
            for i, default in ((part.start, 0), (part.stop, length))
        ]
        return Written(self.write("substring", self.text(x), *map(self.number, ends)), "text")


def _kind(x: Any) -> str:
    if isinstance(x, Written):
        return x.kind
    return {bool: "truth", int: "number", float: "number"}.get(type(plain(x)), "text")


def _seconds(date: Any) -> float:
    return (pd.Timestamp(date) - pd.Timestamp(0)).total_seconds()
