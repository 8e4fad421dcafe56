"""One factor's Python expression, with what it learned, written in another notation."""

import ast
import builtins
import itertools
import operator
import unicodedata
from collections import ChainMap
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from guardstats.design.columns.labels import plain
from guardstats.design.formula.evaluation import DEFAULTS, LINKS, Factor
from guardstats.design.formula.recipe import Recipe
from guardstats.design.formula.syntax import NUMPY_NAMES, column_name, parse
from guardstats.results.equation.bases import Basis, Piece, Spline, piece_of, product
from guardstats.results.equation.notation import Notation
from guardstats.results.equation.operations import Operations, Written

_OPERATORS: dict[type, str] = {
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"},
    **{ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.LShift: "lshift", ast.RShift: "rshift"},
    **{ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"},
    **{ast.USub: "neg", ast.UAdd: "pos", ast.Eq: "eq", ast.NotEq: "ne"},
    **{ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"},
}
_STATEFUL = ("bs", "cc", "center", "cr", "standardize", "te")
# Known by identity, so that a caller's own `log` or `center` is not taken for one of these.
_FUNCTIONS = [
    *((np.absolute, "abs"), (abs, "abs"), (np.power, "pow"), (pd.cut, "cut")),
    *((int, "int"), (float, "float"), (DEFAULTS["scale"], "standardize")),
    *((getattr(np, name), name) for name in NUMPY_NAMES),
    *((getattr(patsy.builtins, name), name) for name in ("C", "I", *_STATEFUL)),
    *((function, name) for name, function in LINKS.items()),
]
_METHODS = ("astype", "between", "clip", "isin", "map", "round", "strip")


class Translator:
    """Writes one factor. `limits` gathers the conditions under which it has a value."""

    def __init__(
        self, factor: Factor, recipe: Recipe, columns: dict[str, Written], write: Notation
    ) -> None:
        self.factor, self.write, self.tree = factor, write, parse(factor.code)
        self.do = Operations(write, f"{factor.code}{factor.levels}")
        self.scope = ChainMap(recipe.namespace, DEFAULTS, vars(patsy.builtins), vars(builtins))
        self.columns = {name: columns[name] for name in factor.columns}
        self.columns |= {unicodedata.normalize("NFKC", k): v for k, v in self.columns.items()}
        self.limits: list[str] = []

    def translate(self) -> Basis:
        """Give the factor's columns, or an indicator of each of its levels."""
        value = self._value(self.tree)
        if self.factor.levels is None:
            return self._basis(value)
        if value.kind != "truth" or len(self.factor.levels) < 2:
            self.limits.append(self.do.isin(value, self.factor.levels).text)
        return Basis.of([self.do.number(self.do.isin(value, [v])) for v in self.factor.levels])

    def _basis(self, value: Any) -> Basis:
        return value if isinstance(value, Basis) else Basis.of([self.do.number(value)])

    def _value(self, node: ast.AST | None) -> Any:
        """Give a constant, a Written or a Basis."""
        match node:
            case None:
                return None
            case ast.Name() | ast.Call() if (name := column_name(node)) in self.columns:
                return self.columns[str(name)]
            case ast.Name(id=name):
                return plain(self.scope[name])
            case ast.Constant(value=value):
                return value
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._value(item) for item in items]
            case ast.Dict(keys=keys, values=values):
                return dict(zip(map(self._value, keys), map(self._value, values), strict=True))
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*map(self._value, (lower, upper, step)))
            case ast.UnaryOp(op=sign, operand=x) if type(sign) in _OPERATORS:
                return self._operate(_OPERATORS[type(sign)], x)
            case (
                ast.BinOp(left=x, op=sign, right=y)
                | ast.Compare(left=x, ops=[sign], comparators=[y])
            ) if type(sign) in _OPERATORS:
                return self._operate(_OPERATORS[type(sign)], x, y)
            case ast.Subscript(value=owner, slice=part):
                return self._item(self._value(owner), self._value(part))
            case ast.Attribute(value=owner, attr=name):
                return self._attribute(self._value(owner), name)
            case ast.Call():
                return self._call(node)
        raise ValueError(f"it uses {ast.unparse(node)}")

    def _operate(self, name: str, *nodes: ast.AST) -> Any:
        args = [self._value(node) for node in nodes]
        return self._apply(name, *args) if _varies(args) else getattr(operator, name)(*args)

    def _apply(self, name: str, *args: Any, **options: Any) -> Any:
        """Apply a function to a column, or to each column of a basis."""
        for i, basis in enumerate(args):
            if isinstance(basis, Basis):
                each = ([*args[:i], Written(c), *args[i + 1 :]] for c in basis.columns(self.write))
                return Basis.of([self.do.number(self._apply(name, *a, **options)) for a in each])
        if name == "map" and callable(args[1]):
            return self._apply(_name_of(args[1]) or "a function of your own", args[0])
        if name in ("int", "float"):
            return self.do.astype(args[0], name)
        if name in ("upper", "lower"):
            return self.do.recase(name, *args)
        if name in (*_METHODS, "cut", "digitize", "where"):
            return getattr(self.do, name)(*args, **options)
        return self.do.apply(name, *args, **options)

    def _item(self, owner: Any, part: Any) -> Any:
        if isinstance(owner, Basis):
            picked = part[1] if isinstance(part, list) and part[0] == slice(None) else part
            return Basis(owner.axes, owner.matrix[:, picked].reshape(len(owner.matrix), -1))
        return self.do.substring(owner, part) if isinstance(owner, Written) else plain(owner[part])

    def _attribute(self, owner: Any, name: str) -> Any:
        if not _varies([owner]):
            return plain(getattr(owner, name))
        if name in ("dt", "str"):
            return owner
        if name in ("year", "month", "day"):
            return Written(self.write(name, owner.text))
        if name == "days" and owner.kind == "duration":
            return self.do.apply("floor", self.do.apply("truediv", Written(owner.text), 86_400))
        if name in (*_METHODS, "abs", "upper", "lower"):
            return partial(self._apply, name, owner)
        raise ValueError(f"it uses .{name}")

    def _call(self, node: ast.Call) -> Any:
        function = self._value(node.func)
        name = _name_of(function)
        if name is None and getattr(function, "func", None) != self._apply:
            raise ValueError(f"{ast.unparse(node.func)} is not a listed function")
        if name in ("C", "I"):
            return self._value(node.args[0])
        if name in _STATEFUL:
            return self._stateful(name, function, node)
        args = [self._value(arg) for arg in node.args]
        options = {str(k.arg): self._value(k.value) for k in node.keywords}
        if name is not None and _varies([*args, *options.values()]):
            return self._apply(name, *args, **options)
        return plain(function(*args, **options))

    def _stateful(self, name: str, function: Any, node: ast.Call) -> Any:
        """Restore one of patsy's transforms, which it numbers in the order of the text."""
        calls = [
            (call.lineno, call.col_offset)
            for call in ast.walk(self.tree)
            if isinstance(call, ast.Call)
            and _name_of(self.scope.get(getattr(call.func, "id", ""))) in _STATEFUL
        ]
        number = sorted(calls).index((node.lineno, node.col_offset))
        state = self.factor.transforms[f"_patsy_stobj{number}__{ast.unparse(node.func)}__"]
        learned = function.__patsy_stateful_transform__()
        vars(learned).update(state)

        def option(keyword: str, position: int, default: Any = None) -> Any:
            given = node.args[position:][:1] + [k.value for k in node.keywords if k.arg == keyword]
            return self._value(given[0]) if given else default

        if name == "te":
            basis = product([self._basis(self._value(arg)) for arg in node.args])
            return Basis(basis.axes, learned.transform(basis.matrix))
        x = option("x", 0)
        if name == "center":
            return self._by_column("sub", x, state["_sum"] / state["_count"])
        if name == "standardize":
            spread = np.sqrt(state["current_M2"] / (state["current_n"] - option("ddof", 3, 0)))
            x = self._by_column("sub", x, state["current_mean"]) if option("center", 1, True) else x
            return self._by_column("truediv", x, spread) if option("rescale", 2, True) else x
        x, knots = Written(self.do.number(x)), np.unique(state["_all_knots"]).astype(float).tolist()
        if name == "bs":
            columns = partial(learned.transform, include_intercept=option("include_intercept", 4))
            return Basis.of(self._b_spline(x, knots, columns, state["_degree"]))
        return Basis.of(self._cubic_spline(x, knots, learned.transform, cyclic=name == "cc"))

    def _by_column(self, name: str, x: Any, constants: Any) -> Any:
        if isinstance(x, Written):
            return self.do.apply(name, x, constants.item())
        pairs = zip(x.columns(self.write), constants.tolist(), strict=True)
        return Basis.of([self.do.apply(name, Written(text), c).text for text, c in pairs])

    def _b_spline(self, x: Written, knots: list[float], basis: Any, degree: int) -> Spline:
        """Give ``bs``, which has no value beyond its knots."""
        low, high = knots[0], knots[-1]
        slack = self.write.slack * max(abs(low), abs(high))
        self.limits.append(self.do.between(x, low - slack, high + slack).text)
        pieces = [piece_of(basis, a, b, b, degree) for a, b in itertools.pairwise(knots)]
        # The basis jumps at the upper end if an inner knot is there too.
        at_end = basis(np.array([high]))
        if not np.allclose(at_end, pieces[-1].coefficients.sum(axis=0)):
            pieces.append(Piece(high, 1.0, np.inf, at_end))
        return Spline(x.text, pieces)

    def _cubic_spline(self, x: Written, knots: list[float], basis: Any, cyclic: bool) -> Spline:
        """Give ``cc``, which repeats beyond its knots, or ``cr``, which goes straight on."""
        low, high, span = knots[0], knots[-1], knots[-1] - knots[0]
        pieces = [piece_of(basis, a, b, b, 3) for a, b in itertools.pairwise(knots)]
        if cyclic:
            phase = self.write("wrap", self.do.apply("sub", x, low).text, self.do.number(span))
            return Spline(self.write("add", self.do.number(low), phase), pieces)
        below = piece_of(basis, low, low - span, low, 1)
        return Spline(x.text, [below, *pieces, piece_of(basis, high, high + span, np.inf, 1)])


def _name_of(function: Any) -> str | None:
    return next((name for known, name in _FUNCTIONS if known is function), None)


def _varies(values: list[Any]) -> bool:
    return any(isinstance(value, Written | Basis) for value in values)
