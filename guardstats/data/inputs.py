"""All that a model holds: its study, its recipe, and the way back to the user's rows."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.data.columns.frames import aligned
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.formula.evaluation import Factor
from guardstats.data.formula.interventions import Interventions, Ties
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.roles import read_role
from guardstats.data.sample.rows import RowArguments, Selection, read_chances, read_weights
from guardstats.data.study import Domain, Study
from guardstats.exceptions import InputError
from guardstats.models.geometry import NEGLIGIBLE, unidentified_directions, whiten
from guardstats.models.rows import distinct_units
from guardstats.models.sampling import Clusters, SamplingDesign

# Of wider data, as with candidates, only the labeled rows are kept.
_MOST_COLUMNS = 200


@dataclass(frozen=True)
class Origin:
    """Where the target's N rows were: at `positions`, (N,), in data with this `index`.

    `frame` has every column at the sorted positions `kept`. The people of one cell share a row.
    """

    index: pd.Index
    positions: Array
    frame: pd.DataFrame
    kept: Array

    @classmethod
    def of(cls, row_args: RowArguments, rows: Array, n_labeled: int) -> "Origin":
        """Keep the `rows`, without any column of arbitrary objects, which might not be pickled."""
        data, positions = row_args.in_data(rows)
        kept = distinct_units(positions[: n_labeled if data.shape[1] > _MOST_COLUMNS else None])
        frame = data.take(kept)
        kinds = (pd.api.types.infer_dtype(values) for _, values in frame.items())
        plain = [kind not in ("mixed", "mixed-integer") for kind in kinds]
        return cls(data.index, positions, frame if all(plain) else frame.loc[:, plain], kept)

    def read(self, given: Any, argument: str, scope: Mapping[str, Any], size: int) -> pd.Series:
        """Give the first `size` rows' values: of a name, an expression, or values for the data."""
        positions = self.positions[:size]
        own = self.index[positions]
        if np.ndim(given) == 0:
            if not np.isin(positions, self.kept).all():
                raise InputError(
                    f"The data have over {_MOST_COLUMNS} columns, so the model did not keep them "
                    f"for unlabeled rows. Pass {argument} as values, such as data[{given!r}]."
                )
            values = read_role(self.frame, given, argument, scope).values
            return values.iloc[np.searchsorted(self.kept, positions)]
        if not isinstance(given, pd.Series):
            is_for_all = len(given) == len(self.index)
        elif not (is_for_all := given.index.equals(self.index)):
            if given.index.is_unique and own.isin(given.index).all():
                return given.loc[own]
            is_for_all = not given.index.equals(own)
        if is_for_all:
            return aligned(self.index, given, argument).iloc[positions]
        return aligned(own, given, argument)


@dataclass(frozen=True)
class Inputs:
    """A model's data. `index` and the raw `variables` are of the target's rows.

    `rows` has the positions of each domain's rows, among `n_rows`. A fit adds the user's
    `learners`, so that it can be repeated, and the `imputers`, (N, k), that it made of any
    surrogates. A `partner` has a second outcome in the same rows. `incomplete` has the
    target's rows that lack a covariate, if their labels can count in its mean.
    """

    study: Study
    recipe: Recipe
    outcome: Factor
    index: pd.Index
    variables: dict[str, CleanColumn]
    origin: Origin
    n_rows: int
    rows: tuple[Array, ...]
    learners: tuple[Any, Any] = (None, None)
    partner: "Inputs | None" = None
    imputers: Array | None = None
    incomplete: "Inputs | None" = None

    @property
    def digest(self) -> str:
        """SHA-256 of the numbers that enter the fit."""
        if self.partner is None:
            return self.study.digest
        return hashlib.sha256((self.study.digest + self.partner.study.digest).encode()).hexdigest()

    def target_column(
        self, given: Any, argument: str, scope: Mapping[str, Any], *, labeled: bool = False
    ) -> pd.Series:
        """Give an argument's values in the target's rows, or in its `labeled` ones."""
        size = self.study.target.n_labeled if labeled else self.study.target.n_rows
        is_kept = np.ndim(given) or (given in self.origin.frame and len(self.origin.kept) >= size)
        if not is_kept and given in self.variables:
            return self.variables[given].take(np.arange(size)).series(None).rename(given)
        return self.origin.read(given, argument, scope, size)

    def interventions(self, recipe: Recipe, some: Array | None = None) -> Interventions:
        """Give the way to change a variable in the target's rows, or in `some`."""
        derived = recipe.chosen.used_by(recipe.factors)
        raw = {name: self.variables[name] for name in recipe.kinds if name not in derived}
        target = self.study.target
        # A guess at a verified column would seem to follow from the other columns.
        units = target.units[: target.n_labeled if target.review else None]
        ties = Ties(raw, units) if len(units) else None
        return Interventions(recipe, self.variables, target.n_rows, some, ties)

    def by_content(self) -> "Inputs":
        """Give inputs whose terms do not depend on the order of the rows, as a formula's do not."""
        return self

    def with_target_rows(self, rows: Array, n_labeled: int) -> Self:
        """Give some of the target's rows, reordered. The first `n_labeled` keep their labels."""
        return replace(
            self,
            study=self.study.with_target_rows(rows, n_labeled),
            index=self.index[rows],
            imputers=None,
            incomplete=None,
            variables={name: column.take(rows) for name, column in self.variables.items()},
            partner=self.partner and self.partner.with_target_rows(rows, n_labeled),
            origin=replace(self.origin, positions=self.origin.positions[rows]),
            rows=(self.rows[0][rows], *self.rows[1:]),
        )

    def as_observed(self, rows: Array) -> "Inputs":
        """Give inputs with no guessed value, for the own mean of some of a reviewed target's rows.

        If those are all labels, as in a subgroup by a verified column, the labels stand alone with
        their raked weights. Otherwise every row counts: by its outcome, or else as an unlabeled row
        in which all that is known serves as a surrogate.
        """
        study, target, imputers = self.study, self.study.target, None
        if not (review := target.review):
            return self
        if review.averaging and rows.max(initial=0) < target.n_labeled:
            target = target.take(np.arange(target.n_labeled), target.n_labeled)
            weights = review.averaging.weights * target.n_labeled
            target = replace(target, weights=weights, chances=None, review=None)
        elif review.has_outcome:
            target = replace(
                target, outcome=review.outcomes[:, 0], times=review.times, chances=None
            )
        elif target.times is None:
            known = np.reshape(
                list(map(study.imputer.regressor, review.known.T)), review.known.T.shape
            ).T
            imputers = (known - known.mean(axis=0)) / np.where(
                np.ptp(known, axis=0), known.std(axis=0), 1
            )
            target = replace(target, matrix=np.ones((target.n_rows, 1)))
            study = replace(study, n_terms=1, root=np.eye(1))
        study = replace(study, domains=(target, *study.sources), auxiliary=())
        partner = self.partner and self.partner.as_observed(rows)
        return replace(self, study=study, imputers=imputers, partner=partner)

    def rows_apart_from(self, scored: Array) -> Array:
        """Give the target's rows that a fit may see, if it is to be scored on these unlabeled ones.

        A surrogate or an auxiliary term can carry a row's outcome into the fit. So the scored rows
        go, with any unlabeled ones of their clusters, unless a term varies in no other row.
        """
        study, target = self.study, self.study.target
        if not (study.auxiliary or study.surrogate_names or study.verified):
            return np.arange(target.n_rows)
        seen = ~np.isin(target.units, target.units[scored])
        seen[: target.n_labeled] = True
        design = whiten(target.matrix[:, : study.n_terms], study.root)
        along = design @ unidentified_directions(design[seen])
        return np.flatnonzero(seen | (np.abs(along) > 100 * NEGLIGIBLE).any(axis=1))


def without_sources(inputs: Inputs) -> Inputs:
    """Keep the target's rows alone."""
    partner, incomplete = (of and without_sources(of) for of in (inputs.partner, inputs.incomplete))
    study = replace(inputs.study, domains=inputs.study.domains[:1])
    return replace(
        inputs, study=study, rows=inputs.rows[:1], partner=partner, incomplete=incomplete
    )


# Gives the outcomes, (n,), of some labeled rows of the data, and any entries and exits, (n, 2).
OutcomeReader = Callable[[Array], tuple[Array, Array | None]]


def with_incomplete(
    inputs: Inputs,
    row_args: RowArguments,
    selection: Selection,
    clusters: Array | None,
    read: OutcomeReader,
) -> Inputs:
    """Add those rows as inputs of their own, with no term but a constant.

    Their weights are on the scale of the complete rows'. They are left out if they have under two
    labels, if they would need an offset or a patient's other rows, or if some value is unusable.
    """
    study, marked = inputs.study, selection.incomplete & (selection.domain_codes.codes == 0)
    if (marked & selection.labeled).sum() < 2 or study.has_offset or study.target.patients:
        return inputs
    try:
        weights = np.ones(len(marked))
        if row_args.weights is not None:
            weights = read_weights(row_args.weights, marked)
            weights, marked = weights / weights[inputs.rows[0]].mean(), marked & (weights > 0)
        labeled = np.flatnonzero(marked & selection.labeled)
        rows = np.append(labeled, np.flatnonzero(marked & ~selection.labeled))
        outcome, times = read(labeled)
        (chances,) = read_chances(row_args.label_chance, {study.target.label: rows})
    except InputError:
        return inputs
    low, high = (*(study.family.edges or [-np.inf]), np.inf)[:2]
    if not (np.isfinite(outcome) & (low <= outcome) & (outcome <= high)).all():
        return inputs
    units = (
        np.arange(len(rows))
        if clusters is None
        else np.unique(clusters[rows], return_inverse=True)[1]
    )
    target = Domain(
        label=study.target.label,
        matrix=np.ones((len(rows), 1)),
        outcome=outcome,
        weights=weights[rows],
        units=units,
        offset=np.zeros(len(rows)),
        features=np.zeros(0, dtype=int),
        times=times,
        chances=chances,
    )
    sampling = SamplingDesign() if clusters is None else Clusters()
    # The sources stay, since they too say whether the outcome is an event.
    domains = target, *study.sources
    alone = replace(
        study, domains=domains, n_terms=1, root=np.eye(1), sampling=sampling, labeling="mcar"
    )
    origin, index = Origin.of(row_args, rows, len(rows)), row_args.frame.index[rows]
    return replace(
        inputs, incomplete=replace(inputs, study=alone, index=index, origin=origin, variables={})
    )
