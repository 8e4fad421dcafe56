"""An exposure's standardised means in one subgroup, their contrasts, and tests across subgroups.

There are p coefficients. One value is worked out at a time, so memory does not grow with them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.design.inputs import Inputs
from guardstats.families.family import FAMILIES, Family
from guardstats.inference.quantity import Count, Linear, Quantity
from guardstats.results.effects.exposure import Exposure
from guardstats.results.fit import Fit
from guardstats.results.response import (
    Estimates,
    Response,
    Rows,
    over_imputations,
    stacked,
    standardise,
)

CONTRASTS = ("difference", "ratio", "coefficient")
# A curve's heterogeneity is tested at no more values than these.
_TESTED_POINTS = 6
_ZERO = 1e-7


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
    is_risk = response.family.edges == (0.0, 1.0)
    backs: dict[str, Callable[[Array], Array]] = {
        "difference": np.tanh if is_risk else np.asarray,
        "ratio": FAMILIES["poisson"].mean,
        "coefficient": np.asarray,
    }
    reference, slopes = (
        means_at(exposure.reference),
        np.zeros((len(exposure.values), len(fit.root))),
    )
    results: dict[tuple[Any, str], Quantity | None] = {}
    tested: dict[tuple[str, bytes], dict[Any, Estimates]] = {}

    def add(value: Any, slope: Array) -> None:
        changed = reference if value == exposure.reference else means_at(value)
        mean = response.quantity(lambda of: changed.under(of).linked(of), response.family.mean)
        if fit.binary and not is_risk and not fit.recipe.offsets:
            labeled = exposure.labeled_at(fit.inputs[0], rows[0], value)
            mean = _as_count(mean, response.family, fit.inputs[0].study.target.units[labeled])
        results[value, "mean"] = mean
        for measure in CONTRASTS:

            def contrast(of: Response, measure: str = measure) -> Estimates:
                pair = stacked([reference.under(of), changed.under(of)])
                found = pair.log_ratio() if measure == "ratio" else pair.difference()
                if value in others:
                    tested.setdefault((measure, of.coefficients.tobytes()), {})[value] = found
                return found.bounded(np.array([is_risk and measure == "difference"]))

            results[value, measure] = None
            if changed is not reference:
                of = linear if measure == "coefficient" else response
                results[value, measure] = found = of.quantity(contrast, backs[measure])
        if changed is not reference:
            slope[:] = found.blend.gradients[0]

    for value, slope in zip(exposure.values, slopes, strict=True):
        add(value, slope)
    joint = {key: stacked(list(parts.values())).condensed() for key, parts in tested.items()}
    return GroupEffects(results, joint, slopes)


def _as_count(mean: Quantity, family: Family, units: Array) -> Quantity:
    """Give a risk that no link bounds the limits of a count in these labeled units."""
    if not (mean.owns and len(units)) or np.isnan((own := mean.owns[0]).values).any():
        return mean
    share = family.mean(own.values)
    count = Count.of(share, (own.errors * family.variance(share)) ** 2, len(np.unique(units)))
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
