"""A fit's prediction, assembled from its factors as one tree, and that tree as text or SQL."""

import datetime
import itertools
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from guardstats._arguments import one_of
from guardstats._doubts import label_text, listing
from guardstats._typing import Array
from guardstats.data.columns.frames import DOMAIN_KEY
from guardstats.data.columns.labels import BLANKS, normal_form
from guardstats.data.formula.derived import Derived
from guardstats.data.formula.evaluation import require_own_links
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.syntax import describe
from guardstats.equations import operations as do
from guardstats.equations.operations import Node, Summand, Term, Written, chain, node
from guardstats.equations.sql import DIALECTS, require_distinct, write_sql
from guardstats.equations.terms import Basis, Spline, Translator, product
from guardstats.exceptions import InputError
from guardstats.models.families import Family

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}
_SIGNS |= {"eq": "=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_SIGNS |= {"mod": "mod", "wrap": "mod", "concat": "||"}
_FUNCTIONS = "abs cbrt ceil cos exp floor log2 log10 sign sin sqrt tan tanh trunc"
_FUNCTIONS += " year month day upper lower length trim"
_UNSPOKEN = (
    "as_is as_number as_measurement as_code as_text as_digits as_date comparable end unless replace"
    " tidy respelled"
)
_NEW_LINE = "\n    "

_WORDING = {
    **{name: f"({{0}} {sign} {{1}})" for name, sign in _SIGNS.items()},
    **{name: f"{name}({{0}})" for name in _FUNCTIONS.split()},
    **dict.fromkeys(_UNSPOKEN.split(), "{0}"),
    "indicator": "[{bare}]",
    "not": "(not {0})",
    "true": "True",
    "false": "False",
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
    "hazard": "exp({0})",
    "survival": "exp(-{0} - {1})",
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


@dataclass(frozen=True)
class Equation:
    """All that a written prediction needs: the mean is `family`'s, at the terms times `params`.

    Those are numbers, or for SQL the columns that hold them.

    With competing causes, `params` and `other_params` give each cause's log hazard by the horizon,
    and `shares`, (2, J), has the part of that hazard in each segment up to the time of the risk.
    """

    recipe: Recipe
    family: Family
    params: Array
    other_params: Array | None = None
    shares: Array | None = None


def write_equation(equation: Equation, format: str, dialect: str | None) -> str:
    """Write the predicted mean as "text", or as "sql" in a dialect."""
    _check_format(format, dialect)
    if format == "text":
        return _as_text(equation)
    return write_sql(_for_sql(equation), _columns_of([equation]), dialect)


@dataclass(frozen=True)
class Joined:
    """A `table` with these `columns`, which holds the coefficients of the `usual` site's terms.

    The query joins it to the table of `rows`, whose name may be unknown.
    """

    table: str
    rows: str | None
    usual: Equation
    columns: tuple[str, ...]

    def branch(self, of_rows: Sequence[str]) -> tuple[Term, Term]:
        """Give the condition that the table has a row's site, and the mean there."""
        require_distinct(self.columns)
        names = {name.lower() for name in self.columns}
        if self.rows is None and (both := [name for name in of_rows if name.lower() in names]):
            raise InputError(
                f"Both the rows and the table have {listing(both)}. Name the table of rows too, as "
                f"in equation('sql', table={self.table!r}, rows='patients')."
            )
        held = [node("column", name, self.table) for name in self.usual.recipe.names]
        mean = _for_sql(replace(self.usual, params=np.fromiter(held, object)))
        return chain("OR", [node("known", coefficient) for coefficient in held]), mean


def write_by_site(
    equations: Mapping[Any, Equation],
    column: Any,
    format: str,
    dialect: str | None,
    other: Equation | None = None,
    joined: Joined | None = None,
) -> str:
    """Write each site's text, or SQL that tells sites by a column.

    Any other site has its row of a `joined` table. A row that is left with NULL gets any `other`
    equation. The site's place is found once. Sites whose trees differ only in their numbers share
    one tree, which looks those up by that place.
    """
    _check_format(format, dialect)
    if format == "text":
        texts = [f"At {label_text(site)}:\n\n{_as_text(each)}" for site, each in equations.items()]
        texts += [f"At any other site:\n\n{_as_text(other)}"] if other else []
        return "\n\n\n".join(texts)
    every = [*equations.values(), *filter(None, [other, joined.usual if joined else None])]
    branches: list[tuple[Term, Term]] = []
    if equations:
        if column in (None, DOMAIN_KEY):
            raise InputError("SQL needs a column that names the site. Refit with domain='column'.")
        tests = _tests(str(column), list(equations), tidy=all(e.recipe.tidy for e in every))
        place = do.cases((test, float(i)) for i, test in enumerate(tests))
        alike: dict[Any, dict[float, Term]] = {}
        for i, tree in enumerate(map(_for_sql, equations.values())):
            alike.setdefault(_shape(tree), {})[float(i)] = tree
        branches = [(node("among", place, *g), _merged(place, g)) for g in alike.values()]
    columns = _columns_of(every, *([column] if equations else []))
    if joined is not None:
        branches.append(joined.branch(columns))
    tree = do.cases(((test, node("guarded", tree)) for test, tree in branches), None)
    if other is not None:
        tree = node("or_else", tree, node("guarded", _for_sql(other)))
    return write_sql(tree, columns, dialect, joined.rows if joined else None)


def _check_format(format: str, dialect: str | None) -> None:
    one_of("format", format, ("text", "sql"))
    one_of("dialect", dialect, (None, *DIALECTS))
    if dialect is not None and format != "sql":
        raise InputError(f"dialect is for SQL. Call equation('sql', dialect={dialect!r}).")


def _columns_of(equations: Sequence[Equation], *others: Any) -> list[str]:
    recipes = [equation.recipe for equation in equations]
    names = [name for r in recipes for name in (*r.offsets.values(), *r.kinds, *r.chosen.needed)]
    return list(dict.fromkeys(map(str, [*names, *others])))


def _tests(name: str, sites: list[Any], *, tidy: bool) -> list[Term]:
    """Give the condition that a row is each site's."""
    column = node("column", name)
    spellings = [[site] for site in sites]
    if any(isinstance(site, str) for site in sites):
        held = _label(column, sites if tidy else None)
    elif isinstance(sites[0], datetime.date):
        held = Written(node("as_date", column), "date")
    elif any(isinstance(site, float) and site % 1 for site in sites):
        held = Written(node("as_measurement", column))
        # A number that was held in single precision has more digits in a column of doubles.
        spellings = [[site, float(np.float32(site))] if site % 1 else [site] for site in sites]
    else:
        held = Written(node("as_number", column), "integer", column=column)
    with _naming(name):
        return [do.isin(held, values).term for values in spellings]


def _shape(tree: Term) -> Any:
    """Give a tree without its numbers."""

    @cache
    def shape(term: Term) -> Any:
        if isinstance(term, Node):
            return term.operation, *map(shape, term.operands)
        return None if isinstance(term, float) else term

    return shape(tree)


def _merged(place: Term, trees: dict[float, Term]) -> Term:
    """Merge trees of one shape, each for one value of the site's `place`."""

    @cache
    def merge(*terms: Any) -> Term:
        if len(set(terms)) == 1:
            return terms[0]
        if not isinstance(terms[0], Node):
            return node("by_site", place, *itertools.chain(*zip(trees, terms, strict=True)))
        return node(terms[0].operation, *map(merge, *(term.operands for term in terms)))

    return merge(*trees.values())


@contextmanager
def _naming(term: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(
            f"The term {term!r} cannot be written as an equation: {error}. Make it a column of "
            "numbers or text and refit, or use only what a saved formula may hold."
        ) from error


def _derived(term: Derived, recipe: Recipe) -> Term:
    """Give a term that is made of candidates, which may be missing."""
    offered = recipe.chosen.candidates
    worded = {c.name for c in offered if any(isinstance(v, str) for v in c.levels)}
    summands: list[Summand] = [(term.constant, [])]
    for feature, weight in zip(term.features, term.weights, strict=True):
        column, fill = node("column", str(feature.column)), float(feature.fill)
        value: Term = node("if_missing", column, fill)
        if feature.level is not None:
            held = Written(node("as_code", column), "integer", column=column)
            if feature.column in worded:
                held = _label(column, [feature.level] if recipe.tidy else None)
            value = do.number(do.isin(held, [feature.level]))
            value = node("if_blank", column, fill, value) if fill else value
        summands.append((weight, [value]))
    return node("named", term.name, do.total(summands)) if term.is_sum else value


def _column(name: str, recipe: Recipe) -> Written:
    if term := recipe.chosen.used_by(recipe.factors).get(name):
        return Written(_derived(term, recipe))
    column = _read(name, recipe)
    if recipe.kinds[name] == "boolean":
        return do.isin(column, [True])
    order = recipe.orders.get(name, ())
    return replace(column, cases=tuple((do.isin(column, [v]).term, v) for v in order))


def _read(name: str, recipe: Recipe) -> Written:
    """Read a column as the kind that it had in the fit, whatever type a database gives it."""
    kind, column = recipe.kinds[name], node("column", name)
    uses = [f for f in recipe.factors if name in f.columns]
    levels = [v for f in uses if describe(f.code).column == name for v in f.levels or ()]
    worded = any(isinstance(level, str) for level in (*recipe.orders.get(name, ()), *levels))
    if kind == "text" or (kind == "category" and worded):
        is_tidy = recipe.tidy and not recipe.is_verbatim(name)
        return _label(column, recipe.known_labels(name) if is_tidy else None)
    if kind == "category":
        return Written(column, "label", column=column)
    if kind == "date":
        return Written(node("as_date", column), "date")
    if kind != "float":
        return Written(node("as_number", column), "integer", column=column)
    # The last digit matters at a cut or a knot. A column that meets none may hold truth values.
    is_plain = all(describe(f.code).column == name for f in uses) and not any(v % 1 for v in levels)
    return Written(node("as_number" if is_plain else "as_measurement", column))


def _label(column: Term, known: Iterable[Any] | None) -> Written:
    """Read text, tidied toward the `known` spellings as in new rows; or for None, as it is.

    SQL cannot normalise Unicode, so it looks for each known label's composed and decomposed forms.
    """
    text: Term = node("as_text", column)
    if known is None:
        return Written(text, "text")
    text, labels = node("tidy", text), [label for label in known if isinstance(label, str)]
    if any(" " in normal_form(label) for label in labels):
        text = node("replace", node("replace", text, "\u00a0", " "), "  ", " ")
    respelled = []
    for label in labels:
        plain = label.strip(BLANKS).replace("\u00a0", " ").replace("  ", " ")
        forms = {unicodedata.normalize(form, plain) for form in ("NFC", "NFD", "NFKC", "NFKD")}
        if others := sorted(forms.difference(labels)):
            respelled.append((do.isin(Written(text, "text"), others).term, label))
    return Written(node("respelled", column, do.cases(respelled, text)), "text")


def _factors(recipe: Recipe) -> tuple[list[Basis], list[Term]]:
    """Give each factor's columns, and the conditions under which they all have a value."""
    recipe.check_factors()
    bases, limits = [], []
    for factor in recipe.factors:
        require_own_links(factor, recipe.namespace)
        with _naming(factor.name):
            columns = {name: _column(name, recipe) for name in factor.columns}
            translator = Translator(factor, recipe, columns)
            bases.append(translator.translate())
        limits += [chain("OR", [c for c, _ in v.cases]) for v in columns.values() if v.cases]
        limits += translator.limits
    return bases, limits


def _predictor(name: str, recipe: Recipe, bases: list[Basis], params: Array) -> Term:
    summands, ends = [], np.cumsum([block.width for block in recipe.terms])
    for block, coefficients in zip(recipe.terms, np.split(params, ends[:-1]), strict=True):
        parts = [
            bases[i] if contrast is None else Basis(bases[i].axes, contrast)
            for i, contrast in zip(block.factors, block.contrasts, strict=True)
        ]
        # In patsy's order the first factor's columns vary fastest.
        table = coefficients.reshape([part.matrix.shape[1] for part in parts], order="F")
        if params.dtype != object:
            summands += product(parts).summands(table.ravel())
            continue
        # A site that lacks a level has no coefficient for it, which only that level's rows need.
        for coefficient, x in zip(table.flat, product(parts).columns(), strict=True):
            summands.append((1.0, [do.cases([(node("eq", x, 0.0), 0.0)], coefficient), x]))
    for argument, column in recipe.offsets.items():
        if column is None:
            raise InputError(
                f"The fit's {argument} was given as values or an expression, so an equation has no "
                "column to name. Put its values in the data, and refit with "
                f"from_formula(..., {argument}='column')."
            )
        value = node("as_number", node("column", str(column)))
        summands.append((1.0, [node("log", value) if argument == "exposure" else value]))
    is_taken = name in (*recipe.kinds, *recipe.chosen.needed)
    return node("named", f"{name}_" if is_taken else name, do.total(summands))


def _mean(equation: Equation, bases: list[Basis]) -> Term:
    """Give the mean, or with competing causes the cumulative incidence.

    By parts, F = f₁ + Σ_j S_j (f_(j+1) − f_j), where S_j is the survival at a segment's end, f_j is
    the cause's share in its hazard, and the last f is 0.
    """
    recipe, params, others = equation.recipe, equation.params, equation.other_params
    eta = _predictor("eta", recipe, bases, params)
    if others is None or equation.shares is None:
        return node(equation.family.written_as, eta)
    own = node("hazard", eta)
    other = node("hazard", _predictor("eta_other", recipe, bases, others))
    ratio = node("hazard", _predictor("gap", recipe, bases, others - params))
    shares = np.where(equation.shares > 1e-100, equation.shares, 0.0)
    shares = shares[:, shares.any(axis=0)].T
    parts: list[Term] = [
        node("/", 1.0, node("+", 1.0, node("*", b / a, ratio))) if a else 0.0
        for a, b in shares.tolist()
    ]
    parts.append(0.0)
    sums = shares.cumsum(axis=0).tolist()
    if sums:
        # Beyond this, the products below could underflow.
        total = node("+", node("*", sums[-1][0], own), node("*", sums[-1][1], other))
        own = do.provided(own, node("lt", total, 300))
    survivals = [node("survival", node("*", a, own), node("*", b, other)) for a, b in sums]
    terms = [node("*", s, node("-", parts[j + 1], parts[j])) for j, s in enumerate(survivals)]
    return chain("+", [parts[0], *terms])


def _as_text(equation: Equation) -> str:
    write, recipe = _Text(), equation.recipe
    bases, limits = _factors(recipe)
    what = "risk" if equation.family.written_as == "risk" else "mean"
    parts = [f"Predicted {what} of {recipe.outcome} = {_bare(write(_mean(equation, bases)))}"]
    conditions = [_bare(write(limit)) for limit in dict.fromkeys(limits)]
    parts += write.definitions.values()
    complete = "no value is missing"
    if recipe.chosen.used_by(recipe.factors):
        parts.append("if_missing(x, a) is a where the candidate x is missing, and otherwise x.")
        complete = "no value but a candidate's is missing"
    parts.append("\n    ".join(["This holds where", complete, *conditions]))
    return "\n\n".join([*parts, "[condition] is 1 if the condition is true, and otherwise 0."])


def _for_sql(equation: Equation) -> Term:
    """Give the mean, under every condition of the rows that `predict` gives a number."""
    recipe = equation.recipe
    bases, limits = _factors(recipe)
    for factor, basis in zip(recipe.factors, bases, strict=True):
        # A term that is not a number leaves the row out, even if no coefficient uses it.
        for axis in basis.axes if factor.levels is None else ():
            limits += [node("known", x) for x in ([axis.x] if isinstance(axis, Spline) else axis)]
    return do.provided(_mean(equation, bases), *_present(recipe), *limits)


def _present(recipe: Recipe) -> Iterator[Term]:
    """Give the conditions that values are there. Reading a number or a date checks that itself."""
    for name, kind in recipe.kinds.items():
        if kind == "boolean":
            yield node("among", node("as_number", node("column", name)), 0, 1)
        elif kind in ("text", "category"):
            uses = [describe(f.code) for f in recipe.factors if name in f.columns]
            # Blank text is missing, unless the formula asks for it or the levels decide.
            keeps_blank = name in recipe.orders or any(u.verbatim or u.column == name for u in uses)
            yield node("known" if keeps_blank else "is_filled", node("column", name))
    # SQLite reads the name of a column that it lacks as text, which would pass for an unseen level.
    named = {name for name in recipe.chosen.needed if isinstance(name, str) and not name.isdigit()}
    for candidate in recipe.chosen.candidates:
        name, levels = candidate.name, [*map(str, candidate.levels)]
        if name in named and levels and name not in (*levels, ""):
            yield node("not", node("eq", node("as_text", node("column", name)), name))


def _bare(piece: str) -> str:
    """Drop a piece's outer brackets."""
    return piece[1:-1] if piece.startswith("(") else piece


class _Text:
    """Writes trees for a reader. `definitions` has a paragraph for each named sum and each spline.

    Every piece can be an operand, and one that starts with a bracket ends with its partner.
    """

    def __init__(self) -> None:
        self.definitions: dict[Term, str] = {}
        self._splines: dict[Node, str] = {}

    def __call__(self, term: Term) -> str:
        """Write a term."""
        if not isinstance(term, Node):
            text = repr(term).removesuffix(".0")
            return f"({text})" if text.startswith("-") else text
        match term:
            case "column", [name]:
                return name if name.isidentifier() else f"column({name!r})"
            case "named", [name, value]:
                if name not in self.definitions:
                    self.definitions[name] = ""  # It comes before what it uses.
                    self.definitions[name] = f"{name} = {self._total(value, _NEW_LINE)}"
                return name
            case "total", _:
                return f"({self._total(term, ' ')})"
            case "spline", [pieces]:
                name = self._splines.setdefault(pieces, f"f[{len(self._splines) + 1}]")
                *first, last = (_bare(self(operand)) for operand in pieces.operands)
                lines = [f"if {c}: {v}" for c, v in zip(first[::2], first[1::2], strict=True)]
                title = f"{name} is, by the first line that applies,"
                self.definitions[term] = _NEW_LINE.join([title, *lines, f"otherwise: {last}"])
                return name
        return _applied(term.operation, [self(operand) for operand in term.operands])

    def _total(self, total: Node, gap: str) -> str:
        summands = []
        for c, *factors in (summand.operands for summand in total.operands):
            if c:
                powers = [(self(x), k) for x, k in Counter(factors).items()]
                pieces = [f"({x}^{k})" if k > 1 else x for x, k in powers]
                pieces = pieces if abs(c) == 1 and pieces else [f"{abs(c):.12g}", *pieces]
                summands.append(("- " if c < 0 else "+ ") + " * ".join(pieces))
        return gap.join(summands).removeprefix("+ ") or "0"


def _applied(operation: str, pieces: list[str]) -> str:
    match operation, pieces:
        case (("+" | "-" | "*" | "/" | "AND" | "OR"), _):
            return f"({f' {operation.lower()} '.join(pieces)})"
        case (("among" | "among_digits"), [x, *values]):
            return f"({x} in ({', '.join(values)}))" if values[1:] else f"({x} = {values[0]})"
        case "cases", _:
            pairs = [f"{v} if {_bare(c)}" for c, v in zip(pieces[::2], pieces[1::2], strict=False)]
            return (
                f"({' else '.join([*pairs, pieces[-1]]) if len(pieces) % 2 else '; '.join(pairs)})"
            )
    template = _WORDING[operation].replace("({0})", "({bare})")
    return template.format(*pieces, bare=_bare("".join(pieces[:1])))
