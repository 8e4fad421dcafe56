"""What to regress on what: a formula or arrays, resolved into columns and terms."""

import builtins
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from tokenize import TokenError
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from guardstats._doubts import listing
from guardstats.data.columns.frames import DOMAIN_KEY, aligned, as_frame, column, why_absent
from guardstats.data.columns.kinds import CleanColumn, clean_column
from guardstats.data.formula.evaluation import LINKS, Factor, clean_for
from guardstats.data.formula.syntax import describe, lost_arithmetic, respellings
from guardstats.data.sample.domains import as_list
from guardstats.exceptions import InputError

# No function, but a mark on a factor, which the kind of outcome reads.
STRATA = "strata"
_BUILT_IN = frozenset({"np", "pd", STRATA, *patsy.builtins.__all__})
_ROW_VALUES = (
    *("domain", "period", "groups", "strata", "subject", "weights", "freq_weights"),
    *("label_chance", "offset", "exposure", "status", "competing", "entry"),
)


@dataclass(frozen=True)
class Specification:
    """What to regress on what. A term is a tuple of positions in `factors`.

    With `non_events`, the rows are cells, and `outcome` counts their events. `trust` names the
    columns and the arguments whose values are as intended.
    """

    formula: str | None
    outcome: Factor
    factors: tuple[Factor, ...]
    terms: tuple[tuple[int, ...], ...]
    auxiliary: tuple[tuple[Factor, ...], ...]
    specific: tuple[tuple[int, ...], ...]
    columns: dict[str, pd.Series]
    namespace: dict[str, Any]
    findings: tuple[str, ...] = ()
    non_events: Factor | None = None
    surrogates: tuple[tuple[Factor, ...], ...] = ()
    trust: tuple[str, ...] = ()

    @property
    def extra_factors(self) -> tuple[Factor, ...]:
        """The factors of the auxiliary terms and of the surrogates."""
        return sum(self.auxiliary + self.surrogates, ())

    @property
    def every_factor(self) -> tuple[Factor, ...]:
        """The outcomes, the factors of the terms, and the extra ones."""
        second = () if self.non_events is None else (self.non_events,)
        return (self.outcome, *second, *self.factors, *self.extra_factors)


def term_name(term: tuple[Factor, ...]) -> str:
    """Write an extra term as in a formula."""
    return ":".join(factor.name for factor in term)


def caller_scope(eval_env: Any) -> Any:
    """Give the names seen by whoever called the public function that calls this one."""
    if isinstance(eval_env, dict):
        return eval_env
    return {} if eval_env == -1 else patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


def _joined(terms: Any) -> Any:
    return " + ".join(map(str, terms)) if isinstance(terms, list | tuple) else terms


def _parse(text: Any, argument: str) -> Any:
    if not isinstance(text, str):
        raise InputError(f"{argument} must be text in formula syntax; got {type(text).__name__}.")
    try:
        description = patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, TokenError) as error:
        raise InputError(f"{argument} cannot be parsed. {error}") from error
    if argument != "formula" and description.lhs_termlist:
        raise InputError(f"{argument} takes terms only, such as 'a + b', with no outcome.")
    return description


class Resolver:
    """Finds each name of a factor in the data first, and then in the caller's scope."""

    def __init__(self, frame: pd.DataFrame, scope: Any) -> None:
        self.frame, self.scope = frame, scope
        names = [c for c in (*frame.index.names, *frame.columns) if isinstance(c, str)]
        self.spelling = {unicodedata.normalize("NFKC", c): c for c in names} | {c: c for c in names}
        self.columns: dict[str, pd.Series] = {}
        self.namespace: dict[str, Any] = {}

    def factor(self, code: str) -> Factor:
        """Resolve one expression, and keep the columns and names that it uses."""
        expression = describe(code)
        for owner, attribute in expression.attributes:
            self._check_attribute(owner, attribute)
        if re.match(r"[01]\b[^()]*\|", code):
            raise InputError(f"The term {code!r} is a random effect, which a formula cannot have.")
        used = [self._variable(name, expression.column == name) for name in expression.variables]
        for name in expression.functions:
            self._outside(name)
        return Factor(code, code, tuple(name for name in used if name is not None))

    def terms(self, text: Any, argument: str) -> tuple[tuple[Factor, ...], ...]:
        """Resolve a sum of terms."""
        given = [] if text is None else _parse(text, argument).rhs_termlist
        return tuple(tuple(self.factor(f.code) for f in t.factors) for t in given if t.factors)

    def _check_attribute(self, owner: str, attribute: str) -> None:
        """Refuse ``sample.yr`` and ``i.sex``, also where there is a `sample` or an `i`."""
        holder = pd.Series if owner in self.spelling else self.scope.get(owner)
        meant = f"{owner}.{attribute}" in self.spelling or attribute in self.spelling
        if meant and owner not in _BUILT_IN and not hasattr(holder, attribute):
            raise InputError(f"The formula reads {owner}.{attribute} as an attribute of {owner!r}.")

    def _variable(self, name: str, must_be_column: bool) -> str | None:
        if name in self.spelling:
            name = self.spelling[name]
            self.columns[name] = column(self.frame, name, "formula")
            return name
        value = self.scope.get(name)
        if isinstance(value, np.ndarray | pd.Series) and value.shape == (len(self.frame),):
            self.columns[name] = aligned(self.frame.index, value, name)
            return name
        if must_be_column:
            raise self._unknown(name)
        self._outside(name)
        return None

    def _outside(self, name: str) -> None:
        # A caller's variable that happens to be called C or scale must not hide patsy's.
        if name in self.scope and (name not in _BUILT_IN or callable(self.scope[name])):
            self.namespace[name] = self.scope[name]
        elif name not in _BUILT_IN and name not in LINKS and not hasattr(builtins, name):
            raise self._unknown(name)

    def _unknown(self, name: str) -> InputError:
        return InputError(
            f"The formula uses {name!r}, which is not a column of the data, nor a function or "
            f"constant where the model is built. {why_absent(self.frame, name)}"
        )


def specify(
    formula: str,
    frame: pd.DataFrame,
    scope: Any,
    auxiliary: Any,
    target_specific: Any,
    surrogates: Any = None,
) -> Specification:
    """Parse the formula arguments and collect the columns and names that they use."""
    others = [_joined(terms) for terms in (auxiliary, target_specific, surrogates)]
    try:
        return _specify(formula, frame, scope, *others)
    except InputError as error:
        text = " + ".join(t for t in (formula, *others) if isinstance(t, str))
        names = [c for c in frame.columns if isinstance(c, str) and c != DOMAIN_KEY]
        advice = " ".join(respellings(text, names, scope))
        if not advice:
            raise
        raise InputError(f"{advice}\n{error}") from None


def _specify(
    formula: str,
    frame: pd.DataFrame,
    scope: Any,
    auxiliary: Any,
    target_specific: Any,
    surrogates: Any,
) -> Specification:
    description = _parse(formula, "formula")
    left, right = description.lhs_termlist, description.rhs_termlist
    if [len(term.factors) for term in left] not in ([1], [1, 1]) or (
        left[0].factors[0].code.startswith("cbind(") and "cbind" not in scope
    ):
        raise InputError(
            "The formula needs exactly one outcome, as in 'y ~ x', or two counts, as in "
            f"'events + non_events ~ x'; got {formula!r}."
        )
    if not right:
        raise InputError("The formula has no terms. For the mean alone, write 'y ~ 1'.")
    resolver = Resolver(frame, scope)
    outcomes = [resolver.factor(term.factors[0].code) for term in left]
    codes = list(dict.fromkeys(f.code for term in right for f in term.factors))
    factors = tuple(resolver.factor(code) for code in codes)
    terms = tuple(tuple(codes.index(f.code) for f in term.factors) for term in right)
    extra_terms = resolver.terms(auxiliary, "auxiliary")
    stand_ins = resolver.terms(surrogates, "surrogates")
    if surrogates is not None and not stand_ins:
        raise InputError(
            "surrogates has no term. Name some, as in 'bmi + height', or leave it out."
        )
    own = [{factors[i].code for i in term} for term in terms]
    if twice := [term_name(term) for term in stand_ins if {f.code for f in term} in own]:
        raise InputError(
            f"surrogates names {listing(twice)}, which the formula has too. A surrogate must add "
            "to the formula's terms: take it out of one or the other."
        )
    covariates = {c for f in sum(extra_terms + stand_ins, factors) for c in f.columns}
    for outcome in outcomes:
        if set(outcome.columns) <= covariates:
            raise InputError(
                f"The outcome {outcome.name!r} must come from a column that is not also among the "
                "terms, or in auxiliary or surrogates. Take it out of the covariates."
            )
    specific = [] if target_specific is None else _specific(target_specific, right)
    return Specification(
        formula=formula,
        outcome=outcomes[0],
        non_events=outcomes[1] if outcomes[1:] else None,
        factors=factors,
        terms=terms,
        auxiliary=extra_terms,
        surrogates=stand_ins,
        specific=tuple(tuple(sorted(terms[right.index(term)])) for term in specific),
        columns=resolver.columns,
        namespace=resolver.namespace,
        findings=tuple(
            f for text in (formula, auxiliary, surrogates) if text for f in lost_arithmetic(text)
        ),
    )


def with_trust(
    specification: Specification, frame: pd.DataFrame, arguments: Mapping[str, Any]
) -> Specification:
    """Read ``trust=`` from a model's `arguments`. To trust a column is to trust its argument."""
    if arguments["trust"] is None:
        return specification
    wanted = list(map(str, as_list(arguments["trust"])))
    given = {role: arguments[role] for role in _ROW_VALUES if arguments.get(role) is not None}
    names = {role: {role, str(getattr(values, "name", role))} for role, values in given.items()}
    for role, values in given.items():
        if isinstance(values, str):
            names[role] |= {values} if values in frame else {values, *re.findall(r"\w+", values)}
    others = getattr(arguments["candidates"], "columns", ())
    known = {*map(str, [*frame, *frame.index.names, *others]), *specification.columns}
    for name in wanted:
        if name not in known.union(*names.values()):
            raise InputError(
                f"trust names {name!r}, which is not a column of the data. "
                f"{why_absent(frame, name)}"
            )
    roles = [role for role in given if names[role].intersection(wanted)]
    return replace(specification, trust=tuple(dict.fromkeys(wanted + roles)))


def with_outcome(formula: str, code: str) -> str:
    """Write a formula with another left-hand side."""
    return f"{code} {patsy.ModelDesc([], _parse(formula, 'formula').rhs_termlist).describe()}"


def _specific(text: Any, model_terms: list[Any]) -> list[Any]:
    """Pick terms of the model; as in any formula, the intercept is implied."""
    wanted = _parse(text, "target_specific").rhs_termlist
    if patsy.INTERCEPT not in model_terms and len(wanted) > 1:
        wanted = [term for term in wanted if term != patsy.INTERCEPT]
    unknown = [term.name() for term in wanted if term not in model_terms]
    if unknown:
        raise InputError(
            f"target_specific names {listing(unknown)}, which the formula does not have. Choose "
            f"from its terms: {listing(term.name() for term in model_terms)}."
        )
    return wanted


def clean_columns(specification: Specification) -> dict[str, CleanColumn]:
    """Clean every column that the model uses."""
    factors, namespace = specification.every_factor, specification.namespace
    return {c: clean_for(c, s, factors, namespace) for c, s in specification.columns.items()}


def as_table(values: Any, argument: str) -> tuple[pd.DataFrame, bool]:
    """Give a two-dimensional table, and whether its columns came with names."""
    if isinstance(values, pd.Series):
        return values.to_frame(), values.name is not None
    if hasattr(values, "columns"):
        return as_frame(values, argument), True
    if np.ndim(values) not in (1, 2):
        raise InputError(f"{argument} must have one or two dimensions; got {np.ndim(values)}.")
    return pd.DataFrame(values, copy=False), False


def as_numbers(name: str, series: pd.Series) -> pd.Series:
    """Require a column of exog to be numeric; truth values count as 0 and 1."""
    cleaned = clean_column(name, series)
    if cleaned.has_levels or cleaned.kind == "date" or cleaned.from_text:
        raise InputError(
            f"Column {name!r} of exog is not numeric. Convert it, or use GUARD.from_formula, "
            "which codes categories."
        )
    return pd.Series(cleaned.values if cleaned.kind == "float" else cleaned.numbers, copy=False)


def _default_names(table: pd.DataFrame) -> list[str]:
    """Name the columns as statsmodels does: const, x1, x2 and so on."""
    names: list[str] = []
    for _, values in table.items():
        constant = "const" not in names and bool((values.dropna() == 1).all())
        names.append("const" if constant else f"x{len(names) + 1 - ('const' in names)}")
    return names


def specify_arrays(
    endog: Any, exog: Any, auxiliary: Any, target_specific: Any, surrogates: Any
) -> tuple[Specification, pd.DataFrame]:
    """Give the specification, and a frame on the index that labels the rows."""
    table, named = as_table(exog, "exog")
    outcomes, outcome_named = as_table(endog, "endog")
    if outcomes.shape[1] not in (1, 2) or table.shape[1] == 0:
        raise InputError(
            "endog must have exactly one column, or two that count events and non-events; and exog "
            "at least one."
        )
    labelled = [x.index for x in (exog, endog) if isinstance(x, pd.Series | pd.DataFrame)]
    index = labelled[0] if labelled and len(labelled[0]) == len(table) else table.index
    names = [str(name) for name in table.columns] if named else _default_names(table)
    if len(set(names)) < len(names):
        raise InputError(f"exog has repeated column names: {listing(names)}. Rename them.")
    columns = {name: as_numbers(name, table.iloc[:, j]) for j, name in enumerate(names)}

    def add(name: str, given: Any, values: pd.Series, argument: str) -> Factor:
        key = f"{argument}:{name}" if name in columns else name
        is_pandas = isinstance(given, pd.Series | pd.DataFrame)
        columns[key] = aligned(index, values if is_pandas else values.array, argument)
        return Factor(name, f"Q({key!r})", (key,))

    outcome_name = str(outcomes.columns[0]) if outcome_named else "y"
    outcome = add(outcome_name, endog, outcomes.iloc[:, 0], "endog")
    non_events = None
    if outcomes.shape[1] == 2:
        second = str(outcomes.columns[1]) if outcome_named else "non_events"
        non_events = add(second, endog, outcomes.iloc[:, 1], "endog")

    def extra(given: Any, argument: str) -> tuple[tuple[Factor], ...]:
        more, more_named = (pd.DataFrame(), False) if given is None else as_table(given, argument)
        return tuple(
            (add(str(name) if more_named else f"{argument}{j}", given, values, argument),)
            for j, (name, values) in enumerate(more.items(), 1)
        )

    specification = Specification(
        formula=None,
        outcome=outcome,
        non_events=non_events,
        factors=tuple(Factor(name, f"Q({name!r})", (name,)) for name in names),
        terms=tuple((j,) for j in range(len(names))),
        auxiliary=extra(auxiliary, "auxiliary"),
        surrogates=extra(surrogates, "surrogates"),
        specific=tuple((j,) for j in _positions(target_specific, names, columns)),
        columns=columns,
        namespace={},
    )
    return specification, table.set_axis(index)


def _positions(wanted: Any, names: list[str], columns: dict[str, pd.Series]) -> list[int]:
    if wanted is None:
        return []
    if isinstance(wanted, str) and wanted not in names:
        wanted = [part.strip() for part in wanted.split("+")]
    positions = []
    for item in as_list(wanted):
        if item == "1" and item not in names:
            item = next((name for name in names if columns[name].nunique() == 1), item)
        if isinstance(item, Integral) and 0 <= int(item) < len(names):
            positions.append(int(item))
        elif item in names:
            positions.append(names.index(item))
        else:
            raise InputError(
                f"target_specific names {item!r}, which is not a column of exog. Give positions, "
                f"or names from {listing(names)}."
            )
    return positions
