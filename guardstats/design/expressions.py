"""What a factor's Python expression refers to, read from its syntax tree."""

import ast
from dataclasses import dataclass
from functools import lru_cache

from guardstats.exceptions import InputError


@dataclass(frozen=True)
class Expression:
    """The facts about one expression that decide how its columns are handed to it."""

    variables: tuple[str, ...]  # names used as values, and names quoted by Q()
    functions: tuple[str, ...]  # names that are called
    column: str | None  # the column, if the expression is just x or C(x, ...)
    is_bare: bool  # just x
    treats_as_levels: bool  # wraps in C(), compares with text, or uses .str
    multiplies: bool  # could overflow in integer arithmetic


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
    return Expression(
        variables=tuple(dict.fromkeys(name for name in names if name is not None)),
        functions=functions,
        column=bare or wrapped,
        is_bare=bare is not None,
        treats_as_levels="C" in functions or uses_text,
        multiplies=any(isinstance(node, ast.Pow | ast.Mult) for node in nodes),
    )
