"""The kind of outcome, which is chosen at the door. This one is a number for each row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from guardstats._typing import Array
from guardstats.data.fitted.sources import SourceChecks
from guardstats.data.formula.evaluation import Value
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.specification import STRATA, Specification
from guardstats.data.formula.syntax import describe
from guardstats.data.sample.rows import Selection
from guardstats.data.study import Domain
from guardstats.exceptions import InputError
from guardstats.models.arguments import for_outcome
from guardstats.models.families import Family


@dataclass(frozen=True)
class Terms:
    """The formula's right side: its factors' `values` in the rows kept, and all rows' `index`."""

    recipe: Recipe
    values: Sequence[Value]
    index: pd.Index


@dataclass(frozen=True)
class Outcomes:
    """The outcome in each of N rows, with the working model for it."""

    family: Family
    values: Array

    def complete(
        self, domains: Sequence[Domain], rows: Sequence[Array], names: Sequence[str]
    ) -> tuple[tuple[Domain, ...], list[str]]:
        """Add to each domain what else its `rows` need, and give any findings."""
        return tuple(domains), []

    def in_other_rows(self, values: Array, rows: Array) -> tuple[Array, Array | None]:
        """Give the outcome, and any times, in labeled `rows` that the fit does not use."""
        return values[rows], None


@dataclass(frozen=True)
class OutcomeKind:
    """How the first stage reads an outcome.

    `judges_units` says that its own reader compares the domains' units.
    """

    judges_units: ClassVar[bool] = False

    @property
    def columns(self) -> dict[str, pd.Series]:
        """The arguments that belong to the outcome, each with a value for each row."""
        return {}

    def adapted(self, specification: Specification, *, has_offset: bool) -> Specification:
        """Refuse what cannot go with this kind, and add any term that it needs."""
        for factor in specification.every_factor:
            if STRATA in describe(factor.code).functions and STRATA not in specification.namespace:
                raise InputError(
                    f"{factor.name} gives each level a baseline hazard, so it needs status=. For "
                    "an intercept in each, write C(); for a survey's strata, pass strata=."
                )
        return specification

    def check_candidates(self) -> None:
        """Refuse candidates, if their lasso does not suit this kind."""

    def mapped(self, take: Callable[[pd.Series], pd.Series]) -> "OutcomeKind":
        """Give it for other rows, which `take` picks from a column."""
        return self

    def read(
        self, family: Family, selection: Selection, name: str, values: Array, terms: Terms
    ) -> Outcomes:
        """Check the `values`, (N,), of the formula's left side."""
        labeled = selection.kept & selection.labeled
        return Outcomes(for_outcome(family, name, values[labeled]), values)

    def with_partner(self, inputs: Any, row_args: Any, assemble: Callable[[Any], Any]) -> Any:
        """Give the `inputs` any second outcome, which `assemble` reads from row arguments."""
        return inputs

    def source_checks(self, family: Family, target: Domain, rows: Array) -> SourceChecks:
        """Give the checks for fitted sources. `rows` are the target's."""
        return SourceChecks(family, target)
