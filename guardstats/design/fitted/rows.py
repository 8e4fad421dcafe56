"""What is known of a source's rows, beside the target's: codes, units and missing values."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.columns.kinds import CleanColumn
from guardstats.design.columns.plausibility import missing_codes, other_units
from guardstats.design.fitted.description import Description, HeldRows, Variable
from guardstats.design.study import Domain
from guardstats.families.family import Family, Poisson

# Rates within this factor of each other are in the same units.
_SAME_RATE = 3.0
# Pounds to kilograms, 2.2, is the closest common pair of units.
_SAME_MEDIAN = 1.8
# Fewer rows than this may lack a code, or show too narrow a range, by chance.
_ENOUGH_ROWS = 20
_CODES = np.arange(-1, 10)
_MOST_QUANTILES = 500


def row_findings(
    fit: Description, label: Any, family: Family, target: Domain, covariates: pd.DataFrame
) -> list[str]:
    """Describe codes for missing values in a source, and codes or units unlike the target's.

    `covariates` holds the target's values under the names that the source may use.
    """
    labels, findings = [target.label, label], []
    for name, theirs in fit.variables.items():
        column = covariates.get(name)
        if isinstance(column, pd.Series) and column.dtype.kind in "fiub":
            findings += _compare(name, column.to_numpy(float, na_value=np.nan), theirs, labels)
    if (held := fit.rows) is None:
        return findings
    name, outcome = "+".join(fit.outcomes), Variable(values=held.outcome)
    by_units = [] if _differs_by_grouping(held, family, target) else labels
    if family.fixed_dispersion:
        findings += _other_codes(name, target.outcome, outcome)
    else:
        zero_is_code = 0 not in family.edges
        findings += _compare(name, target.outcome, outcome, by_units, zero_is_code=zero_is_code)
    if held.offset.any() and isinstance(family, Poisson):
        exposure = Variable(values=family.mean(held.offset))
        findings += _compare("exposure", family.mean(target.offset), exposure, by_units)
    elif held.offset.any():
        findings += _compare("offset", target.offset, Variable(values=held.offset), labels)
    return findings


def _compare(
    name: str, ours: Array, theirs: Variable, labels: list[Any], *, zero_is_code: bool = False
) -> list[str]:
    """Give the first kind of finding that applies. Without `labels`, units are not compared."""
    ours = ours[np.isfinite(ours)]
    return (
        _missing_codes(name, ours, theirs, zero_is_code)
        or _other_codes(name, ours, theirs)
        or (_other_units(name, ours, theirs, labels) if labels else [])
    )


def _missing_codes(name: str, ours: Array, theirs: Variable, zero_is_code: bool) -> list[str]:
    """Look among its values; without those, for the spread that a far code would give."""
    if (values := theirs.values) is not None:
        return missing_codes(name, _column(values), np.arange(len(values)), zero_is_code)
    if len(np.unique(ours)) < _ENOUGH_ROWS:
        return []
    # A skewed variable's deviation can differ that much by chance.
    low, middle, high = np.quantile(ours, [0.05, 0.5, 0.95])
    is_even = max(high - middle, middle - low) < 2 * min(high - middle, middle - low)
    pulled = abs(theirs.mean - theirs.median) > ours.std() / 4
    if is_even and pulled and low < theirs.median < high and theirs.deviation > np.ptp(ours):
        return [
            f"{name!r} has a median like the target's, and a standard deviation of "
            f"{theirs.deviation:.3g} for the target's {ours.std():.3g}: if it holds a code for "
            "missing, set that to NaN"
        ]
    return []


def _other_codes(name: str, ours: Array, theirs: Variable) -> list[str]:
    """Describe codes that start at 0 on one side only, as 0 and 1 do against 1 and 2."""
    own, other = np.unique(ours), _distinct(theirs)
    n_other = theirs.n_rows if theirs.values is None else len(theirs.values)
    if not (np.isin(own, _CODES).all() and np.isin(other, _CODES).all()):
        return []
    for with_zero, without, n_without in ((own, other, n_other), (other, own, len(ours))):
        if len(with_zero) < 2 or with_zero[0] != 0 or 0 in without or n_without < _ENOUGH_ROWS:
            continue
        recoded = with_zero.tolist() == [0, 1] and len(without) <= 3 and (without != 1).any()
        if recoded or np.array_equal(with_zero + 1, without):
            there, here = (listing(codes.astype(int).tolist()) for codes in (other, own))
            return [
                f"{name!r} has the values {there}, and in the target {here}: if those are codes, "
                "they may mean other things, so code it alike and refit"
            ]
    return []


def _distinct(variable: Variable) -> Array:
    """Give its distinct values, or none if they are unknown.

    A variable with the mean m takes only the values a and b if its variance is (m − a)(b − m).
    """
    if variable.values is not None:
        return np.unique(variable.values[np.isfinite(variable.values)])
    mean, variance = variable.mean, variable.deviation**2 * (1 - 1 / max(variable.n_rows, 1))
    for low, high in ((0, 1), (1, 2), (-1, 1)):
        if np.isclose(variance, (mean - low) * (high - mean), rtol=1e-9, atol=0):
            return np.array([low, high], dtype=float)
    return np.zeros(0)


def _other_units(name: str, ours: Array, theirs: Variable, labels: list[Any]) -> list[str]:
    values = _stand_in(ours, theirs) if theirs.values is None else theirs.values
    if values is not None:
        both = np.append(ours, values)
        return other_units(name, _column(both), np.split(np.arange(len(both)), [len(ours)]), labels)
    # With no spread to compare, a median must be a multiple of ours, and beyond our range.
    if len(np.unique(ours)) < _ENOUGH_ROWS or ours.min() <= 0 or not theirs.median > 0:
        return []
    is_multiple = abs(np.log(theirs.median / np.median(ours))) > np.log(_SAME_MEDIAN)
    if not is_multiple or ours.min() <= theirs.median <= ours.max():
        return []
    return [
        f"{name!r} has a median of {theirs.median:.3g}, and in the target runs from "
        f"{ours.min():.3g} to {ours.max():.3g}: are the units the same"
    ]


def _stand_in(ours: Array, theirs: Variable) -> Array | None:
    """Give the target's quantiles, moved to the source's centre and stretched to its spread.

    So a source that kept only those is judged by the same rule as one that kept its rows.
    """
    if not (theirs.deviation > 0 and theirs.n_rows > 0 and len(ours) and ours.std() > 0):
        return None
    size = int(min(theirs.n_rows, _MOST_QUANTILES))
    quantiles = np.quantile(ours, (np.arange(size) + 0.5) / size, method="nearest")
    if np.isnan(theirs.median):
        own, centre = ours.mean(), theirs.mean
    else:
        own, centre = np.median(ours), theirs.median
    # A zero is the same in any unit.
    return centre + (quantiles[quantiles != 0] - own) * theirs.deviation / ours.std()


def _column(values: Array) -> CleanColumn:
    return CleanColumn("float", values, np.isnan(values))


def _differs_by_grouping(held: HeldRows, family: Family, target: Domain) -> bool:
    """Say whether counts and exposures may be larger on one side because its rows are cells."""
    if not (isinstance(family, Poisson) and held.offset.any()):
        return False
    if not target.outcome.any():
        return bool(held.outcome.mean() > _SAME_RATE)
    ours = target.outcome.sum() / family.mean(target.offset[: target.n_labeled]).sum()
    theirs = held.weights @ held.outcome / (held.weights @ family.mean(held.offset))
    exposures = np.median(held.offset) - np.median(target.offset)
    # Other units change the rate by as much as the exposure, and grouping does not change it.
    change = abs(family.link(theirs) - family.link(ours))
    return bool(change < max(abs(exposures) / 2, np.log(_SAME_RATE) / 2))
