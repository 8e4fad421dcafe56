"""A formula's text: what it refers to, what a loaded one may do, and R's and Stata's habits."""

import ast
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from guardstats.data.columns.labels import is_raw
from guardstats.exceptions import InputError, UnsafeFormulaError

_ROW_WISE = ("C", "I", "Q", "abs", "center", "standardize", "scale", "bs", "cr", "cc", "te")
_SIGNS: dict[type, str] = {ast.BitXor: "^", ast.Add: "+"}
ALLOWED = {
    "functions": "C ContrastMatrix Diff Helmert I Poly Q Sum Treatment abs bs cc center cr expit "
    "float int logit scale standardize te",
    "numpy": "abs absolute arcsin arcsinh arctan cbrt ceil clip cos digitize e exp exp2 expm1 "
    "floor inf isin isnan log log10 log1p log2 logical_and logical_not logical_or maximum minimum "
    "pi power round sign sin sqrt square tan tanh where",
    "attributes": "abs astype between clip day days dt fillna isin isna isnull lower map month "
    "notna notnull round str strip upper year",
}
PATSY_NAMES, NUMPY_NAMES, COLUMN_ATTRIBUTES = (frozenset(text.split()) for text in ALLOWED.values())
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.Subscript),
    *(ast.Slice, ast.keyword, ast.Constant, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
_MAX_LENGTH = 5_000
POWER_ADVICE = "A power is written **, inside I(), as in I(age**2); ^ is exclusive or."
_SPLINE = 'cr({x}, df=3, constraints="center")'
_NUMPY = "log log10 log2 log1p exp expm1 sqrt sin cos tan tanh floor sign"
_FUNCTIONS = {
    **{name: f"np.{name}({{x}})" for name in _NUMPY.split()},
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character"), "C({x})"),
    **dict.fromkeys(("ns", "s", "rcs", "splines::ns", "pspline"), _SPLINE),
    **dict.fromkeys(("as.numeric", "as.integer", "as.double"), "{x}.astype(float)"),
    **dict.fromkeys(("ifelse", "cond"), "np.where(condition, a, b)"),
    "splines::bs": "bs({x}, df=4)",
    "offset": "offset= or exposure= as an argument, outside the formula",
    "Surv": "the time alone, and pass status= and any entry= as arguments",
    "ln": "np.log({x})",
    "ceiling": "np.ceil({x})",
    "pmin": "np.minimum({x}, ...)",
    "pmax": "np.maximum({x}, ...)",
    "poly": "{x} + I({x}**2), or for a smoother curve " + _SPLINE,
    "relevel": 'C({x}, Treatment("level"))',
    "cut": "pd.cut({x}, [edges])",
    "c": "a list, [{x}, ...]",
    "interaction": "{x}:other",
    "mean": "center({x}), or the mean as a number",
}
_HABITS = {
    r"\)\s*\^\s*\d": "For all interactions up to an order, write (a + b)**2.",
    r"\^": POWER_ADVICE,
    r"[~+]\s*\w+\s*(\*\*\s*(\d*\.|\d+\s*[/*]\s*\d)|[/*]\s*\d)": (
        "Arithmetic goes inside I(), as in I(age**2 / 100)."
    ),
    "#": "For Stata's a##b write a * b, for a#b write a:b, and for c.x#c.x write I(x**2).",
    "%in%": "For x %in% c(1, 2), write x.isin([1, 2]).",
    r"!(?!=)": "For !x, write I(~x).",
    r"&&|\|\|": "Join conditions with & or |, each in brackets: I((a > 1) & (b > 2)).",
    r"\b(TRUE|FALSE)\b": "Truth values are written True and False.",
    r"\(\s*[01]\b[^()]*\|[^()]*\)": "For a random effect, pass its column as domain= or groups=.",
}


@dataclass(frozen=True)
class Expression:
    """The facts about one expression that decide how its columns are handed to it."""

    variables: tuple[str, ...]  # names used as values, and names quoted by Q()
    functions: tuple[str, ...]  # names that are called
    column: str | None  # the column, if the expression is just x or C(x, ...)
    is_bare: bool  # just x
    treats_as_levels: bool  # wraps in C(), compares with text, or uses .str
    multiplies: bool  # could overflow in integer arithmetic
    verbatim: bool  # compares with blank text or with bytes
    texts: tuple[str, ...]  # its constants that may be labels; none if it uses .str
    edits_text: bool  # uses .str
    numbers: tuple[float, ...]  # its other constants, without their signs
    elementwise: bool  # certainly gives each row's value from that row alone
    only_matches: bool  # uses its variables only with ==, !=, .isin or .str, which need no order
    attributes: tuple[tuple[str, str], ...]  # each name.attribute
    operands: tuple[tuple[str, str, str], ...]  # the sign and the two sides of each ^ and +

    @property
    def is_coded(self) -> bool:
        """Whether this is C(x, ...), in which numbers are only labels."""
        return self.column is not None and not self.is_bare


def parse(code: str) -> ast.expr:
    """Parse a factor's code."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"The term {code!r} is not a valid expression. Quote a column name that has "
            'spaces or signs: Q("blood pressure").'
        ) from error


def column_name(node: ast.AST) -> str | None:
    """Give the name behind ``x`` or ``Q("x")``."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


@lru_cache(maxsize=2048)
def describe(code: str) -> Expression:
    """Read the names and operations of an expression without running it."""
    tree = parse(code)
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls if isinstance(call.func, ast.Name)]
    quoted = [call.args[0] for call in calls if column_name(call) is not None]
    names = [column_name(node) for node in nodes if node not in called]
    functions = tuple(dict.fromkeys(node.id for node in called))
    bare = column_name(tree)
    wrapped = None
    match tree:
        case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
            wrapped = column_name(first)
    constants = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in quoted]
    texts = tuple(value for value in constants if isinstance(value, str))
    edits_text = any(isinstance(node, ast.Attribute) and node.attr == "str" for node in nodes)
    matched = [operand for node in nodes for operand in _matched(node)]
    return Expression(
        variables=tuple(dict.fromkeys(name for name in names if name is not None)),
        functions=functions,
        column=bare or wrapped,
        is_bare=bare is not None,
        treats_as_levels="C" in functions or bool(texts) or edits_text,
        multiplies=any(isinstance(node, ast.Pow | ast.Mult) for node in nodes),
        verbatim=any(isinstance(node, ast.Constant) and is_raw(node.value) for node in nodes),
        texts=() if edits_text else texts,
        edits_text=edits_text,
        numbers=tuple(value for value in constants if isinstance(value, int | float)),
        elementwise=all(map(_is_elementwise, nodes)),
        only_matches=all(
            node in matched for node in nodes if node not in called and column_name(node)
        ),
        attributes=tuple(
            (node.value.id, node.attr)
            for node in nodes
            if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)
        ),
        operands=tuple(
            (_SIGNS[type(node.op)], ast.unparse(node.left), ast.unparse(node.right))
            for node in nodes
            if isinstance(node, ast.BinOp) and type(node.op) in _SIGNS
        ),
    )


def _matched(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
            return [left, right]
        case ast.Attribute(value=owner, attr="isin" | "str"):
            return [owner]
    return []


def _is_elementwise(node: ast.AST) -> bool:
    match node:
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            function = getattr(np, name, None)
            return isinstance(function, np.ufunc) and function.signature is None
        case ast.Call(func=ast.Name(id=name)):
            return name in _ROW_WISE
    return not isinstance(node, ast.Attribute | ast.Subscript | ast.MatMult | ast.comprehension)


def check_code(code: str, columns: Collection[str], namespace: Mapping[str, Any]) -> None:
    """Refuse code that uses anything but the columns, the listed functions and `namespace`."""
    if len(code) > _MAX_LENGTH:
        raise _refusal(code[:60], "an expression of this length")
    known = {*columns, *(unicodedata.normalize("NFKC", name) for name in columns)}
    _Checker(code, known, namespace).check(parse(code))


def _refusal(code: str, what: str) -> UnsafeFormulaError:
    return UnsafeFormulaError(
        f"The stored term {code!r} uses {what}, which a loaded formula may not. If it is a "
        "function or a constant of your own and you trust the file, pass it in: "
        "guardstats.load(path, namespace={'name': value})."
    )


class _Checker:
    def __init__(self, code: str, columns: set[str], namespace: Mapping[str, Any]) -> None:
        self.code, self.columns, self.namespace = code, columns, namespace

    def check(self, node: ast.AST) -> None:
        match node:
            case ast.Name(id=name):
                # Q is checked where it is called; under another name it could look up anything.
                known = name in self.columns or name in self.namespace or name in PATSY_NAMES
                self._require(known and (name != "Q" or name in self.columns), repr(name))
                return
            case ast.Call(func=ast.Name(id="Q")):
                self._require(column_name(node) in self.columns, "Q() of something else")
                return
            case ast.Attribute(value=ast.Name(id="np"), attr=name) if name in NUMPY_NAMES:
                return
            case ast.Attribute(value=ast.Name(id="pd"), attr="cut" | "isna" | "notna"):
                return
            case ast.Attribute(value=owner, attr=name):
                given = isinstance(owner, ast.Name) and owner.id in self.namespace
                public = given and not name.startswith("_")
                self._require(public or name in COLUMN_ATTRIBUTES, f"the attribute {name!r}")
            case ast.Call():
                self._check_call(node)
            case ast.BinOp():
                self._check_arithmetic(node)
            case _:
                self._require(isinstance(node, _SYNTAX), f"the syntax {type(node).__name__}")
        for child in ast.iter_child_nodes(node):
            self.check(child)

    def _require(self, condition: bool, what: str) -> None:
        if not condition:
            raise _refusal(self.code, what)

    def _check_call(self, node: ast.Call) -> None:
        self._require(isinstance(node.func, ast.Name | ast.Attribute), "a computed function")
        self._require(column_name(node.func) not in self.columns - PATSY_NAMES, "a column's call")
        for keyword in node.keywords:
            self._require(keyword.arg not in (None, "out"), "an output or ** argument")

    def _check_arithmetic(self, node: ast.BinOp) -> None:
        """Refuse arithmetic such as ``9**9**9`` or ``[0] * 10**9``, which would never end."""
        sides = (node.left, node.right)
        grows = isinstance(node.op, ast.Pow | ast.LShift)
        if grows and not any(self._is_vector(side) for side in sides):
            small = all(
                isinstance(side, ast.Constant | ast.UnaryOp) and len(ast.unparse(side)) <= 3
                for side in sides
            )
            self._require(small, "a large power of constants")
        if isinstance(node.op, ast.Mult | ast.Mod):
            self._require(not any(map(self._is_sequence, sides)), "repetition of a list or text")

    def _is_vector(self, node: ast.AST) -> bool:
        match node:
            case ast.BinOp(left=left, right=right):
                return self._is_vector(left) or self._is_vector(right)
            case ast.UnaryOp(operand=operand) | ast.Compare(left=operand):
                return self._is_vector(operand)
            case ast.Call(func=ast.Name(id="int" | "float")) | ast.Subscript():
                return False
        names = {column_name(child) for child in ast.walk(node)}
        return any(name in self.columns or name in self.namespace for name in names)

    def _is_sequence(self, node: ast.AST) -> bool:
        literal = any(
            isinstance(child, ast.List | ast.Tuple)
            or (isinstance(child, ast.Constant) and isinstance(child.value, str | bytes))
            for child in ast.walk(node)
        )
        return literal and not self._is_vector(node)


def respellings(text: str, columns: Sequence[str], known: Any) -> list[str]:
    """Advise on a formula that failed. `known` holds the names that do exist."""
    advice = [f'For `{name}`, write Q("{name}").' for name in re.findall("`([^`]*)`", text)]
    bare = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "_", text)
    for function, x in re.findall(r"(?<![\w.])([\w.]+(?:::\w+)?)\(\s*([\w.]*)", bare):
        if function in _FUNCTIONS and not callable(known.get(function)):
            advice.append(f"For {function}(), write {_FUNCTIONS[function].format(x=x or 'x')}.")
    for name in re.findall(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+", bare):
        prefix, _, rest = name.partition(".")
        stata = re.fullmatch(r"(c)|i|i?b(\d+|n)", prefix)
        if name in columns:
            advice.append(f'For a name with a dot, write Q("{name}").')
        elif stata and rest in columns:
            base = f", Treatment({stata[2]})" if (stata[2] or "").isdigit() else ""
            advice.append(f"For {name}, write {rest if stata[1] else f'C({rest}{base})'}.")
    if re.search(r"(^|[~+*(\s])\.\s*($|[-+*^)])", bare):
        left = re.findall(r"\w+", text.rpartition("~")[0])
        terms = [c if c.isidentifier() else f'Q("{c}")' for c in columns if c not in left]
        advice.append(
            "A dot does not stand for all other columns. List those that you want, without the "
            f"domain or any id: {' + '.join(terms[:40])}."
        )
    advice += [sentence for pattern, sentence in _HABITS.items() if re.search(pattern, bare)]
    return list(dict.fromkeys(advice))


def lost_arithmetic(text: str) -> list[str]:
    """Find ``x**2``, ``x * x`` and ``x:x``, and the outcome ``x - z``: patsy reads all as ``x``."""

    def terms(node: Any) -> tuple[Any, ...]:
        return Evaluator().eval(node).terms

    def walk(node: Any) -> Iterator[str]:
        if node.type == "~" and len(node.args) == 2 and node.args[0].type == "-":
            sides = [term.name() for side in node.args[0].args for term in terms(side)]
            if len(sides) > 1:
                change = " - ".join(sides)
                yield f"{change} would mean {sides[0]} alone. For the change, write I({change})"
        if node.type in ("**", "*", ":"):
            left, right = node.args
            own = terms(left)
            if len(own) == 1 and (node.type == "**" or terms(right) == own):
                x, power = own[0].name(), right.token.extra if node.type == "**" else 2
                base = x if len(own[0].factors) == 1 else f"({x.replace(':', ' * ')})"
                written = f"{x}**{power}" if node.type == "**" else f"{x}{node.type}{x}"
                yield f"{written} would mean {x} alone. For the power, write I({base}**{power})"
        for child in node.args:
            yield from walk(child)

    return list(walk(parse_formula(text)))
