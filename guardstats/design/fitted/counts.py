"""How many people a regression's rows stand for, and their noise."""

import numpy as np

from guardstats._typing import Array
from guardstats.design.fitted.description import HeldRows
from guardstats.families.family import Family


def count_rows(rows: HeldRows, family: Family, robust: bool) -> tuple[float, float, float]:
    """Give its people, the sum of their outcome, and the dispersion of one; NaN if unknown."""
    people, outcome = rows.copies, rows.outcome
    if (rows.precision == 1).all():
        noise = family.dispersion(outcome, rows.predicted, people)
    else:
        # Means of cells scatter less than people, and the weights need not be their sizes.
        noise = 1.0 if family.fixed_dispersion else np.nan
        grouped = family.fixed_dispersion and (outcome % 1 != 0).any()
        # Under a robust covariance, whole weights are more likely a survey's than counts.
        if (rows.precision % 1 == 0).all() and (grouped or not robust):
            people = rows.weights
            if (
                family.count_events(outcome) is None
                and rows.df_resid > 0
                and _are_cells(rows.design)
            ):
                residuals = outcome - rows.predicted
                noise = float(people @ residuals**2 / rows.df_resid)
    size, events = people.sum(), (people * outcome).sum()
    if (people != 1).any() and abs(events - round(events)) < 1e-6:
        events = round(events)
    return int(size) if size % 1 == 0 else size, events, noise


def _are_cells(design: Array) -> bool:
    """Say whether the rows are those of a cross-table: no two alike, but each value repeated."""
    values = max(len(np.unique(column)) for column in design.T)
    return 2 * values <= len(design) == len(np.unique(design, axis=0))
