"""A deployed score, read as a prediction of the outcome."""

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt
from guardstats._typing import Array
from guardstats.design.sample.rows import label_of, numbers_of, refuse_faults
from guardstats.exceptions import DataWarning, InputError
from guardstats.families.family import Family

# Fewer values than this share outside the outcome's range are codes, not another scale.
_LEAST_OUTSIDE = 0.1
# A linear or log-linear risk can pass 1, but not by more than this.
_LARGEST_RISK = 2.0


def deployed_predictions(
    family: Family, score: pd.Series, outcome: Array, exposure: Array, *, on_link: bool = False
) -> tuple[Array, list[str]]:
    """Give a score on the outcome's scale, and notes on how it was read.

    `exposure` is the logarithm of any time at risk. The score may then be a rate or an expected
    count, and gets the benefit of the doubt: the reading with the smaller deviance.
    """
    label, notes = label_of("score", score.name), []
    values, everyone = numbers_of(label, score), np.ones(len(score), dtype=bool)
    advice = "Every method is scored on the same rows: leave those out, or fill in the score."
    faults = {"missing": np.isnan(values), "infinite": np.isinf(values)}
    refuse_faults(label, faults, everyone, advice)
    low, high = (*family.edges, np.inf)[:2] if family.edges else (-np.inf, np.inf)
    is_risk = np.isin(outcome, (0, 1)).all() and not exposure.any()
    outside = (values < low) | (values > high)
    if on_link or (values.min() < low and outside.mean() >= _LEAST_OUTSIDE):
        values, notes = family.mean(values), [f"The score is read {family.scale_name}."]
    elif outside.any() or (is_risk and np.abs(values).max() > _LARGEST_RISK):
        raise InputError(
            f"{label} runs from {values.min():.3g} to {values.max():.3g}, so does not predict this "
            "outcome. Divide a percentage by 100, turn points into the risk that they stand for, "
            "and leave out rows where it is a code for missing."
        )
    if not exposure.any():
        return values, notes
    counts = values * np.exp(exposure)
    if family.deviance(outcome, counts).sum() < family.deviance(outcome, values).sum():
        return counts, [*notes, "The score is read as a rate, and multiplied by the exposure."]
    return values, [*notes, "The score is read as each row's expected count, with its exposure."]


def certainty_doubts(edges: tuple[float, ...], predicted: Array) -> tuple[Doubt, ...]:
    """Say what becomes of a score at the edge of its range."""
    counts = {edge: np.count_nonzero(predicted == edge) for edge in edges}
    return doubt(
        DataWarning,
        [f"exactly {edge:g} in {n:,} row(s)" for edge, n in counts.items() if n],
        "The score is {}. Such a value has no finite link, so the deviance, the calibration "
        "intercept and slope and the recalibration take it half way to the nearest other score. If "
        "the score was rounded, pass it with more digits.",
    )
