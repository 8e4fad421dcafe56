"""The one table: GUARD's estimate with its interval, and the target's own with the exact one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from guardstats.inference.laws import Inference
from guardstats.results.report.ratios import exponential
from guardstats.typesetting.numbers import probability, same_decimals, to_precision
from guardstats.typesetting.tables import Table


def other_estimand(estimand: str | None) -> str:
    """Give the estimand that was not chosen."""
    return "target" if estimand == "guard" else "guard"


def limit_names(alpha: float) -> list[str]:
    """Name an interval's columns as statsmodels does."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:.10g}]"]


def promises(inference: Inference) -> list[str]:
    """Say when each of the two intervals holds. A comparator has neither."""
    if inference.estimand is None:
        return []
    return [
        "GUARD's interval holds if the target differs from the sources as they differ among "
        "themselves. That of the target alone, and the p-value, hold whatever the sources do."
    ]


def answers_table(
    frame: pd.DataFrame,
    keys: Sequence[str],
    names: Sequence[Sequence[str]],
    alpha: float,
    heading: str,
    *,
    logs: bool = False,
    ratios: bool = False,
    references: Sequence[bool] = (),
    marks: Sequence[str] = (),
) -> Table:
    """Lay out a frame from `Inference.answers`. Each row begins with its `names`, under the `keys`.

    The numbers are shown as `ratios` if they are such, or are their `logs`.
    """
    numbers = frame.drop(columns="pvalue", errors="ignore").to_numpy(dtype=float)
    if logs or ratios:
        cells = same_decimals(exponential(numbers) if logs else numbers)
    else:
        lengths = np.abs(numbers[:, 2::3] - numbers[:, 1::3])
        least = np.where(lengths > 0, lengths, np.inf).min(axis=1) / 4
        cells = [
            to_precision(row, error, 2)
            for row, error in zip(numbers, np.where(np.isinf(least), np.nan, least), strict=True)
        ]
    rows = []
    for i, row in enumerate(map(list[str], cells)):
        if "pvalue" in frame:
            row.append(probability(frame["pvalue"].iloc[i]))
        row.append(marks[i] if marks else "")
        is_reference = references and references[i]
        rows.append([*names[i], *(["reference", *[""] * (len(row) - 1)] if is_reference else row)])
    tested = ["p-value"] if "pvalue" in frame else []
    header = [[*keys, *[heading, *limit_names(alpha)] * (numbers.shape[1] // 3), *tested, ""]]
    if "own" in frame:
        header.insert(
            0, [*[""] * len(keys), "GUARD", "", "", "target alone", "", "", *[""] * len(tested), ""]
        )
    return Table(header, rows, "l" * len(keys) + "r" * (numbers.shape[1] + len(tested)) + "l")
