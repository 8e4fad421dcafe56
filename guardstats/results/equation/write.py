"""A fit's prediction, assembled from its factors and laid out."""

import datetime
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from guardstats._arguments import one_of
from guardstats._doubts import label_text, listing
from guardstats._typing import Array
from guardstats.design.columns.frames import DOMAIN_KEY
from guardstats.design.formula.derived import Chosen, Derived
from guardstats.design.formula.evaluation import require_own_links
from guardstats.design.formula.recipe import Recipe
from guardstats.design.formula.syntax import describe
from guardstats.exceptions import InputError
from guardstats.families.family import Family
from guardstats.results.equation.bases import Basis, Spline, product
from guardstats.results.equation.notation import Notation, Summand, Text, bare
from guardstats.results.equation.operations import Operations, Written
from guardstats.results.equation.sql.dialects import DIALECTS, sql_notation
from guardstats.results.equation.translation import Translator

# In the equation, a log hazard beyond this, or a total hazard beyond the next, could overflow.
_LARGEST_LOG, _LARGEST_HAZARD = 100, 300


@dataclass(frozen=True)
class Equation:
    """All that a written prediction needs: the mean is `family`'s, at the terms times `params`.

    With competing causes, `params` and `other_params` give each cause's log hazard by the horizon,
    and `shares`, (2, J), has the part of that hazard in each segment up to the time of the risk.
    By parts, F = f₁ + Σ_j S_j (f_(j+1) − f_j), where S_j is the survival at a segment's end, f_j is
    the cause's share in its hazard, and the last f is 0.
    """

    recipe: Recipe
    family: Family
    params: Array
    other_params: Array | None = None
    shares: Array | None = None

    def predictors(self) -> dict[str, Array]:
        """Name the linear predictors, each with its coefficients."""
        if (other := self.other_params) is None:
            return {"eta": self.params}
        return {"eta": self.params, "eta_other": other, "gap": other - self.params}

    def written_mean(self, write: Notation, pieces: dict[str, str]) -> tuple[str, list[str]]:
        """Write the mean from those predictors, with any conditions under which that holds."""
        if self.shares is None:
            return write(self.family.written_as, pieces["eta"]), []
        own, other, ratio = (write("bounded_exp", piece) for piece in pieces.values())
        shares = np.where(self.shares > 1e-100, self.shares, 0.0)
        shares = shares[:, shares.any(axis=0)]

        def hazard(first: float, second: float) -> str:
            a, b = write.literal(float(first)), write.literal(float(second))
            return f"({a} * {own} + {b} * {other})"

        one, zero = write.literal(1.0), write.literal(0.0)
        parts = [
            f"{one} / ({one} + {write.literal(float(b / a))} * {ratio})" if a else zero
            for a, b in shares.T
        ]
        parts.append(zero)
        survivals = [
            write("bounded_exp", write("neg", hazard(*h))) for h in shares.cumsum(axis=1).T
        ]
        terms = [f"{s} * ({b} - {a})" for s, a, b in zip(survivals, parts, parts[1:], strict=False)]
        sizes = {write("abs", piece): _LARGEST_LOG for piece in pieces.values()}
        sizes[hazard(*shares.sum(axis=1))] = _LARGEST_HAZARD
        limits = [write("lt", size, write.literal(most)) for size, most in sizes.items()]
        return write.join("+", [parts[0], *terms]), limits


@dataclass
class _Predictor:
    """The linear predictor, which has a value where `limits` hold and `numbers` are finite."""

    summands: list[Summand] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    numbers: list[str] = field(default_factory=list)


def write_equation(fit: Equation, format: str, dialect: str | None) -> str:
    """Write the predicted mean as "text", or as "sql" in a dialect."""
    one_of("format", format, ("text", "sql"))
    one_of("dialect", dialect, (None, *DIALECTS))
    if dialect is not None and format != "sql":
        raise InputError(f"dialect is for SQL. Call equation('sql', dialect={dialect!r}).")
    fit.recipe.check_factors()
    for argument, name in fit.recipe.offsets.items():
        if name is None:
            raise InputError(
                f"The fit's {argument} was given as values or an expression, so an equation has no "
                "column to name. Put its values in the data, and refit with "
                f"from_formula(..., {argument}='column')."
            )
    return _as_text(fit) if format == "text" else _as_sql(fit, dialect)


def write_by_site(
    equations: Mapping[Any, Equation], column: Any, format: str, dialect: str | None
) -> str:
    """Write each site's text, or SQL that tells sites by a column and is NULL at any other."""
    expressions = {site: write_equation(each, format, dialect) for site, each in equations.items()}
    if format == "text":
        return "\n\n\n".join(f"At {label_text(s)}:\n\n{text}" for s, text in expressions.items())
    if column in (None, DOMAIN_KEY):
        raise InputError("SQL needs a column that names the site. Refit with domain='column'.")
    column = str(column)
    write = sql_notation(dialect)
    do, name, sites = Operations(write, ""), write.name(column), list(expressions)
    if any(isinstance(site, str) for site in sites):
        held = Written(write("as_text", name), "text")
    elif isinstance(sites[0], datetime.date):
        held = Written(write("as_date", name), "date")
    elif any(isinstance(site, float) and site % 1 for site in sites):
        held = Written(write("as_measurement", name))
    else:
        held = Written(write("as_number", name), "integer", column=name)
    with _naming(column):
        cases = [(do.isin(held, _spellings(site)).text, sql) for site, sql in expressions.items()]
    return write.guarded(write.cases(cases))


def _spellings(site: Any) -> list[Any]:
    """A number that was held in single precision has more digits in a column of doubles."""
    return [site, float(np.float32(site))] if isinstance(site, float) and site % 1 else [site]


@contextmanager
def _naming(term: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(
            f"The term {term!r} cannot be written as an equation: {error}. Make it a column of "
            "numbers or text and refit, or use only what a saved formula may hold."
        ) from error


def _summands(term: Derived, chosen: Chosen, write: Notation) -> list[Summand]:
    """Write a term that is made of candidates, which may be missing."""
    do, summands = Operations(write, ""), [(term.constant, list[str]())] if term.constant else []
    worded = {c.name for c in chosen.candidates if any(isinstance(v, str) for v in c.levels)}
    for feature, weight in zip(term.features, term.weights, strict=True):
        name = write.name(str(feature.column))
        if feature.level is None:
            piece = write("if_missing", name, write.literal(feature.fill))
        else:
            if feature.column in worded:
                held = Written(write("as_text", name), "text")
            else:
                held = Written(write("as_code", name), "integer", column=name)
            piece = do.number(do.isin(held, [feature.level]))
            if feature.fill:
                piece = write("if_blank", name, write.literal(feature.fill), piece)
        summands.append((weight, [piece]))
    return summands


def _column(name: str, recipe: Recipe, write: Notation) -> Written:
    if term := recipe.chosen.used_by(recipe.factors).get(name):
        if not term.is_sum:
            return Written(_summands(term, recipe.chosen, write)[0][1][0])
        # Text defines a long sum apart.
        return Written(
            name if isinstance(write, Text) else write.total(_summands(term, recipe.chosen, write))
        )
    column, do = _read(name, recipe, write), Operations(write, "")
    if recipe.kinds[name] == "boolean":
        return do.isin(column, [True])
    order = recipe.orders.get(name, ())
    return replace(column, cases=tuple((do.isin(column, [v]).text, v) for v in order))


def _read(name: str, recipe: Recipe, write: Notation) -> Written:
    """Read a column as the kind that it had in the fit, whatever type a database gives it."""
    kind, column = recipe.kinds[name], write.name(name)
    uses = [f for f in recipe.factors if name in f.columns]
    levels = [v for f in uses if describe(f.code).column == name for v in f.levels or ()]
    worded = any(isinstance(level, str) for level in (*recipe.orders.get(name, ()), *levels))
    if kind == "text" or (kind == "category" and worded):
        return Written(write("as_text", column), "text")
    if kind == "category":
        return Written(column, "label", column=column)
    if kind == "date":
        return Written(write("as_date", column), "date")
    if kind != "float":
        return Written(write("as_number", column), "integer", column=column)
    # The last digit matters at a cut or a knot. A column that meets none may hold truth values.
    is_plain = all(describe(f.code).column == name for f in uses) and not any(v % 1 for v in levels)
    return Written(write("as_number" if is_plain else "as_measurement", column))


def _predictor(fit: Equation, params: Array, write: Notation) -> _Predictor:
    recipe, found, bases = fit.recipe, _Predictor(), []
    for factor in recipe.factors:
        require_own_links(factor, recipe.namespace)
        with _naming(factor.name):
            columns = {name: _column(name, recipe, write) for name in factor.columns}
            translator = Translator(factor, recipe, columns, write)
            basis = translator.translate()
        bases.append(basis)
        found.limits += [
            write.join("OR", [c for c, _ in v.cases]) for v in columns.values() if v.cases
        ]
        found.limits += translator.limits
        if factor.levels is None and not describe(factor.code).is_bare:
            for axis in basis.axes:
                found.numbers += [axis.x] if isinstance(axis, Spline) else axis
    ends = np.cumsum([block.width for block in recipe.terms])
    for block, coefficients in zip(recipe.terms, np.split(params, ends[:-1]), strict=True):
        parts = [
            bases[i] if contrast is None else Basis(bases[i].axes, contrast)
            for i, contrast in zip(block.factors, block.contrasts, strict=True)
        ]
        # In patsy's order the first factor's columns vary fastest.
        table = coefficients.reshape([part.matrix.shape[1] for part in parts], order="F")
        found.summands += product(parts).summands(table.ravel(), write)
    for argument, name in recipe.offsets.items():
        value = write("as_number", write.name(str(name)))
        found.summands.append((1.0, [write("log", value) if argument == "exposure" else value]))
    return found


def _as_text(fit: Equation) -> str:
    write, recipe = Text(), fit.recipe
    each = {name: _predictor(fit, params, write) for name, params in fit.predictors().items()}
    taken = (*recipe.kinds, *recipe.chosen.needed)
    names = {name: f"{name}_" if name in taken else name for name in each}
    (mean, of_mean), found = fit.written_mean(write, names), each["eta"]
    what = "risk" if fit.family.written_as == "risk" else "mean"
    parts = [f"Predicted {what} of {recipe.outcome} = {bare(mean)}"]
    for name, predictor in each.items():
        parts.append(f"{names[name]} = " + bare(write.total(predictor.summands, gap="\n    ")))
    for cases, name in write.definitions.items():
        lines = [f"{'otherwise' if c == 'True' else 'if ' + bare(c)}: {bare(v)}" for c, v in cases]
        parts.append("\n    ".join([f"{name} is, by the first line that applies,", *lines]))
    derived = fit.recipe.chosen.used_by(fit.recipe.factors)
    for term in (t for t in derived.values() if t.is_sum):
        parts.append(
            f"{term.name} = "
            + bare(write.total(_summands(term, recipe.chosen, write), gap="\n    "))
        )
    if derived:
        parts.append("if_missing(x, a) is a where the candidate x is missing, and otherwise x.")
    complete = "no value but a candidate's is missing" if derived else "no value is missing"
    limits = [complete, *map(bare, dict.fromkeys(found.limits + of_mean))]
    parts.append("\n    ".join(["This holds where", *limits]))
    return "\n\n".join([*parts, "[condition] is 1 if the condition is true, and otherwise 0."])


def _as_sql(fit: Equation, dialect: str | None) -> str:
    write, recipe = sql_notation(dialect), fit.recipe
    each = {name: _predictor(fit, params, write) for name, params in fit.predictors().items()}
    found = each["eta"]
    read = dict.fromkeys([*map(str, recipe.offsets.values()), *recipe.kinds])
    names = [*read, *map(str, recipe.chosen.needed)]
    lowered = [name.lower() for name in names]
    if alike := [name for name in names if lowered.count(name.lower()) > 1]:
        raise InputError(f"SQL cannot tell the columns {listing(alike)} apart. Rename and refit.")
    known = [write("known", number) for number in found.numbers]
    for condition in (*_present(recipe, write), *found.limits, *known):
        write.require(condition)
    totals = {name: write.total(predictor.summands) for name, predictor in each.items()}
    mean, of_mean = fit.written_mean(write, totals)
    for condition in of_mean:
        write.require(condition)
    return write.guarded(mean)


def _present(recipe: Recipe, write: Notation) -> Iterator[str]:
    """Give the conditions that values are there. Reading a number or a date checks that itself."""
    for name, kind in recipe.kinds.items():
        if kind == "boolean":
            yield write.among(write("as_number", write.name(name)), [0, 1])
        elif kind in ("text", "category"):
            uses = [describe(f.code) for f in recipe.factors if name in f.columns]
            # Blank text is missing, unless the formula asks for it or the levels decide.
            keeps_blank = name in recipe.orders or any(u.verbatim or u.column == name for u in uses)
            yield write("known" if keeps_blank else "is_filled", write.name(name))
    # SQLite reads the name of a column that it lacks as text, which would pass for an unseen level.
    named = {name for name in recipe.chosen.needed if isinstance(name, str) and not name.isdigit()}
    for candidate in recipe.chosen.candidates:
        name, levels = candidate.name, [*map(str, candidate.levels)]
        if name in named and levels and name not in (*levels, ""):
            yield write("not", write("eq", write("as_text", write.name(name)), write.literal(name)))
