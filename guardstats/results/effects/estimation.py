"""An exposure's standardised means in one subgroup, their contrasts, and tests across subgroups.

There are p coefficients. One value is worked out at a time, so memory does not grow with them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.design.formula.interventions import Interventions
from guardstats.design.inputs import Inputs
from guardstats.families.family import FAMILIES, Family
from guardstats.results.effects.exposure import Exposure
from guardstats.results.prediction import Fit, Intervals
from guardstats.results.standardised import (
    Estimates,
    Inferred,
    Rows,
    at_own,
    bounded_difference,
    over_imputations,
    stacked,
    standardise,
    with_own_piece,
)

CONTRASTS = ("difference", "ratio", "coefficient")
# A curve's heterogeneity is tested at no more values than these.
_TESTED_POINTS = 6
_ZERO = 1e-7


@dataclass(frozen=True)
class Scale:
    """A fit whose mean is what is compared, with its intervals."""

    fit: Fit
    intervals: Intervals


@dataclass(frozen=True)
class Joint:
    """Estimates c + Gβ: the `intercepts`, (q,), and `gradients`, (q, p); and any other error."""

    intercepts: Array
    gradients: Array
    level_errors: Array
    of_rows: Array

    @classmethod
    def of(cls, parts: Sequence[Estimates], fit: Fit) -> "Joint":
        """Join some estimates, and let go of the rows' influence."""
        found = stacked(parts)
        level = found.level_errors
        of_rows = found.noise - np.outer(level, level)
        return cls(found.intercepts(fit), found.gradients, level, of_rows)


@dataclass(frozen=True)
class GroupEffects:
    """One subgroup's results by value and measure; and on each scale, those that are tested.

    `slopes`, (values, p), is the gradient of each value's "coefficient".
    """

    results: dict[tuple[Any, str], Inferred]
    tested: dict[str, Joint]
    slopes: Array


@dataclass(frozen=True)
class _Means:
    """Each imputation's rows at one value of the exposure. Several measures ask for their mean."""

    rows: list[Rows]
    every: Sequence[Inputs]
    known: dict[tuple[Family, bytes], Estimates] = field(default_factory=dict)

    def under(self, fit: Fit) -> Estimates:
        """Give the mean under a fit, which may have other coefficients or another link."""
        if (key := (fit.family, fit.coefficients.tobytes())) not in self.known:
            pairs = zip(self.rows, self.every, strict=True)
            each = [standardise(fit, [own], inputs.study) for own, inputs in pairs]
            self.known[key] = over_imputations(each)
        return self.known[key]


def _mean(fit: Fit, means: Estimates) -> Estimates:
    return means.transformed(means.values[1:], np.array([[0.0, 1.0]])).linked(fit.family, fit.noise)


def _log_ratio(fit: Fit, means: Estimates) -> Estimates:
    """Give NaN where a mean is not positive."""
    if (means.values > 0).all():
        return means.log_ratio()
    return means.transformed(np.array([np.nan]), np.zeros((1, 2)))


def group_effects(
    exposure: Exposure, of_means: Scale, of_terms: Scale, rows: Sequence[Array]
) -> GroupEffects:
    """Set the exposure to each value in some of the target's `rows`, given for each imputation."""
    every, fit = of_means.fit.inputs, of_means.fit
    changers = [
        Interventions(fit.recipe, inputs.variables, inputs.study.target.n_rows, own)
        for inputs, own in zip(every, rows, strict=True)
    ]

    def versions(value: Any) -> list[Rows]:
        return [
            Rows.of(inputs.study.target, own, changer.design_at(exposure.name, value))
            for inputs, own, changer in zip(every, rows, changers, strict=True)
        ]

    reference = _Means(versions(exposure.reference), every)
    linear = replace(of_terms.fit, family=FAMILIES["gaussian"])
    others = [value for value in exposure.values if value != exposure.reference]
    if exposure.levels is None and len(others) > _TESTED_POINTS:
        others = [
            sorted(others)[i] for i in np.linspace(0, len(others) - 1, _TESTED_POINTS, dtype=int)
        ]
    is_risk = fit.family.edges == (0.0, 1.0)
    measures: dict[str, tuple[Callable[[Fit, Estimates], Estimates], Callable[[Array], Array]]] = {
        "mean": (_mean, fit.family.mean),
        "difference": (
            lambda one, means: bounded_difference(means.difference(), np.array([is_risk])),
            np.tanh if is_risk else np.asarray,
        ),
        "ratio": (_log_ratio, FAMILIES["poisson"].mean),
    }
    results, slopes, own = {}, [], at_own(fit, of_means.intervals)
    tested_at = dict(zip(CONTRASTS, (own, own, linear), strict=True))
    tested: dict[str, list[Estimates]] = {name: [] for name in CONTRASTS}
    for value in exposure.values:
        changed = _Means(versions(value), every)

        def estimate(measure: Any, one: Fit, changed: _Means = changed) -> Estimates:
            return measure(one, stacked([reference.under(one), changed.under(one)]))

        for name, (measure, back) in measures.items():
            found = estimate(measure, fit)
            intervals = with_own_piece(of_means.intervals, fit, found, partial(estimate, measure))
            results[value, name] = Inferred.of(fit, found, intervals, back)
        coefficient = stacked([reference.under(linear), changed.under(linear)]).difference()
        results[value, "coefficient"] = Inferred.of(linear, coefficient, of_terms.intervals)
        slopes.append(coefficient.gradients[0])
        if value in others:
            means = stacked([reference.under(own), changed.under(own)])
            on_scales = means.difference(), _log_ratio(own, means), coefficient
            for name, found in zip(CONTRASTS, on_scales, strict=True):
                tested[name].append(found)
    joint = {name: Joint.of(parts, tested_at[name]) for name, parts in tested.items() if parts}
    return GroupEffects(results, joint, np.array(slopes))


def _row_space(matrix: Array, size: float) -> Array:
    """Give a basis, (r, p), of rows whose rounding errors are relative to `size`."""
    _, singular, axes = np.linalg.svd(matrix, full_matrices=False)
    return axes[singular > _ZERO * size]


def _between(groups: Sequence[GroupEffects], measure: str) -> tuple[Joint, float]:
    """Give each group's estimates less the first's, and the size of the gradients themselves."""
    parts = [group.tested[measure] for group in groups]
    less_first = np.kron(np.diff(np.eye(len(parts)), axis=0), np.eye(len(parts[0].intercepts)))
    values, gradients, level = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("intercepts", "gradients", "level_errors")
    )
    of_rows = less_first @ linalg.block_diag(*(part.of_rows for part in parts)) @ less_first.T
    gaps = Joint(less_first @ values, less_first @ gradients, less_first @ level, of_rows)
    return gaps, float(np.linalg.norm(gradients))


def heterogeneity(groups: Sequence[GroupEffects], measure: str, scale: Scale) -> tuple[int, float]:
    """Test that a measure is equal in all groups. Give the restrictions, and the p-value.

    On a curve the restrictions nearly repeat each other. So only the leading ones are tested: as
    many as the interaction has coefficients, and at least one for each group but the first.
    """
    if len(groups) < 2 or measure not in groups[0].tested:
        return 0, np.nan
    (gaps, size), (of_terms, its_size) = _between(groups, measure), _between(groups, "coefficient")
    most = max(len(_row_space(of_terms.gradients, its_size)), len(groups) - 1)
    leading = _row_space(gaps.gradients.T, size)[:most]
    if len(leading) == 0 or np.isnan(gaps.intercepts).any():
        return 0, np.nan
    contrasts = leading @ gaps.gradients
    noise = leading @ (gaps.of_rows + np.outer(gaps.level_errors, gaps.level_errors)) @ leading.T
    return len(leading), _test(scale.intervals, contrasts, -leading @ gaps.intercepts, noise)


def nonlinearity(
    groups: Sequence[GroupEffects], values: Sequence[float], scale: Scale
) -> tuple[int, float]:
    """Test that the linear predictor is straight over the values, in every group."""
    line = linalg.orth(
        np.column_stack([np.ones(len(values)), np.subtract(values, np.mean(values))])
    )
    bends = np.vstack([group.slopes - line @ (line.T @ group.slopes) for group in groups])
    contrasts = _row_space(bends, max(float(np.linalg.norm(group.slopes)) for group in groups))
    if len(contrasts) == 0:
        return 0, np.nan
    nulls, noise = np.zeros(len(contrasts)), np.zeros((len(contrasts),) * 2)
    return len(contrasts), _test(scale.intervals, contrasts, nulls, noise)


def _test(intervals: Intervals, contrasts: Array, nulls: Array, noise: Array) -> float:
    if len(nulls) == 1:
        return float(intervals.pvalues(contrasts, nulls, noise[0])[0])
    return intervals.joint_pvalue(contrasts, nulls, noise)
