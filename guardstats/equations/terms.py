"""One factor's Python expression, with what it learned, as trees of operations."""

import ast
import builtins
import itertools
import operator
import unicodedata
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from guardstats._typing import Array
from guardstats.data.columns.labels import plain
from guardstats.data.formula.evaluation import DEFAULTS, LINKS, Factor
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.syntax import NUMPY_NAMES, column_name, parse
from guardstats.equations import operations as do
from guardstats.equations.operations import Summand, Term, Written, node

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
_METHODS: dict[str, Callable[..., Written]] = {"map": do.lookup, "round": do.rounded}
_METHODS |= {name: getattr(do, name) for name in ("astype", "between", "clip", "isin", "strip")}
# Smaller coefficients than this share of a polynomial's largest are rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Piece:
    """Σₖ coefficients[k] ((x − origin) / width)ᵏ, up to `end`, for each column of a spline.

    Powers of x itself would cancel where the knots are large.
    """

    origin: float
    width: float
    end: float
    coefficients: Array

    def polynomial(self, x: Term, weights: Array) -> Term:
        """Give a weighted sum of the columns."""
        sums, step = self.coefficients @ weights, node("sub", x, self.origin) if self.origin else x
        sums[np.abs(sums) <= _ROUNDING * np.abs(sums).max()] = 0.0
        return do.total((c / self.width**k, [step] * k) for k, c in enumerate(sums))


def _piece_of(
    basis: Callable[[Array], Array], origin: float, towards: float, end: float, degree: int
) -> Piece:
    """Find the polynomials that a basis is between two points, by interpolating it there."""
    width = towards - origin
    x = origin + width * (1 + np.polynomial.chebyshev.chebpts1(degree + 1)) / 2
    powers = np.vander((x - origin) / width, increasing=True)
    return Piece(origin, width, end, np.linalg.solve(powers, basis(x)))


@dataclass(frozen=True)
class Spline:
    """Piecewise polynomials in x. The last piece has no end."""

    x: Term
    pieces: list[Piece]

    def __len__(self) -> int:
        return self.pieces[0].coefficients.shape[1]

    def combined(self, weights: Array) -> Term:
        """Give the one piecewise polynomial that is a weighted sum of the columns."""
        *first, last = (piece.polynomial(self.x, weights) for piece in self.pieces)
        conditions = [node("lt", self.x, piece.end) for piece in self.pieces[:-1]]
        return node("spline", do.cases(zip(conditions, first, strict=True), last))


@dataclass(frozen=True)
class Basis:
    """The products of one column from each axis, the last varying fastest, times `matrix`."""

    axes: list[list[Term] | Spline]
    matrix: Array

    @classmethod
    def of(cls, axis: list[Term] | Spline) -> "Basis":
        """Take some columns as they are."""
        return cls([axis], np.eye(len(axis)))

    def summands(self, coefficients: Array) -> list[Summand]:
        """Give columns @ coefficients, with the last spline's coefficients inside its pieces."""
        weights = (self.matrix @ coefficients).reshape([len(axis) for axis in self.axes])
        splines = {i: axis for i, axis in enumerate(self.axes) if isinstance(axis, Spline)}
        last = max(splines, default=None)
        others = [_columns(axis) for i, axis in enumerate(self.axes) if i != last]
        products = map(list, itertools.product(*others))
        if last is None:
            return list(zip(weights.flat, products, strict=True))
        rows = np.moveaxis(weights, last, -1).reshape(-1, len(splines[last]))
        return [
            (1.0, [*pieces, splines[last].combined(row)])
            for row, pieces in zip(rows, products, strict=True)
            if row.any()
        ]

    def columns(self) -> list[Term]:
        """Give each column by itself."""
        units = np.eye(self.matrix.shape[1])
        return [do.total(s for s in self.summands(unit) if s[0]) for unit in units]


def product(bases: Sequence[Basis]) -> Basis:
    """Give the products of one column from each basis, the last varying fastest."""
    matrix: Array = np.ones((1, 1))
    for basis in bases:
        matrix = np.kron(matrix, basis.matrix)
    return Basis([axis for basis in bases for axis in basis.axes], matrix)


def _columns(axis: list[Term] | Spline) -> list[Term]:
    if isinstance(axis, Spline):
        return [axis.combined(unit) for unit in np.eye(len(axis))]
    return axis


class Translator:
    """Translates one factor. `limits` gathers the conditions under which it has a value."""

    def __init__(self, factor: Factor, recipe: Recipe, columns: dict[str, Written]) -> None:
        self.factor, self.tree = factor, parse(factor.code)
        self.scope = ChainMap(recipe.namespace, DEFAULTS, vars(patsy.builtins), vars(builtins))
        self.columns = columns | {unicodedata.normalize("NFKC", k): v for k, v in columns.items()}
        self.limits: list[Term] = []

    def translate(self) -> Basis:
        """Give the factor's columns, or an indicator of each of its levels."""
        value = self._value(self.tree)
        if self.factor.levels is None:
            return self._basis(value)
        if value.kind != "truth" or len(self.factor.levels) < 2:
            self.limits.append(do.isin(value, self.factor.levels).term)
        return Basis.of([do.number(do.isin(value, [v])) for v in self.factor.levels])

    def _basis(self, value: Any) -> Basis:
        return value if isinstance(value, Basis) else Basis.of([do.number(value)])

    def _value(self, tree: ast.AST | None) -> Any:
        """Give a constant, a Written or a Basis."""
        match tree:
            case None:
                return None
            case ast.Name() | ast.Call() if (name := column_name(tree)) in self.columns:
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
                return self._call(tree)
        raise ValueError(f"it uses {ast.unparse(tree)}")

    def _operate(self, name: str, *trees: ast.AST) -> Any:
        args = [self._value(tree) for tree in trees]
        return self._apply(name, *args) if _varies(args) else getattr(operator, name)(*args)

    def _apply(self, name: str, *args: Any, **options: Any) -> Any:
        """Apply a function to a column, or to each column of a basis."""
        for i, basis in enumerate(args):
            if isinstance(basis, Basis):
                each = ([*args[:i], Written(c), *args[i + 1 :]] for c in basis.columns())
                return Basis.of([do.number(self._apply(name, *a, **options)) for a in each])
        if name == "map" and callable(args[1]):
            return self._apply(_name_of(args[1]) or "a function of your own", args[0])
        if name in ("a function of your own", "isnan", "C", "I", *_STATEFUL):
            raise ValueError(f"it applies {name} to each value")
        if name in ("int", "float"):
            return do.astype(args[0], name)
        if name in ("upper", "lower"):
            return do.recase(name, args[0], f"{self.factor.code}{self.factor.levels}")
        if name in ("cut", "digitize", "where"):
            return getattr(do, name)(*args, **options)
        return _METHODS.get(name, partial(do.apply, name))(*args, **options)

    def _item(self, owner: Any, part: Any) -> Any:
        if isinstance(owner, Basis):
            picked = part[1] if isinstance(part, list) and part[0] == slice(None) else part
            return Basis(owner.axes, owner.matrix[:, picked].reshape(len(owner.matrix), -1))
        return do.substring(owner, part) if isinstance(owner, Written) else plain(owner[part])

    def _attribute(self, owner: Any, name: str) -> Any:
        if not _varies([owner]):
            return plain(getattr(owner, name))
        if name in ("dt", "str"):
            return owner
        if name in ("year", "month", "day"):
            return Written(node(name, owner.term))
        if name == "days" and owner.kind == "duration":
            return do.apply("floor", do.apply("truediv", Written(owner.term), 86_400))
        if name in (*_METHODS, "abs", "upper", "lower"):
            return partial(self._apply, name, owner)
        raise ValueError(f"it uses .{name}")

    def _call(self, tree: ast.Call) -> Any:
        function = self._value(tree.func)
        name = _name_of(function)
        if name is None and getattr(function, "func", None) != self._apply:
            raise ValueError(f"{ast.unparse(tree.func)} is not a listed function")
        if name in ("C", "I"):
            return self._value(tree.args[0])
        if name in _STATEFUL:
            return self._stateful(name, function, tree)
        args = [self._value(arg) for arg in tree.args]
        options = {str(k.arg): self._value(k.value) for k in tree.keywords}
        if name is not None and _varies([*args, *options.values()]):
            return self._apply(name, *args, **options)
        return plain(function(*args, **options))

    def _stateful(self, name: str, function: Any, tree: ast.Call) -> Any:
        """Restore one of patsy's transforms, which it numbers in the order of the text."""
        calls = [
            (call.lineno, call.col_offset)
            for call in ast.walk(self.tree)
            if isinstance(call, ast.Call)
            and _name_of(self.scope.get(getattr(call.func, "id", ""))) in _STATEFUL
        ]
        number = sorted(calls).index((tree.lineno, tree.col_offset))
        state = self.factor.transforms[f"_patsy_stobj{number}__{ast.unparse(tree.func)}__"]
        learned = function.__patsy_stateful_transform__()
        vars(learned).update(state)

        def option(keyword: str, position: int, default: Any = None) -> Any:
            given = tree.args[position:][:1] + [k.value for k in tree.keywords if k.arg == keyword]
            return self._value(given[0]) if given else default

        if name == "te":
            basis = product([self._basis(self._value(arg)) for arg in tree.args])
            return Basis(basis.axes, learned.transform(basis.matrix))
        x = option("x", 0)
        if name == "center":
            return self._by_column("sub", x, state["_sum"] / state["_count"])
        if name == "standardize":
            spread = np.sqrt(state["current_M2"] / (state["current_n"] - option("ddof", 3, 0)))
            x = self._by_column("sub", x, state["current_mean"]) if option("center", 1, True) else x
            return self._by_column("truediv", x, spread) if option("rescale", 2, True) else x
        x, knots = Written(do.number(x)), np.unique(state["_all_knots"]).astype(float).tolist()
        if name == "bs":
            columns = partial(learned.transform, include_intercept=option("include_intercept", 4))
            return Basis.of(self._b_spline(x, knots, columns, state["_degree"]))
        return Basis.of(self._cubic_spline(x, knots, learned.transform, cyclic=name == "cc"))

    def _by_column(self, name: str, x: Any, constants: Any) -> Any:
        if isinstance(x, Written):
            return do.apply(name, x, constants.item())
        pairs = zip(x.columns(), constants.tolist(), strict=True)
        return Basis.of([do.apply(name, Written(term), c).term for term, c in pairs])

    def _b_spline(self, x: Written, knots: list[float], basis: Any, degree: int) -> Spline:
        """Give ``bs``, which has no value beyond its knots."""
        low, high = knots[0], knots[-1]
        # A database's arithmetic may miss an end by rounding.
        slack = 1e-15 * max(abs(low), abs(high))
        ends = Written(node("end", low, low - slack)), Written(node("end", high, high + slack))
        self.limits.append(do.between(x, *ends).term)
        pieces = [_piece_of(basis, a, b, b, degree) for a, b in itertools.pairwise(knots)]
        # The basis jumps at the upper end if an inner knot is there too.
        at_end = basis(np.array([high]))
        if not np.allclose(at_end, pieces[-1].coefficients.sum(axis=0)):
            pieces.append(Piece(high, 1.0, np.inf, at_end))
        return Spline(x.term, pieces)

    def _cubic_spline(self, x: Written, knots: list[float], basis: Any, cyclic: bool) -> Spline:
        """Give ``cc``, which repeats beyond its knots, or ``cr``, which goes straight on."""
        low, high, span = knots[0], knots[-1], knots[-1] - knots[0]
        pieces = [_piece_of(basis, a, b, b, 3) for a, b in itertools.pairwise(knots)]
        if cyclic:
            return Spline(node("add", low, node("wrap", node("sub", x.term, low), span)), pieces)
        below = _piece_of(basis, low, low - span, low, 1)
        return Spline(x.term, [below, *pieces, _piece_of(basis, high, high + span, np.inf, 1)])


def _name_of(function: Any) -> str | None:
    return next((name for known, name in _FUNCTIONS if known is function), None)


def _varies(values: list[Any]) -> bool:
    return any(isinstance(value, Written | Basis) for value in values)
