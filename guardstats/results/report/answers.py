"""The one table: GUARD's estimate with its interval, and the target's own with the exact one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from guardstats._typing import Array
from guardstats.inference.laws import Inference, Pratt
from guardstats.inference.quantity import Quantity
from guardstats.inference.union import ScreenedUnion
from guardstats.results.report.ratios import exponential
from guardstats.results.report.summary import limit_names
from guardstats.typesetting.numbers import probability, ratio_row, to_precision
from guardstats.typesetting.tables import Span, Table

# Each estimand's columns in a frame of answers, and its name in print.
COLUMNS = {"guard": ["estimate", "lower", "upper"], "target": ["own", "own_lower", "own_upper"]}
NAMES = {"guard": "GUARD", "target": "target alone"}


def has_two_answers(inference: Inference) -> bool:
    """Say whether this is GUARD's fit, with some source."""
    return inference.estimand is not None and isinstance(inference.law("guard"), ScreenedUnion)


def answers(
    inference: Inference, quantity: Quantity, alpha: float, *, tested: bool = True
) -> pd.DataFrame:
    """Give `Inference.answers`. With no source, both are the target's own."""
    frame = inference.answers(quantity, alpha, tested=tested)
    if "own" in frame and not has_two_answers(inference):
        frame["estimate"] = frame["own"]
    return frame


def distinct_answers(frame: pd.DataFrame) -> dict[str | None, Array]:
    """Give each estimand's estimates and limits, (q, 3). A comparator's are under None.

    Where a row borrows nothing, GUARD's are NaN, and if no row borrows they are left out.
    """
    if "own" not in frame:
        return {None: frame[COLUMNS["guard"]].to_numpy(dtype=float)}
    blend, own = (frame[columns].to_numpy(dtype=float) for columns in COLUMNS.values())
    is_own = np.isclose(blend, own, rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
    # A row with no width, such as a reference against itself, has nothing to borrow.
    hidden = is_own & (own[:, 1] < own[:, 2])
    if hidden.any() and is_own.all():
        return {"target": own}
    return {"guard": np.where(hidden[:, None], np.nan, blend), "target": own}


def promise(inference: Inference, estimand: str | None) -> str:
    """Finish a sentence about an estimand's interval, by saying when it holds."""
    law = inference.law(estimand)
    if isinstance(law, Pratt):
        return "holds whatever the sources do, with 90% guaranteed for a nominal 95%"
    if not isinstance(law, ScreenedUnion):
        return "holds whatever the sources do"
    if law.guide is None:
        return "is for the blend of target and sources, which may be biased for the target"
    return "holds if the target differs from the sources as they differ among themselves"


def promises(inference: Inference) -> list[str]:
    """Say when each of the two intervals holds. With one answer there is nothing to choose."""
    if not has_two_answers(inference):
        return []
    return [
        f"GUARD's interval {promise(inference, 'guard')}. That of the target alone "
        f"{promise(inference, 'target')}."
    ]


def _cells(numbers: Array, word: str, *, is_ratio: bool) -> Sequence[str]:
    """Round estimates, each before its two limits, to suit the shortest interval."""
    if word:
        return [word, "", ""] * (len(numbers) // 3)
    if is_ratio:
        return ratio_row(numbers.tolist())
    lengths = np.abs(numbers[2::3] - numbers[1::3])
    return to_precision(numbers, lengths[lengths > 0].min(initial=np.inf) / 4, 2)


def answers_table(
    frame: pd.DataFrame,
    keys: Sequence[str],
    names: Sequence[Sequence[str]],
    alpha: float,
    heading: str,
    *,
    ratios: bool | Sequence[bool] = False,
    words: Sequence[str] = (),
    marks: Sequence[str] = (),
) -> Table:
    """Lay out a frame of `answers`. Each row begins with its `names`, under the `keys`.

    All rows or some may be `ratios`. A row's word, such as "reference", takes the place of its
    estimates and limits, and its mark comes last.
    """
    words, marks = (each or [""] * len(frame) for each in (words, marks))
    shown = distinct_answers(frame)
    each = zip(
        np.hstack(list(shown.values())), words, np.broadcast_to(ratios, len(frame)), strict=True
    )
    cells = [_cells(numbers, word, is_ratio=is_ratio) for numbers, word, is_ratio in each]
    tests = [map(probability, frame["pvalue"])] if "pvalue" in frame else []
    flags = [marks] if any(marks) else []
    rows = [
        [*name, *row, *rest] for name, row, *rest in zip(names, cells, *tests, *flags, strict=True)
    ]
    header = [*keys, *[heading, *limit_names(alpha)] * len(shown), *("p-value" for _ in tests)]
    starts = range(len(keys), len(header), 3)[: len(shown)]
    spans = [
        Span(NAMES[estimand], start, stop)
        for estimand, start, stop in zip(shown, starts, [*starts[1:], len(header)], strict=True)
        if estimand
    ]
    align = "l" * len(keys) + "r" * (len(header) - len(keys)) + "l" * len(flags)
    return Table([header + [""] * len(flags)], rows, align, spans)


def exponentiated(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn answers about logarithms into answers about ratios."""
    return frame.assign(**{name: exponential(frame[name]) for name in frame if name != "pvalue"})
