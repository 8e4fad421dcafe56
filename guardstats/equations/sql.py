"""A tree of operations as one SQL expression, which no row can stop.

Where a database lets a subquery's FROM read the outer row, the expression is a subquery that names
each long piece and computes it once, in steps. Elsewhere a piece is written wherever it is used.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType

from guardstats._doubts import listing
from guardstats.data.columns.labels import BLANKS
from guardstats.equations import templates
from guardstats.equations.operations import (
    Node,
    Term,
    cases,
    chain,
    node,
    operands_of,
    provided,
)
from guardstats.exceptions import InputError

DIALECTS = ("postgres", *templates.OWN, "sqlite", "duckdb")
_WHITESPACE = "".join(filter(str.isspace, map(chr, range(0x3001))))
_SIGNS = ("+", "-", "*", "/", "AND", "OR")
# SQLite refuses a chain of 1,000 operations.
_CHAIN = 40
# A piece is named if it is this long, while names are plenty, or if it is nested this deep:
# SQLite's parser holds 100 symbols, about four to a level. PostgreSQL's rows hold 1,600 names.
_LONG, _PLENTY, _DEEP, _MOST_NAMES = 100, 1_000, 9, 1_600
# BigQuery takes 2²⁰ characters, and MariaDB by default 2²⁴. The rest of the query needs some.
_LONGEST, _LONGEST_IN_BIGQUERY = 16_000_000, 1_000_000
_DEEPEST_IN_TSQL = 10
_TOKENS = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|\[(?:[^]]|]])*]|\b(?:CASE|END)\b|[()]""")


@dataclass(frozen=True)
class _Piece:
    """Some SQL, which uses the names of the first `step` steps.

    The row gets NULL if any of `hazards` holds. `guards` are those that must be ruled out before
    `text` is evaluated; a name has none. Each is safe to evaluate once those before it are false.
    """

    text: str
    hazards: tuple[str, ...] = ()
    guards: tuple[str, ...] = ()
    step: int = 0


def require_distinct(columns: Collection[str]) -> None:
    """Refuse names that differ only in case."""
    lowered = Counter(name.lower() for name in columns)
    if alike := [name for name in columns if lowered[name.lower()] > 1]:
        raise InputError(f"SQL cannot tell the columns {listing(alike)} apart. Rename and refit.")


def write_sql(
    term: Term, columns: Collection[str], dialect: str | None, rows: str | None = None
) -> str:
    """Write a tree that reads some columns, of the table `rows` if that is named."""
    require_distinct(columns)
    prefix = "_v"
    while any(name.lower().startswith(prefix) for name in columns):
        prefix += "v"
    return _Writer(dialect if dialect in templates.OWN else None, prefix, rows).expression(term)


class _Writer:
    """Writes each distinct tree once. `steps` has each step's definitions of names."""

    def __init__(self, dialect: str | None, prefix: str, rows: str | None) -> None:
        self.dialect, self.prefix, self.rows, self.n_names = dialect, prefix, rows, 0
        self.steps: dict[int, list[str]] = {}
        self.pieces: dict[Term, _Piece] = {}
        self.infinite_forms: dict[Node, Node | None] = {}

    def expression(self, term: Term) -> str:
        text = self._piece(node("as_double", node("guarded", term))).text
        steps, table = [", ".join(names) for names in self.steps.values()], f"{self.prefix}s"
        if steps and self.dialect is None:
            # Without MATERIALIZED, SQLite and PostgreSQL would put each piece back for its name.
            rows = [f"*, {names} FROM {table}{i}" for i, names in enumerate(steps[1:])]
            tables = (
                f"{table}{i} AS MATERIALIZED (SELECT {row})"
                for i, row in enumerate([steps[0], *rows])
            )
            text = f"(WITH {', '.join(tables)} SELECT {text} FROM {table}{len(rows)})"
        elif steps:
            # BigQuery's WITH cannot read the outer row.
            rows = [text, *(f"*, {names}" for names in reversed(steps[1:])), steps[0]]
            text = " FROM ".join(f"(SELECT {row}" for row in rows) + ")" * len(rows)
        if self.dialect == "tsql" and (depth := _depth(text, "CASE", "END")) > _DEEPEST_IN_TSQL:
            raise _too_much(f"nest CASE {depth} deep, and SQL Server allows {_DEEPEST_IN_TSQL}")
        return self._checked(text)

    def _checked(self, text: str) -> str:
        most = _LONGEST_IN_BIGQUERY if self.dialect == "bigquery" else _LONGEST
        if len(text) > most:
            raise _too_much(f"be too long for the database, at over {most:,} characters")
        return text

    def _piece(self, term: Term) -> _Piece:
        if not isinstance(term, Node):
            return _Piece(self._text(term) if isinstance(term, str) else self._number(term))
        if term not in self.pieces:
            if (simpler := self._simpler(term)) is not None:
                self.pieces[term] = self._piece(simpler)
            else:
                piece = self._written(term)
                self.pieces[term] = self._named(piece) if self._wants_name(term, piece) else piece
        return self.pieces[term]

    def _wants_name(self, term: Node, piece: _Piece) -> bool:
        # A product is only summed, and a guarded value only given.
        if self.dialect not in (None, "bigquery") or term.operation in ("guarded", "as_double"):
            return False
        is_read = term.operation in ("printed", "comparable", "timestamp")
        is_slow = is_read and isinstance(term.operands[0], Node)
        is_long = len(piece.text) > _LONG and term.operation != "*"
        if (is_slow or is_long) and self.n_names < _PLENTY:
            return True
        return _depth(piece.text, "CASE (", "END )") > _DEEP

    def _named(self, piece: _Piece) -> _Piece:
        self.n_names += 1
        if self.n_names > _MOST_NAMES:
            raise _too_much(f"need over {_MOST_NAMES:,} names, or be too deep for SQLite's parser")
        name = f"{self.prefix}{self.n_names}"
        definition = f"{_unless(piece.guards, piece.text)} AS {name}"
        self.steps.setdefault(piece.step, []).append(definition)
        return _Piece(name, piece.hazards, (), piece.step + 1)

    def _written(self, term: Node) -> _Piece:
        operation, operands = term
        if operation == "column":
            name, table, *_ = *operands, self.rows
            return _Piece(".".join(map(self._column, [name] if table is None else [table, name])))
        if operation == "extended":
            limit = self._translated(templates.INFINITE_LIMITS[operands[0].operation])
            pieces = [self._piece(operands[0]), self._filled(limit, operands[0].operands)]
            return self._joined(f"COALESCE({pieces[0].text}, {pieces[1].text})", pieces)
        pieces = [self._piece(operand) for operand in operands]
        texts = [piece.text for piece in pieces]
        match operation:
            case "guarded":
                return _Piece(_unless(pieces[0].hazards, texts[0]), step=pieces[0].step)
            case "unless":
                return self._joined(texts[0], pieces, texts[1:])
            case "cases":
                pairs = [
                    f"WHEN {c} THEN {v}" for c, v in zip(texts[::2], texts[1::2], strict=False)
                ]
                last = [f"ELSE {texts[-1]}"] if len(texts) % 2 else []
                return self._joined(" ".join(["CASE", *pairs, *last, "END"]), pieces)
            case "or_else":
                return self._joined(f"COALESCE({texts[0]}, {texts[1]})", pieces)
            case "by_site":
                pairs = list(map("WHEN {} THEN {}".format, texts[1::2], texts[2::2]))
                return self._joined(" ".join(["CASE", texts[0], *pairs, "END"]), pieces)
            case "among":
                return self._joined(f"({texts[0]} IN ({', '.join(texts[1:])}))", pieces)
            case sign if sign in _SIGNS:
                return self._joined(f"({f' {sign} '.join(texts)})", pieces)
            case "comparable" if self.dialect is None and pieces[0].guards:
                # DuckDB runs a subquery whether or not its CASE is reached.
                self.pieces[operands[0]] = self._named(pieces[0])
        own = templates.OWN.get(self.dialect or "", {})
        template = own.get(operation) or self._translated(templates.VALUES[operation])
        if operation in templates.FINITE_LIMITS and any(map(self._infinite_form, operands)):
            template = (
                f"COALESCE({template}, {self._translated(templates.FINITE_LIMITS[operation])})"
            )
        hazards = map(self._translated, templates.HAZARDS.get(operation, ()))
        return self._filled(template, operands, list(hazards))

    def _filled(
        self, template: str, operands: Sequence[Term], hazards: Sequence[str] = ()
    ) -> _Piece:
        terms = dict(zip("xyz", operands, strict=False))
        wanted = [key for key in terms if f"{{{key.upper()}}}" in template]
        terms |= {key.upper(): self._infinite_form(terms[key]) or terms[key] for key in wanted}
        pieces = {key: self._piece(term) for key, term in terms.items()}
        text, *own = (
            t.format(**{k: p.text for k, p in pieces.items()}) for t in (template, *hazards)
        )
        return self._joined(text, list(pieces.values()), own)

    def _joined(self, text: str, pieces: Sequence[_Piece], own: Sequence[str] = ()) -> _Piece:
        return _Piece(
            self._checked(text),
            _union([*(piece.hazards for piece in pieces), own]),
            _union([*(piece.guards for piece in pieces), own]),
            max((piece.step for piece in pieces), default=0),
        )

    def _infinite_form(self, term: Term) -> Node | None:
        """Give the extended form of a term that may be infinite."""
        if not isinstance(term, Node):
            return node("infinity", math.copysign(1, float(term))) if _is_huge(term) else None
        if term not in self.infinite_forms:
            found = None
            if (simpler := self._simpler(term)) is not None:
                found = self._infinite_form(simpler)
            elif not any(forms := [self._infinite_form(operand) for operand in term.operands]):
                found = node("extended", term) if term.operation in templates.UNBOUNDED else None
            elif term.operation == "cases":
                both = zip(forms, term.operands, strict=True)
                found = node("cases", *(form or operand for form, operand in both))
            elif term.operation in templates.INFINITE_LIMITS:
                found = node("extended", term)
            self.infinite_forms[term] = found
        return self.infinite_forms[term]

    def _simpler(self, term: Node) -> Term | None:
        """Put an operation in terms of others, unless it is written as it is."""
        match term:
            case "as_text", [x]:
                return (
                    node("printed", x) if self.dialect else node("comparable", node("printed", x))
                )
            case "comparable", [str() | Node("as_text") as x] if self.dialect is None:
                return x
        return _reading(term) or _computing(term)

    def _translated(self, template: str) -> str:
        return _translated(template, self.dialect) if self.dialect else template

    def _number(self, value: float) -> str:
        if math.isnan(value) or _is_huge(value):
            return self._translated(templates.VALUES["as_double"]).format(x="NULL")
        # Without an exponent it would be an integer or a DECIMAL.
        text = repr(float(value)).removesuffix(".0")
        text = text if "e" in text else f"{text}e0"
        # Two minus signs in a row would start a comment.
        return f"({text})" if text.startswith("-") else text

    def _column(self, name: str) -> str:
        # Spark substitutes ${...} before it parses a query, even in quotes.
        if "\0" in name or (self.dialect == "spark" and "${" in name):
            raise InputError(f"SQL cannot hold the column's name {name!r}. Rename it and refit.")
        if self.dialect is None:
            return '"' + name.replace('"', '""') + '"'
        # Snowflake holds a name that was given without quotes in capitals.
        if self.dialect == "snowflake" and re.fullmatch(r"[A-Za-z_][A-Za-z0-9_$]*", name):
            name = name.upper()
        return _sqlglot().exp.to_identifier(name, quoted=True).sql(self.dialect)

    def _text(self, text: str) -> str:
        if "\0" in text:
            raise InputError(f"SQL cannot hold the NUL character in {text!r}. Recode it and refit.")
        if self.dialect is None:
            return "'" + text.replace("'", "''") + "'"
        if self.dialect == "mysql" and not re.fullmatch(r"[ -\[\]-~]*", text):
            return templates.mysql_text(text)
        if self.dialect == "spark" and "${" in text:
            parts = re.split(r"(?<=\$)(?=\{)", text)
            return f"CONCAT({', '.join(map(self._text, parts))})"
        nodes = _sqlglot().exp
        literal = (
            nodes.National(this=text) if self.dialect == "tsql" else nodes.Literal.string(text)
        )
        return literal.sql(self.dialect)


def _reading(term: Node) -> Node | None:
    """Spell out how a column is read, whatever type it has."""
    match term:
        case ("as_number" | "as_measurement") as kind, [x]:
            text = provided(node("printed", x), node("is_number", node("printed", x), x))
            return node("finite", node("read" if kind == "as_number" else "read_exactly", text, x))
        case "if_missing", [x, fill]:
            text, missing = node("printed", x), node("is_missing", node("printed", x))
            text = provided(text, node("OR", missing, node("is_number", text, x)))
            number = node("read", cases([(node("not", missing), text)]), x)
            return node("finite", cases([(missing, fill)], number))
        case "as_code", [x]:
            return node("if_missing", x, math.nan)
        case "if_blank", [x, fill, value]:
            return cases([(node("is_filled", x), value)], fill)
        case "is_filled", [x]:
            return node("gt", node("length", node("trim", node("as_text", x))), 0)
        case "trim", [x]:
            return node("strip", x, _WHITESPACE)
        case "tidy", [x]:
            return node("strip", x, BLANKS)
        case "as_date", [x]:
            digits = node("date_digits", node("timestamp", x))
            others = node("length", node("strip", digits, "0123456789"))
            is_whole = node("eq", node("length", digits), 14), node("eq", others, 0)
            stamp = provided(node("timestamp", x), *is_whole)
            return provided(stamp, node("is_date", stamp))
    return None


def _computing(term: Node) -> Term | None:
    """Spell out other operations, with fewer checks where an operand is a constant."""
    match term:
        case (("as_is" | "spline" | "named" | "end" | "respelled"), [*_, x]):
            return x
        case "cases", [only]:
            return only
        case "indicator", [x]:
            return cases([(x, 1.0)], 0.0)
        case "among_digits", [x, *values]:
            return node("among", x, *map(str, values))
        case ("+" | "AND" | "OR") as sign, terms if len(terms) > _CHAIN:
            starts = range(0, len(terms), _CHAIN)
            return chain(sign, [chain(sign, terms[i : i + _CHAIN]) for i in starts])
        case "total", products:
            return chain("+", [0.0, *products])
        case "product", [coefficient, *factors]:
            return chain("*", [coefficient, *_kept_in_range(factors, _values(coefficient))])
        case "clip", [x, low, high]:
            return cases([(node("lt", x, low), low), (node("gt", x, high), high)], x)
        case ("maximum" | "minimum") as name, [x, y]:
            x, y = (y, x) if _values(x) else (x, y)
            beaten, kept = ("lt", "ge") if name == "maximum" else ("gt", "le")
            if _values(y):
                return cases([(node(beaten, x, y), y)], x)
            return cases([(node(beaten, x, y), y), (node(kept, x, y), x)])
        case "truediv", [x, y] if all(_values(y) or [0]):
            return node("divide_by_number", x, y)
        case "exp2", [x]:
            return node("pow", 2.0, x)
        case "expm1", [x]:
            return node("mul", node("tanh", node("mul", x, 0.5)), node("add", node("exp", x), 1.0))
        case "pow", [float(base), x] if base > 0 and not _is_huge(base):
            return node("exponential", base, x, math.log(base))
        case "square", [x]:
            return node("whole_power", x, 2.0)
        case "whole_power", [x, k] if k >= 1:
            return node("positive_power", node("below", x, 10 ** (305 / k)), k, 10 ** (-323 / k))
        case "whole_power", [x, k]:
            return node("pow", x, k)
    return None


def _kept_in_range(factors: list[Term], coefficients: list[float]) -> Iterable[Term]:
    """Keep each factor at 0 or between 10^±digits, so that the product is a double."""
    left = min([250, *(300 - math.ceil(abs(math.log10(abs(c)))) for c in coefficients if c)])
    digits = left // max(sum(not operands_of("indicator", factor) for factor in factors), 1)
    for factor, power in Counter(factors).items():
        if operands_of("indicator", factor):
            yield factor
        else:
            kept = node("within", factor, float(f"1e{digits}"), float(f"1e{17 - digits}"))
            yield node("plain_power", kept, power) if power > 1 else kept


def _values(term: Term) -> list[float]:
    """Give the values of a finite constant, or of a choice that always gives one; or else none."""
    found, choice = operands_of("by_site", term)[2::2] or (term,), operands_of("cases", term)
    if len(choice) % 2:
        found = (*choice[1::2], choice[-1])
    numbers = [v for v in found if isinstance(v, float) and abs(v) < float(templates.LARGEST)]
    return numbers if len(numbers) == len(found) else []


def _is_huge(constant: str | float) -> bool:
    return not isinstance(constant, str) and abs(constant) >= float(templates.LARGEST)


def _union(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(itertools.chain(*groups)))


def _unless(hazards: Sequence[str], value: str) -> str:
    """Give NULL at the first hazard. Only CASE is sure to evaluate in the order written."""
    tests = "".join(f"WHEN {hazard} THEN NULL " for hazard in hazards)
    return f"CASE {tests}ELSE {value} END" if hazards else value


def _depth(sql: str, opening: str, closing: str) -> int:
    """Count the levels of some brackets, outside names and texts."""
    moves = dict.fromkeys(opening.split(), 1) | dict.fromkeys(closing.split(), -1)
    return max(itertools.accumulate((moves.get(t, 0) for t in _TOKENS.findall(sql)), initial=0))


def _too_much(reason: str) -> InputError:
    return InputError(
        f"The SQL would {reason}. Compute the most involved terms as columns, and refit with those."
    )


@cache
def _translated(template: str, dialect: str) -> str:
    """Translate a template, with a name in each operand's place.

    sqlglot recurses, so the whole expression could be too deep for it.
    """
    library, named = _sqlglot(), re.sub(r"\{(\w)\}", r"operand_\1", template)
    (text,) = library.transpile(
        named, "duckdb", dialect, unsupported_level=library.ErrorLevel.RAISE
    )
    return re.sub(r"operand_(\w)", r"{\1}", text)


def _sqlglot() -> ModuleType:
    try:
        import sqlglot
    except ImportError as error:
        raise ImportError(
            "This dialect needs sqlglot, which comes with the 'sql' extra, guardstats[sql]. "
            "Install it with: pip install sqlglot. Without dialect=, the SQL needs no extra, and "
            "runs in SQLite, DuckDB and PostgreSQL."
        ) from error
    return sqlglot
