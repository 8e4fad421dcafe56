"""A deployed score, read as a prediction of the outcome."""

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.design.sample.rows import label_of, numbers_of, refuse_faults
from guardstats.exceptions import InputError
from guardstats.families.family import Family


def deployed_predictions(
    family: Family, score: pd.Series, *, on_link: bool = False
) -> tuple[Array, list[str]]:
    """Give a score on the outcome's scale, and a note if it had to be taken for the link's."""
    label = label_of("score", score.name)
    values, everyone = numbers_of(label, score), np.ones(len(score), dtype=bool)
    advice = "Every method is scored on the same rows: leave those out, or fill in the score."
    refuse_faults(
        label, {"missing": np.isnan(values), "infinite": np.isinf(values)}, everyone, advice
    )
    low, high = (*family.edges, np.inf)[:2] if family.edges else (-np.inf, np.inf)
    if on_link or values.min() < low:
        return family.mean(values), [f"The score is read {family.scale_name}."]
    if values.max() > high:
        raise InputError(
            f"{label} runs from {values.min():.3g} to {values.max():.3g}, so is no risk. Divide a "
            "percentage by 100, or turn points into the risk that they stand for."
        )
    return values, []
