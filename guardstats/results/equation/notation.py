"""How numbers, names and operations are spelled, and their spelling for a reader.

Every piece can be an operand as it is, and one that starts with a bracket ends with its partner.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

Summand = tuple[float, list[str]]

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "divide_by_number": "/"}
_SIGNS |= {"eq": "=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "in": "in"}
_SIGNS |= {"mod": "mod", "wrap": "mod", "concat": "||"}
_FUNCTIONS = "abs cbrt ceil cos exp floor log2 log10 sign sin sqrt tan tanh trunc"
_FUNCTIONS += " year month day upper lower length trim"
_UNSPOKEN = "as_is as_number as_measurement as_code as_text as_digits as_date replace"

_TEXT = {
    **{name: f"({{0}} {sign} {{1}})" for name, sign in _SIGNS.items()},
    **{name: f"{name}({{0}})" for name in _FUNCTIONS.split()},
    **dict.fromkeys(_UNSPOKEN.split(), "{0}"),
    "indicator": "[{bare}]",
    "not": "(not {0})",
    "where": "({1} if {0} else {2})",
    "if_missing": "if_missing({0}, {1})",
    "if_blank": "({1} if missing({0}) else {2})",
    "neg": "(-{0})",
    "floordiv": "floor({0} / {1})",
    "whole_power": "({0}^{1})",
    "pow": "({0}^{1})",
    "square": "({0}^2)",
    "exp2": "(2^{0})",
    "expm1": "(exp({0}) - 1)",
    "log": "ln({0})",
    "expit": "(1 / (1 + exp(-{0})))",
    "logit": "ln({0} / (1 - {0}))",
    "risk": "1 - exp(-exp({0}))",
    "capped_exp": "exp({0})",
    "bounded_exp": "exp({0})",
    "arcsin": "asin({0})",
    "arcsinh": "asinh({0})",
    "arctan": "atan({0})",
    "rint": "round_half_even({0})",
    "maximum": "max({0}, {1})",
    "minimum": "min({0}, {1})",
    "clip": "min(max({0}, {1}), {2})",
    "and_": "bitand({0}, {1})",
    "or_": "bitor({0}, {1})",
    "seconds": "seconds_since_1970({0})",
    "strip": "trim({0}, {1})",
    "substring": "substring({0}, from {1} + 1 to {2})",
}


def bare(piece: str) -> str:
    """Drop a piece's outer brackets."""
    return piece[1:-1] if piece.startswith("(") else piece


class Notation(ABC):
    """A way to spell an equation.

    `slack` is the relative error by which a computed value may miss the end of a spline's range.
    """

    slack = 0.0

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
    def condition(self, value: bool) -> str:
        """Write a condition that always holds, or never."""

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

    @abstractmethod
    def polynomial(self, x: str, origin: float, coefficients: dict[int, float]) -> str:
        """Write Σₖ coefficients[k] (x − origin)ᵏ."""

    def among(self, x: str, values: Sequence[str | float]) -> str:
        """Test for one of some texts, or one of some numbers."""
        literals = [self.literal(value) for value in values]
        if len(literals) == 1:
            return self("eq", x, *literals)
        return self("in", x, f"({', '.join(literals)})")

    def among_digits(self, digits: str, values: Sequence[int]) -> str:
        """Test a whole number, as it is printed, for some that are too long for a double."""
        return self.among(digits, values)

    def compare_text(self, name: str, x: str, y: str) -> str:
        """Compare as Python does, by one of eq, lt, le, gt and ge."""
        return self(name, x, y)


class Text(Notation):
    """Mathematics in plain text. `definitions` names each spline."""

    def __init__(self) -> None:
        self.definitions: dict[tuple[tuple[str, str], ...], str] = {}

    def __call__(self, operation: str, *pieces: str) -> str:
        template = _TEXT[operation].replace("({0})", "({bare})")
        return template.format(*pieces, bare=bare(pieces[0]))

    def name(self, name: str) -> str:
        return name if name.isidentifier() else f"column({name!r})"

    def literal(self, value: str | float) -> str:
        text = repr(value).removesuffix(".0")
        return f"({text})" if text.startswith("-") else text

    def condition(self, value: bool) -> str:
        return str(value)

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

    def polynomial(self, x: str, origin: float, coefficients: dict[int, float]) -> str:
        step = self("sub", x, self.literal(origin)) if origin else x
        powers = {0: [], 1: [step]}
        return self.total(
            [
                (c, powers.get(k, [self("whole_power", step, str(k))]))
                for k, c in coefficients.items()
            ]
        )
