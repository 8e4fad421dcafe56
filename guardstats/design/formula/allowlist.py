"""What a formula read from a file may do."""

import ast
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

from guardstats.design.formula.syntax import column_name, parse
from guardstats.exceptions import UnsafeFormulaError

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
