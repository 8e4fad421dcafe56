"""A comparator's slim table."""

from collections.abc import Mapping

import pandas as pd

from guardstats.inference.laws import Inference
from guardstats.results.fit import Fit
from guardstats.results.report.coefficients import checked_labels, coefficient_table
from guardstats.typesetting.tables import Table

__all__ = ["checked_labels", "slim_table"]


def slim_table(
    fit: Fit,
    frame: pd.DataFrame,
    alpha: float,
    ratio: str | None,
    inference: Inference,
    labels: Mapping[str, str],
) -> Table:
    """Lay out one interval and its p-value."""
    return coefficient_table(fit, inference, alpha, ratio, labels, slim=True)[0]
