"""How numbers, names and operations are spelled: for a reader, and for a database.

Every piece can be an operand as it is, and one that starts with a bracket ends with its partner.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

Summand = tuple[float, list[str]]

_WHITESPACE = "".join(filter(str.isspace, map(chr, range(0x3001))))
# SQLite refuses a chain of 1,000 operations.
_CHAIN = 40
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "divide_by_number": "/", "eq": "=", "lt": "<"}
_SIGNS |= {"le": "<=", "gt": ">", "ge": ">=", "in": "IN"}
_FUNCTIONS = {name: name for name in ("abs", "ceil", "cos", "exp", "floor", "sin", "tan", "tanh")}
_FUNCTIONS |= {"arctan": "atan", "arcsinh": "asinh", "upper": "upper", "lower": "lower"}


def _logarithm(name: str) -> str:
    return f"CASE WHEN {{0}} > 0 THEN {name}({{0}}) WHEN {{0}} = 0 THEN -1 * {{inf}} END"


def _digits(start: int, length: int) -> str:
    timestamp = "CAST({0} AS VARCHAR) || ' 00:00:00'"
    return f"CAST(SUBSTR({timestamp}, {start}, {length}) AS DOUBLE PRECISION)"


_MODULO = "(MOD({0}, NULLIF({1}, 0)) + CASE WHEN MOD({0}, {1}) * {1} < 0 THEN {1} ELSE 0 END)"
# Years that start in March have their leap day last.
_YEAR = f"FLOOR({_digits(1, 4)} + ({_digits(6, 2)} - 3) / 12)"
_DAYS = (
    f"FLOOR(365.25e0 * {_YEAR}) - FLOOR({_YEAR} / 100) + FLOOR({_YEAR} / 400)"
    f" + FLOOR((153 * MOD({_digits(6, 2)} + 9, 12) + 2) / 5) + {_digits(9, 2)} - 719469"
)
_CLOCK = f"3600 * {_digits(12, 2)} + 60 * {_digits(15, 2)} + {_digits(18, 2)}"

# Each operation as text and as SQL. Inside a term NULL stands for NaN, and so for false.
_OPERATIONS = {
    **{key: (f"({{0}} {s.lower()} {{1}})", f"({{0}} {s} {{1}})") for key, s in _SIGNS.items()},
    **{key: (f"{name}({{0}})", f"{name.upper()}({{0}})") for key, name in _FUNCTIONS.items()},
    "as_is": ("{0}", "{0}"),
    "as_number": ("{0}", "CAST({0} AS DOUBLE PRECISION)"),
    "as_text": ("{0}", "CAST({0} AS VARCHAR)"),
    "as_digits": ("{0}", "CAST(CAST({0} AS BIGINT) AS VARCHAR)"),
    "indicator": ("[{bare}]", "CASE WHEN {bare} THEN 1e0 ELSE 0e0 END"),
    "not": ("(not {0})", "({0} IS NOT TRUE)"),
    "where": ("({1} if {0} else {2})", "CASE WHEN {0} THEN {1} ELSE {2} END"),
    # A number starts with a digit. SQLite would cast '' and 'NA' to 0, and DuckDB has NaN.
    "if_missing": (
        "if_missing({0}, {1})",
        "CASE WHEN LTRIM(CAST({0} AS VARCHAR), ' +-.') BETWEEN '0' AND ':'"
        " OR CAST({0} AS VARCHAR) IN ('true', 'false')"
        " THEN CAST({0} AS DOUBLE PRECISION) ELSE {1} END",
    ),
    "if_blank": (
        "({1} if missing({0}) else {2})",
        f"CASE WHEN TRIM(CAST({{0}} AS VARCHAR), '{_WHITESPACE}') <> '' THEN {{2}} ELSE {{1}} END",
    ),
    "neg": ("(-{0})", "(-{0})"),
    "truediv": (
        "({0} / {1})",
        "CASE WHEN {1} <> 0 THEN {0} / {1} WHEN {1} = 0 THEN NULLIF({0}, 0) * {inf} END",
    ),
    "mod": ("({0} mod {1})", _MODULO),
    "wrap": ("({0} mod {1})", "MOD(MOD({0}, {1}) + {1}, {1})"),
    "floordiv": ("floor({0} / {1})", f"FLOOR(({{0}} - {_MODULO}) / {{1}} + 0.5e0)"),
    "whole_power": ("({0}^{1})", "POWER({0}, {1})"),
    "pow": ("({0}^{1})", "CASE WHEN {0} >= 0 OR {1} = FLOOR({1}) THEN POWER({0}, {1}) END"),
    "square": ("({0}^2)", "POWER({0}, 2)"),
    "sqrt": ("sqrt({0})", "CASE WHEN {0} >= 0 THEN SQRT({0}) END"),
    "cbrt": ("cbrt({0})", "(SIGN({0}) * POWER(ABS({0}), 1e0 / 3))"),
    "exp2": ("(2^{0})", "POWER(2, {0})"),
    "expm1": ("(exp({0}) - 1)", "(TANH({0} / 2) * (EXP({0}) + 1))"),
    "log": ("ln({0})", _logarithm("LN")),
    "log2": ("log2({0})", _logarithm("LOG2")),
    "log10": ("log10({0})", _logarithm("LOG10")),
    "expit": (
        "(1 / (1 + exp(-{0})))",
        "CASE WHEN {0} < -700 THEN 0e0 ELSE 1 / (1 + EXP(-{0})) END",
    ),
    "logit": (
        "ln({0} / (1 - {0}))",
        "CASE WHEN {0} > 0 AND {0} < 1 THEN LN({0} / (1 - {0}))"
        " WHEN {0} IN (0, 1) THEN ({0} - 0.5e0) * {inf} END",
    ),
    "risk": (
        "1 - exp(-exp({0}))",
        "(1 - EXP(-EXP(CASE WHEN {0} > 6 THEN 6e0 ELSE {0} END)))",
    ),
    "capped_exp": ("exp({0})", "EXP(CASE WHEN {0} > 300 THEN 3e2 ELSE {0} END)"),
    "arcsin": ("asin({0})", "CASE WHEN ABS({0}) <= 1 THEN ASIN({0}) END"),
    "sign": ("sign({0})", "(1e0 * SIGN({0}))"),
    "trunc": ("trunc({0})", "(SIGN({0}) * FLOOR(ABS({0})))"),
    "rint": (
        "round_half_even({0})",
        "CASE WHEN ABS(MOD({0}, 1)) = 0.5e0 THEN 2 * ROUND({0} / 2) ELSE ROUND({0}) END",
    ),
    "maximum": ("max({0}, {1})", "CASE WHEN {0} >= {1} THEN {0} WHEN {0} < {1} THEN {1} END"),
    "minimum": ("min({0}, {1})", "CASE WHEN {0} <= {1} THEN {0} WHEN {0} > {1} THEN {1} END"),
    "and_": ("bitand({0}, {1})", "(1e0 * (CAST({0} AS BIGINT) & CAST({1} AS BIGINT)))"),
    "or_": ("bitor({0}, {1})", "(1e0 * (CAST({0} AS BIGINT) | CAST({1} AS BIGINT)))"),
    "year": ("year({0})", _digits(1, 4)),
    "month": ("month({0})", _digits(6, 2)),
    "day": ("day({0})", _digits(9, 2)),
    "seconds": ("seconds_since_1970({0})", f"(86400 * ({_DAYS}) + {_CLOCK})"),
    "trim": ("trim({0})", f"TRIM({{0}}, '{_WHITESPACE}')"),
    "strip": ("trim({0}, {1})", "TRIM({0}, {1})"),
    "replace": ("{0}", "REPLACE({0}, {1}, {2})"),
    "length": ("length({0})", "LENGTH({0})"),
    "substring": (
        "substring({0}, from {1} + 1 to {2})",
        "SUBSTR(SUBSTR({0}, 1, CAST({2} AS INTEGER)), CAST({1} AS INTEGER) + 1)",
    ),
}


def bare(piece: str) -> str:
    """Drop a piece's outer brackets."""
    return piece[1:-1] if piece.startswith("(") else piece


def _fill(template: str, pieces: Sequence[str], infinity: str = "") -> str:
    template = template.replace("({0})", "({bare})")
    return template.format(*pieces, bare=bare(pieces[0]), inf=infinity)


class Notation(ABC):
    """A way to spell an equation.

    `infinity` is what a division by zero or the logarithm of zero gives in the term at hand.
    `slack` is the relative error by which a computed value may miss the end of a spline's range.
    """

    infinity, slack = "NULL", 0.0

    @abstractmethod
    def __call__(self, operation: str, *pieces: str) -> str:
        """Apply an operation."""

    @abstractmethod
    def name(self, name: str) -> str:
        """Write a column's name."""

    @abstractmethod
    def literal(self, value: str | float) -> str:
        """Write text, a truth value or a number, exactly."""

    @abstractmethod
    def join(self, sign: str, pieces: Sequence[str]) -> str:
        """Write a chain of +, AND or OR."""

    @abstractmethod
    def cases(self, cases: Sequence[tuple[str, str]]) -> str:
        """Write the value of the first (condition, value) that holds."""

    def spline(self, cases: Sequence[tuple[str, str]]) -> str:
        """Write a spline's pieces."""
        return self.cases(cases)

    @abstractmethod
    def total(self, summands: Sequence[Summand]) -> str:
        """Write Σ coefficient × Π pieces."""


class Text(Notation):
    """Mathematics in plain text. `definitions` names each spline."""

    def __init__(self) -> None:
        self.definitions: dict[tuple[tuple[str, str], ...], str] = {}

    def __call__(self, operation: str, *pieces: str) -> str:
        return _fill(_OPERATIONS[operation][0], pieces)

    def name(self, name: str) -> str:
        return name if name.isidentifier() else f"column({name!r})"

    def literal(self, value: str | float) -> str:
        text = repr(value).removesuffix(".0")
        return f"({text})" if text.startswith("-") else text

    def join(self, sign: str, pieces: Sequence[str]) -> str:
        return pieces[0] if len(pieces) == 1 else f"({f' {sign.lower()} '.join(pieces)})"

    def cases(self, cases: Sequence[tuple[str, str]]) -> str:
        return f"({'; '.join(f'{value} if {bare(condition)}' for condition, value in cases)})"

    def spline(self, cases: Sequence[tuple[str, str]]) -> str:
        return self.definitions.setdefault(tuple(cases), f"f[{len(self.definitions) + 1}]")

    def total(self, summands: Sequence[Summand], gap: str = " ") -> str:
        text = gap.join(
            ("- " if c < 0 else "+ ")
            + " * ".join(pieces if abs(c) == 1 and pieces else [f"{abs(c):.12g}", *pieces])
            for c, pieces in summands
        )
        return f"({text.removeprefix('+ ') or 0})"


class Sql(Notation):
    """The standard SQL that SQLite and DuckDB share."""

    slack = 1e-15

    def __call__(self, operation: str, *pieces: str) -> str:
        return _fill(_OPERATIONS[operation][1], pieces, self.infinity)

    def name(self, name: str) -> str:
        return _quoted(name, '"')

    def literal(self, value: str | float) -> str:
        if isinstance(value, str):
            return _quoted(value, "'")
        text = repr(value).upper() if isinstance(value, int) else _double(value)
        # Two minus signs in a row would start a comment.
        return f"({text})" if text.startswith("-") else text

    def join(self, sign: str, pieces: Sequence[str]) -> str:
        if len(pieces) > _CHAIN:
            starts = range(0, len(pieces), _CHAIN)
            return self.join(sign, [self.join(sign, pieces[i : i + _CHAIN]) for i in starts])
        return f"({f' {sign} '.join(pieces)})"

    def cases(self, cases: Sequence[tuple[str, str]]) -> str:
        return f"CASE {' '.join(f'WHEN {bare(c)} THEN {bare(v)}' for c, v in cases)} END"

    def total(self, summands: Sequence[Summand]) -> str:
        products = [" * ".join([self.literal(float(c)), *pieces]) for c, pieces in summands]
        return self.join("+", products or ["0e0"])


def _quoted(text: str, mark: str) -> str:
    """Quote as the standard does: a mark is doubled, and nothing else is special."""
    if "\0" in text:
        raise ValueError("SQL cannot hold a NUL character")
    return mark + text.replace(mark, 2 * mark) + mark


def _double(value: float) -> str:
    """Write a number with an exponent, without which it would be a DECIMAL."""
    if math.isnan(value):
        return "NULL"
    text = repr(value).replace("inf", "1e999").removesuffix(".0")
    return text if "e" in text else f"{text}e0"
