"""One expression that SQLite, DuckDB and PostgreSQL all run, and that no row can stop."""

import math
from collections.abc import Sequence

from guardstats.design.columns.labels import spelling
from guardstats.results.equation.notation import Notation, Summand, bare
from guardstats.results.equation.sql import templates
from guardstats.results.equation.sql.templates import INFINITY, LARGEST

_WHITESPACE = "".join(filter(str.isspace, map(chr, range(0x3001))))
# SQLite refuses a chain of 1,000 operations.
_CHAIN = 40


class Sql(Notation):
    """Writes the pieces of one expression, and gathers what `guarded` must check before them."""

    slack = 1e-15

    def __init__(self) -> None:
        self._hazards: list[str] = []
        self._extended: dict[str, str] = {}
        self._texts: dict[str, str] = {}
        # The values of each piece that is a constant, or a choice between constants.
        self._constants: dict[str, list[float]] = {}
        self._indicators: set[str] = set()

    def __call__(self, operation: str, *pieces: str) -> str:
        match operation, pieces:
            case (("as_number" | "as_measurement"), [x]):
                self.require(self("is_number", self("as_text", x), x))
                return self._bounded(self._read(x, exactly=operation == "as_measurement"), LARGEST)
            case "if_missing", [x, fill]:
                text = self("as_text", x)
                missing = self("is_missing", text)
                self.require(self.join("OR", [missing, self("is_number", text, x)]))
                return self._bounded(self("where", missing, fill, self._read(x)), LARGEST)
            case "as_code", [x]:
                return self("if_missing", x, self.literal(math.nan))
            case "if_blank", [x, fill, value]:
                return self("where", self("is_filled", x), value, fill)
            case "is_filled", [x]:
                return self("gt", self("length", self("trim", self("as_text", x))), "0")
            case "trim", [x]:
                return self("strip", x, self.literal(_WHITESPACE))
            case "as_date", [x]:
                return self._date(x)
            case "exp2", [x]:
                return self("pow", self.literal(2), x)
            case "expm1", [x]:
                half = self("tanh", self("mul", x, "0.5e0"))
                return self("mul", half, self("add", self("exp", x), "1e0"))
            case "square", [x]:
                return self("whole_power", x, "2e0")
            case "whole_power", [x, power]:
                return self._whole_power(x, power)
        return self._apply(*self._shortened(operation, *pieces))

    def name(self, name: str) -> str:
        return self._quote_name(_without_nul(name))

    def literal(self, value: str | float) -> str:
        if isinstance(value, str):
            piece = self._quote_text(_without_nul(value))
            self._texts[piece] = value
            return piece
        if math.isnan(value):
            return self("as_double", "NULL")
        if abs(value) >= float(LARGEST):
            infinity = INFINITY if value > 0 else f"(-{INFINITY})"
            piece = f"NULLIF({infinity}, {infinity})"
            self._extended[piece] = infinity
            return piece
        # Without an exponent it would be an integer or a DECIMAL.
        text = repr(float(value)).removesuffix(".0")
        text = text if "e" in text else f"{text}e0"
        # Two minus signs in a row would start a comment.
        piece = f"({text})" if text.startswith("-") else text
        self._constants[piece] = [value]
        return piece

    def condition(self, value: bool) -> str:
        return "(1 = 1)" if value else "(1 = 0)"

    def join(self, sign: str, pieces: Sequence[str]) -> str:
        if len(pieces) > _CHAIN:
            starts = range(0, len(pieces), _CHAIN)
            return self.join(sign, [self.join(sign, pieces[i : i + _CHAIN]) for i in starts])
        return pieces[0] if len(pieces) == 1 else f"({f' {sign} '.join(pieces)})"

    def cases(self, cases: Sequence[tuple[str, str]]) -> str:
        return f"CASE {' '.join(f'WHEN {c} THEN {v}' for c, v in cases)} END"

    def total(self, summands: Sequence[Summand]) -> str:
        products = []
        for coefficient, pieces in summands:
            measured = [piece for piece in pieces if piece not in self._indicators]
            digits = _digits_left([coefficient]) // max(len(measured), 1)
            factors = [self._within(p, digits) if p in measured else p for p in pieces]
            products.append(" * ".join([self.literal(float(coefficient)), *factors]))
        return self.join("+", ["0e0", *products])

    def polynomial(self, x: str, origin: float, coefficients: dict[int, float]) -> str:
        digits = _digits_left(list(coefficients.values())) // max([1, *coefficients])
        step = _flushed(f"{self._bounded(x, f'1e{digits}')} - {self.literal(origin)}", digits)
        powers = {0: "", 1: f" * {step}"}
        terms = [
            self.literal(float(c)) + powers.get(k, f" * POWER({step}, {k})")
            for k, c in coefficients.items()
        ]
        return f"({' + '.join(terms or ['0e0'])})"

    def among(self, x: str, values: Sequence[str | float]) -> str:
        texts = [self.compare_text("eq", x, self.literal(v)) for v in values if isinstance(v, str)]
        return self.join("OR", texts) if texts else super().among(x, values)

    def among_digits(self, digits: str, values: Sequence[int]) -> str:
        return super().among(digits, [*map(str, values)])

    def compare_text(self, name: str, x: str, y: str) -> str:
        plainly, constant = self(name, self("comparable", x), y), self._texts.get(y)
        if constant is not None and name == "eq":
            return self.join("AND", [plainly, *self._spelt_as(x, constant)])
        if constant is not None and constant.isascii():
            return self(name, self._order(x, constant), "0")
        if name != "eq":
            self.require(self._ordered_as_in_python(x, y))
        return plainly

    def require(self, condition: str) -> None:
        """Give NULL in a row unless a condition holds, before any later piece is computed."""
        self._hazards.append(self("not", condition))

    def guarded(self, value: str) -> str:
        """Give the whole expression. Only CASE is sure to evaluate in the order written."""
        cases = [(hazard, "NULL") for hazard in dict.fromkeys(self._hazards)]
        return self("as_double", self.cases([*cases, (self.condition(True), value)]))

    def _quote_name(self, name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    def _quote_text(self, text: str) -> str:
        return "'" + text.replace("'", "''") + "'"

    def _template(self, operation: str) -> str:
        return self._translate(templates.VALUES[operation])

    def _translate(self, template: str) -> str:
        return template

    def _shortened(self, operation: str, *pieces: str) -> tuple[str, ...]:
        """Choose an operation with fewer checks, where an operand is known to be a constant."""
        match operation, [self._constants.get(piece) for piece in pieces]:
            case "truediv", [_, list(divisors)] if all(divisors):
                return "divide_by_number", *pieces
            case "pow", [[base], _] if base > 0:
                return "exponential", *pieces, self.literal(math.log(base))
            case (("maximum" | "minimum"), [_, list()]):
                return "at_least" if operation == "maximum" else "at_most", *pieces
            case (("maximum" | "minimum"), [list(), None]):
                return self._shortened(operation, *reversed(pieces))
        return operation, *pieces

    def _apply(self, operation: str, *pieces: str) -> str:
        """Fill in an operation's template, and record its hazards and its extended form."""
        extended = tuple(self._extended.get(piece, piece) for piece in pieces)

        def fill(template: str, operands: Sequence[str] = pieces) -> str:
            names = [*zip("xyz", operands, strict=False), *zip("XYZ", extended, strict=False)]
            return template.format_map(dict(names))

        def otherwise(value: str, limits: dict[str, str]) -> str:
            return f"COALESCE({value}, {fill(self._translate(limits[operation]))})"

        template, may_be_infinite = self._template(operation), extended != pieces
        value = fill(template)
        self._hazards += [fill(self._translate(h)) for h in templates.HAZARDS.get(operation, ())]
        if may_be_infinite and operation in templates.FINITE_LIMITS:
            value = otherwise(value, templates.FINITE_LIMITS)
        if may_be_infinite and operation in templates.SELECTING:
            self._extended[value] = fill(template, extended)
        elif operation in (templates.INFINITE_LIMITS if may_be_infinite else templates.UNBOUNDED):
            self._extended[value] = otherwise(value, templates.INFINITE_LIMITS)
        if operation == "where" and all(piece in self._constants for piece in pieces[1:]):
            self._constants[value] = self._constants[pieces[1]] + self._constants[pieces[2]]
        if operation == "indicator":
            self._indicators.add(value)
        return value

    def _read(self, column: str, exactly: bool = False) -> str:
        return self("read_exactly" if exactly else "read", self("as_text", column), column)

    def _date(self, column: str) -> str:
        stamp = self("timestamp", column)
        digits = self("date_digits", stamp)
        self.require(self("eq", self("length", digits), "14"))
        self.require(self._made_of(digits, "0123456789"))
        self.require(self("is_date", stamp))
        return stamp

    def _whole_power(self, x: str, power: str) -> str:
        k = float(bare(power))
        if k < 1:
            return self("pow", x, power)
        self._bounded(x, self.literal(10 ** (305 / k)))
        return self("positive_power", x, power, self.literal(10 ** (-323 / k)))

    def _bounded(self, x: str, bound: str) -> str:
        self._hazards.append(f"ABS({x}) >= {bound}")
        return x

    def _within(self, x: str, digits: int) -> str:
        """Keep a factor at 0 or between 10^-digits and 10^digits, so that a product is a double."""
        return _flushed(self._bounded(x, f"1e{digits}"), digits)

    def _made_of(self, x: str, letters: str) -> str:
        return self("eq", self("length", self("strip", x, self.literal(letters))), "0")

    def _spelt_as(self, x: str, text: str) -> list[str]:
        """Rule out what a collation that ignores case, accents or spaces would take for `text`.

        No name for the binary collation is common to the three databases, but TRIM ignores
        collations. So each run of x must be made of the letters of that run of `text`, and a run
        ends before a letter that could pass for another one in it.
        """
        runs = [""]
        for letter in text:
            if any(other != letter and spelling(other) == spelling(letter) for other in runs[-1]):
                runs.append("")
            runs[-1] += letter
        found, start = [self("eq", self("length", x), str(len(text)))], 1
        for run in runs:
            found.append(self._made_of(f"SUBSTR({x}, {start}, {len(run)})", run))
            start += len(run)
        return found

    def _ordered_as_in_python(self, x: str, y: str) -> str:
        """Test that the collation is binary, or cannot matter, as between two ISO dates."""
        both = self("concat", x, y)
        binary = f"(SUBSTR({both}, 1, 0) || 'B' < 'a')"
        return self.join("OR", [binary, self._made_of(both, "0123456789-")])

    def _order(self, x: str, text: str) -> str:
        """Give −1, 0 or 1 as x is before, at or after some ASCII text in Python's order."""
        cases = []
        for i, letter in enumerate(text, start=1):
            held, earlier = f"SUBSTR({x}, {i}, 1)", "".join(map(chr, range(9, ord(letter))))
            cases.append((self._made_of(held, earlier), "-1"))
            cases.append((self("not", self._made_of(held, letter)), "1"))
        rest = (self.condition(True), f"SIGN(LENGTH({x}) - {len(text)})")
        return self.cases([(f"{x} IS NULL", "NULL"), *cases, rest])


def _digits_left(coefficients: Sequence[float]) -> int:
    """Give the powers of ten, up or down, by which the coefficients may safely be multiplied."""
    return min([250, *(300 - math.ceil(abs(math.log10(abs(c)))) for c in coefficients if c)])


def _flushed(x: str, digits: int) -> str:
    """Round what is below 10^-digits to zero, by adding a tiny number and taking it away again."""
    return f"({x} + 1e{17 - digits} - 1e{17 - digits})"


def _without_nul(text: str) -> str:
    if "\0" in text:
        raise ValueError("SQL cannot hold a NUL character")
    return text
