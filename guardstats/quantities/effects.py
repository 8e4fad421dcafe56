"""An exposure's standardised means in each subgroup, their contrasts, and tests across subgroups.

There are p coefficients. One value is worked out at a time, so memory does not grow with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.formula.interventions import Interventions
from guardstats.data.formula.syntax import describe
from guardstats.data.inputs import Inputs
from guardstats.data.sample.domains import as_list
from guardstats.data.study import Domain
from guardstats.exceptions import DataWarning, InputError
from guardstats.inference.quantity import Count, Linear, Quantity
from guardstats.models.families import Family
from guardstats.models.geometry import whiten
from guardstats.quantities.averages import Subgroups
from guardstats.quantities.fit import Fit
from guardstats.quantities.response import (
    Estimates,
    Response,
    Rows,
    over_imputations,
    stacked,
    standardise,
)

_CENTRAL_RANGE = 0.05, 0.95
_MOST_POINTS = 20
CONTRASTS = ("difference", "ratio", "coefficient")
# A curve's heterogeneity is tested at no more values than these.
_TESTED_POINTS = 6
_ZERO = 1e-7
_ROWS_PER_GROUP = 1_000


@dataclass(frozen=True)
class Exposure:
    """A raw column, with the `values` to set it to. It is a number if it has no `levels`."""

    name: str
    values: list[Any]
    reference: Any
    levels: list[Any] | None
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def of(cls, fit: Fit, name: Any, at: Any, reference: Any) -> "Exposure":
        """Check the arguments against the target's rows."""
        inputs, derived = fit.inputs[0], fit.recipe.chosen.used_by(fit.recipe.factors)
        known = [column for column in fit.recipe.kinds if column not in derived]
        if not isinstance(name, str) or name not in known:
            raise InputError(
                f"exposure must name a column that the formula uses, and not a term; got {name!r}. "
                f"Choose from {listing(known)}."
            )
        if (column := inputs.variables[name]).kind == "date":
            raise InputError(f"The exposure {name!r} is a date. Make it a column of numbers.")
        for argument in fit.recipe.offsets:
            role = fit.recipe.roles[argument]
            read = describe(role.name).variables if role.kind == "expression" else [role.column]
            if name in read:
                raise InputError(
                    f"The fit's {argument} depends on {name!r}, and get_effects would hold it "
                    "fixed. "
                    f"Use get_prediction(rows, average=True) on rows with {name!r} changed."
                )
        levels = Interventions(fit.recipe, inputs.variables, len(inputs.index)).levels_of(name)
        if at is None:
            values = _central_values(column) if levels is None else levels
        else:
            values = list(dict.fromkeys(as_list(at)))
        if not values:
            raise InputError("at must hold one value or more.")
        asked = [*values, values[0] if reference is None else reference]
        if levels is None:
            return cls(name, values, asked[-1], None, _range_doubts(name, asked, column))
        if unknown := [value for value in asked if value not in levels]:
            raise InputError(
                f"{name!r} has no level {listing(unknown)} in the target. For at and reference, "
                f"choose from {listing(levels)}."
            )
        *values, reference = (levels[levels.index(value)] for value in asked)
        return cls(name, values, reference, levels)

    def labeled_at(self, inputs: Inputs, rows: Array, value: Any) -> Array:
        """Give those of the target's `rows` with a label and a level; for a number, a label."""
        labeled = rows[rows < inputs.study.target.n_labeled]
        if self.levels is None:
            return labeled
        return labeled[(inputs.variables[self.name].series(labeled) == value).to_numpy()]


def require_interaction(fit: Fit, exposure: Exposure, groups: Subgroups) -> None:
    """Refuse subgroups whose means or effects the formula would assume.

    With the rows set to the reference and to another value, the terms must be able to move each
    subgroup's predictions at either value alone.
    """
    if None in groups.rows or len(groups.rows) < 2:
        return
    if groups.name == exposure.name:
        raise InputError(f"by is the exposure, {exposure.name!r}. Choose another column.")
    parts = [rows[:: len(rows) // _ROWS_PER_GROUP + 1] for rows, *_ in groups.rows.values()]
    some = np.sort(np.concatenate(parts))
    members = np.column_stack([np.isin(some, part) for part in parts])
    changer = fit.inputs[0].interventions(fit.recipe, some)

    def is_free(values: list[Any]) -> bool:
        design = whiten(np.vstack([changer.design_at(exposure.name, v) for v in values]), fit.root)
        cells = np.kron(np.eye(len(values)), members)
        return np.allclose(design @ np.linalg.lstsq(design, cells)[0], cells, rtol=0, atol=1e-5)

    others = [[value] for value in exposure.values if value != exposure.reference] or [[]]
    free = (is_free([exposure.reference, *other]) for other in others)
    # A curve may be flat over a part of its range.
    if not (all if exposure.levels else any)(free):
        by = groups.name if isinstance(groups.name, str) else "subgroup"
        column = fit.inputs[0].variables.get(by)
        if column is not None and column.series(None).nunique() > len(parts):
            by += "_band"  # pd.cut keeps a column's name.
        term, formula = f"{exposure.name} * C({by})", fit.recipe.formula
        written = f"'{formula} + {term}'" if formula else f"a formula that has {term}"
        raise InputError(
            f"No term crosses {exposure.name!r} with each level of {by!r}, so the model assumes "
            f"how those subgroups differ, and cannot find it out. Fit {written}, or leave by out."
        )


def _central_values(column: CleanColumn) -> list[Any]:
    """Give round numbers from the 5th to the 95th percentile; or every value, if they are few."""
    distinct = np.unique(column.values)
    low, high = np.quantile(column.values, _CENTRAL_RANGE)
    if len(distinct) <= _MOST_POINTS:
        return distinct.tolist()
    if low == high:
        low, high = distinct[0], distinct[-1]
    power = int(np.floor(np.log10((high - low) / _MOST_POINTS)))
    steps = np.array([1, 2, 5, 10]) * 10.0**power
    step = steps[(high - low) / steps <= _MOST_POINTS][0]
    step = max(step, 1) if column.kind == "integer" else step
    values = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
    return (values.astype(int) if step >= 1 else values.round(-power)).tolist()


def _range_doubts(name: str, values: list[Any], column: CleanColumn) -> tuple[Doubt, ...]:
    if odd := [v for v in values if not (isinstance(v, Real) and np.isfinite(float(v)))]:
        raise InputError(f"{name!r} is a number, so at and reference must be; got {listing(odd)}.")
    low, high = column.values.min(), column.values.max()
    outside = [value for value in dict.fromkeys(values) if not low <= value <= high]
    return doubt(
        DataWarning,
        [f"{name!r} runs from {low:g} to {high:g}, so the effects at {listing(outside, 6)}"]
        if outside
        else [],
        "In the target, {} are extrapolations. Keep at and reference inside that range.",
    )


@dataclass(frozen=True)
class GroupEffects:
    """One subgroup's results by value and measure; None for the reference against itself.

    `tested` has each measure's contrasts at a few values, under each set of coefficients by their
    bytes. `slopes`, (values, p), is the gradient of each value's "coefficient".
    """

    results: dict[tuple[Any, str], Quantity | None]
    tested: dict[tuple[str, bytes], Estimates]
    slopes: Array


@dataclass(frozen=True)
class _Means:
    """Each imputation's rows at one value of the exposure. Several measures ask for their mean."""

    rows: list[Rows]
    every: Sequence[Inputs]
    known: dict[tuple[Family, bytes], Estimates] = field(default_factory=dict)

    def under(self, response: Response) -> Estimates:
        """Give the mean of a response."""
        if (key := (response.family, response.coefficients.tobytes())) not in self.known:
            pairs = zip(self.rows, self.every, strict=True)
            each = [standardise(response, [own], inputs.study) for own, inputs in pairs]
            self.known[key] = over_imputations(each)
        return self.known[key]


def group_effects(
    fit: Fit, exposure: Exposure, response: Response, linear: Response, rows: Sequence[Array]
) -> GroupEffects:
    """Set the exposure to each value in some of the target's `rows`, given for each imputation."""
    changers = [
        inputs.interventions(fit.recipe, own) for inputs, own in zip(fit.inputs, rows, strict=True)
    ]

    def means_at(value: Any) -> _Means:
        versions = [
            Rows.of(inputs.study.target, own, changer.design_at(exposure.name, value))
            for inputs, own, changer in zip(fit.inputs, rows, changers, strict=True)
        ]
        return _Means(versions, fit.inputs)

    others = [value for value in exposure.values if value != exposure.reference]
    if exposure.levels is None and len(others) > _TESTED_POINTS:
        places = np.linspace(0, len(others) - 1, _TESTED_POINTS, dtype=int)
        others = [sorted(others)[i] for i in places]
    reference = means_at(exposure.reference)
    slopes = np.zeros((len(exposure.values), len(fit.root)))
    results: dict[tuple[Any, str], Quantity | None] = {}
    tested: dict[tuple[str, bytes], dict[Any, Estimates]] = {}

    def add(value: Any, slope: Array) -> None:
        changed = reference if value == exposure.reference else means_at(value)
        mean = response.quantity(lambda of: changed.under(of).linked(of), response.family.mean)
        if fit.binary and 1 not in response.family.edges and not fit.recipe.offsets:
            labeled = exposure.labeled_at(fit.inputs[0], rows[0], value)
            mean = _as_count(mean, response.family, fit.inputs[0].study.target, labeled)
        results[value, "mean"] = mean
        steps = [one.rows[0].design[:, : fit.family.terms.start] for one in (reference, changed)]
        for measure in CONTRASTS:

            def pair(of: Response, measure: str = measure) -> Estimates:
                both = stacked([reference.under(of), changed.under(of)])
                if measure == "coefficient" and not (steps[0] == steps[1]).all():
                    # Each stratum has its own baseline, so there is no hazard ratio between two.
                    both = both.transformed(np.full(2, np.nan), np.zeros((2, 2)))
                if value in others:
                    found = both.log_ratio() if measure == "ratio" else both.difference()
                    tested.setdefault((measure, of.coefficients.tobytes()), {})[value] = found
                return both

            results[value, measure] = None
            if changed is not reference:
                of = linear if measure == "coefficient" else response
                results[value, measure] = found = of.contrast(pair, as_ratio=measure == "ratio")
        if changed is not reference:
            slope[:] = found.blend.gradients[0]

    for value, slope in zip(exposure.values, slopes, strict=True):
        add(value, slope)
    joint = {key: stacked(list(parts.values())).condensed() for key, parts in tested.items()}
    return GroupEffects(results, joint, slopes)


def _as_count(mean: Quantity, family: Family, target: Domain, labeled: Array) -> Quantity:
    """Give a risk that no link bounds the limits of a count in these `labeled` rows."""
    if not (mean.owns and len(labeled)) or np.isnan((own := mean.owns[0]).values).any():
        return mean
    share = family.mean(own.values)
    # Where the labels agree, the fit's variance is a stand-in, and their number says more.
    variance = (own.errors * family.variance(share)) ** 2 * np.ptp(target.outcome[labeled])
    count = Count.of(share, variance, len(np.unique(target.units[labeled])))
    return replace(mean, owns=(own.as_count(count, family),))


def _row_space(matrix: Array, size: float) -> Array:
    """Give a basis, (r, p), of rows whose rounding errors are relative to `size`."""
    _, singular, axes = np.linalg.svd(matrix, full_matrices=False)
    return axes[singular > _ZERO * size]


def heterogeneity(groups: Sequence[GroupEffects], measure: str, response: Response) -> Quantity:
    """Give the differences in a measure between the groups, which are zero if it is equal in all.

    On a curve they nearly repeat each other. So only the leading ones are kept: as many as the
    interaction has coefficients, and at least one for each group but the first.
    """

    def between(key: tuple[str, bytes]) -> tuple[Estimates, float]:
        """Give each group's estimates less those of the one before, and their gradients' size."""
        every = stacked([group.tested[key] for group in groups], same_rows=False)
        steps = np.diff(np.eye(len(groups)), axis=0)
        gaps = every.combined(np.kron(steps, np.eye(len(every.values) // len(groups))))
        return gaps, float(np.linalg.norm(every.gradients))

    keys = {key[0]: key for key in reversed(groups[0].tested)}
    if len(groups) < 2 or measure not in keys:
        return Quantity(np.zeros(0), Linear(np.zeros((0, len(response.root)))), ())
    (gaps, size), (of_terms, its_size) = between(keys[measure]), between(keys["coefficient"])
    most = max(len(_row_space(of_terms.gradients, its_size)), len(groups) - 1)
    leading = _row_space(gaps.gradients.T, size)[: 0 if np.isnan(gaps.values).any() else most]
    return response.quantity(
        lambda of: between((measure, of.coefficients.tobytes()))[0].combined(leading), np.asarray
    )


def nonlinearity(groups: Sequence[GroupEffects], values: Sequence[float]) -> Array:
    """Give the contrasts, (r, p), that are zero if η is straight in every group."""
    line = linalg.orth(
        np.column_stack([np.ones(len(values)), np.subtract(values, np.mean(values))])
    )
    bends = np.vstack([group.slopes - line @ (line.T @ group.slopes) for group in groups])
    return _row_space(bends, max(float(np.linalg.norm(group.slopes)) for group in groups))
