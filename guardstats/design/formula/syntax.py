"""What a factor's Python expression refers to, read from its syntax tree."""

import ast
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from guardstats.design.columns.labels import is_raw
from guardstats.exceptions import InputError

_ROW_WISE = ("C", "I", "Q", "abs", "center", "standardize", "scale", "bs", "cr", "cc", "te")
_SIGNS: dict[type, str] = {ast.BitXor: "^", ast.Add: "+"}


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
    uses_text = any(
        (isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in quoted)
        or (isinstance(node, ast.Attribute) and node.attr == "str")
        for node in nodes
    )
    matched = [operand for node in nodes for operand in _matched(node)]
    return Expression(
        variables=tuple(dict.fromkeys(name for name in names if name is not None)),
        functions=functions,
        column=bare or wrapped,
        is_bare=bare is not None,
        treats_as_levels="C" in functions or uses_text,
        multiplies=any(isinstance(node, ast.Pow | ast.Mult) for node in nodes),
        verbatim=any(isinstance(node, ast.Constant) and is_raw(node.value) for node in nodes),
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
