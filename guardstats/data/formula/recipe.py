"""The recipe that makes A from raw columns, kept for prediction; and the outcome's values."""

import importlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.frames import as_frame, column, has_column
from guardstats.data.columns.kinds import CleanColumn, as_fitted, clean_column
from guardstats.data.columns.labels import is_raw
from guardstats.data.columns.plausibility import refuse, unlike_the_fit
from guardstats.data.formula.coding import TermColumns, fill_columns
from guardstats.data.formula.derived import Chosen, sparse_frame
from guardstats.data.formula.evaluation import (
    Factor,
    Value,
    clean_for,
    evaluate,
    in_levels,
    is_row_wise,
    known_labels,
    label_faults,
    learn,
)
from guardstats.data.formula.roles import Reading, read_role
from guardstats.data.formula.specification import as_numbers
from guardstats.data.formula.syntax import check_code, describe
from guardstats.data.sample.domains import places_among
from guardstats.data.sample.rows import OFFSETS, Role, complete_rows
from guardstats.exceptions import InputError

_CHUNK_ROWS = 16_384
BASELINE = "baseline"


class Namespace(dict[str, Any]):
    """The caller's names that a formula uses. Modules are pickled by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {k: v.__name__ for k, v in self.items() if isinstance(v, ModuleType)}
        return _restore, (modules, {k: v for k, v in self.items() if k not in modules})


def _restore(modules: dict[str, str], others: dict[str, Any]) -> Namespace:
    return Namespace(others | {k: importlib.import_module(v) for k, v in modules.items()})


@dataclass(frozen=True)
class Recipe:
    """Everything learned about the formula's right-hand side, as plain data.

    `kinds` holds the kind of each raw column, and `orders` the categories of ordered ones.
    `dates` has the resolution and time zone of each column of dates or durations.
    `roles` says how the fit was given its domain, and any weights, status, offset and so on.
    `grouped` says that the fit's rows were cells of people. `chosen` has the terms that are made
    of candidates, which factors read as if they were raw columns. `trust` names the columns that
    are not checked, and `sizes` has coarse typical sizes by which new rows of the others are.
    `tidy` says that the fit read its labels without stray spaces, and in one Unicode form.
    """

    formula: str | None
    outcome: str
    names: tuple[str, ...]
    factors: tuple[Factor, ...]
    terms: tuple[TermColumns, ...]
    kinds: dict[str, str]
    orders: dict[str, tuple[Any, ...]]
    roles: dict[str, Role]
    grouped: bool
    namespace: Namespace = field(default_factory=Namespace)
    trusted: bool = False
    chosen: Chosen = field(default_factory=Chosen)
    dates: dict[str, tuple[str, str]] = field(default_factory=dict)
    trust: tuple[str, ...] = ()
    sizes: dict[str, tuple[float, ...]] = field(default_factory=dict)
    tidy: bool = True

    @property
    def offsets(self) -> dict[str, Any]:
        """The "offset" and the "exposure" if the fit had them, each with its column or None."""
        return {k: self.roles[k].column for k in OFFSETS if k in self.roles}

    def name_of(self, argument: str) -> Any:
        """Give the name of a role's column, expression or values; None if it has none."""
        return self.roles[argument].name if argument in self.roles else None

    def read_again(self, frame: pd.DataFrame, argument: str) -> Reading | None:
        """Read a role from new rows. Give None if the fit had mere values, or the rows lack it."""
        role = self.roles[argument]
        if role.kind == "values" or (role.kind == "column" and not has_column(frame, role.name)):
            return None
        if not (self.trusted or has_column(frame, role.name)):
            check_code(role.name, list(map(str, [*frame, *frame.index.names])), self.namespace)
        return read_role(frame, role.name, argument, self.namespace)

    def other_domains(self, data: Any, target: Any) -> list[str]:
        """Describe any new rows whose domain column names another domain than the target."""
        try:
            reading = "domain" in self.roles and self.read_again(self.as_frame(data), "domain")
            if not reading:
                return []
            domains = reading.values.dropna()
            others = domains[places_among(domains, [target]) < 0]
        except InputError:
            return []  # A column that cannot be read names no domain.
        if others.empty:
            return []
        names = listing(others.unique(), 5)
        return [f"{len(others):,} belong to {names}, and the target is {listing([target])}"]

    def offset_columns(self, frame: pd.DataFrame, given: dict[str, Any]) -> dict[str, pd.Series]:
        """Give new rows' offset and exposure: as `given`, or else as the fit read them."""
        columns = {k: read_role(frame, v, k, self.namespace).values for k, v in given.items()}
        for argument, name in self.offsets.items():
            if argument in given:
                continue
            if (reading := self.read_again(frame, argument)) is None:
                other = "" if name is None else f", or give the rows the column {name!r}"
                raise InputError(
                    f"The fit has an {argument}, so predictions need one. Pass {argument}={other}."
                )
            columns[argument] = reading.values
        return columns

    def chunks(self, data: Any) -> tuple[pd.Index, Iterator[tuple[Any, Array]]]:
        """Give the rows' index, and (positions, A) for the complete rows, a chunk at a time."""
        if isinstance(data, Prepared) and data.recipe is self:
            return data.frame.index, iter([(slice(None), data.design)])
        self.check_factors()
        frame = self.as_frame(data)
        columns = {name: self._clean(name, column(frame, name, "predict")) for name in self.kinds}
        for name, cleaned in columns.items():
            self.check_column(name, cleaned, self.factors)
        for feature in self.chosen.features(self.factors):
            if sizes := self.sizes.get(feature.name):
                faults = unlike_the_fit(feature.name, feature.values(frame), sizes)
                refuse(feature.column, faults, self.trust)
        columns |= self.chosen.columns(frame, self.factors, tidy=self.tidy, trust=self.trust)
        rows = np.flatnonzero(complete_rows(columns, np.ones(len(frame), dtype=bool), "drop"))
        pieces = (rows[start : start + _CHUNK_ROWS] for start in range(0, len(rows), _CHUNK_ROWS))
        return frame.index, (
            (piece, self.design(self.values(columns, piece), len(piece))) for piece in pieces
        )

    def matrix(self, data: Any) -> pd.DataFrame:
        """Give A for new rows, with NaN where a covariate is missing."""
        index, chunks = self.chunks(data)
        out = np.full((len(index), len(self.names)), np.nan)
        for rows, design in chunks:
            out[rows] = design
        return pd.DataFrame(out, index=index, columns=list(self.names), copy=False)

    def unknown_to(self, other: "Recipe", frame: pd.DataFrame) -> Array:
        """Mark the new rows with a level that `other`, a recipe of the same formula, lacks."""
        columns = {name: self._clean(name, column(frame, name, "predict")) for name in self.kinds}
        rows = np.flatnonzero(complete_rows(columns, np.ones(len(frame), dtype=bool), "drop"))
        found = np.zeros(len(frame), dtype=bool)
        for value, factor in zip(self.values(columns, rows), other.factors, strict=True):
            if factor.levels is not None:
                found[rows] |= value.recoded(factor.levels).data < 0
        return found

    def term_columns(self) -> dict[str, list[int]]:
        """Give each term's name, as patsy writes it, and its columns of A."""
        columns: dict[tuple[int, ...], list[int]] = {}
        for j, part in enumerate(t for t in self.terms for _ in range(t.width)):
            columns.setdefault(part.term, []).append(j)
        written = {
            part.term: part.factors for part in self.terms if len(part.factors) == len(part.term)
        }
        constant = BASELINE if self.names[0] == f"{BASELINE}[1]" else "Intercept"
        return {
            ":".join(self.factors[i].name for i in written.get(term, term)) or constant: own
            for term, own in columns.items()
        }

    def coding_of(self, name: str) -> tuple[tuple[Any, ...], Array]:
        """Give the levels of a categorical main effect, and its part of A at each."""
        main = {
            self.factors[part.term[0]].name: (self.factors[part.term[0]], part.contrasts[0])
            for part in self.terms
            if len(part.term) == 1 and part.contrasts[0] is not None
        }
        if name not in main:
            raise InputError(
                f"{name!r} is not a categorical term. Choose from {listing(main) or 'none'}."
            )
        factor, contrast = main[name]
        return factor.levels or (), contrast @ np.eye(len(self.names))[self.term_columns()[name]]

    def check_factors(self) -> None:
        """Refuse terms that cannot be evaluated on other rows."""
        for factor in self.factors:
            if not self.trusted:
                check_code(factor.code, factor.columns, self.namespace)
            if not factor.row_wise:
                raise _depends_on_rows(factor.name)

    def as_frame(self, data: Any) -> pd.DataFrame:
        """Give new rows as a frame with the fit's column names."""
        data = data.frame if isinstance(data, Prepared) else data
        if self.formula is not None:
            return as_frame(data, "The new data")
        # A model of arrays has the columns of exog, and then any candidates.
        offered = [candidate.name for candidate in self.chosen.candidates]
        names = [*self.kinds, *offered]
        if sparse.issparse(data):
            data = sparse_frame(data)
        elif not (hasattr(data, "columns") or isinstance(data, dict | pd.Series)):
            values = np.asarray(data)
            data = pd.DataFrame(values[None] if values.ndim == 1 and names[1:] else values)
        frame = as_frame(data, "exog")
        if {*self.kinds, *self.chosen.needed} <= set(map(str, frame.columns)):
            return frame.rename(columns=str)
        if not isinstance(frame.columns, pd.RangeIndex) or frame.shape[1] != len(names):
            beside = f" and then the {len(offered):,} candidates, side by side" if offered else ""
            raise InputError(
                f"exog needs the {len(self.kinds)} columns {listing(self.kinds)}{beside}; "
                f"it has {listing(frame.columns)}."
            )
        return frame.set_axis(names, axis=1).loc[:, ~pd.Index(names).duplicated()]

    def _clean(self, name: str, series: pd.Series) -> CleanColumn:
        kind = self.kinds[name]
        if self.formula is None:
            series = as_numbers(name, series)
        if isinstance(series.dtype, pd.CategoricalDtype) and kind != "category":
            series = series.astype(object)
        as_levels, verbatim = kind in ("text", "category"), self.is_verbatim(name)
        known = self.known_labels(name) if self.tidy else None
        cleaned = clean_column(name, series, as_levels=as_levels, verbatim=verbatim, known=known)
        if cleaned.has_levels and kind not in ("text", "category"):
            raise InputError(
                f"Column {name!r} was {kind} in the fit but holds text here, such as "
                f"{listing(cleaned.values.categories, 3)}. Convert it."
            )
        cleaned = self.with_fitted_dates(name, cleaned)
        return _in_order(name, cleaned, self.orders[name]) if name in self.orders else cleaned

    def with_fitted_dates(self, name: str, cleaned: CleanColumn) -> CleanColumn:
        """Give a column the resolution and time zone that it had in the fit, if it had any."""
        if name not in self.dates:
            return cleaned
        unit, zone = self.dates[name]
        if cleaned.kind == "date":
            return replace(cleaned, values=as_fitted(name, cleaned.values, unit, zone))
        if not cleaned.missing.all():
            raise InputError(
                f"Column {name!r} held dates or durations in the fit, in the unit {unit!r}, and "
                "holds plain numbers here. Give it the fit's dtype."
            )
        return cleaned

    def check_column(self, name: str, cleaned: CleanColumn, factors: Sequence[Factor]) -> None:
        """Refuse a code for missing, other units or another spelling, in a column of new rows."""
        uses = [describe(factor.code) for factor in factors if name in factor.columns]
        if cleaned.kind in ("float", "integer"):
            named = [number for use in uses for number in use.numbers]
            faults = unlike_the_fit(name, cleaned.numbers, self.sizes.get(name, ()), named)
            refuse(name, faults, self.trust)
        # A term with levels refuses an unknown one by itself.
        elif self.tidy and cleaned.labels and not any(use.column for use in uses):
            known = known_labels(name, factors, self.namespace)
            rows = ~cleaned.missing
            refuse(name, label_faults(name, cleaned.labels, rows, uses, known), self.trust)

    def known_labels(self, name: str) -> list[str]:
        """Give the spellings that the fit had for a column."""
        order = [level for level in self.orders.get(name, ()) if isinstance(level, str)]
        return list(dict.fromkeys(order + known_labels(name, self.factors, self.namespace)))

    def is_verbatim(self, name: str) -> bool:
        """Say whether the fit took a column's blanks or bytes as they were."""
        users = [factor for factor in self.factors if name in factor.columns]
        levels = [*self.orders.get(name, ()), *(v for f in users for v in f.levels or ())]
        return any(describe(f.code).verbatim for f in users) or any(map(is_raw, levels))

    def values(self, columns: dict[str, CleanColumn], rows: Array) -> list[Value]:
        """Evaluate every factor in some rows of cleaned columns."""
        return [self.value(factor, columns, rows) for factor in self.factors]

    def design(self, values: list[Value], n_rows: int) -> Array:
        """Give A from the factors' values."""
        for block in self.terms:
            parts = zip(block.factors, block.contrasts, strict=True)
            widths = [(values[i].data if c is None else c).shape[1] for i, c in parts]
            if widths and math.prod(widths) != block.width:
                raise _depends_on_rows(":".join(self.factors[i].name for i in block.factors))
        out = np.empty((n_rows, len(self.names)), order="F")
        fill_columns(out, self.terms, values)
        return out

    def value(self, factor: Factor, columns: dict[str, CleanColumn], rows: Array) -> Value:
        """Evaluate one factor in some rows of cleaned columns."""
        value = evaluate(factor, columns, rows, self.namespace)
        if factor.levels is None:
            # A 0/1 column of the fit may come back as truth values.
            if value.levels is not None:
                value = Value(np.asarray(value.levels, dtype=float)[value.data][:, None])
            return value
        if value.levels is None:
            levels, codes = np.unique(value.data[:, 0], return_inverse=True)
            value = Value(codes, levels.tolist())
        advice = "The model has no coefficient for it: recode those rows, or set them to NaN."
        return in_levels(factor, value, factor.levels, advice)


@dataclass(frozen=True)
class Prepared:
    """New rows with the design that one recipe gives them, for many fits to predict."""

    recipe: Recipe
    frame: pd.DataFrame
    design: Array


def _depends_on_rows(term: str) -> InputError:
    return InputError(
        f"The term {term!r} depends on the other rows, so it would mean something else on new "
        "data. Refit with center(), standardize(), C() or fixed numbers in its place."
    )


def _in_order(name: str, cleaned: CleanColumn, levels: tuple[Any, ...]) -> CleanColumn:
    """Restore the order that a column's categories had in the fit."""
    values = cleaned.series(None).astype(object).mask(cleaned.missing)
    unknown = values[~cleaned.missing & ~values.isin(levels)].unique()
    if len(unknown):
        raise InputError(
            f"Column {name!r} has the unknown level {listing(unknown)}; its levels are "
            f"{listing(levels)}. Recode those rows."
        )
    return replace(cleaned, kind="category", values=pd.Categorical(values, list(levels), True))


def labeled_rows(outcome: Factor, columns: Mapping[str, CleanColumn]) -> Array:
    """Mark the rows that have everything behind the outcome."""
    return ~np.any([columns[c].missing for c in outcome.columns], axis=0)


def read_outcome(
    factor: Factor, columns: Mapping[str, CleanColumn], labeled: Array, namespace: Mapping[str, Any]
) -> tuple[Factor, Array]:
    """Give the factor, learned on the labeled rows unless it is already, and Y or NaN."""
    rows, outcome = np.flatnonzero(labeled), np.full(len(labeled), np.nan)
    if len(rows) == 0:
        return factor, outcome
    if describe(factor.code).is_bare and columns[factor.columns[0]].has_levels:
        used = columns[factor.columns[0]].values[rows].remove_unused_categories()
        value = Value(used.codes, used.categories.tolist())
    elif factor.transforms:
        value = evaluate(factor, columns, rows, namespace)
    else:
        factor, value = learn(factor, columns, rows, namespace)
        factor = replace(factor, row_wise=is_row_wise(factor, value, columns, rows, namespace))
    if value.levels is None and value.data.shape[1] == 1:
        outcome[rows] = value.data[:, 0]
    elif value.levels in ([False, True], [True, False]):
        outcome[rows] = np.array(value.levels)[value.data]
    else:
        found = "several columns" if value.levels is None else listing(value.levels, 5)
        mixed = "".join(f" {columns[c].mixed}." for c in factor.columns if columns[c].mixed)
        raise InputError(
            f"The outcome {factor.name!r} must be one column of numbers or truth values, not text "
            f"or categories; it has {found}. Convert it with pd.to_numeric, or name the event, as "
            f"in I({factor.name} == {(value.levels or ['Yes'])[-1]!r}) ~ ...{mixed}"
        )
    return factor, outcome


def outcome_in(recipe: Recipe, data: Any) -> Array:
    """Evaluate a formula's outcome on new rows, with NaN where they are unlabeled."""
    frame, expression = as_frame(data), describe(recipe.outcome)
    names = tuple(name for name in expression.variables if name in frame.columns)
    if recipe.formula is None or not names:
        raise InputError(f"The rows do not have the outcome {recipe.outcome!r}. Pass outcome=.")
    if recipe.grouped:
        raise InputError(
            "The fit was to counts of people, and this needs the people themselves. Pass a row for "
            "each person, and their outcomes as outcome=."
        )
    if not recipe.trusted:
        check_code(recipe.outcome, names, recipe.namespace)
    factor, columns = Factor(recipe.outcome, recipe.outcome, names), {}
    for name in names:
        series = column(frame, name, "data")
        cleaned = clean_for(name, series, [factor], recipe.namespace, tidy=recipe.tidy)
        columns[name] = recipe.with_fitted_dates(name, cleaned)
        recipe.check_column(name, cleaned, [factor])
    return read_outcome(factor, columns, labeled_rows(factor, columns), recipe.namespace)[1]
