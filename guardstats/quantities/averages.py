"""The average of the predictions over some rows, or in subgroups: a prevalence, or a mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt, listing, note
from guardstats._typing import Array
from guardstats.data.columns.labels import read_labels
from guardstats.data.formula.roles import read_role
from guardstats.data.inputs import Inputs
from guardstats.data.sample.rows import read_weights
from guardstats.data.study import Study
from guardstats.estimators.averages import Mean, pooled_mean, with_stratum
from guardstats.exceptions import BorrowedWholeWarning, DataWarning, InputError
from guardstats.inference.quantity import Linear, Own, Quantity
from guardstats.models.geometry import whiten
from guardstats.quantities.fit import Fit, linear_in, own_columns
from guardstats.quantities.response import Estimates, Response, Rows, over_imputations, standardise

MOST_GROUPS = 50


@dataclass(frozen=True)
class Subgroups:
    """The levels of `by`, each with its rows in every imputation's target."""

    name: Any
    rows: dict[Any, list[Array]]
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def of(cls, every: tuple[Inputs, ...], by: Any, scope: Mapping[str, Any]) -> "Subgroups":
        """Read `by` in the target's rows. Without it, they are all one group, None."""
        if by is None:
            return cls(None, {None: [np.arange(inputs.study.target.n_rows) for inputs in every]})
        if isinstance(by, list | tuple) and all(
            isinstance(name, str) and name in every[0].origin.frame for name in by
        ):
            raise InputError(
                f"by takes one column; got {listing(by)}. To cross several, join them into one."
            )
        found = []
        for inputs in every:
            values = inputs.target_column(by, "by", scope)
            read, counted = read_labels(values), inputs.study.target.patient_weights > 0
            study, size = inputs.study, inputs.study.target.n_labeled
            is_verified = bool(study.verified) and (
                (read.codes[size:] < 0).all()
                or (isinstance(by, str) and bool({*study.verified} & {*re.findall(r"\w+", by), by}))
            )
            if is_verified:  # The labels stand for the other rows.
                read = replace(read, codes=read.codes[:size])
                counted = counted[:size]
            present = np.unique(read.codes[(read.codes >= 0) & counted])
            if not 0 < len(present) <= MOST_GROUPS:
                raise InputError(
                    f"by must have 1 to {MOST_GROUPS} values in the target; it has "
                    f"{len(present):,}. Cut a number into bands with pd.cut."
                )
            found.append({read.levels[k]: np.flatnonzero(read.codes == k) for k in present})
        if odd := [level for one in found for level in one if any(level not in f for f in found)]:
            raise InputError(
                f"Only some imputations have rows with by at {listing(set(odd))}. Merge that level."
            )
        lost = np.count_nonzero(read.codes < 0)
        doubts = doubt(
            DataWarning,
            [f"{lost:,}"] if lost else [],
            "by is missing in {} of the target's rows, which are in no subgroup.",
        )
        if (patients := inputs.study.target.patients) is not None:
            pairs = np.unique(np.column_stack([patients.ids, read.codes]), axis=0)
            doubts += doubt(
                DataWarning,
                ["changes within a patient"] if len(pairs) > len(np.unique(patients.ids)) else [],
                "by {}. Each patient counts in the subgroup of their first row.",
            )
        name = by if isinstance(by, str) else values.name
        return cls(name, {level: [one[level] for one in found] for level in found[0]}, doubts)


def rows_at(inputs: Inputs, by: Any, scope: Mapping[str, Any], levels: list[Any]) -> list[Array]:
    """Give the target's rows at each of some levels of `by`, which other rows have too."""
    if by is None:
        return [np.arange(inputs.study.target.n_rows)]
    read = read_labels(inputs.target_column(by, "by", scope))
    codes = {level: k for k, level in enumerate(read.levels)}
    return [np.flatnonzero(read.codes == codes.get(level, -2)) for level in levels]


def is_a_term(study: Study, rows: Array) -> bool:
    """Say whether the formula's terms span the indicator of some of the target's rows."""
    target = study.target
    if target.review and rows.max() < target.n_labeled:
        design = whiten(study.labeled_design(target), study.root)
        marks = np.bincount(rows, minlength=len(design))
        return np.allclose(design @ np.linalg.lstsq(design, marks)[0], marks, atol=1e-6)
    share = target.weights[rows] / target.n_rows
    projection = whiten((share @ target.matrix[rows, : study.n_terms])[None], study.root)[0]
    return bool(projection @ projection > share.sum() * (1 - 1e-8))


@dataclass(frozen=True)
class Averaging:
    """The arguments of an average. `scope` has the names that an expression may use."""

    weights: Any
    by: Any
    scope: Mapping[str, Any]


def _of_given_rows(
    fit: Fit, response: Response, exog: Any, request: Averaging, offsets: Mapping[str, Any]
) -> tuple[Quantity, tuple[Doubt, ...]]:
    """Give the mean of the predictions for fixed rows. As for one row, it is by the tangent."""
    if request.by is not None:
        raise InputError("by is for the subgroups of the target's own rows. Leave exog out.")
    offset, design = linear_in(fit, response, exog, offsets)[1], fit.recipe.matrix(exog).to_numpy()
    # A complete row that has no prediction blanks the average, and is not left out of it.
    known, weights = ~np.isnan(design.sum(axis=1) + offset), np.ones(len(design))
    if request.weights is not None:
        given = read_role(
            fit.recipe.as_frame(exog), request.weights, "agg_weights", request.scope
        ).values
        weights = read_weights(given, known, "agg_weights")
    if not weights[known].sum() > 0:
        raise InputError("There is no row to average: none has every covariate and a weight.")
    rows = Rows(design[known], weights[known], offset[known])
    tangent = standardise(response, [rows]).linked(response).linear(response.coefficients)
    found = Quantity.of(tangent, response.coefficients, response.owns)
    return replace(found, back=response.family.mean), doubt(
        DataWarning,
        [] if known.all() else [f"{(~known).sum():,} of {len(known):,}"],
        "The average leaves out {} rows, which lack a covariate.",
    )


def _check_own_rows(fit: Fit, agg_weights: Any, offsets: Mapping[str, Any]) -> None:
    if agg_weights is not None:
        raise InputError(
            "agg_weights needs the rows, as exog. The target's own rows have the fit's weights."
        )
    if any(value is not None for value in offsets.values()):
        raise InputError("To average at another offset or exposure, pass the rows as exog.")
    fit.require_data(
        "Pass the rows as exog, which are then taken as fixed. For a fit's own average, ask before "
        "you save."
    )


def _target_mean(fit: Fit, response: Response, some: Sequence[Array]) -> Estimates:
    """Give the mean over `some` of each imputation's target rows, on the link's scale."""
    each = []
    for inputs, rows in zip(fit.inputs, some, strict=True):
        study, target = inputs.study, inputs.study.target
        design = own_columns(fit, study, target.matrix[rows])
        each.append(standardise(response, [Rows.of(target, rows, design)], study))
    return over_imputations(each).linked(response)


@dataclass(frozen=True)
class _Incomplete:
    """A group's rows that lack a covariate: their `mean`, and their `share` of its `n_rows`."""

    mean: Mean
    share: float
    n_rows: int

    def joined_to(self, mean: Mean, *, clustered: bool) -> Mean:
        """Give the whole group's own mean. The share is an estimate too."""
        whole = with_stratum(mean, self.mean, self.share, clustered=clustered)
        of_share = (self.mean.value - mean.value) ** 2 * self.share * (1 - self.share) / self.n_rows
        return replace(whole, variance=whole.variance + of_share)

    def added_to(self, quantity: Quantity, response: Response) -> Quantity:
        """Give the fit's mean over the complete rows, with these rows' own beside it."""
        family, blend, complete = response.family, quantity.blend, quantity.back(quantity.values)
        whole = (1 - self.share) * complete + self.share * self.mean.value
        values, slope = family.link(whole), family.variance(whole)
        lever = (1 - self.share) * family.variance(complete) / slope
        added = self.joined_to(
            Mean(complete.item(), 0.0, np.inf, self.mean.n_units), clustered=False
        )
        moved = Linear(
            lever * blend.gradients,
            values + lever * (blend.intercepts - quantity.values),
            lever**2 * blend.noise + added.variance / slope**2,
        )
        return replace(quantity, values=values, blend=moved)


def _incomplete(
    fit: Fit, response: Response, groups: Subgroups, request: Averaging
) -> dict[Any, _Incomplete]:
    """Find them for each group that has labels among such rows."""
    inputs, *others = fit.inputs
    if others or not response.is_outcome or (rest := inputs.incomplete) is None:
        return {}
    if inputs.partner is not None:
        if inputs.partner.incomplete is None:
            return {}
        rest = replace(rest, partner=inputs.partner.incomplete)
    try:
        members = rows_at(rest, request.by, request.scope, list(groups.rows))
    except InputError:
        return {}  # `by` was given for the complete rows only.
    found, means = {}, response.own_means(rest, members)
    for (level, (complete,)), rows, mean in zip(groups.rows.items(), members, means, strict=True):
        if mean is not None:
            own = inputs.study.target.weights[complete].sum()
            other = rest.study.target.weights[rows].sum()
            found[level] = _Incomplete(mean, other / (own + other), len(rows) + len(complete))
    return found


def _own_means(response: Response, inputs: Inputs, groups: Sequence[Array]) -> list[Mean | None]:
    if not inputs.study.target.review:
        return response.own_means(inputs, groups)
    return [response.own_means(inputs.as_observed(rows), [rows])[0] for rows in groups]


def _target_averages(
    fit: Fit, response: Response, groups: Subgroups, incomplete: Mapping[Any, _Incomplete]
) -> tuple[list[Quantity], tuple[Doubt, ...]]:
    """Give the mean in each group of the target's rows.

    The own estimate is straight from the group's labels. The fit's mean prediction stands beside it
    only if the formula is bound to get that group right: otherwise it would be an assumption.
    """
    found, own_only, unlabeled = [], list[Any](), list[Any]()
    is_share = fit.binary and response.is_outcome and not fit.recipe.offsets

    def back(values: Array) -> Array:
        means = response.family.mean(values)
        return np.clip(means, 0, 1) if is_share else means

    direct = [
        _own_means(response, inputs, [rows[i] for rows in groups.rows.values()])
        if response.is_outcome
        else [None] * len(groups.rows)
        for i, inputs in enumerate(fit.inputs)
    ]
    for (level, rows), *each in zip(groups.rows.items(), *direct, strict=True):

        def estimate(of: Response, rows: list[Array] = rows) -> Estimates:
            return _target_mean(fit, of, rows)

        mean, studies = pooled_mean(each), [inputs.study for inputs in fit.inputs]
        modelled = replace(response, owns=()) if mean else response
        quantity = modelled.quantity(estimate, back)
        if mean and level in incomplete:
            mean = incomplete[level].joined_to(mean, clustered=studies[0].sampling.clustered)
            quantity = incomplete[level].added_to(quantity, response)
        if mean:
            quantity = replace(quantity, owns=(Own.of_mean(mean, response.family, quantity.blend),))
        # A comparator may add an intercept of its own.
        adds_constant = level is None and not set(fit.recipe.names) <= set(studies[0].names)
        is_term = adds_constant or all(map(is_a_term, studies, rows))
        if response.is_outcome and not (is_term and response.describes_rows(studies[0], quantity)):
            (own_only if mean else unlabeled).append("the whole target" if level is None else level)
            owns = quantity.owns if mean else ()
            quantity = replace(quantity, values=np.full(1, np.nan), owns=owns, borrows=False)
        found.append(replace(quantity, borrows=False) if mean and not fit.borrows else quantity)
    return found, note(
        [listing(own_only)] if own_only else [],
        "The averages of {} come from their own labels and surrogates, and borrow nothing: the "
        "formula has no term for those rows, or its hazards do not describe their follow-up.",
    ) + doubt(
        BorrowedWholeWarning,
        [listing(unlabeled)] if unlabeled else [],
        "The labels of {} give no average of their own: they are too few, or do not reach that "
        "time. It is no term, so the model could only guess its average, which is left blank.",
    )


def dropped_doubts(fit: Fit, *, as_note: bool = False) -> tuple[Doubt, ...]:
    """Say that a mean over the target's rows leaves out those that lack a covariate."""
    target = fit.inputs[0].study.target
    dropped, kept = target.n_missing, target.n_rows
    findings = [f"{dropped:,} of the target's {dropped + kept:,}"] if dropped else []
    template = (
        "The average leaves out {} rows, which were dropped for a missing covariate. It describes "
        "the complete rows, which may differ from the rest. To cover all, impute and use pool."
    )
    return note(findings, template) if as_note else doubt(DataWarning, findings, template)


def find_averages(
    fit: Fit, response: Response, exog: Any, offsets: Mapping[str, Any], request: Averaging
) -> tuple[pd.Index, list[Quantity], tuple[Doubt, ...]]:
    """Give the averages that were asked for, with their names and doubts."""
    index = pd.Index(["average"])
    if exog is not None:
        quantity, doubts = _of_given_rows(fit, response, exog, request, offsets)
        found = [quantity]
    else:
        _check_own_rows(fit, request.weights, offsets)
        groups = Subgroups.of(fit.inputs, request.by, request.scope)
        incomplete = _incomplete(fit, response, groups, request)
        found, of_groups = _target_averages(fit, response, groups, incomplete)
        doubts = (() if incomplete else dropped_doubts(fit)) + groups.doubts + of_groups
        if request.by is not None:
            index = pd.Index(list(groups.rows), name=groups.name, tupleize_cols=False)
    return index, found, doubts
