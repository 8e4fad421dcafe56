"""What follows from acting at a threshold of risk."""

from collections.abc import Callable
from functools import partial

import numpy as np

from guardstats._typing import Array
from guardstats.evaluation.validation.measures import (
    Labeled,
    Measured,
    mean_of,
    ratio_of,
    undefined,
)


def _measure(name: str, threshold: float, rows: Labeled, predicted: Array) -> Measured:
    alert = 1.0 * (rows.shown(predicted) >= threshold)
    if name == "alerts":
        return mean_of(rows, alert)
    if rows.why_no_risks:
        return undefined(rows)
    event = rows.events.outcome
    top, bottom = {
        "sensitivity": (alert * event, event),
        "specificity": ((1 - alert) * (1 - event), 1 - event),
        "ppv": (alert * event, alert),
        "npv": ((1 - alert) * (1 - event), 1 - alert),
    }[name]
    return ratio_of(rows.events, top, bottom)


def alert_measures(threshold: float) -> dict[str, Callable[..., Measured]]:
    """Give the measures, by name. Each is a share."""
    names = "sensitivity", "specificity", "ppv", "npv", "alerts"
    return {name: partial(_measure, name, threshold) for name in names}


def alert_note(fitted: Array, deployed: Array | None, threshold: float) -> str:
    """Count the alerts, and the patients who change sides."""
    new = fitted >= threshold
    text = f"Of these {len(new):,} patients, the fit alerts on {new.sum():,}"
    if deployed is None:
        return text + "."
    old = deployed >= threshold
    return (
        f"{text}, and the deployed score on {old.sum():,}. {np.sum(new != old):,} change sides: "
        f"{np.sum(new & ~old):,} gain an alert, and {np.sum(old & ~new):,} lose one."
    )
